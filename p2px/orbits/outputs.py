"""The numbers that are recorded for an orbit, from those of its slices."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from p2px.collocation.time_mesh import TimeMesh
from p2px.linalg.layout import Array
from p2px.problem.equations import Equations

_CANDIDATES = 3  # local minima among the slices: the lowest may lie between two of them
_WIDTH = 1e-6  # of the bracket round a minimum, whose value is then right to the square of that


def series(
    equations: Equations, states: Array, names: Sequence[str] | None = None
) -> dict[str, list[float]]:
    """The value at each slice of these parameters and outputs, by default of all outputs."""
    parameters = [equations.values(state) for state in states]
    wanted = None if names is None else [name for name in names if name not in parameters[0]]
    rows = [
        values | equations.measure(state, wanted)
        for values, state in zip(parameters, states, strict=True)
    ]
    names = [name for name in rows[0] if name not in parameters[0]] if names is None else names
    return {name: [row[name] for row in rows] for name in names}


def over_period(
    equations: Equations, mesh: TimeMesh, states: Array, name: str, values: Sequence[float]
) -> float:
    """The value of an output or a parameter for the whole orbit, given those at the slices."""
    if min(values) == max(values):
        return values[0]
    if name == "l2":
        return float(np.sqrt(mesh.weights @ np.square(values)))
    if name not in ("min", "max"):
        return float(mesh.weights @ values)
    sign, count = 1 if name == "min" else -1, len(equations.constrained)

    def signed(phase: float) -> float:
        indices, weights = mesh.stencil(phase)
        state = equations.layout.combine(weights, states[indices])
        state[equations.size + count :] = states[0, equations.size + count :]
        return sign * equations.measure(state, [name])[name]

    return sign * least(mesh, sign * np.array(values), signed)


def least(mesh: TimeMesh, values: Array, function: Callable[[float], float]) -> float:
    """The minimum of a periodic function of the phase, which has these values at the slices."""
    dips = np.flatnonzero((values <= np.roll(values, 1)) & (values <= np.roll(values, -1)))
    phases = np.concatenate([[0.0], mesh.phases, 1 + mesh.phases[:1]])
    found = [values.min()]
    for index in dips[np.argsort(values[dips], kind="stable")][:_CANDIDATES]:
        low, high = phases[index], phases[index + 2]
        options = {"xatol": _WIDTH * (high - low)}
        found.append(minimize_scalar(function, bounds=(low, high), options=options).fun)
    return float(min(found))
