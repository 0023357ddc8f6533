"""The equations of a structure in time, M y'' + C y' + F(t, y) = 0."""

from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from p2px.linalg.layout import Array, padded
from p2px.linalg.matrix import Matrix
from p2px.linalg.pencil import Pencil
from p2px.problem.equations import Equations
from p2px.timestepping.dynamics import Dynamics


class SecondOrder(Dynamics):
    """Its implicit steps have the matrix J + σ C + σ² M, of the size of y alone."""

    def __init__(self, equations: Equations, y: Array) -> None:
        self.velocity = np.zeros(len(y))
        """Before an implicit Euler step."""
        self._sums: dict[str, Any] = {}
        super().__init__(equations, y)

    @property
    def fastest_rate(self) -> float:
        """The order of the highest frequency, or of the fastest decay where there is no inertia."""
        pencil, rate = self.pencil, self.pencil.fastest_rate**0.5
        if pencil.damping is None:
            return float(rate)
        stiffness, damping = pencil.jacobian.row_sizes, pencil.damping.row_sizes
        rows = (pencil.mass.row_sizes == 0) & (damping > 0)
        decay = pencil.field.largest(np.max(stiffness[rows] / damping[rows], initial=0.0))
        return float(max(rate, decay))

    def defect(self, y: Array, y_dot: Array) -> Array:
        """Of an implicit Euler step with the factorised shift."""
        return self.forces(y, y_dot, self.shift * (y_dot - self.velocity))

    def forces(self, y: Array, velocity: Array, acceleration: Array) -> Array:
        """M acceleration + C velocity + F(y)."""
        if self.mass_moves:
            equations = self.equations
            terms = equations.mass_action(y, acceleration) + equations.damping_action(y, velocity)
        else:
            terms = self.pencil.apply_mass(acceleration) + _damped(self.pencil, velocity)
        forces: Array = terms + self.residual(y)
        return forces

    def step_pencil(self, shift: Any) -> tuple[Pencil, Any]:
        """See `Dynamics`."""
        pencil = replace(self.pencil, is_second_order=False, damping=None)
        if (damping := self.pencil.damping) is None:
            return pencil, shift**2
        if not shift.imag:
            return replace(pencil, mass=self._sum("real", damping, shift, pencil.mass)), shift
        # With σ² = 2 Re(σ) σ - |σ|², two real matrices make up the complex one.
        jacobian = self._sum("constant", pencil.jacobian, -(abs(shift) ** 2), pencil.mass)
        mass = self._sum("linear", damping, 2 * shift.real, pencil.mass)
        return replace(pencil, jacobian=jacobian, mass=mass), shift

    def _rate_terms(self, pencil: Pencil, vector: Array) -> Array:
        terms: Array = np.abs(pencil.apply_mass(vector)) + np.abs(_damped(pencil, vector))
        return terms

    def _sum(self, slot: str, first: Matrix, factor: float, second: Matrix) -> Matrix:
        """first + factor second. It replaces the last one in its slot."""
        if slot in self._sums:
            self._sums[slot].destroy()
        self._sums[slot] = mat = first.mat.copy()
        mat.axpy(factor, second.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        probes = np.array([self.pencil.random(1001), self.pencil.random(1002)])
        return Matrix(mat, first.layout, mat.createVecs(), probes)


def _damped(pencil: Pencil, vector: Array) -> Array:
    if pencil.damping is None:
        return np.zeros(len(pencil.layout))
    product = pencil.damping.apply(vector[: pencil.field.size], pencil.transposed)
    return padded(product, pencil.layout.tail)
