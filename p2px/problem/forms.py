"""A problem's forms and their derivatives, compiled on first use.

They are written in private copies of the unknown and the parameters, so the user's stay as
they are.
"""

from collections import OrderedDict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from p2px.linalg.layout import Array
from p2px.problem import block_forms, compat, submeshes
from p2px.problem.assembly import MatrixAssembler, Piece, VectorAssembler
from p2px.problem.block_forms import l2_product
from p2px.problem.blocks import as_list, assign
from p2px.problem.calculus import directional, is_zero
from p2px.problem.compiling import compile_expression, compile_form
from p2px.problem.conditions import Phase

if TYPE_CHECKING:  # a problem assembles its forms to find its gauges
    from p2px.problem.problem import Problem

Key = tuple[Any, ...]
"""("G",), ("constraint", name) and so on: see `Forms._written`."""


class Forms:
    """Assembles at the state, and along the directions, that were set last."""

    def __init__(self, problem: "Problem") -> None:
        self.problem = problem
        self.space = problem._space
        self._mesh = self.space.V.mesh
        self.u = self.space.V.function()
        self.constants = {name: fem.Constant(self._mesh, 0.0) for name in problem._constants}
        self._copies = dict(zip(as_list(problem.u), as_list(self.u), strict=True)) | {
            problem._constants[name]: constant for name, constant in self.constants.items()
        }
        self._values: dict[str, float] = {}
        self._functions: dict[int | str, Any] = {}
        self._changes: dict[tuple[int, str], Any] = {}
        self._symbolic: dict[Key, Any] = {}
        self._compiled: dict[Key, Any] = {}
        self._vectors = VectorAssembler(self.space.V)

    def function(self, slot: int | str) -> Any:
        """A work function: a direction by its number, the "mode" or the "boundary" values."""
        if slot not in self._functions:
            self._functions[slot] = self.space.V.function()
        return self._functions[slot]

    def set_parameters(self, values: dict[str, float]) -> None:
        """Set the parameters."""
        if values != self._values:
            for name, value in values.items():
                self.constants[name].value = value
            self._values = dict(values)

    def set_parameter_changes(self, slot: int, changes: dict[str, float]) -> None:
        """Set how the parameters change along a direction."""
        for name, change in changes.items():
            self._change(slot, name).value = change

    def set_function(self, slot: int | str, full: Array) -> None:
        """Set a work function."""
        assign(self.function(slot), full)

    def symbolic(self, key: Key, order: int = 0, names: tuple[str, ...] = ()) -> Any:
        """The derivative along the first `order` directions, in which `names` change too."""
        if (key, order, names) not in self._symbolic:
            if order:
                changes = {self.constants[name]: self._change(order - 1, name) for name in names}
                lower = self.symbolic(key, order - 1, names if order > 1 else ())
                result = directional(lower, self.u, self.function(order - 1), changes)
            else:
                result = self._written(*key)
            self._symbolic[key, order, names] = result
        return self._symbolic[key, order, names]

    def compiled(self, key: Key, order: int = 0, names: tuple[str, ...] = ()) -> Any:
        """The compiled pieces of a form, or the compiled expression, or None if it is zero."""
        if (key, order, names) not in self._compiled:
            symbolic = self.symbolic(key, order, names)
            if is_zero(symbolic):
                result = None
            elif isinstance(symbolic, ufl.Form):
                result = self._compile(symbolic)
            else:
                mesh, points = self._points(*key)
                expression = submeshes.on_mesh(symbolic, mesh.ufl_domain())
                result = compile_expression(self.space.comm, expression, points)
            self._compiled[key, order, names] = result
        return self._compiled[key, order, names]

    def vector(self, key: Key, order: int = 0, names: tuple[str, ...] = ()) -> Array:
        """An assembled linear form, on the free unknowns."""
        return self.space.restrict(self.assembled(key, order, names))

    def assembled(self, key: Key, order: int = 0, names: tuple[str, ...] = ()) -> Array:
        """An assembled linear form, on all degrees of freedom."""
        pieces = self.compiled(key, order, names)
        return np.zeros(self.space.full.size) if pieces is None else self._vectors.assemble(pieces)

    def matrix(self, key: Key) -> MatrixAssembler:
        """A new assembler of a bilinear form, on all degrees of freedom. The caller destroys it."""
        return MatrixAssembler(self.space.V, self.compiled(key) or ())

    def local_scalar(self, key: Key, order: int = 0, names: tuple[str, ...] = ()) -> float:
        """This rank's part of an assembled scalar form."""
        pieces = self.compiled(key, order, names) or ()
        return float(sum(fem.assemble_scalar(piece.form) for piece in pieces))

    @cached_property
    def weights(self) -> Array:
        """Quadrature weights on the free unknowns: sum(weights * u**2) is close to mean(u**2)."""
        product = self.matrix(("product",))
        vec = product.assemble().getDiagonal()
        diagonal, components = np.array(vec.array_r), self.space.nodes.components
        vec.destroy()
        product.destroy()
        count = self.space.component_count
        totals = self.space.full.sum(np.bincount(components, diagonal, count).astype(float))
        return np.abs(self.space.restrict(diagonal / totals[components], centred=False))

    def _change(self, slot: int, name: str) -> Any:
        if (slot, name) not in self._changes:
            self._changes[slot, name] = fem.Constant(self._mesh, 0.0)
        return self._changes[slot, name]

    def _compile(self, form: Any) -> list[Piece]:
        pieces = []
        for index, piece in block_forms.pieces(form, self.space.V):
            local = submeshes.on_mesh(piece, piece.integrals()[0].ufl_domain())
            maps = submeshes.maps_for(local, self.problem.entity_maps)
            pieces.append(Piece(index, compile_form(self.space.comm, local, maps)))
        return pieces

    def _own(self, form: Any, rank: int) -> Any:
        """One of the user's forms, which may be a list of blocks, in the private copies."""
        return ufl.replace(block_forms.joined(form, rank, self.space.V), self._copies)

    def _generator(self, name: str) -> list[Any]:
        blocks = block_forms.per_block(self.problem.constraints[name].generator, self.space.V)
        return [ufl.replace(block, self._copies) for block in blocks or ()]

    def _written(self, kind: str, which: Any = None) -> Any:
        problem, u, V = self.problem, self.u, self.space.V
        test, trial = (V.as_written(block_forms.arguments(V, number)) for number in (0, 1))
        match kind:
            case "G":
                return self._own(problem.G, 1)
            case "jacobian":
                return directional(self.symbolic(("G",)), u, trial, {})
            case "product":
                return l2_product(trial, test, V)
            case "mass":
                return self._own(problem._dynamics.get(kind) or self.symbolic(("product",)), 2)
            case "damping":
                return self._own(problem._dynamics[kind], 2)
            case "action":
                return block_forms.action(self.symbolic((which,)), self.function("mode"))
            case "constraint":
                return self._own(problem.constraints[which], 0)
            case "row" if isinstance(problem.constraints[which], Phase):
                return l2_product(self._generator(which), test, V)
            case "row":
                return directional(self.symbolic(("constraint", which)), u, test, {})
            case "generator squared":
                return l2_product(self._generator(which), self._generator(which), V)
            case "motion":
                return l2_product([_moved(block, which) for block in as_list(u)], test, V)
            case "output":
                return self._own(problem.outputs[which], 0)
            case "square":
                return l2_product(u, u, V)
            case "first component":
                return block_forms.flattened(as_list(u)[0])[0]
            case "boundary":
                return ufl.replace(problem._conditions[which].value, self._copies)
        raise KeyError(kind)

    def _points(self, kind: str, which: Any = None) -> tuple[Any, Array]:
        """The mesh on which an expression is evaluated, and the reference points."""
        if kind == "boundary":
            condition = self.problem._conditions[which]
            subspace = self.space.V.spaces[condition.block]
            for index in condition.component:
                subspace = subspace.sub(index)
            return subspace.mesh, np.asarray(compat.interpolation_points(subspace))
        mesh = self.space.V.spaces[0].mesh
        return mesh, np.asarray(mesh.ufl_domain().ufl_coordinate_element().basix_element.points)


def _moved(u: Any, motion: int | str) -> Any:
    """The change of a function under a translation along an axis, or a rotation in the plane."""
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    return x[0] * u.dx(1) - x[1] * u.dx(0) if motion == "rotation" else u.dx(motion)


_RECENT: OrderedDict["Problem", Forms] = OrderedDict()


def forms_of(problem: "Problem") -> Forms:
    """The problem's forms. Only the latest few are kept, for every function holds communicators,
    and a program may keep thousands of problems."""
    if problem not in _RECENT or _RECENT[problem].space is not problem._space:
        _RECENT[problem] = Forms(problem)
    _RECENT.move_to_end(problem)
    if len(_RECENT) > 6:
        comm = _RECENT.popitem(last=False)[0]._space.comm
        compat.release_ufl_caches()
        PETSc.garbage_cleanup(comm)
    return _RECENT[problem]
