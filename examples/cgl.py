"""Periodic orbits of the complex Ginzburg-Landau equation, and those that branch from them.

    A_t = (1 + 2i) A'' + (r + i) A - (1 - i)|A|²A

on (0, 2π) with no flux, for A = u + iv. Uniform orbits with |A|² = r leave the Hopf point r = 0.
At r = 5/8 they lose their stability to orbits that are not uniform.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import inner

import p2px
from p2px.plot.orbits import multipliers, spacetime


def times(a, b, A):
    """(a + ib) A, as a pair of real numbers."""
    return ufl.as_vector([a * A[0] - b * A[1], b * A[0] + a * A[1]])


def ginzburg_landau(cells):
    domain = mesh.create_interval(MPI.COMM_WORLD, cells, [0, 2 * np.pi])
    V = fem.functionspace(domain, ("Lagrange", 3, (2,)))
    A, test = fem.Function(V), ufl.TestFunction(V)
    r = fem.Constant(domain, -0.2)

    square = inner(A, A)
    G = inner(times(1, 2, A.dx(0)), test.dx(0)) - inner(times(r - square, 1 + square, A), test)
    return p2px.Problem(G * ufl.dx, A, parameters={"r": r})


def main(cells=16):
    zero = p2px.follow(p2px.solve(ginzburg_landau(cells)), "r", bounds=(-0.2, 0.2))
    [start] = p2px.switch(zero.hopf_points[0])
    uniform = p2px.follow(start, "r", bounds=(0, 1), targets=[0.5], eigenvalues=6)

    # The two starts are mirror images.
    left, _ = p2px.switch(uniform.branch_points[0])
    patterned = p2px.follow(left, "r", bounds=(0, 1), eigenvalues=6)

    if MPI.COMM_WORLD.rank == 0:
        print(uniform, patterned, sep="\n\n")

    with p2px.plot.figure("cgl.png", columns=3) as (branches, cycle, circle):
        p2px.plot.diagram(zero, uniform, patterned, y="max", ylabel="max of $u$", ax=branches)
        spacetime(patterned[-1], label="$u$", ax=cycle)
        multipliers(uniform[-1], title="uniform orbit, r = 1", ax=circle)
    return uniform, patterned


if __name__ == "__main__":
    main()
