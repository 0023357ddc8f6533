"""A solution in time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2px.errors import ProblemError, UnknownNameError
from p2px.results.branch import Branch
from p2px.results.point import Point


class NotKept(Mapping[str, NDArray[np.float64]]):
    """The arrays of a time step whose state was not kept: there are none, and it says why."""

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        raise UnknownNameError(
            "The state at this time step was not kept, only its outputs. "
            "Use one of `trajectory.frames`, or `trajectory[-1]`."
        )

    def __iter__(self) -> Iterator[str]:
        return iter(())

    def __len__(self) -> int:
        return 0


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Branch):
    """A sequence of points, one for each time step, with "t" among their outputs.

    `trajectory["t"]`, `trajectory["residual"]` and each output are arrays over all steps. Only
    the `frames` keep their state. The last point is one, so it serves as a guess.
    `stop_reason` is "end" at the final time.
    """

    # Made as Trajectory(points, stop_reason, statistics), where a step that is no frame has
    # State(space, NotKept()). A point's residual is the norm of G there, which `load` checks.
    parameter: str = field(default="t", init=False)
    """Always "t"."""

    @property
    def frames(self) -> list[Point]:
        """The points that kept their state, in order of time."""
        return [point for point in self if point._state.arrays]

    def velocity(self, frame: Point | None = None) -> Any:
        """For a problem with `inertia`: u_t as a new `Function`, at a frame or at the end.

        It is a list if `u` is one. Collective.
        """
        frame = self[-1] if frame is None else frame
        arrays = frame._state.arrays
        if frame.problem is None or frame.problem.inertia is None:
            raise ProblemError(
                "Only a problem with inertia= has a velocity. A saved run must be loaded with it."
            )
        return frame._state.space.function(arrays["velocity"])

    def _title(self) -> str:
        ending = f"stop reason: {self.stop_reason}" if self.stop_reason else "not ended"
        return f"Trajectory, {len(self)} points, {len(self.frames)} frames, {ending}"

    def _summary(self) -> list[list[str]]:
        if not self:
            return []
        names = list(dict.fromkeys(["t", *self[0].outputs]))
        rows = [["point", *names, "residual", ""]]
        # Frames, so that these numbers can be drawn. A run in progress may end between two.
        kept = [index for index, point in enumerate(self) if point._state.arrays] or [0]
        shown = {kept[round(share * (len(kept) - 1))] for share in np.linspace(0, 1, 6)}
        for index in sorted({*shown, len(self) - 1}):
            point = self._points[index]
            values = [f"{point[name]:.6g}" for name in names]
            rows.append([str(index), *values, f"{point.residual:.2e}", ""])
        return rows
