"""A solution at fixed parameters: Newton's method from the guess, and then from other starts."""

import warnings
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from p2px.continuation.system import Node, Purpose
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.eigen.slow import slow_modes
from p2px.linalg.layout import Array
from p2px.nonlinear.globalisation import homotopy, other_starts, shrunk, trust_region
from p2px.nonlinear.newton import Newton
from p2px.nonlinear.singular import Singularity, singularity
from p2px.problem.compatibility import IncompatibleDataError
from p2px.problem.equations import IDLE, Equations
from p2px.problem.phases import dormant_at
from p2px.problem.problem import Problem
from p2px.results.notes import Scaling
from p2px.results.point import Point
from p2px.scaling.balance import block_balance, linear_balance
from p2px.stability.monitor import StabilityMonitor
from p2px.stability.observation import Stability
from p2px.stability.search import Prior
from p2px.systems.steady import Steady
from p2px.timestepping.pseudo_transient import pseudo_transient

_METHODS = (pseudo_transient, trust_region, homotopy, shrunk)
_BALANCED = 1e-5  # of the loads: more than rounding leaves of them, even in a slender body


@np.errstate(all="ignore")
def steady_state(
    problem: Problem,
    full: Array,
    values: Mapping[str, float],
    tol: float,
    scaling: Scaling,
    stability: bool,
    persist: bool,
) -> Point:
    """The solution from these degrees of freedom. `scaling` is what is known of their scales."""
    search = _Search(problem, tol, scaling, stability)
    try:
        return search.converge(full, values)
    except ConvergenceError as error:
        failure = error
    if not problem.constraints:  # else a parameter that is still a guess may be in the data
        with Equations(problem, values) as equations:
            equations.check_compatibility(equations.state(full, values))
    found = search.singularity(full, values)
    singular = f" The Jacobian is singular at the guess. {found.message}" if found else ""
    if persist:
        dormant = dormant_at(problem, full, values, scaling.field, search.scaling)[0]
        starts = other_starts(
            partial(Equations, problem, values, (), dormant, scaling=search.scaling),
            full,
            values,
            _METHODS,
            search.note,
        )
        with closing(starts):
            for start in starts:
                try:
                    return search.converge(*start, is_guess=False)
                except IncompatibleDataError:
                    raise
                except (ConvergenceError, ProblemError):
                    continue
    tried = " Pseudo-time, a trust region, a homotopy and smaller guesses failed too." * persist
    best = f"the best residual reached is {search.best_residual:.3g}"
    advice = (
        f"The Jacobian is singular, whatever the guess. {found.message}"
        if found and found.is_structural
        else f"{failure}{tried}{singular} Try another guess, or solve at easier parameters and "
        "follow the branch from there. There may be no solution at these."
    )
    message = f"No solution was found; {best}. {advice}"
    raise NoSolutionError(message, search.best_residual) from failure


class NoSolutionError(ConvergenceError):
    """A failure of `solve`. `residual` is the least norm of the equations that it reached."""

    def __init__(self, message: str, residual: float = np.inf) -> None:
        super().__init__(message)
        self.residual = residual


class _Search:
    """Newton's method from one start after another."""

    def __init__(self, problem: Problem, tol: float, scaling: Scaling, stability: bool) -> None:
        self.best_residual = np.inf
        self._problem, self._tol, self._stability, self.scaling = problem, tol, stability, scaling

    def note(self, residual: float) -> None:
        self.best_residual = min(self.best_residual, residual)

    def converge(self, full: Array, values: Mapping[str, float], is_guess: bool = True) -> Point:
        problem, may_retry = self._problem, True
        dormant, size = dormant_at(problem, full, values, self.scaling.field, self.scaling)
        while True:
            with self._balanced(full, values, dormant) as equations:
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
                now, size = dormant_at(problem, full, reached, size, self.scaling)
                if now != dormant and may_retry:
                    values = reached | {name: values[name] for name in now}
                    dormant, may_retry = now, False
                elif failure is None:
                    has_full_mass = newton.is_regular and equations.matrices.mass()[1]
                    break
                else:
                    raise failure
        # A null vector without mass spoils the scales, which then hide it from Newton's method.
        is_system = problem._space.component_count > 1
        is_regular = newton.is_regular and (has_full_mass or not is_system)
        # In one component, the causes that need no factorisation are the only likely ones.
        found = None if is_regular else self.singularity(full, reached, dormant, is_system)
        stability = self._stability
        if found and found.is_structural:
            self._check_balance(full, reached, dormant)
            message = f"The solution is not unique, for the Jacobian is singular. {found.message}"
            if stability and found.lacks_equations:
                stability, message = False, message + " The unstable count is unknown."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
        with self._balanced(full, reached, dormant) as equations:
            return as_point(equations, equations.state(full, reached), size, stability)

    def singularity(
        self,
        full: Array,
        values: Mapping[str, float],
        dormant: list[str] | None = None,
        may_factorise: bool = True,
    ) -> Singularity | None:
        """What makes the Jacobian singular at a state, if it is."""
        problem = self._problem
        if dormant is None:
            dormant = dormant_at(problem, full, values, self.scaling.field, self.scaling)[0]
        arguments = (problem, values, [IDLE], dormant, None, False)
        scaling = Scaling()
        if may_factorise and problem._space.component_count > 1:
            with Equations(*arguments) as equations, suppress(ConvergenceError):
                y = equations.state(full, values)
                equations.anchor(y)
                scaling = (
                    linear_balance(equations, y) if equations.solver.options.direct else scaling
                )
        with Equations(*arguments, scaling) as equations:
            return singularity(equations, equations.state(full, values), may_factorise)

    def _check_balance(self, full: Array, values: Mapping[str, float], dormant: list[str]) -> None:
        """Far enough along a null vector, loads that are out of balance pass for rounding."""
        with Equations(self._problem, values, [IDLE], dormant, scaling=self.scaling) as equations:
            y = equations.state(full, values)
            equations.anchor(y)
            left, loads = (
                equations.defect_norm(equations.state(u, values)) for u in (full, 0 * full)
            )
        if left > _BALANCED * loads > 0:
            raise ConvergenceError("The Jacobian is singular, and the loads are out of balance.")

    def _balanced(self, full: Array, values: Mapping[str, float], dormant: list[str]) -> Equations:
        """The equations with factors that suit a state."""
        arguments = (self._problem, values, [IDLE], dormant, None, self._stability)
        for balance in (
            (block_balance, linear_balance) if self._problem._space.component_count > 1 else ()
        ):
            with Equations(*arguments, self.scaling) as equations:
                y = equations.state(full, values)
                equations.anchor(y)
                self.scaling = balance(equations, y)
        return Equations(*arguments, self.scaling)


@np.errstate(all="ignore")
def as_point(equations: Equations, y: Array, size: float, stability: bool) -> Point:
    """A converged state of equations with the idle parameter, as a point."""
    equations.anchor(y)
    try:
        rate, modes = slow_modes(equations.linearise(y))[:2] if stability else (0.0, None)
    except ConvergenceError as error:
        message = f"The solution's unstable count is unknown. {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return as_point(equations, y, size, stability=False)
    system = Steady(
        equations,
        StabilityMonitor(stability),
        replace(equations.scaling, rate=rate, field=size or 1.0, parameters={}, floor=None),
    )
    seen = Stability()
    if stability:
        system.linearise(y, singular=False)
        seen = system.observe(y, [], Purpose.START, Prior(modes))
    return system.point(Node(y, equations.layout.unit(-1), seen))
