"""The linearised periodic problem, condensed onto a Krylov space of its monodromy.

The period is cut into shooting segments, in each of which no disturbance grows much. Each segment
has an orthonormal basis of starts, with the path that follows from each and its end. Those ends
lie in the next segment's basis, so only the last segment's leave the space. This is the periodic
Arnoldi method of Kressner. The same space gives the multipliers and solves the linear systems.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p2px.collocation.stages import Stages
from p2px.collocation.time_mesh import STAGES
from p2px.errors import ConvergenceError
from p2px.linalg.factors import SingularMatrixError
from p2px.linalg.layout import TINY, Array, orthonormal


@dataclass(frozen=True)
class _Shooting:
    growth: float = 30.0
    """A segment ends when a disturbance has grown so much, since the error of a step grows too."""
    single: float = 2e-7
    """The rounding error of single precision."""
    expansions: int = 150
    """For one linear system. More are needed only if as many multipliers crowd round 1."""


_SHOOTING = _Shooting()


class Forced(NamedTuple):
    """A block of solutions of the forced equations, which jump at the start of each segment."""

    paths: Array
    """As (vector, slice, unknown)."""
    jumps: list[Array]
    """For each segment: the state before its start, less the state after it."""


class Segment:
    """Consecutive intervals, with a basis of states at their start."""

    def __init__(self, intervals: range, size: int, accuracy: float) -> None:
        # The paths are most of an orbit's memory, so they keep no digits that are only error.
        self._precision = np.float32 if accuracy > _SHOOTING.single else np.float64
        self.intervals = intervals
        self.slices = slice(STAGES * intervals.start, STAGES * intervals.stop)
        self.basis: Array = np.empty((0, size))
        self.ends: Array = np.empty((0, size))
        self.paths: list[Array] = []
        """In the blocks in which they came, since they are too large to be copied."""
        self.errors: Array = np.empty(0)
        """The relative error of each path."""

    def add(self, starts: Array, paths: Array, ends: Array, error: float) -> None:
        """Take in further vectors."""
        self.basis, self.ends = np.vstack([self.basis, starts]), np.vstack([self.ends, ends])
        self.paths.append(paths.astype(self._precision, copy=False))
        self.errors = np.append(self.errors, np.full(len(starts), error))

    def path(self, coordinates: Array) -> Array:
        """The slices that follow from a real combination of the basis."""
        total, first = np.zeros(self.paths[0].shape[1:]), 0
        for block in self.paths:
            own = coordinates[first : first + len(block)]
            size = np.abs(own).max() or 1.0  # a correction may be below single precision's range
            total += size * np.tensordot((own / size).astype(block.dtype), block, 1).astype(float)
            first += len(block)
        return total


class Monodromy:
    """The map across one period, on a space that grows as needed. All methods are collective.

    Args:
        stages: Factorised along the orbit.
        weights: Of the inner product. They are zero for unknowns without a time derivative, on
            which the future does not depend.
        neutral: The slices of known periodic solutions, such as the orbit's derivative in time.
            They span the first vectors of each basis.
        starts: Further vectors at phase 0. Their growth decides where segments end.
    """

    def __init__(self, stages: Stages, weights: Array, neutral: Array, starts: Array) -> None:
        self.stages, self.weights, self.layout = stages, weights, stages.pattern.layout
        self._has_future, self._neutral_slices = weights > 0, neutral
        self.restart(starts)

    def restart(self, starts: Array) -> None:
        """Replace the space by that of the neutral solutions and these vectors."""
        neutral, weights, stages = self._neutral_slices, self.weights, self.stages
        self.segments: list[Segment] = []
        self.neutral: list[Array] = []
        """The neutral solutions at the start of each segment."""
        first = 0
        while first < len(stages.steps):
            self.neutral.append(neutral[:, STAGES * first - 1] * self._has_future)
            known = orthonormal(self.layout, self.neutral[-1], weights)
            if len(known) < len(neutral):
                raise ConvergenceError(
                    "The orbit stands still, or moves only along the symmetry of a Phase."
                )
            block = np.vstack([known, self._beyond(known, starts)])
            paths = np.concatenate(list(self._until_grown(first, block)), axis=1)
            last = first + paths.shape[1] // STAGES
            starts = paths[:, -1] * self._has_future
            self.segments.append(Segment(range(first, last), self.layout.size, stages.accuracy))
            self.segments[-1].add(block, paths, starts, stages.accuracy)
            first = last

    def coordinates(self, index: int, vectors: Array) -> Array:
        """Those of vectors in the basis of a segment, which is counted round the period."""
        basis = self.segments[index % len(self.segments)].basis
        products: Array = self.layout.dot(vectors * self.weights, basis)
        return products

    def outside(self, vectors: Array) -> Array:
        """What the first segment's basis lacks of vectors."""
        rest: Array = vectors - self.coordinates(0, vectors) @ self.segments[0].basis
        return rest

    def maps(self) -> list[Array]:
        """For each segment, the coordinates of its ends in the next one's basis, row by row."""
        return [self.coordinates(k + 1, each.ends) for k, each in enumerate(self.segments)]

    def extend(self, starts: Array, accuracy: float) -> int:
        """Add vectors at phase 0 to the space. Returns how many of them were new."""
        added = 0
        for index, segment in enumerate(self.segments):
            block = self._beyond(segment.basis, starts)
            if not len(block):
                break
            added = added if index else len(block)
            paths = self._across(segment, block, None, accuracy)
            starts = paths[:, -1] * self._has_future
            segment.add(block, paths, starts, accuracy)
        return added

    def forced(self, forcing: Array, accuracy: float) -> Forced:
        """Solutions for a block of right-hand sides. What would grow is left behind in jumps."""
        state = np.zeros((len(forcing), self.layout.size))
        paths, jumps = [], []
        for index, segment in enumerate(self.segments):
            if index:
                jumps.append(self.coordinates(index, state) @ segment.basis)
                state = state - jumps[-1]
            paths.append(self._across(segment, state, forcing, accuracy))
            state = paths[-1][:, -1] * self._has_future
        return Forced(np.concatenate(paths, axis=1), [state, *jumps])

    def solve(
        self,
        right: Forced,
        columns: Forced,
        rows: Array,
        corner: Array,
        targets: Array,
        accuracy: float,
        shift: float = 0.0,
    ) -> tuple[Array, Array]:
        """The periodic slices y and the numbers z of a bordered system, by Galerkin's method:

            L y + columns z = right,    rows · y + corner z = targets.

        With a shift, y ends the period at 1 + shift times its start, which makes a multiplier 1
        harmless.
        """
        border = corner - self._tested(rows, columns.paths)
        targets = targets - self._tested(rows, right.paths)[:, 0]
        tested: list[list[Array]] = [[] for _ in self.segments]
        for _ in range(_SHOOTING.expansions):
            for known, segment in zip(tested, self.segments, strict=True):
                own = rows[:, segment.slices]
                known += [self._tested(own, block) for block in segment.paths[len(known) :]]
            cycle = cyclic(self.maps())
            diagonal = np.ones(len(cycle))
            diagonal[: len(self.segments[0].basis)] += shift
            jumps, pushes = (
                np.hstack([self.coordinates(k, each) for k, each in enumerate(forced.jumps)])
                for forced in (right, columns)
            )
            lower = np.hstack([block for known in tested for block in known])
            matrix = np.block([[np.diag(diagonal) - cycle, pushes.T], [lower, border]])
            solution = _solved(matrix, np.append(jumps[0], targets))
            *parts, numbers = np.split(solution, np.cumsum([len(s.basis) for s in self.segments]))
            end = (
                right.jumps[0][0] - numbers @ columns.jumps[0] + parts[-1] @ self.segments[-1].ends
            )
            gap = self.outside(end[None])
            error, size = self.layout.norm(np.vstack([gap, end]), self.weights)
            if not error > accuracy * size or not self.extend(gap, accuracy):
                paths = [each.path(part) for each, part in zip(self.segments, parts, strict=True)]
                slices = right.paths[0] - np.tensordot(numbers, columns.paths, 1)
                return slices + np.concatenate(paths), numbers
        raise ConvergenceError("The linear system of the orbit does not converge.")

    def _tested(self, rows: Array, paths: Array) -> Array:
        rows, paths = (each.reshape(len(each), each[0].size) for each in (rows, paths))
        products: Array = self.layout.sum(rows @ paths.T)
        return products

    def _beyond(self, basis: Array, vectors: Array) -> Array:
        """An orthonormal basis of all that the vectors add, however unequal its parts are."""
        vectors = vectors * self._has_future
        block = orthonormal(self.layout, vectors, self.weights, basis)
        if len(block) == len(vectors):
            return block
        faint = orthonormal(self.layout, vectors, self.weights, np.vstack([basis, block]))
        return np.vstack([block, faint[::-1][: len(vectors) - len(block)]])

    def _across(
        self, segment: Segment, state: Array, forcing: Array | None, accuracy: float
    ) -> Array:
        paths = []
        for interval in segment.intervals:
            own = None if forcing is None else forcing[:, STAGES * interval :][:, :STAGES]
            paths.append(self.stages.solve(interval, state, own, accuracy))
            state = paths[-1][:, -1]
        return np.concatenate(paths, axis=1)

    def _until_grown(self, first: int, state: Array) -> Iterator[Array]:
        least = np.ones(len(state))
        for interval in range(first, len(self.stages.steps)):
            stages = self.stages.solve(interval, state, None, self.stages.accuracy)
            yield stages
            state = stages[:, -1]
            sizes = self.layout.norm(state, self.weights)
            if not np.isfinite(sizes).all():
                raise ConvergenceError("A step in time has given NaN or overflow.")
            if (sizes > _SHOOTING.growth * least).any():
                return
            least = np.minimum(least, np.maximum(sizes, TINY**0.25))


def cyclic(maps: list[Array]) -> Array:
    """The matrix that takes the coordinates in each segment to those in the next."""
    offsets = np.cumsum([0, *map(len, maps)])
    matrix = np.zeros((offsets[-1], offsets[-1]))
    for index, block in enumerate(maps):
        first = offsets[(index + 1) % len(maps)]
        matrix[first : first + block.shape[1], offsets[index] : offsets[index + 1]] = block.T
    return matrix


def _solved(matrix: Array, right: Array) -> Array:
    """The border's rows and columns have the user's units, so both are scaled first."""
    if not (np.isfinite(matrix).all() and np.isfinite(right).all()):
        raise ConvergenceError("The linear system of the orbit holds NaN or overflow.")
    columns = 1 / np.maximum(np.abs(matrix).max(axis=0), TINY)
    rows = 1 / np.maximum(np.abs(matrix * columns).max(axis=1), TINY)
    try:
        solution: Array = np.linalg.solve(matrix * columns * rows[:, None], right * rows)
    except np.linalg.LinAlgError as error:
        raise SingularMatrixError("The linear system of the orbit is singular.") from error
    return solution * columns
