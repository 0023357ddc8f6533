"""`explore(orbits=True)`, and `transfer` of orbits."""

import csv

import numpy as np
import oscillators
import pytest
from models import follow

import p2px

pytestmark = pytest.mark.slow


def test_each_branch_of_orbits_is_followed_once_and_saved(tmp_path):
    problem, folder = oscillators.between_hopf_points(), tmp_path / "run"
    options = {"bounds": {"r": (-0.1, 1.1), "period": (0, 7)}, "orbits": True, "progress": False}
    diagram = p2px.explore(p2px.solve(problem), "r", save=folder, **options)
    again = p2px.explore(p2px.solve(problem), "r", save=folder, resume=True, **options)
    for each in (diagram, again):
        _, orbits = each.branches
        assert orbits.stop_reason == "closed"
        assert [point["r"] for point in each.hopf_points] == pytest.approx([0, 1], abs=1e-8)
        assert [junction.branches for junction in each.junctions] == [(0, 1), (0, 1)]
    with (folder / "points.csv").open() as file:
        for row in csv.DictReader(file):
            expected = 2 * np.pi / (1 + float(row["r"])) if row["branch"] == "1" else 0
            assert float(row["period"] or 0) == pytest.approx(expected, rel=1e-6)


def test_doubled_orbits_between_two_period_doublings_are_one_branch():
    problem = oscillators.with_twist()
    start = p2px.solve(problem)
    diagram = p2px.explore(start, "r", bounds=(-0.1, 0.6), orbits=True, progress=False)
    _, single, doubled = diagram.branches
    assert (single[0].period, doubled[0].period) == pytest.approx((2 * np.pi, 4 * np.pi))
    assert [p.kind for p in diagram.special] == ["hopf", "period_doubling", "period_doubling"]
    assert [junction.branches for junction in diagram.junctions] == [(0, 1), (1, 2), (1, 2)]


def test_a_branch_point_of_orbits_moves_with_the_mesh():
    coarse, fine = (oscillators.ginzburg_landau(cells, degree=1) for cells in (8, 16))
    start = oscillators.first_orbit(coarse, "r", (-0.1, 0.1))
    *_, before, point = follow(start, "r", stop="branch")
    moved = p2px.transfer(before, fine)
    assert (moved["r"], moved.problem) == (before["r"], fine)
    assert moved.period == pytest.approx(2 * np.pi / (1 + moved["r"]), rel=1e-6)

    # It lies at 5k²/2, where k² is the first eigenvalue of the Laplacian on the mesh.
    h = 2 * np.pi / 16
    square = 6 / h**2 * (1 - np.cos(h / 2)) / (2 + np.cos(h / 2))
    moved = p2px.transfer(point, fine)
    assert (moved.kind, moved["r"]) == ("branch", pytest.approx(2.5 * square, abs=1e-5))
