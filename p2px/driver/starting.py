"""The first node of a segment: is it still a solution, and which way does it go?"""

from dataclasses import dataclass, replace

import numpy as np

from p2px.continuation.corrector import Corrector
from p2px.continuation.domain import inward
from p2px.continuation.levels import Level
from p2px.continuation.system import Node, Purpose
from p2px.driver.settings import RunSettings
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array
from p2px.results.point import Point
from p2px.stability.search import Prior
from p2px.systems.base import ProblemSystem


@dataclass(frozen=True)
class _Start:
    """Distances are in scaled arclength."""

    converged: float = 1e-7
    """A start that the corrector moves less is kept to the bit."""
    near: float = 1e-2
    """One that it moves more is no solution of these equations."""
    turning: float = 1e-6
    """A smaller share of the parameter in the tangent does not tell up from down."""
    same_tangent: float = 1e-3
    """A stored tangent that is so near the exact one is taken, so that a run repeats itself."""
    off_edge: float = 1e-6
    """Of the parameter's scale: the first move from the edge of its domain."""
    on_branch_point: float = 1e-6
    """Of the way from a branch point to a start: a level so near is on the branch point."""
    steps_back: int = 50
    """Allowed for going back from a start towards its branch point."""


START = _Start()


def lies_between(level: Level, start: Point) -> bool:
    """Whether a level lies between a start from `switch` and its branch point."""
    origin = start._state.notes.origin or {}
    before, after = origin.get(level.name, np.nan) - level.value, start[level.name] - level.value
    return before * after < 0 and abs(before) > START.on_branch_point * abs(after)


def off_edge(corrector: Corrector, node: Node) -> Node | None:
    """If the node is on the edge of the parameter's domain, one just inside that heads inward.

    The derivative in the parameter may be infinite on the edge, where it predicts nothing.
    """
    system, last = corrector.system, corrector.system.layout.unit(-1)
    if not (side := inward(system.layout, system.residual, node.x)):
        return None
    guess = node.x + side * START.off_edge * corrector.norm.scales[-1] * last
    corrector.linearise(guess, system.is_singular(node))
    x = corrector.correct(guess, last)
    corrector.linearise(x, system.is_singular(node))
    return Node(x, corrector.tangent(x, side * last), system.observe(x, [node], Purpose.STEP))


def end_of_step(corrector: Corrector, system: ProblemSystem, point: Point) -> Node:
    """The node again, with the very tangent that the run had, which is not exact."""
    prior = Prior(audited_count=point.unstable if point._state.notes.audited else None)
    node = system.start_node(corrector, point, system.unknowns_of(point), prior)
    norm, stored = corrector.norm, system.stored_tangent(point)
    if stored is None or not norm.norm(norm.unit(stored) - node.tangent) < START.same_tangent:
        return node
    return replace(node, tangent=np.where(norm.weights > 0, norm.unit(stored), node.tangent))


def checked_solution(corrector: Corrector, system: ProblemSystem, start: Point) -> Array:
    """The start's unknowns, after a check that they still solve the equations."""
    x = system.unknowns_of(start)
    system.anchor(x)
    corrector.linearise(x, singular=start.kind != "regular")
    if system.is_rounding(x, system.residual(x)) and not system.equations.constrained:
        return x
    last, along = system.layout.unit(-1), system.stored_tangent(start)
    if along is None and system.is_special(start):
        return x
    if along is None:
        along = system.solve(last, last)
    try:
        solution = corrector.correct(x, corrector.norm.weights * corrector.norm.unit(along))
        distance = corrector.norm.norm(solution - x)
    except ConvergenceError:
        distance = np.inf
    if distance < START.converged and system.kind == "regular":
        return x
    if distance < START.near:
        try:
            solution[-1] = x[-1]
            solution = corrector.correct(solution, last)
        except ConvergenceError:  # it is on a turn of the curve
            solution = corrector.correct(x, corrector.norm.weights * corrector.norm.unit(along))
        system.check(solution)
        return solution
    raise ProblemError(
        "The start does not solve the problem's equations. If a coefficient has changed since it "
        "was found, converge it again with p2px.solve(problem, point)."
    )


def heading_of(
    settings: RunSettings, corrector: Corrector, system: ProblemSystem, start: Point, node: Node
) -> int:
    """1 if the node's tangent points the way that the options ask for, else -1."""
    direction = settings.options.direction
    heading = node.tangent[-1] / corrector.norm.scales[-1]
    sign = 0 if abs(heading) < START.turning else int(np.sign(heading))
    onward_known = system.stored_tangent(start) is not None
    if isinstance(direction, int):
        return direction * (sign or 1)
    if onward_known and (direction is None or not sign or start._state.notes.origin):
        return 1
    high = settings.options.bounds.get(settings.parameter, (None, None))[1]
    at_top = (
        direction is None
        and high is not None
        and not Level(settings.parameter, high).gap(corrector, node)
    )
    return (-sign if at_top else sign) or 1
