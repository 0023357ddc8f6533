"""What the stepper needs from a set of equations whose solutions form a curve."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Protocol

from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array, Layout


class StalledError(ConvergenceError):
    """The curve cannot be followed further, and a shorter step will not help."""


class Purpose(Enum):
    """Why a node is observed, which tells how closely to look."""

    START = auto()
    STEP = auto()
    SURVEY = auto()
    """The end of a step at which to look for what the usual watch could miss."""
    INSIDE = auto()
    """Near an event."""
    ROOT = auto()
    """On an event."""

    @property
    def ends_step(self) -> bool:
        """Whether it is that of the end of a step."""
        return self in (Purpose.STEP, Purpose.SURVEY)


@dataclass(eq=False)
class Node:
    """A solution with its unit tangent, and what the system has observed there."""

    x: Array
    tangent: Array
    observation: Any = None
    s: float = 0.0
    """Its position along the step that is being searched."""
    measured: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Signal:
    """A function along the curve that changes sign at an event.

    Its value is ±inf where only the sign is known, and NaN where not even that is.
    """

    key: Hashable
    value: Callable[[Node], float]
    may_jump: bool = False
    """Whether a change of sign without a zero, as at a pole, is to be expected."""
    is_small: Callable[[Node], bool] = lambda _: True
    """Whether it is near enough to zero at another signal's event to be part of that."""
    family: Callable[[Node], Hashable] = lambda _: None
    """Zeros join only where this is the same for both."""
    slack: Callable[[Node], float] = lambda _: 2e-8
    """How far from the zero the event's observation may be taken. Its state is exact anyway."""


TURN = "turn"
"""The key of the signal that every curve has: the tangent's last component."""


@dataclass(frozen=True)
class Mark:
    """What a system makes of an event."""

    kind: str
    details: Any = None
    ends_curve: bool = False
    is_singular: bool = False
    """Whether another curve of solutions passes through it."""


class System(Protocol):
    """n equations in n + 1 unknowns, of which the last is the parameter that is followed."""

    layout: Layout

    def residual(self, x: Array) -> Array:
        """The equations."""

    def derivative(self, x: Array, direction: Array) -> Array:
        """Their exact derivative along a direction."""

    def is_rounding(self, x: Array, residual: Array) -> bool:
        """Whether a residual is no larger than the rounding error of computing it from x."""

    def anchor(self, x: Array) -> None:
        """Measure phase conditions from x."""

    def linearise(self, x: Array, singular: bool) -> float:
        """Factorise at x, which may be a special point. Returns the relative error of `solve`."""

    def solve(self, right: Array, row: Array) -> Array:
        """Solve with the last linearisation, completed by `row`, for one vector or a block."""

    def expect(self, last: Node) -> None:
        """Learn that the last linearisation will be observed, as the end of a step from a node."""

    def observe(self, x: Array, near: Sequence[Node], purpose: Purpose) -> Any:
        """Evaluate test functions at the last linearisation. `near` has the nearest node first."""

    def is_singular(self, node: Node) -> bool:
        """Whether the equations are singular there, for all that the observation shows."""

    def clearance(self, node: Node) -> float:
        """Roughly how far a node is from the nearest event, in scaled arclength."""

    def is_calm(self, node: Node) -> bool:
        """Whether a survey there has shown that the next can wait twice as long."""

    def accept(self, last: Node, node: Node) -> bool:
        """Take note of a step. Returns whether that has cost the last linearisation."""

    def signals(self, nodes: Sequence[Node]) -> list[Signal]:
        """The signals to watch between these nodes."""

    def marks(self, node: Node, signals: Sequence[Signal]) -> list[Mark]:
        """Name the event at which these signals vanish, or with none, what the node lies on."""

    def position(self, name: str) -> int | None:
        """The index in x of a parameter, if it is one of the unknowns."""

    def measure(self, name: str, x: Array) -> float:
        """A parameter or an output."""
