from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

pytestmark = pytest.mark.slow


def no_slip_onset(parity, bracket):
    """With ψ = f(x) cos πz, f is a sum of three cosines, or sines, with (k² + π²)³ = Rk²."""

    def determinant(R):
        squares = np.sort(np.roots([1, 3 * np.pi**2, 3 * np.pi**4 - R, np.pi**6]).real)
        k = np.sqrt(squares.astype(complex))
        f, slope = np.cos(2 * k), -k * np.sin(2 * k)
        if parity == "odd":
            f, slope = np.sin(2 * k) / k, np.cos(2 * k)
        return np.linalg.det([f, slope, f * squares / (squares + np.pi**2)]).real  # ψ, ψ_x, θ_x

    return brentq(determinant, *bracket)


def test_rbconv(example):
    results = example("rbconv").main(cells=2)
    k = np.array([3, 2, 4]) * np.pi / 4
    onsets = {
        "stress-free": (k**2 + np.pi**2) ** 3 / k**2,
        "no-slip": [no_slip_onset("even", (700, 800)), no_slip_onset("odd", (700, 800))],
    }
    for walls, (conduction, rolls) in results.items():
        assert conduction.special == conduction.branch_points
        assert [point["R"] for point in conduction.special] == pytest.approx(onsets[walls], 3e-4)
        for count, branch in enumerate(rolls):
            assert branch[0].unstable == count  # supercritical
            assert branch[-1]["R"] == 900
            assert (np.diff(branch["Nu"]) > 0).all()
        assert (rolls[0]["unstable"] == 0).all()

    # Malkus and Veronis's law for the heat transport of weak rolls.
    conduction, rolls = results["stress-free"]
    for onset, branch in zip(conduction.special, rolls, strict=True):
        assert branch[0]["Nu"] - 1 == pytest.approx(2 * (1 - onset["R"] / branch[0]["R"]), 0.01)
    assert Path("rbconv.png").stat().st_size > 10_000
