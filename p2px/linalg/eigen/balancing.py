"""Weights for the components under which the shift-inverted operator is nearly normal.

The scales of a run follow the nonlinearity. So a velocity, which enters linearly, may be measured
in a unit a million times too large for its modes, and their rates would lose six digits.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from p2px.linalg.layout import Array
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import Shifted


@dataclass(frozen=True)
class _Balancing:
    accuracy: float = 1e-3
    """Of iterative solves."""
    sweeps: int = 20
    """Of Osborne's iteration, which needs two or three for each component in a chain."""
    harmless: float = 16.0
    """Factors within this ratio are not worth having."""


_BALANCING = _Balancing()


def balancing_factors(operator: Shifted, components: Array, count: int) -> Array | None:
    """A factor for the size of each component, or None if they are in balance.

    Osborne's iteration evens out the rows and columns of the matrix of responses: that of each
    component to a smooth shape in each other.
    """
    pencil, masks = operator.pencil, components == np.arange(count)[:, None]
    masks = masks & pencil.massive

    def sizes(fields: Array) -> Array:
        squares: Array = pencil.field.sum((pencil.weights * fields**2) @ masks.T)
        return np.sqrt(squares)

    def transformed(fields: Array) -> Array:
        right = pencil.apply_mass(fields)
        return operator.solve(right, _BALANCING.accuracy)[..., : pencil.field.size]

    shapes = masks * transformed(transformed(pencil.random(5000)[None]))
    lengths = np.diag(sizes(shapes))
    responses = sizes(transformed(shapes)).T / np.where(lengths > 0, lengths, np.inf)
    # A coupling that goes one way only is made no larger than the components' own responses.
    own = np.diag(responses).max()
    np.fill_diagonal(responses, 0.0)
    factors = np.ones(count)
    for index in np.tile(np.arange(count), _BALANCING.sweeps):
        row = np.linalg.norm(responses[index] * factors[index] / factors)
        column = np.linalg.norm(responses[:, index] * factors / factors[index])
        if max(row, own) and max(column, own):
            factors[index] *= np.sqrt(max(column, own) / max(row, own))
    if not _BALANCING.harmless < factors.max() / factors.min() < np.inf:
        return None
    return np.asarray(2 ** np.round(np.log2(factors / factors.max())))


def balanced(operator: Shifted, factors: Array) -> Shifted:
    """The same operator, whose pencil weights each unknown with its factor."""
    pencil = operator.pencil
    return with_pencil(operator, replace(pencil, weights=pencil.weights * factors**2))


def with_pencil(operator: Shifted, pencil: Pencil) -> Shifted:
    """The same operator with a pencil that differs only in its weights."""
    other = copy(operator)
    other.pencil = pencil
    return other
