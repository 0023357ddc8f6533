"""A front between stripes and hexagons in Schnakenberg's model: in time, and then as it snakes.

    u_t =    Δu - u + u²v
    v_t = 60 Δv + λ - u²v

with Neumann conditions on a long strip. At λ = 2.8 the front forms, but it does not stand: these
hexagons end in a fold at λ = 2.779, and the stripes slowly take over. At λ = 2.7 it is pinned.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import p2px

K = np.sqrt(np.sqrt(2) - 1)  # the critical wave number


def schnakenberg(cells, degree):
    corners = 2 * np.pi / K * np.array([[-4, 0], [4, 1 / np.sqrt(3)]])
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", degree, (2,)))
    w, test = fem.Function(V), ufl.TestFunction(V)
    lam = fem.Constant(domain, 2.8)

    u, v = w
    flux = ufl.as_tensor([grad(u), 60 * grad(v)])
    reaction = ufl.as_vector([u**2 * v - u, lam - u**2 * v])
    dx = ufl.dx(degree=2 * degree + 2)
    G = (inner(flux, grad(test)) - inner(reaction, test)) * dx
    # Stripes do not vary in y, so this measures the room that the hexagons take.
    return p2px.Problem(G, w, parameters={"lam": lam}, outputs={"spots": u.dx(1) ** 2 * dx})


def stripes_and_hexagons(x):
    stripes = np.cos(K * x[0])
    hexagons = stripes + 2 * np.cos(K * x[0] / 2) * np.cos(np.sqrt(3) * K * x[1] / 2)
    pattern = np.where(x[0] < -np.pi / K / 2, 1.5 * stripes, 0.7 * hexagons)
    return [2.8 + pattern, 1 / 2.8 - 0.04 * pattern]


def main(cells=(56, 4), degree=3, steps=43):
    problem = schnakenberg(cells, degree)
    moving = p2px.integrate(problem, 1000, start=stripes_and_hexagons, dt=1, times=[50])
    formed = moving.frames[1]
    pinned = p2px.integrate(problem, 1000, start=formed, parameters={"lam": 2.7}, dt=1)
    front = p2px.solve(problem, pinned[-1])
    snake = p2px.follow(front, "lam", direction="both", max_steps=steps)

    if MPI.COMM_WORLD.rank == 0:
        print(moving, pinned, snake, sep="\n\n", end="\n\n")
        print("folds at lambda =", ", ".join(f"{fold['lam']:.4f}" for fold in snake.folds))

    with p2px.plot.figure(
        "schnakfront.png", rows=2, columns=2, heights=(5, 1), size=(11, 5)
    ) as axes:
        spots, labels = r"$\int u_y^2$", [r"$\lambda = 2.8$", r"$\lambda = 2.7$"]
        p2px.plot.diagram(moving, pinned, y="spots", labels=labels, ylabel=spots, ax=axes[0])
        p2px.plot.diagram(
            snake, y="spots", xlabel=r"$\lambda$", ylabel=spots, marks={"d": front}, ax=axes[1]
        )
        look = {"label": "$u$", "aspect": "equal"}  # stretching the strips would distort the spots
        p2px.plot.solution(formed, title=r"$\lambda = 2.8$, $t = 50$", ax=axes[2], **look)
        p2px.plot.solution(front, title=r"$\lambda = 2.7$, steady", ax=axes[3], **look)
    return moving, pinned, front, snake


if __name__ == "__main__":
    main()
