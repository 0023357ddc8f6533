"""Newton's method with a line search that no unit can disturb.

A step is accepted when the next correction, with the same factorisation, is shorter than this
one (Deuflhard's natural monotonicity test).
"""

from itertools import pairwise

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.nonlinear.correction import NOISE, Correction, length
from p2px.nonlinear.inverter import Inverter, require_determined
from p2px.nonlinear.line_search import Trial
from p2px.problem.components import Components
from p2px.problem.equations import Equations

_ITERATIONS = 80
_LEAST_DAMPING = 1e-4


class Newton:
    """Solves equations at fixed values of their varying parameters, and keeps its best state.

    It gives up after `patience` steps that do not shrink.
    """

    def __init__(self, equations: Equations, tolerance: float, patience: int = _ITERATIONS) -> None:
        self.best: Array | None = None
        self.best_residual = np.inf
        self.is_doubtful = False
        """Whether the guess passed as it was, with a singular Jacobian. So would a state far out
        on an asymptote of G."""
        self.is_regular = False
        """Whether the last Jacobian has a factorisation with no zero pivot."""
        self._equations, self._tolerance, self._patience = equations, tolerance, patience
        self._layout = equations.space.layout.extended(len(equations.constrained))
        self._components = Components(equations)
        self._inverter = Inverter()
        self._largest = 0.0  # of the states so far

    def solve(self, y: Array) -> Array:
        """The solution from a guess, with phase conditions as they were last anchored."""
        with np.errstate(all="ignore"):
            self._largest = length(self._equations, y)
            try:
                return self._iterate(y)
            except ConvergenceError:
                # A singular solution at zero is approached too slowly.
                best = y if self.best is None else self.best
                if (zero := self._zero_solution(best, 1e-3 * self._largest)) is None:
                    raise
                return zero

    def _iterate(self, y: Array) -> Array:
        """Each return is a state with no residual at all, or one that `Correction` has passed."""
        residual = self._equations.residual(y)
        norm = self._noted(y, residual)
        if not np.isfinite(norm + self._largest):
            raise ConvergenceError("The residual holds NaN or overflow at the guess.")
        if not norm and not self._layout.tail:  # constraints have still to be checked
            return y
        approach, damping = _Approach(norm), 1.0
        while approach.steps < _ITERATIONS and approach.slow_steps <= self._patience:
            correction = self._correction(y, residual, is_first=not approach.steps)
            approach.see_correction(correction)
            self.is_doubtful = self._inverter.is_shifted and not approach.has_fallen
            if approach.is_credible and (solution := correction.solution_at_once()) is not None:
                return solution

            # Only a whole step can show that the iteration has stalled.
            may_be_noise = approach.is_credible and self._may_be_noise(correction)
            trial = correction.line.trial(1.0 if may_be_noise else min(1.0, 4 * damping))
            has_stalled = (
                not approach.drifts and trial.step == 1 and trial.length > 0.5 * correction.length
            )
            if has_stalled and (solution := self._stalled(correction, approach)) is not None:
                return solution

            trial = self._line_search(correction, trial)
            y, residual, damping = trial.y, trial.residual, trial.step
            approach.see_step(trial, self._noted(y, residual), self._inverter.is_shifted)
            vanished = min(1e-4 * correction.size, self._tolerance * self._largest)
            if (solution := self._zero_solution(y, vanished)) is not None:
                return solution
            if approach.is_credible and (solution := correction.solution_after(trial)) is not None:
                self.is_doubtful = False
                return solution
        raise ConvergenceError(f"Newton's method has not converged in {approach.steps} steps.")

    def _correction(self, y: Array, residual: Array, is_first: bool) -> Correction:
        equations = self._equations
        pencil = equations.linearise(y)
        if is_first:
            require_determined(pencil, equations.constrained)
        invert = self._inverter.inverse(pencil)
        self.is_regular = pencil.solver.options.direct and not self._inverter.is_shifted
        correction = Correction(
            equations, self._components, self._tolerance, y, residual, pencil, invert
        )
        if not np.isfinite(correction.length + correction.size):
            raise ConvergenceError("The Newton step holds NaN or overflow.")
        self._largest = max(self._largest, correction.size)
        return correction

    def _may_be_noise(self, correction: Correction) -> bool:
        noise = 1e-2 * NOISE if self._inverter.is_shifted else NOISE
        return correction.length <= max(noise * correction.size, self._tolerance * self._largest)

    def _stalled(self, correction: Correction, approach: "_Approach") -> Array | None:
        """The solution, if it is rounding that keeps a step from halving the correction."""
        if correction.length <= 1e-4 * correction.size:
            self._inverter.forget_shift()
        # Along a mode that is all but neutral, a little more than rounding is enough.
        if approach.has_fallen and correction.is_rounding(margin=100):
            return correction.solution_within_rounding()
        return correction.solution_if_noise()

    def _line_search(self, correction: Correction, trial: Trial) -> Trial:
        def shorten(refused: Trial) -> float:
            self._noted(refused.y, refused.residual)
            return refused.step / (2 if np.isfinite(refused.length) else 8)

        return correction.line.backtrack(trial, correction.is_shortened_by, shorten, _LEAST_DAMPING)

    def _noted(self, y: Array, residual: Array) -> float:
        """The residual's norm. The state with the least so far is kept in `best`."""
        norm = float(self._layout.norm(residual))
        if norm < self.best_residual:
            self.best, self.best_residual = y, norm
        return norm

    def _zero_solution(self, y: Array, within: float) -> Array | None:
        """The state with no field, if y is that near and it leaves no residual at all. No relative
        test can pass it. It is tried with the constrained parameters of y, and with zeros."""
        if length(self._equations, y) <= within:
            for count in dict.fromkeys([self._equations.size, len(self._layout)]):
                zero = np.concatenate([np.zeros(count), y[count:]])
                if not self._equations.defect_norm(zero):
                    return zero
        return None


class _Approach:
    """Whether the steps so far look like the way to a solution."""

    def __init__(self, residual: float) -> None:
        self.steps = self.slow_steps = 0
        self.has_fallen = not residual
        self._first_residual = residual
        self._began_near = False
        self._length = self._last_length = self._size = np.inf
        self._strides: list[float] = []

    @property
    def is_credible(self) -> bool:
        """Whether a small correction can be believed.

        A huge state or Jacobian makes any correction look small, so the residual must have fallen
        too, unless the guess was near. On an asymptote it falls for ever, in steps of one length.
        """
        return (not self.steps or self._began_near or self.has_fallen) and not self.drifts

    @property
    def drifts(self) -> bool:
        """Whether the last steps have all had about one length."""
        last = self._strides[-4:]
        return len(last) == 4 and all(0.95 * a < b < 1.5 * a for a, b in pairwise(last))

    def see_correction(self, correction: Correction) -> None:
        """Take note of the correction at the present state."""
        self._last_length, self._length = self._length, correction.length
        self._size = correction.size
        self._began_near |= not self.steps and correction.length <= 1e-3 * correction.size

    def see_step(self, trial: Trial, residual: float, is_shifted: bool) -> None:
        """Take note of the part of it that was taken, and of the residual's norm after it."""
        self.steps += 1
        self.slow_steps += trial.step < 1 or self._length > 0.9 * self._last_length
        self.has_fallen = residual <= 1e-3 * self._first_residual
        if self._length > NOISE * self._size and not is_shifted:
            self._strides.append(trial.step * self._length)
