"""The period of a motion that has nearly settled, from the returns of its state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2px.linalg.layout import Array, Layout


@dataclass(frozen=True)
class _Recurrence:
    near: float = 0.2
    """Of the largest distance from a state: a passage that is so near to it is a return."""
    early: int = 4
    """The state is taken from this part of the frames, so that the others can return to it."""
    better: float = 3.0
    """A later return that is so much nearer shows the true period, as after a period doubling."""
    blur: float = 2e-3
    """Of the largest distance: the error of a straight line between two frames."""


_RECURRENCE = _Recurrence()


class Returns(NamedTuple):
    """The passages near one frame."""

    frame: int
    delays: Array
    """The time from the frame to each."""
    gaps: Array
    """The distance of each, as a part of the largest."""

    @property
    def period(self) -> float:
        """The first delay whose return is about as near as any."""
        limit = _RECURRENCE.better * max(self.gaps.min(), _RECURRENCE.blur)
        return float(self.delays[np.argmax(self.gaps <= limit)])


def returns(layout: Layout, weights: Array, times: Array, states: Array) -> Returns:
    """Those to the slowest of the early frames, near which the frames lie densest. Collective."""
    moves = np.diff(states, axis=0)
    lengths = layout.norm(moves, weights) ** 2
    frame = int(np.argmin(lengths[: len(lengths) // _RECURRENCE.early]))
    offsets, moves, lengths = states[frame:-1] - states[frame], moves[frame:], lengths[frame:]
    squares = layout.norm(offsets, weights) ** 2
    along = layout.sum((offsets * moves) @ weights)
    shares = np.clip(-along / lengths, 0, 1)
    gaps = np.sqrt(np.maximum(squares + shares * (2 * along + shares * lengths), 0) / squares.max())
    delays = times[frame:-1] + shares * np.diff(times[frame:]) - times[frame]
    # Each stay near the frame is one return, but for the first and one that has not ended.
    is_near = gaps < _RECURRENCE.near
    entries, exits = (np.flatnonzero(np.diff(is_near.astype(int)) == s) + 1 for s in (1, -1))
    nearest = [a + int(gaps[a:b].argmin()) for a, b in zip(entries, exits[1:], strict=False)]
    return Returns(frame, delays[nearest], gaps[nearest])
