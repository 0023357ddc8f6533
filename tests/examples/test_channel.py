from pathlib import Path

import numpy as np
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.gmsh]


def test_channel(example):
    symmetric, jets, pitchforks = example("channel").main(sizes=(1.5, 1.0, 0.7))
    assert symmetric.special == pitchforks[:1]
    assert abs(symmetric["offset"]).max() < 1e-8
    assert (symmetric[0].unstable, symmetric[-1].unstable) == (0, 1)

    assert len(jets) == 2
    for jet in jets:
        assert (jet["unstable"] == 0).all()
        assert jet[0]["Re"] > pitchforks[0]["Re"]
        assert jet[-1]["Re"] == 60
    assert abs(jets[0][-1]["offset"]) > 0.1
    assert jets[0][-1]["offset"] == pytest.approx(-jets[1][-1]["offset"], 1e-6)

    critical = [point["Re"] for point in pitchforks]
    first, second = abs(np.diff(critical))
    assert second < first / 2
    # Cliffe's computation for this expansion ratio gave 40.45.
    assert critical[-1] == pytest.approx(40.45, 0.005)
    assert Path("channel.png").stat().st_size > 10_000
