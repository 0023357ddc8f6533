"""Rotating solitons of the Gross–Pitaevskii equation, with one and with two components.

In a harmonic trap and a frame that turns at the rate ω, the complex amplitudes U_j satisfy

    -ΔU_j + (x² + y² - μ_j) U_j + iω ∂_φ U_j - (|U_j|² + σ Σ_{k≠j} |U_k|²) U_j = 0

on (-5, 5)², with U_j = 0 on the boundary and ∂_φ = x ∂_y - y ∂_x. The linear levels are
μ = 2(2n + |m| + 1) - ωm. A multipole at rest starts to turn into a vortex as ω grows.

Each component has a free phase, and a multipole a free orientation. A `Phase` fixes each of them,
and frees a multiplier that is zero at every solution.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad, inner

import p2px


def condensate(square, degree, mus, sigma=0.5):
    """The unknown has a row (Re U_j, Im U_j) for each chemical potential in `mus`."""
    n = len(mus)
    V = fem.functionspace(square, ("Lagrange", degree, (n, 2)))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    dx = ufl.dx(degree=2 * degree + 4)
    values = {"omega": 0.0, "turn": 0.0}
    for j, mu in enumerate(mus):
        values |= {f"mu{j + 1}": mu, f"gauge{j + 1}": 0.0}
    c = {name: fem.Constant(square, value) for name, value in values.items()}

    i = ufl.as_matrix([[0, 1], [-1, 0]])  # u * i is iU
    turn = x[0] * u.dx(1) - x[1] * u.dx(0)
    G = inner(grad(u), grad(v)) + inner(dot(x, x) * u + c["omega"] * turn * i + c["turn"] * turn, v)
    constraints = {"turn": p2px.Phase(turn)}
    for j in range(n):
        own = dot(u[j, :], u[j, :])
        G -= (c[f"mu{j + 1}"] + own + sigma * (inner(u, u) - own)) * dot(u[j, :], v[j, :])
        gauge = ufl.outer(ufl.unit_vector(j, n), (u * i)[j, :])
        G += c[f"gauge{j + 1}"] * inner(gauge, v)
        constraints[f"gauge{j + 1}"] = p2px.Phase(gauge)
    outputs = {"N": inner(u, u) * dx, "L": inner(u * i, turn) * dx}  # norm and angular momentum
    return p2px.Problem(
        G * dx, u, [p2px.Dirichlet(V, 0.0)], parameters=c, constraints=constraints, outputs=outputs
    )


def multipole(x, m, amplitude):
    z = x[0] + 1j * x[1]
    return amplitude * (z**m).real * np.exp(-0.7 * abs(z) ** 2)


def modulus(j):
    return lambda u: np.hypot(u[2 * j], u[2 * j + 1])


def main(cells=12, degree=4):
    square = mesh.create_rectangle(
        MPI.COMM_WORLD, [(-1, -1), (1, 1)], (cells, cells), mesh.CellType.quadrilateral
    )
    x = square.geometry.x
    x[:] = 2.5 * (x + x**5)  # to (-5, 5)², with small cells in the middle
    single, double = condensate(square, degree, [2.0]), condensate(square, degree, [2.0, 0.0])

    zero = p2px.solve(single, parameters={"omega": 0.3, "mu1": 1.0})
    levels = p2px.follow(zero, "mu1", bounds=(1, 5))

    # The growth rates of U_t = -G would not tell the stability, since the dynamics is iU_t = G.
    start = p2px.solve(single, lambda x: [multipole(x, 2, 5.6), 0], stability=False)
    quadrupole = p2px.follow(start, "omega", bounds=(0, 0.8), stability=False)
    start = p2px.solve(
        double, lambda x: [multipole(x, 1, 3), 0, multipole(x, 0, 1.5), 0], stability=False
    )
    pair = p2px.follow(start, "omega", bounds=(0, 0.7), stability=False)
    if square.comm.rank == 0:
        print("Levels:", levels, "Quadrupole:", quadrupole, "Two components:", pair, sep="\n\n")

    marks = {"A": quadrupole[0], "B": quadrupole[-1], "C": pair[0], "D": pair[-1]}
    with p2px.plot.figure("gpsol.png", rows=2, columns=3, size=(11, 6.4)) as (a, *others):
        a.set(xlim=(-0.05, 0.9), ylim=(15, 35))
        names = {"labels": ["quadrupole", "two components"], "xlabel": r"$\omega$", "ylabel": "$N$"}
        p2px.plot.diagram(quadrupole, pair, y="N", marks=marks, ax=a, **names)
        for name, j, ax in zip("ABCDD", (0, 0, 0, 0, 1), others, strict=True):
            title, label = rf"{name}: $\omega = {marks[name]['omega']:g}$", f"$|U_{j + 1}|$"
            p2px.plot.solution(marks[name], modulus(j), label=label, title=title, ax=ax)
            ax.set(xlim=(-3.5, 3.5), ylim=(-3.5, 3.5))
    return levels, quadrupole, pair


if __name__ == "__main__":
    main()
