"""`solve`."""

from collections.abc import Mapping
from typing import Any

from p2px.analysis.checks import a_problem, parameter_values, positive
from p2px.analysis.guesses import values_of
from p2px.analysis.newton import Newton
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.continuation.system import Node, Purpose
from p2px.errors import ConvergenceError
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
) -> Point:
    """A solution at fixed parameters.

    Args:
        problem: The problem.
        guess: A `Function`, a `Point`, `x -> values`, a UFL expression or numbers. By default,
            the values in the problem's `u`.
        parameters: Values by name. The others are those of the guess if it is a point, else the
            problem's defaults. For a parameter that a constraint frees, it is a guess.
        tol: The error allowed in the solution, relative to its size.
        stability: Whether to count the unstable modes.

    Raises:
        ConvergenceError: If no solution is found. It gives the best residual reached.
    """
    values = parameter_values(a_problem(problem, "solve"), parameters, guess)
    tol, full = positive(tol, "tol"), values_of(guess, problem)
    size = (
        guess._state.notes.get("units", {}).get("field", 0.0) if isinstance(guess, Point) else 0.0
    )
    dormant, size = dormant_at(problem, full, values, size)
    for retry in (False, True):
        with Equations(problem, values, [IDLE], dormant, use_mass=stability) as equations:
            y = equations.state(full, values)
            equations.anchor(y)
            newton = Newton(equations, tol)
            try:
                y, failure = newton.solve(y), None
            except ConvergenceError as error:
                y, failure = y if newton.best is None else newton.best, error
            # The solution may have a symmetry that the guess lacked, or the other way round.
            full, reached = equations.full(y), equations.values(y)
            now, size = dormant_at(problem, full, reached, size)
            if now != dormant and not retry:
                values, dormant = reached | {name: values[name] for name in now}, now
            elif failure is None:
                return as_point(equations, y, size, stability)
            else:
                break
    raise ConvergenceError(
        f"No solution was found; the best residual reached is {newton.best_residual:.3g}. {failure} "
        "Try another guess, or solve at easier parameters and follow the branch from there. There "
        "may be no solution at these."
    ) from failure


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
    rate, modes = slow_modes(equations.linearise(y))[:2] if stability else (0.0, None)
    system = Steady(equations, Watch(stability), Units(rate, size or 1.0, {}, modes))
    node = Node(y, equations.layout.unit(-1), Stability())
    if stability:
        system.linearise(y, singular=False)
        node.observation = system.observe(y, [], Purpose.START)
    return system.point(node, None, {})
