"""Vectors as plain arrays: a distributed part, then a few numbers that every rank holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""One vector, or a block with one vector in each row."""

EPSILON = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class _Orthogonalising:
    nothing: float = 1e-24
    """The square of what rounding leaves of a unit vector that lies in the basis."""
    dependent: float = 1e-14
    """Beside the largest square: the rounding error of a Gram matrix."""
    cancelled: float = 1e-3
    """With no smaller square left, little was cancelled, and one pass is enough."""


_ORTHOGONALISING = _Orthogonalising()


@dataclass(frozen=True)
class Layout:
    """How a vector is spread: `size` entries of this rank's own, then `tail` shared ones."""

    comm: Any
    size: int
    tail: int = 0

    def __len__(self) -> int:
        return self.size + self.tail

    def extended(self, count: int) -> "Layout":
        """The layout with `count` more shared numbers."""
        return Layout(self.comm, self.size, self.tail + count)

    @cached_property
    def counted(self) -> int:
        """The entries that this rank adds to a sum: shared numbers count on rank 0 alone."""
        return len(self) if self.comm.rank == 0 else self.size

    def sum(self, local: Any) -> Any:
        """The sum over all ranks of a number or an array."""
        if self.comm.size == 1:
            return local
        # Allreduce may add in another order on each rank, and MPICH's does on 3.
        part = np.array(local, order="C")
        total = np.empty_like(part)
        self.comm.Reduce(part, total)
        self.comm.Bcast(total)
        return total[()]

    def dot(self, a: Array, b: Array) -> Any:
        """Inner products of the vectors in `a`, conjugated, with those in `b`."""
        n = self.counted
        return self.sum(a[..., :n].conj() @ b[..., :n].T)

    def norm(self, a: Array, weights: Array | None = None) -> Any:
        """The norm of each vector."""
        a = a[..., : self.counted]
        weighted = a if weights is None else a * weights[: self.counted]
        if a.ndim == 1:
            return np.sqrt(self.sum(np.vdot(weighted, a).real))
        return np.sqrt(self.sum(np.einsum("...i,...i", weighted.conj(), a).real))

    def is_finite(self, a: Array) -> bool:
        """Whether it is free of NaN and overflow on every rank."""
        return not self.sum(int(not np.isfinite(a).all()))

    def largest(self, local: float) -> float:
        """The largest of the ranks' numbers."""
        if self.comm.size == 1:
            return local
        everyone = np.empty(self.comm.size)
        self.comm.Allgather(np.array([local]), everyone)
        return float(everyone.max())

    def combine(self, coefficients: Array, block: Array) -> Array:
        """`coefficients @ block`, with shared numbers that agree to the bit on all ranks.

        BLAS rounds an entry according to its place in the array, which differs between ranks.
        Ranks that then compared a parameter with a bound could part ways.
        """
        combination: Array = coefficients @ block
        if self.tail and self.comm.size > 1:
            combination[..., self.size :] = coefficients @ block[:, self.size :].copy()
        return combination

    def unit(self, index: int) -> Array:
        """The unit vector of a shared number, counted from the end as in -1."""
        vector = np.zeros(len(self))
        vector[index] = 1.0
        return vector


class Weighted:
    """Lengths and angles in the inner product that a subclass's weights give."""

    layout: Layout
    weights: Array

    def dot(self, a: Array, b: Array) -> float:
        """The inner product."""
        return float(self.layout.dot(a * self.weights, b))

    def norm(self, a: Array) -> float:
        """The length."""
        return float(self.layout.norm(a, self.weights))

    def unit(self, a: Array) -> Array:
        """The direction."""
        return a / self.norm(a)


class Rows:
    """A block, `all`, that grows without being copied each time."""

    def __init__(self, width: int, dtype: type = float) -> None:
        self._room: Array = np.empty((0, width), dtype)
        self.all = self._room

    def append(self, block: Array) -> None:
        """Add vectors."""
        old, new = len(self.all), len(self.all) + len(block)
        if new > len(self._room):
            self._room = np.empty((2 * new + 16, self._room.shape[1]), self._room.dtype)
            self._room[:old] = self.all
        self._room[old:new] = block
        self.all = self._room[:new]

    def replace(self, block: Array) -> None:
        """Hold these vectors instead."""
        self.all = self._room[:0]
        self.append(block)


def padded(vectors: Array, count: int) -> Array:
    """The vectors with `count` zeros after each."""
    if not count:
        return vectors
    return np.concatenate([vectors, np.zeros((*vectors.shape[:-1], count), vectors.dtype)], axis=-1)


def orthonormal(layout: Layout, block: Array, weights: Array, basis: Array | None = None) -> Array:
    """An orthonormal basis of what `block` adds to the orthonormal `basis`."""
    sizes = layout.norm(block, weights)
    if not (sizes > 0).all():
        block, sizes = block[sizes > 0], sizes[sizes > 0]
    block = block / sizes[:, None]
    for _ in range(3):
        if basis is not None and len(basis):
            block = block - layout.combine(layout.dot(block * weights, basis).conj(), basis)
        squares, directions = np.linalg.eigh(layout.dot(block * weights, block))
        keep = squares > max(
            _ORTHOGONALISING.nothing, _ORTHOGONALISING.dependent * squares.max(initial=0.0)
        )
        block = layout.combine((directions[:, keep] / np.sqrt(squares[keep])).T, block)
        if squares[keep].min(initial=1.0) > _ORTHOGONALISING.cancelled:
            break
    return block
