"""From a trajectory to the periodic orbit on which it settles.

A trajectory keeps too few states for that. So the motion is taken up again at its end: first to
find the period, and then for one period with a state at each slice of a time mesh.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p2px.collocation.time_mesh import TimeMesh
from p2px.continuation.corrector import Corrector
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.orbits import meshing
from p2px.orbits.first_order import FirstOrder, dynamics_at
from p2px.orbits.points import point_of
from p2px.orbits.recurrence import returns
from p2px.orbits.system import OrbitSystem
from p2px.problem.equations import IDLE, Equations
from p2px.results.point import Point, with_notes
from p2px.results.slices import PERIOD
from p2px.results.trajectory import Trajectory
from p2px.scaling.local import local_scaling
from p2px.stability.monitor import StabilityMonitor

Onward = Callable[[Point, Array], Trajectory]
"""Integrates from a point, and keeps the state at these times. The last is the end."""


@dataclass(frozen=True)
class _Settling:
    steps: int = 200
    """The first search for returns covers as much time as so many of the last steps did."""
    frames: int = 240
    """In each search. It is doubled in time until it holds a few periods."""
    returns: int = 4
    """So many show an orbit whose period has doubled twice."""
    longest: float = 4.0
    """Times the trajectory's own duration: the longest search."""
    given: float = 1.8
    """Times a period that is given: a search in which any early frame can return once."""
    off: float = 0.3
    """The relative error that such a period may have."""
    still: float = 1e-7
    """Of the field's scale: a smaller motion is the error of the time stepper."""
    per_interval: int = 6
    """Steps of the time stepper in an interval of the first time mesh."""
    laps: int = 8
    """The most times that an orbit may go round before the motion first seems to return."""


_SETTLING = _Settling()


@np.errstate(all="ignore")
def settled_orbit(
    trajectory: Trajectory, onward: Onward, period: float | None, tol: float, recorded: int
) -> Point:
    """See `periodic_orbit`."""
    last = trajectory.frames[-1]
    with Equations.at(last, [IDLE], use_mass=True) as equations:
        last = with_notes(last, scaling=local_scaling(equations, last)[0])
    with dynamics_at(last, IDLE) as dynamics:
        frame, period, mesh = _last_cycle(dynamics, trajectory["t"], last, onward, period)
        frames = onward(frame, period * mesh.phases).frames
        states = _slices(dynamics, frames)
        speeds = [mesh.weights @ [each[name] for each in frames[1:]] for name in dynamics.speeds]
        closed = states[1:] - np.outer(mesh.phases, states[-1] - states[0])
        guess = np.append(closed, [period, *speeds, 0.0])
        system = OrbitSystem(dynamics, StabilityMonitor(eigenvalues=recorded), mesh, period)
        system.measure_speeds(guess)
        try:
            here = _converged(system, guess, tol)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"No periodic orbit is found near the trajectory's end, where the period seems to "
                f"be {period:.6g}. {error} Integrate for longer. If the motion dies out, or is "
                "quasiperiodic or chaotic, there may be none."
            ) from error
        orbit = point_of(here.system, here.node)
    if orbit.unstable:
        warnings.warn(
            f"The orbit of period {orbit.period:.6g} is unstable, so the trajectory will leave it. "
            "Integrate for longer, to see where it settles.",
            RuntimeWarning,
            stacklevel=3,
        )
    return orbit


def _slices(dynamics: FirstOrder, frames: list[Point]) -> Array:
    return np.array([dynamics.slice_of(f._state.arrays["u"], f.parameters) for f in frames])


def _last_cycle(
    dynamics: FirstOrder, past: Array, last: Point, onward: Onward, period: float | None
) -> tuple[Point, float, TimeMesh]:
    """A state, the time after which it comes back, and a mesh as dense as the steps between."""
    span = past[-1] - past[-_SETTLING.steps :][0] if period is None else _SETTLING.given * period
    layout, weights = dynamics.layout, dynamics.dynamic_weights
    motion = onward(last, np.linspace(0, span, _SETTLING.frames + 1)[1:])
    frames, times, step_times = (
        motion.frames,
        np.linspace(0, span, _SETTLING.frames + 1),
        motion["t"],
    )
    while True:
        states = _slices(dynamics, frames)
        if not layout.norm(states - states[-1], weights).max() > _SETTLING.still:
            raise ConvergenceError(
                "The trajectory has come to rest, so it has no period. p2px.solve(problem, "
                "trajectory[-1]) converges its steady state."
            )
        found = returns(layout, weights, times, states)
        is_longest = span >= _SETTLING.longest * (past[-1] - past[0])
        if period is not None or len(found.delays) >= _SETTLING.returns or is_longest:
            break
        motion = onward(frames[-1], times[2::2])
        frames = frames[::2] + motion.frames[1:]
        times, step_times = 2 * times, np.append(step_times, span + motion["t"][1:])
        span *= 2
    if period is not None:
        close = found.delays[np.abs(found.delays - period) < _SETTLING.off * period]
        period = float(min(close, key=lambda delay: abs(delay - period), default=period))
    elif len(found.delays):
        period = found.period
    else:
        raise ConvergenceError(
            f"The motion does not come back to its state within a time of {span:.6g} after the "
            "trajectory's end. Integrate for longer, or give period=."
        )
    phases = (step_times - times[found.frame]) / period
    steps = TimeMesh([0.0, *phases[(phases > 0) & (phases < 1)], 1.0])
    mesh = steps.equidistributed(np.ones(len(steps)), _SETTLING.per_interval)
    return frames[found.frame], period, mesh


def _converged(system: OrbitSystem, guess: Array, tol: float) -> meshing.Meshed:
    corrector, fixed = Corrector(system, system.norm(), tol), system.layout.unit(-1)
    x = meshing.newton(corrector, guess, fixed)
    # A transient that alternates comes back nearer after two periods than after one.
    for laps in range(_SETTLING.laps, 1, -1):
        if system.repeats(x, laps):
            (slices, period, numbers), edges = system.split(x), laps * system.mesh.edges
            steps = TimeMesh([*edges[edges < 1], 1.0])
            mesh = steps.equidistributed(np.ones(len(steps)), 1.0)
            lap = np.append(
                system.mesh.sample(slices, mesh.phases / laps), [period / laps, *numbers]
            )
            once = system.on(mesh)
            once.scales[PERIOD] = period / laps
            return _converged(once, lap, tol)
    here = meshing.observed(corrector, x, fixed)
    if (renewed := meshing.next_mesh(system, here.node)) is not None:
        here = here.on(renewed, fixed=True)
    return here.fitted(fixed=True)
