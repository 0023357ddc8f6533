"""The relative scales of the unknown's components and of the equations.

The measurements use only ratios that a change of units leaves alone, so they find the same
physical sizes in any units.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from p2px.errors import ConvergenceError
from p2px.linalg.eigen.slow import power_of_two
from p2px.linalg.layout import Array, padded
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import Shifted, shifted
from p2px.problem.components import Components
from p2px.problem.equations import Equations
from p2px.results.notes import Scaling
from p2px.scaling.reach import reach


@dataclass(frozen=True)
class _Balancing:
    alike: float = 4.0
    """Components within this factor of each other keep their scales: the measure is no finer."""
    harmless: float = 1024.0
    """An imbalance of the linear algebra below this costs three digits at most, and is left."""
    passes: int = 30
    """Of Ruiz's iteration. Each halves the logarithm of the imbalance."""
    least_shift: float = 1e-9
    """Beside the fastest rate: enough to make a singular Jacobian invertible."""
    linear: float = 1e-6
    """A smaller relative change of the Jacobian is none."""
    accuracy: float = 1e-2
    """Of iterative solves."""


_BALANCING = _Balancing()


def linear_balance(equations: Equations, y: Array) -> Scaling:
    """Factors with which every equation's force gives a response of about its own size.

    That is all that Newton's method and the eigensolvers need. It is Ruiz's equilibration of the
    small matrix of those responses, and it changes the present factors as little as it can.
    """
    if equations.space.component_count == 1:
        return equations.scaling
    pencil = equations.linearise(y)
    try:
        operator = shifted(pencil, _BALANCING.least_shift * pencil.fastest_rate or 1.0)
        parts = Components(equations)
        responses = parts.sizes(_responses(operator, parts))
    except ConvergenceError:  # whoever solves next will say why
        return equations.scaling
    sizes, factors = _equilibrated(responses, pencil.jacobian.is_symmetric)
    return _with_linear_factors(equations.scaling, sizes, factors)


def block_balance(equations: Equations, y: Array) -> Scaling:
    """Factors that give the Jacobian's blocks one size. A preconditioner needs them before it can
    serve `linear_balance`, while a factorisation equilibrates by itself."""
    if equations.space.component_count == 1 or equations.solver.options.direct:
        return equations.scaling
    pencil, parts = equations.linearise(y), Components(equations)
    blocks = parts.sizes(pencil.jacobian.apply(parts.apart(pencil.random(5001))))
    if not np.isfinite(blocks).all():
        return equations.scaling
    rows, columns = _equilibrated(blocks, pencil.jacobian.is_symmetric)
    return _with_linear_factors(equations.scaling, 1 / columns, 1 / rows)


def _equilibrated(matrix: Array, is_symmetric: bool) -> tuple[Array, Array]:
    """What the columns and the rows are divided by, so that the largest entry of each is 1."""
    if is_symmetric:
        matrix = np.sqrt(matrix) * np.sqrt(matrix.T)
    columns, rows = np.ones((2, len(matrix)))
    for _ in range(_BALANCING.passes):
        scaled = matrix / columns / rows[:, None]
        columns *= np.sqrt(_or_one(scaled.max(axis=0)))
        rows *= np.sqrt(_or_one(scaled.max(axis=1)))
    return columns, rows


def _with_linear_factors(scaling: Scaling, sizes: Array, factors: Array) -> Scaling:
    if max(_spread(sizes), _spread(factors)) <= _BALANCING.harmless:
        return scaling
    return _with_factors(scaling, sizes / sizes.max(), factors / sizes)


def natural_balance(
    equations: Equations, y: Array, operator: Shifted, spans: Mapping[str, float]
) -> Scaling:
    """Factors with which each component matters as much as the others."""
    return balance_and_extents(equations, y, operator, spans)[0]


def balance_and_extents(
    equations: Equations,
    y: Array,
    operator: Shifted,
    spans: Mapping[str, float],
    tolerated: float = 1.0,
) -> tuple[Scaling, dict[str, float]]:
    """Those factors, and how far each parameter can go before some component's Jacobian is another.

    The state is moved along one smooth direction for each component, and along the branch, as far
    as the problem stays roughly linear. A component's scale is the most that it changes on the
    way. `spans` limit the changes of the parameters, and name those that vary. `operator` is
    the Jacobian at y, shifted away from any critical mode. An imbalance up to `tolerated` is left.
    """
    if equations.space.component_count == 1:
        return equations.scaling, {}
    try:
        components = _Components(equations, y, operator)
        return components.balance(spans, max(tolerated, _BALANCING.alike)), components.extents
    except ConvergenceError:
        return equations.scaling, {}


class _Components:
    """The measurements of `natural_balance`, which share one factorisation."""

    def __init__(self, equations: Equations, y: Array, operator: Shifted) -> None:
        self._equations, self._y, self._parts = equations, y, Components(equations)
        self._operator, pencil = operator, operator.pencil
        shapes = pencil.random(5000)
        for _ in range(2):  # the second pass makes algebraic components smooth too
            shapes = self._solved(pencil.apply_mass(self._parts.apart(shapes)))
            shapes /= _or_one(self._parts.sizes(shapes).max(axis=1))[:, None]
        self._shapes = padded(shapes[:, : equations.size], len(equations.names))
        """A smooth change of each component that has a time derivative, with what it drives."""
        # An algebraic component that nothing drives here still answers to a force.
        self._responses = _responses(operator, self._parts)
        tests = np.zeros((len(shapes), equations.size))
        for source in (
            shapes,
            *(np.tile(v, (len(shapes), 1)) for v in (*shapes, *self._responses)),
        ):
            own = self._parts.apart(source)
            sizes = self._parts.sizes(own).diagonal()
            is_missing = (self._parts.sizes(tests).diagonal() == 0) & (sizes > 0)
            tests[is_missing] = own[is_missing] / sizes[is_missing, None]
        self._tests = padded(tests, len(equations.names))
        """Each component by itself, with a size of 1."""
        self._forces = self._jacobian_on_tests(y)
        self.extents: dict[str, float] = {}
        """The reach of each parameter along the branch, once `balance` has measured it."""

    def balance(self, spans: Mapping[str, float], tolerated: float) -> Scaling:
        equations, y, parts = self._equations, self._y, self._parts
        state = parts.sizes(y)
        guess = max(state.max(), equations.scaling.field) or 1.0
        reaches = np.array([self._reach(shape, guess) for shape in self._shapes])
        for index, distance in enumerate(reaches):
            # A linear component has no reach of its own, though what it drives may have.
            if distance < np.inf and self._effect(distance * self._own(index)) < _BALANCING.linear:
                reaches[index] = np.inf
        moves = [r * shape for r, shape in zip(reaches, self._shapes, strict=True) if r < np.inf]
        linear = list(self._shapes[reaches == np.inf])
        for name, span in spans.items():
            slope = self._slope(name)
            extent = self._reach(slope, min(span, abs(equations.values(y)[name]) or 1.0), span)
            self.extents[name] = extent
            moves += [extent * slope] if extent < np.inf else []
            linear[:0] = [] if extent < np.inf else [slope]
        sizes = np.max([state * (reaches == np.inf), *map(parts.sizes, moves)], axis=0)
        # A component that the others drive only through a nonlinear term shows here alone. Half
        # the moves stay clear of overflow, and give a quarter of a quadratic term.
        moved = (
            y
            + sum((padded(move[: equations.size], len(equations.names)) for move in moves), 0 * y)
            / 2
        )
        remainder = equations.residual(moved) - equations.residual(y)
        remainder -= equations.derivative(y, moved - y)
        if equations.layout.is_finite(remainder):
            sizes = np.maximum(sizes, 4 * parts.sizes(self._solved(remainder)))
        else:
            moved = y
        for direction in [*linear, *linear]:
            sizes = _extended(sizes, parts.sizes(direction))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        if not np.isfinite(sizes).all():
            return equations.scaling
        scaling = equations.scaling
        if np.isfinite(reaches).any():
            scaling = replace(scaling, field=power_of_two(sizes.max()))
        sizes = np.ones(len(sizes)) if _spread(sizes) <= tolerated else sizes / sizes.max()
        return _with_factors(scaling, sizes, self._equation_factors(sizes, moved))

    def _equation_factors(self, sizes: Array, moved: Array) -> Array:
        """Those beyond `sizes`. Coupled equations share one if they are symmetric, and stay so."""
        responses = self._parts.sizes(self._responses)
        factors = _or_one((responses / sizes).max(axis=1)) / sizes
        if _spread(factors) <= _BALANCING.harmless:
            return np.ones(len(sizes))
        pencil = self._equations.linearise(moved)
        if _is_symmetric(pencil):
            coupling = self._parts.sizes(pencil.jacobian.apply(self._tests[:, : pencil.field.size]))
            groups = connected_components(coupling > 0, directed=False)[1]
            factors = np.array([factors[groups == group].max() for group in groups])
        return factors

    def _slope(self, name: str) -> Array:
        """The branch's direction, as if no mode were slower than the typical one."""
        equations = self._equations
        unit = equations.layout.unit(equations.size + equations.names.index(name))
        force = equations.derivative(self._y, unit)
        if not equations.layout.is_finite(force):
            return unit
        return unit - padded(self._solved(force), len(unit) - len(force))

    def _own(self, index: int) -> Array:
        """A component's own part of its shape."""
        return padded(self._parts.apart(self._shapes[index])[index], len(self._equations.names))

    def _reach(self, direction: Array, guess: float, most: float = np.inf) -> float:
        if not self._equations.layout.norm(direction):
            return np.inf
        return reach(lambda distance: self._effect(distance * direction), guess, most)

    def _effect(self, move: Array) -> float:
        """The spectral radius of the Jacobian's relative change, component by component."""
        change = self._jacobian_on_tests(self._y + move) - self._forces
        if not self._equations.layout.is_finite(change):
            return np.inf
        if not self._equations.layout.sum(np.count_nonzero(change)):
            return 0.0
        coupling = self._parts.sizes(self._solved(change))
        is_finite = np.isfinite(coupling).all()
        return float(np.abs(np.linalg.eigvals(coupling)).max()) if is_finite else np.inf

    def _jacobian_on_tests(self, y: Array) -> Array:
        return np.array([self._equations.derivative(y, test) for test in self._tests])

    def _solved(self, right: Array) -> Array:
        return self._operator.solve(right, _BALANCING.accuracy)


def _responses(operator: Shifted, parts: Components) -> Array:
    """In row i: the response to a random force in equation i."""
    pencil = operator.pencil
    forces = padded(parts.apart(pencil.weights * (1 + 2 * pencil.random(5001))), pencil.layout.tail)
    responses = operator.solve(forces, _BALANCING.accuracy)
    if not np.isfinite(parts.sizes(responses)).all():
        raise ConvergenceError("The response to a force holds NaN or overflow.")
    return responses


def _extended(sizes: Array, direction: Array) -> Array:
    """Sizes for the components that have none, from a linear direction that also moves others."""
    shared = (sizes > 0) & (direction > 0)
    if not shared.any():
        return sizes if sizes.any() else direction
    return np.where(sizes > 0, sizes, direction * (sizes[shared] / direction[shared]).min())


def _with_factors(scaling: Scaling, sizes: Array, factors: Array) -> Scaling:
    """The scaling with its components' fractions times `sizes`, and its equations' factors times
    `factors`. The largest fraction stays 1, and `field` follows it."""
    old_sizes, old_factors = np.array(scaling.factors(len(sizes)))
    sizes, factors = old_sizes * sizes, old_factors / old_sizes * factors
    field = scaling.field * sizes.max()
    sizes = np.ones(len(sizes)) if _spread(sizes) < _BALANCING.alike else sizes

    def by_number(values: Array) -> dict[str, float]:
        rounded = map(power_of_two, values / values.max())
        return {str(index): value for index, value in enumerate(rounded) if value != 1}

    return replace(
        scaling,
        field=field,
        components=by_number(sizes),
        equations=by_number(factors) if _spread(factors) >= _BALANCING.alike**2 else {},
    )


def _is_symmetric(pencil: Pencil) -> bool:
    return pencil.jacobian.is_symmetric and pencil.mass.is_symmetric


def _spread(values: Array) -> float:
    return float(values.max() / values.min())


def _or_one(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)
