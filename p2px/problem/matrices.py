"""The sparse matrices of one run, assembled in place."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from p2px.linalg.factors import SingularMatrixError
from p2px.linalg.inverse import Factorisation
from p2px.linalg.layout import Array
from p2px.linalg.matrix import Matrix, each
from p2px.linalg.options import SolverOptions
from p2px.linalg.solver import Solver
from p2px.problem.assembly import MatrixAssembler
from p2px.problem.blocks import innermost
from p2px.problem.calculus import contains
from p2px.problem.forms import Forms, Key
from p2px.problem.near_null import with_near_null_space
from p2px.statistics import Statistics


class Matrices:
    """The Jacobian, mass and damping matrices on the free unknowns, at the state that is set."""

    def __init__(self, forms: Forms, statistics: Statistics, use_mass: bool) -> None:
        self._forms = forms
        self._statistics = statistics
        problem, space = forms.problem, forms.space
        self._dynamics = problem._dynamics if use_mass else {}
        self._mats: dict[Key, tuple[MatrixAssembler, Any]] = {}
        self._kept: dict[str, tuple[list[float], Matrix]] = {}
        self._definite: tuple[Matrix, bool] | None = None
        self._probes = np.array([space.random(1001), space.random(1002)])
        whole = space.V.spaces[0]
        subspaces = [whole.sub(index) for index in range(whole.num_sub_spaces)]
        subspaces = space.V.spaces if len(space.V.spaces) > 1 else subspaces
        ends = np.cumsum([len(list(innermost(subspace))) for subspace in subspaces])
        field = np.searchsorted(ends, space.components, side="right")
        fields = [np.flatnonzero(field == index) for index in range(len(subspaces))]
        options = SolverOptions(problem.petsc_options, space.V.mesh.topology.dim, fields)
        options = with_near_null_space(options, space, space.V.mesh.geometry.dim)
        self.solver = Solver(options, statistics)

    def jacobian(self) -> Matrix:
        """Assemble G_u. It replaces the last one."""
        return self._assemble(("jacobian",))

    def mass(self) -> tuple[Matrix, bool]:
        """The mass matrix, assembled again only if it has changed, and whether it is definite."""
        if "mass" not in self._dynamics:
            return self._current("product"), True
        matrix = self._current("mass")
        if self._definite is None or self._definite[0] is not matrix:
            self._definite = matrix, self._is_definite(matrix)
        return self._definite

    def damping(self) -> Matrix | None:
        """The damping matrix, if there is one, assembled again only if it has changed."""
        return self._current("damping") if "damping" in self._dynamics else None

    def project(self, row: Array) -> Array:
        """The function whose L² products with the basis are `row`."""
        if ("product",) not in self._mats:
            self._assemble(("product",))
        ksp = PETSc.KSP().create(self._forms.space.comm)
        ksp.setOperators(self._mats["product",][1])
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-10, atol=0.0)
        # The matrix lacks the term of rank one that takes out each gauge's mean.
        space = self._forms.space
        means = [space.restrict(gauge.mean, centred=False) for gauge in space.gauges]
        projection, *responses = each(ksp.solve, *self._work, np.array([row, *means]))
        ksp.destroy()
        for gauge, mean, response in zip(space.gauges, means, responses, strict=True):
            on_projection, on_response = space.layout.dot(mean, np.array([projection, response]))
            projection += response * on_projection / (1 / gauge.volume - on_response)
        return np.asarray(projection)

    @cached_property
    def mass_contains_unknown(self) -> bool:
        """Whether the mass, inertia or damping form depends on the state."""
        return contains(list(self._dynamics.values()), self._forms.problem.u)

    def destroy(self) -> None:
        """Free the matrices and factorisations now. Collective."""
        for full, reduced in self._mats.values():
            reduced.destroy()
            full.destroy()
        self._mats.clear()
        self._kept.clear()
        self._definite = None
        self.solver.destroy(self._forms.space.comm)

    @cached_property
    def _dependence(self) -> dict[str, tuple[list[Any], bool]]:
        """For each form of the dynamics: its parameters, and whether it contains the unknown."""
        problem, own = self._forms.problem, self._forms.constants
        return {
            role: (
                [own[name] for name, each in problem._constants.items() if contains(form, each)],
                contains(form, problem.u),
            )
            for role, form in self._dynamics.items()
        }

    def _current(self, role: str) -> Matrix:
        constants, contains_unknown = self._dependence.get(role, ([], False))
        values = [float(constant.value) for constant in constants]
        if role not in self._kept or self._kept[role][0] != values or contains_unknown:
            self._kept[role] = values, self._assemble((role,))
        return self._kept[role][1]

    @cached_property
    def _work(self) -> tuple[Any, Any]:
        work: tuple[Any, Any] = next(iter(self._mats.values()))[1].createVecs()
        return work

    def _assemble(self, key: Key) -> Matrix:
        space = self._forms.space
        self._forms.compiled(key)  # so that compiling is not counted as assembly
        with self._statistics._timing("assembly"):
            full, reduced = self._mats.get(key) or (self._forms.matrix(key), None)
            self._mats[key] = (full, space.reduce(full.assemble(), reduced))
        return Matrix(self._mats[key][1], space.layout, self._work, self._probes)

    def _is_definite(self, mass: Matrix) -> bool:
        if mass.layout.sum(np.count_nonzero(mass.diagonal <= 0)) or not mass.is_symmetric:
            return False
        if not self.solver.options.direct:
            return False  # the general eigensolver serves, and costs less than this test
        # A semidefinite matrix has pivots that are zero up to rounding: lower them to be sure.
        lowered = mass.mat.copy()
        diagonal = lowered.getDiagonal()
        diagonal.scale(1 - 1e-10)
        lowered.setDiagonal(diagonal)
        factor = Factorisation(lowered, self.solver.options, self._statistics)
        try:
            factor.update(symmetric=True)
        except SingularMatrixError:
            return False
        finally:
            diagonal.destroy()
            factor.destroy()
        return factor.negatives == 0
