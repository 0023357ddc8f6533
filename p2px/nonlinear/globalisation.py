"""Other starts for Newton's method, when it fails from the user's guess.

Each method is given a fixed amount of work, so that a problem without a solution is soon given up.
None of them decides what is a solution.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array, padded
from p2px.nonlinear.correction import length
from p2px.nonlinear.inverter import Invert, Inverter
from p2px.nonlinear.line_search import LineSearch, Trial
from p2px.problem.equations import Equations

_CURVE_STEPS = 40
_BOLD_STEPS, _BOLD_TRIES = 40, 3
_SHRINKINGS = (0.5, 0.1, 1e-3, 0.0)

Note = Callable[[float], None]
Method = Callable[[Equations, Array, Note], Generator[Array, None, None]]


def other_starts(
    new_equations: Callable[[], Equations],
    full: Array,
    values: Mapping[str, float],
    methods: Sequence[Method],
    note: Note,
) -> Generator[tuple[Array, dict[str, float]], None, None]:
    """Degrees of freedom and parameters to try. `note` is told of the residuals on the way."""
    for method in methods:
        with new_equations() as equations:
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


def trust_region(equations: Equations, y: Array, note: Note) -> Generator[Array, None, None]:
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
        trial = _cut_step(equations, y, update, invert, radius)
        stride, left = trial.step * whole, trial.length
        y, radius = (
            trial.y,
            min(2 * stride, radius) if trial.step < min(1.0, radius / (whole or 1)) else radius,
        )
        radius = max(min(radius, 10 * length(equations, y)), length(equations, y) / 8)
        note(equations.defect_norm(y))
        if trial.step == 1 and left <= 0.15 * whole:
            yield y
            if (tries := tries + 1) == _BOLD_TRIES:
                return


def _cut_step(
    equations: Equations, y: Array, update: Array, invert: Invert, radius: float
) -> Trial:
    """As much of a Newton step as lies within the radius and at most doubles the correction."""
    measure = partial(length, equations)
    line = LineSearch(
        equations.layout, lambda part: y + part * update, equations.residual, invert, measure
    )
    whole = measure(update)
    part = min(1.0, radius / (whole or 1))
    return line.backtrack(
        line.trial(part),
        lambda trial: trial.length <= 2 * whole,
        lambda t: t.step / 4,
        part / 4**11.5,
    )


def homotopy(equations: Equations, y: Array, note: Note) -> Generator[Array, None, None]:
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
        step = _HomotopyStep(equations, y, weights, heading, update, invert)
        trial = step.taken(radius)
        y, residual = trial.y, trial.residual
        stride, reach, along, across = step.misses(trial)
        radius = (radius if trial.step == 1 else stride) * (2 if across <= 0.1 * reach else 1)
        note(float(layout.norm(residual)))
        if step.to_solution * (step.to_solution - stride + along) <= 0 or (
            stride == step.to_solution and abs(along) + across <= 0.15 * reach
        ):
            yield y
            return


class _HomotopyStep:
    """The Newton `update` split into its part along the curve's `heading`, and the way back to the
    curve. A trial that is refused keeps a third of the first and half of the second."""

    def __init__(
        self,
        equations: Equations,
        y: Array,
        weights: Array,
        heading: Array,
        update: Array,
        invert: Invert,
    ) -> None:
        self._layout, self._weights, self._heading = equations.layout, weights, heading
        self.to_solution = float(self._layout.dot(heading * weights, update))
        self._back, self._stride = update - self.to_solution * heading, 0.0
        self._line = LineSearch(
            self._layout,
            lambda part: y + self._advance(part) * heading + part * self._back,
            equations.residual,
            invert,
            self._length,
        )

    def taken(self, radius: float) -> Trial:
        """The longest step within the radius that the linear model describes well."""
        self._stride = self.to_solution if 0 < self.to_solution < radius else radius

        def accepts(trial: Trial) -> bool:
            _, reach, along, across = self.misses(trial)
            is_near = across <= 0.3 * reach and abs(along) <= 2 * (reach + abs(self.to_solution))
            return is_near and bool(np.isfinite(trial.length))

        return self._line.backtrack(self._line.trial(1.0), accepts, lambda t: t.step / 2, 2**-11)

    def misses(self, trial: Trial) -> tuple[float, float, float, float]:
        """How far a trial goes along the curve and in all, and what the linear model misses along
        the curve and across it."""
        stride = self._advance(trial.step)
        missed = trial.following - (self.to_solution - stride) * self._heading
        along = float(self._layout.dot(self._heading * self._weights, missed))
        across = self._length(missed - along * self._heading)
        return stride, stride + trial.step * self._length(self._back), along, across

    def _advance(self, part: float) -> float:
        return float(self._stride * 3 ** np.log2(part))

    def _length(self, vector: Array) -> float:
        return float(self._layout.norm(vector, self._weights))


def shrunk(equations: Equations, y: Array, _: Note) -> Generator[Array, None, None]:
    """The guess with ever less amplitude, for one so large that G overflows or blows up."""
    size = equations.size
    if equations.space.layout.sum(np.count_nonzero(y[:size])):
        for factor in _SHRINKINGS:
            yield np.concatenate([factor * y[:size], y[size:]])
