"""J + shift M for a real shift: the one factorisation that a step needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from p2px.errors import ConvergenceError
from p2px.linalg.factors import SingularMatrixError
from p2px.linalg.inverse import Inverse
from p2px.linalg.layout import Array, Layout
from p2px.linalg.matrix import add_diagonal
from p2px.linalg.operator import Bordered, bordered
from p2px.linalg.pencil import Pencil

PERTURBATION = 1e-11
"""Of each row: added to a diagonal that no shift makes regular. One refinement removes it."""


@dataclass(frozen=True)
class _Sparse:
    """J + shift M on the field alone."""

    pencil: Pencil
    shift: float
    inverse: Inverse
    damped: float

    @property
    def layout(self) -> Layout:
        return self.pencil.field

    def apply(self, vectors: Array) -> Array:
        flip = self.pencil.transposed
        product = self.pencil.jacobian.apply(vectors, flip)
        if self.shift:
            product += self.shift * self.pencil.mass.apply(vectors, flip)
        if self.damped:
            product += self.damped * self.pencil.apply_damping(vectors)
        return product

    def invert(self, vectors: Array) -> Array:
        flip = self.pencil.transposed and not self.pencil.jacobian.is_symmetric
        return self.inverse.solve(vectors, flip)


class Shifted:
    """The bordered J + shift M with its inverse, and what the factorisation tells."""

    def __init__(
        self, pencil: Pencil, shift: float, inverse: Inverse, exact: bool, damped: float = 0.0
    ) -> None:
        self.pencil = pencil
        self.shift = shift
        self.inverse = inverse
        self.exact = exact
        self.layout = pencil.layout
        self.core = _Sparse(pencil, shift, inverse, damped)
        """The operator without the constraints."""
        self._operator = bordered(self.core, pencil.columns, pencil.rows, pencil.corner)
        self.apply = self._operator.apply
        self.invert = self._operator.invert
        """The action of the factorisation, or of the preconditioner."""

    def invert_with(self, vectors: Array, extra: Array) -> tuple[Array, Array]:
        """`invert` on the vectors and on another block, in one pass over the factors."""
        solutions = self.invert(np.vstack([extra, vectors]))
        return solutions[len(extra) :].reshape(vectors.shape).copy(), solutions[: len(extra)]

    def transpose(self) -> "Shifted":
        """The adjoint operator, which shares the factorisation."""
        return Shifted(
            self.pencil.transpose(), self.shift, self.inverse, self.exact, self.core.damped
        )

    def solve(self, vectors: Array, accuracy: float) -> Array:
        """The solutions, exact up to rounding or to a relative accuracy."""
        if self.exact:
            return self.invert(vectors)
        if self.pencil.solver.options.direct:
            first = self.invert(vectors)
            solution: Array = first + self.invert(vectors - self.apply(first))
            return solution
        return self.pencil.solver.solve(self, vectors, accuracy)

    @property
    def sign(self) -> int | None:
        """The sign of the determinant, if the solver gives it."""
        if self.inverse.sign is None or not isinstance(self._operator, Bordered):
            return self.inverse.sign
        return self.inverse.sign * int(np.linalg.slogdet(self._operator.schur)[0])

    @property
    def rates_above_shift(self) -> int | None:
        """The exact number of growth rates above the shift, for a symmetric problem."""
        if self.inverse.negatives is None or self.pencil.border_inertia is None:
            return None
        if not isinstance(self._operator, Bordered):
            return self.inverse.negatives
        mix, own = self.pencil.border_inertia
        schur = mix @ self._operator.schur
        scaling = 1 / np.sqrt(np.abs(schur).max(axis=1))
        negative = np.linalg.eigvalsh(schur * scaling * scaling[:, None]) < 0
        return self.inverse.negatives + int(np.count_nonzero(negative)) - own


def shifted(pencil: Pencil, shift: float, slot: str = "main", damped: float = 0.0) -> Shifted:
    """J + shift M + damped C, factorised in a slot. It replaces what was there.

    Block elimination loses as many digits as J has lost to singularity, which is all of them
    at a fold or under a phase condition. A shift of a thousandth of a typical rate keeps the
    loss to three, and the iterations that use it make up for the shift.
    """
    inverse = pencil.solver.inverse(slot, lambda: _common_pattern(pencil))
    if not pencil.jacobian.is_finite:
        raise ConvergenceError(
            "The Jacobian holds NaN or overflow. Check that G and its derivative are defined "
            "for these values of the unknown and the parameters."
        )
    inverse.mat.zeroEntries()
    _add(inverse.mat, 1.0, pencil.jacobian.mat)
    if shift:
        _add(inverse.mat, shift, pencil.mass.mat)
    symmetric = pencil.jacobian.is_symmetric and (not shift or pencil.mass.is_symmetric)
    if damped and pencil.damping is not None:
        _add(inverse.mat, damped, pencil.damping.mat)
        symmetric = symmetric and pencil.damping.is_symmetric
    # A constraint may fix a constant, such as a pressure's, on which the mass does not act.
    perturbed = bool(len(pencil.columns)) and not pencil.definite
    if not perturbed:
        try:
            inverse.update(symmetric)
        except SingularMatrixError:
            if not shift:
                raise
            perturbed = True
    if perturbed:
        add_diagonal(inverse.mat, PERTURBATION * pencil.jacobian.row_sizes)
        inverse.update(symmetric)
    return Shifted(pencil, shift, inverse, pencil.solver.options.direct and not perturbed, damped)


def _common_pattern(pencil: Pencil) -> Any:
    mat = pencil.jacobian.mat.copy()
    for term in filter(None, (pencil.mass, pencil.damping)):
        mat.axpy(0.0, term.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return mat


def _add(total: Any, factor: float, term: Any) -> None:
    structure = PETSc.Mat.Structure
    same = total.getInfo()["nz_used"] == term.getInfo()["nz_used"]
    total.axpy(
        factor, term, structure.SAME_NONZERO_PATTERN if same else structure.SUBSET_NONZERO_PATTERN
    )
