"""What the stepper needs from a set of equations whose solutions form a curve."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from p2px.continuation.norm import Part, WeightedNorm
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array, Layout

_SLACK = 2e-8  # in scaled arclength: the error of a first secant step across the usual bracket


class StalledError(ConvergenceError):
    """The curve cannot be followed further, and a shorter step will not help."""


class Purpose(Enum):
    """Why a node is observed, which tells how much work that is worth."""

    START = auto()
    """The first node of a curve. Nothing is known from a neighbour."""
    STEP = auto()
    """The end of a step."""
    AUDIT = auto()
    """The end of a step, at which to search as well for modes that are not being monitored."""
    INSIDE = auto()
    """A sample within a step, near an event."""
    ROOT = auto()
    """On an event."""

    @property
    def ends_step(self) -> bool:
        """Whether it is that of the end of a step."""
        return self in (Purpose.STEP, Purpose.AUDIT)


@dataclass(frozen=True, eq=False)
class Node:
    """A solution with its unit tangent, and what the system has observed there."""

    x: Array
    tangent: Array
    observation: Any = None
    s: float = 0.0
    """Its position along the step that is being searched."""
    noise: float = 0.0
    """Its uncertainty in scaled arclength, where rounding has forbidden the tolerance."""
    measured: dict[str, float] = field(default_factory=dict)
    """A cache of the outputs at x, which are dear."""


@dataclass(frozen=True)
class TestFunction:
    """A function along the curve that changes sign at an event.

    Its value is ±inf where only the sign is known, and NaN where not even that is.
    """

    __test__ = False  # for pytest, which goes by the name

    key: Hashable
    value: Callable[[Node], float]
    may_jump: bool = False
    """Whether a change of sign without a zero, as at a pole, is to be expected."""
    is_small: Callable[[Node], bool] = lambda _: True
    """Whether it is near enough to zero at another test function's event to be part of that."""
    family: Callable[[Node], Hashable] = lambda _: None
    """Zeros that are close but distinct join only where this is the same for both."""
    unit: Callable[[Node], float] = lambda _: 1.0
    """A typical size of its values, against which one counts as zero."""
    error: Callable[[Node], float] = lambda _: 0.0
    """The rounding error of its value."""
    slack: Callable[[Node], float] = lambda _: _SLACK
    """How far from the zero the event's observation may be taken. Its state is exact anyway."""


TURN = "turn"
"""The key of the test function that every curve has: the tangent's last component."""


@dataclass(frozen=True, eq=False)
class Event:
    """A node at which these test functions vanish. With none, it is a node that may lie on one."""

    node: Node
    vanishing: Sequence[TestFunction] = ()
    sides: Sequence[Node] = ()
    """Close samples before it and after it."""

    @property
    def turns(self) -> bool:
        """Whether the parameter turns there."""
        return any(test.key == TURN for test in self.vanishing)


@dataclass(frozen=True)
class Bifurcation:
    """What a system makes of an event."""

    kind: str
    details: Any = None
    ends_curve: bool = False
    is_singular: bool = False
    """Whether another curve of solutions passes through it."""


class System(ABC):
    """n equations H(x) = 0 in n + 1 unknowns, of which the last is the parameter that is followed.

    The stepper completes them by one linear equation, and solves with the square matrix

        [ H_x ]
        [ row ].

    The four abstract methods are enough to follow a curve and to find its folds. The others add
    test functions, outputs and economies.
    """

    layout: Layout
    """Of x."""

    @abstractmethod
    def residual(self, x: Array) -> Array:
        """H(x)."""

    @abstractmethod
    def derivative(self, x: Array, direction: Array) -> Array:
        """H_x times a direction, exactly."""

    @abstractmethod
    def linearise(self, x: Array, singular: bool) -> float:
        """Factorise at x, which may be a special point. Returns the relative error of `solve`."""

    @abstractmethod
    def solve(self, right: Array, row: Array) -> Array:
        """Solve with the last linearisation, completed by `row`, for one vector or a block."""

    def norm(self) -> WeightedNorm:
        """The norm in which arclength is measured at first."""
        parts = [Part(slice(0, -1), 1.0, is_field=True), Part(slice(-1, None), 1.0)]
        return WeightedNorm(self.layout, parts, np.ones(2))

    def position(self, name: str) -> int | None:
        """The index in x of a parameter, if it is one of the unknowns."""
        return len(self.layout) - 1

    def measure(self, name: str, x: Array) -> float:
        """A parameter or an output."""
        return float(x[self.position(name)])

    def is_rounding(self, x: Array, residual: Array) -> bool:
        """Whether a residual is no larger than the rounding error of computing it from x."""
        return False

    def anchor(self, x: Array) -> None:
        """Measure phase conditions from x."""
        return

    def observe(self, x: Array, near: Sequence[Node], purpose: Purpose, begun: Any = None) -> Any:
        """Evaluate what the test functions need, at the last linearisation.

        `near` holds observed nodes, the nearest first. `begun` comes from `solve_and_begin`.
        """
        return None

    def solve_and_begin(self, right: Array, row: Array, last: Node) -> tuple[Array, Any]:
        """`solve`, and in the same pass over the factors, the first solve of an observation."""
        return self.solve(right, row), None

    def test_functions(self, nodes: Sequence[Node]) -> list[TestFunction]:
        """The test functions to monitor between these nodes, beside that of a turn."""
        return []

    def classify(self, event: Event) -> list[Bifurcation]:
        """Name an event. It is nothing if its critical modes do not confirm it."""
        return [
            Bifurcation("fold" if test.key == TURN else str(test.key)) for test in event.vanishing
        ]

    def is_singular(self, node: Node) -> bool:
        """Whether the equations are singular there, for all that the observation shows."""
        return False

    def distance_to_bifurcation(self, node: Node) -> float:
        """Roughly how far a node is from the nearest one, in scaled arclength."""
        return np.inf

    def audit_delay(self, node: Node) -> float:
        """After an audit there: by how many of the usual intervals the next may come later."""
        return 0.0

    def accept(self, last: Node, node: Node) -> Node:
        """Take note of a step. Returns `last`, or a new node if it had to be observed again,
        which costs the last linearisation."""
        return last
