"""Every derivative passes a Taylor test, with parameters wherever they may be."""

import models
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dS, ds, dx, grad, inner

import p2px
from p2px.problem.equations import Equations

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def equations():
    domain = models.rectangle((3, 2), cell_type=mesh.CellType.triangle)
    V, w, test = models.unknown(domain, 1, components=2, mixed=True)
    parameters = models.constants(domain, a=0.7, b=0.4, m=0.3, s=0.2)
    (a, b, m, s), (u, v), (p, q) = parameters.values(), ufl.split(w), ufl.split(test)
    G = (b * inner(grad(u), grad(p)) + ufl.exp(a * u * v + m) * q + s * v.dx(0) * p) * dx(degree=3)
    G += ufl.sin(b * u) * p * ds(degree=2) + a * ufl.avg(v**3) * ufl.avg(q) * dS(degree=2)
    x = ufl.SpatialCoordinate(domain)
    bottom = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
    bcs = [
        p2px.Dirichlet(V.sub(0), ufl.sin(a * b + m) * (1 + x[1]), lambda x: np.isclose(x[0], 0)),
        fem.dirichletbc(b, fem.locate_dofs_topological(V.sub(1), 1, bottom), V.sub(1)),
    ]
    constraints = {"m": (ufl.exp(u * m) - a * b) * dx(degree=2), "s": p2px.Phase(w.dx(0))}
    mass = (1 + a * b * u**2) * inner(ufl.TrialFunction(V), test) * dx(degree=2)
    problem = p2px.Problem(G, w, bcs, parameters=parameters, constraints=constraints, mass=mass)
    with Equations(problem, problem._defaults, ["a", "b"]) as equations:
        equations.anchor(vector(equations, 9))
        yield equations


def vector(equations, seed):
    numbers = np.random.default_rng(seed).uniform(0.3, 1, len(equations.names))
    return np.append(equations.space.random(seed), numbers)


def order(equations, function, derivative):
    """The order of the Taylor remainder: 2 for an exact derivative, 1 for a wrong one."""
    y, direction = vector(equations, 0), vector(equations, 1)
    layout = equations.space.layout.extended(len(equations.constrained))
    remainders = [
        layout.norm(function(y + h * direction) - function(y) - h * derivative(y, direction))
        for h in (1e-4, 1e-5)
    ]
    return np.log10(remainders[0] / remainders[1])


@pytest.mark.parametrize("lower", [0, 1, 2])
def test_each_derivative_is_that_of_the_one_before(equations, lower):
    fixed = [vector(equations, 2 + index) for index in range(lower)]

    def function(y):
        return equations.derivative(y, *fixed) if fixed else equations.residual(y)

    found = order(equations, function, lambda y, d: equations.derivative(y, *fixed, d))
    assert found == pytest.approx(2, abs=0.01)


def test_the_mass_has_its_derivative(equations):
    mode = vector(equations, 2)
    found = order(
        equations,
        lambda y: equations.mass_action(y, mode),
        lambda y, direction: equations.mass_action(y, mode, direction),
    )
    assert found == pytest.approx(2, abs=0.01)


def test_the_matrices_are_those_derivatives(equations):
    y, (a, b) = vector(equations, 0), (vector(equations, seed)[:-2] for seed in (1, 2))
    pencil = equations.linearise(y)
    assert pencil.apply(a) == pytest.approx(equations.derivative(y, a), abs=1e-12)
    assert pencil.apply_mass(a) == pytest.approx(equations.mass_action(y, a), abs=1e-12)
    adjoint = pencil.layout.dot(a, pencil.transpose().apply(b))
    assert pencil.layout.dot(b, pencil.apply(a)) == pytest.approx(adjoint)


def test_the_jacobian_keeps_the_residuals_quadrature():
    """With UFL's own estimates the two would differ, by enough to show on so coarse a mesh."""
    domain = models.interval(2)
    _, u, v = models.unknown(domain, 1)
    G = (inner(grad(u), grad(v)) + ufl.exp(8 * u) * v) * dx
    with Equations(p2px.Problem(G, u, parameters={}), {}) as equations:
        found = order(equations, equations.residual, lambda y, d: equations.linearise(y).apply(d))
        assert found == pytest.approx(2, abs=0.01)
        y = vector(equations, 0)
        u.x.array[: len(y)] = y
        u.x.scatter_forward()
        own = domain.comm.allreduce(fem.assemble_vector(fem.form(G)).array.sum())
        assert equations.layout.sum(equations.residual(y).sum()) == pytest.approx(own, rel=1e-13)
