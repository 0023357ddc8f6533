"""The weighted norm, whose lengths depend neither on the mesh nor on any unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p2px.linalg.layout import Array, Layout, Weighted


@dataclass(frozen=True)
class _Scales:
    room: float = 2.0
    """A widened scale stays within so many times its part's size, and so comes down with it."""
    logarithmic: float = 1.5
    """The same below a `floor`. The longest step then halves the size."""
    strides: float = 100.0
    """A field's scale is confirmed if it would be crossed in so many steps."""
    overrated: float = 1e-3
    """The most by which an unconfirmed scale is lowered. Beyond that lies rounding."""
    coarser: float = 10.0
    """States have to differ by so much more than parameters do to be told apart."""
    near_zero: float = 0.01
    """Below this part of its scale, a parameter's size no longer sharpens the resolution."""


_SCALES = _Scales()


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
    floor: float = np.inf
    """Down to this, its scale shrinks with its size, so that steps are even in the logarithm."""


class WeightedNorm(Weighted):
    """‖x‖² = Σ mean(x_part²) / scale_part². The last part is the parameter that is followed.

    It never changes. The methods that give it other scales return a new one.
    """

    def __init__(self, layout: Layout, parts: Sequence[Part], scales: Array) -> None:
        self.layout = layout
        self.scales = scales
        self._parts = parts
        self._counted = np.array([part.in_arclength for part in parts])
        self._fields = np.array([part.is_field for part in parts])
        self.weights = self._spread(self._counted / scales**2)

    def rescaled(self, scales: Array) -> "WeightedNorm":
        """The norm with other scales."""
        return WeightedNorm(self.layout, self._parts, scales)

    def with_field_weight(self, weight: Array | float) -> "WeightedNorm":
        """The norm in which a mean square of the field counts as `weight` times a square of the
        parameter. There may be a weight for each component."""
        scales = self.scales.copy()
        scales[self._fields] = scales[-1] / np.sqrt(weight)
        return self.rescaled(scales)

    def adapted(self, own: Array, sizes: Array, travelled: Array) -> "WeightedNorm":
        """The norm whose scales hold the curve so far, as the axes of its plot would.

        `own` are the measured scales, `sizes` those of the parts at the end of the curve, and
        `travelled` how far each part has come, or may be trusted to go on.
        """
        # The components together count as much as one parameter does.
        shares = np.where(self._fields, np.count_nonzero(self._fields) ** 0.5, self._counted)
        widened = np.maximum(self.scales, shares * travelled)
        scales = np.maximum(
            own, np.minimum(widened, _SCALES.room * np.maximum(sizes, _SCALES.room * own))
        )
        floors = np.array([part.floor for part in self._parts])
        return self.rescaled(np.minimum(scales, np.maximum(_SCALES.logarithmic * sizes, floors)))

    @property
    def is_logarithmic(self) -> bool:
        """Whether the scale of the parameter that is followed shrinks with its size."""
        return self._parts[-1].floor < np.inf

    @property
    def counted(self) -> Array:
        """Which parts add to the length."""
        return self._counted

    def sizes(self, x: Array) -> Array:
        """The root mean square of each part."""
        if self.layout.comm.rank:
            x = np.where(np.arange(len(x)) < self.layout.counted, x, 0.0)
        squares = [(x[part.where] * part.weights) @ x[part.where] for part in self._parts]
        sizes: Array = np.sqrt(self.layout.sum(np.array(squares)))
        return sizes

    def error_weights(self, x: Array, stride: Array | float) -> Array:
        """Weights for a change relative to each part's scale, or to its size if that is larger.

        `stride` is how far each part moves in the step. The field's scale counts only as far as
        that confirms it, in case it was overrated.
        """
        sizes, scales, fields = self.sizes(x), self.scales.copy(), self._fields
        confirmed = (np.maximum(_SCALES.strides * stride, sizes) / scales)[fields].max()
        scales[fields] *= np.clip(confirmed, _SCALES.overrated, 1.0)
        return self._spread(1 / np.maximum(scales, sizes) ** 2)

    def separation(self, x: Array, change: Array) -> float:
        """The resolution at which x and x + change are just told apart. It is relative to the
        parameter's size, and coarser in the other unknowns."""
        sizes = self.sizes(x)
        units = _SCALES.coarser * np.maximum(sizes, self.scales)
        units[-1] = max(sizes[-1], _SCALES.near_zero * self.scales[-1])
        return float((self.sizes(change) / units)[self._counted].max())

    def fineness(self, x: Array, tangent: Array) -> float:
        """The factor on an error in arclength that makes it relative to the parameter's size."""
        size = max(abs(x[-1]), _SCALES.near_zero**2 * self.scales[-1])
        return float(size / max(abs(tangent[-1]), size))

    def _spread(self, factors: Array) -> Array:
        weights = np.zeros(len(self.layout))
        for part, factor in zip(self._parts, factors, strict=True):
            weights[part.where] = factor * part.weights
        return weights
