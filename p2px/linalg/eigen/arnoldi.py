"""Arnoldi's method from a random vector, which also shows where there is no eigenvalue.

Let T have the eigenvalue θ with the unit left eigenvector w, and let T V = V₊ H be the Arnoldi
relation from a vector b. The numbers y = wᴴ V₊ obey the recurrence θ y[:m] = y H, so they are
(wᴴb / ‖b‖) q(θ), where q holds the Arnoldi polynomials. Since V₊ is orthonormal, ‖y‖ ≤ 1, and so

    |wᴴb| ≤ ‖b‖ / ‖q(θ)‖.

If b has independent random entries of variance 1, then wᴴb is a random number of variance 1,
whatever w is. So wherever the right-hand side is far below 1, T has no eigenvalue, except by a
chance of about that size. This holds however far T is from normal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from p2px.errors import ConvergenceError
from p2px.linalg.eigen.subspace import Transform
from p2px.linalg.layout import EPSILON, Array, Rows


@dataclass(frozen=True)
class _Arnoldi:
    accuracy: float = 1e-9
    """Of iterative solves."""
    invariant: float = 1e-13
    """Of an image: with a smaller part outside the basis, the basis holds all there is."""
    dependent: float = 1e-2
    """A known mode with less than this outside the others would bring in mostly its error."""
    huge: float = 1e100
    """A polynomial is not evaluated beyond it."""


_ARNOLDI = _Arnoldi()


@dataclass(frozen=True)
class Exclusion:
    """What a run of Arnoldi's method has shown. It holds no vector."""

    shift: complex
    hessenberg: Array
    start_norm: float

    def bound(self, rates: Array) -> Array:
        """For each of these, the most that the random vector can hold of a mode with that rate."""
        H, thetas = self.hessenberg, 1 / (self.shift - rates)
        polynomials = np.zeros((len(H), len(rates)), complex)
        polynomials[0] = 1.0
        with np.errstate(all="ignore"):
            for j in range(H.shape[1]):
                rest = thetas * polynomials[j] - H[: j + 1, j] @ polynomials[: j + 1]
                polynomials[j + 1] = rest / H[j + 1, j]
            sizes = np.fmin(np.abs(polynomials), _ARNOLDI.huge)
        bounds: Array = self.start_norm / np.linalg.norm(sizes, axis=0)
        return bounds


class Arnoldi:
    """A Krylov sequence of the shift-inverted operator, with the `known` modes deflated."""

    def __init__(self, transform: Transform, known: Array, seed: int) -> None:
        self._transform, pencil = transform, transform.pencil
        self._field = field = pencil.field
        # The operator ignores the unknowns without mass, and so does the inner product.
        self._roots = np.sqrt(pencil.weights) * pencil.massive
        self._inverse_roots = pencil.massive / np.sqrt(pencil.weights)
        self._basis = Rows(field.size, complex if np.imag(transform.shift) else float)
        fields = known[:, : field.size] * self._roots if len(known) else np.empty((0, field.size))
        for vector in fields:
            for part in (vector.real, vector.imag):
                self._append(part, _ARNOLDI.dependent * field.norm(vector))
        self._known = len(self._basis.all)
        self._room = int(field.sum(np.count_nonzero(self._roots))) - self._known
        start = np.sqrt(3) * pencil.random(seed) * pencil.massive
        self._start_norm = float(self._append(start, 0.0)[-1].real) if self._room else 0.0
        self._columns: list[Array] = []
        self.is_exhausted = not self._start_norm
        """Whether the sequence has ended, with all its Ritz values exact."""

    def __len__(self) -> int:
        return len(self._columns)

    def extend(self, steps: int) -> None:
        """Take so many steps."""
        pencil = self._transform.pencil
        for _ in range(steps):
            if self.is_exhausted:
                return
            right = pencil.apply_mass(self._basis.all[-1] * self._inverse_roots)
            image = self._transform.solve(right, _ARNOLDI.accuracy)[: self._field.size]
            column = self._append(image * self._roots, 0.0)
            if not np.isfinite(column).all():
                raise ConvergenceError("The eigensolver met NaN or overflow.")
            least = _ARNOLDI.invariant * np.linalg.norm(column)
            self._columns.append(column[self._known :])
            self.is_exhausted = len(self) == self._room or not column[-1].real > least

    def exclusion(self) -> Exclusion:
        """Where the steps so far leave no room for an eigenvalue."""
        H = np.zeros((len(self) + 1, len(self)), self._basis.all.dtype)
        for j, column in enumerate(self._columns):
            H[: j + 2, j] = column
        return Exclusion(self._transform.shift, H, self._start_norm)

    def ritz(self) -> tuple[Array, Array, Array]:
        """The Ritz values as growth rates, their errors, and their coefficients for `modes`."""
        H = self.exclusion().hessenberg
        if not len(self):
            return np.empty(0, complex), np.empty(0), H[:0]
        thetas, left, right = linalg.eig(H[:-1], left=True, check_finite=False)
        residuals = np.abs(H[-1, -1] * right[-1]) + EPSILON * np.abs(H).max()
        with np.errstate(all="ignore"):
            errors = residuals / np.abs((left.conj() * right).sum(axis=0) * thetas**2)
            values = self._transform.shift - 1 / thetas
        finite = np.isfinite(values)
        return values[finite], errors[finite], right.T[finite]

    def modes(self, values: Array, coefficients: Array) -> Array:
        """The Ritz vectors, with the parts along the known modes that deflation has taken away."""
        pencil, basis, size = self._transform.pencil, self._basis.all, self._field.size
        known, vectors = basis[: self._known], coefficients @ basis[self._known :][: len(self)]

        def images(block: Array) -> Array:
            right = pencil.apply_mass(block * self._inverse_roots)
            return self._transform.solve(right, _ARNOLDI.accuracy)

        modes = images(vectors)
        if self._known:
            of_known = images(known)
            projected = self._field.dot(known, of_known[:, :size] * self._roots)
            coupling = self._field.dot(known, modes[:, :size] * self._roots).T
            parts = [
                np.linalg.lstsq(
                    np.eye(self._known) / (self._transform.shift - value) - projected,
                    column,
                    rcond=_ARNOLDI.accuracy,
                )[0]
                for value, column in zip(values, coupling, strict=True)
            ]
            modes = modes + pencil.layout.combine(np.array(parts), of_known)
        normalised: Array = modes / self._field.norm(modes[:, :size], pencil.weights)[:, None]
        return normalised

    def _append(self, vector: Array, least: float) -> Array:
        """Add what is new in a vector, if that is more than `least`. Returns its coefficients."""
        basis, field = self._basis.all, self._field
        parts, size = np.zeros(len(basis), basis.dtype), 0.0
        # Most of an image lies along the last two vectors, so one full pass is usually enough.
        for first in (max(len(basis) - 2, 0), 0, 0):
            change = field.dot(vector, basis[first:]).conj()
            vector = vector - change @ basis[first:]
            parts[first:] += change
            size, before = field.norm(vector), size
            if size > before / np.sqrt(2) > 0:
                break
        if size > least:
            self._basis.append(vector[None] / size)
        return np.append(parts, size)
