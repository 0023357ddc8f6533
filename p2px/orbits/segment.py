"""The source of a run's points, where they are orbits: see `driver.segment.Segments`."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from p2px.continuation.checkpoint import Checkpoint
from p2px.continuation.corrector import Corrector
from p2px.continuation.levels import Level
from p2px.continuation.system import Node, Purpose
from p2px.driver.quiet import quietly
from p2px.driver.segment import Points
from p2px.driver.settings import Options, RunSettings
from p2px.driver.starting import START, lies_between
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array
from p2px.orbits.first_order import FirstOrder, dynamics_at
from p2px.orbits.meshing import Meshed, observed
from p2px.orbits.points import point_of, stored_node, system_of, tangent_of, unknowns_of
from p2px.orbits.stepping import OrbitSteps
from p2px.problem.equations import Equations
from p2px.results.point import Point, turned_round, with_notes
from p2px.scaling.local import Extent, local_scaling
from p2px.statistics import Statistics


def from_start(settings: RunSettings, start: Point, backward: bool) -> Points:
    """The start as an orbit of this branch, and all that follow, in one of its two directions."""
    return quietly(_from_start(settings, start, backward))


def onward(settings: RunSettings, origin: Point, ends: Sequence[Point]) -> Points:
    """The orbits after the last of `ends`, as a run that had never stopped would give them."""
    return quietly(_onward(settings, origin, ends))


def first_orbit(settings: RunSettings, start: Point) -> Point:
    """The start as a run would save it."""
    options = replace(settings.options, max_steps=0)
    [first] = from_start(replace(settings, options=options, statistics=Statistics()), start, False)
    return first


def _from_start(settings: RunSettings, start: Point, backward: bool) -> Points:
    start = _with_scales(settings, within_levels(start, settings))
    with dynamics_at(start, settings.parameter, settings.statistics) as dynamics:
        here = _start_node(_corrector(dynamics, settings.options, start), start)
        corrector, node = here.corrector, here.node
        levels = settings.options.for_stepper(settings.parameter).levels
        on_level = [level for level in levels if not level.gap(corrector, node)]
        for level in on_level:
            with suppress(ConvergenceError):
                node = level.settled(corrector, node)
        side = _heading(settings, here, start) * (-1 if backward else 1)
        here = Meshed(corrector, replace(node, tangent=side * node.tangent))
        first = point_of(
            here.system,
            here.node,
            backward=backward,
            target=any(not level.side for level in on_level),
            origin=start._state.notes.origin,
        )
        if start.kind != "regular":
            count = first.unstable if None in (first.unstable, start.unstable) else start.unstable
            first = replace(first, kind=start.kind, multiplicity=start.multiplicity, unstable=count)
        yield first
        return (yield from OrbitSteps(settings, first, first, here, None))


def _onward(settings: RunSettings, origin: Point, ends: Sequence[Point]) -> Points:
    last = ends[-1]
    checkpoint = last._state.notes.checkpoint or Checkpoint()
    with dynamics_at(last, settings.parameter, settings.statistics) as dynamics:
        corrector = _corrector(dynamics, settings.options, last)
        if checkpoint.scales is not None:
            corrector = replace(
                corrector, norm=corrector.norm.rescaled(np.array(checkpoint.scales))
            )
        here = Meshed(corrector, Node(np.empty(0), np.empty(0)))
        node = stored_node(here.system, last)
        _checked_solution(corrector, node.x, node.tangent, False)
        node = replace(node, observation=here.system.observe(node.x, [], Purpose.START))
        before = None
        if checkpoint.smooth and len(ends) > 1:
            before = stored_node(here.system, ends[-2])
            side = 1 if ends[-2]._state.notes.backward == last._state.notes.backward else -1
            before = replace(before, tangent=side * corrector.norm.unit(before.tangent))
        return (yield from OrbitSteps(settings, origin, last, Meshed(corrector, node), before))


def _corrector(dynamics: FirstOrder, options: Options, orbit: Point) -> Corrector:
    system = system_of(dynamics, options.monitor(), orbit)
    norm, equations = system.norm(), dynamics.equations
    if options.weight is not None:
        fractions = equations.scaling.factors(equations.space.component_count)[0]
        norm = norm.with_field_weight(options.weight * np.square(fractions))
    return Corrector(system, norm, options.tol)


def within_levels(start: Point, settings: RunSettings) -> Point:
    """A start from `switch`, taken back to the first level that lies before it."""
    notes, options = start._state.notes, settings.options
    if notes.origin is None or notes.parameter != settings.parameter:
        return start
    for level in options.for_stepper(settings.parameter).levels:
        if lies_between(level, start):
            ends = (level.value, None) if start[level.name] > level.value else (None, level.value)
            back = Options({level.name: ends}, max_steps=START.steps_back, tol=options.tol)
            plain = with_notes(start, origin=None)
            [end] = deque(_from_start(replace(settings, options=back), plain, True), maxlen=1)
            if end[level.name] != level.value or end.kind == "hopf":
                raise ConvergenceError(
                    f"No orbit is found at {level.name} = {level.value:g}, which is very near to "
                    "the point from which they branch. Move that bound or target."
                )
            start = with_notes(turned_round(end), backward=False, origin=notes.origin)
    return start


def _with_scales(settings: RunSettings, start: Point) -> Point:
    """The start, with a scale for the parameter. A new one is measured at phase 0."""
    notes, name, options = start._state.notes, settings.parameter, settings.options
    scaling, (low, high) = notes.scaling, options.bounds.get(name, (None, None))
    scale = scaling.parameters.get(name, np.inf)
    if notes.parameter != name:
        with Equations.at(start, [name], use_mass=True) as equations:
            extent = Extent(options.bounds, options.targets, start[name])
            measured = local_scaling(equations, start, extent)[0]
        scale, scaling = measured.parameters[name], replace(scaling, floor=measured.floor)
    if low is not None and high is not None:
        scale = min(scale, high - low)
    scales = {**scaling.parameters, name: scale, "period": start["period"]}
    return with_notes(start, scaling=replace(scaling, parameters=scales))


def _start_node(corrector: Corrector, start: Point) -> Meshed:
    """The start, with its tangent on the side of the stored one, else of a rising parameter."""
    system = Meshed(corrector, Node(np.empty(0), np.empty(0))).system
    x, stored = unknowns_of(system, start), tangent_of(system, start)
    is_singular = start.kind in ("branch", "fold")
    x = _checked_solution(corrector, x, stored, is_singular)
    if stored is None:
        stored = system.solve(system.layout.unit(-1), system.layout.unit(-1))
    here = observed(corrector, x, corrector.norm.weights * corrector.norm.unit(stored), is_singular)
    if start.kind == "branch":
        tangent = corrector.tangent_near(x, stored)
        return Meshed(corrector, replace(here.node, tangent=tangent))
    return here.fitted(fixed=True) if start.kind == "regular" else here


def _checked_solution(
    corrector: Corrector, x: Array, tangent: Array | None, is_singular: bool
) -> Array:
    """x, or the solution next to it, with the corrector linearised at x."""
    system, norm = corrector.system, corrector.norm
    system.anchor(x)
    corrector.linearise(x, is_singular)
    fixed = system.layout.unit(-1)
    row = fixed if tangent is None else norm.weights * norm.unit(tangent)
    if (error := corrector.regular_error(x, row)) < START.converged:
        return x
    if error < START.near:
        with suppress(ConvergenceError):
            return corrector.correct(x, row if is_singular else fixed)
    raise ProblemError(
        "The orbit does not solve the problem's equations. If a coefficient has changed since it "
        "was found, converge it again with p2px.periodic_orbit(orbit.trajectory())."
    )


def _heading(settings: RunSettings, here: Meshed, start: Point) -> int:
    """1 if the node's tangent points the way that the options ask for, else -1."""
    options, notes = settings.options, start._state.notes
    slope = here.node.tangent[-1] / here.corrector.norm.scales[-1]
    turns = abs(slope) < START.turning or start.kind == "fold"
    rising = 1 if turns or slope > 0 else -1
    if isinstance(options.direction, int):
        return options.direction * rising
    if notes.parameter == settings.parameter and (options.direction is None or notes.origin):
        return 1
    top = options.bounds.get(settings.parameter, (None, None))[1]
    if options.direction is None and top is not None:
        return rising if Level(settings.parameter, top).gap(here.corrector, here.node) else -rising
    return rising
