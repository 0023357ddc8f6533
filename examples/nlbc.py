"""A nonlinear boundary condition on a disk, from population genetics.

    u_t = Δu in the unit disk,  ∂u/∂n + λ(0.5 + x + y) u(1 - u) = 0 on the circle.

u = 0 and u = 1 are solutions for every λ, and at λ = 0 so is every constant. As u is a gene
frequency, the branch of interest is the one with 0 < u < 1. The mesh needs gmsh.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import p2px


def model(h):
    disk = p2px.domains.disk(1.0, h, order=3).mesh
    V = fem.functionspace(disk, ("Lagrange", 3))
    u, v = fem.Function(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(disk)
    lam = fem.Constant(disk, -2.0)
    G = inner(grad(u), grad(v)) * dx + lam * (0.5 + x + y) * u * (1 - u) * v * ds
    return p2px.Problem(G, u, parameters={"lam": lam}, outputs={"mean": u / ufl.pi * dx})


def main(h=0.15):
    zero = p2px.follow(p2px.solve(model(h)), "lam", bounds=(-2, 2))
    *_, at_zero, onset = zero.branch_points
    form = p2px.normal_form(onset)

    bounds = {"lam": (-2, 2), "mean": (-0.4, 1.2)}
    constants = [p2px.follow(start, "lam", bounds=bounds) for start in p2px.switch(at_zero)]
    starts = sorted(p2px.switch(onset), key=lambda start: start["lam"])
    left, right = (p2px.follow(start, "lam", bounds=bounds) for start in starts)

    if MPI.COMM_WORLD.rank == 0:
        print(zero, *constants, left, right, sep="\n\n", end="\n\n")
        print(f"The branch point at lambda = {onset['lam']:.8f} is {form.type}.")
        print(f"To its right, {right['min'].min():.2g} <= u <= {right['max'].max():.6f}.")

    with p2px.plot.figure("nlbc.png", columns=3, widths=(3, 2, 2)) as (a, b, c):
        labels = ["$u = 0$", "constants", "$0 < u < 1$", "$u < 0$"]
        marks = {"A": right[-1], "B": left[-1]}
        a.margins(0.08)
        p2px.plot.diagram(zero, constants, right, left, y="mean", labels=labels, marks=marks, ax=a)
        a.set(xlabel=r"$\lambda$", ylabel="mean of $u$")
        for (name, point), ax in zip(marks.items(), (b, c), strict=True):
            title = rf"{name}: $\lambda = {point['lam']:.3g}$"
            p2px.plot.solution(point, label="$u$", title=title, ax=ax)
    return zero, form, constants, left, right


if __name__ == "__main__":
    main()
