"""The test functions of growth rates that cross the imaginary axis."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from p2px.continuation.system import Node, TestFunction
from p2px.linalg.layout import Array, Layout
from p2px.stability.observation import CRITICAL, Stability

DETERMINANT = "determinant"


def spectral_tests(nodes: Sequence[Node], layout: Layout, weights: Array) -> list[TestFunction]:
    """The test functions of eigenvalues that cross the imaginary axis."""
    counts = [node.observation.unstable for node in nodes]
    ends = nodes[0].observation, nodes[-1].observation
    if ends[0].dynamics is not ends[1].dynamics:  # the first will be observed again
        return []
    if None in counts:  # two crossings in one step would cancel in the determinant
        determinant = _test_function(DETERMINANT, Stability.determinant, Stability.nearest_zero)
        return [determinant, *_by_shape(*ends, layout, weights, all_of_them=True)]
    ranks = range(max(min(counts) - 2, 0), max(counts) + 2)
    tests = [_rank_test(nodes, rank) for rank in ranks]
    return tests + _by_shape(*ends, layout, weights, all_of_them=False)


def _rank_test(nodes: Sequence[Node], rank: int) -> TestFunction:
    """That of the mode with so many to its right. Nearest its zero, it shows how it crosses."""
    sides = [
        max(pair, key=lambda seen: seen.unstable)
        for pair in pairwise(node.observation for node in nodes)
        if (pair[0].unstable > rank) != (pair[1].unstable > rank)
    ]
    if any(seen.has_collided(rank) for seen in sides):
        value, mode = Stability.ranked_margin, Stability.by_margin
    else:
        value, mode = Stability.ranked, Stability.of_rank
    return _test_function(("rank", rank), partial(value, rank=rank), partial(mode, rank=rank))


@dataclass(frozen=True)
class ModeTest(TestFunction):
    """A test function that speaks of a growth rate."""

    mode: Callable[[Stability], int | None] = Stability.nearest_zero
    """Its index, if it is at hand."""


def _test_function(
    key: Hashable,
    value: Callable[[Stability], float],
    mode: Callable[[Stability], int | None],
    may_jump: bool = False,
) -> TestFunction:
    """`mode` gives the index of the growth rate that the value speaks of, if that is at hand."""

    def is_small(node: Node) -> bool:
        """Whether a gap in the spectrum sets it apart, with the critical modes, from the rest."""
        seen: Stability = node.observation
        index = mode(seen)
        sizes = np.sort(np.abs(seen.parts[np.isfinite(seen.parts)]))
        size = abs(value(seen) if index is None or key == DETERMINANT else seen.parts[index])
        if len(sizes) < 2:
            return True
        blur = CRITICAL.errors * seen.noise.max()
        if (seen.forcing or 0.0) > CRITICAL.driven:  # nothing joins a fold but its own rate
            return bool(not size > CRITICAL.gap * sizes[0] + blur)
        beyond = sizes[sizes >= size]
        return bool((beyond[1:] > CRITICAL.gap * beyond[:-1]).any() or not size > blur)

    def oscillates(node: Node) -> bool | None:
        index = mode(node.observation)
        return (index is not None and bool(node.observation.oscillating[index])) or None

    def unit(node: Node) -> float:
        seen, index = node.observation, mode(node.observation)
        return float(seen.rate if index is None else max(seen.rate, abs(seen.values[index])))

    def error(node: Node) -> float:
        index = mode(node.observation)
        return 0.0 if index is None else float(node.observation.noise[index])

    def slack(node: Node) -> float:
        return CRITICAL.hopf_slack if oscillates(node) else CRITICAL.slack

    return ModeTest(
        key,
        lambda node: value(node.observation),
        may_jump,
        is_small,
        oscillates,
        unit,
        error,
        slack,
        mode,
    )


def _by_shape(
    first: Stability, last: Stability, layout: Layout, weights: Array, all_of_them: bool
) -> list[TestFunction]:
    """Test functions that follow the modes which have changed sides by their shapes.

    With a count, they are needed only where one goes unstable as another goes stable.
    """
    mixed = all(end.growing.any() and not end.growing.all() for end in (first, last))
    if not (len(first.values) and len(last.values) and (mixed or all_of_them)):
        return []
    size = layout.size
    overlaps = np.abs(layout.dot(first.vectors[:, :size] * weights, last.vectors[:, :size]))
    same = first.growing[:, None] == last.growing
    stays, crosses = ((overlaps * chosen).max(axis=1) for chosen in (same, ~same))
    crossed = crosses > np.maximum(CRITICAL.same_shape, stays) + CRITICAL.same_shape / 10
    if all_of_them:
        crossed &= first.values.imag == 0
    elif not ((crossed & first.growing).any() and (crossed & ~first.growing).any()):
        return []

    def following(index: int) -> TestFunction:
        shape = first.vectors[index, :size] * weights

        def mode(seen: Stability) -> int | None:
            if not len(seen.values):
                return None
            overlaps = np.abs(layout.dot(shape, seen.vectors[:, :size]))
            return int(overlaps.argmax()) if overlaps.max() > CRITICAL.same_shape else None

        def value(seen: Stability) -> float:
            index = mode(seen)
            return np.nan if index is None else seen.real_part(index)

        return _test_function(("mode", index), value, mode, may_jump=True)

    return [following(int(index)) for index in np.flatnonzero(crossed)]
