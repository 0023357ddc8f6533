"""`switch`."""

from p2px.api.arguments import a_solution
from p2px.driver.restart import curve_kind
from p2px.driver.switching import half_branches
from p2px.errors import ProblemError
from p2px.orbits.switching import orbits_from_hopf, orbits_from_orbit
from p2px.results.point import Point

_REMEDIES = {
    "fold": "One branch passes through a fold: use follow, or for a steady state track.",
    "regular": "Take one from branch.special.",
    "torus": "Tori are not followed. Step in time from beyond the point, with p2px.integrate.",
}


def switch(point: Point) -> list[Point]:
    """A start point on each half-branch that leaves a branch point, simple or multiple.

    The branch on which the point was found is left out. `follow` moves away from the branch
    point. Half-branches that a `Phase`'s symmetry carries into one another count as one.

    At a simple Hopf point, the one start is a small periodic orbit. At a simple branch point of
    orbits the starts are orbits, and at a period doubling the one start has twice the period.
    Orbits that differ by a shift in time count as one.
    """
    point = a_solution(point, "switch", orbit=True)
    kind = curve_kind(point) if point.period is None else point.kind
    if kind in _REMEDIES:
        raise ProblemError(
            f"switch needs a branch point, a Hopf point or a period doubling, not a {point.kind} "
            f"point. {_REMEDIES[kind]}"
        )
    if kind == "hopf":
        return orbits_from_hopf(point)
    return half_branches(point) if point.period is None else orbits_from_orbit(point)
