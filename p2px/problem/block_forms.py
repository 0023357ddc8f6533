"""Between the ways to write a blocked form, and the pieces that DOLFINx compiles.

Inside p2px a blocked form is one UFL form whose test and trial functions carry the number of their
block, as on a `ufl.MixedFunctionSpace`. It is differentiated whole, and split only to be compiled.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import ufl

from p2px.problem.blocks import BlockSpace, as_list, distinct
from p2px.problem.calculus import directional, is_zero, with_fixed_quadrature

Index = tuple[int, ...]
"""The block of the test function, and then that of the trial function."""


def written_blocks(form: Any, rank: int) -> Iterator[tuple[Index | None, Any]]:
    """The forms in a list, or a list of lists, with their places. A whole form has none."""
    if not isinstance(form, list | tuple):
        yield None, form
        return
    for i, row in enumerate(form):
        nested = isinstance(row, list | tuple)
        for j, entry in enumerate(row) if nested else [(i, row)]:
            if not is_absent(entry):
                yield (i, j)[:rank], entry


def is_absent(entry: Any) -> bool:
    """Whether an entry of a list is one of the ways to write an empty block."""
    if isinstance(entry, ufl.Form):
        return all(is_zero(integral.integrand()) for integral in entry.integrals())
    nothing = entry is None or isinstance(entry, ufl.ZeroBaseForm | ufl.classes.Zero)
    return nothing or (isinstance(entry, int | float) and entry == 0)


def arguments(V: BlockSpace, number: int) -> list[Any]:
    """The test functions (0) or the trial functions (1) of all blocks."""
    return [
        ufl.Argument(space, number, block if V.is_list else None)
        for block, space in enumerate(V.spaces)
    ]


def joined(form: Any, rank: int, V: BlockSpace) -> Any:
    """One form, with the quadrature that DOLFINx would give each of the forms that were written."""
    integrals = []
    for index, entry in written_blocks(form, rank):
        own = {}
        for argument in entry.arguments() if V.is_list else ():
            block = index[argument.number()] if index else argument.part() or 0
            own[argument] = arguments(V, argument.number())[block]
        for part in by_mesh(ufl.replace(entry, own) if own else entry):
            integrals += with_fixed_quadrature(part).integrals()
    return ufl.Form(integrals)


def by_mesh(form: Any) -> list[Any]:
    """The integrals over each mesh as a form of their own, which is all that DOLFINx takes."""
    integrals = form.integrals()
    return [
        ufl.Form([integral for integral in integrals if integral.ufl_domain() is domain])
        for domain in distinct([integral.ufl_domain() for integral in integrals])
    ]


def pieces(form: Any, V: BlockSpace) -> Iterator[tuple[Index, Any]]:
    """The blocks that are not zero, each on one mesh and with plain test and trial functions."""
    for part in by_mesh(form):
        # UFL's own order of the blocks is that of a set, which differs between ranks.
        present = sorted(part.arguments(), key=lambda each: (each.number(), each.part() or 0))
        numbers = sorted({argument.number() for argument in present})
        if not V.is_list or not numbers:
            yield (0,) * len(numbers), part
            continue
        # The form is linear, so a block is a derivative. Unlike ufl.extract_blocks, that leaves
        # no terms such as 0('+') behind, in any version of UFL.
        stand_ins = {each: ufl.Coefficient(each.ufl_function_space()) for each in present}
        whole = ufl.replace(part, stand_ins)
        for chosen in product(*([a for a in present if a.number() == n] for n in numbers)):
            piece = whole
            for argument in chosen:
                plain = ufl.Argument(V.spaces[argument.part()], argument.number())
                piece = directional(piece, stand_ins[argument], plain, {})
            if not is_zero(piece):
                yield tuple(argument.part() for argument in chosen), piece


def action(form: Any, functions: Any) -> Any:
    """A bilinear form with a function, or a list of them, in place of its trial functions."""
    trials = [argument for argument in form.arguments() if argument.number() == 1]
    return ufl.replace(form, {trial: as_list(functions)[trial.part() or 0] for trial in trials})


def l2_product(first: Any, second: Any, V: BlockSpace) -> Any:
    """The L² product of two expressions that are shaped as the unknown, each block on its mesh."""
    triples = zip(as_list(first), as_list(second), V.spaces, strict=True)
    forms = [ufl.inner(a, b) * ufl.dx(space.mesh) for a, b, space in triples]
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def flattened(expression: Any) -> list[Any]:
    """The scalar entries of an expression, row by row."""
    return [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]


def shaped(scalars: list[Any], shape: tuple[int, ...]) -> Any:
    """The inverse of `flattened`."""
    if not shape:
        return ufl.as_ufl(scalars[0])
    size = len(scalars) // shape[0]
    return ufl.as_tensor([shaped(scalars[i * size :][:size], shape[1:]) for i in range(shape[0])])


def per_block(expression: Any, V: BlockSpace) -> list[Any] | None:
    """An expression for each block, given those or one long vector. None if the shapes differ."""
    shapes = [tuple(space.value_shape) for space in V.spaces]
    if V.is_list and getattr(expression, "ufl_shape", None) == (V.value_size,):
        scalars, ends = flattened(expression), V.value_offsets
        return [shaped(scalars[ends[i] : ends[i + 1]], shape) for i, shape in enumerate(shapes)]
    given = as_list(expression) if V.is_list else [expression]
    if len(given) != len(shapes):
        return None
    blocks = [ufl.zero(*s) if is_absent(e) else e for e, s in zip(given, shapes, strict=True)]
    return blocks if [getattr(block, "ufl_shape", None) for block in blocks] == shapes else None
