"""What an orbit offers, how it is kept, and what is refused."""

import sys
from pathlib import Path

import launch
import numpy as np
import oscillators
import pytest
import ufl
from models import follow
from oscillators import first_orbit

import p2px

R = 0.01
PERIOD = 2 * np.pi / (1 + R)
SQUARE = R * (1 - R)


@pytest.fixture(scope="module")
def problem():
    plain = oscillators.between_hopf_points()
    return plain.replace(outputs={"square": plain.u[0] ** 2 * ufl.dx})


@pytest.fixture(scope="module")
def hopf(problem):
    return follow(p2px.solve(problem), "r", bounds=(-0.1, 0.1), stop="hopf")[-1]


@pytest.fixture(scope="module")
def orbit(hopf):
    return follow(*p2px.switch(hopf), "r", bounds=(0, R), eigenvalues=1)[-1]


def amplitude(function):
    return complex(*function.x.array[:2])


@pytest.mark.parallel
def test_outputs_are_over_the_whole_period(orbit, hopf):
    assert orbit.period == orbit["period"] == pytest.approx(PERIOD, rel=1e-7)
    size = SQUARE**0.5
    assert (orbit["max"], orbit["min"], orbit["l2"]) == pytest.approx((size, -size, size), rel=1e-5)
    assert orbit["square"] == pytest.approx(SQUARE / 2, rel=1e-5)
    assert orbit.multipliers == pytest.approx([np.exp(-2 * SQUARE * PERIOD)], abs=1e-5)
    assert (hopf.period, len(hopf.multipliers), len(orbit.eigenvalues)) == (None, 0, 0)


def test_the_state_turns_with_the_phase(orbit):
    first = amplitude(orbit.function())
    for phase in (0.1, 0.5, 1.0, -1.3):
        expected = first * np.exp(2j * np.pi * phase)
        assert amplitude(orbit.function(phase)) == pytest.approx(expected, rel=1e-5)


def test_one_period_is_a_trajectory(orbit):
    first = amplitude(orbit.function())
    for cycle in (orbit.trajectory(), orbit.trajectory(frames=9)):
        assert (cycle["t"][0], cycle["t"][-1]) == (0, orbit.period)
        expected = first * np.exp(2j * np.pi * cycle["t"] / PERIOD)
        assert [amplitude(f.function()) for f in cycle.frames] == pytest.approx(expected, rel=1e-5)
        assert cycle["max"] == pytest.approx(expected.real, abs=1e-6)
    assert np.diff(cycle["t"]) == pytest.approx([PERIOD / 8] * 8)


def test_the_largest_floquet_mode_changes_the_amplitude(orbit):
    found = p2px.spectrum(orbit, 1)
    assert found.values == pytest.approx([np.exp(-2 * SQUARE * PERIOD)], abs=1e-5)
    real, imaginary = (amplitude(part) / amplitude(orbit.function()) for part in found.function(0))
    assert (abs(real.real), real.imag, imaginary) == pytest.approx((SQUARE**-0.5, 0, 0), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_resumed_run_gives_the_orbits_of_one_without_a_break(problem, orbit, shared_path):
    options = {"bounds": (0.005, 0.05), "direction": "both", "eigenvalues": 1}
    whole = follow(orbit, "r", **options)
    follow(orbit, "r", **options, max_steps=2, save=shared_path / "run")
    resumed = p2px.resume(shared_path / "run", problem, max_steps=None, progress=False)
    again = follow(orbit, "r", **options, save=shared_path / "run", resume=True)
    for branch in (resumed, again, p2px.load(shared_path / "run", problem)):
        assert branch["r"] == pytest.approx(whole["r"], rel=1e-6)
        assert branch[-1].multipliers == pytest.approx(whole[-1].multipliers, abs=1e-6)
        later = amplitude(branch[-1].function(0.3))
        assert later == pytest.approx(amplitude(whole[-1].function(0.3)), abs=1e-6)


@pytest.mark.slow
def test_orbits_are_resumed_on_two_ranks_and_read_without_dolfinx(tmp_path, mpirun):
    start = first_orbit(oscillators.constrained(), "r", (-0.1, 0.1))
    follow(start, "r", max_steps=1, save=tmp_path / "run")
    mpirun(
        2,
        f"""
import sys
sys.path.insert(0, {str(Path(oscillators.__file__).parent)!r})
import oscillators, p2px
p2px.resume("run", oscillators.constrained(), max_steps=2)
""",
    )
    script = """
import sys
sys.modules["dolfinx"] = sys.modules["petsc4py"] = None
import numpy as np, p2px
branch = p2px.load("run")
assert len(branch) == 3 and np.allclose(branch["period"], 2 * np.pi / (1 + branch["r"]), 1e-6)
frame = branch[-1].trajectory(8)[3]
assert np.allclose(frame._state.snapshot().values[:, 0], frame["mu"] - frame["r"], atol=1e-5)
"""
    launch.run([sys.executable, "-c", script], cwd=tmp_path)


def test_a_saved_orbit_is_refused_to_another_problem(orbit, tmp_path):
    follow(orbit, "r", max_steps=0, save=tmp_path / "run")
    other = orbit.problem.replace(G=3 * orbit.problem.G)
    with pytest.raises(p2px.StorageError, match="belongs to another problem"):
        p2px.load(tmp_path / "run", other)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda orbit: p2px.track(orbit, "r"), "steady states only"),
        (p2px.normal_form, "steady states only"),
        (p2px.switch, "not a regular point"),
        (p2px.periodic_orbit, "needs a Trajectory"),
        (lambda orbit: p2px.spectrum(orbit, near=1), "Leave out near"),
        (lambda orbit: follow(orbit, "r", frequencies=(0, 1)), "for steady states"),
        (lambda orbit: follow(orbit, "r", predictors=3), "not supported for periodic orbits"),
        (lambda orbit: orbit.function("half"), "phase"),
        (lambda orbit: orbit.trajectory(frames=1), "frames"),
        (lambda orbit: orbit.trajectory()[3].trajectory(), "Only a periodic orbit"),
    ],
)
def test_what_an_orbit_cannot_do_is_refused(orbit, call, message):
    with pytest.raises(p2px.ProblemError, match=message):
        call(orbit)


@pytest.mark.slow
def test_problems_whose_orbits_are_not_supported_are_refused(problem):
    w = problem.u
    product = ufl.inner(ufl.TrialFunction(w.function_space), ufl.TestFunction(w.function_space))
    for changes, message in [
        ({"mass": (1 + w[0] ** 2) * product * ufl.dx}, "mass form contains the unknown"),
        ({"outputs": {"period": w[0] * ufl.dx}}, "Rename it"),
        ({"petsc_options": {"ksp_type": "gmres", "pc_type": "ilu"}}, "direct solver"),
    ]:
        with pytest.raises(p2px.ProblemError, match=message):
            first_orbit(problem.replace(**changes), "r", (-0.1, 0.1))


@pytest.mark.slow
def test_a_motion_that_dies_out_has_no_orbit(problem):
    motion = p2px.integrate(problem, 7, start=(0.1, 0), tol=1e-3, progress=False)
    with pytest.raises(p2px.ConvergenceError, match="Integrate for longer"):
        p2px.periodic_orbit(motion, period=7)
