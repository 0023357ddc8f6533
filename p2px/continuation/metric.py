"""Lengths that depend neither on the mesh nor on any unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2px.linalg.layout import Array, Layout, Weighted


@dataclass(frozen=True)
class Part:
    """Unknowns with a common unit: a field's component, or one number."""

    where: slice | Array
    weights: Array | float
    """They make the sum of squares a mean over the domain."""
    is_field: bool = False
    """Whether it is a component of the solution itself."""
    in_arclength: bool = True
    """Auxiliary unknowns, such as a null vector, have to converge but add no length."""


class Metric(Weighted):
    """Measures each part in its own scale. The last is the parameter that is followed."""

    def __init__(self, layout: Layout, parts: Sequence[Part], scales: Sequence[float]) -> None:
        self.layout = layout
        self._parts = parts
        self._counted = np.array([part.in_arclength for part in parts])
        self._fields = np.array([part.is_field for part in parts])
        self.stride = np.zeros(len(parts))
        """How far each part moves in the step at hand."""
        self._own_scales = np.array(scales)
        self.rescale(self._own_scales)

    @property
    def own_stride(self) -> float:
        """The length of the step at hand in the scales that the metric began with."""
        return float(np.linalg.norm(self.stride / self._own_scales * self._counted))

    def rescale(self, scales: Array) -> None:
        """Take other scales."""
        self.scales = scales
        self.weights = self._spread(self._counted / scales**2)

    def weigh(self, weight: float) -> None:
        """Count a mean square of the field as `weight` times a square of the parameter."""
        self.rescale(np.where(self._fields, self.scales[-1] / weight**0.5, self.scales))

    def grow(self, travelled: Array) -> None:
        """Widen the scales to the extent of the curve so far, as the axes of its plot would."""
        self.rescale(np.maximum(self.scales, self.sizes(travelled) * self._counted))

    def sizes(self, x: Array) -> Array:
        """The root mean square of each part."""
        x = (
            np.where(np.arange(len(x)) < self.layout.counted, x, 0.0)
            if self.layout.comm.rank
            else x
        )
        squares = [(x[part.where] * part.weights) @ x[part.where] for part in self._parts]
        sizes: Array = np.sqrt(self.layout.sum(np.array(squares)))
        return sizes

    def error_weights(self, x: Array) -> Array:
        """Weights for a change relative to each part's scale, or to its size if that is larger.

        The field's scale counts only as far as the steps bear it out, in case it was overrated.
        """
        sizes, scales, fields = self.sizes(x), self.scales.copy(), self._fields
        borne_out = (np.maximum(100 * self.stride, sizes) / scales)[fields].max()
        scales[fields] *= np.clip(borne_out, 1e-3, 1.0)
        return self._spread(1 / np.maximum(scales, sizes) ** 2)

    def separation(self, x: Array, change: Array) -> float:
        """The resolution at which x and x + change are just told apart. It is relative to the
        parameter's size, and ten times coarser in the other unknowns."""
        sizes = self.sizes(x)
        units = 10 * np.maximum(sizes, self.scales)
        units[-1] = max(sizes[-1], 0.01 * self.scales[-1])
        return float((self.sizes(change) / units)[self._counted].max())

    def _spread(self, factors: Array) -> Array:
        weights = np.zeros(len(self.layout))
        for part, factor in zip(self._parts, factors, strict=True):
            weights[part.where] = factor * part.weights
        return weights
