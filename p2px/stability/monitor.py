"""Counting unstable modes along a curve, with the factorisation that the step has made anyway."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import sqrt
from typing import cast

from p2px.continuation.system import Purpose
from p2px.errors import ConvergenceError
from p2px.linalg.companion import Companion, first_order, real_transform
from p2px.linalg.eigen.balancing import balanced, balancing_factors
from p2px.linalg.eigen.shift_invert import ShiftOnEigenvalueError, Start
from p2px.linalg.eigen.slow import SHIFT
from p2px.linalg.layout import Array
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import Shifted, shifted
from p2px.stability.neutral import without_neutral
from p2px.stability.observation import Dynamics, Stability
from p2px.stability.search import ModeSearch, Prior
from p2px.stability.second_order import is_static, with_velocities, without_velocities

_OTHER_SHIFT = 1.7  # times one that lies on an eigenvalue


@dataclass(frozen=True)
class StabilityMonitor:
    """Finds the modes that matter at each point, starting from those of its neighbours."""

    stability: bool = True
    eigenvalues: int = 0
    frequencies: tuple[float, float] | None = None
    _said: dict[str, str] = field(default_factory=dict)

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
        own, prior = operator.pencil, prior or Prior()
        balance = _balance(operator, rate, near, purpose, components)
        if components and balance is not None:
            operator = balanced(operator, balance[components[0]])
        search = ModeSearch(self, operator, rate, near, purpose, critical)
        if own.is_second_order:
            seen = self._with_inertia(search, prior)
        else:
            hints = near if balance is None else [_normalised(s, operator.pencil) for s in near]
            seen = self._found(replace(search, near=hints), prior, begun)
        if balance is not None or seen.dynamics is Dynamics.SECOND_ORDER:
            seen = replace(_normalised(seen, own), balance=balance)
        return seen if is_symmetry is None else without_neutral(seen, near, seen.rate, is_symmetry)

    def _found(self, search: ModeSearch, prior: Prior, begun: Start | None = None) -> Stability:
        """As much as can be found: the count, or else the modes nearest zero, or else a sign."""
        operator, near = search.operator, search.near
        count = None if operator.shift else operator.rates_above_shift
        failed = Stability(unstable=count, rate=search.rate, sign=operator.sign)
        uncounted = replace(search, monitor=replace(self, stability=False))
        may_go_uncounted = search.counts_modes and not uncounted.counts_modes
        # A count that has failed is tried again only now and then, since failing takes long.
        if (
            may_go_uncounted
            and search.purpose is not Purpose.AUDIT
            and near
            and near[0].is_uncounted
        ):
            search, may_go_uncounted = uncounted, False
        try:
            seen = _beside_eigenvalues(search, prior, begun)
            return replace(seen, is_uncounted=search is uncounted)
        except ConvergenceError as error:
            failure = error
        if (count is None and search.wants_count) or self.eigenvalues:
            lost = "Hopf and double branch points" if operator.sign else "branch and Hopf points"
            risk = f", and {lost} may be missed" if count is None else ""
            self.say(
                "eigensolver", f"Some growth rates or unstable counts are unknown{risk}. {failure}"
            )
        if may_go_uncounted:
            with suppress(ConvergenceError):
                failed = replace(_beside_eigenvalues(uncounted, Prior(), None), is_uncounted=True)
        return replace(failed, parity=near[0].parity if near else None)

    def _with_inertia(self, search: ModeSearch, prior: Prior) -> Stability:
        """The search's rate is that of J and M, and so is the square of a growth rate."""
        if search.critical or not is_static(search.operator.pencil, search.near):
            return self._of_companion(search, prior)
        seen = self._found(replace(search, monitor=replace(self, eigenvalues=0)), prior)
        if self.eigenvalues:
            alone = replace(self, stability=False)
            moving = replace(search, monitor=alone, near=[], purpose=Purpose.STEP)
            seen = replace(seen, recorded=alone._of_companion(moving, Prior()).recorded)
        return replace(seen, dynamics=Dynamics.STATIC)

    def _of_companion(self, search: ModeSearch, prior: Prior) -> Stability:
        operator = first_order(search.operator, sqrt(search.rate))
        pencil = cast("Companion", operator.pencil)
        near = with_velocities(search.near, pencil)
        is_first = len(near) < len(search.near)
        purpose = (
            Purpose.AUDIT if not near and is_first and search.purpose.ends_step else search.purpose
        )
        search = replace(search, operator=operator, rate=pencil.unit, near=near, purpose=purpose)
        seen = without_velocities(self._found(search, replace(prior, sketch=None)), pencil)
        return replace(seen, discovered=seen.discovered or is_first)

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


def _beside_eigenvalues(search: ModeSearch, prior: Prior, begun: Start | None) -> Stability:
    """The search's result, with another shift if the step's lies on an eigenvalue."""
    try:
        return search.stability(prior, begun)
    except ShiftOnEigenvalueError as error:
        shift = max(_OTHER_SHIFT * search.operator.shift or SHIFT * search.rate, error.better)
        spare = real_transform(search.operator.pencil, shift, "spare")
        return replace(search, operator=spare).stability(prior, None)


def _balance(
    operator: Shifted,
    rate: float,
    near: Sequence[Stability],
    purpose: Purpose,
    components: tuple[Array, int] | None,
) -> Array | None:
    """The factors of the components. If none were needed, each audit looks again."""
    if components is None or components[1] == 1 or operator.pencil.jacobian.is_symmetric:
        return None
    if near and near[0].balance is not None:
        return near[0].balance
    if not near or purpose in (Purpose.START, Purpose.AUDIT) or near[0].collisions is None:
        with suppress(ConvergenceError):
            # Near a special point the step's operator sees only the critical mode.
            if balancing_factors(operator, *components) is not None or operator.shift:
                return balancing_factors(
                    shifted(operator.pencil, _OTHER_SHIFT * rate, "outlying"), *components
                )
    return None


def _normalised(seen: Stability, pencil: Pencil) -> Stability:
    """The same with modes of unit norm in this pencil's weights."""
    if not len(seen.values):
        return seen
    sizes = pencil.field.norm(seen.vectors[:, : pencil.field.size], pencil.weights)
    return replace(seen, vectors=seen.vectors / sizes[:, None])
