"""Curves of Hopf points, in real arithmetic.

With a fixed unit of frequency r, and κ = (ω/r)²,

    F = 0,   F_x a + r M b = 0,   F_x b - κ r M a = 0.

The mode is a - i b r/ω. Unlike the usual system in ω, this one is regular where ω = 0, so the
Bogdanov-Takens point that ends the curve is located like any other event.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from p2px.continuation.system import Mark, Node, Purpose, Signal
from p2px.errors import ProblemError
from p2px.linalg.layout import Array
from p2px.linalg.paired import paired
from p2px.problem.equations import Equations
from p2px.results.point import Point
from p2px.systems.base import stored_modes
from p2px.systems.critical import CriticalCurve, View
from p2px.systems.lyapunov import lyapunov_terms
from p2px.systems.scales import Units
from p2px.systems.watch import Watch


class HopfCurve(CriticalCurve):
    """The auxiliary vectors are a and b, and the extra number is κ."""

    kind = "hopf"

    def __init__(self, equations: Equations, watch: Watch, units: Units, point: Point) -> None:
        super().__init__(equations, watch, units, vectors=2, extras=1)
        if not point.frequency:
            raise ProblemError("The Hopf curve ends at this point. Track from an earlier one.")
        self._unit: float = point._state.notes.get("frequency_unit", point.frequency)
        watch.rate = min(watch.rate, self._unit)  # the shift has to be small against it too

    def auxiliary_equations(self, y: Array, vectors: Array, extras: Array) -> Array:
        """See `CriticalCurve`."""
        stiffness = np.array([self.equations.derivative(y, vector) for vector in vectors])
        mass = [self.equations.mass_action(y, mode) for mode in self._shifted(vectors, extras)]
        blocks: Array = stiffness + mass
        return blocks

    def coupling(self, y: Array, vectors: Array, extras: Array, change: Array) -> Array:
        """See `CriticalCurve`."""
        equations, modes = self.equations, self._shifted(vectors, extras)
        stiffness = np.array([equations.derivative(y, vector, change) for vector in vectors])
        blocks: Array = stiffness + [equations.mass_action(y, mode, change) for mode in modes]
        return blocks

    def auxiliary_derivative(
        self, y: Array, vectors: Array, extras: Array, changes: Array, extra_changes: Array
    ) -> Array:
        """See `CriticalCurve`."""
        blocks = self.auxiliary_equations(y, changes, extras)
        blocks[1] -= extra_changes[0] * self._unit * self.equations.mass_action(y, vectors[0])
        return blocks

    def gauges(self, vectors: Array) -> Array:
        """The mode's amplitude and its phase."""
        a, b = vectors
        return np.array([[a, b], [b, -self._square * a]])

    def prepare(self, vectors: Array, extras: Array) -> None:
        """Factorise the real form of F_x + iωM."""
        self._square = extras[0]
        shifts = self._shifts(extras) + self.operator.shift * np.eye(2)
        self._paired = paired(self.operator.pencil, shifts, "hopf")

    def invert_auxiliary(self, right: Array) -> Array:
        """See `CriticalCurve`."""
        solution = self._paired.invert(self._paired.join(right[:, 0], right[:, 1]))
        return np.stack(self._paired.split(solution), axis=1)

    def critical_rate(self, x: Array) -> complex:
        """See `CriticalCurve`."""
        return 1j * self._unit * float(np.sqrt(max(self.split(x)[2][0], 0.0)))

    def test(
        self, x: Array, near: Sequence[View], purpose: Purpose
    ) -> tuple[dict[str, float], Any]:
        """See `CriticalCurve`."""
        y, _, (square,) = self.split(x)
        bautin = np.nan
        if square > 1e-6 and not self.equations.matrices.mass_contains_unknown:
            frequency, mode = self.critical_rate(x).imag, self._mode(x)
            terms = lyapunov_terms(
                self.equations, y, self.operator, self.watch.rate, frequency, mode
            )
            # The factor κ takes out the pole at the end of the curve.
            if purpose is Purpose.ROOT or abs(terms.sum().real) > 1e-10 * np.abs(terms).sum():
                bautin = terms.sum().real * square * self.units.field**2 / self._unit
        return {"bogdanov_takens": float(square), "bautin": float(bautin)}, None

    def marks(self, node: Node, signals: Sequence[Signal]) -> list[Mark]:
        """Beyond a Bogdanov-Takens point the system has only saddles with opposite rates."""
        marks = super().marks(node, signals)
        return [Mark(mark.kind, ends_curve=mark.kind == "bogdanov_takens") for mark in marks]

    def unknowns_of(self, point: Point) -> Array:
        """See `CriticalCurve`."""
        y = self.equations.state(point._state.arrays["u"], point.parameters)
        real, imaginary = stored_modes(self.equations, point)[:2]
        ratio = (point.frequency or 0.0) / self._unit
        return self.join(y, np.array([real, -ratio * imaginary]), np.array([ratio**2]))

    def _describe(
        self, node: Node, mark: Mark | None
    ) -> tuple[dict[str, Any], dict[str, Array], dict[str, Any]]:
        fields, directions, notes = super()._describe(node, mark)
        if fields["kind"] == "bogdanov_takens":  # b is the null vector there
            directions = {"mode0": self._normalised(self.split(node.x)[1][1:])[0]}
        return fields, directions, {**notes, "frequency_unit": self._unit}

    def _stored(self, x: Array) -> dict[str, Array]:
        mode = self._mode(x)
        return {"mode0": mode.real, "mode1": mode.imag}

    def _mode(self, x: Array) -> Array:
        _, (a, b), (square,) = self.split(x)
        mode: Array = a - 1j * b / np.sqrt(max(square, 1e-30))
        return mode

    def _shifted(self, vectors: Array, extras: Array) -> Array:
        return self._unit * np.array([vectors[1], -extras[0] * vectors[0]])

    def _shifts(self, extras: Array) -> Array:
        return self._unit * np.array([[0.0, 1.0], [-extras[0], 0.0]])
