"""Branches of steady states."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from p2px.continuation.system import TURN, Mark, Node, Purpose, Signal
from p2px.linalg.inverse import SingularMatrixError
from p2px.linalg.layout import Array, orthonormal, padded
from p2px.linalg.operator import Bordered
from p2px.linalg.shifted import shifted
from p2px.problem.equations import IDLE, Equations
from p2px.problem.phases import is_motion
from p2px.results.point import Point
from p2px.systems.base import OnEquations
from p2px.systems.neutral import NEUTRAL_MODE
from p2px.systems.scales import SHIFT, Units
from p2px.systems.stability import DRIVEN, Stability, spectral_signals
from p2px.systems.watch import Watch


class Steady(OnEquations):
    """F(y) = 0, with one varying parameter."""

    def __init__(self, equations: Equations, watch: Watch, units: Units) -> None:
        super().__init__(equations, watch, units)
        self.layout = equations.layout
        self._positions = {name: equations.size + i for i, name in enumerate(equations.names)}
        self.residual = equations.residual
        self.derivative = equations.derivative

    def state(self, x: Array) -> Array:
        """The state is all there is."""
        return x

    def unknowns_of(self, point: Point) -> Array:
        """The x of a point."""
        return self.equations.state(point._state.arrays["u"], point.parameters)

    def linearise(self, x: Array, singular: bool) -> float:
        """See `System`."""
        equations = self.equations
        name = equations.names[-1]
        pencil = equations.linearise(x)
        column = np.zeros((1, len(pencil.layout))) if name == IDLE else equations.columns(x, [name])
        # Under a constraint G_u may be singular all along the branch.
        shift = SHIFT if singular else 0.01 * SHIFT * bool(equations.constrained)
        try:
            self.operator = shifted(pencil, shift * self.watch.rate)
        except SingularMatrixError:
            self.operator = shifted(pencil, SHIFT * self.watch.rate)
        self._bordered = Bordered(self.operator, column, column, np.zeros((1, 1)))
        return max(self.operator.shift / self.watch.rate, 0.0 if self.operator.exact else 1e-3)

    def solve(self, right: Array, row: Array) -> Array:
        """See `System`."""
        return self.equations.solver.solve(self._bordered.with_last_row(row), right, 1e-4)

    def expect(self, last: Node) -> None:
        """See `System`."""
        self.watch.expect(self.operator, last.observation)

    def observe(self, x: Array, near: Sequence[Node], purpose: Purpose) -> Stability:
        """See `System`."""
        forcing = (
            self._forcing()
            if purpose is Purpose.ROOT
            and (len(near) < 2 or near[0].tangent[-1] * near[1].tangent[-1] <= 0)
            else None
        )
        seen = self.watch.look(
            self.operator,
            [node.observation for node in near],
            purpose,
            lambda mode: is_motion(self.equations, x, mode),
        )
        if near and self._is_vertical(near[0]) and self.operator.shift:
            # The shifted inverse magnifies the part of F_λ outside the Jacobian's range.
            field, weights = self.equations.space.layout, self.equations.forms.weights
            along = field.dot(
                near[0].tangent[: field.size] * weights,
                self._bordered.solved_columns[0, : field.size],
            )
            seen = replace(
                seen,
                drive=float(along) * self.operator.shift * self._force_unit() / self.units.field,
            )
        return replace(seen, forcing=forcing)

    def _is_vertical(self, node: Node) -> bool:
        scale = self.units.parameters.get(self.equations.names[-1], 0.0)
        return bool(abs(node.tangent[-1]) < 1e-7 * scale)

    def _force_unit(self) -> float:
        units = self.units
        return units.parameters[self.equations.names[-1]] / (units.field * self.watch.rate)

    def _forcing(self) -> float:
        """The part of F_λ outside the Jacobian's range, in the problem's units."""
        operator = self.operator
        pencil, change = operator.pencil, self._bordered.columns[0]
        for _ in range(3):  # each pass leaves the critical part, and a thousandth of the rest
            part = operator.shift * operator.solve(change, 1e-8)
            change = pencil.apply_mass(part)
        size = self.metric().norm(padded(part[: pencil.field.size], self.layout.tail))
        return size * self.units.field * self._force_unit()

    def is_singular(self, node: Node) -> bool:
        """See `System`."""
        seen: Stability = node.observation
        return bool(len(seen.neutral) or (np.abs(seen.values.real) <= 3 * seen.noise).any())

    def clearance(self, node: Node) -> float:
        """See `System`."""
        return float(np.abs(node.observation.values.real).min(initial=np.inf)) / self.watch.rate

    def is_calm(self, node: Node) -> bool:
        """See `System`."""
        return bool(node.observation.is_calm)

    def accept(self, last: Node, node: Node) -> bool:
        """Warn of a neutral mode, and look back when a survey has found an unwatched one."""
        seen: Stability = node.observation
        self._follow_rate(seen.values)
        if len(seen.neutral) > self._is_vertical(node):
            self.watch.say("neutral", f"{NEUTRAL_MODE} That mode is left out of the counts.")
        if not seen.discovered:
            return False
        reported = last.observation.unstable
        self.anchor(last.x)
        self.linearise(last.x, self.is_singular(last))
        last.observation = self.observe(last.x, [node, last], Purpose.STEP)
        if reported not in (None, last.observation.unstable) and self.watch.stability:
            fastest = np.abs(seen.values[seen.growing].imag).max(initial=0.0)
            self.watch.say(
                f"missed at {last.x[-1]}",
                f"A mode far from zero became unstable shortly before {self.equations.names[-1]} = "
                f"{last.x[-1]:.8g}, unseen. The last few unstable counts are too low, and a "
                f"special point is missing. Run again with frequencies=(0, {2 * fastest:.2g}), or "
                "with a smaller max_step.",
            )
        return True

    def signals(self, nodes: Sequence[Node]) -> list[Signal]:
        """See `System`."""
        signals = spectral_signals(nodes, self.equations.space.layout, self.equations.forms.weights)
        if all(map(self._is_vertical, nodes)):  # neither a turn nor a rate would show a crossing
            signals.append(Signal("drive", lambda node: node.observation.drive))
        return signals

    def marks(self, node: Node, signals: Sequence[Signal]) -> list[Mark]:
        """A turn at which the parameter drives one rate through zero is a fold.

        Any other turn is a pitchfork, seen from its bent branch. It and every other real crossing
        are branch points.
        """
        seen: Stability = node.observation
        rate = self.watch.rate
        crossings = [abs(signal.value(node)) for signal in signals if signal.key != TURN]
        turns = len(crossings) < len(signals)
        if not signals:
            return self._marks_on(seen)
        spread = max((value for value in crossings if np.isfinite(value)), default=0.0)
        spread = max(spread, 1e-4 * rate * (turns and not crossings))
        critical = np.abs(seen.values.real) <= 1.01 * spread + 30 * seen.noise
        real = np.abs(seen.values.imag) <= 10 * seen.noise
        stationary, oscillatory = np.flatnonzero(critical & real), np.flatnonzero(critical & ~real)
        marks = []
        driven = bool(crossings) and (seen.forcing is None or seen.forcing > DRIVEN)
        driven = driven or (seen.forcing or 0.0) > 1e4 * DRIVEN
        if turns and (not len(stationary) or (len(stationary) == 1 and driven)):
            marks.append(Mark("fold", stationary))
        elif len(stationary) or not len(oscillatory):
            marks.append(Mark("branch", stationary, is_singular=True))
        crossed = len(crossings) > len(stationary)  # not merely on the axis
        if len(oscillatory) and crossed and self.watch.stability:
            marks.append(Mark("hopf", oscillatory))
        return marks

    def _marks_on(self, seen: Stability) -> list[Mark]:
        critical = np.flatnonzero(np.abs(seen.values.real) <= 10 * seen.noise)
        stationary = critical[np.abs(seen.values[critical].imag) <= 10 * seen.noise[critical]]
        if len(stationary):
            driven = len(stationary) == 1 and (seen.forcing or 0.0) > DRIVEN
            return [Mark("fold" if driven else "branch", stationary, is_singular=not driven)]
        return [Mark("hopf", critical)] if len(critical) and self.watch.stability else []

    def _describe(
        self, node: Node, mark: Mark | None
    ) -> tuple[dict[str, Any], dict[str, Array], dict[str, Any]]:
        seen: Stability = node.observation
        unstable = seen.unstable if self.watch.stability else None
        fields: dict[str, Any] = {"unstable": unstable, "eigenvalues": seen.recorded}
        vertical = len(seen.neutral) == 1 and self._is_vertical(node)
        notes: dict[str, Any] = {"neutral": len(seen.neutral) - vertical}
        notes |= {"surveyed": True} if seen.is_complete else {}
        if mark is None:
            return fields, {}, notes
        critical = mark.details
        if unstable is not None:
            fields["unstable"] = unstable - int(np.count_nonzero(seen.growing[critical]))
        modes = seen.vectors[critical]
        if mark.kind == "hopf":
            upper = seen.values[critical].imag > 0
            modes = self._normalised(modes[upper])
            fields["frequency"] = float(seen.values[critical][upper][0].imag)
            directions = [part for mode in modes for part in (mode.real, mode.imag)]
        elif len(critical) or vertical:
            modes = np.vstack([modes, seen.neutral]) if vertical else modes
            if np.iscomplexobj(modes):  # rounding can make a conjugate pair of a double value
                weights = padded(self.equations.forms.weights, len(self.equations.constrained))
                modes = orthonormal(self.operator.layout, modes.real + modes.imag, weights)
            directions = list(self._normalised(modes))
        else:
            directions = []
        fields |= {"kind": mark.kind, "multiplicity": max(len(modes) - vertical, 1)}
        return fields, {f"mode{i}": direction for i, direction in enumerate(directions)}, notes
