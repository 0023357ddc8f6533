"""The way between the stepper's nodes and the user's orbits."""

from dataclasses import replace
from typing import Any

import numpy as np

from p2px.collocation.time_mesh import TimeMesh
from p2px.continuation.system import Bifurcation, Node
from p2px.linalg.layout import Array
from p2px.orbits import outputs
from p2px.orbits.first_order import FirstOrder
from p2px.orbits.stability import OrbitStability
from p2px.orbits.system import OrbitSystem
from p2px.problem.equations import IDLE, Equations
from p2px.results.notes import Notes, OrbitNotes, Scaling
from p2px.results.point import Point, State
from p2px.results.slices import PERIOD, slice_names
from p2px.stability.monitor import StabilityMonitor

_PROMISED = 1e-4  # the error of a multiplier


def notes_of(orbit: Point) -> OrbitNotes:
    """What goes with an orbit's slices."""
    notes = orbit._state.notes.orbit
    assert notes is not None
    return notes


def system_of(dynamics: FirstOrder, monitor: StabilityMonitor, orbit: Point) -> OrbitSystem:
    """The system on an orbit's own time mesh."""
    period = orbit._state.notes.scaling.parameters[PERIOD]
    return OrbitSystem(dynamics, monitor, TimeMesh(notes_of(orbit).edges), period)


def unknowns_of(system: OrbitSystem, orbit: Point) -> Array:
    """The x of an orbit."""
    numbers = [0.0 if name == IDLE else orbit[name] for name in system.names]
    return _joined(system, orbit, "u", numbers)


def tangent_of(system: OrbitSystem, orbit: Point) -> Array | None:
    """The direction in which the orbit's branch went on, if that was in this system's parameter."""
    notes = orbit._state.notes
    if notes.parameter != system.names[-1]:
        return None
    return _joined(
        system, orbit, "tangent", [notes.parameter_parts["tangent"][name] for name in system.names]
    )


def stored_node(system: OrbitSystem, orbit: Point) -> Node:
    """An orbit of this system's branch, with the multipliers that it has kept."""
    monitored, tangent = notes_of(orbit).monitored, tangent_of(system, orbit)
    values = (
        None if monitored is None else np.array([complex(*pair) for pair in monitored], complex)
    )
    assert tangent is not None
    return Node(unknowns_of(system, orbit), tangent, OrbitStability(values))


def point_of(
    system: OrbitSystem,
    node: Node,
    bifurcation: Bifurcation | None = None,
    next_mesh: TimeMesh | None = None,
    **more: Any,
) -> Point:
    """A node as the user sees it, with further `Notes`."""
    dynamics, mesh, seen = system.dynamics, system.mesh, node.observation
    equations, (slices, period, numbers) = dynamics.equations, system.split(node.x)
    states, changes = dynamics.states(slices, numbers), system.split(node.tangent)
    directions = dynamics.states(changes[0], changes[2])
    constrained = list(enumerate(equations.constrained, equations.size))
    orbit = OrbitNotes(
        edges=mesh.edges.tolist(),
        outputs=outputs.series(equations, states),
        constrained={name: states[:, index].tolist() for index, name in constrained},
        constrained_tangent={name: directions[:, index].tolist() for index, name in constrained},
        force=_force(equations, states[-1]),
        monitored=None if seen.values is None else [[v.real, v.imag] for v in seen.values.tolist()],
        next_edges=None if next_mesh is None else next_mesh.edges.tolist(),
    )
    names = [*slice_names("u", orbit), *slice_names("tangent", orbit)]
    full = [*map(equations.full, states), *map(equations.full_direction, states, directions)]
    arrays = {"u": full[len(states) - 1], **dict(zip(names, full, strict=True))}
    for array in full:
        array.setflags(write=False)
    means, measured = (
        {name: outputs.over_period(equations, mesh, states, name, s) for name, s in each.items()}
        for each in (orbit.constrained, orbit.outputs)
    )
    # An output on a bound is at that value but for rounding.
    for group in (means, measured):
        group |= {name: value for name, value in node.measured.items() if name in group}
    tail = zip(system.names, node.tangent[system.layout.size :].tolist(), strict=True)
    notes = Notes(
        curve="orbit",
        parameter=system.names[-1] or None,
        dormant=[name for name in equations.dormant if name not in dynamics.speeds],
        parameter_parts={"tangent": {name: change for name, change in tail if name != IDLE}},
        scaling=replace(equations.scaling, parameters=system.scales),
        orbit=orbit,
        **more,
    )
    return Point(
        parameters=equations.values(states[-1]) | means,
        outputs={PERIOD: period, **measured},
        residual=_residual(system, node.x),
        unknowns=equations.space.unknowns,
        problem=equations.problem,
        _state=State(equations.space, arrays, notes),
        **_stability(system.monitor, seen, bifurcation),
    )


def _stability(
    monitor: StabilityMonitor, seen: OrbitStability, bifurcation: Bifurcation | None
) -> dict[str, Any]:
    if seen.trivial_error > _PROMISED:
        monitor.say(
            "trivial",
            f"The trivial multiplier is off by {seen.trivial_error:.1e}, and a finer time mesh "
            "does not help. Periods and other multipliers may be as wrong, here and further on, "
            "and the unstable counts leave out multipliers within ten times that of the unit "
            "circle. G may have a kink along the orbit.",
        )
    critical = np.empty(0, int) if bifurcation is None else bifurcation.details
    fields: dict[str, Any] = {}
    if seen.values is not None:
        fields["multipliers"] = seen.values[: monitor.eigenvalues].copy()
    if seen.unstable is not None and monitor.stability:
        fields["unstable"] = seen.unstable - int(np.count_nonzero(critical < seen.unstable))
    if bifurcation is not None:
        count = len(critical) // (2 if bifurcation.kind == "torus" else 1)
        fields |= {"kind": bifurcation.kind, "multiplicity": max(count, 1)}
    return fields


def _force(equations: Equations, state: Array) -> float:
    """In the user's own units."""
    with equations.rescaled(Scaling()) as plain:
        return plain.residual_norm(plain.state(equations.full(state), equations.values(state)))


def _residual(system: OrbitSystem, x: Array) -> float:
    """The root mean square in time of the Euclidean norm of the equations."""
    system.anchor(x)
    squares = system.split(np.append(system.residual(x), 0.0))[0] ** 2
    return float(np.sqrt(system.layout.sum(system.mesh.weights @ squares.sum(axis=1))))


def _joined(system: OrbitSystem, orbit: Point, name: str, numbers: list[float]) -> Array:
    notes, arrays = notes_of(orbit), orbit._state.arrays
    constrained = notes.constrained if name == "u" else notes.constrained_tangent
    slices = [
        system.dynamics.slice_of(arrays[key], {n: each[i] for n, each in constrained.items()})
        for i, key in enumerate(slice_names(name, notes))
    ]
    return system.resampled(np.append(slices, numbers), TimeMesh(notes.edges))
