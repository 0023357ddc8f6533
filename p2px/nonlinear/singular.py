"""Why a Jacobian is singular: the field in which a null vector lives, and the remedy."""

from dataclasses import dataclass

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.layout import TINY, Array, padded
from p2px.linalg.matrix import ROUNDING
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import shifted
from p2px.problem.blocks import value_size
from p2px.problem.components import Components, components_of, where
from p2px.problem.equations import Equations
from p2px.problem.fields import field_of, fields
from p2px.problem.free_constants import constant_in


@dataclass(frozen=True)
class _Search:
    shift: float = 1e-10
    """Of the fastest rate: below the slow rates of fine meshes, and above rounding."""
    iterations: int = 8
    """Of inverse iteration, each of which gains the ratio of that shift to the slowest rate."""
    margin: float = 10.0
    """Times the rounding error of a product: what a null vector's may come to."""
    change: float = 0.0137
    """Of the state and the parameters: enough to leave a bifurcation point."""
    amplitudes: tuple[float, ...] = (1e-9, 1e3)
    """Added to that change, for a state that is zero has no scale. G may be undefined at one."""


_SEARCH = _Search()

_REMEDIES = {
    "unused": (
        "It appears in no equation, or no equation is tested with its test function. Add the "
        "missing terms to G, or a Dirichlet condition where it is not needed."
    ),
    "constant": (
        "A constant can be added to it, as in a pure Neumann problem, whose sources must then add "
        "up to zero. Fix the constant with a Dirichlet condition, if only at one node, or with a "
        "constraint on its mean. If it is a pressure, give a mass= that leaves it out."
    ),
    "rigid": (
        "If that is a displacement, the body can move rigidly, and its loads must be in balance. "
        "Hold it against every translation and rotation with Dirichlet conditions, if only at "
        "single nodes, or with constraints."
    ),
    "multiplier": (
        "That field is a multiplier, such as a pressure, with modes that no equation feels. Choose "
        "a stable pair of elements, such as Taylor–Hood, or stabilise this one. Check also that "
        "no cell has all its nodes held, and that each closed part of the domain has a pressure "
        "level."
    ),
    "other": (
        "Check its boundary conditions and its equation. A conserved quantity needs a constraint, "
        "and a continuous symmetry needs a p2px.Phase."
    ),
}


@dataclass(frozen=True)
class Singularity:
    """A null vector of the Jacobian at a state."""

    message: str
    is_structural: bool
    """Whether it is one at other states and parameters too, and so marks no bifurcation."""
    lacks_equations: bool
    """Whether the discrete problem is incomplete, so that its growth rates mean nothing."""


def singularity(equations: Equations, y: Array, may_factorise: bool = True) -> Singularity | None:
    """What makes the Jacobian singular, if it is. The equations must not use the user's mass."""
    equations.anchor(y)
    pencil = equations.linearise(y)
    if not pencil.jacobian.is_finite:
        return None
    for search in (_unused, _constants, _inverse_iteration)[: 2 + may_factorise]:
        if (found := search(equations, pencil)) is not None:
            vector, remedy = found
            message = f"A null vector lives in {where(equations, vector)}. {_REMEDIES[remedy]}"
            is_structural = _is_structural(equations, y, vector)
            return Singularity(message, is_structural, remedy in ("unused", "multiplier"))
    return None


def _unused(equations: Equations, pencil: Pencil) -> tuple[Array, str] | None:
    probe = padded(pencil.random(6000), pencil.layout.tail)
    probe[equations.size :] = 1.0
    for side in (pencil.transpose(), pencil):
        is_empty = side.apply(probe)[: equations.size] == 0
        if pencil.field.sum(np.count_nonzero(is_empty)):
            return probe * padded(is_empty, pencil.layout.tail), "unused"
    return None


def _constants(equations: Equations, pencil: Pencil) -> tuple[Array, str] | None:
    space = equations.space
    gauged = [gauge.component for gauge in space.gauges]
    constants = [constant_in(space, i) for i in range(space.component_count) if i not in gauged]
    vectors = [padded(each, pencil.layout.tail) for each in constants if each is not None]
    if not (null := [vector for vector in vectors if _is_null(pencil, vector)]):
        return None
    vector = np.sum(null, axis=0)
    return vector, "rigid" if _is_in_vector_field(equations, vector) else "constant"


def _inverse_iteration(equations: Equations, pencil: Pencil) -> tuple[Array, str] | None:
    if not pencil.solver.options.direct:
        return None
    vector = padded(pencil.random(6000), pencil.layout.tail)
    try:
        operator = shifted(pencil, _SEARCH.shift * pencil.fastest_rate)
        for _ in range(_SEARCH.iterations):
            # Written as a correction, it makes up for the solves' own errors.
            vector = vector - operator.invert(pencil.apply(vector))
            vector /= pencil.layout.norm(vector)
    except ConvergenceError:
        return None
    if not _is_null(pencil, vector):
        return None
    is_own = np.isin(equations.space.components, components_of(equations, vector))
    diagonal_block = pencil.jacobian.apply(pencil.random(6000) * is_own) * is_own
    if not pencil.field.norm(diagonal_block):
        return vector, "multiplier"
    return vector, "rigid" if _is_in_vector_field(equations, vector) else "other"


def _is_in_vector_field(equations: Equations, vector: Array) -> bool:
    V = equations.space.V
    owners = field_of(V)[components_of(equations, vector)]
    return all(1 < value_size(fields(V)[field]) == V.mesh.geometry.dim for field in owners)


def _is_null(pencil: Pencil, vector: Array) -> bool:
    size, image = pencil.field.size, np.abs(pencil.apply(vector)) / _SEARCH.margin
    lengths = pencil.field.norm(pencil.rows) * pencil.field.norm(vector[:size])
    of_border = lengths + np.abs(pencil.corner) @ np.abs(vector[size:])
    is_free = (image[size:] <= _SEARCH.shift * of_border).all()
    # Only the vector's own columns count, since others may be larger by any ratio of units.
    probes = np.array([pencil.random(6002 + seed) for seed in range(4)]) * (vector[:size] != 0)
    rows = np.abs(pencil.jacobian.apply(probes)).sum(axis=0)
    relative = image[:size] / np.where(rows > 0, rows, pencil.jacobian.row_sizes + TINY**0.5)
    return bool(
        is_free and pencil.field.norm(relative) <= ROUNDING * pencil.field.norm(vector[:size])
    )


def _is_structural(equations: Equations, y: Array, vector: Array) -> bool:
    size, parts = equations.size, Components(equations)
    values = {n: v + _SEARCH.change * (v or 1.0) for n, v in equations.values(y).items()}
    varying, verdicts = equations.names[len(equations.constrained) :], []
    with Equations(
        equations.problem, values, varying, equations.dormant, None, False, equations.scaling
    ) as others:
        for amplitude in _SEARCH.amplitudes:
            change = parts.spread(_SEARCH.change * parts.sizes(y) + amplitude)
            field = y[:size] + change * equations.space.random(6001)
            moved = np.append(field, [values.get(name, 0.0) for name in equations.names])
            others.anchor(moved)
            if (pencil := others.linearise(moved)).jacobian.is_finite:
                has_equations = pencil.field.norm(pencil.jacobian.row_sizes * vector[:size])
                verdicts.append(_is_null(pencil, vector) or not has_equations)
    return bool(verdicts) and all(verdicts)
