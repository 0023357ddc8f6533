"""The branches that `explore` has so far, and tests for whether a half-branch is new."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import filterfalse

from p2px.driver.settings import Options
from p2px.exploration.norm import PointNorm
from p2px.exploration.orbits import lies_on
from p2px.exploration.overlaps import Interval, Intervals
from p2px.linalg.layout import Array
from p2px.orbits.comparing import distance
from p2px.results.point import Point
from p2px.statistics import Statistics
from p2px.symmetry.equivalence import Pair, Symmetries

Place = tuple[int, int]
"""The number of a branch, and that of a point in the order in which they were found."""

_ANGLE = 0.1  # between the tangents of half-branches that count as one
_ORBIT_GAP = 10.0  # times the resolution: how far apart the orbits of one special point may be


@dataclass
class GrowingBranch:
    """A branch, which may still be growing."""

    number: int
    depth: int
    source: Place | None
    """The branch point that it leaves."""
    points: list[Point] = field(default_factory=list)
    stop_reason: str | None = None
    statistics: Statistics = field(default_factory=Statistics)

    def direction(self, backward: bool) -> list[Point]:
        """The first point, and those that follow it in one direction."""
        return self.points[:1] + [p for p in self.points[1:] if p._state.notes.backward == backward]


@dataclass(frozen=True)
class HalfBranch:
    """A half-branch at a branch point."""

    point: Point
    sign: int = 1
    """Along the point's own tangent or against it, unless there is a `start`."""
    start: Point | None = None
    beyond: Sequence[Point] = ()
    """Its known points."""

    def direction(self, norm: PointNorm) -> Array:
        """Its unit tangent."""
        if self.start is None:
            return self.sign * norm.tangent(self.point)
        return norm.departure(self.point, self.start)


class KnownBranches:
    """All methods but `at` are collective."""

    def __init__(
        self, first: Point, parameter: str, options: Options, unique: bool, orbits: bool
    ) -> None:
        self._meeting = ("branch", "hopf", "period_doubling") if orbits else ("branch",)
        """The kinds of point at which branches meet."""
        self.branches: list[GrowingBranch] = []
        self.junctions: list[list[Place]] = []
        """For each distinct branch point, every place at which a branch passes through it."""
        self.intervals = Intervals(parameter, options.tol)
        self._parameter, self._resolution, self._unique = parameter, options.resolution, unique
        self._symmetries = Symmetries(first.problem)

    def at(self, place: Place) -> Point:
        """The point at a place."""
        return self.branches[place[0]].points[place[1]]

    def add(self, branch: GrowingBranch, point: Point) -> None:
        """Put one more point on a branch."""
        if point.period is not None:
            pass  # its steps are taken again when an orbit has to be compared with them
        elif branch.points:
            last = branch.points[-1]
            same_direction = last._state.notes.backward == point._state.notes.backward
            before = last if same_direction else branch.points[0]
            self.intervals.add(Interval(branch.number, before, point, is_gap=False))
        elif branch.source is not None:
            self.intervals.add(Interval(branch.number, self.at(branch.source), point, is_gap=True))
        branch.points.append(point)

    def register(self, branch: GrowingBranch) -> None:
        """Sort the branch points of a branch that has ended into the junctions."""
        for index, point in enumerate(branch.points):
            if point.kind in self._meeting:
                self._junction_of(branch, index).append((branch.number, index))

    def holds(self, point: Point) -> bool:
        """Whether a steady state or an orbit lies on one of the branches."""
        if point.period is None:
            return self.intervals.containing(point) is not None
        return self.branch_of_orbit(point) is not None

    def branch_of_orbit(self, orbit: Point) -> int | None:
        """The number of the branch on which an orbit lies."""
        for branch in filter(_has_orbits, self.branches):
            if lies_on(orbit, branch.points, self._parameter):
                return branch.number
        return None

    def recognise(self, half: HalfBranch, others: Sequence[HalfBranch] = ()) -> str | None:
        """How a half-branch is known, if it is. `others` leave the same point, and differ from it.

        A "copy" is a known half-branch on another mesh, or moved by the symmetry of a `Phase`. An
        "image" is one moved by any other symmetry. Images are sought only with `unique`.
        """
        point, like = half.point, half.start or half.point
        near = [
            known for known in self._half_branches() if self._same_parameter(known.point, point)
        ]
        copies = [
            k for k in near if self._symmetries.has_orbits or k.point.problem is not point.problem
        ]
        if not copies and not (near and self._unique):
            return None
        norm, grid = PointNorm(point, like), self._symmetries.grid
        direction = half.direction(norm)
        angle = min([_ANGLE, *(0.4 * norm.norm(o.direction(norm) - direction) for o in others)])
        shape, changes = norm.split(direction)
        target = grid.sample(norm.space, shape)

        def pairs(known: HalfBranch, agree: Callable[[str], bool]) -> tuple[Pair, Pair] | None:
            own = PointNorm(known.point, like)
            its_shape, its_changes = own.split(known.direction(own))
            if any(
                abs(its_changes[name] - changes[name]) > angle for name in filter(agree, changes)
            ):
                return None
            states = self._symmetries.states(
                known.point, point, self._state_tolerance(known.point, point)
            )
            return states, Pair(grid.sample(own.space, its_shape), target, angle)

        for known in copies:
            both = self._share_parameters(known.point, point) and pairs(known, lambda _: True)
            if both and self._symmetries.on_one_orbit(*both):
                return "copy"
        cases = []
        for known in near if self._unique else ():
            # A reflection may reverse a speed, and a change of sign a multiplier.
            both = pairs(known, lambda name: name == self._parameter)
            if both and (test_point := self._test_point(known)):
                cases.append((*both, test_point))
        return "image" if self._symmetries.any_images(cases) else None

    def _junction_of(self, branch: GrowingBranch, index: int) -> list[Place]:
        """The nearest junction that a branch point belongs to, or else a new one."""
        point, name = branch.points[index], self._parameter
        for passages in sorted(
            self.junctions, key=lambda j: abs(self.at(j[0])[name] - point[name])
        ):
            # Neighbours on one branch are told apart as finely as the stepper does it.
            is_neighbour = any(
                all(self._same_parameter(point, other) for other in branch.points[earlier:index])
                for number, earlier in passages
                if number == branch.number
            )
            other = self.at(passages[0])
            is_clear = not is_neighbour or self._same_parameter(other, point, margin=0.5)
            if is_clear and self._coincide(other, point):
                return passages
        self.junctions.append([])
        return self.junctions[-1]

    def _half_branches(self) -> Iterator[HalfBranch]:
        """The half-branches that have been followed."""
        for branch in filterfalse(_has_orbits, self.branches):
            if branch.source is not None and branch.points:
                yield HalfBranch(
                    self.at(branch.source), start=branch.points[0], beyond=branch.points
                )
            for backward in (False, True):
                points = branch.direction(backward)
                for index, point in enumerate(points):
                    if point.kind == "branch" and index:
                        yield HalfBranch(point, -1, beyond=points[index - 1 :: -1])
                    if point.kind == "branch" and points[index + 1 :]:
                        yield HalfBranch(
                            point, -1 if backward and not index else 1, beyond=points[index + 1 :]
                        )

    def _test_point(self, half: HalfBranch) -> Point | None:
        """The regular point on which a symmetry is tested: far out, and not by a special one."""
        scaling, points = half.point._state.notes.scaling, half.beyond
        scales = {"l2": scaling.field, self._parameter: scaling.parameters[self._parameter]}

        def merit(index: int) -> tuple[bool, float]:
            is_clear = all(p.kind == "regular" for p in points[max(index - 1, 0) : index + 2])
            gaps = [abs(points[index][name] - half.point[name]) / s for name, s in scales.items()]
            return is_clear, sum(gaps)

        regular = [index for index, point in enumerate(points) if point.kind == "regular"]
        return points[max(regular, key=merit)] if regular else None

    def _coincide(self, a: Point, b: Point) -> bool:
        if a.kind != b.kind or not self._same_parameter(a, b):
            return False
        if a.kind != "hopf" and (a.period or b.period):
            # The last orbit of a doubled branch has twice the period of the one that it meets.
            return bool(a.period and b.period) and distance(a, b) <= _ORBIT_GAP * self._resolution
        if not self._share_parameters(a, b):
            return False
        tolerance = self._state_tolerance(a, b)
        if a.problem is b.problem:
            norm = PointNorm(a, like=b if a.period else a)
            gap = norm.state(a) - norm.state(b)
            gap[norm.layout.size :] = 0.0
            if norm.norm(gap) * norm.field <= tolerance:
                return True
            if not self._symmetries.has_orbits:
                return False
        return self._symmetries.on_one_orbit(self._symmetries.states(a, b, tolerance))

    def _same_parameter(self, a: Point, b: Point, margin: float = 3.0) -> bool:
        """Whether two branch points agree in the parameter, within their discretisation errors."""
        name = self._parameter
        size = max(abs(a[name]), 0.01 * a._state.notes.scaling.parameters[name])
        allowed = margin * self._resolution * size
        if a.problem is not b.problem:
            allowed += 3 * ((a.error or 0.0) + (b.error or 0.0)) + 1e-3 * size
        return abs(a[name] - b[name]) <= allowed

    def _share_parameters(self, a: Point, b: Point) -> bool:
        """Whether they agree in those that constraints determine."""
        first, second = (point._state.notes.scaling.parameters for point in (a, b))
        return all(
            abs(a[name] - b[name]) <= 0.03 * min(first[name], second[name]) + 1e-3 * abs(a[name])
            for name in first.keys() & second.keys() - {self._parameter}
        )

    def _state_tolerance(self, a: Point, b: Point) -> float:
        """How far apart the states of one branch point may be. The crossings that make up a
        multiple point are spread by the square root of their distance in the parameter."""
        is_simple = a.multiplicity == b.multiplicity == 1 and a.problem is b.problem
        fraction = 10 * self._resolution if is_simple else 3 * self._resolution**0.5
        return float(fraction * min(p._state.notes.scaling.field for p in (a, b)))


def _has_orbits(branch: GrowingBranch) -> bool:
    return bool(branch.points) and branch.points[0].period is not None
