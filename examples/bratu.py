"""Bratu's problem with no flux: tracking a branch point, and switching from its curve.

    u_t = cΔu - 10(u - λ exp(u)),  Neumann conditions on (-1/2, 1/2)²,  c = 1 at first.

Constant solutions have λ = u exp(-u), with a fold at 1/e. The mode (m, n) leaves them at
u = 1 + cπ²(m² + n²)/10: first (1, 0) and (0, 1) together, then (1, 1) alone.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import p2px

comm = MPI.COMM_WORLD


def model(cells):
    corners = [(-0.5, -0.5), (0.5, 0.5)]
    square = mesh.create_rectangle(comm, corners, (cells, cells), mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("Lagrange", 4))
    u, v = fem.Function(V), ufl.TestFunction(V)
    lam, c = fem.Constant(square, 0.0), fem.Constant(square, 1.0)
    G = (c * inner(grad(u), grad(v)) + 10 * (u - lam * ufl.exp(u)) * v) * dx(degree=10)
    return p2px.Problem(G, u, parameters={"lam": lam, "c": c})


def main(cells=6):
    bounds = {"max": (None, 4.5)}
    constant = p2px.follow(p2px.solve(model(cells)), "lam", bounds=bounds)
    double, simple = constant.branch_points

    # Eight half-branches leave the double point: four turns each of two shapes.
    starts = sorted(p2px.switch(double), key=lambda start: start["max"])
    side, corner = (p2px.follow(start, "lam", bounds=bounds) for start in (starts[0], starts[-1]))

    curve = p2px.track(simple, "c", bounds=(0.75, 1))
    diagonal = p2px.follow(p2px.switch(curve[-1])[0], "lam", bounds=bounds)
    height = 1 + curve["c"] * np.pi**2 / 5
    exact = height * np.exp(-height)

    if comm.rank == 0:
        print(constant, side, corner, curve, diagonal, sep="\n\n", end="\n\n")
        print(f"The tracked point is within {abs(curve['lam'] - exact).max():.1e} of the formula.")

    with p2px.plot.figure("bratu.png", rows=2, columns=2, size=(9, 7.5)) as (a, b, c, d):
        labels = ["constant", "side", "corner", "diagonal, $c = 0.75$"]
        marks = {"A": corner[-1], "B": diagonal[-1]}
        a.margins(0.1)
        p2px.plot.diagram(
            constant, side, corner, diagonal, y="max", labels=labels, marks=marks, ax=a
        )
        b.plot(curve["c"], exact, "k+", label="formula")
        p2px.plot.diagram(curve, labels="branch point (1, 1)", ax=b)
        for (name, point), ax in zip(marks.items(), (c, d), strict=True):
            title = rf"{name}: $\lambda = {point['lam']:.3g}$"
            p2px.plot.solution(point, label="$u$", title=title, ax=ax)
        a.set(xlabel=r"$\lambda$", ylabel=r"$\max\,u$")
        b.set(xlabel="$c$", ylabel=r"$\lambda$")
    return constant, starts, side, corner, curve, diagonal


if __name__ == "__main__":
    main()
