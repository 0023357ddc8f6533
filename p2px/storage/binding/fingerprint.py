"""Whether saved points belong to a problem: they solve it, and it responds as theirs did.

A small residual is not enough, since u = 0 solves many problems that branch in other places.
"""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from p2px.linalg.layout import Array
from p2px.problem.conditions import Phase
from p2px.problem.equations import Equations
from p2px.results.point import Point
from p2px.storage.binding.matching import MismatchError

_PUSH = 1e-2  # of the solution's size
_SAME = 1e-6  # relative


def take(point: Point, size: float | None = None) -> dict[str, Any]:
    """Numbers that identify the equations near a point, on any partition. Collective."""
    space, u = point.problem._space, point._state.arrays["u"]
    size = size or _size(point, u)
    push = _PUSH * size * _smooth_shape(space)
    dynamics: dict[str, Any] = {"mass": None}
    # Where G is not defined the result is NaN, which agrees with everything.
    with _equations(point) as equations, np.errstate(all="ignore"):
        y, direction = equations.state(u, point.parameters), equations.state(push, {})
        change = equations.residual(y + direction) - equations.residual(y)
        response = _tested(equations, push, change)
        for role in point.problem._dynamics:  # another weight, or a skew form would give zero
            action = equations.mass_action if role == "mass" else equations.damping_action
            name = "inertia" if role == "mass" and equations.is_second_order else role
            dynamics[name] = _tested(equations, push**2, action(y, direction))
        if point.problem._is_forced:  # a force that is added to G cancels in the response
            dynamics["forcing"] = _tested(equations, push, equations.residual(y + direction))
    constraints = sorted(point.problem.constraints)
    return {"constraints": constraints, "size": size, **response, **dynamics}


def compare(point: Point, saved: Mapping[str, Any]) -> None:
    """Raise a `MismatchError` unless the point's problem has this fingerprint. Collective."""
    now = take(point, saved["size"])
    if now["constraints"] != saved["constraints"]:
        raise MismatchError(
            f"the constraints are on {saved['constraints']} in the run, "
            f"and on {now['constraints']} now"
        )
    if _differs(now, saved):
        raise MismatchError(
            "the points solve G = 0, but G differs next to them, by "
            f"{abs(now['work'] - saved['work']):.1e} on a scale of {saved['scale']:.1e}. A "
            "coefficient or a term has changed"
        )
    if ("forcing" in now) != ("forcing" in saved):
        raise MismatchError(
            f"only the {'run' if 'forcing' in saved else 'problem'} depends on time"
        )
    if "forcing" in now and _differs(now["forcing"], saved["forcing"]):
        raise MismatchError("the forcing has changed")
    saved = {"mass": now["mass"], **saved}
    for name in ("inertia", "damping", "mass"):
        form, saved_form = now.get(name), saved.get(name)
        if (form is None) != (saved_form is None):
            raise MismatchError(f"only the {'problem' if form else 'run'} has {name}=")
        if form and saved_form and _differs(form, saved_form):
            raise MismatchError(f"the {name} form has changed, and with it the growth rates")


def changed_outputs(point: Point) -> list[str]:
    """The outputs whose forms no longer give the point's values. Collective."""
    problem, u = point.problem, point._state.arrays["u"]
    names = [name for name, output in problem.outputs.items() if isinstance(output, ufl.Form)]
    with _equations(point, use_gauges=False) as equations:  # so that noise moves a mean too
        y = equations.state(u, point.parameters)
        now = equations.measure(y, names)
        # An output may be zero up to rounding. Its answer to noise tells what is small for it.
        y[: equations.size] += _SAME * _size(point, u) * equations.space.random(0)
        noisy = equations.measure(y, names)
    return [
        name
        for name in names
        if abs(now[name] - point[name]) > _SAME * abs(point[name]) + abs(noisy[name] - now[name])
    ]


def check_solves(point: Point, label: str) -> None:
    """Raise a `MismatchError` unless the residual is as small as it was. Collective."""
    u = point._state.arrays["u"]
    size = _size(point, u)
    with _equations(point) as equations:
        space = equations.space
        if point.unknowns != space.unknowns:
            raise MismatchError(
                f"the run has {point.unknowns} free unknowns and the problem has {space.unknowns}, "
                "so the Dirichlet or periodic conditions differ"
            )
        y = equations.state(u, point.parameters)
        gap = _largest(point, equations.full(y) - u)
        if gap > 1e-9 * size:
            raise MismatchError(f"the boundary values of {label} are off by {gap:.1e}")
        # What rounding does to the residual: its answer to noise in the last digits.
        noisy = y.copy()
        noisy[: equations.size] *= 1 + 1e-13 * space.random(0)
        residual = equations.residual(y)
        norm = _norm(equations, residual)
        rounding = _norm(equations, equations.residual(noisy) - residual)
    if not norm <= 10 * (point.residual + rounding) + 1e-13:
        raise MismatchError(
            f"the residual of {label} is {norm:.1e}, where it was {point.residual:.1e}. "
            "The equations have changed"
        )


def _equations(point: Point, use_gauges: bool = True) -> Equations:
    """Phase conditions refer to the previous point, so they are left out."""
    phases = [name for name, c in point.problem.constraints.items() if isinstance(c, Phase)]
    problem, time = point.problem, point.outputs.get("t", 0.0)
    # A trajectory with the default mass, or a run of the first release, was made without gauges.
    plain = problem._without_gauges or problem
    if not use_gauges or point.unknowns == plain._space.unknowns:
        problem = plain
    is_in_time = point._state.notes.curve is None
    return Equations(problem, point.parameters, dormant=phases, time=time if is_in_time else None)


def _tested(equations: Equations, weight: Array, assembled: Array) -> dict[str, float]:
    """The product of a function with an assembled vector, and the size of its terms."""
    terms = equations.space.select(weight) * assembled[: equations.size]
    work, scale = equations.space.comm.allreduce(np.array([terms.sum(), abs(terms).sum()])).tolist()
    return {"work": work, "scale": scale}


def _differs(now: Mapping[str, float], saved: Mapping[str, float]) -> bool:
    return abs(now["work"] - saved["work"]) > _SAME * saved["scale"]


def _norm(equations: Equations, residual: Array) -> float:
    field, constraints = residual[: equations.size], residual[equations.size :]
    return float(np.hypot(equations.space.layout.norm(field), np.linalg.norm(constraints)))


def _largest(point: Point, values: Array) -> float:
    return point._state.space.comm.allreduce(float(abs(values).max(initial=0)), MPI.MAX)


def _size(point: Point, u: Array) -> float:
    """The solver's unit for the field stands in where u is zero up to rounding."""
    return max(_largest(point, u), point._state.notes.scaling.field) or 1.0


def _smooth_shape(space: Any) -> Array:
    """Positive, periodic, unlike in each component, and zero on dofs that are not point values."""
    low, high = space.nodes.box
    angles = 2 * np.pi * (space.nodes.coordinates - low) / np.where(high > low, high - low, 1.0)
    waves = np.cos(angles + [1, 2, 3] + space.nodes.components[:, None])
    return np.nan_to_num(1 + waves @ [0.3, 0.2, 0.1])
