"""Nonlinear Bloch waves: a torus, a complex field and its gauge symmetry.

    -Δφ + (V - ω)φ + σ|φ|²φ = 0,  V = exp(-x²) cos y,  σ = -1,

where φ = exp(ik·x)(u₁ + iu₂), k = (1/2, 1/2), and u is periodic on (-π, π]². A solution times
exp(iα) is one too, so each linear level ωₙ is a double branch point, and a phase condition picks
one α. Near a level, ω = ωₙ + σqₙ‖u‖². Unstable counts are those of the energy's gradient flow.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import p2px

comm = MPI.COMM_WORLD
SIGMA = -1.0


def times_i(u):
    return ufl.as_vector([-u[1], u[0]])


def model(cells):
    corners = [(-np.pi, -np.pi), (np.pi, np.pi)]
    square = mesh.create_rectangle(comm, corners, (cells, cells), mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("Lagrange", 4, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(square)
    omega, spin = fem.Constant(square, 0.0), fem.Constant(square, 0.0)
    k = ufl.as_vector([0.5, 0.5])
    du, dv = (grad(w) + ufl.outer(times_i(w), k) for w in (u, v))  # (∇ + ik)w
    potential = ufl.exp(-(x**2)) * ufl.cos(y) - omega + SIGMA * inner(u, u)
    # The phase condition frees `spin`, which is zero at every solution.
    G = (inner(du, dv) + inner(potential * u + spin * times_i(u), v)) * dx(degree=10)
    return p2px.Problem(
        G,
        u,
        parameters={"omega": omega, "spin": spin},
        constraints={"spin": p2px.Phase(times_i(u))},
        periodic="xy",
        outputs={"real": u[0] * dx, "imag": u[1] * dx},
    )


def main(cells=8):
    zero = p2px.follow(p2px.solve(model(cells)), "omega", bounds=(0, 0.6))
    waves, q = [], []
    for level in zero.branch_points:
        (start,) = p2px.switch(level)
        wave = p2px.follow(start, "omega", bounds={"l2": (None, 1)})
        waves.append(wave)
        q.append(p2px.normal_form(level).curvature / SIGMA)
        phase = np.angle((wave["real"] + 1j * wave["imag"]) / (start["real"] + 1j * start["imag"]))
        if comm.rank == 0:
            print(f"From omega = {level['omega']:.8f}: q = {q[-1]:.8f},", end=" ")
            print(f"and the phase moves by {abs(phase).max():.1e}.\n{wave}\n")

    with p2px.plot.figure("nlb.png", rows=2, columns=2, size=(9, 7.5)) as (a, *others):
        norm = np.linspace(0, 1, 9)
        for n, (level, wave) in enumerate(zip(zero.branch_points, waves, strict=True)):
            label = None if n else r"$\omega_n + \sigma q_n \|u\|_2^2$"
            a.plot(level["omega"] + SIGMA * q[n] * norm**2, norm, "k+", label=label)
            title = rf"{'ABC'[n]}: $\omega = {wave[-1]['omega']:.3f}$"
            p2px.plot.solution(wave[-1], "magnitude", label=r"$|\phi|$", title=title, ax=others[n])
        a.set_ylim(-0.05, 1.4)
        marks = {name: wave[-1] for name, wave in zip("ABC", waves, strict=True)}
        p2px.plot.diagram(zero, *waves, marks=marks, xlabel=r"$\omega$", ylabel=r"$\|u\|_2$", ax=a)
    return zero, waves, q


if __name__ == "__main__":
    main()
