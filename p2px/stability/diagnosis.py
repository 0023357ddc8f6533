"""Counts that are right for the forms as written, but can hardly be what the user meant."""

import numpy as np

from p2px.linalg.pencil import Pencil
from p2px.problem.equations import Equations
from p2px.problem.fields import field_name, field_of

_NEARLY_ALL = 0.9  # a few modes near a boundary may differ from the rest
_FEWEST = 8  # so few modes may all be unstable for a physical reason


def doubt_about_forms(equations: Equations, pencil: Pencil, count: int | None) -> str | None:
    """Why there are so many unstable modes, if the sign of G or the mass form is the likely cause.

    Short waves are stable in any well-posed problem. They are not if the Jacobian's diagonal fails
    to be positive where there is mass, and then there is an unstable mode for each such unknown.
    `count` is None if there were too many to count.
    """
    V, layout = equations.space.V, pencil.field
    owners = field_of(V)
    owner, fields = owners[equations.space.components], int(owners.max()) + 1
    stiffness, mass = pencil.jacobian.diagonal, pencil.mass.diagonal
    has_mass, growing, negative = layout.sum(
        np.array(
            [
                np.bincount(owner[chosen], minlength=fields)
                for chosen in (
                    mass > 0,
                    (mass > 0) & (stiffness <= 0),
                    (mass > 0) & (stiffness < 0),
                )
            ]
        )
    )
    is_suspect = (has_mass > 0) & (growing >= _NEARLY_ALL * has_mass)
    expected = _NEARLY_ALL * growing[is_suspect].sum()
    has_default_mass = equations.problem.mass is None and not pencil.is_second_order
    if expected < _FEWEST or (count is not None and count < expected):
        # With the other sign of its equation, a pressure gives sound waves that may look stable.
        is_vector = np.bincount(owners) > 1
        is_multiplier = ~is_vector & is_suspect & (growing == has_mass) & (negative == 0)
        if not (has_default_mass and is_multiplier.any() and (is_vector & ~is_suspect).any()):
            return None
        return (
            f"The equation of {field_name(V, int(is_multiplier.argmax()))} does not contain that "
            "field, as for a pressure, but the default mass gives it a time derivative. Growth "
            "rates, counts and Hopf points are then those of another problem. Pass the true mass=."
        )
    many = "Very many" if count is None else str(count)
    if negative[is_suspect].sum() >= _NEARLY_ALL * has_mass.sum() / 2 and (
        is_suspect[has_mass > 0].all() or negative[is_suspect].sum() > has_mass.sum() / 2
    ):
        return (
            f"{many} modes are unstable, which is nearly all, so G seems to have the wrong sign. "
            "The dynamics are M u_t = -G: diffusion is +inner(grad(u), grad(v)) in G."
        )
    names = " and ".join(field_name(V, int(index)) for index in np.flatnonzero(is_suspect))
    if has_default_mass:
        return (
            f"{many} modes are unstable, about one for each unknown of {names}, so the counts mean "
            "nothing. The default mass gives every field a time derivative. If this one has none, "
            "as a pressure has not, leave it out of a form that you pass as mass=. If it has one, "
            "check the sign of its equation."
        )
    return (
        f"{many} modes are unstable, about one for each unknown of {names}. Check the sign of its "
        "equation, and whether it belongs in mass= or inertia=."
    )
