"""Next to a degenerate point a growth rate is small and flat, and the scales must not follow it."""

import models
import numpy as np
import pytest
from models import follow, track

import p2px


@pytest.mark.slow
@pytest.mark.parametrize("cubic", [0, 1e-6, 1e-4])
@pytest.mark.parametrize("step", [0.003, 0.011])
def test_a_flat_pitchfork_is_listed_once_from_its_bent_branch(cubic, step):
    """On λ = -c u² - u⁴ the rate is 2c u² + 4u⁴, which is lost in rounding for a step or more."""
    problem = models.reaction(lambda u, lam: lam * u + cubic * u**3 + u**5, lam=0)
    lam = -cubic * 0.05**2 - 0.05**4
    start = p2px.solve(problem, 0.05, parameters={"lam": lam})
    options = {"direction": 1, "weight": 1, "step": step, "max_step": step}
    branch = follow(start, "lam", bounds={"min": (-0.05, None)}, **options)
    assert [point.kind for point in branch.special] == ["branch"]
    assert branch.special[0]["lam"] == pytest.approx(0, abs=1e-9)
    assert {point.unstable for point in branch if point.kind == "regular"} == {1}


@pytest.mark.slow
def test_a_branch_leaves_a_nearly_degenerate_pitchfork_in_few_steps():
    """The parameter is not in the Jacobian, and the loop turns within 2e-5 of its branch points."""
    uniform = p2px.solve(models.cahn_hilliard(20, m=0.6, eps=0.04))
    onset = follow(uniform, "m", bounds=(0, 0.6), stop="branch")[-1]
    loop = follow(p2px.switch(onset)[0], "m", bounds=(-0.6, 0.6))
    assert loop.stop_reason == "closed"
    assert [point.kind for point in loop.special] == ["fold", "fold", "branch"] * 2
    assert np.argmax(loop["m"] < 0.4) < 25


@pytest.mark.slow
def test_a_fold_curve_passes_a_double_zero_in_few_steps():
    fold = follow(p2px.solve(models.takens(-0.01, -0.2)), "alpha", stop="fold")[-1]
    curve = track(fold, "beta", bounds=(-0.2, 0.2))
    assert [point.kind for point in curve.special] == ["bogdanov_takens"]
    assert curve.statistics.steps < 40
