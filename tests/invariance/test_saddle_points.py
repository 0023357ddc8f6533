"""Convection in a closed box, whose pressure is free, in random units and against dense LAPACK."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models import follow
from scipy import linalg
from ufl import div, grad, inner

import p2px

pytestmark = pytest.mark.slow
HIGHEST = 8000


def convection(units, comm):
    """The Boussinesq equations for the deviation from conduction, with Prandtl number 1."""
    box = mesh.create_rectangle(comm, [(0, 0), units[[0, 0]]], (4, 4), mesh.CellType.quadrilateral)
    length, time, unit, *factors = (fem.Constant(box, each) for each in units)
    elements = [
        basix.ufl.element("Q", "quadrilateral", degree, shape=shape)
        for degree, shape in [(2, (2,)), (1, None), (2, None)]
    ]
    W = fem.functionspace(box, basix.ufl.mixed_element(elements))
    w, Ra, dx = fem.Function(W), fem.Constant(box, 1000 * units[2]), ufl.dx(degree=5)
    (u, p, T), (du, _, dT) = (
        [part / size for part, size in zip(parts, factors, strict=False)]
        for parts in (ufl.split(w), ufl.TrialFunctions(W))
    )
    v, q, s = (test * size for test, size in zip(ufl.TestFunctions(W), factors[3:], strict=True))
    G = length**2 * (inner(grad(u), grad(v)) + inner(grad(T), grad(s)))
    G += length * (inner(grad(u) * u, v) + inner(u, grad(T)) * s - p * div(v) - q * div(u))
    G -= Ra / unit * T * v[1] + u[1] * s

    def plates(x):
        return np.isclose(x[1] / units[0], 0) | np.isclose(x[1] / units[0], 1)

    bcs = [p2px.Dirichlet(W.sub(0), 0), p2px.Dirichlet(W.sub(2), 0, plates)]
    mass = time * (inner(du, v) + dT * s) * dx
    return p2px.Problem(G * dx, w, bcs, parameters={"Ra": Ra}, mass=mass)


@cache
def onsets():
    """The Rayleigh numbers at which the dense Jacobian is singular."""
    problem = convection(np.ones(9), MPI.COMM_SELF)
    W, matrices = problem.u.function_space, []
    for value in (0.0, 1.0):
        problem.parameters["Ra"].value = value
        matrices.append(
            fem.assemble_matrix(fem.form(ufl.derivative(problem.G, problem.u))).to_dense()
        )
    walls = mesh.locate_entities_boundary(W.mesh, 1, lambda x: x[0] > -1)
    plates = mesh.locate_entities_boundary(W.mesh, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    held = [fem.locate_dofs_topological(W.sub(i), 1, f) for i, f in [(0, walls), (2, plates)]]
    held.append(W.sub(1).dofmap.cell_dofs(0)[:1])
    free = np.setdiff1d(np.arange(len(matrices[0])), np.concatenate(held))
    rest, slope = (each[np.ix_(free, free)] for each in (matrices[0], matrices[0] - matrices[1]))
    inverses = linalg.eigvals(np.linalg.solve(rest, slope)).real
    return np.sort(1 / inverses[inverses > 1 / HIGHEST])


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), 1, 2, 3])
def test_the_onsets_and_counts_do_not_depend_on_the_units(seed):
    units = 10 ** np.random.default_rng(seed).uniform(-9, 9, 9)
    start = p2px.solve(convection(units, MPI.COMM_WORLD))
    branch = follow(start, "Ra", bounds=(1000 * units[2], HIGHEST * units[2]))
    assert [point.kind for point in branch.special] == ["branch"] * len(onsets())
    assert [point["Ra"] / units[2] for point in branch.special] == pytest.approx(onsets(), rel=1e-7)
    passed = branch["Ra"][:, None] / units[2] > (1 + 1e-6) * onsets()
    assert list(branch["unstable"]) == list(passed.sum(axis=1))
    rolls = follow(p2px.switch(branch.special[0])[0], "Ra", bounds=(None, 4000 * units[2]))
    assert (rolls.stop_reason, set(rolls["unstable"])) == ("bound", {0})
