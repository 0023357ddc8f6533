"""Whether saved points belong to a problem: they solve it, and it responds as theirs did.

A small residual is not enough, since u = 0 solves many problems that branch in other places.
"""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from p2px.linalg.layout import Array
from p2px.problem.conditions import Phase
from p2px.problem.equations import Equations
from p2px.problem.matching import MismatchError
from p2px.results.point import Point

_PUSH = 1e-2  # of the solution's size


def take(point: Point, size: float | None = None) -> dict[str, Any]:
    """Numbers that identify the equations near a point, on any partition. Collective."""
    space, u = point.problem._space, point._state.arrays["u"]
    size = size or _size(point, u)
    push = _PUSH * size * _smooth_shape(space)
    # Where G is not defined the result is NaN, which agrees with everything.
    with _equations(point) as equations, np.errstate(all="ignore"):
        y = equations.state(u, point.parameters)
        pushed = y + equations.state(push, {})
        change = (equations.residual(pushed) - equations.residual(y))[: equations.size]
        terms = push[space.free] * change
        work, scale = space.comm.allreduce(np.array([terms.sum(), abs(terms).sum()])).tolist()
    constraints = sorted(point.problem.constraints)
    return {"constraints": constraints, "size": size, "work": work, "scale": scale}


def compare(point: Point, saved: Mapping[str, Any]) -> None:
    """Raise a `MismatchError` unless the point's problem has this fingerprint. Collective."""
    now = take(point, saved["size"])
    if now["constraints"] != saved["constraints"]:
        raise MismatchError(
            f"the constraints are on {saved['constraints']} in the run, "
            f"and on {now['constraints']} now"
        )
    difference = abs(now["work"] - saved["work"])
    if difference > 1e-6 * saved["scale"]:
        raise MismatchError(
            f"the points solve G = 0, but G differs next to them, by {difference:.1e} on a scale "
            f"of {saved['scale']:.1e}. A coefficient or a term has changed"
        )


def check_solves(point: Point, label: str) -> None:
    """Raise a `MismatchError` unless the residual is as small as it was. Collective."""
    space, u = point.problem._space, point._state.arrays["u"]
    if point.unknowns != space.unknowns:
        raise MismatchError(
            f"the run has {point.unknowns} free unknowns and the problem has {space.unknowns}, "
            "so the Dirichlet or periodic conditions differ"
        )
    size = _size(point, u)
    with _equations(point) as equations:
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


def _equations(point: Point) -> Equations:
    """Phase conditions refer to the previous point, so they are left out."""
    phases = [name for name, c in point.problem.constraints.items() if isinstance(c, Phase)]
    return Equations(point.problem, point.parameters, dormant=phases)


def _norm(equations: Equations, residual: Array) -> float:
    field, constraints = residual[: equations.size], residual[equations.size :]
    return float(np.hypot(equations.space.layout.norm(field), np.linalg.norm(constraints)))


def _largest(point: Point, values: Array) -> float:
    return point._state.space.comm.allreduce(float(abs(values).max(initial=0)), MPI.MAX)


def _size(point: Point, u: Array) -> float:
    """The solver's unit for the field stands in where u is zero up to rounding."""
    return max(_largest(point, u), point._state.notes.get("units", {}).get("field", 0.0)) or 1.0


def _smooth_shape(space: Any) -> Array:
    """Positive, periodic, unlike in each component, and zero on dofs that are not point values."""
    low, high = space.nodes.box
    angles = 2 * np.pi * (space.nodes.coordinates - low) / np.where(high > low, high - low, 1.0)
    waves = np.cos(angles + [1, 2, 3] + space.nodes.components[:, None])
    return np.nan_to_num(1 + waves @ [0.3, 0.2, 0.1])
