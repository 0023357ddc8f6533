"""Periodic piecewise polynomials, given by their values at the Radau points of each interval.

Time is the phase, which runs from 0 to 1. The values are called slices, and lie along the last
axis but one of an array. The last slice of an interval is at its end, and also begins the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[Any]

STAGES = 5
"""Slices in an interval. The order is 9 at its ends, and 6 between them."""

NODES = (1 + np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real)) / 2
NODES[-1] = 1.0

_KNOTS = np.append(0.0, NODES)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * _KNOTS - 1, STAGES))
_SLOPES = 2 * legendre.legvander(2 * NODES - 1, STAGES - 1) @ legendre.legder(_TO_LEGENDRE)

DIFFERENTIATION = _SLOPES[:, 1:]
"""From the changes since an interval's start to the slopes: the inverse of Butcher's matrix."""

_QUADRATURE = np.linalg.inv(DIFFERENTIATION)[-1]


@dataclass(frozen=True)
class _Grading:
    fewest: int = 6
    """Intervals. They show Floquet modes that are several times faster than the orbit."""
    neighbour: float = 0.5
    """The density of intervals is at least this part of that next to it."""
    rounding: float = 1e-12
    """Of a phase, or of a number of intervals."""


_GRADING = _Grading()


class TimeMesh:
    """The intervals between `edges`, which rise from 0 to 1."""

    def __init__(self, edges: Sequence[float] | Array) -> None:
        self.edges = np.array(edges, float)
        self.widths = np.diff(self.edges)
        self.phases: Array = (self.edges[:-1, None] + self.widths[:, None] * NODES).ravel()
        """Of the slices."""
        self.weights: Array = np.outer(self.widths, _QUADRATURE).ravel()
        """Of the slices, in a mean over the period."""

    @classmethod
    def uniform(cls, intervals: int = _GRADING.fewest) -> "TimeMesh":
        """The mesh with equal intervals."""
        return cls(np.linspace(0, 1, intervals + 1))

    def __len__(self) -> int:
        return len(self.widths)

    def twice(self) -> "TimeMesh":
        """The mesh for two periods of this one."""
        return TimeMesh(np.append(self.edges[:-1], 1 + self.edges) / 2)

    def pieces(self, slices: Array) -> Array:
        """For each interval, the value at its start and then its slices."""
        inner = slices.reshape(*slices.shape[:-2], len(self), STAGES, slices.shape[-1])
        return np.concatenate([np.roll(inner[..., -1:, :], 1, axis=-3), inner], axis=-2)

    def derivative(self, slices: Array) -> Array:
        """The slices of the derivative in the phase."""
        pieces = self.pieces(slices)
        changes = pieces[..., 1:, :] - pieces[..., :1, :]
        slopes: Array = DIFFERENTIATION @ changes / self.widths[:, None, None]
        return slopes.reshape(slices.shape)

    def stencil(self, phase: float) -> tuple[Array, Array]:
        """The slices that determine the value at a phase, and their weights in it."""
        phase = phase % 1.0 or 1.0
        interval = int(np.clip(np.searchsorted(self.edges, phase) - 1, 0, len(self) - 1))
        within = (phase - self.edges[interval]) / self.widths[interval]
        # In this form, a slice's own phase gives that slice to the bit.
        gaps = _KNOTS[:, None] - _KNOTS + np.eye(STAGES + 1)
        factors = np.where(np.eye(STAGES + 1, dtype=bool), 1.0, (within - _KNOTS) / gaps)
        indices = (STAGES * interval + np.arange(-1, STAGES)) % len(self.phases)
        return indices, factors.prod(axis=1)

    def sample(self, slices: Array, phases: Sequence[float] | Array) -> Array:
        """The values at any phases."""
        return np.array([weights @ slices[at] for at, weights in map(self.stencil, phases)])

    def equidistributed(self, paces: Array, aim: float, parts: int = 1) -> "TimeMesh":
        """The mesh on which the pace is at most about `aim`, given that of each present interval.

        It has the same intervals in each of so many equal `parts` of the period.
        """
        density = np.maximum(paces / aim / self.widths, _GRADING.fewest)
        for _ in range(2):
            beside = np.maximum(np.roll(density, 1), np.roll(density, -1))
            density = np.maximum(density, _GRADING.neighbour * beside)
        edges = np.unique([0.0, *(parts * self.edges % 1), 1.0])
        middles = ((edges[:-1] + edges[1:]) / 2 + np.arange(parts)[:, None]) / parts
        highest = density[np.searchsorted(self.edges[1:-1], middles)].max(axis=0)
        total = np.append(0.0, np.cumsum(highest * np.diff(edges) / parts))
        count = int(np.ceil(total[-1] - _GRADING.rounding))
        part = np.interp(np.linspace(0, total[-1], count + 1), total, edges)[:-1]
        return TimeMesh(np.append((part + np.arange(parts)[:, None]) / parts, 1.0))

    def has_parts(self, parts: int) -> bool:
        """Whether it has the same intervals in each of so many equal parts of the period."""
        if len(self) % parts:
            return False
        return bool(np.ptp(self.widths.reshape(parts, -1), axis=0).max() < _GRADING.rounding)


def legendre_squares(pieces: Array, weights: Array) -> Array:
    """This rank's part of the squared norm of each Legendre coefficient, in each of the pieces."""
    squares: Array = np.abs(_TO_LEGENDRE @ pieces) ** 2 @ weights
    return squares


def pace(sizes: Array, reference: Array, of_degree: int) -> Array:
    """How much happens in an interval: |σ| h / 2 for the exp(σt) whose last two Legendre
    coefficients are as large. The error of a step is about 2e-6 times its tenth power.

    `sizes` are the norms of the coefficients, and `reference` stands for that of degree 0 or 1.
    """
    paces = []
    for degree in (STAGES - 1, STAGES):
        # The coefficient of degree k is z^k / (2k - 1)!! for small z.
        odd = np.prod(np.arange(1, 2 * degree, 2))
        paces.append((odd * sizes[..., degree] / reference) ** (1 / (degree - of_degree)))
    larger: Array = np.maximum(*paces)
    return larger
