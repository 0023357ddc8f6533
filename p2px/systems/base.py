"""What the systems of a `Problem` share: its equations, its stability, and the way between the
stepper's nodes and the user's points.

A point's `State` holds these arrays: "u", "tangent", and at a special point "mode0", "mode1" and
so on. The parameters' parts of all but the first are in its notes.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from p2px.continuation.corrector import Corrector
from p2px.continuation.norm import Part, WeightedNorm
from p2px.continuation.system import Bifurcation, Node, Purpose, System
from p2px.linalg.eigen.shift_invert import Start
from p2px.linalg.eigen.slow import orientation
from p2px.linalg.factors import SingularMatrixError
from p2px.linalg.layout import Array
from p2px.linalg.operator import Bordered
from p2px.linalg.shifted import Shifted
from p2px.problem.equations import IDLE, Equations
from p2px.results.notes import Notes, Scaling
from p2px.results.point import Point, State
from p2px.stability.monitor import StabilityMonitor
from p2px.stability.observation import Stability
from p2px.stability.search import Prior

_KRYLOV_ACCURACY = 1e-4  # of one correction: the corrector gains no more from a better one


@dataclass(frozen=True)
class _RateTracking:
    drift: float = 8.0
    """The typical rate stays within this factor of the rates that are monitored."""
    slow: float = 256.0
    """And within this factor of a slow one, whose sign must stand clear of the rate's noise."""
    steady: float = 2.0
    """A rate that changes more in one step is on its way through zero."""
    whole_step: float = 0.1
    """In scaled arclength: a shorter step does not show that."""
    stale: float = 20.0
    """The change after which the other scales are measured again."""


_RATE = _RateTracking()


@dataclass(frozen=True)
class Description:
    """What a system knows of a point beyond its state and its tangent."""

    attributes: Mapping[str, Any]
    """Those of `Point`, such as its kind."""
    directions: Mapping[str, Array]
    """The directions in the state that it keeps, by name."""
    notes: Mapping[str, Any]
    """Attributes of its `Notes`."""


class ProblemSystem(System):
    """A `System` whose nodes become points, and which can start from a point.

    A subclass gives `residual`, `derivative` and `linearise`, and the three abstract methods here.
    """

    kind = "regular"
    """Of its ordinary points."""
    operator: Shifted
    """F_u from the last linearisation, perhaps with a small shift."""
    _bordered: Bordered
    """The whole matrix from the last linearisation. `solve` puts in its last row."""
    _fields = 1
    """How many fields x holds."""
    _positions: dict[str, int]
    _row_weights: Array | float = 1.0
    """They make the equations of all the fields in x comparable, for a Krylov method."""

    def __init__(
        self,
        equations: Equations,
        monitor: StabilityMonitor,
        scaling: Scaling,
        point: Point | None = None,
    ) -> None:
        self.equations = equations
        self.monitor = monitor
        self.scaling = scaling
        self.rate = scaling.rate
        """The typical growth rate, which follows the curve."""

    @abstractmethod
    def state(self, x: Array) -> Array:
        """The state of the problem's equations within x."""

    @abstractmethod
    def unknowns_of(self, point: Point) -> Array:
        """The x of a point."""

    @abstractmethod
    def describe(self, node: Node, bifurcation: Bifurcation | None) -> Description:
        """What a node is, as a point."""

    def embedded(self, direction: Array) -> Array:
        """A direction in the state as one in x."""
        return direction

    def is_special(self, point: Point) -> bool:
        """Whether a point is a bifurcation of this system, from which no step can be searched."""
        return False

    def stored_tangent(self, point: Point) -> Array | None:
        """The direction in which the point's own curve went on, if that is this system's curve."""
        notes, equations = point._state.notes, self.equations
        varying = {notes.parameter, notes.free_parameter} - {None}
        if notes.curve != self.kind or varying != set(
            equations.names[len(equations.constrained) :]
        ):
            return None
        return self.embedded(equations.direction_of(point, "tangent"))

    def start_node(self, corrector: Corrector, point: Point, x: Array, prior: Prior) -> Node:
        """The observed node at x, which is the point or close to it, with the corrector linearised.

        Its tangent is on the side of the stored one, else of a rising parameter.
        """
        self.anchor(x)
        observation = self._observe_start(corrector, point, x, prior)
        return Node(x, self._start_tangent(corrector, point, x), observation)

    def _observe_start(self, corrector: Corrector, point: Point, x: Array, prior: Prior) -> Any:
        corrector.linearise(x, singular=False)
        return self.observe(x, [], Purpose.START, prior)

    def _start_tangent(
        self, corrector: Corrector, point: Point, x: Array, guess: Array | None = None
    ) -> Array:
        last, norm = self.layout.unit(-1), corrector.norm
        guess = self.stored_tangent(point) if guess is None else guess
        if guess is None:
            guess = self.solve(last, last)
            guess = guess if guess[-1] > 0 else -guess
        try:
            return corrector.tangent(x, norm.weights * norm.unit(guess))
        except SingularMatrixError:  # a fold that this parameter does not drive is a branch point
            return corrector.tangent(x, last)

    def norm(self) -> WeightedNorm:
        """See `System`."""
        equations, scaling = self.equations, self.scaling
        labels, weights = equations.space.components, equations.forms.weights
        count = equations.space.component_count
        places = [
            np.flatnonzero(labels == c) if count > 1 else slice(0, len(labels))
            for c in range(count)
        ]
        parts = [Part(place, weights[place], is_field=True) for place in places]
        scales = [scaling.field] * count
        for part, scale in self._auxiliary_parts():
            parts.append(part)
            scales.append(scale)
        for name in equations.names:
            position = self._positions[name]
            floor = scaling.floor if name == equations.names[-1] else None
            parts.append(Part(slice(position, position + 1), 1.0, floor=floor or np.inf))
            scales.append(scaling.parameters.get(name, 1.0))
        return WeightedNorm(self.layout, parts, np.array(scales))

    def anchor(self, x: Array) -> None:
        """See `System`."""
        self.equations.anchor(self.state(x))

    def check(self, x: Array) -> None:
        """Raise `StalledError` if x solves the system but is no point of its kind."""

    def solve(self, right: Array, row: Array) -> Array:
        """See `System`."""
        return self.equations.solver.solve(
            self._bordered.with_last_row(row), right, _KRYLOV_ACCURACY, self._row_weights
        )

    def solve_and_begin(self, right: Array, row: Array, last: Node) -> tuple[Array, Any]:
        """See `System`."""
        start = self.monitor.begin(self.operator, self.rate, self.stability_at(last))
        if start is None:
            return self.solve(right, row), None
        solution, solutions = self._bordered.with_last_row(row).invert_with(right, start.right)
        return solution, replace(start, solutions=solutions)

    def audit_delay(self, node: Node) -> float:
        """See `System`."""
        return self.stability_at(node).delay

    def position(self, name: str) -> int | None:
        """See `System`."""
        return self._positions.get(name)

    def measure(self, name: str, x: Array) -> float:
        """See `System`."""
        y = self.state(x)
        values = self.equations.values(y)
        return values[name] if name in values else self.equations.measure(y, [name])[name]

    def is_rounding(self, x: Array, residual: Array) -> bool:
        """See `System`."""
        size, jacobian = self.equations.size, self.operator.pencil.jacobian
        return all(
            jacobian.is_rounding(
                x[index * size : (index + 1) * size],
                residual[index * size : (index + 1) * size],
                self.scaling.field if index == 0 else 0.0,
            )
            for index in range(self._fields)
        )

    def point(self, node: Node, bifurcation: Bifurcation | None = None, **notes: Any) -> Point:
        """A node as the user sees it, with further `Notes`."""
        equations, y = self.equations, self.state(node.x)
        described = self.describe(node, bifurcation)
        directions = {"tangent": self.state(node.tangent), **described.directions}
        arrays = {name: equations.full_direction(y, d) for name, d in directions.items()}
        arrays["u"] = equations.full(y)
        for array in arrays.values():
            array.setflags(write=False)
        varying = [None if name == IDLE else name for name in equations.names]
        all_notes = Notes(
            curve=self.kind,
            parameter=varying[-1],
            free_parameter=varying[-2] if len(varying) > len(equations.constrained) + 1 else None,
            dormant=equations.dormant,
            parameter_parts={name: equations.parameter_part(d) for name, d in directions.items()},
            scaling=replace(self.scaling, rate=self.rate, drift=self._drift),
            use_mass=equations.use_mass,
            **{**described.notes, **notes},
        )
        outputs = equations.measure(y)
        # An output on a bound is at that value but for rounding.
        outputs |= {name: value for name, value in node.measured.items() if name in outputs}
        return Point(
            parameters=equations.values(y),
            outputs=outputs,
            residual=equations.residual_norm(y),
            unknowns=equations.space.unknowns,
            problem=equations.problem,
            _state=State(equations.space, arrays, all_notes),
            **described.attributes,
        )

    def _hopf_mode(self, point: Point) -> list[Stability]:
        """What a point knows of its spectrum beforehand: its Hopf mode."""
        if not point.frequency:
            return []
        real, imaginary = self.equations.modes_of(point)[:2]
        mode = self._normalised((real + 1j * imaginary)[None], oriented=False)
        values = np.array([1j * point.frequency])
        return [Stability(values=values, vectors=mode, noise=np.zeros(1))]

    def stability_at(self, node: Node) -> Stability:
        """What a node's observation says of the spectrum."""
        stability: Stability = node.observation
        return stability

    def _stability(
        self, near: Sequence[Stability], purpose: Purpose, begun: Start | Prior | None, **more: Any
    ) -> Stability:
        """The stability at the last linearisation."""
        prior, start = (begun, None) if isinstance(begun, Prior) else (None, begun)
        space = self.equations.space
        return self.monitor.observe(
            self.operator,
            self.rate,
            near,
            purpose,
            prior=prior,
            begun=start,
            components=(space.components, space.component_count),
            **more,
        )

    def _auxiliary_parts(self) -> list[tuple[Part, float]]:
        return []

    def _normalised(self, modes: Array, oriented: bool = True) -> Array:
        field, weights = self.equations.space.layout, self.equations.forms.weights
        factors = orientation(self.operator.pencil, modes) if oriented else 1.0
        scaled: Array = modes * (factors / field.norm(modes[:, : field.size], weights))[:, None]
        return scaled

    def _follow_rate(self, last: Node, node: Node) -> None:
        """Keep the typical rate among the slow ones, as they drift in a step."""
        before, sizes = (self._slow_rates(each) for each in (last, node))
        if len(sizes) > 2 and not sizes.min() / _RATE.drift < self.rate < _RATE.drift * sizes.max():
            self.rate *= 2.0 if self.rate < sizes.max() else 0.5
        elif len(sizes) and len(before) and node.s - last.s > _RATE.whole_step:
            # A rate that stays far below the others for a whole step is slow, and not critical.
            low, high = sorted((before.min(), sizes.min()))
            if high < _RATE.steady * low and _RATE.slow * high < self.rate:
                self.rate /= 2

    def _slow_rates(self, node: Node) -> Array:
        return self.stability_at(node).slow_rates

    @property
    def rate_has_drifted(self) -> bool:
        """Whether the scales were measured with quite another typical rate."""
        return not 1 / _RATE.stale < self._drift < _RATE.stale

    @property
    def _drift(self) -> float:
        rate = self.scaling.rate  # 0 where `solve` has measured none
        return self.scaling.drift * self.rate / rate if rate else 1.0
