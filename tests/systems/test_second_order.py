"""Structures: buckling and flutter, with `inertia=` and as first-order systems in a velocity."""

import models
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import follow, track
from numpy.polynomial import Legendre
from scipy import linalg, optimize
from ufl import dx, inner

import p2px

WAYS = ["inertia", "velocity"]
QUICK = pytest.param(None, marks=pytest.mark.parallel)


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def structure(way, domain, components, force, *, damping=None, held=None, degree=2, **values):
    """u_tt + damping(u_t) = -force(u), written in either way. `held` is the Dirichlet boundary."""
    size = components * (2 if way == "velocity" else 1)
    V, state, test = models.unknown(domain, degree, components=size)
    parameters = models.constants(domain, **values)
    bcs = [p2px.Dirichlet(V, 0)] if held else []

    def half(vector, which):
        return ufl.as_vector([vector[which * components + i] for i in range(components)])

    if way == "inertia":
        trial = ufl.TrialFunction(V)
        options = {"inertia": inner(trial, test) * dx}
        if damping:
            options["damping"] = damping(trial, test, **parameters) * dx
        G = force(state, test, **parameters) * dx
        return p2px.Problem(G, state, bcs, parameters=parameters, **options)
    u, speed, v, w = half(state, 0), half(state, 1), half(test, 1), half(test, 0)
    G = (force(u, v, **parameters) - inner(speed, w)) * dx
    if damping:
        G += damping(speed, v, **parameters) * dx
    return p2px.Problem(G, state, bcs, parameters=parameters)


def viscous(speed, v, c, **_):
    return c * inner(speed, v)


def elastica(way, c, components=1, **values):
    """θ_tt + c θ_t = k θ'' + P (θ - θ³/6) on (0, π). It buckles at P = k n²."""

    def force(u, v, P, k, **_):
        pull = sum((u[i] - u[i] ** 3 / 6) * v[i] for i in range(components))
        return k * inner(u.dx(0), v.dx(0)) - P * pull

    line, values = models.interval(12, (0, np.pi)), {"P": 0, "k": 1} | values
    damped = {} if c is None else {"damping": viscous, "c": c}
    return structure(way, line, components, force, held=True, degree=4, **damped, **values)


def circulatory(way, c, gap=3.0):
    """u_tt + c u_t = diag(4, 7) u'' - K u - |u|²u with K = [[1, P], [-P, 1 + gap]].

    K has the eigenvalues ω² ± i√(P² - gap²/4), where ω² = 1 + gap/2. So with Neumann ends the
    uniform mode flutters at P² = gap²/4 + c²ω².
    """

    def force(u, v, P, gap, **_):
        K = ufl.as_matrix([[1, P], [-P, 1 + gap]])
        return inner(K * u + inner(u, u) * u, v) + inner(stiffness * u.dx(0), v.dx(0))

    # Unequal stiffnesses part the frequencies of the waves, so that those do not flutter.
    stiffness = ufl.diag(ufl.as_vector([4.0, 7.0]))
    damped = {} if c is None else {"damping": viscous, "c": c}
    return structure(way, models.interval(6), 2, force, P=0, gap=gap, **damped)


def flutter_load(c, gap=3.0):
    return np.sqrt(gap**2 / 4 + (c or 0) ** 2 * (1 + gap / 2))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("c", [QUICK, *slow(0.0, 1e-5, 1e-3, 0.1)])
def test_buckling_is_a_simple_branch_point_whatever_the_damping(way, c):
    branch = follow(p2px.solve(elastica(way, c)), "P", bounds=(0, 5))
    assert [(p.kind, p.multiplicity, p.unstable) for p in branch.special] == [
        ("branch", 1, 0),
        ("branch", 1, 1),
    ]
    assert [p["P"] for p in branch.special] == pytest.approx([1, 4], abs=1e-8)
    assert list(branch["unstable"]) == [int(P > 1.0001) + int(P > 4.0001) for P in branch["P"]]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_an_undamped_buckled_state_is_stable_and_its_load_is_tracked(way):
    (onset,) = follow(p2px.solve(elastica(way, None)), "P", bounds=(0, 2)).special
    starts = p2px.switch(onset)
    bent = follow(starts[0], "P", bounds=(0, 2))
    assert (len(starts), len(bent.special), set(bent["unstable"])) == (2, 0, {0})
    assert p2px.normal_form(onset).curvature == pytest.approx(1 / (4 * np.pi), rel=1e-6)
    curve = track(onset, "k", bounds=(1, 3))
    assert curve["P"] == pytest.approx(curve["k"], abs=1e-8)
    assert (len(curve.special), set(curve["unstable"])) == (0, {0})


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("c", [None, 1e-3])
@pytest.mark.slow
def test_buckling_in_two_planes_is_one_double_point(way, c):
    branch = follow(p2px.solve(elastica(way, c, components=2)), "P", bounds=(0, 2))
    (point,) = branch.special
    assert (point.kind, point.multiplicity, branch[-1].unstable) == ("branch", 2, 2)
    assert point["P"] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("c", [None, 0.1])
@pytest.mark.slow
def test_snap_through_is_a_fold_and_is_tracked(way, c):
    def force(u, v, P, k, **_):
        return inner(u.dx(0), v.dx(0)) + (k * u[0] - u[0] ** 2 - P) * v[0]

    damped = {} if c is None else {"damping": viscous, "c": c}
    problem = structure(way, models.interval(6), 1, force, P=0, k=1, **damped)
    branch = follow(p2px.solve(problem), "P", bounds={"max": (None, 1.0)})
    (fold,) = branch.special
    assert (fold.kind, fold["P"], branch[-1].unstable) == ("fold", pytest.approx(0.25), 1)
    curve = track(fold, "k", bounds=(1, 2))
    assert curve["P"] == pytest.approx(curve["k"] ** 2 / 4, abs=1e-9)
    assert (len(curve.special), set(curve["unstable"])) == (0, {0})


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("c", [QUICK, *slow(0.0, 1e-5, 1e-2, 0.5)])
def test_flutter_is_a_simple_hopf_point(way, c):
    branch = follow(p2px.solve(circulatory(way, c)), "P", bounds=(0, 2))
    (point,) = branch.special
    assert (point.kind, point.multiplicity, point.unstable) == ("hopf", 1, 0)
    assert (point["P"], point.frequency) == pytest.approx((flutter_load(c), 2.5**0.5), abs=1e-8)
    assert list(branch["unstable"]) == [2 * (point["P"] < P) for P in branch["P"]]


@pytest.mark.parametrize("c", [None, 0.0, 1e-2, 0.5])
@pytest.mark.slow
@pytest.mark.parallel
def test_the_flutter_load_is_tracked(c):
    (point,) = follow(p2px.solve(circulatory("inertia", c)), "P", bounds=(0, 2)).special
    curve = track(point, "gap", bounds=(3, 6))
    assert curve[-1]["gap"] == 6
    assert curve["P"] == pytest.approx(flutter_load(c, curve["gap"]), abs=1e-8)
    assert [p.frequency for p in curve] == pytest.approx(np.sqrt(1 + curve["gap"] / 2), abs=1e-8)
    assert set(curve["unstable"]) == {0}


@pytest.mark.slow
def test_undamped_flutter_of_a_first_order_system_is_not_tracked_in_silence():
    (point,) = follow(p2px.solve(circulatory("velocity", None)), "P", bounds=(0, 2)).special
    with pytest.raises(p2px.ProblemError, match="inertia="):
        track(point, "gap", bounds=(3, 6))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.slow
def test_galloping_where_the_damping_of_one_mode_changes_sign(way):
    """u_tt + (1 - U) u_t = u'' - u + 0.2 u_t'' on (0, π): the wave k gallops at U = 1 + 0.2 k²."""

    def force(u, v, **_):
        return inner(u.dx(0), v.dx(0)) + inner(u, v)

    def damping(speed, v, U):
        return (1 - U) * inner(speed, v) + 0.2 * inner(speed.dx(0), v.dx(0))

    line = models.interval(12, (0, np.pi))
    problem = structure(way, line, 1, force, damping=damping, degree=4, U=0)
    branch = follow(p2px.solve(problem), "U", bounds=(0, 1.5))
    assert [(p.kind, p.multiplicity) for p in branch.special] == [("hopf", 1)] * 2
    assert [p["U"] for p in branch.special] == pytest.approx([1, 1.2], abs=1e-8)
    assert [p.frequency for p in branch.special] == pytest.approx([1, 2**0.5], abs=1e-8)
    assert branch[-1].unstable == 4


@pytest.mark.parametrize("c", [QUICK, 0.3])
def test_growth_rates_solve_the_quadratic(c):
    point = p2px.solve(elastica("inertia", c, P=2))
    exact = np.concatenate([np.roots([1, c or 0, k * k - 2]) for k in (1, 2)])
    recorded = follow(point, "P", max_steps=1, eigenvalues=4)[0].eigenvalues
    for values in (p2px.spectrum(point, 4).values, recorded):
        assert np.abs(values[:, None] - exact).min(axis=0) == pytest.approx([0] * 4, abs=1e-6)
    assert point.unstable == 1


@pytest.mark.slow
@pytest.mark.parallel
def test_the_lyapunov_coefficient_is_the_same_with_inertia_as_with_a_velocity():
    """Their modes differ in norm by the velocity, which is ω times the displacement."""
    forms = [
        p2px.normal_form(follow(p2px.solve(circulatory(way, 0.5)), "P", bounds=(0, 2)).special[0])
        for way in WAYS
    ]
    assert forms[0].lyapunov == pytest.approx(forms[1].lyapunov * (1 + 2.5), rel=1e-6)
    assert forms[0].lyapunov < 0


def beck_load(c):
    """w_tt + c w_t + w'''' + P w'' = 0 for a cantilever, by Galerkin's method with polynomials."""
    x, weights = np.polynomial.legendre.leggauss(40)
    basis = [Legendre.basis(k, domain=[0, 1]).integ(2, lbnd=0) for k in range(12)]
    w, bend = (np.array([b.deriv(order)((x + 1) / 2) for b in basis]) for order in (0, 2))
    M, K, F = ((a * weights) @ b.T for a, b in [(w, w), (bend, bend), (w, bend)])

    def margin(P):
        squares = 1 / linalg.eigvals(M, K + P * F)
        first, second = squares[np.argsort(np.abs(squares))[:2]]
        return -((first - second) ** 2).real / 4 - c**2 * (first + second).real / 2

    return optimize.brentq(margin, 15, 25)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("c", [0.0, 0.01, 1.0])
@pytest.mark.slow
def test_becks_column_in_a_mixed_form(way, c):
    line = models.interval(16)
    V, state, test = models.unknown(line, 3, components=2 + (way == "velocity"))
    trial, P = ufl.TrialFunction(V), fem.Constant(line, 0.0)
    (w, moment, *speed), (v, q, *r) = state, test
    G = ((P * moment * v - moment.dx(0) * v.dx(0)) + moment * q + w.dx(0) * q.dx(0)) * dx
    root, tip = (lambda x: x[0] < 1e-9), (lambda x: x[0] > 1 - 1e-9)
    bcs = [p2px.Dirichlet(V.sub(0), 0, root), p2px.Dirichlet(V.sub(1), 0, tip)]
    viscosity = fem.Constant(line, c)
    if way == "inertia":
        options = {"inertia": trial[0] * v * dx, "damping": viscosity * trial[0] * v * dx}
    else:
        G += (viscosity * speed[0] * v - speed[0] * r[0]) * dx
        bcs.append(p2px.Dirichlet(V.sub(2), 0, root))
        options = {"mass": (trial[2] * v + trial[0] * r[0]) * dx}
    problem = p2px.Problem(G, state, bcs, parameters={"P": P}, **options)
    branch = follow(p2px.solve(problem), "P", bounds=(0, 30))
    (point,) = branch.special
    assert (point.kind, point.multiplicity, branch[-1].unstable) == ("hopf", 1, 2)
    assert point["P"] == pytest.approx(beck_load(c), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("ratio", [0.0, 0.1])
def test_a_steel_beam_in_si_units_is_stable_until_it_flutters(way, ratio):
    length, height, young, density = 1.0, 0.05, 2e11, 7800.0
    stiffness = young * height**3 / 12
    omega = (stiffness / (density * height * length**4)) ** 0.5
    body = models.rectangle((12, 1), (length, height))
    end = mesh.locate_entities_boundary(body, 1, lambda x: np.isclose(x[0], length))
    tip = ufl.ds(1, domain=body, subdomain_data=mesh.meshtags(body, 1, end, 1), degree=4)
    V, state, test = models.unknown(body, 2, components=2 if way == "inertia" else 4)
    (u, *speed), (v, *r), (du, *dspeed) = (
        [ufl.as_vector([each[i], each[i + 1]]) for i in range(0, len(each), 2)]
        for each in (state, test, ufl.TrialFunction(V))
    )
    P, c = fem.Constant(body, 0.0), fem.Constant(body, ratio * density * omega)
    F = ufl.Identity(2) + ufl.grad(u)
    G = inner(F * young * (F.T * F - ufl.Identity(2)) / 2, ufl.grad(v)) * dx(degree=4)
    G += P / height * inner(ufl.cofac(F) * ufl.FacetNormal(body), v) * tip
    if way == "inertia":
        options = {"inertia": density * inner(du, v) * dx, "damping": c * inner(du, v) * dx}
    else:
        G += (c * inner(speed[0], v) - inner(speed[0], r[0])) * dx
        options = {"mass": (density * inner(dspeed[0], v) + inner(du, r[0])) * dx}
    clamp = p2px.Dirichlet(V, 0, lambda x: np.isclose(x[0], 0))
    start = p2px.solve(p2px.Problem(G, state, [clamp], parameters={"P": P}, **options))
    assert start.unstable == 0
    branch = follow(start, "P", bounds=(0, 23 * stiffness))
    (point,) = branch.special
    assert (point.kind, point.multiplicity, branch[-1].unstable) == ("hopf", 1, 2)
    # Shear and the shortening lower the load of a beam this thick by a few per cent.
    assert point["P"] / stiffness == pytest.approx(20.05, rel=0.04)
