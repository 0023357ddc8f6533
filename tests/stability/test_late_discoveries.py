"""A mode that an audit finds late is traced back, and nothing is handed out before that."""

import os
import signal

import models
import numpy as np
import pytest
import ufl
from models import follow
from ufl import dx, grad, inner

import p2px
from p2px.driver.progress import Progress

ONSET, FREQUENCY = 0.3217, 40.0
OPTIONS = {"bounds": (-1, 1), "max_step": 0.05}


def hiding(steepness=400.0, **options):
    """A pair σ = steepness (λ - ONSET) ± 40i, which is strongly damped until shortly before it
    crosses, beside a field w with many slow modes and a branch point at λ = 0.41."""
    domain = models.interval(20, (0, 2))
    _, state, test = models.unknown(domain, 1, components=3)
    parameters = models.constants(domain, lam=-1, c=1)
    (lam, c), (u, v, w) = parameters.values(), state
    growth = 60 * ufl.tanh(steepness * (lam - ONSET) / 60) - u**2 - v**2
    rates = [
        growth * u - FREQUENCY * v,
        growth * v + FREQUENCY * u,
        1e-3 * (c * lam - 0.41 - w) * w,
    ]
    diffusion = ufl.diag(ufl.as_vector([100, 100, 1e-3]))
    G = (inner(diffusion * grad(state), grad(test)) - inner(ufl.as_vector(rates), test)) * dx
    return p2px.solve(p2px.Problem(G, state, parameters=parameters, **options))


def is_right(point):
    return point.unstable == 2 * (point["lam"] > ONSET + 1e-8) + (point["lam"] > 0.41 + 1e-8)


@pytest.mark.parallel
def test_the_crossing_is_located_and_the_counts_after_it_are_corrected():
    branch = follow(hiding(), "lam", targets=[0.33, 0.4], **OPTIONS)
    hopf, other = branch.special
    assert (hopf.kind, hopf["lam"], hopf.frequency) == (
        "hopf",
        pytest.approx(ONSET),
        pytest.approx(FREQUENCY),
    )
    assert (other.kind, other["lam"]) == ("branch", pytest.approx(0.41))
    assert all(map(is_right, branch))
    assert (np.diff(branch["lam"]) > 0).all()
    assert {0.33, 0.4} < set(branch["lam"])


@pytest.mark.parametrize("steps", [28, 29, 31])
@pytest.mark.slow
def test_an_end_is_audited_whatever_has_ended_the_run(steps):
    branch = follow(hiding(), "lam", max_steps=steps, **OPTIONS)
    assert (branch.stop_reason, len(branch.hopf_points)) == ("max_steps", 1)
    assert all(map(is_right, branch))


@pytest.mark.slow
def test_stop_is_given_only_final_points():
    given = []
    branch = follow(hiding(), "lam", stop=lambda p: given.append(p) or p.unstable, **OPTIONS)
    assert all(map(is_right, given))
    assert [point.kind for point in branch[-2:]] == ["hopf", "regular"]
    assert follow(hiding(), "lam", stop="hopf", **OPTIONS)[-1]["lam"] == pytest.approx(ONSET)


@pytest.mark.slow
def test_steps_yields_only_final_points():
    points = list(p2px.steps(hiding(), "lam", progress=False, **OPTIONS))
    assert all(map(is_right, points))
    assert [point.kind for point in points if point.kind != "regular"] == ["hopf", "branch"]


@pytest.mark.slow
@pytest.mark.parallel
def test_an_interrupt_audits_and_keeps_what_is_held_and_the_run_resumes(tmp_path, monkeypatch):
    shown = []

    def preview(_, point):
        if point["lam"] > 0.35 and not shown:
            shown.append(point["lam"])
            os.kill(os.getpid(), signal.SIGINT)

    start, folder = hiding(), models.MPI.COMM_WORLD.bcast(tmp_path) / "run"
    monkeypatch.setattr(Progress, "preview", preview)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        part = follow(start, "lam", save=folder, **OPTIONS)
    assert shown[0] <= part[-1]["lam"] < shown[0] + 0.051
    assert all(map(is_right, p2px.load(folder)))
    whole = p2px.resume(folder, start.problem, progress=False)
    assert [point.kind for point in whole.special] == ["hopf", "branch"]
    assert all(map(is_right, whole))


@pytest.mark.parallel
def test_an_error_in_an_output_loses_none_of_the_points_before_it():
    def failing(_):
        if start is not None and len(calls) > 6:
            raise KeyError("mine")
        calls.append(None)
        return 0.0

    calls, start, points = [], None, []
    start = hiding(outputs={"mine": failing})
    calls.clear()
    with pytest.raises(KeyError, match="mine"):
        points += p2px.steps(start, "lam", progress=False, **OPTIONS)
    assert len(points) == len(calls) == 7


@pytest.mark.slow
def test_the_counts_on_a_tracked_curve_are_corrected_too():
    point = follow(hiding(), "lam", **OPTIONS).special[1]
    curve = models.track(point, "c", bounds=(1, 2))
    assert curve["lam"] == pytest.approx(0.41 / curve["c"])
    assert list(curve["unstable"]) == list(2 * (curve["lam"] > ONSET))
    back = models.track(curve[-1], "c", bounds=(1, 2), direction=-1, max_step=0.03)
    assert list(back["unstable"]) == list(2 * (back["lam"] > ONSET))
