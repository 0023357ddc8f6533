"""Test functions for modes that go unstable by colliding, as those of a structure do.

Without damping the growth rates lie on the imaginary axis until two of them meet. They meet at zero
when the structure buckles, and at a frequency when it flutters. Then they leave the axis in
opposite directions, like a square root. So the real part says nothing before the collision, and
has an infinite slope after it. With the mean m of the two rates and half their difference d,

    Re d² - (Re m)²

has the same zero and is smooth. For buckling it is -σ₁σ₂, and for flutter without damping it is
minus the squared half gap of the two frequencies. Over a typical rate, it is called the margin.
"""

from dataclasses import dataclass, fields

import numpy as np

from p2px.linalg.layout import Array


@dataclass(frozen=True)
class _Pairing:
    parallel: float = 0.5
    """The least overlap of two modes on their way to a collision, where they become one."""
    colliding: float = 0.9
    """And of two that have just collided."""
    multiple: float = 1e3
    """The angle of two such modes shrinks with the relative gap of their rates. If it is so many
    times larger, they are two modes of a multiple rate."""
    mirror: float = 4.0
    """The stable one of a pair is at most so many times farther from the axis, or else damping
    makes the real part smooth."""
    distinct: float = 1e-3
    """The relative gap of two frequencies that are not one."""


_PAIRING = _Pairing()


@dataclass(frozen=True)
class Collisions:
    """What is known of each mode. Of a pair, one has the margin and the other has -inf."""

    margins: Array
    by_margin: Array
    """Whether its real part is rounding error or a square root, so that the margin stands in."""
    has_collided: Array
    """Whether it is unstable, with a mirror image that is stable."""
    is_stationary: Array
    """Whether its margin is that of a collision at zero."""
    means: Array
    """The mean of its rate and its partner's."""
    partners: Array
    """The partner's rate, or NaN."""

    def __getitem__(self, chosen: Array) -> "Collisions":
        return Collisions(*(getattr(self, each.name)[chosen] for each in fields(self)))


def on_axis(values: Array, blur: Array) -> int:
    """How many frequencies have a mode whose real part is within its blur."""
    frequencies = np.sort(values.imag[(np.abs(values.real) <= blur) & (values.imag > blur)])
    gaps = np.diff(frequencies) > _PAIRING.distinct * frequencies[1:]
    return int(np.count_nonzero(gaps)) + bool(len(frequencies))


def collisions(
    values: Array, overlaps: Array, blur: Array, rate: float, is_conservative: bool
) -> Collisions:
    """Pair up the modes. `overlaps` are the cosines between them, and `blur` is their error.

    If `is_conservative`, a mode on the axis stays there, and is not passing through it.
    """
    count, scales = len(values), np.maximum(np.abs(values), rate)
    is_real = np.abs(values.imag) <= blur
    means, halves = (values[:, None] + values) / 2, (values[:, None] - values) / 2
    others = ~np.eye(count, dtype=bool)
    sines = np.sqrt(np.maximum(1 - overlaps**2, 0.0))
    are_parallel = others & (overlaps > _PAIRING.parallel)
    are_parallel &= sines <= _PAIRING.multiple * (np.abs(halves) + blur) / scales

    # Rounding moves a colliding pair by its square root, but leaves the mean and d² alone.
    are_mirrored = (np.abs(means.real) <= blur) & (
        np.abs(halves.real * halves.imag) <= blur * scales
    )
    is_undamped = is_conservative & (are_mirrored & (others | ~is_real)).any(axis=1)
    are_touching = are_parallel & (np.abs(halves) ** 2 + means.real**2 <= blur * scales)
    is_off_axis = is_undamped & (np.abs(values.real) > blur)
    are_images = others & are_mirrored & (np.abs(halves.imag) < np.abs(halves.real))
    admissible = np.where(
        is_off_axis[:, None] & are_images.any(axis=1)[:, None], are_images, are_parallel
    )
    distances = np.where(admissible, np.abs(halves), np.inf)
    index, nearest = np.arange(count), distances.argmin(axis=1)
    is_paired = admissible.any(axis=1) & (
        distances.min(axis=1) <= 2 * distances.min(axis=1)[nearest]
    )
    partners, mean, half = values[nearest], means[index, nearest], halves[index, nearest]
    by_margin = is_undamped | are_touching.any(axis=1)

    own, other = values.real, partners.real
    with np.errstate(all="ignore"):
        # For equal damping this is the formula above, and for any it has the sign of `own`.
        damped = -own * other * (1 + 2 * half.imag**2 / (own**2 + other**2))
    paired = np.where(by_margin, (half**2).real - mean.real**2, damped)
    leads = half.real + half.imag * np.where(mean.imag < 0, -1, 1) > 0
    leads = np.where(by_margin | (np.abs(half.real) <= blur), leads, half.real > 0)
    is_paired &= by_margin | (np.minimum(own, other) < 0)
    of_pair = np.where(is_paired & leads, paired / scales, -np.inf)

    # Alone, a mode can only meet its conjugate, or has met its opposite.
    alone = np.where(is_undamped, (values**2).real, -(np.abs(values) ** 2)) / scales
    alone = np.where(own + values.imag > 0 if is_conservative else values.imag > 0, alone, -np.inf)
    is_plain = ~by_margin & (is_real | (own > 0))
    alone = np.where(is_plain, np.where(is_paired & (leads | (own < 0)), -np.inf, own), alone)
    alone = np.where(by_margin & is_paired & (np.abs(mean) < np.abs(half) + blur), -np.inf, alone)

    is_mirror = is_paired & (overlaps[index, nearest] > _PAIRING.colliding)
    is_mirror &= (-other < _PAIRING.mirror * own) & (np.abs(half.imag) < own)
    is_flutter = (of_pair >= alone) & is_paired & (np.abs(mean.imag) ** 2 > blur * scales)
    return Collisions(
        margins=np.maximum(of_pair, alone),
        by_margin=by_margin,
        has_collided=is_mirror | (by_margin & (own > 0)),
        is_stationary=~is_flutter,
        means=np.where(is_paired, mean, values),
        partners=np.where(is_paired, partners, np.nan),
    )
