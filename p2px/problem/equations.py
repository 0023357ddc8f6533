"""The discrete equations F(y) = 0 and their exact derivatives.

A state y is the free unknowns, then the parameters that constraints determine, then those that
vary. F is G on the free unknowns, then the constraints.

Each component of the unknown is divided by its fraction of the common scale, and each equation is
multiplied by a factor. Both are powers of two, so nothing is rounded. Whatever works with states
therefore sees components of comparable size, in whichever units the user has written them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from types import TracebackType
from typing import Self

import numpy as np

from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array
from p2px.linalg.matrix import Matrix
from p2px.linalg.pencil import Pencil
from p2px.problem import forcing, outputs
from p2px.problem.blocks import assign
from p2px.problem.compatibility import Compatibility
from p2px.problem.conditions import Phase
from p2px.problem.forms import Key, forms_of
from p2px.problem.lifting import Lifting
from p2px.problem.matrices import Matrices
from p2px.problem.problem import Problem
from p2px.problem.validation import BUILT_IN_OUTPUTS
from p2px.results.notes import Scaling
from p2px.results.point import Point
from p2px.statistics import Statistics

IDLE = ""
"""As the last varying parameter, one that is in no equation: it makes a curve of a single point."""

PhaseValue = Callable[[Array, Array], float]
"""This rank's part of a phase condition, given its row and its anchor."""


class Equations:
    """A problem with a choice of varying parameters. As a context, it frees its matrices.

    Args:
        problem: The problem.
        values: Of all parameters. Those that are not in the state keep them.
        varying: The parameters at the end of the state.
        dormant: The parameters whose `Phase` is left out.
        statistics: Where the work is counted.
        use_mass: If false, the L² product of the scaled unknowns stands in for the mass form,
            and the dynamics are of first order.
        scaling: Its `components` and `equations` give the factors. By default there are none.
        time: At which the forms are assembled. It is an attribute that may be set at any moment.
            Without it, a problem whose equations contain the time is refused.
    """

    def __init__(
        self,
        problem: Problem,
        values: Mapping[str, float],
        varying: Sequence[str] = (),
        dormant: Iterable[str] = (),
        statistics: Statistics | None = None,
        use_mass: bool = True,
        scaling: Scaling | None = None,
        time: float | None = None,
    ) -> None:
        if time is None and problem._is_forced:
            raise ProblemError(forcing.NOT_STEADY)
        self.problem = problem
        self.time = time or 0.0
        self.space = problem._space
        self.forms = forms_of(problem)
        self.use_mass = use_mass
        self.is_second_order = use_mass and problem.inertia is not None
        """Whether the mass is an inertia, which multiplies the second derivative in time."""
        self.statistics = statistics or Statistics()
        self.dormant = [name for name in problem.constraints if name in set(dormant)]
        self.constrained = tuple(name for name in problem.constraints if name not in self.dormant)
        self.names = (*self.constrained, *varying)
        self._moving = tuple(name for name in self.names if name != IDLE)
        self.size = self.space.layout.size
        self.layout = self.space.layout.extended(len(self.names))
        self.matrices = Matrices(self.forms, self.statistics, use_mass)
        self.solver = self.matrices.solver
        self._values = dict(values)
        self._lifting = Lifting(self.forms)
        self._compatibility = Compatibility(self.forms)
        self._anchors: dict[str, tuple[Array, Array]] = {}
        self.scaling = scaling or Scaling()
        self._is_scaled = bool(self.scaling.components or self.scaling.equations)
        self._units: Array | float = 1.0
        self._factors: Array | float = 1.0
        self._scaled_copies: dict[str, tuple[Matrix, Matrix]] = {}
        if self._is_scaled:
            by_component = np.array(self.scaling.factors(self.space.component_count))
            self._units, self._factors = by_component[:, self.space.components]
            if (near_null := self.solver.options.near_null) is not None:
                self.solver.options = replace(
                    self.solver.options, near_null=near_null / self._units
                )

    @classmethod
    def at(cls, point: Point, varying: Sequence[str] = (), use_mass: bool | None = None) -> Self:
        """The equations as they were when a point was found."""
        notes = point._state.notes
        use_mass = notes.use_mass if use_mass is None else use_mass
        return cls(
            point.problem, point.parameters, varying, notes.dormant, None, use_mass, notes.scaling
        )

    def rescaled(self, scaling: Scaling) -> "Equations":
        """The same equations with other factors, and with matrices of their own."""
        varying = self.names[len(self.constrained) :]
        return Equations(
            self.problem,
            self._values,
            varying,
            self.dormant,
            self.statistics,
            self.use_mass,
            scaling,
            self.time,
        )

    def __enter__(self) -> "Equations":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        # Destroying is collective. An abandoned iterator or a foreign exception may be one rank's
        # alone, so then it is left to PETSc's own deferred collection.
        if kind is None or issubclass(kind, ConvergenceError | ProblemError):
            for _, copy in self._scaled_copies.values():
                copy.mat.destroy()
            self._scaled_copies.clear()
            self.matrices.destroy()

    def state(self, full: Array, values: Mapping[str, float]) -> Array:
        """The state, or the direction, with these degrees of freedom and parameters."""
        return np.append(
            self.space.select(full) / self._units, [values.get(n, 0.0) for n in self.names]
        )

    def state_of(self, point: Point) -> Array:
        """The state of a point."""
        return self.state(point._state.arrays["u"], point.parameters)

    def direction_of(self, point: Point, name: str) -> Array:
        """One of a point's arrays, such as its "tangent", as a direction in the state."""
        return self.state(point._state.arrays[name], point._state.notes.parameter_parts[name])

    def modes_of(self, point: Point) -> Array:
        """A point's critical modes, without the parameters that vary."""
        size = self.size + len(self.constrained)
        return np.array([self.direction_of(point, name)[:size] for name in point._state.modes])

    def values(self, y: Array) -> dict[str, float]:
        """All parameters."""
        return self._values | self.parameter_part(y)

    def parameter_part(self, direction: Array) -> dict[str, float]:
        """The parameters' part of a direction. A short direction leaves the last ones fixed."""
        entries = direction[self.size :].tolist()
        entries += [0.0] * (len(self._moving) - len(entries))
        return dict(zip(self._moving, entries, strict=False))

    def full(self, y: Array) -> Array:
        """All degrees of freedom that this rank owns, Dirichlet values included."""
        self._set_parameters(y)
        return self._expanded(y, self._lifting.derivative())

    def full_direction(self, y: Array, direction: Array) -> Array:
        """How `full` changes along a direction."""
        self._set_parameters(y)
        boundary = self._lifting.derivative([self.parameter_part(direction)])
        return self._expanded(direction, boundary)

    def boundary_rate(self, y: Array, order: int = 1) -> Array:
        """A derivative in time of the Dirichlet values, on all degrees of freedom."""
        self._set_parameters(y)
        rate = self._lifting.derivative([{forcing.TIME: 1.0}] * order)
        return self.space.expand(np.zeros(self.size), rate)

    def boundary_force(self, y: Array) -> Array:
        """What Dirichlet values that move add to F: the mass and the damping times their rates."""
        force = np.zeros(self.size + len(self.constrained))
        if forcing.TIME not in self._lifting.parameters:
            return force
        self.load(y)
        orders = {"mass": 1 + self.is_second_order, "damping": 1}
        for role in self.problem._dynamics or ["mass"]:
            self.forms.set_function("mode", self.boundary_rate(y, orders[role]))
            force[: self.size] += self._factors * self.forms.vector(("action", role))
        return force

    def period(self, y: Array, direction: Array | None = None) -> float:
        """The period of the forcing, which must have one, or its derivative along a direction."""
        arguments = self.problem.period, self.problem.parameters, self.values(y)
        if direction is None:
            return forcing.period_at(*arguments)
        return forcing.period_change(*arguments, self.parameter_part(direction))

    def adjoint_function(self, left: Array) -> Array:
        """The degrees of freedom of a test function, given as a combination of these equations."""
        return self.space.expand(left[: self.size] * self._factors)

    def load(self, y: Array) -> None:
        """Set the state at which the forms are assembled."""
        assign(self.forms.u, self.full(y))

    def anchor(self, y: Array) -> None:
        """Make this state the one from which phase conditions measure the step."""
        for name in self.constrained:
            if isinstance(self.problem.constraints[name], Phase):
                self.load(y)
                # Any plane across the orbit will do. This one keeps a symmetric problem so.
                weights = 1 / self._units if self.scaling.equations else self._units
                row = self.forms.vector(("row", name)) * weights
                # Where a branch passes through a symmetric state, the last row is the better.
                last = (
                    self.space.layout.norm(self._anchors[name][0]) if name in self._anchors else 0
                )
                if self.space.layout.norm(row) <= 1e-7 * last:
                    row = self._anchors[name][0]
                self._anchors[name] = (row, y[: self.size].copy())

    def residual(self, y: Array) -> Array:
        """F(y)."""
        self.load(y)
        return self._assemble([], lambda row, anchor: row @ (y[: self.size] - anchor))

    def residual_norm(self, y: Array) -> float:
        """`defect_norm` at a point that is handed out, after `check_compatibility`."""
        self.check_compatibility(y)
        return self.defect_norm(y)

    def check_compatibility(self, y: Array) -> None:
        """Raise a `ProblemError` if the equation that a gauge leaves out of F does not hold."""
        if self.space.gauges:
            self.load(y)
            self._compatibility.check(self._constants(y), self._lifting.derivative())

    def defect_norm(self, y: Array) -> float:
        """The Euclidean norm of F(y), without the phase conditions, which only choose a step."""
        residual = self.residual(y)
        residual[[self.size + self.names.index(name) for name in self._anchors]] = 0.0
        return float(self.space.layout.extended(len(self.constrained)).norm(residual))

    def derivative(self, y: Array, *directions: Array) -> Array:
        """The first, second or third derivative of F at y, along these directions."""
        total = np.zeros(self.size + len(self.constrained))
        if not self.layout.sum(np.array([d.any() for d in directions], int)).all():
            return total
        self.load(y)

        def phase(row: Array, _: Array) -> float:
            return float(row @ directions[0][: self.size]) if len(directions) == 1 else 0.0

        # Dirichlet values bend with the parameters, so this is Faà di Bruno's formula.
        for groups in _partitions(directions):
            if all(len(group) == 1 or self._bends(group) for group in groups):
                total += self._assemble(groups, phase)
        return total

    def mass_action(self, y: Array, mode: Array, *directions: Array) -> Array:
        """M(y) times a mode, or the derivative of that along a direction. M may be an inertia."""
        return self._action("mass", y, mode, directions)

    def damping_action(self, y: Array, mode: Array, *directions: Array) -> Array:
        """As `mass_action`, with the damping. It is zero if there is none."""
        if not (self.is_second_order and "damping" in self.problem._dynamics):
            return np.zeros(self.size + len(self.constrained))
        return self._action("damping", y, mode, directions)

    def generator(self, key: Key, y: Array, *directions: Array) -> tuple[Array, Array]:
        """A symmetry's generator, or its derivative: the L² projection, and the assembled row."""
        self.load(y)
        self._set_directions([[direction] for direction in directions])
        row = self.forms.vector(key, len(directions))
        return self.matrices.project(row) / self._units, row * self._units

    def linearise(self, y: Array) -> Pencil:
        """The Jacobian in the unknowns and the constrained parameters. It replaces the last."""
        count = len(self.constrained)
        columns = self.columns(y, self.constrained)
        self.load(y)
        rows = [
            self._anchors[name][0]
            if name in self._anchors
            else self.forms.vector(("row", name)) * self._units
            for name in self.constrained
        ]
        damping = self.matrices.damping()
        return Pencil(
            self._jacobian(),
            *self._mass(),
            columns=columns[:, : self.size],
            rows=np.reshape(rows, (count, self.size)),
            corner=columns[:, self.size :].T,
            weights=self.forms.weights,
            random=self.space.random,
            solver=self.solver,
            is_second_order=self.is_second_order,
            damping=None if damping is None else self._scaled("damping", damping),
        )

    def columns(self, y: Array, names: Sequence[str]) -> Array:
        """The derivatives of F in these parameters."""
        units = [self.layout.unit(self.size + self.names.index(name)) for name in names]
        columns = [self.derivative(y, unit) for unit in units]
        return np.reshape(columns, (len(names), self.size + len(self.constrained)))

    def measure(self, y: Array, names: Iterable[str] | None = None) -> dict[str, float]:
        """These outputs, by default all."""
        self.load(y)
        chosen = [*BUILT_IN_OUTPUTS, *self.problem.outputs] if names is None else names
        return {name: outputs.measure(self.forms, name) for name in chosen}

    def l2_norm(self, full: Array) -> float:
        """The L² norm of any function in the space."""
        assign(self.forms.u, full)
        return outputs.measure(self.forms, "l2")

    def _constants(self, y: Array) -> dict[str, float]:
        return self.values(y) | ({} if self.problem.time is None else {forcing.TIME: self.time})

    def _set_parameters(self, y: Array) -> None:
        self.forms.set_parameters(self._constants(y))

    def _expanded(self, vector: Array, boundary: Array | None = None) -> Array:
        return self.space.expand(vector[: self.size] * self._units, boundary)

    def _jacobian(self) -> Matrix:
        jacobian = self.matrices.jacobian()
        return (
            jacobian.scaled(self._factors, self._units, in_place=True)
            if self._is_scaled
            else jacobian
        )

    def _mass(self) -> tuple[Matrix, bool]:
        mass, is_definite = self.matrices.mass()
        scaled = self._scaled("mass", mass)
        return scaled, is_definite and (scaled is mass or scaled.is_symmetric)

    def _scaled(self, role: str, matrix: Matrix) -> Matrix:
        """A matrix of the dynamics with the factors. The copy is kept while the matrix is."""
        if not (self._is_scaled and self.use_mass):
            return matrix
        original, copy = self._scaled_copies.get(role, (None, None))
        if copy is None or original is not matrix:
            if copy is not None:
                copy.mat.destroy()
            copy = matrix.scaled(self._factors, self._units, in_place=False)
            self._scaled_copies[role] = matrix, copy
        return copy

    def _action(self, role: str, y: Array, mode: Array, directions: Sequence[Array]) -> Array:
        self.load(y)
        units, factors = (self._units, self._factors) if self.use_mass else (1.0, 1.0)
        self.forms.set_function("mode", self.space.expand(units * mode[: self.size], centred=False))
        self._set_directions([[direction] for direction in directions])
        names = self._moving * len(directions)
        assembled = self.forms.assembled(("action", role), len(directions), names)
        field = self.space.restrict(assembled, centred=False)  # as the matrix is
        return np.append(factors * field, np.zeros(len(self.constrained)))

    def _bends(self, directions: Sequence[Array]) -> bool:
        """Whether Dirichlet values can have a derivative along all these directions."""
        names = self._lifting.parameters
        return all(any(self.parameter_part(d).get(name) for name in names) for d in directions)

    def _set_directions(self, groups: Sequence[Sequence[Array]]) -> None:
        # The lifting uses the slots too, so it goes first.
        lifted = [
            self._lifting.derivative([self.parameter_part(d) for d in group]) for group in groups
        ]
        for slot, (group, boundary) in enumerate(zip(groups, lifted, strict=True)):
            direction = group[0] if len(group) == 1 else np.zeros(self.size)
            self.forms.set_function(slot, self._expanded(direction, boundary))
            self.forms.set_parameter_changes(slot, self.parameter_part(direction))

    def _assemble(self, groups: Sequence[Sequence[Array]], phase: PhaseValue) -> Array:
        order, names = len(groups), self._moving if groups else ()
        keys: list[Key] = [("constraint", n) for n in self.constrained if n not in self._anchors]
        for key in [("G",), *keys]:  # so that compiling is not counted as assembly
            self.forms.compiled(key, order, names)
        with self.statistics._timing("assembly"):
            self._set_directions(groups)
            field = self._factors * self.forms.vector(("G",), order, names)
            if not self.constrained:
                return field
            parts = [
                phase(*self._anchors[name])
                if name in self._anchors
                else self.forms.local_scalar(("constraint", name), order, names)
                for name in self.constrained
            ]
            return np.append(field, self.layout.sum(np.array(parts, float)))


def _partitions(items: Sequence[Array]) -> Iterator[list[list[Array]]]:
    """Every way of sorting the items into groups."""
    if not items:
        yield []
        return
    for groups in _partitions(items[1:]):
        yield [[items[0]], *groups]
        for index, group in enumerate(groups):
            yield [*groups[:index], [items[0], *group], *groups[index + 1 :]]
