"""How a point holds a periodic orbit: one array for each slice of its time mesh.

The slices of "u" are "u0", "u1" and so on, but for the last. That one is at phase 1, and so at
phase 0, and is "u" itself. The same goes for "tangent".
"""

from collections.abc import Mapping

import numpy as np

from p2px.collocation.time_mesh import STAGES, Array, TimeMesh
from p2px.results.notes import OrbitNotes

PERIOD = "period"
"""The name of the period among an orbit's outputs."""


def slice_names(name: str, orbit: OrbitNotes) -> list[str]:
    """The names of the arrays that hold the slices of "u" or "tangent", in order of time."""
    return [*(f"{name}{index}" for index in range(STAGES * (len(orbit.edges) - 1) - 1)), name]


def at_phase(arrays: Mapping[str, Array], orbit: OrbitNotes, phase: float) -> Array:
    """The state at a fraction of the period. Only the slices that it takes are read."""
    names, (indices, weights) = slice_names("u", orbit), TimeMesh(orbit.edges).stencil(phase)
    used = np.flatnonzero(weights)
    state: Array = weights[used] @ np.array([arrays[names[index]] for index in indices[used]])
    return state
