from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

pytestmark = pytest.mark.slow


def clamped_load(parity):
    """With v = f(x) cos y, f is a sum of two cosines, or sines, with λ = (k + 1/k)²."""

    def determinant(k):
        waves = np.array([k, 1 / k])
        phases = 0.8 * np.pi * waves - parity * np.pi / 2
        return np.linalg.det([np.cos(phases), waves * np.sin(phases)])

    k = brentq(determinant, 1.5, 2)
    return (k + 1 / k) ** 2


def test_vkplate(example):
    loads, flat, one, two, mixed = example("vkplate").main(cells=3)
    expected = [4 * np.pi**2, 46.3323095496, 61.6850275068]
    assert [point["lam"] for point in loads.special] == pytest.approx(expected, 2e-6)
    assert [point.multiplicity for point in loads.branch_points] == [1, 1, 2]
    assert loads[-1].unstable == 4
    expected = [clamped_load(0), clamped_load(1)]
    assert [point["lam"] for point in flat.special] == pytest.approx(expected, 2e-6)

    # Mode jumping: an unstable branch takes the stability from one buckle and gives it to two.
    (loss,), (gain,) = one.special, two.special
    assert [(branch[0].unstable, branch[-1].unstable) for branch in (one, two)] == [(0, 1), (1, 0)]
    assert expected[1] < gain["lam"] < loss["lam"]
    assert (mixed["unstable"][:-1] == 1).all()
    assert mixed[-1].kind == "branch"
    assert mixed[-1]["lam"] == pytest.approx(gain["lam"], 1e-6)
    assert Path("vkplate.png").stat().st_size > 10_000


def test_the_secondary_load_converges(example):
    import p2px

    corner = np.array([0.8 * np.pi, np.pi / 2])
    coarse, *finer = (example("vkplate").plate([-corner, corner], n, 4, True) for n in (2, 4, 8))
    flat = p2px.follow(p2px.solve(coarse), "lam", stop="branch", progress=False)
    jump = p2px.follow(p2px.switch(flat[-1])[0], "lam", stop="branch", progress=False)[-1]
    loads = [jump["lam"], *(p2px.transfer(jump, problem)["lam"] for problem in finer)]
    first, second = abs(np.diff(loads))
    assert second < first / 8 < 5e-3
