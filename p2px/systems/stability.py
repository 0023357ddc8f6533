"""What is known of the spectrum at one solution."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from p2px.continuation.system import Node, Purpose, Signal
from p2px.linalg.layout import Array, Layout

DETERMINANT = "determinant"


@dataclass(frozen=True, kw_only=True)
class Stability:
    """The modes that matter, largest real part first, and the counts."""

    values: Array = field(default_factory=lambda: np.empty(0, complex))
    vectors: Array = field(default_factory=lambda: np.empty((0, 0)))
    noise: Array = field(default_factory=lambda: np.empty(0))
    """The real part below which each value counts as stable."""
    unstable: int | None = None
    sign: int | None = None
    """Of the determinant. Only its changes mean anything."""
    parity: int | None = None
    """The sign that the determinant has when no real mode is unstable."""
    neutral: Array = field(default_factory=lambda: np.empty((0, 0)))
    """The modes of continuous symmetries, which are in neither `values` nor the counts."""
    recorded: Array = field(default_factory=lambda: np.empty(0, complex))
    """The values nearest zero that the user has asked for."""
    start: Array | None = None
    """Fields from which to find the modes of a nearby solution."""
    purpose: Purpose = Purpose.STEP
    forcing: float | None = None
    """On an event: how strongly the parameter drives the critical mode. Zero at a branch point."""
    drive: float = np.nan
    """On a vertical branch: how the parameter drives the solution along it."""
    discovered: bool = False
    """Whether a survey has found a mode that was not being watched."""

    @cached_property
    def growing(self) -> Array:
        """Which of the values are unstable."""
        growing: Array = self.values.real > self.noise
        return growing

    @cached_property
    def _first(self) -> int:
        """The rank of the first value."""
        return (self.unstable or 0) - int(np.count_nonzero(self.growing))

    def real_part(self, index: int) -> float:
        """Of one of the values, with the sign that the count gives it."""
        part, noise = float(self.values[index].real), float(self.noise[index])
        if self.purpose is Purpose.ROOT or abs(part) > noise:
            return part
        # A rate that only touches zero sinks into the noise near it, and has not changed sign.
        return np.nan if self.purpose is Purpose.INSIDE else -noise

    def ranked(self, rank: int) -> float:
        """The real part of the mode with so many to its right. It is continuous along a branch."""
        if self.unstable is None:
            return np.nan
        index = rank - self._first
        if not 0 <= index < len(self.values):
            return np.inf if index < 0 else -np.inf
        return self.real_part(index)

    def determinant(self) -> float:
        """A function with the determinant's zeros and sign, and without its exponential growth."""
        if self.sign is None:
            return np.nan
        return self.sign * float(np.abs(self.values).min(initial=np.inf))


def spectral_signals(nodes: Sequence[Node], layout: Layout, weights: Array) -> list[Signal]:
    """The signals of eigenvalues that cross the imaginary axis."""
    counts = [node.observation.unstable for node in nodes]
    if None in counts:
        return [Signal(DETERMINANT, lambda node: node.observation.determinant())]

    def ranked(rank: int) -> Signal:
        return Signal(("rank", rank), lambda node: node.observation.ranked(rank), slack=_slack)

    signals = [ranked(rank) for rank in range(max(min(counts) - 2, 0), max(counts) + 2)]
    return signals + _exchanges(nodes[0].observation, nodes[-1].observation, layout, weights)


def _slack(node: Node) -> float:
    """A Hopf point's frequency comes from the observation, so that has to be closer."""
    values = node.observation.values
    return 2e-10 if len(values) and values[np.abs(values.real).argmin()].imag else 1e-7


def _exchanges(first: Stability, last: Stability, layout: Layout, weights: Array) -> list[Signal]:
    """Signals that follow modes by their shapes, where one goes unstable as another goes stable.

    Then neither the count nor the determinant changes.
    """
    if not all(end.growing.any() and not end.growing.all() for end in (first, last)):
        return []
    size = layout.size
    overlaps = np.abs(layout.dot(first.vectors[:, :size] * weights, last.vectors[:, :size]))
    same = first.growing[:, None] == last.growing
    stays, crosses = ((overlaps * chosen).max(axis=1) for chosen in (same, ~same))
    crossed = (crosses > 0.6) & (crosses > stays + 0.05)
    if not ((crossed & first.growing).any() and (crossed & ~first.growing).any()):
        return []

    def following(index: int) -> Signal:
        shape = first.vectors[index, :size] * weights

        def value(node: Node) -> float:
            seen: Stability = node.observation
            if not len(seen.values):
                return np.nan
            likeness = np.abs(layout.dot(shape, seen.vectors[:, :size]))
            return seen.real_part(int(likeness.argmax())) if likeness.max() > 0.5 else np.nan

        return Signal(("mode", index), value, may_jump=True, slack=_slack)

    return [following(int(index)) for index in np.flatnonzero(crossed)]
