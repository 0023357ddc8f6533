"""`integrate` with `inertia=` and `damping=`, against closed forms."""

from functools import partial

import basix.ufl
import models
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import ellipj, ellipk
from ufl import dx, grad, inner

import p2px

pytestmark = pytest.mark.parallel
slow = pytest.mark.slow
integrate, resume = (partial(verb, progress=False) for verb in (p2px.integrate, p2px.resume))

CELLS = 8


def string(length=1.0, density=1.0, tension=1.0, friction=0.0, **options):
    """A string with fixed ends, its first mode, and that mode's exact frequency on this mesh."""
    domain = models.interval(CELLS, (0, length))
    V, u, v = models.unknown(domain, 1)
    parameters = models.constants(domain, rho=density, T=tension, c=friction)
    rho, T, c = parameters.values()
    product = ufl.TrialFunction(V) * v * dx
    problem = p2px.Problem(
        T * inner(grad(u), grad(v)) * dx,
        u,
        [p2px.Dirichlet(V, 0)],
        parameters=parameters,
        inertia=rho * product,
        damping=c * product,
        outputs={"middle": lambda u: domain.comm.allreduce(owned(u).sum()) * np.tan(np.pi / 16)},
        **options,
    )
    cosine = np.cos(np.pi / CELLS)
    frequency = CELLS / length * np.sqrt(6 * (1 - cosine) / (2 + cosine) * tension / density)
    return problem, lambda x: np.sin(np.pi * x[0] / length), frequency


def owned(function):
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def uniform(components, G, inertia, damping=None, **options):
    """Ordinary differential equations, with the components as the outputs "0", "1" and so on."""
    domain = models.interval(2)
    V = fem.functionspace(domain, ("DG", 0, (components,)))
    u, v, du = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    forms = {"inertia": inertia(u, du), "damping": damping and damping(u, du)}
    forms = {name: inner(ufl.as_vector(f), v) * dx for name, f in forms.items() if f}
    outputs = {str(i): u[i] * dx for i in range(components)}
    G = inner(ufl.as_vector(G(u)), v) * dx
    return p2px.Problem(G, u, parameters={}, outputs=outputs, **forms, **options)


@slow
@pytest.mark.parametrize("units", [(1, 1, 1), (2e-4, 7850, 2e11)])
def test_an_undamped_string_keeps_its_amplitude_and_period(units):
    problem, mode, frequency = string(*units)
    size = 1e-3 * units[0]
    trajectory = integrate(problem, 20 * np.pi / frequency, start=lambda x: size * mode(x))
    exact = size * np.cos(frequency * trajectory["t"])
    assert trajectory["middle"] == pytest.approx(exact, abs=1e-5 * size)
    assert trajectory.statistics.factorisations < 30


def test_a_damped_string_starts_with_its_velocity():
    problem, mode, frequency = string(friction=1.0)
    trajectory, damped = integrate(problem, 1.5, velocity=mode), np.sqrt(frequency**2 - 0.25)
    t = trajectory["t"]
    assert trajectory["middle"] == pytest.approx(
        np.exp(-t / 2) * np.sin(damped * t) / damped, abs=1e-6
    )
    speed = np.exp(-0.75) * (np.cos(damped * 1.5) - np.sin(damped * 1.5) / 2 / damped)
    assert problem.outputs["middle"](trajectory.velocity()) == pytest.approx(speed, abs=1e-5)
    # A frame hands on its velocity.
    onward = integrate(problem, 0.5, start=trajectory[-1])[-1]
    assert onward["middle"] == pytest.approx(np.exp(-1) * np.sin(2 * damped) / damped, abs=1e-6)


def test_a_fixed_step_has_fifth_order():
    problem, mode, frequency = string()
    runs = [integrate(problem, 1, start=mode, dt=dt) for dt in (0.2, 0.1)]
    coarse, fine = (abs(run[-1]["middle"] - np.cos(frequency)) for run in runs)
    assert coarse / fine == pytest.approx(32, rel=0.1)
    assert runs[1]["t"] == pytest.approx(np.linspace(0, 1, 11))
    assert runs[1].statistics.factorisations <= 3


@slow
def test_a_pendulum_on_a_rigid_rod_swings_from_the_horizontal():
    """The rod's length is a constraint of index 3, and the start violates it and its derivative."""
    problem = uniform(
        3,
        lambda u: [u[2] * u[0], u[2] * u[1] + 1, (u[0] ** 2 + u[1] ** 2 - 1) / 2],
        lambda u, du: [du[0], du[1], 0],
    )
    trajectory = integrate(problem, 8 * ellipk(0.5), start=(1.2, 0, 0), velocity=(3, 0, 0))
    sine = ellipj(ellipk(0.5) - trajectory["t"], 0.5)[0]
    assert trajectory["1"] == pytest.approx(sine**2 - 1, abs=1e-4)
    assert trajectory["2"] == pytest.approx(3 - 3 * sine**2, abs=1e-2)
    moving = integrate(problem, 0.1, start=(0, -1, 0), velocity=(2, 5, 0))
    assert moving[0]["2"] == pytest.approx(1 + 2**2, rel=1e-4)


@slow
@pytest.mark.parametrize("dt", [None, 0.02])
def test_a_constraint_holds_the_mean_of_a_string(dt):
    """Of the first two modes, only the second has the mean zero."""
    problem, _, _ = string()
    u, domain = problem.u, problem.u.function_space.mesh
    force, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    problem = problem.replace(
        G=problem.G - force * ufl.TestFunction(u.function_space) * dx,
        parameters={**problem.parameters, "force": force},
        constraints={"force": u * dx},
        outputs={"mean": u * dx, "odd": u * (x[0] - 0.5) * dx},
    )
    shape = ufl.sin(np.pi * x[0]) + ufl.sin(2 * np.pi * x[0])
    trajectory = integrate(problem, 0.5, start=shape, dt=dt)
    frequency = CELLS * np.sqrt(6 * (1 - 0.5**0.5) / (2 + 0.5**0.5))
    assert trajectory["mean"] == pytest.approx(0, abs=1e-10)
    exact = trajectory[0]["odd"] * np.cos(frequency * trajectory["t"])
    assert trajectory["odd"] == pytest.approx(exact, abs=1e-6)


@slow
def test_components_of_second_first_and_no_order_with_an_inertia_that_moves():
    """(1 + z) x'' = -(1 + y) x, y' = -y and z = y, so that x = cos t."""
    problem = uniform(
        3,
        lambda u: [(1 + u[1]) * u[0], u[1], u[2] - u[1]],
        lambda u, du: [(1 + u[2]) * du[0], 0, 0],
        lambda u, du: [0, du[1], 0],
    )
    trajectory = integrate(problem, 5, start=(1, 2, 9), tol=1e-7)
    t = trajectory["t"]
    assert trajectory["0"] == pytest.approx(np.cos(t), abs=1e-7)
    assert trajectory["2"] == pytest.approx(2 * np.exp(-t), abs=1e-7)


@slow
def test_a_tiny_perturbation_of_an_unstable_state_grows_at_its_rate():
    problem = uniform(2, lambda u: [1 - u[0], u[1]], lambda u, du: [du[0], du[1]])
    end = integrate(problem, 10, start=(1 + 1e-9, 0))[-1]
    assert end["0"] - 1 == pytest.approx(1e-9 * np.cosh(10), rel=1e-3)


@slow
def test_shear_waves_in_an_incompressible_steel_layer():
    domain = models.rectangle((2, 6), (0.01, 0.01))
    parts = [
        basix.ufl.element("Q", "quadrilateral", 2, shape=(2,)),
        basix.ufl.element("Q", "quadrilateral", 1),
    ]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    w, y = fem.Function(W), ufl.SpatialCoordinate(domain)[1]
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    G = (8e10 * inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
    inertia = 7850 * inner(ufl.TrialFunctions(W)[0], v) * dx
    problem = p2px.Problem(
        G, w, [p2px.Dirichlet(W.sub(0), 0)], parameters={}, inertia=inertia, periodic="x"
    )
    frequency, mode = 100 * np.pi * np.sqrt(8e10 / 7850), ufl.sin(100 * np.pi * y)
    trajectory = integrate(problem, 2 * np.pi / frequency, velocity=(mode, mode, 0))
    exact = np.sin(frequency * trajectory["t"]) / frequency
    assert trajectory["max"] + trajectory["min"] == pytest.approx(exact, abs=1e-3 / frequency)


@slow
@pytest.mark.parametrize("dt", [None, 0.03])
def test_a_run_that_was_cut_short_takes_the_same_steps(shared_path, dt):
    problem, mode, _ = string(friction=0.3)
    u, v = problem.u, ufl.TestFunction(problem.u.function_space)
    problem = problem.replace(G=problem.G + 30 * u**3 * v * dx)
    options = {"start": mode, "velocity": mode, "dt": dt}
    whole = integrate(problem, 1, **options)
    integrate(problem, 1, stop=lambda point: point["t"] > 0.4, save=shared_path, **options)
    resumed = resume(shared_path, problem, stop=None)
    assert resumed["t"] == pytest.approx(whole["t"], rel=1e-12)
    assert resumed["middle"] == pytest.approx(whole["middle"], abs=1e-12)
    loaded = p2px.load(shared_path, problem)
    assert owned(loaded.velocity()) == pytest.approx(owned(whole.velocity()), abs=1e-10)
    with pytest.raises(p2px.StorageError, match="initial velocity differs"):
        integrate(problem, 1, save=shared_path, resume=True, **options | {"velocity": 0})


def test_mistakes_with_the_velocity_are_named():
    problem, mode, _ = string()
    first_order = problem.replace(inertia=None, damping=None, parameters={})
    with pytest.raises(p2px.ProblemError, match="velocity= is for a problem with inertia="):
        integrate(first_order, 1, velocity=mode)
    with pytest.raises(p2px.ProblemError, match="Only a problem with inertia="):
        integrate(first_order, 0.01).velocity()
    with pytest.raises(p2px.ProblemError, match="velocity= is given as a guess is"):
        integrate(problem, 1, velocity=(1, 2))
    with pytest.raises(p2px.ProblemError, match="cannot move the frame"):
        integrate(problem.replace(constraints={"T": p2px.Phase(problem.u.dx(0))}), 1)
