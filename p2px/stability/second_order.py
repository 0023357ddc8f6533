"""Between the modes of a problem with inertia and those of its first-order companion."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from p2px.linalg.companion import Companion
from p2px.linalg.definite import is_semidefinite
from p2px.linalg.matrix import Matrix
from p2px.linalg.pencil import Pencil
from p2px.stability.observation import Dynamics, Stability

_dissipates: WeakKeyDictionary[Matrix, bool] = WeakKeyDictionary()
"""For each damping matrix, since that takes a factorisation to tell."""


def is_static(pencil: Pencil, near: Sequence[Stability]) -> bool:
    """Whether the stiffness alone decides the count. Once it has not, it is not asked again."""
    if any(other.dynamics is not Dynamics.STATIC for other in near):
        return False
    if not (pencil.jacobian.is_symmetric and pencil.mass.is_symmetric):
        return False
    if pencil.layout.tail and replace(pencil, definite=True).border_inertia is None:
        return False
    if pencil.damping is not None and pencil.damping not in _dissipates:
        _dissipates[pencil.damping] = is_semidefinite(pencil.damping, pencil.solver)
    return pencil.damping is None or _dissipates[pencil.damping]


def with_velocities(near: Sequence[Stability], pencil: Companion) -> list[Stability]:
    """Those neighbours that hold growth rates of second order, with the companion's modes."""
    return [
        replace(other, vectors=pencil.with_velocities(other.vectors, other.values))
        if len(other.values)
        else other
        for other in near
        if other.dynamics is not Dynamics.STATIC
    ]


def without_velocities(seen: Stability, pencil: Companion) -> Stability:
    """What has been found of the companion, with modes that hold the displacement alone."""
    modes = pencil.displacements(seen.vectors) if len(seen.values) else seen.vectors
    return replace(seen, vectors=modes, dynamics=Dynamics.SECOND_ORDER)
