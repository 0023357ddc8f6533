"""Curves of folds, by the extended system of Moore and Spence:

    F(u, λ, μ) = 0,   F_u φ = 0.

In the terms of `extended.py`, w is the null vector φ and there is no extra number. The matrix is

    [ F_u      0    | F_λ      F_μ    ]
    [ F_uu φ   F_u  | F_uλ φ   F_uμ φ ]
    [ 0        φᵀ   | 0        0      ]
    [             the row             ].
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from p2px.continuation.system import Purpose
from p2px.linalg.kernel import left_kernel
from p2px.linalg.layout import Array
from p2px.problem.equations import Equations
from p2px.results.notes import Scaling
from p2px.results.point import Point
from p2px.stability.monitor import StabilityMonitor
from p2px.systems.extended import ExtendedSystem, Observation


class FoldCurve(ExtendedSystem):
    """With ψ the left null vector, ψ·F_uu[φ, φ] vanishes at a cusp, and ψ·Mφ at a
    Bogdanov-Takens point."""

    kind = "fold"

    def __init__(
        self, equations: Equations, monitor: StabilityMonitor, scaling: Scaling, point: Point
    ) -> None:
        super().__init__(equations, monitor, scaling, vectors=1, extras=0)

    def auxiliary_equations(self, y: Array, vectors: Array, extras: Array) -> Array:
        """See `ExtendedSystem`."""
        return self.equations.derivative(y, vectors[0])[None]

    def coupling(self, y: Array, vectors: Array, extras: Array, change: Array) -> Array:
        """See `ExtendedSystem`."""
        return self.equations.derivative(y, vectors[0], change)[None]

    def auxiliary_derivative(
        self, y: Array, vectors: Array, extras: Array, changes: Array, extra_changes: Array
    ) -> Array:
        """See `ExtendedSystem`."""
        return self.auxiliary_equations(y, changes, extras)

    def normalisation(self, vectors: Array) -> Array:
        """See `ExtendedSystem`."""
        return vectors[None]

    def evaluate(
        self, x: Array, near: Sequence[Observation], purpose: Purpose
    ) -> tuple[dict[str, float], Any]:
        """See `ExtendedSystem`."""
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
        tests = {"cusp": float(bend) * self.scaling.field / (self.scaling.rate * size)}
        # With inertia, it is the damping that keeps a second growth rate from zero.
        if self.equations.is_second_order:
            mass = self.equations.damping_action(y, right[0])
            size = float(layout.norm(mass))
        if self.equations.use_mass and size:
            tests["bogdanov_takens"] = float(layout.dot(left, mass)) / size
        return tests, left

    def unknowns_of(self, point: Point) -> Array:
        """See `ExtendedSystem`."""
        y = self.equations.state_of(point)
        return self.join(y, self.equations.modes_of(point)[:1], np.empty(0))

    def _stored(self, x: Array) -> dict[str, Array]:
        return {"mode0": self.split(x)[1][0]}
