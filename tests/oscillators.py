"""Problems whose periodic orbits are known. All have no flux at the ends, and A = u + iv."""

import numpy as np
import ufl
from models import constants, follow, interval, unknown
from ufl import dx, grad, inner

import p2px


def reacting(rates, components, diffusion=1.0, cells=2, **values):
    """w_t = diffusion w'' + rates(*w, **parameters) on (0, 1). Uniform orbits obey the ODE."""
    domain = interval(cells)
    _, w, test = unknown(domain, 1, components)
    parameters = constants(domain, **values)
    reaction = ufl.as_vector(rates(*w, **parameters))
    G = (diffusion * inner(grad(w), grad(test)) - inner(reaction, test)) * dx
    return p2px.Problem(G, w, parameters=parameters)


def times(a, b, u, v):
    """The real and imaginary parts of (a + ib)(u + iv)."""
    return [a * u - b * v, b * u + a * v]


def ginzburg_landau(cells=12, *, nonlocal_=False, degree=4, **options):
    """A_t = (1 + 2i)A'' + (r + i)A - (1 - i)|A|²A on (0, 2π). The uniform orbit has |A|² = r and
    the period 2π/(1 + r). With `nonlocal_`, |A|² is replaced by w, where 0 = w'' - w + |A|²."""
    domain = interval(cells, (0, 2 * np.pi))
    V, z, test = unknown(domain, degree, 2 + nonlocal_)
    parameters = constants(domain, r=-0.1)
    u, v, pair = z[0], z[1], ufl.as_vector([test[0], test[1]])
    w = z[2] if nonlocal_ else u**2 + v**2
    flux = ufl.as_vector(times(1, 2, u.dx(0), v.dx(0)))
    rate = ufl.as_vector(times(parameters["r"] - w, 1 + w, u, v))
    G = (inner(flux, pair.dx(0)) - inner(rate, pair)) * dx
    if nonlocal_:
        G += (w.dx(0) * test[2].dx(0) + (w - u**2 - v**2) * test[2]) * dx
        trial = ufl.TrialFunction(V)
        options["mass"] = (trial[0] * test[0] + trial[1] * test[1]) * dx
    return p2px.Problem(G, z, parameters=parameters, **options)


def quintic(cells=2):
    """A_t = A'' + (r + i)A + (1 + i/2)|A|²A - |A|⁴A. With ρ = |A|²: r = ρ² - ρ, the period is
    2π/(1 + ρ/2), and one multiplier is exp(2ρ(1 - 2ρ)T)."""

    def rates(u, v, r):
        square = u**2 + v**2
        return times(r + square - square**2, 1 + square / 2, u, v)

    return reacting(rates, 2, cells=cells, r=-0.1)


def roessler():
    """Rössler's system, whose first orbit doubles at c = 2.832445028."""
    return reacting(
        lambda u, v, w, c: [-v - w, u + 0.2 * v, 0.2 + w * (u - c)], 3, 0.02, cells=1, c=2.5
    )


def langford():
    """Orbits of period π leave (0, 0, ν) at ν = 1/2, and a torus leaves them at ν = 2/3."""

    def rates(u, v, w, nu):
        return [*times(nu - 1 + w, 2, u, v), nu * w - u**2 - v**2 - w**2]

    return reacting(rates, 3, nu=0.4)


def van_der_pol():
    """A Hopf point at μ = 0, and relaxation oscillations for large μ."""
    return reacting(lambda u, v, mu: [mu * u - u**3 / 3 - v, u], 2, 0.01, cells=1, mu=-0.3)


def saddle_node_on_circle():
    """A_t = A'' + (1 - |A|²)A + i(ω - v)A, whose period is 2π/√(ω² - 1)."""
    return reacting(lambda u, v, omega: times(1 - u**2 - v**2, omega - v, u, v), 2, omega=2.0)


def first_orbit(problem, parameter, bounds, guess=None):
    """The start on the orbits of the first Hopf point within the bounds."""
    steady = follow(p2px.solve(problem, guess), parameter, bounds=bounds, stop="hopf")
    [start] = p2px.switch(steady[-1])
    return start
