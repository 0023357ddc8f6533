"""`follow`, `steps` and `track`."""

from collections.abc import Iterator, Mapping
from typing import Any, Unpack

from p2px.analysis import restart
from p2px.analysis.checks import a_solution
from p2px.analysis.options import Given, checked
from p2px.analysis.stretch import Course
from p2px.analysis.walk import Walk
from p2px.errors import ProblemError
from p2px.results.branch import Branch
from p2px.results.point import Point
from p2px.statistics import Statistics


def follow(point: Point, parameter: str, **options: Unpack[Given]) -> Branch:
    """The branch of solutions through a point, as a parameter changes.

    Any point will do as a start, in any parameter: a point of a fold curve too. A branch that
    cannot go on is returned whole, with the stop reason "stalled" and a warning.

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
        eigenvalues: How many growth rates nearest zero to record at each point.
        frequencies: `(low, high)`: also watch this stretch of the imaginary axis at every step.
        predictors: More than 1: correct so many predictors together, at 1, 2, ... steps ahead.
        adapt: A `p2px.Adapt`, to adapt the mesh on the way.
        save: A folder. Each point is written as it is found.
        overwrite: Allow `save` to replace a run.
        progress: Report on standard error. On by default.
        resolution: Crossings closer than this fraction of the parameter's size are one multiple
            point. By default 1e-4.
        weight: Fixes the arclength as ds² = dλ² + weight·mean(du²). By default it adapts.
    """
    return Walk(course_of(point, parameter, options, "follow"), point).branch()


def steps(point: Point, parameter: str, **options: Unpack[Given]) -> Iterator[Point]:
    """The points that `follow` finds, one at a time. It takes the same options.

    With `direction="both"`, the second direction's points come after the first's.
    """
    return iter(Walk(course_of(point, parameter, options, "steps"), point))


def track(point: Point, parameter: str, **options: Unpack[Given]) -> Branch:
    """The curve of a fold, branch or Hopf point in a second parameter.

    The parameter in which the point was found is free. Every point of the curve is of the
    start's kind, apart from the cusps, Bogdanov-Takens and Bautin points in `curve.special`.
    It takes the options of `follow`.
    """
    return Walk(course_of(point, parameter, options, "track"), point).branch()


def course_of(point: Point, parameter: str, given: Mapping[str, Any], verb: str) -> Course:
    """The course for a call of one of these verbs, after all checks."""
    options = checked(given, a_solution(point, verb), parameter)
    if verb != "track":
        return Course("regular", parameter, None, options, Statistics())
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
    free = restart.free_parameter(point)
    if free == parameter:
        if notes["curve"] == "regular":
            raise ProblemError(
                f"track needs a second parameter: {parameter!r} is the one in which the point was "
                "found, and it is free along the curve."
            )
        free = notes["parameter"]
    return Course(kind, parameter, free, options, Statistics())
