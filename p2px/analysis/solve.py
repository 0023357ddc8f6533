"""`solve`."""

import warnings
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

import numpy as np

from p2px.analysis.checks import a_problem, flag, parameter_values, tolerance
from p2px.analysis.guesses import values_of
from p2px.analysis.hard_starts import other_starts
from p2px.analysis.newton import Newton
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.continuation.system import Node, Purpose
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array
from p2px.problem.equations import IDLE, Equations
from p2px.problem.phases import dormant_phases
from p2px.problem.problem import Problem
from p2px.results.point import Point
from p2px.systems.scales import Units, slow_modes
from p2px.systems.stability import Stability
from p2px.systems.steady import Steady
from p2px.systems.watch import Watch


def solve(
    problem: Problem,
    guess: Any = None,
    *,
    parameters: Mapping[str, float] | None = None,
    tol: float = DEFAULT_TOLERANCE,
    stability: bool = True,
    persist: bool = True,
) -> Point:
    """A solution at fixed parameters, by Newton's method with a line search.

    Args:
        problem: The problem.
        guess: A `Function`, a `Point`, `x -> values`, a UFL expression or numbers. By default,
            the values in the problem's `u`.
        parameters: Values by name. The others are those of the guess if it is a point, else the
            problem's defaults. For a parameter that a constraint frees, it is a guess.
        tol: The error allowed in the solution, relative to its size.
        stability: Whether to count the unstable modes.
        persist: Whether to go on by other methods if Newton's fails. They may end at a solution
            that is far from the guess.

    Raises:
        ConvergenceError: If no solution is found. Its `residual` is the best one reached.
    """
    values = parameter_values(a_problem(problem, "solve"), parameters, guess)
    tol, full = tolerance(tol), values_of(guess, problem)
    stability, persist = flag(stability, "stability"), flag(persist, "persist")
    size = (
        guess._state.notes.get("units", {}).get("field", 0.0) if isinstance(guess, Point) else 0.0
    )
    search = _Search(problem, tol, size, stability)
    try:
        return search.converge(full, values)
    except ConvergenceError as error:
        failure = error
    if persist:
        dormant = dormant_at(problem, full, values, size)[0]
        starts = other_starts(problem, full, values, dormant, search.note)
        with closing(starts):
            for start in starts:
                with suppress(ConvergenceError, ProblemError):
                    return search.converge(*start, is_guess=False)
    tried = " Pseudo-time, a trust region, a homotopy and smaller guesses failed too." * persist
    best = f"the best residual reached is {search.best_residual:.3g}"
    raise NoSolutionError(
        f"No solution was found; {best}. {failure}{tried} Try another guess, or solve at easier "
        "parameters and follow the branch from there. There may be no solution at these.",
        search.best_residual,
    ) from failure


class NoSolutionError(ConvergenceError):
    """A failure of `solve`. `residual` is the least norm of the equations that it reached."""

    def __init__(self, message: str, residual: float = np.inf) -> None:
        super().__init__(message)
        self.residual = residual


class _Search:
    """Newton's method from one start after another."""

    def __init__(self, problem: Problem, tol: float, size: float, stability: bool) -> None:
        self.best_residual = np.inf
        self._problem, self._tol, self._size, self._stability = problem, tol, size, stability

    def note(self, residual: float) -> None:
        self.best_residual = min(self.best_residual, residual)

    def converge(self, full: Array, values: Mapping[str, float], is_guess: bool = True) -> Point:
        problem, may_retry = self._problem, True
        dormant, size = dormant_at(problem, full, values, self._size)
        while True:
            with Equations(problem, values, [IDLE], dormant, use_mass=self._stability) as equations:
                y = equations.state(full, values)
                equations.anchor(y)
                newton = Newton(equations, self._tol, 80 if is_guess else 12)
                try:
                    y, failure = newton.solve(y), None
                except ConvergenceError as error:
                    y, failure = y if newton.best is None else newton.best, error
                self.note(newton.best_residual)
                if newton.is_doubtful and not is_guess:
                    raise ConvergenceError("The state may lie on an asymptote.")
                # The solution may have a symmetry that the guess lacked, or the other way round.
                full, reached = equations.full(y), equations.values(y)
                now, size = dormant_at(problem, full, reached, size)
                if now != dormant and may_retry:
                    values = reached | {name: values[name] for name in now}
                    dormant, may_retry = now, False
                elif failure is None:
                    return as_point(equations, y, size, self._stability)
                else:
                    raise failure


def dormant_at(
    problem: Problem, full: Array, values: Mapping[str, float], size: float
) -> tuple[list[str], float]:
    """The dormant phase conditions at a state, and the larger of `size` and the state's own."""
    with Equations(problem, values, dormant=problem.constraints) as bare:
        y = bare.state(full, values)
        size = max(size, float(bare.layout.norm(y, bare.forms.weights)))
        return dormant_phases(bare, y, size), size


def as_point(equations: Equations, y: Array, size: float, stability: bool) -> Point:
    """A converged state of equations with the idle parameter, as a point."""
    equations.anchor(y)
    try:
        rate, modes = slow_modes(equations.linearise(y))[:2] if stability else (0.0, None)
    except ConvergenceError as error:
        message = f"The solution's unstable count is unknown. {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return as_point(equations, y, size, stability=False)
    system = Steady(equations, Watch(stability), Units(rate, size or 1.0, {}, modes))
    node = Node(y, equations.layout.unit(-1), Stability())
    if stability:
        system.linearise(y, singular=False)
        node.observation = system.observe(y, [], Purpose.START)
    return system.point(node, None, {})
