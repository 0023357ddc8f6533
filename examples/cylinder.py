"""The onset of vortex shedding behind a cylinder.

The Navier–Stokes equations

    u_t + u·∇u + ∇p = Δu/Re,    div u = 0

hold around a cylinder of diameter 1. The velocity is (1, 0) at the inlet and the sides, and the
outlet is free. The steady wake loses its stability at a Hopf point, which tends to Re = 46.7 as
the mesh and the domain grow. The elements are Taylor–Hood, on a curved mesh from gmsh.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, grad, inner

import p2px

INLET, OUTLET, SIDE = -15, 30, 15


def write_mesh(path, h):
    """Edges have the length h at the cylinder, and grow slowly along the wake."""

    def size(dim, tag, x, y, z, default):
        aside = np.hypot(max(abs(y) - 0.7, 0), max(-x - 0.5, 0))
        return h * min(25, 1 + 2.0625 * aside + 0.34375 * max(x, 0))

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    shapes = gmsh.model.occ
    box = shapes.addRectangle(INLET, -SIDE, 0, OUTLET - INLET, 2 * SIDE)
    [(_, fluid)], _ = shapes.cut([(2, box)], [(2, shapes.addDisk(0, 0, 0, 0.5, 0.5))])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [fluid])
    gmsh.model.mesh.setSizeCallback(size)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path))
    gmsh.finalize()


def wake(h):
    """The problem on a mesh with edges of length h at the cylinder."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "cylinder.msh")
        if MPI.COMM_WORLD.rank == 0:  # which alone reads it
            write_mesh(path, h)
        domain = p2px.domains.read(path).mesh
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    w, Re, dx = fem.Function(W), fem.Constant(domain, 10.0), ufl.dx(degree=5)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    G = (inner(grad(u), grad(v)) / Re + inner(grad(u) * u, v) - p * div(v) - q * div(u)) * dx

    def far(x):
        return np.isclose(x[0], INLET) | np.isclose(abs(x[1]), SIDE)

    bcs = [
        p2px.Dirichlet(W.sub(0), (1, 0), where=far),
        p2px.Dirichlet(W.sub(0), 0, where=lambda x: np.hypot(x[0], x[1]) < 0.6),
    ]
    mass = inner(ufl.TrialFunctions(W)[0], v) * dx
    return p2px.Problem(G, w, bcs, parameters={"Re": Re}, mass=mass)


def main(h=0.16):
    """Follow the steady wake to Re = 60, and draw it and its mode at the Hopf point."""
    steady = p2px.follow(p2px.solve(wake(h)), "Re", bounds=(10, 60))
    hopf = steady.hopf_points[0]
    if MPI.COMM_WORLD.rank == 0:
        print(steady, end="\n\n")
        print(
            f"Hopf point: Re = {hopf['Re']:.2f}, Strouhal number {hopf.frequency / 2 / np.pi:.4f}"
        )

    with p2px.plot.figure("cylinder.png", rows=2, size=(7.5, 5.5)) as axes:
        title = f"The steady wake at Re = {hopf['Re']:.2f}"
        p2px.plot.solution(hopf, field=0, label="speed", title=title, ax=axes[0])
        p2px.plot.solution(hopf, 1, mode=0, label="$u_y$", title="Its critical mode", ax=axes[1])
        for ax in axes:
            ax.set(xlim=(-3, OUTLET), ylim=(-5, 5))
    return steady


if __name__ == "__main__":
    main()
