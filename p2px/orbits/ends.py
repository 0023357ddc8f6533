"""The ends of a branch of orbits: at a Hopf point, at its own start, or with an infinite period."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2px.collocation.time_mesh import TimeMesh
from p2px.continuation.levels import Level
from p2px.continuation.system import Node, StalledError
from p2px.driver.correcting import converge
from p2px.errors import ConvergenceError, UnboundedError
from p2px.linalg.layout import Array
from p2px.orbits.meshing import Meshed
from p2px.orbits.points import point_of
from p2px.orbits.stability import OrbitStability
from p2px.orbits.system import OrbitSystem
from p2px.results.notes import Notes
from p2px.results.point import Point, State
from p2px.results.slices import PERIOD
from p2px.stability.monitor import StabilityMonitor


@dataclass(frozen=True)
class _Ends:
    """Distances are in scaled arclength."""

    approach: float = 0.7
    """Of the way to zero amplitude: the longest step. Beyond it, the same orbits come again."""
    hopf: float = 0.05
    """From so near, the Hopf point is sought."""
    nearest: float = 1e-3
    """Nearer than this, the orbits' equations are too close to singular."""
    foreseen: float = 0.3
    """Of the way to it: by how much the Hopf point may differ from what the tangent predicts."""
    settled: float = 1e-5
    """Of its range: the parameter's change while the period or the amplitude grows e-fold. The time
    mesh blurs it a hundred times below that."""
    shape: float = 0.01
    """The relative change meanwhile in the length of the orbit's path. A canard's is larger."""
    growth: float = 1e6
    """Times the field's scale: an amplitude that has no limit."""
    ahead: float = 2.0
    """Times that change of the parameter: a bound or target so near may still be reached."""


_ENDS = _Ends()


def longest_step(here: Meshed) -> float:
    """The step that stops short of where the amplitude would vanish."""
    return _ENDS.approach * _distance_to_rest(here)


def hopf_end(here: Meshed, last: Point, levels: Sequence[Level]) -> Point | None:
    """The Hopf point, as an orbit of no amplitude, if nothing lies between it and the node."""
    distance, node = _distance_to_rest(here), here.node
    if distance > _ENDS.hopf:
        return None
    try:
        hopf = _hopf_near(here, last)
    except ConvergenceError as error:
        if distance > _ENDS.nearest:
            return None
        raise StalledError(
            f"The orbits shrink to a steady state, but no simple Hopf point is found there. {error}"
        ) from error
    end = _at_rest(here.system, hopf, last)
    predicted = node.x[-1] + distance / 2 * node.tangent[-1]  # the branch is a parabola
    allowed = _ENDS.foreseen * abs(predicted - node.x[-1])
    allowed += _ENDS.nearest**2 * here.corrector.norm.scales[-1]
    # Of the two multipliers 1 at the Hopf point, the orbits have one that may be unstable.
    counts = (node.observation.unstable, hopf.unstable)
    is_alike = None in counts or counts[0] - counts[1] == int(_nearest_growth(node) > 0)
    is_clear = not any((last[v.name] - v.value) * (end[v.name] - v.value) < 0 for v in levels)
    if abs(end[here.system.names[-1]] - predicted) <= allowed and is_alike and is_clear:
        return end
    return end if distance <= _ENDS.nearest else None


def require_bounded(
    system: OrbitSystem, step: tuple[Node, Node], extent: float, levels: Sequence[Level]
) -> None:
    """Raise `UnboundedError` if a step shows the period or the amplitude going to infinity.

    `extent` is the range of the parameter.
    """
    (first, last), name = step, system.names[-1]
    periods, amplitudes, lengths = np.transpose(
        [(system.split(n.x)[1], system.amplitude(n.x), _path_length(system, n.x)) for n in step]
    )
    is_huge = amplitudes[1] > _ENDS.growth
    sizes = amplitudes if is_huge else periods
    if not (growth := np.log(sizes[1] / sizes[0])) > 0:
        return
    change = (last.x[-1] - first.x[-1]) / growth
    if abs(change) > _ENDS.settled * extent:
        return
    if not is_huge and abs(np.log(lengths[1] / lengths[0])) > _ENDS.shape * growth:
        return
    limited = ("l2", "max", "min") if is_huge else (PERIOD,)
    for level in levels:
        gap = level.value - last.x[-1]
        is_ahead = level.name == name and 0 < gap * change < _ENDS.ahead * change**2
        if is_ahead or (level.name in limited and level.side == (-1 if level.name == "min" else 1)):
            return
    what = "The amplitude" if is_huge else f"The period, which is {periods[1]:.6g} so far,"
    raise UnboundedError(
        f"{what} grows without limit while {name} settles at {last.x[-1]:.8g}. To follow the "
        f"orbits further, give an upper bound on {limited[0]!r}."
    )


def _distance_to_rest(here: Meshed) -> float:
    """Along the tangent, if the oscillation shrinks in proportion. It may change shape instead."""
    system, norm = here.system, here.corrector.norm
    now, change = (system.oscillation(each) for each in (here.node.x, here.node.tangent))
    shrinking = -norm.dot(now, change)
    return norm.dot(now, now) / shrinking if shrinking > 0 else np.inf


def _nearest_growth(node: Node) -> float:
    seen: OrbitStability = node.observation
    assert seen.values is not None
    return float(seen.growths[np.abs(seen.values - 1).argmin()] - seen.noise)


def _path_length(system: OrbitSystem, x: Array) -> float:
    slopes, dynamics = system.mesh.derivative(system.split(x)[0]), system.dynamics
    return float(system.mesh.weights @ dynamics.layout.norm(slopes, dynamics.dynamic_weights))


def _hopf_near(here: Meshed, last: Point) -> Point:
    """A small orbit's mean is close to the steady state, and its first harmonic to the mode."""
    system, mesh, equations = here.system, here.system.mesh, here.system.dynamics.equations
    slices, period, numbers = system.split(here.node.x)
    harmonic = (mesh.weights * np.exp(-2j * np.pi * mesh.phases)) @ slices
    harmonic /= system.dynamics.layout.norm(harmonic[: equations.size], equations.forms.weights)
    [mean] = system.dynamics.states((mesh.weights @ slices)[None], numbers)
    modes = system.dynamics.states(np.array([harmonic.real, harmonic.imag]), 0 * numbers)
    directions = {"tangent": equations.layout.unit(-1), "mode0": modes[0], "mode1": modes[1]}
    arrays = {name: equations.full_direction(mean, each) for name, each in directions.items()}
    arrays["u"] = equations.full(mean)
    notes = Notes(
        curve="regular",
        parameter=system.names[-1],
        dormant=last._state.notes.dormant,
        parameter_parts={name: equations.parameter_part(d) for name, d in directions.items()},
        scaling=equations.scaling,
    )
    guess = replace(
        last,
        kind="hopf",
        multiplicity=1,
        frequency=2 * np.pi / period,
        _state=State(equations.space, arrays, notes),
    )
    return converge(
        guess, last.problem, arrays, tol=here.corrector.tolerance, monitor=StabilityMonitor()
    )


def _at_rest(system: OrbitSystem, hopf: Point, last: Point) -> Point:
    """A Hopf point as the last orbit of a branch. It keeps its mode, for `switch`."""
    assert hopf.frequency is not None
    resting, old = system.on(TimeMesh.uniform(1)), hopf._state
    state = system.dynamics.slice_of(old.arrays["u"], hopf.parameters)
    numbers = [2 * np.pi / hopf.frequency, *(hopf[name] for name in system.dynamics.numbers)]
    x = np.append(np.tile(state, len(resting.mesh.phases)), numbers)
    node = Node(x, np.zeros(len(x)), OrbitStability(None))
    end = point_of(resting, node, backward=last._state.notes.backward)
    parts = {**old.notes.parameter_parts, **end._state.notes.parameter_parts}
    arrays = {**end._state.arrays, **{name: old.arrays[name] for name in old.modes}}
    return replace(
        end,
        kind="hopf",
        multiplicity=1,
        frequency=hopf.frequency,
        unstable=hopf.unstable if system.monitor.stability else None,
        _state=State(old.space, arrays, replace(end._state.notes, parameter_parts=parts)),
    )
