"""Orbits whose periods, multipliers and special points are known. Periods must be right to 1e-6
and multipliers to 1e-4, with default options."""

import numpy as np
import oscillators
import pytest
from models import brusselator, follow
from oscillators import first_orbit, orbit_near

import p2px

pytestmark = pytest.mark.slow


def kinds(branch):
    return [point.kind for point in branch.special]


@pytest.mark.parametrize(
    ("nonlocal_", "multipliers", "critical"),
    [(False, [0.835545315515, 0.015164619865], 5 / 8), (True, [0.676722524464], 25 / 32)],
    ids=["local", "singular mass"],
)
def test_uniform_ginzburg_landau_orbits_lose_stability_at_a_branch_point(
    nonlocal_, multipliers, critical
):
    start = first_orbit(oscillators.ginzburg_landau(nonlocal_=nonlocal_), "r", (-0.1, 0.1))
    branch = follow(start, "r", bounds=(0, 0.8), targets=[0.5], eigenvalues=len(multipliers))
    assert branch["period"] == pytest.approx(2 * np.pi / (1 + branch["r"]), rel=1e-6)
    assert branch["max"] ** 2 == pytest.approx(branch["r"], rel=1e-4)
    assert branch.targets[0].multipliers == pytest.approx(multipliers, abs=1e-4)
    [point] = branch.special
    assert (point.kind, point["r"]) == ("branch", pytest.approx(critical, abs=1e-5))
    assert list(branch["unstable"]) == [int(r > point["r"]) for r in branch["r"]]

    # The two starts are mirror images, which no shift in time carries into each other.
    left, right = (each.function().x.array for each in p2px.switch(point))
    assert np.abs(left - right).max() > 1e-3


def test_a_subcritical_branch_of_orbits_turns_at_a_fold():
    start = first_orbit(oscillators.quintic(), "r", (-0.1, 0.1))
    branch = follow(start, "r", bounds={"period": (4.8, None)}, eigenvalues=1)
    rho, period = branch["l2"] ** 2, branch["period"]
    assert (branch.stop_reason, period[-1]) == ("bound", 4.8)
    assert branch["r"] == pytest.approx(rho**2 - rho, abs=1e-6)
    assert period == pytest.approx(2 * np.pi / (1 + rho / 2), rel=1e-6)
    multipliers = [point.multipliers[0] for point in branch]
    assert multipliers == pytest.approx(np.exp(2 * rho * (1 - 2 * rho) * period), abs=1e-4)
    [fold] = branch.special
    assert (fold.kind, fold["r"]) == ("fold", pytest.approx(-0.25, abs=1e-6))
    assert list(branch["unstable"]) == [int(each < 0.4999) for each in rho]


def test_roesslers_orbit_doubles_its_period():
    orbit = orbit_near(oscillators.roessler(), (4.2, 0, 0.9), 12)
    [doubling] = follow(orbit, "c", bounds=(2, 2.9)).special
    assert doubling.kind == "period_doubling"
    assert doubling["c"] == pytest.approx(2.832445028, abs=5e-5)
    assert doubling.period == pytest.approx(5.769820017, rel=1e-6)
    [doubled] = p2px.switch(doubling)
    assert doubled["c"] > doubling["c"]
    assert (doubled.period, doubled.unstable) == (pytest.approx(2 * doubling.period, rel=1e-3), 0)


def test_a_pair_of_multipliers_crosses_at_a_torus_point():
    start = first_orbit(oscillators.langford(), "nu", (0.4, 0.6), (0, 0, 0.4))
    branch = follow(start, "nu", bounds=(0, 0.7), eigenvalues=2)
    assert branch["period"] == pytest.approx(np.pi, rel=1e-6)
    [torus] = branch.special
    assert (torus.kind, torus.multiplicity, torus.unstable) == ("torus", 1, 0)
    assert torus["nu"] == pytest.approx(2 / 3, abs=1e-6)
    expected = np.exp(np.array([-1j, 1j]) * np.pi * 2**0.5 / 3)
    assert torus.multipliers == pytest.approx(expected[::-1], abs=1e-4)
    assert branch[-1].unstable == 2
    with pytest.raises(p2px.ProblemError, match="Tori are not followed"):
        p2px.switch(torus)


def test_the_time_mesh_follows_van_der_pols_orbit_into_relaxation():
    start = first_orbit(oscillators.van_der_pol(), "mu", (-0.3, 0.005))
    branch = follow(start, "mu", bounds=(0, 10), eigenvalues=1)
    assert (kinds(branch), branch[-1]["mu"]) == ([], 10)
    assert branch[-1].period == pytest.approx(19.07836956694, rel=1e-6)
    assert branch[-1]["max"] == pytest.approx(6.369729598, rel=1e-5)
    assert branch[-1].multipliers == pytest.approx([0.1521391673], abs=1e-4)


def test_the_period_is_unbounded_at_a_saddle_node_on_the_circle():
    orbit = orbit_near(oscillators.saddle_node_on_circle(), (1, 0), 4)
    with pytest.warns(
        RuntimeWarning, match=r"period.*without limit while omega settles at 1\.0000"
    ):
        branch = follow(orbit, "omega", direction=-1)
    assert (branch.stop_reason, kinds(branch), set(branch["unstable"])) == ("unbounded", [], {0})
    assert branch["omega"] == pytest.approx(np.hypot(1, 2 * np.pi / branch["period"]), abs=1e-7)


def test_the_brusselators_orbit_has_its_period_and_multipliers():
    start = first_orbit(brusselator(), "b", (4, 5.3))
    orbit = follow(start, "b", bounds=(5, 5.3))[-1]
    assert orbit.period == pytest.approx(3.258469009624, rel=1e-6)
    expected = [0.543602296, 0.454910398, 0.445666600]
    assert p2px.spectrum(orbit, 3).values == pytest.approx(expected, abs=1e-4)
