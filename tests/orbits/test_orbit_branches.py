"""The ends of branches of orbits, and the kinds of problem on which they are followed."""

import warnings

import numpy as np
import oscillators
import pytest
import ufl
from models import follow
from oscillators import first_orbit, orbit_near

import p2px
from p2px.collocation import stages

pytestmark = pytest.mark.slow


def test_orbits_that_shrink_into_another_hopf_point_end_there():
    start = first_orbit(oscillators.between_hopf_points(), "r", (-0.1, 0.1))
    branch = follow(start, "r", bounds=(-1, 2), targets=[1e-5, 0.9999])
    r, end = branch["r"], branch[-1]
    assert (branch.stop_reason, branch.special, end.kind) == ("closed", [end], "hopf")
    assert (end["r"], end.period, end.frequency) == pytest.approx((1, np.pi, 2), rel=1e-8)
    assert branch["l2"] ** 2 == pytest.approx(r * (1 - r), abs=1e-7)
    assert [point["r"] for point in branch.targets] == [1e-5, 0.9999]
    assert 0.99 < p2px.switch(end)[0]["r"] < 1
    with pytest.raises(p2px.ProblemError, match="shrunk to a Hopf point"):
        follow(end, "r")


def test_an_isola_of_orbits_closes():
    branch = follow(orbit_near(oscillators.isola(), (1.7, 0), 3), "r", direction="both")
    assert (branch.stop_reason, branch[-1]["r"], branch.targets) == ("closed", 0.3, [])
    assert [point.kind for point in branch.special] == ["fold", "fold"]
    assert [point["r"] for point in branch.folds] == pytest.approx([1, -1], abs=1e-6)


def test_doubled_orbits_end_at_the_next_period_doubling():
    orbit = first_orbit(oscillators.with_twist(), "r", (-0.1, 0.1))
    [start] = p2px.switch(follow(orbit, "r", stop="period_doubling")[-1])
    branch = follow(start, "r", bounds=(0, 1))
    assert branch["period"] == pytest.approx(4 * np.pi, rel=1e-6)
    assert (branch.stop_reason, branch.period_doublings) == ("closed", [branch[-1]])
    assert branch.special == [branch[-1]]
    assert branch[-1]["r"] == pytest.approx((1 + 0.2**0.5) ** 2 / 4, abs=1e-6)


def test_the_time_mesh_does_not_unfold_a_pitchfork_of_a_symmetric_orbit():
    orbit = orbit_near(oscillators.with_half_turn(), (0.5, 0.2, 0), 7, period=6.4)
    [point] = follow(orbit, "r", bounds=(0.3, 0.6)).special
    assert (point.kind, point["r"]) == ("branch", pytest.approx(0.5, abs=1e-6))
    # The two half-branches are each other, mirrored, and not shifted in time.
    assert len(p2px.switch(point)) == 2


def test_a_fast_mode_that_the_time_mesh_damps_is_not_lost():
    start = first_orbit(oscillators.with_fast_mode(), "r", (-0.1, 0.1))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        branch = follow(start, "r", bounds=(0, 0.12))
    assert branch[-1].unstable == 2
    assert branch.torus_points or any("torus point is missing" in str(w.message) for w in said)
    back = follow(branch[-1], "r", direction=-1, stop="torus")
    assert back[-1]["r"] == pytest.approx(0.1, abs=1e-5)


def test_a_kink_that_spoils_the_trivial_multiplier_is_reported():
    def rates(u, v, r):
        return [r * u - v - u**3 - ufl.max_value(u - 0.3, 0), u + r * v]

    start = first_orbit(oscillators.reacting(rates, 2, 10.0, 1, r=-0.1), "r", (-0.1, 0.1))
    with pytest.warns(RuntimeWarning, match="trivial multiplier is off"):
        follow(start, "r", bounds=(0, 0.06))


def test_a_strongly_unstable_orbit_keeps_its_small_multiplier():
    start = first_orbit(oscillators.with_saddle(3.0), "r", (-0.1, 0.1))
    branch = follow(start, "r", max_steps=5, eigenvalues=2)
    assert set(branch["unstable"]) == {1}
    for point in branch:
        expected = np.exp(2 * np.pi * np.array([3, -2 * point["r"]]))
        assert point.multipliers == pytest.approx(expected, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("small", [500, 0], ids=["coupled stages", "iterated stages"])
def test_a_constraint_holds_at_every_time(small, monkeypatch):
    monkeypatch.setattr(stages, "_SOLVING", stages._Solving(small=small))
    start = first_orbit(oscillators.constrained(), "r", (-0.1, 0.1))
    orbit = follow(start, "r", max_steps=1, eigenvalues=1)[-1]
    r, period = orbit["r"], 2 * np.pi / (1 + orbit["r"])
    assert orbit.period == pytest.approx(period, rel=1e-6)
    assert orbit["mu"] == pytest.approx(r, abs=1e-6 * orbit["max"])  # it swings by that much
    assert orbit.multipliers == pytest.approx([np.exp(-2 * r * period)], abs=1e-4)
    cycle = orbit.trajectory()
    assert cycle["mu"] == pytest.approx(r + cycle["max"], abs=1e-6)


@pytest.mark.parallel
def test_a_modulated_wave_moves_at_its_mean_speed():
    start = first_orbit(oscillators.modulated_wave(), "r", (-0.1, 0.1))
    branch = follow(start, "r", max_steps=3, eigenvalues=1)
    assert branch["s"] == pytest.approx(-0.3 - branch["r"], abs=1e-6)
    assert branch["period"] == pytest.approx(2 * np.pi, rel=1e-6)
    assert branch[-1]["r"] > 1e-3
    assert branch[-1].multipliers == pytest.approx([np.exp(-4 * np.pi * branch[-1]["r"])], abs=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_the_fold_of_orbits_is_found_in_any_units(seed):
    time, first, second, unit, *factors = 10 ** np.random.default_rng(seed).uniform(-8, 8, 6)
    problem = oscillators.quintic_in_units(time, first, second, unit, factors)
    start = first_orbit(problem, "r", (-0.1 / unit, 0.1 / unit))
    branch = follow(start, "r", stop="fold")
    assert set(branch["unstable"][:-1]) == {1}
    assert branch[-1]["r"] * unit == pytest.approx(-0.25, abs=1e-6)
    assert branch[-1].period * time == pytest.approx(2 * np.pi / 1.25, rel=1e-6)
