"""Schnakenberg's cold hexagons: the Turing point, their fold, and that fold in a second parameter.

    u_t =    Δu - u + u²v + σ(u - 1/v)²
    v_t = 60 Δv + λ - u²v - σ(u - 1/v)²

with Neumann conditions, on a rectangle that fits both stripes and hexagons.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import p2px


def schnakenberg(cells, degree):
    wave_number = np.sqrt(np.sqrt(2) - 1)
    corner = 2 * np.pi / wave_number * np.array([1, 1 / np.sqrt(3)])
    quadrilaterals = mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [-corner, corner], cells, quadrilaterals)
    V = fem.functionspace(domain, ("Lagrange", degree, (2,)))
    w, test = fem.Function(V), ufl.TestFunction(V)
    lam, sigma = fem.Constant(domain, 3.3), fem.Constant(domain, 0.0)

    u, v = w
    exchange = u**2 * v + sigma * (u - 1 / v) ** 2
    flux = ufl.as_tensor([grad(u), 60 * grad(v)])
    reaction = ufl.as_vector([exchange - u, lam - exchange])
    G = (inner(flux, grad(test)) - inner(reaction, test)) * ufl.dx(degree=2 * degree + 2)
    return p2px.Problem(G, w, parameters={"lam": lam, "sigma": sigma})


def main(cells=(14, 8), degree=3):
    start = p2px.solve(schnakenberg(cells, degree), (3.3, 1 / 3.3))
    uniform = p2px.follow(start, "lam", bounds=(3.19, 3.3), direction=-1)
    turing = uniform.branch_points[0]

    # Stripes and hexagons leave this double point, and the cold hexagons go to larger λ. They
    # come as two translates, and the rounding makes us take the first.
    starts = p2px.switch(turing)
    cold = max(starts, key=lambda point: round(point["lam"], 6))
    hexagons = p2px.follow(cold, "lam", bounds=(3.19, None))
    fold = hexagons.folds[0]

    curve = p2px.track(fold, "sigma", bounds=(-0.094, 0), direction=-1)
    window = {"lam": (3.19, None), "min": (None, turing["min"] - 0.02)}
    moved = p2px.follow(curve[-1], "lam", bounds=window, direction="both")

    branches = {"uniform": uniform, "hexagons": hexagons, "fold_curve": curve, "moved": moved}
    for name, branch in branches.items():
        branch.to_csv(f"schnakfold_{name}.csv")
    if MPI.COMM_WORLD.rank == 0:
        print(uniform, hexagons, curve, moved, sep="\n\n", end="\n\n")
        for point in (fold, moved.folds[0]):
            print(f"fold at sigma = {point['sigma']:6.3f}: lambda = {point['lam']:.6f}")

    with p2px.plot.figure("schnakfold.png", columns=3) as (diagram, folds, pattern):
        p2px.plot.diagram(
            uniform,
            hexagons,
            moved,
            y="min",
            labels=["uniform", r"$\sigma = 0$", r"$\sigma = -0.094$"],
            xlabel=r"$\lambda$",
            ylabel=r"$\min u$",
            ax=diagram,
        )
        p2px.plot.diagram(curve, xlabel=r"$\sigma$", ylabel=r"$\lambda$ at the fold", ax=folds)
        p2px.plot.solution(fold, label="$u$", title=r"fold at $\sigma = 0$", ax=pattern)
    return branches, starts


if __name__ == "__main__":
    main()
