"""What a point remembers of the run that found it. `storage/records.py` has the keys on disk."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from p2px.continuation.checkpoint import Checkpoint


@dataclass(frozen=True)
class Scaling:
    """The problem's own scales near a point, which `p2px.scaling` measures. Zero is unknown."""

    rate: float = 0.0
    """A typical growth rate."""
    drift: float = 1.0
    """The factor by which that rate has changed since the other scales were measured."""
    field: float = 0.0
    """A typical size of the unknown."""
    parameters: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """A typical change of each. Those that are left out have the scale 1."""
    components: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """By number: the components whose scale is not `field`, with their fraction of it."""
    equations: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """By number: what each equation is multiplied by, beyond its own component's fraction. With
    none, a symmetric Jacobian stays symmetric."""
    floor: float | None = None
    """Down to this size, the scale of the parameter that is followed shrinks with its value."""

    def has_factors_of(self, other: "Scaling") -> bool:
        """Whether both give the same scaled equations."""
        return (self.components, self.equations) == (other.components, other.equations)

    def factors(self, count: int) -> tuple[list[float], list[float]]:
        """For so many components: their fractions of `field`, and their equations' factors."""
        fractions = [self.components.get(str(index), 1.0) for index in range(count)]
        return fractions, [f * self.equations.get(str(i), 1.0) for i, f in enumerate(fractions)]


@dataclass(frozen=True)
class TimeCheckpoint:
    """What it takes to go on from a frame of a trajectory as if there had been no break."""

    dt: float | None
    t_end: float
    numbers: Mapping[str, Any]
    """The time stepper's own, as plain JSON."""
    states: Mapping[str, Mapping[str, float]]
    """By the name of an array: the constrained parameters that belong to that earlier state."""


@dataclass(frozen=True, kw_only=True)
class OrbitNotes:
    """What goes with the slices of a periodic orbit. Lists of numbers have one for each slice."""

    edges: Sequence[float]
    """Of the time mesh, from 0 to 1."""
    outputs: Mapping[str, Sequence[float]]
    constrained: Mapping[str, Sequence[float]]
    """The parameters that constraints determine at each time."""
    constrained_tangent: Mapping[str, Sequence[float]]
    """Their change along the tangent."""
    force: float
    """The Euclidean norm of G at phase 0, by which a saved orbit knows its problem."""
    monitored: Sequence[Sequence[float]] | None = None
    """The real and imaginary part of each multiplier that was monitored."""
    next_edges: Sequence[float] | None = None
    """At the end of a step: the time mesh for the next one, if that is another."""


@dataclass(frozen=True, kw_only=True)
class Notes:
    """The numbers and names that go with a point's arrays. They are the same on every rank."""

    curve: str | None = None
    """The kind of the ordinary points of its curve, or "orbit". None for a state in time."""
    parameter: str | None = None
    """The parameter that was followed."""
    free_parameter: str | None = None
    """On a tracked curve, the parameter in which the first point was found."""
    dormant: Sequence[str] = dataclasses.field(default_factory=list)
    """The parameters whose `Phase` is left out."""
    parameter_parts: Mapping[str, Mapping[str, float]] = dataclasses.field(default_factory=dict)
    """By the name of an array that is a direction: the change of each parameter along it."""
    scaling: Scaling = Scaling()
    use_mass: bool = True
    """Whether `scaling.rate` is for the problem's mass form, and not for the L² product."""
    neutral: int = 0
    """The number of modes that belong to continuous symmetries."""
    audited: bool = False
    """Whether an audit found no mode to be monitored beyond those nearest zero."""
    ceiling: float | None = None
    """For a structure: the frequency above which the audit has not looked for slow growth."""
    frequency_unit: float | None = None
    """On a Hopf curve, the fixed frequency in its equations."""
    backward: bool = False
    """Whether it lies in the second direction of `direction="both"`."""
    target: bool = False
    origin: Mapping[str, float] | None = None
    """At a start from `switch`: the parameters and outputs of its branch point."""
    near_miss: bool = False
    """Whether the curve has just swerved from another, as at an imperfect bifurcation."""
    checkpoint: Checkpoint | None = None
    """At the end of a step."""
    adapt_at: int | None = None
    """With a checkpoint, the number of steps after which the mesh is next adapted."""
    time_checkpoint: TimeCheckpoint | None = None
    orbit: OrbitNotes | None = None
    unknown: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """What a later release has saved beside these."""

    @property
    def critical_parameter(self) -> str:
        """The parameter in which a special point was found."""
        return str(self.free_parameter or self.parameter)
