"""Curves of folds and branch points, and what can be done from them."""

import models
import numpy as np
import pytest
from models import follow, track

import p2px

pytestmark = pytest.mark.parallel


def test_every_point_of_a_fold_curve_is_the_fold_of_its_own_branch():
    problem = models.gelfand()
    fold = follow(p2px.solve(problem), "lam", stop="fold")[-1]
    curve = track(fold, "mu", bounds=(0, 0.2), targets=[0.1])
    assert {point.kind for point in curve} == {"fold"}
    assert (curve.parameter, curve.free_parameter, curve.special) == ("mu", "lam", [])
    assert curve.statistics.factorisations <= curve.statistics.steps + 8
    for point in (curve.targets[0], curve[-1]):
        start = p2px.solve(problem, parameters={"mu": point["mu"]})
        direct = follow(start, "lam", stop="fold")[-1]
        assert (point["lam"], point["max"]) == pytest.approx(
            (direct["lam"], direct["max"]), abs=1e-8
        )
        assert point.residual < 1e-9
    left = follow(curve[-1], "lam", bounds={"lam": (1, None), "max": (None, 4)}, direction="both")
    assert [point["lam"] for point in left.special] == [curve[-1]["lam"]]
    assert {left[0].unstable, left[-1].unstable} == {0, 1}
    back = track(curve[-1], "lam", bounds={"mu": (0, 0.2)}, direction=-1)  # the roles swapped
    assert back[-1]["lam"] == pytest.approx(fold["lam"], abs=1e-9)


def test_a_branch_point_is_located_to_the_discrete_problems_value():
    """Linear elements on a uniform mesh have their eigenvalues in closed form."""
    cells = 20
    start = p2px.solve(models.allen_cahn(models.interval(cells, (0, np.pi)), 1))
    h = np.pi / cells
    cosines = np.cos(h * np.arange(1, 4))
    exact = 6 / h**2 * (1 - cosines) / (2 + cosines)
    found = follow(start, "lam", bounds=(0, 10)).special
    assert [point["lam"] for point in found] == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize(("square", "kind"), [(0, "pitchfork"), (0.5, "transcritical")])
def test_a_curve_of_branch_points_stays_on_the_trivial_branch(square, kind):
    point = follow(p2px.solve(models.allen_cahn(square=square)), "lam", stop="branch")[-1]
    curve = track(point, "c", bounds=(0.5, 2), direction="both")
    assert curve["lam"] == pytest.approx(curve["c"], rel=1e-8)
    assert curve["l2"].max() < 1e-10
    assert p2px.normal_form(curve[-1]).type == kind
    starts = p2px.switch(curve[-1])
    assert sorted(np.sign(start["max"] + start["min"]) for start in starts) == [-1, 1]
    trivial = follow(curve[-1], "lam", bounds=(1, 3), direction="both")
    assert trivial["l2"].max() < 1e-10
    assert len(trivial.special) == 1


def test_a_curve_of_branch_points_on_a_curved_branch():
    """The uniform states of u_t = c u'' - u + λe^u lose a mode at u = 1 + cπ², λ = u e^-u."""
    import ufl

    domain = models.interval(40)
    _, u, v = models.unknown(domain)
    parameters = models.constants(domain, lam=0, c=0.1)
    lam, c = parameters.values()
    G = (c * u.dx(0) * v.dx(0) + (u - lam * ufl.exp(u)) * v) * ufl.dx
    point = follow(p2px.solve(p2px.Problem(G, u, parameters=parameters)), "lam", stop="branch")[-1]
    curve = track(point, "c", bounds=(0.1, 0.3))
    height = 1 + curve["c"] * np.pi**2
    assert curve["lam"] == pytest.approx(height * np.exp(-height), abs=1e-7)
    assert curve["max"] - curve["min"] == pytest.approx(0, abs=1e-8)
    assert set(curve["unstable"]) == {1}


def test_a_branch_point_that_does_not_persist_is_not_tracked_in_silence():
    point = follow(p2px.solve(models.allen_cahn()), "lam", stop="branch")[-1]
    with pytest.warns(RuntimeWarning, match="does not persist"):
        curve = track(point, "force", bounds=(0, 1))
    assert (len(curve), curve.stop_reason) == (1, "stalled")


def test_normal_forms_of_a_pitchfork_and_a_fold():
    first, second = follow(p2px.solve(models.allen_cahn()), "lam", bounds=(0, 5)).special
    # u = a sin x has λ - 1 = 3a²/4 and ‖u‖² = πa²/2.
    assert p2px.normal_form(first).curvature == pytest.approx(1.5 / np.pi, rel=1e-6)
    assert p2px.normal_form(second).curvature == pytest.approx(1.5 / np.pi, rel=1e-6)
    fold = follow(p2px.solve(models.cusp(-1, 3), -2), "alpha", stop="fold")[-1]
    form = p2px.normal_form(fold)  # α = u³ - 3u at u = -1
    assert (form.type, form.curvature) == ("fold", pytest.approx(-3))


def test_a_pitchforks_curvature_includes_the_quadratic_terms_second_order():
    start = p2px.solve(models.allen_cahn(lam=2, square=2))
    point = follow(start, "lam", stop="branch")[-1]  # sin 2x, which u² does not force
    form = p2px.normal_form(point)
    near = p2px.switch(point)[0]
    assert form.type == "pitchfork"
    assert abs(form.curvature - 1.5 / np.pi) > 0.1
    assert (near["lam"] - point["lam"]) / near["l2"] ** 2 == pytest.approx(form.curvature, rel=0.02)


def test_folds_and_branch_points_are_tracked_under_a_constraint():
    point = follow(p2px.solve(models.cahn_hilliard()), "m", direction=-1, stop="branch")[-1]
    curve = track(point, "eps", bounds=(0.01, 0.03))
    assert 3 * curve["m"] ** 2 == pytest.approx(1 - curve["eps"] * np.pi**2, abs=1e-8)
    fold = follow(p2px.switch(point)[0], "m", stop="fold")[-1]
    direct = follow(p2px.switch(curve[-1])[0], "m", stop="fold")[-1]
    assert track(fold, "eps", bounds=(0.01, 0.03))[-1]["m"] == pytest.approx(direct["m"], abs=1e-9)
