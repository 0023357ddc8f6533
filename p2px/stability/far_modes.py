"""Modes that matter although they are far from zero: fast-growing or oscillatory ones.

Each group of them gets a factorisation at a shift of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.companion import transform_at
from p2px.linalg.eigen.shift_invert import Modes, Request, nearest
from p2px.linalg.eigen.slow import SHIFT
from p2px.linalg.layout import TINY, Array
from p2px.linalg.pencil import Pencil

WEAKLY_DAMPED = -0.3
"""Re σ / |σ| above which an oscillation is monitored."""


@dataclass(frozen=True)
class _FarModes:
    most_shifts: int = 100
    """At one point. Beyond it the count is given up, with a warning."""
    most_in_a_disc: int = 10
    """More modes converge too slowly from the disc's centre."""
    rim: float = 0.9
    """Of the central disc's radius: inside it no mode is missing."""
    may_leave: float = 0.7
    """Of that radius: a mode beyond it may be outside at the next point."""
    well_inside: float = 0.3
    """Of that radius: a mode within it cannot be."""
    beside: float = 0.01
    """Of a value: how far its shift is put to the right, so as not to be singular."""
    complex_shift: float = 0.2
    """Of a value: from this imaginary part on, a real shift is too far away."""
    mirror: float = 1.2
    """The partner of a mode in a collision is at most so many times farther from the axis."""
    group: float = 0.6
    """Of a shift: the modes so near it are refined together."""
    same_shape: float = 0.5
    """The overlap, and the relative distance, of one mode at neighbouring points."""
    same_mode: float = 0.95
    """The overlap of one mode found twice at one point."""
    same_value: float = 1e-4
    """And the least relative distance allowed between its two values."""
    factors: tuple[float, ...] = (2.5, 6.0, 15.0, 40.0, 0.4)
    """By which a lost unstable mode may have moved in one step."""
    sure: float = 0.1
    """The largest relative error of a value that is at hand."""
    on_axis: float = 1e-8
    """Of a value: a smaller real part is its error."""
    overlap: float = 0.7
    """Of a disc's radius: half the stretch of the axis that it is trusted to cover."""
    real: float = 1e-6
    """Of a value: a smaller imaginary part is the error of a complex shift."""


_FAR = _FarModes()


class _CrowdedError(Exception):
    """A disc holds too many modes to find them all from its centre."""


def grows(values: Array) -> Array:
    """Which values are to the right of the axis by more than the eigensolver's error."""
    growing: Array = values.real > _FAR.on_axis * np.abs(values)
    return growing


def of_interest(values: Array, growing: Array, stable: int) -> Array:
    """The indices of the unstable modes and of so many of the least damped oscillations, one of
    each conjugate pair."""
    damping = values.real / np.maximum(np.abs(values), TINY)
    weak = np.flatnonzero(~growing & (values.imag > 0) & (damping > WEAKLY_DAMPED))
    weakest = weak[np.argsort(-damping[weak], kind="stable")[:stable]]
    return np.concatenate([np.flatnonzero(growing & (values.imag >= 0)), weakest])


class ModeSet:
    """The modes around zero, and those that are added from farther out, each once."""

    def __init__(
        self, pencil: Pencil, central: Modes, rate: float, error: Callable[[Array], Array]
    ) -> None:
        self.values, self.vectors = central.values, central.vectors
        self._central = len(central.values)
        self._pencil = pencil
        self._radius = central.radius
        self._rate = rate
        self._error = error
        self._shifts = 0

    @property
    def unstable(self) -> int:
        """How many of the modes grow."""
        return int(np.count_nonzero(grows(self.values)))

    @property
    def is_central(self) -> bool:
        """Whether none has been added."""
        return len(self.values) == self._central

    def is_inside(self, value: complex) -> bool:
        """Whether a value lies where only the search around zero can add it."""
        return abs(value) <= _FAR.rim * self._radius

    def refine(self, values: Array, vectors: Array, are_new: bool = False) -> None:
        """Find the modes of a nearby solution, or of an audit, wherever they are now."""
        order = np.lexsort((-np.abs(values), ~grows(values)))
        pending = [index for index in order if abs(values[index]) > _FAR.may_leave * self._radius]

        def is_at_hand(value: complex, vector: Array) -> bool:
            # In a flow, an unstable mode may well look like its stable neighbours together.
            if are_new:
                return self._has(value, vector, _FAR.same_value, _FAR.same_mode)
            among = self.values.real > -value.real if grows(np.array(value)) else None
            return self._has(value, vector, _FAR.same_shape, _FAR.same_shape, among)

        while pending := [i for i in pending if not is_at_hand(values[i], vectors[i])]:
            value = values[pending[0]]
            centre = value + min(
                _FAR.beside * abs(value), _FAR.well_inside * max(self._rate, abs(value.real))
            )
            centre = (
                centre
                if abs(centre.imag) > _FAR.complex_shift * abs(centre)
                else complex(abs(centre))
            )
            group = [
                pending[0],
                *(i for i in pending[1:] if abs(values[i] - centre) < _FAR.group * abs(centre)),
            ]

            def count(found: Array, size: int = len(group), centre: complex = centre) -> int:
                # The mode may have gone, and then there is nothing near.
                near = found[np.abs(found - centre) < _FAR.overlap * abs(centre)]
                unstable = np.flatnonzero(grows(near[: 3 * (size + 2)]))
                # It takes its partner in a collision along, which is as near the axis.
                farthest = _FAR.mirror * np.abs(near[:size].real).max(initial=0.0)
                beside = np.abs(near[size : size + 1].real) < farthest + _FAR.beside * abs(centre)
                wanted = size + int(bool(centre.imag) and beside.any())
                return max(min(wanted, len(near)), int(unstable.max(initial=-1)) + 1)

            request = Request(count, self._error, self._rate, depth=2)
            self._add(centre, request, vectors[group, : self._pencil.field.size])
            pending = [i for i in pending[1:] if i not in group or grows(values[i : i + 1])[0]]

    def recover(self, values: Array, vectors: Array, unstable: int) -> None:
        """Search farther out for those of a neighbour's unstable modes that `refine` has missed.

        `unstable` is the neighbour's count. A mode leaves it by crossing the axis, never by being
        lost, so this raises if one is nowhere to be found.
        """
        for value, vector in zip(values, vectors, strict=True):
            for factor in (*_FAR.factors, None):
                if (
                    self.unstable >= unstable
                    or abs(value) < _FAR.well_inside * self._radius
                    or self._has(value, vector, np.inf, _FAR.same_shape)
                ):
                    break
                if factor is None:
                    raise ConvergenceError("An unstable mode has moved too fast to be followed.")
                self.refine(np.array([factor * value]), vector[None])

    def cover(self, low: float, high: float) -> None:
        """Find the modes along a stretch of the imaginary axis, with overlapping discs."""
        covered, radius = max(low, _FAR.rim**2 * self._radius), np.inf
        while covered < high:
            # No disc comes near the real axis, with all its modes.
            radius = min(2 * radius, covered, max(high - covered, SHIFT * covered))
            while not self._add_disc(
                complex(_FAR.beside * radius, covered + _FAR.overlap * radius), radius
            ):
                radius /= 4
            covered += 2 * _FAR.overlap * radius

    def _add_disc(self, centre: complex, radius: float) -> bool:
        """Add all the modes in a disc, unless it is crowded."""

        def count(found: Array) -> int:
            inside = int(np.count_nonzero(np.abs(found - centre) < radius))
            if inside > _FAR.most_in_a_disc:
                raise _CrowdedError
            return inside

        try:
            self._add(centre, Request(count, self._error, self._rate, depth=8), None)
        except _CrowdedError:
            return False
        return True

    def _add(self, centre: complex, request: Request, start: Array | None) -> None:
        self._shifts += 1
        if self._shifts > _FAR.most_shifts:
            raise ConvergenceError("There are too many modes near the imaginary axis to follow.")
        if start is not None and not centre.imag:
            start = np.vstack([start.real, start.imag])
        # Any number near the shift has a small residual, so the error must be small beside that.
        request = replace(
            request,
            error=lambda values: np.minimum(
                self._error(values), _FAR.beside * abs(values - centre)
            ),
        )
        modes, known = nearest(transform_at(self._pencil, centre), request, start), len(self.values)
        for value, vector in zip(modes.values, modes.vectors, strict=True):
            if abs(value.imag) <= _FAR.real * abs(value):
                largest = max(vector.real, vector.imag, key=lambda v: float(self._norm(v)))
                found = [(complex(value.real), largest / self._norm(largest))]
            else:
                found = [(value, vector), (value.conjugate(), vector.conj())]
                if value.imag < 0 and np.isclose(modes.values, found[1][0], _FAR.sure**2, 0).any():
                    continue
            # Inside the central disc nothing is missing, and this is the less accurate copy.
            # Near a collision two modes are all but parallel, so their values must agree too.
            spread = min(_FAR.sure, _FAR.same_value + 2 * _FAR.sure * abs(value.real) / abs(value))
            earlier = np.arange(len(self.values)) < known
            if not (self.is_inside(value) or self._has(*found[0], spread, _FAR.same_mode, earlier)):
                self.values = np.append(self.values, [value for value, _ in found])
                self.vectors = np.vstack([self.vectors, *(vector for _, vector in found)])

    def _has(
        self,
        value: complex,
        vector: Array,
        spread: float,
        overlap: float,
        among: Array | None = None,
    ) -> bool:
        """Whether a mode lies in the span of those that are at hand with about its value."""
        field, weights = self._pencil.field, self._pencil.weights
        is_near = np.abs(self.values - value) <= spread * abs(value)
        near = self.vectors[is_near if among is None else is_near & among, : field.size]
        if not len(near):
            return False
        products = field.dot(near * weights, np.vstack([near, vector[: field.size]]))
        overlaps = products[:, -1]
        mix = np.linalg.lstsq(products[:, :-1], overlaps, rcond=_FAR.same_value)[0]
        return bool(abs(np.vdot(overlaps, mix)) > overlap**2)

    def _norm(self, vector: Array) -> Array:
        norm: Array = self._pencil.field.norm(
            vector[: self._pencil.field.size], self._pencil.weights
        )
        return norm
