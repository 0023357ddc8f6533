"""The largest Floquet multipliers of an orbit, with their modes."""

from math import hypot

import numpy as np

from p2px.collocation.floquet import modes_at_start
from p2px.continuation.corrector import Corrector
from p2px.errors import ConvergenceError
from p2px.orbits import meshing
from p2px.orbits.first_order import dynamics_at
from p2px.orbits.points import system_of, tangent_of, unknowns_of
from p2px.problem.equations import IDLE
from p2px.results.point import Point
from p2px.results.spectrum import Spectrum
from p2px.stability.monitor import StabilityMonitor


@np.errstate(all="ignore")
def floquet_modes(orbit: Point, count: int) -> Spectrum:
    """So many, without the trivial ones, on a time mesh that resolves them."""
    with dynamics_at(orbit, orbit._state.notes.parameter or IDLE) as dynamics:
        system = system_of(dynamics, StabilityMonitor(eigenvalues=count), orbit)
        corrector, tangent = Corrector(system, system.norm()), tangent_of(system, orbit)
        row = system.layout.unit(-1) if tangent is None else corrector.norm.weights * tangent
        here = meshing.observed(corrector, unknowns_of(system, orbit), row, orbit.kind == "branch")
        here = here.fitted(fixed=orbit.kind != "fold")
        if (values := here.node.observation.values) is None:
            raise ConvergenceError("The Floquet multipliers do not converge. Ask for fewer.")
        slices, _, numbers = here.system.split(here.node.x)
        equations, [state], arrays = dynamics.equations, dynamics.states(slices[-1:], numbers), []
        reference = dynamics.weights * (equations.scaling.field + dynamics.random(3000))
        for mode in modes_at_start(here.system.monodromy, values[:count]):
            turned = mode * np.exp(-1j * np.angle(dynamics.layout.dot(reference, mode)))
            directions = dynamics.states(np.array([turned.real, turned.imag]), 0 * numbers)
            parts = [equations.full_direction(state, each) for each in directions]
            arrays.append((parts[0] + 1j * parts[1]) / (hypot(*map(equations.l2_norm, parts)) or 1))
        return Spectrum(values[:count].copy(), equations.space, arrays, _of_orbit=True)
