"""Hopf points, their curves and coefficients, and unstable modes far from zero."""

import models
import numpy as np
import pytest
import ufl
from models import follow, track
from ufl import dx, grad, inner

import p2px

pytestmark = pytest.mark.parallel


def oscillator(**values):
    """z' = (λ + iω) z + cubic |z|² z + (square u² + cross uv, 0) beside a field w with many slow
    modes: w_t = slow w'' - decay w + w². Neumann ends."""
    domain = models.interval(60, (0, 2))
    _, state, test = models.unknown(domain, 1, components=3)
    defaults = {"lam": -1, "omega": 1, "cubic": -1, "square": 0, "cross": 0, "slow": 10, "decay": 1}
    parameters = models.constants(domain, **defaults | values)
    (lam, omega, cubic, square, cross, slow, decay), (u, v, w) = parameters.values(), state
    growth = lam + cubic * (u**2 + v**2)
    rates = [
        growth * u - omega * v + square * u**2 + cross * u * v,
        growth * v + omega * u,
        w**2 - decay * w,
    ]
    diffusion = ufl.diag(ufl.as_vector([10, 10, slow]))
    G = (inner(diffusion * grad(state), grad(test)) - inner(ufl.as_vector(rates), test)) * dx
    return p2px.solve(p2px.Problem(G, state, parameters=parameters))


def test_the_brusselators_hopf_points_and_their_curve():
    branch = follow(p2px.solve(models.brusselator()), "b", bounds=(4, 5.6), eigenvalues=2)
    first, second = branch.special
    assert (first["b"], second["b"]) == pytest.approx(
        5 + 0.012 * np.pi**2 * np.array([1, 4]), abs=3e-6
    )
    assert first.frequency == pytest.approx(2.0387140861, abs=1e-7)
    assert first.eigenvalues == pytest.approx(
        [1j * first.frequency, -1j * first.frequency], abs=1e-7
    )
    assert (first.unstable, second.unstable, branch[-1].unstable) == (0, 2, 4)
    assert p2px.normal_form(first).lyapunov < 0
    curve = track(first, "a", bounds=(2, 2.5))
    assert curve["b"] == pytest.approx(1 + curve["a"] ** 2 + 0.012 * np.pi**2, abs=1e-7)
    back = follow(curve[-1], "b", bounds=(7, 7.5), direction="both")
    assert [point.kind for point in back.special] == ["hopf"]
    assert (back[0].unstable, back[-1].unstable) == (0, 2)
    [orbit] = p2px.switch(first)
    assert orbit.period == pytest.approx(2 * np.pi / first.frequency, rel=1e-3)


@pytest.mark.parametrize(("square", "cross", "omega"), [(0, 0, 1), (3, 2, 1.5), (3, -5, 0.5)])
def test_the_lyapunov_coefficient_with_unsymmetric_cross_terms(square, cross, omega):
    (point,) = follow(
        oscillator(square=square, cross=cross, omega=omega), "lam", bounds=(-1, 1)
    ).special
    form = p2px.normal_form(point)
    # The planar formula gives r' = a r³. A mode of L² norm 1 on a length of 2 has r = |z|.
    radial = -1 + square * cross / (8 * omega)
    assert form.type == "hopf"
    assert form.lyapunov == pytest.approx(radial / omega, rel=1e-7)


def test_a_bautin_point_is_where_that_coefficient_vanishes():
    (point,) = follow(oscillator(square=2, cross=1), "lam", bounds=(-1, 1)).special
    (bautin,) = track(point, "cubic", bounds=(-1, 0.5)).special
    assert bautin.kind == "bautin"
    assert bautin["cubic"] == pytest.approx(-2 / 8, abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"frequencies": (10, 100)}])
def test_a_hopf_point_behind_dozens_of_real_eigenvalues(options):
    start = oscillator(omega=30, slow=1e-3, decay=0.05)  # all 61 of w's rates are within 11 of 0
    branch = follow(start, "lam", bounds=(-1, 1), **options)
    (point,) = branch.special
    assert (point["lam"], point.frequency) == pytest.approx((0, 30), abs=1e-8)
    assert list(branch["unstable"]) == [2 * (lam > 1e-6) for lam in branch["lam"]]


def test_a_slow_oscillation_is_no_double_branch_point():
    (point,) = follow(oscillator(omega=1e-5), "lam", bounds=(-1, 1)).special
    assert (point.kind, point.frequency) == ("hopf", pytest.approx(1e-5))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"frequencies": (2e5, 4e5)}])
def test_a_hopf_point_seven_decades_above_the_slow_modes(options):
    start = oscillator(omega=3e5, slow=1e-3, decay=0.05)
    (point,) = follow(start, "lam", bounds=(-1, 1), **options).special
    assert (point["lam"], point.frequency) == pytest.approx((0, 3e5), abs=1e-5)


def test_a_real_mode_is_counted_however_far_it_has_gone():
    """Drift makes Gelfand's problem unsymmetric, so no factorisation counts for it."""
    domain = models.interval(300)
    V, u, v = models.unknown(domain)
    parameters = models.constants(domain, lam=0)
    G = (inner(grad(u), grad(v)) + (0.5 * u.dx(0) - parameters["lam"] * ufl.exp(u)) * v) * dx
    problem = p2px.Problem(G, u, [p2px.Dirichlet(V, 0)], parameters=parameters)
    branch = follow(p2px.solve(problem), "lam", bounds={"max": (None, 70)})
    (fold,) = branch.special
    assert list(branch["unstable"]) == list(branch["max"] > fold["max"])
    assert p2px.solve(problem, branch[-1]).unstable == 1


def test_two_modes_that_trade_stability_in_one_step_are_both_found():
    """Neither the count nor the determinant changes, and one may be at the other's very place."""
    domain = models.interval(8)
    _, w, test = models.unknown(domain, 1, components=2)
    for offset, expected in [(0.01, [(-0.01, 1), (0, 1)]), (0, [(0, 2)])]:
        parameters = models.constants(domain, lam=-1, gap=offset)
        (lam, gap), (u, v) = parameters.values(), w
        rates = ufl.as_vector([lam * u - u**3, -2 * (lam + gap) * v - v**3])
        G = (inner(grad(w), grad(test)) - inner(rates, test)) * dx
        start = p2px.solve(p2px.Problem(G, w, parameters=parameters))
        found = follow(start, "lam", bounds=(-1, 0.7), step=2).special
        assert [(round(p["lam"], 9), p.multiplicity) for p in found] == expected
