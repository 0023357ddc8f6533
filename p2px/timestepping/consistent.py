"""Initial data that satisfy the equations without a time derivative."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.nonlinear.line_search import LineSearch, Trial
from p2px.timestepping.dynamics import Dynamics
from p2px.timestepping.second_order import SecondOrder

_ITERATIONS = 60
_BACK_TO_ZERO = np.array([10.0, -20, 15, -4])  # the cubic through the steps 2 to 5


def consistent(dynamics: Dynamics, y: Array, duration: float) -> Array:
    """The state to which y jumps at once. It has the same M y, unless a constraint forbids that.

    This is the limit of ever shorter implicit Euler steps, which needs no knowledge of the null
    space of M. The first step makes the jump, with an impulse in multipliers such as a pressure.
    Two more give these their true values, and are extrapolated back to time zero.
    """
    if dynamics.pencil.definite and not dynamics.layout.tail:
        return y
    _, second, third = _euler_steps(dynamics, y, _shift_of_a_jump(dynamics, duration), 3)
    return _begin_with(dynamics, 3 * second - 2 * third)


def consistent_motion(
    dynamics: SecondOrder, y: Array, velocity: Array, duration: float
) -> tuple[Array, Array]:
    """`consistent` for a structure, with the velocity that the constraints allow.

    The state jumps first, as if at rest, and then the velocity. Euler steps from there give the
    multipliers. They are longer, for rounding enters those with the square of the shift.
    """
    if dynamics.pencil.definite and not dynamics.layout.tail:
        return y, velocity
    y, shift = consistent(dynamics, y, duration), max(1e2 * dynamics.fastest_rate, 1e3 / duration)
    dynamics.velocity = _projected(dynamics, y, velocity, _shift_of_a_jump(dynamics, duration))
    states = np.array(list(_euler_steps(dynamics, y, shift, 5, has_momentum=True)))
    combine = dynamics.layout.combine
    velocity = combine(_BACK_TO_ZERO, shift * np.diff(states, axis=0))
    y = np.where(dynamics.differential, y, combine(_BACK_TO_ZERO, states[1:]))
    return _begin_with(dynamics, y), velocity


def _shift_of_a_jump(dynamics: Dynamics, duration: float) -> float:
    return max(1e4 * dynamics.fastest_rate, 1e5 / duration)


def _projected(dynamics: SecondOrder, y: Array, velocity: Array, shift: float) -> Array:
    """The velocity after the impulse that makes it keep the constraints."""
    dynamics.factorise(y, shift)
    start, now = dynamics.equations.time, dynamics.residual(y)
    dynamics.equations.time = start + 1 / shift
    change = dynamics.pencil.apply(velocity) + shift * (dynamics.residual(y) - now)
    dynamics.equations.time = start
    projected: Array = (velocity - dynamics.solve(change)) * dynamics.differential
    return projected


def _euler_steps(
    dynamics: Dynamics, y: Array, shift: float, count: int, has_momentum: bool = False
) -> Iterator[Array]:
    start, is_structure = dynamics.equations.time, isinstance(dynamics, SecondOrder)
    for step in range(1, count + 1):
        # A structure that is held at rest could not follow boundary values that move.
        dynamics.equations.time = start + (has_momentum or not is_structure) * step / shift
        try:
            y, last = _euler(dynamics, y, shift), y
        except ConvergenceError as error:
            raise ConvergenceError(
                "The constraints and the equations without a time derivative cannot be satisfied "
                f"at the start. {error} Start nearer to a state that satisfies them, and check "
                "that they determine their unknowns."
            ) from error
        if isinstance(dynamics, SecondOrder) and has_momentum:
            dynamics.velocity = shift * (y - last)
        dynamics.equations.time = start
        yield y


def _begin_with(dynamics: Dynamics, y: Array) -> Array:
    dynamics.error_scales.reset()
    dynamics.error_scales.update(y)
    dynamics.shift = 0.0
    return y


def _euler(dynamics: Dynamics, last: Array, shift: float) -> Array:
    """One step from `last`, by damped Newton iterations."""
    y, error_scales, is_fresh = last, dynamics.error_scales, not dynamics.has_shift(shift)

    def defect(state: Array) -> Array:
        return dynamics.defect(state, shift * (state - last))

    for _ in range(_ITERATIONS):
        if is_fresh:
            dynamics.factorise(y, shift)
        update = -dynamics.solve(defect(y))
        measure = partial(error_scales.length, scales=error_scales.scales(y + update))
        if (length := measure(update)) <= 1e-9:
            return y + update
        line = LineSearch(
            dynamics.layout, partial(_moved, y, update), defect, dynamics.solve, measure
        )
        try:
            # An old factorisation is worth a whole step or none.
            trial = line.backtrack(
                line.trial(1.0),
                partial(_is_better, dynamics, length),
                lambda refused: refused.step / 4,
                shortest=0.25**11 if is_fresh else 1.0,
            )
        except ConvergenceError:
            if is_fresh and length <= 1e-6:
                return y
            if is_fresh:
                raise
            is_fresh = True
            continue
        if dynamics.is_rounding(trial.y, trial.residual):
            return trial.y
        y, is_fresh = trial.y, trial.length > 0.05 * length
        error_scales.update(y)
    raise ConvergenceError(f"Newton's method has not converged in {_ITERATIONS} iterations.")


def _moved(y: Array, update: Array, damping: float) -> Array:
    return y + damping * update


def _is_better(dynamics: Dynamics, length: float, trial: Trial) -> bool:
    shortens = trial.length <= (1 - trial.step / 4) * length
    return shortens or dynamics.is_rounding(trial.y, trial.residual)
