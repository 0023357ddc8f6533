"""Progress on standard error, from rank 0."""

import sys
from time import monotonic
from typing import Any

from p2px.driver.terminal import terminal_width
from p2px.results.point import Point

_SILENCE = 1.0  # seconds after which a log's reader wants a sign of life


class Progress:
    """A live line on a terminal, where special points stay. Plain rows in a log."""

    def __init__(
        self, comm: Any, names: list[str], enabled: bool, kind: str = "regular", first: int = 0
    ) -> None:
        self._names = names
        self._kind = kind
        self._enabled = enabled and comm.rank == 0
        self._live = self._enabled and terminal_width() is not None
        self._width = 0
        self._count = first
        self._has_noted_ceiling = False
        self._written = monotonic()

    def show(self, point: Point) -> None:
        """Report a point."""
        values = "  ".join(f"{name}={point[name]:<14.9g}" for name in self._names)
        unstable = "" if point.unstable is None else f"  unstable={point.unstable}"
        special = point.kind != self._kind
        self._write(f"{self._count:5d}  {values}{unstable}{f'  {point.kind}' * special}", special)
        self._count += 1
        if (ceiling := point._state.notes.ceiling) and not self._has_noted_ceiling:
            self._has_noted_ceiling = True
            self._write(
                "Note: the modes are all but undamped, up to those of single cells. Slow growth is "
                f"looked for up to a frequency of about {ceiling:.3g}; frequencies= goes higher.",
                keep=True,
            )
        if point._state.notes.near_miss:
            self._write(
                "Note: the curve has just swerved from another that it all but meets. If the "
                "problem has a symmetry that the mesh lacks, that was a branch point: use a "
                "symmetric mesh, or a larger resolution=.",
                keep=True,
            )

    def preview(self, point: Point) -> None:
        """Report a point that is not final yet. A log gets it only after a silence."""
        if self._live or monotonic() - self._written > _SILENCE:
            values = "  ".join(f"{name} {point[name]:.6g}" for name in self._names)
            self._write(f"  ...  at {values}, awaiting the audit", keep=False)

    def end(self, message: str) -> None:
        """Close the report with a line that stays."""
        self._write(message, keep=True)

    def _write(self, line: str, keep: bool) -> None:
        if self._live and (columns := terminal_width()):
            line = line if keep else line[: columns - 1]
            text = "\r" + line.ljust(self._width) + "\n" * keep
            self._width = 0 if keep else len(line)
        else:
            text = line.rstrip() + "\n"
        self._written = monotonic()
        if self._enabled:
            print(text, end="", file=sys.stderr, flush=True)
