"""Travelling waves in a two-fluid plasma model: a Hopf point, time integration, and a phase.

    u₁_t = νΔu₁ + ∇V^⊥·∇u₁ + (δ + s) ∂₂u₁ - ∂₂V/L
    u₂_t = νΔu₂ + ∇V^⊥·∇u₂ + s ∂₂u₂ + ∂₂V/L
       0 = ΔV + u₁ + u₂

on (-1, 1)², with zero values at x₁ = ±1 and periodic in x₂. The frame moves at the speed s.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import p2px

VISCOSITY, WIDTH = 9e-4, 2.0


def two_fluid(cells, degree):
    quadrilaterals = mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], cells, quadrilaterals)
    space = fem.functionspace(domain, ("Lagrange", degree, (3,)))
    w, test, trial = fem.Function(space), ufl.TestFunction(space), ufl.TrialFunction(space)
    delta, s = fem.Constant(domain, 0.175), fem.Constant(domain, 0.0)

    u1, u2, V = w
    drift = ufl.as_vector([-V.dx(1), V.dx(0) + s])
    flux = ufl.as_tensor([VISCOSITY * grad(u1), VISCOSITY * grad(u2), grad(V)])
    sources = [
        inner(drift, grad(u1)) + delta * u1.dx(1) - V.dx(1) / WIDTH,
        inner(drift, grad(u2)) + V.dx(1) / WIDTH,
        u1 + u2,
    ]
    dx = ufl.dx(degree=2 * degree + 2)
    return p2px.Problem(
        (inner(flux, grad(test)) - inner(ufl.as_vector(sources), test)) * dx,
        w,
        [p2px.Dirichlet(space, 0.0)],
        parameters={"delta": delta, "s": s},
        constraints={"s": p2px.Phase(w.dx(1))},
        periodic="y",
        mass=(trial[0] * test[0] + trial[1] * test[1]) * dx,
    )


def rough_mode(x):
    bump = 0.02 * np.cos(np.pi * x[0] / 2) * np.cos(np.pi * x[1])
    return [bump, -bump, 0]


def main(cells=(10, 8), degree=3):
    problem = two_fluid(cells, degree)

    # A frame that moves nearly with the waves makes their frequency small, and easy to find.
    # At rest it is larger by -πs.
    rest = p2px.solve(problem, parameters={"s": -0.078})
    trivial = p2px.follow(rest, "delta", bounds=(0.159, 0.175), direction=-1)
    hopf = trivial.hopf_points[0]
    frequency = hopf.frequency - np.pi * hopf["s"]

    # The phase condition finds the speed, so the wave becomes a steady state.
    growth = p2px.integrate(problem, 900, start=rough_mode, parameters={"delta": 0.159}, dt=3)
    wave = p2px.solve(problem, growth[-1])
    bounds = {"delta": (0.152, None), "l2": (0.003, None)}
    waves = p2px.follow(wave, "delta", bounds=bounds, direction="both")

    # The waves that branch off lose the symmetry u → -u, and go on to δ above the onset.
    start = max(p2px.switch(waves.branch_points[0]), key=lambda point: point["max"] + point["min"])
    lopsided = p2px.follow(start, "delta", bounds=(None, 0.175))

    if MPI.COMM_WORLD.rank == 0:
        print(trivial, growth, waves, lopsided, sep="\n\n", end="\n\n")
        print(f"Hopf point at delta = {hopf['delta']:.7f}, with frequency {frequency:.7f}")
        print(f"wave at delta = 0.159: s = {wave['s']:.7f}")

    with p2px.plot.figure("twofluid.png", rows=2, columns=2, size=(9, 7.6)) as axes:
        time, diagram, first, second = axes
        norm, labels = r"$\|(u_1, u_2, V)\|$", ["rest", "waves", "lopsided waves"]
        p2px.plot.diagram(growth, xlabel="$t$", ylabel=norm, title=r"$\delta = 0.159$", ax=time)
        p2px.plot.diagram(
            trivial, waves, lopsided, labels=labels, xlabel=r"$\delta$", ylabel=norm, ax=diagram
        )
        p2px.plot.solution(wave, label="$u_1$", title=r"$\delta = 0.159$", ax=first)
        p2px.plot.solution(lopsided[-1], label="$u_1$", title=r"$\delta = 0.175$", ax=second)
    return hopf, frequency, growth, waves, lopsided


if __name__ == "__main__":
    main()
