"""Newton's method with a line search that no unit can disturb.

A step is accepted when the next correction, with the same factorisation, is shorter than this
one (Deuflhard's natural monotonicity test).
"""

from collections.abc import Callable

import numpy as np

from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.inverse import SingularMatrixError
from p2px.linalg.layout import Array, padded
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import shifted
from p2px.problem.equations import Equations
from p2px.systems.scales import SHIFT, slow_modes

_ITERATIONS = 80
_LEAST_DAMPING = 1e-4


class Newton:
    """Solves equations at fixed values of their varying parameters, and keeps its best state."""

    def __init__(self, equations: Equations, tolerance: float) -> None:
        self.equations = equations
        self.tolerance = tolerance
        self.best: Array | None = None
        self.best_residual = np.inf
        self._layout = equations.space.layout.extended(len(equations.constrained))
        self._rate: float | None = None

    def solve(self, y: Array) -> Array:
        """The solution from a guess, with phase conditions as they were last anchored."""
        spare = len(y) - len(self._layout)
        residual = self.residual(y)
        initial = float(self._layout.norm(residual))
        if not np.isfinite(initial):
            raise ConvergenceError("The residual holds NaN or overflow at the guess.")
        scale, damping = self._length(y), 1.0
        for iteration in range(_ITERATIONS):
            pencil = self.equations.linearise(y)
            invert = self.inverse(pencil, check=iteration == 0)
            update = -invert(residual)
            length = self._length(update)
            if not np.isfinite(length):
                raise ConvergenceError("The Newton step holds NaN or overflow.")
            scale = max(scale, self._length(y))
            # A huge state has a huge rounding error, so the residual must also have fallen.
            fallen = iteration == 0 or self._layout.norm(residual) <= 1e-3 * initial
            if fallen and self._is_rounding(pencil, y, residual, update, scale):
                return y + padded(update, spare) if length <= 1e-6 * scale else y
            if self._is_small(update, y, scale):
                return y + padded(update, spare)
            damping = min(1.0, 4 * damping)
            while True:
                trial = y + damping * padded(update, spare)
                residual = self.residual(trial)
                finite = np.isfinite(self._layout.norm(residual))
                following = -invert(residual) if finite else residual
                if finite and self._length(following) <= (1 - damping / 4) * length + 1e-8 * scale:
                    break
                damping /= 2 if finite else 8
                if damping < _LEAST_DAMPING:
                    raise ConvergenceError("The line search finds no better state.")
            y = trial
            if damping == 1 and self._is_small(following, y, max(scale, self._length(y))):
                return y + padded(following, spare)
        raise ConvergenceError(f"Newton's method has not converged in {_ITERATIONS} iterations.")

    def residual(self, y: Array) -> Array:
        """The equations. The state with the least residual so far is kept in `best`."""
        residual = self.equations.residual(y)
        with np.errstate(over="ignore", invalid="ignore"):
            norm = float(self._layout.norm(residual))
        if norm < self.best_residual:
            self.best, self.best_residual = y, norm
        return residual if np.isfinite(norm) else np.full_like(residual, np.nan)

    def inverse(self, pencil: Pencil, check: bool = False) -> Callable[[Array], Array]:
        """The Jacobian's inverse, or where it is singular that of a slightly shifted one."""
        solver = pencil.solver
        if not pencil.layout.tail:
            try:
                plain = shifted(pencil, 0.0)
                return lambda right: solver.solve(plain, right, 1e-6)
            except SingularMatrixError:
                pass
        if check:
            _require_determined(pencil, self.equations.constrained)
        self._rate = self._rate or slow_modes(pencil)[0]
        operator = shifted(pencil, 0.01 * SHIFT * self._rate)

        def refined(right: Array) -> Array:
            first = solver.solve(operator, right, 1e-6)
            solution: Array = first + solver.solve(operator, right - pencil.apply(first), 1e-6)
            return solution

        return refined

    def _length(self, vector: Array) -> float:
        equations = self.equations
        return float(equations.space.layout.norm(vector[: equations.size], equations.forms.weights))

    def _is_small(self, update: Array, y: Array, scale: float) -> bool:
        return self._length(update) <= self.tolerance * scale and self._is_settled(update, y, scale)

    def _is_settled(self, update: Array, y: Array, scale: float) -> bool:
        """Whether the constrained parameters have stopped moving, for all that G can tell."""
        size, count = self.equations.size, len(self.equations.constrained)
        if (
            not count
            or (np.abs(update[size:]) <= self.tolerance * np.abs(y[size : size + count])).all()
        ):
            return True
        pencil = self.equations.linearise(y)
        force = update[size:] @ pencil.columns
        return pencil.jacobian.is_rounding(y[:size], force * 1e-15 / self.tolerance, scale)

    def _is_rounding(
        self, pencil: Pencil, y: Array, residual: Array, update: Array, scale: float
    ) -> bool:
        size = self.equations.size
        if not pencil.jacobian.is_rounding(y[:size], residual[:size], scale):
            return False
        return not pencil.layout.tail or self._length(update) <= 1e-6 * scale


def _require_determined(pencil: Pencil, names: tuple[str, ...]) -> None:
    """Raise if the constraints' rows, or their parameters' columns, are dependent."""
    for what, fields, numbers in (
        ("does not depend on the unknown or on a free parameter", pencil.rows, pencil.corner),
        ("frees a parameter that has no effect", pencil.columns, pencil.corner.T),
    ):
        gram = pencil.field.dot(fields, fields)
        sizes = np.sqrt(gram.diagonal()) + np.linalg.norm(numbers, axis=1)
        for index, name in enumerate(names):
            count = index + 1
            scaling = 1 / np.maximum(sizes[:count], 1e-150)
            own = gram[:count, :count] + numbers[:count] @ numbers[:count].T
            if np.linalg.eigvalsh(own * scaling * scaling[:, None])[0] < 1e-14:
                raise ProblemError(
                    f"The constraint on {name!r} does not determine it: at the guess it {what}"
                    f"{', beyond those before it' * bool(index)}. Check the constraint, or start "
                    "from another guess."
                )
