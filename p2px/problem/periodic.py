"""Which degrees of freedom are copies of which, on a periodic domain."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
from dolfinx import mesh as meshes
from scipy.spatial import KDTree

from p2px.errors import ProblemError
from p2px.linalg.layout import Array
from p2px.parallel import together
from p2px.problem.nodes import Nodes, innermost, owned_size

_TOLERANCE = 1e-8  # of the domain's extent along each axis


@dataclass(frozen=True)
class Relation:
    """Each slave is the sum of its masters times their coefficients. One entry for each pair."""

    slaves: Array
    """Owned, and numbered locally."""
    masters: Array
    """Numbered globally."""
    coefficients: Array


def axes_of(periodic: Any) -> list[int]:
    """The numbers of the axes named in `periodic`. A user's own constraint names none."""
    return sorted(map("xyz".index, periodic)) if isinstance(periodic, str) else []


def on_sides(x: Array, box: Array, axes: list[int], side: int) -> Array:
    """For each axis and each point in the rows of `x`: is it on the low (0) or high (1) side?"""
    near: Array = np.abs(x[:, axes] - box[side, axes]) <= _TOLERANCE * np.ptp(box, axis=0)[axes]
    return near


def relation_of(V: Any, nodes: Nodes, periodic: Any) -> Relation:
    """The relation for `Problem`'s argument: from dolfinx_mpc where it is installed. Collective."""
    if not isinstance(periodic, str):
        return from_constraint(V, periodic)
    # Matching comes first on either stack, since it is what names a node without a partner.
    matched = by_matching(V, nodes, axes_of(periodic))
    if find_spec("dolfinx_mpc") is None:
        return matched
    # dolfinx_mpc seeks masters to an absolute tolerance, and says nothing when it finds none or a
    # wrong one: on a tiny domain, or where the sides differ in their last digits.
    found = from_constraint(V, constraint_for(V, nodes, axes_of(periodic)))
    return matched if V.mesh.comm.allreduce(int(_entries(found) != _entries(matched))) else found


def _entries(relation: Relation) -> set[tuple[int, int, float]]:
    rounded = relation.coefficients.round(10)
    entries = zip(relation.slaves, relation.masters, rounded, strict=True)
    return {entry for entry in entries if entry[2]}


def by_matching(V: Any, nodes: Nodes, axes: list[int]) -> Relation:
    """Pair each node on a high side with its image on the low sides, corners in one step."""
    comm = V.mesh.comm
    if comm.allreduce(int(np.isnan(nodes.coordinates).any())) or not comm.allreduce(
        int(nodes.continuous.any())
    ):
        raise ProblemError(
            "periodic= with axes needs continuous elements with point values, such as Lagrange."
        )
    for axis in axes:
        if not comm.allreduce(len(facets_on_sides(V.mesh, nodes.box, [axis], sides=(1,)))):
            raise ProblemError(
                f"The mesh has no flat side at its largest {'xyz'[axis]}, so periodic= has nothing "
                "to identify. For other shapes, pass a dolfinx_mpc.MultiPointConstraint."
            )
    extent = np.ptp(nodes.box, axis=0)
    extent[extent == 0] = 1.0
    labels = np.column_stack([(nodes.coordinates - nodes.box[0]) / extent, nodes.components])
    first = V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs
    low, high = (
        on_sides(nodes.coordinates, nodes.box, axes, side) & nodes.continuous[:, None]
        for side in (0, 1)
    )
    # Only the sides are shared: one dimension fewer than the unknowns.
    mine = np.flatnonzero((low | high).any(axis=1))
    shared = comm.allgather((labels[mine], first + mine))
    tree = KDTree(np.concatenate([part for part, _ in shared]))
    numbers = np.concatenate([part for _, part in shared])

    def partners(dofs: Array, flipped: Array) -> Array:
        images = labels[dofs]
        images[:, axes] = np.where(flipped, 1 - images[:, axes], images[:, axes])
        distances, found = tree.query(images)
        if (lonely := dofs[distances > 10 * _TOLERANCE]).size:
            where = tuple(nodes.coordinates[lonely[0], : V.mesh.geometry.dim].round(12).tolist())
            raise ProblemError(
                f"The periodic sides do not match: the node at {where} has no partner on the "
                "opposite side. Use a mesh whose opposite sides have the same nodes, or pass a "
                "dolfinx_mpc.MultiPointConstraint as periodic=."
            )
        result: Array = numbers[found]
        return result

    together(comm, lambda: partners(mine, (low | high)[mine]))
    slaves = np.flatnonzero(high.any(axis=1))
    masters = together(comm, lambda: partners(slaves, high[slaves]))
    return Relation(slaves, masters, np.ones(len(slaves)))


def constraint_for(V: Any, nodes: Nodes, axes: list[int]) -> Any:
    """A finalized dolfinx_mpc constraint that identifies the opposite sides."""
    import dolfinx_mpc

    mesh, box = V.mesh, nodes.box

    def image(x: Array) -> Array:
        moved = x.copy()
        moved[axes] -= on_sides(x.T, box, axes, 1).T * np.ptp(box, axis=0)[axes, None]
        return moved

    facets = facets_on_sides(mesh, box, axes, sides=(1,))
    tags = meshes.meshtags(mesh, mesh.topology.dim - 1, facets, np.ones(len(facets), np.int32))
    constraint = dolfinx_mpc.MultiPointConstraint(V)
    for subspace in innermost(V):
        if not subspace.ufl_element().discontinuous:
            constraint.create_periodic_constraint_topological(subspace, tags, 1, image, [])
    constraint.finalize()
    return constraint


def facets_on_sides(mesh: Any, box: Array, axes: list[int], sides: tuple[int, ...]) -> Array:
    """The boundary facets that lie in the low (0) or high (1) sides."""
    found = [np.empty(0, np.int32)]
    for axis in axes:
        for side in sides:

            def marker(x: Array, axis: int = axis, side: int = side) -> Array:
                return on_sides(x.T, box, [axis], side)[:, 0]

            found.append(meshes.locate_entities_boundary(mesh, mesh.topology.dim - 1, marker))
    return np.unique(np.concatenate(found))


def from_constraint(V: Any, constraint: Any) -> Relation:
    """Read the slaves, masters and coefficients of a finalized `MultiPointConstraint`."""
    dofmap = constraint.function_space.dofmap
    block = dofmap.index_map_bs
    slaves = np.array(constraint.slaves)
    slaves = slaves[slaves < owned_size(V)]
    coefficients, offsets = constraint.coefficients()
    entries = np.concatenate(
        [np.empty(0, int), *(np.arange(offsets[slave], offsets[slave + 1]) for slave in slaves)]
    )
    local = np.asarray(constraint.masters.array)[entries]
    masters = dofmap.index_map.local_to_global((local // block).astype(np.int32)) * block
    counts = np.diff(offsets)[slaves]
    # A slave without masters is held at zero.
    idle = slaves[counts == 0]
    return Relation(
        np.concatenate([np.repeat(slaves, counts), idle]),
        np.concatenate([masters + local % block, np.zeros(len(idle), int)]),
        np.concatenate([np.asarray(coefficients)[entries], np.zeros(len(idle))]),
    )
