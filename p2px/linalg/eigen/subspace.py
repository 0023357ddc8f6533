"""A growing subspace for the shift-inverted operator T = (J + shift M)⁻¹ M.

T has the eigenvalue θ = 1/(shift - σ) for each growth rate σ, and sends infinite ones to zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from p2px.errors import ConvergenceError
from p2px.linalg.layout import EPSILON, Array, Rows, orthonormal
from p2px.linalg.paired import ComplexShifted
from p2px.linalg.shifted import Shifted

Transform = Shifted | ComplexShifted


@dataclass(frozen=True)
class Ritz:
    """The approximate eigenpairs in a subspace, nearest the shift first."""

    values: Array
    """Growth rates."""
    distances: Array
    coefficients: Array
    """Each row gives a Ritz vector in the basis. In a real subspace, a conjugate pair has its
    real part in the first row and its imaginary part in the second."""
    partners: Array
    """The index of each value's conjugate in a real subspace, else its own."""
    conditions: Array
    """By how much each value's error may exceed its residual."""
    is_orthogonal: bool
    _images: Array


class Subspace:
    """An orthonormal basis of fields, with its image under T."""

    def __init__(self, transform: Transform, accuracy: float) -> None:
        self.transform = transform
        self._pencil = pencil = transform.pencil
        self._accuracy = accuracy
        self.is_real = isinstance(transform, Shifted)
        self.is_symmetric = self.is_real and pencil.border_inertia is not None
        self._weights = pencil.mass.diagonal if self.is_symmetric else pencil.weights
        dtype = float if self.is_real else complex
        self._basis = Rows(pencil.field.size, dtype)
        self._images = Rows(len(pencil.layout), dtype)
        # T is self-adjoint in the mass's inner product, and testing with that doubles the digits.
        self._tests = Rows(pencil.field.size, dtype)
        self._projected: Array = np.empty((0, 0), dtype)
        self._gram = self._projected

    def __len__(self) -> int:
        return len(self._basis.all)

    def transformed(self, fields: Array) -> Array:
        """T on a block, outside the subspace."""
        right = self._pencil.apply_mass(fields)
        return self.transform.solve(right, self._accuracy)[:, : self._pencil.field.size]

    def extend(self, *blocks: Array) -> Array:
        """Add what is new in the blocks, with one block solve. Returns the last block's image."""
        return self.finish(*self.begin(*blocks))

    def begin(self, *blocks: Array) -> tuple[Array, int]:
        """The first half of `extend`: the right-hand sides to solve for, and where in the basis
        the last block begins. `finish` must come next."""
        field, old = self._pencil.field, len(self)
        for block in blocks:
            last = len(self)
            if len(block):
                self._basis.append(orthonormal(field, block, self._weights, self._basis.all))
        new = self._basis.all[old:]
        if not len(new):
            return new, last
        right = self._pencil.apply_mass(new)
        self._tests.append(right[:, : field.size] if self.is_symmetric else new * self._weights)
        return right, last

    def finish(self, right: Array, last: int, solutions: Array | None = None) -> Array:
        """The second half of `extend`. It solves, unless it is given the solutions."""
        if not len(right):
            return right
        size = self._pencil.field.size
        if solutions is None:
            solutions = self.transform.solve(right, self._accuracy)
        self._images.append(solutions)
        self._projected = self._grown(self._projected, self._images.all[:, :size])
        if self.is_symmetric:
            self._gram = self._grown(self._gram, self._basis.all)
        return self._images.all[last:, :size].copy()

    def ritz(self, infinity: float) -> Ritz:
        """The Ritz pairs, without those farther from the shift than `infinity`."""
        projected = self._projected
        if not np.isfinite(projected).all():
            raise ConvergenceError("The eigensolver met NaN or overflow.")
        if self.is_symmetric:
            thetas, vectors = linalg.eigh(projected, self._gram, check_finite=False)
            conditions = np.ones(len(thetas))
        else:
            thetas, left, vectors = linalg.eig(projected, left=True, check_finite=False)
            conditions = 1 / np.maximum(np.abs((left.conj() * vectors).sum(axis=0)), EPSILON)
        order = np.argsort(-np.abs(thetas), kind="stable")  # keeps conjugates together
        order = order[np.abs(thetas[order]) * infinity > 1]
        thetas, vectors = thetas[order], vectors[:, order].T
        images = thetas[:, None] * vectors
        partners = np.arange(len(thetas))
        if self.is_real and not self.is_symmetric:
            partners += np.sign(thetas.imag).astype(int)
            second = (thetas.imag < 0)[:, None]
            vectors, images = (
                np.where(second, -part.imag, part.real) for part in (vectors, images)
            )
        values = (self.transform.shift - 1 / thetas).astype(complex)
        return Ritz(
            values,
            1 / np.abs(thetas),
            vectors,
            partners,
            conditions[order],
            self.is_symmetric,
            images,
        )

    def residuals(self, ritz: Ritz, count: int) -> tuple[Array, Array]:
        """The residuals of the first Ritz pairs, and their sizes relative to θ."""
        field, coefficients = self._pencil.field, ritz.coefficients[:count]
        residuals = coefficients @ self._images.all[:, : field.size]
        residuals -= ritz._images[:count] @ self._basis.all
        squares = field.norm(residuals, self._weights) ** 2
        lengths = (np.abs(coefficients) ** 2).sum(axis=1)
        pair = ritz.partners[:count]
        relative = np.sqrt((squares + squares[pair]) / (lengths + lengths[pair]))
        return residuals, relative * ritz.distances[:count]

    def improved(self, ritz: Ritz, count: int) -> Array:
        """The first Ritz vectors after one more application of T, in the rows of `coefficients`.

        That completes them with the constraints' parameters and the algebraic unknowns.
        """
        return self._pencil.layout.combine(ritz.coefficients[:count], self._images.all)

    def shrink(self, ritz: Ritz, count: int) -> None:
        """Keep only the span of the first Ritz vectors."""
        rotation = np.linalg.qr(ritz.coefficients[:count].T)[0]
        for rows in (self._basis, self._tests):
            rows.replace(rotation.T @ rows.all)
        self._images.replace(self._pencil.layout.combine(rotation.T, self._images.all))
        self._projected = rotation.conj().T @ self._projected @ rotation
        if self.is_symmetric:
            self._gram = rotation.T @ self._gram @ rotation

    def _grown(self, products: Array, vectors: Array) -> Array:
        """The products of the tests with `vectors`, given those of the older ones."""
        old, dot, tests = len(products), self._pencil.field.dot, self._tests.all
        columns = dot(tests, vectors[old:])
        rows = columns[:old].T if self.is_symmetric else dot(tests[old:], vectors[:old])
        return np.hstack([np.vstack([products, rows]), columns])
