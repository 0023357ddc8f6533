"""Many solutions at fixed parameters, by deflating those that are known."""

from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np

from p2px.driver.solving import as_point
from p2px.errors import ConvergenceError, ProblemError
from p2px.exploration.guesses import Guess, around
from p2px.linalg.layout import Array
from p2px.nonlinear.deflation import APART, DeflatedNewton, is_genuine
from p2px.nonlinear.inverter import require_determined
from p2px.nonlinear.newton import Newton
from p2px.problem.equations import IDLE, Equations
from p2px.problem.forms import forms_of
from p2px.problem.phases import dormant_at
from p2px.problem.problem import Problem
from p2px.results.notes import Scaling
from p2px.results.point import Point
from p2px.scaling.balance import block_balance, linear_balance, natural_balance
from p2px.scaling.measuring import ScaleMeter
from p2px.symmetry.equivalence import Symmetries

_PROMISING, _FALLBACK = 30, 8  # guesses of each kind that may fail in a row


class SolutionSearch:
    """Tries the user's guesses, then the promising ones, then the fallback ones."""

    def __init__(self, problem: Problem, tol: float, stability: bool, limit: int) -> None:
        self._problem, self._tol, self._stability, self._limit = problem, tol, stability, limit
        self._symmetries = Symmetries(problem)
        self.found: list[Point] = []
        self._deflated: list[Array] = []
        """The solutions, and the other places on their orbits at which a search has ended."""
        self._promising: deque[Guess] = deque()
        self._fallback: deque[Guess] = deque()
        self._scale, self._scaling = 0.0, Scaling()

    @np.errstate(all="ignore")
    def run(self, starts: list[Guess]) -> None:
        """Fill `found`."""
        self._measure_scale(starts)
        starts = [replace(start, base=start.base / self._units) for start in starts]
        for start in starts:
            while len(self.found) < self._limit and self._attempt(start):
                pass
        unvisited: deque[Guess | Point] = deque(self.found)
        unvisited += [start for start in starts if not self._is_near(start, 0.01)]
        failures = {"promising": 0, "fallback": 0}
        while len(self.found) < self._limit:
            if unvisited and not self._promising:
                self._add_guesses_around(unvisited.popleft())
                continue
            kind = "promising" if self._promising else "fallback"
            if not (self._promising or self._fallback) or failures["fallback"] >= _FALLBACK:
                return
            guess = (self._promising or self._fallback).popleft()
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
        full = self._problem._space.expand(guess.free * self._units)
        dormant = dormant_at(self._problem, full, guess.parameters, self._scale, self._scaling)[0]
        equations = Equations(
            self._problem, guess.parameters, [IDLE], dormant, None, self._stability, self._scaling
        )
        y = equations.state(full, guess.parameters)
        equations.anchor(y)
        return equations, y

    @property
    def _units(self) -> Array:
        """Of the free unknowns. Guesses are divided by them, as the states of `Equations` are."""
        space = self._problem._space
        return np.array(self._scaling.factors(space.component_count)[0])[space.components]

    def _measure_scale(self, starts: list[Guess]) -> None:
        """Take the unknown's scale from the first guess at which the equations make sense."""
        for start in starts:
            try:
                for balance in (block_balance, linear_balance, _natural_balance, None):
                    equations, y = self._prepared(replace(start, base=start.base / self._units))
                    with equations:
                        require_determined(equations.linearise(y), equations.constrained)
                        if balance is None:
                            self._scale = ScaleMeter(equations, y).scaling({}).field
                        else:
                            self._scaling = balance(equations, y)
                return
            except ConvergenceError as error:
                failure = error
        raise ConvergenceError(
            f"The search cannot start from any guess. {failure} Give other guesses."
        ) from failure

    def _add_guesses_around(self, centre: Guess | Point) -> None:
        point = centre if isinstance(centre, Point) else None
        if isinstance(centre, Point):
            free = self._problem._space.select(centre._state.arrays["u"]) / self._units
            centre = Guess(free, dict(centre.parameters))
        equations, y = self._prepared(centre)
        with equations, suppress(ConvergenceError):
            promising, fallback = around(equations, y, self._scale, point)
            self._promising += promising
            self._fallback += fallback

    def _attempt(self, guess: Guess) -> bool:
        """Whether a guess leads to a new solution, which is then the last of `found`."""
        (equations, y), is_given = self._prepared(guess), guess.direction is None
        with equations:
            reached = DeflatedNewton(equations, self._deflated, self._scale).solve(
                y, 20 if is_given else 8
            )
        if reached is None:
            return False
        # The solution may have a symmetry that the guess lacked. Then its speed stays fixed.
        values = equations.values(reached)
        dormant = dormant_at(
            self._problem, equations.full(reached), values, self._scale, self._scaling
        )[0]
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
        if self._symmetries.has_orbits and any(self._is_copy(point, old) for old in self.found):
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
        return self._symmetries.on_one_orbit(
            self._symmetries.states(old, point, APART * self._scale)
        )


def _natural_balance(equations: Equations, y: Array) -> Scaling:
    if equations.space.component_count == 1:
        return equations.scaling
    return natural_balance(equations, y, ScaleMeter(equations, y).operator, {})
