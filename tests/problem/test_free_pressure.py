"""A pressure that is determined only up to a constant, and conditions that hold single nodes."""

from functools import partial

import basix
import basix.ufl
import flows
import models
import numpy as np
import pytest
import ufl
from dolfinx import mesh

import p2px

parallel, slow = pytest.mark.parallel, pytest.mark.slow
follow, integrate = (partial(verb, progress=False) for verb in (p2px.follow, p2px.integrate))

MODAL = basix.ufl.element(
    "DPC", "quadrilateral", 1, dpc_variant=basix.DPCVariant.legendre, discontinuous=True
)
NODAL = basix.ufl.element("DPC", "quadrilateral", 1, discontinuous=True)


def channel(bcs=flows.poiseuille, cells=(3, 3), **options):
    return flows.navier_stokes(models.rectangle(cells), bcs, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"blocked": True}, marks=slow),
        pytest.param({"pressure": NODAL}, marks=slow),
        pytest.param({"pressure": MODAL}, marks=slow),
        pytest.param({"mass": None}, marks=slow),
        pytest.param({"mass": None, "sign": -1}, marks=slow),
    ],
)
@parallel
def test_the_pressure_of_poiseuille_flow_has_the_mean_zero(options):
    problem, stability = channel(**options), "mass" not in options
    start = p2px.solve(problem, (0, 0, 7), stability=stability)
    branch = follow(start, "speed", bounds=(1, 3), stability=stability)
    assert branch["moment"] == pytest.approx(-branch["speed"] / 6)
    assert branch["mean"] == pytest.approx(0, abs=1e-13)
    assert {point.unstable for point in branch} == {0 if stability else None}


@slow
@parallel
def test_convection_sets_in_as_it_does_with_a_pinned_pressure(shared_path):
    """In a square box with insulated sides, the onset is at Ra = 2585.02 for any Pr."""
    domain = models.rectangle((8, 8))
    free, pinned = flows.benard(domain), flows.benard(domain, pinned=True)
    branch = follow(p2px.solve(free), "Ra", bounds=(1000, 3000), save=shared_path)
    (onset,) = branch.special
    assert (onset.kind, branch[0].unstable, branch[-1].unstable) == ("branch", 0, 1)
    assert onset["Ra"] == pytest.approx(2585.02, abs=2)
    (reference,) = follow(p2px.solve(pinned), "Ra", bounds=(1000, 3000)).special
    assert reference["Ra"] == pytest.approx(onset["Ra"], rel=1e-9)

    rolls = follow(p2px.switch(onset)[0], "Ra", bounds=(1000, 3000))[-1]
    reference = p2px.solve(pinned, rolls)
    assert (rolls["mean"], rolls.unstable) == (pytest.approx(0, abs=1e-10), 0)
    assert rolls["energy"] == pytest.approx(reference["energy"], rel=1e-8)
    assert p2px.spectrum(rolls, 4).values == pytest.approx(p2px.spectrum(reference, 4).values)

    curve = p2px.track(onset, "Pr", bounds=(0.71, 1), progress=False)
    assert curve["Ra"] == pytest.approx(onset["Ra"], rel=1e-8)
    assert p2px.resume(shared_path, free, bounds=(1000, 3500), progress=False)[-1].unstable == 1


@slow
@parallel
def test_a_periodic_channel_starts_from_rest_and_settles():
    def walls(V, Q, x, speed):
        return [p2px.Dirichlet(V, 0)]

    def force(x, speed):
        return ufl.as_vector([2 * speed, 5 + 0 * x[0]])

    problem = channel(walls, (2, 3), force=force, periodic="x")
    for options in ({}, {"dt": 0.02}):
        trajectory = integrate(problem, 2, **options)
        assert trajectory["mean"] == pytest.approx(0, abs=1e-12)
        assert trajectory[-1]["energy"] == pytest.approx(1 / 30, rel=1e-6)
    assert p2px.solve(problem)["l2"] ** 2 == pytest.approx(1 / 30 + 25 / 12)


def with_outflow(share):
    def bcs(V, Q, x, speed):
        factor = 1 + (share(speed) - 1) * x[0]
        return [p2px.Dirichlet(V, (factor * x[1] * (1 - x[1]), 0))]

    return channel(bcs)


@slow
@parallel
def test_an_outflow_that_differs_from_the_inflow_is_refused():
    problem = with_outflow(lambda speed: speed)
    message = r"incompatible.*speed = 0\.9.*u\.sub\(1\).*miss that by 0\.0167"
    with pytest.raises(p2px.ProblemError, match=message):
        p2px.solve(problem, parameters={"speed": 0.9})
    with pytest.raises(p2px.ProblemError, match=message):
        integrate(problem, 1, parameters={"speed": 0.9})
    with pytest.raises(p2px.ProblemError, match="incompatible"):
        follow(p2px.solve(problem), "speed", bounds=(1, 2))
    with pytest.warns(RuntimeWarning, match="slightly incompatible"):
        p2px.solve(problem, parameters={"speed": 1.002})


@slow
@parallel
def test_a_lid_with_its_corners_on_an_uneven_mesh_is_solved_with_a_warning():
    domain = models.rectangle((8, 8))
    x = domain.geometry.x
    x[:, 1] += 0.4 * x[:, 0] * x[:, 1] * (1 - x[:, 1])

    def lid(V, Q, x, speed):
        return [p2px.Dirichlet(V, 0), p2px.Dirichlet(V, (speed, 0), lambda x: np.isclose(x[1], 1))]

    with pytest.warns(RuntimeWarning, match="slightly incompatible"):
        assert p2px.solve(flows.navier_stokes(domain, lid)).unstable == 0


@slow
@parallel
def test_a_pressure_that_something_determines_keeps_its_level():
    def open_end(V, Q, x, speed):
        closed = lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0)  # noqa: E731
        return [p2px.Dirichlet(V, (speed * x[1] * (1 - x[1]), 0), closed)]

    assert p2px.solve(channel(open_end))["mean"] == pytest.approx(1)

    problem = channel()
    (u, p), (_, q) = ufl.split(problem.u), ufl.TestFunctions(problem.u.function_space)
    parameters = dict(problem.parameters) | models.constants(problem.u.function_space.mesh, leak=0)
    leaking = problem.G + parameters["leak"] * q * flows.dx
    constrained = problem.replace(
        G=leaking, parameters=parameters, constraints={"leak": (p - 3) * flows.dx}
    )
    assert p2px.solve(constrained)["mean"] == pytest.approx(3)
    # This term vanishes at the state and at the parameters with which the problem is made.
    soft = problem.G - parameters["leak"] * ufl.inner(u, u) * (p - 3) * q * flows.dx
    problem = problem.replace(G=soft, parameters=parameters)
    point = p2px.solve(problem, (0.1, 0, 0), parameters={"leak": 1e-4})
    assert point["mean"] == pytest.approx(3, rel=1e-3)


@slow
@parallel
def test_with_the_default_mass_a_trajectory_keeps_the_pressures_mean(shared_path):
    problem = channel(mass=None, sign=-1)
    trajectory = integrate(problem, 0.1, start=(0, 0, 7), save=shared_path)
    assert trajectory["mean"] == pytest.approx(7)
    assert p2px.resume(shared_path, problem, t_end=0.2, progress=False)["mean"] == pytest.approx(7)


@slow
@pytest.mark.parametrize("pressure", [None, NODAL])
@parallel
def test_a_node_of_a_subspace_is_held_on_other_meshes_too(pressure):
    def bcs(V, Q, x, speed):
        return [*flows.poiseuille(V, Q, x, speed), p2px.Dirichlet(Q, 3, flows.at(0.5, 0.5))]

    model = partial(flows.navier_stokes, bcs=bcs, pressure=pressure)
    point = p2px.solve(model(models.rectangle((4, 4))))
    free = model(models.rectangle((4, 4)), bcs=flows.poiseuille)
    assert (point["mean"], point.unknowns) == (pytest.approx(3), p2px.solve(free).unknowns)
    assert p2px.transfer(point, model(models.rectangle((6, 2))))["mean"] == pytest.approx(3)


@slow
@pytest.mark.parametrize("pinned", [False, True])
@parallel
def test_the_mesh_of_an_enclosed_flow_is_adapted(pinned):
    def bcs(V, Q, x, speed):
        return [p2px.Dirichlet(V, 0), *[p2px.Dirichlet(Q, 3, flows.at(0, 0))] * pinned]

    def force(x, speed):
        return speed * ufl.grad(x[0] ** 3)

    model = partial(flows.navier_stokes, bcs=bcs, force=force)
    start = p2px.solve(model(models.rectangle((2, 2), cell_type=mesh.CellType.triangle)))
    point = p2px.adapt(start, model, tol=5e-3)
    assert point.unknowns > start.unknowns
    assert point["mean"] == pytest.approx(3.25 * pinned, abs=5e-3)  # p = x³ + constant
    assert point["moment"] - point["mean"] / 2 == pytest.approx(0.075, abs=2e-3)


@pytest.mark.parametrize("corner", [(0, 0), (1, 0), (1, 1)])
@parallel
def test_a_node_on_a_periodic_side_is_held_with_its_copies(corner):
    domain = models.rectangle((4, 4))
    V, u, v = models.unknown(domain, 1)
    parameters = models.constants(domain, level=2)
    held = p2px.Dirichlet(V, parameters["level"], flows.at(*corner))
    G = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    point = p2px.solve(p2px.Problem(G, u, [held], parameters=parameters, periodic="xy"))
    assert (point["min"], point["max"], point.unknowns) == pytest.approx((2, 2, 15))


SAVE_OR_RESUME = """
import sys
sys.path.insert(0, {tests!r})
import flows, models, p2px, pytest
problem = flows.navier_stokes(models.rectangle((3, 3)), flows.poiseuille)
if sys.argv[1] == "save":
    p2px.follow(p2px.solve(problem), "speed", bounds=(1, 3), max_steps=2, save="run")
else:
    branch = p2px.resume("run", problem, max_steps=100)
    assert branch.stop_reason == "bound"
    assert branch["moment"] == pytest.approx(-branch["speed"] / 6)
"""


@slow
def test_a_run_is_resumed_on_another_number_of_ranks(mpirun):
    script = SAVE_OR_RESUME.format(tests=flows.__file__.removesuffix("flows.py"))
    mpirun(2, script, "save")
    mpirun(1, script, "resume")
