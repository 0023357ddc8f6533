"""One run of `follow` or `track`: its directions, its end, and what is done with each point."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from time import perf_counter

from p2px.continuation.checkpoint import Checkpoint
from p2px.driver import segment as segment
from p2px.driver.interrupts import Interrupts
from p2px.driver.progress import Progress
from p2px.driver.segment import Points, Segments
from p2px.driver.settings import RunSettings
from p2px.errors import ConvergenceError, UnboundedError
from p2px.parallel import together
from p2px.results.branch import Branch
from p2px.results.point import Point
from p2px.storage.binding.recorder import Recorder

# Of the two directions' reasons, the one that the user most needs to know.
_PRECEDENCE = ("interrupted", "stalled", "unbounded", "max_steps", "closed", "stop", "bound")


class Run:
    """Iterates over a run's new points.

    Args:
        settings: What to follow.
        start: The first point.
        segments: Where the points come from.
        found: To resume, the points so far in the order in which they were found.
        recorder: Where to save, not yet entered. By default, as the option `save` says.
    """

    def __init__(
        self,
        settings: RunSettings,
        start: Point,
        segments: Segments,
        found: Sequence[Point] = (),
        recorder: Recorder | None = None,
    ) -> None:
        self.settings = settings
        self.stop_reason: str | None = None
        self._start, self._segments, self._found = start, segments, found
        self._comm = start.problem._space.comm
        options = settings.options
        if recorder is None and options.save is not None:
            recorder = Recorder(options.save, self._comm, settings.header(), options.overwrite)
        self._recorder = recorder
        self.interrupts = Interrupts(self._comm, recorder.folder if recorder else None)
        names = [name for name in (settings.parameter, settings.free_parameter, "l2") if name]
        self._progress = Progress(self._comm, names, options.progress, settings.kind, len(found))

    def __iter__(self) -> Iterator[Point]:
        """The points, with signals caught and the clock running only while one is computed."""
        points = self._run()
        try:
            while True:
                self._since = perf_counter()
                with self.interrupts:
                    point = next(points, None)
                if point is None:
                    return
                self._clock()
                yield point
        finally:
            points.close()

    def points(self) -> Iterator[Point]:
        """Those that were found before, and then the new ones."""
        yield from self._found
        yield from self

    def branch(self) -> Branch:
        """Go to the end."""
        with self.interrupts:
            points = list(self.points())
        return self.settings.branch(points, self.stop_reason)

    def _clock(self) -> None:
        now = perf_counter()
        self.settings.statistics.seconds += now - self._since
        self._since = now

    def _run(self) -> Points:
        with ExitStack() as stack:
            if self._recorder is not None:
                stack.enter_context(self._recorder)
            reasons: list[str] = []
            for backward in (
                (False, True) if self.settings.options.direction == "both" else (False,)
            ):
                if not {"closed", "interrupted"} & set(reasons):
                    reasons.append((yield from self._direction(backward)))
            self.stop_reason = min(reasons, key=_PRECEDENCE.index)
            self._clock()
            statistics = self.settings.statistics
            vars(statistics).update(vars(self._comm.bcast(statistics)))  # the clocks differ
            if self._recorder is not None:
                self._recorder.finish(self.stop_reason, statistics)
        self._progress.end(f"Ended in {self.settings.parameter}: {self.stop_reason}")
        return self.stop_reason

    def _direction(self, backward: bool) -> Points:
        """Hand on the points of one direction, until something ends it."""
        known = [point for point in self._found if point._state.notes.backward == backward]
        last = known[-1] if known else self._start
        if len(known) > (0 if backward else 1) and self._stops_at(last):
            return "stop"
        points, is_start = self._new_points(backward, known), not known and not backward
        released = self._steps_computed = 0
        try:
            while True:
                last = next(points)
                last = last if self._recorder is None else self._recorder.add(last)
                self._progress.show(last)
                yield last
                if not is_start and self._stops_at(last):
                    return "stop"
                is_start = False
                # An interrupt loses none of the points that have been held for their audit.
                released = (last._state.notes.checkpoint or Checkpoint(steps=released)).steps
                if released >= self._steps_computed and self.interrupts.requested():
                    self._warn("was interrupted", last)
                    return "interrupted"
        except StopIteration as end:
            if end.value == "max_steps" and self.settings.options.max_steps is None:
                self._warn("reached the default limit of steps", last, "Set bounds or max_steps.")
            return str(end.value)
        except ConvergenceError as error:
            if is_start:
                raise
            if isinstance(error, UnboundedError):
                self._warn("is unbounded, and ends", last, str(error))
                return "unbounded"
            self._warn("stalled", last, str(error))
            return "stalled"
        finally:
            points.close()

    def _new_points(self, backward: bool, known: list[Point]) -> Points:
        """The direction from its start, or from the end of its last whole step."""
        ends = [point for point in known if point._state.notes.checkpoint]
        while ends and not (ends[-1]._state.notes.checkpoint or Checkpoint()).settled:
            ends.pop()
        source, settings = self._segments, replace(self.settings, preview=self._preview)
        if ends:
            points = source.onward(settings, self._found[0], [self._found[0], *ends][-2:])
        else:
            points = source.from_start(settings, self._start, backward)
            if backward or known:
                next(points)
        # The step at hand may have given points already.
        behind = (
            known[-1]
            if known and known[-1] is not (ends or self._found)[-1 if ends else 0]
            else None
        )
        try:
            while True:
                point = next(points)
                if behind is None or point.problem is not behind.problem or _is_past(point, behind):
                    behind = None
                    yield point
        except StopIteration as end:
            return str(end.value)
        finally:
            points.close()

    def _preview(self, point: Point, is_provisional: bool) -> bool:
        """Take note of a computed point, and tell whether the run is about to end there."""
        if checkpoint := point._state.notes.checkpoint:
            self._steps_computed = checkpoint.steps
        if not is_provisional:
            return False
        self._progress.preview(point)
        return self.interrupts.requested() or point.kind == self.settings.options.stop

    def _stops_at(self, point: Point) -> bool:
        stop = self.settings.options.stop
        if stop is None or isinstance(stop, str):
            return point.kind == stop
        return bool(self._comm.allreduce(together(self._comm, lambda: bool(stop(point)))))

    def _warn(self, what: str, point: Point, detail: str = "") -> None:
        name = self.settings.parameter
        message = f"The curve {what} at {name} = {point[name]:.9g}. {detail}"
        warnings.warn(message.strip(), RuntimeWarning, stacklevel=2)


def _is_past(point: Point, other: Point) -> bool:
    """Whether a point lies beyond another that is near it on the curve."""
    space, state = point.problem._space, other._state
    units, changes = state.notes.scaling, state.notes.parameter_parts["tangent"]
    weights = 1 / (units.field**2 * space.comm.allreduce(space.full.size))
    change, tangent = point._state.arrays["u"] - state.arrays["u"], state.arrays["tangent"]
    advance, length = (
        space.full.dot(weights * tangent, change),
        space.full.dot(weights * tangent, tangent),
    )
    for name, part in changes.items():
        advance += part * (point[name] - other[name]) / units.parameters[name] ** 2
        length += part**2 / units.parameters[name] ** 2
    return bool(advance > 1e-6 * length**0.5)
