"""Branches over many decades, to infinity, and to the edge of a parameter's domain."""

import re

import models
import numpy as np
import pytest
import ufl
from models import GELFAND_FOLD, follow, track
from scipy.optimize import brentq
from ufl import dx, grad, inner

import p2px

pytestmark = pytest.mark.parallel


def kinds_and_values(branch, name):
    return [(point.kind, point[name]) for point in branch.special]


def driven(source, cells=32, degree=2, **values):
    """-u'' = source(u, **parameters), with u = 0 at the ends."""
    domain = models.interval(cells)
    V, u, v = models.unknown(domain, degree)
    parameters = models.constants(domain, **values)
    G = (inner(grad(u), grad(v)) - source(u, **parameters) * v) * dx(degree=2 * degree + 2)
    return p2px.Problem(G, u, [p2px.Dirichlet(V, 0.0)], parameters=parameters)


@pytest.mark.slow
def test_bratus_upper_branch_never_reaches_the_bound_at_zero():
    start = p2px.solve(models.gelfand(models.interval(256)))
    with pytest.warns(RuntimeWarning, match="unbounded.*settles at 0"):
        branch = follow(start, "lam", bounds=(0, 4))
    assert branch.stop_reason == "unbounded"
    assert branch[-1]["lam"] > 0
    assert branch["residual"].max() < 1e-5


def test_a_tiny_target_is_met_on_both_of_bratus_branches():
    start = p2px.solve(models.gelfand(models.interval(256)))
    lower, upper = follow(start, "lam", bounds={"max": (None, 50)}, targets=[1e-12]).targets
    theta = brentq(lambda t: np.log(8 * t**2 / np.cosh(t) ** 2 / 1e-12), 2, 50)
    assert lower["max"] == pytest.approx(1e-12 / 8, rel=1e-8, abs=0)
    assert upper["max"] == pytest.approx(2 * np.log(np.cosh(theta)), abs=1e-2)
    assert upper.residual < 1e-5


@pytest.mark.parametrize("direction", [1, -1])
def test_ten_decades_cost_twice_as_many_steps_as_five_and_are_as_accurate(direction):
    def run(low):
        start = p2px.solve(models.gelfand(), parameters={"lam": (low, 1)[direction < 0]})
        return follow(start, "lam", bounds=(low, 1), direction=direction)

    five, ten = run(1e-5), run(1e-10)
    assert 1.5 < len(ten) / len(five) < 2.5
    small = ten["lam"] < 1e-8
    assert small.sum() > 3
    assert ten["max"][small] == pytest.approx(ten["lam"][small] / 8, rel=1e-8, abs=0)


@pytest.mark.parametrize(("top", "low"), [(1e2, 1e-3), (1e6, 1e-3), (1e6, None)])
def test_a_time_constant_over_decades_gives_its_one_hopf_point(top, low):
    domain = models.interval(8)
    V, state, test = models.unknown(domain, 1, components=2)
    parameters = models.constants(domain, tau=top)
    tau, (u, w), trial = parameters["tau"], state, ufl.TrialFunction(V)
    G = (u.dx(0) * test[0].dx(0) - (u - u**3 - w) * test[0]) * dx
    G += (tau * w.dx(0) * test[1].dx(0) - (u - 0.8 * w) * test[1]) * dx
    mass = (trial[0] * test[0] + tau * trial[1] * test[1]) * dx
    start = p2px.solve(p2px.Problem(G, state, parameters=parameters, mass=mass))
    branch = follow(start, "tau", bounds=(low, top), stop=lambda point: point["tau"] < 1e-2)
    assert kinds_and_values(branch, "tau") == [("hopf", pytest.approx(0.8, rel=1e-9))]


@pytest.mark.parametrize(("top", "low"), [(1e2, 1e-3), (1e6, 1e-3), (1e9, 0)])
def test_a_fold_is_a_fold_from_wherever_the_run_starts(top, low):
    domain = models.interval(32)
    V, u, v = models.unknown(domain)
    parameters = models.constants(domain, D=top)
    G = (parameters["D"] * u.dx(0) * v.dx(0) - ufl.exp(u) * v) * dx
    start = p2px.solve(p2px.Problem(G, u, [p2px.Dirichlet(V, 0.0)], parameters=parameters))
    branch = follow(start, "D", bounds={"D": (low, top), "max": (None, 3)})
    assert kinds_and_values(branch, "D") == [("fold", pytest.approx(1 / GELFAND_FOLD, rel=1e-6))]


def langford(nu):
    """A' = (z - 1 + i/4) A and z' = μz - z² - |A|² + ν, with diffusion. With A = 0 the fold is at
    μ² = -4ν and the Hopf point at μ = 1 - ν, and the two meet at ν = -1."""
    domain = models.interval(8)
    _, state, test = models.unknown(domain, 1, components=3)
    parameters = models.constants(domain, mu=3, nu=nu)
    (mu, nu), (x, y, z) = parameters.values(), state
    rates = [(z - 1) * x - y / 4, (z - 1) * y + x / 4, mu * z - z * z - x * x - y * y + nu]
    G = (inner(grad(state), grad(test)) - inner(ufl.as_vector(rates), test)) * dx
    start = p2px.solve(p2px.Problem(G, state, parameters=parameters), (0, 0, 3))
    return follow(start, "mu", bounds=(0, 3))


@pytest.mark.parametrize("nu", [-0.99, -0.999, -0.9999, -1.0, -1.001])
def test_a_fold_next_to_a_hopf_point_is_listed_once(nu):
    expected = [("fold", pytest.approx(2 * (-nu) ** 0.5)), ("hopf", pytest.approx(1 - nu))]
    assert sorted(kinds_and_values(langford(nu), "mu")) == expected


@pytest.mark.slow
def test_curves_pass_through_a_zero_hopf_point():
    branch = langford(-0.5)
    folds, hopfs = (track(p, "nu", bounds=(-2, -0.5)) for p in (*branch.folds, *branch.hopf_points))
    assert folds["mu"] == pytest.approx(2 * np.sqrt(-folds["nu"]), abs=1e-7)
    assert hopfs["mu"] == pytest.approx(1 - hopfs["nu"], abs=1e-7)
    assert [(c.stop_reason, c.special) for c in (folds, hopfs)] == [("bound", [])] * 2


@pytest.mark.parametrize("power", [1.5, 0.5, 0.25])
def test_a_run_starts_and_ends_on_the_edge_of_a_domain(power):
    problem = driven(lambda u, p, m: p**m * ufl.exp(u), degree=3, p=0, m=power)
    bounds = {"p": (0, 200), "max": (None, 3)}
    for first in (0, 1e-12):
        branch = follow(p2px.solve(problem, parameters={"p": first}), "p", bounds=bounds)
        fold = pytest.approx(GELFAND_FOLD ** (1 / power), rel=1e-7)
        assert (kinds_and_values(branch, "p"), branch.stop_reason) == ([("fold", fold)], "bound")
    down = follow(p2px.solve(problem, parameters={"p": 1}), "p", bounds=bounds, direction=-1)
    assert (down.stop_reason, down[-1]["p"], down.special) == ("bound", 0, [])
    assert down[-1]["max"] == pytest.approx(0, abs=1e-12)


def test_an_edge_may_be_the_upper_bound():
    problem = models.reaction(lambda u, p: ufl.sqrt(1 - p) - u, p=1)
    down = follow(p2px.solve(problem), "p", bounds=(0, 1))
    assert down["max"] == pytest.approx(np.sqrt(1 - down["p"]), abs=1e-9)
    up = follow(down[-1], "p", bounds=(0, 1), direction=1)
    assert [(branch[-1]["p"], branch.stop_reason) for branch in (down, up)] == [
        (0, "bound"),
        (1, "bound"),
    ]


def pole(cubic=0.0):
    return p2px.solve(driven(lambda u, lam, c: lam * u + 1 - c * u**3, 64, lam=0, c=cubic))


def test_a_pole_ends_the_run_as_unbounded_and_is_named():
    with pytest.warns(RuntimeWarning, match=r"grows without limit.*lam settles at 9\.869604"):
        branch = follow(pole(), "lam", bounds=(0, 20))
    assert (branch.stop_reason, branch.special) == ("unbounded", [])
    assert len(branch) < 100


@pytest.mark.parametrize(
    ("rate", "first", "limit"),
    [
        (lambda u, lam: lam - ufl.tanh(u), 0, "1"),
        (lambda u, lam: lam - u / (1 + u), 0, "1"),
        (lambda u, lam: 1 - lam * u, 2, "0"),
        pytest.param(lambda u, lam: -ufl.ln(lam) - u, 2, "0", marks=pytest.mark.slow),
    ],
)
def test_other_ways_to_infinity_end_as_unbounded(rate, first, limit):
    start = p2px.solve(models.reaction(rate, lam=first))
    with pytest.warns(RuntimeWarning, match="grows without limit") as said:
        branch = follow(start, "lam", bounds=(0, 2))
    assert (branch.stop_reason, branch.special, len(said)) == ("unbounded", [], 1)
    named = re.search(r"settles at (\S+)\. ", str(said[0].message))[1]
    assert float(named) == pytest.approx(float(limit), abs=1e-6)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_stirred_reactor_in_si_units_ignites_and_goes_out(direction):
    """Its two slow rates fall to 1e-7 of the next, as the residence time τ rises over decades."""

    def arrhenius(heat, exp=np.exp):
        return 1.2e9 * exp(-8750 / heat)

    domain = models.interval(4, (0, 0.1))
    _, state, test = models.unknown(domain, 1, components=2)
    parameters = models.constants(domain, tau=(1e-3, 1e6)[direction < 0])
    (c, heat), tau = state, parameters["tau"]
    burnt = arrhenius(heat, ufl.exp) * c
    rates = ufl.as_vector([(1000 - c) / tau - burnt, (300 - heat) / tau + 0.209 * burnt])
    G = (100 * inner(grad(state), grad(test)) - inner(rates, test)) * dx(degree=2)
    guess = (1000, 300) if direction > 0 else (0, 509)
    start = p2px.solve(p2px.Problem(G, state, parameters=parameters), guess)
    branch = follow(start, "tau", bounds=(1e-3, 1e6))
    # With the conversion x, τ = x / (1 - x) / k, which turns where T² = 8750 · 209 x (1 - x).
    x = np.sort(np.roots([209**2 + 8750 * 209, 600 * 209 - 8750 * 209, 300**2]))
    folds = [("fold", pytest.approx(t, rel=1e-8)) for t in x / (1 - x) / arrhenius(300 + 209 * x)]
    assert kinds_and_values(branch, "tau") == folds[::direction]


def test_a_run_that_has_changed_its_scales_is_resumed_as_it_would_have_gone(shared_path):
    problem = models.allen_cahn(lam=1, c=1e6)
    whole = follow(p2px.solve(problem), "c", bounds=(0.5, 1e6))
    for steps in (4, 5, 6):
        follow(
            p2px.solve(problem),
            "c",
            bounds=(0.5, 1e6),
            max_steps=steps,
            save=shared_path / str(steps),
        )
        resumed = p2px.resume(shared_path / str(steps), problem, max_steps=99, progress=False)
        assert resumed["c"] == pytest.approx(whole["c"], rel=1e-8)


def test_a_bound_on_an_output_is_reached_next_to_a_pole():
    branch = follow(pole(), "lam", bounds={"lam": (0, 20), "max": (None, 1e7)})
    assert (branch.stop_reason, branch[-1]["max"]) == ("bound", 1e7)


def test_a_weak_nonlinearity_that_saturates_a_pole_is_waited_for():
    branch = follow(pole(cubic=1e-18), "lam", bounds=(0, 11))
    assert (branch.stop_reason, branch[-1]["lam"]) == ("bound", 11)
    assert branch[-1]["max"] ** 2 == pytest.approx((11 - np.pi**2) / 0.75e-18, rel=0.02)


def test_a_bound_or_a_target_on_a_fold_is_met_by_the_fold():
    start = p2px.solve(models.gelfand())
    value = follow(start, "lam", stop="fold")[-1]["lam"]
    ended = follow(start, "lam", bounds=(0, value))
    assert (ended.stop_reason, ended.special, ended[-1]["lam"]) == ("bound", [ended[-1]], value)
    assert ended[-1].kind == "fold"
    passed = follow(start, "lam", bounds={"max": (None, 3)}, targets=[value])
    assert passed.targets == passed.folds
    assert passed.folds[0]["lam"] == value


@pytest.mark.parametrize("option", ["bounds", "targets"])
def test_a_bound_or_a_target_on_a_hopf_point_carries_its_kind(option):
    start = p2px.solve(models.brusselator(10))
    value = follow(start, "b", stop="hopf")[-1]["b"]
    options = (
        {"bounds": (4, value)} if option == "bounds" else {"bounds": (4, 5.2), "targets": value}
    )
    branch = follow(start, "b", **options)
    assert kinds_and_values(branch, "b") == [("hopf", value)]
    assert (branch.targets or [branch[-1]]) == branch.special


@pytest.mark.parametrize("preconditioner", [None, "gamg", "ilu", "jacobi"])
def test_a_bound_on_a_branch_point_serves_for_switching_with_any_solver(preconditioner):
    problem = models.reaction(
        lambda u, lam: -(u - lam) * (u - 2 * lam), models.interval(32), lam=-1
    )
    if preconditioner:
        options = {"ksp_type": "gmres", "pc_type": preconditioner.replace("ilu", "bjacobi")}
        problem = problem.replace(petsc_options=options)
    point = follow(p2px.solve(problem, -1.0), "lam", bounds=(-1, 0))[-1]
    assert (point.kind, point["lam"]) == ("branch", 0)
    ends = [follow(start, "lam", bounds=(-1, 1))[-1] for start in p2px.switch(point)]
    found = sorted((end["lam"], round(end["max"], 7), end.unstable) for end in ends)
    assert found == [(-1, -2, 1), (1, 2, 0)]


def test_levels_between_a_branch_point_and_its_start_are_met():
    point = follow(p2px.solve(models.cusp(0, -1)), "beta", bounds=(-1, 1)).special[0]
    start = p2px.switch(point)[0]
    near, nearer = start["beta"] / 2, start["beta"] / 10
    branch = follow(start, "beta", bounds=(0, 1), targets=[nearer, near, 0.5])
    assert [p["beta"] for p in branch.targets] == [nearer, near, 0.5]
    assert [p["max"] ** 2 for p in branch.targets] == pytest.approx([nearer, near, 0.5], rel=1e-6)
    (end,) = follow(start, "beta", bounds=(-1, near))
    assert (end["beta"], end["max"] ** 2) == (near, pytest.approx(near, rel=1e-6))


@pytest.mark.slow
@pytest.mark.parametrize("feed", [30, 1e3, 1e5])
def test_a_small_loop_next_to_a_bound_at_zero_is_found(feed):
    """An enzyme that its substrate inhibits. The kinetics have poles just below s = 0."""

    def uptake(s):
        return 10 * s / (1e-5 + s + 1e3 * s**2)

    problem = models.reaction(lambda s, feed: 1e-3 * (feed - s - uptake(s)), feed=feed)
    branch = follow(p2px.solve(problem, feed), "feed", bounds=(0, feed))
    turns = [
        brentq(lambda s: (1e-5 + s + 1e3 * s**2) ** 2 + 10 * (1e-5 - 1e3 * s**2), *bracket)
        for bracket in [(1e-3, 1), (0, 1e-3)]
    ]
    assert kinds_and_values(branch, "feed") == [
        ("fold", pytest.approx(s + uptake(s), rel=1e-7)) for s in turns
    ]
    assert branch[-1]["max"] == pytest.approx(0, abs=1e-12)
