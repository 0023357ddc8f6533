"""The jobs in pyoomph, at its fastest: Pardiso, optimised C code and exact second derivatives."""

import protocol
from pyoomph import DirichletBC, Equations, Problem, RectangularQuadMesh
from pyoomph.expressions import exp, grad, partial_t, var_and_test, weak


class Combustion(Equations):
    def __init__(self, source):
        super().__init__()
        self.source = source

    def define_fields(self):
        self.define_scalar_field("u", "C2")

    def define_residuals(self):
        u, v = var_and_test("u")
        self.add_residual(weak(partial_t(u) - self.source(u), v) + weak(grad(u), grad(v)))


class Gelfand(Problem):
    def __init__(self, size, for_folds=False):
        super().__init__()
        self.cells, self.for_folds = protocol.square_cells(size), for_folds
        self.lam, self.mu = self.define_global_parameter(lam=0, mu=0)
        self.newton_solver_tolerance = protocol.RESIDUAL
        self.quiet()
        self.set_linear_solver("pardiso")
        self.set_eigensolver("spectra")  # faster here than ARPACK
        self.set_c_compiler("system").optimize_for_max_speed()
        if for_folds:
            self.setup_for_stability_analysis(analytic_hessian=True)

    def define_problem(self):
        def source(u):
            return self.lam * exp(u / (1 + self.mu * u) if self.for_folds else u)

        self.add_mesh(RectangularQuadMesh(N=self.cells))
        sides = DirichletBC(u=0) @ ["left", "right", "top", "bottom"]
        self.add_equations((Combustion(source) + sides) @ "domain")

    def start(self):
        self.solve()
        self.set_arc_length_parameter(scale_arc_length=False)
        self._set_arc_length_theta_sqr(protocol.WEIGHT / self.ndof())

    def peak(self):
        return self.get_current_dofs()[0].max()

    def peak_at(self, lam):
        self.lam.value = lam
        self.solve(newton_solver_tolerance=1e-13)
        return self.peak()

    def growth_rates(self):
        rates, _ = self.solve_eigenproblem(protocol.EIGENVALUES, quiet=True)
        return sorted(rates.real, reverse=True)

    def counts(self, steps):
        return {"steps": steps, "unknowns": (2 * self.cells + 1) ** 2}


def branch(size, eigenvalues=False):
    with Gelfand(size) as problem:
        problem.start()
        path = [(0.0, 0.0)]
        with protocol.clock() as result:
            while path[-1][1] < protocol.GELFAND_END:
                problem.arclength_continuation("lam", protocol.GELFAND_STEP)
                path.append((problem.lam.value, problem.peak()))
                if eigenvalues:
                    problem.growth_rates()
        (lam0, peak0), (lam1, peak1) = path[-2:]
        slope = (peak1 - peak0) / (lam1 - lam0)
        answers = {"lam": protocol.land(problem.peak_at, protocol.GELFAND_END, lam1, slope)}
        if eigenvalues:
            answers["eigenvalues"] = problem.growth_rates()
        return result | problem.counts(len(path) - 1) | {"answers": answers}


def fold_curve(size):
    with Gelfand(size, for_folds=True) as problem:
        problem.start()
        while problem.peak() < 1.3:  # the fold is at 1.39
            problem.arclength_continuation("lam", protocol.GELFAND_STEP)
        problem.solve_eigenproblem(1, quiet=True)
        problem.sparse_assembly_method = "maps"
        problem.activate_bifurcation_tracking("lam", "fold")
        problem.solve()
        with protocol.clock() as result:
            for step in range(1, protocol.MU_STEPS + 1):
                problem.mu.value = protocol.MU_END * step / protocol.MU_STEPS
                problem.solve()
        problem.solve(newton_solver_tolerance=1e-12)
        return result | problem.counts(protocol.MU_STEPS) | {"answers": {"lam": problem.lam.value}}


if __name__ == "__main__":
    protocol.main([branch, fold_curve])
