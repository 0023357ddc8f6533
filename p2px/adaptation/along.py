"""A curve in one direction, on meshes that are adapted on the way.

The end of a step is replaced by its image on the new mesh. Special points move with the mesh, so
one that is near could be passed twice or not at all: then the change of mesh waits for a step.
"""

import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from p2px.adaptation.rounds import Rounds
from p2px.adaptation.settings import Adapt
from p2px.continuation.checkpoint import Checkpoint
from p2px.driver import segment as segment
from p2px.driver.correcting import converge
from p2px.driver.relocating import carried
from p2px.driver.segment import Points, turned_back
from p2px.driver.settings import RunSettings, unseen
from p2px.errors import ConvergenceError, ProblemError
from p2px.meshes.resources import TooManyMeshesError
from p2px.results.point import Point, with_notes
from p2px.stability.monitor import StabilityMonitor
from p2px.statistics import Statistics

_MOST_DELAY = 8  # steps for which a change of mesh may wait


def from_start(settings: RunSettings, start: Point, backward: bool) -> Points:
    """As `segment.from_start`."""
    _check_model(start, settings.options.adapt)
    points = segment.from_start(_audited_at(settings, due=1), start, backward)
    with closing(points):
        origin = next(points)
        yield origin
        return (yield from _Remesher(settings, origin, due=1).adapting(points))


def onward(settings: RunSettings, origin: Point, ends: Sequence[Point]) -> Points:
    """As `segment.onward`."""
    remesher = _Remesher(settings, origin, ends[-1]._state.notes.adapt_at or 1)
    return (yield from remesher.adapting(remesher.onward(ends)))


def _audited_at(settings: RunSettings, due: int) -> RunSettings:
    """With no point held back beyond the step after which the mesh may change."""

    def preview(point: Point, is_provisional: bool) -> bool:
        is_due = (point._state.notes.checkpoint or Checkpoint()).steps >= due
        return settings.preview(point, is_provisional) or is_due

    return replace(settings, preview=preview)


def _check_model(start: Point, adapt: Adapt) -> None:
    """A bad model fails before the first step, and so does one that would change the columns."""
    problem = Rounds(start, adapt, along=True).reference_problem()
    for what in ("parameters", "constraints", "outputs"):
        own, made = (sorted(getattr(each, what)) for each in (start.problem, problem))
        if own != made:
            raise ProblemError(
                f"The start's problem has the {what} {own}, and the model's has {made}. Build the "
                "start's problem with the model."
            )


class _Remesher:
    def __init__(self, settings: RunSettings, origin: Point, due: int) -> None:
        self._settings, self._adapt = settings, settings.options.adapt
        self._origin = origin
        self._due = due
        """The number of steps after which the mesh is next adapted."""
        self._warned: set[str] = set()

    def adapting(self, points: Points) -> Points:
        """These points until the mesh changes, then those on the new mesh, and so on."""
        after_special_point = False
        try:
            while True:
                point = next(points)
                checkpoint = point._state.notes.checkpoint
                if point.kind != self._settings.kind:
                    after_special_point = True
                    with suppress(ConvergenceError, TooManyMeshesError):
                        point = Rounds(point, self._adapt, along=True).error_bar()
                if checkpoint is None:
                    yield point
                    continue
                end = point
                if checkpoint.steps >= self._due and checkpoint.settled and self._may_move(point):
                    end = self._adapted(point, checkpoint, after_special_point)
                after_special_point = False
                end = with_notes(end, adapt_at=self._due)
                yield end
                if end.problem is not point.problem:
                    points.close()
                    points = self.onward([end])
        except StopIteration as stop:
            return str(stop.value)
        finally:
            points.close()

    def onward(self, ends: Sequence[Point]) -> Points:
        """The curve on the newest mesh. Its origin is moved there, to detect a closed curve."""
        origin, problem = self._origin, ends[-1].problem
        if origin.problem is not problem:
            with suppress(ConvergenceError):
                plain, monitor = (
                    replace(origin, kind=self._settings.kind),
                    StabilityMonitor(stability=False),
                )
                origin = converge(
                    plain, problem, carried(origin, problem), across=True, monitor=monitor
                )
        return segment.onward(_audited_at(self._settings, self._due), origin, ends)

    def _adapted(self, point: Point, checkpoint: Checkpoint, after_special_point: bool) -> Point:
        notes = point._state.notes
        steps = checkpoint.steps
        overdue = steps >= self._due + _MOST_DELAY
        if after_special_point and not overdue:
            return point
        rounds = Rounds(point, self._adapt, True, self._settings.options.monitor())
        try:
            moved = rounds.run()
            if moved.problem is not point.problem:
                moved = with_notes(
                    moved,
                    backward=notes.backward,
                    target=notes.target,
                    scaling=notes.scaling,
                    checkpoint=checkpoint.on_new_curve(),
                )
                if self._sides(moved) != self._sides(point):
                    return point
                if after_special_point or not self._passed_same_points(moved, point):
                    if not overdue:
                        return point
                    self._warn(
                        "The mesh changed where special points are closer together than their "
                        "discretisation error, so some may be missing or repeated there. Start "
                        "from an adapted point, or use a smaller tol or every.",
                        point,
                    )
        except (ConvergenceError, TooManyMeshesError) as error:
            self._warn(
                f"The mesh could not be adapted, and stays for now. {error}", point, "failed"
            )
            moved = point
        if shortfall := rounds.shortfall(moved):
            self._warn(shortfall, point, "shortfall")
        self._due = steps + self._adapt.every
        return moved

    def _may_move(self, point: Point) -> bool:
        """Whether the point may move: a special point, a target or a bound must stay exact."""
        return point.kind == self._settings.kind and all(self._sides(point))

    def _sides(self, point: Point) -> list[float]:
        levels = self._settings.options.for_stepper(self._settings.parameter).levels
        return [np.sign(point[level.name] - level.value) for level in levels]

    def _passed_same_points(self, moved: Point, point: Point) -> bool:
        """Whether both have passed the same special points, given none in the last step."""
        if None not in (moved.unstable, point.unstable) and moved.unstable != point.unstable:
            return False
        name = self._settings.parameter
        slopes = [each._state.notes.parameter_parts["tangent"][name] for each in (moved, point)]
        if np.prod(slopes) < -1e-12 * point._state.notes.scaling.parameters[name] ** 2:
            return False
        # One step back on the new mesh must pass no special point either.
        options = replace(
            self._settings.options, targets=(), max_steps=2, predictors=1, eigenvalues=0
        )
        settings = replace(self._settings, options=options, statistics=Statistics(), preview=unseen)
        turned = turned_back(moved)
        with closing(segment.onward(settings, turned, [turned])) as back:
            return all(other.kind == settings.kind for other in back)

    def _warn(self, message: str, point: Point, topic: str | None = None) -> None:
        name = self._settings.parameter
        if topic not in self._warned:
            warnings.warn(f"At {name} = {point[name]:.9g}: {message}", RuntimeWarning, stacklevel=2)
        self._warned |= {topic} if topic else set()
