"""The search for the modes at one point, and the count that follows from them."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from p2px.continuation.system import Purpose
from p2px.errors import ConvergenceError
from p2px.linalg.eigen import davidson
from p2px.linalg.eigen.shift_invert import Modes, Request, ShiftOnEigenvalueError, Start, nearest
from p2px.linalg.layout import Array
from p2px.stability.audit import AuditError, Candidate, Findings, audit
from p2px.stability.counting import ERRORS, Counting, parity_of
from p2px.stability.far_modes import WEAKLY_DAMPED, ModeSet, grows, of_interest
from p2px.stability.observation import CRITICAL, Stability, Verdict


@dataclass(frozen=True)
class _Modes:
    most_unstable: int = 150
    """More than this points to a wrong sign of G."""
    margin: int = 6
    """Stable modes that are monitored where the modes give the count."""
    at_zero: float = 0.01
    """Of the typical rate: the modes within it do not count towards that margin."""
    recorded: float = 2e-8
    """The relative error of the values that the user asks for. A symmetric problem's estimate is
    ten times too careful."""
    rough: float = 0.3
    """Its relative error then."""
    followed: int = 2
    """Stable oscillations far from zero that are monitored, so that no short instability of theirs
    falls between two audits."""
    dear: int = 100
    """Steps of an audit, about those of four continuation steps."""
    per_delay: int = 40
    """Steps of an audit for which the next is put off by one interval."""
    longest_delay: float = 3.0
    """In the usual intervals. It grows with the work, so that audits cost no more than steps."""
    attempts: int = 3
    """Audits at one point, for as long as the eigensolver does not confirm what they find."""


_MODES = _Modes()


@dataclass(frozen=True)
class Prior:
    """What is known of the spectrum at a curve's first point, which has no neighbour."""

    sketch: Array | None = None
    """Rough slow modes."""
    audited_count: int | None = None
    """The unstable count, if an audit has confirmed it. That spares a second audit."""


@dataclass(frozen=True)
class ModeSearch(Counting):
    """The search at one point."""

    def stability(self, prior: Prior, begun: Start | None) -> Stability:
        """The modes nearest zero, those farther out that matter, and the counts."""
        central = self._central(prior, begun)
        if not self.counts_modes:
            return self._counted(central, central.values, central.vectors)
        found = self._with_far_modes(central)
        seen = self._counted(central, found.values, found.vectors)
        if prior.audited_count not in (None, seen.clearly_unstable):
            return self.stability(replace(prior, audited_count=None), None)
        is_real = self.operator.pencil.border_inertia is not None
        is_due = self.purpose is Purpose.START or any(o.unstable is None for o in self.near)
        is_due |= self.purpose is Purpose.AUDIT and not is_real
        if prior.audited_count is not None:
            seen = replace(seen, verdict=Verdict.AUDITED, is_complete=True)
        elif is_due or not self._has_right_parity(seen):
            seen = self._audited(central, found, seen)
        elif not is_real:
            seen = replace(seen, verdict=Verdict.PROVISIONAL)
        if seen.verdict is Verdict.DOUBTFUL or self._has_right_parity(seen):
            return seen
        if not self.operator.pencil.definite:
            # No mode is missing, so the equations without mass have changed their own determinant.
            return replace(seen, parity=parity_of(self.operator, seen.values))
        self.monitor.say(
            "parity",
            "The determinant shows a real unstable mode that the eigensolver cannot find, so some "
            "unstable counts are unknown.",
        )
        return replace(seen, unstable=None, is_complete=False)

    def _audited(self, central: Modes, found: ModeSet, seen: Stability) -> Stability:
        """The stability with the modes that an audit adds."""
        pencil, before = self.operator.pencil, seen.clearly_unstable
        least = WEAKLY_DAMPED if self._followed else 0.0
        try:
            for attempt in range(_MODES.attempts):
                # Inaccurate modes, once deflated, can make the rest look unstable.
                known = found.vectors[: 0 if attempt else None]
                findings = audit(
                    pencil, found.values, known, self._radius(central), least, seen.is_conservative
                )
                central, found = self._with_candidates(central, found, findings)
                missing = [
                    c for c in findings.candidates if _is_missing(c, found.values, self.rate)
                ]
                if not missing:
                    break
            else:
                raise AuditError(
                    f"There seems to be a growth rate near {missing[0].value:.3g}, but it does not "
                    "converge. The rates may be ill-conditioned, as under strong advection."
                )
        except ShiftOnEigenvalueError:
            raise
        except ConvergenceError as error:
            self.monitor.say("audit", f"Some unstable counts are unknown. {error}")
            return replace(seen, verdict=Verdict.DOUBTFUL, delay=_MODES.longest_delay)
        seen = self._counted(central, found.values, found.vectors)
        has_far_unstable = seen.growing.sum() > grows(central.values).sum()
        return replace(
            seen,
            verdict=Verdict.AUDITED,
            discovered=seen.clearly_unstable != before,
            delay=min(
                max(findings.is_strongly_damped, findings.steps // _MODES.per_delay),
                _MODES.longest_delay,
            ),
            is_complete=found.is_central or (findings.steps > _MODES.dear and not has_far_unstable),
            ceiling=findings.ceiling,
        )

    def _radius(self, central: Modes) -> float:
        return float(central.radius if 0 < central.radius < np.inf else self.rate)

    def _with_candidates(
        self, central: Modes, found: ModeSet, findings: Findings
    ) -> tuple[Modes, ModeSet]:
        # A dear audit has met a crowd of weakly damped modes, of which none stands out.
        is_followed = (
            self._followed and findings.ceiling == np.inf and findings.steps <= _MODES.dear
        )
        candidates = [each for each in findings.candidates if each.is_unstable or is_followed]
        size = self.operator.pencil.field.size
        if inside := [c.vector[:size] for c in candidates if found.is_inside(c.value)]:
            start = np.vstack([central.start, np.real(inside), np.imag(inside)])
            central = nearest(self.operator, self.request(), start)
            found = self._with_far_modes(central)
        if candidates:
            values = np.append(found.values, [each.value for each in candidates])
            growing = np.append(grows(found.values), [each.is_unstable for each in candidates])
            # A stable mode is worth a shift only if it is less damped than those at hand.
            chosen = of_interest(values, growing, self._followed) - len(found.values)
            new = [candidates[index] for index in chosen if index >= 0]
            found.refine(
                np.array([each.value for each in new]),
                np.array([each.vector for each in new]),
                are_new=True,
            )
        return central, found

    @property
    def _followed(self) -> int:
        """In a structure all modes are as near the axis, so none stands out."""
        is_structure = any(o.is_conservative or o.ceiling < np.inf for o in self.near)
        return 0 if is_structure else _MODES.followed

    def _central(self, prior: Prior, begun: Start | None) -> Modes:
        """The modes nearest zero."""
        operator, request = self.operator, self.request()
        if begun and begun.space.transform is operator:
            return nearest(operator, request, begun)
        # A sketch may miss a mode, so something has to check the count.
        is_checked = operator.pencil.border_inertia is not None or prior.audited_count is not None
        start = self.near[0].start if self.near else prior.sketch if is_checked else None
        if start is not None and davidson.is_suitable(operator):
            with suppress(ConvergenceError):
                return davidson.most_unstable(operator, request, start)
        return nearest(operator, request, start)

    def request(self) -> Request:
        """What to find of the modes around zero."""
        operator, purpose, searching = self.operator, self.purpose, self.counts_modes
        symmetric = operator.pencil.border_inertia is not None
        margin = 2 if symmetric else _MODES.margin if searching else _MODES.margin - 2

        def count(values: Array) -> int:
            """Past all that are at zero or asked for, and if need be on until well stable."""
            at_zero = np.abs(values) < _MODES.at_zero * self.rate
            least = max(int(np.count_nonzero(at_zero)) + 1, margin + 1, self.monitor.eigenvalues)
            if not searching:
                return least
            stable = np.flatnonzero(~grows(values) & ~at_zero)
            enough = stable[margin - 1] + 1 if len(stable) >= margin else len(values) + margin
            if enough > _MODES.most_unstable:
                raise ConvergenceError(
                    f"More than {_MODES.most_unstable} modes are unstable. Check the sign of G: "
                    "the dynamics are M u_t = -G."
                )
            return max(least, int(enough))

        def error(values: Array) -> Array:
            allowed = self._allowed(values)
            asked = np.argsort(np.abs(values), kind="stable")[: self.monitor.eigenvalues]
            digits = (
                _MODES.recorded
                * (10 if symmetric else 1)
                * np.maximum(np.abs(values), _MODES.at_zero * self.rate)
            )
            if not searching:  # then all but the nearest only speed its convergence
                allowed[1:] = np.where(
                    np.abs(values) > ERRORS.near * self.rate, _MODES.rough * np.abs(values), allowed
                )[1:]
            allowed[asked] = np.minimum(allowed, digits)[asked]
            return allowed

        # Where the factorisation counts, the modes only warn of what is coming.
        advisory = (
            symmetric and not searching and not self.monitor.eigenvalues and purpose.ends_step
        )
        # A mode that is all but critical stands out so much that random vectors find it at once.
        close = purpose is Purpose.ROOT or (purpose is Purpose.INSIDE and not searching)
        return Request(
            count,
            error,
            self.rate,
            depth=1 if advisory else 2 if close else 4,
            random_starts=1 if advisory or not operator.exact else 2,
            accuracy=ERRORS.state_error
            if self.monitor.eigenvalues or purpose in (Purpose.ROOT, Purpose.INSIDE)
            else ERRORS.known,
        )

    def _with_far_modes(self, central: Modes) -> ModeSet:
        """Add the neighbours' modes of interest, and those at the user's frequencies."""
        pencil = self.operator.pencil
        found = ModeSet(pencil, central, self.rate, self._allowed)
        for other in self.near:
            chosen = of_interest(other.values, other.growing, self._followed)
            found.refine(other.values[chosen], other.vectors[chosen])
        for other in self.near[:1]:
            chosen = other.growing & (other.values.imag >= 0)
            found.recover(other.values[chosen], other.vectors[chosen], other.unstable or 0)
        if self.monitor.frequencies and pencil.border_inertia is None:
            found.cover(*self.monitor.frequencies)
        return found


def _is_missing(candidate: Candidate, values: Array, rate: float) -> bool:
    """Whether it is unstable, and no mode at hand has its value."""
    near = CRITICAL.errors * (candidate.error + ERRORS.known * max(abs(candidate.value), rate))
    return candidate.is_unstable and not (np.abs(values - candidate.value) <= near).any()
