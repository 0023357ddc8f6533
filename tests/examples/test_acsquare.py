from pathlib import Path

import numpy as np
import pytest


@pytest.mark.slow
def test_the_whole_diagram_of_the_square(example):
    diagram = example("acsquare").main(cells=6)
    points = diagram.branch_points
    assert [point["lam"] for point in points] == pytest.approx([2, 5, 8, 10], rel=2e-4)
    assert [point.multiplicity for point in points] == [1, 2, 1, 2]
    assert [len(junction.branches) - 1 for junction in diagram.junctions] == [2, 8, 2, 8]
    assert len(diagram.branches) == len(diagram.targets) == 21
    states = [point.function().x.array for point in diagram.targets]
    assert min(np.abs(a - b).max() for i, a in enumerate(states) for b in states[:i]) > 0.5
    # The Morse indices of all solutions of a dissipative equation add up to degree 1.
    assert sum((-1) ** point.unstable for point in diagram.targets) == 1
    # ‖u‖²/(λ - λ₀) tends to 4π²/9 on a pure mode, and to 8π²/21 on a mixed one.
    for junction in diagram.junctions[1::2]:
        starts = [diagram.branches[number][0] for number in junction.branches[1:]]
        slopes = sorted(p["l2"] ** 2 / (p["lam"] - junction.point["lam"]) for p in starts)
        assert slopes == pytest.approx(np.pi**2 * np.repeat([8 / 21, 4 / 9], 4), rel=0.01)
    assert Path("acsquare.png").stat().st_size > 10_000
