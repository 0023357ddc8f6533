"""`find_solutions`."""

import warnings
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import ufl

from p2px.analysis.checks import a_problem, flag, parameter_values, tolerance, whole
from p2px.analysis.deflation.deflated import APART, Deflated, is_genuine
from p2px.analysis.deflation.scouting import Guess, around
from p2px.analysis.guesses import values_of
from p2px.analysis.likeness import Likeness
from p2px.analysis.newton import Newton, require_determined
from p2px.analysis.solve import as_point, dormant_at
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array
from p2px.problem.equations import IDLE, Equations
from p2px.problem.forms import forms_of
from p2px.problem.problem import Problem
from p2px.results.point import Point
from p2px.systems.neutral import NEUTRAL_MODE
from p2px.systems.scales import Probe

_PROMISING, _BLIND = 30, 8  # guesses of each kind that may fail in a row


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
    given = list(guesses) if is_many else [guesses]
    if not given:
        raise ProblemError("guesses is empty. Give at least one, or None for the values in u.")
    values, starts = parameter_values(problem, parameters, given[0]), []
    for guess in given:
        own = parameter_values(problem, parameters, guess)
        freed = {name: own[name] for name in problem.constraints}
        starts.append(Guess(values_of(guess, problem)[problem._space.free], values | freed))
    search = _Search(problem, tolerance(tol), flag(stability, "stability"), limit)
    search.run(starts)
    if any(point._state.notes["neutral"] for point in search.found):
        warnings.warn(f"Some solutions may be copies. {NEUTRAL_MODE}", RuntimeWarning, stacklevel=2)
    return search.found


class _Search:
    """Tries the user's guesses, then the promising ones, then the blind ones."""

    def __init__(self, problem: Problem, tol: float, stability: bool, limit: int) -> None:
        self._problem, self._tol, self._stability, self._limit = problem, tol, stability, limit
        self._likeness = Likeness(problem)
        self.found: list[Point] = []
        self._deflated: list[Array] = []
        """The solutions, and the other places on their orbits at which a search has ended."""
        self._promising: deque[Guess] = deque()
        self._blind: deque[Guess] = deque()
        self._scale = 0.0

    def run(self, starts: list[Guess]) -> None:
        """Fill `found`."""
        self._measure(starts)
        for start in starts:
            while len(self.found) < self._limit and self._attempt(start):
                pass
        unvisited: deque[Guess | Point] = deque(self.found)
        unvisited += [start for start in starts if not self._is_near(start, 0.01)]
        failures = {"promising": 0, "blind": 0}
        while len(self.found) < self._limit:
            if unvisited and not self._promising:
                self._look_around(unvisited.popleft())
                continue
            kind = "promising" if self._promising else "blind"
            if not (self._promising or self._blind) or failures["blind"] >= _BLIND:
                return
            guess = (self._promising or self._blind).popleft()
            if failures["promising"] >= _PROMISING and kind == "promising":
                self._promising.clear()
                unvisited.clear()
            elif not self._is_near(guess, 0.2 * abs(guess.amplitude) / self._scale):
                failures[kind] += 1
                if self._attempt(guess):
                    failures = dict.fromkeys(failures, 0)
                    unvisited.append(self.found[-1])

    def _prepared(self, guess: Guess) -> tuple[Equations, Array]:
        """The equations with their phase conditions anchored at a guess, and its state."""
        full = self._problem._space.expand(guess.free)
        dormant = dormant_at(self._problem, full, guess.parameters, self._scale)[0]
        equations = Equations(
            self._problem, guess.parameters, [IDLE], dormant, use_mass=self._stability
        )
        y = equations.state(full, guess.parameters)
        equations.anchor(y)
        return equations, y

    def _measure(self, starts: list[Guess]) -> None:
        """Take the unknown's scale from the first guess at which the equations make sense."""
        for start in starts:
            equations, y = self._prepared(start)
            with equations:
                try:
                    require_determined(equations.linearise(y), equations.constrained)
                    self._scale = Probe(equations, y).units({}).field
                    return
                except ConvergenceError as error:
                    failure = error
        raise ConvergenceError(
            f"The search cannot start from any guess. {failure} Give other guesses."
        ) from failure

    def _look_around(self, centre: Guess | Point) -> None:
        point = centre if isinstance(centre, Point) else None
        if isinstance(centre, Point):
            free = centre._state.arrays["u"][self._problem._space.free]
            centre = Guess(free, dict(centre.parameters))
        equations, y = self._prepared(centre)
        with equations, suppress(ConvergenceError):
            promising, blind = around(equations, y, self._scale, point)
            self._promising += promising
            self._blind += blind

    def _attempt(self, guess: Guess) -> bool:
        """Whether a guess leads to a new solution, which is then the last of `found`."""
        (equations, y), is_given = self._prepared(guess), guess.direction is None
        with equations:
            reached = Deflated(equations, self._deflated, self._scale).solve(
                y, 20 if is_given else 8
            )
        if reached is None:
            return False
        # The solution may have a symmetry that the guess lacked. Then its speed is held.
        values = equations.values(reached)
        dormant = dormant_at(self._problem, equations.full(reached), values, self._scale)[0]
        values |= {name: guess.parameters[name] for name in dormant}
        equations, y = self._prepared(Guess(reached[: equations.size], values))
        with equations:
            try:
                y = Newton(equations, self._tol).solve(y)
                first = guess.base if is_given and not self.found else None
                if not is_genuine(equations, y, self._scale, first):
                    return False
            except (ConvergenceError, ProblemError):
                return False
            solution = Guess(y[: equations.size], equations.values(y))
            if self._is_near(solution, APART):
                return False
            self._deflated.append(solution.base)
            point = as_point(equations, y, self._scale, self._stability)
        if self._likeness.has_orbits and any(self._is_copy(point, old) for old in self.found):
            return False
        self.found.append(point)
        return True

    def _is_near(self, guess: Guess, distance: float) -> bool:
        """Whether a known solution lies within this distance, in the unknown's scale."""
        field, weights = self._problem._space.layout, forms_of(self._problem).weights
        free = guess.free
        return any(
            field.norm(free - old, weights) <= distance * self._scale for old in self._deflated
        )

    def _is_copy(self, point: Point, old: Point) -> bool:
        return self._likeness.on_one_orbit(self._likeness.states(old, point, APART * self._scale))
