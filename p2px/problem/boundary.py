"""Dirichlet conditions of either kind, as degrees of freedom and values."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.spatial import KDTree
from ufl.corealg.traversal import traverse_unique_terminals

from p2px.errors import ProblemError
from p2px.linalg.layout import Array
from p2px.parallel import together
from p2px.problem import compat
from p2px.problem.block_forms import flattened, shaped
from p2px.problem.blocks import BlockSpace, entries, innermost, owned_size, value_shape
from p2px.problem.calculus import contains
from p2px.problem.conditions import Dirichlet
from p2px.problem.nodes import Nodes
from p2px.problem.periodic import Periodicity
from p2px.problem.submeshes import on_mesh

Expr = ufl.core.expr.Expr

_SAME_POINT = 1e-12  # of the mesh's extent: the rounding of coordinates


@dataclass(frozen=True)
class Condition:
    """One Dirichlet condition."""

    dofs: Array
    """Those that this rank owns."""
    value: Any
    """A UFL expression, an array of numbers, or DOLFINx's `DirichletBC`."""
    parameters: tuple[str, ...]
    """Those in the value. A `DirichletBC` has at most one, and its value is that parameter."""
    block: int
    component: tuple[int, ...] = ()
    """The path to the subspace in its block."""
    cells: Array | None = None
    """The cells that touch `dofs`."""


@dataclass(frozen=True)
class Setting:
    """What conditions are resolved against."""

    u: Any
    V: BlockSpace
    nodes: Nodes
    parameters: Mapping[str, Any]
    periodicity: Periodicity | None


def resolve(bc: Any, setting: Setting, label: str) -> list[Condition]:
    """Find what a condition selects, and check it. Collective."""
    V = setting.V
    block = _block_of(bc, V, label)
    if isinstance(bc, Dirichlet):
        facets = _facets(bc.where, bc.space.mesh, setting.periodicity, label)
        conditions = [_from_own(part, block, facets, setting, label) for part in _parts(bc, label)]
    else:
        dofs, owned = bc.dof_indices()
        names = _parameter_in(bc, setting.parameters)
        conditions = [Condition(V.offsets[block] + np.array(dofs[:owned]), bc, names, block)]
    if not V.mesh.comm.allreduce(sum(len(condition.dofs) for condition in conditions)):
        raise ProblemError(
            f"{label} selects nothing. Check `where` against the mesh's coordinates (use "
            "numpy.isclose, not ==), that the sides are not all periodic, and that the element "
            "has degrees of freedom there."
        )
    return conditions


def _block_of(bc: Any, V: BlockSpace, label: str) -> int:
    if isinstance(bc, Dirichlet):
        space = getattr(bc.space, "_cpp_object", None)
    elif isinstance(bc, fem.DirichletBC):
        space = getattr(bc.function_space, "_cpp_object", bc.function_space)
    else:
        raise ProblemError(
            f"{label} is a {type(bc).__name__}. Use p2px.Dirichlet or dolfinx.fem.dirichletbc."
        )
    wholes = [each._cpp_object for each in V.spaces]
    blocks = [i for i, w in enumerate(wholes) if isinstance(space, type(w)) and w.contains(space)]
    if not blocks:
        raise ProblemError(
            f"{label} is on another space than the unknown. Build it on u.function_space or one "
            "of its subspaces, V.sub(i), not on a collapsed or a second copy."
        )
    if len(blocks) > 1:
        raise ProblemError(
            f"{label} could hold u[{blocks[0]}] or u[{blocks[1]}], which share a function space. "
            "Give each block a space of its own, such as V.clone()."
        )
    return blocks[0]


def _parts(bc: Dirichlet, label: str) -> list[Dirichlet]:
    """A condition for each subspace, where DOLFINx cannot interpolate into the whole."""
    element = bc.space.ufl_element()
    if not element.is_mixed and not element.is_symmetric:
        return [bc]
    value, parts = _value(bc, label), []
    scalars = flattened(value) if isinstance(value, Expr) else value.ravel().tolist()
    for leaf, (lower, upper) in zip(innermost(bc.space), entries(bc.space), strict=True):
        own, mirrored = ([scalars[place] for place in places] for places in (lower, upper))
        if not isinstance(value, Expr) and not np.allclose(own, mirrored, rtol=1e-10, atol=0):
            raise ProblemError(f"The value of {label} is not symmetric, and its space is.")
        if isinstance(value, Expr) and (lower != upper).any():
            own = [(own[0] + mirrored[0]) / 2]
        parts.append(Dirichlet(leaf, shaped(own, value_shape(leaf)), bc.where))
    return parts


def _parameter_in(bc: Any, parameters: Mapping[str, Any]) -> tuple[str, ...]:
    value = getattr(bc.g, "_cpp_object", bc.g)
    return tuple(name for name, constant in parameters.items() if constant._cpp_object is value)


def _from_own(bc: Dirichlet, block: int, facets: Array, setting: Setting, label: str) -> Condition:
    V, mesh, parameters = setting.V, bc.space.mesh, setting.parameters
    size = bc.space.dofmap.bs
    if callable(bc.where) and not mesh.comm.allreduce(len(facets)):
        dofs = _lone_nodes(bc.space, block, _marker(bc.where, label), setting)
    else:
        dofs = fem.locate_dofs_topological(bc.space, mesh.topology.dim - 1, facets)
        dofs = (size * dofs[:, None] + np.arange(size)).ravel()
        dofs = dofs[dofs < owned_size(V.spaces[block])]
    cells = np.flatnonzero(np.isin(size * bc.space.dofmap.list, dofs).any(axis=1)).astype(np.int32)
    value = _value(bc, label)
    if contains(value, setting.u):
        raise ProblemError(
            f"The value of {label} contains the unknown. Write it as a boundary term in G."
        )
    names = tuple(name for name in parameters if contains(value, parameters[name]))
    path = tuple(bc.space.component())
    return Condition(V.offsets[block] + dofs, value, names, block, path, cells)


def _lone_nodes(
    space: Any, block: int, marker: Callable[[Array], Array], setting: Setting
) -> Array:
    """The degrees of freedom in their block that a condition on the position selects."""
    V, nodes, size = setting.V, setting.nodes, space.dofmap.bs
    comm, x = V.mesh.comm, nodes.coordinates
    own = (size * np.unique(space.dofmap.list)[:, None] + np.arange(size)).ravel()
    own = V.offsets[block] + own[own < owned_size(V.spaces[block])]
    own = own[~np.isnan(x[own, 0])]
    dofs = own[together(comm, lambda: marker(x[own].T))]
    if space.ufl_element().discontinuous:
        dofs = _one_at_a_point(dofs, nodes, comm)
    if setting.periodicity is not None:  # a copy is held by holding its original too
        relation = setting.periodicity.relation()
        masters = np.concatenate(comm.allgather(relation.masters[np.isin(relation.slaves, dofs)]))
        dofs = np.union1d(dofs, np.intersect1d(own, masters - V.first))
    return np.asarray(dofs - V.offsets[block])


def _one_at_a_point(dofs: Array, nodes: Nodes, comm: Any) -> Array:
    """Several cells have a discontinuous node at one point. To hold them all would take away more
    equations than the one that a pressure can spare."""
    x, components, keys = nodes.coordinates[dofs], nodes.components[dofs], nodes.keys[dofs]
    low, high = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
    extent = np.max(comm.allgather(high), axis=0) - np.min(comm.allgather(low), axis=0)
    if (extent > _SAME_POINT * np.ptp(nodes.box, axis=0).max()).any():
        return dofs
    # The least key names the same node on any partition.
    everyone = comm.allreduce(list(zip(components.tolist(), keys.tolist(), strict=True)))
    least = dict(sorted(everyone, reverse=True))
    return dofs[np.isin(keys, np.array(list(least.values()), np.uint64))]


def _marker(where: Callable[[Array], Any], label: str) -> Callable[[Array], Array]:
    def marker(x: Array) -> Array:
        chosen = np.asarray(where(x))
        if chosen.dtype != bool or chosen.shape not in ((), x.shape[1:]):
            raise ProblemError(
                f"`where` of {label} must return True or False for each column of x, as "
                "numpy.isclose(x[0], 1) does."
            )
        return np.broadcast_to(chosen, x.shape[1:]).copy()

    return marker


def _facets(where: Any, mesh: Any, periodicity: Periodicity | None, label: str) -> Array:
    facet = mesh.topology.dim - 1
    mesh.topology.create_connectivity(facet, facet + 1)
    if where is None:
        boundary: Array = meshes.exterior_facet_indices(mesh.topology)
        if periodicity is None:
            return boundary
        if periodicity.lattice is None:
            raise ProblemError(
                f"{label} needs where=, since a MultiPointConstraint does not tell which sides "
                "are periodic. Select the sides that are to be held."
            )
        return np.setdiff1d(boundary, periodicity.sides(mesh).facets).astype(np.int32)
    if callable(where):
        marker = _marker(where, label)
        located: Array = together(
            mesh.comm, lambda: meshes.locate_entities_boundary(mesh, facet, marker)
        )
        _warn_of_lone_points(mesh, located, marker, label)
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


def _warn_of_lone_points(
    mesh: Any, facets: Array, marker: Callable[[Array], Array], label: str
) -> None:
    """A point that is selected together with facets is not held, and that must not go unseen."""
    facet, comm = mesh.topology.dim - 1, mesh.comm
    if not facet or not comm.allreduce(len(facets)):
        return
    on_boundary = compat.vertices(mesh, facet, meshes.exterior_facet_indices(mesh.topology))
    held = np.concatenate(comm.allgather(compat.vertices(mesh, facet, facets).reshape(-1, 3)))
    x = on_boundary.reshape(-1, 3)
    # The ragged rim of a patch is within a few facets of it.
    reach = 3 * np.linalg.norm(np.ptp(on_boundary, axis=1), axis=1).repeat(on_boundary.shape[1])
    chosen = together(comm, lambda: marker(x.T))
    lone = x[chosen][KDTree(held).query(x[chosen])[0] > reach[chosen]]
    if found := comm.allreduce(lone[:1, : mesh.geometry.dim].round(12).tolist()):
        warnings.warn(
            f"`where` of {label} selects facets, which are held, and also the point "
            f"{tuple(found[0])}, which is not. Give that point a Dirichlet of its own.",
            RuntimeWarning,
            stacklevel=5,
        )


def _value(bc: Dirichlet, label: str) -> Any:
    shape = value_shape(bc.space)
    value = bc.value
    if callable(value) and not isinstance(value, Expr):
        # It could read a parameter's value, and would then neither follow it nor have a derivative.
        raise ProblemError(
            f"The value of {label} is a Python function. Write it in UFL, with "
            "x = ufl.SpatialCoordinate(mesh), or interpolate it into a fem.Function."
        )
    try:
        scalars = np.ravel(np.array(value, object)) if isinstance(value, tuple | list) else [value]
        if any(isinstance(entry, Expr) for entry in scalars):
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
    if isinstance(value, Expr):
        value = _on_mesh(value, bc.space.mesh, label)
    if isinstance(value, np.ndarray) and not np.isfinite(value).all():
        raise ProblemError(f"The value of {label} is {bc.value}. It must be a finite number.")
    return value


def _on_mesh(expression: Any, mesh: Any, label: str) -> Any:
    """DOLFINx interpolates only expressions on the space's own mesh, and crashes on some others."""
    terminals = traverse_unique_terminals(on_mesh(expression, mesh.ufl_domain()))
    domains = {domain for terminal in terminals for domain in terminal.ufl_domains()}
    if domains - {mesh.ufl_domain()}:
        raise ProblemError(
            f"The value of {label} has a function of another mesh. Interpolate it onto the mesh "
            "of the condition's space."
        )
    if domains:
        return expression
    shape = expression.ufl_shape
    return np.reshape([float(expression((), {}, index)) for index in np.ndindex(shape)], shape)
