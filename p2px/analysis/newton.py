"""Newton's method with a line search that no unit can disturb.

A step is accepted when the next correction, with the same factorisation, is shorter than this
one (Deuflhard's natural monotonicity test).
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from p2px.analysis.components import Components
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.inverse import SingularMatrixError
from p2px.linalg.layout import Array, padded
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import Shifted, shifted
from p2px.problem.equations import Equations
from p2px.systems.scales import SHIFT, slow_modes

_ITERATIONS = 80
_LEAST_DAMPING = 1e-4
_NOISE = 1e-6  # the relative size up to which a correction may be rounding alone


class Newton:
    """Solves equations at fixed values of their varying parameters, and keeps its best state."""

    def __init__(self, equations: Equations, tolerance: float, patience: int = _ITERATIONS) -> None:
        self.equations = equations
        self.tolerance = tolerance
        self.best: Array | None = None
        self.best_residual = np.inf
        self.is_doubtful = False
        """Whether the guess passed as it was, with a singular Jacobian. So would a state far out
        on an asymptote of G."""
        self._patience = patience  # with steps that do not shrink
        self._layout = equations.space.layout.extended(len(equations.constrained))
        self._components = Components(equations)
        self._rate: float | None = None
        self._is_shifted = False

    def solve(self, y: Array) -> Array:
        """The solution from a guess, with phase conditions as they were last anchored."""
        with np.errstate(all="ignore"):
            self._largest = self._length(y)
            try:
                return self._iterate(y)
            except ConvergenceError:
                # A singular solution at zero is approached too slowly.
                best = y if self.best is None else self.best
                has_shrunk = self._length(best) <= 1e-3 * self._largest
                if has_shrunk and (zero := self._zero_solution(best)) is not None:
                    return zero
                raise

    def _iterate(self, y: Array) -> Array:
        spare = len(y) - len(self._layout)
        residual = self.residual(y)
        initial = float(self._layout.norm(residual))
        if not np.isfinite(initial):
            raise ConvergenceError("The residual holds NaN or overflow at the guess.")
        if not initial and not self._layout.tail:
            return y
        damping, last, worst, slow, was_near = 1.0, np.inf, 0.0, 0, False
        strides: list[float] = []
        for iteration in range(_ITERATIONS):
            pencil = self.equations.linearise(y)
            invert = self.inverse(pencil, check=iteration == 0)
            update = -invert(residual)
            length, size = self._length(update), self._length(y)
            if not np.isfinite(length):
                raise ConvergenceError("The Newton step holds NaN or overflow.")
            self._largest = max(self._largest, size)
            # A huge state or Jacobian makes any correction look small, so the residual must have
            # fallen too. On an asymptote it falls for ever, in steps of one length.
            was_near = was_near or (iteration == 0 and length <= 1e-3 * size)
            has_fallen = self._layout.norm(residual) <= 1e-3 * initial
            is_credible = (was_near or has_fallen or iteration == 0) and not _drifts(strides)
            # Beside the others, a component in tiny units looks converged while it is not.
            worst, before = self._largest_part(update, y), worst
            is_credible = is_credible and not self.tolerance**0.5 < worst < 0.7 * before
            self.is_doubtful = self._is_shifted and not has_fallen
            if is_credible and self._is_rounding(pencil, y, residual):
                return y + padded(update, spare) if length <= _NOISE * size else y
            if is_credible and self._is_small(update, y):
                return y + padded(update, spare)
            slow, last = slow + (damping < 1 or length > 0.9 * last), length
            if slow > self._patience:
                break
            damping = min(1.0, 4 * damping)
            # A shifted inverse understates the correction along a null vector.
            noise = (1e-2 * _NOISE if self._is_shifted else _NOISE) * size
            may_be_noise = length <= max(noise, self.tolerance * self._largest)
            # The field may be right already, while a constraint's parameter has far to go.
            may_be_noise = may_be_noise and self._is_settled(update * 1e-3, y, size)
            # Along a mode that is all but neutral, a little more than rounding is enough to stall.
            is_close = has_fallen and self._is_rounding(pencil, y, residual / 100)
            while True:
                trial = y + damping * padded(update, spare)
                residual = self.residual(trial)
                finite = np.isfinite(self._layout.norm(residual))
                following = -invert(residual) if finite else residual
                left = self._length(following)
                if is_credible and left > 0.5 * length:
                    if is_close or (may_be_noise and self._is_linear(y, update, invert)):
                        return y
                    may_be_noise = False
                    if length <= 1e-4 * size:  # a shift that suited the guess may not suit here
                        self._rate = None
                if left <= (1 - damping / 4) * length + 1e-8 * size:
                    break
                damping /= 2 if finite else 8
                if damping < _LEAST_DAMPING:
                    raise ConvergenceError("The line search finds no better state.")
            y = trial
            if length > _NOISE * size and not self._is_shifted:
                strides.append(damping * length)
            vanishes = self._length(y) <= min(1e-4 * size, self.tolerance * self._largest)
            if vanishes and (zero := self._zero_solution(y)) is not None:
                return zero
            has_fallen = self._layout.norm(residual) <= 1e-3 * initial
            converges = damping == 1 and left <= 0.1 * length and (was_near or has_fallen)
            if converges and not _drifts(strides) and self._is_small(following, y):
                self.is_doubtful = False
                return y + padded(following, spare)
        raise ConvergenceError(f"Newton's method has not converged in {iteration + 1} steps.")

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
                if not (solver.options.direct and _is_singular(plain)):
                    self._is_shifted = False
                    return lambda right: solver.solve(plain, right, 1e-6)
            except SingularMatrixError:
                pass
        self._is_shifted = True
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

    def _largest_part(self, update: Array, y: Array) -> float:
        """The largest change in a component, relative to that component."""
        changes, sizes = self._components.sizes(update), self._components.sizes(y)
        return float((changes / (sizes + 1e-30 * sizes.max() + 1e-300)).max())

    def _is_small(self, update: Array, y: Array) -> bool:
        size = self._length(y)
        return (
            self._length(update) <= self.tolerance * size
            and self._largest_part(update, y) <= self.tolerance**0.5
            and self._is_settled(update, y, size)
        )

    def _is_linear(self, y: Array, update: Array, invert: Callable[[Array], Array]) -> bool:
        """Whether the Jacobian is all but constant along the update. If the iteration stalls
        none the less, the cause is rounding in G, and a solution is that near (Kantorovich)."""
        spare = len(y) - len(self._layout)
        there = self.equations.linearise(y + 2 * padded(update, spare)).apply(update)
        change = there - self.equations.linearise(y).apply(update)
        if not np.isfinite(self._layout.norm(change)):
            return False
        return self._length(invert(change)) <= 0.1 * self._length(update)

    def _zero_solution(self, y: Array) -> Array | None:
        """The state with no field, if it solves the equations: no relative test can tell that."""
        for count in dict.fromkeys([self.equations.size, len(self._layout)]):
            zero = np.concatenate([np.zeros(count), y[count:]])
            if not self.equations.residual_norm(zero):
                return zero
        return None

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

    def _is_rounding(self, pencil: Pencil, y: Array, residual: Array) -> bool:
        size = self.equations.size
        field, parameters = y[:size], y[size : len(self._layout)]
        if not pencil.jacobian.is_rounding(field, residual[:size], self._length(y)):
            return False
        terms = pencil.field.dot(np.abs(pencil.rows), np.abs(field))
        terms = terms + np.abs(pencil.corner) @ np.abs(parameters)
        return bool((np.abs(residual[size:]) <= 1e-13 * terms).all())


def _drifts(strides: list[float]) -> bool:
    """Whether the last steps have failed to shrink."""
    return len(strides) > 3 and all(0.95 * a < b < 1.5 * a for a, b in pairwise(strides[-4:]))


def _is_singular(operator: Shifted) -> bool:
    """Whether a pivot is zero but for rounding. Solutions are then noise of any size."""
    pencil = operator.pencil
    probe = pencil.jacobian.row_sizes * (0.5 + pencil.random(4000))
    response = operator.invert(probe)
    return not np.isfinite(pencil.field.norm(response)) or pencil.jacobian.is_rounding(
        response, 0.03 * probe
    )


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
