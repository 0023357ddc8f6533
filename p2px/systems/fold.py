"""Curves of folds: F = 0 and F_x φ = 0."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from p2px.continuation.system import Purpose
from p2px.linalg.kernel import left_kernel
from p2px.linalg.layout import Array
from p2px.problem.equations import Equations
from p2px.results.point import Point
from p2px.systems.base import stored_modes
from p2px.systems.critical import CriticalCurve, View
from p2px.systems.scales import Units
from p2px.systems.watch import Watch


class FoldCurve(CriticalCurve):
    """With ψ the left null vector, ψ·F_xx[φ, φ] vanishes at a cusp, and ψ·Mφ at a
    Bogdanov-Takens point."""

    kind = "fold"

    def __init__(self, equations: Equations, watch: Watch, units: Units, point: Point) -> None:
        super().__init__(equations, watch, units, vectors=1, extras=0)

    def auxiliary_equations(self, y: Array, vectors: Array, extras: Array) -> Array:
        """See `CriticalCurve`."""
        return self.equations.derivative(y, vectors[0])[None]

    def coupling(self, y: Array, vectors: Array, extras: Array, change: Array) -> Array:
        """See `CriticalCurve`."""
        return self.equations.derivative(y, vectors[0], change)[None]

    def auxiliary_derivative(
        self, y: Array, vectors: Array, extras: Array, changes: Array, extra_changes: Array
    ) -> Array:
        """See `CriticalCurve`."""
        return self.auxiliary_equations(y, changes, extras)

    def gauges(self, vectors: Array) -> Array:
        """See `CriticalCurve`."""
        return vectors[None]

    def test(
        self, x: Array, near: Sequence[View], purpose: Purpose
    ) -> tuple[dict[str, float], Any]:
        """See `CriticalCurve`."""
        y, vectors, _ = self.split(x)
        layout, right = self.operator.layout, self._normalised(vectors, oriented=False)
        last = near[0].left if near else None
        left = left_kernel(self.operator, right, None if last is None else last[None])[0]
        field = self.equations.space.layout
        left = left / field.norm(left[: field.size])
        if last is not None and field.dot(left[: field.size], last[: field.size]) < 0:
            left = -left
        mass = self.operator.pencil.apply_mass(right[0])
        size = float(layout.norm(mass))
        bend = layout.dot(left, self.equations.derivative(y, right[0], right[0]))
        tests = {"cusp": float(bend) * self.units.field / (self.units.rate * size)}
        if self.equations.use_mass:
            tests["bogdanov_takens"] = float(layout.dot(left, mass)) / size
        return tests, left

    def unknowns_of(self, point: Point) -> Array:
        """See `CriticalCurve`."""
        y = self.equations.state(point._state.arrays["u"], point.parameters)
        return self.join(y, stored_modes(self.equations, point)[:1], np.empty(0))

    def _stored(self, x: Array) -> dict[str, Array]:
        return {"mode0": self.split(x)[1][0]}
