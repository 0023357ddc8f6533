"""`time=` and `period=`: forms and Dirichlet values that depend on time."""

from functools import partial

import flows
import models
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import p2px
from p2px.problem.equations import Equations

pytestmark = pytest.mark.parallel
slow = pytest.mark.slow
integrate, resume = (partial(verb, progress=False) for verb in (p2px.integrate, p2px.resume))


def manufactured(order=1):
    """The heat or the damped wave equation with u = (1 + x²) sin(omega t), which P2 holds."""
    domain = models.interval(3)
    V, u, v = models.unknown(domain, 2)
    t, omega = models.constants(domain, t=7, omega=3).values()
    shape, wave = 1 + ufl.SpatialCoordinate(domain)[0] ** 2, ufl.sin(omega * t)
    source = shape * (omega * ufl.cos(omega * t) - (order - 1) * omega**2 * wave) - 2 * wave
    product = ufl.TrialFunction(V) * v * dx
    return p2px.Problem(
        (inner(grad(u), grad(v)) - source * v) * dx,
        u,
        [p2px.Dirichlet(V, shape * wave)],
        parameters={"omega": omega},
        outputs={"error": (u - shape * wave) * dx, "clock": lambda u: float(t.value)},
        time=t,
        period=2 * ufl.pi / omega,
        **({"inertia": product, "damping": product} if order == 2 else {}),
    )


def driven(force, order=1):
    """u_t + u = force(t), or the same with u_tt, for a uniform u."""
    domain = models.interval(2)
    V, u, v = models.unknown(domain, 1)
    t = fem.Constant(domain, 0.0)
    G = (inner(grad(u), grad(v)) + (u - force(t)) * v) * dx
    inertia = ufl.TrialFunction(V) * v * dx if order == 2 else None
    return p2px.Problem(G, u, parameters={}, time=t, inertia=inertia, outputs={"u": u * dx})


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=slow)])
def test_sources_and_boundary_values_follow_the_time(order):
    problem = manufactured(order)
    velocity = (lambda x: 3 + 3 * x[0] ** 2) if order == 2 else None
    trajectory = integrate(problem, 1, velocity=velocity)
    assert np.abs(trajectory["error"]).max() < 1e-5
    assert list(trajectory["clock"]) == list(trajectory["t"])
    assert float(problem.time.value) == 7
    if order == 2:
        speeds = trajectory.velocity().x.array
        assert (
            -2 * 3 * abs(np.cos(3)) - 1e-4 < speeds.min(initial=0) <= speeds.max(initial=-3) < -2.9
        )


@slow
def test_a_fixed_step_keeps_its_second_order():
    coarse, fine = (integrate(manufactured(), 1, dt=dt)[-1]["error"] for dt in (0.02, 0.01))
    assert coarse / fine == pytest.approx(4, rel=0.1)


@slow
@pytest.mark.parametrize("order", [1, 2])
def test_a_force_that_is_switched_on_after_a_rest(order):
    trajectory = integrate(driven(lambda t: ufl.conditional(t > 1.3, 1, 0), order), 4)
    since = np.maximum(trajectory["t"] - 1.3, 0)
    exact = 1 - (np.exp(-since) if order == 1 else np.cos(since))
    assert trajectory["u"] == pytest.approx(exact, abs=2e-5)


@slow
def test_a_force_that_rises_smoothly_from_nothing():
    trajectory = integrate(driven(lambda t: t**4, order=2), 2)
    t = trajectory["t"]
    assert trajectory["u"] == pytest.approx(t**4 - 12 * t**2 + 24 * (1 - np.cos(t)), abs=1e-5)


@slow
@pytest.mark.parametrize("dt", [None, 0.005])
def test_an_enclosed_flow_is_shaken_by_its_walls(dt):
    """u = (sin t, 0) and p = (1/2 - x) cos t."""
    domain = models.rectangle((3, 3))
    t = fem.Constant(domain, 0.0)

    def walls(V, Q, x, speed):
        return [p2px.Dirichlet(V, (speed * ufl.sin(t), 0))]

    trajectory = integrate(flows.navier_stokes(domain, walls, time=t), 0.5, dt=dt)
    assert trajectory["energy"] == pytest.approx(np.sin(trajectory["t"]) ** 2, abs=1e-8)
    assert trajectory["moment"] == pytest.approx(-np.cos(trajectory["t"]) / 12, abs=1e-5)


@slow
def test_a_frame_moves_with_a_wave_whose_speed_is_forced():
    domain = models.interval(16, (0, 2 * np.pi))
    _, u, v = models.unknown(domain, 2)
    t, s = models.constants(domain, t=0, s=0).values()
    G = (inner(grad(u), grad(v)) + ((ufl.cos(t) - s) * u.dx(0) - u) * v) * dx
    constraints = {"s": p2px.Phase(u.dx(0))}
    problem = p2px.Problem(G, u, parameters={"s": s}, constraints=constraints, periodic="x", time=t)
    trajectory = integrate(problem, 2, start=lambda x: np.sin(x[0]))
    assert trajectory["s"] == pytest.approx(np.cos(trajectory["t"]), abs=1e-4)


def test_a_condition_of_dolfinx_may_be_the_time_itself():
    domain = models.interval(3)
    V, u, v = models.unknown(domain, 1)
    t = fem.Constant(domain, 0.0)
    held = fem.dirichletbc(t, fem.locate_dofs_geometrical(V, flows.at(0)), V)
    problem = p2px.Problem((inner(grad(u), grad(v)) - v) * dx, u, [held], parameters={}, time=t)
    end = integrate(problem, 2, dt=0.5)[-1]
    assert (end["min"], end["max"], float(t.value)) == pytest.approx((2, 2, 0))


@slow
@pytest.mark.parametrize("dt", [None, 0.03])
def test_a_forced_run_is_resumed_at_its_time(shared_path, dt):
    problem = manufactured()
    whole = integrate(problem, 1, dt=dt)
    integrate(problem, 1, dt=dt, stop=lambda point: point["t"] > 0.4, save=shared_path)
    resumed = resume(shared_path, problem, stop=None)
    assert resumed["t"] == pytest.approx(whole["t"], rel=1e-12)
    assert resumed["error"] == pytest.approx(whole["error"], abs=1e-13)
    weaker = problem.G + 1e-3 * problem.time * ufl.TestFunction(problem.u.function_space) * dx
    with pytest.raises(p2px.StorageError, match="forcing has changed"):
        p2px.load(shared_path, problem.replace(G=weaker))


def test_steady_states_need_the_time_to_be_frozen():
    problem = manufactured()
    for verb in (p2px.solve, p2px.find_solutions):
        with pytest.raises(p2px.ProblemError, match=r"no steady states.*time=None"):
            verb(problem)
    assert p2px.solve(problem.replace(time=None, period=None))["max"] == pytest.approx(
        2 * np.sin(21)
    )


def test_the_period_has_exact_derivatives():
    problem = manufactured()
    for period, value, slope in ((problem.period, np.pi, -np.pi / 2), (2.5, 2.5, 0)):
        with Equations(problem.replace(period=period), {}, ["omega"], time=0.0) as equations:
            y, along = (size * equations.layout.unit(-1) for size in (2, 1))
            assert (equations.period(y), equations.period(y, along)) == pytest.approx(
                (value, slope)
            )


def test_mistakes_with_the_time_are_named():
    problem = manufactured()
    domain, omega = problem.u.function_space.mesh, problem.parameters["omega"]
    mistakes = [
        ("period= needs time=", {"time": None}),
        ("time must be a scalar", {"time": 0.0}),
        ("also the parameter 'omega'", {"time": omega, "period": None}),
        ("time= does not appear", {"time": fem.Constant(domain, 0.0)}),
        ("period must be a number", {"period": problem.time}),
        ("period must be a number", {"period": "2"}),
        ("period must be positive", {"period": 1 / (omega - 3)}),
    ]
    for message, change in mistakes:
        with pytest.raises(p2px.ProblemError, match=message):
            problem.replace(**change)
