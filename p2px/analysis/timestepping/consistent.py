"""Initial data that satisfy the equations without a time derivative."""

from p2px.analysis.timestepping.flow import Flow
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array

_ITERATIONS = 60


def consistent(flow: Flow, y: Array, duration: float) -> Array:
    """The state to which y jumps at once. It has the same M y, unless a constraint forbids that.

    This is the limit of ever shorter implicit Euler steps, which needs no knowledge of the null
    space of M. The first step makes the jump, with an impulse in multipliers such as a pressure.
    Two more give these their true values, and are extrapolated back to time zero.
    """
    if flow.pencil.definite and not flow.layout.tail:
        return y
    shift = max(1e4 * flow.pencil.fastest_rate, 1e5 / duration)
    try:
        jumped = _euler(flow, y, shift)
        second = _euler(flow, jumped, shift)
        third = _euler(flow, second, shift)
    except ConvergenceError as error:
        raise ConvergenceError(
            "The constraints and the equations without a time derivative cannot be satisfied at "
            f"the start. {error} Start nearer to a state that satisfies them, and check that they "
            "determine their unknowns."
        ) from error
    start: Array = 3 * second - 2 * third
    flow.gauge.forget()
    flow.gauge.see(start)
    flow.shift = 0.0
    return start


def _euler(flow: Flow, last: Array, shift: float) -> Array:
    """One step from `last`, by damped Newton iterations."""
    y, gauge, is_fresh = last, flow.gauge, not flow.has_shift(shift)
    if is_fresh:
        flow.factorise(y, shift)
    for _ in range(_ITERATIONS):
        update = -flow.solve(flow.defect(y, shift * (y - last)))
        scales = gauge.scales(y + update)
        length = gauge.length(update, scales)
        if length <= 1e-9:
            return y + update
        for damping in [0.25**power for power in range(12 if is_fresh else 1)]:
            trial = y + damping * update
            defect = flow.defect(trial, shift * (trial - last))
            if flow.is_rounding(trial, defect):
                return trial
            try:
                following = gauge.length(flow.solve(defect), scales)
            except ConvergenceError:
                following = float("inf")
            if following <= (1 - damping / 4) * length:
                y = trial
                gauge.see(y)
                break
        else:
            if is_fresh and length <= 1e-6:
                return y
            if is_fresh:
                raise ConvergenceError("The line search finds no better state.")
        is_fresh = following > 0.05 * length
        if is_fresh:
            flow.factorise(y, shift)
    raise ConvergenceError(f"Newton's method has not converged in {_ITERATIONS} iterations.")
