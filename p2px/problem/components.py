"""Sizes of the unknown's components, whose units may differ."""

import numpy as np

from p2px.linalg.layout import Array
from p2px.problem.equations import Equations
from p2px.problem.fields import component_name, field_name, field_of

_SHARE = 1e-3  # of the largest component: a smaller part of a mode is not worth naming


class Components:
    """The components of the unknown."""

    def __init__(self, equations: Equations) -> None:
        space = equations.space
        self._index, self._count = space.components, space.component_count
        self._weights, self._layout = equations.forms.weights, space.layout

    def sizes(self, vector: Array) -> Array:
        """The root mean square of each component, of one vector or of each in a block."""
        squares = self._weights * np.atleast_2d(vector)[:, : self._layout.size] ** 2
        totals = np.array([np.bincount(self._index, row, self._count) for row in squares], float)
        return np.sqrt(self._layout.sum(totals.reshape(*vector.shape[:-1], self._count)))

    def apart(self, vectors: Array) -> Array:
        """A block with each component by itself, of one vector or of the vector in its row."""
        return vectors[..., : self._layout.size] * (self._index == np.arange(self._count)[:, None])

    def spread(self, numbers: Array) -> Array:
        """A vector of free unknowns, given a number for each component."""
        return numbers[self._index]


def where(equations: Equations, mode: Array) -> str:
    """The fields or components of the unknown in which a mode lives, as the user writes them."""
    V, present = equations.space.V, components_of(equations, mode)
    owners, names = field_of(V), []
    for field in np.unique(owners[present]):
        own = np.flatnonzero(owners == field)
        is_whole = np.isin(own, present).all()
        parts = [component_name(V, int(index)) for index in np.intersect1d(own, present)]
        names += [field_name(V, field)] if is_whole else parts
    if len(owners) == 1:
        return f"{names[0]}, the unknown's only component"
    numbers = ", ".join(map(str, present))
    return f"{' and '.join(names)} (component{'s' * (len(present) > 1)} {numbers} of the unknown)"


def components_of(equations: Equations, mode: Array) -> Array:
    """The numbers of the components in which a mode lives."""
    sizes = Components(equations).sizes(np.abs(mode))
    return np.flatnonzero(sizes >= _SHARE * sizes.max())
