"""The jobs as a careful DOLFINx user would script them, on one rank.

Pseudo-arclength continuation with a secant predictor. Each Newton iteration makes one MUMPS LU,
keeping the symbolic analysis, and solves the border by block elimination. Eigenvalues come from
SLEPc's shift-and-invert at each step. Nothing is located, and the branch job counts no unstable
modes, so the script does less than p2px does.
"""

from mpi4py import MPI

import equations
import numpy as np
import protocol
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from slepc4py import SLEPc


class Script:
    def __init__(self, model):
        self.model, self.lam, self.u = model, model.parameters["lam"], model.u.x.array
        V, variable = model.u.function_space, ufl.variable(self.lam)
        forms = [
            model.G,
            ufl.diff(ufl.replace(model.G, {self.lam: variable}), variable),
            ufl.derivative(model.G, model.u),
            ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * equations.dx,
        ]
        options = {"cffi_extra_compile_args": ["-O3"]}
        self.G, self.G_lam, self.G_u, self.mass = fem.form(forms, jit_options=options)
        self.held = np.array([dof for bc in model.bcs for dof in bc.dof_indices()[0]], np.int32)
        self.A = petsc.create_matrix(self.G_u)
        self.assemble()
        self.right, self.left = self.A.createVecs()
        self.ksp = use_mumps(PETSc.KSP().create(MPI.COMM_WORLD))
        self.ksp.setOperators(self.A)
        self.M = self.eps = None

    def assemble(self):
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.G_u, bcs=self.model.bcs)
        self.A.assemble()

    def vector(self, form):
        values = fem.assemble_vector(form).array.copy()
        values[self.held] = 0
        return values

    def solve(self, values):
        self.right.array[:] = values
        self.ksp.solve(self.right, self.left)
        return self.left.array.copy()

    def newton(self, normal=None, tolerance=protocol.RESIDUAL):
        """Converge at fixed λ, or within the plane through here that has this normal."""
        for _ in range(20):
            residual = self.vector(self.G)
            if np.linalg.norm(residual) < tolerance:
                return
            self.assemble()
            change = -self.solve(residual)
            if normal is not None:
                slope = -self.solve(self.vector(self.G_lam))
                dlam = -(normal[:-1] @ change) / (normal[:-1] @ slope + normal[-1])
                self.lam.value += dlam
                change += dlam * slope
            self.u += change
        raise RuntimeError("Newton's method did not converge")

    def steps(self, step):
        nodes = self.u.size / self.model.u.function_space.dofmap.index_map_bs
        weights = np.append(np.full(self.u.size, protocol.WEIGHT / nodes), 1)
        self.assemble()
        direction = np.sign(step) * np.append(-self.solve(self.vector(self.G_lam)), 1)
        while True:
            last = np.append(self.u, self.lam.value)
            direction *= abs(step) / np.sqrt(weights @ direction**2)
            self.u += direction[:-1]
            self.lam.value += direction[-1]
            self.newton(weights * direction)
            direction = np.append(self.u, self.lam.value) - last
            yield direction

    def growth_rates(self):
        if self.eps is None:
            self.M = petsc.assemble_matrix(self.mass)
            self.M.assemble()
            self.M.zeroRowsColumns(self.held, 0.0)
            self.eps = SLEPc.EPS().create(MPI.COMM_WORLD)
            self.eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
            self.eps.setDimensions(protocol.EIGENVALUES)
            self.eps.setTarget(0.0)
            self.eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            self.eps.setTolerances(1e-6)
            self.eps.getST().setType("sinvert")
            use_mumps(self.eps.getST().getKSP())
        self.assemble()
        self.eps.setOperators(self.A, self.M)
        self.eps.solve()
        rates = [-self.eps.getEigenvalue(i).real for i in range(protocol.EIGENVALUES)]
        return sorted(rates, reverse=True)

    def land(self, value, end, slope):
        def value_at(lam):
            self.lam.value = lam
            self.newton(tolerance=1e-11)
            return value()

        return protocol.land(value_at, end, float(self.lam.value), slope)

    def follow(self, step, is_done, eigenvalues):
        """The measurements, and the last step taken."""
        with protocol.clock() as result:
            for count, taken in enumerate(self.steps(step), start=1):
                if eigenvalues:
                    self.growth_rates()
                if is_done():
                    result.update(steps=count, unknowns=self.model.unknowns)
                    return result, taken
                if count > 200:
                    break
        raise RuntimeError("the branch did not reach its end")


def use_mumps(ksp, kind="lu"):
    ksp.setType("preonly")
    ksp.getPC().setType(kind)
    ksp.getPC().setFactorSolverType("mumps")
    ksp.setErrorIfNotConverged(True)
    return ksp


def branch(size, eigenvalues=False):
    script = Script(equations.gelfand(size))
    result, taken = script.follow(
        protocol.GELFAND_STEP, lambda: script.u.max() >= protocol.GELFAND_END, eigenvalues
    )
    slope = taken[script.u.argmax()] / taken[-1]
    answers = {"lam": script.land(script.u.max, protocol.GELFAND_END, slope)}
    if eigenvalues:
        answers["eigenvalues"] = script.growth_rates()
    return result | {"answers": answers}


def hexagons(size):
    script = Script(equations.hexagons(size))
    script.newton()
    u = script.u[::2]
    result, taken = script.follow(
        protocol.HEXAGONS_STEP, lambda: u.min() >= protocol.HEXAGONS_END, eigenvalues=True
    )
    lam = script.land(u.min, protocol.HEXAGONS_END, taken[2 * u.argmin()] / taken[-1])
    return result | {"answers": {"lam": lam, "max": u.max()}}


def integrate(size):
    """p2px's linearly implicit BDF2, but with a new Jacobian and LU in each step."""
    script, shift = Script(equations.hexagons(size)), 1.5 / protocol.DT
    M, u = petsc.assemble_matrix(script.mass), script.u
    M.assemble()

    def implicit(guess, base):
        u[:] = guess
        script.assemble()
        script.A.axpy(shift, M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        script.right.array[:] = shift * (guess - base)
        M.mult(script.right, script.left)
        return guess - script.solve(script.left.array + script.vector(script.G))

    previous = u.copy()
    first = implicit(previous, previous)
    now = (first + implicit(first, first)) / 2
    with protocol.clock() as result:  # without the symbolic analysis
        for _ in range(protocol.COMPARED_STEPS - 1):
            previous, now = now, implicit(2 * now - previous, (4 * now - previous) / 3)
    return result | {"steps": protocol.COMPARED_STEPS - 1, "answers": {"max": now[::2].max()}}


def factorisation(size):
    """One LDLᵀ of the Gelfand problem's Jacobian: the yardstick for growth."""
    script = Script(equations.gelfand(size))
    script.A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    with protocol.clock() as result:
        use_mumps(script.ksp, "cholesky").setUp()
    return result | {"steps": 1, "unknowns": script.model.unknowns}


if __name__ == "__main__":
    protocol.main([branch, hexagons, integrate, factorisation])
