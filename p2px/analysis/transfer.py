"""`transfer`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from p2px.analysis import restart, stretch
from p2px.analysis.checks import a_problem, a_solution, positive
from p2px.analysis.options import Options
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.problem.meshes.extension import extension
from p2px.problem.meshes.interpolation import interpolate
from p2px.problem.problem import Problem
from p2px.results.point import Point
from p2px.statistics import Statistics
from p2px.systems.watch import Watch

_SEARCH_STEPS = 12  # each way along a tracked curve, for its special point on another mesh


def transfer(point: Point, problem: Problem, *, tol: float = DEFAULT_TOLERANCE) -> Point:
    """The point carried to another mesh, element or periodic geometry, and converged there.

    A regular point keeps its parameters. A fold stays a fold, and so on, and the parameter in
    which it was found changes accordingly. `follow` goes on in the direction that the point had.

    The new domain may be a part of the old one. It may be larger along a periodic axis, or by
    whole mirror images across sides with natural boundary conditions.

    Args:
        point: A solution.
        problem: The other problem. It takes the values of the parameters that have the same
            names; the others keep their defaults.
        tol: The error allowed in the solution, relative to its size.

    Raises:
        ProblemError: If the old solution does not cover the new domain, or has other components.
        ConvergenceError: If the other problem has no such point nearby.
    """
    point, problem = a_solution(point, "transfer"), a_problem(problem, "transfer")
    tol, arrays = positive(tol, "tol"), carried(point, problem)
    try:
        moved = converged(point, problem, arrays, watch_of(point), tol=tol)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The other problem has no {point.kind} point close to this one. {error} Change the "
            "mesh or the problem in smaller stages, or start further from a fold."
        ) from error
    if _is_another_pattern(point, arrays["u"], moved):
        warnings.warn(
            "The transferred solution differs much from the old one, and may lie on another "
            "branch. Either mesh may be too coarse, or the old solution does not suit the new "
            "boundary conditions.",
            stacklevel=2,
        )
    return moved


def carried(point: Point, problem: Problem) -> dict[str, Array]:
    """The point's arrays in the other problem's space."""
    arrays, old, new = dict(point._state.arrays), point.problem._space.V, problem._space.V
    if old is new:
        return arrays
    return interpolate(arrays, old, new, extension(point.problem, arrays["u"], problem))


def watch_of(point: Point) -> Watch:
    """To find as much of the spectrum as the point knows."""
    return Watch(point.unstable is not None, len(point.eigenvalues))


def converged(
    point: Point,
    problem: Problem,
    arrays: Mapping[str, Array],
    watch: Watch,
    *,
    across: bool = False,
    tol: float = DEFAULT_TOLERANCE,
) -> Point:
    """`restart.converge`, which also finds a cusp or the like again on its curve."""
    kind, notes = restart.curve_kind(point), point._state.notes
    if point.kind == "regular" and "origin" in notes:
        # A start from `switch` is closer to its branch point than that moves with the mesh.
        moved = restart.converge(point, problem, arrays, across=True, tol=tol, watch=watch)
        return with_notes(moved, origin=notes["origin"])
    if kind == point.kind:
        return restart.converge(point, problem, arrays, across=across, tol=tol, watch=watch)
    near = restart.converge(
        replace(point, kind=kind), problem, arrays, across=True, tol=tol, watch=watch
    )
    options = Options(
        {},
        max_steps=_SEARCH_STEPS,
        tol=tol,
        stability=watch.stability,
        eigenvalues=watch.eigenvalues,
    )
    course = stretch.Course(
        kind, notes["parameter"], notes["free_parameter"], options, Statistics()
    )
    # `near` may be the very point, and a curve reports nothing at its start.
    *_, aside = stretch.from_start(replace(course, options=replace(options, max_steps=2)), near, 1)
    found = []
    for leg in (0, 1):
        for count, other in enumerate(stretch.from_start(course, aside, leg)):
            if other.kind == point.kind:
                found.append((count, other))
                break
    if not found:
        raise ConvergenceError(f"Its curve has no {point.kind} point nearby.")
    return min(found, key=lambda pair: pair[0])[1]


def with_notes(point: Point, **notes: Any) -> Point:
    """The point with more notes, or with others."""
    return replace(point, _state=replace(point._state, notes={**point._state.notes, **notes}))


def _is_another_pattern(point: Point, guess: Array, moved: Point) -> bool:
    """Whether the change is large beside what distinguishes the guess from a constant."""
    full, components = moved.problem._space.full, moved.problem._space.nodes.components
    count = full.comm.allreduce(components.max(initial=0) + 1, op=max)
    sums, sizes = (full.comm.allreduce(np.bincount(components, w, count)) for w in (guess, None))
    pattern = full.norm(guess - (sums / sizes)[components])
    change = full.norm(moved._state.arrays["u"] - guess)
    noise = 1e-6 * point._state.notes["units"]["field"] * np.sqrt(sizes.sum())
    return bool(change > 0.5 * pattern + 0.01 * full.norm(guess) and pattern > noise)
