"""Small problems whose diagrams are known in closed form, written in any units.

In natural units each is m_c ∂U_c/∂t = d_c U_c'' + f_c(U, W) for the two components U and W on
(0, 1), with no flux at the ends. The f_c are cubic polynomials whose coefficients are linear in
the parameters λ and μ. With inertia, ∂/∂t is ∂²/∂t² + damping ∂/∂t. One form serves all, so it
is compiled once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem, mesh

import p2px

CELLS = 12
MONOMIALS = ("1", "U", "W", "UU", "UW", "UUU", "UUW", "UWW", "WWW")
_cosines = np.cos(np.pi * np.arange(CELLS) / CELLS)
WAVES = 6 * CELLS**2 * (1 - _cosines) / (2 + _cosines)
"""The eigenvalues of -U'' for linear elements."""


@dataclass(frozen=True)
class Units:
    """What a natural 1 is in the user's units."""

    U: float = 1.0
    W: float = 1.0
    first_equation: float = 1.0
    second_equation: float = 1.0
    lam: float = 1.0
    mu: float = 1.0
    time: float = 1.0
    length: float = 1.0
    multiplier: float = 1.0
    constraint: float = 1.0


@dataclass(frozen=True)
class Family:
    """All in natural units, and at μ = 1. A coefficient is (a, b, c) for a + bλ + cμ."""

    first: dict
    second: dict
    state: Callable
    """(U, W) on the branch, given λ."""
    ends: Callable
    """The lower and the upper end in λ, given a factor by which one of them is moved."""
    special: list
    """(kind, λ, multiplicity) from the lower end to the upper."""
    curve: Callable
    """λ at the first special point, given μ."""
    half_branches: list = field(default_factory=list)
    """(λ, U, W) on each that leaves the first special point, where it meets a bound."""
    diffusion: tuple = ((1, 0, 0), (1, 0, 0))
    mass: tuple = (1, 1)
    frequency: float | None = None
    damping: float | None = None
    """If it is given, `mass` is the inertia, and the damping is so many times that."""
    holds_mean: bool = False
    """Whether a multiplier in the first equation holds the mean of U at λ."""


def _on_s_curve(lam):
    roots = np.roots([1, 0, -1, -lam])
    return [roots[np.abs(roots.imag).argmin()].real] * 2


_FOLD, _ROOT = 2 / 27**0.5, 0.5**0.5
_S_CURVE = {
    "first": {"1": (0, 1, 0), "U": (-1, 0, 1), "W": (1, 0, 0), "UUU": (-1, 0, 0)},
    "second": {"U": (2, 0, 0), "W": (-2, 0, 0)},
    "state": _on_s_curve,
    "ends": lambda factor: (-factor, 2),
    "special": [("fold", _FOLD, 1), ("fold", -_FOLD, 1)],
    "curve": lambda mu: _FOLD * mu**1.5,
}
_ZERO = {"state": lambda lam: (0, 0), "curve": lambda mu: mu}
_PITCHFORK = _ZERO | {
    "first": {"U": (0, 1, -1), "UW": (-1, 0, 0)},
    "second": {"UU": (1, 0, 0), "W": (-1, 0, 0)},
    "ends": lambda factor: (-factor, 15),
    "special": [("branch", 1, 1), ("branch", 1 + WAVES[1], 1)],
    "half_branches": [(1.5, _ROOT, 0.5), (1.5, -_ROOT, 0.5)],
}
_CIRCULATORY = {
    "first": {"U": (-1, 0, 0), "W": (0, -1, 0), "UUU": (-1, 0, 0)},
    "second": {"U": (0, 1, 0), "W": (-1, 0, -3), "WWW": (-1, 0, 0)},
    "diffusion": ((4, 0, 0), (7, 0, 0)),
    "state": lambda lam: (0, 0),
    "ends": lambda factor: (0.5 / factor, 2.5),
    "frequency": 2.5**0.5,
}
_SPINODAL = np.sqrt((1 - 0.02 * WAVES[1:3]) / 3)

FAMILIES = {
    "fold": Family(**_S_CURVE),
    "fold with a singular mass": Family(**_S_CURVE, mass=(1, 0)),
    "pitchfork": Family(**_PITCHFORK),
    "pitchfork with a singular mass": Family(**_PITCHFORK, mass=(1, 0)),
    "transcritical": Family(
        first={"U": (1, 1, -1), "UW": (-1, 0, 0)},
        second={"1": (1, 0, 0), "U": (1, 0, 0), "W": (-1, 0, 0)},
        state=lambda lam: (0, 1),
        ends=lambda factor: (0.1 / factor, 5),
        special=[("branch", 1, 1)],
        curve=lambda mu: mu,
        half_branches=[(1.5, 0.5, 1.5), (0.5, -0.5, 0.5)],
    ),
    "hopf": Family(
        first={"1": (0, 0, 1), "U": (-1, -1, 0), "UUW": (1, 0, 0)},
        second={"U": (0, 1, 0), "UUW": (-1, 0, 0)},
        state=lambda lam: (1, lam),
        ends=lambda factor: (0.5 / factor, 3.5),
        special=[("hopf", 2, 1)],
        curve=lambda mu: 1 + mu**2,
        frequency=1,
    ),
    "double point": Family(
        first={"U": (0, 1, -1), "UUU": (-1, 0, 0), "UWW": (-2, 0, 0)},
        second={"W": (0, 1, -1), "WWW": (-1, 0, 0), "UUW": (-2, 0, 0)},
        ends=lambda factor: (-factor, 5),
        special=[("branch", 1, 2)],
        half_branches=[
            (1.5, a * size, b * size)
            for a in (-1, 0, 1)
            for b in (-1, 0, 1)
            if (size := (a or b) and (6**-0.5 if a and b else _ROOT))
        ],
        **_ZERO,
    ),
    "diffusion over decades": Family(
        first={"U": (0, 0, 1), "UUU": (-1, 0, 0)},
        second={"U": (1, 0, 0), "W": (-1, 0, 0)},
        diffusion=((0, 1, 0), (1, 0, 0)),
        state=lambda lam: (0, 0),
        ends=lambda factor: (0.02, factor),
        special=[("branch", 1 / WAVES[2], 1), ("branch", 1 / WAVES[1], 1)],
        curve=lambda mu: mu / WAVES[2],
    ),
    "constraint": Family(
        first={"U": (0, 0, 1), "UUU": (-1, 0, 0)},
        second={"U": (1, 0, 0), "W": (-1, 0, 0)},
        diffusion=((0.02, 0, 0), (1, 0, 0)),
        state=lambda lam: (lam, lam),
        ends=lambda factor: (0.1, factor**0.5),
        special=[("branch", _SPINODAL[1], 1), ("branch", _SPINODAL[0], 1)],
        curve=lambda mu: np.sqrt((mu - 0.02 * WAVES[2]) / 3),
        holds_mean=True,
    ),
    "buckling with inertia": Family(**_PITCHFORK, mass=(1, 0), damping=0),
    "flutter": Family(
        **_CIRCULATORY, special=[("hopf", 1.5, 1)], curve=lambda mu: 1.5 * mu, damping=0
    ),
    "damped flutter": Family(
        **_CIRCULATORY,
        special=[("hopf", 2.875**0.5, 1)],
        curve=lambda mu: np.sqrt(2.25 * mu**2 + 0.25 * (1 + 1.5 * mu)),
        damping=0.5,
    ),
}


def problem_of(family, units, comm):
    """The family as a user with these units would write it."""
    line = mesh.create_interval(comm, CELLS, [0.0, units.length])
    V = fem.functionspace(line, ("Lagrange", 1, (2,)))
    u, test, trial = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)

    def constant(value):
        return fem.Constant(line, np.array(value, float))

    parameters = {"lam": constant(0), "mu": constant(units.mu)}
    lam, mu = (parameters[name] / constant(getattr(units, name)) for name in ("lam", "mu"))
    sizes, length = constant([units.U, units.W]), constant(units.length)
    factors = constant([units.first_equation, units.second_equation])
    natural, dx = {"U": u[0] / sizes[0], "W": u[1] / sizes[1], "1": 1}, ufl.dx(degree=4)

    # As products of tensors the forms stay short, and are quick to differentiate.
    linear = ufl.as_vector([1, lam, mu])
    monomials = ufl.as_vector([np.prod([natural[each] for each in name]) for name in MONOMIALS])
    table = [
        [terms.get(m, (0, 0, 0)) for m in MONOMIALS] for terms in (family.first, family.second)
    ]
    rates = ufl.dot(ufl.dot(constant(table), linear), monomials)
    diffusion = ufl.dot(constant(family.diffusion), linear)
    G = mass = 0
    for c in range(2):
        v = factors[c] * test[c]
        flux = diffusion[c] * length**2 * u[c].dx(0) / sizes[c]
        G += (flux * v.dx(0) - rates[c] * v) * dx
        mass += constant(family.mass[c] * units.time) * trial[c] / sizes[c] * v * dx
    constraints = {}
    if family.holds_mean:
        parameters["nu"] = constant(0)
        G -= parameters["nu"] / constant(units.multiplier) * factors[0] * test[0] * dx
        constraints["nu"] = constant(units.constraint) * (natural["U"] - lam) * dx
    outputs = {name: natural[name] / length * dx for name in "UW"}
    dynamics = {"mass": mass}
    if family.damping is not None:
        dynamics = {"inertia": constant(units.time) * mass}
        dynamics |= {"damping": constant(family.damping) * mass} if family.damping else {}
    return p2px.Problem(
        G, u, parameters=parameters, constraints=constraints, outputs=outputs, **dynamics
    )
