"""From the modes at one point to its unstable count, with the errors that decide their sides."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from p2px.continuation.system import Purpose
from p2px.errors import ConvergenceError
from p2px.linalg.companion import Companion
from p2px.linalg.eigen.shift_invert import Modes
from p2px.linalg.layout import Array
from p2px.linalg.shifted import Shifted
from p2px.stability.collisions import collisions, on_axis
from p2px.stability.observation import CRITICAL, Stability, flips


@dataclass(frozen=True)
class _Errors:
    state_error: float = 1e-9
    """Of the typical rate: how far the solution's own error may move a growth rate."""
    solver_error: float = 1e-8
    """Of a growth rate: the eigensolver's error in it."""
    of_frequency: tuple[float, float] = (1e-10, 1e-8)
    """The same for the real part of an oscillation near the axis, with a direct solver and with a
    Krylov method. It is converged more closely."""
    near: float = 0.1
    """Of the typical rate: beyond it, a mode that counts for nothing may be rough."""
    side: tuple[float, float] = (1e-6, 0.03)
    """The least and the most relative error of a real part, which must keep its sign."""
    unstable: float = 1e-4
    """The most for an unstable value of an unsymmetric problem. Far from normal, numbers that are
    no rates at all can have a residual of a few per cent."""
    best: float = 1e-11
    """Of the typical rate: the error that is asked of a critical rate."""
    known: float = 1e-5
    """The same for the one that a tracked curve keeps on the axis, and of iterative solves away
    from events."""


ERRORS = _Errors()


class Wishes(Protocol):
    """What the user wants to know of the spectrum, and how to warn of what cannot be known."""

    @property
    def stability(self) -> bool: ...
    @property
    def eigenvalues(self) -> int: ...
    @property
    def frequencies(self) -> tuple[float, float] | None: ...
    def say(self, topic: str, message: str) -> None: ...


@dataclass(frozen=True)
class Counting:
    """The fields are the arguments of the monitor's `observe`."""

    monitor: Wishes
    operator: Shifted
    rate: float
    near: Sequence[Stability]
    purpose: Purpose
    critical: complex | None

    @property
    def wants_count(self) -> bool:
        """Without a determinant, branch points show only in the count, wanted or not."""
        return self.monitor.stability or self.operator.inverse.sign is None

    @property
    def counts_modes(self) -> bool:
        """Whether the count has to come from the modes, since no inertia gives it."""
        return self.operator.rates_above_shift is None and self.wants_count

    def _counted(self, central: Modes, values: Array, vectors: Array) -> Stability:
        """The stability, if these are all the modes that matter."""
        operator, near, purpose = self.operator, self.near, self.purpose
        pencil, above = operator.pencil, operator.rates_above_shift
        noise = (
            ERRORS.state_error * self.rate
            + pencil.rounding_of_rates(vectors)
            + ERRORS.solver_error * np.abs(values.real)
            + ERRORS.of_frequency[not pencil.solver.options.direct] * np.abs(values.imag)
        )
        recorded = np.argsort(np.abs(central.values), kind="stable")[: self.monitor.eigenvalues]
        self._verify(central.values[recorded], central.vectors[recorded])
        recorded = central.values[recorded]
        seen = Stability(
            values=values,
            vectors=vectors,
            rate=self.rate,
            backward_errors=pencil.backward_errors(values, vectors)
            if purpose is Purpose.ROOT
            else None,
            noise=noise,
            sign=operator.sign and operator.sign * flips(values, operator.shift),
            recorded=recorded[np.lexsort((-recorded.imag, -recorded.real))],
            start=central.start,
            purpose=purpose,
            ceiling=near[0].ceiling if near else np.inf,
        )
        if pencil.border_inertia is None and len(values):
            seen = self._with_collisions(seen)
        seen = seen.of_modes(np.lexsort((-values.imag, -seen.parts, ~seen.growing)))
        count = int(np.count_nonzero(seen.growing))
        if above is not None:
            # The factorisation speaks of the rates above its shift, and the modes tell the rest.
            return replace(seen, unstable=above + count - int((values.real > operator.shift).sum()))
        parity = near[0].parity if near else None
        if not self.counts_modes:
            return replace(seen, parity=parity)
        self._verify(seen.values[seen.growing], seen.vectors[seen.growing])
        if pencil.definite and not pencil.layout.tail:
            parity = 1
        elif parity is None and self._checks_parity:
            parity = parity_of(operator, values)
        return replace(seen, unstable=count, parity=parity)

    def _with_collisions(self, seen: Stability) -> Stability:
        pencil, near, blur = self.operator.pencil, self.near, CRITICAL.errors * seen.noise
        frequencies = on_axis(seen.values, blur)
        # Modes that are on the axis together, or for a whole step, are not passing through it.
        is_conservative = bool(frequencies) and any(other.is_conservative for other in near)
        if not near or self.purpose.ends_step or self.purpose is Purpose.START:
            stays = (
                self.critical is None
                and self.purpose.ends_step
                and len(near) == 1
                and _stays(near[0])
            )
            is_conservative |= frequencies > 1 or (frequencies > 0 and stays)
        is_conservative |= isinstance(pencil, Companion) and pencil.base.damping is None
        fields = seen.vectors[:, : pencil.field.size]
        overlaps = np.abs(pencil.field.dot(fields * pencil.weights, fields))
        pairs = collisions(seen.values, overlaps, blur, self.rate, is_conservative)
        return replace(seen, collisions=pairs, is_conservative=is_conservative)

    def _verify(self, values: Array, vectors: Array) -> None:
        """Raise unless these are eigenpairs, to the accuracy that was asked of them."""
        if not len(values):
            return
        pencil = self.operator.pencil
        asked = CRITICAL.errors * self._allowed(values) / (np.abs(values) + pencil.fastest_rate)
        errors = pencil.backward_errors(values, vectors)
        if not (errors <= CRITICAL.backward_error + asked).all():
            raise ConvergenceError(
                f"The eigensolver's value {values[errors.argmax()]:.3g} has a backward error of "
                f"{errors.max():.1e}, and so is no growth rate."
            )

    @property
    def _checks_parity(self) -> bool:
        """On an event a phase condition may degenerate, and the determinant's sign with it."""
        return self.operator.sign is not None and self.purpose is not Purpose.ROOT

    def _has_right_parity(self, seen: Stability) -> bool:
        return not self._checks_parity or seen.parity == parity_of(self.operator, seen.values)

    def _allowed(self, values: Array) -> Array:
        """The error allowed in each value: smaller near the axis, to be sure of its side."""
        size, part = np.maximum(np.abs(values), self.rate), np.abs(values.real)
        allowed: Array = np.maximum(
            part * np.clip(ERRORS.near / 2 * part / size, *ERRORS.side), ERRORS.best * size
        )
        if self.operator.pencil.border_inertia is None:
            allowed = np.where(
                values.real > 0, np.minimum(allowed, ERRORS.unstable * size), allowed
            )
        if (critical := self.critical) is not None:
            gaps = np.minimum(np.abs(values - critical), np.abs(values.conj() - critical))
            allowed = np.where(gaps < 10 * ERRORS.known * size, ERRORS.known * size, allowed)
        return allowed


def _stays(last: Stability) -> bool:
    """Whether the end of the step before had a mode on the axis too."""
    return last.purpose.ends_step and on_axis(last.values, CRITICAL.errors * last.noise) > 0


def parity_of(operator: Shifted, values: Array) -> int:
    """The sign that the determinant would have without the real unstable modes among these."""
    above = np.count_nonzero((values.imag == 0) & (values.real > operator.shift))
    return (operator.sign or 1) * (-1 if above % 2 else 1)
