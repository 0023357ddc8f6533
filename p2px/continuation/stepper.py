"""Pseudo-arclength continuation.

The length of a step depends on the curve's geometry alone, never on counts of iterations, and
comes from a ladder of fixed ratios. So a run takes the same steps on any number of ranks, and
after it is resumed.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2px.continuation.arc import Arc
from p2px.continuation.corrector import Corrector
from p2px.continuation.events import distance_to_next_zero, ends_on_event, find_events
from p2px.continuation.levels import Level, passages
from p2px.continuation.segment import Segment
from p2px.continuation.system import Mark, Node, Purpose, StalledError
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.statistics import Statistics

# In scaled arclength.
_FIRST, _LONGEST, _SHORTEST, _OFF_SPECIAL_POINT = 0.1, 0.35, 1e-9, 1e-3
_SURVEY_EVERY = 4
_PREDICTOR_FACTOR = 0.5


@dataclass(frozen=True)
class Settings:
    """How to step. `step` and `max_step` are in the parameter's units."""

    levels: Sequence[Level]
    step: float | None
    max_step: float | None
    max_steps: int
    predictors: int
    resolution: float
    fixed_metric: bool
    lag: float
    """How far from a step's end its Jacobian may be taken."""


@dataclass
class Stop:
    """A node worth keeping."""

    node: Node
    mark: Mark | None = None
    is_target: bool = False
    memory: dict[str, Any] | None = None
    """At the end of a step: what it takes to go on from there."""
    ending: str | None = None


@dataclass
class Stepper:
    """Walks on from `node`, which is observed, with the corrector linearised there."""

    corrector: Corrector
    settings: Settings
    statistics: Statistics
    node: Node
    origin: Node
    """Where the curve began. It is closed when it comes back."""
    before: Node | None = None
    memory: dict[str, Any] | None = None
    """From the `Stop` at `node`, to go on exactly as from there."""
    _ahead: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._system, self._metric = self.corrector.system, self.corrector.metric
        first = _FIRST if self.settings.step is None else self.settings.step / self._unit
        memory = self.memory or {"steps": 0, "step": first, "limit": None}
        self._steps, self._step = memory["steps"], memory["step"]
        self._limit = memory["limit"] or np.inf
        self._blind = not self._steps and self._system.is_singular(self.node)
        if self._blind:
            self._limit = _OFF_SPECIAL_POINT

    def __iter__(self) -> Generator[Stop, None, str]:
        """The stops in order. Returns why there are no more, or raises `StalledError`."""
        while self._steps < self.settings.max_steps:
            heading = self.node.tangent[-1] / self._unit
            for level in self._own_bounds():
                if level.side * heading > 1e-9 and not level.gap(self.corrector, self.node):
                    return "bound"
            start = self.node
            for stop in self._advance():
                if stop.node is not start:
                    yield stop
                if stop.ending:
                    return stop.ending
        return "max_steps"

    @property
    def _unit(self) -> float:
        return float(self._metric.scales[-1])

    def _own_bounds(self) -> list[Level]:
        last = len(self._metric.layout) - 1
        return [b for b in self.settings.levels if b.side and self._system.position(b.name) == last]

    def _longest(self) -> float:
        if self.settings.max_step is not None:
            return self.settings.max_step / self._unit
        bounds = [level.value for level in self._own_bounds()]
        longest = min(_LONGEST, np.ptp(bounds) / 10 / self._unit if len(bounds) == 2 else np.inf)
        return float(max(longest, (self.settings.step or 0.0) / self._unit))

    def _advance(self) -> list[Stop]:
        """Take one step, as long as the curve allows."""
        self._step = min(self._step, self._longest())
        length, dodges = min(self._step, self._limit), 0
        while True:
            try:
                segment, pinned = self._attempt(length)
                tension = 0.0 if self._blind else segment.strain
                if tension > 2:
                    raise ConvergenceError("The curve bends too sharply.")
                if dodges < 2 and not pinned and ends_on_event(segment, self.settings.resolution):
                    length, dodges = 0.8 * length, dodges + 1
                    self._ahead.clear()
                    continue
                stops = self._search(segment)
                break
            except StalledError:
                raise
            except ConvergenceError as error:
                self.statistics.rejected_steps += 1
                self._ahead.clear()
                self._step = length = 0.5 * length
                if length < _SHORTEST:
                    raise StalledError(f"The step has shrunk to nothing. {error}") from error
        self._plan(segment, tension, length)
        if stops[-1].node is self.node:
            stops[-1].memory = {
                "steps": self._steps,
                "step": self._step,
                "limit": self._limit if np.isfinite(self._limit) else None,
                "scales": self._metric.scales.tolist(),
                "system": dict(self._system.memory),
                "smooth": self.before is not None,
                "settled": not self._ahead,
            }
        return stops

    def _attempt(self, length: float) -> tuple[Segment, bool]:
        """Predict and correct. Also tells whether the step ends on a bound."""
        corrector, metric, node = self.corrector, self._metric, self.node
        row = metric.weights * node.tangent
        singular = self._system.is_singular(node)
        self._system.anchor(node.x)
        guess, pinned = self._predict(row, length)
        if corrector.lag(node.x) > 1e-4:
            corrector.linearise(guess, singular)
        # The last digits come from one Newton step with the new factorisation, whose solve is
        # shared with the tangent's. So the Jacobian lags a little behind the solution.
        plane = metric.layout.unit(-1) if pinned else row
        x = corrector.correct(guess, plane, tolerance=0.0 if singular else self.settings.lag)
        distance = metric.dot(node.tangent, x - node.x)
        if distance <= 0 or (metric.norm(x - guess) > 0.3 * distance + 1e-9 and not self._blind):
            raise ConvergenceError("The corrector lands far from the prediction.")
        self._system.anchor(x)
        corrector.linearise(x, singular)
        x, linearised = corrector.correct(x, plane), x
        end = Node(x, corrector.tangent(x, row, 10 * self.settings.lag))
        segment = Segment(corrector, self.before, node, end)
        if self._blind or segment.strain <= 2:
            survey = pinned or (self._steps + 1) % _SURVEY_EVERY == 0
            purpose = Purpose.SURVEY if survey else Purpose.STEP
            end.observation = self._system.observe(x, [node], purpose)
            # A parameter that has become tiny may still matter, as a factor of something huge.
            slip = abs(x[-1] - linearised[-1]) / (max(abs(x[-1]), abs(end.tangent[-1])) or np.inf)
            if min(self._system.clearance(end), 0.1) < 1e3 * max(corrector.lag(x), slip):
                corrector.linearise(x, singular)
                end.tangent = corrector.tangent(x, row)
                end.observation = self._system.observe(x, [node], purpose)
        return segment, pinned

    def _predict(self, row: Array, length: float) -> tuple[Array, bool]:
        node, before, metric = self.node, self.before, self._metric
        if before is None:
            predict = lambda s: node.x + s * node.tangent  # noqa: E731
        else:
            before.s, node.s = metric.dot(node.tangent, before.x - node.x), 0.0
            arc = Arc(metric, row, before, node)
            # Far beyond a short step, the cubic term is mostly noise.
            bend = (arc.slope(0.0) - arc.slope(before.s)) / -before.s / 2
            predict = lambda s: (  # noqa: E731
                arc.at(s) if s < -3 * before.s else node.x + s * node.tangent + s * s * bend
            )
        guess = self._ahead.pop(0) if self._ahead else None
        if guess is None and self.settings.predictors > 1 and length >= self._step:
            guesses = [predict(length * (k + 1)) for k in range(self.settings.predictors)]
            if self.corrector.lag(node.x) > 1e-4:
                self.corrector.linearise(node.x, self._system.is_singular(node))
            inside = [g for g in guesses if not self._passed_bound(g)]
            if inside:
                self._ahead = self.corrector.correct_together(
                    np.array(inside), row, _PREDICTOR_FACTOR
                )
            guess = self._ahead.pop(0) if self._ahead else None
        guess = predict(length) if guess is None else guess
        # The equations need not make sense beyond a bound, so the step is cut short to end on it.
        bound = self._passed_bound(guess + 1e-3 * (guess - node.x))
        if bound is None or not bound.gap(self.corrector, node):
            return guess, False
        self._ahead.clear()
        s = metric.dot(node.tangent, guess - node.x)
        for _ in range(3):
            s *= (bound.value - node.x[-1]) / (predict(s)[-1] - node.x[-1])
        guess = predict(s)
        guess[-1] = bound.value
        return guess, True

    def _passed_bound(self, x: Array) -> Level | None:
        return next((b for b in self._own_bounds() if b.side * (x[-1] - b.value) > 0), None)

    def _search(self, segment: Segment) -> list[Stop]:
        """All the stops within a step, up to the first that ends the curve."""
        last = segment.nodes[-1]
        if self._system.accept(*segment.nodes):
            self.corrector.linearised_at = None
        with self.statistics._timing("locating"):
            events = [] if self._blind else find_events(segment, self.settings.resolution)
            stops = [
                Stop(event.node, mark, ending="stop" if mark.ends_curve else None)
                for event in events
                for mark in self._system.marks(event.node, event.signals)
            ]
            stops.append(Stop(last))
            nodes = sorted([*segment.nodes, *(event.node for event in events)], key=lambda n: n.s)
            for level in self.settings.levels:
                for node in passages(segment, level, nodes):
                    twin = [s for s in stops if abs(s.node.s - node.s) <= 1e-11]
                    stop = twin[0] if twin else Stop(node)
                    stops += [] if twin else [stop]
                    stop.is_target |= not level.side
                    stop.ending = "bound" if level.side else stop.ending
            stops = self._closed(segment, sorted(stops, key=lambda stop: stop.node.s))
        count = next((index + 1 for index, stop in enumerate(stops) if stop.ending), len(stops))
        return stops[:count]

    def _closed(self, segment: Segment, stops: list[Stop]) -> list[Stop]:
        """Cut the stops short if the step comes back to the origin."""
        origin, metric = self.origin, self._metric
        s = segment.position(origin.x)
        if self._steps < 3 or not 1e-9 < s <= segment.length + 1e-9:
            return stops
        if metric.norm(segment.arc(s).at(s) - origin.x) > 0.05 * segment.length:
            return stops
        node = segment.solved(s)
        if (
            metric.norm(node.x - origin.x) > 1e-5
            or metric.dot(node.tangent, metric.unit(origin.tangent)) < 0.9
        ):
            return stops
        # The origin's own event, or target, is on the curve already.
        earlier = [stop for stop in stops if stop.node.s < s - 1e-6]
        node.x = origin.x.copy()
        return [*earlier, Stop(segment.observe(node, Purpose.STEP), ending="closed")]

    def _plan(self, segment: Segment, tension: float, length: float) -> None:
        """Move to the end of the step, and choose the next."""
        self.statistics.steps += 1
        self._steps += 1
        self.before, self.node = (None if self._blind else self.node), segment.nodes[-1]
        # A signal on its way to zero may turn round just behind it, so no step goes far past.
        self._limit = _on_ladder(max(2 * distance_to_next_zero(segment), 0.1 * self._step))
        if self._blind:
            self._limit = 8 * length
        allowed = _on_ladder(segment.length / tension) if tension > 0.01 else np.inf
        self._step = max(min(2 * self._step, allowed), 0.5 * min(self._step, length))
        self._blind = False
        if not self.settings.fixed_metric:
            self._metric.grow(self.node.x - self.origin.x)
        for node in (self.before, self.node):
            if node is not None:
                node.tangent = self._metric.unit(node.tangent)


def _on_ladder(length: float) -> float:
    # The odd offset keeps round lengths, which simple problems give exactly, off the thresholds.
    return float(2 ** (np.floor(3 * np.log2(length) + 0.37) / 3))
