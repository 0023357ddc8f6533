"""Branches of steady states: F(u, λ) = 0.

F is G on the free unknowns, followed by the constraints, and u includes the parameters that those
free. With the stepper's row (r, ρ), the matrix is

    [ F_u   F_λ ]
    [ r     ρ   ].

F_u is factorised once for each point, and the border is eliminated. The same factorisation gives
the determinant, the inertia and the growth rates, from which the test functions are made.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from p2px.continuation.corrector import Corrector
from p2px.continuation.system import Bifurcation, Event, Node, Purpose, TestFunction
from p2px.linalg.eigen.slow import SHIFT
from p2px.linalg.factors import SingularMatrixError
from p2px.linalg.layout import Array, orthonormal, padded
from p2px.linalg.operator import Bordered
from p2px.linalg.shifted import shifted
from p2px.problem.components import where
from p2px.problem.equations import IDLE, Equations
from p2px.problem.phases import is_group_tangent
from p2px.results.notes import Notes, Scaling
from p2px.results.point import Point
from p2px.stability.classification import classify, classify_by_forcing, is_confirmed
from p2px.stability.crossings import spectral_tests
from p2px.stability.diagnosis import doubt_about_forms
from p2px.stability.monitor import StabilityMonitor
from p2px.stability.neutral import NEUTRAL_MODE, SLOW_MODE
from p2px.stability.observation import CRITICAL, Stability
from p2px.stability.search import Prior
from p2px.systems.base import Description, ProblemSystem


@dataclass(frozen=True)
class _Steady:
    constrained_shift: float = 0.01
    """Of the usual shift: enough for a G_u that is singular all along a constrained branch, and too
    little to slow the corrector."""
    inexact: float = 1e-3
    """The relative error of a solve with a perturbed matrix or a preconditioner."""
    vertical: float = 1e-7
    """A branch is vertical if the parameter has a smaller share in its tangent."""
    accuracy: float = 1e-8
    """Of the iterative solves that tell whether the parameter drives a mode."""


_STEADY = _Steady()


class Steady(ProblemSystem):
    """F(y) = 0, with one varying parameter."""

    def __init__(
        self,
        equations: Equations,
        monitor: StabilityMonitor,
        scaling: Scaling,
        point: Point | None = None,
    ) -> None:
        super().__init__(equations, monitor, scaling)
        self.layout = equations.layout
        notes = Notes() if point is None else point._state.notes
        self._is_first_step = notes.checkpoint is None or notes.checkpoint.steps < 2
        self._positions = {name: equations.size + i for i, name in enumerate(equations.names)}

    def residual(self, x: Array) -> Array:
        """See `System`."""
        return self.equations.residual(x)

    def derivative(self, x: Array, direction: Array) -> Array:
        """See `System`."""
        return self.equations.derivative(x, direction)

    def is_special(self, point: Point) -> bool:
        """See `ProblemSystem`."""
        return point.kind != "regular"

    def _observe_start(self, corrector: Corrector, point: Point, x: Array, prior: Prior) -> Any:
        near = [Node(x, x, mode) for mode in self._hopf_mode(point)]
        for singular in dict.fromkeys([self.is_special(point), True]):
            corrector.linearise(x, singular)
            seen = self.observe(x, near, Purpose.START, prior)
            if not self.is_singular(Node(x, x, seen)):
                break
        return seen

    def _start_tangent(
        self, corrector: Corrector, point: Point, x: Array, guess: Array | None = None
    ) -> Array:
        """At a fold it is the critical mode, and at a branch point that of the point's branch."""
        guess, name = self.stored_tangent(point), "slope" if point.kind == "branch" else "mode0"
        is_own = (
            name == "mode0" or point._state.notes.critical_parameter == self.equations.names[-1]
        )
        is_stationary = point.kind not in ("regular", "hopf", "bautin")
        if guess is None and is_stationary and is_own and name in point._state.arrays:
            guess = self.equations.direction_of(point, name)
        if point.kind != "branch":
            return super()._start_tangent(corrector, point, x, guess)
        if guess is None:
            guess = self.solve(self.layout.unit(-1), self.layout.unit(-1))
        return corrector.tangent_near(x, guess)

    def state(self, x: Array) -> Array:
        """The state is all there is."""
        return x

    def unknowns_of(self, point: Point) -> Array:
        """The x of a point."""
        return self.equations.state_of(point)

    def linearise(self, x: Array, singular: bool) -> float:
        """See `System`."""
        equations = self.equations
        name = equations.names[-1]
        pencil = equations.linearise(x)
        column = np.zeros((1, len(pencil.layout))) if name == IDLE else equations.columns(x, [name])
        # Under a constraint G_u may be singular all along the branch.
        shift = (
            SHIFT if singular else _STEADY.constrained_shift * SHIFT * bool(equations.constrained)
        )
        try:
            self.operator = shifted(pencil, shift * self.rate)
        except SingularMatrixError:
            self.operator = shifted(pencil, SHIFT * self.rate)
        self._bordered = Bordered(self.operator, column, column, np.zeros((1, 1)))
        return max(self.operator.shift / self.rate, 0.0 if self.operator.exact else _STEADY.inexact)

    def observe(
        self, x: Array, near: Sequence[Node], purpose: Purpose, begun: Any = None
    ) -> Stability:
        """See `System`."""
        forcing = (
            self._forcing()
            if purpose is Purpose.ROOT
            and (len(near) < 2 or near[0].tangent[-1] * near[1].tangent[-1] <= 0)
            else None
        )
        seen = self._stability(
            [node.observation for node in near],
            purpose,
            begun,
            is_symmetry=lambda mode: is_group_tangent(self.equations, x, mode),
        )
        if purpose is Purpose.START and self.monitor.stability:
            doubt = doubt_about_forms(self.equations, self.operator.pencil, seen.unstable)
            if doubt and (seen.unstable is not None or seen.is_uncounted):
                self.monitor.say("forms", doubt)
        if any(map(self._is_vertical, near)) and self.operator.shift:
            # The shifted inverse magnifies the part of F_λ outside the Jacobian's range.
            field, weights = self.equations.space.layout, self.equations.forms.weights
            along = field.dot(
                near[0].tangent[: field.size] * weights,
                self._bordered.solved_columns[0, : field.size],
            )
            seen = replace(
                seen,
                drive=float(along) * self.operator.shift * self._force_unit() / self.scaling.field,
            )
        return replace(seen, forcing=forcing)

    def _is_vertical(self, node: Node) -> bool:
        scale = self.scaling.parameters.get(self.equations.names[-1], 0.0)
        return bool(abs(node.tangent[-1]) < _STEADY.vertical * scale)

    def _force_unit(self) -> float:
        scaling = self.scaling
        return scaling.parameters[self.equations.names[-1]] / (scaling.field * self.rate)

    def _forcing(self) -> float:
        """The part of F_λ outside the Jacobian's range, in the problem's scales."""
        operator = self.operator
        pencil, change = operator.pencil, self._bordered.columns[0]
        for _ in range(3):  # each pass leaves the critical part, and a thousandth of the rest
            part = operator.shift * operator.solve(change, _STEADY.accuracy)
            change = pencil.apply_mass(part)
        size = self.norm().norm(padded(part[: pencil.field.size], self.layout.tail))
        return size * self.scaling.field * self._force_unit()

    def is_singular(self, node: Node) -> bool:
        """See `System`."""
        seen: Stability = node.observation
        return bool(
            len(seen.neutral) or (np.abs(seen.parts) <= CRITICAL.singular * seen.noise).any()
        )

    def distance_to_bifurcation(self, node: Node) -> float:
        """See `System`."""
        seen: Stability = node.observation
        return seen.distance

    def accept(self, last: Node, node: Node) -> Node:
        """Warn of a neutral mode, and look back when an audit has found an unmonitored one."""
        seen: Stability = node.observation
        self._follow_rate(last, node)
        if len(seen.neutral) > self._is_vertical(node):
            # A symmetry is there from the first step on. It does not come gradually.
            cause = NEUTRAL_MODE if self._is_first_step else SLOW_MODE
            place = where(self.equations, seen.neutral[-1])
            self.monitor.say(
                "neutral", f"{cause} That mode lives in {place}, and is left out of the counts."
            )
        self._is_first_step = False
        if not seen.discovered:
            return last
        self.anchor(last.x)
        self.linearise(last.x, self.is_singular(last))
        return replace(last, observation=self.observe(last.x, [node, last], Purpose.STEP))

    def test_functions(self, nodes: Sequence[Node]) -> list[TestFunction]:
        """See `System`."""
        tests = spectral_tests(nodes, self.equations.space.layout, self.equations.forms.weights)
        # On a vertical branch, neither a turn nor a rate would show a crossing.
        if self._is_vertical(nodes[0]) and self._is_vertical(nodes[-1]):
            tests.append(TestFunction("drive", lambda node: node.observation.drive))
        return tests

    def classify(self, event: Event) -> list[Bifurcation]:
        """See `System`."""
        seen: Stability = event.node.observation
        found = classify(event) if event.vanishing else classify_by_forcing(seen)
        confirmed = [each for each in found if is_confirmed(each, seen)]
        if len(confirmed) < len(found):
            place = f"{self.equations.names[-1]} = {event.node.x[-1]:.9g}"
            self.monitor.say(
                place,
                f"The stability seems to change at {place}, but no eigenpair confirms it, so no "
                "point is marked. The growth rates may be ill-conditioned, as under advection.",
            )
        return [each for each in confirmed if each.kind != "hopf" or self.monitor.stability]

    def describe(self, node: Node, bifurcation: Bifurcation | None) -> Description:
        """See `ProblemSystem`."""
        seen: Stability = node.observation
        unstable = seen.count if self.monitor.stability else None
        fields: dict[str, Any] = {"unstable": unstable, "eigenvalues": seen.recorded}
        vertical = len(seen.neutral) == 1 and self._is_vertical(node)
        notes: dict[str, Any] = {"neutral": len(seen.neutral) - vertical}
        notes |= {"audited": True} if seen.is_complete else {}
        notes |= {"ceiling": seen.ceiling} if seen.ceiling < np.inf else {}
        if bifurcation is None:
            return Description(fields, {}, notes)
        critical = bifurcation.details
        if unstable is not None:
            fields["unstable"] = unstable - int(np.count_nonzero(seen.growing[critical]))
        values, modes = self._critical_pairs(seen, critical)
        if bifurcation.kind == "hopf":
            upper = values.imag > 0
            modes = self._normalised(modes[upper])
            fields["frequency"] = float(values[upper][0].imag)
            directions = [part for mode in modes for part in (mode.real, mode.imag)]
        elif len(critical) or vertical:
            modes = np.vstack([modes, seen.neutral]) if vertical else modes
            if np.iscomplexobj(modes):  # rounding can make a conjugate pair of a double value
                weights = padded(self.equations.forms.weights, len(self.equations.constrained))
                modes = orthonormal(self.operator.layout, modes.real + modes.imag, weights)
            directions = list(self._normalised(modes))
        else:
            directions = []
        fields |= {"kind": bifurcation.kind, "multiplicity": max(len(modes) - vertical, 1)}
        return Description(fields, {f"mode{i}": d for i, d in enumerate(directions)}, notes)

    def _critical_pairs(self, seen: Stability, critical: Array) -> tuple[Array, Array]:
        """Their rates and modes. Two that collide are off by the square root of the error, in
        opposite directions, so their mean is taken."""
        values, modes, pairs = seen.values[critical], seen.vectors[critical], seen.collisions
        if pairs is None:
            return values, modes
        field, weights = self.equations.space.layout, self.equations.forms.weights
        for row, index in enumerate(critical):
            if pairs.by_margin[index] and np.isfinite(pairs.partners[index]):
                other = seen.vectors[np.abs(seen.values - pairs.partners[index]).argmin()]
                overlap = field.dot(other[: field.size] * weights, modes[row, : field.size])
                values[row], modes[row] = pairs.means[index], modes[row] + overlap * other
        return values, modes
