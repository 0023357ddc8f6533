"""Problems whose periodic orbits are known. All have no flux at the ends, and A = u + iv."""

from mpi4py import MPI  # noqa: F401, DOLFINx needs it first

import numpy as np
import ufl
from dolfinx import fem
from models import constants, follow, interval, unknown
from ufl import dx, grad, inner

import p2px


def reacting(rates, components, diffusion=1.0, cells=2, degree=1, **values):
    """w_t = diffusion w'' + rates(*w, **parameters) on (0, 1). Uniform orbits obey the ODE."""
    domain = interval(cells)
    _, w, test = unknown(domain, degree, components)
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
    return reacting(lambda u, v, mu: [mu * u - u**3 / 3 - v, u], 2, 0.01, 1, 6, mu=-0.3)


def saddle_node_on_circle():
    """A_t = A'' + (1 - |A|²)A + i(ω - v)A, whose period is 2π/√(ω² - 1)."""
    return reacting(lambda u, v, omega: times(1 - u**2 - v**2, omega - v, u, v), 2, omega=2.0)


def between_hopf_points():
    """Orbits with |A|² = r(1 - r) and the period 2π/(1 + r) join the Hopf points at 0 and 1."""
    return reacting(lambda u, v, r: times(r * (1 - r) - u**2 - v**2, 1 + r, u, v), 2, r=-0.1)


def isola():
    """Orbits with |A|² = 2 ± √(1 - r²), whose period is 2π/|A|²."""

    def rates(u, v, r):
        square = u**2 + v**2
        return times((1 - r**2 - (square - 2) ** 2) / 8, square, u, v)

    return reacting(rates, 2, r=0.3)


def with_saddle(k):
    """An orbit of period 2π drives w, whose uniform mode has the multiplier exp(2πk)."""

    def rates(u, v, w, r, k):
        return [*times(r - u**2 - v**2, 1, u, v), k * w + u**2]

    return reacting(rates, 3, diffusion=2.0, r=-0.1, k=k)


def with_twist():
    """An orbit with |A|² = r and the period 2π. The mode B = p + iq turns by half a turn in each,
    and has the multiplier -exp(2π(|A| - |A|² - 0.2)), which is -1 at |A| = (1 ± √0.2)/2."""

    def rates(u, v, p, q, r):
        square = u**2 + v**2
        own, driven = times(-square - 0.2 - p**2 - q**2, 0.5, p, q), times(u, v, p, -q)
        return [*times(r - square, 1, u, v), own[0] + driven[0], own[1] + driven[1]]

    return reacting(rates, 4, cells=1, r=-0.1)


def with_fast_mode():
    """On the orbit |A|² = r of period 2π, a mode of frequency 25.3 grows at the rate r - 0.1."""

    def rates(u, v, p, q, r):
        square = u**2 + v**2
        return [*times(r - square, 1, u, v), *times(square - 0.1, 25.3, p, q)]

    return reacting(rates, 4, cells=1, r=-0.1)


def with_half_turn():
    """A = u + iv has an orbit with |A|² = r, which A → -A maps to itself half a period later, at
    an uneven speed. w breaks that symmetry at r = 1/2, with the multiplier exp((r - 1/2)T)."""

    def rates(u, v, w, r):
        square = u**2 + v**2
        speed = 1 + 1.2 * u * v + w * (u + v * u**2)
        return [*times(r - square, speed, u, v), (square - 0.5) * w - w**3 + u * (r - square)]

    return reacting(rates, 3, cells=1, r=0.3)


def constrained(cells=4):
    """μ holds the mean of w at 0, so that it is the mean of |A|² + u. Then A has the orbit
    |A|² = r, of period 2π/(1 + r), with the multiplier exp(-2rT)."""
    domain = interval(cells)
    _, z, test = unknown(domain, 1, 3)
    parameters = constants(domain, r=-0.1, mu=0.0)
    (r, mu), (u, v, w) = parameters.values(), z
    rates = ufl.as_vector([*times(r - (mu - u), 1 + mu - u, u, v), u**2 + v**2 + u - mu])
    G = (inner(grad(z), grad(test)) - inner(rates, test)) * dx
    return p2px.Problem(G, z, parameters=parameters, constraints={"mu": w * dx})


def modulated_wave():
    """On a ring, a uniform orbit with |A|² = r and the period 2π modulates the speed of the wave
    B = √3 exp(ix), whose mean is s = -(0.3 + r)."""
    domain = interval(6, (0, 2 * np.pi))
    _, z, test = unknown(domain, 5, 4)
    parameters = constants(domain, r=-0.1, s=-0.3)
    (r, s), (u, v, p, q) = parameters.values(), z
    square = u**2 + v**2
    rates = [*times(r - square, 1, u, v), *times(4 - p**2 - q**2, 0.3 + square + u / 2, p, q)]
    G = (inner(grad(z), grad(test)) - inner(ufl.as_vector(rates) + s * z.dx(0), test)) * dx
    z.interpolate(lambda x: 3**0.5 * np.array([0 * x[0], 0 * x[0], np.cos(x[0]), np.sin(x[0])]))
    phase = {"s": p2px.Phase(z.dx(0))}
    return p2px.Problem(G, z, parameters=parameters, constraints=phase, periodic="x")


def quintic_in_units(time, first, second, parameter, factors):
    """`quintic`, with these units of time, of u, of v and of r, and factors on its equations."""
    domain = interval(2)
    V, z, test = unknown(domain, 1, 2)
    parameters = constants(domain, r=-0.1 / parameter)
    numbers = [time, first, second, parameter, *factors]
    time, first, second, parameter, f, g = (fem.Constant(domain, float(n)) for n in numbers)

    def plain(w):
        return ufl.as_vector([first * w[0], second * w[1]])

    w, weighted = plain(z), ufl.as_vector([f * test[0], g * test[1]])
    square = inner(w, w)
    rates = times(parameter * parameters["r"] + square - square**2, 1 + square / 2, w[0], w[1])
    G = (inner(grad(w), grad(weighted)) - inner(ufl.as_vector(rates), weighted)) * dx
    mass = inner(plain(ufl.TrialFunction(V)), weighted) / time * dx
    return p2px.Problem(G, z, parameters=parameters, mass=mass)


def first_orbit(problem, parameter, bounds, guess=None):
    """The start on the orbits of the first Hopf point within the bounds."""
    steady = follow(p2px.solve(problem, guess), parameter, bounds=bounds, stop="hopf")
    [start] = p2px.switch(steady[-1])
    return start


def orbit_near(problem, state, duration, **options):
    """The orbit on which the motion from a uniform state settles."""
    motion = p2px.integrate(problem, duration, start=state, tol=1e-3, progress=False)
    return p2px.periodic_orbit(motion, **options)
