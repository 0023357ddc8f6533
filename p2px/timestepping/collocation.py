"""Radau steps for structures and forced problems: with error control, or of a fixed length."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.timestepping.controlled import SHORTEST, WORTHWHILE_GROWTH, first_length, relative_error
from p2px.timestepping.dynamics import Dynamics, Memory
from p2px.timestepping.radau import Motion, Radau


@dataclass(frozen=True)
class _Control:
    order: int = 4
    """The power of the step's length in its error estimate."""
    safety: float = 0.85
    factors: tuple[float, float] = (0.1, 8.0)
    """The least and the most by which one step's length may differ from the last."""
    decay: float = 0.75
    """Of a remembered error or change, in each step. It outlasts an oscillation's zeros."""
    fixed_tolerance: float = 1e-6
    """For the iterations within a fixed step, and for the shorter steps if they fail."""
    velocity_margin: float = 4.0
    """The estimate for the velocity is the other one times 3.6 / length, in a smooth motion."""
    jump: float = 1e-9
    """Of the time so far: a forced step so short crosses a jump, and is taken with any error."""


_CONTROL = _Control()


@dataclass
class _Pace:
    """What the steps so far tell the next one."""

    length: float
    error: float = 0.0
    """The largest lately, as it would be with that length."""
    change: float = 0.0
    """The largest relative change in a step lately."""
    rejected: tuple[float, float] = (0.0, 0.0)
    """The end and the length of the rejected step that the present ones make up for."""
    allowed: list[float] = field(default_factory=list)
    """The error that it was allowed, which is the only scale of a force that sets in."""
    has_jumped: bool = False


class Collocation:
    """Steps on from a motion, in a run of about this duration."""

    is_between_steps = False

    def __init__(
        self, dynamics: Dynamics, start: Motion, tol: float, dt: float | None, duration: float
    ) -> None:
        self.motion = start
        self._dynamics, self._dt, self._origin = dynamics, dt, start.t
        self._tol = tol if dt is None else _CONTROL.fixed_tolerance
        self._radau = Radau(dynamics, self._tol)
        self._first = first_length(dynamics, duration)
        self._longest = dynamics.longest_step(start.y, duration)
        self._pace = _Pace(min(self._first, self._longest))

    @property
    def t(self) -> float:
        """The time."""
        return self.motion.t

    @property
    def y(self) -> Array:
        """The state."""
        return self.motion.y

    def advance(self, limit: float) -> None:
        """Take one step, which ends at the limit if that is near."""
        if (dt := self._dt) is None:
            self._controlled_step(limit)
            return
        end = self._origin + dt * (1 + np.floor((self.t - self._origin) / dt + 1e-6))
        end = limit if limit < end + 1e-6 * dt else float(end)
        length = dt if abs(end - self.t - dt) < 1e-6 * dt else end - self.t
        try:
            stages = self._radau.stages(self.motion, length, self._allowed)
            self._accept(replace(self._radau.end(self.motion, length, stages), t=end))
        except ConvergenceError:
            self._dynamics.equations.statistics.rejected_steps += 1
            self._pace.length, self._pace.error = length / 2, 0.0
            while self.t < end:
                self._controlled_step(end)

    def memory(self) -> Memory:
        """For `recall`."""
        numbers = asdict(self._pace) | {"stale": self._radau.is_stale, "origin": self._origin}
        states = {"velocity": self.motion.velocity, "acceleration": self.motion.acceleration}
        return self._dynamics.memory() | Memory(numbers, states)

    def recall(self, memory: Memory) -> None:
        """Restore the state of a saved stepper."""
        self._dynamics.recall(memory)
        self._pace = _Pace(**{name: memory.numbers[name] for name in asdict(self._pace)})
        self._radau.is_stale, self._origin = memory.numbers["stale"], memory.numbers["origin"]
        self.motion = Motion(
            self.t, self.y, memory.states["velocity"], memory.states["acceleration"]
        )

    def close(self) -> None:
        """It holds nothing to free."""

    def _controlled_step(self, limit: float) -> None:
        dynamics, pace, cause = self._dynamics, self._pace, ""
        while True:
            if pace.length < SHORTEST * max(self.t, 1e-6 * self._first):
                raise ConvergenceError(f"The step has shrunk to {pace.length:.1e}. {cause}".strip())
            # Equal steps up to a limit that is near avoid a tiny last step.
            count = np.ceil((limit - self.t) / pace.length - 1e-6)
            length = float((limit - self.t) / max(count, 1) if count <= 4 else pace.length)
            try:
                end, error = self._attempt(length)
            except ConvergenceError as failure:
                cause, pace.length = str(failure), length / 3
            else:
                is_short = length < _CONTROL.jump * max(self.t, self._first)
                if error <= 1 or (dynamics.is_forced and is_short and not pace.has_jumped):
                    break
                pace.length = length * self._factor(error)
                pace.allowed = self._allowed(end.y).tolist() if dynamics.is_forced else [0.0]
                if self.t >= pace.rejected[0]:
                    pace.rejected = (end.t, length)
            pace.error = 0.0
            dynamics.equations.statistics.rejected_steps += 1
        pace.has_jumped = error > 1
        if not pace.has_jumped:
            self._choose_length(error * (pace.length / length) ** _CONTROL.order)
        self._accept(replace(end, t=limit) if count <= 1 else end)

    def _attempt(self, length: float) -> tuple[Motion, float]:
        """The end of a step, and its error beside what is allowed."""
        dynamics, start = self._dynamics, self.motion
        stages = self._radau.stages(start, length, self._allowed)
        end = self._radau.end(start, length, stages)
        of_state, of_velocity = self._radau.error(start, length, stages)
        # Where a force jumps, steps are cut short, but a velocity's error goes on acting.
        until, span = self._pace.rejected
        errors = [of_state * dynamics.differential]
        errors += [of_velocity * (span - length) / _CONTROL.velocity_margin] * (
            self.t < until and length < span
        )
        allowed = self._allowed(end.y)
        return end, max(dynamics.error_scales.length(error, allowed) for error in errors)

    def _choose_length(self, error: float) -> None:
        """It changes only when that pays for the factorisations."""
        pace = self._pace
        pace.error = max(error, _CONTROL.decay * pace.error)
        factor = min(self._factor(pace.error), self._longest / pace.length)
        if factor > WORTHWHILE_GROWTH and not self._radau.is_stale:
            pace.length, pace.error = factor * pace.length, factor**_CONTROL.order * pace.error

    def _accept(self, end: Motion) -> None:
        self._pace.change = max(self._change(end.y), _CONTROL.decay * self._pace.change)
        self.motion = end
        self._dynamics.error_scales.update(end.y)

    def _change(self, y: Array) -> float:
        dynamics = self._dynamics
        scales = dynamics.error_scales.scales(y)
        return dynamics.error_scales.length((y - self.y) * dynamics.differential, scales)

    def _allowed(self, y: Array) -> Array:
        pace, error_scales = self._pace, self._dynamics.error_scales
        relative = relative_error(self._tol, max(self._change(y), pace.change))
        allowed: Array = np.maximum(error_scales.scales(y) * relative, error_scales.noise + 1e-140)
        return np.maximum(allowed, pace.allowed) if self.t < pace.rejected[0] else allowed

    @staticmethod
    def _factor(error: float) -> float:
        ideal = _CONTROL.safety / error ** (1 / _CONTROL.order) if error else np.inf
        return float(np.clip(ideal, *_CONTROL.factors))
