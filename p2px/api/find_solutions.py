"""`find_solutions`."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import ufl

from p2px.api.arguments import a_problem, parameter_values
from p2px.api.limits import entries
from p2px.checks import flag, tolerance, whole
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.errors import ProblemError
from p2px.exploration.guesses import Guess
from p2px.exploration.solutions import SolutionSearch
from p2px.problem.guesses import is_one_in_blocks, values_of
from p2px.problem.problem import Problem
from p2px.results.point import Point
from p2px.stability.neutral import NEUTRAL_MODE


def find_solutions(
    problem: Problem,
    guesses: Any = None,
    *,
    parameters: Mapping[str, float] | None = None,
    limit: int = 10,
    tol: float = DEFAULT_TOLERANCE,
    stability: bool = True,
) -> list[Point]:
    """Distinct solutions at fixed parameters, by deflation, in the order in which they are found.

    The search starts from the guesses, and goes on from each solution along its slow modes. Each
    point has converged and can be followed. Solutions on one orbit of a `Phase` count as one. The
    list is empty if none is found, and nothing proves that it is complete.

    Args:
        problem: The problem.
        guesses: A list of guesses as for `solve`, or one. By default, the values in `u`.
        parameters: Values by name. The others are those of the first guess if it is a point, else
            the problem's defaults.
        limit: The search ends when it has so many.
        tol: The error allowed in a solution, relative to its size.
        stability: Whether to count the unstable modes.
    """
    problem, limit = a_problem(problem, "find_solutions"), whole(limit, "limit", 1)
    is_many = isinstance(guesses, Iterable) and not isinstance(guesses, ufl.core.expr.Expr | str)
    is_many = is_many and not is_one_in_blocks(guesses, problem)
    given = entries(guesses, "guesses") if is_many else [guesses]
    if not given:
        raise ProblemError("guesses is empty. Give at least one, or None for the values in u.")
    values, starts = parameter_values(problem, parameters, given[0]), []
    for guess in given:
        own = parameter_values(problem, parameters, guess)
        freed = {name: own[name] for name in problem.constraints}
        starts.append(Guess(problem._space.select(values_of(guess, problem)), values | freed))
    search = SolutionSearch(problem, tolerance(tol), flag(stability, "stability"), limit)
    search.run(starts)
    if any(point._state.notes.neutral for point in search.found):
        warnings.warn(f"Some solutions may be copies. {NEUTRAL_MODE}", RuntimeWarning, stacklevel=2)
    return search.found
