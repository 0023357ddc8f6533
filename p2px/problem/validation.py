"""Checks of `Problem`'s arguments that need no assembly."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from p2px.errors import ProblemError, unknown_name
from p2px.problem import submeshes
from p2px.problem.block_forms import (
    Index,
    flattened,
    is_absent,
    l2_product,
    per_block,
    shaped,
    written_blocks,
)
from p2px.problem.blocks import BlockSpace, as_list, distinct, is_alike, value_size
from p2px.problem.calculus import contains, is_zero
from p2px.problem.conditions import Phase
from p2px.results.table import COLUMNS

BUILT_IN_OUTPUTS = ("l2", "max", "min")
_RANKS = ("scalar (no test function)", "linear in a test function", "bilinear")


class Arguments(Protocol):
    """The arguments of a `Problem` that are checked here."""

    G: Any
    u: Any
    mass: Any
    inertia: Any
    damping: Any
    entity_maps: Any
    parameters: MappingProxyType[str, Any]
    constraints: MappingProxyType[str, Any]
    outputs: MappingProxyType[str, Any]


def left_side(G: Any) -> Any:
    """The form in `G == 0`, also in each block of a list."""
    if isinstance(G, list | tuple):
        return type(G)(map(left_side, G))
    if not isinstance(G, ufl.equation.Equation):
        return G
    if not isinstance(G.rhs, int | float) or G.rhs != 0:
        raise ProblemError(
            "G is an equation whose right side is not 0. For a == L, pass a - L, written with the "
            "Function u in place of the TrialFunction."
        )
    return G.lhs


def check_unknown(u: Any) -> None:
    """Raise a `ProblemError` unless it is a function, or a list of different ones."""
    blocks = as_list(u)
    for block in blocks or [u]:
        if not isinstance(block, fem.Function):
            raise ProblemError(
                "The unknown u must be a dolfinx.fem.Function or a list of them, not a "
                f"{type(block).__name__}. On a mixed space, pass the Function and not its split."
            )
        if block.x.array.dtype != np.float64:
            raise ProblemError(f"The unknown holds {block.x.array.dtype}. p2px needs float64.")
        if block.function_space.component():
            raise ProblemError(
                "The unknown is a part of a Function, as from u.sub(i) or u.split(). Pass the "
                "whole Function, or a list of Functions on spaces of their own."
            )
    if len(distinct(blocks)) < len(blocks):
        raise ProblemError("The list u holds one Function twice. Give each block its own.")


def dynamic_forms(problem: Arguments) -> dict[str, Any]:
    """The user's forms that multiply time derivatives: "mass" for the highest, and "damping"."""
    if problem.mass is not None and (problem.inertia is not None or problem.damping is not None):
        raise ProblemError(
            "mass= is for dynamics of first order, mass u_t = -G, and inertia= and damping= are "
            "for dynamics of second order, inertia u_tt + damping u_t = -G. Give one or the "
            "other. The mass matrix of a structure is inertia=."
        )
    if problem.inertia is None:
        if problem.damping is not None:
            raise ProblemError(
                "damping= needs inertia=, for inertia u_tt + damping u_t = -G. Without inertia "
                "the dynamics are of first order: pass the form that multiplies u_t as mass=."
            )
        return {} if problem.mass is None else {"mass": problem.mass}
    # A script that has the damping's factor as a number may well set it to zero.
    is_damped = any(not is_absent(form) for _, form in written_blocks(problem.damping, 2))
    return {"mass": problem.inertia} | ({"damping": problem.damping} if is_damped else {})


def check_arguments(problem: Arguments, V: BlockSpace) -> None:
    """Raise a `ProblemError` for the first mistake. Collective."""
    submeshes.check_maps(problem.entity_maps)
    _check_blocks(problem.G, "G", 1, V, problem)
    _check_equations(problem, V)
    for role, form in dynamic_forms(problem).items():
        is_inertia = role == "mass" and problem.inertia is not None
        _check_blocks(form, "inertia" if is_inertia else role, 2, V, problem)
    _check_names(problem)
    _check_parameters(problem.parameters)
    for name, condition in problem.constraints.items():
        _check_constraint(name, condition, problem, V)
    for name, output in problem.outputs.items():
        if isinstance(output, ufl.Form | ufl.core.expr.Expr) or not callable(output):
            _check_form(output, f"The output {name!r}", 0, V, problem)


def as_mapping(value: Any, argument: str) -> dict[str, Any]:
    """A copy of a dictionary argument."""
    if value is not None and not isinstance(value, Mapping):
        raise ProblemError(
            f"{argument} must be a dictionary by name, not a {type(value).__name__}."
        )
    return dict(value or {})


def _check_equations(problem: Arguments, V: BlockSpace) -> None:
    """Each block of the unknown is in G, and has an equation."""
    written = [(index, expand_derivatives(form)) for index, form in written_blocks(problem.G, 1)]
    tested = {i[0] if i else test.part() or 0 for i, form in written for test in form.arguments()}
    for block, function in enumerate(as_list(problem.u)):
        name = f"u[{block}]" if V.is_list else "u"
        if not contains([form for _, form in written], function):
            raise ProblemError(
                f"G does not contain the unknown {name}. Write it with the same Function that is "
                "passed as u, and for a mixed space with ufl.split(u), not u.split() or u.sub(i)."
            )
        if block not in tested:
            raise ProblemError(f"G has no equation for {name}: no term has its test function.")


def _check_blocks(form: Any, label: str, rank: int, V: BlockSpace, problem: Arguments) -> None:
    if isinstance(form, list | tuple):
        count = len(V.spaces)
        if not V.is_list:
            raise ProblemError(f"{label} is a list, so u must be a list of Functions too.")
        rows = [len(row) for row in form if isinstance(row, list | tuple)]
        if len(form) != count or rows not in ([], [count] * count * (rank - 1)):
            wanted = f"{count} forms" + f", or of {count} rows of {count}" * (rank - 1)
            raise ProblemError(f"u has {count} blocks, so {label} must be a list of {wanted}.")
    blocks = list(written_blocks(form, rank))
    if not blocks:
        raise ProblemError(f"{label} is identically zero. Check its factors.")
    for index, block in blocks:
        place = "".join(f"[{i}]" for i in index or ())
        _check_form(block, label + place, rank, V, problem, index)


def _check_form(
    form: Any, label: str, rank: int, V: BlockSpace, problem: Arguments, index: Index | None = None
) -> None:
    if not isinstance(form, ufl.Form):
        hint = " Multiply it by a measure such as ufl.dx." * isinstance(form, ufl.core.expr.Expr)
        raise ProblemError(f"{label} must be a UFL form, not a {type(form).__name__}.{hint}")
    if is_zero(form):
        raise ProblemError(f"{label} is identically zero. Check its factors.")
    try:
        arguments = form.arguments()
    except ValueError:
        raise ProblemError(
            f"{label} adds terms with test or trial functions of different spaces. Take them from "
            "ufl.MixedFunctionSpace(V, Q), or pass a list with a form for each block."
        ) from None
    found = len({argument.number() for argument in arguments})
    if found != rank:
        hints = {
            (1, 0): " For an energy, pass ufl.derivative(energy, u).",
            (1, 2): " Write it with the Function u in place of the TrialFunction.",
            (2, 1): " Write it with a TrialFunction in place of u.",
        }
        raise ProblemError(
            f"{label} must be {_RANKS[rank]}, but its rank is {found}."
            + hints.get((rank, found), "")
        )
    for argument in arguments:
        _check_argument(argument, label, V, index)
    submeshes.check_form(form, label, problem.entity_maps)
    _check_linear(form, label, rank, V)


def _check_argument(argument: Any, label: str, V: BlockSpace, index: Index | None) -> None:
    space, part, count = argument.ufl_function_space(), argument.part(), len(V.spaces)
    block = index[argument.number()] if index else part or 0
    if not V.is_list and part is not None:
        raise ProblemError(
            f"{label} is on a ufl.MixedFunctionSpace, so u must be a list with a Function for "
            "each of its spaces."
        )
    if index is None and part is None and count > 1:
        raise ProblemError(
            f"u has {count} blocks, so {label} must be a list of forms, or one form with the test "
            "functions of a ufl.MixedFunctionSpace."
        )
    owners = [i for i, own in enumerate(V.spaces) if own is space] or [block]
    if not (part in (None, block) and block in owners and block < count) or not is_alike(
        space, V.spaces[block]
    ):
        remedy = "List the blocks in the order of u." if V.is_list else "Use u.function_space."
        raise ProblemError(f"{label} has a test or trial function on another space. {remedy}")


def _check_linear(form: Any, label: str, rank: int, V: BlockSpace) -> None:
    form, arguments = expand_derivatives(form), form.arguments()
    if V.is_list and rank:  # UFL refuses a sum over blocks, so one block's stand in for all
        given, arguments = arguments, tuple(ufl.Argument(V.spaces[0], n) for n in range(rank))
        stand_ins = {}
        for each in given:
            scalar = flattened(arguments[each.number()])[0]
            size = value_size(each.ufl_function_space())
            stand_ins[each] = shaped([scalar] * size, each.ufl_shape)
        form = ufl.replace(form, stand_ins)
    for integral in form.integrals():
        try:
            check_integrand_arity(remove_complex_nodes(integral.integrand()), arguments)
        except ArityMismatch as error:
            raise ProblemError(
                f"{label} must be {_RANKS[rank]} in every term. Check that none lacks its test "
                f"function. UFL says: {error}"
            ) from None


def _check_names(problem: Arguments) -> None:
    taken = dict.fromkeys(BUILT_IN_OUTPUTS, "a built-in output")
    taken |= dict.fromkeys(COLUMNS, "a column of every table")
    for what, names in (("a parameter", problem.parameters), ("an output", problem.outputs)):
        for name in names:
            if not isinstance(name, str) or not name.strip():
                raise ProblemError(f"The name of {what} must be a non-empty string, not {name!r}.")
            if name in taken:
                raise ProblemError(
                    f"The name {name!r} of {what} clashes with {taken[name]}. Choose another."
                )
            taken[name] = what


def _check_parameters(parameters: Mapping[str, Any]) -> None:
    names: dict[int, str] = {}
    for name, constant in parameters.items():
        if not isinstance(constant, fem.Constant) or constant.ufl_shape:
            raise ProblemError(
                f"The parameter {name!r} must be a scalar dolfinx.fem.Constant that appears in "
                f"the forms, such as fem.Constant(mesh, 1.0). It is {constant!r}."
            )
        if constant.value.dtype != np.float64 or not np.isfinite(constant.value):
            raise ProblemError(
                f"The parameter {name!r} must hold a finite float64, not {constant.value!r}."
            )
        if (first := names.setdefault(id(constant), name)) != name:
            raise ProblemError(
                f"The parameters {first!r} and {name!r} are the same constant. Give it one name."
            )


def _check_constraint(name: str, condition: Any, problem: Arguments, V: BlockSpace) -> None:
    if name not in problem.parameters:
        raise unknown_name(name, problem.parameters, "parameter (freed by a constraint)")
    u, label = problem.u, f"The constraint on {name!r}"
    if isinstance(condition, Phase):
        generator = per_block(condition.generator, V)
        if generator is None:
            shape = V.as_written([block.ufl_shape for block in as_list(u)])
            example = "[block.dx(0) for block in u]" if V.is_list else "u.dx(0)"
            raise ProblemError(
                f"The generator of the Phase on {name!r} must be a UFL expression with the "
                f"unknown's shape {shape}, such as {example}."
            )
        submeshes.check_form(l2_product(generator, u, V), label, problem.entity_maps)
        if not contains(generator, u):
            raise ProblemError(f"The generator of the Phase on {name!r} must contain the unknown.")
        return
    _check_form(condition, label, 0, V, problem)
    if not any(contains(condition, item) for item in (u, problem.parameters[name])):
        raise ProblemError(
            f"{label} contains neither the unknown nor {name!r}, so it does not determine it."
        )
