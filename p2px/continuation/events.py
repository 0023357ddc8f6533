"""Finding every zero of every test function within a step.

A change of sign is narrowed by solving at samples, until two straddle it closely. The zero is then
sought on the cubic between those. It counts as found only if the test function vanishes there and
the point solves the equations.
"""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from math import isfinite, isnan

import numpy as np

from p2px.continuation.roots import RootSearch, interpolated_zero
from p2px.continuation.step import Step
from p2px.continuation.system import TURN, Event, Node, Purpose, TestFunction
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array


@dataclass(frozen=True)
class _Locating:
    samples: int = 400
    """In one step. With more, the step is taken again at half the length."""
    narrowings: int = 40
    """Of one bracket. From the fourth on every other one bisects, which gains 18 bits."""
    secants: int = 32
    """Enough for bisection to close in on a jump. A smooth function needs two or three."""
    secants_to_jump: int = 12
    """The same for a test function that is expected to jump."""
    sign_only: float = 0.02
    """Of the width: the bracket that is needed while one end knows only its sign."""
    accuracy: float = 5e-10
    """In scaled arclength: two secants must agree on the zero as well as this."""
    zero: float = 1e-5
    """Of a test function's unit: no larger value is a zero, wherever the secants point."""
    fall: float = 0.01
    """Of the values at the bracket's ends: nor is any larger than this."""
    errors: float = 10.0
    """An error estimate may be too low by this factor."""
    exact: float = 100.0
    """Times the tolerance: the error that the cubic may have at an event."""
    refinement: float = 16.0
    """By which the width shrinks if it has more, as next to a kink."""
    refinements: int = 5
    """Of the width, in one step."""
    together: float = 1e-3
    """Of the width: how close a turn and the zero of a growth rate lie at a fold."""
    parted: float = 4.0
    """In widths: how far from the turn an imperfect pitchfork's zeros may lie."""
    square: float = 0.5
    """A test function that falls as a power of another so near 2 has a double zero."""
    dips: int = 4
    """Samples for each test function that comes close to zero without changing sign."""
    deep: float = 0.5
    """A dip is sampled if it seems to fall below this part of the values around it."""


_LOCATING = _Locating()


def find_events(step: Step, resolution: float) -> list[Event]:
    """The events in order. Zeros that coincide to the resolution are one event."""
    return _EventSearch(step, resolution).events()


def ends_on_event(step: Step, resolution: float) -> bool:
    """Whether the step ends too near a zero to be sure of its side, or within a multiple one."""
    last = step.nodes[-1]
    crossed, pending = False, False
    for test, a, b in step.at_ends:
        if isnan(b) and abs(a) > _LOCATING.zero * (test.key == TURN):
            return True
        if isfinite(a - b) and abs(b) < abs(a - b):
            ahead = step.length * b / (a - b)
            if abs(ahead) < step.width / 4:
                return True
            if step.norm.separation(last.x, ahead * last.tangent) <= resolution:
                crossed, pending = crossed or ahead < 0, pending or ahead > 0
    return crossed and pending


def ends_in_rounding(step: Step) -> bool:
    """Whether a test function has sunk so low at the step's end that it has no sign there."""
    first, last = step.nodes
    return any(not abs(b) > t.error(last) and abs(a) > t.error(first) for t, a, b in step.at_ends)


def distance_to_next_zero(step: Step) -> float:
    """How far ahead the first test function would vanish if it went on in a straight line.

    On the bent branch of a pitchfork, a growth rate only touches zero, where the parameter turns.
    A straight line falls short of that at every step, so such a rate is left out.
    """
    ratios = {t.key: b / a for t, a, b in step.at_ends if isfinite(a) and a and 0 < b / a < 1}
    turn = ratios.get(TURN, np.nan)
    crossing = [
        r for r in ratios.values() if not abs(np.log(r) / np.log(turn) - 2) < _LOCATING.square
    ]
    return min((step.length * ratio / (1 - ratio) for ratio in crossing), default=np.inf)


def warn_of_jump(node: Node) -> None:
    """Say that a test function changes sign without a zero."""
    warnings.warn(
        f"The stability changes near the parameter value {node.x[-1]:.8g}, but no growth rate "
        "passes through zero there, so no point is marked. G may have a kink there, or a rate may "
        "have passed through infinity or sunk into rounding.",
        RuntimeWarning,
        stacklevel=2,
    )


@dataclass(frozen=True)
class _Bracket:
    """Two neighbouring nodes between which a test function changes sign."""

    test: TestFunction
    left: Node
    right: Node

    def holds(self, other: "_Bracket") -> bool:
        is_within = self.left.s <= other.left.s and other.right.s <= self.right.s
        return self.test.key == other.test.key and is_within


class _EventSearch:
    def __init__(self, step: Step, resolution: float) -> None:
        self._step, self._resolution = step, resolution
        self._events: list[Event] = []
        self._done: list[_Bracket] = []
        self._jumps: list[_Bracket] = []
        self._attempts: Counter[Hashable] = Counter()
        self._is_bridging = False
        """Whether the samples lie on two curves that miss each other within the resolution."""

    def events(self) -> list[Event]:
        while len(self._step.nodes) < _LOCATING.samples:
            tests = self._step.test_functions()
            brackets = (each for test in tests for each in _sign_changes(self._step, test))
            bracket = next((b for b in brackets if not any(d.holds(b) for d in self._done)), None)
            if bracket is not None:
                self._work_on(bracket)
            elif not self._sample_a_dip(tests):
                for jump in self._jumps:
                    warn_of_jump(jump.left)
                for turn in [event for event in self._events if event.turns]:
                    self._close_pitchfork(turn)
                events = [self._with_clear_sides(event, tests) for event in self._events]
                return sorted(events, key=lambda event: event.node.s)
        raise ConvergenceError(f"The step holds more events than {_LOCATING.samples} samples part.")

    def _close_pitchfork(self, turn: Event) -> None:
        """Make one event of a turn and a test function that crosses zero and comes back there.

        That is a pitchfork on its bent branch, where a growth rate should only touch zero. The
        least imperfection, even rounding, parts it into a fold and a crossing.
        """
        step, node = self._step, turn.node
        near = [
            event
            for event in self._events
            if not event.turns
            and abs(event.node.s - node.s) <= _LOCATING.parted * step.width
            and step.norm.separation(node.x, event.node.x - node.x) <= self._resolution
        ]
        counts = Counter(test.key for event in (turn, *near) for test in event.vanishing)
        twins = [event for event in near if any(counts[test.key] == 2 for test in event.vanishing)]
        if not twins:
            return
        parts = sorted([turn, *twins], key=lambda event: event.node.s)
        vanishing = [test for event in parts for test in event.vanishing if counts[test.key] != 2]
        sides = parts[0].sides[0], parts[-1].sides[-1]
        self._events = [event for event in self._events if event not in parts]
        self._events.append(Event(twins[0].node if len(twins) == 1 else node, vanishing, sides))

    def _with_clear_sides(self, event: Event, tests: list[TestFunction]) -> Event:
        """The event, with the nearest samples at which no growth rate is lost in rounding."""
        nodes, (left, right) = self._step.nodes, event.sides
        signed = [t for t in tests[1:] if _has_sign(t, nodes[0]) and _has_sign(t, nodes[-1])]
        clear = [node for node in nodes if all(_has_sign(test, node) for test in signed)]
        before = [node for node in clear if node.s <= left.s]
        return replace(event, sides=(before[-1], next(n for n in clear if n.s >= right.s)))

    def _work_on(self, bracket: _Bracket) -> None:
        """Narrow the bracket once, or if it is narrow enough, locate its zero."""
        step, (test, left, right) = self._step, vars(bracket).values()
        s = self._estimate(bracket)
        is_known = np.isfinite([test.value(left), test.value(right)]).all()
        self._attempts[test.key] += 1
        count = self._attempts[test.key]
        # Samples between the two may have sunk into rounding, and then no more will help.
        is_blurred = count > _LOCATING.narrowings and step.neighbours(s) != (left, right)
        if right.s - left.s <= step.width * (1 if is_known else _LOCATING.sign_only) or is_blurred:
            if self._locate(bracket, s):
                self._done.append(bracket)
                del self._attempts[test.key]
            return
        if count > _LOCATING.narrowings:
            raise ConvergenceError(f"An event is not bracketed after {count - 1} samples.")
        try:
            _narrow(step, s, left, right, bisect=count >= 4 and count % 2 == 0)
        except ConvergenceError:
            # The branches may miss each other by less than the resolution, as where a mesh
            # splits a multiple point. Then samples farther apart bridge the gap.
            widest = self._resolution / step.norm.separation(left.x, left.tangent)
            if step.width >= widest:
                raise
            step.width, self._is_bridging = min(4 * step.width, widest), True

    def _locate(self, bracket: _Bracket, s: float) -> bool:
        """Add the zero to the events. Tells whether that is settled, or needs a finer bracket."""
        step, test = self._step, bracket.test
        families = {test.family(bracket.left), test.family(bracket.right)}
        if len(families) == 1 and self._join(test, step.cubic(s).at(s), *families):
            return True
        node, vanishing = (
            self._turn(bracket, s) if test.key == TURN else (self._zero(bracket, s), [])
        )
        if node is None:
            # At a kink where the parameter turns, a growth rate jumps across zero.
            is_corner = any(
                bracket.left.s <= e.node.s <= bracket.right.s for e in self._events if e.turns
            )
            self._jumps += [] if test.may_jump or is_corner else [bracket]
            return True
        corrector = step.corrector
        allowed = _LOCATING.exact * corrector.tolerance + _LOCATING.errors * step.noise
        # Where F_λ vanishes the border is singular, and the parameter is better held fixed.
        rows = [step.row] if test.key == TURN else [step.norm.layout.unit(-1), step.row]
        if not (
            self._is_bridging or any(corrector.regular_error(node.x, r) <= allowed for r in rows)
        ):
            self._attempts["refinements"] += 1
            if self._attempts["refinements"] > _LOCATING.refinements:
                raise ConvergenceError("The curve is not smooth enough to locate an event on it.")
            step.width = min(step.width, bracket.right.s - bracket.left.s) / _LOCATING.refinement
            return False
        self._done += [replace(bracket, test=other) for other in vanishing]
        if vanishing or not self._join(test, node.x, test.family(node)):
            self._events.append(Event(node, (test, *vanishing), (bracket.left, bracket.right)))
        return True

    def _join(self, test: TestFunction, x: Array, family: Hashable) -> bool:
        """Add a zero at x to an event, if it is part of one. Two zeros of one test function are
        always two events."""
        norm = self._step.norm

        def is_part_of(event: Event) -> bool:
            node = event.node
            if any(other.key == test.key for other in event.vanishing) or not test.is_small(node):
                return False
            is_kin = family == test.family(node) in {o.family(node) for o in event.vanishing}
            is_exact = abs(test.value(node)) <= _LOCATING.errors * test.error(node)
            is_exact &= norm.norm(node.x - x) <= _LOCATING.zero
            return (is_kin or is_exact) and norm.separation(x, node.x - x) <= self._resolution

        event = min(
            filter(is_part_of, self._events), key=lambda e: norm.norm(e.node.x - x), default=None
        )
        if event is not None:
            self._events[self._events.index(event)] = replace(
                event, vanishing=(*event.vanishing, test)
            )
        return event is not None

    def _estimate(self, bracket: _Bracket) -> float:
        step = self._step
        samples = {node.s: bracket.test.value(node) for node in (*step.before, *step.nodes)}
        return interpolated_zero(samples, bracket.left.s, bracket.right.s)

    def _turn(self, bracket: _Bracket, s: float) -> tuple[Node, list[TestFunction]]:
        """A turn is known only from interpolated tangents. So a test function that vanishes with
        it, as a growth rate does at a fold, places it better, and is returned too."""
        step = self._step
        for other in step.test_functions()[1:]:
            partner = replace(bracket, test=replace(other, may_jump=True))
            if (
                -np.inf < other.value(bracket.left) * other.value(bracket.right) < 0
                and abs(self._estimate(partner) - s) < _LOCATING.together * step.width
                and (node := self._zero(partner, s))
            ):
                return node, [other]
        return step.observed(step.interpolated(s), Purpose.ROOT), []

    def _zero(self, bracket: _Bracket, s: float) -> Node | None:
        """The zero between two close samples, by secant steps along the cubic that joins them.
        None if the test function jumps instead."""
        step, (test, left, right) = self._step, vars(bracket).values()
        # An end of the step may know only its sign.
        known = [node for node in step.nodes if np.isfinite(test.value(node))]
        ends = [left, right] if left in known and right in known else step.nearest(s, known)[:2]
        if len(ends) < 2:
            return None
        values = {node.s: test.value(node) for node in ends}
        search, best, least = RootSearch(values, s, margin=step.width), None, np.inf

        def vanishes(node: Node) -> bool:
            errors = test.error(node) + step.noise * test.unit(node)
            return (
                abs(test.value(node))
                <= _LOCATING.zero * test.unit(node) + _LOCATING.errors * errors
            )

        for _ in range(_LOCATING.secants_to_jump if test.may_jump else _LOCATING.secants):
            node = step.observed(step.interpolated(search.trial), Purpose.ROOT)
            value = test.value(node)
            if not np.isfinite(value):
                break
            # Where two growth rates cross, the test function has a kink, and two secants disagree.
            shifts = search.corrections(value)
            fineness = step.norm.fineness(node.x, node.tangent)
            agree = abs(shifts[0] - shifts[1]) <= fineness * _LOCATING.accuracy
            if abs(shifts[0]) <= fineness * test.slack(node) and agree and vanishes(node):
                moved = step.interpolated(node.s + float(np.mean(shifts)))
                return replace(moved, observation=node.observation)
            is_stuck = best is not None and abs(value) >= least and least <= test.error(best)
            if abs(value) < least:
                best, least = node, abs(value)
            if is_stuck or not search.add(value):
                break
        # As near as rounding lets it get.
        if best is None or not vanishes(best):
            return None
        has_fallen = least <= _LOCATING.fall * np.ptp(list(values.values())) + test.error(best)
        return best if has_fallen else None

    def _sample_a_dip(self, tests: list[TestFunction]) -> bool:
        """Sample where a test function dips towards zero, as it may cross and come back."""
        step, events = self._step, self._events
        taken = [node.s for node in (*step.nodes, *(event.node for event in events))]
        for test in tests:
            nodes = [n for n in (*step.before, *step.nodes) if isfinite(test.value(n))]
            for trio in zip(nodes, nodes[1:], nodes[2:], strict=False):
                s, crosses = _dip([node.s for node in trio], [test.value(node) for node in trio])
                room = step.width * (_LOCATING.sign_only if crosses and not events else 1)
                is_clear = 0 < s < step.length and min(abs(s - t) for t in taken) > room
                if is_clear and self._attempts["dip", test.key] < _LOCATING.dips:
                    self._attempts["dip", test.key] += 1
                    step.sample(s if crosses else s + room / 4)  # a double zero is singular too
                    return True
        return False


def _has_sign(test: TestFunction, node: Node) -> bool:
    return abs(test.value(node)) > test.error(node)


def _sign_changes(step: Step, test: TestFunction) -> Iterator[_Bracket]:
    values = [test.value(node) for node in step.nodes]
    if isnan(values[0]) and step.before:  # the last step ended on the zero after all
        values[0] = test.value(step.before[0])
    signed = [(n, v > 0) for n, v in zip(step.nodes, values, strict=True) if not isnan(v)]
    return (_Bracket(test, left, right) for (left, a), (right, b) in pairwise(signed) if a != b)


def _narrow(step: Step, s: float, left: Node, right: Node, bisect: bool) -> None:
    """Sample just beyond the estimate, on the side where the bracket is loose."""
    offset = min(step.width, right.s - left.s) / 4
    side = 1 if right.s - s > s - left.s else -1
    position = (left.s + right.s) / 2 if bisect else s + side * offset
    if any(node.s == position for node in step.nodes):
        position += offset / 3
    try:
        step.sample(position)
    except ConvergenceError:
        # Once, that may be the bad luck of landing on the zero, or on the branch that crosses.
        step.sample((position + (right.s if side > 0 else left.s)) / 2)


def _dip(positions: list[float], values: list[float]) -> tuple[float, bool]:
    """The vertex of the parabola through three values of one sign, if it is near zero or past,
    and whether it is past."""
    (p, q, r), (a, b, c) = positions, (value if values[1] > 0 else -value for value in values)
    if not p < q < r:
        return np.nan, False
    slope = (b - a) / (q - p)
    bend = ((c - b) / (r - q) - slope) / (r - p)
    if min(a, b, c) <= 0 or bend <= 0:
        return np.nan, False
    vertex = (p + q) / 2 - slope / (2 * bend)
    depth = a + (vertex - p) * (slope + bend * (vertex - q))
    deep = p < vertex < r and depth < _LOCATING.deep * min(a, b, c)
    return float(vertex) if deep else np.nan, bool(depth < -_LOCATING.zero * min(a, b, c))
