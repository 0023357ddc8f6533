"""Checks of the problems, points and parameter values that the verbs take."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from p2px.adaptation.settings import Adapt
from p2px.checks import number
from p2px.errors import ProblemError, unknown_name
from p2px.parallel import on_root
from p2px.problem.problem import Problem
from p2px.results.point import Point
from p2px.storage import folder


def a_problem(problem: Any, verb: str) -> Problem:
    """A `Problem`."""
    if not isinstance(problem, Problem):
        hint = " Pass point.problem." * isinstance(problem, Point)
        raise ProblemError(f"{verb} needs a p2px.Problem, not a {type(problem).__name__}.{hint}")
    return problem


def a_solution(point: Any, verb: str, *, orbit: bool = False) -> Point:
    """A converged point that still has its problem. With `orbit`, it may be periodic."""
    if not isinstance(point, Point):
        hint = (
            "Get one with p2px.solve(problem)."
            if isinstance(point, Problem)
            else "Pick one, as in branch[-1], branch.folds[0] or p2px.switch(point)[0]."
        )
        raise ProblemError(f"{verb} needs a Point, not a {type(point).__name__}. {hint}")
    if point.problem is None:
        raise ProblemError(
            f"{verb} needs the point's problem, and this one was loaded without it. Pass the "
            "problem to p2px.load."
        )
    if point._state.notes.curve is None:
        raise ProblemError(
            f"{verb} needs a steady solution, and this point is a state in time. Converge it "
            "first with p2px.solve(problem, point)."
        )
    if point.period is not None and not orbit:
        raise ProblemError(
            f"{verb} takes steady states only, and this point is a periodic orbit. Orbits work "
            "with follow, steps, switch, spectrum and transfer."
        )
    return point


def an_oscillation(orbit: Point, verb: str) -> Point:
    """An orbit that has not shrunk to a steady state."""
    if orbit.kind == "hopf":
        raise ProblemError(
            f"This orbit has shrunk to a Hopf point, and {verb} cannot take it. Get the steady "
            "state with p2px.solve(problem, point), or the orbits with p2px.switch(point)."
        )
    return orbit


def parameter_values(
    problem: Problem, given: Mapping[str, Any] | None, guess: Any = None
) -> dict[str, float]:
    """The defaults, overridden by those of a guess that is a point, and then by those given."""
    values = dict(problem._defaults)
    if isinstance(guess, Point):
        values |= {name: value for name, value in guess.parameters.items() if name in values}
    if given is not None and not isinstance(given, Mapping):
        raise ProblemError(
            f'parameters must be a dictionary such as {{"lam": 1.0}}, not {given!r}.'
        )
    for name, value in (given or {}).items():
        if name not in values:
            raise unknown_name(name, values, "parameter")
        values[name] = number(value, f"The parameter {name!r}")
    return values


def maker_of_meshes(model: Any, tags: Any, adapt: Any = None) -> Adapt | None:
    """What makes the problems on adapted meshes again, from the arguments of a verb."""
    if not isinstance(adapt, Adapt | None):
        raise ProblemError(f"adapt must be a p2px.Adapt(model, ...), not a {type(adapt).__name__}.")
    return adapt if model is None else Adapt(model, tags=tags)


def folder_of(save: Any, problem: Problem) -> Path | None:
    """The folder that `save=` names, as rank 0 sees it. Collective."""
    return None if save is None else on_root(problem._space.comm, lambda: folder.absolute(save))
