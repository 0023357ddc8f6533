"""Extended systems: F = 0 together with equations A = 0 for the critical modes.

Their solutions are curves of special points in two parameters. The unknowns are the state u, some
auxiliary vectors w such as a null vector, a few extra numbers e, the free parameter λ and the
parameter μ that is followed. With the stepper's row last, the matrix is

    [ F_u   0   | F_e   F_λ   F_μ ]
    [ A_u   A_w | A_e   A_λ   A_μ ]
    [-----------+-----------------]
    [ 0     N   | 0     0     0   ]
    [          the row            ].

The upper left block is triangular, and A_w is made of F_u, so the factorisation of F_u serves and
the border is eliminated. F_u is singular on the curve, so it is factorised with a small shift, for
which the corrector makes up. The normalisation N holds each step of w orthogonal to w.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2px.continuation.corrector import Corrector
from p2px.continuation.norm import Part
from p2px.continuation.system import TURN, Bifurcation, Event, Node, Purpose, TestFunction
from p2px.linalg.eigen.slow import SHIFT
from p2px.linalg.layout import Array, Layout, padded
from p2px.linalg.operator import Bordered
from p2px.linalg.shifted import shifted
from p2px.problem.equations import IDLE, Equations
from p2px.results.notes import Scaling
from p2px.results.point import Point
from p2px.stability.monitor import StabilityMonitor
from p2px.stability.observation import Stability
from p2px.stability.search import Prior
from p2px.systems.base import Description, ProblemSystem


@dataclass(frozen=True)
class _Extended:
    inexactness: float = 0.03
    """The relative error of a solve: the shift acts twice over, on nearby modes too."""
    singular: float = 1e-7
    """A node with a smaller test function is treated as a special point."""
    zero: float = 1e-9
    """A start or an end with a smaller one is one."""
    critical: float = 0.01
    """Of the typical rate: a growth rate so near the curve's own is that one."""


_EXTENDED = _Extended()


@dataclass(frozen=True)
class Observation:
    """An observation on a curve of special points."""

    stability: Stability
    tests: dict[str, float] = field(default_factory=dict)
    """By kind of point: a dimensionless function that vanishes there."""
    left: Array | None = None
    """The left null vector, where it has to keep its sign from node to node."""


class ExtendedSystem(ProblemSystem):
    """A subclass gives the auxiliary equations, their derivatives and its test functions.

    x is the fields of the state and of the auxiliary vectors, then the constrained parameters of
    each, then the extra numbers, the free parameter and the one that is followed.
    """

    def __init__(
        self,
        equations: Equations,
        monitor: StabilityMonitor,
        scaling: Scaling,
        vectors: int,
        extras: int,
    ) -> None:
        super().__init__(equations, monitor, scaling)
        self._fields = 1 + vectors
        self._extras = extras
        n, k = equations.size, len(equations.constrained)
        self._core = Layout(equations.layout.comm, self._fields * n, self._fields * k)
        self.layout = self._core.extended(extras + 2)
        positions = [*range(self._core.size, self._core.size + k), *range(len(self.layout))[-2:]]
        self._positions = dict(zip(equations.names, positions, strict=True))
        self.multiplicity = 1

    @abstractmethod
    def auxiliary_equations(self, y: Array, vectors: Array, extras: Array) -> Array:
        """The equations of the auxiliary vectors, in a block."""

    @abstractmethod
    def coupling(self, y: Array, vectors: Array, extras: Array, change: Array) -> Array:
        """Their derivative along a change of the state."""

    @abstractmethod
    def auxiliary_derivative(
        self, y: Array, vectors: Array, extras: Array, changes: Array, extra_changes: Array
    ) -> Array:
        """Their derivative along a change of the auxiliary vectors and the extra numbers."""

    @abstractmethod
    def normalisation(self, vectors: Array) -> Array:
        """Blocks of auxiliary vectors to which their steps are orthogonal: 1 + `extras` of them."""

    def unfolding(self, extras: Array) -> Array | float:
        """What the extra numbers add to F. It is linear in them."""
        return 0.0

    def prepare(self, vectors: Array, extras: Array) -> None:
        """Do what the subclass needs after each factorisation."""

    def invert_auxiliary(self, right: Array) -> Array:
        """Roughly solve the auxiliary equations for their vectors, in an array of blocks."""
        return self.operator.invert(np.concatenate(right)).reshape(right.shape)

    def evaluate(
        self, x: Array, near: Sequence[Observation], purpose: Purpose
    ) -> tuple[dict[str, float], Any]:
        """The `tests` and `left` of an `Observation`."""
        return {}, None

    def critical_rate(self, x: Array) -> complex:
        """The growth rate that the curve keeps on the imaginary axis."""
        return 0j

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """The state, the auxiliary vectors and the extra numbers."""
        blocks = self._unpack(x[: len(self._core)])
        return np.append(blocks[0], x[-2:]), blocks[1:], x[len(self._core) : -2]

    def join(self, y: Array, vectors: Array, extras: Array) -> Array:
        """The inverse of `split`."""
        return np.concatenate([self._pack(np.vstack([y[:-2], vectors])), extras, y[-2:]])

    def state(self, x: Array) -> Array:
        """The state within x."""
        return np.append(x[: self.equations.size], x[list(self._positions.values())])

    def embedded(self, direction: Array) -> Array:
        """See `ProblemSystem`."""
        return self.join(direction, *self.split(np.zeros(len(self.layout)))[1:])

    def _observe_start(self, corrector: Corrector, point: Point, x: Array, prior: Prior) -> Any:
        if corrector.lag(x) > corrector.tolerance / SHIFT:  # or else the shift is the larger error
            corrector.linearise(x, singular=False)
        near = [Node(x, x, Observation(mode)) for mode in self._hopf_mode(point)]
        return self.observe(x, near, Purpose.START, prior)

    def _slow_rates(self, node: Node) -> Array:
        """Those other than the critical ones."""
        sizes, critical = node.observation.stability.slow_rates, self.critical_rate(node.x)
        copies = node.observation.stability.copies_of_critical
        return np.sort(sizes)[0 if critical else self.multiplicity * copies :]

    def stability_at(self, node: Node) -> Stability:
        """See `ProblemSystem`."""
        stability: Stability = node.observation.stability
        return stability

    def anchor(self, x: Array) -> None:
        """See `System`. It fixes the auxiliary vectors' lengths and phases too."""
        super().anchor(x)
        self._anchor = x

    def residual(self, x: Array) -> Array:
        """See `System`."""
        y, vectors, extras = self.split(x)
        top = self.equations.residual(y) + self.unfolding(extras)
        blocks = np.vstack([top, self.auxiliary_equations(y, vectors, extras)])
        normalisation = self._core.dot(
            self._bordered.rows[:-1], (x - self._anchor)[: len(self._core)]
        )
        return np.append(self._pack(blocks), normalisation)

    def derivative(self, x: Array, direction: Array) -> Array:
        """See `System`."""
        here, (change, changes, extra_changes) = self.split(x), self.split(direction)
        top = self.equations.derivative(here[0], change) + self.unfolding(extra_changes)
        rest = self.coupling(*here, change) + self.auxiliary_derivative(
            *here, changes, extra_changes
        )
        return padded(self._pack(np.vstack([top, rest])), self._extras + 1)

    def linearise(self, x: Array, singular: bool) -> float:
        """See `System`."""
        y, vectors, extras = self.split(x)
        self.operator = shifted(self.equations.linearise(y), SHIFT * self.rate)
        self.prepare(vectors, extras)
        count, size = self._extras + 2, len(self._core)
        columns = np.zeros((count, size))
        for index in range(count - (self.equations.names[-1] == IDLE)):
            columns[index] = self.derivative(x, self.layout.unit(size + index))[:size]
        weights = padded(self.equations.forms.weights, len(self.equations.constrained))
        rows = [
            self._pack(np.vstack([0 * weights, g * weights])) for g in self.normalisation(vectors)
        ]
        self._bordered = Bordered(
            _Triangular(self, x), columns, np.array([*rows, rows[0]]), np.zeros((count, count))
        )
        scales = np.repeat([self.scaling.field, *self._vector_scales()], self.equations.size)
        self._row_weights = np.append(1 / scales, np.ones(self.layout.tail))
        return _EXTENDED.inexactness

    def observe(
        self, x: Array, near: Sequence[Node], purpose: Purpose, begun: Any = None
    ) -> Observation:
        """See `System`."""
        seen = Stability()
        if self.monitor.stability or self.monitor.eigenvalues:
            known = [node.observation.stability for node in near]
            seen = self._stability(known, purpose, begun, critical=self.critical_rate(x))
        tests, left = self.evaluate(x, [node.observation for node in near], purpose)
        if self.kind == "fold" and seen.is_conservative:
            tests.pop("bogdanov_takens", None)  # without damping, the zero is double all along
        return Observation(seen, tests, left)

    def is_singular(self, node: Node) -> bool:
        """See `System`."""
        return self.distance_to_bifurcation(node) < _EXTENDED.singular

    def distance_to_bifurcation(self, node: Node) -> float:
        """See `System`."""
        return float(np.nanmin(np.abs([*node.observation.tests.values(), np.inf])))

    def accept(self, last: Node, node: Node) -> Node:
        """See `System`."""
        self._follow_rate(last, node)
        return last

    def test_functions(self, nodes: Sequence[Node]) -> list[TestFunction]:
        """See `System`."""

        def test(kind: str) -> TestFunction:
            return TestFunction(
                kind,
                lambda node: node.observation.tests.get(kind, np.nan),
                may_jump=kind == "bautin",
            )

        return [test(kind) for kind in nodes[0].observation.tests]

    def classify(self, event: Event) -> list[Bifurcation]:
        """See `System`. A mere turn of the curve is nothing special."""
        kinds = [test.key for test in event.vanishing if test.key != TURN]
        if not event.vanishing:
            kinds = [
                kind
                for kind, value in event.node.observation.tests.items()
                if abs(value) < _EXTENDED.zero
            ]
        return [Bifurcation(str(kind)) for kind in kinds]

    @abstractmethod
    def _stored(self, x: Array) -> dict[str, Array]:
        """The directions that a point keeps, from which `unknowns_of` rebuilds x."""

    def describe(self, node: Node, bifurcation: Bifurcation | None) -> Description:
        """See `ProblemSystem`."""
        seen: Stability = node.observation.stability
        kind = self.kind if bifurcation is None else bifurcation.kind
        rate = 0j if kind == "bogdanov_takens" else self.critical_rate(node.x)
        unstable = seen.count if self.monitor.stability else None
        if unstable is not None:
            paired = self.kind == "hopf" or kind == "bogdanov_takens"
            gaps = np.abs(seen.values.real + 1j * np.abs(seen.values.imag) - rate)
            critical = np.argsort(gaps)[: (self.multiplicity + paired) * seen.copies_of_critical]
            critical = critical[gaps[critical] < _EXTENDED.critical * max(seen.rate, abs(rate))]
            unstable -= int(np.count_nonzero(seen.growing[critical]))
        fields = {
            "kind": kind,
            "unstable": unstable,
            "eigenvalues": seen.recorded,
            "multiplicity": self.multiplicity,
            "frequency": rate.imag if self.kind == "hopf" else None,
        }
        return Description(fields, self._stored(node.x), {})

    def _auxiliary_parts(self) -> list[tuple[Part, float]]:
        size, weights = self.equations.size, self.equations.forms.weights
        fields = [slice(i * size, (i + 1) * size) for i in range(1, self._fields)]
        extras = [slice(i, i + 1) for i in range(len(self._core), len(self.layout) - 2)]
        return [
            *zip(
                (Part(f, weights, in_arclength=False) for f in fields),
                self._vector_scales(),
                strict=True,
            ),
            *((Part(extra, 1.0, in_arclength=False), 1.0) for extra in extras),
        ]

    def _vector_scales(self) -> list[float]:
        return [1.0] * (self._fields - 1)

    def _pack(self, blocks: Array) -> Array:
        lead, n = blocks.shape[:-2], self.equations.size
        parts = (blocks[..., :n], self._core.size), (blocks[..., n:], self._core.tail)
        return np.concatenate([part.reshape(*lead, size) for part, size in parts], axis=-1)

    def _unpack(self, vectors: Array) -> Array:
        lead, n, k = vectors.shape[:-1], self.equations.size, len(self.equations.constrained)
        parts = (vectors[..., : self._core.size], n), (vectors[..., self._core.size :], k)
        return np.concatenate([p.reshape(*lead, self._fields, size) for p, size in parts], axis=-1)


class _Triangular:
    """The Jacobian in the state and the auxiliary vectors, at fixed parameters."""

    def __init__(self, curve: ExtendedSystem, x: Array) -> None:
        self._curve = curve
        self._x = x
        self.layout = curve._core

    def apply(self, vectors: Array) -> Array:
        curve, size = self._curve, len(self.layout)
        directions = padded(np.atleast_2d(vectors), curve._extras + 2)
        return np.reshape([curve.derivative(self._x, d)[:size] for d in directions], vectors.shape)

    def invert(self, vectors: Array) -> Array:
        blocks = self._curve._unpack(np.atleast_2d(vectors))
        changes = self._curve.operator.invert(blocks[:, 0])
        return self._substituted(blocks, changes).reshape(vectors.shape)

    def invert_with(self, vectors: Array, extra: Array) -> tuple[Array, Array]:
        blocks = self._curve._unpack(np.atleast_2d(vectors))
        changes, others = self._curve.operator.invert_with(blocks[:, 0], extra)
        return self._substituted(blocks, changes).reshape(vectors.shape), others

    def _substituted(self, blocks: Array, changes: Array) -> Array:
        """The solutions, given their parts in the state."""
        curve, here = self._curve, self._curve.split(self._x)
        coupled = np.array([curve.coupling(*here, change) for change in changes])
        rest = curve.invert_auxiliary(blocks[:, 1:] - coupled)
        return curve._pack(np.concatenate([changes[:, None], rest], axis=1))
