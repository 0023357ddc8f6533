"""A field as plain arrays, ready to be drawn."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Snapshot:
    """A field sampled on straight cells, fine enough to show its degree and curved boundaries."""

    points: NDArray[np.float64]
    """Coordinates, of shape (points, 3)."""
    cell_type: str
    """"interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron"."""
    cells: NDArray[np.int64]
    """Indices into `points`, of shape (cells, vertices), in VTK's order."""
    values: NDArray[np.float64]
    """Of shape (points, components); vector and mixed spaces are flattened in UFL's order."""
