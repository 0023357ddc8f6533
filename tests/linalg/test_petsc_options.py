"""`petsc_options` and PETSc's database: what is used, what is warned of, and what is refused."""

import models
import numpy as np
import pytest
from pencils import COMM, pencil_of, spread
from petsc4py import PETSc

import p2px
from p2px.linalg.shifted import shifted

pytestmark = pytest.mark.parallel
N = 24
DRIFT = 3 * np.eye(N) - 2 * np.eye(N, k=1) - 0.5 * np.eye(N, k=-1)


def solved(matrix=DRIFT, **options):
    """The operator, once its solve and its adjoint's have agreed with LAPACK."""
    operator, x = shifted(pencil_of(matrix, np.eye(N), **options), 0.0), np.cos(np.arange(N))
    for each, dense in ((operator, matrix), (operator.transpose(), matrix.T)):
        np.testing.assert_allclose(each.solve(spread(dense @ x, N), 1e-11), spread(x, N), atol=1e-8)
    return operator


@pytest.mark.parametrize("unit", [1.0, 1e-18])
@pytest.mark.parametrize("name", ["sor", "jacobi", "bjacobi", "asm", "gamg", "kaczmarz", "none"])
def test_any_preconditioner_serves_the_transpose_too(name, unit):
    solved(unit * DRIFT, ksp_type="gmres", pc_type=name)


@pytest.mark.slow
def test_sor_classifies_a_hopf_point():
    start = p2px.solve(models.brusselator(8, b=5, petsc_options={"pc_type": "sor"}))
    (point,) = models.follow(start, "b", bounds=(5, 5.2)).special
    assert point["b"] == pytest.approx(5 + 0.012 * np.pi**2, abs=1e-5)
    assert p2px.normal_form(point).lyapunov < 0


def test_a_preconditioner_that_fails_on_one_rank_stops_all():
    matrix = DRIFT.copy()
    matrix[-1, -1] = 0
    with pytest.raises(p2px.Error, match="petsc_options"):
        solved(matrix, pc_type="sor")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"pc_tpye": "gamg"}, r"'pc_tpye' \(did you mean 'pc_type'\?\)"),
        ({"ksp_typ": "gmres"}, r"'ksp_typ' \(did you mean 'ksp_type'\?\)"),
        ({"mat_mumps_icntl14": 50}, "'mat_mumps_icntl14'"),
        ({"pc_type": "gamg", "pc_gamg_treshold": 0.1}, "'pc_gamg_treshold'"),
        ({"pc_type": "asm", "sub_pc_typ": "lu", "ksp_maxit": 9}, "'ksp_maxit'.*'sub_pc_typ'"),
        (
            {"pc_type": "jacobi", "pc_sor_omega": 1.2},
            "'pc_sor_omega'.*apply to the solver 'jacobi'",
        ),
    ],
)
def test_an_option_that_petsc_does_not_read_is_named(options, named):
    with pytest.warns(RuntimeWarning, match=named):
        solved(**options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
        {"mat_mumps_icntl_14": 80, "mat_mumps_icntl_24": 1, "mat_mumps_icntl_25": 0},
        {"ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_gmres_restart": 30, "pc_type": "jacobi"},
        {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1},
    ],
)
def test_the_options_of_dolfinxs_demos_pass_in_silence(options):
    assert solved(**options).inverse._options.given == options


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"ksp_type": "gmers"}, "gmers"),
        ({"pc_factor_mat_solver_type": "mumsp"}, "mumsp"),
        ({"mat_mumps_icntl_14": "much"}, "much"),
        ({"pc_type": "bddc"}, "bddc"),
        ({"pc_type": "eisenstat"}, "Use 'sor'"),
        ({"pc type": "lu"}, "not the name of an option"),
    ],
)
def test_an_impossible_solver_is_refused(options, named):
    with pytest.raises(p2px.ProblemError, match=named):
        solved(**options)
    assert not PETSc.Options("p2pxrun_").getAll()


def test_names_may_be_written_as_on_the_command_line():
    assert not solved(**{"-PC_type": "jacobi"}).exact


def test_the_users_entries_in_the_database_are_obeyed_and_kept():
    database, entries = PETSc.Options("p2px_"), {"pc_type": "jacobi", "ksp_gmres_restart": "40"}
    for name, value in entries.items():
        database[name] = value
    try:
        assert not solved().exact
        assert solved(pc_type="lu").exact
        p2px.integrate(models.gelfand(models.interval(4 * COMM.size)), 0.01, progress=False)
        assert database.getAll() == entries
    finally:
        for name in entries:
            del database[name]


def test_petscs_reason_is_given_without_its_traceback():
    with pytest.raises(p2px.ProblemError) as refusal:
        solved(ksp_type="gmers")
    reason = str(refusal.value).partition("PETSc says:")[2]
    assert "gmers" in reason
    assert ".c:" not in reason
