"""`resume=True`: the same call, made again, starts, finishes or returns its run."""

import itertools

import models
import numpy as np
import pytest
from kinetics import reaction
from saved_runs import COMM, assert_same_table

import p2px

pytestmark = pytest.mark.parallel


class KilledError(Exception):
    pass


def dying(after):
    calls = itertools.count(1)

    def stop(point):
        if next(calls) == after:
            raise KilledError

    return stop


def files(folder):
    contents = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    COMM.barrier()
    return contents


def start(**values):
    return p2px.solve(models.gelfand(models.interval(20)), parameters=values)


def zero():
    return p2px.solve(models.allen_cahn(models.interval(20, (0, np.pi))))


def follow(**options):
    return models.follow(start(lam=1), "lam", bounds=(0.5, 4), direction="both", **options)


def track(**options):
    fold = models.follow(start(), "lam", stop="fold")[-1]
    return models.track(fold, "mu", bounds=(0, 0.1), **options)


def explore(**options):
    return p2px.explore(zero(), "lam", bounds=(0, 2), progress=False, **options)


def integrate(**options):
    return p2px.integrate(reaction(b=-1), 1, start=1.0, times=[0.1, 0.5], progress=False, **options)


def assert_same(result, whole):
    assert type(result) is type(whole)
    assert result.stop_reason == whole.stop_reason
    parts = (getattr(each, "branches", [each]) for each in (result, whole))
    for branch, expected in zip(*parts, strict=True):
        assert_same_table(branch, expected)


@pytest.mark.parametrize(
    "verb",
    [
        follow,
        pytest.param(track, marks=pytest.mark.slow),
        pytest.param(explore, marks=pytest.mark.slow),
        integrate,
    ],
)
def test_a_run_is_started_finished_and_then_returned(verb, shared_path):
    whole, saving = verb(), {"save": shared_path, "resume": True}
    for after in (3, 2):
        with pytest.raises(KilledError):
            verb(stop=dying(after), **saving)
    assert_same(verb(**saving), whole)
    before = files(shared_path)
    assert_same(verb(**saving), whole)
    assert files(shared_path) == before


def test_steps_gives_the_saved_points_and_then_the_new_ones(shared_path):
    def values(count, **options):
        points = p2px.steps(start(), "lam", bounds=(0, 3), progress=False, **options)
        found = [point["lam"] for point in itertools.islice(points, count)]
        points.close()
        return found

    whole = values(None)
    for count, saved in ((4, 4), (2, 4), (None, len(whole)), (None, len(whole))):
        assert values(count, save=shared_path, resume=True) == pytest.approx(whole[:count])
        assert len(p2px.load(shared_path)) == saved


def test_a_run_that_was_killed_before_its_first_point_starts_again(shared_path):
    def fail(u):
        raise KilledError

    problem = reaction(b=-1).replace(outputs={"bad": fail})
    with pytest.raises(KilledError):
        p2px.integrate(problem, 1, save=shared_path, resume=True)
    assert len(p2px.load(shared_path)) == 0
    assert integrate(save=shared_path, resume=True)[-1]["max"] == pytest.approx(1 / np.e, abs=1e-4)


def call(folder, verb=p2px.follow, start=lambda: start(lam=1), parameter="lam", **options):
    options = {"bounds": (0, 2), "save": folder, "resume": True} | options
    return verb(start(), parameter, progress=False, **options)


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    folder = COMM.bcast(tmp_path_factory.mktemp("ended"))
    call(folder)
    return folder


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"bounds": (0, 3)}, r"bounds is \{'lam': \[0.0, 2.0\]\} in the run, and .*3.0"),
        ({"direction": -1}, "direction is None in the run, and -1 now"),
        ({"targets": np.linspace(1, 2, 50)}, "targets is .*50 entries"),
        ({"stop": "fold"}, "stop is None in the run, and 'fold' now"),
        ({"stop": lambda point: False}, "stop is None in the run, and given now"),
        ({"parameter": "mu"}, "parameter is 'lam' in the run, and 'mu' now"),
        ({"start": lambda: start(lam=1.0001)}, "starts at lam = 1, and this one at 1.0001"),
        ({"start": lambda: start(lam=1, mu=1e-12)}, "starts at mu = 0, and this one at 1e-12"),
        (
            {"start": lambda: p2px.solve(start().problem, 4.0, parameters={"lam": 1})},
            "another state",
        ),
        (
            {"start": lambda: models.follow(start(lam=1.5), "lam", bounds=(1, 1.5))[-1]},
            "another direction",
        ),
        (
            {
                "start": lambda: p2px.solve(
                    models.gelfand(models.interval(21)), parameters={"lam": 1}
                )
            },
            "20 cells in the run, and the mesh has 21",
        ),
        (
            {"start": lambda: p2px.solve(models.gelfand(models.interval(20), unit=1.1))},
            "another problem",
        ),
        ({"verb": p2px.explore}, "it is a branch, and this call makes a diagram"),
    ],
)
def test_another_run_is_refused_by_name_and_left_alone(change, named, ended):
    before = files(ended)
    with pytest.raises(p2px.StorageError, match=named):
        call(ended, **change)
    assert files(ended) == before


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"t_end": 2}, "t_end is 0.1 in the run, and 2.0 now"),
        ({"dt": 0.01}, "dt is None"),
        ({"start": 1.001}, "another state"),
        ({"parameters": {"b": -2}}, "starts at b = -1"),
    ],
)
def test_another_trajectory_is_refused(change, named, shared_path):
    given = {"t_end": 0.1, "start": 1.0, "save": shared_path, "resume": True, "progress": False}
    p2px.integrate(reaction(b=-1), **given)
    with pytest.raises(p2px.StorageError, match=named):
        p2px.integrate(reaction(b=-1), **given | change)


def test_the_half_branches_of_a_pitchfork_are_told_apart(shared_path):
    one, other = p2px.switch(models.follow(zero(), "lam", stop="branch")[-1])
    options = {"bounds": (0, 2), "save": shared_path, "resume": True}
    whole = models.follow(one, "lam", **options)
    assert_same(models.follow(one, "lam", **options), whole)
    with pytest.raises(p2px.StorageError, match="another state"):
        models.follow(other, "lam", **options)


def test_a_start_that_the_run_had_to_converge_is_recognised(shared_path):
    rough = p2px.solve(start().problem, parameters={"lam": 3}, tol=0.05)
    options = {"max_steps": 2, "save": shared_path, "resume": True}
    whole = models.follow(rough, "lam", **options)
    assert_same(models.follow(rough, "lam", **options), whole)


@pytest.mark.slow
def test_a_blow_up_is_raised_again(shared_path):
    options = {"start": 1.0, "dt": 0.1, "save": shared_path, "resume": True, "progress": False}
    for _ in range(2):
        with pytest.raises(p2px.ConvergenceError, match="blows up"):
            p2px.integrate(reaction(c=1), 2, **options)


@pytest.mark.slow
def test_a_run_on_adapted_meshes_goes_on_and_its_limits_are_compared(shared_path):
    def run(every=3, **options):
        first = p2px.solve(models.gelfand(models.interval(6)), parameters={"lam": 1})
        adapt = p2px.Adapt(models.gelfand, every)
        return models.follow(first, "lam", bounds={"max": (None, 2)}, adapt=adapt, **options)

    whole, saving = run(), {"save": shared_path, "resume": True}
    assert whole[-1].unknowns > whole[0].unknowns
    with pytest.raises(KilledError):
        run(stop=dying(5), **saving)
    with pytest.raises(p2px.StorageError, match=r"adapt\.every is 3 in the run, and 4 now"):
        run(4, **saving)
    for _ in range(2):
        assert_same(run(**saving), whole)


@pytest.mark.parametrize("verb", [follow, integrate])
def test_it_needs_a_folder_and_excludes_overwrite(verb, shared_path):
    with pytest.raises(p2px.ProblemError, match="Add save="):
        verb(resume=True)
    with pytest.raises(p2px.ProblemError, match="Pass one"):
        verb(save=shared_path, resume=True, overwrite=True)
    with pytest.raises(p2px.ProblemError, match="True or False"):
        verb(save=shared_path, resume="yes")


def test_an_edited_stop_function_is_noticed(tmp_path):
    def run(height):
        options = {"save": folder, "resume": True, "stop": lambda point: point["max"] > height}
        return models.follow(start(), "lam", **options)

    folder = COMM.bcast(tmp_path) / "run"
    first = run(0.5)
    assert_same_table(run(0.5), first)
    with pytest.warns(RuntimeWarning, match="stop= is not the one"):
        assert_same_table(run(2.0), first)
