"""Unstable modes that oscillate too fast for the time mesh to show them.

A long step in time damps such a mode. But it also averages over the orbit, so its growth rate is
close to an eigenvalue of the mean Jacobian, which is sought as for a steady state.
"""

import numpy as np

from p2px.continuation.system import Purpose
from p2px.errors import ConvergenceError
from p2px.linalg.eigen.slow import SHIFT
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import shifted
from p2px.stability.monitor import StabilityMonitor


class _Silent(StabilityMonitor):
    """Its warnings would speak of a steady state, and the mean of an orbit is none."""

    def say(self, topic: str, message: str) -> None:
        """Keep quiet."""


def highest_growing_frequency(mean: Pencil, rate: float) -> float:
    """The largest imaginary part among the unstable growth rates, or 0. Collective."""
    try:
        seen = _Silent().observe(shifted(mean, SHIFT * rate), rate, [], Purpose.START)
    except ConvergenceError:
        return 0.0
    return float(np.abs(seen.values[seen.values.real > 0].imag).max(initial=0.0))
