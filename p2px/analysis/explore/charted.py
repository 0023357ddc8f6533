"""One branch of a diagram: where it starts, and how it ends on meeting another."""

from collections import deque
from contextlib import closing
from dataclasses import replace
from typing import Any

from p2px.analysis import stretch
from p2px.analysis.explore.atlas import Atlas, Half, Trace
from p2px.analysis.explore.overlaps import Stretch
from p2px.analysis.explore.ruler import Ruler
from p2px.analysis.options import Options
from p2px.analysis.saving import Recorder
from p2px.analysis.stretch import Course, Points
from p2px.analysis.walk import Walk
from p2px.errors import ConvergenceError
from p2px.results.point import Point, State
from p2px.statistics import Statistics

_ENDINGS = {"copy": "closed", "image": "stop"}


class ChartedWalk(Walk):
    """A walk that ends where the atlas knows the way on. Its caller adds each point to both."""

    def __init__(
        self, course: Course, start: Point, recorder: Recorder | None, atlas: Atlas, trace: Trace
    ) -> None:
        super().__init__(course, start, list(trace.points), recorder)
        self._atlas, self._trace = atlas, trace

    def _new_points(self, leg: int, known: list[Point]) -> Points:
        atlas, trace = self._atlas, self._trace
        last = known[-1] if known else None
        with closing(super()._new_points(leg, known)) as points:
            while True:
                if last and last.kind == "branch" and (verdict := atlas.knows(Half(last))):
                    # After "closed", a walk would not go the other way.
                    one_way = self.course.options.direction != "both" or leg
                    return _ENDINGS[verdict] if one_way else "stop"
                try:
                    point = next(points)
                except StopIteration as end:
                    return str(end.value)
                # The first branch closes as any other curve does. At a branch point the way on
                # may still be new, and the next point tells.
                may_join = last is not None and trace.number and point.kind != "branch"
                if may_join and (met := atlas.stretches.holding(point, behind=last)):
                    assert last is not None
                    if last.kind != "branch" and (link := self._link(last, point, met)):
                        yield link
                    return "closed"
                yield point
                last = trace.points[-1]

    def _link(self, last: Point, point: Point, met: Stretch) -> Point | None:
        """The loose end of a known branch that the last step has passed, to leave no gap."""
        other, ruler = self._atlas.traces[met.branch], Ruler(point)
        for end in (other.leg(0)[-1], other.leg(1)[-1]):
            notes = end._state.notes
            if (
                end.kind != "regular"
                or notes["target"]
                or not end.problem is last.problem is point.problem
            ):
                continue
            before, after = (ruler.state(each) - ruler.state(end) for each in (last, point))
            if ruler.dot(before, after) < 0:
                sign = 1 if ruler.dot(ruler.tangent(end), after - before) > 0 else -1
                return _headed(end, sign, leg=0, memory=None, origin=None)
        return None


def within_levels(source: Point, start: Point, parameter: str, options: Options) -> Point | None:
    """The start, moved back to the first bound or target that lies between it and its branch
    point. None if the branch point is on a bound, and the half-branch beyond it."""
    for level in options.settings(parameter).levels:
        before, after = source[level.name] - level.value, start[level.name] - level.value
        if abs(before) <= 1e-6 * abs(after):
            if level.side * after > 0:
                return None
        elif before * after < 0:
            bound = (level.value, None) if after > 0 else (None, level.value)
            back = Options(
                {level.name: bound}, max_steps=50, tol=options.tol, stability=options.stability
            )
            course = Course("regular", parameter, None, back, Statistics())
            [end] = deque(stretch.from_start(course, start, 1), maxlen=1)
            if abs(end[level.name] - level.value) > 1e-9 * abs(after):
                raise ConvergenceError(f"It cannot be brought to {level.name} = {level.value:g}.")
            start = _headed(end, -1, memory=None, origin=start._state.notes["origin"])
    return start


def _headed(point: Point, sign: int, **notes: Any) -> Point:
    """The point with its tangent times a sign, and with other notes."""
    state = point._state
    rates = {name: sign * rate for name, rate in state.notes["rates"]["tangent"].items()}
    arrays = {**state.arrays, "tangent": sign * state.arrays["tangent"]}
    notes = {**state.notes, "rates": {**state.notes["rates"], "tangent": rates}, **notes}
    kept = {name: note for name, note in notes.items() if name != "origin" or note}
    return replace(point, _state=State(state.space, arrays, kept))
