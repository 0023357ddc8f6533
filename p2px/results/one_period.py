"""A periodic orbit as a trajectory."""

from collections.abc import Iterator, Mapping

import numpy as np

from p2px.checks import whole
from p2px.collocation.time_mesh import Array, TimeMesh
from p2px.errors import ProblemError
from p2px.results.notes import Notes, OrbitNotes
from p2px.results.point import Point, State
from p2px.results.slices import PERIOD, at_phase
from p2px.results.trajectory import Trajectory

_MOST_FRAMES = 100_000  # far beyond what a picture or a movie can show


class _Frame(Mapping[str, Array]):
    """The state at one phase, which is interpolated when it is asked for."""

    def __init__(self, arrays: Mapping[str, Array], orbit: OrbitNotes, phase: float) -> None:
        self._source = arrays, orbit, phase

    def __getitem__(self, name: str) -> Array:
        if name != "u":
            raise KeyError(name)
        return at_phase(*self._source)

    def __iter__(self) -> Iterator[str]:
        return iter(("u",))

    def __len__(self) -> int:
        return 1


def one_period(point: Point, frames: int | None) -> Trajectory:
    """See `Point.trajectory`."""
    state, orbit = point._state, point._state.notes.orbit
    if orbit is None:
        raise ProblemError(
            "Only a periodic orbit has a trajectory, and this point has no period. To step in "
            "time from it, use p2px.integrate."
        )
    if "t" in point:
        raise ProblemError(
            "A trajectory records the time as 't', and the problem has a parameter or an output "
            "of that name. Rename it."
        )
    mesh = TimeMesh(orbit.edges)
    if frames is not None and whole(frames, "frames", 2) > _MOST_FRAMES:
        raise ProblemError(f"frames={frames:,} is above the limit of {_MOST_FRAMES:,}.")
    phases = np.append(0.0, mesh.phases) if frames is None else np.linspace(0, 1, frames)
    notes = Notes(dormant=state.notes.dormant, scaling=state.notes.scaling)

    def frame(phase: float) -> Point:
        indices, weights = mesh.stencil(phase)
        constrained, outputs = (
            {name: float(weights @ [values[i] for i in indices]) for name, values in series.items()}
            for series in (orbit.constrained, orbit.outputs)
        )
        return Point(
            parameters={**point.parameters, **constrained},
            outputs={"t": phase * point[PERIOD], **outputs},
            residual=point.residual,
            unknowns=point.unknowns,
            problem=point.problem,
            _state=State(state.space, _Frame(state.arrays, orbit, phase), notes),
        )

    return Trajectory(tuple(map(frame, phases.tolist())), "end")
