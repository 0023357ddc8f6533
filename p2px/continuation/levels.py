"""Landing exactly on bounds and targets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from p2px.continuation.corrector import Corrector
from p2px.continuation.segment import Segment
from p2px.continuation.system import Node, Purpose
from p2px.errors import ConvergenceError


@dataclass(frozen=True)
class Level:
    """A value of a parameter or an output."""

    name: str
    value: float
    side: int = 0
    """1 for an upper bound, -1 for a lower bound, 0 for a target."""

    def gap(self, corrector: Corrector, node: Node) -> float:
        """How far a node is above it. Exactly 0 if they differ only by the solver's error."""
        system = corrector.system
        if self.name not in node.measured:
            node.measured[self.name] = system.measure(self.name, node.x)
        gap = node.measured[self.name] - self.value
        position = system.position(self.name)
        scale = 0.0 if position is None else corrector.metric.weights[position] ** -0.5
        return gap if abs(gap) > max(1e-11 * scale, 1e-14 * abs(self.value)) else 0.0

    def settle(self, corrector: Corrector, node: Node) -> None:
        """Put a node that is on the level, but for rounding, exactly on it."""
        node.measured[self.name] = self.value
        if (position := corrector.system.position(self.name)) is not None:
            node.x[position] = self.value


def passages(segment: Segment, level: Level, nodes: Sequence[Node]) -> Iterator[Node]:
    """Where the curve meets a target, or leaves through a bound. `nodes` include its turns."""
    gaps = [level.gap(segment.corrector, node) for node in nodes]
    for (left, a), (right, b) in pairwise(zip(nodes, gaps, strict=True)):
        if level.side and not a and level.side * b > 0:
            yield left
        elif a and not b and (not level.side or right is nodes[-1]):
            level.settle(segment.corrector, right)
            yield right
        elif a * b < 0:
            yield _crossing(segment, level, left.s, right.s)


def _crossing(segment: Segment, level: Level, low: float, high: float) -> Node:
    """Find the level on the cubic, solve there, and move the cubic by the correction."""
    arc, measure = segment.arc((low + high) / 2), segment.system.measure
    error = np.zeros(len(segment.row))

    def gap(s: float) -> float:
        return measure(level.name, arc.at(s) + error) - level.value

    s, node = np.inf, None
    for _ in range(12):
        margin = 0.0 if gap(low) * gap(high) <= 0 else 0.05 * (high - low)
        if not gap(low - margin) * gap(high + margin) <= 0:
            break
        last, s = s, brentq(gap, low - margin, high + margin, xtol=1e-15, rtol=1e-15)
        if node is not None and abs(s - last) <= 1e-8:
            node.x, node.s = arc.at(s) + error, s
            level.settle(segment.corrector, node)
            return segment.observe(node, Purpose.STEP)
        node = segment.solved(s)
        error = node.x - arc.at(s)
    raise ConvergenceError(f"The curve cannot be brought to {level.name} = {level.value:g}.")
