"""`spectrum`."""

from numbers import Complex

import numpy as np

from p2px.api.arguments import a_solution, an_oscillation
from p2px.api.limits import mode_count
from p2px.errors import ProblemError
from p2px.orbits.spectrum import floquet_modes
from p2px.results.point import Point
from p2px.results.spectrum import Spectrum
from p2px.stability.spectrum import nearest_modes


def spectrum(point: Point, count: int = 6, *, near: complex = 0) -> Spectrum:
    """The growth rates nearest a number, with their modes.

    They solve -G_u φ = σ M φ, so a positive real part is unstable. Infinite ones never appear,
    and a problem with fewer than `count` finite ones gives those that it has.

    For a periodic orbit, they are the largest Floquet multipliers, without the trivial ones, and
    their modes at phase 0.

    Args:
        point: A solution.
        count: How many, up to 5,000.
        near: A real or complex number. It does not apply to an orbit.
    """
    point = a_solution(point, "spectrum", orbit=True)
    count = mode_count(count, "count", 1, point.problem)
    if not isinstance(near, Complex) or not np.isfinite(complex(near)):
        raise ProblemError(f"near must be a finite real or complex number, not {near!r}.")
    if point.period is None:
        return nearest_modes(point, count, complex(near))
    if near:
        raise ProblemError("An orbit's spectrum is its largest multipliers. Leave out near=.")
    return floquet_modes(an_oscillation(point, "spectrum"), count)
