"""The equations in time, M y' + F(t, y) = 0, with one factorisation that serves many steps."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array, padded
from p2px.linalg.operator import Bordered, Operator, bordered
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import shifted
from p2px.problem.calculus import contains
from p2px.problem.conditions import Phase
from p2px.problem.equations import Equations
from p2px.timestepping.error_scales import ErrorScales

KRYLOV_ACCURACY = 1e-8
_STEPS_IN_A_RUN, _STEPS_IN_A_PERIOD = 50, 4  # the fewest, if the problem is forced


@dataclass
class Memory:
    """What a stepper needs to go on exactly as it would have: plain JSON, and states by name."""

    numbers: dict[str, Any] = field(default_factory=dict)
    states: dict[str, Array] = field(default_factory=dict)

    def __or__(self, other: "Memory") -> "Memory":
        return Memory(self.numbers | other.numbers, self.states | other.states)


class Dynamics:
    """M y' + F(t, y) = 0 at fixed parameters. A `Phase` holds y' orthogonal to its generator.

    The time is `equations.time`. F includes the force of Dirichlet values that move.
    """

    def __init__(self, equations: Equations, y: Array) -> None:
        self.equations = equations
        self.layout = equations.layout
        self.shift = 0.0
        """Of the factorised J + shift M. Zero while there is none."""
        problem = equations.problem
        self._phases = {
            index: name
            for index, name in enumerate(equations.constrained)
            if isinstance(problem.constraints[name], Phase)
        }
        self.has_phases, self.is_forced = bool(self._phases), problem._is_forced
        freed = [problem.parameters[name] for name in equations.constrained]
        self.mass_moves = any(
            contains(list(problem._dynamics.values()), item)
            for item in (problem.u, problem.time, *freed)
        )
        self.is_quasilinear = self.mass_moves or self.has_phases or self.is_forced
        """Whether what multiplies y' depends on y, or anything on t. Steps then need iterations."""
        self._operator: Operator
        self._last_residual: tuple[Array, Array, float] | None = None
        self._linearise(y)
        probe = padded(2 + equations.space.random(1), self.layout.tail)
        self.algebraic = self._rate_terms(self.pencil, probe) == 0
        """The equations without a time derivative."""
        self.differential = self._rate_terms(self.pencil.transpose(), probe) != 0
        """The unknowns with one."""
        self.inertial = equations.is_second_order & (self.pencil.transpose().apply_mass(probe) != 0)
        """The unknowns with a second one."""
        if not self.layout.sum(np.count_nonzero(self.differential)):
            raise ProblemError(
                "Nothing depends on time, since the mass form vanishes on the free unknowns. "
                "Check `mass` or `inertia`, and the values of the parameters in it."
            )
        self.error_scales = ErrorScales(equations, self.differential)
        self.error_scales.update(y)

    @property
    def fastest_rate(self) -> float:
        """The order of the largest finite growth rate."""
        return self.pencil.fastest_rate

    def residual(self, y: Array) -> Array:
        """F(y), with zeros for the phase conditions. The last one is remembered."""
        last, time = self._last_residual, self.equations.time if self.is_forced else 0.0
        if last is None or last[2] != time or self.layout.sum(int(not np.array_equal(last[0], y))):
            residual = self.equations.residual(y)
            if self.is_forced:
                residual += self.equations.boundary_force(y)
            residual[[self.layout.size + index for index in self._phases]] = 0.0
            self._last_residual = last = (y, residual, time)
        return last[1]

    def static_residual(self, y: Array) -> Array:
        """`residual` without the force of Dirichlet values that move."""
        residual = self.residual(y)
        return residual - self.equations.boundary_force(y) if self.is_forced else residual

    def defect(self, y: Array, y_dot: Array) -> Array:
        """M y_dot + F(y). `solve` then has the phase conditions' rows at y."""
        equations, size = self.equations, self.layout.size
        inertia = (
            equations.mass_action(y, y_dot) if self.mass_moves else self.pencil.apply_mass(y_dot)
        )
        defect: Array = inertia + self.residual(y)
        if self._phases and isinstance(old := self._operator, Bordered):
            rows = old.rows.copy()
            equations.load(y)
            for index, name in self._phases.items():
                rows[index] = equations.forms.vector(("row", name))
                defect[size + index] = self.pencil.field.dot(rows[index], y_dot[:size]) / self.shift
            # A speed's column grows with the pattern, as the generator does.
            norms = self.pencil.field.norm(np.array([rows, old.rows]))
            growth = np.where(norms.all(axis=0), norms[0] / norms[1], 1.0)[:, None]
            columns, solved = growth * old.columns, growth * old.solved_columns
            self._operator = Bordered(old.core, columns, rows, old.corner, solved_columns=solved)
        return defect

    def forces(self, y: Array, velocity: Array, acceleration: Array) -> Array:
        """The sum of all terms of the equations. Only `SecondOrder` has an acceleration."""
        return self.defect(y, velocity)

    def step_pencil(self, shift: Any) -> tuple[Pencil, Any]:
        """The matrix of a step with a real or complex shift, as a pencil and its own shift."""
        return self.pencil, shift

    def longest_step(self, y: Array, duration: float) -> float:
        """A state at rest gives the error estimate no warning of a force that is to come."""
        if not self.is_forced:
            return np.inf
        period = np.inf if self.equations.problem.period is None else self.equations.period(y)
        return min(duration / _STEPS_IN_A_RUN, period / _STEPS_IN_A_PERIOD)

    def factorise(self, y: Array, shift: float) -> None:
        """Factorise J(y) + shift M, and measure how much rounding its solutions hold."""
        self.shift = 0.0
        if y is not self.linearised_at or (self.is_forced and self.equations.time != self._then):
            self._linearise(y)
        pencil, (step_pencil, factor) = self.pencil, self.step_pencil(shift)
        self._operator = bordered(
            shifted(step_pencil, factor).core, pencil.columns, pencil.rows, pencil.corner
        )
        self.shift = shift
        sizes = pencil.jacobian.row_sizes + factor * step_pencil.mass.row_sizes
        border = pencil.field.norm(pencil.rows) + np.abs(pencil.corner).sum(axis=1)
        self._row_sizes = np.maximum(np.append(sizes, border), 1e-150)
        # Over so small a change F is linear, so what is left of its change is rounding.
        perturbation = padded(
            self.error_scales.perturbation(self.equations.space.random(2)), self.layout.tail
        )
        noise = -self.residual(y) - pencil.apply(perturbation) + self.residual(y + perturbation)
        noise[[self.layout.size + index for index in self._phases]] = 0.0
        self.error_scales.calibrate(
            self.solve(np.where(np.isfinite(noise), noise, 0.0), 1e-2),
            self._operator.solved_columns
            if isinstance(self._operator, Bordered)
            else pencil.columns,
        )

    def has_shift(self, shift: float, slack: float = 1e-9) -> bool:
        """Whether the factorisation is for this shift."""
        return abs(shift - self.shift) <= slack * shift

    def solve(self, right: Array, accuracy: float = KRYLOV_ACCURACY) -> Array:
        """The factorised matrix's inverse on a vector."""
        if not np.isfinite(self.layout.norm(right)):
            raise ConvergenceError("G holds NaN or overflow.")
        solution = self.pencil.solver.solve(self._operator, right, accuracy)
        if not np.isfinite(self.layout.norm(solution)):
            raise ConvergenceError("The step holds NaN or overflow.")
        return solution

    def rough_size(self, defect: Array) -> float:
        """The size of a defect with each row in its own units, at no cost."""
        return float(self.layout.norm(defect / self._row_sizes))

    def is_rounding(self, y: Array, defect: Array) -> bool:
        """Whether a defect at y is no more than rounding."""
        return self.rough_size(defect) <= 2e-15 * self.pencil.field.norm(y[: self.layout.size])

    def memory(self) -> Memory:
        """For `recall`."""
        # Saved runs hold the error scales under the key "gauge".
        numbers = {"shift": self.shift, "gauge": self.error_scales.memory()}
        numbers |= {"linearised": self._then} if self.is_forced else {}
        return Memory(numbers, {"linearised": self.linearised_at})

    def recall(self, memory: Memory) -> None:
        """Restore the factorisation and the scales of an earlier run."""
        if memory.numbers["shift"]:
            now, self.equations.time = self.equations.time, memory.numbers.get("linearised", 0.0)
            self.factorise(memory.states["linearised"], memory.numbers["shift"])
            self.equations.time = now
        self.error_scales.recall(memory.numbers["gauge"])

    def _linearise(self, y: Array) -> None:
        self.equations.anchor(y)
        self.pencil = self.equations.linearise(y)
        self.linearised_at, self._then = y, self.equations.time

    def _rate_terms(self, pencil: Pencil, vector: Array) -> Array:
        """The product with all that multiplies a time derivative."""
        return pencil.apply_mass(vector)
