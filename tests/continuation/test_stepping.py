"""Step control, ends and targets, on curves that are known in closed form."""

from mpi4py import MPI

import models
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from models import follow

import p2px

pytestmark = pytest.mark.parallel


def values(points, name):
    return [point[name] for point in points]


def circles(u, lam, gap):
    """Two concentric circles."""
    return (u**2 + lam**2 - 1) * (u**2 + lam**2 - (1 + gap) ** 2)


def bubble(u, lam, centre, width):
    """u = 0 is unstable where λ is within `width` of `centre`."""
    return (width**2 - (lam - centre) ** 2) * u - u**3


@pytest.mark.parametrize("beta", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("options", [{}, {"step": 1.0}])
def test_no_pair_of_folds_is_stepped_over(beta, options):
    branch = follow(p2px.solve(models.cusp(-3, beta), -1.5), "alpha", bounds=(-3, 3), **options)
    fold = np.sqrt(4 * beta**3 / 27)
    assert values(branch.special, "alpha") == pytest.approx([fold, -fold], rel=1e-6, abs=1e-11)
    assert values(branch.special, "max") == pytest.approx(
        np.sqrt(beta / 3) * np.array([-1, 1]), rel=1e-5
    )


@settings(max_examples=8)
@given(st.floats(-2, 2), st.floats(-2.5, -0.5))
def test_no_rate_crosses_and_comes_back_unseen(centre, exponent):
    width = 10**exponent
    start = p2px.solve(models.reaction(bubble, lam=-3, centre=centre, width=width))
    branch = follow(start, "lam", bounds=(-3, 3))
    assert values(branch.special, "lam") == pytest.approx(
        [centre - width, centre + width], abs=1e-8
    )


@pytest.mark.parametrize("force", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("options", [{}, {"step": 1.5}])
def test_an_imperfect_pitchfork_is_not_jumped(force, options):
    branch = follow(p2px.solve(models.cusp(force, -1)), "beta", bounds=(-1, 1), **options)
    assert not branch.special
    assert branch[-1]["max"] == pytest.approx(1, abs=force)


def imperfect(force):
    """A pitchfork at λ = 0 on u = 1, unfolded by a force."""
    problem = models.reaction(lambda u, lam, f: lam * (u - 1) - (u - 1) ** 3 + f, lam=-1, f=force)
    return p2px.solve(problem, 1)


def test_a_near_miss_is_noted(capfd):
    assert not p2px.follow(imperfect(1e-5), "lam", bounds=(-1, 1)).special
    assert ("swerved" in capfd.readouterr().err) == (MPI.COMM_WORLD.rank == 0)


def test_a_coarse_resolution_bridges_an_imperfection():
    branch = follow(imperfect(1e-7), "lam", bounds=(-1, 1), resolution=0.5)
    (point,) = branch.special
    assert (point.kind, branch[-1].unstable) == ("branch", 1)
    assert point["lam"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("gap", [0.1, 0.003])
@pytest.mark.parametrize("predictors", [1, 4])
def test_a_loop_closes_without_straying_to_its_neighbour(gap, predictors):
    start = p2px.solve(models.reaction(circles, lam=0, gap=gap), 1)
    branch = follow(
        start, "lam", direction="both", targets=[0, 0.5], predictors=predictors, max_steps=2000
    )
    assert branch.stop_reason == "closed"
    assert np.hypot(branch["lam"], branch["max"]) == pytest.approx(1, abs=1e-8)
    assert values(branch.special, "lam") == pytest.approx([1, -1], abs=1e-9)
    assert values(branch.targets, "lam") == [0, 0.5, 0.5, 0]
    assert (branch[-1]["lam"], branch[-1]["max"]) == (branch[0]["lam"], branch[0]["max"])


def test_a_loop_from_its_own_fold_has_that_fold_once():
    start = p2px.solve(models.reaction(circles, lam=0, gap=1), 1)
    fold = follow(start, "lam", stop="fold")[-1]
    loop = follow(fold, "lam")
    assert loop.stop_reason == "closed"
    assert values(loop.folds, "lam") == pytest.approx([1, -1], abs=1e-9)


def test_both_passages_of_a_target_just_short_of_a_fold():
    target = 1 - 1e-7
    start = p2px.solve(models.reaction(circles, lam=0, gap=1), 1)
    branch = follow(start, "lam", targets=[target, 1 + 1e-7], bounds=(0, None))
    height = np.sqrt(1 - target**2)
    assert values(branch.targets, "max") == pytest.approx([height, -height], rel=1e-4)
    assert (branch[-1]["lam"], branch.stop_reason) == (0, "bound")


def test_a_bound_just_short_of_a_fold_ends_the_branch_before_it():
    start = p2px.solve(models.reaction(circles, lam=0, gap=1), 1)
    branch = follow(start, "lam", bounds=(None, 1 - 1e-6))
    assert not branch.special
    assert branch[-1]["lam"] == 1 - 1e-6
    assert branch[-1]["max"] > 0


@pytest.mark.parametrize("options", [{"targets": [0]}, {"step": 0.25, "max_step": 0.25}])
def test_a_branch_point_exactly_where_a_point_falls_is_found_once(options):
    branch = follow(p2px.solve(models.cusp(0, -1)), "beta", bounds=(-1, 1), **options)
    assert values(branch.special, "beta") == pytest.approx([0], abs=1e-10)
    assert values(branch.targets, "beta") == options.get("targets", [])


def test_a_start_exactly_on_a_branch_point():
    branch = follow(p2px.solve(models.cusp(0, 0)), "beta", bounds=(-1, 1), direction="both")
    assert not branch["max"].any()
    assert list(branch["unstable"]) == list(branch["beta"] > 0)
    assert [(point.kind, point["beta"]) for point in branch.special] == [("branch", 0)]
    assert len(p2px.switch(branch.special[0])) == 2


def test_a_bound_exactly_on_a_branch_point():
    branch = follow(p2px.solve(models.cusp(0, -1)), "beta", bounds=(-1, 0))
    assert branch.branch_points == [branch[-1]]


def test_directions_and_bounds():
    start = p2px.solve(models.gelfand(), parameters={"lam": 1})
    both = follow(start, "lam", bounds=(0.5, 2), direction="both")
    assert (both[0]["lam"], both[-1]["lam"]) == (0.5, 2)
    assert (np.diff(both["lam"]) > 0).all()
    assert len(follow(both[-1], "lam", bounds=(0.5, 2))) == 1  # onward is out of bounds
    assert follow(both[0], "lam", bounds=(0, 2))[-1]["lam"] == 0  # onward is downward
    assert follow(start, "lam", bounds=(0, 1))[-1]["lam"] == 0  # inward from an upper bound
    by_output = follow(start, "lam", bounds={"l2": (None, 0.2), "mu": (-1, 1)})
    assert (by_output[-1]["l2"], by_output.stop_reason) == (0.2, "bound")


def test_the_equations_are_not_evaluated_beyond_a_bound():
    problem = models.reaction(lambda u, lam: lam ** ufl.as_ufl(2.5) - u, lam=1)
    branch = follow(p2px.solve(problem), "lam", bounds=(0, 1))
    assert (branch[-1]["lam"], branch.stop_reason) == (0, "bound")
    assert branch["max"] == pytest.approx(branch["lam"] ** 2.5, abs=1e-9)
    with pytest.warns(RuntimeWarning, match="stalled at lam = .*NaN"):
        beyond = follow(p2px.solve(problem), "lam", bounds=(-1, 1))
    assert beyond.stop_reason == "stalled"
    assert 0 <= beyond[-1]["lam"] < 1e-4


def test_steps_and_stops():
    start = p2px.solve(models.gelfand())
    limited = follow(start, "lam", step=0.05, max_step=0.1, max_steps=7)
    assert (len(limited), limited.stop_reason) == (8, "max_steps")
    assert np.diff(limited["lam"]).max() <= 0.1
    assert limited[1]["lam"] <= 0.05
    at_fold = follow(start, "lam", stop="fold")
    assert (at_fold[-1].kind, at_fold.stop_reason) == ("fold", "stop")
    by_function = follow(start, "lam", stop=lambda point: point["max"] > 2)
    assert by_function[-1]["max"] > 2 >= by_function[-2]["max"]
    one_by_one = p2px.steps(start, "lam", stop="fold", progress=False)
    assert values(one_by_one, "lam") == list(at_fold["lam"])


def test_a_run_without_an_end_says_why_it_ends():
    with pytest.warns(RuntimeWarning, match="default limit"):
        branch = follow(p2px.solve(models.cusp(0, -1)), "alpha")
    assert branch.stop_reason == "max_steps"


def test_a_fixed_weight_gives_the_stated_arclength():
    start = p2px.solve(models.cusp(0, -1))
    branch = follow(start, "alpha", step=0.01, max_step=0.01, weight=9, max_steps=3)
    lengths = np.hypot(np.diff(branch["alpha"]), 3 * np.diff(branch["max"]))
    assert lengths == pytest.approx(0.01, rel=1e-4)


def test_a_regular_step_costs_one_factorisation():
    start = p2px.solve(models.gelfand(models.rectangle()))
    counts = follow(start, "lam", bounds=(0, 6), max_step=0.3, eigenvalues=3).statistics
    assert counts.steps > 20
    assert counts.factorisations <= counts.steps + 3


def test_a_change_of_parameter_at_any_point():
    start = p2px.solve(models.cusp(-1, 1), -1)
    fold = follow(start, "alpha", stop="fold")[-1]
    branch = follow(fold, "beta", bounds=(0, 2), direction="both")
    assert branch.special == [point for point in branch if point["beta"] == 1]
    assert (branch[0]["beta"], branch[-1]["beta"]) == (2, 2)
    assert branch["max"] ** 3 - branch["beta"] * branch["max"] == pytest.approx(
        fold["alpha"], abs=1e-9
    )


def test_a_vertical_branch_has_a_branch_point_only_where_another_crosses():
    problem = models.reaction(lambda u, lam: lam * u * (1 - u), lam=-1)
    (point,) = follow(p2px.solve(problem), "lam", bounds=(-1, 1)).special
    up, down = (follow(start, "lam", bounds={"max": (-0.5, 1.5)}) for start in p2px.switch(point))
    assert (up[-1]["max"], down[-1]["max"]) == (1.5, -0.5)
    assert up["lam"] == pytest.approx(0, abs=1e-10)
    assert not down.special
    (crossing,) = up.special
    assert (crossing.kind, crossing["max"]) == ("branch", pytest.approx(1, abs=1e-9))
    assert [start["min"] for start in p2px.switch(crossing)] == pytest.approx([1, 1], abs=1e-9)


@pytest.mark.slow
def test_several_predictors_hold_a_snaking_branch_with_long_steps():
    """Localised patterns of the Swift-Hohenberg equation snake between two values of λ, among a
    host of other branches. Long steps must meet the folds that short ones do."""
    problem = models.snaking()
    start = p2px.solve(problem, lambda x: (1.2 * np.cos(x[0]) / np.cosh(x[0] / 3), 0))
    options = {"bounds": {"l2": (None, 4.6)}, "stability": False}
    careful = follow(start, "lam", max_step=0.01, **options)
    bold = follow(start, "lam", step=0.2, max_step=0.2, predictors=4, **options)
    assert len(careful.folds) >= 6
    assert [p.kind for p in bold.special] == [p.kind for p in careful.special]
    for name in ("lam", "l2"):
        assert [p[name] for p in bold.special] == pytest.approx(
            [p[name] for p in careful.special], abs=1e-7
        )
    assert len(bold) < len(careful)


def pair(first, second, size=1.0, diffusion=1.0, **values):
    """u_t = Du'' + first(u, w), w_t = Dw'' + second(u, w), with w stored times `size`."""
    domain = models.interval(4)
    _, state, test = models.unknown(domain, 1, components=2)
    parameters = models.constants(domain, **values)
    size, diffusion = models.constants(domain, size=size, diffusion=diffusion).values()
    u, w = state[0], state[1] / size
    rates = ufl.as_vector([first(u, w, **parameters), size * second(u, w, **parameters)])
    G = (diffusion * ufl.inner(ufl.grad(state), ufl.grad(test)) - ufl.inner(rates, test)) * ufl.dx
    return p2px.Problem(G, state, parameters=parameters)


@pytest.mark.parametrize(("size", "diffusion"), [(1, 1), (1, 1e4), (1e-5, 1), (1e5, 1)])
def test_folds_in_one_component_while_the_slowest_mode_is_in_a_linear_one(size, diffusion):
    problem = pair(
        lambda u, w, lam: lam + 5 - u, lambda u, w, lam: lam + w - w**3, size, diffusion, lam=-1
    )
    branch = follow(p2px.solve(problem, (4, -1.3 * size)), "lam", bounds=(-1, 1))
    assert [point.kind for point in branch.special] == ["fold", "fold"]
    assert values(branch.special, "lam") == pytest.approx([2 / 27**0.5, -2 / 27**0.5], abs=1e-9)


@pytest.mark.parametrize("size", [1, 1e-3])
def test_a_double_point_with_one_transcritical_mode_and_one_pitchfork(size):
    problem = pair(
        lambda u, w, lam: u * (lam - u), lambda u, w, lam: w * (lam - w**2), size, lam=-1
    )
    (point,) = follow(p2px.solve(problem), "lam", bounds=(-1, 1)).special
    starts = p2px.switch(point)
    assert len(starts) == 6  # u = λ on both sides, and w = ±√λ with u = 0 or λ
    assert sorted(start.unstable for start in starts) == [0, 0, 1, 1, 1, 1]


def test_without_stability_two_close_branch_points_do_not_cancel():
    problem = pair(
        lambda u, w, lam: u * (lam - u**2) + w, lambda u, w, lam: w * (lam - 0.01 - w**2), lam=-1
    )
    branch = follow(p2px.solve(problem), "lam", bounds=(-1, 1), stability=False)
    assert values(branch.special, "lam") == pytest.approx([0, 0.01], abs=1e-9)


def test_points_stay_apart_when_the_parameter_spans_decades():
    start = p2px.solve(models.allen_cahn(lam=1, c=1e6))
    branch = follow(start, "c", bounds=(0.05, 1e6))
    assert values(branch.special, "c") == pytest.approx([1, 1 / 4, 1 / 9, 1 / 16], rel=1e-6)
