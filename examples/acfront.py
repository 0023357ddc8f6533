"""Allen–Cahn fronts: a phase condition gives the speed of a travelling wave.

    u_t = Δu + λu(1 - u)(μ + u) + s u_x,  Neumann conditions on (-6, 6) × (-1, 1),

in a frame that moves with speed s. At μ = 1 a standing front grows out of a pitchfork. For other
μ it travels: on an infinite strip, the front from -μ up to 1 has s = sqrt(λ/2) (μ - 1).
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import p2px

comm = MPI.COMM_WORLD


def model(cells):
    corners = [(-6.0, -1.0), (6.0, 1.0)]
    strip = mesh.create_rectangle(comm, corners, (cells, 1), mesh.CellType.quadrilateral)
    V = fem.functionspace(strip, ("Lagrange", 4))
    u, v = fem.Function(V), ufl.TestFunction(V)
    lam, mu, s = (fem.Constant(strip, value) for value in (0.02, 1.0, 0.0))
    G = (inner(grad(u), grad(v)) - (lam * u * (1 - u) * (mu + u) + s * u.dx(0)) * v) * dx
    parameters = {"lam": lam, "mu": mu, "s": s}
    return p2px.Problem(G, u, parameters=parameters, outputs={"rise": u.dx(0) * dx})


def main(cells=32):
    problem = model(cells)
    zero = p2px.follow(p2px.solve(problem), "lam", bounds=(0, 2))
    rising = max(p2px.switch(zero.branch_points[0]), key=lambda start: start["rise"])
    standing = p2px.follow(rising, "lam", bounds=(0, 2))

    # The phase condition holds the front in place, and frees the speed.
    comoving = problem.replace(constraints={"s": p2px.Phase(problem.u.dx(0))})
    front = p2px.solve(comoving, standing[-1])
    moving = p2px.follow(front, "mu", bounds=(0.25, 2), direction="both")
    exact = np.sqrt(moving["lam"] / 2) * (moving["mu"] - 1)

    if comm.rank == 0:
        print(zero, standing, moving, sep="\n\n", end="\n\n")
        print(f"The speed is within {abs(moving['s'] - exact).max():.1e} of the formula.")

    layout = {"rows": 2, "columns": 2, "heights": (4, 1), "size": (9, 5.2)}
    with p2px.plot.figure("acfront.png", **layout) as (a, b, c, d):
        p2px.plot.diagram(zero, standing, labels=["$u = 0$", "standing front"], ax=a)
        b.plot(moving["mu"], exact, "k+", label=r"$\sqrt{\lambda/2}\,(\mu - 1)$")
        p2px.plot.diagram(moving, y="s", labels="travelling front", ax=b)
        a.set(xlabel=r"$\lambda$", ylabel=r"$\|u\|_2$", title=r"$\mu = 1$")
        b.set(xlabel=r"$\mu$", ylabel="$s$", title=r"$\lambda = 2$")
        for point, ax in ((front, c), (moving[-1], d)):
            p2px.plot.solution(point, label="$u$", title=rf"$\mu = {point['mu']:g}$", ax=ax)
    return zero, standing, moving


if __name__ == "__main__":
    main()
