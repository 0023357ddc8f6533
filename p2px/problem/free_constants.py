"""Finding the components that need a `Gauge`, by trying their constants on the matrices."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from p2px.linalg.layout import Array
from p2px.linalg.matrix import each
from p2px.problem.blocks import as_list, assign, innermost, owned_values, value_size
from p2px.problem.conditions import Phase
from p2px.problem.fields import field_of, fields
from p2px.problem.forms import Forms, forms_of
from p2px.problem.gauge import Gauge
from p2px.problem.lifting import Lifting
from p2px.problem.space import ReducedSpace

if TYPE_CHECKING:
    from p2px.problem.problem import Problem


@dataclass(frozen=True)
class _Trial:
    amplitudes: tuple[float, ...] = (1e-9, 1e-3, 1e3)
    """Of the random states. The units are unknown, and G may be undefined at the larger ones."""
    change: float = 0.0137
    """Of the parameters: enough to leave a bifurcation point, and seldom their domain."""
    cancelled: float = 1e-10
    """What rounding may leave of terms that cancel, on a mesh far from the origin."""
    large_node: float = 0.61
    """Of the largest weight. Pinning a node of a tiny cell would spoil the matrix's condition."""


_TRIAL = _Trial()


def gauges_of(problem: "Problem") -> list[Gauge]:
    """One for each component whose constant is in no equation, mass or constraint, at any state
    and parameters, and whose equations add up to a number that the unknown cannot change."""
    space, constants = problem._space, _candidates(problem)
    if not constants:
        return []
    forms, has_been_tried = forms_of(problem), False
    for _ in _generic_states(forms):
        for role in (*problem._dynamics, "jacobian"):
            if constants and (kept := _null_vectors(forms, role, constants)) is not None:
                constants, has_been_tried = kept, has_been_tried or role == "jacobian"
        constants = {index: c for index, c in constants.items() if not _is_constrained(forms, c)}
        if not constants:
            break
    return [
        _gauge(forms, index, space.expand(constant))
        for index, constant in constants.items()
        if has_been_tried
    ]


def constant_in(space: ReducedSpace, component: int) -> Array | None:
    """The free unknowns of the function that is 1 in a component, if the conditions allow it."""
    is_own = space.nodes.components == component
    full = is_own.astype(float)
    if not space.full.is_finite(space.nodes.coordinates[is_own]):
        leaves = [(i, leaf) for i, V in enumerate(space.V.spaces) for leaf in innermost(V)]
        block, leaf = leaves[component]
        element = leaf.ufl_element()
        if value_size(leaf) > 1 or getattr(element, "is_real", False) or element.is_quadrature:
            return None
        function = space.V.function()
        part: fem.Function = as_list(function)[block]
        for index in leaf.component():
            part = part.sub(index)
        part.interpolate(lambda x: np.ones(x.shape[1]))
        full = owned_values(function)
    free: Array = full[space.free]
    gap = space.full.norm(space.expand(free, centred=False) - full)
    return free if gap <= _TRIAL.cancelled * space.full.norm(full) else None


def _candidates(problem: "Problem") -> dict[int, Array]:
    """The default mass acts on every component, and a constant then has dynamics of its own. Only
    a scalar beside a vector field is taken for a pressure whose mass the user has not removed."""
    space = problem._space
    components = list(range(space.component_count)) if space.component_count > 1 else []
    if not problem._dynamics:
        sizes = [value_size(field) for field in fields(space.V)]
        has_vector = len(sizes) > 1 and 1 < space.V.mesh.geometry.dim in sizes
        components = [i for i in components if has_vector and sizes[field_of(space.V)[i]] == 1]
    constants = {index: constant_in(space, index) for index in components}
    return {index: constant for index, constant in constants.items() if constant is not None}


def _generic_states(forms: Forms) -> Iterator[None]:
    """Set one state after another, each with parameters of its own."""
    space, problem, lifting = forms.space, forms.problem, Lifting(forms)
    for seed, amplitude in enumerate(_TRIAL.amplitudes):
        defaults = dict.fromkeys(forms.constants, 0.0) | problem._defaults
        forms.set_parameters(
            {
                name: value + _TRIAL.change * np.sqrt(2 + index) * (value or amplitude)
                for index, (name, value) in enumerate(defaults.items())
            }
        )
        free = owned_values(problem.u)[space.free] + amplitude * (2 + space.random(seed)) / 3
        assign(forms.u, space.expand(free, lifting.derivative()))
        yield


def _null_vectors(forms: Forms, role: str, constants: dict[int, Array]) -> dict[int, Array] | None:
    """The constants that are null vectors on both sides, or None if the matrix is not finite."""
    space, assembler = forms.space, forms.matrix((role,))
    mat = space.reduce(assembler.assemble())
    work: tuple[Any, Any] = mat.createVecs()
    images = {
        index: [
            each(product, *work, constant * np.array([np.ones(len(constant)), space.random(0)]))
            for product in (mat.mult, mat.multTranspose)
        ]
        for index, constant in constants.items()
    }
    for item in (*work, mat, assembler):
        item.destroy()
    if not space.layout.is_finite(np.array(list(images.values()))):
        return None

    def is_null(index: int, image: Array) -> bool:
        # Each component of the equations has units of its own.
        squares = [np.bincount(space.components, row**2, space.component_count) for row in image]
        remainders, terms = space.layout.sum(np.array(squares, float))
        is_coupled = bool(forms.problem._dynamics) or np.delete(terms, index).any()
        acts = role != "jacobian" or (terms.any() and is_coupled)
        return bool(acts and (remainders <= _TRIAL.cancelled**2 * terms).all())

    return {i: c for i, c in constants.items() if all(is_null(i, image) for image in images[i])}


def _is_constrained(forms: Forms, constant: Array) -> bool:
    """Whether a constraint changes with the constant. A `Phase` fixes another symmetry."""
    for name, condition in forms.problem.constraints.items():
        if not isinstance(condition, Phase):
            terms = forms.vector(("row", name)) * constant
            total, size = forms.space.layout.sum(np.array([terms.sum(), np.abs(terms).sum()]))
            if abs(total) > _TRIAL.cancelled * size:
                return True
    return False


def _gauge(forms: Forms, component: int, constant: Array) -> Gauge:
    space = forms.space
    forms.set_function("mode", constant)
    integrals = forms.assembled(("action", "product"))
    weights = (space.restrict(integrals) * constant[space.free]).clip(0)
    large = space.free[weights >= _TRIAL.large_node * space.layout.largest(weights.max(initial=0))]
    # The least key names the same node on any partition.
    keys = space.nodes.keys[large]
    _, rank = min(space.comm.allgather((int(keys.min()) if len(keys) else 2**64, space.comm.rank)))
    node = large[[keys.argmin()]] if rank == space.comm.rank else large[:0]
    volume = float(space.full.dot(integrals, constant))
    return Gauge(component, space.full, constant, integrals / volume, volume, node)
