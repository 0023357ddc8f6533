"""Whole diagrams. C is u_t = u'' + λu - u³ on (0, π), whose branch k leaves u = 0 at k²."""

import os
import signal
from itertools import combinations

from mpi4py import MPI

import models
import numpy as np
import pytest

import p2px
from p2px.exploration import explorer


def explore(point, parameter="lam", **options):
    return p2px.explore(point, parameter, progress=False, **options)


def chafee(**arguments):
    return models.allen_cahn(models.interval(40, (0, np.pi)), **arguments)


def least_distance(points):
    states = [point._state.arrays["u"] for point in points]
    gaps = [np.abs(a - b).max(initial=0) for a, b in combinations(states, 2)]
    return min(MPI.COMM_WORLD.allreduce(gap, op=max) for gap in gaps)


def values(points, name="lam"):
    return [point[name] for point in points]


def meetings(diagram):
    return [junction.branches for junction in diagram.junctions]


@pytest.fixture(scope="module")
def zero():
    return p2px.solve(chafee())


@pytest.fixture(scope="module")
def unbroken(zero):
    return explore(zero, bounds=(0, 5))


@pytest.fixture(scope="module")
def uniform():
    """Mode k leaves the uniform states at 3m² = 1 - 0.04 k²π², which has two roots for k = 1."""
    return p2px.solve(models.cahn_hilliard(20, m=0.6, eps=0.04))


@pytest.mark.parallel
def test_every_branch_comes_once(zero):
    diagram = explore(zero, bounds=(0, 10), targets=[10])
    assert values(diagram.branch_points) == pytest.approx([1, 4, 9], rel=1e-5)
    assert meetings(diagram) == [(0, 1, 2), (0, 3, 4), (0, 5, 6)]
    assert diagram.stop_reason == "complete"
    assert diagram.targets == [branch[-1] for branch in diagram.branches]
    assert values(diagram.targets) == [10] * 7
    assert least_distance(diagram.targets) > 1
    counts = [set(branch["unstable"]) for branch in diagram.branches[1:]]
    assert counts == [{0}, {0}, {1}, {1}, {2}, {2}]


@pytest.mark.parametrize(("depth", "branches"), [(0, 1), (1, 3), (2, 5)])
def test_depth_counts_the_switches(depth, branches):
    positive = p2px.solve(chafee(lam=2), lambda x: np.sin(x[0]))
    diagram = explore(positive, bounds=(0, 5), direction=-1, depth=depth)
    # Through 1 to the negative branch; both halves of u = 0; both halves at 4.
    assert len(diagram.branches) == branches
    assert meetings(diagram) == [(0, 1, 2), (1, 3, 4)][:depth]
    assert max(map(len, diagram.branches)) < 50


@pytest.mark.parallel
def test_a_loop_between_two_branch_points_is_followed_once(uniform):
    diagram = explore(uniform, "m", bounds=(-0.6, 0.6), targets=[0], depth=3)
    onset = np.sqrt((1 - 0.04 * np.pi**2) / 3)
    assert values(diagram.branch_points, "m") == pytest.approx([onset, -onset], rel=1e-5)
    assert [branch.stop_reason for branch in diagram.branches] == ["bound", "closed"]
    assert meetings(diagram) == [(0, 1), (0, 1)]
    assert len(diagram.branches[1].branch_points) == 2
    assert len(diagram.targets) == 3
    assert least_distance(diagram.targets) > 0.5


@pytest.mark.slow
def test_a_branch_that_runs_into_a_loose_end_stops_there(uniform):
    loop = explore(uniform, "m", bounds=(-0.6, 0.6), targets=[0.2], depth=1).branches[1]
    # The first branch is a part of the loop: from m = 0.2 to the branch point at negative m. The
    # uniform states lead to the other one, and from there the rest of the loop runs into it.
    ends = iter([True])
    diagram = explore(
        loop.targets[0],
        "m",
        bounds=(-0.6, 0.6),
        targets=[0.1, 0.3],
        stop=lambda point: point.kind == "branch" and next(ends, False),
    )
    for target in (0.1, 0.3):
        found = [point for point in diagram.targets if point["m"] == target]
        assert len(found) == 3
        assert least_distance(found) > 0.3
    assert len(diagram.branch_points) == 2
    closed = [branch[-1]["m"] for branch in diagram.branches if branch.stop_reason == "closed"]
    assert sorted(closed) == pytest.approx([diagram.branch_points[0]["m"], 0.2], abs=1e-6)


def test_bounds_and_targets_beside_a_branch_point_are_not_passed_over(zero):
    diagram = explore(zero, bounds=(0, 4.0002), targets=[1.0001])
    assert [branch[-1]["lam"] for branch in diagram.branches] == [4.0002] * 5
    assert values(diagram.targets) == [1.0001] * 3
    amplitude = np.sqrt(4 / 3 * 1e-4)
    assert sorted(values(diagram.targets, "max")) == pytest.approx([0, 0, amplitude], rel=1e-3)
    low = explore(zero, bounds={"lam": (0, 2), "l2": (None, 0.01)})
    assert [branch[-1]["l2"] for branch in low.branches] == [0, 0.01, 0.01]


@pytest.mark.parallel
@pytest.mark.slow
def test_a_branch_ends_where_it_would_go_on_as_its_own_translate():
    """Mode 2 grows where (k² - 4)² < λ, so its branch joins two double points."""
    start = p2px.solve(models.swift_hohenberg(lam=0.04, k=1.9))
    diagram = explore(start, "k", bounds=(1.9, 2.1), targets=[2])
    assert values(diagram.branch_points, "k") == pytest.approx(np.sqrt([3.8, 4.2]), rel=1e-4)
    assert meetings(diagram) == [(0, 1), (0, 1)]
    assert diagram.branches[1].stop_reason == "closed"
    assert values(diagram.targets, "max") == pytest.approx([0, np.sqrt(0.16 / 3)], rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
def test_a_double_point_gives_eight_branches_even_if_the_mesh_splits_it(cell_type):
    square = models.rectangle((8, 8), (np.pi, np.pi), getattr(models.mesh.CellType, cell_type))
    diagram = explore(p2px.solve(models.allen_cahn(square, lam=3)), bounds=(3, 6), targets=[6])
    assert len(diagram.targets) == 9
    assert least_distance(diagram.targets) > 0.5
    assert sorted(point.unstable for point in diagram.targets) == [1] * 4 + [2] * 4 + [3]


@pytest.mark.slow
def test_krylov_options_give_the_same_diagram(unbroken):
    iterative = p2px.solve(chafee(petsc_options={"ksp_type": "gmres", "pc_type": "gamg"}))
    diagram = explore(iterative, bounds=(0, 5), targets=[5])
    assert meetings(diagram) == meetings(unbroken)
    ends = [branch[-1]["l2"] for branch in unbroken.branches]
    assert values(diagram.targets, "l2") == pytest.approx(ends, abs=1e-7)


def test_a_failed_switch_does_not_end_the_run(zero, monkeypatch):
    def switch(point):
        if point["lam"] < 2:
            raise p2px.ConvergenceError("No luck.")
        return p2px.switch(point)

    monkeypatch.setattr(explorer, "half_branches", switch)
    with pytest.warns(RuntimeWarning, match=r"branch point lam = 1.*incomplete\. No luck"):
        diagram = explore(zero, bounds=(0, 5))
    assert values(junction.point for junction in diagram.junctions) == pytest.approx([4], rel=1e-5)
    assert len(diagram.branches) == 3


@pytest.mark.slow
def test_a_stalled_branch_does_not_end_the_run():
    def rate(u, lam):  # the branch λ = 1 - √(1 - u) ends at λ = 1
        return u * (lam - 1 + models.ufl.sqrt(1 - u))

    problem = models.reaction(rate, lam=-0.5)
    with pytest.warns(RuntimeWarning):
        diagram = explore(p2px.solve(problem), bounds=(-0.5, 1.5), depth=1, stability=False)
    reasons = {round(branch[-1]["lam"], 2): branch.stop_reason for branch in diagram.branches}
    assert reasons == {1.5: "bound", 1.0: "stalled", -0.5: "bound"}
    assert max(point.residual for branch in diagram.branches for point in branch) < 1e-4
    assert diagram.stop_reason == "complete"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": -1}, "depth must be"),
        ({"depth": 1.5}, "depth must be"),
        ({"unique": "yes"}, "unique must be"),
        ({"dept": 1}, "Did you mean 'depth'"),
        ({"bounds": (1, 2)}, "outside the bounds"),
    ],
)
def test_bad_options_are_refused(zero, options, message):
    with pytest.raises(p2px.ProblemError, match=message):
        explore(zero, **options)


def assert_same(diagram, expected):
    assert diagram.stop_reason == "complete"
    assert meetings(diagram) == meetings(expected)
    assert [p.kind for p in diagram.special] == [p.kind for p in expected.special]
    for branch, other in zip(diagram.branches, expected.branches, strict=True):
        assert branch.stop_reason == other.stop_reason
        for name in (diagram.parameter, "max", "min"):
            assert branch[name] == pytest.approx(other[name], abs=1e-6)


class CrashError(Exception):
    pass


def at_call(number, action):
    """A `stop` that never stops, but does something else once."""
    calls = iter(range(10**6))
    return lambda _: next(calls) == number and action()


def crash():
    raise CrashError


def interrupt():
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parallel
@pytest.mark.parametrize("fraction", [pytest.param(0.1, marks=pytest.mark.slow), 0.6])
def test_ctrl_c_keeps_the_pending_work(zero, unbroken, shared_path, fraction):
    stop = at_call(int(fraction * sum(map(len, unbroken.branches))), interrupt)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        partial = explore(zero, bounds=(0, 5), stop=stop, save=shared_path / "run")
    assert partial.stop_reason == p2px.load(shared_path / "run").stop_reason == "interrupted"
    assert len(partial.branches) < 5
    assert_same(p2px.resume(shared_path / "run", zero.problem, stop=None, progress=False), unbroken)
    assert_same(p2px.load(shared_path / "run"), unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("unique", [False, True])
def test_a_run_that_dies_again_and_again_ends_the_same(uniform, tmp_path, unique):
    options = {"bounds": (-0.7, 0.7), "direction": "both", "unique": unique}
    with pytest.raises(CrashError):
        explore(uniform, "m", stop=at_call(3, crash), save=tmp_path, **options)
    diagram, crashes = None, 0
    while diagram is None:
        try:
            diagram = p2px.resume(tmp_path, uniform.problem, stop=at_call(9, crash), progress=False)
        except CrashError:
            crashes += 1
            assert p2px.load(tmp_path).stop_reason is None
    assert crashes > 3
    assert_same(diagram, explore(uniform, "m", **options))


def test_resuming_with_other_options_extends_the_diagram(zero, tmp_path):
    explore(zero, bounds=(0, 2), depth=0, save=tmp_path)
    assert len(p2px.resume(tmp_path, zero.problem, depth=1, progress=False).branches) == 3
    wider = p2px.resume(tmp_path, zero.problem, bounds=(0, 5), progress=False)
    assert meetings(wider) == meetings(p2px.load(tmp_path)) == [(0, 1, 2), (0, 3, 4)]
    assert [branch[-1]["lam"] for branch in wider.branches] == [5] * 5
    with pytest.raises(p2px.ProblemError, match="outside the bounds"):
        p2px.resume(tmp_path, zero.problem, bounds=(0, 3))


@pytest.mark.slow
def test_a_salvaged_diagram_grows_back(zero, unbroken, tmp_path):
    saved = explore(zero, bounds=(0, 5), save=tmp_path / "run")
    (tmp_path / "run/branches/0001/states/000004.npy").write_bytes(b"")
    with pytest.warns(RuntimeWarning, match="damaged"):
        mended = p2px.resume(tmp_path / "run", zero.problem, salvage=True, progress=False)
    assert_same(saved, unbroken)
    assert_same(mended, unbroken)


@pytest.mark.slow
def test_a_diagram_resumes_on_other_ranks(zero, unbroken, tmp_path, mpirun):
    with pytest.raises(CrashError):
        explore(zero, bounds=(0, 5), stop=at_call(25, crash), save=tmp_path / "run")
    script = """
        import models, numpy, p2px
        problem = models.allen_cahn(models.interval(40, (0, numpy.pi)))
        p2px.resume("run", problem, stop=None)
    """
    mpirun(2, script)
    assert_same(p2px.load(tmp_path / "run"), unbroken)


@pytest.mark.slow
def test_junctions_are_recognised_on_adapted_meshes():
    def model(domain):
        V, u, v = models.unknown(domain)
        lam = models.fem.Constant(domain, -1.5)
        G = (u.dx(0) * v.dx(0) - ((2 - lam**2) * u - u**3) * v) * models.dx
        return p2px.Problem(G, u, [p2px.Dirichlet(V, 0.0)], parameters={"lam": lam})

    start = p2px.solve(model(models.interval(8, (0, np.pi))))
    diagram = explore(start, bounds=(-1.5, 1.5), targets=[0], adapt=p2px.Adapt(model, every=3))
    assert values(diagram.branch_points) == pytest.approx([-1, 1], rel=1e-4)
    assert meetings(diagram) == [(0, 1), (0, 1)]
    assert len(diagram.targets) == 3
