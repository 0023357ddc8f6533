"""A curve in one direction on one mesh, as points."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2px.analysis import restart
from p2px.analysis.options import Options
from p2px.continuation.corrector import Corrector
from p2px.continuation.stepper import Stepper
from p2px.continuation.system import Mark, Node
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array
from p2px.problem.equations import Equations
from p2px.results.point import Point
from p2px.statistics import Statistics

Points = Generator[Point, None, str]
"""Points in order, and then the reason why there are no more."""


@dataclass(frozen=True)
class Course:
    """What is followed, and how."""

    kind: str
    """Of the curve's ordinary points."""
    parameter: str
    free_parameter: str | None
    options: Options
    statistics: Statistics

    def equations(self, point: Point) -> Equations:
        """The equations at one of its points."""
        varying = [name for name in (self.free_parameter, self.parameter) if name is not None]
        use_mass = self.options.stability or self.options.eigenvalues > 0 or self.kind == "hopf"
        dormant = point._state.notes["dormant"]
        return Equations(
            point.problem, point.parameters, varying, dormant, self.statistics, use_mass
        )


def from_start(course: Course, start: Point, leg: int) -> Points:
    """The start as a point of this curve, and all that follow. Leg 1 goes the other way."""
    options = course.options
    with course.equations(start) as equations:
        spans = {
            n: b[1] - b[0]
            for n, b in options.bounds.items()
            if b[0] is not None and b[1] is not None
        }
        units = restart.measured_units(equations, start, spans)
        watch, earlier = options.watch(), start._state.notes
        if earlier.get("surveyed") and earlier["use_mass"] == equations.use_mass:
            watch.surveyed_count = start.unstable
        system = restart.system_for(equations, course.kind, start, watch, units)
        corrector = Corrector(system, system.metric(), options.tol)
        if options.weight is not None:
            corrector.metric.weigh(options.weight)
        node = restart.node_at(corrector, system, start, _solution(corrector, system, start))
        settings = options.settings(course.parameter)
        node.tangent = node.tangent * _side(course, corrector, system, start, node) * (-1) ** leg
        on_level = [level for level in settings.levels if not level.gap(corrector, node)]
        for level in on_level:
            level.settle(corrector, node)
        notes = {"leg": leg, "target": any(not level.side for level in on_level)}
        if "origin" in start._state.notes:
            notes["origin"] = start._state.notes["origin"]
        special = course.kind == "regular" and start.kind != "regular"
        blind = special or system.is_singular(node)
        stepper = Stepper(corrector, settings, course.statistics, node, origin=node, blind=blind)
        first = system.point(node, None if course.kind == "regular" else Mark(start.kind), notes)
        rest = _points(stepper, system, leg)
        if special:
            first = restart.with_marking_of(first, start)
        elif blind and course.kind == "regular" and not leg and settings.max_steps:
            first, rest = _marked_if_special(stepper, system, first, rest)
        yield replace(first, error=start.error)
        return (yield from rest)


def _marked_if_special(
    stepper: Stepper, system: restart.Curve, first: Point, rest: Points
) -> tuple[Point, Points]:
    """A start with a growth rate on the axis is a special point, unless the rate stays there.

    That takes one step to tell, whose outcome is put back in front of the rest.
    """
    node, marks = stepper.corrector.marks_on(stepper.node)
    marked = system.point(node, marks[0], {}) if marks else None
    outcome: Point | StopIteration | ConvergenceError
    try:
        outcome = next(rest)
    except (StopIteration, ConvergenceError) as end:
        outcome = end

    def again() -> Points:
        if isinstance(outcome, StopIteration):
            return str(outcome.value)
        if isinstance(outcome, ConvergenceError):
            raise outcome
        yield outcome
        return (yield from rest)

    if marked is not None and not system.is_singular(stepper.node):
        first = restart.with_marking_of(first, marked)
    return first, again()


def onward(course: Course, origin: Point, ends: Sequence[Point]) -> Points:
    """The points after the last of `ends`, as a run that had never stopped would give them.

    `ends` are ends of steps, with the stepper's memory in their notes; the one before the last
    serves the predictor. `origin` is where the curve would close. Either is ignored if it is on
    another mesh.
    """
    last, options = ends[-1], course.options
    memory = last._state.notes["memory"]
    with course.equations(last) as equations:
        units = restart.stored_units(last)
        system = restart.system_for(equations, course.kind, last, options.watch(), units)
        corrector = Corrector(system, system.metric(), options.tol)
        corrector.metric.rescale(np.array(memory["scales"]))
        before = None
        if memory["smooth"] and len(ends) > 1 and ends[-2].problem is last.problem:
            before = _end_of_step(corrector, system, ends[-2])
            if ends[-2]._state.notes["leg"] != last._state.notes["leg"]:
                before.tangent = -before.tangent
        node = _end_of_step(corrector, system, last)
        leg, first = last._state.notes["leg"], node
        if (
            origin.problem is last.problem
            and (way := restart.stored_tangent(system, origin)) is not None
        ):
            first = Node(system.unknowns_of(origin), way * (-1) ** leg)
        settings = options.settings(course.parameter)
        stepper = Stepper(corrector, settings, course.statistics, node, first, before, memory)
        return (yield from _points(stepper, system, leg))


def _end_of_step(corrector: Corrector, system: restart.Curve, point: Point) -> Node:
    """The node again, with the very tangent that the run had, which is not exact."""
    node = restart.node_at(corrector, system, point, system.unknowns_of(point))
    stored = restart.stored_tangent(system, point)
    if (
        stored is not None
        and corrector.metric.norm(corrector.metric.unit(stored) - node.tangent) < 1e-3
    ):
        node.tangent = np.where(
            corrector.metric.weights > 0, corrector.metric.unit(stored), node.tangent
        )
    return node


def _points(stepper: Stepper, system: restart.Curve, leg: int) -> Points:
    stops = iter(stepper)
    while True:
        try:
            stop = next(stops)
        except StopIteration as end:
            return str(end.value)
        notes = {"leg": leg, "target": stop.is_target, "memory": stop.memory}
        notes |= {"near_miss": True} if stop.near_miss else {}
        yield system.point(stop.node, stop.mark, notes)


def _solution(corrector: Corrector, system: restart.Curve, start: Point) -> Array:
    """The start's unknowns, after a check that they still solve the equations."""
    x = system.unknowns_of(start)
    system.anchor(x)
    corrector.linearise(x, singular=start.kind != "regular")
    if system.is_rounding(x, system.residual(x)) and not system.equations.constrained:
        return x
    last, along = system.layout.unit(-1), restart.stored_tangent(system, start)
    if along is None:
        along = (
            system.solve(last, last)
            if start.kind == "regular" or system.kind != "regular"
            else None
        )
    if along is None:
        return x
    try:
        solution = corrector.correct(x, corrector.metric.weights * corrector.metric.unit(along))
        distance = corrector.metric.norm(solution - x)
    except ConvergenceError:
        distance = np.inf
    if distance < 1e-7 and system.kind == "regular":
        return x
    if distance < 1e-2:
        try:
            solution[-1] = x[-1]
            solution = corrector.correct(solution, last)
        except ConvergenceError:  # it is on a turn of the curve
            solution = corrector.correct(x, corrector.metric.weights * corrector.metric.unit(along))
        system.check(solution)
        return solution
    raise ProblemError(
        "The start does not solve the problem's equations. If a coefficient has changed since it "
        "was found, converge it again with p2px.solve(problem, point)."
    )


def _side(
    course: Course, corrector: Corrector, system: restart.Curve, start: Point, node: Node
) -> int:
    """1 if the node's tangent points the way that the options ask for, else -1."""
    direction = course.options.direction
    heading = node.tangent[-1] / corrector.metric.scales[-1]
    sign = 0 if abs(heading) < 1e-6 else int(np.sign(heading))
    onward_known = restart.stored_tangent(system, start) is not None
    if isinstance(direction, int):
        return direction * (sign or 1)
    if onward_known and (direction is None or not sign or "origin" in start._state.notes):
        return 1
    high = course.options.bounds.get(course.parameter, (None, None))[1]
    at_top = direction is None and high is not None and node.x[-1] >= high - 1e-11 * abs(high)
    return (-sign if at_top else sign) or 1
