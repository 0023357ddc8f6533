"""Whether a solution lies on a branch that is already known.

A sketch of each step picks the few that pass nearby. The cubic through a step's ends then gives a
guess beside the solution, and Newton's method decides, so that close branches stay apart.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from p2px.analysis import restart
from p2px.analysis.explore.ruler import Ruler
from p2px.continuation.corrector import Corrector
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.problem.equations import Equations
from p2px.problem.forms import forms_of
from p2px.results.point import Point
from p2px.systems.steady import Steady
from p2px.systems.watch import Watch

_SKETCH = 32  # numbers, which keep distances between fields to about a quarter


@dataclass(frozen=True)
class Stretch:
    """The part of a branch between two neighbouring points."""

    branch: int
    first: Point
    last: Point
    is_gap: bool
    """Whether `first` is the branch point that the branch leaves, and has another's tangent."""


class Stretches:
    """The stretches of all known branches. All methods are collective."""

    def __init__(self, parameter: str, tolerance: float) -> None:
        self._parameter, self._tolerance = parameter, tolerance
        self._by_problem: dict[Any, tuple[list[Stretch], list[Array]]] = {}
        self._sketches: dict[Point, Array] = {}

    def add(self, stretch: Stretch) -> None:
        """Make one more known."""
        if stretch.first.problem is stretch.last.problem:
            stretches, ends = self._by_problem.setdefault(stretch.last.problem, ([], []))
            stretches.append(stretch)
            for point in (stretch.first, stretch.last):
                if point not in self._sketches:
                    self._sketches[point] = self._sketch(point)
            ends.append(np.array([self._sketches[stretch.first], self._sketches[stretch.last]]))

    def holding(self, point: Point, behind: Point | None = None) -> Stretch | None:
        """The stretch on which a solution lies, but for the one that ends just `behind` it."""
        if point.problem not in self._by_problem:
            return None
        stretches, ends = self._by_problem[point.problem]
        ruler = Ruler(point)
        units = np.append(np.full(_SKETCH, ruler.field), ruler.scales[self._parameter])
        offsets = (np.array(ends) - self._sketch(point)) / units
        lengths = np.linalg.norm(offsets[:, 1] - offsets[:, 0], axis=1)
        near = np.linalg.norm(offsets.mean(axis=1), axis=1) <= lengths
        # Folds are among the points, so the parameter does not turn between them.
        near &= offsets[:, :, -1].prod(axis=1) <= 1e-4 * lengths**2
        for index in np.flatnonzero(near):
            stretch = stretches[index]
            if stretch.last is not behind and self._holds(stretch, point, ruler):
                return stretch
        return None

    def _sketch(self, point: Point) -> Array:
        """Sums of the field's values with random signs, and the parameter."""
        space = point.problem._space
        buckets = ((space.random(4000) + 1) / 2 * _SKETCH).astype(int) % _SKETCH
        factors = np.sign(space.random(4001)) * np.sqrt(forms_of(point.problem).weights)
        terms = factors * point._state.arrays["u"][space.free]
        sums = space.layout.sum(np.bincount(buckets, terms, _SKETCH).astype(float))
        return np.append(sums, point[self._parameter])

    def _holds(self, stretch: Stretch, point: Point, ruler: Ruler) -> bool:
        here, heading = ruler.state(point), ruler.tangent(point)
        first, last = ruler.state(stretch.first) - here, ruler.state(stretch.last) - here
        length = ruler.norm(last - first)
        ahead = [ruler.dot(heading, end) for end in (first, last)]
        if min(ruler.norm(first), ruler.norm(last)) <= max(100 * self._tolerance, 1e-7):
            return True
        if ahead[0] * ahead[1] > 0:
            return False
        leaving = (
            ruler.departure(stretch.first, stretch.last)
            if stretch.is_gap
            else ruler.tangent(stretch.first)
        )
        slopes = [
            length * tangent * np.sign(ruler.dot(tangent, last - first))
            for tangent in (leaving, ruler.tangent(stretch.last))
        ]
        controls = np.array([first, first + slopes[0] / 3, last - slopes[1] / 3, last])
        advances = np.array([ruler.dot(heading, control) for control in controls])
        t = minimize_scalar(
            lambda t: (_bernstein(t) @ advances) ** 2,
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-9},
        ).x
        offset = ruler.layout.combine(_bernstein(t), controls)
        along = ruler.layout.combine(_bernstein(t + 1e-4) - _bernstein(t - 1e-4), controls)
        if ruler.norm(offset) > 0.1 * length or abs(ruler.dot(ruler.unit(along), heading)) < 0.9:
            return False
        return self._returns(point, ruler, offset)

    def _returns(self, point: Point, ruler: Ruler, offset: Array) -> bool:
        """Whether the corrector comes back to the point from so far beside it."""
        notes, (field, numbers) = point._state.notes, ruler.split(offset)
        varying, change = [self._parameter], {n: v * ruler.scales[n] for n, v in numbers.items()}
        with Equations(
            point.problem, point.parameters, varying, notes["dormant"], use_mass=notes["use_mass"]
        ) as equations:
            system = Steady(equations, Watch(stability=False), restart.stored_units(point))
            corrector = Corrector(system, system.metric(), self._tolerance)
            x, tangent = system.unknowns_of(point), restart.stored_tangent(system, point)
            assert tangent is not None
            row, shift = corrector.metric.weights * tangent, equations.state(field, change)
            shift[: equations.size] *= ruler.field
            shift -= (
                tangent
                * corrector.metric.dot(tangent, shift)
                / corrector.metric.dot(tangent, tangent)
            )
            system.anchor(x)
            try:
                corrector.linearise(x + shift, singular=True)
                reached = corrector.correct(x + shift, row, factorisations=4)
            except ConvergenceError:
                return False
            return corrector.metric.norm(reached - x) <= max(100 * self._tolerance, 1e-6)


def _bernstein(t: float) -> Array:
    return np.array([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
