"""Flows in closed domains, whose pressure the equations determine only up to a constant."""

import basix.ufl
import models
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner

import p2px

dx = ufl.dx(degree=6)


def navier_stokes(domain, bcs, force=None, *, pressure=None, blocked=False, sign=1, **options):
    """Q2-Q1 or P2-P1 by default, with the parameters nu and speed. `bcs(V, Q, x, speed)` and
    `force(x, speed)` give the data. With `mass=None` the pressure has the default mass."""
    cell, x = domain.basix_cell(), ufl.SpatialCoordinate(domain)
    elements = [
        basix.ufl.element("Lagrange", cell, 2, shape=(2,)),
        pressure or basix.ufl.element("Lagrange", cell, 1),
    ]
    if blocked:
        spaces = [fem.functionspace(domain, element) for element in elements]
        W, w = ufl.MixedFunctionSpace(*spaces), [fem.Function(space) for space in spaces]
    else:
        W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        w, spaces = fem.Function(W), [W.sub(0), W.sub(1)]
    (u, p), (v, q) = w if blocked else ufl.split(w), ufl.TestFunctions(W)
    parameters = models.constants(domain, nu=1, speed=1)
    nu, speed = parameters.values()
    G = nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - sign * q * div(u)
    G -= inner(force(x, speed), v) if force else 0
    options.setdefault("mass", inner(ufl.TrialFunctions(W)[0], v) * dx)
    outputs = {"mean": p * dx, "moment": p * x[0] * dx, "energy": inner(u, u) * dx}
    bcs = bcs(*spaces, x, speed)
    return p2px.Problem(G * dx, w, bcs, parameters=parameters, outputs=outputs, **options)


def poiseuille(V, Q, x, speed):
    """On the unit square p = nu speed (1 - 2x), whose moment is -nu speed / 6."""
    return [p2px.Dirichlet(V, (speed * x[1] * (1 - x[1]), 0))]


def benard(domain, pinned=False):
    """Convection in a box with rigid walls, which are insulated at the sides."""
    cell = domain.basix_cell()
    parts = [(2, (2,)), (1, None), (2, None)]
    elements = [basix.ufl.element("Lagrange", cell, k, shape=shape) for k, shape in parts]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    w, parameters = fem.Function(W), models.constants(domain, Ra=1000, Pr=0.71)
    (u, p, T), (v, q, s), (du, _, dT) = ufl.split(w), ufl.TestFunctions(W), ufl.TrialFunctions(W)
    Ra, Pr = parameters.values()
    G = Pr * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u)
    G += dot(u, grad(T)) * s + inner(grad(T), grad(s)) - Ra * Pr * T * v[1]
    bcs = [p2px.Dirichlet(W.sub(0), 0)]
    bcs += [p2px.Dirichlet(W.sub(2), 1 - y, lambda x, y=y: np.isclose(x[1], y)) for y in (0, 1)]
    bcs += [p2px.Dirichlet(W.sub(1), 0, at(0, 0))] * pinned
    mass, outputs = (inner(du, v) + dT * s) * dx, {"mean": p * dx, "energy": inner(u, u) * dx}
    return p2px.Problem(G * dx, w, bcs, parameters=parameters, mass=mass, outputs=outputs)


def at(*point):
    """The condition that selects one point."""
    return lambda x: np.isclose(x[: len(point)].T, point).all(axis=1)
