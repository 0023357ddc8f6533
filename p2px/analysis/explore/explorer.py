"""`explore`.

The pending work is the branch points that have not been switched at. A start that lies on a known
branch is never followed, so to resume it is enough to switch again.
"""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Unpack

from p2px.analysis.checks import a_solution, flag, whole
from p2px.analysis.explore.atlas import Atlas, Half, Place, Trace
from p2px.analysis.explore.charted import ChartedWalk, within_levels
from p2px.analysis.interrupts import Interrupts
from p2px.analysis.options import Given, checked
from p2px.analysis.progress import Progress
from p2px.analysis.saving import Continuer, Recorder, storable
from p2px.analysis.stretch import Course
from p2px.analysis.switch import switch
from p2px.analysis.walk import header
from p2px.errors import ConvergenceError, ProblemError, unknown_name
from p2px.results.branch import Branch
from p2px.results.diagram import Diagram, Junction
from p2px.results.point import Point
from p2px.results.storage.reader import Run
from p2px.results.storage.records import along_branch

_FAILURES = (ConvergenceError, ValueError)  # with ProblemError and LinAlgError


def explore(
    point: Point, parameter: str, *, depth: int = 2, unique: bool = False, **options: Unpack[Given]
) -> Diagram:
    """Every branch that can be reached from a point by up to `depth` switches, each once.

    The first is the branch through the point. Each of the others leaves a branch point, and ends
    as "closed" if it runs into a known one. A branch that stalls or a switch that fails gives a
    warning, and the rest goes on.

    Args:
        point: A solution.
        parameter: The name of the parameter.
        depth: The number of switches on the way to a branch. 0 gives the first alone.
        unique: Follow only one of each set of mirror images and translates. A branch that goes on
            as the image of a known one ends there, as "stop".
        **options: Those of `follow`, for every branch. `direction` is for the first alone.
    """
    given = {"depth": depth, "unique": unique, **options}
    explorer = _Explorer(a_solution(point, "explore"), parameter, given)
    save, overwrite = explorer.options.save, explorer.options.overwrite
    if save is None:
        return explorer.run(None, None)
    recorder = Recorder(save, explorer.comm, explorer.header, overwrite, content="diagram")
    return explorer.run(recorder, None)


def carry_on(run: Run, options: Mapping[str, Any]) -> Diagram:
    """Go on with a saved diagram, adding to its folder."""
    saved = run.log.header
    if options.get("direction") != saved["options"].get("direction"):
        raise ProblemError(
            "A run keeps its direction. To go the other way, load it and explore from its first "
            "point."
        )
    if not run.branches[0].points:
        raise ProblemError("The diagram's first branch is lost. Start again, with overwrite=True.")
    explorer = _Explorer(run.branches[0].points[0], saved["parameter"], options)
    for branch in run.branches:  # the ends must lie within the bounds
        for end in {point._state.notes["leg"]: point for point in branch.points}.values():
            checked({"bounds": options["bounds"]}, end, saved["parameter"])
    return explorer.run(Continuer(run, explorer.comm, explorer.header), run)


class _Explorer:
    """One run. The branches are found in the order of their depth."""

    def __init__(self, first: Point, parameter: str, given: Mapping[str, Any]) -> None:
        given = dict(given)
        for name in given.keys() - {"depth", "unique", *Given.__annotations__}:
            raise unknown_name(name, ["depth", "unique", *Given.__annotations__], "option")
        self._depth = whole(given.pop("depth"), "depth", 0)
        self._unique = flag(given.pop("unique"), "unique")
        self._first, self._parameter = first, parameter
        self.options, self.comm = checked(given, first, parameter), first.problem._space.comm
        own = {"depth": self._depth, "unique": self._unique}
        self.header = {"parameter": parameter, "options": self.options.for_resuming() | own}
        self._atlas = Atlas(first, parameter, self.options, self._unique)
        self._interrupts = Interrupts(self.comm)
        self._progress = Progress(self.comm, [], self.options.progress)
        self._recorder: Recorder | None = None
        self._is_interrupted = False
        self._switched: dict[Place, list[int]] = {}
        """The branch points that are done, each with the known branches that its starts lay on."""

    def run(self, recorder: Recorder | None, saved: Run | None) -> Diagram:
        """Explore to the end."""
        atlas = self._atlas
        with self._interrupts, ExitStack() as stack:
            self._recorder = None if recorder is None else stack.enter_context(recorder)
            if saved is None:
                self._follow(self._first, None, 0)
            else:
                self._restore(saved)
            while (place := self._next_branch_point()) and not self._must_stop():
                self._branch_off(place)
            diagram = self._diagram("interrupted" if self._is_interrupted else "complete")
            if recorder is not None:
                self._note()
                recorder.finish(str(diagram.stop_reason), diagram.statistics)
        self._progress.end(f"Explored {len(atlas.traces)} branches: {diagram.stop_reason}")
        return diagram

    def _next_branch_point(self) -> Place | None:
        def depth(place: Place) -> int:
            return self._atlas.traces[place[0]].depth

        pending = [j for j in self._atlas.junctions if not self._switched.keys() & set(j)]
        places = [place for passages in pending for place in passages if depth(place) < self._depth]
        return min(places, key=depth, default=None)

    def _branch_off(self, place: Place) -> None:
        """Follow the new half-branches that leave a branch point."""
        atlas, point = self._atlas, self._atlas.at(place)
        try:
            halves = [Half(point, start=start) for start in switch(point)]
        except _FAILURES as error:
            self._warn("No branch could be started", point, error)
            halves = []
        crossing = []
        for half in halves:
            assert half.start is not None
            if self._must_stop():
                return
            others = [Half(point), Half(point, -1), *(h for h in halves if h is not half)]
            if known := atlas.stretches.holding(half.start):
                crossing.append(known.branch)
            elif not atlas.knows(half, others):
                self._start(half.start, place)
        if not self._is_interrupted:
            self._switched[place] = crossing

    def _start(self, start: Point, place: Place) -> None:
        atlas, point, count = self._atlas, self._atlas.at(place), len(self._atlas.traces)
        try:
            moved = within_levels(point, start, self._parameter, self.options)
            if moved and (moved is start or not atlas.stretches.holding(moved)):
                self._follow(moved, place, atlas.traces[place[0]].depth + 1)
        except _FAILURES as error:
            if len(atlas.traces) > count:
                if atlas.traces[-1].points:  # then it comes from the user's own code
                    raise
                del atlas.traces[-1]
                if self._recorder is not None:
                    self._recorder.drop_last_branch()
            self._warn("One half-branch could not be started", point, error)

    def _follow(self, start: Point, source: Place | None, depth: int) -> None:
        trace = Trace(len(self._atlas.traces), depth, source)
        self._atlas.traces.append(trace)
        recorder = self._recorder and self._recorder.branch(trace.number, self._header_of(trace))
        self._walk(trace, start, recorder)
        self._atlas.register(trace)
        self._note()

    def _walk(self, trace: Trace, start: Point, recorder: Recorder | None) -> None:
        origin = "" if trace.source is None else f", from branch {trace.source[0]}"
        self._progress.end(f"Branch {trace.number}{origin}")
        walk = ChartedWalk(self._course(trace), start, recorder, self._atlas, trace)
        walk.interrupts = self._interrupts
        for point in walk:
            self._atlas.add(trace, point)
        trace.stop_reason = walk.stop_reason
        self._is_interrupted = walk.stop_reason == "interrupted"

    def _course(self, trace: Trace) -> Course:
        direction = None if trace.number else self.options.direction
        options = replace(self.options, direction=direction, save=None)
        return Course("regular", self._parameter, None, options, trace.statistics)

    def _header_of(self, trace: Trace) -> dict[str, Any]:
        own = {"depth": trace.depth, "source": trace.source, "unique": self._unique}
        return storable(header(self._course(trace)) | own)

    def _restore(self, run: Run) -> None:
        """Take in the saved branches, and walk on with those that may have more to give."""
        atlas, recorder, work = self._atlas, self._recorder, run.log.work
        assert recorder is not None
        for number, branch in enumerate(run.branches):
            log, source = branch.log, branch.log.header["source"]
            # A kill may leave a branch empty, and salvaging may cut one off from its source.
            if not branch.points or (source and source[1] >= len(atlas.traces[source[0]].points)):
                break
            trace = Trace(number, log.header["depth"], source and tuple(source))
            trace.stop_reason, trace.statistics = log.stop_reason, replace(log.statistics)
            atlas.traces.append(trace)
            for point in branch.points:
                atlas.add(trace, point)
        for _ in run.branches[len(atlas.traces) :]:
            recorder.drop_last_branch()
        if work.get("options") == storable(self.header)["options"]:
            self._switched = {(b, i): others for b, i, others in work["switched"]}
        for trace, branch in zip(atlas.traces, run.branches, strict=False):
            now, then = self._header_of(trace), branch.log.header
            is_same = all(now[key] == then[key] for key in ("options", "unique", "unsaved"))
            is_same &= not (now["unsaved"] and run.log.stop_reason == "complete")
            is_open = trace.stop_reason in (None, "interrupted")
            if (
                is_open or not (is_same or trace.stop_reason == "closed")
            ) and not self._must_stop():
                if not trace.number:  # its points may get other indices
                    self._note()
                self._walk(trace, trace.points[0], Continuer(branch, self.comm, now))
        for trace in atlas.traces:
            atlas.register(trace)

    def _must_stop(self) -> bool:
        if not self._is_interrupted and self._interrupts.requested():
            self._is_interrupted = True
            warnings.warn("The exploration was interrupted.", RuntimeWarning, stacklevel=2)
        return self._is_interrupted

    def _meetings(self) -> tuple[list[tuple[Place, list[int]]], list[Place]]:
        """The junctions with their branches, and the repeated points, by index in the result."""
        atlas = self._atlas
        indices = {p: i for t in atlas.traces for i, p in enumerate(along_branch(t.points))}
        junctions, repeats = [], []
        for passages in atlas.junctions:
            first, *later = [(place[0], indices[atlas.at(place)]) for place in passages]
            branches = [number for number, _ in passages]
            branches += [trace.number for trace in atlas.traces if trace.source in passages]
            crossing = {n for place in passages for n in self._switched.get(place, ())}
            branches += crossing - set(branches)
            if len(branches) > 1:
                junctions.append((first, sorted(set(branches))))
            repeats += later
        return junctions, repeats

    def _diagram(self, stop_reason: str) -> Diagram:
        branches = [
            Branch(along_branch(t.points), self._parameter, t.stop_reason, t.statistics)
            for t in self._atlas.traces
        ]
        meetings, repeats = self._meetings()
        junctions = [Junction(branches[b][i], tuple(numbers)) for (b, i), numbers in meetings]
        return Diagram(branches, self._parameter, junctions, stop_reason, frozenset(repeats))

    def _note(self) -> None:
        if self._recorder is not None:
            meetings, repeats = self._meetings()
            work = {
                "junctions": [{"branch": b, "point": i, "branches": n} for (b, i), n in meetings],
                "repeats": repeats,
                "switched": [[*place, others] for place, others in self._switched.items()],
                "options": storable(self.header)["options"],
            }
            self._recorder.note(work)

    def _warn(self, what: str, point: Point, error: Exception) -> None:
        where = f"{self._parameter} = {point[self._parameter]:.9g}"
        warnings.warn(
            f"{what} at the branch point {where}, so the diagram is incomplete. {error}",
            RuntimeWarning,
            stacklevel=2,
        )
