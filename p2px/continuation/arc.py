"""Polynomials through nodes."""

from collections.abc import Sequence

import numpy as np

from p2px.continuation.metric import Metric
from p2px.continuation.system import Node
from p2px.linalg.layout import Array


class Arc:
    """The cubic through two nodes with their tangents, as a function of s = row · (x - x0)."""

    def __init__(self, metric: Metric, row: Array, left: Node, right: Node) -> None:
        self._combine = metric.layout.combine
        self._start, self._length = left.s, right.s - left.s
        first, second = (
            self._length / metric.layout.dot(row, node.tangent) * node.tangent
            for node in (left, right)
        )
        chord = right.x - left.x
        self._terms = np.array(
            [left.x, first, 3 * chord - 2 * first - second, first + second - 2 * chord]
        )

    def at(self, s: float) -> Array:
        """The point."""
        return self._combine(((s - self._start) / self._length) ** np.arange(4), self._terms)

    def slope(self, s: float) -> Array:
        """The derivative."""
        t = (s - self._start) / self._length
        return self._combine(np.array([0, 1, 2 * t, 3 * t * t]) / self._length, self._terms)


def strain(metric: Metric, left: Node, right: Node) -> float:
    """How hard it is to believe that a smooth curve joins two nodes. 1 is a good step.

    The tangent may turn by a fifth of a radian. The chord must lie midway between the tangents,
    as it does on a circle: it does not after a jump to another branch, or across an S.
    """
    length = metric.norm(right.x - left.x)
    if not length:
        return np.inf
    turn = metric.norm(right.tangent - left.tangent)
    offset = metric.norm(right.x - left.x - length * metric.unit(left.tangent + right.tangent))
    return max(turn / 0.2, float(np.sqrt(max(offset - 1e-9, 0.0) / length / 0.008)))


def lagrange_weights(positions: Sequence[float], s: float) -> Array:
    """The weights that interpolate at s."""
    return np.array(
        [np.prod([(s - q) / (p - q) for q in positions if q != p]) for p in positions], float
    )
