"""Schnakenberg stripes that start to travel: from Neumann conditions to a cylinder.

    u_t = ρΔu - u + u²v + s u_x,
    v_t = 60ρΔv + λ - u²v + s v_x,

on a thin strip, one critical wavelength long, in a frame that moves with speed s. Lowering ρ
stretches the pattern, up to a fold. Past the fold the stripe loses its mirror symmetry. Between
walls it only shifts; on the cylinder, that happens at another ρ, and it travels.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import p2px

comm = MPI.COMM_WORLD
KC = np.sqrt(np.sqrt(2) - 1)


def model(cells):
    corners = [(-np.pi / KC, -0.5), (np.pi / KC, 0.5)]
    strip = mesh.create_rectangle(comm, corners, (cells, 1), mesh.CellType.quadrilateral)
    V = fem.functionspace(strip, ("Lagrange", 4, (2,)))
    w, test = fem.Function(V), ufl.TestFunction(V)
    u, v = ufl.split(w)
    lam, rho, s = (fem.Constant(strip, value) for value in (3.5, 1.0, 0.0))
    flux = rho * ufl.as_tensor([grad(u), 60 * grad(v)])
    rates = ufl.as_vector([-u + u**2 * v, lam - u**2 * v]) + s * w.dx(0)
    G = (inner(flux, grad(test)) - inner(rates, test)) * dx(degree=10)
    x = ufl.SpatialCoordinate(strip)[0]
    parameters = {"lam": lam, "rho": rho, "s": s}
    return p2px.Problem(G, w, parameters=parameters, outputs={"middle": u * ufl.cos(KC * x) * dx})


def main(cells=20):
    walls = model(cells)
    uniform = p2px.follow(p2px.solve(walls, (3.5, 1 / 3.5)), "lam", bounds=(2.8, 3.5))
    spike = max(p2px.switch(uniform.branch_points[0]), key=lambda start: start["middle"])
    stripes = p2px.follow(spike, "lam", bounds=(1.3, 3.5))
    stretched = p2px.follow(stripes[-1], "rho", direction=-1, stop="branch")

    # On the cylinder every translate is a solution. A phase condition picks one, and frees s.
    cylinder = walls.replace(periodic="x", constraints={"s": p2px.Phase(walls.u.dx(0))})
    fold = p2px.transfer(stretched.folds[0], cylinder)
    standing = p2px.follow(fold, "rho", bounds=(None, 0.28), direction="both")
    drift = standing.branch_points[0]
    waves = [p2px.follow(start, "rho", bounds=(0.15, 0.28)) for start in p2px.switch(drift)]

    if comm.rank == 0:
        print(uniform, stripes, stretched, standing, *waves, sep="\n\n", end="\n\n")
        print(f"On the cylinder: fold at rho = {fold['rho']:.8f}, drift at {drift['rho']:.8f}.")

    marks = {"A": max((wave[-1] for wave in waves), key=lambda point: point["s"])}
    layout = {"rows": 3, "columns": 2, "heights": (5, 5, 1), "size": (9, 8)}
    with p2px.plot.figure("schnaktravel.png", **layout) as (a, b, c, d, e, f):
        p2px.plot.diagram(stripes, uniform, labels=["stripe", "uniform"], ax=a)
        p2px.plot.diagram(stretched, labels="stripe", ax=b)
        p2px.plot.diagram(standing, waves, labels=["stripe", "travelling"], ax=c)
        p2px.plot.diagram(drift, waves, x="rho", y="s", colors="#d55e00", marks=marks, ax=d)
        p2px.plot.solution(drift, label="$u$", title="at the drift bifurcation", ax=e)
        p2px.plot.solution(marks["A"], label="$u$", title="A: moving to the right", ax=f)
        norm = r"$\|(u, v)\|_2$"
        a.set(xlabel=r"$\lambda$", ylabel=norm, title=r"Neumann, $\rho = 1$")
        b.set(xlabel=r"$\rho$", ylabel=norm, title=r"Neumann, $\lambda = 1.3$")
        c.set(xlabel=r"$\rho$", ylabel=norm, title=r"cylinder, $\lambda = 1.3$")
        d.set(xlabel=r"$\rho$", ylabel="$s$", title="speed of the travelling waves")
    return uniform, stripes, stretched, standing, waves


if __name__ == "__main__":
    main()
