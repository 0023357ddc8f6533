"""Dirichlet conditions of either kind, as degrees of freedom and values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl.corealg.traversal import traverse_unique_terminals

from p2px.errors import ProblemError
from p2px.linalg.layout import Array
from p2px.parallel import together
from p2px.problem.calculus import contains
from p2px.problem.conditions import Dirichlet
from p2px.problem.nodes import Nodes, owned_size
from p2px.problem.periodic import axes_of, facets_on_sides


@dataclass(frozen=True)
class Condition:
    """One Dirichlet condition."""

    dofs: Array
    """Those that this rank owns."""
    value: Any
    """A UFL expression, an array of numbers, or DOLFINx's `DirichletBC`."""
    parameters: tuple[str, ...]
    """Those in the value. A `DirichletBC` has at most one, and its value is that parameter."""
    component: tuple[int, ...] = ()
    """The path to the subspace."""
    cells: Array | None = None
    """The cells that touch `dofs`."""


def resolve(
    bc: Any, u: Any, parameters: Mapping[str, Any], nodes: Nodes, periodic: Any, label: str
) -> list[Condition]:
    """Find what a condition selects, and check it. Collective."""
    V = u.function_space
    if isinstance(bc, Dirichlet):
        space = getattr(bc.space, "_cpp_object", None)
    elif isinstance(bc, fem.DirichletBC):
        space = getattr(bc.function_space, "_cpp_object", bc.function_space)
    else:
        raise ProblemError(
            f"{label} is a {type(bc).__name__}. Use p2px.Dirichlet or dolfinx.fem.dirichletbc."
        )
    if not isinstance(space, type(V._cpp_object)) or not V._cpp_object.contains(space):
        raise ProblemError(
            f"{label} is on another space than the unknown. Build it on u.function_space or one "
            "of its subspaces, V.sub(i), not on a collapsed or a second copy."
        )
    if isinstance(bc, Dirichlet):
        parts = _unmixed(bc, label)
        conditions = [_from_own(part, u, parameters, nodes, periodic, label) for part in parts]
    else:
        dofs, owned = bc.dof_indices()
        conditions = [Condition(np.array(dofs[:owned]), bc, _parameter_in(bc, parameters))]
    if not V.mesh.comm.allreduce(sum(len(condition.dofs) for condition in conditions)):
        raise ProblemError(
            f"{label} selects nothing. Check `where` against the mesh's coordinates (use "
            "numpy.isclose, not ==), that the sides are not all periodic, and that the element "
            "has degrees of freedom on the boundary."
        )
    return conditions


def _unmixed(bc: Dirichlet, label: str) -> list[Dirichlet]:
    """One condition for each part of a mixed space, into which DOLFINx cannot interpolate."""
    if not bc.space.ufl_element().is_mixed:
        return [bc]
    value, first, parts = _value(bc, label), 0, []
    for index in range(bc.space.num_sub_spaces):
        space = bc.space.sub(index)
        rows = first + np.arange(np.prod(space.value_shape, dtype=int)).reshape(space.value_shape)
        first += rows.size
        if isinstance(value, ufl.core.expr.Expr):
            part = np.vectorize(lambda row: value[int(row)], otypes=[object])(rows).tolist()
        else:
            part = value[rows].tolist()
        parts += _unmixed(Dirichlet(space, part, bc.where), label)
    return parts


def _parameter_in(bc: Any, parameters: Mapping[str, Any]) -> tuple[str, ...]:
    value = getattr(bc.g, "_cpp_object", bc.g)
    return tuple(name for name, constant in parameters.items() if constant._cpp_object is value)


def _from_own(
    bc: Dirichlet, u: Any, parameters: Mapping[str, Any], nodes: Nodes, periodic: Any, label: str
) -> Condition:
    V = u.function_space
    mesh = V.mesh
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension - 1, dimension)
    facets = _facets(bc.where, mesh, nodes, periodic, label)
    dofs = fem.locate_dofs_topological(bc.space, dimension - 1, facets)
    block = bc.space.dofmap.bs
    dofs = (block * dofs[:, None] + np.arange(block)).ravel()
    dofs = dofs[dofs < owned_size(V)]
    cells = np.flatnonzero(np.isin(block * bc.space.dofmap.list, dofs).any(axis=1))
    value = _value(bc, label)
    symbolic = isinstance(value, ufl.core.expr.Expr)
    if symbolic and contains(value, u):
        raise ProblemError(
            f"The value of {label} contains the unknown. Write it as a boundary term in G."
        )
    names = tuple(name for name in parameters if symbolic and contains(value, parameters[name]))
    return Condition(dofs, value, names, tuple(bc.space.component()), cells.astype(np.int32))


def _facets(where: Any, mesh: Any, nodes: Nodes, periodic: Any, label: str) -> Array:
    facet = mesh.topology.dim - 1
    if where is None:
        if not isinstance(periodic, str | None):
            raise ProblemError(
                f"{label} needs where=, since a MultiPointConstraint does not tell which sides "
                "are periodic. Select the sides that are to be held."
            )
        sides = facets_on_sides(mesh, nodes.box, axes_of(periodic), sides=(0, 1))
        return np.setdiff1d(meshes.exterior_facet_indices(mesh.topology), sides).astype(np.int32)
    if callable(where):

        def marker(x: Array) -> Array:
            chosen = np.asarray(where(x))
            if chosen.dtype != bool or chosen.shape not in ((), x.shape[1:]):
                raise ProblemError(
                    f"`where` of {label} must return True or False for each column of x, as "
                    "numpy.isclose(x[0], 1) does."
                )
            return np.broadcast_to(chosen, x.shape[1:]).copy()

        located: Array = together(
            mesh.comm, lambda: meshes.locate_entities_boundary(mesh, facet, marker)
        )
        return located
    facets, index_map = np.asarray(where), mesh.topology.index_map(facet)
    valid = not facets.size or (
        facets.dtype.kind in "iu"
        and facets.ndim == 1
        and 0 <= facets.min() <= facets.max() < index_map.size_local + index_map.num_ghosts
    )
    if mesh.comm.allreduce(not valid):
        raise ProblemError(
            f"`where` of {label} must be a function x -> bool, or an array of facet numbers such "
            "as facet_tags.find(1)."
        )
    return facets.astype(np.int32)


def _value(bc: Dirichlet, label: str) -> Any:
    shape = tuple(bc.space.value_shape)
    value = bc.value
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        # It could read a parameter's value, and would then neither follow it nor have a derivative.
        raise ProblemError(
            f"The value of {label} is a Python function. Write it in UFL, with "
            "x = ufl.SpatialCoordinate(mesh), or interpolate it into a fem.Function."
        )
    try:
        entries = np.ravel(np.array(value, object)) if isinstance(value, tuple | list) else [value]
        if any(isinstance(entry, ufl.core.expr.Expr) for entry in entries):
            value = ufl.as_tensor(value) if isinstance(value, tuple | list) else value
            if shape and not value.ufl_shape:
                value = ufl.as_tensor(np.full(shape, value, object).tolist())
            given = value.ufl_shape
        else:
            value = np.array(value, float)
            value = value if value.ndim else np.full(shape, value)
            given = value.shape
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"The value of {label} must be a number, a tuple or a UFL expression: {error}"
        ) from error
    if given != shape:
        raise ProblemError(
            f"The value of {label} has shape {given}, and its space has shape {shape}. Give one "
            "value for each component, or use V.sub(i)."
        )
    if isinstance(value, ufl.core.expr.Expr):
        value = _on_mesh(value, bc.space.mesh, label)
    if isinstance(value, np.ndarray) and not np.isfinite(value).all():
        raise ProblemError(f"The value of {label} is {bc.value}. It must be a finite number.")
    return value


def _on_mesh(expression: Any, mesh: Any, label: str) -> Any:
    """DOLFINx interpolates only expressions on the space's own mesh, and crashes on some others."""
    terminals = traverse_unique_terminals(expression)
    domains = {domain for terminal in terminals for domain in terminal.ufl_domains()}
    if domains - {mesh.ufl_domain()}:
        raise ProblemError(
            f"The value of {label} has a function, a constant or a coordinate of another mesh. "
            "Build it on the unknown's mesh."
        )
    if domains:
        return expression
    shape = expression.ufl_shape
    return np.reshape([float(expression((), {}, index)) for index in np.ndindex(shape)], shape)
