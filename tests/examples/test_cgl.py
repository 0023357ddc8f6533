"""examples/cgl.py, on 10 cells."""

from pathlib import Path

import numpy as np
import pytest


@pytest.mark.slow
def test_uniform_orbits_and_those_that_branch_from_them(example):
    uniform, patterned = example("cgl").main(cells=10)

    assert uniform["period"] == pytest.approx(2 * np.pi / (1 + uniform["r"]), rel=1e-6)
    expected = [0.835545315515, 0.015164619865]
    assert uniform.targets[0].multipliers[:2] == pytest.approx(expected, abs=1e-4)
    assert uniform.branch_points[0]["r"] == pytest.approx(5 / 8, abs=1e-5)
    # A uniform orbit has the amplitude √r everywhere.
    assert (patterned["max"] > patterned["r"] ** 0.5 + 1e-3).all()
    assert Path("cgl.png").exists()
