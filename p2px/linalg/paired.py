"""J + shift M for a complex shift, in real arithmetic."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from p2px.linalg.inverse import Inverse
from p2px.linalg.layout import Array, Layout
from p2px.linalg.matrix import add_diagonal, from_rows
from p2px.linalg.operator import Operator, bordered
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import PERTURBATION, shifted


@dataclass(frozen=True)
class _SparsePair:
    """`paired` on two fields, one after the other."""

    pencil: Pencil
    shifts: Array
    inverse: Inverse
    damped: Array | None

    @property
    def layout(self) -> Layout:
        return Layout(self.pencil.field.comm, 2 * self.pencil.field.size)

    def apply(self, vectors: Array) -> Array:
        pencil, flip = self.pencil, self.pencil.transposed
        pairs = vectors.reshape(*vectors.shape[:-1], 2, pencil.field.size)
        product = pencil.jacobian.apply(pairs, flip) + self.shifts @ pencil.mass.apply(pairs, flip)
        if self.damped is not None:
            product = product + self.damped @ pencil.apply_damping(pairs)
        return np.reshape(product, vectors.shape)

    def invert(self, vectors: Array) -> Array:
        pencil, block = self.pencil, vectors.shape[:-1]
        pairs = vectors.reshape(*block, 2, pencil.field.size)
        if not pencil.solver.options.direct:
            return self.inverse.solve(pairs, pencil.transposed).reshape(vectors.shape)
        interleaved = pairs.swapaxes(-1, -2).reshape(vectors.shape)
        solution = self.inverse.solve(interleaved, pencil.transposed)
        return (
            solution.reshape(*block, pencil.field.size, 2).swapaxes(-1, -2).reshape(vectors.shape)
        )


class Paired:
    """`paired` with the constraints. Its vectors are `join`ed pairs of the pencil's."""

    def __init__(
        self, pencil: Pencil, shifts: Array, inverse: Inverse, damped: Array | None
    ) -> None:
        self.pencil = pencil
        self._shifts, self._damped = shifts, damped
        self._inverse = inverse
        twice = np.eye(2)
        borders = (np.kron(twice, part) for part in (pencil.columns, pencil.rows, pencil.corner))
        operator: Operator = bordered(_SparsePair(pencil, shifts, inverse, damped), *borders)
        self.layout = operator.layout
        self.apply = operator.apply
        self.invert = operator.invert

    def transpose(self) -> "Paired":
        """The adjoint operator, which shares the factorisation."""
        damped = None if self._damped is None else self._damped.T
        return Paired(self.pencil.transpose(), self._shifts.T, self._inverse, damped)

    def join(self, a: Array, b: Array) -> Array:
        """Two of the pencil's vectors as one: both fields, then both sets of shared numbers."""
        n = self.pencil.field.size
        return np.concatenate([a[..., :n], b[..., :n], a[..., n:], b[..., n:]], axis=-1)

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """The inverse of `join`."""
        n, k = self.pencil.field.size, self.pencil.layout.tail
        a, b, a_tail, b_tail = np.split(vectors, [n, 2 * n, 2 * n + k], axis=-1)
        return np.concatenate([a, a_tail], axis=-1), np.concatenate([b, b_tail], axis=-1)


class ComplexShifted:
    """The bordered J + shift M for a complex shift, on complex vectors."""

    def __init__(self, pencil: Pencil, shift: complex, operator: Paired | None = None) -> None:
        self.pencil = pencil
        self.shift = shift
        self._paired = operator or paired(pencil, _real_form(shift))

    def transpose(self) -> "ComplexShifted":
        """The adjoint operator, whose shift is the conjugate."""
        adjoint = self._paired.transpose()
        return ComplexShifted(adjoint.pencil, self.shift.conjugate(), adjoint)

    def solve(self, vectors: Array, accuracy: float) -> Array:
        """The solutions, exact up to rounding or to a relative accuracy."""
        paired, pencil = self._paired, self.pencil
        right = paired.join(vectors.real, vectors.imag)
        solution = pencil.solver.solve(paired, right, accuracy)
        if pencil.solver.options.direct and len(pencil.columns) and not pencil.definite:
            solution += paired.invert(right - paired.apply(solution))
        real, imaginary = paired.split(solution)
        return real + 1j * imaginary


def quadratic_at(pencil: Pencil, rate: complex) -> ComplexShifted:
    """J + σ C + σ² M, at a growth rate σ of second-order dynamics."""
    operator = paired(pencil, _real_form(rate**2), damped=_real_form(rate))
    return ComplexShifted(pencil, rate**2, operator)


def _real_form(number: complex) -> Array:
    return np.array([[number.real, -number.imag], [number.imag, number.real]])


def paired(
    pencil: Pencil, shifts: Array, slot: str = "paired", damped: Array | None = None
) -> Paired:
    """The operator (a, b) -> (J a + M (s00 a + s01 b), J b + M (s10 a + s11 b)).

    It is the real form of a complex shift. Only oscillatory modes need it. `damped` is to the
    damping matrix what `shifts` is to M.
    """
    if not pencil.solver.options.direct:
        size = float(np.abs(np.linalg.eigvals(shifts)).max())
        return Paired(pencil, shifts, shifted(pencil, size, slot).inverse, damped)
    # Blocks keep the pattern whole, even where an entry happens to be zero.
    terms = [(pencil.jacobian.rows(), np.eye(2)), (pencil.mass.rows(), shifts)]
    if pencil.damping is not None:
        terms.append((pencil.damping.rows(), 0 * shifts if damped is None else damped))
    blocks = [
        sparse.bsr_matrix(
            (rows.data[:, None, None] * factor, rows.indices, rows.indptr),
            shape=(2 * rows.shape[0], 2 * rows.shape[1]),
        ).tocoo()
        for rows, factor in terms
    ]
    data, row, column = (
        np.concatenate([getattr(block, part) for block in blocks])
        for part in ("data", "row", "col")
    )
    mat = from_rows(pencil.field.comm, sparse.coo_matrix((data, (row, column)), blocks[0].shape))
    inverse = pencil.solver.inverse(slot, mat.copy)
    mat.copy(inverse.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    mat.destroy()
    if len(pencil.columns) and not pencil.definite:
        add_diagonal(inverse.mat, PERTURBATION * np.repeat(pencil.jacobian.row_sizes, 2))
    inverse.update(symmetric=False)
    return Paired(pencil, shifts, inverse, damped)
