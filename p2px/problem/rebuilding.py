"""A DOLFINx mesh and its tags from a saved run, for points that lie on an adapted mesh."""

from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dolfinx_mesh
from numpy.typing import NDArray

from p2px.parallel import together
from p2px.problem.compat import geometry_dofmap, ghosting_partitioner
from p2px.problem.matching import match_cells
from p2px.results.storage.layout import Table
from p2px.results.storage.meshes import UNTAGGED, SavedSpace, Tags


def tag_tables(mesh: Any, tags: Sequence[Any]) -> list[Tags]:
    """Mesh tags by owned cell, which needs no numbering of facets or edges. Collective."""
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    tables = []
    for tag in tags:
        entities = _entities(mesh, tag.dim)
        values = np.full(entities.max(initial=-1) + 1, UNTAGGED)
        values[tag.indices] = tag.values
        tables.append((tag.dim, values[entities[:cells]]))
    return tables


def rebuild(comm: Any, saved: SavedSpace) -> tuple[Any, list[Any]]:
    """The saved mesh, spread over `comm`, and its tags. Collective."""
    record = saved.record
    layout, tables = together(comm, lambda: (saved.read_layout(), saved.tags()))
    element = basix.ufl.element(
        "Lagrange",
        layout.cell_type,
        layout.geometry.degree,
        lagrange_variant=basix.LagrangeVariant[record["geometry_variant"]],
        shape=(record["dimension"],),
    )

    def share(rows: NDArray[Any]) -> NDArray[Any]:
        return np.array(np.array_split(rows, comm.size)[comm.rank], order="C")

    mesh = dolfinx_mesh.create_mesh(
        comm,
        cells=share(layout.geometry.rows),
        x=share(layout.coordinates[:, : record["dimension"]]),
        e=ufl.Mesh(element),
        partitioner=ghosting_partitioner(),
    )
    geometry = Table(layout.geometry.degree, layout.geometry.nodes, True, geometry_dofmap(mesh))
    match = together(comm, lambda: match_cells(mesh.geometry.x, geometry, layout))
    tags = []
    for dimension, table in tables:
        topology = basix.topology(element.cell_type)
        places = np.array([np.isin(topology[0], e).ravel() for e in topology[dimension]], float)
        entities = _entities(mesh, dimension)
        values = np.full(entities.max(initial=-1) + 1, UNTAGGED)
        np.maximum.at(values, entities, match.entries(places, places, table))
        tagged = np.flatnonzero(values != UNTAGGED).astype(np.int32)
        tags.append(dolfinx_mesh.meshtags(mesh, dimension, tagged, values[tagged].astype(np.int32)))
    return mesh, tags


def _entities(mesh: Any, dimension: int) -> NDArray[np.int32]:
    """For each cell, ghosts too, its entities of this dimension."""
    topology = mesh.topology
    topology.create_entities(dimension)
    topology.create_connectivity(topology.dim, dimension)
    each = len(basix.topology(basix.CellType[topology.cell_type.name])[dimension])
    return np.asarray(topology.connectivity(topology.dim, dimension).array).reshape(-1, each)
