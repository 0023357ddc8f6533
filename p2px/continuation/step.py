"""One step of a curve, which can be sampled between its ends."""

from bisect import bisect_left, insort
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p2px.continuation.corrector import Corrector
from p2px.continuation.hermite import Hermite, curvature
from p2px.continuation.roots import lagrange_weights
from p2px.continuation.system import TURN, Node, Purpose, TestFunction
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array


@dataclass(frozen=True)
class _Sampling:
    width: float = 2e-3
    """In scaled arclength. A cubic's error goes as its fourth power, and so is below rounding."""
    share: float = 0.01
    """The same as a part of a step of the right length, where the curve bends on a finer scale."""
    vertical: float = 1e-9
    """A smaller share of the parameter in the tangent has the sign of its rounding error."""
    settled: float = 1e-8
    """A sample that moves less with a new factorisation needs no further one."""
    jumped: float = 2.5
    """A part of a step that passed the curvature test cannot be worse than this."""


_SAMPLING = _Sampling()


class Step:
    """Nodes in order of s = row · (x - x0), where x0 is the first and row its tangent.

    No solve is ever made at an event, where the equations may be singular. Two samples straddle
    it instead, `width` apart at most. The cubic between those is exact to rounding.
    """

    def __init__(self, corrector: Corrector, before: Node | None, first: Node, last: Node) -> None:
        self.corrector = corrector
        self.system, self.norm = corrector.system, corrector.norm
        self.row, self._start = self.norm.weights * first.tangent, first.x
        self.nodes = [replace(first, s=0.0), replace(last, s=self.position(last.x))]
        self.before = [] if before is None else [replace(before, s=self.position(before.x))]
        self._tests: list[TestFunction] = []
        self.length = self.nodes[-1].s
        self.curvature = curvature(self.norm, first, last)
        right_length = self.length / self.curvature if self.curvature else np.inf
        self.width = min(self.length / 4, _SAMPLING.share * right_length, _SAMPLING.width)

    def position(self, x: Array) -> float:
        """The value of s."""
        return float(self.norm.layout.dot(self.row, x - self._start))

    def test_functions(self) -> list[TestFunction]:
        """The system's test functions, after that of a turning point."""
        unit = float(self.norm.scales[-1])

        def turn(node: Node) -> float:
            slope = float(node.tangent[-1]) / unit
            return slope if abs(slope) > _SAMPLING.vertical else np.nan

        if not self._tests:
            self._tests = [TestFunction(TURN, turn), *self.system.test_functions(self.nodes)]
        return self._tests

    @cached_property
    def at_ends(self) -> list[tuple[TestFunction, float, float]]:
        """The test functions between its ends, each with its values there."""
        first, last = self.nodes[0], self.nodes[-1]
        return [(test, test.value(first), test.value(last)) for test in self.test_functions()]

    @property
    def noise(self) -> float:
        """The largest of its nodes'."""
        return max(node.noise for node in self.nodes)

    def neighbours(self, s: float) -> tuple[Node, Node]:
        """The nodes on either side."""
        index = bisect_left(self.nodes, s, 1, len(self.nodes) - 1, key=lambda node: node.s)
        return self.nodes[index - 1], self.nodes[index]

    def nearest(self, s: float, among: Sequence[Node] | None = None) -> list[Node]:
        """Up to four nodes for interpolation, nearest first."""
        nodes = [*self.before, *self.nodes] if among is None else among
        return sorted(nodes, key=lambda node: abs(node.s - s))[:4]

    def cubic(self, s: float) -> Hermite:
        """The interpolant between the neighbours."""
        return Hermite(self.norm.layout, self.row, *self.neighbours(s))

    def sample(self, s: float) -> Node:
        """Solve at s, and add the node. Raises if the step's ends are not on one smooth curve."""
        corrector, guess = self.corrector, self.cubic(s).at(s)
        singular = self.system.is_singular(self.nodes[-1])
        self.system.anchor(guess)
        if corrector.last.singular:
            corrector.linearise(guess, singular)
        x = corrector.correct(guess, self.row)
        for _ in range(2):  # near a branch point, an old factorisation underrates the error
            corrector.linearise(x, singular)
            (x, noise), linearised = corrector.solution(x, self.row), x
            if self.norm.norm(x - linearised) < _SAMPLING.settled + noise:
                break
        node = Node(x, corrector.tangent(x, self.row), s=s, noise=max(noise, self.noise))
        left, right = self.neighbours(s)
        if (
            max(curvature(self.norm, left, node), curvature(self.norm, node, right))
            > _SAMPLING.jumped
        ):
            raise ConvergenceError("The step has jumped to another branch.")
        near = self.nearest(s, (left, right))
        node = replace(node, observation=self.system.observe(x, near, Purpose.INSIDE))
        insort(self.nodes, node, key=lambda node: node.s)
        self._tests = []
        return node

    def interpolated(self, s: float) -> Node:
        """The node at s between two close samples, without an observation."""
        nodes = self.nearest(s)
        weights = lagrange_weights([node.s for node in nodes], s)
        tangent = self.norm.layout.combine(weights, np.array([node.tangent for node in nodes]))
        return Node(self.cubic(s).at(s), self.norm.unit(tangent), s=s, noise=self.noise)

    def solved(self, s: float) -> Node:
        """The solution at s, without an observation."""
        node, corrector = self.interpolated(s), self.corrector
        left, right = self.neighbours(s)
        if right.s - left.s <= self.width:
            return node
        if corrector.last.singular:
            corrector.linearise(node.x, self.system.is_singular(self.nodes[-1]))
        self.system.anchor(self._start)
        x, noise = corrector.solution(node.x, self.row)
        return Node(x, self.norm.unit(self.cubic(s).slope(s)), s=s, noise=noise)

    def observed(self, node: Node, purpose: Purpose) -> Node:
        """A node from `interpolated` or `solved`, with its observation."""
        left, right = self.neighbours(node.s)
        close = right.s - left.s <= self.width
        self.system.anchor(node.x)
        self.corrector.linearise(node.x, close or self.system.is_singular(self.nodes[-1]))
        tangent = node.tangent if close else self.corrector.tangent(node.x, self.row)
        observation = self.system.observe(node.x, self.nearest(node.s, (left, right)), purpose)
        return replace(node, tangent=tangent, observation=observation)
