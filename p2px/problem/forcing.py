"""The time in a problem's forms, and the period of its forcing."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from p2px.errors import ProblemError
from p2px.problem.calculus import directional

TIME = " "
"""The time's name among the parameters of the forms. No parameter of the user's can have it."""

NOT_STEADY = (
    "The problem depends on time=, so it has no steady states. Use p2px.integrate. To freeze the "
    "time at its Constant's present value, use problem.replace(time=None, period=None)."
)


def check_time(time: Any, period: Any, parameters: Mapping[str, Any]) -> None:
    """Raise a `ProblemError` for a mistake in `time=` or `period=`."""
    if time is None:
        if period is not None:
            raise ProblemError("period= needs time=, the Constant in which the forcing is written.")
        return
    if not isinstance(time, fem.Constant) or time.ufl_shape or time.value.dtype != np.float64:
        raise ProblemError(
            "time must be a scalar dolfinx.fem.Constant that appears in the forms, such as "
            f"fem.Constant(mesh, 0.0). It is {time!r}."
        )
    for name, constant in parameters.items():
        if constant is time:
            raise ProblemError(f"time is also the parameter {name!r}. It can be only one of them.")
    if period is None:
        return
    is_number = isinstance(period, Real) and not isinstance(period, bool)
    if not is_number and not _is_of_constants(period, time):
        raise ProblemError(
            "period must be a number, or a scalar UFL expression in the parameters such as "
            "2 * ufl.pi / omega, without the time, the position or a Function."
        )
    period_at(period, parameters, {name: float(c.value) for name, c in parameters.items()})


def period_at(period: Any, parameters: Mapping[str, Any], values: Mapping[str, float]) -> float:
    """The period at these values of the parameters."""
    value = _evaluated(period, parameters, values)
    if not 0 < value < np.inf:
        raise ProblemError(f"period must be positive and finite, but it is {value} at {values}.")
    return value


def period_change(
    period: Any,
    parameters: Mapping[str, Any],
    values: Mapping[str, float],
    changes: Mapping[str, float],
) -> float:
    """The period's derivative along these changes of the parameters."""
    along = {parameters[name]: change for name, change in changes.items()}
    return _evaluated(directional(ufl.as_ufl(period), [], [], along), parameters, values)


def _is_of_constants(period: Any, time: Any) -> bool:
    if not isinstance(period, ufl.core.expr.Expr) or period.ufl_shape:
        return False
    allowed = fem.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex | ufl.classes.Label
    return all(
        isinstance(terminal, allowed) and terminal is not time
        for terminal in traverse_unique_terminals(period)
    )


def _evaluated(
    expression: Any, parameters: Mapping[str, Any], values: Mapping[str, float]
) -> float:
    expression = ufl.as_ufl(expression)
    constants = [t for t in traverse_unique_terminals(expression) if isinstance(t, fem.Constant)]
    numbers = {constant: constant.value.tolist() for constant in constants}
    numbers |= {parameters[name]: value for name, value in values.items()}
    known = {c: ufl.as_tensor(n) if c.ufl_shape else ufl.as_ufl(n) for c, n in numbers.items()}
    try:
        return float(ufl.replace(expression, known)(()))
    except (ArithmeticError, ValueError, TypeError):
        return np.nan
