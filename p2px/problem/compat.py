"""The differences between DOLFINx 0.9 and later versions."""

from typing import Any


def interpolation_points(V: Any) -> Any:
    """The reference points at which the element of `V` takes its values."""
    points = V.element.interpolation_points
    return points() if callable(points) else points


def geometry_dofmap(mesh: Any) -> Any:
    """For each cell of this rank, ghosts too, its rows of `mesh.geometry.x`."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def ghosting_partitioner() -> Any:
    """The default cell partitioner, with a ghost cell behind each facet between two ranks."""
    from dolfinx.mesh import GhostMode, create_cell_partitioner

    try:
        return create_cell_partitioner(GhostMode.shared_facet, 2)
    except TypeError:  # 0.9 does not ask how many cells may share a facet
        return create_cell_partitioner(GhostMode.shared_facet)


def release_ufl_caches() -> None:
    """Let go of the meshes of forms that UFL has differentiated.

    In Python 3.13, `singledispatchmethod` keeps every object that it has been called on. Newer
    UFL uses it for its algorithms, which remember the expressions that they have seen.
    """
    import ufl.corealg

    base = getattr(getattr(ufl.corealg, "dag_traverser", None), "DAGTraverser", None)
    classes = [base] if base else []
    for each in classes:
        classes += each.__subclasses__()
        for method in vars(each).values():
            getattr(method, "_method_cache", {}).clear()
