"""`follow`, `steps` and `track`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

from p2px.adaptation.segments import segments_for
from p2px.api.arguments import a_solution, an_oscillation, folder_of
from p2px.api.options import Given, checked
from p2px.api.rerun import Call, earlier, options_to_go_on
from p2px.api.resume import has_ended
from p2px.driver import restart
from p2px.driver.interrupts import may_start
from p2px.driver.run import Run
from p2px.driver.segment import Segments
from p2px.driver.settings import Options, RunSettings
from p2px.driver.starts import first_point
from p2px.errors import ProblemError
from p2px.orbits import segment as orbit_segment
from p2px.results.branch import Branch
from p2px.results.point import Point
from p2px.statistics import Statistics
from p2px.storage.binding.recorder import Continuer
from p2px.storage.reader import SavedRun


def follow(point: Point, parameter: str, **options: Unpack[Given]) -> Branch:
    """The branch of solutions through a point, as a parameter changes.

    Any point will do as a start, in any parameter: a point of a fold curve too. A branch that
    cannot go on is returned whole, with the stop reason "stalled" and a warning. One whose
    solution grows without limit while the parameter settles ends as "unbounded".

    From a periodic orbit it follows orbits, with a time mesh that adapts by itself. Their branch
    is "closed" where they shrink to a Hopf point, and "unbounded" where the period has no limit.

    Args:
        point: A solution.
        parameter: The name of the parameter.
        **options: See below.

    Keyword Args:
        bounds: `(low, high)` for the parameter, or `{name: (low, high)}` for any parameters and
            outputs. None is an open end. The last point lies exactly on the bound.
        direction: +1, -1 or "both". By default onward, where the point has a tangent in this
            parameter; else increasing, or inward from an upper bound. At a fold, +1 and -1 are
            its two sides.
        targets: Values of the parameter. Every passage gives a point exactly there.
        step: The first step of arclength, in the parameter's units.
        max_step: The largest step, which also limits the change of the parameter.
        max_steps: A limit on the number of steps in each direction. By default 5,000, or 100
            where neither `bounds` nor `stop` is given; reaching a default gives a warning.
        tol: The error allowed in a solution, relative to its size. By default 1e-10.
        stop: A kind of point such as "fold", or a function `point -> bool`. The start is exempt.
        stability: On by default. Off, there are no unstable counts or Hopf points; folds and
            branch points of odd multiplicity are still found.
        eigenvalues: How many growth rates nearest zero to record at each point, up to 5,000. On
            orbits, how many of the largest Floquet multipliers.
        frequencies: `(low, high)`: also monitor this stretch of the imaginary axis at every step.
        predictors: From 2 to 100: correct so many predictors together, at 1, 2, ... steps ahead.
        adapt: A `p2px.Adapt`, to adapt the mesh on the way.
        save: A folder. Each point is written as it is found.
        resume: With `save`: start the run if the folder has none, finish it if it was cut short,
            and return it if it has ended. A folder that holds another run is refused.
        overwrite: Allow `save` to replace a run.
        progress: Report on standard error. On by default.
        resolution: Crossings closer than this fraction of the parameter's size are one multiple
            point. By default 1e-4.
        weight: Fixes the arclength as ds² = dλ² + weight·mean(du²). By default it adapts.
    """
    return _run(settings_for(point, parameter, options, "follow"), point).branch()


def steps(point: Point, parameter: str, **options: Unpack[Given]) -> Iterator[Point]:
    """The points that `follow` finds, one at a time. It takes the same options.

    With `direction="both"`, the second direction's points come after the first's. With
    `resume=True`, the saved points come first.
    """
    return _run(settings_for(point, parameter, options, "steps"), point).points()


def track(point: Point, parameter: str, **options: Unpack[Given]) -> Branch:
    """The curve of a fold, branch or Hopf point in a second parameter.

    The parameter in which the point was found is free. Every point of the curve is of the
    start's kind, apart from the cusps, Bogdanov-Takens and Bautin points in `curve.special`.
    It takes the options of `follow`.
    """
    return _run(settings_for(point, parameter, options, "track"), point).branch()


def settings_for(point: Point, parameter: str, given: Mapping[str, Any], verb: str) -> RunSettings:
    """The settings for a call of one of these verbs, after all checks."""
    point = a_solution(point, verb, orbit=verb in ("follow", "steps"))
    options = checked(
        given, point if point.period is None else an_oscillation(point, verb), parameter
    )
    if verb != "track":
        return RunSettings("regular", parameter, None, options, Statistics())
    kind, notes = restart.curve_kind(point), point._state.notes
    if kind == "regular":
        raise ProblemError(
            "track needs a fold, branch or Hopf point, and this one is regular. Take one from "
            "branch.special, or use follow."
        )
    if kind != "branch" and point.multiplicity > 1:
        raise ProblemError(
            f"This {kind} point has multiplicity {point.multiplicity}, and track needs a simple "
            "one. Use a part of the domain, to take out the symmetry that doubles it."
        )
    free: str | None = point._state.notes.critical_parameter
    if free == parameter:
        if notes.curve == "regular":
            raise ProblemError(
                f"track needs a second parameter: {parameter!r} is the one in which the point was "
                "found, and it is free along the curve."
            )
        free = notes.parameter
    return RunSettings(kind, parameter, free, options, Statistics())


def carry_on(run: SavedRun, options: Mapping[str, Any]) -> Branch:
    """Go on from the ends of a saved curve, adding to its folder."""
    return _continued(run, options).branch()


def _continued(run: SavedRun, options: Mapping[str, Any]) -> Run:
    saved, start = run.log.header, run.points[0]
    if options.get("direction") != saved["options"].get("direction"):
        raise ProblemError(
            "A run keeps its direction. To go the other way, load it and follow its first point."
        )
    ends = {True: start} if options.get("direction") == "both" else {}
    ends |= {point._state.notes.backward: point for point in run.points}
    for end in ends.values():  # each must lie within the bounds
        chosen = checked(options, end, saved["parameter"])
    statistics = replace(run.log.statistics)
    settings = RunSettings(
        saved["kind"], saved["parameter"], saved["free_parameter"], chosen, statistics
    )
    recorder = Continuer(run, start.problem._space.comm, settings.header())
    return Run(settings, start, _segments(chosen, start), run.points, recorder)


def _segments(options: Options, start: Point) -> Segments:
    return segments_for(options) if start.period is None else orbit_segment


@dataclass(frozen=True)
class _Ended:
    """In place of a `Run`, where there is nothing to compute."""

    found: Sequence[Point]
    settings: RunSettings
    stop_reason: str | None

    def points(self) -> Iterator[Point]:
        yield from self.found

    def branch(self) -> Branch:
        return self.settings.branch(self.found, self.stop_reason)


def _run(settings: RunSettings, point: Point) -> Run | _Ended:
    options, problem = settings.options, point.problem
    folder = folder_of(options.save, problem)
    if not may_start(problem._space.comm, folder):
        return _Ended([point], settings, "interrupted")
    if folder is not None and options.resume:
        first = partial(
            first_point if point.period is None else orbit_segment.first_orbit, settings, point
        )
        header = settings.header()
        call = Call(folder, "branch", header, problem, first, options.progress, options.adapt)
        saved = earlier(call)
        if (run := saved.run) is not None and has_ended(run.log):
            as_saved = replace(settings, statistics=run.log.statistics)
            return _Ended(run.points, as_saved, run.log.stop_reason)
        if run is not None:
            return _continued(run, options_to_go_on(run, call))
        settings = replace(settings, options=replace(options, overwrite=saved.is_empty))
    return Run(settings, point, _segments(options, point))
