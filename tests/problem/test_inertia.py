"""`inertia=` and `damping=` as matrices, in saved runs, and with bad input."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import p2px
from p2px.problem.equations import Equations
from p2px.results.notes import Scaling

pytestmark = pytest.mark.parallel


def strings(blocked=False):
    """Two strings, with the inertia rho (1, 3) and the damping c (2 + u₀, 0)."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    rho, c = fem.Constant(domain, 2.0), fem.Constant(domain, 0.5)
    if blocked:
        spaces = [fem.functionspace(domain, ("P", 1)) for _ in range(2)]
        u = [fem.Function(space) for space in spaces]
        v, du = ([make(V) for V in spaces] for make in (ufl.TestFunction, ufl.TrialFunction))
    else:
        spaces = [fem.functionspace(domain, ("P", 1, (2,)))]
        u, v, du = fem.Function(*spaces), ufl.TestFunction(*spaces), ufl.TrialFunction(*spaces)
    forms = {
        "G": [(u[i].dx(0) * v[i].dx(0) - v[i]) * ufl.dx for i in (0, 1)],
        "inertia": [rho * (1 + 2 * i) * du[i] * v[i] * ufl.dx for i in (0, 1)],
        "damping": [c * (2 + u[0]) * du[0] * v[0] * ufl.dx, None],
    }
    if not blocked:
        forms = {name: sum(filter(None, blocks)) for name, blocks in forms.items()}
    bcs = [p2px.Dirichlet(space, 0) for space in spaces]
    return p2px.Problem(u=u, bcs=bcs, parameters={"rho": rho, "c": c}, **forms)


@pytest.mark.parametrize("blocked", [False, True])
def test_the_pencil_has_the_inertia_and_damping_scaled_alike(blocked):
    problem = strings(blocked)
    scaling = Scaling(components={"0": 4.0}, equations={"0": 0.5})
    with Equations(problem, problem._defaults, ["c"], scaling=scaling) as equations:
        first, mode = equations.space.components == 0, equations.space.random(1)
        for c in (0.5, 3.0):
            y = np.append(np.zeros(equations.size), c)
            pencil = equations.linearise(y)
            assert pencil.is_second_order
            assert equations.is_second_order
            inertia, damping = pencil.mass.apply(mode), pencil.damping.apply(mode)
            assert np.allclose(pencil.mass.diagonal, np.where(first, 8, 3) * 2 / 12)
            assert np.allclose(damping, c * inertia * first)
            assert np.allclose(equations.mass_action(y, mode), inertia)
            assert np.allclose(equations.damping_action(y, mode), damping)
            along_c = equations.damping_action(y, mode, equations.layout.unit(-1))
            assert np.allclose(along_c, damping / c)
        y[:-1] = 1.0
        moved = equations.linearise(y).damping.apply(mode)
        assert np.allclose(moved, equations.damping_action(y, mode))
        assert equations.space.layout.norm(moved) > 1.5 * equations.space.layout.norm(damping)


def test_without_its_dynamics_the_pencil_is_of_first_order():
    problem = strings()
    with Equations(problem, problem._defaults, use_mass=False) as equations:
        pencil = equations.linearise(np.zeros(equations.size))
        assert (pencil.is_second_order, pencil.damping) == (False, None)
        assert np.allclose(pencil.mass.diagonal, 1 / 12)


def test_damping_that_is_identically_zero_is_none():
    problem = strings()
    V = problem.u.function_space
    product = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V))
    problem = problem.replace(damping=0.0 * product * ufl.dx(V.mesh), parameters={})
    with Equations(problem, {}) as equations:
        y = equations.space.random(0)
        assert not equations.damping_action(y, y).any()
        assert equations.linearise(y).damping is None


def test_mistakes_in_the_dynamics_are_named():
    problem = strings()
    mistakes = {
        "Give one or the other": {"mass": problem.inertia},
        "damping= needs inertia=": {"inertia": None},
        "inertia must be bilinear": {"inertia": problem.G},
        "damping must be a UFL form": {"damping": 0.1},
        "damping is a list": {"damping": [problem.damping]},
    }
    for message, change in mistakes.items():
        with pytest.raises(p2px.ProblemError, match=message):
            problem.replace(**change)


def test_a_saved_run_knows_its_inertia_and_damping(shared_path):
    problem = strings()
    options = {"bounds": (2, 3), "stability": False, "max_steps": 1, "progress": False}
    problem = problem.replace(G=problem.parameters["rho"] * problem.G)
    branch = p2px.follow(p2px.solve(problem, stability=False), "rho", save=shared_path, **options)
    assert len(p2px.load(shared_path, problem)) == len(branch)
    heavier, damped = 2 * problem.inertia, problem.damping + problem.inertia
    changes = {
        "the inertia form has changed": {"inertia": heavier},
        "the damping form has changed": {"damping": damped},
        "only the run has inertia=": {"mass": damped, "inertia": None, "damping": None},
    }
    for message, change in changes.items():
        with pytest.raises(p2px.StorageError, match=message):
            p2px.load(shared_path, problem.replace(**change))
