"""The fold of the Gelfand problem on an interval, a square or a cube.

    u_t = Δu + λ exp(u),  u = 0 on the boundary of (0, 1)^d.

There is no solution beyond λ = 3.5138307191 in 1D, 6.808124423 in 2D and about 9.900 in 3D.

    python gelfand.py                                        # 1D and 2D
    python gelfand.py 3                                      # 3D, with GMRES and multigrid
    mpirun -n 2 python gelfand.py 3 --cells 101 --degree 1   # a million unknowns
"""

import argparse

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import p2px

comm = MPI.COMM_WORLD


def model(dimension, cells, degree):
    if dimension == 1:
        box = mesh.create_unit_interval(comm, cells)
    elif dimension == 2:
        box = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    else:
        box = mesh.create_unit_cube(comm, cells, cells, cells, mesh.CellType.hexahedron)
    V = fem.functionspace(box, ("Lagrange", degree))
    u, v = fem.Function(V), ufl.TestFunction(V)
    lam = fem.Constant(box, 0.0)
    G = (inner(grad(u), grad(v)) - lam * ufl.exp(u) * v) * ufl.dx(degree=2 * degree + 1)
    # An LU factorisation of a large 3D problem does not fit in memory.
    solver = {"ksp_type": "gmres", "pc_type": "gamg"} if dimension == 3 else None
    bcs = [p2px.Dirichlet(V, 0.0)]
    return p2px.Problem(G, u, bcs, parameters={"lam": lam}, petsc_options=solver)


def main(dimensions=(1, 2), cells=None, degree=2):
    branches = {}
    for d in dimensions:
        problem = model(d, cells or {1: 100, 2: 32, 3: 8}[d], degree)
        branches[d] = p2px.follow(p2px.solve(problem), "lam", bounds={"max": (None, 4)})
        fold = branches[d].folds[0]
        if comm.rank == 0:
            print(f"{d}D, {fold.unknowns} unknowns: fold at lambda = {fold['lam']:.8f}")
            print(branches[d], end="\n\n")

    with p2px.plot.figure("gelfand.png", columns=1 + len(branches)) as (first, *others):
        labels = [f"{d}D" for d in branches]
        names = {"xlabel": r"$\lambda$", "ylabel": r"$\max\,u$"}
        p2px.plot.diagram(*branches.values(), y="max", labels=labels, ax=first, **names)
        for branch, ax in zip(branches.values(), others, strict=True):
            title = rf"fold at $\lambda = {branch.folds[0]['lam']:.4f}$"
            p2px.plot.solution(branch.folds[0], label="$u$", title=title, ax=ax)
    return branches


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("dimension", type=int, nargs="?", choices=(1, 2, 3), help="default: 1, 2")
    parser.add_argument("--cells", type=int, help="along each side")
    parser.add_argument("--degree", type=int, default=2, help="of the elements; default: 2")
    given = parser.parse_args()
    main([given.dimension] if given.dimension else (1, 2), given.cells, given.degree)
