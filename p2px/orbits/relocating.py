"""Finding an orbit again on another problem, as the same kind of point."""

from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from p2px.continuation.corrector import Corrector
from p2px.driver.settings import Options, RunSettings
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array
from p2px.orbits import meshing, segment
from p2px.orbits.first_order import dynamics_at
from p2px.orbits.points import notes_of, point_of, system_of, tangent_of, unknowns_of
from p2px.problem.equations import IDLE
from p2px.problem.phases import dormant_at
from p2px.problem.problem import Problem
from p2px.results.point import Point, State, turned_round, with_notes
from p2px.stability.monitor import StabilityMonitor
from p2px.statistics import Statistics

_SEARCH_STEPS = (2, 8)  # each way along the new branch, for a special point, and then further


@np.errstate(all="ignore")
def converged_orbit(
    orbit: Point, problem: Problem, arrays: Mapping[str, Array], tol: float
) -> Point:
    """See `transfer`. `arrays` are the orbit's, carried to the other problem's space."""
    guess, monitor = _as_guess(orbit, problem, arrays), _monitor(orbit)
    notes = guess._state.notes
    # A start from `switch` is closer to its origin than that moves with the mesh.
    is_fixed = notes.parameter is None or (orbit.kind == "regular" and not notes.origin)
    with dynamics_at(guess, notes.parameter or IDLE) as dynamics:
        system = system_of(dynamics, monitor, guess)
        corrector = Corrector(system, system.norm(), tol)
        x, tangent = unknowns_of(system, guess), tangent_of(system, guess)
        last = system.layout.unit(-1)
        along = last if tangent is None else corrector.norm.weights * tangent
        solution = meshing.newton(corrector, x, last if is_fixed else along)
        solution[-1] = x[-1] if is_fixed else solution[-1]
        here = meshing.observed(corrector, solution, along).fitted(fixed=is_fixed)
        near = point_of(here.system, here.node, origin=notes.origin)
    return near if orbit.kind == "regular" else _nearest_special(near, orbit.kind, monitor, tol)


def _monitor(orbit: Point) -> StabilityMonitor:
    return StabilityMonitor(orbit.unstable is not None, len(orbit.multipliers))


def _as_guess(orbit: Point, problem: Problem, arrays: Mapping[str, Array]) -> Point:
    notes = orbit._state.notes
    shared = {name: value for name, value in orbit.parameters.items() if name in problem.parameters}
    values, followed = problem._defaults | shared, notes.parameter
    if followed not in problem.parameters or followed in problem.constraints:
        if orbit.kind != "regular":
            raise ProblemError(
                f"This {orbit.kind} point needs the parameter {followed!r} to be free, and the "
                "other problem lacks it or constrains it."
            )
        followed = None
    dormant = dormant_at(problem, arrays["u"], values, notes.scaling.field, notes.scaling)[0]
    count, old = len(next(iter(notes_of(orbit).outputs.values()))), notes_of(orbit)
    constant = {name: [values[name]] * count for name in problem.constraints}
    changes = dict.fromkeys(problem.constraints, 0.0) | dict(notes.parameter_parts["tangent"])
    notes = replace(
        notes,
        parameter=followed,
        dormant=dormant,
        parameter_parts={"tangent": changes},
        orbit=replace(old, constrained={**constant, **old.constrained}),
    )
    state = State(problem._space, arrays, notes)
    return replace(orbit, parameters=values, problem=problem, _state=state)


def _nearest_special(near: Point, kind: str, monitor: StabilityMonitor, tol: float) -> Point:
    """The first point of a kind in either direction, with the direction that `near` has."""
    name = near._state.notes.critical_parameter
    for steps in _SEARCH_STEPS:
        options = Options(
            {},
            max_steps=steps,
            tol=tol,
            stability=monitor.stability,
            eigenvalues=monitor.eigenvalues,
        )
        settings, found = RunSettings("regular", name, None, options, Statistics()), []
        for backward in (False, True):
            with (
                suppress(ConvergenceError),
                closing(segment.from_start(settings, near, backward)) as way,
            ):
                first = next(way)
                if first.kind == kind:
                    return first
                if special := next((point for point in way if point.kind == kind), None):
                    found.append(turned_round(special) if backward else special)
        if found:
            nearest = min(found, key=lambda point: abs(point[name] - near[name]))
            return with_notes(nearest, backward=False)
    raise ConvergenceError(f"No {kind} point lies within {_SEARCH_STEPS[-1]} steps on its branch.")
