"""Steps with error control, whose length changes only when that pays for a factorisation."""

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.timestepping.dynamics import Dynamics, Memory
from p2px.timestepping.petsc_ts import TimeStepper

WORTHWHILE_GROWTH = 1.5
_STALE = 0.02  # the most relative error that an old Jacobian may cause in a linear solve
SHORTEST = 1e-12  # of the time so far


def first_length(dynamics: Dynamics, duration: float) -> float:
    """A step that is short enough for the fastest modes."""
    return 1 / max(dynamics.fastest_rate, 1e3 / duration)


def relative_error(tol: float, change: float) -> float:
    """The error allowed in a step with this relative change. It is small against that change too,
    or long steps would damp a small perturbation of an unstable state."""
    return float(min(tol, tol**0.5 / 3 * change))


class Controlled:
    """Steps on from the state `y` at the time `t`, in a run of about this duration."""

    is_between_steps = False

    def __init__(
        self,
        dynamics: Dynamics,
        t: float,
        y: Array,
        tol: float,
        duration: float,
        longest: float = np.inf,
    ) -> None:
        self.t, self.y = t, y
        self._dynamics, self._tol = dynamics, tol
        self._first = first_length(dynamics, duration)
        self._longest = longest
        self._length = self._first
        # The relative change in a recent step, and that step's length.
        self._recent_change = (0.0, self._first)
        self._stepper = TimeStepper(dynamics, t, y, self._allowed)

    def advance(self, limit: float) -> None:
        """Take one step, which ends at the limit if that is near."""
        dynamics, cause = self._dynamics, ""
        while True:
            if self._length < SHORTEST * max(self.t, 1e-6 * self._first):
                raise ConvergenceError(
                    f"The step has shrunk to {self._length:.1e}. {cause}".strip()
                )
            self._length, dynamics.equations.time = min(self._length, self._longest), self.t
            # Equal steps up to a limit that is near avoid a tiny last step.
            count = np.ceil((limit - self.t) / self._length - 1e-6)
            length = (limit - self.t) / max(count, 1) if count <= 4 else self._length
            before = dynamics.residual(self.y)
            try:
                y, taken, proposed = self._stepper.step(self.y, length)
                y = self._finished(y, before)
                break
            except ConvergenceError as error:
                cause, self._length = str(error), length / 4
                dynamics.equations.statistics.rejected_steps += 1
                self._stepper.restart(self.t, self.y)
                self._stepper.is_stale = True
        if proposed < taken:
            self._length = 0.85 * proposed
        elif taken < length or proposed > WORTHWHILE_GROWTH * self._length:
            self._length = taken if taken < length else 0.9 * proposed
        change, decayed = (
            self._change(y),
            self._recent_change[0] * np.exp(-2 * taken / self._recent_change[1]),
        )
        self._recent_change = (
            (change, taken) if change >= decayed else (float(decayed), self._recent_change[1])
        )
        self.t = limit if count <= 1 and taken == length else self.t + taken
        self.y = y
        dynamics.error_scales.update(y)

    def memory(self) -> Memory:
        """For `recall`."""
        numbers = {
            "length": self._length,
            "pace": self._recent_change,
            "stale": self._stepper.is_stale,
        }
        return self._dynamics.memory() | Memory(numbers)

    def recall(self, memory: Memory) -> None:
        """Restore the state of a saved stepper."""
        self._dynamics.recall(memory)
        self._length, self._recent_change = memory.numbers["length"], tuple(memory.numbers["pace"])
        self._stepper.is_stale = memory.numbers["stale"]

    def close(self) -> None:
        """Free the PETSc objects now. Collective."""
        self._stepper.destroy()

    def _change(self, y: Array) -> float:
        error_scales = self._dynamics.error_scales
        return error_scales.length(
            (y - self.y) * self._dynamics.differential, error_scales.scales(y)
        )

    def _allowed(self, y: Array) -> Array:
        """The error allowed in each component."""
        change, error_scales = (
            max(self._change(y), self._recent_change[0]),
            self._dynamics.error_scales,
        )
        allowed: Array = error_scales.scales(y) * relative_error(self._tol, change)
        return np.maximum(allowed, error_scales.noise + 1e-140)

    def _finished(self, y: Array, before: Array) -> Array:
        """The end of a step, projected on the algebraic equations. May mark the Jacobian stale."""
        dynamics, error_scales = self._dynamics, self._dynamics.error_scales
        if not np.isfinite(dynamics.layout.norm(dynamics.residual(y))):
            raise ConvergenceError("G holds NaN or overflow.")
        if dynamics.is_quasilinear:
            return y
        scales, change = error_scales.scales(y), y - self.y
        remainder = dynamics.residual(y) - before - dynamics.pencil.apply(change)
        if not dynamics.is_rounding(y, remainder):
            error = error_scales.length(dynamics.solve(remainder, 1e-2), scales)
            # The error estimate misses an old Jacobian's effect in equations that are very stiff or
            # have no time derivative.
            is_linear = dynamics.is_rounding(y, remainder * dynamics.algebraic)
            allowed = self._tol ** (1 / 3) if is_linear else self._tol**0.5 / 2
            self._stepper.is_stale = error > min(allowed, _STALE) * error_scales.length(
                change, scales
            )
        for _ in range(5):
            violation = dynamics.residual(y) * dynamics.algebraic
            if dynamics.is_rounding(y, violation):
                return y
            update = dynamics.solve(violation, 1e-3)
            y = y - update
            if error_scales.length(update, scales) <= self._tol:
                return y
        raise ConvergenceError("The equations without a time derivative cannot be satisfied.")
