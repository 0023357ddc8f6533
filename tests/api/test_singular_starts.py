"""A singular start names the part of the unknown in which its null vector lives, and the remedy."""

import basix.ufl
import flows
import models
import pytest
import ufl
from ufl import dx, grad, inner

import p2px

pytestmark = pytest.mark.parallel


def neumann(source):
    """The second of two components has a pure Neumann problem."""
    domain = models.interval(10)
    _, u, v = models.unknown(domain, 1, components=2)
    parameters, x = models.constants(domain, source=source), ufl.SpatialCoordinate(domain)
    G = inner(grad(u), grad(v)) + (u[0] - 1) * v[0] - (x[0] - 0.5 + parameters["source"]) * v[1]
    return p2px.Problem(G * dx, u, parameters=parameters)


def elastic(pull, bcs=lambda V: []):
    """A square that is stretched evenly, and pulled sideways."""
    domain = models.rectangle((3, 3))
    V, u, v = models.unknown(domain, 1, components=2)
    parameters = models.constants(domain, pull=pull)
    stress = 2e11 * (ufl.sym(grad(u)) + ufl.div(u) * ufl.Identity(2)) - 1e6 * ufl.Identity(2)
    G = (inner(stress, grad(v)) - parameters["pull"] * v[0]) * dx
    return p2px.Problem(G, u, bcs(V), parameters=parameters)


@pytest.mark.slow
def test_a_pure_neumann_problem():
    message = r"u\.sub\(1\) \(component 1 of the unknown\).*constant can be added.*Dirichlet"
    with pytest.warns(RuntimeWarning, match="not unique.*" + message):
        p2px.solve(neumann(0))
    with pytest.raises(p2px.ConvergenceError, match=message):
        p2px.solve(neumann(1))


@pytest.mark.slow
@pytest.mark.parametrize("bcs", [lambda V: [], lambda V: [p2px.Dirichlet(V, 0, flows.at(0, 0))]])
def test_a_body_that_can_move_or_only_turn(bcs):
    message = r"lives in u \(components 0, 1 of the unknown\).*move rigidly"
    with pytest.warns(RuntimeWarning, match=message):
        p2px.solve(elastic(0, bcs))
    with pytest.raises(p2px.ConvergenceError, match=message):
        p2px.solve(elastic(1e6, bcs))


def test_a_body_that_is_held_at_two_nodes_is_regular():
    def bcs(V):
        return [p2px.Dirichlet(V, 0, flows.at(0, 0)), p2px.Dirichlet(V.sub(1), 0, flows.at(1, 0))]

    assert p2px.solve(elastic(0, bcs))["max"] == pytest.approx(1e6 / 6e11)


def test_a_forgotten_equation():
    domain = models.interval(10)
    _, u, v = models.unknown(domain, 1, components=3)
    G = ((u[0] - 1) * v[0] + (u[2] - u[0] - u[1]) * v[2]) * dx
    with pytest.warns(RuntimeWarning, match=r"u\.sub\(1\) \(component 1 .*missing terms"):
        assert p2px.solve(p2px.Problem(G, u, parameters={})).unstable is None


@pytest.mark.slow
@pytest.mark.parametrize("nu", [1e-2, 1e3])
def test_an_unstable_pair_of_elements(nu):
    def walls(V, Q, x, speed):
        return [p2px.Dirichlet(V, 0)]

    def force(x, speed):
        return speed * ufl.as_vector([x[1], 0])

    equal_order = basix.ufl.element("Lagrange", "quadrilateral", 2)
    problem = flows.navier_stokes(models.rectangle((4, 4)), walls, force, pressure=equal_order)
    with pytest.warns(RuntimeWarning, match=r"lives in u\.sub\(1\) .*stable pair"):
        assert p2px.solve(problem, parameters={"nu": nu}).unstable is None


def test_a_start_on_a_bifurcation_point_is_no_mistake():
    problem = models.reaction(lambda u, lam: lam * u - u**3, lam=0)
    assert p2px.solve(problem)["max"] == 0
    degenerate = models.reaction(lambda u, lam: -lam * u**3, lam=1)
    assert p2px.solve(degenerate, stability=False)["max"] == 0
