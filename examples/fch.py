"""Pearling of a bilayer channel in the functionalised Cahn–Hilliard equation.

With the well W(u) = 3(u + 1)² - 2(u + 1)³ + 20 max(u - 1/2, 0)⁴, the energy's gradient flow is

    u_t = -ε²Δv + (W''(u) - εη₁)v - ε(η₁ - η₂)W'(u) + εγ,    v = ε²Δu - W'(u),

with Neumann conditions. The multiplier γ holds the mean of u at m. A straight channel along y is
unstable to a band of pearling waves cos ky, and each wave that enters or leaves the band as η₁
grows gives a branch point. With --curved, the script finds a curved channel from a poor guess.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import p2px

comm = MPI.COMM_WORLD
DEFAULTS = {"eta1": 1.0, "eta2": 2.5, "eps": 0.35, "m": -0.9, "gamma": 0.0, "speed": 0.0}


def well(u, maximum):
    """W' and W''."""
    excess = maximum(u - 0.5, 0)
    return -6 * u * (u + 1) + 80 * excess**3, -6 - 12 * u + 240 * excess**2


def model(box, pinned=False):
    V = fem.functionspace(box, ("Lagrange", 4, (2,)))
    w = fem.Function(V)
    (u, v), (p, q) = ufl.split(w), ufl.TestFunctions(V)
    parameters = {name: fem.Constant(box, value) for name, value in DEFAULTS.items()}
    eta1, eta2, eps, m, gamma, speed = parameters.values()
    dx, (W1, W2) = ufl.dx(degree=12), well(u, ufl.max_value)

    force = (W2 - eps * eta1) * v - eps * (eta1 - eta2) * W1 + eps * gamma + speed * u.dx(0)
    G = -(eps**2 * (dot(grad(v), grad(p)) + dot(grad(u), grad(q))) + force * p + (W1 + v) * q) * dx
    constraints = {"gamma": (u - m) * dx}
    if pinned:  # A straight channel hardly feels the walls, and would be free to slide along x.
        constraints["speed"] = p2px.Phase(w.dx(0))
    mass = ufl.TrialFunctions(V)[0] * p * dx
    return p2px.Problem(G, w, parameters=parameters, constraints=constraints, mass=mass)


def rectangle(corners, cells):
    return mesh.create_rectangle(comm, corners, cells, diagonal=mesh.DiagonalType.crossed)


def bilayer(distance):
    u = -1 + 1.25 / np.cosh(distance)
    return u, -well(u, np.maximum)[0]


def main(length=4, max_unknowns=12_000):
    """The straight channel, on a strip whose length is `length` times its width π."""
    corner = np.array([1, length]) * np.pi / 2
    problem = model(rectangle([-corner, corner], (4, 4 * length)), pinned=True)
    rough = p2px.solve(problem, lambda x: bilayer(10 * x[0]))
    start = p2px.adapt(rough, lambda box: model(box, pinned=True), max_unknowns=max_unknowns)
    straight = p2px.follow(start, "eta1", bounds=(1, 2))
    onset = straight.branch_points[0]
    # Further on come secondary branch points, which a mesh without the pearls' period unfolds.
    bounds = (1, onset["eta1"] + 0.3)
    pearled = p2px.follow(p2px.switch(onset)[0], "eta1", bounds=bounds, stability=False)
    if comm.rank == 0:
        print(f"Adapted from {rough.unknowns} to {start.unknowns} unknowns.")
        print(straight, pearled, sep="\n\n")

    with p2px.plot.figure("fch.png", columns=4, widths=(3, 1, 1, 1), size=(11, 5)) as (a, b, c, d):
        names, marks = ["straight", "pearled"], {"A": onset, "B": pearled[-1]}
        a.margins(0.08)
        axis_labels = {"xlabel": r"$\eta_1$", "ylabel": r"$\gamma$"}
        p2px.plot.diagram(
            straight, pearled, y="gamma", labels=names, marks=marks, ax=a, **axis_labels
        )
        p2px.plot.solution(onset, 0, label="$u$", title="A", ax=b)
        p2px.plot.solution(onset, 0, mode=0, label="$u$", title="mode at A", ax=c)
        p2px.plot.solution(pearled[-1], 0, label="$u$", title="B", ax=d)
    return straight, pearled


def curved(cells=10, max_unknowns=12_000):
    """A quarter circle. The guess has the wrong radius, and Newton's method alone fails."""
    problem = model(rectangle([(0, 0), (3 * np.pi, 3 * np.pi)], (cells, cells)))
    guess = problem.u
    guess.interpolate(lambda x: np.array(bilayer(2 * (np.hypot(x[0], x[1]) - 4))))
    rough = p2px.solve(problem, guess, parameters={"eps": 0.75, "eta2": 2, "m": -0.8675})
    channel = p2px.adapt(rough, model, max_unknowns=max_unknowns)
    if comm.rank == 0:
        print(channel)
    with p2px.plot.figure("fch_curved.png", columns=2) as (a, b):
        p2px.plot.solution(guess, 0, label="$u$", title="guess", ax=a)
        p2px.plot.solution(channel, 0, label="$u$", title="solution", ax=b)
    return channel


if __name__ == "__main__":
    if "--curved" in sys.argv:
        curved()
    else:
        main()
