"""A component that is determined only up to a constant, as the pressure of an enclosed flow is.

The constant is then a right and a left null vector of the Jacobian at every state. So one node of
the component is left out of the free unknowns, together with its equation. The user's functions
have the mean zero, and so have the test functions, so that the choice of that node has no effect.
"""

from dataclasses import dataclass

import numpy as np

from p2px.linalg.layout import Array, Layout


@dataclass(frozen=True)
class Gauge:
    """The arrays are over the degrees of freedom that this rank owns. Methods are collective."""

    component: int
    layout: Layout
    constant: Array
    """The function that is 1 in the component, and 0 in the others."""
    mean: Array
    """The functional that takes the component's mean."""
    volume: float
    """Of the component's mesh."""
    node: Array
    """The degree of freedom that is left out. It is empty on all ranks but one."""

    def centred(self, full: Array) -> Array:
        """A function less its mean."""
        centred: Array = full - self.layout.dot(self.mean, full) * self.constant
        return centred

    def pinned(self, full: Array) -> Array:
        """A function less the constant that makes it zero at the node."""
        level = self.layout.sum(np.sum(full[self.node] / self.constant[self.node]))
        pinned: Array = full - level * self.constant
        return pinned

    def balanced(self, assembled: Array) -> Array:
        """A linear form with test functions whose mean is zero: the transpose of `centred`."""
        balanced: Array = assembled - self.layout.dot(self.constant, assembled) * self.mean
        return balanced
