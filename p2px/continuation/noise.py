"""Measuring the rounding error of the equations, instead of assuming it.

It need not be proportional to the solution: in FᵀF - I it comes from the identity, however small
the displacement is. Along a line so short that the Jacobian is constant, whatever the Jacobian
does not predict of the residual is rounding. This is the idea of Moré and Wild's estimate of
computational noise, with the exact derivative in place of higher differences.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p2px.linalg.layout import Array


@dataclass(frozen=True)
class _Noise:
    positions: tuple[float, ...] = (1.0, -1.5, 2.5)
    """Along the correction. One sample alone could be small by chance."""
    margin: float = 4.0
    """A correction within so many times the largest sample is itself one."""
    linear: float = 0.1
    """The most that the change of the Jacobian may explain, beside a sample."""
    close: float = 1e-4
    """Of the correction: a move so short that only rounding can spoil the Jacobian's prediction."""


_NOISE = _Noise()


def is_noise(
    residual: Callable[[Array], Array],
    derivative: Callable[[Array, Array], Array],
    response: Callable[[Array], float],
    x: Array,
    correction: Array,
) -> bool:
    """Whether a Newton correction at x answers only to rounding.

    `response` is the length of the correction that a residual would cause, or NaN.
    """
    here, slope = residual(x), derivative(x, correction)
    length, noise, bend = response(here), 0.0, 0.0
    for position in _NOISE.positions:
        moved = x + position * correction
        change = derivative(moved, correction) - slope
        bend = max(bend, response(position * change))
        if not bend <= _NOISE.margin * length:
            return False
        noise = max(noise, response(residual(moved) - here - position * (slope + change / 2)))
        if length <= _NOISE.margin * noise and bend <= _NOISE.linear * noise:
            # A narrow feature between the samples, such as a pole, is unpredicted too. But next to
            # that the equations are smooth, and rounding is rough on every scale.
            t = _NOISE.close
            nearby = response(residual(x + t * correction) - here - t * slope)
            return bool(np.isfinite(noise) and nearby > _NOISE.linear / _NOISE.margin * t * length)
    return False
