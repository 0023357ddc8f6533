"""Steps with error control, whose length changes only when that pays for a factorisation."""

import numpy as np

from p2px.analysis.timestepping.flow import Flow, Memory
from p2px.analysis.timestepping.petsc_ts import TimeStepper
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array

_WORTHWHILE_GROWTH = 1.5
_STALE = 0.02  # the most relative error that an old Jacobian may cause in a linear solve
_SHORTEST = 1e-12  # of the time so far


class Controlled:
    """Steps on from the state `y` at the time `t`, in a run of about this duration."""

    is_between_steps = False

    def __init__(self, flow: Flow, t: float, y: Array, tol: float, duration: float) -> None:
        self.t, self.y = t, y
        self._flow, self._tol = flow, tol
        self._first = 1 / max(flow.pencil.fastest_rate, 1e3 / duration)
        self._length = self._first
        # The relative change in a recent step, and that step's length.
        self._pace = (0.0, self._first)
        self._stepper = TimeStepper(flow, t, y, self._allowed)

    def advance(self, limit: float) -> None:
        """Take one step, which ends at the limit if that is near."""
        flow, cause = self._flow, ""
        while True:
            if self._length < _SHORTEST * max(self.t, 1e-6 * self._first):
                raise ConvergenceError(
                    f"The step has shrunk to {self._length:.1e}. {cause}".strip()
                )
            # Equal steps up to a limit that is near leave no sliver.
            count = np.ceil((limit - self.t) / self._length - 1e-6)
            length = (limit - self.t) / max(count, 1) if count <= 4 else self._length
            before = flow.force(self.y)
            try:
                y, taken, proposed = self._stepper.step(self.y, length)
                y = self._finished(y, before)
                break
            except ConvergenceError as error:
                cause, self._length = str(error), length / 4
                flow.equations.statistics.rejected_steps += 1
                self._stepper.restart(self.t, self.y)
                self._stepper.is_stale = True
        if proposed < taken:
            self._length = 0.85 * proposed
        elif taken < length or proposed > _WORTHWHILE_GROWTH * self._length:
            self._length = taken if taken < length else 0.9 * proposed
        change, faded = self._change(y), self._pace[0] * np.exp(-2 * taken / self._pace[1])
        self._pace = (change, taken) if change >= faded else (float(faded), self._pace[1])
        self.t = limit if count <= 1 and taken == length else self.t + taken
        self.y = y
        flow.gauge.see(y)

    def memory(self) -> Memory:
        """For `recall`."""
        numbers = {"length": self._length, "pace": self._pace, "stale": self._stepper.is_stale}
        return self._flow.memory() | Memory(numbers)

    def recall(self, memory: Memory) -> None:
        """Go on as another stepper would have."""
        self._flow.recall(memory)
        self._length, self._pace = memory.numbers["length"], tuple(memory.numbers["pace"])
        self._stepper.is_stale = memory.numbers["stale"]

    def close(self) -> None:
        """Free the PETSc objects now. Collective."""
        self._stepper.destroy()

    def _change(self, y: Array) -> float:
        gauge = self._flow.gauge
        return gauge.length((y - self.y) * self._flow.differential, gauge.scales(y))

    def _allowed(self, y: Array) -> Array:
        """The error allowed in each component. It is small against the step's own change too,
        or long steps would damp a small perturbation of an unstable state."""
        change, gauge = max(self._change(y), self._pace[0]), self._flow.gauge
        allowed: Array = gauge.scales(y) * min(self._tol, self._tol**0.5 / 3 * change)
        return np.maximum(allowed, gauge.noise + 1e-140)

    def _finished(self, y: Array, before: Array) -> Array:
        """The end of a step, put back on the algebraic equations. Judges the factorisation too."""
        flow, gauge = self._flow, self._flow.gauge
        if not np.isfinite(flow.layout.norm(flow.force(y))):
            raise ConvergenceError("G holds NaN or overflow.")
        if flow.is_quasilinear:
            return y
        scales, change = gauge.scales(y), y - self.y
        missed = flow.force(y) - before - flow.pencil.apply(change)
        if not flow.is_rounding(y, missed):
            error = gauge.length(flow.solve(missed, 1e-2), scales)
            # The error estimate is blind to an old Jacobian in equations that are very stiff or
            # have no time derivative.
            is_linear = flow.is_rounding(y, missed * flow.algebraic)
            allowed = self._tol ** (1 / 3) if is_linear else self._tol**0.5 / 2
            self._stepper.is_stale = error > min(allowed, _STALE) * gauge.length(change, scales)
        for _ in range(5):
            violation = flow.force(y) * flow.algebraic
            if flow.is_rounding(y, violation):
                return y
            update = flow.solve(violation, 1e-3)
            y = y - update
            if gauge.length(update, scales) <= self._tol:
                return y
        raise ConvergenceError("The equations without a time derivative cannot be satisfied.")
