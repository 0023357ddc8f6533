"""`integrate` with mass forms, constraints, phases and boundary data, against exact solutions."""

import basix.ufl
import models
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import p2px

slow = pytest.mark.slow
both_methods = pytest.mark.parametrize("dt", [None, 0.01])


def integrate(problem, t_end, **options):
    return p2px.integrate(problem, t_end, progress=False, **options)


@pytest.mark.parallel
@both_methods
def test_a_constraint_holds_from_an_inconsistent_start(dt):
    """The mean jumps to m, and a small cosine grows at the rate 1 - 3m² - 0.01π²."""
    problem = models.cahn_hilliard(m=0.2)
    trajectory = integrate(problem, 1, start=lambda x: 1e-5 * np.cos(np.pi * x[0]), dt=dt)
    growth = np.exp((0.88 - 0.01 * np.pi**2) * trajectory["t"])
    assert (trajectory["max"] - trajectory["min"]) / 2e-5 == pytest.approx(growth, rel=2e-3)
    assert (trajectory["max"] + trajectory["min"]) / 2 == pytest.approx(0.2, abs=1e-9)
    assert trajectory["mu"] == pytest.approx(0.2**3 - 0.2, abs=1e-7)


@pytest.mark.parallel
@both_methods
def test_a_singular_mass_on_a_ring(dt):
    """A small cos 2x decays at the rate λ - 9, and w = -3u from the first moment."""
    problem = models.swift_hohenberg(lam=8.0, phase=False)
    trajectory = integrate(problem, 0.5, start=lambda x: [1e-4 * np.cos(2 * x[0]), 7.0], dt=dt)
    assert trajectory["max"] == pytest.approx(1e-4 * np.exp(-trajectory["t"]), rel=1e-3)
    assert trajectory["l2"] == pytest.approx(np.sqrt(10 * np.pi) * trajectory["max"], rel=1e-3)


@slow
@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"dt": 0.1}])
def test_a_phase_is_dormant_when_the_pattern_has_died(options):
    problem = models.swift_hohenberg(lam=-1.0)
    trajectory = integrate(problem, 30, start=lambda x: [0.1 * np.cos(x[0]), 0], **options)
    assert trajectory[-1]["l2"] < 1e-12
    assert np.abs(trajectory["s"]).max() < 1e-6
    assert trajectory["s"][-1] == trajectory["s"][-3]


def burgers(domain):
    """u_t = u'' - uu' + su', with a frame that moves at the speed s."""
    _, u, v = models.unknown(domain, 3)
    parameters = models.constants(domain, s=0.0)
    G = (u.dx(0) * v.dx(0) + (u - parameters["s"]) * u.dx(0) * v) * dx
    constraints = {"s": p2px.Phase(u.dx(0))}
    return p2px.Problem(G, u, parameters=parameters, constraints=constraints, periodic="x")


@slow
@pytest.mark.parallel
@both_methods
def test_a_phase_moves_the_frame_with_a_wave(dt):
    """Cole and Hopf's decaying wave, carried by a mean flow of 0.7, stands still in the frame."""

    def wave(t):
        return lambda x: 0.7 + 2 * np.sin(x[0]) / (2 * np.exp(t) + np.cos(x[0]))

    trajectory = integrate(burgers(models.interval(40, (0, 2 * np.pi))), 1, start=wave(0), dt=dt)
    assert trajectory["s"] == pytest.approx(0.7, abs=1e-4)
    u = trajectory[-1].function()
    exact = wave(1)(u.function_space.tabulate_dof_coordinates().T)
    assert u.x.array == pytest.approx(exact, abs=3e-4)


def stirred_fluid(**options):
    """Navier–Stokes on a torus, by Taylor–Hood elements, with the mean pressure held at zero."""
    domain = models.rectangle((10, 10), (2 * np.pi, 2 * np.pi))
    velocity = basix.ufl.element("Lagrange", "quadrilateral", 3, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "quadrilateral", 2)
    V = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    w = fem.Function(V)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(V)
    parameters = models.constants(domain, nu=0.5, c=0.0)
    nu, c = parameters.values()
    G = nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u) + c * q
    return p2px.Problem(
        G * dx(degree=7),
        w,
        parameters=parameters,
        constraints={"c": p * dx},
        periodic="xy",
        mass=inner(ufl.TrialFunctions(V)[0], v) * dx,
        outputs={"uu": inner(u, u) * dx, "pp": p**2 * dx},
        **options,
    )


@slow
@pytest.mark.parallel
@both_methods
def test_a_saddle_point_of_index_two(dt):
    """Taylor and Green's vortex, plus a gradient that has to go, and with a wrong pressure."""

    def start(x):
        return [np.sin(x[0]) * np.cos(x[1]) + np.sin(x[0]), -np.cos(x[0]) * np.sin(x[1]), 3.0]

    trajectory = integrate(stirred_fluid(), 0.5, start=start, dt=dt)
    decay = np.exp(-trajectory["t"])
    assert trajectory["uu"] == pytest.approx(2 * np.pi**2 * decay**2, rel=5e-4)
    assert trajectory["pp"] == pytest.approx(np.pi**2 / 4 * decay**4, rel=2e-2)
    assert len(trajectory) < 60


@slow
def test_a_nonlinear_algebraic_unknown_and_a_mass_with_a_parameter():
    """τu_t = u'' - w³ - w and 0 = w³ + w - u, so u decays at the rate 1/τ."""
    domain = models.interval(4)
    V, unknowns, test = models.unknown(domain, 1, components=2)
    parameters, (u, w) = models.constants(domain, tau=1.0), unknowns
    G = (u.dx(0) * test[0].dx(0) + (w**3 + w) * test[0] + (w**3 + w - u) * test[1]) * dx
    mass = parameters["tau"] * ufl.TrialFunction(V)[0] * test[0] * dx
    outputs = {"miss": (w**3 + w - u) * dx}
    problem = p2px.Problem(G, unknowns, parameters=parameters, mass=mass, outputs=outputs)

    def errors(dt):
        trajectory = integrate(problem, 6, start=(10.0, -40.0), parameters={"tau": 2}, dt=dt)
        exact = 10 * np.exp(-trajectory["t"] / 2)
        return np.abs(trajectory["max"] / exact - 1).max(), np.abs(trajectory["miss"]).max()

    assert max(errors(None)) < 1e-4  # ten times the tolerance, after three e-foldings
    coarse, fine = errors(0.05), errors(0.025)
    assert coarse[0] / fine[0] == pytest.approx(4, rel=0.15)
    assert fine[1] < 1e-3
    with pytest.raises(p2px.ProblemError, match="mass form vanishes"):
        integrate(problem, 1, parameters={"tau": 0})


@slow
@pytest.mark.parallel
def test_a_mass_that_depends_on_the_unknown():
    """u u_t = u'' + a from a constant has u² = 1 + 2at, and ends at u = 0 if a is negative."""
    domain = models.interval(4)
    V, u, v = models.unknown(domain, 1)
    parameters = models.constants(domain, a=1.0)
    G = (u.dx(0) * v.dx(0) - parameters["a"] * v) * dx
    problem = p2px.Problem(G, u, parameters=parameters, mass=u * ufl.TrialFunction(V) * v * dx)

    def error(**options):
        trajectory = integrate(problem, 0.5, start=1.0, **options)
        return np.abs(trajectory["max"] - np.sqrt(1 + 2 * trajectory["t"])).max()

    assert error() < 5e-4
    assert error(tol=1e-8) < 5e-6
    assert error(dt=0.004) / error(dt=0.002) == pytest.approx(4, rel=0.1)
    with pytest.raises(p2px.ConvergenceError, match="ceases to exist") as caught:
        integrate(problem, 2, start=1.0, parameters={"a": -1})
    assert caught.value.trajectory[-1]["t"] == pytest.approx(0.5, abs=1e-3)


@slow
@pytest.mark.parametrize("dt", [None, 0.002])
def test_boundary_data_with_a_parameter_override_the_start(dt):
    """Heat enters a cold rod whose ends are held at g. The first Fourier term soon rules."""
    domain = models.interval(200)
    V, u, v = models.unknown(domain, 2)
    parameters = models.constants(domain, g=0.0)
    bcs = [p2px.Dirichlet(V, parameters["g"])]
    problem = p2px.Problem(u.dx(0) * v.dx(0) * dx, u, bcs, parameters=parameters)
    trajectory = integrate(problem, 0.3, parameters={"g": 2}, dt=dt)
    assert (trajectory["max"] >= 2).all()
    assert 2 - trajectory[-1]["min"] == pytest.approx(8 / np.pi * np.exp(-0.3 * np.pi**2), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("dt", [pytest.param(None, marks=slow), 0.01])
def test_a_krylov_method_gives_the_same(dt):
    ends = [
        integrate(models.gelfand(petsc_options=options), 0.2, parameters={"lam": 3}, dt=dt)[-1]
        for options in (None, {"ksp_type": "gmres", "pc_type": "gamg"})
    ]
    assert ends[1]["l2"] == pytest.approx(ends[0]["l2"], rel=1e-5)
