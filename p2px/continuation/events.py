"""Finding every zero of every signal within a step."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from p2px.continuation.arc import lagrange_weights
from p2px.continuation.segment import Segment
from p2px.continuation.system import TURN, Node, Purpose, Signal
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array

_MAX_SAMPLES = 400


@dataclass
class Event:
    """A node at which these signals vanish."""

    node: Node
    signals: list[Signal] = field(default_factory=list)


def find_events(segment: Segment, resolution: float) -> list[Event]:
    """The events in order. Zeros that coincide to the resolution are one event."""
    events: list[Event] = []
    settled: list[tuple[Hashable, float, float]] = []
    attempts: Counter[Hashable] = Counter()
    while len(segment.nodes) < _MAX_SAMPLES:
        signals = segment.signals()
        crossings = (
            (signal, left, right)
            for signal in signals
            for left, right in _sign_changes(segment, signal)
            if not any(key == signal.key and a <= left.s and right.s <= b for key, a, b in settled)
        )
        crossing = next(crossings, None)
        if crossing is None:
            if not _sample_a_dip(segment, signals, events, attempts):
                return sorted(events, key=lambda event: event.node.s)
            continue
        signal, left, right = crossing
        s = _estimate(segment, signal, left, right)
        known = np.isfinite([signal.value(left), signal.value(right)]).all()
        attempts[signal.key] += 1
        if right.s - left.s > segment.width * (1 if known else 0.02) and attempts[signal.key] < 40:
            try:
                _narrow(segment, s, left, right, bisect=attempts[signal.key] in range(4, 40, 2))
            except ConvergenceError:
                # The branches may miss each other by less than the resolution, as where a mesh
                # splits a multiple point. Then samples farther apart bridge the gap.
                widest = resolution / segment.metric.separation(left.x, left.tangent)
                if segment.width >= widest:
                    raise
                segment.width = min(4 * segment.width, widest)
            continue
        settled.append((signal.key, left.s, right.s))
        del attempts[signal.key]
        kin = [e for e in events if signal.family(e.node) in map(signal.family, (left, right))]
        event = _event_at(segment, kin, signal, segment.arc(s).at(s), resolution)
        if event is None and (node := _sharpest_zero(segment, signal, left, right, s)):
            event = _event_at(segment, kin, signal, node.x, resolution)
            if event is None:
                events.append(event := Event(node))
        if event is not None:
            event.signals.append(signal)
    raise ConvergenceError("The step holds too many events.")


def ends_on_event(segment: Segment, resolution: float) -> bool:
    """Whether the step ends too near a zero to be sure of its side, or within a multiple one."""
    first, last = segment.nodes
    crossed, pending = False, False
    for signal in segment.signals():
        a, b = signal.value(first), signal.value(last)
        if np.isnan(b) and abs(a) > 1e-6 * (signal.key == TURN):
            return True
        if np.isfinite(a - b) and abs(b) < abs(a - b):
            ahead = segment.length * b / (a - b)
            if abs(ahead) < 0.25 * segment.width:
                return True
            if segment.metric.separation(last.x, ahead * last.tangent) <= resolution:
                crossed, pending = crossed or ahead < 0, pending or ahead > 0
    return crossed and pending


def distance_to_next_zero(segment: Segment) -> float:
    """How far ahead the first signal would vanish if it went on in a straight line."""
    first, last = segment.nodes[0], segment.nodes[-1]
    pairs = [(signal.value(first), signal.value(last)) for signal in segment.signals()]
    falling = [(a, b) for a, b in pairs if np.isfinite(a) and a * b > 0 and abs(b) < abs(a)]
    return min((segment.length * b / (a - b) for a, b in falling), default=np.inf)


def _event_at(
    segment: Segment, events: list[Event], signal: Signal, x: Array, resolution: float
) -> Event | None:
    """The event that a signal's zero at x joins. One signal twice is two events, however close."""
    metric = segment.metric
    open_to_it = [
        event
        for event in events
        if signal.is_small(event.node) and all(s.key != signal.key for s in event.signals)
    ]
    same = [e for e in open_to_it if metric.separation(x, e.node.x - x) <= resolution]
    return min(same, key=lambda event: metric.norm(event.node.x - x), default=None)


def _sign_changes(segment: Segment, signal: Signal) -> Iterator[tuple[Node, Node]]:
    values = [signal.value(node) for node in segment.nodes]
    if np.isnan(values[0]) and segment.before:  # the last step ended on the zero after all
        values[0] = signal.value(segment.before[0])
    signed = [(n, v > 0) for n, v in zip(segment.nodes, values, strict=True) if not np.isnan(v)]
    return ((left, right) for (left, a), (right, b) in pairwise(signed) if a != b)


def _estimate(segment: Segment, signal: Signal, left: Node, right: Node) -> float:
    """The zero of the polynomial through the nearest values, or else the middle."""
    middle = (left.s + right.s) / 2
    known = [node for node in (*segment.before, *segment.nodes) if np.isfinite(signal.value(node))]
    nodes = segment.nearest(middle, known)
    positions, values = [node.s for node in nodes], [signal.value(node) for node in nodes]

    def polynomial(s: float) -> float:
        return float(lagrange_weights(positions, s) @ values)

    if len(nodes) < 2:
        return middle
    if polynomial(left.s) * polynomial(right.s) > 0:  # the zero may be on an end, to rounding
        near, far = sorted((left.s, right.s), key=lambda s: abs(polynomial(s)))
        return near if abs(polynomial(near)) < 1e-3 * abs(polynomial(far)) else middle
    return float(brentq(polynomial, left.s, right.s, xtol=1e-15))


def _narrow(segment: Segment, s: float, left: Node, right: Node, bisect: bool) -> None:
    """Sample just beyond the estimate, on the side where the bracket is loose."""
    offset = min(segment.width, right.s - left.s) / 4
    side = 1 if right.s - s > s - left.s else -1
    position = (left.s + right.s) / 2 if bisect else s + side * offset
    if any(node.s == position for node in segment.nodes):
        position += offset / 3
    try:
        segment.sample(position)
    except ConvergenceError:
        # Once, that may be the bad luck of landing on the zero, or on the branch that crosses.
        segment.sample((position + (right.s if side > 0 else left.s)) / 2)


def _sharpest_zero(
    segment: Segment, signal: Signal, left: Node, right: Node, s: float
) -> Node | None:
    """A turn is known only from interpolated tangents, so a signal that vanishes with it, as a
    growth rate does at a fold, places it better."""
    if signal.key != TURN:
        return _zero(segment, signal, left, right, s)
    for other in segment.signals()[1:]:
        if (
            -np.inf < other.value(left) * other.value(right) < 0
            and abs(_estimate(segment, other, left, right) - s) < 1e-3 * segment.width
            and (node := _zero(segment, replace(other, may_jump=True), left, right, s))
        ):
            return node
    return segment.observe(segment.interpolated(s), Purpose.ROOT)


def _zero(segment: Segment, signal: Signal, left: Node, right: Node, s: float) -> Node | None:
    """The zero between two close samples, by secant steps along the cubic that joins them."""
    # An end of the step may know only its sign.
    known = [node for node in segment.nodes if np.isfinite(signal.value(node))]
    ends = [left, right] if left in known and right in known else segment.nearest(s, known)[:2]
    values = {node.s: signal.value(node) for node in ends}
    span = np.ptp(list(values.values())) if len(ends) == 2 else np.nan
    best: tuple[float, Node] | None = None
    for _ in range(12 if np.isfinite(span) else 0):
        node = segment.observe(segment.interpolated(s), Purpose.ROOT)
        value = signal.value(node)
        if not np.isfinite(value):
            break
        # Where two growth rates cross, the signal has a kink, and then two secants disagree.
        others = sorted(values, key=lambda other: abs(other - s))[:2]
        shifts = [value * (s - t) / (values[t] - value or np.nan) for t in others]
        if abs(shifts[0]) <= signal.slack(node) and abs(shifts[0] - shifts[1]) <= 5e-10:
            moved = segment.interpolated(s + float(np.mean(shifts)))
            moved.observation = node.observation
            return moved
        if best is None or abs(value) < best[0]:
            best = abs(value), node
        values[s] = value
        s = _next_trial(values, s + shifts[0], segment.width)
        if s in values:
            break
    if best and best[0] <= 0.01 * span:
        return best[1]  # as near as rounding lets it get
    if not signal.may_jump:
        warnings.warn(
            f"The stability changes near the parameter value {left.x[-1]:.8g}, but no growth rate "
            "passes through zero there, so no point is marked. G may not be smooth, or a rate may "
            "have passed through infinity or sunk into rounding.",
            RuntimeWarning,
            stacklevel=2,
        )
    return None


def _next_trial(values: dict[float, float], secant: float, width: float) -> float:
    """The secant's zero if it is within the tightest bracket, else the middle of that."""
    positions = sorted(values)
    brackets = [(p, q) for p, q in pairwise(positions) if (values[p] > 0) != (values[q] > 0)]
    around = (positions[0] - width, positions[-1] + width)
    low, high = min(brackets, key=lambda bracket: bracket[1] - bracket[0], default=around)
    # A sample that all but hit the zero may have been given the wrong side of it.
    slack = 0.01 * width * (len(values) < 5)
    return secant if low - slack < secant < high + slack else (low + high) / 2


def _sample_a_dip(
    segment: Segment, signals: list[Signal], events: list[Event], attempts: Counter[Hashable]
) -> bool:
    """Sample where a signal comes close to zero between nodes, as it may cross and come back."""
    for signal in signals:
        nodes = [n for n in (*segment.before, *segment.nodes) if np.isfinite(signal.value(n))]
        for trio in zip(nodes, nodes[1:], nodes[2:], strict=False):
            s, crosses = _dip([node.s for node in trio], [signal.value(node) for node in trio])
            taken = [node.s for node in (*segment.nodes, *(event.node for event in events))]
            room = segment.width / (50 if crosses and not events else 1)
            clear = 0 < s < segment.length and min(abs(s - t) for t in taken) > room
            if clear and attempts["dip", signal.key] < 4:
                attempts["dip", signal.key] += 1
                segment.sample(s if crosses else s + room / 4)  # a double zero is singular too
                return True
    return False


def _dip(positions: list[float], values: list[float]) -> tuple[float, bool]:
    """The vertex of the parabola through three values of one sign, if it is near zero or past,
    and whether it is past."""
    (p, q, r), (a, b, c) = positions, np.array(values) * np.sign(values[1])
    slope = (b - a) / (q - p)
    bend = ((c - b) / (r - q) - slope) / (r - p)
    if min(a, c) <= 0 or bend <= 0:
        return np.nan, False
    vertex = (p + q) / 2 - slope / (2 * bend)
    depth = a + (vertex - p) * (slope + bend * (vertex - q))
    deep = p < vertex < r and depth < 0.5 * min(a, b, c)
    return float(vertex) if deep else np.nan, bool(depth < -1e-6 * min(a, b, c))
