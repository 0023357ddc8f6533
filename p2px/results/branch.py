"""A curve of solutions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import overload

import numpy as np
from numpy.typing import NDArray

from p2px.results import table
from p2px.results.point import Point
from p2px.statistics import Statistics


@dataclass(frozen=True, eq=False, repr=False)
class Branch(Sequence[Point]):
    """A sequence of points, with the special ones in their places.

    `branch["lam"]` is an array of any parameter or output. `branch["unstable"]` holds the
    unstable counts, with NaN where they are not known.
    """

    _points: tuple[Point, ...]
    parameter: str
    """The parameter that was followed."""
    stop_reason: str | None
    """"bound", "max_steps", "stop", "closed", "unbounded", "stalled" or "interrupted". None for a
    saved run that has not ended."""
    statistics: Statistics = field(default_factory=Statistics)
    """Counts of factorisations, solves and assemblies, with their seconds."""
    kind: str = "regular"
    """The kind of its ordinary points: "fold", "branch" or "hopf" on a tracked curve."""
    free_parameter: str | None = None
    """On a tracked curve, the parameter in which the first point was found."""

    @overload
    def __getitem__(self, key: int) -> Point: ...
    @overload
    def __getitem__(self, key: slice) -> list[Point]: ...
    @overload
    def __getitem__(self, key: str) -> NDArray[np.float64]: ...
    def __getitem__(self, key: int | slice | str) -> Point | list[Point] | NDArray[np.float64]:
        if isinstance(key, slice):
            return list(self._points[key])
        if not isinstance(key, str):
            return self._points[key]
        if key in ("unstable", "residual", "frequency", "unknowns"):
            return np.array([getattr(point, key) for point in self], dtype=float)
        return np.array([point[key] for point in self])

    def __len__(self) -> int:
        return len(self._points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self._points)

    @property
    def special(self) -> list[Point]:
        """The points that are not of the branch's own kind, in order."""
        return [point for point in self if point.kind != self.kind]

    @property
    def folds(self) -> list[Point]:
        """The folds, in order."""
        return [point for point in self if point.kind == "fold"]

    @property
    def branch_points(self) -> list[Point]:
        """The branch points, in order."""
        return [point for point in self if point.kind == "branch"]

    @property
    def hopf_points(self) -> list[Point]:
        """The Hopf points, in order."""
        return [point for point in self if point.kind == "hopf"]

    @property
    def period_doublings(self) -> list[Point]:
        """The period doublings of a branch of orbits, in order."""
        return [point for point in self if point.kind == "period_doubling"]

    @property
    def torus_points(self) -> list[Point]:
        """The torus points of a branch of orbits, in order."""
        return [point for point in self if point.kind == "torus"]

    @property
    def targets(self) -> list[Point]:
        """The passages through the values given as `targets`, in order."""
        return [point for point in self if point._state.notes.target]

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write one row for each point. Call it on all ranks, or on rank 0 alone."""
        table.write_csv(self._points, path)

    def __str__(self) -> str:
        return table.as_text(self._title(), self._summary())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return table.as_html(self._title(), self._summary())

    def _title(self) -> str:
        what = {"fold": "Fold curve", "branch": "Branch-point curve", "hopf": "Hopf curve"}
        if self._points and self._points[0].period is not None:
            what["regular"] = "Branch of orbits"
        ending = f"stop reason: {self.stop_reason}" if self.stop_reason else "not ended"
        return f"{what.get(self.kind, 'Branch')} in {self.parameter}, {len(self)} points, {ending}"

    def _summary(self) -> list[list[str]]:
        labelled = []
        for index, point in enumerate(self):
            if point.kind != self.kind:
                labelled.append((str(index), point.kind, point))
            elif point._state.notes.target:
                labelled.append((str(index), "target", point))
            elif index in (0, len(self) - 1):
                labelled.append((str(index), "end" if index else "start", point))
        return table.summary(labelled, self.parameter)


def along_branch(points: Sequence[Point]) -> tuple[Point, ...]:
    """From the order in which points were found to their order on the branch."""
    backward = [point for point in points if point._state.notes.backward]
    forward = [point for point in points if not point._state.notes.backward]
    return (*reversed(backward), *forward)
