"""Second-order dynamics as a first-order pencil of twice the size, which is never assembled.

With the velocity v = σu/r, where r is a typical rate, (σ² M + σ C + J) u = 0 reads

    [ J   r C ] [ u ]       [ 0   r M ] [ u ]
    [ 0   -r  ] [ v ]  +  σ [ 1    0  ] [ v ]  =  0.

A shifted solve eliminates v, and so needs only J + s C + s² M, which has the size of J. An unknown
with neither inertia nor damping, such as a pressure, gets the velocity zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p2px.linalg.layout import EPSILON, Array, Layout
from p2px.linalg.matrix import Matrix
from p2px.linalg.paired import ComplexShifted, quadratic_at
from p2px.linalg.pencil import Pencil, largest_ratio
from p2px.linalg.shifted import Shifted, shifted

_VELOCITY_SEEDS = 500_000  # apart from those of the displacement


class _Blocks(Matrix):
    """A matrix of two by two blocks, given by its action on the two halves of a vector."""

    is_symmetric = False

    def __init__(
        self,
        layout: Layout,
        action: Callable[[Array, Array], list[Array]],
        random: Callable[[int], Array],
    ) -> None:
        super().__init__(None, layout, (None, None), np.array([random(1001), random(1002)]))
        self._action, self.diagonal = action, np.zeros(layout.size)

    def apply(self, vectors: Array, transpose: bool = False) -> Array:
        assert not transpose
        return np.concatenate(self._action(*np.split(vectors, 2, axis=-1)), axis=-1)


@dataclass(frozen=True, kw_only=True)
class Companion(Pencil):
    """Its field is the displacement and then the velocity."""

    base: Pencil
    unit: float
    """The r of the velocity."""
    moving: Array
    """Which unknowns have a velocity."""

    @classmethod
    def of(cls, base: Pencil, unit: float) -> "Companion":
        """The first-order form of a second-order pencil."""
        layout = Layout(base.field.comm, 2 * base.field.size)
        moving = base.massive
        if base.damping is not None:
            moving = moving | (base.damping.apply(base.random(1001), transpose=True) != 0)

        def random(seed: int) -> Array:
            return np.append(base.random(seed), base.random(_VELOCITY_SEEDS + seed))

        def stiffness(u: Array, v: Array) -> list[Array]:
            return [base.jacobian.apply(u) + unit * base.apply_damping(v), -unit * v]

        def mass(u: Array, v: Array) -> list[Array]:
            return [unit * base.mass.apply(v), moving * u]

        return cls(
            _Blocks(layout, stiffness, random),
            _Blocks(layout, mass, random),
            definite=base.definite,
            columns=np.hstack([base.columns, 0 * base.columns]),
            rows=np.hstack([base.rows, 0 * base.rows]),
            corner=base.corner,
            weights=np.tile(base.weights, 2),
            random=random,
            solver=base.solver,
            base=base,
            unit=unit,
            moving=moving,
        )

    @cached_property
    def massive(self) -> Array:
        """See `Pencil`."""
        return np.append(self.moving, self.base.massive)

    @cached_property
    def fastest_rate(self) -> float:
        """See `Pencil`."""
        return float(np.sqrt(self.base.fastest_rate))

    @cached_property
    def largest_row_ratio(self) -> float:
        """See `Pencil`."""
        base = self.base
        ratios = [np.sqrt(base.largest_row_ratio)]
        if base.damping is not None:
            ratios.append(largest_ratio(base.damping, base.mass))
            ratios.append(largest_ratio(base.jacobian, base.damping, ~base.massive))
        return float(max(ratios))

    def rounding_of_rates(self, modes: Array) -> Array:
        """See `Pencil`. An error in σ² is one in σ at the typical rate."""
        fields = self.displacements(modes)
        rounding: Array = self.base.rounding_of_rates(fields) / self.unit + EPSILON * self.unit
        return rounding

    def displacements(self, vectors: Array) -> Array:
        """The vectors without their velocities."""
        size = self.base.field.size
        return np.concatenate([vectors[..., :size], vectors[..., 2 * size :]], axis=-1)

    def with_velocities(self, modes: Array, values: Array) -> Array:
        """Modes of the second-order problem as those of this one, with unit norm."""
        u, tail = np.split(modes, [self.base.field.size], axis=-1)
        vectors = np.hstack([u, self.moving * u * values[:, None] / self.unit, tail])
        sizes = self.field.norm(vectors[:, : self.field.size], self.weights)
        normalised: Array = vectors / sizes[:, None]
        return normalised

    def eliminated(self, shift: complex, solve: Callable[[Array], Array], right: Array) -> Array:
        """The solutions of the shifted system, given a `solve` with J + s C + s² M."""
        base, size = self.base, self.base.field.size
        force, slip, tail = np.split(right, [size, 2 * size], axis=-1)
        force = force + base.apply_damping(slip) + shift * base.mass.apply(slip)
        u, tail = np.split(solve(np.concatenate([force, tail], axis=-1)), [size], axis=-1)
        return np.concatenate([u, (shift * self.moving * u - slip) / self.unit, tail], axis=-1)


class _ShiftedCompanion(Shifted):
    def __init__(self, pencil: Companion, shift: float, quadratic: Shifted) -> None:
        self.pencil, self.shift, self.layout = pencil, shift, pencil.layout
        self.inverse, self.exact = quadratic.inverse, quadratic.exact
        self._companion, self._quadratic = pencil, quadratic

    def solve(self, vectors: Array, accuracy: float) -> Array:
        return self._companion.eliminated(
            self.shift, lambda right: self._quadratic.solve(right, accuracy), vectors
        )

    @property
    def sign(self) -> int | None:
        return self._quadratic.sign


class _ComplexShiftedCompanion(ComplexShifted):
    def __init__(self, pencil: Companion, shift: complex) -> None:
        self.pencil, self.shift = pencil, shift
        self._companion, self._quadratic = pencil, quadratic_at(pencil.base, shift)

    def solve(self, vectors: Array, accuracy: float) -> Array:
        return self._companion.eliminated(
            self.shift, lambda right: self._quadratic.solve(right, accuracy), vectors
        )


def real_transform(pencil: Pencil, shift: float, slot: str) -> Shifted:
    """`shifted`, for a pencil that may be a companion."""
    if not isinstance(pencil, Companion):
        return shifted(pencil, shift, slot)
    return _ShiftedCompanion(pencil, shift, shifted(pencil.base, shift**2, slot, damped=shift))


def transform_at(
    pencil: Pencil, shift: complex, slot: str = "outlying"
) -> Shifted | ComplexShifted:
    """The factorisation for any shift. It leaves that of the step alone."""
    if not shift.imag:
        return real_transform(pencil, shift.real, slot)
    if isinstance(pencil, Companion):
        return _ComplexShiftedCompanion(pencil, shift)
    return ComplexShifted(pencil, shift)


def first_order(operator: Shifted, unit: float) -> Shifted:
    """The step's factorisation of J + shift M as one of the companion, if it can serve as that."""
    pencil, shift = Companion.of(operator.pencil, unit), float(np.sqrt(operator.shift))
    if shift and operator.pencil.damping is not None:
        return real_transform(pencil, shift, "damped")
    return _ShiftedCompanion(pencil, shift, operator)
