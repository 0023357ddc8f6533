"""The differences between DOLFINx 0.9 and later versions."""

from typing import Any


def interpolation_points(V: Any) -> Any:
    """The reference points at which the element of `V` takes its values."""
    points = V.element.interpolation_points
    return points() if callable(points) else points
