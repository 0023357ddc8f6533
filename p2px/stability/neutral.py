"""The modes of continuous symmetries, which stay at zero all along a branch."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from p2px.continuation.system import Purpose
from p2px.linalg.layout import Array
from p2px.stability.observation import Stability, flips

_BROKEN_BY_MESH = 1e-4  # of the typical rate: the most that a mesh moves a symmetry's zero
_MONITORED_RANGE = 30.0  # the largest monitored rate over the typical one

NEUTRAL_MODE = (
    "A growth rate stays at zero, so the solution is not isolated: the problem has a continuous "
    "symmetry without a phase condition, or a conserved quantity without a constraint. Add "
    'p2px.Phase with a free speed, as in constraints={"s": p2px.Phase(u.dx(0))}, or an integral '
    "constraint."
)
SLOW_MODE = (
    "A growth rate has become too slow to be told from zero, so a special point of its mode would "
    "be missed."
)


def without_neutral(
    seen: Stability, near: Sequence[Stability], rate: float, is_symmetry: Callable[[Array], bool]
) -> Stability:
    """Set aside the modes that stay at zero, whose signs are rounding or mesh effects."""
    sizes = np.abs(seen.values)
    neutral = np.zeros(len(sizes), bool)
    # A symmetry's mode does not appear within a step, so those near an event need no test.
    is_within = seen.purpose in (Purpose.INSIDE, Purpose.ROOT)
    if not is_within or any(len(other.neutral) for other in near):
        for index in np.flatnonzero(
            sizes < _BROKEN_BY_MESH * max(rate, sizes.max(initial=0.0) / _MONITORED_RANGE)
        ):
            neutral[index] = is_symmetry(seen.vectors[index])
    if near:
        earlier = len(near[0].neutral)
        if seen.purpose.ends_step and len(near) == 1:  # a whole step apart
            earlier += int(np.count_nonzero(np.abs(near[0].values) <= near[0].noise))
        for index in np.argsort(sizes):
            if np.count_nonzero(neutral) < earlier and sizes[index] <= seen.noise[index]:
                neutral[index] = True
    if not neutral.any():
        return seen
    unstable = (
        None if seen.unstable is None else seen.unstable - np.count_nonzero(seen.growing[neutral])
    )
    return replace(
        seen.of_modes(~neutral),
        unstable=None if unstable is None else int(unstable),
        sign=seen.sign and seen.sign * flips(seen.values[neutral], np.inf),
        neutral=seen.vectors[neutral],
    )
