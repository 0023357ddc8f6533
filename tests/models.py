"""Small problems with known answers, shared by the tests so that each form compiles once.

A form's compiled code does not depend on the number of cells or on the constants' values.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import p2px

GELFAND_FOLD = 3.5138307191


def interval(cells=50, ends=(0.0, 1.0)):
    return mesh.create_interval(MPI.COMM_WORLD, cells, list(ends))


def rectangle(cells=(8, 8), size=(1.0, 1.0), cell_type=mesh.CellType.quadrilateral, **options):
    corners = [np.zeros(2), np.array(size, float)]
    return mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, cell_type, **options)


def unknown(domain, degree=2, components=None, mixed=False):
    """The space, the unknown and the test function."""
    element = basix.ufl.element("Lagrange", domain.basix_cell(), degree)
    if components and mixed:
        element = basix.ufl.mixed_element([element] * components)
    elif components:
        element = basix.ufl.blocked_element(element, shape=(components,))
    V = fem.functionspace(domain, element)
    return V, fem.Function(V), ufl.TestFunction(V)


def constants(domain, **values):
    return {name: fem.Constant(domain, float(value)) for name, value in values.items()}


def gelfand(domain=None, degree=2, *, factor=1.0, unit=1.0, size=1.0, mu=0.0, **options):
    """u_t = Δu + λ exp(u/(1 + μu)), u = 0 on the boundary.

    G is times `factor`, the parameter is λ/`unit` and the unknown is u times `size`.
    """
    domain = domain or interval()
    V, w, v = unknown(domain, degree)
    parameters = constants(domain, lam=0.0, mu=mu)
    factor, unit, size = constants(domain, factor=factor, unit=unit, size=size).values()
    u, (lam, mu) = w / size, parameters.values()
    G = (
        factor
        * (inner(grad(u), grad(v)) - unit * lam * ufl.exp(u / (1 + mu * u)) * v)
        * dx(degree=6)
    )
    return p2px.Problem(G, w, [p2px.Dirichlet(V, 0.0)], parameters=parameters, **options)


def allen_cahn(domain=None, degree=2, *, lam=0.0, square=0.0, force=0.0, c=1.0, **options):
    """u_t = cΔu + λu + square u² - u³ + force, u = 0 on the boundary; by default on (0, π)."""
    domain = domain or interval(100, (0, np.pi))
    V, u, v = unknown(domain, degree)
    parameters = constants(domain, lam=lam, square=square, force=force, c=c)
    lam, square, force, c = parameters.values()
    G = (c * inner(grad(u), grad(v)) - (lam * u + square * u**2 - u**3 + force) * v) * dx
    options.setdefault("bcs", [p2px.Dirichlet(V, 0.0)])
    return p2px.Problem(G, u, parameters=parameters, **options)


def reaction(rate, domain=None, **values):
    """u_t = u'' + rate(u, **parameters) with Neumann ends: its constant states obey the ODE."""
    domain = domain or interval(8)
    _, u, v = unknown(domain, 1)
    parameters = constants(domain, **values)
    G = (inner(grad(u), grad(v)) - rate(u, **parameters) * v) * dx
    return p2px.Problem(G, u, parameters=parameters)


def brusselator(cells=40, *, b=4.0, a=2.0, domain=None, **options):
    """With u = a and v = b/a at the ends. The uniform state has its Hopf point at
    b = 1 + a² + 0.012π²."""
    domain = domain or interval(cells)
    V, w, test = unknown(domain, 2, components=2)
    parameters = constants(domain, b=b, a=a)
    (b, a), (u, v) = parameters.values(), w
    rates = ufl.as_vector([a - (b + 1) * u + u**2 * v, b * u - u**2 * v])
    diffusion = ufl.diag(ufl.as_vector([0.008, 0.004]))
    G = (inner(diffusion * grad(w), grad(test)) - inner(rates, test)) * dx
    w.interpolate(lambda x: np.outer([a.value, b.value / a.value], np.ones(x.shape[1])))
    return p2px.Problem(G, w, [p2px.Dirichlet(V, (a, b / a))], parameters=parameters, **options)


def takens(alpha, beta):
    """u_t = u'' + v, v_t = v'' + α + βu + u² - uv with Neumann ends."""
    domain = interval(8)
    _, w, test = unknown(domain, 1, components=2)
    parameters = constants(domain, alpha=alpha, beta=beta)
    (alpha, beta), (u, v) = parameters.values(), w
    rates = ufl.as_vector([v, alpha + beta * u + u**2 - u * v])
    G = (inner(grad(w), grad(test)) - inner(rates, test)) * dx
    return p2px.Problem(G, w, parameters=parameters)


def swift_hohenberg(domain=None, *, lam=-0.1, k=1.0, cubic=1.0, phase=True, **options):
    """u_t = -(k² + Δ)²u + λu - cubic u³ - u⁵(1 - cubic)/2 + s·∇u, periodic; w = (k² + Δ)u has no
    mass. By default on a ring of length 2π."""
    domain = domain or interval(32, (0, 2 * np.pi))
    V, unknowns, test = unknown(domain, 2, components=2, mixed=True)
    axes = "xyz"[: domain.geometry.dim]
    speeds = ["s", "sy", "sz"][: len(axes)]
    parameters = constants(domain, lam=lam, k=k, cubic=cubic, **dict.fromkeys(speeds, 0.0))
    lam, k, cubic = (parameters[name] for name in ("lam", "k", "cubic"))
    (u, w), (v, z) = ufl.split(unknowns), ufl.split(test)
    drift = sum(parameters[name] * u.dx(axis) for axis, name in enumerate(speeds))
    rate = lam * u - cubic * u**3 - (1 - cubic) / 2 * u**5 + drift
    G = (k**2 * w * v - inner(grad(w), grad(v)) - rate * v) * dx
    G += (w * z - k**2 * u * z + inner(grad(u), grad(z))) * dx
    phases = {name: p2px.Phase(unknowns.dx(axis)) for axis, name in enumerate(speeds)}
    return p2px.Problem(
        G,
        unknowns,
        parameters=parameters,
        constraints=phases if phase else None,
        periodic=axes,
        mass=ufl.split(ufl.TrialFunction(V))[0] * v * dx,
        **options,
    )


def cahn_hilliard(cells=60, *, m=0.8, eps=0.01, domain=None, **options):
    """0 = -eps u'' + u³ - u - μ with Neumann ends, where μ holds the mean of u at m."""
    domain = domain or interval(cells)
    _, u, v = unknown(domain, 2)
    parameters = constants(domain, m=m, mu=0.0, eps=eps)
    m, mu, eps = parameters.values()
    G = (eps * inner(grad(u), grad(v)) + (u**3 - u - mu) * v) * dx
    u.x.array[:] = m.value
    return p2px.Problem(G, u, parameters=parameters, constraints={"mu": (u - m) * dx}, **options)


def cusp(alpha, beta):
    """u_t = u'' + α + βu - u³ with Neumann ends."""
    return reaction(lambda u, alpha, beta: alpha + beta * u - u**3, alpha=alpha, beta=beta)


def quasilinear_ring_error():
    """The L² error in -((1 + u²)u')' + u = f with period 1, whose solution is sin 2πx."""
    domain = interval(90)
    _, u, v = unknown(domain)
    exact = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(domain)[0])
    source = -((1 + exact**2) * exact.dx(0)).dx(0) + exact
    G = ((1 + u**2) * u.dx(0) * v.dx(0) + (u - source) * v) * dx(degree=8)
    outputs = {"error": (u - exact) ** 2 * dx(degree=8)}
    problem = p2px.Problem(G, u, parameters={}, periodic="x", outputs=outputs)
    return p2px.solve(problem, lambda x: np.sin(2 * np.pi * x[0]) + 0.1 * x[0])["error"] ** 0.5


def follow(point, parameter, **options):
    return p2px.follow(point, parameter, progress=False, **options)


def track(point, parameter, **options):
    return p2px.track(point, parameter, progress=False, **options)


def snaking():
    """u_t = -(1 + ∂xx)²u + λu + 2u² - u³ on (0, 12π) with Neumann ends, at λ = -0.4."""
    domain = interval(120, (0, 12 * np.pi))
    V, unknowns, test = unknown(domain, 2, components=2, mixed=True)
    parameters = constants(domain, lam=-0.4)
    (u, w), (v, z) = ufl.split(unknowns), ufl.split(test)
    rate = parameters["lam"] * u + 2 * u**2 - u**3
    G = ((w - rate) * v - w.dx(0) * v.dx(0) + (u - w) * z - u.dx(0) * z.dx(0)) * dx
    mass = ufl.split(ufl.TrialFunction(V))[0] * v * dx
    return p2px.Problem(G, unknowns, parameters=parameters, mass=mass)
