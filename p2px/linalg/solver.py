"""The linear solvers of one run."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from p2px.errors import ConvergenceError
from p2px.linalg.inverse import Factorisation, Inverse, Preconditioner
from p2px.linalg.krylov import NOT_FINITE, fgmres
from p2px.linalg.layout import EPSILON, Array
from p2px.linalg.operator import Operator
from p2px.linalg.options import SolverOptions
from p2px.statistics import Statistics

_ATTAINABLE = 1e-8  # a relative residual that passes in any case, since rounding may forbid more


class Solver:
    """Owns the run's inverses, each in a named slot, so that their analyses are reused."""

    def __init__(self, options: SolverOptions, statistics: Statistics) -> None:
        self.options = options
        self.statistics = statistics
        self._slots: dict[str, Inverse] = {}

    def inverse(self, slot: str, create: Callable[[], Any]) -> Inverse:
        """The inverse in a slot. `create` gives its matrix the first time."""
        if slot not in self._slots:
            kind = Factorisation if self.options.direct else Preconditioner
            self._slots[slot] = kind(create(), self.options, self.statistics)
        return self._slots[slot]

    def solve(
        self, operator: Operator, vectors: Array, accuracy: float, weights: Array | float = 1.0
    ) -> Array:
        """Solve with the factorisation, or else iterate to a relative accuracy."""
        if self.options.direct:
            return operator.invert(vectors)
        return self.iterate(operator, operator.apply, vectors, accuracy, weights)

    def iterate(
        self,
        operator: Operator,
        apply: Callable[[Array], Array],
        vectors: Array,
        accuracy: float,
        weights: Array | float = 1.0,
    ) -> Array:
        """Solve with the action `apply`, preconditioned by an operator that is close to it.

        The residual is multiplied by `weights`, so that rows of different units count alike.
        """
        if vectors.ndim > 1:
            solutions = [
                self.iterate(operator, apply, vector, accuracy, weights) for vector in vectors
            ]
            return np.array(solutions).reshape(vectors.shape)
        layout = operator.layout
        # Elimination satisfies the border's rows, whatever their units. What is left to reduce
        # is in the field's rows, and is measured against the terms that make it up.
        first, is_shared = operator.invert(vectors), np.arange(len(layout)) >= layout.size
        field = weights * ~is_shared
        defect = (vectors - apply(first)) * field
        size = layout.norm(vectors * field)
        if layout.tail:
            size += layout.norm(apply(first * is_shared) * field)
        initial = layout.norm(defect)
        if initial <= accuracy * size:
            return first
        size = size or initial
        try:
            if not np.isfinite(initial):
                raise ConvergenceError(NOT_FINITE)
            change, iterations, final = fgmres(
                layout,
                lambda vector: apply(vector) * field,
                lambda vector: operator.invert(vector / weights),
                defect,
                accuracy * size,
                self.options.given,
            )
        except ConvergenceError:  # a preconditioner from a singular matrix must not be kept
            self._report(np.inf)
            raise
        if self.options.direct and max(accuracy, _ATTAINABLE) * size < final < initial / 2:
            # Factors of a nearly singular matrix leave more than GMRES has reckoned with.
            rest = vectors - apply(first + change)
            return (
                first
                + change
                + self.iterate(operator, apply, rest, accuracy * size / final, weights)
            )
        converged = final <= max(accuracy, _ATTAINABLE) * size
        digits = np.log10(initial / max(final, EPSILON * initial))
        self._report(iterations / max(digits, 1.0) if converged else np.inf)
        if not converged:
            raise ConvergenceError(
                f"GMRES reached a relative residual of only {final / size:.1e} in {iterations} "
                "iterations. Choose a stronger preconditioner in petsc_options, or the default "
                "direct solver."
            )
        solution: Array = first + change
        return solution

    def _report(self, iterations: float) -> None:
        for inverse in self._slots.values():
            inverse.report(iterations)

    def destroy(self, comm: Any) -> None:
        """Free the factorisations now, with whatever PETSc objects Python has dropped."""
        for inverse in self._slots.values():
            inverse.destroy()
        self._slots.clear()
        PETSc.garbage_cleanup(comm)
