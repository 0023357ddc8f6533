"""Other starts for Newton's method, when it fails from the user's guess.

Each method is given a fixed amount of work, so that a problem without a solution is soon given up.
None of them decides what is a solution.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress

import numpy as np

from p2px.analysis.newton import Inverter, length
from p2px.analysis.timestepping.consistent import consistent
from p2px.analysis.timestepping.controlled import Controlled
from p2px.analysis.timestepping.flow import Flow
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array, padded
from p2px.problem.equations import Equations
from p2px.problem.problem import Problem

_STEPS_OF_TRIES = (10, 20, 35, 55, 80, 120)
_FLOW_TOLERANCE = 0.02
_BLOW_UP = 1e-4  # a step this short, beside the time so far
_CURVE_STEPS = 40
_BOLD_STEPS, _BOLD_TRIES = 40, 3
_SHRINKINGS = (0.5, 0.1, 1e-3, 0.0)

Note = Callable[[float], None]


def other_starts(
    problem: Problem, full: Array, values: Mapping[str, float], dormant: Sequence[str], note: Note
) -> Generator[tuple[Array, dict[str, float]], None, None]:
    """Degrees of freedom and parameters to try. `note` is told of the residuals on the way."""
    for method in (_pseudo_transient, _trust_region, _homotopy, _shrunk):
        with Equations(problem, values, dormant=dormant) as equations:
            states = method(equations, equations.state(full, values), note)
            try:
                while (y := _next_or_none(states)) is not None:
                    yield equations.full(y), equations.values(y)
            except GeneratorExit:  # on all ranks at once, so the matrices can go now
                states.close()
                return


def _next_or_none(states: Iterator[Array]) -> Array | None:
    with np.errstate(all="ignore"), suppress(ConvergenceError, ProblemError):
        return next(states, None)
    return None


def _pseudo_transient(equations: Equations, y: Array, note: Note) -> Generator[Array, None, None]:
    """States on a rough solution of M u_t = -G, which a local minimum of the residual does not
    hold. It leads towards stable solutions."""
    flow = Flow(equations, y)
    # Where the Jacobian has no rate, as in a pure power at zero, the steps find their own length.
    duration = 1e3 / (flow.pencil.fastest_rate or 1.0)
    start = consistent(flow, y, duration)
    with closing(Controlled(flow, 0.0, start, _FLOW_TOLERANCE, duration)) as stepper:
        for count in range(1, _STEPS_OF_TRIES[-1] + 1):
            before = stepper.t
            stepper.advance(np.inf)
            note(float(flow.layout.norm(flow.force(stepper.y))))
            if stepper.t - before < _BLOW_UP * stepper.t:
                return
            if count in _STEPS_OF_TRIES:
                yield stepper.y


def _trust_region(equations: Equations, y: Array, note: Note) -> Generator[Array, None, None]:
    """Newton steps that are cut to a radius but may go uphill. They cross the states with a
    singular Jacobian at which a line search ends."""
    inverter, tries = Inverter(), 0
    radius = length(equations, y) / 2 or np.inf
    for _ in range(_BOLD_STEPS):
        equations.anchor(y)
        residual = equations.residual(y)
        if not np.isfinite(equations.layout.norm(residual)):
            return
        invert = inverter.inverse(equations.linearise(y))
        update = -invert(residual)
        whole = length(equations, update)
        stride = min(whole, radius)
        for _ in range(12):
            trial = y + stride / whole * update if whole else y + update
            residual = equations.residual(trial)
            finite = np.isfinite(equations.layout.norm(residual))
            left = length(equations, invert(residual)) if finite else np.inf
            if left <= 2 * whole:
                break
            stride /= 4
        else:
            return
        y, radius = trial, min(2 * stride, radius) if stride < min(whole, radius) else radius
        radius = max(min(radius, 10 * length(equations, y)), length(equations, y) / 8)
        note(equations.residual_norm(y))
        if stride == whole and left <= 0.15 * whole:
            yield y
            if (tries := tries + 1) == _BOLD_TRIES:
                return


def _homotopy(equations: Equations, y: Array, note: Note) -> Generator[Array, None, None]:
    """States near s = 0 on the curve F = s F(guess), which is followed downhill and then uphill.

    A line search ends at the curve's first turning point. This goes on through it, and so
    reaches unstable solutions too.
    """
    for side in (-1, 1):
        with suppress(ConvergenceError):
            yield from _along_curve(equations, y, side, note)


def _along_curve(equations: Equations, y: Array, side: int, note: Note) -> Iterator[Array]:
    """Each step returns to the curve and moves along it, within a trust region."""
    layout, inverter = equations.layout, Inverter()
    weights = padded(equations.forms.weights, layout.tail)
    equations.anchor(y)
    residual = first = equations.residual(y)
    heading, radius, size = None, 0.0, float(layout.norm(y, weights))
    for _ in range(_CURVE_STEPS if np.isfinite(layout.norm(first)) else 0):
        invert = inverter.inverse(equations.linearise(y))
        tangent, update = invert(first), -invert(residual)
        speed = float(layout.norm(tangent, weights))
        if not 0 < speed < np.inf:
            return
        sign = side if heading is None else np.sign(layout.dot(heading * weights, tangent))
        heading, radius = sign * tangent / speed, radius or min(speed, size / 4 or speed)
        to_solution = float(layout.dot(heading * weights, update))
        back = update - to_solution * heading
        for _ in range(12):
            stride = to_solution if 0 < to_solution < radius else radius
            trial = y + stride * heading + back
            residual = equations.residual(trial)
            if np.isfinite(layout.norm(residual)):
                # What the linear model misses, across the curve and along it.
                missed = -invert(residual) - (to_solution - stride) * heading
                along = float(layout.dot(heading * weights, missed))
                across = float(layout.norm(missed - along * heading, weights))
                reach = stride + float(layout.norm(back, weights))
                if across <= 0.3 * reach and abs(along) <= 2 * (reach + abs(to_solution)):
                    break
            radius, back = stride / 3, back / 2
        else:
            return
        y, radius = trial, radius * (2 if across <= 0.1 * reach else 1)
        note(float(layout.norm(residual)))
        if to_solution * (to_solution - stride + along) <= 0 or (
            stride == to_solution and abs(along) + across <= 0.15 * reach
        ):
            yield y
            return


def _shrunk(equations: Equations, y: Array, _: Note) -> Generator[Array, None, None]:
    """The guess with ever less amplitude, for one so large that G overflows or blows up."""
    size = equations.size
    if equations.space.layout.sum(np.count_nonzero(y[:size])):
        for factor in _SHRINKINGS:
            yield np.concatenate([factor * y[:size], y[size:]])
