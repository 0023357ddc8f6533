"""From a point back to a system and a node."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from p2px.continuation.corrector import Corrector
from p2px.continuation.system import Node, Purpose
from p2px.errors import ProblemError
from p2px.linalg.inverse import SingularMatrixError
from p2px.linalg.layout import Array
from p2px.problem.equations import Equations
from p2px.results.point import Point, State
from p2px.systems.base import stored_direction
from p2px.systems.branch_point import BranchPointCurve
from p2px.systems.critical import CriticalCurve, View
from p2px.systems.fold import FoldCurve
from p2px.systems.hopf import HopfCurve
from p2px.systems.neutral import NEUTRAL_MODE
from p2px.systems.scales import Probe, Units
from p2px.systems.steady import Steady
from p2px.systems.watch import Watch

Curve = Steady | CriticalCurve
CURVES = {"fold": FoldCurve, "branch": BranchPointCurve, "hopf": HopfCurve}
_CURVE_THROUGH = {"cusp": "fold", "bogdanov_takens": "fold", "bautin": "hopf"}


def curve_kind(point: Point) -> str:
    """The kind of curve on which a special point is tracked."""
    kind = _CURVE_THROUGH.get(point.kind, point.kind)
    if point._state.notes.get("neutral") and kind != "regular":
        raise ProblemError(NEUTRAL_MODE)
    if kind != "regular" and "mode0" not in point._state.arrays:
        raise ProblemError(
            f"This {point.kind} point has no critical mode: the eigensolver failed there, or G is "
            "not smooth."
        )
    return kind


def free_parameter(point: Point) -> str:
    """The parameter in which a special point was found."""
    notes = point._state.notes
    return str(notes["free_parameter"] or notes["parameter"])


def stored_units(point: Point) -> Units:
    """The units of the run that found the point."""
    return Units(**point._state.notes["units"])


def measured_units(equations: Equations, point: Point, spans: Mapping[str, float]) -> Units:
    """The units at the point. Near a multiple point, the last run knew the rate better."""
    notes = point._state.notes
    known = notes["units"]["rate"] if notes["use_mass"] == equations.use_mass else 0.0
    # A point from `solve` has only the size of its guess, or 1, which tells noise from a state.
    field = notes["units"]["field"] * (1.0 if notes["parameter"] else 1e-3)
    y = equations.state(point._state.arrays["u"], point.parameters)
    equations.anchor(y)
    earlier = {name: 8 * unit for name, unit in notes["units"]["parameters"].items()}
    limits = {name: spans.get(name, earlier.get(name, np.inf)) for name in equations.names}
    units = Probe(equations, y, known).units(limits, field)
    if point.kind != "bogdanov_takens":
        return units
    # A double zero with one mode responds so strongly that every measured unit would be tiny.
    stored = stored_units(point)
    parameters = {n: stored.parameters.get(n, unit) for n, unit in units.parameters.items()}
    return replace(units, field=stored.field, parameters=parameters, small=stored.small)


def system_for(equations: Equations, kind: str, point: Point, watch: Watch, units: Units) -> Curve:
    """The system for a kind of curve."""
    if kind == "regular":
        return Steady(equations, watch, units)
    return CURVES[kind](equations, watch, units, point)


def stored_tangent(system: Curve, point: Point) -> Array | None:
    """The direction in which the point's own curve went on, if that is the system's curve."""
    notes, names = point._state.notes, system.equations.names
    varying = {notes["parameter"], notes["free_parameter"]} - {None}
    if notes["curve"] != system.kind or varying != set(names[len(system.equations.constrained) :]):
        return None
    tangent = stored_direction(system.equations, point, "tangent")
    if isinstance(system, Steady):
        return tangent
    return system.join(tangent, *system.split(np.zeros(len(system.layout)))[1:])


def node_at(corrector: Corrector, system: Curve, point: Point, x: Array) -> Node:
    """The observed node at x, which is the point or close to it, with the corrector linearised.

    Its tangent is on the side of the stored one, else of a rising parameter or, at a fold, of
    the critical mode.
    """
    steady = isinstance(system, Steady)
    guess = stored_tangent(system, point)
    if guess is None and steady and point.kind not in ("regular", "hopf", "bautin"):
        name = "slope" if point.kind == "branch" else "mode0"
        if name in point._state.arrays and (
            name == "mode0" or free_parameter(point) == system.equations.names[-1]
        ):
            guess = stored_direction(system.equations, point, name)
    hints = [Node(x, x, hint if steady else View(hint)) for hint in system.hint(point)]
    system.anchor(x)
    for singular in dict.fromkeys([steady and point.kind != "regular", True]):
        corrector.linearise(x, singular)
        node = corrector.observed(x, x, hints, Purpose.START)
        if singular or not steady or not system.is_singular(node):
            break
    last = system.layout.unit(-1)
    if guess is None:
        guess = system.solve(last, last)
        guess = guess if guess[-1] > 0 else -guess
    if steady and point.kind == "branch":
        node.tangent = corrector.tangent_near(x, guess)
        return node
    try:
        node.tangent = corrector.tangent(x, corrector.metric.weights * corrector.metric.unit(guess))
    except SingularMatrixError:  # a fold that this parameter does not drive is a branch point in it
        node.tangent = corrector.tangent(x, last)
    return node


def with_marking_of(point: Point, special: Point) -> Point:
    """A point that was made as a regular one, with the kind and modes of a special one."""
    state, old = point._state, special._state
    modes = {name: old.arrays[name] for name in old.arrays if name.startswith("mode")}
    rates = {**state.notes["rates"], **{name: old.notes["rates"][name] for name in modes}}
    return replace(
        point,
        kind=special.kind,
        multiplicity=special.multiplicity,
        frequency=special.frequency,
        unstable=point.unstable if None in (point.unstable, special.unstable) else special.unstable,
        _state=State(state.space, {**state.arrays, **modes}, {**state.notes, "rates": rates}),
    )
