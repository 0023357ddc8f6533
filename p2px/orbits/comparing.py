"""Whether two orbits are one, whatever their phases and time meshes.

The dynamics are deterministic, so orbits that share one state share them all.
"""

import numpy as np

from p2px.linalg.layout import Array
from p2px.orbits.first_order import dynamics_at
from p2px.orbits.outputs import least
from p2px.orbits.points import system_of, unknowns_of
from p2px.orbits.system import OrbitSystem
from p2px.results.point import Point
from p2px.stability.monitor import StabilityMonitor

SAME = 1e-4
"""Of the amplitude and of the period: orbits that differ less are one."""


def passes_through(system: OrbitSystem, x: Array, state: Array, period: float) -> bool:
    """Whether an orbit is the one with this period that has this slice, at whichever phase."""
    slices, own, _ = system.split(x)
    if abs(own - period) > SAME * period:
        return False
    return gap_to(system, slices, state) <= SAME * system.amplitude(x)


def gap_to(system: OrbitSystem, slices: Array, state: Array) -> float:
    """How near an orbit comes to a state, in the field's scale."""
    dynamics, gaps = system.dynamics, slices - state
    products = dynamics.layout.dot(gaps * dynamics.dynamic_weights, gaps)

    def square(phase: float) -> float:
        indices, weights = system.mesh.stencil(phase)
        return float(weights @ products[np.ix_(indices, indices)] @ weights)

    return float(np.sqrt(max(least(system.mesh, products.diagonal(), square), 0.0)))


def distance(orbit: Point, other: Point) -> float:
    """How near an orbit comes to another at its phase 0, as a part of the amplitude. Collective."""
    with dynamics_at(orbit, orbit._state.notes.critical_parameter) as dynamics:
        system = system_of(dynamics, StabilityMonitor(), orbit)
        x = unknowns_of(system, orbit)
        state = dynamics.slice_of(other._state.arrays["u"], other.parameters)
        return gap_to(system, system.split(x)[0], state) / system.amplitude(x)
