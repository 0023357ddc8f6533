"""Envelopes, space-time pictures and multipliers, for orbits with |A|² = r(1 - r)."""

import numpy as np
import oscillators
import pytest
from models import follow

import p2px
from p2px.plot.orbits import envelope, multipliers, spacetime

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def branch():
    start = oscillators.first_orbit(oscillators.between_hopf_points(), "r", (-0.1, 0.1))
    return follow(start, "r", max_steps=3, eigenvalues=1)


def test_the_envelope_lies_between_the_extremes(branch, tmp_path):
    [shade] = envelope(branch, file=tmp_path / "a.png").collections
    r, heights = shade.get_paths()[0].vertices.T
    assert heights**2 == pytest.approx(r * (1 - r), rel=1e-4)
    assert heights.min() < 0 < heights.max()


def test_a_space_time_picture_shows_one_period(branch, tmp_path):
    orbit = branch[-1]
    ax = spacetime(orbit, "magnitude", file=tmp_path / "a.png")
    assert ax.get_ylim() == pytest.approx((0, 2 * np.pi / (1 + orbit["r"])))
    squares = np.asarray(ax.collections[0].get_array()) ** 2
    assert squares == pytest.approx(orbit["r"] * (1 - orbit["r"]), rel=1e-4)


def test_multipliers_are_drawn_with_the_unit_circle(branch, tmp_path):
    orbit = branch[-1]
    expected = np.exp(-2 * orbit["r"] * (1 - orbit["r"]) * orbit.period)
    for source in (orbit, p2px.spectrum(orbit, 1)):
        circle, stable = multipliers(source, file=tmp_path / "a.png").lines
        assert np.hypot(*circle.get_data()) == pytest.approx(1)
        assert stable.get_xydata()[0] == pytest.approx([expected, 0], abs=1e-4)


def test_one_period_makes_a_movie(branch, tmp_path):
    from PIL import Image

    p2px.plot.movie(branch[-1].trajectory(frames=3), y="max", file=tmp_path / "a.gif", dpi=30)
    with Image.open(tmp_path / "a.gif") as movie:
        assert movie.n_frames == 3


def test_other_results_are_refused(branch):
    for draw, source in [(envelope, branch[0]), (spacetime, branch), (multipliers, branch)]:
        with pytest.raises(p2px.ProblemError):
            draw(source)
