"""Points as records of the journal."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from p2px.results.point import Point, State

_SCALARS = (
    *("kind", "parameters", "outputs", "unstable", "multiplicity"),
    *("frequency", "residual", "unknowns", "error"),
)


def describe(point: Point, mesh: int, checksums: Mapping[str, str]) -> dict[str, Any]:
    """All of a point but the values of its arrays."""
    return {name: getattr(point, name) for name in _SCALARS} | {
        "eigenvalues": [[value.real, value.imag] for value in point.eigenvalues],
        "notes": point._state.notes,
        "mesh": mesh,
        "arrays": checksums,
    }


def restore(record: Mapping[str, Any], state: State, problem: Any = None) -> Point:
    """The point of a record."""
    eigenvalues = np.array([complex(*pair) for pair in record["eigenvalues"]], dtype=complex)
    scalars = {name: record[name] for name in _SCALARS}
    return Point(**scalars, eigenvalues=eigenvalues, problem=problem, _state=state)


def along_branch(points: Sequence[Point]) -> tuple[Point, ...]:
    """From the order in which points were found to their order on the branch."""
    backward = [point for point in points if point._state.notes.get("leg") == 1]
    forward = [point for point in points if point._state.notes.get("leg") != 1]
    return (*reversed(backward), *forward)
