"""Buckling of a von Kármán plate, with mode jumping when its loaded sides are clamped.

The deflection v and the stress function w of a plate under the load λ along x satisfy

    Δ²v + λv_xx = [v, w],    Δ²w = -[v, v]/2,    [v, w] = v_xx w_yy - 2 v_xy w_xy + v_yy w_xx,

with w = Δw = 0 on the boundary. A side is simply supported (v = Δv = 0) or clamped (v = v_n = 0).
The mixed form has four fields: v, w and their Laplacians. Only v has a time derivative, so the
stable states are the minima of the elastic energy.

Simply supported on (0, 2) × (0, 1), the plate buckles at λ = π²(m/2 + 2/m)² for m = 1, 2, ...
A shorter plate with clamped ends starts with one buckle, and jumps to two as the load grows.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import p2px

comm = MPI.COMM_WORLD


def bracket(v, w):
    return ufl.inner(ufl.cofac(grad(grad(v))), grad(grad(w)))


def plate(corners, cells, degree, clamped):
    rectangle = mesh.create_rectangle(
        comm, corners, (2 * cells, cells), mesh.CellType.quadrilateral
    )
    V = fem.functionspace(rectangle, ("Lagrange", degree, (4,)))
    u, lam = fem.Function(V), fem.Constant(rectangle, 0.0)
    (v, w, lap_v, lap_w), (p, q, r, s) = ufl.split(u), ufl.TestFunctions(V)
    dx = ufl.dx(degree=2 * degree + 2)

    G = -(dot(grad(lap_v), grad(p)) + lam * v.dx(0) * p.dx(0) + bracket(v, w) * p) * dx
    G += (dot(grad(lap_w), grad(q)) - bracket(v, v) / 2 * q) * dx
    G -= (dot(grad(v), grad(r)) + lap_v * r) * dx  # where Δv is left free, v_n = 0 is natural
    G += (dot(grad(w), grad(s)) + lap_w * s) * dx

    def long_sides(x):
        return np.isclose(x[1], corners[0][1]) | np.isclose(x[1], corners[1][1])

    bcs = [p2px.Dirichlet(V.sub(i), 0.0) for i in (0, 1, 3)]
    bcs.append(p2px.Dirichlet(V.sub(2), 0.0, where=long_sides if clamped else None))
    mass = ufl.TrialFunctions(V)[0] * p * dx
    outputs = {"peak": lambda u: comm.allreduce(abs(u.x.array[::4]).max(), op=MPI.MAX)}  # of |v|
    return p2px.Problem(G, u, bcs, parameters={"lam": lam}, mass=mass, outputs=outputs)


def main(cells=4, degree=4):
    """`cells` is the number across the plate."""
    supported = plate([(0, 0), (2, 1)], cells, degree, clamped=False)
    loads = p2px.follow(p2px.solve(supported), "lam", bounds=(0, 65))

    corner = np.array([0.8 * np.pi, np.pi / 2])
    clamped = plate([-corner, corner], cells, degree, clamped=True)
    flat = p2px.follow(p2px.solve(clamped), "lam", bounds=(0, 8.5))

    def leave(point, **options):
        # The halves of each pitchfork are mirror images, so one will do.
        return p2px.follow(p2px.switch(point)[0], "lam", bounds=(0, 8.5), **options)

    one, two = leave(flat.branch_points[0]), leave(flat.branch_points[1])
    mixed = leave(one.branch_points[0], stop="branch")
    if comm.rank == 0:
        print("Simply supported:", loads, "Clamped:", flat, one, two, mixed, sep="\n\n")

    marks = {"A": one.branch_points[0], "B": mixed[len(mixed) // 2], "C": two[-1]}
    names = ["flat", "one buckle", "two buckles", "mixed"]
    with p2px.plot.figure("vkplate.png", rows=2, columns=2, size=(9, 6.5)) as (a, *others):
        a.set_xlim(5, 8.8)
        branches = flat, one, two, mixed
        p2px.plot.diagram(
            *branches,
            y="peak",
            labels=names,
            marks=marks,
            xlabel=r"$\lambda$",
            ylabel=r"$\max |v|$",
            ax=a,
        )
        for (name, point), ax in zip(marks.items(), others, strict=True):
            title = rf"{name}: $\lambda = {point['lam']:.3f}$"
            p2px.plot.solution(
                point, 0, label="$v$", limits=(-3.5, 3.5), cmap="RdBu_r", title=title, ax=ax
            )
    return loads, flat, one, two, mixed


if __name__ == "__main__":
    main()
