"""`transfer`."""

import warnings

import numpy as np

from p2px.api.arguments import a_problem, a_solution, an_oscillation
from p2px.checks import positive
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.driver.relocating import carried, converged, monitor_for
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.orbits.relocating import converged_orbit
from p2px.problem.problem import Problem
from p2px.results.point import Point


def transfer(point: Point, problem: Problem, *, tol: float = DEFAULT_TOLERANCE) -> Point:
    """The point carried to another mesh, element or periodic geometry, and converged there.

    A regular point keeps its parameters. A fold stays a fold, and so on, and the parameter in
    which it was found changes accordingly. `follow` goes on in the direction that the point had.

    The new domain may be a part of the old one. It may be larger along a periodic axis, or by
    whole mirror images across sides with natural boundary conditions.

    Args:
        point: A steady state or a periodic orbit.
        problem: The other problem. It takes the values of the parameters that have the same
            names; the others keep their defaults.
        tol: The error allowed in the solution, relative to its size.

    Raises:
        ProblemError: If the old solution does not cover the new domain, or has other components.
        ConvergenceError: If the other problem has no such point nearby.
    """
    point, problem = a_solution(point, "transfer", orbit=True), a_problem(problem, "transfer")
    point = point if point.period is None else an_oscillation(point, "transfer")
    tol, arrays = positive(tol, "tol"), carried(point, problem)
    try:
        if point.period is None:
            moved = converged(point, problem, arrays, monitor_for(point), tol=tol)
        else:
            moved = converged_orbit(point, problem, arrays, tol)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The other problem has no {point.kind} point close to this one. {error} Change the "
            "mesh or the problem in smaller stages, or start further from a fold."
        ) from error
    # A special orbit is found along its branch, on which its phase drifts.
    is_in_phase = point.period is None or point.kind == "regular"
    if is_in_phase and _is_another_pattern(point, arrays["u"], moved):
        warnings.warn(
            "The transferred solution differs much from the old one, and may lie on another "
            "branch. Either mesh may be too coarse, or the old solution does not suit the new "
            "boundary conditions.",
            RuntimeWarning,
            stacklevel=2,
        )
    return moved


def _is_another_pattern(point: Point, guess: Array, moved: Point) -> bool:
    """Whether the change is large beside what distinguishes the guess from a constant."""
    full, components = moved.problem._space.full, moved.problem._space.nodes.components
    count = moved.problem._space.component_count
    sums, sizes = (full.comm.allreduce(np.bincount(components, w, count)) for w in (guess, None))
    pattern = full.norm(guess - (sums / sizes)[components])
    change = full.norm(moved._state.arrays["u"] - guess)
    noise = 1e-6 * point._state.notes.scaling.field * np.sqrt(sizes.sum())
    return bool(change > 0.5 * pattern + 0.01 * full.norm(guess) and pattern > noise)
