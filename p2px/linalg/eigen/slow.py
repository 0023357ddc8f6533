"""A rough look at the slowest modes, which gives a problem its typical growth rate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2px.errors import ProblemError
from p2px.linalg.layout import TINY, Array, orthonormal
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import Shifted, shifted

SHIFT = 1e-3
"""The shift that makes a singular Jacobian safe to factorise, as a fraction of the rate."""


@dataclass(frozen=True)
class _Sketch:
    modes: int = 6
    """Enough to see past a multiple zero."""
    iterations: int = 3
    """Of the subspace. One digit of the rates will do."""
    accuracy: float = 1e-3
    """Of iterative solves."""
    first_shift: float = 1e-6
    """Beside the fastest rate: below the slow ones on meshes of up to 1,000 cells a side."""
    shifts: int = 4
    """Each is a thousandth of the last, so these reach the level of rounding."""
    infinite: float = 1e-9
    """A rate so many times farther away than the nearest is an infinite one."""
    near_zero: float = 100.0
    """A rate this much smaller than the sketch's largest is set aside as critical."""
    known: float = 8.0
    """The typical rate falls by no more than this below an earlier run's."""
    zero: float = 1e-8
    """Of the typical rate: a smaller one is a zero with the solver's error."""
    slow: float = 30.0
    """The typical rate is at most so many times one that is small but no zero."""
    odd_shift: float = 0.0123
    """Of the typical rate: small, and on no round growth rate."""


_SKETCH = _Sketch()


class SlowModes(NamedTuple):
    """A rough look at the modes nearest zero."""

    rate: float
    """Of the slowest that are not near zero."""
    sketch: Array
    operator: Shifted
    """The one that gave the sketch."""
    values: Array
    """Rough growth rates."""

    @property
    def slowest(self) -> float:
        """The smallest size among them."""
        return float(np.abs(self.values).min())


def slow_modes(pencil: Pencil, known: float = 0.0, shift: float = 0.0) -> SlowModes:
    """The slow modes of a linearisation.

    `known` is the rate of an earlier run. Near a special point, that knew better. `shift` is the
    first to try.
    """
    field, weights = pencil.field, pencil.weights
    shift = shift or _SKETCH.first_shift * pencil.fastest_rate or known or 1.0
    for _ in range(_SKETCH.shifts):
        operator = shifted(pencil, shift)
        images = np.array([pencil.random(seed) for seed in range(2000, 2000 + _SKETCH.modes)])
        for _ in range(_SKETCH.iterations):
            basis = orthonormal(field, images, weights)
            images = operator.solve(pencil.apply_mass(basis), _SKETCH.accuracy)[:, : field.size]
        thetas, vectors = np.linalg.eig(field.dot(basis * weights, images))
        finite = np.abs(thetas) > _SKETCH.infinite * np.abs(thetas).max(initial=0.0)
        if not finite.any():
            raise ProblemError(
                "The problem has no finite growth rate, since the mass form vanishes on the free "
                "unknowns. Check `mass`, or pass stability=False."
            )
        values = shift - 1 / thetas[finite]
        moduli = np.abs(values)
        rate = max(
            moduli[moduli >= moduli.max() / _SKETCH.near_zero].min(),
            known / _SKETCH.known,
            SHIFT * shift,
        )
        if shift <= 2 * rate:
            break
        shift = SHIFT * rate
    # A mode far slower than the rest sets the pace, unless it is at zero.
    slowest = moduli.min()
    if known or slowest > max(_SKETCH.zero * rate, shift**2 / rate / _SKETCH.known):
        rate = min(rate, max(_SKETCH.slow * slowest, known))
        operator = operator if shift <= 2 * rate else shifted(pencil, _SKETCH.odd_shift * rate)
    mixes = (vectors.real + vectors.imag)[:, finite][:, np.argsort(moduli, kind="stable")]
    modes = mixes.T @ images
    modes *= (orientation(pencil, modes) / field.norm(modes, weights))[:, None]
    return SlowModes(power_of_two(rate), modes, operator, values)


def orientation(pencil: Pencil, vectors: Array) -> Array:
    """The factor of modulus 1 that makes each vector's mean positive, or settles a tie."""
    reference = pencil.weights * (1 + pencil.random(3000))
    overlap = pencil.field.dot(vectors[..., : pencil.field.size], reference)
    return np.where(overlap == 0, 1.0, overlap / np.maximum(np.abs(overlap), TINY))


def power_of_two(scale: float) -> float:
    """A power of two near the scale, which comes out the same on any number of ranks."""
    return float(2 ** np.floor(np.log2(scale) + 0.43))
