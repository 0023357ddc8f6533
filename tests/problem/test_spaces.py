"""Problems on the spaces, and with the conditions, that users bring."""

from mpi4py import MPI

import basix.ufl
import models
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import follow
from ufl import dS, ds, dx, grad, inner

import p2px

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("own", [True, False])
def test_a_fold_in_a_parameter_of_the_dirichlet_data(own):
    """With u = a at the ends, Gelfand's λ becomes λe^a."""
    problem = models.gelfand(models.interval(200))
    V = problem.u.function_space
    a = fem.Constant(V.mesh, 0.0)
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    bc = p2px.Dirichlet(V, a) if own else fem.dirichletbc(a, ends, V)
    problem = problem.replace(bcs=[bc], parameters={"a": a, "lam": problem.parameters["lam"]})
    fold = follow(p2px.solve(problem, parameters={"lam": 1}), "a", stop="fold")[-1]
    curve = models.track(fold, "lam", bounds=(1, 2))
    assert curve["a"] == pytest.approx(np.log(models.GELFAND_FOLD / curve["lam"]), abs=1e-9)
    assert curve["min"] == pytest.approx(curve["a"], abs=1e-14)


def test_dirichlet_values_that_are_ufl_literals():
    problem = models.brusselator()
    values = ufl.as_vector([2.0, ufl.sqrt(4.0)])  # those of the uniform state
    point = p2px.solve(problem.replace(bcs=[p2px.Dirichlet(problem.u.function_space, values)]))
    assert (point["min"], point["l2"]) == pytest.approx((2, np.sqrt(8)))


def test_a_nonlinear_boundary_term_and_an_energy():
    """u'' = 0 with u(0) = 0 and u'(1) = λe^u(1) has u = ax, where λ = ae^-a."""
    domain = models.interval(4)
    V, u, _ = models.unknown(domain, 1)
    parameters = models.constants(domain, lam=0)
    energy = inner(grad(u), grad(u)) / 2 * dx - parameters["lam"] * ufl.exp(u) * ds
    bcs = [p2px.Dirichlet(V, 0, lambda x: np.isclose(x[0], 0))]
    problem = p2px.Problem(ufl.derivative(energy, u), u, bcs, parameters=parameters)
    fold = follow(p2px.solve(problem), "lam", stop="fold")[-1]
    assert (fold["lam"], fold["max"]) == pytest.approx((1 / np.e, 1), abs=1e-9)
    assert p2px.spectrum(fold, 10).values.shape == (4,)


def test_discontinuous_elements_with_interior_facets():
    domain = models.interval(40, (0, np.pi))
    V = fem.functionspace(domain, ("DG", 2))
    u, v, n = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    parameters = models.constants(domain, lam=0.5)
    jump, avg = ufl.jump, ufl.avg
    G = (inner(grad(u), grad(v)) + (u**3 - parameters["lam"] * u) * v) * dx
    G += (
        500 * jump(u) * jump(v) - inner(avg(grad(u)), jump(v, n)) - inner(avg(grad(v)), jump(u, n))
    ) * dS
    branch = follow(p2px.solve(p2px.Problem(G, u, parameters=parameters)), "lam", bounds=(0.5, 5))
    assert [point["lam"] for point in branch.special] == pytest.approx([1, 4], rel=1e-5)


def test_edge_elements():
    """curl curl E + E has the eigenvalue 1 on gradients, and then 2 twice and 3."""
    domain = models.rectangle((6, 6), (np.pi, np.pi), mesh.CellType.triangle)
    V = fem.functionspace(domain, ("N1curl", 2))
    u, v = fem.Function(V), ufl.TestFunction(V)
    G = (inner(ufl.curl(u), ufl.curl(v)) + inner(u, v)) * dx
    point = p2px.solve(p2px.Problem(G, u, [p2px.Dirichlet(V, (0, 0))], parameters={}))
    assert (point["max"], point.unstable) == (0, 0)
    assert p2px.spectrum(point, 3, near=-2.4).values == pytest.approx([-2, -2, -3], rel=1e-3)


def stokes(domain):
    """On Taylor-Hood elements."""
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    V = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    w, parameters = fem.Function(V), models.constants(domain, lam=40, leak=0)
    (u, p), (v, q), (lam, leak) = ufl.split(w), ufl.TestFunctions(V), parameters.values()
    G = (inner(grad(u), grad(v)) + (inner(u, u) - lam) * inner(u, v)) * dx(degree=5)
    G -= (p * ufl.div(v) + (ufl.div(u) - leak) * q) * dx(degree=5)
    return p2px.Problem(
        G,
        w,
        [p2px.Dirichlet(V.sub(0), 0)],
        parameters=parameters,
        constraints={"leak": p * dx},
        mass=inner(ufl.TrialFunctions(V)[0], v) * dx,
    )


@pytest.mark.slow
def test_stokes_with_a_constraint_on_the_pressure():
    """G_u is singular, and the mass does not act on its kernel. The least eigenvalue of Stokes on
    the unit square is 52.344691, the buckling load of a clamped plate."""
    crossed = {"cell_type": mesh.CellType.triangle, "diagonal": mesh.DiagonalType.crossed}
    start = p2px.solve(stokes(models.rectangle((4, 4), **crossed)))
    (coarse,) = follow(start, "lam", bounds=(40, 60)).special
    point = p2px.adapt(coarse, stokes, tol=0.04)
    assert point.error / 3 < point["lam"] - 52.344691 < point.error < 0.04
    branch = follow(p2px.switch(point)[0], "lam", bounds=(40, 55))
    assert (branch.special, set(branch["unstable"])) == ([], {0})


@pytest.mark.slow
def test_a_cube():
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4, mesh.CellType.hexahedron)
    found = follow(p2px.solve(models.allen_cahn(cube, 1)), "lam", bounds=(0, 80)).special
    first, second = (96 * (1 - c) / (2 + c) for c in np.cos([np.pi / 4, np.pi / 2]))
    assert [p["lam"] for p in found] == pytest.approx([3 * first, 2 * first + second], abs=1e-9)
    assert [p.multiplicity for p in found] == [1, 3]
    assert len(p2px.switch(found[1])) == 26  # towards each face, edge and corner


def test_a_mass_with_a_parameter_scales_the_rates():
    problem = models.allen_cahn()
    V = problem.u.function_space
    tau = fem.Constant(V.mesh, 1.0)
    mass = tau * ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    start = p2px.solve(problem.replace(mass=mass, parameters={"tau": tau}))
    for point in follow(start, "tau", bounds=(1, 4), eigenvalues=2):
        assert point.eigenvalues == pytest.approx(np.array([-1, -4]) / point["tau"], rel=1e-6)


def test_calls_leave_the_users_objects_alone_and_do_not_affect_each_other():
    problem = models.gelfand()
    u, lam = problem.u, problem.parameters["lam"]
    outputs = {"lam seen": lambda _: float(lam.value), "mean": u * dx}
    outputs["largest"] = lambda u: MPI.COMM_WORLD.allreduce(u.x.array.max(), op=MPI.MAX)
    problem = problem.replace(outputs=outputs)
    start = p2px.solve(problem)
    first = follow(start, "lam", bounds={"max": (None, 2)})
    assert list(first["lam seen"]) == list(first["lam"])
    assert list(first["largest"]) == pytest.approx(first["max"])
    assert (lam.value, np.abs(u.x.array).max()) == (0, 0)
    iterators = [p2px.steps(start, name, progress=False, max_steps=3) for name in ("lam", "mu")]
    interleaved = [point["max"] for point, _ in zip(*iterators, strict=True)]
    assert interleaved == pytest.approx(first["max"][:4], abs=1e-12)
    lam.value = 3.0
    assert p2px.solve(problem)["lam"] == 0
    function = first[-1].function()
    function.x.array[:] = 0
    assert first[-1].function().x.array.any()
    with pytest.raises(AttributeError):
        start.kind = "fold"


def test_a_spectrums_modes():
    spectrum = p2px.spectrum(p2px.solve(models.allen_cahn(lam=9)), 3)  # 0 is an eigenvalue
    assert spectrum.values == pytest.approx([5, 0, -7], abs=1e-5)
    real, imaginary = spectrum.function(1)
    x = real.function_space.tabulate_dof_coordinates()[:, 0]
    assert np.abs(real.x.array) == pytest.approx(
        np.sqrt(2 / np.pi) * np.abs(np.sin(3 * x)), abs=1e-5
    )
    assert not imaginary.x.array.any()
