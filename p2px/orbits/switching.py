"""Starts on the orbits that leave a Hopf point, or a branch point or period doubling of orbits.

In each case the orbits' equations have a kernel there beside the old branch. A start is the
solution on a plane across that kernel, at a small distance from the point (Keller's method).
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from p2px.collocation.time_mesh import TimeMesh
from p2px.continuation.corrector import Corrector
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array, padded
from p2px.orbits import meshing
from p2px.orbits.comparing import gap_to
from p2px.orbits.first_order import dynamics_at
from p2px.orbits.meshing import Meshed
from p2px.orbits.points import point_of, system_of, tangent_of, unknowns_of
from p2px.orbits.system import OrbitSystem
from p2px.results.point import Point
from p2px.results.slices import PERIOD
from p2px.stability.monitor import StabilityMonitor


@dataclass(frozen=True)
class _Leaving:
    distances: tuple[float, ...] = (2**-5, 2**-7, 2**-9, 2**-11)
    """In scaled arclength, tried in turn. The critical multiplier is their square away from 1."""
    widening: float = 8.0
    """Of the distance, while the critical multiplier is within its error of 1."""
    widenings: int = 4
    """After so many, that multiplier is taken to stay at 1, as on a vertical branch."""
    straight: float = 0.97
    """The least cosine between a start's tangent and the way back to the point."""
    critical: float = 0.1
    """A start is near enough if its critical multiplier has moved no farther from 1."""
    doublings: int = 5
    """Of a mesh that hides some of the unstable modes of a Hopf point."""
    purifications: int = 4
    """Of the kernel. Each gains the three digits of the shift at a special point."""
    copy: float = 0.1
    """Of the distance: starts that are nearer to each other, at some phase, are one orbit."""


_LEAVING = _Leaving()


@np.errstate(all="ignore")
def orbits_from_hopf(hopf: Point) -> list[Point]:
    """The one start on the orbits of a simple Hopf point."""
    _require_simple(hopf)
    assert hopf.frequency is not None
    state, period = hopf._state, 2 * np.pi / hopf.frequency
    with dynamics_at(hopf, state.notes.critical_parameter) as dynamics:
        steady = dynamics.slice_of(state.arrays["u"], hopf.parameters)
        real, imaginary = (
            dynamics.slice_of(state.arrays[name], state.notes.parameter_parts[name])
            for name in state.modes[:2]
        )
        numbers = [period, *(hopf[name] for name in dynamics.numbers)]
        mesh = TimeMesh.uniform()
        # A mode that is much faster than the orbit is damped by a step in time that is too long.
        for remaining in reversed(range(_LEAVING.doublings + 1)):
            system = OrbitSystem(dynamics, StabilityMonitor(), mesh, period)
            wave = np.outer(np.exp(2j * np.pi * mesh.phases), real + 1j * imaginary).real
            x = np.append(np.tile(steady, len(wave)), numbers)
            start = _start(hopf, system, x, padded(wave.ravel(), len(numbers)))
            if not (remaining and _excess(hopf, start) < 0):
                break
            mesh = TimeMesh.uniform(2 * len(mesh))
        return [_as_point(hopf, start, period)]


@np.errstate(all="ignore")
def orbits_from_orbit(orbit: Point) -> list[Point]:
    """The starts at a branch point or a period doubling, without copies shifted in time."""
    _require_simple(orbit)
    with dynamics_at(orbit, orbit._state.notes.critical_parameter) as dynamics:
        system = system_of(dynamics, StabilityMonitor(), orbit)
        x, tangent = unknowns_of(system, orbit), tangent_of(system, orbit)
        assert tangent is not None
        # The end of a doubled branch goes round twice already, and its tangent is that branch.
        is_twice = orbit.kind == "period_doubling" and system.repeats(x)
        if orbit.kind == "period_doubling" and not is_twice:
            x, tangent = (_twice(system, each) for each in (x, tangent))
            system = OrbitSystem(dynamics, system.monitor, system.mesh.twice(), 2 * orbit[PERIOD])
        kernel = tangent if is_twice else _kernel(system, x, tangent)
        period = system.split(x)[1]
        starts = [_start(orbit, system, x, kernel)]
        if orbit.kind == "branch":
            starts.append(_start(orbit, system, x, -kernel))
            first, second = (each.system.split(each.node.x)[0] for each in starts)
            away = gap_to(starts[0].system, first, system.split(x)[0][-1])
            if gap_to(starts[0].system, first, second[-1]) < _LEAVING.copy * away:
                del starts[1]
        return [_as_point(orbit, start, period) for start in starts]


def _require_simple(point: Point) -> None:
    if point.multiplicity > 1:
        raise ProblemError(
            f"This {point.kind} point has multiplicity {point.multiplicity}, and orbits can be "
            "switched to at a simple one only. Use a part of the domain, to take out the symmetry "
            "that doubles it, or step in time beyond the point and use p2px.periodic_orbit."
        )


def _twice(system: OrbitSystem, x: Array) -> Array:
    slices, period, numbers = system.split(x)
    return np.concatenate([slices.ravel(), slices.ravel(), [2 * period], numbers])


def _kernel(system: OrbitSystem, x: Array, tangent: Array) -> Array:
    """The kernel of the equations across the tangent, by inverse iteration."""
    norm, dynamics, (slices, _, numbers) = system.norm(), system.dynamics, system.split(x)
    row = norm.weights * norm.unit(tangent)
    system.anchor(x)
    system.linearise(x, singular=True)
    # Noise that grows through the period has a part in every symmetry class.
    noise = np.outer(system.mesh.phases, dynamics.random(0))
    right = padded(dynamics.inertia(slices, numbers, noise).ravel(), system.layout.tail)
    kernel = norm.unit(system.solve(right, row))
    for _ in range(_LEAVING.purifications):
        kernel = norm.unit(kernel - system.solve(padded(system.derivative(x, kernel), 1), row))
    return kernel


def _start(point: Point, system: OrbitSystem, x: Array, kernel: Array) -> Meshed:
    """A solution along the kernel, with no special point between it and the one that it leaves."""
    system.measure_speeds(x)
    reached, failure = None, None
    for distance in _LEAVING.distances:
        try:
            reached = _at_distance(system, x, kernel, distance)
        except ConvergenceError as error:
            failure = error
            continue
        if _is_next_to(point, reached):
            break
    if reached is None:
        raise ConvergenceError(f"No orbit is found next to {_named(point)}. {failure}")
    # Where the scales are far too small, the critical multiplier has yet to leave 1.
    farther = reached
    with suppress(ConvergenceError):
        for _ in range(_LEAVING.widenings if distance == _LEAVING.distances[0] else 0):
            if not farther.system.is_singular(farther.node):
                break
            distance *= _LEAVING.widening
            farther = _at_distance(system, x, kernel, distance)
    is_better = not farther.system.is_singular(farther.node) and _is_next_to(point, farther)
    return farther if is_better else reached


def _at_distance(system: OrbitSystem, x: Array, kernel: Array, distance: float) -> Meshed:
    corrector = Corrector(system, system.norm())
    norm = corrector.norm
    guess, row = x + distance * norm.unit(kernel), norm.weights * norm.unit(kernel)
    here = meshing.observed(corrector, meshing.newton(corrector, guess, row), row)
    if norm.dot(here.node.tangent, norm.unit(here.node.x - x)) < _LEAVING.straight:
        raise ConvergenceError("The branch bends too sharply.")
    return here.fitted()


def _is_next_to(point: Point, start: Meshed) -> bool:
    values = start.node.observation.values
    is_near = values is None or np.abs(values - 1).min(initial=1.0) <= _LEAVING.critical
    return is_near and not _excess(point, start)


def _excess(point: Point, start: Meshed) -> int:
    """A start's unstable count, without its critical multiplier, less the point's."""
    seen = start.node.observation
    if point.unstable is None or seen.unstable is None:
        return 0
    return int(seen.unstable - (np.abs(seen.values - 1).argmin() < seen.unstable) - point.unstable)


def _as_point(point: Point, start: Meshed, period: float) -> Point:
    if _excess(point, start):
        warnings.warn(
            f"The first orbit has {start.node.observation.unstable} unstable multipliers, where "
            f"{_named(point)} has {point.unstable} unstable modes. Another special point may lie "
            "between them, or a fast mode may be missing from the count.",
            RuntimeWarning,
            stacklevel=2,
        )
    origin = {**point.parameters, **point.outputs, PERIOD: period}
    return point_of(start.system, start.node, origin=origin)


def _named(point: Point) -> str:
    name = point._state.notes.critical_parameter
    return f"the {point.kind} point at {name} = {point[name]:.9g}"
