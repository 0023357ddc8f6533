"""Pseudo-arclength continuation (Keller).

One step predicts along the curve, corrects on the plane normal to the tangent, passes the
curvature test, and is then searched for zeros of the test functions, for bounds and for targets.
"""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from p2px.continuation.checkpoint import Checkpoint
from p2px.continuation.control import (
    CONTROL,
    StepOptions,
    has_drifted,
    has_leapt,
    lengths_to_change,
    longest_step,
    next_lengths,
    on_ladder,
)
from p2px.continuation.corners import corner_ahead, past_corner
from p2px.continuation.corrector import Corrector
from p2px.continuation.events import ends_in_rounding, ends_on_event, find_events, warn_of_jump
from p2px.continuation.hermite import blur, curvature
from p2px.continuation.levels import Level
from p2px.continuation.predictor import Predictor
from p2px.continuation.step import Step
from p2px.continuation.step_points import StepPoint, points_in
from p2px.continuation.system import Event, Node, Purpose, StalledError
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.statistics import Statistics


class _Aim(Enum):
    """How an attempt deals with a bound on the parameter."""

    ON_BOUND = auto()
    """It ends there, if the prediction passes it."""
    PAST_BOUND = auto()
    """It goes beyond, so that a bifurcation on the bound is straddled like any other."""
    ON_EDGE = auto()
    """It ends there if the tangent reaches it and the equations end there."""


class _Attempt(NamedTuple):
    step: Step
    is_on_bound: bool
    toward_audit: float
    """How much of the way to the next audit it completes."""


class Stepper:
    """Iterates over the points of a curve.

    Args:
        corrector: Linearised at `node`.
        options: How to step.
        statistics: Where the steps are counted.
        node: The observed node from which to go on.
        origin: Where the curve began, by default `node`. It is closed when it comes back there.
        before: The end of the step before, for the predictor.
        checkpoint: That of the point at `node`, to go on exactly as from there.
        detecting: False on a special point, where the test functions have no sign. The first step
            is then short, and is not searched.
    """

    def __init__(
        self,
        corrector: Corrector,
        options: StepOptions,
        statistics: Statistics,
        node: Node,
        *,
        origin: Node | None = None,
        before: Node | None = None,
        checkpoint: Checkpoint | None = None,
        detecting: bool = True,
    ) -> None:
        self.corrector, self.node = corrector, node
        self._options, self._statistics = options, statistics
        self._system, self._own_norm = corrector.system, corrector.system.norm()
        self._origin, self._before, self._detecting = origin or node, before, detecting
        if checkpoint is None:
            given = options.step
            checkpoint = Checkpoint() if given is None else Checkpoint(step=given / self._unit)
        self._steps, self._length = checkpoint.steps, checkpoint.step
        self._limit = (checkpoint.limit or np.inf) if detecting else CONTROL.off_special_point
        self._toward_audit = checkpoint.toward_audit
        self._extremes = np.array(
            checkpoint.extremes or [self._own_norm.sizes(node.x).tolist()] * 2
        )
        if checkpoint.steps and checkpoint.scales is None:  # they have just been measured
            if options.fixed_norm and options.step is not None:
                self._length = options.step / self._unit
            self._widen_norm(node)
            self.node = replace(node, tangent=self.corrector.norm.unit(node.tangent))
        self._steps_since_event = 0
        self._may_reuse = False
        """Whether the last linearisation, wherever it was, is safe for the next corrector."""
        self._ahead: list[Array] = []
        """With several predictors, those that are corrected and wait for their step."""

    def __iter__(self) -> Generator[StepPoint, None, str]:
        """The points in order. Returns why there are no more, or raises `StalledError`."""
        while self._steps < self._options.max_steps:
            heading = self.node.tangent[-1] / self._unit
            for level in self._own_bounds():
                if level.side * heading > CONTROL.shortest and not level.gap(
                    self.corrector, self.node
                ):
                    return "bound"
            start = self.node.x
            for point in self._advance():
                if point.node.x is not start:
                    yield point
                if point.ending:
                    return point.ending
        return "max_steps"

    @property
    def before(self) -> Node | None:
        """The first node of the last step, unless that was on a special point."""
        return self._before

    @property
    def _unit(self) -> float:
        return float(self.corrector.norm.scales[-1])

    def _bounds(self) -> list[Level]:
        return [level for level in self._options.levels if level.side]

    def _own_bounds(self) -> list[Level]:
        last = len(self._system.layout) - 1
        return [bound for bound in self._bounds() if self._system.position(bound.name) == last]

    def _advance(self) -> list[StepPoint]:
        """Take one step, as long as the curve allows."""
        longest = longest_step(self._options, self.corrector.norm, self.node, self._own_bounds())
        self._length = min(self._length, longest)
        length, planned, failures = min(self._length, self._limit), self._length, 0
        while True:
            try:
                attempt, length = self._attempt_clear_of_events(length, is_retry=failures > 0)
                step = self._accepted(attempt.step)
                points = self._search(step)
                break
            except StalledError:
                raise
            except ConvergenceError as error:
                self._statistics.rejected_steps += 1
                self._ahead.clear()
                failures += 1
                # One failure is common. A second may mean that no length will do.
                if failures > 1 and (points := self._round_corner(length, planned)):
                    return points
                self._length = length = length / 2
                if length < CONTROL.shortest:
                    raise StalledError(f"The step has shrunk to nothing. {error}") from error
        *inner, last = points
        last = replace(last, near_miss=not inner and self._has_swerved(step))
        found = [point.bifurcation for point in points if point.bifurcation]
        self._steps_since_event = 0 if found else self._steps_since_event + 1
        # Near a singular point the inverse magnifies the way to the other branch.
        self._may_reuse = self._detecting and (
            not any(each.is_singular for each in found) if found else len(step.nodes) == 2
        )
        self._length, self._limit = next_lengths(step, self._length, length, self._detecting)
        ahead = lengths_to_change(step) if self._detecting and not self._options.fixed_norm else 0.0
        return [*inner, self._move_to(last, step.nodes[-1], attempt.toward_audit, ahead)]

    def _attempt_clear_of_events(self, length: float, is_retry: bool) -> tuple[_Attempt, float]:
        """An attempt that does not end on an event if that can be helped, and its length."""
        aim, predictor = _Aim.ON_EDGE if is_retry else _Aim.ON_BOUND, self._predictor()
        reaches_bound = predictor.on_bound(predictor.at(length)) is not None
        try:
            attempt = self._attempt(length, aim)
            distance = self._system.distance_to_bifurcation(attempt.step.nodes[-1])
            if attempt.is_on_bound and distance < CONTROL.on_bifurcation < self._distance():
                with suppress(ConvergenceError):
                    attempt = self._attempt(attempt.step.length / CONTROL.dodge, _Aim.PAST_BOUND)
        except ConvergenceError:
            if not (reaches_bound and is_retry):
                raise
            length /= CONTROL.dodge
            attempt, aim = self._attempt(length, _Aim.PAST_BOUND), _Aim.PAST_BOUND
        if self._detecting and not attempt.is_on_bound and ends_in_rounding(attempt.step):
            if beyond := self._attempt_beyond_rounding(length, aim):
                return beyond
            attempt = self._attempt(length, aim)
        for _ in range(2):
            if attempt.is_on_bound or not ends_on_event(attempt.step, self._options.resolution):
                break
            self._ahead.clear()
            length *= CONTROL.dodge
            attempt = self._attempt(length, aim)
        return attempt, length

    def _attempt_beyond_rounding(self, length: float, aim: _Aim) -> tuple[_Attempt, float] | None:
        """A longer attempt at whose end every test function has a sign again, and its length.

        Around a flat zero, as at a nearly degenerate pitchfork, a growth rate is lost in rounding
        for some way. Steps that ended there would take the edges of that stretch for crossings.
        """
        self._ahead.clear()
        with suppress(ConvergenceError):
            for _ in range(CONTROL.doublings):
                length *= 2
                attempt = self._attempt(length, aim)
                if not ends_in_rounding(attempt.step):
                    return attempt, length
                if attempt.is_on_bound:
                    break
        return None

    def _distance(self) -> float:
        return self._system.distance_to_bifurcation(self.node)

    def _predictor(self) -> Predictor:
        return Predictor(self.corrector, self._before, self.node, self._own_bounds())

    def _attempt(self, length: float, aim: _Aim) -> _Attempt:
        """Predict, correct and observe."""
        system, norm, node = self._system, self.corrector.norm, self.node
        singular = system.is_singular(node)
        system.anchor(node.x)
        predictor = self._predictor()
        edge = predictor.on_edge(length) if aim is _Aim.ON_EDGE else None
        guess, pinned = self._guess(predictor, length, aim) if edge is None else (edge, True)
        corrector = self.corrector = replace(self.corrector, stride=norm.sizes(guess - node.x))
        may_reuse, self._may_reuse = self._may_reuse and not singular, False
        if corrector.last.at is None or not (may_reuse or corrector.lag(node.x) <= CONTROL.reuse):
            corrector.linearise(guess, singular)

        # The last digits come from one Newton step with the new factorisation, whose solve is
        # shared with the tangent's. So the Jacobian lags a little behind the solution.
        plane = norm.layout.unit(-1) if pinned else predictor.row
        rough = corrector.correct(guess, plane, tolerance=0.0 if singular else self._options.lag)
        distance = norm.dot(node.tangent, rough - node.x)
        far = norm.norm(rough - guess) > CONTROL.far * distance + blur(node, node)
        if not distance > 0 or (far and self._detecting and edge is None):
            raise ConvergenceError("The corrector lands far from the prediction.")
        system.anchor(rough)
        corrector.linearise(rough, singular)
        (x, noise), begun = corrector.solution_and_begin(rough, plane, node)
        if pinned:
            x[-1] = guess[-1]  # it has moved by rounding at most
        end = Node(x, corrector.tangent(x, predictor.row, 10 * self._options.lag), noise=noise)
        if self._detecting and curvature(norm, node, end) > CONTROL.sharpest:
            raise ConvergenceError("The curve bends too sharply.")

        fewest, most = CONTROL.steps_between_audits
        share = on_ladder(self._own_norm.norm(guess - node.x) / CONTROL.audit)
        toward_audit = self._toward_audit + min(max(share, 1 / most), 1 / fewest)
        is_last = pinned or any(b.side * b.gap(corrector, end) > 0 for b in self._bounds())
        purpose = Purpose.AUDIT if is_last or toward_audit >= 1 else Purpose.STEP
        end = replace(end, observation=system.observe(x, [node], purpose, begun))
        # A parameter that has become tiny may still matter, as a factor of something huge.
        slip = abs(x[-1] - rough[-1]) / (max(abs(x[-1]), abs(end.tangent[-1])) or np.inf)
        clear = min(system.distance_to_bifurcation(end), CONTROL.clear)
        if clear < CONTROL.lags * max(corrector.lag(x) - noise, slip):
            corrector.linearise(x, singular)
            tangent = corrector.tangent(x, predictor.row)
            end = replace(end, tangent=tangent, observation=system.observe(x, [node], purpose))
        step = Step(corrector, self._before, node, end)
        if self._detecting and edge is None and has_leapt(step):
            raise ConvergenceError("The growth rates change too fast.")
        return _Attempt(step, pinned, toward_audit)

    def _guess(self, predictor: Predictor, length: float, aim: _Aim) -> tuple[Array, bool]:
        if aim is _Aim.PAST_BOUND:
            return predictor.at(length), False
        if not self._ahead and self._options.predictors > 1 and length >= self._length:
            if self.corrector.lag(self.node.x) > CONTROL.reuse:
                self.corrector.linearise(self.node.x, self._system.is_singular(self.node))
            self._ahead = predictor.several(length, self._options.predictors)
        guess = self._ahead.pop(0) if self._ahead else predictor.at(length)
        if (pinned := predictor.on_bound(guess)) is None:
            return guess, False
        self._ahead.clear()
        return pinned, True

    def _round_corner(self, length: float, planned: float) -> list[StepPoint]:
        """The points up to a corner within this length and just past it, if there is one."""
        corrector, system, node = self.corrector, self._system, self.node
        try:
            corner = corner_ahead(corrector, node, self._predictor().at, length)
            if corner is None:
                return []
            points = []
            if corner is not node:
                if curvature(corrector.norm, node, corner) > CONTROL.sharpest:
                    return []
                corrector.linearise(corner.x)
                corner = replace(corner, observation=system.observe(corner.x, [node], Purpose.STEP))
                points = self._search(self._accepted(Step(corrector, self._before, node, corner)))
                if points[-1].ending:
                    return [*points[:-1], self._move_to(points[-1], corner, self._toward_audit)]
                corner = points.pop().node if not points[-1].is_target else corner
            after = past_corner(corrector, corner)
            after = replace(after, observation=system.observe(after.x, [corner], Purpose.STEP))
            step = Step(corrector, None, replace(corner, tangent=after.tangent), after)
            beyond = points_in(step, [], self._options.levels, None)
        except ConvergenceError:
            return []
        turn, *tests = step.test_functions()
        if turn.value(corner) * turn.value(after) < 0:
            found = system.classify(Event(corner, [turn], [corner, after]))
            points += [StepPoint(replace(corner, x=corner.x.copy()), each) for each in found]
        elif any(test.value(corner) * test.value(after) < 0 for test in tests):
            warn_of_jump(corner)
        self._length, self._limit, self._detecting, self._may_reuse = planned, np.inf, False, False
        return [*points, *beyond[:-1], self._move_to(beyond[-1], after, self._toward_audit)]

    def _accepted(self, step: Step) -> Step:
        """The step, after the system has had its say on the first node."""
        first, last = step.nodes
        self.node = self._system.accept(first, last)
        if self.node is first:
            return step
        self.corrector.forget()
        return Step(self.corrector, self._before, self.node, last)

    def _search(self, step: Step) -> list[StepPoint]:
        with self._statistics._timing("locating"):
            events = find_events(step, self._options.resolution) if self._detecting else []
            origin = self._origin if self._steps > 2 else None
            return points_in(step, events, self._options.levels, origin)

    def _has_swerved(self, step: Step) -> bool:
        """Whether, in short steps, a test function has come close to zero and gone away again."""
        change = abs(step.nodes[-1].x[-1] - step.nodes[0].x[-1]) / self._unit
        is_short = min(self._length, change / CONTROL.clear) < CONTROL.clear * CONTROL.longest
        if self._before is None or self._steps_since_event < 2 or not is_short:
            return False
        nodes = (self._before, step.nodes[0], step.nodes[-1])
        before, nearest, after = map(self._system.distance_to_bifurcation, nodes)
        return nearest < min(before, after, CONTROL.clear / 2)

    def _widen_norm(self, end: Node, ahead: float = 0.0) -> Array:
        """Let the scales hold the curve up to a node, and so many more steps like the one to it.
        Returns the sizes of the node's parts."""
        norm = self.corrector.norm
        sizes = norm.sizes(end.x)
        if not self._options.fixed_norm:
            travelled = np.maximum(
                norm.sizes(end.x - self._origin.x), ahead * norm.sizes(end.x - self.node.x)
            )
            norm = norm.adapted(self._own_norm.scales, sizes, travelled)
            self.corrector = replace(self.corrector, norm=norm)
        return sizes

    def _move_to(
        self, last: StepPoint, end: Node, toward_audit: float, ahead: float = 0.0
    ) -> StepPoint:
        """Go to the end of the step. Returns its last point, with a checkpoint if it is the end."""
        end = last.node if last.ends_step else end
        self._statistics.steps += 1
        self._steps += 1
        self._toward_audit = toward_audit
        if toward_audit >= 1:
            self._toward_audit = -self._system.audit_delay(end)
        sizes = self._widen_norm(end, ahead)
        norm = self.corrector.norm
        before, self.node = (replace(n, tangent=norm.unit(n.tangent)) for n in (self.node, end))
        self._before, self._detecting = before if self._detecting else None, True
        is_stale = has_drifted(self._own_norm, self._extremes, sizes) and not self._ahead
        self._extremes = np.array(
            [sizes, sizes]
            if is_stale
            else [self._extremes[0], np.maximum(self._extremes[1], sizes)]
        )
        if not last.ends_step:
            return last
        checkpoint = Checkpoint(
            steps=self._steps,
            step=self._length,
            limit=self._limit if np.isfinite(self._limit) else None,
            scales=norm.scales.tolist(),
            extremes=self._extremes.tolist(),
            toward_audit=self._toward_audit,
            smooth=self._before is not None,
            settled=not self._ahead,
        )
        return replace(last, node=self.node, checkpoint=checkpoint, is_stale=is_stale)
