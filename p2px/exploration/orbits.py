"""Whether an orbit lies on a known branch of orbits."""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise

from p2px.driver.settings import Options, RunSettings
from p2px.errors import ConvergenceError
from p2px.orbits import segment
from p2px.orbits.comparing import SAME, distance
from p2px.results.point import Point, with_notes
from p2px.results.slices import PERIOD
from p2px.statistics import Statistics

_STEPS = 10  # allowed for going part of the way between two neighbouring orbits


def lies_on(orbit: Point, branch: Sequence[Point], parameter: str) -> bool:
    """Each step of the branch that passes near the orbit is taken again, up to its parameter.

    Turns are points of the branch, so the parameter is monotone between two neighbours. Collective.
    """
    value = orbit[parameter]
    for ends in pairwise(branch):
        low, high = sorted(end[parameter] for end in ends)
        if not (low <= value <= high and all(_is_near(orbit, ends, n) for n in (PERIOD, "l2"))):
            continue
        # A special point has no one direction, so the way starts from an ordinary end.
        start = min(ends, key=lambda end: (end.kind != "regular", abs(end[parameter] - value)))
        if start.kind == "hopf":
            continue
        rises = value > start[parameter]
        bound = (None, value) if rises else (value, None)
        options = Options({parameter: bound}, 1 if rises else -1, max_steps=_STEPS)
        settings = RunSettings("regular", parameter, None, options, Statistics())
        try:
            [there] = deque(segment.from_start(settings, with_notes(start, origin=None), False), 1)
        except ConvergenceError:
            continue
        has_period = abs(there[PERIOD] - orbit[PERIOD]) <= SAME * orbit[PERIOD]
        if has_period and there.kind != "hopf" and distance(there, orbit) <= SAME:
            return True
    return False


def look_alike(first: Point, second: Point) -> bool:
    """Whether two starts have the same numbers, as mirror images do."""
    return all(abs(first[n] - second[n]) <= SAME**2 * abs(first[n]) for n in (PERIOD, "l2"))


def _is_near(orbit: Point, ends: Sequence[Point], name: str) -> bool:
    """Whether a value is between those of two neighbours, or as far beyond as they are apart."""
    low, high = sorted(end[name] for end in ends)
    margin = high - low + SAME**0.5 * abs(high)
    return low - margin <= orbit[name] <= high + margin
