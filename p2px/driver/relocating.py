"""Finding a point again on another problem, as the same kind of point."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from math import hypot

from p2px.continuation.checkpoint import Checkpoint
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.driver import restart
from p2px.driver import segment as segment
from p2px.driver.correcting import converge
from p2px.driver.segment import turned_back
from p2px.driver.settings import Options, RunSettings
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.meshes.extension import extension
from p2px.meshes.interpolation import interpolate
from p2px.problem.problem import Problem
from p2px.results.point import Point, with_notes
from p2px.stability.monitor import StabilityMonitor
from p2px.statistics import Statistics

# A tracked curve is searched for its special point this many steps each way, and then further.
_SEARCH_STEPS = (3, 10, 40)


def carried(point: Point, problem: Problem) -> dict[str, Array]:
    """The point's arrays in the other problem's space."""
    arrays, old, new = dict(point._state.arrays), point.problem._space.V, problem._space.V
    if old is new:
        return arrays
    return interpolate(arrays, old, new, extension(point.problem, arrays["u"], problem))


def monitor_for(point: Point) -> StabilityMonitor:
    """To find as much of the spectrum as the point knows."""
    return StabilityMonitor(point.unstable is not None, len(point.eigenvalues))


def converged(
    point: Point,
    problem: Problem,
    arrays: Mapping[str, Array],
    monitor: StabilityMonitor,
    *,
    across: bool = False,
    tol: float = DEFAULT_TOLERANCE,
) -> Point:
    """`converge`, which also finds a cusp or the like again on its curve."""
    kind, notes = restart.curve_kind(point), point._state.notes
    if point.kind == "regular" and notes.origin:
        # A start from `switch` is closer to its branch point than that moves with the mesh.
        moved = converge(point, problem, arrays, across=True, tol=tol, monitor=monitor)
        return with_notes(moved, origin=notes.origin)
    if kind == point.kind:
        return converge(point, problem, arrays, across=across, tol=tol, monitor=monitor)
    near = converge(
        replace(point, kind=kind), problem, arrays, across=True, tol=tol, monitor=monitor
    )
    return _nearest_on_curve(with_notes(near, scaling=notes.scaling), point.kind, monitor, tol)


def _nearest_on_curve(near: Point, kind: str, monitor: StabilityMonitor, tol: float) -> Point:
    """The cusp or the like that is nearest to a point of its curve."""
    # Only a curve that monitors stability has the mass matrix, which that test function needs.
    stability = monitor.stability or kind == "bogdanov_takens"
    options = Options({}, tol=tol, stability=stability, eigenvalues=monitor.eigenvalues)
    notes = near._state.notes
    settings = RunSettings(
        near.kind, str(notes.parameter), notes.free_parameter, options, Statistics()
    )
    # `near` may be the very point, and a curve reports nothing at its start.
    aside = _one_step(settings, near)
    for steps in _SEARCH_STEPS:
        found = [
            point
            for start in (turned_back(aside), aside)
            for point in _continued(settings, start, steps)
            if point.kind == kind
        ]
        if found:
            return min(found, key=lambda point: _distance(near, point))
    raise ConvergenceError(f"Its curve has no {kind} point nearby.")


def _continued(settings: RunSettings, end: Point, steps: int) -> Iterator[Point]:
    """The points after the end of a step, until the curve has so many steps or stalls."""
    short = replace(settings, options=replace(settings.options, max_steps=steps))
    with suppress(ConvergenceError):
        yield from segment.onward(short, end, [end])


def _one_step(settings: RunSettings, start: Point) -> Point:
    """In the scales that the start has. Measured anew at a degenerate point, they would be tiny."""
    start = with_notes(start, backward=False, checkpoint=Checkpoint())
    ends = [point for point in _continued(settings, start, 1) if point._state.notes.checkpoint]
    if not ends:
        raise ConvergenceError("Its curve ends next to it.")
    return ends[0]


def _distance(point: Point, other: Point) -> float:
    """Between two points of one problem, in the first one's units."""
    space, units = point.problem._space, point._state.notes.scaling
    change = space.full.norm(other._state.arrays["u"] - point._state.arrays["u"])
    shifts = [(other[n] - point[n]) / units.parameters[n] for n in units.parameters if n in point]
    return hypot(change / units.field / space.unknowns**0.5, *shifts)
