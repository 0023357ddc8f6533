"""Periodic sides and phase conditions."""

import itertools

from mpi4py import MPI

import models
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from models import follow, track

import p2px

pytestmark = pytest.mark.parallel


def laplacian_rates(point, count):
    return p2px.spectrum(point, count).values.real / -(np.pi**2)


def test_a_cylinder_has_dirichlet_values_on_its_other_sides_only():
    point = p2px.solve(models.allen_cahn(models.rectangle((8, 6)), periodic="x"))
    assert point.unknowns == 16 * 11
    assert laplacian_rates(point, 4) == pytest.approx([1, 4, 5, 5], rel=2e-3)


def test_edges_and_corners_of_a_periodic_cube():
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 3, 5, mesh.CellType.hexahedron)
    point = p2px.solve(models.allen_cahn(cube, 1, bcs=[], periodic="xyz", lam=-1))
    assert point.unknowns == 60
    # On a product mesh, linear elements have the sums of their one-dimensional eigenvalues.
    cosines = [(n, np.cos(2 * np.pi * np.arange(n) / n)) for n in (4, 3, 5)]
    sums = map(sum, itertools.product(*(6 * n**2 * (1 - c) / (2 + c) for n, c in cosines)))
    assert -p2px.spectrum(point, 11).values.real - 1 == pytest.approx(sorted(sums)[:11], abs=1e-8)


@pytest.mark.mpc
def test_a_users_own_constraint_with_a_factor():
    import dolfinx_mpc

    problem = models.allen_cahn(models.rectangle((8, 2), (1, 0.1)), bcs=[])
    V = problem.u.function_space
    antiperiodic = dolfinx_mpc.MultiPointConstraint(V)
    antiperiodic.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x[0], 1), lambda x: x - [[1], [0], [0]], [], scale=-1.0
    )
    with pytest.raises(p2px.ProblemError, match="finalize"):
        problem.replace(periodic=antiperiodic)
    antiperiodic.finalize()
    with pytest.raises(p2px.ProblemError, match="needs where="):
        problem.replace(periodic=antiperiodic, bcs=[p2px.Dirichlet(V, 0)])
    point = p2px.solve(problem.replace(periodic=antiperiodic))
    assert laplacian_rates(point, 4) == pytest.approx([1, 1, 9, 9], rel=3e-3)


def test_a_shape_without_flat_sides_is_refused():
    diamond = models.rectangle((2, 2), cell_type=mesh.CellType.triangle)
    diamond.geometry.x[:, :2] = diamond.geometry.x[:, :2] @ [[1, 1], [-1, 1]]
    with pytest.raises(p2px.ProblemError, match="no flat side at its largest x"):
        models.allen_cahn(diamond, 1, periodic="x")


@pytest.fixture(scope="module")
def onset():
    """The pitchfork of a subcritical Swift-Hohenberg equation on a ring."""
    return follow(p2px.solve(models.swift_hohenberg(cubic=-1)), "lam", stop="branch")[-1]


@pytest.mark.slow
def test_a_fold_under_a_phase_condition_is_found_and_tracked(onset):
    # With c for cubic, λ ≈ 3cA²/4 + 5(1 - c)A⁴/16, which folds at -9c²/20(1 - c).
    branch = follow(p2px.switch(onset)[0], "lam", bounds=(None, 0.1))
    (fold,) = branch.special
    assert fold["lam"] == pytest.approx(-9 / 40, rel=2e-3)
    assert (branch[0].unstable, branch[-1].unstable) == (1, 0)
    curve = track(fold, "cubic", bounds=(-1, -0.3))
    assert curve["lam"] == pytest.approx(
        -9 * curve["cubic"] ** 2 / (20 * (1 - curve["cubic"])), rel=2e-3
    )
    assert np.abs(curve["s"]).max() < 1e-8


def test_a_double_point_from_a_symmetry_is_tracked_and_classified(onset):
    curve = track(onset, "k", bounds=(1, 1.2))
    assert curve["lam"] == pytest.approx((curve["k"] ** 2 - 1) ** 2, abs=1e-5)
    assert len(p2px.switch(curve[-1])) == 1
    assert p2px.normal_form(onset).curvature == pytest.approx(-0.75 / np.pi, rel=1e-4)


def test_a_branch_passes_through_the_state_on_which_its_phase_is_dormant(onset):
    outward = follow(p2px.switch(onset)[0], "lam", bounds=(-0.1, None))
    back = follow(outward[-1], "lam", bounds=(-0.1, 1), direction=1)
    (point,) = back.special
    assert (point.kind, point["lam"]) == ("branch", pytest.approx(0, abs=1e-8))
    assert back[-1]["l2"] == pytest.approx(outward[-1]["l2"])
    trivial = [follow(start, "lam", bounds=(-0.1, 0.1)) for start in p2px.switch(point)]
    assert sorted((branch[-1]["lam"], branch[-1].unstable) for branch in trivial) == [
        (-0.1, 0),
        (0.1, 2),
    ]
    assert max(branch["l2"].max() for branch in trivial) < 1e-9


def test_a_symmetry_without_a_phase_is_named_and_raises_no_events():
    problem = models.swift_hohenberg(phase=False)
    (point,) = follow(p2px.solve(problem), "lam", bounds=(-0.1, 0.1)).special
    with pytest.raises(p2px.ProblemError, match="Phase"):
        p2px.switch(point)
    start = p2px.solve(problem, lambda x: (0.5 * np.cos(x[0] - 0.3), 0), parameters={"lam": 0.2})
    with pytest.warns(RuntimeWarning) as warned:  # it may stall too, once the mesh pins the pattern
        branch = follow(start, "lam", bounds=(0.2, 1))
    assert "Phase" in str(warned[0].message)
    assert len(branch) > 3
    assert not branch.special
    assert not branch["unstable"].any()


@pytest.mark.slow
def test_two_phases_on_a_torus_become_active_as_each_branch_needs():
    torus = models.rectangle((6, 6), (2 * np.pi, 2 * np.pi))
    point = follow(p2px.solve(models.swift_hohenberg(torus)), "lam", stop="branch")[-1]
    assert point.multiplicity == 4
    starts = p2px.switch(point)
    assert sorted(start._state.notes.dormant for start in starts) == [[], ["s"], ["sy"]]
    for start in starts:
        branch = follow(start, "lam", bounds=(None, 0.05))
        squares = not start._state.notes.dormant  # A (cos x + cos y), with A² = 4λ/9
        expected = 4 * (4 * 0.05 / 9) if squares else 4 * 0.05 / 3
        assert branch[-1]["max"] ** 2 == pytest.approx(expected, rel=0.06)
        assert (branch.special, set(branch["unstable"])) == ([], {int(squares)})


def test_a_translation_along_stripes_is_no_neutral_mode():
    from p2px.problem.equations import Equations
    from p2px.problem.phases import is_group_tangent

    torus = models.rectangle((6, 6), (2 * np.pi, 2 * np.pi))
    problem = models.allen_cahn(torus, bcs=[], periodic="xy")
    with Equations(problem, problem._defaults) as equations:

        def state(values):
            problem.u.interpolate(values)
            return equations.state(problem.u.x.array, {})

        stripes = state(lambda x: np.cos(x[0]) + 1e-11 * np.cos(x[1]))
        across, along = (state(lambda x, i=i: 2**0.5 * np.sin(x[i])) for i in (0, 1))
        assert is_group_tangent(equations, stripes, across)
        assert not is_group_tangent(equations, stripes, along)


def test_a_front_travels_at_its_known_speed():
    domain = models.interval(100, (-20, 20))
    _, u, v = models.unknown(domain)
    parameters = models.constants(domain, mu=1, s=0)
    mu, s = parameters.values()
    G = (u.dx(0) * v.dx(0) - (2 * u * (1 - u) * (mu + u) + s * u.dx(0)) * v) * ufl.dx
    problem = p2px.Problem(G, u, parameters=parameters, constraints={"s": p2px.Phase(u.dx(0))})
    branch = follow(p2px.solve(problem, lambda x: np.tanh(x[0])), "mu", bounds=(0.4, 1))
    assert np.abs(branch["s"]) == pytest.approx(1 - branch["mu"], abs=1e-4)
    assert not branch.special
