"""A segment: the part of a run that has one direction and one mesh, as points."""

from collections import deque
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from p2px.continuation.checkpoint import Checkpoint
from p2px.continuation.corrector import Corrector
from p2px.continuation.norm import WeightedNorm
from p2px.continuation.stepper import Stepper
from p2px.continuation.system import Bifurcation, Node
from p2px.driver import restart
from p2px.driver.auditing import Auditor, Computed, Outcome, Source
from p2px.driver.quiet import quietly
from p2px.driver.searching_again import StepSearches
from p2px.driver.settings import Options, RunSettings, unseen
from p2px.driver.starting import (
    START,
    checked_solution,
    end_of_step,
    heading_of,
    lies_between,
    off_edge,
)
from p2px.driver.unbounded import require_bounded
from p2px.errors import ConvergenceError
from p2px.results.point import Point, turned_round, with_notes
from p2px.scaling.local import Extent, differ, local_scaling
from p2px.systems.base import ProblemSystem
from p2px.systems.kinds import SYSTEMS

Points = Generator[Point, None, str]
"""Points in order, and then the reason why there are no more."""


_Stage = Generator[Point, None, Outcome]
"""Points with one scaling. It may return its last, which has the scaling for the next stage."""


class Segments(Protocol):
    """Where a run gets its points: from this module, or from one that changes meshes on the way."""

    def from_start(self, settings: RunSettings, start: Point, backward: bool) -> Points:
        """See `from_start`."""

    def onward(self, settings: RunSettings, origin: Point, ends: Sequence[Point]) -> Points:
        """See `onward`."""


def from_start(settings: RunSettings, start: Point, backward: bool) -> Points:
    """The start as a point of this curve, and all that follow, in one of its two directions."""
    start = within_levels(start, settings)
    with closing(quietly(_from_start(settings, start, backward))) as points:
        first = next(points)
        yield first
        outcome = yield from points
    if isinstance(outcome, str):
        return outcome
    return (yield from onward(settings, turned_round(first) if backward else first, [outcome]))


def onward(settings: RunSettings, origin: Point, ends: Sequence[Point]) -> Points:
    """The points after the last of `ends`, as a run that had never stopped would give them.

    `ends` are ends of steps, with checkpoints in their notes; the one before the last serves the
    predictor. `origin` is where the curve would close. Either is ignored if it is on another mesh.
    """
    while not isinstance(outcome := (yield from quietly(_onward(settings, origin, ends))), str):
        ends = [outcome]
    return outcome


def within_levels(start: Point, settings: RunSettings) -> Point:
    """A start from `switch`, moved back to the first bound or target that lies between it and its
    branch point. Any other start stays as it is."""
    origin, options = start._state.notes.origin, settings.options
    if origin is None or start._state.notes.parameter != settings.parameter:
        return start
    for level in options.for_stepper(settings.parameter).levels:
        if lies_between(level, start):
            bound = (level.value, None) if start[level.name] > level.value else (None, level.value)
            back = Options(
                {level.name: bound},
                max_steps=START.steps_back,
                tol=options.tol,
                stability=options.stability,
            )
            returning = replace(settings, options=back, preview=unseen)
            [end] = deque(from_start(returning, with_notes(start, origin=None), True), maxlen=1)
            if end[level.name] != level.value:
                raise ConvergenceError(
                    f"The start cannot be brought to {level.name} = {level.value:g}."
                )
            start = with_notes(turned_round(end), checkpoint=None, origin=origin, backward=False)
    return start


def _from_start(settings: RunSettings, start: Point, backward: bool) -> _Stage:
    options, earlier, equations = settings.options, start._state.notes, settings.equations(start)
    extent = _extent(settings, start)
    with restart.system_at(equations, settings.kind, start, options.monitor(), extent) as (
        system,
        prior,
    ):
        is_audited = earlier.audited and earlier.use_mass == equations.use_mass
        known = replace(prior, audited_count=start.unstable if is_audited else None)
        corrector = Corrector(system, _norm(system, options), options.tol)
        node = system.start_node(
            corrector, start, checked_solution(corrector, system, start), known
        )
        stepping = options.for_stepper(settings.parameter)
        on_level = [level for level in stepping.levels if not level.gap(corrector, node)]
        for level in on_level:
            with suppress(ConvergenceError):
                node = level.settled(corrector, node)
        inside = off_edge(corrector, node)
        node = node if inside is None else replace(node, tangent=inside.tangent)
        side = heading_of(settings, corrector, system, start, node) * (-1 if backward else 1)
        node = replace(node, tangent=side * node.tangent)
        is_plain = system.is_special(start) or start.kind == system.kind
        first = system.point(
            node,
            None if is_plain else Bifurcation(start.kind),
            backward=backward,
            target=any(not level.side for level in on_level),
            origin=earlier.origin,
        )
        detecting = not (system.is_special(start) or system.is_singular(node))
        onset = inside if inside is not None and side > 0 else node
        stepper = Stepper(
            corrector, stepping, settings.statistics, onset, origin=node, detecting=detecting
        )
        rest = _points(settings, stepper, system, first, first)
        if system.is_special(start):
            first = restart.with_kind_of(first, start)
        elif not detecting and start.kind == "regular" and not backward and stepping.max_steps:
            first, rest = _classified_if_special(stepper, system, first, rest)
        yield replace(first, error=start.error)
        return (yield from rest)


def _extent(settings: RunSettings, origin: Point) -> Extent:
    return Extent(settings.options.bounds, settings.options.targets, origin[settings.parameter])


def _norm(system: ProblemSystem, options: Options) -> WeightedNorm:
    if options.weight is None:
        return system.norm()
    fractions = system.scaling.factors(system.equations.space.component_count)[0]
    return system.norm().with_field_weight(options.weight * np.square(fractions))


def _classified_if_special(
    stepper: Stepper, system: ProblemSystem, first: Point, rest: _Stage
) -> tuple[Point, _Stage]:
    """A start with a growth rate on the axis is a special point, unless the rate stays there.

    That takes one step to tell, whose outcome is put back in front of the rest.
    """
    node, found = stepper.corrector.bifurcations_at(stepper.node)
    special = system.point(node, found[0]) if found else None
    outcome: Point | StopIteration | ConvergenceError
    try:
        outcome = next(rest)
    except (StopIteration, ConvergenceError) as end:
        outcome = end

    def again() -> _Stage:
        if isinstance(outcome, StopIteration):
            return outcome.value
        if isinstance(outcome, ConvergenceError):
            raise outcome
        yield outcome
        return (yield from rest)

    if special is not None and not system.is_singular(stepper.node):
        first = restart.with_kind_of(first, special)
    return first, again()


def _onward(settings: RunSettings, origin: Point, ends: Sequence[Point]) -> _Stage:
    last, options = ends[-1], settings.options
    notes, checkpoint = last._state.notes, last._state.notes.checkpoint or Checkpoint()
    with settings.equations(last) as equations:
        system = SYSTEMS[settings.kind](equations, options.monitor(), notes.scaling, last)
        norm = _norm(system, options)
        # The first release had one scale for all components, and its runs take the system's own.
        if checkpoint.scales is not None and len(checkpoint.scales) == len(norm.scales):
            norm = norm.rescaled(np.array(checkpoint.scales))
        corrector = Corrector(system, norm, options.tol)
        before = None
        if checkpoint.smooth and len(ends) > 1 and ends[-2].problem is last.problem:
            before = end_of_step(corrector, system, ends[-2])
            if ends[-2]._state.notes.backward != notes.backward:
                before = replace(before, tangent=-before.tangent)
        node, first = end_of_step(corrector, system, last), None
        if origin.problem is last.problem and (way := system.stored_tangent(origin)) is not None:
            first = Node(system.unknowns_of(origin), -way if notes.backward else way)
        stepper = Stepper(
            corrector,
            options.for_stepper(settings.parameter),
            settings.statistics,
            node,
            origin=first,
            before=before,
            checkpoint=checkpoint,
        )
        return (yield from _points(settings, stepper, system, origin, last))


def turned_back(end: Point) -> Point:
    """The end of a step, from which `onward` goes back the way that the run came."""
    checkpoint = end._state.notes.checkpoint or Checkpoint()
    return with_notes(turned_round(end), checkpoint=checkpoint.reversed())


def _points(
    settings: RunSettings, stepper: Stepper, system: ProblemSystem, origin: Point, last: Point
) -> _Stage:
    """The final points after `last`, for as long as the system's scales hold."""
    auditor = Auditor(system, stepper, settings.preview, StepSearches(settings, stepper, system))
    return auditor.released(last, _computed(settings, stepper, system, origin, last))


def _computed(
    settings: RunSettings, stepper: Stepper, system: ProblemSystem, origin: Point, last: Point
) -> Source:
    """The stepper's nodes as points."""
    found, backward = iter(stepper), last._state.notes.backward
    while True:
        try:
            each = next(found)
        except StopIteration as end:
            return str(end.value)
        point = system.point(
            each.node,
            each.bifurcation,
            backward=backward,
            target=each.is_target,
            checkpoint=each.checkpoint,
            near_miss=each.near_miss,
        )
        if each.checkpoint is None or each.ending:
            yield Computed(point, each.node, bool(each.ending), stepper.before)
            continue
        scaling = None
        if each.is_stale or system.rate_has_drifted:
            stepper.corrector.forget()
            with suppress(ConvergenceError):
                scaling = local_scaling(
                    system.equations, point, _extent(settings, origin), along=True
                )[0]
        if is_new := scaling is not None and (
            system.rate_has_drifted or differ(system.scaling, scaling)
        ):
            point = with_notes(point, scaling=scaling, checkpoint=each.checkpoint.with_new_scales())
        yield Computed(point, each.node, before=stepper.before)
        require_bounded(system.equations, settings, origin, last, point)
        if is_new:
            return point
        last = point
