"""Branches, and where they meet."""

from collections.abc import Callable
from dataclasses import dataclass

from p2px.results import table
from p2px.results.branch import Branch
from p2px.results.point import Point
from p2px.statistics import Statistics


@dataclass(frozen=True, eq=False)
class Junction:
    """A point at which branches meet."""

    point: Point
    """The point, as it stands on one of these branches."""
    branches: tuple[int, ...]
    """The indices into `diagram.branches` of all that pass through it, or start or end at it."""


@dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """Branches in one parameter. Its lists of points hold each distinct point once."""

    branches: list[Branch]
    """In the order in which they were found."""
    parameter: str
    """The parameter that was followed."""
    junctions: list[Junction]
    """Which branches meet where."""
    stop_reason: str | None = "complete"
    """"complete" or "interrupted". None for a saved run that has not ended."""
    # The (branch, point) indices of the points that repeat another. Mirror images can agree in
    # every number, so only the maker, who can compare states, is able to tell.
    _repeats: frozenset[tuple[int, int]] = frozenset()

    @property
    def special(self) -> list[Point]:
        """The special points, branch by branch."""
        return self._distinct(lambda branch: branch.special)

    @property
    def folds(self) -> list[Point]:
        """The folds, branch by branch."""
        return self._distinct(lambda branch: branch.folds)

    @property
    def branch_points(self) -> list[Point]:
        """The branch points, branch by branch."""
        return self._distinct(lambda branch: branch.branch_points)

    @property
    def hopf_points(self) -> list[Point]:
        """The Hopf points, branch by branch."""
        return self._distinct(lambda branch: branch.hopf_points)

    @property
    def targets(self) -> list[Point]:
        """The passages through the values given as `targets`, branch by branch."""
        return self._distinct(lambda branch: branch.targets)

    @property
    def statistics(self) -> Statistics:
        """The sum over the branches."""
        return sum((branch.statistics for branch in self.branches), Statistics())

    def __str__(self) -> str:
        return "\n\n".join(table.as_text(title, rows) for title, rows in self._tables())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return "".join(table.as_html(title, rows) for title, rows in self._tables())

    def _distinct(self, select: Callable[[Branch], list[Point]]) -> list[Point]:
        found: list[Point] = []
        for number, branch in enumerate(self.branches):
            chosen = set(select(branch))
            found += [
                point
                for index, point in enumerate(branch)
                if point in chosen and (number, index) not in self._repeats
            ]
        return list(dict.fromkeys(found))

    def _tables(self) -> list[tuple[str, list[list[str]]]]:
        ending = self.stop_reason or "not ended"
        title = f"Diagram in {self.parameter}, {len(self.branches)} branches, {ending}"
        rows = [["branch", "points", "from", "to", "stop reason", ""]]
        for number, branch in enumerate(self.branches):
            ends = [f"{branch[i][self.parameter]:.8g}" if branch else "" for i in (0, -1)]
            rows.append([str(number), str(len(branch)), *ends, branch.stop_reason or "none", ""])
        if not self.special:
            return [(title, rows)]
        return [(title, rows), ("Special points", self._special_rows())]

    def _special_rows(self) -> list[list[str]]:
        """Each with its place, `branches[branch][point]`, and the other branches that it is on."""
        places = {p: (b, i) for b, branch in enumerate(self.branches) for i, p in enumerate(branch)}
        meeting = {junction.point: junction.branches for junction in self.junctions}
        special = self.special
        labelled = [(str(places[point][1]), point.kind, point) for point in special]
        heading, *rows = table.summary(labelled, self.parameter)
        for point, row in zip(special, rows, strict=True):
            own = places[point][0]
            others = ", ".join(str(number) for number in meeting.get(point, ()) if number != own)
            row[-1] = "; ".join(filter(None, [row[-1], others and f"meets {others}"]))
            row.insert(0, str(own))
        return [["branch", *heading], *rows]
