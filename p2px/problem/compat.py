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
