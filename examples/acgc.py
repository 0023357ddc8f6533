"""Allen–Cahn with global coupling: an integral of the solution in the equation.

    u_t = 0.1Δu + u + u³ - u⁵ + λ ∫u dx,  u = 0 on the boundary of (-1, 1) × (-0.9, 0.9).

The integral would make the Jacobian dense. Here it is one more unknown, `total`, which a
constraint determines, and the matrix stays sparse. Growth rates include the coupling.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import p2px

comm = MPI.COMM_WORLD


def model(cells):
    corners, area = [(-1.0, -0.9), (1.0, 0.9)], 3.6
    domain = mesh.create_rectangle(comm, corners, (cells, cells), mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 4))
    u, v = fem.Function(V), ufl.TestFunction(V)
    lam, total = fem.Constant(domain, -1.0), fem.Constant(domain, 0.0)
    rate = u + u**3 - u**5 + lam * total
    G = (0.1 * inner(grad(u), grad(v)) - rate * v) * dx(degree=10)
    return p2px.Problem(
        G,
        u,
        [p2px.Dirichlet(V, 0.0)],
        parameters={"lam": lam, "total": total},
        constraints={"total": (u - total / area) * dx},
    )


def main(cells=8):
    trivial = p2px.follow(p2px.solve(model(cells)), "lam", bounds=(-1, 1))
    pitchfork = trivial.branch_points[0]
    positive = max(p2px.switch(pitchfork), key=lambda start: start["total"])
    branch = p2px.follow(positive, "lam", bounds=(-1, 1))

    if comm.rank == 0:
        print(trivial, branch, sep="\n\n", end="\n\n")
        print(f"The branch leaves u = 0 at lambda = {pitchfork['lam']:.8f}.")

    with p2px.plot.figure("acgc.png", columns=3, widths=(3, 2, 2)) as (a, b, c):
        marks = {"A": branch.folds[0], "B": branch[-1]}
        a.margins(0.1)
        p2px.plot.diagram(trivial, branch, y="total", labels=["$u = 0$", "bump"], marks=marks, ax=a)
        a.set(xlabel=r"$\lambda$", ylabel=r"$\int u\,dx$", xticks=[-1, -0.5, 0, 0.5, 1])
        for (name, point), ax in zip(marks.items(), (b, c), strict=True):
            title = rf"{name}: $\lambda = {point['lam']:.3g}$"
            p2px.plot.solution(point, label="$u$", title=title, ax=ax)
    return trivial, branch


if __name__ == "__main__":
    main()
