"""Masses and signs that make the counts meaningless, and special points in spite of them."""

import basix.ufl
import models
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import follow
from ufl import dx, grad, inner

import p2px


def rubber_column(cells=(20, 2), with_mass=True):
    """Nearly incompressible, in plane strain. Euler's load is π² μ H³/12 L² = 82.2 N/m."""
    length, height, mu = 0.1, 0.01, 1e6
    domain = models.rectangle(cells, (length, height))
    end = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], length))
    tip = ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, end, 1), degree=4)
    elements = [
        basix.ufl.element("Q", "quadrilateral", *each[:1], shape=each[1])
        for each in [(2, (2,)), (1, None)]
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    w, P = fem.Function(W), fem.Constant(domain, 0.0)
    u, p = ufl.split(w)
    F = ufl.Identity(2) + grad(u)
    J = ufl.det(F)
    energy = mu / 2 * (inner(F, F) - 2) - mu * ufl.ln(J) + p * (J - 1) - p**2 / (2e3 * mu)
    G = ufl.derivative(energy * dx(degree=4) + P / height * u[0] * tip, w)
    mass = inner(ufl.TrialFunctions(W)[0], ufl.TestFunctions(W)[0]) * dx if with_mass else None
    clamp = p2px.Dirichlet(W.sub(0), 0, lambda x: np.isclose(x[0], 0))
    return p2px.Problem(G, w, [clamp], parameters={"P": P}, mass=mass)


@pytest.mark.slow
def test_a_default_mass_on_the_pressure_is_named_and_the_buckling_load_is_found():
    with pytest.warns(RuntimeWarning, match=r"u\.sub\(1\).*mass="):
        branch = follow(p2px.solve(rubber_column(with_mass=False)), "P", bounds=(0, 107))
    assert [p["P"] for p in branch.special] == pytest.approx([83.51], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [(12, 2), (24, 2), (20, 4)])
def test_a_buckled_incompressible_column_is_stable(cells):
    (onset,) = follow(p2px.solve(rubber_column(cells)), "P", bounds=(0, 107)).special
    assert onset["P"] == pytest.approx(82.2, rel=0.025)
    assert set(follow(p2px.switch(onset)[0], "P", bounds=(0, 107))["unstable"]) == {0}


def drifting(sign, cells, drift):
    domain = models.interval(cells, (0, np.pi))
    V, u, v = models.unknown(domain)
    lam = fem.Constant(domain, 0.0)
    G = sign * (inner(grad(u), grad(v)) + (drift * u.dx(0) - lam * u + u**3) * v) * dx
    return p2px.Problem(G, u, [p2px.Dirichlet(V, 0)], parameters={"lam": lam})


@pytest.mark.parametrize(
    ("cells", "drift"), [(20, 0), (20, 1), pytest.param(120, 1, marks=pytest.mark.slow)]
)
def test_a_wrong_sign_is_named_and_the_branch_point_is_found(cells, drift):
    with pytest.warns(RuntimeWarning) as said:
        branch = follow(p2px.solve(drifting(-1, cells, drift)), "lam", bounds=(0, 2))
    assert any("wrong sign" in str(each.message) for each in said)
    assert [p["lam"] for p in branch.special] == pytest.approx([1 + drift**2 / 4], abs=1e-5)


def test_many_unstable_modes_of_a_sound_problem_bring_no_warning():
    point = p2px.solve(models.allen_cahn(lam=150))
    assert point.unstable == 12


@pytest.mark.parametrize("kind", ["fold", "branch"])
@pytest.mark.slow
@pytest.mark.parallel
def test_a_critical_mode_that_has_no_mass(kind):
    """u_t = u'' - u + w, where w solves an equation of its own that has no time derivative."""
    domain = models.interval(8)
    V, state, test = models.unknown(domain, components=2)
    (u, w), lam = state, fem.Constant(domain, -1.0)
    source = lam + w**2 if kind == "fold" else lam * w - w**3
    G = (inner(grad(state), grad(test)) + (u - w) * test[0] - source * test[1]) * dx
    mass = ufl.TrialFunction(V)[0] * test[0] * dx
    problem = p2px.Problem(G, state, parameters={"lam": lam}, mass=mass)
    start = p2px.solve(problem, (-1.0, -1.0) if kind == "fold" else (0.0, 0.0))
    branch = follow(start, "lam", bounds=(-1, 1))
    (point,) = branch.special
    assert (point.kind, point["lam"]) == (kind, pytest.approx(0, abs=1e-8))
    assert set(branch["unstable"]) == {0}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
@pytest.mark.parallel
def test_a_flow_without_a_mass_form_is_told_of_it(sign):
    domain = models.rectangle((4, 4))
    elements = [
        basix.ufl.element("Q", "quadrilateral", k, shape=s) for k, s in [(2, (2,)), (1, None)]
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    w, nu = fem.Function(W), fem.Constant(domain, 1.0)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    G = (nu * inner(grad(u), grad(v)) - p * ufl.div(v) + sign * q * ufl.div(u)) * dx
    walls = p2px.Dirichlet(W.sub(0), 0, lambda x: x[0] < 1 - 1e-9)
    with pytest.warns(RuntimeWarning, match=r"u\.sub\(1\).*mass="):
        p2px.solve(p2px.Problem(G, w, [walls], parameters={"nu": nu}))
