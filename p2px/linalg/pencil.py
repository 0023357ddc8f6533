"""The pair (J, M) of a linearised problem, with the borders that constraints add to J."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p2px.linalg.layout import EPSILON, Array, Layout, padded
from p2px.linalg.matrix import Matrix
from p2px.linalg.solver import Solver

_SYMMETRIC = 1e-9  # how well a constraint's row and column must agree for the inertia to count


@dataclass(frozen=True)
class Pencil:
    """Growth rates σ solve -J φ = σ M φ. The constraints have no mass."""

    jacobian: Matrix
    mass: Matrix
    definite: bool
    """Whether the mass matrix is symmetric positive definite."""
    columns: Array
    rows: Array
    corner: Array
    weights: Array
    """Positive quadrature weights of the unknowns, for inner products."""
    random: Callable[[int], Array]
    """A vector of the field for each seed, the same on any number of ranks."""
    solver: Solver
    transposed: bool = False
    is_second_order: bool = False
    """Whether `mass` is an inertia, so that growth rates solve (σ² M + σ C + J) φ = 0."""
    damping: Matrix | None = None
    """The C of second-order dynamics, if there is any."""

    @property
    def field(self) -> Layout:
        """The layout of the field alone."""
        return self.jacobian.layout

    @cached_property
    def layout(self) -> Layout:
        """The layout of the field followed by the constraints' parameters."""
        return self.field.extended(len(self.columns))

    def transpose(self) -> "Pencil":
        """The pencil of the adjoint problem."""
        flipped = not self.transposed
        return replace(
            self, columns=self.rows, rows=self.columns, corner=self.corner.T, transposed=flipped
        )

    def apply(self, vectors: Array) -> Array:
        """The action of the bordered Jacobian."""
        head, tail = vectors[..., : self.field.size], vectors[..., self.field.size :]
        top = self.jacobian.apply(head, self.transposed)
        if not len(self.columns):
            return top
        bottom = self.field.dot(self.rows, head).T + tail @ self.corner.T
        return np.concatenate([top + tail @ self.columns, bottom], axis=-1)

    def apply_mass(self, vectors: Array) -> Array:
        """The action of the mass matrix, on vectors with or without their shared numbers."""
        product = self.mass.apply(vectors[..., : self.field.size], self.transposed)
        return padded(product, len(self.columns))

    def apply_damping(self, fields: Array) -> Array:
        """The action of the damping matrix on the field alone."""
        return 0 * fields if self.damping is None else self.damping.apply(fields, self.transposed)

    def apply_slope(self, vectors: Array, rate: complex) -> Array:
        """The action of the eigenproblem's derivative in the growth rate: M, or else C + 2σM."""
        if not self.is_second_order:
            return self.apply_mass(vectors)
        damped = padded(self.apply_damping(vectors[..., : self.field.size]), len(self.columns))
        slope: Array = damped + 2 * rate * self.apply_mass(vectors)
        return slope

    @cached_property
    def massive(self) -> Array:
        """Which unknowns the mass matrix acts on."""
        acted_on: Array = self.mass.apply(self.random(1001), not self.transposed) != 0
        return acted_on

    @cached_property
    def fastest_rate(self) -> float:
        """The order of the largest finite growth rate, which sets their rounding error."""
        stiffness, mass = self.jacobian.row_sizes, self.mass.row_sizes
        both = (stiffness > 0) & (mass > 0)
        # The geometric mean is not swayed by a few rows with a huge penalty.
        logarithms = np.log(stiffness[both] / mass[both])
        total, count = self.field.sum(np.array([logarithms.sum(), len(logarithms)]))
        return float(np.exp(total / count)) if count else 0.0

    @cached_property
    def largest_row_ratio(self) -> float:
        """Of J to M. No finite growth rate is much faster, except through an algebraic unknown."""
        return largest_ratio(self.jacobian, self.mass)

    def rounding_of_rates(self, modes: Array) -> Array:
        """The error that rounding the matrices' entries leaves in each mode's growth rate.

        It is small for a mode that lives where the Jacobian is soft, however stiff the rest is.
        """
        if not self.definite:
            return np.full(len(modes), EPSILON * self.fastest_rate)
        squares = np.abs(modes[:, : self.field.size]) ** 2
        stiffness, mass = self.field.dot(
            np.array([self.jacobian.row_sizes, self.mass.row_sizes]), squares
        )
        rounding: Array = EPSILON * stiffness / mass
        return rounding

    def backward_errors(self, values: Array, modes: Array) -> Array:
        """By how much the matrices would have to change, row by row, for each pair to be exact."""
        size = self.field.size
        defects = (self.apply(modes) + values[:, None] * self.apply_mass(modes))[:, :size]
        terms = self.jacobian.row_sizes + np.abs(values)[:, None] * self.mass.row_sizes
        terms = terms + self.fastest_rate * self.mass.row_sizes
        relative = defects / np.where(terms > 0, terms, np.inf)
        errors: Array = self.field.norm(relative) / self.field.norm(modes[:, :size])
        return errors

    @cached_property
    def border_inertia(self) -> tuple[Array, int] | None:
        """For a symmetric problem: the matrix that makes the constraints' rows equal to their
        columns, and the number of negative eigenvalues that the border itself brings."""
        if not (self.definite and self.jacobian.is_symmetric):
            return None
        if not len(self.columns):
            return self.corner, 0
        sizes = self.field.norm(self.columns)
        if not (sizes.all() and self.field.norm(self.rows).all()):
            return None
        gram = self.field.dot(self.rows, self.rows)
        mix = np.linalg.solve(gram, self.field.dot(self.rows, self.columns)).T
        corner = mix @ self.corner
        if (self.field.norm(self.columns - mix @ self.rows) > _SYMMETRIC * sizes).any():
            return None
        if np.abs(corner - corner.T).max() > _SYMMETRIC * np.abs(corner).max():
            return None
        return mix, int(np.count_nonzero(np.linalg.eigvalsh(corner) <= 0))


def largest_ratio(a: Matrix, b: Matrix, rows: Array | bool = True) -> float:
    """The largest ratio of the sizes of their rows, among these rows where `b` has entries."""
    chosen = rows & (b.row_sizes > 0)
    return a.layout.largest(float((a.row_sizes[chosen] / b.row_sizes[chosen]).max(initial=0.0)))
