"""Holding points back until an audit has confirmed their counts.

The stepper has the count audited every few steps. If that finds an unstable mode that was not being
monitored, the mode is followed back through the points that are held, to the last at which it is
stable. Their counts are corrected, and the step in which it crosses is searched again.
"""

import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol

from p2px.continuation.stepper import Stepper
from p2px.continuation.system import Node, Purpose
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.results.point import Point, with_notes
from p2px.stability.observation import Stability, Verdict
from p2px.systems.base import ProblemSystem


@dataclass(frozen=True)
class Computed:
    """A point as it comes from the stepper."""

    point: Point
    node: Node
    is_end: bool = True
    """Of a step."""
    before: Node | None = None
    """At an end: the step's first node, as the step has seen it."""


Outcome = str | Point
"""Why a stage has ended, or the point from which the next goes on."""
Source = Generator[Computed, None, Outcome]
_Warnings = list[warnings.WarningMessage]


class Searches(Protocol):
    """The points strictly between the two ends of a step."""

    def again(self, start: Point, first: Node, last: Node) -> list[Computed]:
        """With nodes that hold further modes. `start` is the point of the first."""

    def without_mass(self, first: Point, last: Point) -> list[Point]:
        """From the Jacobian alone, as with `stability=False`."""


@dataclass(eq=False)
class _Held:
    """It keeps no modes, which would take ten times the room."""

    point: Point
    is_end: bool
    is_singular: bool
    count: int
    """Without the modes that are all but critical."""
    sign: int | None
    """Of the determinant, over that which the count would give it."""
    verdict: Verdict
    said: _Warnings
    """Those of its step, which the user should see only if the step's search stands."""

    def add_to_count(self, modes: int) -> None:
        self.count += modes
        self.sign = self.sign and self.sign * (-1) ** modes
        if self.point.unstable is not None:
            self.point = with_notes(
                replace(self.point, unstable=self.point.unstable + modes), audited=False
            )


class Auditor:
    """Releases the points that one stepper computes.

    Args:
        system: The stepper's.
        stepper: Its modes are updated when an audit between its steps finds more.
        preview: See `RunSettings`.
        searches: Of steps that have been taken.
    """

    def __init__(
        self,
        system: ProblemSystem,
        stepper: Stepper,
        preview: Callable[[Point, bool], bool],
        searches: Searches,
    ) -> None:
        self._system, self._stepper = system, stepper
        self._preview, self._searches = preview, searches
        self._held: list[_Held] = []
        """The first has been released."""
        self._said: _Warnings = []

    def released(self, first: Point, source: Source) -> Generator[Point, None, Outcome]:
        """The source's points, once they are final. `first` is the one before them."""
        self._hold(Computed(first, self._stepper.node))
        while True:
            ending = self._compute(source)
            with self._recording():
                try:
                    self._audit()
                except ConvergenceError as error:
                    self._held[-1].verdict = Verdict.DOUBTFUL
                    self._system.monitor.say(
                        "audit",
                        "Some unstable counts are unknown, and a special point may be missing, "
                        f"since their audit has failed. {error}",
                    )
            yield from self._release()
            if isinstance(ending, Exception):
                raise ending
            if ending is not None:
                return ending

    def _compute(self, source: Source) -> Outcome | Exception | None:
        """Hold points until it is time for an audit. Returns how the source has ended, if so."""
        is_wanted = False
        while True:
            try:
                with self._recording():
                    computed = next(source)
            except StopIteration as end:
                outcome: Outcome = end.value
                return outcome
            except Exception as error:  # it is raised again, after the points that came before it
                return error
            self._hold(computed)
            is_provisional = self._held[-1].verdict is Verdict.PROVISIONAL
            is_wanted |= self._preview(computed.point, is_provisional)
            if computed.is_end and (is_wanted or not is_provisional):
                return None

    def _hold(self, computed: Computed) -> None:
        self._held.append(self._entry(computed))
        self._held[-1].said, self._said, self._latest = self._said, [], computed

    def _entry(self, computed: Computed) -> _Held:
        seen = self._seen(computed.node)
        is_singular = self._system.is_singular(computed.node)
        is_known = seen.sign and seen.unstable is not None and not is_singular
        sign = (seen.sign or 1) * (-1) ** (seen.unstable or 0) if is_known else None
        return _Held(
            computed.point,
            computed.is_end,
            is_singular,
            seen.clearly_unstable,
            sign,
            seen.verdict,
            [],
        )

    def _release(self) -> Iterator[Point]:
        held, self._held = self._held[1:], self._held[-1:]
        is_known = all(each.verdict is not Verdict.DOUBTFUL for each in held)
        said, self._said = self._said, []
        if held and not is_known:  # the user should learn why before seeing it
            held[0].said, said = [*held[0].said, *said], []
        for each in held:
            _repeat(each.said)
            is_final = is_known or each.verdict is Verdict.FINAL
            yield each.point if is_final else replace(each.point, unstable=None)
        _repeat(said)

    def _audit(self) -> None:
        """Confirm the counts of what is held, or correct them."""
        ends = [each for each in self._held if each.is_end]
        unsure = [each for each in ends[1:] if each.verdict is not Verdict.FINAL]
        if not unsure:
            return
        if unsure[-1].verdict is Verdict.PROVISIONAL:
            self._audit_at(unsure[-1])
        elif unsure[-1] is ends[-1] and self._seen(self._latest.node).discovered:
            # On a branch, that step has looked back itself, and was searched with all its modes.
            before = self._latest.before if self._system.kind == "regular" else None
            before = before or self._observe(ends[-2], [self._latest.node])
            self._correct(ends[-2], before, later=None)
        for end in reversed(list(self._beside_unexplained_changes())):
            if end.verdict is Verdict.PROVISIONAL and end is not ends[0]:
                self._audit_at(end)
        for first, last in pairwise(ends if self._system.kind == "regular" else ()):
            if first.sign and last.sign and first.sign != last.sign:
                self._add_points_without_mass(first, last)

    def _add_points_without_mass(self, first: _Held, last: _Held) -> None:
        """The determinant and the count disagree on a step. Either a rate has passed through
        infinity, or the Jacobian is singular in a mode that has no mass, and so no rate."""
        inside = slice(self._held.index(first) + 1, self._held.index(last))
        said = len(self._said)
        points = self._searches.without_mass(first.point, last.point)
        self._take_back(self._said, said)

        def with_modes(points: Iterable[Point]) -> int:
            return sum(bool(point._state.modes) for point in points)

        if with_modes(points) <= with_modes(each.point for each in self._held[inside]):
            return
        for each in (*self._held[inside], last):
            self._take_back(each.said)
        count = first.point.unstable if first.count == last.count else None
        self._held[inside] = [
            replace(first, point=replace(point, unstable=count), is_end=False, said=[])
            for point in points
        ]

    def _audit_at(self, end: _Held) -> None:
        is_latest = end is self._held[-1]
        node = self._observe(end, [self._latest.node] if is_latest else [], Purpose.AUDIT)
        end.verdict = self._seen(node).verdict
        if self._seen(node).clearly_unstable <= end.count:
            return
        if is_latest:
            self._stepper.node = replace(self._stepper.node, observation=node.observation)
            self._correct(end, node, later=None)
        else:
            later = next(e for e in self._held[self._held.index(end) + 1 :] if e.is_end)
            self._correct(end, node, (later, self._observe(later, [node])))

    def _correct(self, end: _Held, node: Node, later: tuple[_Held, Node] | None) -> None:
        """Give an end the count of its new node, and so on backwards until one is right."""
        earlier = [each for each in self._held[: self._held.index(end)] if each.is_end]
        lacked = later and self._seen(later[1]).clearly_unstable - later[0].count
        while True:
            lacks = max(self._seen(node).clearly_unstable - end.count, 0)
            if later is not None:
                self._correct_between((end, node), later, lacks if lacks == lacked else None)
            if not lacks:
                return
            if not earlier:
                end.count += lacks
                name = self._system.equations.names[-1]
                warnings.warn(
                    f"A mode that is unstable at {name} = {end.point[name]:.8g} has been found "
                    "only later. The counts up to there are too low, and a special point may be "
                    "missing.",
                    RuntimeWarning,
                    stacklevel=2,
                )
                return
            end.add_to_count(lacks)
            later, lacked, end = (end, node), lacks, earlier.pop()
            node = self._observe(end, [node])

    def _correct_between(
        self, first: tuple[_Held, Node], last: tuple[_Held, Node], lacks: int | None
    ) -> None:
        """Add to the counts within a step. If its ends do not lack the same, search it again."""
        inside = slice(self._held.index(first[0]) + 1, self._held.index(last[0]))
        if lacks is not None:
            for each in self._held[inside]:
                each.add_to_count(lacks)
            return
        for each in (*self._held[inside], last[0]):
            self._take_back(each.said)
        self._held[inside] = map(
            self._entry, self._searches.again(first[0].point, first[1], last[1])
        )

    def _beside_unexplained_changes(self) -> Iterator[_Held]:
        """The ends of the steps over which the count changes by more than their special points
        explain. A mode may have come into the monitor's view there, or have left it."""
        ends = [index for index, each in enumerate(self._held) if each.is_end]
        for first, last in pairwise(ends if self._system.kind == "regular" else ()):
            step = self._held[first : last + 1]
            explained = sum(e.point.multiplicity * (2 if e.point.frequency else 1) for e in step)
            if abs(step[-1].count - step[0].count) > explained:
                yield from (step[0], step[-1])

    def _observe(self, end: _Held, near: Sequence[Node], purpose: Purpose = Purpose.STEP) -> Node:
        system, corrector = self._system, self._stepper.corrector
        tangent: Array | None
        x, tangent = self._latest.node.x, self._latest.node.tangent
        if end is not self._held[-1]:  # the last may be a special point, which lacks some of x
            x, tangent = system.unknowns_of(end.point), system.stored_tangent(end.point)
        assert tangent is not None
        system.anchor(x)
        corrector.linearise(x, end.is_singular)
        corrector.forget()  # the next step must not take it for one near its own start
        said = len(self._said)
        node = Node(x, tangent, system.observe(x, near, purpose if near else Purpose.START))
        if self._seen(node).unstable is not None:
            return node
        if not near:
            raise ConvergenceError("The eigensolver does not converge.")
        self._take_back(self._said, said)  # a mode has been lost on the way
        return self._observe(end, [])

    def _seen(self, node: Node) -> Stability:
        return self._system.stability_at(node)

    @contextmanager
    def _recording(self) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            earlier, self._said = self._said, said
            try:
                yield
            finally:
                self._said = [*earlier, *said]

    def _take_back(self, said: _Warnings, first: int = 0) -> None:
        self._system.monitor.take_back(str(each.message) for each in said[first:])
        del said[first:]


def _repeat(said: _Warnings) -> None:
    for each in said:
        warnings.warn(each.message, stacklevel=2)
