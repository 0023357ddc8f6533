"""Pseudo-arclength continuation.

The length of a step depends on the curve's geometry alone, never on counts of iterations, and
comes from a ladder of fixed ratios. So a run takes the same steps on any number of ranks, and
after it is resumed.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2px.continuation.corrector import Corrector
from p2px.continuation.events import distance_to_next_zero, ends_on_event, find_events
from p2px.continuation.levels import Level
from p2px.continuation.predictor import Predictor
from p2px.continuation.segment import Segment
from p2px.continuation.stops import Stop, stops_in
from p2px.continuation.system import Node, Purpose, StalledError
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.statistics import Statistics

# In scaled arclength.
_FIRST, _LONGEST, _SHORTEST, _OFF_SPECIAL_POINT = 0.1, 0.35, 1e-9, 1e-3
_SURVEY_DISTANCE = 0.3  # in the problem's own units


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
    blind: bool = False
    """On a special point the signals have no sign, so the first step is short and unwatched."""
    _quiet: int = 0
    """Steps since the last event."""
    _may_reuse: bool = False
    """Whether the last linearisation, wherever it was, is safe for the next corrector."""
    _ahead: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._system, self._metric = self.corrector.system, self.corrector.metric
        first = _FIRST if self.settings.step is None else self.settings.step / self._unit
        memory = self.memory or {"steps": 0, "step": first, "limit": None}
        self._steps, self._step = memory["steps"], memory["step"]
        self._unsurveyed: float = memory.get("unsurveyed", 0.0)
        self._limit = memory["limit"] or np.inf
        if self.blind:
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

    def _bounds(self) -> list[Level]:
        return [level for level in self.settings.levels if level.side]

    def _own_bounds(self) -> list[Level]:
        last = len(self._metric.layout) - 1
        return [bound for bound in self._bounds() if self._system.position(bound.name) == last]

    def _longest(self) -> float:
        if self.settings.max_step is not None:
            return self.settings.max_step / self._unit
        bounds = [level.value for level in self._own_bounds()]
        longest = _LONGEST
        if len(bounds) == 2:  # the parameter crosses its range in no fewer than ten steps
            heading = max(abs(self.node.tangent[-1]) / self._unit, 1e-3)
            longest = min(longest, np.ptp(bounds) / 10 / self._unit * _on_ladder(1 / heading))
        return float(max(longest, (self.settings.step or 0.0) / self._unit))

    def _advance(self) -> list[Stop]:
        """Take one step, as long as the curve allows."""
        self._step = min(self._step, self._longest())
        length, dodges = min(self._step, self._limit), 0
        while True:
            try:
                segment, pinned = self._attempt(length)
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
        marks = [stop.mark for stop in stops if stop.mark]
        stops[-1].near_miss = len(stops) == 1 and self._has_swerved(segment)
        self._quiet = 0 if marks else self._quiet + 1
        # Near a singular point the inverse magnifies the way to the other branch.
        self._may_reuse = not self.blind and (
            not any(mark.is_singular for mark in marks) if marks else len(segment.nodes) == 2
        )
        self._plan(segment, length)
        if stops[-1].node is self.node:
            stops[-1].memory = {
                "steps": self._steps,
                "step": self._step,
                "limit": self._limit if np.isfinite(self._limit) else None,
                "scales": self._metric.scales.tolist(),
                "unsurveyed": self._unsurveyed,
                "smooth": self.before is not None,
                "settled": not self._ahead,
            }
        return stops

    def _has_swerved(self, segment: Segment) -> bool:
        """Whether, in short steps, a signal has come close to zero and gone away again."""
        if self.before is None or self._quiet < 2 or self._step >= 0.1 * _LONGEST:
            return False
        nodes = (self.before, segment.nodes[0], segment.nodes[-1])
        before, nearest, after = map(self._system.clearance, nodes)
        return nearest < min(before, after, 0.05)

    def _attempt(self, length: float) -> tuple[Segment, bool]:
        """Predict and correct. Also tells whether the step ends on a bound."""
        corrector, metric, node = self.corrector, self._metric, self.node
        singular = self._system.is_singular(node)
        self._system.anchor(node.x)
        predictor = Predictor(corrector, self.before, node, self._own_bounds())
        guess, pinned = self._guess(predictor, length)
        metric.stride = metric.sizes(guess - node.x)
        may_reuse, self._may_reuse = self._may_reuse and not singular, False
        if corrector.linearised_at is None or not (may_reuse or corrector.lag(node.x) <= 1e-4):
            corrector.linearise(guess, singular)
        # The last digits come from one Newton step with the new factorisation, whose solve is
        # shared with the tangent's. So the Jacobian lags a little behind the solution.
        plane = metric.layout.unit(-1) if pinned else predictor.row
        rough = corrector.correct(guess, plane, tolerance=0.0 if singular else self.settings.lag)
        distance = metric.dot(node.tangent, rough - node.x)
        far = metric.norm(rough - guess) > 0.3 * distance + 1e-9
        if distance <= 0 or (far and not self.blind):
            raise ConvergenceError("The corrector lands far from the prediction.")
        self._system.anchor(rough)
        corrector.linearise(rough, singular)
        self._system.expect(node)
        x = corrector.correct(rough, plane)
        end = Node(x, corrector.tangent(x, predictor.row, 10 * self.settings.lag))
        segment = Segment(corrector, self.before, node, end)
        if segment.strain > 2 and not self.blind:
            raise ConvergenceError("The curve bends too sharply.")
        is_last = pinned or any(b.side * b.gap(corrector, end) > 0 for b in self._bounds())
        purpose = Purpose.SURVEY if is_last or self._toward_survey() >= 1 else Purpose.STEP
        end.observation = self._system.observe(x, [node], purpose)
        # A parameter that has become tiny may still matter, as a factor of something huge.
        slip = abs(x[-1] - rough[-1]) / (max(abs(x[-1]), abs(end.tangent[-1])) or np.inf)
        if min(self._system.clearance(end), 0.1) < 1e3 * max(corrector.lag(x), slip):
            corrector.linearise(x, singular)
            end.tangent = corrector.tangent(x, predictor.row)
            end.observation = self._system.observe(x, [node], purpose)
        return segment, pinned

    def _toward_survey(self) -> float:
        """How much of the way to the next survey the step at hand completes: 4 to 16 steps."""
        share = _on_ladder(self._metric.own_stride / _SURVEY_DISTANCE)
        return self._unsurveyed + min(max(share, 1 / 16), 1 / 4)

    def _guess(self, predictor: Predictor, length: float) -> tuple[Array, bool]:
        if not self._ahead and self.settings.predictors > 1 and length >= self._step:
            if self.corrector.lag(self.node.x) > 1e-4:
                self.corrector.linearise(self.node.x, self._system.is_singular(self.node))
            self._ahead = predictor.several(length, self.settings.predictors)
        guess = self._ahead.pop(0) if self._ahead else predictor.at(length)
        if (pinned := predictor.on_bound(guess)) is None:
            return guess, False
        self._ahead.clear()
        return pinned, True

    def _search(self, segment: Segment) -> list[Stop]:
        if self._system.accept(*segment.nodes):
            self.corrector.linearised_at = None
        with self.statistics._timing("locating"):
            events = [] if self.blind else find_events(segment, self.settings.resolution)
            origin = self.origin if self._steps > 2 else None
            return stops_in(segment, events, self.settings.levels, origin)

    def _plan(self, segment: Segment, length: float) -> None:
        """Move to the end of the step, and choose the next."""
        self.statistics.steps += 1
        self._steps += 1
        self._unsurveyed = self._toward_survey()
        if self._unsurveyed >= 1:
            self._unsurveyed = -1.0 if self._system.is_calm(segment.nodes[-1]) else 0.0
        self.before, self.node = (None if self.blind else self.node), segment.nodes[-1]
        # A signal on its way to zero may turn round just behind it, so no step goes far past.
        self._limit = _on_ladder(max(2 * distance_to_next_zero(segment), 0.1 * self._step))
        if self.blind:
            self._limit = 8 * length
        bent = segment.strain > 0.01 and not self.blind
        allowed = _on_ladder(segment.length / segment.strain) if bent else np.inf
        self._step = max(min(2 * self._step, allowed), 0.5 * min(self._step, length))
        self.blind = False
        if not self.settings.fixed_metric:
            self._metric.grow(self.node.x - self.origin.x)
        for node in (self.before, self.node):
            if node is not None:
                node.tangent = self._metric.unit(node.tangent)


def _on_ladder(length: float) -> float:
    # The odd offset keeps round lengths, which simple problems give exactly, off the thresholds.
    return float(2 ** (np.floor(3 * np.log2(length) + 0.37) / 3))
