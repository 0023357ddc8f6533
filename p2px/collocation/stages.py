"""One step of the linearised equations M y' + J(t) y = f, across one interval of the time mesh.

With W the matrix of differentiation and h the length of the step, the five stages solve

    Σ_j W_ij M (Y_j - y_0) / h + J_i Y_i = f_i.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import laguerre
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from p2px.collocation.pattern import Pattern
from p2px.collocation.time_mesh import DIFFERENTIATION, NODES, STAGES, TimeMesh
from p2px.errors import ConvergenceError
from p2px.linalg.factors import SingularMatrixError
from p2px.linalg.inverse import Factorisation
from p2px.linalg.layout import TINY, Array, Layout
from p2px.linalg.options import SolverOptions
from p2px.statistics import Statistics


@dataclass(frozen=True)
class _Solving:
    small: int = 500
    """Up to so many unknowns, five coupled stages cost less than the calls that iterate on them."""
    factorisations: int = 128
    """Each holds a few of MPI's 2,000 communicators. Further intervals share their neighbour's."""
    iterations: int = 60
    """The usual number is five. So many mean that the Jacobian changes too much in one step."""


_SOLVING = _Solving()

# In Laguerre's polynomials of γt, differentiation is γ times a triangle of ones. Cut off after
# five, it differs from W by rank one, and this γ gives both the same determinant.
_GAMMA = float(np.linalg.det(DIFFERENTIATION) ** (1 / STAGES))
_FROM_LAGUERRE = laguerre.lagvander(_GAMMA * NODES, STAGES - 1)
_TO_LAGUERRE = np.linalg.inv(_FROM_LAGUERRE)
_OF_START = DIFFERENTIATION.sum(axis=1)[:, None]
_MEAN = TimeMesh.uniform(1).weights


class Stages(ABC):
    """Solves for the stages of each interval. All methods are collective."""

    accuracy: float
    """The relative error of the best step that is worth its cost."""
    crude: float
    """That of a step which an outer iteration makes up for, or whose result weighs little."""

    def __init__(self, pattern: Pattern, statistics: Statistics) -> None:
        self.pattern = pattern
        self._statistics = statistics
        self.steps = np.empty(0)
        """The length in time of each interval."""

    @abstractmethod
    def update(self, steps: Array, jacobians: Array, mass: Array, weights: Array) -> None:
        """Factorise, given the entries of J at each slice and of M. `weights` measure errors."""

    @abstractmethod
    def solve(self, interval: int, starts: Array, forcing: Array | None, accuracy: float) -> Array:
        """The stages that follow each of a block of starts, as (vector, stage, unknown)."""

    def release(self) -> None:
        """Let go of the Jacobians, before the next ones are assembled."""
        return

    def destroy(self) -> None:
        """Free the factorisations now."""
        return


def stages_for(pattern: Pattern, options: SolverOptions, statistics: Statistics) -> Stages:
    """The faster method for a problem of this size."""
    if pattern.total <= _SOLVING.small:
        return CoupledStages(pattern, statistics)
    return IteratedStages(pattern, statistics, options)


class CoupledStages(Stages):
    """For a small problem: every rank factorises the whole matrix of the five stages."""

    accuracy, crude = 1e-10, 1e-9

    def __init__(self, pattern: Pattern, statistics: Statistics) -> None:
        super().__init__(pattern, statistics)
        self._rows = pattern.gathered(pattern.first + pattern.rows)
        self._columns = pattern.gathered(pattern.columns)
        self._factors: list[tuple[Any, Array]] = []

    def update(self, steps: Array, jacobians: Array, mass: Array, weights: Array) -> None:
        """See `Stages`."""
        size, gathered = self.pattern.total, self.pattern.gathered
        self._mass = sparse.csr_matrix((gathered(mass), (self._rows, self._columns)), (size, size))
        self._mass.eliminate_zeros()
        coupling = sparse.kron(DIFFERENTIATION, self._mass, format="coo")
        offsets = size * np.arange(STAGES)[:, None]
        rows = np.append(offsets + self._rows, coupling.row)
        columns = np.append(offsets + self._columns, coupling.col)
        keys, places = np.unique(columns * STAGES * size + rows, return_inverse=True)
        columns, rows = (part.astype(np.int32) for part in np.divmod(keys, STAGES * size))
        starts = np.searchsorted(columns, np.arange(STAGES * size + 1)).astype(np.int32)
        self.steps, self._factors = steps, []
        for step, own in zip(steps, gathered(jacobians).reshape(len(steps), -1), strict=True):
            with self._statistics._timing("factorisation"):
                entries = np.bincount(places, np.append(own, coupling.data / step))
                # Pivots are then chosen alike in any units.
                scales = 1 / np.maximum(np.bincount(rows, np.abs(entries)), TINY)
                try:
                    factors = splu(sparse.csc_matrix((entries * scales[rows], rows, starts)))
                except RuntimeError as error:
                    raise SingularMatrixError(
                        "The equations of a step in time are singular. Check that the boundary "
                        "conditions or a constraint fix every constant."
                    ) from error
            self._factors.append((factors, scales))

    def solve(self, interval: int, starts: Array, forcing: Array | None, accuracy: float) -> Array:
        """See `Stages`."""
        pattern, (factors, scales) = self.pattern, self._factors[interval]
        with self._statistics._timing("solve"):
            inertia = (self._mass @ pattern.gathered(starts).T).T / self.steps[interval]
            right = _OF_START * inertia[:, None]
            if forcing is not None:
                right += pattern.gathered(forcing)
            stages = factors.solve((right.reshape(len(right), -1) * scales).T).T
        own: Array = stages.reshape(right.shape)
        return own[..., pattern.first : pattern.first + pattern.layout.size]


class IteratedStages(Stages):
    """GMRES on the five stages, with one real factorisation of γM/h + J for each interval.

    J is the interval's mean Jacobian. The preconditioner is the step of a singly implicit method,
    which takes five solves, one after another.
    """

    accuracy, crude = 1e-6, 2e-2

    def __init__(self, pattern: Pattern, statistics: Statistics, options: SolverOptions) -> None:
        super().__init__(pattern, statistics)
        self._options = options
        self._factors: list[Factorisation] = []

    def update(self, steps: Array, jacobians: Array, mass: Array, weights: Array) -> None:
        """See `Stages`."""
        pattern, count = self.pattern, min(len(steps), _SOLVING.factorisations)
        self.steps, self._weights = steps, weights
        self._mass = pattern.matrix(mass, compact=True)
        self._jacobians = [pattern.matrix(entries) for entries in jacobians]
        self._group = np.arange(len(steps)) * count // len(steps)
        self._shifts = _GAMMA * np.bincount(self._group) / np.bincount(self._group, steps)
        self._keep(count)
        csr = pattern.starts.astype(PETSc.IntType), pattern.columns.astype(PETSc.IntType)
        by_interval = jacobians.reshape(len(steps), STAGES, len(pattern))
        for group, shift in enumerate(self._shifts):
            entries = (_MEAN @ by_interval[self._group == group]).mean(axis=0) + shift * mass
            if group == len(self._factors):
                sizes = ((pattern.layout.size, pattern.total),) * 2
                mat = PETSc.Mat().createAIJ(sizes, csr=(*csr, entries), comm=pattern.layout.comm)
                self._factors.append(Factorisation(mat, self._options, self._statistics))
            factor = self._factors[group]
            factor.mat.setValuesCSR(*csr, entries)
            factor.mat.assemble()
            factor.update(symmetric=False)

    def solve(self, interval: int, starts: Array, forcing: Array | None, accuracy: float) -> Array:
        """See `Stages`."""
        pattern, group = self.pattern, self._group[interval]
        step, jacobians = self.steps[interval], self._jacobians[STAGES * interval :][:STAGES]

        def left_side(stages: Array, since: Array | float = 0.0) -> Array:
            terms = pattern.apply(self._mass, DIFFERENTIATION / step @ (stages - since))
            for index, jacobian in enumerate(jacobians):
                terms[:, index] += pattern.apply(jacobian, stages[:, index])
            return terms

        stages = self._crude_step(group, forcing, starts)
        defect = (0.0 if forcing is None else forcing) - left_side(stages, starts[:, None])
        # The block is solved as one vector, in which all of its vectors count alike.
        squares = pattern.layout.sum((stages**2 @ self._weights).sum(axis=1))
        sizes = np.sqrt(np.maximum(squares, TINY))[:, None, None]
        change = _gmres(
            pattern.layout,
            self._weights,
            lambda block: self._crude_step(group, left_side(block)),
            self._crude_step(group, defect / sizes),
            accuracy,
        )
        solution: Array = stages + sizes * change
        return solution

    def release(self) -> None:
        """See `Stages`."""
        self._jacobians = []

    def destroy(self) -> None:
        """See `Stages`."""
        self._keep(0)

    def _keep(self, count: int) -> None:
        while len(self._factors) > count:
            self._factors.pop().destroy()

    def _crude_step(self, group: int, forcing: Array | None, starts: Array | None = None) -> Array:
        """The stages of the singly implicit method."""
        factor, shift = self._factors[group], self._shifts[group]
        rights = None if forcing is None else _TO_LAGUERRE @ forcing
        total, terms = None if starts is None else -starts, []
        for index in range(STAGES):
            right: Any = 0.0 if rights is None else rights[:, index]
            if total is not None:
                right = right - shift * self.pattern.apply(self._mass, total)
            terms.append(factor.solve(right))
            total = terms[-1] if total is None else total + terms[-1]
        stages: Array = _FROM_LAGUERRE @ np.stack(terms, axis=1)
        return stages


def _gmres(
    layout: Layout, weights: Array, apply: Callable[[Array], Array], right: Array, tolerance: float
) -> Array:
    """The solution for an operator that is close to the identity, so that the last residual is
    one more correction for free. PETSc's GMRES would take longer to set up than this does to run.
    """

    def dots(block: list[Array], vector: Array) -> Array:
        weighted = (weights * vector).ravel()
        products: Array = layout.sum(np.array([each.ravel() @ weighted for each in block]))
        return products

    size = np.sqrt(dots([right], right)[0])
    if not size > tolerance:
        return right
    basis = [right / size]
    hessenberg = np.zeros((_SOLVING.iterations + 1, _SOLVING.iterations))
    for count in range(1, _SOLVING.iterations + 1):
        image = apply(basis[-1]) - basis[-1]  # without the identity, little cancels below
        column = dots(basis, image)
        for factor, vector in zip(column, basis, strict=True):
            image -= factor * vector
        length = np.sqrt(dots([image], image)[0])
        if not np.isfinite(length):
            break
        basis.append(image / (length or 1.0))
        hessenberg[: count + 1, count - 1] = *column, length
        matrix = hessenberg[: count + 1, :count] + np.eye(count + 1, count)
        target = size * np.eye(count + 1)[0]
        mix = np.linalg.lstsq(matrix, target, rcond=None)[0]
        residual = target - matrix @ mix
        if np.linalg.norm(residual) <= tolerance:
            factors = np.append(mix, 0.0) + residual
            return np.asarray(sum(f * vector for f, vector in zip(factors, basis, strict=True)))
    raise ConvergenceError("The stages of a step in time do not converge.")
