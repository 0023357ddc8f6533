"""Correcting a point on another problem, with the equations of its own kind."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from p2px.analysis.restart import (
    curve_kind,
    measured_units,
    node_at,
    stored_tangent,
    system_for,
    with_marking_of,
)
from p2px.continuation.corrector import DEFAULT_TOLERANCE, Corrector
from p2px.errors import ProblemError
from p2px.linalg.layout import Array
from p2px.problem.equations import IDLE, Equations
from p2px.problem.phases import dormant_phases
from p2px.problem.problem import Problem
from p2px.results.point import Point, State
from p2px.systems.steady import Steady
from p2px.systems.watch import Watch


def converge(
    point: Point,
    problem: Problem,
    arrays: Mapping[str, Array],
    *,
    across: bool = False,
    tol: float = DEFAULT_TOLERANCE,
    watch: Watch | None = None,
) -> Point:
    """The point on another problem, of the same kind and with the same direction of travel.

    Args:
        point: The point on its own problem.
        problem: The other problem. Parameters that only it has take their defaults.
        arrays: All of the point's arrays, carried to the other problem's space.
        across: For a regular point: correct on the plane normal to its tangent, and not at
            fixed parameters. Near a fold there may be no solution at those.
        tol: The corrector's tolerance.
        watch: What to find of the spectrum. By default the stability, if the point has it.

    Raises:
        ConvergenceError: If there is no such point nearby.
    """
    values = problem._defaults | {
        n: v for n, v in point.parameters.items() if n in problem.parameters
    }
    notes: dict[str, Any] = {**point._state.notes, "neutral": 0}
    for key in ("parameter", "free_parameter"):
        if notes[key] not in problem.parameters or notes[key] in problem.constraints:
            if notes[key] is not None and point.kind != "regular":
                raise ProblemError(
                    f"This {point.kind} point needs the parameter {notes[key]!r} to be free, and "
                    "the other problem lacks it or constrains it."
                )
            notes[key] = None
    with Equations(problem, values, dormant=problem.constraints) as bare:
        notes["dormant"] = dormant_phases(
            bare, bare.state(arrays["u"], values), notes["units"]["field"]
        )
    watch = watch or Watch(stability=point.unstable is not None)

    def equations(*varying: str) -> Equations:
        use_mass = watch.stability or notes["use_mass"] or bool(watch.eigenvalues)
        return Equations(problem, values, varying, notes["dormant"], use_mass=use_mass)

    moved = replace(
        point, parameters=values, problem=problem, _state=State(problem._space, arrays, notes)
    )
    kind, followed = curve_kind(moved), notes["parameter"] or IDLE
    if kind == "regular":
        with equations(followed) as steady:
            return _corrected(steady, kind, moved, replace(watch), tol, across and followed != IDLE)
    if notes["curve"] != "regular":
        with equations(notes["free_parameter"], followed) as tracked:
            return _corrected(tracked, kind, moved, replace(watch), tol, across)
    with equations(followed, IDLE) as extended:
        special = _corrected(extended, kind, moved, replace(watch), tol, False)
    # It goes back on its branch, with the tangent that it came with.
    state, values = special._state, dict(special.parameters)
    rates = {**state.notes["rates"], "tangent": notes["rates"]["tangent"]}
    kept = {**state.arrays, "tangent": arrays["tangent"]}
    special = replace(
        special, kind=point.kind, _state=State(state.space, kept, {**notes, "rates": rates})
    )
    with equations(followed) as steady:
        system = Steady(steady, replace(watch), measured_units(steady, special, {}))
        corrector = Corrector(system, system.metric(), tol)
        node = node_at(corrector, system, special, system.unknowns_of(special))
        return with_marking_of(system.point(node, None, {}), special)


def _corrected(
    equations: Equations, kind: str, point: Point, watch: Watch, tol: float, across: bool
) -> Point:
    system = system_for(equations, kind, point, watch, measured_units(equations, point, {}))
    corrector = Corrector(system, system.metric(), tol)
    x, tangent = system.unknowns_of(point), stored_tangent(system, point)
    row = (
        corrector.metric.weights * tangent
        if across and tangent is not None
        else system.layout.unit(-1)
    )
    system.anchor(x)
    x = corrector.correct(x, row, factorisations=12)
    system.check(x)
    return system.point(node_at(corrector, system, point, x), None, {})
