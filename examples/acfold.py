"""Allen–Cahn: a subcritical pitchfork, its fold, and the fold's curve in a second parameter.

    u_t = cΔu + λu + u³ - γu⁵,  u = 0 on the boundary of (-1, 1) × (-0.9, 0.9),

with c = 0.25 and γ = 1 at first. Branches leave u = 0 at λ = cπ²(m²/4 + n²/3.24).
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import p2px

comm = MPI.COMM_WORLD


def model(cells):
    corners = [(-1.0, -0.9), (1.0, 0.9)]
    domain = mesh.create_rectangle(comm, corners, (cells, cells), mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 4))
    u, v = fem.Function(V), ufl.TestFunction(V)
    lam, c, gamma = (fem.Constant(domain, value) for value in (0.5, 0.25, 1.0))
    G = (c * inner(grad(u), grad(v)) - (lam * u + u**3 - gamma * u**5) * v) * dx(degree=10)
    parameters = {"lam": lam, "c": c, "gamma": gamma}
    return p2px.Problem(G, u, [p2px.Dirichlet(V, 0.0)], parameters=parameters)


def main(cells=8):
    trivial = p2px.follow(p2px.solve(model(cells)), "lam", bounds=(0.5, 4))
    pitchfork = trivial.branch_points[0]
    form = p2px.normal_form(pitchfork)
    positive = max(p2px.switch(pitchfork), key=lambda start: start["max"])
    first = p2px.follow(positive, "lam", bounds=(1, 4), targets=[3.5, 4])
    fold = first.folds[0]

    # Any point is a start in any parameter.
    in_c = p2px.follow(first.targets[0], "c", bounds=(0.1, 0.25))

    # Track the fold in γ, and leave its curve at γ = 0.5.
    folds = p2px.track(fold, "gamma", bounds=(0.4, 3), direction="both", targets=[0.5])
    bounds = {"lam": (None, 4), "max": (0.02, None)}
    second = p2px.follow(folds.targets[0], "lam", bounds=bounds, direction="both")

    if comm.rank == 0:
        print(trivial, first, in_c, folds, second, sep="\n\n", end="\n\n")
        print(f"The first branch point is a {form.type} of curvature {form.curvature:.8f}.")
        print(f"Its branch folds at lambda = {fold['lam']:.8f}, with max u = {fold['max']:.8f}.")

    with p2px.plot.figure("acfold.png", rows=2, columns=2, size=(9, 7.5)) as (a, b, c, d):
        labels = ["$u = 0$", r"$\gamma = 1$", r"$\gamma = 0.5$"]
        marks = {"A": first.targets[0]}
        p2px.plot.diagram(trivial, first, second, labels=labels, marks=marks, ax=a)
        p2px.plot.diagram(folds, ax=b)
        c.margins(0.1)
        p2px.plot.diagram(in_c, marks=marks | {"B": in_c[-1]}, ax=c)
        p2px.plot.solution(in_c[-1], label="$u$", title=r"B: $\lambda = 3.5$, $c = 0.1$", ax=d)
        a.set(xlabel=r"$\lambda$", ylabel=r"$\|u\|_2$")
        b.set(xlabel=r"$\gamma$", ylabel=r"$\lambda$ at the fold")
        c.set(xlabel="$c$", ylabel=r"$\|u\|_2$")
    return trivial, form, first, in_c, folds, second


if __name__ == "__main__":
    main()
