"""Branches of periodic orbits, on one time mesh.

x holds the slices, the period T, the speed of each `Phase`, and the parameter. The equations are

    M y'/T + F(y) = 0 at each slice,    ∫ d · (y - anchor) = 0 for each neutral direction d,

where the neutral directions are the anchor's derivative in time and its motions along symmetries.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2px.collocation import floquet
from p2px.collocation.monodromy import Forced, Monodromy
from p2px.collocation.time_mesh import TimeMesh, legendre_squares, pace
from p2px.continuation.norm import Part, WeightedNorm
from p2px.continuation.system import Bifurcation, Event, Node, Purpose, System, TestFunction
from p2px.errors import ConvergenceError
from p2px.linalg.eigen.slow import power_of_two
from p2px.linalg.layout import TINY, Array, Layout
from p2px.orbits import outputs, stability
from p2px.orbits.fast_modes import highest_growing_frequency
from p2px.orbits.first_order import FirstOrder
from p2px.orbits.stability import OrbitStability
from p2px.results.slices import PERIOD
from p2px.stability.monitor import StabilityMonitor

TRIVIAL_ERROR = 1e-5
"""That allowed in the trivial multiplier: a tenth of what is promised of the others."""


@dataclass(frozen=True)
class _Orbit:
    margin: float = 3.0
    """A solve divides its error by a multiplier's distance from 1. The result stays so many times
    below the solution."""
    columns: float = 0.1
    """Of a solve's error: that of the responses to the period and the numbers, which serve many."""
    shift: float = 1e-3
    """Of the multipliers, at a special point. Three digits are lost, and iteration regains them."""
    least_error: float = 1e-8
    """Of a multiplier, on a good time mesh. The trivial one may be exact by symmetry."""
    standstill: float = 1e-7
    """Of the amplitude: a smaller movement within an interval is blurred by the solver's error."""
    repeats: float = 1e-3
    """Of the amplitude: an orbit that returns so nearly within its period goes round again."""
    hidden: float = 2.0
    """A step at a lower pace damps a mode by under 0.2%, so the multipliers show it themselves."""
    vertical: float = 1e-5
    """With a smaller share of the parameter in the tangent, the time mesh may cause a turn."""


_ORBIT = _Orbit()


@dataclass
class _Linearised:
    x: Array
    jacobians: Array
    columns: Array
    """The derivatives in the period and the numbers, as (number, slice, unknown)."""
    monodromy: Monodromy
    responses: Forced
    """To the columns."""
    multipliers: floquet.Multipliers | None
    accuracy: float
    """Of a solve."""
    shift: float


@dataclass
class Carried:
    """What the systems on the successive time meshes of a run hand on."""

    starts: Array | None = None
    """The last Floquet modes."""
    step_nodes: Sequence[Node] = field(default_factory=list)
    trusts_trivial: bool = True
    """False once a finer mesh has failed to mend the trivial multiplier."""


class OrbitSystem(System):
    """The orbits of some dynamics. `period` is a typical one."""

    _anchor: Array
    _linearised: _Linearised | None

    def __init__(
        self, dynamics: FirstOrder, monitor: StabilityMonitor, mesh: TimeMesh, period: float
    ) -> None:
        self.dynamics, self.monitor, self.carried = dynamics, monitor, Carried()
        self.names = (PERIOD, *dynamics.numbers)
        """Of the numbers at the end of x."""
        self.scales = {**dynamics.equations.scaling.parameters, PERIOD: period}
        self._use(mesh)

    def on(self, mesh: TimeMesh) -> "OrbitSystem":
        """The system on another time mesh. Its first linearisation replaces this one's."""
        other = copy(self)
        other._use(mesh)
        return other

    def measure_speeds(self, x: Array) -> None:
        """Give each `Phase`'s speed the scale at which it moves the state as fast as time would."""
        slices, period, numbers = self.split(x)
        motions = self.dynamics.generators(slices, numbers)
        for name, motion in zip(self.dynamics.speeds, motions, strict=True):
            self.scales[name] = power_of_two(2 * np.pi / period / self.size(motion))

    def release(self) -> None:
        """Free the memory of the last linearisation."""
        self._linearised = None
        self.dynamics.stages.release()

    def resampled(self, x: Array, mesh: TimeMesh) -> Array:
        """A point or a direction on another time mesh, as one on this."""
        size, tail = self.dynamics.layout.size, self.layout.tail
        if np.array_equal(mesh.edges, self.mesh.edges):
            return x
        slices = x[: len(x) - tail].reshape(len(mesh.phases), size)
        return np.append(mesh.sample(slices, self.mesh.phases), x[-tail:])

    def split(self, x: Array) -> tuple[Array, float, Array]:
        """The slices, the period and the other numbers."""
        size = self.layout.size
        return x[:size].reshape(self._shape), float(x[size]), x[size + 1 :]

    def oscillation(self, x: Array) -> Array:
        """The slices less their mean, as a direction."""
        slices = self.split(x)[0]
        return np.append(slices - self.mesh.weights @ slices, np.zeros(self.layout.tail))

    def size(self, slices: Array) -> float:
        """The root mean square of what has a time derivative, in the field's scale."""
        squares = self.mesh.weights @ slices.reshape(self._shape) ** 2
        return float(np.sqrt(self.layout.sum(squares @ self.dynamics.dynamic_weights)))

    def amplitude(self, x: Array) -> float:
        """The `size` of the oscillation."""
        return self.size(self.split(self.oscillation(x))[0])

    def repeats(self, x: Array, laps: int = 2) -> bool:
        """Whether an orbit goes round so many times."""
        slices = self.split(x)[0]
        later = self.mesh.sample(slices, self.mesh.phases + 1 / laps)
        return self.size(later - slices) < _ORBIT.repeats * self.amplitude(x)

    def residual(self, x: Array) -> Array:
        """See `System`."""
        (slices, period, numbers), dynamics = self.split(x), self.dynamics
        if not period > 0:
            return np.full(len(x) - 1, np.nan)
        inertia = dynamics.inertia(slices, numbers, self.mesh.derivative(slices) / period)
        return np.append(inertia + dynamics.forces(slices, numbers), self._phases(x - self._anchor))

    def derivative(self, x: Array, direction: Array) -> Array:
        """See `System`."""
        (slices, period, numbers), dynamics = self.split(x), self.dynamics
        change, stretch, others = self.split(direction)
        last, pattern = self._linearised, dynamics.pattern
        speeding = self.mesh.derivative(change) / period
        if last is not None and last.x is x:
            terms = np.tensordot(direction[self.layout.size :], last.columns, 1)
            for index, entries in enumerate(last.jacobians):
                terms[index] += pattern.apply(pattern.matrix(entries), change[index])
        else:
            slopes = self.mesh.derivative(slices) / period
            terms = dynamics.changes(slices, numbers, slopes, (change, others))
            speeding -= stretch / period * slopes
        terms += dynamics.inertia(slices, numbers, speeding)
        return np.append(terms, self._phases(direction))

    def anchor(self, x: Array) -> None:
        """See `System`."""
        if x is self._anchor:
            return
        directions = self._neutral(x)
        rows = directions * self.mesh.weights[:, None] * self.dynamics.dynamic_weights
        sizes = np.array([max(self.size(each), TINY) for each in directions])
        self._anchor, self._directions = x, directions
        self._rows = rows.reshape(len(rows), self.layout.size) / sizes[:, None]

    def linearise(self, x: Array, singular: bool) -> float:
        """See `System`."""
        (slices, period, numbers), dynamics = self.split(x), self.dynamics
        self.release()
        if not period > 0:
            raise ConvergenceError("The period has fallen to zero.")
        slopes = self.mesh.derivative(slices) / period
        columns = [dynamics.inertia(slices, numbers, -slopes / period)]
        columns += [
            dynamics.changes(slices, numbers, slopes, (0 * slices, unit))
            for unit in np.eye(len(numbers))
        ]
        jacobians, stages = dynamics.jacobians(slices, numbers), dynamics.stages
        stages.update(period * self.mesh.widths, jacobians, dynamics.mass, dynamics.weights)
        recorded, shift = self.monitor.eigenvalues, _ORBIT.shift * singular
        starts = floquet.first_starts(dynamics.random, self.carried.starts, recorded)
        neutral = self._directions if x is self._anchor else self._neutral(x)
        monodromy = Monodromy(stages, dynamics.dynamic_weights, neutral, starts)
        # The multipliers come first, since their space leaves little for the solves to add.
        found = floquet.multipliers(monodromy, dynamics.random, recorded)
        distance = 0.0
        if found is not None:
            self.carried.starts, distance = found.starts, np.abs(found.values - 1).min(initial=1.0)
        accuracy = float(np.clip(distance / _ORBIT.margin, stages.accuracy, stages.crude))
        forcing = np.array(columns)
        responses = monodromy.forced(forcing, max(_ORBIT.columns * accuracy, stages.accuracy))
        self._linearised = _Linearised(
            x, jacobians, forcing, monodromy, responses, found, accuracy, shift
        )
        return max(shift, min(accuracy / max(distance, accuracy), 1.0))

    @property
    def monodromy(self) -> Monodromy:
        """That of the last linearisation."""
        assert self._linearised is not None
        return self._linearised.monodromy

    def solve(self, right: Array, row: Array) -> Array:
        """See `System`."""
        if right.ndim > 1:
            return np.array([self.solve(each, row) for each in right])
        last, size = self._linearised, self.layout.size
        assert last is not None
        forcing = right[:size].reshape(1, *self._shape)
        if self.layout.sum(np.count_nonzero(forcing)):
            forced = last.monodromy.forced(forcing, last.accuracy)
        else:  # as for a tangent
            forced = Forced(forcing, [0 * forcing[:, 0]] * len(last.monodromy.segments))
        rows = np.vstack([self._rows, row[:size]]).reshape(self.layout.tail, *self._shape)
        corner = np.zeros((self.layout.tail,) * 2)
        corner[-1] = row[size:]
        slices, numbers = last.monodromy.solve(
            forced, last.responses, rows, corner, right[size:], last.accuracy, last.shift
        )
        return np.append(slices, numbers)

    def norm(self) -> WeightedNorm:
        """See `System`."""
        equations, times = self.dynamics.equations, self.mesh.weights
        scaling, offsets = equations.scaling, self._shape[1] * np.arange(len(times))[:, None]
        parts, scales = [], []
        for component in range(equations.space.component_count):
            own = np.flatnonzero(equations.space.components == component)
            weights = np.outer(times, equations.forms.weights[own]).ravel()
            parts.append(Part((offsets + own).ravel(), weights, is_field=True))
            scales.append(scaling.field)
        for index, name in enumerate(equations.constrained):
            own = np.arange(equations.size, self._shape[1])[index : index + 1]  # on rank 0
            parts.append(Part((offsets + own).ravel(), times.repeat(len(own)), in_arclength=False))
            scales.append(self.scales.get(name, 1.0))
        floors = {PERIOD: TINY, self.names[-1]: scaling.floor or np.inf}
        for index, name in enumerate(self.names, self.layout.size):
            parts.append(Part(slice(index, index + 1), 1.0, floor=floors.get(name, np.inf)))
            scales.append(self.scales.get(name, 1.0))
        return WeightedNorm(self.layout, parts, np.array(scales))

    def position(self, name: str) -> int | None:
        """See `System`."""
        return self.layout.size + self.names.index(name) if name in self.names else None

    def measure(self, name: str, x: Array) -> float:
        """See `System`."""
        if (position := self.position(name)) is not None:
            return float(x[position])
        slices, _, numbers = self.split(x)
        states, equations = self.dynamics.states(slices, numbers), self.dynamics.equations
        values = outputs.series(equations, states, [name])[name]
        return outputs.over_period(equations, self.mesh, states, name, values)

    def observe(
        self, x: Array, near: Sequence[Node], purpose: Purpose, begun: Any = None
    ) -> OrbitStability:
        """See `System`."""
        assert self._linearised is not None
        found, shift = self._linearised.multipliers, self._linearised.shift
        # The Jacobians may lag a little behind x, and the time mesh must not be blamed for that.
        if found and found.trivial_error > TRIVIAL_ERROR / 2 and self._linearised.x is not x:
            self.linearise(x, singular=bool(shift))
        if (found := self._linearised.multipliers) is None:
            self.monitor.say(
                "multipliers",
                "Some unstable counts are unknown, and special points may be missed, since the "
                "Floquet multipliers do not converge. Very many may lie near the unit circle.",
            )
            return OrbitStability(None, paces=self.paces(x))
        error = max(found.trivial_error, self.dynamics.stages.accuracy, _ORBIT.least_error)
        paces = np.maximum(self.paces(x), found.paces)
        if purpose in (Purpose.START, Purpose.AUDIT):
            paces = np.maximum(paces, self._hidden_paces(x, self._linearised.jacobians))
        return OrbitStability(found.values, error, found.trivial_error, paces)

    def paces(self, x: Array) -> Array:
        """Those of the orbit's motion, in each interval: see `time_mesh.pace`."""
        pieces = self.mesh.pieces(self.split(x)[0])
        squares = legendre_squares(pieces - pieces[:, :1], self.dynamics.dynamic_weights)
        sizes = np.sqrt(self.layout.sum(squares))
        blur = _ORBIT.standstill * self.amplitude(x) + TINY
        return pace(sizes, np.linalg.norm(sizes[:, 1:], axis=1) + blur, 1)

    def test_functions(self, nodes: Sequence[Node]) -> list[TestFunction]:
        """See `System`."""
        self.carried.step_nodes = nodes
        return stability.multiplier_tests(nodes)

    def classify(self, event: Event) -> list[Bifurcation]:
        """See `System`."""
        node, seen = event.node, event.node.observation
        scale = self.scales.get(self.names[-1], 1.0)
        if event.vanishing:
            kinds = stability.special_kinds(event, self.carried.step_nodes)
        else:  # a bound that lies on a multiplier 1
            turns = abs(node.tangent[-1]) < stability.CRITICAL.confirmed * scale
            kinds = {"fold" if turns else "branch": 1} if len(seen.nearest("branch")) else {}
        steepest = max(abs(each.tangent[-1]) for each in (node, *self.carried.step_nodes))
        if event.turns and not kinds and steepest > _ORBIT.vertical * scale:
            where = f"{self.names[-1]} = {node.x[-1]:.9g}"
            self.monitor.say(
                where,
                f"The branch of orbits turns at {where}, but no multiplier 1 confirms a fold, so "
                "no point is marked.",
            )
        if event.turns and "branch" in kinds and self.repeats(node.x):
            return [Bifurcation("period_doubling", seen.nearest("branch")[:1], ends_curve=True)]
        return [
            Bifurcation(
                kind,
                seen.nearest("branch" if kind == "fold" else kind)[:count],
                is_singular=kind == "branch",
            )
            for kind, count in kinds.items()
            if kind != "torus" or self.monitor.stability
        ]

    def is_singular(self, node: Node) -> bool:
        """See `System`."""
        seen: OrbitStability = node.observation
        return seen.values is not None and bool((np.abs(seen.values - 1) <= seen.noise).any())

    def distance_to_bifurcation(self, node: Node) -> float:
        """See `System`."""
        return float(np.abs(node.observation.growths).min(initial=np.inf))

    def accept(self, last: Node, node: Node) -> Node:
        """Refuse a step in which crossings cancel, and warn of a neutral mode."""
        if stability.crossings_cancel(last.observation, node.observation):
            raise ConvergenceError("Two multipliers cross the unit circle in opposite directions.")
        if stability.neutral_count([last, node]):
            self.monitor.say(
                "neutral",
                "A multiplier stays on the unit circle along the orbits, and is left out of the "
                "counts. If a symmetry or a conserved quantity is the cause, give the problem a "
                "Phase or a constraint for it.",
            )
        return last

    def _hidden_paces(self, x: Array, jacobians: Array) -> Array:
        """Those of the fastest unstable mode of the mean Jacobian, if the steps would damp it."""
        (slices, period, numbers), weights = self.split(x), self.mesh.weights
        mean = self.dynamics.pencil_with(weights @ jacobians, weights @ slices, numbers)
        rate = self.dynamics.equations.scaling.rate or 2 * np.pi / period
        paces = highest_growing_frequency(mean, rate) * period * self.mesh.widths / 2
        return paces if paces.max() > _ORBIT.hidden else 0 * paces

    def _use(self, mesh: TimeMesh) -> None:
        self.mesh, self._shape = mesh, (len(mesh.phases), self.dynamics.layout.size)
        self.layout = Layout(self.dynamics.layout.comm, int(np.prod(self._shape)), len(self.names))
        self._anchor = np.empty(0)
        self._linearised = None

    def _neutral(self, x: Array) -> Array:
        slices, _, numbers = self.split(x)
        slopes = self.mesh.derivative(slices)
        return np.concatenate([slopes[None], self.dynamics.generators(slices, numbers)])

    def _phases(self, change: Array) -> Array:
        conditions: Array = self.layout.sum(self._rows @ change[: self.layout.size])
        return conditions
