"""Chemotaxis: a quasilinear system, and the patterns that leave its uniform state.

    u_t = DΔu - λ∇·(u∇v) + ru(1 - u),
    v_t = Δv + u/(1 + u) - v,

with D = 1/4, r = 1.52 and Neumann conditions on (0, 4) × (0, 1). The mode with wave number k
leaves (u, v) = (1, 1/2) at λ = 4(Dk² + r)(k² + 1)/k².
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import p2px

comm = MPI.COMM_WORLD
D, R = 0.25, 1.52


def model(cells):
    corners = [(0.0, 0.0), (4.0, 1.0)]
    domain = mesh.create_rectangle(comm, corners, (4 * cells, cells), mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 4, (2,)))
    w = fem.Function(V)
    (u, v), (p, q) = ufl.split(w), ufl.TestFunctions(V)
    lam = fem.Constant(domain, 11.0)
    dx = ufl.dx(degree=10)
    G = (inner(D * grad(u) - lam * u * grad(v), grad(p)) - R * u * (1 - u) * p) * dx
    G += (inner(grad(v), grad(q)) - (u / (1 + u) - v) * q) * dx
    # A mean of u - 1 near the origin. Unlike a norm, it tells a pattern from its negative.
    x, y = ufl.SpatialCoordinate(domain)
    corner = (u - 1) * 25 * ufl.exp(-5 * (x + y)) * dx
    return p2px.Problem(G, w, parameters={"lam": lam}, outputs={"corner": corner})


def main(cells=3):
    uniform = p2px.follow(p2px.solve(model(cells), (1.0, 0.5)), "lam", bounds=(11, 18))
    starts = [max(p2px.switch(point), key=lambda p: p["corner"]) for point in uniform.branch_points]
    patterns = [p2px.follow(start, "lam", bounds=(11, 18)) for start in starts]

    if comm.rank == 0:
        print(uniform, *patterns, sep="\n\n")

    strongest = [max(branch, key=lambda point: point["corner"]) for branch in patterns]
    marks = dict(zip("ABCD", strongest, strict=True))
    layout = {"rows": 3, "columns": 2, "heights": (4, 1, 1), "size": (9, 7.5)}
    with p2px.plot.figure("chemtax.png", **layout) as (whole, detail, *others):
        names = {"y": "corner", "xlabel": r"$\lambda$", "ylabel": "$u - 1$ near the origin"}
        p2px.plot.diagram(uniform, *patterns, marks=marks, ax=whole, **names)
        p2px.plot.diagram(uniform, *patterns, marks=marks, legend=False, ax=detail, **names)
        detail.set(title="detail", xlim=(17.3, 17.65), ylim=(-0.2, 0.2))
        for (name, point), ax in zip(marks.items(), others, strict=True):
            title = rf"{name}: $\lambda = {point['lam']:.2f}$"
            p2px.plot.solution(point, label="$u$", title=title, ax=ax)
    return uniform, patterns


if __name__ == "__main__":
    main()
