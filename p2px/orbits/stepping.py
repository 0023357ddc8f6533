"""Steps along a branch of orbits, between which the time mesh changes.

The stepper takes one step at a time, on one mesh. Its points are handed on only if that mesh has
resolved them all. Otherwise the step is taken again on a finer one.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from p2px.collocation.time_mesh import TimeMesh
from p2px.continuation.checkpoint import Checkpoint
from p2px.continuation.levels import Level
from p2px.continuation.step_points import StepPoint
from p2px.continuation.stepper import Stepper
from p2px.continuation.system import Node, Purpose
from p2px.driver.settings import RunSettings
from p2px.orbits import ends, meshing
from p2px.orbits.comparing import passes_through
from p2px.orbits.meshing import Meshed
from p2px.orbits.points import notes_of, point_of, unknowns_of
from p2px.results.point import Point
from p2px.results.slices import PERIOD

# Of the amplitude: how far from an orbit its Jacobians may be taken.
_LAG = 5e-7
_STEPS_TO_CLOSE = 3  # no loop is shorter


class OrbitSteps:
    """Iterates over the orbits that follow one.

    Args:
        settings: What is followed.
        origin: The first orbit of the run, at which the branch may close.
        last: The orbit from which to go on.
        here: The same as a node, on its own mesh.
        before: The end of the step before, on that mesh.
    """

    def __init__(
        self, settings: RunSettings, origin: Point, last: Point, here: Meshed, before: Node | None
    ) -> None:
        self._settings, self._origin, self._last = settings, origin, last
        self._here, self._before = here, before
        self._options = settings.options.for_stepper(settings.parameter)
        given, unit = self._options.step, here.corrector.norm.scales[-1]
        first = Checkpoint() if given is None else Checkpoint(step=given / unit)
        self._checkpoint = last._state.notes.checkpoint or first
        self._first_mesh = TimeMesh(notes_of(origin).edges)
        self._first_x = unknowns_of(here.system.on(self._first_mesh), origin)

    def __iter__(self) -> Generator[Point, None, str]:
        """The orbits in order. Returns why there are no more."""
        levels, name = self._options.levels, self._settings.parameter
        while self._checkpoint.steps < self._options.max_steps:
            if (end := ends.hopf_end(self._here, self._last, levels)) is not None:
                yield end
                return "closed"
            if (edges := notes_of(self._last).next_edges) is not None:
                self._move_to(TimeMesh(edges))
            stepper, found, reason = self._resolved_step()
            for each in found:
                is_back = self._is_origin(each)
                is_target = each.is_target and each.node.x[-1] in self._settings.options.targets
                if is_back or is_target or each.bifurcation or each.checkpoint or each.ending:
                    self._last = self._point(each, is_target and not is_back)
                    yield self._last
                if is_back:
                    return "closed"
            if reason != "max_steps":
                return "closed" if reason == "stop" else reason
            system, start, norm = self._here.system, self._here.node, stepper.corrector.norm
            self._checkpoint = found[-1].checkpoint or self._checkpoint
            self._here = Meshed(stepper.corrector, stepper.node)
            smooth = self._checkpoint.smooth
            self._before = replace(start, tangent=norm.unit(start.tangent)) if smooth else None
            extent = max(system.scales[name], abs(self._last[name] - self._origin[name]))
            ends.require_bounded(system, (start, stepper.node), extent, levels)
        return "max_steps"

    def _resolved_step(self) -> tuple[Stepper, list[StepPoint], str]:
        """One step, with its points and the reason why the stepper has stopped."""
        statistics, coarse = self._settings.statistics, None
        for _ in range(meshing.FITNESS.refinements):
            stepper, found = self._stepper(), []
            points = iter(stepper)
            try:
                while True:
                    found.append(next(points))
            except StopIteration as end:
                reason = str(end.value)
            system, nodes = self._here.system, [each.node for each in found]
            if coarse and nodes:
                meshing.judge_trivial(system, coarse, nodes)
            if not nodes or (mesh := meshing.finer_mesh(system, nodes)) is None:
                return stepper, found, reason
            statistics.steps -= 1
            statistics.rejected_steps += 1
            coarse = nodes
            self._move_to(mesh)
            self._count_again()
        raise meshing.unresolved()

    def _stepper(self) -> Stepper:
        here, checkpoint, options = self._here, self._checkpoint, self._options
        levels, name = list(options.levels), self._settings.parameter
        # The phase drifts along a loop, so only a point at the origin's parameter can be compared.
        if checkpoint.steps >= _STEPS_TO_CLOSE and self._origin.kind == "regular":
            levels.append(Level(name, self._origin[name]))
        limit = min(checkpoint.limit or np.inf, ends.longest_step(here))
        lag = _LAG * min(here.corrector.norm.norm(here.system.oscillation(here.node.x)), 1.0)
        origin = here.system.resampled(self._first_x, self._first_mesh)
        return Stepper(
            here.corrector,
            replace(options, levels=levels, lag=lag, max_steps=checkpoint.steps + 1),
            self._settings.statistics,
            here.node,
            origin=Node(origin, np.zeros(len(origin))),
            before=self._before,
            checkpoint=replace(checkpoint, limit=limit),
            detecting=checkpoint.steps > 0 or self._last.kind == "regular",
        )

    def _move_to(self, mesh: TimeMesh) -> None:
        old, self._here = self._here, self._here.carried(mesh)
        self._before = meshing.carried_along(self._before, old, self._here)

    def _count_again(self) -> None:
        """A finer mesh may show a mode at the step's start that the last one has damped."""
        here, system, name = self._here, self._here.system, self._settings.parameter
        seen = system.observe(here.node.x, [], Purpose.STEP)
        self._here = replace(here, node=replace(here.node, observation=seen))
        counts = (here.node.observation.unstable, seen.unstable)
        if None not in counts and counts[1] > counts[0] and self._last.kind == "regular":
            system.monitor.say(
                f"missed at {self._last[name]}",
                f"A fast mode became unstable shortly before {name} = {self._last[name]:.8g}, "
                "unseen. The last few unstable counts are too low, and a torus point is missing. "
                "Follow the orbits back from the next one to find it.",
            )

    def _is_origin(self, each: StepPoint) -> bool:
        origin, system = self._origin, self._here.system
        if origin.kind == "regular":
            may_be = each.is_target and each.node.x[-1] == self._first_x[-1]
        else:
            may_be = each.bifurcation is not None and each.bifurcation.kind == origin.kind
        if not may_be or self._checkpoint.steps < _STEPS_TO_CLOSE:
            return False
        state = system.on(self._first_mesh).split(self._first_x)[0][-1]
        return passes_through(system, each.node.x, state, origin[PERIOD])

    def _point(self, each: StepPoint, is_target: bool) -> Point:
        system = self._here.system
        return point_of(
            system,
            each.node,
            each.bifurcation,
            meshing.next_mesh(system, each.node) if each.checkpoint else None,
            backward=self._last._state.notes.backward,
            target=is_target,
            checkpoint=each.checkpoint,
        )
