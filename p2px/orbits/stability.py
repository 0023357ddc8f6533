"""What an orbit's multipliers tell: its unstable count, test functions and special points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from p2px.continuation.system import Event, Node, TestFunction
from p2px.linalg.layout import Array


@dataclass(frozen=True)
class _Critical:
    """Distances are logarithms of moduli."""

    errors: float = 10.0
    """A multiplier within so many times its error of the unit circle may lie on either side."""
    confirmed: float = 1e-3
    """A special point has a multiplier as near as this. It is ten times their promised error."""
    damped: float = -7.0
    """Smaller multipliers are mostly error, and all count as this one."""
    slack: float = 1e-6
    """In scaled arclength: so near to an event, the multipliers are those of the event."""


CRITICAL = _Critical()


@dataclass(frozen=True)
class OrbitStability:
    """The observation at a node."""

    values: Array | None
    """The multipliers that are monitored, largest modulus first. None if they were not found."""
    error: float = 0.0
    """Theirs, near the unit circle."""
    trivial_error: float = 0.0
    paces: Array | float = 0.0
    """Of the orbit and of its modes, in each interval: see `time_mesh.pace`."""

    @cached_property
    def growths(self) -> Array:
        """The logarithm of each modulus."""
        moduli = np.abs(() if self.values is None else self.values)
        growths: Array = np.log(np.maximum(moduli, np.exp(CRITICAL.damped)))
        return growths

    @property
    def noise(self) -> float:
        """The growth below which its sign is not known."""
        return CRITICAL.errors * self.error

    @property
    def unstable(self) -> int | None:
        """The number of multipliers that are surely outside the unit circle."""
        return None if self.values is None else int(np.count_nonzero(self.growths > self.noise))

    @property
    def undecided(self) -> int:
        """The number of those that lie on it, for all that is known."""
        return int(np.count_nonzero(np.abs(self.growths) <= self.noise))

    def nearest(self, kind: str) -> Array:
        """The indices of the multipliers that could make this kind of point, the best first."""
        values = () if self.values is None else self.values
        order = np.argsort(np.abs(self.growths), kind="stable")
        near = order[np.abs(self.growths[order]) <= CRITICAL.confirmed + self.noise]
        return np.array([index for index in near if kind_of(values[index]) == kind], int)

    def outside(self, kind: str) -> int:
        """The number of unstable multipliers that came, or could leave, through such a point."""
        values = () if self.values is None else self.values[: self.unstable]
        return sum(kind_of(value) == kind for value in values)


def kind_of(multiplier: complex) -> str:
    """The special point that a multiplier makes on the unit circle, unless the branch turns."""
    return "torus" if multiplier.imag else "branch" if multiplier.real > 0 else "period_doubling"


def neutral_count(nodes: Sequence[Node]) -> int:
    """The number of multipliers that stay on the unit circle from the first node to the last."""
    return int(min(nodes[0].observation.undecided, nodes[-1].observation.undecided))


def multiplier_tests(nodes: Sequence[Node]) -> list[TestFunction]:
    """The growth of the k-th largest multiplier, for each k that is near to the unstable count.

    In this order they are continuous, whether or not two real multipliers become a pair.
    """
    neutral = neutral_count(nodes)

    def moving(node: Node) -> Array:
        return np.sort(np.argsort(np.abs(node.observation.growths), kind="stable")[neutral:])

    def growth(rank: int, node: Node) -> float:
        if node.observation.values is None:
            return np.nan
        growths = node.observation.growths[moving(node)]
        return float(growths[rank]) if rank < len(growths) else CRITICAL.damped

    def family(rank: int, node: Node) -> str | None:
        """None is that of a turn, with which a multiplier 1 makes a fold."""
        indices = moving(node)
        kind = kind_of(node.observation.values[indices[rank]]) if rank < len(indices) else "damped"
        return None if kind == "branch" else kind

    def is_small(rank: int, node: Node) -> bool:
        return abs(growth(rank, node)) <= CRITICAL.confirmed

    counts = [np.count_nonzero(node.observation.growths[moving(node)] > 0) for node in nodes]
    return [
        TestFunction(
            ("multiplier", rank),
            partial(growth, rank),
            is_small=partial(is_small, rank),
            family=partial(family, rank),
            error=lambda node: node.observation.error,
            slack=lambda _: CRITICAL.slack,
        )
        for rank in range(max(int(min(counts)) - 1, 0), int(max(counts)) + 1)
    ]


def crossings_cancel(first: OrbitStability, last: OrbitStability) -> bool:
    """Whether one multiplier has left the unit circle while another has entered it.

    The count does not show that. But only a crossing at 1 changes the parity of the number of real
    multipliers above 1, and likewise at -1.
    """
    if first.unstable is None or last.unstable is None or first.undecided or last.undecided:
        return False
    odd = sum((first.outside(k) - last.outside(k)) % 2 for k in ("branch", "period_doubling"))
    return odd > abs(first.unstable - last.unstable)


def special_kinds(event: Event, nodes: Sequence[Node]) -> dict[str, int]:
    """The kinds of special point that an event is, each with its number of critical multipliers.

    Next to the event a multiplier's side is in doubt. So what has crossed is read from the nearest
    of the step's `nodes` on either side at which it is not.
    """
    seen: OrbitStability = event.node.observation
    neutral = neutral_count(nodes)
    clear = [node for node in nodes if node.observation.undecided <= neutral]
    left = next((node for node in reversed(clear) if node.s < event.node.s), nodes[0])
    right = next((node for node in clear if node.s > event.node.s), nodes[-1])
    changes = {
        kind: abs(left.observation.outside(kind) - right.observation.outside(kind))
        for kind in ("branch", "period_doubling", "torus")
    }
    families = {test.family(event.node) or "branch" for test in event.vanishing}
    kinds = {kind: change for kind, change in changes.items() if change and kind in families}
    if event.turns:
        # On the bent branch of a pitchfork, the multiplier only touches 1.
        crossed = kinds.pop("branch", 0)
        kinds["fold" if crossed % 2 else "branch"] = max(crossed, 1)
    elif left.tangent[-1] * right.tangent[-1] < 0:
        kinds.pop("branch", None)  # the turn is an event of its own
    return {
        kind: count
        for kind, count in kinds.items()
        if len(seen.nearest("branch" if kind == "fold" else kind))
    }
