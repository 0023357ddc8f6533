"""Counting unstable modes along a curve, with the factorisation that the step has made anyway."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import cast
from weakref import WeakKeyDictionary

from p2px.continuation.system import Purpose
from p2px.errors import ConvergenceError
from p2px.linalg.companion import Companion, first_order, real_transform
from p2px.linalg.definite import is_semidefinite
from p2px.linalg.eigen.balancing import balanced, balancing_factors
from p2px.linalg.eigen.shift_invert import ShiftOnEigenvalueError, Start
from p2px.linalg.eigen.slow import SHIFT
from p2px.linalg.layout import Array
from p2px.linalg.matrix import Matrix
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import Shifted
from p2px.stability.neutral import without_neutral
from p2px.stability.observation import Dynamics, Stability
from p2px.stability.search import ModeSearch, Prior

_OTHER_SHIFT = 1.7  # times one that lies on an eigenvalue


@dataclass(frozen=True)
class StabilityMonitor:
    """Finds the modes that matter at each point, starting from those of its neighbours."""

    stability: bool = True
    eigenvalues: int = 0
    frequencies: tuple[float, float] | None = None
    _said: dict[str, str] = field(default_factory=dict)
    _dissipates: WeakKeyDictionary[Matrix, bool] = field(default_factory=WeakKeyDictionary)

    def observe(
        self,
        operator: Shifted,
        rate: float,
        near: Sequence[Stability],
        purpose: Purpose,
        *,
        prior: Prior | None = None,
        begun: Start | None = None,
        is_symmetry: Callable[[Array], bool] | None = None,
        critical: complex | None = None,
        components: tuple[Array, int] | None = None,
    ) -> Stability:
        """The stability at a linearisation.

        Args:
            operator: The factorisation.
            rate: The size of the slowest growth rates that are not near zero.
            near: The stability at neighbouring solutions, the nearest first.
            purpose: How closely to look.
            prior: What is known without a neighbour.
            begun: From `begin`, with its solutions.
            is_symmetry: Tells if a mode moves the solution along a continuous symmetry. If it is
                given, neutral modes are set aside.
            critical: A growth rate that is known to be on the imaginary axis.
            components: That of each unknown, and their number.
        """
        own, balance = operator.pencil, near[0].balance if near else None
        if components and components[1] > 1 and not own.jacobian.is_symmetric:
            if purpose in (Purpose.START, Purpose.SWEEP) or (near and near[0].collisions is None):
                with suppress(ConvergenceError):
                    balance = balancing_factors(operator, *components)
            if balance is not None:
                operator = balanced(operator, balance[components[0]])
        hints = (
            [_normalised(other, operator.pencil) for other in near]
            if operator.pencil is not own
            else near
        )
        if not operator.pencil.is_second_order:
            seen = self._search(operator, rate, hints, purpose, critical, prior, begun)
        elif self._is_static(operator.pencil, near) and not critical:
            seen = replace(self, eigenvalues=0)._search(
                operator, rate, near, purpose, critical, prior, begun
            )
            seen = replace(seen, dynamics=Dynamics.STATIC)
            if self.eigenvalues:
                alone = replace(self, stability=False)
                moving = alone._second_order(operator, rate, [], Purpose.STEP, None, None)
                seen = replace(seen, recorded=moving.recorded)
        else:
            seen = self._second_order(operator, rate, near, purpose, critical, prior)
        if operator.pencil is not own or seen.dynamics is Dynamics.SECOND_ORDER:
            seen = replace(_normalised(seen, own), balance=balance)
        if is_symmetry is None:
            return seen
        return without_neutral(seen, near, seen.rate, is_symmetry)

    def _search(
        self,
        operator: Shifted,
        rate: float,
        near: Sequence[Stability],
        purpose: Purpose,
        critical: complex | None,
        prior: Prior | None,
        begun: Start | None,
    ) -> Stability:
        search = ModeSearch(self, operator, rate, near, purpose, critical)
        try:
            try:
                return search.stability(prior or Prior(), begun)
            except ShiftOnEigenvalueError:
                shift = _OTHER_SHIFT * operator.shift or SHIFT * rate
                spare = real_transform(operator.pencil, shift, "spare")
                return replace(search, operator=spare).stability(prior or Prior(), None)
        except ConvergenceError as error:
            count = None if operator.shift else operator.rates_above_shift
            if (count is None and search.wants_count) or self.eigenvalues:
                lost = (
                    "Hopf and double branch points" if operator.sign else "branch and Hopf points"
                )
                risk = f", and {lost} may be missed" if count is None else ""
                self.say(
                    "eigensolver",
                    f"Some growth rates or unstable counts are unknown{risk}. {error}",
                )
            parity = near[0].parity if near else None
            return Stability(unstable=count, rate=rate, sign=operator.sign, parity=parity)

    def _is_static(self, pencil: Pencil, near: Sequence[Stability]) -> bool:
        """Whether the stiffness alone decides. Once it has not, it is not asked again."""
        if any(other.dynamics is not Dynamics.STATIC for other in near):
            return False
        if not (pencil.jacobian.is_symmetric and pencil.mass.is_symmetric):
            return False
        if pencil.layout.tail and replace(pencil, definite=True).border_inertia is None:
            return False
        if pencil.damping is not None and pencil.damping not in self._dissipates:
            self._dissipates[pencil.damping] = is_semidefinite(pencil.damping, pencil.solver)
        return pencil.damping is None or self._dissipates[pencil.damping]

    def _second_order(
        self,
        operator: Shifted,
        rate: float,
        near: Sequence[Stability],
        purpose: Purpose,
        critical: complex | None,
        prior: Prior | None,
    ) -> Stability:
        """The growth rates with inertia. `rate` is that of J and M, and so is a squared one."""
        transform = first_order(operator, float(np.sqrt(rate)))
        pencil = cast("Companion", transform.pencil)
        usable = [
            replace(other, vectors=pencil.with_velocities(other.vectors, other.values))
            if len(other.values)
            else other
            for other in near
            if other.dynamics is not Dynamics.STATIC
        ]
        is_new = len(usable) < len(near)
        if is_new and not usable:
            purpose = Purpose.SWEEP if purpose.ends_step else purpose
        prior = prior and replace(prior, sketch=None)
        seen = self._search(transform, pencil.unit, usable, purpose, critical, prior, None)
        modes = pencil.displacements(seen.vectors) if len(seen.values) else seen.vectors
        return replace(
            seen,
            vectors=modes,
            dynamics=Dynamics.SECOND_ORDER,
            discovered=seen.discovered or is_new,
        )

    def begin(self, operator: Shifted, rate: float, near: Stability) -> Start | None:
        """The eigensolver's start at the end of a step, if its first solve can join another."""
        if near.start is None or not operator.exact or near.dynamics is not Dynamics.FIRST_ORDER:
            return None
        if near.balance is not None:
            return None
        request = ModeSearch(self, operator, rate, [near], Purpose.STEP, None).request()
        return Start.of(operator, request, near.start)

    def say(self, topic: str, message: str) -> None:
        """Warn, once for each topic."""
        if topic not in self._said:
            self._said[topic] = message
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def take_back(self, messages: Iterable[str]) -> None:
        """Forget warnings that never reached the user, so that they are given again if need be."""
        unsaid = set(messages)
        for topic in [topic for topic, message in self._said.items() if message in unsaid]:
            del self._said[topic]


def _normalised(seen: Stability, pencil: Pencil) -> Stability:
    """The same with modes of unit norm in this pencil's weights."""
    if not len(seen.values):
        return seen
    sizes = pencil.field.norm(seen.vectors[:, : pencil.field.size], pencil.weights)
    return replace(seen, vectors=seen.vectors / sizes[:, None])
