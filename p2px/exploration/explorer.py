"""Every branch that is connected to a point, each once.

The pending work is the branch points that have not been switched at. A start that lies on a known
branch is never followed, so to resume it is enough to switch again.
"""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from p2px.driver.interrupts import Interrupts
from p2px.driver.progress import Progress
from p2px.driver.run import Run
from p2px.driver.settings import Options, RunSettings
from p2px.driver.switching import half_branches
from p2px.errors import ConvergenceError
from p2px.exploration.branch_run import BranchRun, start_within_levels
from p2px.exploration.known import GrowingBranch, HalfBranch, KnownBranches, Place
from p2px.exploration.orbits import look_alike
from p2px.orbits import segment as orbit_segment
from p2px.orbits.switching import orbits_from_hopf, orbits_from_orbit
from p2px.results.branch import Branch, along_branch
from p2px.results.diagram import Diagram, Junction
from p2px.results.point import Point
from p2px.statistics import Statistics
from p2px.storage.binding.recorder import Continuer, Recorder, storable
from p2px.storage.reader import SavedRun

_FAILURES = (ConvergenceError, ValueError)  # with ProblemError and LinAlgError


class Explorer:
    """One call of `explore`. The branches are found in the order of their depth.

    `orbit_options` are those for branches of periodic orbits, if these are to be followed.
    """

    def __init__(
        self,
        first: Point,
        parameter: str,
        options: Options,
        depth: int,
        unique: bool,
        orbit_options: Options | None = None,
    ) -> None:
        self._first, self._parameter, self._depth, self._unique = first, parameter, depth, unique
        self.options, self.comm = options, first.problem._space.comm
        self._orbit_options, orbits = orbit_options, orbit_options is not None
        own = {"depth": depth, "unique": unique, "orbits": orbits}
        bounds = (orbit_options or options).bounds
        self.header = {"parameter": parameter, **options.header(**own, bounds=bounds)}
        self._known = KnownBranches(first, parameter, self.options, self._unique, orbits)
        self._progress = Progress(self.comm, [], self.options.progress)
        self._recorder: Recorder | None = None
        self._is_interrupted = False
        self._switched: dict[Place, list[int]] = {}
        """The branch points that are done, each with the known branches that its starts lay on."""

    def run(self, recorder: Recorder | None, saved: SavedRun | None) -> Diagram:
        """Explore to the end."""
        known = self._known
        self._interrupts = Interrupts(self.comm, recorder.folder if recorder else None)
        with self._interrupts, ExitStack() as stack:
            self._recorder = None if recorder is None else stack.enter_context(recorder)
            if saved is None:
                self._follow(self._first, None, 0)
            else:
                self._restore(saved)
            while (place := self._next_branch_point()) and not self._must_stop():
                self._switch_at(place)
            diagram = self._diagram("interrupted" if self._is_interrupted else "complete")
            if recorder is not None:
                self._save_state()
                recorder.finish(str(diagram.stop_reason), diagram.statistics)
        self._progress.end(f"Explored {len(known.branches)} branches: {diagram.stop_reason}")
        return diagram

    def _next_branch_point(self) -> Place | None:
        def depth(place: Place) -> int:
            return self._known.branches[place[0]].depth

        pending = [j for j in self._known.junctions if not self._switched.keys() & set(j)]
        places = [place for passages in pending for place in passages if depth(place) < self._depth]
        return min(places, key=depth, default=None)

    def _switch_at(self, place: Place) -> None:
        """Follow the new half-branches that leave a branch point."""
        known, point = self._known, self._known.at(place)
        if point.period is not None or point.kind == "hopf":
            self._switch_to_orbits(place)
            return
        try:
            halves = [HalfBranch(point, start=start) for start in half_branches(point)]
        except _FAILURES as error:
            self._warn("No branch could be started", point, error)
            halves = []
        crossing = []
        for half in halves:
            assert half.start is not None
            if self._must_stop():
                return
            others = [
                HalfBranch(point),
                HalfBranch(point, -1),
                *(h for h in halves if h is not half),
            ]
            if interval := known.intervals.containing(half.start):
                crossing.append(interval.branch)
            elif not known.recognise(half, others):
                self._start(half.start, place)
        if not self._is_interrupted:
            self._switched[place] = crossing

    def _switch_to_orbits(self, place: Place) -> None:
        """Follow the new orbits that leave a Hopf point or a special orbit."""
        known, point, crossing = self._known, self._known.at(place), []
        try:
            starts = (orbits_from_hopf if point.kind == "hopf" else orbits_from_orbit)(point)
        except _FAILURES as error:
            self._warn("No orbit could be started", point, error)
            starts = []
        if self._unique and len(starts) == 2 and look_alike(*starts):
            del starts[1]
        for start in starts:
            if self._must_stop():
                return
            if (number := known.branch_of_orbit(start)) is None:
                self._start(start, place)
            else:
                crossing.append(number)
        if not self._is_interrupted:
            self._switched[place] = crossing

    def _start(self, start: Point, place: Place) -> None:
        known, point, count = self._known, self._known.at(place), len(self._known.branches)
        try:
            options = self._options_for(start)
            moved = start_within_levels(
                start, RunSettings("regular", self._parameter, None, options, Statistics())
            )
            if moved and (moved is start or not known.holds(moved)):
                self._follow(moved, place, known.branches[place[0]].depth + 1)
        except _FAILURES as error:
            if len(known.branches) > count:
                if known.branches[-1].points:  # then it comes from the user's own code
                    raise
                del known.branches[-1]
                if self._recorder is not None:
                    self._recorder.drop_last_branch()
            self._warn("One half-branch could not be started", point, error)

    def _follow(self, start: Point, source: Place | None, depth: int) -> None:
        branch = GrowingBranch(len(self._known.branches), depth, source)
        self._known.branches.append(branch)
        recorder = self._recorder and self._recorder.branch(
            branch.number, self._header_of(branch, start)
        )
        self._run_branch(branch, start, recorder)
        self._known.register(branch)
        self._save_state()

    def _run_branch(self, branch: GrowingBranch, start: Point, recorder: Recorder | None) -> None:
        origin = "" if branch.source is None else f", from branch {branch.source[0]}"
        self._progress.end(f"Branch {branch.number}{origin}")
        settings = self._settings(branch, start)
        if start.period is None:
            run: Run = BranchRun(settings, start, recorder, self._known, branch)
        else:
            run = Run(settings, start, orbit_segment, list(branch.points), recorder)
        run.interrupts = self._interrupts
        for point in run:
            self._known.add(branch, point)
        branch.stop_reason = run.stop_reason
        self._is_interrupted = run.stop_reason == "interrupted"

    def _options_for(self, start: Point) -> Options:
        return self.options if start.period is None else self._orbit_options or self.options

    def _settings(self, branch: GrowingBranch, start: Point) -> RunSettings:
        direction = None if branch.number else self.options.direction
        options = replace(self._options_for(start), direction=direction, save=None)
        return RunSettings("regular", self._parameter, None, options, branch.statistics)

    def _header_of(self, branch: GrowingBranch, start: Point) -> dict[str, Any]:
        own = {"depth": branch.depth, "source": branch.source, "unique": self._unique}
        return storable(self._settings(branch, start).header() | own)

    def _restore(self, run: SavedRun) -> None:
        """Load the saved branches, and continue those that are unfinished or have new options."""
        known, recorder, work = self._known, self._recorder, run.log.work
        assert recorder is not None
        for number, saved in enumerate(run.branches):
            log, source = saved.log, saved.log.header["source"]
            # A killed job may leave a branch empty. Repairing a damaged run may remove its source.
            if not saved.points or (source and source[1] >= len(known.branches[source[0]].points)):
                break
            branch = GrowingBranch(number, log.header["depth"], source and tuple(source))
            branch.stop_reason, branch.statistics = log.stop_reason, replace(log.statistics)
            known.branches.append(branch)
            for point in saved.points:
                known.add(branch, point)
        for _ in run.branches[len(known.branches) :]:
            recorder.drop_last_branch()
        # Runs from before there were orbits lack that option.
        if {"orbits": False} | work.get("options", {}) == storable(self.header)["options"]:
            self._switched = {(b, i): others for b, i, others in work["switched"]}
        for branch, saved in zip(known.branches, run.branches, strict=False):
            now, then = self._header_of(branch, branch.points[0]), saved.log.header
            is_same = all(now[key] == then[key] for key in ("options", "unique", "unsaved"))
            is_same &= not (now["unsaved"] and run.log.stop_reason == "complete")
            is_open = branch.stop_reason in (None, "interrupted")
            if (
                is_open or not (is_same or branch.stop_reason == "closed")
            ) and not self._must_stop():
                if not branch.number:  # its points may get other indices
                    self._save_state()
                self._run_branch(branch, branch.points[0], Continuer(saved, self.comm, now))
        for branch in known.branches:
            known.register(branch)

    def _must_stop(self) -> bool:
        if not self._is_interrupted and self._interrupts.requested():
            self._is_interrupted = True
            warnings.warn("The exploration was interrupted.", RuntimeWarning, stacklevel=2)
        return self._is_interrupted

    def _junctions(self) -> tuple[list[tuple[Place, list[int]]], list[Place]]:
        """The junctions with their branches, and the repeated points, by index in the result."""
        known = self._known
        indices = {p: i for t in known.branches for i, p in enumerate(along_branch(t.points))}
        junctions, repeats = [], []
        for passages in known.junctions:
            first, *later = [(place[0], indices[known.at(place)]) for place in passages]
            branches = [number for number, _ in passages]
            branches += [branch.number for branch in known.branches if branch.source in passages]
            crossing = {n for place in passages for n in self._switched.get(place, ())}
            branches += crossing - set(branches)
            if len(branches) > 1:
                junctions.append((first, sorted(set(branches))))
            repeats += later
        return junctions, repeats

    def _diagram(self, stop_reason: str) -> Diagram:
        branches = [
            Branch(along_branch(t.points), self._parameter, t.stop_reason, t.statistics)
            for t in self._known.branches
        ]
        places, repeats = self._junctions()
        junctions = [Junction(branches[b][i], tuple(numbers)) for (b, i), numbers in places]
        return Diagram(branches, self._parameter, junctions, stop_reason, frozenset(repeats))

    def _save_state(self) -> None:
        if self._recorder is not None:
            junctions, repeats = self._junctions()
            work = {
                "junctions": [{"branch": b, "point": i, "branches": n} for (b, i), n in junctions],
                "repeats": repeats,
                "switched": [[*place, others] for place, others in self._switched.items()],
                "options": storable(self.header)["options"],
            }
            self._recorder.note(work)

    def _warn(self, what: str, point: Point, error: Exception) -> None:
        where = f"{self._parameter} = {point[self._parameter]:.9g}"
        warnings.warn(
            f"{what} at the {point.kind} point {where}, so the diagram is incomplete. {error}",
            RuntimeWarning,
            stacklevel=2,
        )
