"""One solution, with all that was measured at it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from p2px.checks import number
from p2px.errors import unknown_name
from p2px.results import slices
from p2px.results.notes import Notes
from p2px.results.snapshot import Snapshot

if TYPE_CHECKING:
    from p2px.results.trajectory import Trajectory

KINDS = (
    *("regular", "fold", "branch", "hopf", "cusp", "bogdanov_takens", "bautin"),
    *("period_doubling", "torus"),
)


class Space(Protocol):
    """What gives meaning to a point's arrays: a live function space, or a saved one."""

    @property
    def comm(self) -> Any:
        """The MPI communicator over which the arrays are spread, or None if they are whole."""

    def function(self, array: NDArray[np.float64]) -> Any:
        """A new `fem.Function` with these values, or a list of them. Collective."""

    def snapshot(self, array: NDArray[np.float64]) -> Snapshot | None:
        """The whole field on rank 0, and None on the other ranks. Collective."""


@dataclass(frozen=True, eq=False)
class State:
    """What it takes to draw a point or to carry on from it."""

    space: Space
    arrays: Mapping[str, NDArray[np.float64]]
    """This rank's owned values of "u" and of other functions in the same space, such as the
    tangent and the critical modes. A saved point reads them when they are asked for."""
    notes: Notes = field(default_factory=Notes)

    @property
    def modes(self) -> list[str]:
        """The names of the arrays that are critical modes, in order."""
        return sorted((n for n in self.arrays if n.startswith("mode")), key=lambda n: int(n[4:]))

    def snapshot(self, name: str = "u") -> Any:
        """The `Snapshot` of one array on rank 0, and None on the other ranks. Collective."""
        return self.space.snapshot(self.arrays[name])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Point:
    """A steady state or a periodic orbit. `point["lam"]` is the value of any parameter or output.

    On an orbit, "max" and "min" are over space and time, "l2" is the root mean square in time, and
    the other outputs are means in time. "period" is one of them.
    """

    parameters: Mapping[str, float]
    """The value of every parameter."""
    outputs: Mapping[str, float]
    """The value of every output."""
    kind: str = "regular"
    """"regular", "fold", "branch", "hopf", "cusp", "bogdanov_takens" or "bautin". On an orbit,
    "regular", "fold", "branch", "period_doubling", "torus", or "hopf" where it has shrunk to a
    steady state."""
    unstable: int | None = None
    """The number of growing modes, critical ones aside. None if it is not known. On an orbit, the
    number of multipliers outside the unit circle."""
    eigenvalues: NDArray[np.complex128] = field(default_factory=lambda: np.empty(0, complex))
    """The growth rates asked for with `eigenvalues=`, largest real part first."""
    multipliers: NDArray[np.complex128] = field(default_factory=lambda: np.empty(0, complex))
    """On an orbit, the Floquet multipliers asked for with `eigenvalues=`, largest modulus first,
    without the trivial ones."""
    multiplicity: int = 0
    """The number of critical modes, or of critical pairs at a Hopf or torus point. 0 at a regular
    point."""
    frequency: float | None = None
    """The angular frequency at a Hopf point."""
    residual: float
    """The Euclidean norm of the assembled equations."""
    unknowns: int
    """The number of free unknowns, without Dirichlet values and periodic copies."""
    error: float | None = None
    """The estimate of the discretisation error that `adapt` gives."""
    problem: Any = None
    """The `Problem` that this point solves. None if it was loaded without one."""
    _state: State

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", MappingProxyType(dict(self.parameters)))
        object.__setattr__(self, "outputs", MappingProxyType(dict(self.outputs)))
        self.eigenvalues.setflags(write=False)
        self.multipliers.setflags(write=False)

    @property
    def period(self) -> float | None:
        """The period of an orbit. None for a steady state."""
        return None if self._state.notes.orbit is None else self.outputs[slices.PERIOD]

    def __getitem__(self, name: str) -> float:
        if name in self.parameters:
            return self.parameters[name]
        if name in self.outputs:
            return self.outputs[name]
        raise unknown_name(name, [*self.parameters, *self.outputs], "parameter or output")

    def __contains__(self, name: object) -> bool:
        return name in self.parameters or name in self.outputs

    def function(self, phase: float = 0.0) -> Any:
        """The solution as a new `fem.Function`, or a list of them if `u` is a list.

        On an orbit, it is the state at the fraction `phase` of the period.
        """
        state, phase = self._state, number(phase, "phase")
        if state.notes.orbit is None:
            return state.space.function(state.arrays["u"])
        return state.space.function(slices.at_phase(state.arrays, state.notes.orbit, phase))

    def trajectory(self, frames: int | None = None) -> "Trajectory":
        """One period of an orbit, from t = 0 to the period, for plots and movies.

        By default it has the orbit's own times, which are dense where it moves fast. `frames`
        gives so many at equal distances, whose states and outputs are interpolated.
        """
        from p2px.results.one_period import one_period

        return one_period(self, frames)

    def __repr__(self) -> str:
        values = {**self.parameters, **self.outputs}
        listed = ", ".join(f"{name}={value:.8g}" for name, value in values.items())
        return f"<Point {self.kind}: {listed}, unstable={self.unstable}>"


def with_notes(point: Point, **changes: Any) -> Point:
    """The point with other values of some `Notes`."""
    return replace(
        point, _state=replace(point._state, notes=replace(point._state.notes, **changes))
    )


def turned_round(point: Point) -> Point:
    """The point with the opposite tangent."""
    state, parts = point._state, point._state.notes.parameter_parts
    arrays = {name: -a if name.startswith("tangent") else a for name, a in state.arrays.items()}
    if (orbit := state.notes.orbit) is not None:
        changes = {name: [-c for c in each] for name, each in orbit.constrained_tangent.items()}
        point = with_notes(point, orbit=replace(orbit, constrained_tangent=changes))
        state = point._state
    opposite = {name: -change for name, change in parts["tangent"].items()}
    point = replace(point, _state=replace(state, arrays=arrays))
    return with_notes(point, parameter_parts={**parts, "tangent": opposite})
