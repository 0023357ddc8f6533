"""Checks of the arguments that several verbs share."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from p2px.errors import ProblemError, unknown_name
from p2px.problem.problem import Problem
from p2px.results.point import Point


def number(value: Any, name: str) -> float:
    """A finite number."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ProblemError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if number(value, name) <= 0:
        hint = " To go the other way, pass direction=-1." * (name == "step" and value < 0)
        raise ProblemError(f"{name} must be positive, not {value!r}.{hint}")
    return float(value)


def whole(value: Any, name: str, least: int) -> int:
    """An integer of at least this size."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ProblemError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ProblemError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def tolerance(value: Any) -> float:
    """The relative error `tol` of a solution."""
    if positive(value, "tol") >= 0.1:
        raise ProblemError(f"tol={value} is a relative error, and must be well below 1.")
    return float(value)


def a_problem(problem: Any, verb: str) -> Problem:
    """A `Problem`."""
    if not isinstance(problem, Problem):
        hint = " Pass point.problem." * isinstance(problem, Point)
        raise ProblemError(f"{verb} needs a p2px.Problem, not a {type(problem).__name__}.{hint}")
    return problem


def a_solution(point: Any, verb: str) -> Point:
    """A converged point that still has its problem."""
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
    if "curve" not in point._state.notes:
        raise ProblemError(
            f"{verb} needs a steady solution, and this point is a state in time. Converge it "
            "first with p2px.solve(problem, point)."
        )
    return point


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
