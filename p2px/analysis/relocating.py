"""Finding a point again on another problem, as the same kind of point."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from math import hypot
from typing import Any

from p2px.analysis import restart, stretch
from p2px.analysis.converge import converge
from p2px.analysis.options import Options
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.problem.meshes.extension import extension
from p2px.problem.meshes.interpolation import interpolate
from p2px.problem.problem import Problem
from p2px.results.point import Point
from p2px.statistics import Statistics
from p2px.systems.watch import Watch

# A tracked curve is searched for its special point this many steps each way, and then further.
_SEARCH_STEPS = (3, 10, 40)
_FIRST_STEP = 0.1  # in scaled arclength


def carried(point: Point, problem: Problem) -> dict[str, Array]:
    """The point's arrays in the other problem's space."""
    arrays, old, new = dict(point._state.arrays), point.problem._space.V, problem._space.V
    if old is new:
        return arrays
    return interpolate(arrays, old, new, extension(point.problem, arrays["u"], problem))


def watch_of(point: Point) -> Watch:
    """To find as much of the spectrum as the point knows."""
    return Watch(point.unstable is not None, len(point.eigenvalues))


def converged(
    point: Point,
    problem: Problem,
    arrays: Mapping[str, Array],
    watch: Watch,
    *,
    across: bool = False,
    tol: float = DEFAULT_TOLERANCE,
) -> Point:
    """`converge`, which also finds a cusp or the like again on its curve."""
    kind, notes = restart.curve_kind(point), point._state.notes
    if point.kind == "regular" and "origin" in notes:
        # A start from `switch` is closer to its branch point than that moves with the mesh.
        moved = converge(point, problem, arrays, across=True, tol=tol, watch=watch)
        return with_notes(moved, origin=notes["origin"])
    if kind == point.kind:
        return converge(point, problem, arrays, across=across, tol=tol, watch=watch)
    near = converge(replace(point, kind=kind), problem, arrays, across=True, tol=tol, watch=watch)
    return _nearest_on_curve(with_notes(near, units=notes["units"]), point.kind, watch, tol)


def with_notes(point: Point, **notes: Any) -> Point:
    """The point with more notes, or with others."""
    return replace(point, _state=replace(point._state, notes={**point._state.notes, **notes}))


def turned_back(end: Point) -> Point:
    """The end of a step, as if the run had come the other way and had taken only that step."""
    state, memory = end._state, end._state.notes["memory"]
    rates = {name: -rate for name, rate in state.notes["rates"]["tangent"].items()}
    arrays = {**state.arrays, "tangent": -state.arrays["tangent"]}
    return with_notes(
        replace(end, _state=replace(state, arrays=arrays)),
        rates={**state.notes["rates"], "tangent": rates},
        memory={**memory, "steps": 1, "limit": memory["step"] / 2},
    )


def _nearest_on_curve(near: Point, kind: str, watch: Watch, tol: float) -> Point:
    """The cusp or the like that is nearest to a point of its curve."""
    # Only a curve that watches stability has the mass matrix, which that test function needs.
    stability = watch.stability or kind == "bogdanov_takens"
    options = Options({}, tol=tol, stability=stability, eigenvalues=watch.eigenvalues)
    notes = near._state.notes
    course = stretch.Course(
        near.kind, notes["parameter"], notes["free_parameter"], options, Statistics()
    )
    # `near` may be the very point, and a curve reports nothing at its start.
    aside = _one_step(course, near)
    for steps in _SEARCH_STEPS:
        found = [
            point
            for start in (turned_back(aside), aside)
            for point in _walked(course, start, steps)
            if point.kind == kind
        ]
        if found:
            return min(found, key=lambda point: _distance(near, point))
    raise ConvergenceError(f"Its curve has no {kind} point nearby.")


def _walked(course: stretch.Course, end: Point, steps: int) -> Iterator[Point]:
    """The points after the end of a step, until the curve has so many steps or stalls."""
    short = replace(course, options=replace(course.options, max_steps=steps))
    with suppress(ConvergenceError):
        yield from stretch.onward(short, end, [end])


def _one_step(course: stretch.Course, start: Point) -> Point:
    """In the units that the start has. Measured anew at a degenerate point, they would be tiny."""
    with course.equations(start) as equations:
        watch, units = course.options.watch(), restart.stored_units(start)
        scales = restart.system_for(equations, course.kind, start, watch, units).metric().scales
    memory = {"steps": 0, "step": _FIRST_STEP, "limit": None, "smooth": False}
    start = with_notes(start, leg=0, memory={**memory, "scales": scales.tolist()})
    ends = [point for point in _walked(course, start, 1) if point._state.notes["memory"]]
    if not ends:
        raise ConvergenceError("Its curve ends next to it.")
    return ends[0]


def _distance(point: Point, other: Point) -> float:
    """Between two points of one problem, in the first one's units."""
    space, units = point.problem._space, restart.stored_units(point)
    change = space.full.norm(other._state.arrays["u"] - point._state.arrays["u"])
    shifts = [(other[n] - point[n]) / units.parameters[n] for n in units.parameters if n in point]
    return hypot(change / units.field / space.unknowns**0.5, *shifts)
