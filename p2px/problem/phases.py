"""Continuous symmetries: which phase conditions are active, and which are missing."""

from collections.abc import Mapping

import numpy as np

from p2px.linalg.layout import Array, orthonormal
from p2px.problem.conditions import Phase
from p2px.problem.equations import Equations
from p2px.problem.forms import Key
from p2px.problem.lattice import axes_of
from p2px.problem.problem import Problem
from p2px.results.notes import Scaling


def dormant_phases(
    equations: Equations, y: Array, size: float, noise_level: float = 1e-9
) -> list[str]:
    """The phase conditions whose generators vanish at y, or repeat earlier ones.

    `size` is the unknown's scale, against which a state counts as rounding noise.
    """
    problem, forms, field = equations.problem, equations.forms, equations.space.layout
    dormant = []
    active: list[tuple[Array, Array]] = []
    for name, condition in problem.constraints.items():
        if not isinstance(condition, Phase):
            continue
        # The generator's size on noise of the same size as y tells when it is itself noise.
        noise = y.copy()
        noise[: equations.size] += max(size, field.norm(y[: equations.size], forms.weights)) * (
            equations.space.random(0)
        )
        squares = []
        for state in (noise, y):
            equations.load(state)
            squares.append(field.sum(forms.local_scalar(("generator squared", name))))
        projection, row = equations.generator(("row", name), y)
        captured = field.dot(projection, row)
        for other, other_row in active:
            overlap = field.dot(other, row) / field.dot(other, other_row)
            projection, row = projection - overlap * other, row - overlap * other_row
        # On stripes that do not follow the mesh, a derivative along them is not zero but jagged,
        # and then little of it lies in the space.
        vanishes = squares[1] <= noise_level**2 * squares[0] or captured < 0.7 * squares[1]
        if vanishes or field.dot(projection, row) < 1e-4 * captured:
            dormant.append(name)
        else:
            active.append((projection, row))
    return dormant


def is_group_tangent(equations: Equations, y: Array, mode: Array) -> bool:
    """Whether a mode is a translation of y along the periodic axes, or a rotation in the plane.

    A mesh breaks these symmetries slightly, so their growth rates are small but not zero.
    """
    periodic, dimension = equations.problem.periodic, equations.space.V.mesh.geometry.dim
    motions = axes_of(periodic) or (list(range(dimension)) if periodic is not None else [])
    keys: list[Key] = [("motion", axis) for axis in motions]
    keys = keys or [("motion", "rotation")] * (dimension == 2)
    if not keys:
        return False
    field, weights = equations.space.layout, equations.forms.weights
    moved = np.array([equations.generator(key, y)[0] for key in keys])
    # A motion that leaves y as it is moves only its errors, which lie along the slow modes.
    extent = np.ptp(equations.space.nodes.box, axis=0).max() if motions else 1.0
    is_moved = extent * field.norm(moved, weights) > 1e-6 * field.norm(y[: field.size], weights)
    if not is_moved.any():
        return False
    moved = orthonormal(field, moved[is_moved], weights)
    return bool(np.linalg.norm(field.dot(moved * weights, mode[: field.size])) > 0.99)


def dormant_at(
    problem: Problem,
    full: Array,
    values: Mapping[str, float],
    size: float,
    scaling: Scaling | None = None,
    time: float | None = None,
) -> tuple[list[str], float]:
    """The dormant phase conditions at a state, and the larger of `size` and the state's own."""
    with Equations(
        problem, values, dormant=problem.constraints, scaling=scaling, time=time
    ) as bare:
        y = bare.state(full, values)
        size = max(size, float(bare.layout.norm(y, bare.forms.weights)))
        return dormant_phases(bare, y, size), size
