"""PETSc's TS takes the steps and estimates their errors, while `Dynamics` does the algebra."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from p2px.errors import ConvergenceError
from p2px.linalg.krylov import Shell
from p2px.linalg.layout import Array, padded
from p2px.linalg.options import PREFIX, in_database
from p2px.timestepping.dynamics import Dynamics

_ROSENBROCK = {"ts_type": "rosw", "ts_rosw_type": "ra34pw2", "snes_type": "ksponly"}
# A Rosenbrock method loses its order when what multiplies y' depends on y, or anything on t.
_BACKWARD = {"ts_type": "bdf", "ts_bdf_order": 2, "snes_type": "python"}
_NEWTON_ITERATIONS = 6


class TimeStepper:
    """One TS. `allowed(y)` is the error that each component may have in a step to y."""

    def __init__(
        self, dynamics: Dynamics, t: float, y: Array, allowed: Callable[[Array], Array]
    ) -> None:
        self.is_stale = False
        """Set it to have the next step factorise anew."""
        self._dynamics, self._allowed = dynamics, allowed
        self._error: Exception | None = None
        self._inverse = Shell(dynamics.layout, self._solve)
        self._mat = Shell(dynamics.layout, self._solve).matrix()  # only its sizes are used
        self._solution, self._tolerances = self._mat.createVecs()
        self._work = self._solution.duplicate()
        self._tolerances.set(1.0)
        # PETSc takes a plain mean over all entries. These factors make it an integral.
        weights = padded(dynamics.pencil.weights, dynamics.layout.tail) * dynamics.differential
        self._spread = 1 / np.sqrt(np.maximum(weights * self._solution.getSize(), 1e-200))
        self._ts: Any = None
        self.restart(t, y)

    def restart(self, t: float, y: Array) -> None:
        """Begin at this state, with no earlier steps."""
        if self._ts is not None:
            self._ts.destroy()
        self._ts = ts = PETSc.TS().create(self._dynamics.layout.comm)
        ts.setOptionsPrefix(PREFIX)
        ts.setIFunction(self._function, self._work)
        ts.setIJacobian(self._jacobian, self._mat)
        method = _BACKWARD if self._dynamics.is_quasilinear else _ROSENBROCK
        with in_database({**method, "ts_adapt_type": "basic", "ksp_type": "preonly"}):
            ts.setFromOptions()
        snes = ts.getSNES()
        if self._dynamics.is_quasilinear:
            snes.setPythonContext(_Newton(self._iterate))
        else:
            snes.getKSP().getPC().setType("python")
            snes.getKSP().getPC().setPythonContext(self._inverse)
        ts.setTolerances(rtol=0.0, atol=self._tolerances)
        ts.setStepLimits(1e-300, 1e300)
        ts.setMaxTime(1e300)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxSNESFailures(2**30)  # PETSc's code for no limit differs between versions
        ts.setErrorIfStepFails(False)
        ts.setTime(t)
        self._inverse.write(y, self._solution)
        ts.setSolution(self._solution)

    def step(self, y: Array, length: float) -> tuple[Array, float, float]:
        """A step of at most this length: the new state, the length taken and the next one's.

        After a `ConvergenceError` it must be restarted.
        """
        ts, self._error, self._start = self._ts, None, y
        self._inverse.write(y, self._solution)
        if not self._dynamics.is_quasilinear:
            ts.setTime(0.0)  # so that no digit of the length is lost
        before, rejected = ts.getTime(), ts.getStepRejections()
        ts.setTimeStep(length)
        ts.step()
        rejected = ts.getStepRejections() - rejected
        self._dynamics.equations.statistics.rejected_steps += rejected
        if self._error is not None:
            raise self._error
        if ts.getConvergedReason() < 0:
            raise ConvergenceError("No step is accurate enough.")
        taken = ts.getTime() - before if rejected else length
        return self._inverse.read(self._solution), taken, ts.getTimeStep()

    def destroy(self) -> None:
        """Free the PETSc objects now. Collective."""
        for item in (self._ts, self._mat, self._solution, self._tolerances, self._work):
            item.destroy()

    def _guarded(self, action: Callable[[], Any]) -> Any:
        """No exception may unwind through PETSc. After one, callbacks return zeros."""
        if self._error is None:
            try:
                return action()
            except Exception as error:
                self._error = error
        return np.zeros(len(self._dynamics.layout))

    def _solve(self, right: Array) -> Array:
        solution: Array = self._guarded(lambda: self._dynamics.solve(right))
        return solution

    def _function(self, _: Any, t: float, state: Any, y_dot: Any, defect: Any) -> None:
        dynamics, y = self._dynamics, self._inverse.read(state)
        dynamics.equations.time = t

        def evaluate() -> Array:
            values = dynamics.defect(y, self._inverse.read(y_dot))
            if not np.isfinite(dynamics.layout.norm(values)):
                raise ConvergenceError("G holds NaN or overflow.")
            # The last call of a step is at its end, and PETSc judges the step after it.
            self._last_allowed = self._allowed(y)
            tolerances = dynamics.error_scales.components.spread(self._last_allowed)
            tolerances = np.append(tolerances, np.ones(dynamics.layout.tail))
            self._inverse.write(tolerances * self._spread, self._tolerances)
            return values

        self._inverse.write(self._guarded(evaluate), defect)

    def _jacobian(self, _: Any, t: float, state: Any, y_dot: Any, shift: float, *mats: Any) -> None:
        dynamics = self._dynamics
        dynamics.equations.time = t
        # Newton's method makes up for a shift that is only close.
        if self.is_stale or not dynamics.has_shift(
            shift, 0.15 if dynamics.is_quasilinear else 1e-9
        ):
            y = self._inverse.read(state) if dynamics.is_quasilinear else self._start
            self._guarded(lambda: dynamics.factorise(y, shift))
            self.is_stale = False

    def _iterate(self, snes: Any, state: Any) -> bool:
        """Solve an implicit step by chord iterations. Returns whether they converged."""
        dynamics, read = self._dynamics, self._inverse.read
        snes.computeJacobian(state, self._mat, self._mat)
        last = np.inf
        for _ in range(_NEWTON_ITERATIONS):
            snes.computeFunction(state, self._work)
            y = read(state)
            update = -self._solve(read(self._work))
            if self._error is not None:
                return True
            self._inverse.write(y + update, state)
            scales = dynamics.error_scales.scales(y + update)
            length = dynamics.error_scales.length(update, scales)
            # The unknowns without error control may be a hundred times less exact.
            relative = (self._last_allowed / scales)[dynamics.error_scales.evolves].min()
            limits = scales * relative * np.where(dynamics.error_scales.evolves, 0.1, 10.0)
            if dynamics.error_scales.length(update, limits) <= 1:
                return True
            if length > 0.2 * last:
                self.is_stale = True
                snes.computeJacobian(state, self._mat, self._mat)
            last = length
        self.is_stale = True
        return False


class _Newton:
    """The context of a Python SNES."""

    def __init__(self, iterate: Callable[[Any, Any], bool]) -> None:
        self._iterate = iterate

    def solve(self, snes: Any, _: Any, state: Any) -> None:
        reasons = PETSc.SNES.ConvergedReason
        converged = self._iterate(snes, state)
        snes.setConvergedReason(reasons.CONVERGED_ITS if converged else reasons.DIVERGED_MAX_IT)
