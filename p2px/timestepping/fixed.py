"""Linearly implicit steps of one length, at the price of one solve each.

A step is one chord iteration on the two-step backward formula (BDF2), from the linear
extrapolation of the last two states. That is of second order however old the Jacobian is.
"""

from contextlib import closing

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.timestepping.controlled import Controlled
from p2px.timestepping.dynamics import Dynamics, Memory

_ACCURATE = 0.05  # the part of a step's correction that its iteration may leave undone
_SECOND_ITERATIONS = 12  # second iterations that cost about as much as a factorisation
_STEPS_BETWEEN_CHECKS = 25
_CONTROLLED_TOLERANCE = 1e-3


class Fixed:
    """Steps on from the state `y` at the time `t`. Times between two steps are interpolated."""

    def __init__(self, dynamics: Dynamics, t: float, y: Array, dt: float) -> None:
        self.t, self.y = t, y
        self._dynamics, self._dt, self._origin = dynamics, dt, t
        self._shift = 1.5 / dt
        self._count = self._second_iterations = 0
        self._newest = self._previous = y

    @property
    def is_between_steps(self) -> bool:
        """Whether `y` is interpolated."""
        return self._origin + self._count * self._dt - self.t > 1e-6 * self._dt

    def advance(self, limit: float) -> None:
        """Go to the end of the next step, or to the limit if that comes first."""
        if not self.is_between_steps:
            self._step()
        end = self._origin + self._count * self._dt
        self.t = limit if limit < end + 1e-6 * self._dt else end
        self.y = self._newest
        if self.is_between_steps:
            self.y = self._newest + (self._previous - self._newest) * (end - self.t) / self._dt

    def memory(self) -> Memory:
        """For `recall`."""
        numbers = {"origin": self._origin, "count": self._count, "repairs": self._second_iterations}
        states = {"newest": self._newest, "previous": self._previous}
        return self._dynamics.memory() | Memory(numbers, states)

    def recall(self, memory: Memory) -> None:
        """Restore the state of a saved stepper."""
        self._dynamics.recall(memory)
        self._origin, self._count, self._second_iterations = (
            memory.numbers[name] for name in ("origin", "count", "repairs")
        )
        self._newest, self._previous = memory.states["newest"], memory.states["previous"]

    def close(self) -> None:
        """It holds nothing to free."""

    def _step(self) -> None:
        y, previous = self._newest, self._previous
        try:
            if self._count:
                new = self._implicit(2 * y - previous, (4 * y - previous) / 3, self._count + 1)
            else:  # Euler steps of two thirds of the length have the same matrix
                first = self._implicit(y, y, 2 / 3)
                new = (first + self._implicit(first, first, 4 / 3)) / 2
        except ConvergenceError:
            new = self._controlled_step()
        self._newest, self._previous, self._count = new, y, self._count + 1
        self._dynamics.error_scales.update(new)

    def _implicit(self, y: Array, base: Array, steps: float) -> Array:
        """Solve shift M (y - base) + F(t, y) = 0 from a guess, as a rule with one iteration. The
        time is so many steps from the origin."""
        self._dynamics.equations.time = self._origin + steps * self._dt
        dynamics, error_scales, shift = self._dynamics, self._dynamics.error_scales, self._shift
        is_fresh = not dynamics.has_shift(shift) or self._second_iterations >= _SECOND_ITERATIONS
        is_due, first = self._count % _STEPS_BETWEEN_CHECKS == 0, None
        for _ in range(5):
            if is_fresh:
                dynamics.factorise(y, shift)
                self._second_iterations = 0
            defect = dynamics.defect(y, shift * (y - base))
            update = -dynamics.solve(defect)
            trial = y + update
            left = dynamics.defect(trial, shift * (trial - base))
            # This costs nothing, but it may misjudge rows of different kinds.
            looks_accurate = dynamics.rough_size(left) <= _ACCURATE * dynamics.rough_size(defect)
            is_due = is_due or dynamics.mass_moves
            if (looks_accurate and not is_due) or dynamics.is_rounding(trial, left):
                return trial
            scales, length, error = error_scales.scales(trial), 1.0, np.inf
            if np.isfinite(dynamics.rough_size(left)):
                following = -dynamics.solve(left)
                length, error = (
                    error_scales.length(update, scales),
                    error_scales.length(following, scales),
                )
            first, accurate = first or length, _ACCURATE
            # An old Jacobian's effect shrinks with the step. An old mass matrix's does not.
            if dynamics.mass_moves and (
                change := error_scales.length(trial - self._newest, scales)
            ):
                accurate = min(accurate, 0.1 * first / change)
            if error <= accurate * min(first, 1.0):
                return trial
            if error <= accurate**0.5 * min(length, 0.25):  # a second iteration squares it
                self._second_iterations += 1
                improved: Array = trial + following
                if np.isfinite(dynamics.layout.norm(dynamics.residual(improved))):
                    return improved
            if error < 0.5 * length:
                y = trial
            elif is_fresh:
                break
            is_fresh = is_due = True
        raise ConvergenceError("The step is too long for the nonlinearity.")

    def _controlled_step(self) -> Array:
        """Cross one step with error control, which also tells a hard step from a blow-up."""
        dynamics, start = self._dynamics, self._origin + self._count * self._dt
        dynamics.equations.statistics.rejected_steps += 1
        with closing(
            Controlled(dynamics, start, self._newest, _CONTROLLED_TOLERANCE, self._dt)
        ) as inner:
            while inner.t < start + self._dt:
                inner.advance(start + self._dt)
            return inner.y
