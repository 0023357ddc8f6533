"""Counting unstable modes along a curve, with the factorisation that the step has made anyway."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from p2px.continuation.system import Purpose
from p2px.errors import ConvergenceError
from p2px.linalg import lowest
from p2px.linalg.eigen import Modes, Request, ShiftOnEigenvalueError, Start, nearest
from p2px.linalg.layout import Array
from p2px.linalg.shifted import Shifted, shifted
from p2px.systems.neutral import without_neutral
from p2px.systems.outlying import Collection, of_interest
from p2px.systems.scales import SHIFT
from p2px.systems.stability import Stability, flips

_MOST_UNSTABLE = 150
_SMALL_PROBLEM = 5000  # unknowns: below this, a wide survey costs next to nothing


@dataclass
class Watch:
    """The user's wishes for the spectrum, and the means to meet them."""

    stability: bool = True
    eigenvalues: int = 0
    frequencies: tuple[float, float] | None = None
    rate: float = 1.0
    """The size of the slowest growth rates that are not near zero."""
    sketch: Array | None = None
    """Rough slow modes, for a start."""
    surveyed_count: int | None = None
    """The start's unstable count, if it `is_complete`. That spares a second survey."""
    _begun: Start | None = None
    _said: set[str] = field(default_factory=set)

    def look(
        self,
        operator: Shifted,
        near: Sequence[Stability],
        purpose: Purpose,
        is_symmetry: Callable[[Array], bool] | None = None,
        critical: complex | None = None,
    ) -> Stability:
        """The stability at a linearisation.

        Args:
            operator: The factorisation.
            near: The stability at neighbouring solutions, the nearest first.
            purpose: How closely to look.
            is_symmetry: Tells if a mode moves the solution along a continuous symmetry. If it is
                given, neutral modes are set aside.
            critical: A growth rate that is known to be on the imaginary axis.
        """
        try:
            try:
                seen = self._look(operator, near, purpose, critical)
            except ShiftOnEigenvalueError:
                shift = 1.7 * operator.shift or SHIFT * self.rate
                seen = self._look(shifted(operator.pencil, shift, "spare"), near, purpose, critical)
        except ConvergenceError as error:
            count = None if operator.shift else operator.rates_above_shift
            if (count is None and self._counts(operator)) or self.eigenvalues:
                lost = (
                    "Hopf and double branch points" if operator.sign else "branch and Hopf points"
                )
                risk = f", and {lost} may be missed" if count is None else ""
                self.say(
                    "eigensolver",
                    f"Some growth rates or unstable counts are unknown{risk}. {error}",
                )
            parity = near[0].parity if near else None
            return Stability(unstable=count, sign=operator.sign, parity=parity)
        return seen if is_symmetry is None else without_neutral(seen, near, self.rate, is_symmetry)

    def expect(self, operator: Shifted, near: Stability) -> None:
        """Get ready to `look` at the end of a step, before the corrector's last solve."""
        if near.start is not None and operator.exact:
            request = self._request(operator, Purpose.STEP, None)
            self._begun = Start(operator, request, near.start)

    def say(self, topic: str, message: str) -> None:
        """Warn, once for each topic."""
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _counts(self, operator: Shifted) -> bool:
        """Without a determinant, branch points show only in the count, wanted or not."""
        return self.stability or operator.inverse.sign is None

    def _searches(self, operator: Shifted) -> bool:
        """Whether the count has to come from the modes."""
        return operator.rates_above_shift is None and self._counts(operator)

    def _look(
        self,
        operator: Shifted,
        near: Sequence[Stability],
        purpose: Purpose,
        critical: complex | None,
    ) -> Stability:
        pencil, above = operator.pencil, operator.rates_above_shift
        searching = self._searches(operator)
        central = self._central(operator, self._request(operator, purpose, critical), near, purpose)
        found = Collection(pencil, central, self.rate, lambda v: self._allowed(v, critical))
        if purpose is Purpose.START and self.surveyed_count not in (None, found.unstable):
            self.surveyed_count = None
            return self._look(operator, near, purpose, critical)
        discovered, parity = False, near[0].parity if near else None
        # On an event a phase condition may degenerate, and the determinant's sign with it.
        checked = operator.sign is not None and purpose is not Purpose.ROOT
        if searching:
            discovered = self._look_farther(found, operator, near, purpose)
            if pencil.definite and not pencil.layout.tail:
                parity = 1
            if checked and parity and parity != _parity(operator, found.values):
                discovered |= found.survey(shifts=5, steps=40)
        order = np.lexsort((-found.values.imag, -found.values.real))
        values = found.values[order]
        noise = 1e-9 * self.rate + 2e-16 * pencil.fastest_rate + 1e-8 * np.abs(values)
        growing = values.real > noise
        # The factorisation speaks of the rates above its shift, and the modes tell the rest.
        below = int(np.count_nonzero(growing) - np.count_nonzero(values.real > operator.shift))
        unstable = int(np.count_nonzero(growing)) if above is None else above + below
        if searching and checked:
            parity = parity or _parity(operator, values)
            if parity != _parity(operator, values):
                self.say(
                    "parity",
                    "The determinant shows a real unstable mode that the eigensolver cannot find, "
                    "so some unstable counts are unknown. Check the mass form.",
                )
                searching = False
        recorded = central.values[np.argsort(np.abs(central.values), kind="stable")]
        recorded = recorded[: self.eigenvalues]
        return Stability(
            values=values,
            vectors=found.vectors[order],
            noise=noise,
            unstable=unstable if searching or above is not None else None,
            sign=operator.sign and operator.sign * flips(values, operator.shift),
            parity=parity,
            recorded=recorded[np.lexsort((-recorded.imag, -recorded.real))],
            start=central.start,
            purpose=purpose,
            discovered=discovered,
            is_calm=found.is_calm,
            is_complete=searching and purpose is Purpose.START and found.is_central,
        )

    def _central(
        self, operator: Shifted, request: Request, near: Sequence[Stability], purpose: Purpose
    ) -> Modes:
        begun, self._begun = self._begun, None
        if begun and begun.space.transform is operator and purpose.ends_step:
            return nearest(operator, request, begun)
        # A sketch may miss a mode, so something has to check the count.
        is_checked = operator.pencil.border_inertia is not None or self.surveyed_count is not None
        start = near[0].start if near else self.sketch if is_checked else None
        if start is not None and lowest.is_suitable(operator):
            with suppress(ConvergenceError):
                return lowest.most_unstable(operator, request, start)
        return nearest(operator, request, start)

    def _request(self, operator: Shifted, purpose: Purpose, critical: complex | None) -> Request:
        """What to find of the modes around zero."""
        symmetric, searching = operator.pencil.border_inertia is not None, self._searches(operator)
        margin = 2 if symmetric else 6 if searching else 4

        def count(values: Array) -> int:
            """Past all that are at zero or asked for, and if need be on until well stable."""
            at_zero = np.abs(values) < 10 * SHIFT * self.rate
            least = max(int(np.count_nonzero(at_zero)) + 1, margin + 1, self.eigenvalues)
            if not searching:
                return least
            stable = np.flatnonzero((values.real < 0) & ~at_zero)
            enough = stable[margin - 1] + 1 if len(stable) >= margin else len(values) + margin
            if enough > _MOST_UNSTABLE:
                raise ConvergenceError(
                    f"More than {_MOST_UNSTABLE} modes are unstable. Check the sign of G: the "
                    "dynamics are M u_t = -G."
                )
            return max(least, int(enough))

        def error(values: Array) -> Array:
            allowed = self._allowed(values, critical)
            asked = np.argsort(np.abs(values), kind="stable")[: self.eigenvalues]
            digits = (2e-7 if symmetric else 2e-8) * np.maximum(np.abs(values), 0.01 * self.rate)
            if not searching:  # then all but the nearest are only for company
                allowed[1:] = np.where(
                    np.abs(values) > 0.1 * self.rate, 0.3 * np.abs(values), allowed
                )[1:]
            allowed[asked] = np.minimum(allowed, digits)[asked]
            return allowed

        # Where the factorisation counts, the modes only warn of what is coming.
        advisory = symmetric and not searching and not self.eigenvalues and purpose.ends_step
        # A mode that is all but critical stands out so much that the scouts find it at once.
        close = purpose is Purpose.ROOT or (purpose is Purpose.INSIDE and not searching)
        return Request(
            count,
            error,
            self.rate,
            depth=1 if advisory else 2 if close else 4,
            scouts=1 if advisory or not operator.exact else 2,
            accuracy=1e-9
            if self.eigenvalues or purpose in (Purpose.ROOT, Purpose.INSIDE)
            else 1e-5,
        )

    def _allowed(self, values: Array, critical: complex | None) -> Array:
        """The error allowed in each value: smaller near the axis, to be sure of its side."""
        size, part = np.maximum(np.abs(values), self.rate), np.abs(values.real)
        allowed: Array = np.maximum(part * np.clip(0.05 * part / size, 1e-6, 0.03), 1e-11 * size)
        if critical is not None:
            gaps = np.minimum(np.abs(values - critical), np.abs(values.conj() - critical))
            allowed = np.where(gaps < 1e-4 * size, 1e-5 * size, allowed)
        return allowed

    def _look_farther(
        self, found: Collection, operator: Shifted, near: Sequence[Stability], purpose: Purpose
    ) -> bool:
        for other in near:
            chosen = of_interest(other.values, other.growing)
            found.hold(other.values[chosen], other.vectors[chosen])
        for other in near[:1]:
            chosen = other.growing & (other.values.imag >= 0)
            found.recover(other.values[chosen], other.vectors[chosen], other.unstable or 0)
        symmetric = operator.pencil.border_inertia is not None
        if self.frequencies and not symmetric:
            found.cover(*self.frequencies)
        if purpose is Purpose.START and self.surveyed_count is not None:
            return False
        if purpose is Purpose.START or any(other.unstable is None for other in near):
            return found.survey(shifts=3, steps=8 if symmetric else 30)
        if purpose is Purpose.SURVEY and not symmetric:
            small = operator.layout.sum(operator.layout.size) < _SMALL_PROBLEM
            return found.survey(shifts=2 if small else 1, steps=24)
        return False


def _parity(operator: Shifted, values: Array) -> int:
    above = np.count_nonzero((values.imag == 0) & (values.real > operator.shift))
    return (operator.sign or 1) * (-1 if above % 2 else 1)
