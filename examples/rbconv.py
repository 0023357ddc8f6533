"""Rayleigh–Bénard convection: rolls between stress-free and between no-slip side walls.

The Boussinesq equations for the stream function ψ, the vorticity ω and the deviation θ from the
conducting temperature, with the velocity w = (-ψ_z, ψ_x) and the Prandtl number σ = 1, are

    0 = Δψ - ω,    ω_t + w·∇ω = σΔω + σRθ_x,    θ_t + w·∇θ = Δθ + ψ_x

on (-2, 2) × (-1/2, 1/2). At top and bottom ψ = ω = θ = 0. The sides have ψ = θ_x = 0, and either
ω = 0 (stress-free) or ψ_x = 0 (no-slip). Between stress-free walls, m rolls set in at the Rayleigh
number R = (k² + π²)³/k² with k = mπ/4.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad

import p2px


def convection(box, degree, no_slip, prandtl=1.0):
    V = fem.functionspace(box, ("Lagrange", degree, (3,)))
    u, R = fem.Function(V), fem.Constant(box, 600.0)
    (psi, omega, theta), (p, q, r) = ufl.split(u), ufl.TestFunctions(V)
    dx = ufl.dx(degree=3 * degree - 1)
    w = ufl.as_vector([-psi.dx(1), psi.dx(0)])

    # The test function of ω goes with Δψ = ω. Where ω is left free, ψ_x = 0 is then natural.
    G = (dot(grad(psi), grad(q)) + omega * q) * dx
    G += (dot(grad(omega), prandtl * grad(p) + w * p) - prandtl * R * theta.dx(0) * p) * dx
    G += (dot(grad(theta), grad(r) + w * r) - psi.dx(0) * r) * dx
    _, omega_t, theta_t = ufl.TrialFunctions(V)

    def plates(x):
        return np.isclose(abs(x[1]), 0.5)

    bcs = [
        p2px.Dirichlet(V.sub(0), 0.0),
        p2px.Dirichlet(V.sub(1), 0.0, where=plates if no_slip else None),
        p2px.Dirichlet(V.sub(2), 0.0, where=plates),
    ]
    return p2px.Problem(
        G,
        u,
        bcs,
        parameters={"R": R},
        mass=(omega_t * p + theta_t * r) * dx,
        outputs={"Nu": (1 + w[1] * theta) / 4 * dx},  # the Nusselt number
    )


def main(cells=3, degree=4):
    """`cells` is the number across the layer. Returns conduction and rolls for each wall."""
    box = mesh.create_rectangle(
        MPI.COMM_WORLD, [(-2, -0.5), (2, 0.5)], (4 * cells, cells), mesh.CellType.quadrilateral
    )
    results = {}
    for walls in ("stress-free", "no-slip"):
        problem = convection(box, degree, no_slip=walls == "no-slip")
        conduction = p2px.follow(p2px.solve(problem), "R", bounds=(600, 900))
        # The two halves of each pitchfork are images of one another, so one will do.
        rolls = [
            p2px.follow(p2px.switch(onset)[0], "R", bounds=(600, 900))
            for onset in conduction.branch_points
        ]
        results[walls] = conduction, rolls
        if box.comm.rank == 0:
            print(f"With {walls} sides:", conduction, *rolls, sep="\n\n", end="\n\n")

    with p2px.plot.figure("rbconv.png", rows=3, columns=2, heights=(3, 1, 1), size=(9, 6)) as axes:
        for column, (walls, (conduction, rolls)) in enumerate(results.items()):
            top, *below = axes[column::2]
            marks = {"ABCD"[2 * column + i]: rolls[i][-1] for i in (0, 1)}
            top.set(xlim=(590, 930), ylim=(0.97, 1.65))
            p2px.plot.diagram(
                conduction,
                *rolls,
                y="Nu",
                marks=marks,
                xlabel="$R$",
                title=f"{walls} sides",
                ax=top,
            )
            for (name, point), ax in zip(marks.items(), below, strict=True):
                p2px.plot.solution(point, 2, label=r"$\theta$", title=name, ax=ax)
                ax.set_ylabel("z")
    return results


if __name__ == "__main__":
    main()
