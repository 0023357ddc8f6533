"""What is known of the spectrum at one solution."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from p2px.continuation.system import Purpose
from p2px.linalg.layout import Array
from p2px.stability.collisions import Collisions


@dataclass(frozen=True)
class _Critical:
    errors: float = 30.0
    """A real part within so many times its noise cannot be told from zero."""
    real: float = 10.0
    """The same for an imaginary part."""
    singular: float = 3.0
    """A Jacobian with a growth rate within so many times its noise is factorised with a shift."""
    gap: float = 10.0
    """The ratio that sets a cluster of critical rates apart from the rest."""
    driven: float = 1e-6
    """The `forcing` above which the parameter drives a critical mode."""
    backward_error: float = 1e-5
    """The square root of the rates' accuracy: an eigenpair with a larger one is none."""
    same_shape: float = 0.5
    """The overlap from which a mode at one node is taken for one at another."""
    slack: float = 1e-7
    """In scaled arclength: how far from a real crossing its modes may be taken."""
    hopf_slack: float = 2e-10
    """The same for a Hopf point, whose frequency comes from there."""


CRITICAL = _Critical()


class Dynamics(Enum):
    """Which eigenvalues are monitored."""

    FIRST_ORDER = auto()
    """The growth rates of M u_t = -G."""
    SECOND_ORDER = auto()
    """Those of M u_tt + C u_t = -G."""
    STATIC = auto()
    """Those of M u_t = -G in their place. They give the same count if J, M and C are symmetric and
    C is not negative: the theorem of Kelvin, Tait and Chetaev."""


class Verdict(Enum):
    """How far the count can be trusted."""

    FINAL = auto()
    """No audit is needed: the factorisation has counted, the spectrum is real, or nobody asks."""
    PROVISIONAL = auto()
    """It is that of the monitored modes."""
    AUDITED = auto()
    DOUBTFUL = auto()
    """The audit has failed."""


@dataclass(frozen=True, kw_only=True)
class Stability:
    """The modes that matter, most unstable first, and the counts."""

    values: Array = field(default_factory=lambda: np.empty(0, complex))
    vectors: Array = field(default_factory=lambda: np.empty((0, 0)))
    noise: Array = field(default_factory=lambda: np.empty(0))
    """The real part below which each value counts as stable."""
    unstable: int | None = None
    sign: int | None = None
    """Of the determinant. Only its changes mean anything."""
    parity: int | None = None
    """The sign that the determinant has when no real mode is unstable."""
    neutral: Array = field(default_factory=lambda: np.empty((0, 0)))
    """The modes of continuous symmetries, which are in neither `values` nor the counts."""
    recorded: Array = field(default_factory=lambda: np.empty(0, complex))
    """The values nearest zero that the user has asked for."""
    start: Array | None = None
    """Fields from which to find the modes of a nearby solution."""
    rate: float = 1.0
    """The size of the slowest growth rates that are not near zero."""
    backward_errors: Array | None = None
    """On an event: those of the eigenpairs."""
    purpose: Purpose = Purpose.STEP
    forcing: float | None = None
    """On an event: how strongly the parameter drives the critical mode. Zero at a branch point."""
    drive: float = np.nan
    """On a vertical branch: how the parameter drives the solution along it."""
    collisions: Collisions | None = None
    """Where the problem is not symmetric."""
    is_conservative: bool = False
    """Whether oscillations stay on the imaginary axis, for want of damping."""
    dynamics: Dynamics = Dynamics.FIRST_ORDER
    balance: Array | None = None
    """The factors with which the eigensolver has weighted the components, if any."""
    is_uncounted: bool = False
    """Whether the count has been given up, so that only the modes nearest zero are followed."""
    verdict: Verdict = Verdict.FINAL
    discovered: bool = False
    """Whether its neighbour lacks a mode that matters, and has to be observed again."""
    delay: float = 0.0
    """By how many of the usual intervals the next audit may come later."""
    is_complete: bool = False
    """Whether an audit has shown that every mode of interest is among the nearest."""
    ceiling: float = np.inf
    """The frequency above which its audit has not looked for slow growth."""

    @cached_property
    def parts(self) -> Array:
        """The real parts, or the margins of the modes whose real parts say nothing."""
        if self.collisions is None:
            return self.values.real
        return np.where(self.collisions.by_margin, self.collisions.margins, self.values.real)

    @property
    def distance(self) -> float:
        """From the nearest change of stability, over the typical rate."""
        return float(np.abs(self.parts).min(initial=np.inf)) / self.rate

    @property
    def slow_rates(self) -> Array:
        """The sizes of the values, in the unit of the ratio of the Jacobian to the mass."""
        sizes: Array = np.abs(self.values)
        return sizes**2 if self.dynamics is Dynamics.SECOND_ORDER else sizes

    @property
    def copies_of_critical(self) -> int:
        """2 if the rate nearest the axis is one of two that have collided, else 1."""
        pairs = self.collisions
        return 1 + (pairs is not None and bool(pairs.by_margin[np.abs(self.parts).argmin()]))

    @property
    def count(self) -> int | None:
        """The number of unstable modes, as the user is told it."""
        return None if self.verdict is Verdict.DOUBTFUL else self.unstable

    @property
    def clearly_unstable(self) -> int:
        """The count without the modes that are all but critical."""
        barely = self.growing & (self.parts <= CRITICAL.errors * self.noise)
        return (self.unstable or 0) - int(np.count_nonzero(barely))

    def of_modes(self, chosen: Array) -> "Stability":
        """The same with only these modes, in this order."""
        errors, pairs = self.backward_errors, self.collisions
        return replace(
            self,
            values=self.values[chosen],
            vectors=self.vectors[chosen],
            noise=self.noise[chosen],
            backward_errors=None if errors is None else errors[chosen],
            collisions=None if pairs is None else pairs[chosen],
        )

    @cached_property
    def growing(self) -> Array:
        """Which of the values are unstable."""
        growing: Array = self.parts > self.noise
        return growing

    @cached_property
    def oscillating(self) -> Array:
        """Which of the values are complex."""
        oscillating: Array = np.abs(self.values.imag) > CRITICAL.real * self.noise
        if self.collisions is None:
            return oscillating
        return np.where(self.collisions.by_margin, ~self.collisions.is_stationary, oscillating)

    @property
    def real_parity(self) -> int | None:
        """A sign that changes whenever a real growth rate crosses zero."""
        return self.sign or (None if self.unstable is None else (-1) ** self.unstable)

    def of_rank(self, rank: int) -> int | None:
        """The index of the value with so many to its right, if it is at hand."""
        index = rank - self._first
        return index if self.unstable is not None and 0 <= index < len(self.values) else None

    def nearest_zero(self) -> int | None:
        """The index of the smallest value."""
        sizes = np.where(np.isfinite(self.parts), np.abs(self.values), np.inf)
        return int(sizes.argmin()) if len(sizes) else None

    @cached_property
    def _first(self) -> int:
        """The rank of the first value."""
        return (self.unstable or 0) - int(np.count_nonzero(self.growing))

    def real_part(self, index: int) -> float:
        """Of one of the values, with the sign that the count gives it."""
        part, noise = float(self.parts[index]), float(self.noise[index])
        if self.purpose is Purpose.ROOT or abs(part) > noise:
            return part
        # A rate that only touches zero sinks into the noise near it, and has not changed sign.
        return np.nan if self.purpose is Purpose.INSIDE else -noise

    def ranked(self, rank: int) -> float:
        """The real part of the mode with so many to its right. It is continuous along a branch."""
        if self.unstable is None:
            return np.nan
        index = rank - self._first
        if not 0 <= index < len(self.values):
            return np.inf if index < 0 else -np.inf
        return self.real_part(index)

    def has_collided(self, rank: int) -> bool:
        """Whether the mode of this rank is unstable by a collision that is not far behind."""
        index, pairs = self.of_rank(rank), self.collisions
        return index is not None and pairs is not None and bool(pairs.has_collided[index])

    def by_margin(self, rank: int) -> int | None:
        """As `of_rank`, with the modes in the order of their margins."""
        index, pairs = self.of_rank(rank), self.collisions
        if index is None or pairs is None:
            return index
        return int(np.lexsort((-pairs.margins, ~self.growing))[index])

    def ranked_margin(self, rank: int) -> float:
        """As `ranked`, for a mode that goes unstable by a collision."""
        index, pairs = self.by_margin(rank), self.collisions
        if index is None or pairs is None:
            return self.ranked(rank)
        is_clear = self.purpose is Purpose.ROOT or abs(self.parts[index]) > self.noise[index]
        return float(pairs.margins[index]) if is_clear else self.real_part(index)

    def determinant(self) -> float:
        """A function with the determinant's zeros and sign, and without its exponential growth."""
        if self.sign is None:
            return np.nan
        if (index := self.nearest_zero()) is None:
            return self.sign * np.inf
        is_paired = self.collisions is not None and self.collisions.by_margin[index]
        size = float(abs(self.values[index]))
        return self.sign * size * (min(size / self.rate, 1.0) if is_paired else 1.0)


def flips(values: Array, shift: float) -> int:
    """The sign of det J over that of det(J + shift M)."""
    between = (values.imag == 0) & ((values.real > 0) != (values.real > shift))
    return -1 if np.count_nonzero(between) % 2 else 1
