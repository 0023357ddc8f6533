"""Each mistake gets a ProblemError that names its cause."""

import sys
from types import SimpleNamespace

import launch
import models
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import p2px


@pytest.fixture(scope="module")
def it():
    problem = models.allen_cahn()
    V = problem.u.function_space
    other, stranger, _ = models.unknown(V.mesh, 1)
    trivial = models.follow(p2px.solve(problem), "lam", stop="branch")
    return SimpleNamespace(
        problem=problem,
        mesh=V.mesh,
        V=V,
        u=problem.u,
        v=ufl.TestFunction(V),
        w=ufl.TrialFunction(V),
        other=other,
        stranger=stranger,
        start=trivial[0],
        point=trivial[-1],
        given=dict(problem.parameters),
    )


PROBLEMS = [
    (lambda it: {"G": it.u**2 * dx}, "rank is 0.*derivative"),
    (lambda it: {"G": it.w * it.v * dx}, "rank is 2.*TrialFunction"),
    (lambda it: {"G": it.u * it.v}, "measure"),
    (lambda it: {"G": it.problem.G + it.u * dx}, "every term"),
    (lambda it: {"G": it.stranger * it.v * dx}, "does not contain the unknown"),
    (lambda it: {"G": it.u * ufl.TestFunction(it.other) * dx}, "another space"),
    (lambda it: {"G": it.problem.G + models.gelfand().u * it.v * dx(it.mesh)}, "another mesh"),
    (lambda it: {"u": it.w}, "must be a dolfinx.fem.Function"),
    (lambda it: {"mass": it.u * it.v * dx}, "mass must be bilinear"),
    (lambda it: {"parameters": {"lam": 1.0}}, "scalar dolfinx.fem.Constant"),
    (lambda it: {"parameters": {"lam": fem.Constant(it.mesh, (1.0, 2.0))}}, "scalar"),
    (lambda it: {"parameters": {"nu": fem.Constant(it.mesh, 1.0)}}, "'nu' does not appear"),
    (lambda it: {"parameters": [it.given["lam"]]}, "dictionary"),
    (lambda it: {"parameters": {"max": it.given["lam"]}}, "clashes with a built-in"),
    (lambda it: {"parameters": {**it.given, "nu": it.given["lam"]}}, "same constant"),
    (lambda it: {"outputs": {"lam": it.u * dx}}, "clashes with a parameter"),
    (lambda it: {"outputs": {"mean": it.u * it.v * dx}}, "'mean' must be scalar"),
    (lambda it: {"constraints": {"forse": it.u * dx}}, "Did you mean 'force'"),
    (lambda it: {"constraints": {"force": it.stranger * dx}}, "does not determine"),
    (lambda it: {"constraints": {"force": p2px.Phase(ufl.grad(it.u))}}, "shape"),
    (
        lambda it: {
            "parameters": {"m": (m := fem.Constant(it.mesh, 0.0))},
            "constraints": {"m": it.u * dx},
            "outputs": {"twice": m * dx},
        },
        "does not determine",
    ),
    (lambda it: {"bcs": [p2px.Dirichlet(it.other, 0)]}, "another space"),
    (lambda it: {"bcs": [fem.dirichletbc(0.0, np.zeros(0, np.int32), it.other)]}, "another space"),
    (lambda it: {"bcs": [fem.dirichletbc(0.0, np.zeros(0, np.int32), it.V)]}, "selects nothing"),
    (lambda it: {"bcs": [p2px.Dirichlet(it.V, 0, lambda x: x[0] > 9)]}, "selects nothing"),
    (lambda it: {"bcs": [p2px.Dirichlet(it.V, 0, [10**6])]}, "facet numbers"),
    (lambda it: {"bcs": [p2px.Dirichlet(it.V, (0, 1))]}, "shape"),
    (lambda it: {"bcs": [p2px.Dirichlet(it.V, it.u)]}, "contains the unknown"),
    (lambda it: {"bcs": [p2px.Dirichlet(it.V, lambda x: x[0])]}, "Write it in UFL"),
    (lambda it: {"bcs": [p2px.Dirichlet(it.V, models.gelfand().u)]}, "another mesh"),
    (lambda it: {"bcs": [p2px.Dirichlet(it.V, 0, lambda x: x[0] - 1)]}, "True or False"),
    (lambda it: {"bcs": [p2px.Dirichlet(it.V, 0, lambda x: x < 1)]}, "True or False"),
    (lambda it: {"bcs": [0.0]}, "is a float"),
    (lambda it: {"periodic": "y"}, "axes of this mesh"),
    (lambda it: {"periodic": "x"}, "selects nothing"),
    (lambda it: {"periodic": "x", "bcs": [p2px.Dirichlet(it.V, 0, lambda x: x[0] > 3)]}, "partner"),
    (lambda it: {"contraints": {}}, "Did you mean 'constraints'"),
]


@pytest.mark.parallel
@pytest.mark.parametrize(("changes", "message"), PROBLEMS)
def test_a_mistake_in_the_problem(it, changes, message):
    with pytest.raises(p2px.ProblemError, match=message):
        it.problem.replace(**changes(it))


def test_a_problem_changes_only_by_replace_which_keeps_the_defaults():
    problem = models.allen_cahn(lam=0.5)
    with pytest.raises(AttributeError, match=r"replace\(bcs="):
        problem.bcs = []
    lam = problem.parameters["lam"]
    lam.value = 0.7
    assert p2px.solve(problem.replace(parameters={"lam": lam}))["lam"] == 0.5


OPTIONS = [
    ({"bounds": (2, -2)}, "reversed"),
    ({"bounds": (1, 2)}, "outside the bounds"),
    ({"bounds": {"l2": (1, None)}}, "outside the bounds"),
    ({"bounds": {"lamb": (0, 1)}}, "Did you mean 'lam'"),
    ({"bounds": 3}, "pair"),
    ({"bounds": (0, np.nan)}, "finite"),
    ({"step": 0}, "positive"),
    ({"step": -0.1}, "direction=-1"),
    ({"max_step": np.nan}, "finite"),
    ({"step": 2, "max_step": 1}, "larger than max_step"),
    ({"max_steps": 2.5}, "whole number"),
    ({"direction": 0}, "direction"),
    ({"targets": ["one"]}, "target"),
    ({"stop": "folds"}, "Did you mean 'fold'"),
    ({"stop": 3}, "function"),
    ({"stability": "no"}, "True or False"),
    ({"stability": False, "frequencies": (0, 1)}, "Hopf"),
    ({"frequencies": (1, None)}, "finite"),
    ({"predictors": 0}, "at least 1"),
    ({"maxsteps": 3}, "Did you mean 'max_steps'"),
]


@pytest.mark.parametrize(("options", "message"), OPTIONS)
def test_a_mistake_in_the_options_is_raised_before_the_first_step(it, options, message):
    with pytest.raises(p2px.ProblemError, match=message):
        p2px.steps(it.start, "lam", **options)


CALLS = [
    (lambda it: p2px.follow(it.start, "lamda"), "Did you mean 'lam'"),
    (lambda it: p2px.follow(it.start, it.given["lam"]), "by name"),
    (lambda it: p2px.follow(it.problem, "lam"), r"p2px.solve\(problem\)"),
    (lambda it: p2px.follow([it.start], "lam"), "Pick one"),
    (lambda it: p2px.switch(it.start), "not a regular point"),
    (lambda it: p2px.track(it.start, "c"), "this one is regular"),
    (lambda it: p2px.track(it.point, "lam"), "second parameter"),
    (lambda it: p2px.normal_form(it.start), "special point"),
    (lambda it: p2px.spectrum(it.start, 0), "count"),
    (lambda it: p2px.solve(it.problem, parameters={"Lam": 1}), "Did you mean 'lam'"),
    (lambda it: p2px.solve(it.problem, lambda x: (x[0], x[0])), "components"),
    (lambda it: p2px.solve(it.problem, np.nan), "NaN"),
    (lambda it: p2px.solve(it.problem.replace(constraints={"square": it.u * dx})), "not determine"),
    (lambda it: p2px.follow(p2px.solve(models.cahn_hilliard()), "mu"), "by its constraint"),
    (lambda it: it.start["l_2"], "Did you mean 'l2'"),
]


@pytest.mark.parametrize(("call", "message"), CALLS)
def test_a_mistake_in_a_call(it, call, message):
    with pytest.raises(p2px.ProblemError, match=message):
        call(it)


def test_a_start_that_is_no_longer_a_solution_is_refused():
    problem = models.allen_cahn()
    force = problem.parameters["force"]
    problem = problem.replace(parameters={"lam": problem.parameters["lam"]})
    start = p2px.solve(problem)
    force.value = 1.0
    with pytest.raises(p2px.ProblemError, match="does not solve"):
        models.follow(start, "lam", bounds=(0, 1))


@pytest.mark.parametrize(
    ("prelude", "message"),
    [
        ("sys.modules['dolfinx'] = None", "needs DOLFINx"),
        (
            "import mpi4py.MPI, petsc4py.PETSc as P, numpy; P.ScalarType = numpy.complex128",
            "complex128",
        ),
    ],
)
def test_an_unsuitable_stack(prelude, message):
    attempt = "try: p2px.Problem\nexcept p2px.ProblemError as error: print(error)"
    code = f"import sys, p2px; {prelude}\n{attempt}"
    assert message in launch.run([sys.executable, "-c", code], timeout=60).stdout
