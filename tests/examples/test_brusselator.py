"""examples/brusselator.py, on 30 cells."""

from pathlib import Path

import numpy as np
import pytest


@pytest.mark.slow
def test_hopf_point_its_curve_and_the_period(example):
    uniform, lyapunov, curve, orbits = example("brusselator").main(cells=30)

    (hopf,) = uniform.special
    assert (hopf.kind, hopf["b"]) == ("hopf", pytest.approx(5.1184352528, abs=1e-7))
    assert hopf.frequency == pytest.approx(2.0387140861, abs=1e-7)
    assert lyapunov < 0
    # The trace of the first mode's matrix vanishes along the curve.
    assert curve["a"][[0, -1]] == pytest.approx([1, 3])
    assert curve["b"] == pytest.approx(1 + curve["a"] ** 2 + 0.012 * np.pi**2, abs=1e-7)
    assert orbits[-1].period == pytest.approx(3.2584690, rel=1e-6)
    assert (orbits.special, set(orbits["unstable"])) == ([], {0})
    assert Path("brusselator.png").exists()
