"""One branch of a diagram: where it starts, and how it ends on meeting another."""

from contextlib import closing
from itertools import takewhile

from p2px.adaptation.segments import segments_for
from p2px.driver import segment as segment
from p2px.driver.run import Run
from p2px.driver.segment import Points
from p2px.driver.settings import RunSettings
from p2px.driver.starting import lies_between
from p2px.exploration.known import GrowingBranch, HalfBranch, KnownBranches
from p2px.exploration.norm import PointNorm
from p2px.exploration.overlaps import Interval
from p2px.orbits import segment as orbit_segment
from p2px.results.point import Point, turned_round, with_notes
from p2px.storage.binding.recorder import Recorder

_STOP_REASONS = {"copy": "closed", "image": "stop"}


class BranchRun(Run):
    """A run that ends where it joins a known branch. Its caller records each point."""

    def __init__(
        self,
        settings: RunSettings,
        start: Point,
        recorder: Recorder | None,
        known: KnownBranches,
        branch: GrowingBranch,
    ) -> None:
        super().__init__(
            settings, start, segments_for(settings.options), list(branch.points), recorder
        )
        self._known, self._branch = known, branch

    def _new_points(self, backward: bool, so_far: list[Point]) -> Points:
        branch = self._branch
        last = so_far[-1] if so_far else None
        with closing(super()._new_points(backward, so_far)) as points:
            while True:
                if (
                    last
                    and last.kind == "branch"
                    and (relation := self._known.recognise(HalfBranch(last)))
                ):
                    # "closed" would keep the run from following the opposite direction.
                    one_way = self.settings.options.direction != "both" or backward
                    return _STOP_REASONS[relation] if one_way else "stop"
                try:
                    point = next(points)
                except StopIteration as end:
                    return str(end.value)
                # The first branch closes as any other curve does. Beyond a branch point the
                # branch may still be new, so the test waits for the next point.
                may_join = last is not None and branch.number and point.kind != "branch"
                met = self._known.intervals.containing(point, behind=last) if may_join else None
                if met and not self._has_only_crept(met):
                    assert last is not None
                    if last.kind != "branch" and (joint := self._end_passed(last, point, met)):
                        yield joint
                    return "closed"
                yield point
                last = branch.points[-1]

    def _has_only_crept(self, met: Interval) -> bool:
        """Whether the interval is this branch's own, in tiny steps. To come back it must turn."""
        since = takewhile(lambda point: point is not met.first, reversed(self._branch.points))
        return met.branch == self._branch.number and all(p.kind == "regular" for p in since)

    def _end_passed(self, last: Point, point: Point, met: Interval) -> Point | None:
        """The end of a known branch that the last step has passed, so that the two join there."""
        other, norm = self._known.branches[met.branch], PointNorm(point)
        for end in (other.direction(False)[-1], other.direction(True)[-1]):
            notes = end._state.notes
            if (
                end.kind != "regular"
                or notes.target
                or not end.problem is last.problem is point.problem
            ):
                continue
            before, after = (norm.state(each) - norm.state(end) for each in (last, point))
            if norm.dot(before, after) < 0:
                is_along = norm.dot(norm.tangent(end), after - before) > 0
                joint = end if is_along else turned_round(end)
                return with_notes(joint, backward=False, checkpoint=None, origin=None)
        return None


def start_within_levels(start: Point, settings: RunSettings) -> Point | None:
    """The start of a half-branch, moved back to a bound or target that it has passed. None if its
    branch point is on a bound, and the half-branch beyond it."""
    for level in settings.options.for_stepper(settings.parameter).levels:
        if level.side * (start[level.name] - level.value) > 0 and not lies_between(level, start):
            return None
    return (segment if start.period is None else orbit_segment).within_levels(start, settings)
