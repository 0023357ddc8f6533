"""The branches that `explore` has so far, and whether something is new to it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from p2px.analysis.explore.overlaps import Stretch, Stretches
from p2px.analysis.explore.ruler import Ruler
from p2px.analysis.likeness import Likeness, Pair
from p2px.analysis.options import Options
from p2px.linalg.layout import Array
from p2px.results.point import Point
from p2px.statistics import Statistics

Place = tuple[int, int]
"""The number of a branch, and that of a point in the order in which they were found."""

_ANGLE = 0.1  # between the tangents of half-branches that count as one


@dataclass
class Trace:
    """A branch, whole or in the making."""

    number: int
    depth: int
    source: Place | None
    """The branch point that it leaves."""
    points: list[Point] = field(default_factory=list)
    stop_reason: str | None = None
    statistics: Statistics = field(default_factory=Statistics)

    def leg(self, leg: int) -> list[Point]:
        """The first point, and those that follow it in one direction."""
        return self.points[:1] + [p for p in self.points[1:] if p._state.notes["leg"] == leg]


@dataclass(frozen=True)
class Half:
    """A half-branch at a branch point."""

    point: Point
    sign: int = 1
    """Along the point's own tangent or against it, unless there is a `start`."""
    start: Point | None = None
    beyond: Sequence[Point] = ()
    """Its known points."""

    def direction(self, ruler: Ruler) -> Array:
        """Its unit tangent."""
        if self.start is None:
            return self.sign * ruler.tangent(self.point)
        return ruler.departure(self.point, self.start)


class Atlas:
    """All methods but `at` are collective."""

    def __init__(self, first: Point, parameter: str, options: Options, unique: bool) -> None:
        self.traces: list[Trace] = []
        self.junctions: list[list[Place]] = []
        """For each distinct branch point, the passages through it."""
        self.stretches = Stretches(parameter, options.tol)
        self._parameter, self._resolution, self._unique = parameter, options.resolution, unique
        self._likeness = Likeness(first.problem)

    def at(self, place: Place) -> Point:
        """The point at a place."""
        return self.traces[place[0]].points[place[1]]

    def add(self, trace: Trace, point: Point) -> None:
        """Put one more point on a branch."""
        if trace.points:
            last = trace.points[-1]
            same_leg = last._state.notes["leg"] == point._state.notes["leg"]
            before = last if same_leg else trace.points[0]
            self.stretches.add(Stretch(trace.number, before, point, is_gap=False))
        elif trace.source is not None:
            self.stretches.add(Stretch(trace.number, self.at(trace.source), point, is_gap=True))
        trace.points.append(point)

    def register(self, trace: Trace) -> None:
        """Sort the branch points of a branch that has ended into the junctions."""
        for index, point in enumerate(trace.points):
            if point.kind == "branch":
                self._junction_of(trace, index).append((trace.number, index))

    def knows(self, half: Half, others: Sequence[Half] = ()) -> str | None:
        """How a half-branch is known, if it is. `others` leave the same point, and differ from it.

        A "copy" lies on another mesh or elsewhere on its orbit. `unique` leaves out an "image".
        """
        point, like = half.point, half.start or half.point
        near = [known for known in self._halves() if self._are_level(known.point, point)]
        copies = [
            k for k in near if self._likeness.has_orbits or k.point.problem is not point.problem
        ]
        if not copies and not (near and self._unique):
            return None
        ruler, grid = Ruler(point, like), self._likeness.grid
        direction = half.direction(ruler)
        angle = min([_ANGLE, *(0.4 * ruler.norm(o.direction(ruler) - direction) for o in others)])
        shape, rates = ruler.split(direction)
        target = grid.portrait(ruler.space, shape)

        def pairs(known: Half, agree: Callable[[str], bool]) -> tuple[Pair, Pair] | None:
            own = Ruler(known.point, like)
            its_shape, its_rates = own.split(known.direction(own))
            if any(abs(its_rates[name] - rates[name]) > angle for name in filter(agree, rates)):
                return None
            states = self._likeness.states(known.point, point, self._slack(known.point, point))
            return states, Pair(grid.portrait(own.space, its_shape), target, angle)

        for known in copies:
            both = self._share_parameters(known.point, point) and pairs(known, lambda _: True)
            if both and self._likeness.on_one_orbit(*both):
                return "copy"
        cases = []
        for known in near if self._unique else ():
            # A reflection may reverse a speed, and a change of sign a multiplier.
            both = pairs(known, lambda name: name == self._parameter)
            if both and (witness := self._witness(known)):
                cases.append((*both, witness))
        return "image" if self._likeness.any_images(cases) else None

    def _junction_of(self, trace: Trace, index: int) -> list[Place]:
        """The nearest junction that a branch point belongs to, or else a new one."""
        point, name = trace.points[index], self._parameter
        for passages in sorted(
            self.junctions, key=lambda j: abs(self.at(j[0])[name] - point[name])
        ):
            # Neighbours on one branch are told apart as finely as the stepper does it.
            is_neighbour = any(
                all(self._are_level(point, other) for other in trace.points[earlier:index])
                for number, earlier in passages
                if number == trace.number
            )
            other = self.at(passages[0])
            is_clear = not is_neighbour or self._are_level(other, point, margin=0.5)
            if is_clear and self._coincide(other, point):
                return passages
        self.junctions.append([])
        return self.junctions[-1]

    def _halves(self) -> Iterator[Half]:
        """The half-branches that have been followed."""
        for trace in self.traces:
            if trace.source is not None and trace.points:
                yield Half(self.at(trace.source), start=trace.points[0], beyond=trace.points)
            for leg in (0, 1):
                points = trace.leg(leg)
                for index, point in enumerate(points):
                    if point.kind == "branch" and index:
                        yield Half(point, -1, beyond=points[index - 1 :: -1])
                    if point.kind == "branch" and points[index + 1 :]:
                        yield Half(point, 1 if index else (-1) ** leg, beyond=points[index + 1 :])

    def _witness(self, half: Half) -> Point | None:
        """Its regular point that is farthest away, if possible not beside a special one."""
        units, points = half.point._state.notes["units"], half.beyond
        scales = {"l2": units["field"], self._parameter: units["parameters"][self._parameter]}

        def merit(index: int) -> tuple[bool, float]:
            is_clear = all(p.kind == "regular" for p in points[max(index - 1, 0) : index + 2])
            gaps = [abs(points[index][name] - half.point[name]) / s for name, s in scales.items()]
            return is_clear, sum(gaps)

        regular = [index for index, point in enumerate(points) if point.kind == "regular"]
        return points[max(regular, key=merit)] if regular else None

    def _coincide(self, a: Point, b: Point) -> bool:
        if not (self._are_level(a, b) and self._share_parameters(a, b)):
            return False
        slack = self._slack(a, b)
        if a.problem is b.problem:
            ruler = Ruler(a)
            gap = ruler.state(a) - ruler.state(b)
            gap[ruler.layout.size :] = 0.0
            if ruler.norm(gap) * ruler.field <= slack:
                return True
            if not self._likeness.has_orbits:
                return False
        return self._likeness.on_one_orbit(self._likeness.states(a, b, slack))

    def _are_level(self, a: Point, b: Point, margin: float = 3.0) -> bool:
        """Whether two branch points agree in the parameter, as far as the meshes let them."""
        name = self._parameter
        size = max(abs(a[name]), 0.01 * a._state.notes["units"]["parameters"][name])
        allowed = margin * self._resolution * size
        if a.problem is not b.problem:
            allowed += 3 * ((a.error or 0.0) + (b.error or 0.0)) + 1e-3 * size
        return abs(a[name] - b[name]) <= allowed

    def _share_parameters(self, a: Point, b: Point) -> bool:
        """Whether they agree in those that constraints determine."""
        first, second = (point._state.notes["units"]["parameters"] for point in (a, b))
        return all(
            abs(a[name] - b[name]) <= 0.03 * min(first[name], second[name]) + 1e-3 * abs(a[name])
            for name in first.keys() & second.keys() - {self._parameter}
        )

    def _slack(self, a: Point, b: Point) -> float:
        """How far apart the states of one branch point may be. The crossings that make up a
        multiple point are spread by the root of their distance in the parameter."""
        is_sharp = a.multiplicity == b.multiplicity == 1 and a.problem is b.problem
        fraction = 10 * self._resolution if is_sharp else 3 * self._resolution**0.5
        return float(fraction * min(p._state.notes["units"]["field"] for p in (a, b)))
