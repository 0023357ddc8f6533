"""A problem's dynamics as M y' + F(y, numbers) = 0, in the form that collocation takes.

y is the free unknowns and then, on rank 0, the parameters that constraints determine at each time.
The numbers are constant in time: the speed of each `Phase`, and the parameter that is followed.
Nothing else in `orbits/` assembles the equations, so other dynamics need only another such class.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from p2px.collocation.pattern import Pattern
from p2px.collocation.stages import stages_for
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array, Layout, padded
from p2px.linalg.pencil import Pencil
from p2px.problem.calculus import contains
from p2px.problem.conditions import Phase
from p2px.problem.equations import IDLE, Equations
from p2px.problem.problem import Problem
from p2px.results.point import Point
from p2px.results.slices import PERIOD
from p2px.statistics import Statistics


@contextmanager
def dynamics_at(
    point: Point, parameter: str, statistics: Statistics | None = None
) -> Iterator["FirstOrder"]:
    """The dynamics with a point's parameters, scales and dormant phases."""
    problem, notes = point.problem, point._state.notes
    phases = [name for name, each in problem.constraints.items() if isinstance(each, Phase)]
    numbers = [*(name for name in phases if name not in notes.dormant), parameter]
    with Equations(
        problem, point.parameters, numbers, phases, statistics, True, notes.scaling
    ) as equations:
        dynamics = FirstOrder(equations, equations.state_of(point))
        # As with the equations' matrices, an exception that is one rank's alone destroys nothing.
        try:
            yield dynamics
        except (ConvergenceError, ProblemError):
            dynamics.stages.destroy()
            raise
        dynamics.stages.destroy()


class FirstOrder:
    """Its methods take a block of slices, and are collective.

    `equations` have no `Phase`, and their varying parameters are the numbers.
    """

    def __init__(self, equations: Equations, state: Array) -> None:
        _require_supported(equations.problem, equations)
        self.equations = equations
        space, count = equations.space, len(equations.constrained)
        self.numbers = equations.names[count:]
        self.speeds = self.numbers[:-1]
        self.layout = Layout(space.comm, space.layout.extended(count).counted)
        self._border = self.layout.size - equations.size
        self._first_constrained: int = space.comm.bcast(equations.size)
        problem = equations.problem
        self._mass_moves = problem.mass is not None and any(
            contains(problem.mass, problem.parameters[n]) for n in self.numbers if n != IDLE
        )
        self.weights = padded(equations.forms.weights, self._border) / equations.scaling.field**2
        """They give the mean square of a slice, in the field's scale."""

        pencil = equations.linearise(state)
        if pencil.is_second_order:
            raise ProblemError(
                "Orbits of a problem with inertia= are not supported. Write it in first order, "
                "with the velocity as a further unknown."
            )
        places = [self._places(pencil.jacobian.rows()), *self._border_places()]
        rows, columns = np.hstack([*places, self._places(pencil.mass.rows())])
        self.pattern = Pattern(self.layout, rows, columns)
        self._jacobian_places = self.pattern.places(*np.hstack(places))
        self._take_mass(pencil, state[len(state) - len(self.numbers) :])
        self.stages = stages_for(self.pattern, equations.solver.options, equations.statistics)

    def states(self, slices: Array, numbers: Array) -> Array:
        """The slices as states of the equations, or as directions in those."""
        size, parts = self.equations.size, [np.tile(numbers, (len(slices), 1))]
        if self.equations.constrained:
            parts.insert(0, self.layout.comm.bcast(slices[:, size:]))
        return np.hstack([slices[:, :size], *parts])

    def slice_of(self, full: Array, values: Mapping[str, float]) -> Array:
        """The slice, or the direction, with these degrees of freedom and parameters."""
        return self.equations.state(full, values)[: self.layout.size]

    def random(self, seed: int) -> Array:
        """A slice of the field's size that is the same on any number of ranks."""
        return (
            padded(self.equations.space.random(seed), self._border) * self.equations.scaling.field
        )

    def forces(self, slices: Array, numbers: Array) -> Array:
        """F."""
        return self._own([self.equations.residual(y) for y in self.states(slices, numbers)])

    def inertia(self, slices: Array, numbers: Array, slopes: Array) -> Array:
        """M times the slopes."""
        if self._mass_moves and not np.array_equal(numbers, self._mass_numbers):
            self._take_mass(self.equations.linearise(self.states(slices[:1], numbers)[0]), numbers)
        return self.pattern.apply(self._mass_matrix, slopes)

    def changes(
        self, slices: Array, numbers: Array, slopes: Array, direction: tuple[Array, Array]
    ) -> Array:
        """How M times the slopes plus F changes along a direction in the slices and numbers."""
        equations, changes = self.equations, []
        for y, change, slope in zip(
            self.states(slices, numbers), self.states(*direction), slopes, strict=True
        ):
            changes.append(equations.derivative(y, change))
            if self._mass_moves:
                changes[-1] += equations.mass_action(y, slope, change)
        return self._own(changes)

    def jacobians(self, slices: Array, numbers: Array) -> Array:
        """The entries of F_y in the pattern, for each slice."""
        entries = np.zeros((len(slices), len(self.pattern)))
        for own, state in zip(entries, self.states(slices, numbers), strict=True):
            pencil = self.equations.linearise(state)
            parts = [pencil.jacobian.mat.getValuesCSR()[2], *self._border_entries(pencil)]
            own[self._jacobian_places] = np.concatenate(parts)
        if not self.layout.is_finite(entries):
            raise ConvergenceError(
                "The Jacobian holds NaN or overflow somewhere along the orbit. Check that G and "
                "its derivative are defined for all the values that the unknown takes."
            )
        return entries

    def pencil_with(self, entries: Array, state: Array, numbers: Array) -> Pencil:
        """The pencil at a slice, with these entries of the pattern in its Jacobian."""
        pencil = self.equations.linearise(self.states(state[None], numbers)[0])
        starts, columns, _ = (mat := pencil.jacobian.mat).getValuesCSR()
        mat.setValuesCSR(starts, columns, entries[self._jacobian_places[: len(columns)]])
        mat.assemble()
        return pencil

    def generators(self, slices: Array, numbers: Array) -> Array:
        """For each speed, the slices of the motion along its symmetry."""
        states, generator = self.states(slices, numbers), self.equations.generator
        motions = [[generator(("row", name), y)[0] for y in states] for name in self.speeds]
        shape = (len(self.speeds), len(slices), self.equations.size)
        return padded(np.reshape(motions, shape), self._border)

    def _own(self, vectors: Sequence[Array]) -> Array:
        return np.array(vectors)[:, : self.layout.size]

    def _take_mass(self, pencil: Pencil, numbers: Array) -> None:
        rows = pencil.mass.rows()
        self.mass = np.zeros(len(self.pattern))
        """The entries of M in the pattern, at the numbers that `inertia` had last."""
        self.mass[self.pattern.places(*self._places(rows))] = rows.data
        self._mass_matrix = self.pattern.matrix(self.mass, compact=True)
        self._mass_numbers = numbers.copy()
        self.dynamic_weights = self.weights * self.pattern.used_columns(self.mass)
        """The weights of those unknowns alone that have a time derivative."""

    def _renumbered(self, columns: Array) -> Array:
        """The columns of the field, after rank 0 has got those of the constraints."""
        count = len(self.equations.constrained)
        moved: Array = columns + count * (columns >= self._first_constrained)
        return moved

    def _places(self, matrix: Any) -> Array:
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return np.array([rows, self._renumbered(matrix.indices)], np.int64)

    def _border_places(self) -> list[Array]:
        """Those of the constraints' columns, and on rank 0 of their rows and their corner."""
        size = self.equations.size
        columns = self._first_constrained + np.arange(len(self.equations.constrained))
        rows = size + np.arange(self._border)
        field = self._renumbered(np.arange(self.equations.space.unknowns if self._border else 0))
        blocks = (np.arange(size), columns), (rows, field), (rows, columns)
        return [np.reshape(np.meshgrid(*block, indexing="ij"), (2, -1)) for block in blocks]

    def _border_entries(self, pencil: Pencil) -> list[Array]:
        if not self.equations.constrained:
            return []
        rows = self.layout.comm.gather(pencil.rows)
        own = [] if rows is None else [np.hstack(rows).ravel(), pencil.corner.ravel()]
        return [pencil.columns.T.ravel(), *own]


def _require_supported(problem: Problem, equations: Equations) -> None:
    if PERIOD in (*problem.parameters, *problem.outputs):
        raise ProblemError(
            f"An orbit records its period as {PERIOD!r}, and the problem has a parameter or an "
            "output of that name. Rename it."
        )
    moving = (problem.u, *(problem.parameters[name] for name in equations.constrained))
    if problem.mass is not None and any(contains(problem.mass, item) for item in moving):
        raise ProblemError(
            "Orbits are not supported where the mass form contains the unknown, or a parameter "
            "that a constraint determines. Make the conserved quantity an unknown of its own."
        )
    if not equations.solver.options.direct:
        raise ProblemError(
            "Orbits need a direct solver, and petsc_options ask for a Krylov method. Use "
            "problem.replace(petsc_options=None), and p2px.transfer for the point."
        )
