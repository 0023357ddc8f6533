"""The conditions that p2px adds to DOLFINx's own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """A Dirichlet condition whose value may contain parameters.

    Args:
        space: The space of the unknown or of one of its blocks, or a subspace such as
            `V.sub(0)`.
        value: A number, a tuple or a UFL expression, such as a `fem.Function`. A number serves for
            every component.
        where: `x -> bool`, or an array of facets. By default the whole boundary, less any
            periodic sides. It must be given if `periodic` is a `MultiPointConstraint`. A function
            that selects no boundary facet holds the nodes that it selects, such as one point.
            Of the nodes that a discontinuous element has at one point, it holds one.
    """

    space: Any
    value: Any
    where: Callable[[Any], Any] | ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Phase:
    """The constraint that picks one solution from the orbit of a continuous symmetry.

    It holds the step from the previous point orthogonal to the symmetry. While the generator
    vanishes it is dormant and its parameter is held; it becomes active on switching.

    Args:
        generator: The symmetry's action on the unknown, with the unknown's shape: `u.dx(0)` for
            a translation, `as_vector([-u[1], u[0]])` for a gauge symmetry. If `u` is a list, a list
            with an entry for each block.
    """

    generator: Any
