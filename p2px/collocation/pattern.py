"""Many distributed sparse matrices with one pattern, each given by an array of its entries.

An orbit has a Jacobian for every slice. As PETSc matrices, each would repeat the pattern, and
would multiply one vector at a time.
"""

from typing import Any

import numpy as np
from scipy import sparse

from p2px.linalg.layout import Array, Layout


class Pattern:
    """The places of this rank's entries, row by row. Making one is collective.

    Args:
        layout: Of the vectors, without shared numbers.
        rows: For each entry, its row among this rank's. Entries may repeat.
        columns: For each entry, its column among those of all ranks.
    """

    def __init__(self, layout: Layout, rows: Array, columns: Array) -> None:
        self.layout = layout
        comm, size = layout.comm, layout.size
        offsets = np.cumsum([0, *comm.allgather(size)])
        self.first, self.total = int(offsets[comm.rank]), int(offsets[-1])
        own = self.first + np.arange(size)
        # Factorisations need the whole diagonal.
        keys = self._keys(np.append(rows, np.arange(size)), np.append(columns, own))
        self._sorted = np.unique(keys)
        self.rows, self.columns = np.divmod(self._sorted, self.total)
        self.starts = np.searchsorted(self.rows, np.arange(size + 1)).astype(np.int32)

        is_own = (self.first <= self.columns) & (self.columns < self.first + size)
        ghosts = np.unique(self.columns[~is_own])
        self._local = np.where(
            is_own, self.columns - self.first, size + np.searchsorted(ghosts, self.columns)
        ).astype(np.int32)
        by_owner = np.split(ghosts, np.searchsorted(ghosts, offsets[1:-1]))
        asked = comm.alltoall(by_owner)
        self._sent = np.concatenate(asked) - self.first
        self._counts = np.array([list(map(len, asked)), list(map(len, by_owner))])

    def __len__(self) -> int:
        return len(self._sorted)

    def places(self, rows: Array, columns: Array) -> Array:
        """Where these entries lie in an array of entries."""
        return np.searchsorted(self._sorted, self._keys(rows, columns))

    def matrix(self, entries: Array, *, compact: bool = False) -> Any:
        """This rank's rows, for `apply`. A compact matrix is a copy without the zeros."""
        shape = (self.layout.size, self.layout.size + self._counts[1].sum())
        matrix = sparse.csr_matrix((entries, self._local, self.starts), shape, copy=compact)
        if compact:
            matrix.eliminate_zeros()
        return matrix

    def apply(self, matrix: Any, vectors: Array) -> Array:
        """The product with each vector. Collective."""
        count = int(np.prod(vectors.shape[:-1]))
        columns = vectors.reshape(count, self.layout.size).T
        if self.layout.comm.size > 1:
            received = np.empty((self._counts[1].sum(), count))
            sent = np.ascontiguousarray(columns[self._sent])
            sending, receiving = count * self._counts
            self.layout.comm.Alltoallv([sent, sending], [received, receiving])
            columns = np.vstack([columns, received])
        product: Array = (matrix @ columns).T
        return product.reshape(vectors.shape)

    def used_columns(self, entries: Array) -> Array:
        """Which of this rank's unknowns a matrix acts on. Collective."""
        size = self.layout.size
        used = np.zeros(size + self._counts[1].sum())
        used[self._local[entries != 0]] = 1.0
        elsewhere = np.empty(len(self._sent))
        self.layout.comm.Alltoallv([used[size:], self._counts[1]], [elsewhere, self._counts[0]])
        used[self._sent[elsewhere > 0]] = 1.0
        return used[:size] > 0

    def gathered(self, values: Array) -> Array:
        """The values of all ranks, joined along the last axis. For small problems. Collective."""
        comm = self.layout.comm
        return values if comm.size == 1 else np.concatenate(comm.allgather(values), axis=-1)

    def _keys(self, rows: Array, columns: Array) -> Array:
        keys: Array = rows.astype(np.int64) * self.total + columns.astype(np.int64)
        return keys
