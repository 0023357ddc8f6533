"""What all systems share: a problem's equations, a watch on its spectrum, and points.

A point's `State` holds these arrays: "u", "tangent", and at a special point "mode0", "mode1" and
so on. The parameters' parts of all but the first are in the note "rates", by array.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from p2px.continuation.metric import Metric, Part
from p2px.continuation.system import Mark, Node
from p2px.linalg.layout import Array, Layout
from p2px.linalg.shifted import Shifted
from p2px.problem.equations import IDLE, Equations
from p2px.results.point import Point, State
from p2px.systems.scales import Units, orientation
from p2px.systems.stability import Stability
from p2px.systems.watch import Watch


def stored_direction(equations: Equations, point: Point, name: str) -> Array:
    """One of a point's arrays, as a direction in the state of these equations."""
    return equations.state(point._state.arrays[name], point._state.notes["rates"][name])


def stored_modes(equations: Equations, point: Point) -> Array:
    """A point's critical modes, without the parameters that vary."""
    names = sorted(
        (name for name in point._state.arrays if name.startswith("mode")),
        key=lambda name: int(name[4:]),
    )
    size = equations.size + len(equations.constrained)
    return np.array([stored_direction(equations, point, name)[:size] for name in names])


class OnEquations:
    """The part of a `System` that does not depend on which curve it follows."""

    kind = "regular"
    """Of its ordinary points."""
    layout: Layout
    operator: Shifted
    """From the last linearisation."""
    _fields = 1
    """How many fields x holds."""
    _positions: dict[str, int]

    def __init__(self, equations: Equations, watch: Watch, units: Units) -> None:
        self.equations = equations
        self.watch = watch
        self.units = units
        watch.rate, watch.sketch = units.rate, units.modes

    def state(self, x: Array) -> Array:
        """The state of the problem's equations within x."""
        raise NotImplementedError

    def metric(self) -> Metric:
        """The metric in these units."""
        equations, units = self.equations, self.units
        # Components far smaller than the rest have units of their own.
        labels, weights = equations.space.components, equations.forms.weights
        small = {int(label): ratio for label, ratio in units.small.items()}
        groups = [~np.isin(labels, list(small)), *(labels == label for label in small)]
        places = [np.flatnonzero(group) for group in groups] if small else [slice(0, len(labels))]
        parts = [Part(place, weights[place], is_field=True) for place in places]
        scales = [units.field * ratio for ratio in (1.0, *small.values())]
        for part, scale in self._auxiliary_parts():
            parts.append(part)
            scales.append(scale)
        for name in equations.names:
            position = self._positions[name]
            parts.append(Part(slice(position, position + 1), 1.0))
            scales.append(units.parameters.get(name, 1.0))
        return Metric(self.layout, parts, scales)

    def anchor(self, x: Array) -> None:
        """See `System`."""
        self.equations.anchor(self.state(x))

    def check(self, x: Array) -> None:
        """Raise `StalledError` if x solves the system but is no point of its kind."""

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
                self.units.field if index == 0 else 0.0,
            )
            for index in range(self._fields)
        )

    def point(self, node: Node, mark: Mark | None, notes: Mapping[str, Any]) -> Point:
        """A node as the user sees it."""
        equations, y = self.equations, self.state(node.x)
        described, directions, own_notes = self._describe(node, mark)
        directions = {"tangent": self.state(node.tangent), **directions}
        arrays = {name: equations.full_direction(y, d) for name, d in directions.items()}
        arrays["u"] = equations.full(y)
        for array in arrays.values():
            array.setflags(write=False)
        varying = [None if name == IDLE else name for name in equations.names]
        all_notes = {
            "curve": self.kind,
            "parameter": varying[-1],
            "free_parameter": None if self.kind == "regular" else varying[-2],
            "dormant": equations.dormant,
            "rates": {name: equations.rates(d) for name, d in directions.items()},
            "units": {
                "rate": self.watch.rate,
                "field": self.units.field,
                "parameters": dict(self.units.parameters),
                "small": dict(self.units.small),
            },
            "use_mass": equations.use_mass,
            **own_notes,
            **notes,
        }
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
            **described,
        )

    def hint(self, point: Point) -> list[Stability]:
        """What a point knows of its spectrum that a survey might miss: its Hopf mode."""
        if not point.frequency:
            return []
        real, imaginary = stored_modes(self.equations, point)[:2]
        mode = self._normalised((real + 1j * imaginary)[None], oriented=False)
        return [Stability(values=np.array([1j * point.frequency]), vectors=mode, noise=np.zeros(1))]

    def _auxiliary_parts(self) -> list[tuple[Part, float]]:
        return []

    def _describe(
        self, node: Node, mark: Mark | None
    ) -> tuple[dict[str, Any], dict[str, Array], dict[str, Any]]:
        """The fields of `Point`, the directions to store and the notes that the curve adds."""
        raise NotImplementedError

    def _normalised(self, modes: Array, oriented: bool = True) -> Array:
        field, weights = self.equations.space.layout, self.equations.forms.weights
        factors = orientation(self.operator.pencil, modes) if oriented else 1.0
        scaled: Array = modes * (factors / field.norm(modes[:, : field.size], weights))[:, None]
        return scaled

    def _follow_rate(self, values: Sequence[complex] | Array) -> None:
        """Keep the typical rate among the slow ones as they drift."""
        sizes = np.abs(values)
        if len(sizes) > 2 and not sizes.min() / 8 < self.watch.rate < 8 * sizes.max():
            self.watch.rate *= 2.0 if self.watch.rate < sizes.max() else 0.5
