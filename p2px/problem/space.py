"""The free unknowns: what is left when Dirichlet values and periodic copies are taken out.

A matrix P maps them to all degrees of freedom, and every system is solved with PᵀAP. So no
eigenvalue can come from a boundary row. P also removes the constant of each `Gauge`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from p2px.errors import ProblemError
from p2px.linalg.layout import Array, Layout
from p2px.linalg.matrix import each, from_rows
from p2px.problem import sampling
from p2px.problem.blocks import BlockSpace
from p2px.problem.blocks import assign as assign
from p2px.problem.gauge import Gauge
from p2px.problem.nodes import Nodes
from p2px.problem.relation import Relation
from p2px.results.snapshot import Snapshot


class ReducedSpace:
    """Maps between free unknowns and the degrees of freedom that this rank owns ("full")."""

    def __init__(
        self,
        V: BlockSpace,
        nodes: Nodes,
        fixed: Sequence[Array],
        relation: Relation | None,
        gauges: Sequence[Gauge] = (),
    ) -> None:
        self.V = V
        self.comm = V.mesh.comm
        self.nodes = nodes
        self.gauges = tuple(gauges)
        self.full = Layout(self.comm, V.size)
        self._first = V.first
        held = np.zeros(self.full.size, bool)
        for dofs in fixed:
            held[dofs] = True
        self._copies = None if relation is None else self._copying(relation, held)
        if relation is not None:
            held[relation.slaves] = True
        for gauge in gauges:
            held[gauge.node] = True
        self.free = np.flatnonzero(~held)
        self.layout = Layout(self.comm, len(self.free))
        self.components = nodes.components[self.free]
        self.component_count: int = 1 + self.comm.allreduce(
            int(nodes.components.max(initial=0)), op=max
        )
        self.unknowns: int = self.comm.allreduce(len(self.free))
        self.keeps_all = not self.comm.allreduce(int(held.any()))
        if not self.unknowns:
            raise ProblemError("The conditions fix every unknown. Use a finer mesh.")
        self._selection = self._index_set(self.free)
        if self._copies is not None:
            self._work: tuple[Any, Any] = self._copies.createVecs()
            everything = self._index_set(np.arange(self.full.size))
            self._fill = self._copies.createSubMatrix(everything, self._selection)

    def expand(self, free: Array, boundary: Array | None = None, *, centred: bool = True) -> Array:
        """The full values, given the free ones and the Dirichlet values (else zero).

        A component with a gauge gets the mean zero if `centred`, and is else zero at its node.
        """
        full = np.zeros(self.full.size, free.dtype) if boundary is None else boundary.copy()
        full[self.free] = free
        if self._copies is not None:
            full = each(self._copies.mult, *self._work, full)
        for gauge in self.gauges if centred else ():
            full = gauge.centred(full)
        return full

    def select(self, full: Array) -> Array:
        """The free values of a function: the inverse of `expand`. Collective."""
        for gauge in self.gauges:
            full = gauge.pinned(full)
        return full[self.free]

    def restrict(self, full: Array, *, centred: bool = True) -> Array:
        """An assembled vector, tested with the free basis functions: the transpose of `expand`."""
        for gauge in self.gauges if centred else ():
            full = gauge.balanced(full)
        if self._copies is not None:
            full = each(self._copies.multTranspose, *self._work, full)
        return full[self.free]

    def reduce(self, mat: Any, reuse: Any = None) -> Any:
        """PᵀAP. Where P only selects, that is a submatrix. It is not `centred`, which makes no
        difference to a matrix that has the gauges' constants as null vectors."""
        if self._copies is not None:
            return mat.ptap(self._fill, result=reuse)
        return mat if self.keeps_all else mat.createSubMatrix(*[self._selection] * 2, submat=reuse)

    def random(self, seed: int) -> Array:
        """A vector of free unknowns that is the same on any number of ranks."""
        return self.nodes.random(seed, self.free)

    def function(self, array: Array) -> Any:
        """A new function, or a list of them, with these full values."""
        function = self.V.function()
        assign(function, array)
        return function

    def snapshot(self, array: Array) -> Snapshot | None:
        """The field with these full values, on rank 0."""
        return sampling.snapshot(self.V, array)

    def _index_set(self, dofs: Array) -> Any:
        return PETSc.IS().createGeneral((self._first + dofs).astype(PETSc.IntType), comm=self.comm)

    def _copying(self, relation: Relation, fixed: Array) -> Any:
        """The square matrix that fills in the slaves. A Dirichlet value goes before a copy."""
        copies = self._filling(relation, ~fixed[relation.slaves])
        work: tuple[Any, Any] = copies.createVecs()
        slave = np.zeros(self.full.size, bool)
        slave[relation.slaves] = True
        marks = 2 + self.nodes.random(0, np.arange(self.full.size))
        for _ in range(4):  # a user's masters may be slaves themselves, as at a corner
            if not self.full.norm(each(copies.mult, *work, marks * (slave & ~fixed))):
                break
            copies = copies.matMult(copies)
        else:
            raise ProblemError("The periodic constraint is circular: its masters are its slaves.")
        from_free = each(
            self._filling(relation, fixed[relation.slaves]).mult, *work, marks * ~fixed
        )
        if self.full.sum(np.count_nonzero(np.abs(from_free[slave & fixed]) > 1e-10)):
            raise ProblemError(
                "A Dirichlet condition holds a node on a periodic side but not its partner. "
                "Select both sides."
            )
        return copies

    def _filling(self, relation: Relation, entries: Array) -> Any:
        others = np.setdiff1d(np.arange(self.full.size), relation.slaves[entries])
        values = relation.coefficients[entries]
        rows = np.concatenate([others, relation.slaves[entries]])
        columns = np.concatenate([self._first + others, relation.masters[entries]])
        shape = (self.full.size, self.comm.allreduce(self.full.size))
        matrix = sparse.csr_matrix(
            (np.append(np.ones(len(others)), values), (rows, columns)), shape
        )
        matrix.eliminate_zeros()
        return from_rows(self.comm, matrix)
