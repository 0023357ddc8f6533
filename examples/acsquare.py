"""The whole Allen-Cahn diagram on a square, through its double points, from one call.

    u_t = Δu + λu - u³  on (0, π)²,  u = 0 on the boundary.

Branches leave u = 0 at λ = m² + n², with the shapes sin mx sin ny. Where m and n differ the point
is double, and eight half-branches leave it: four pure modes and four mixed ones.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import p2px


def allen_cahn(cells):
    corners = [(0, 0), (np.pi, np.pi)]
    quadrilaterals = mesh.CellType.quadrilateral
    square = mesh.create_rectangle(MPI.COMM_WORLD, corners, (cells, cells), quadrilaterals)
    V = fem.functionspace(square, ("Lagrange", 3))
    u, v = fem.Function(V), ufl.TestFunction(V)
    lam = fem.Constant(square, 0.0)
    G = (inner(grad(u), grad(v)) - (lam * u - u**3) * v) * ufl.dx
    return p2px.Problem(G, u, [p2px.Dirichlet(V, 0.0)], parameters={"lam": lam})


def main(cells=8, end=12.0):
    start = p2px.solve(allen_cahn(cells))
    diagram = p2px.explore(start, "lam", bounds=(0, end), targets=[end])
    if MPI.COMM_WORLD.rank == 0:
        print(diagram, f"{len(diagram.targets)} solutions at lambda = {end:g}", sep="\n\n")

    # Mirror images draw the same curve, so one solution of each norm is shown.
    ordered = sorted(diagram.targets, key=lambda point: (-round(point["l2"], 5), point["max"]))
    by_norm = {round(point["l2"], 5): point for point in ordered}
    colours = {"cmap": "RdBu_r", "limits": (-3.5, 3.5), "colorbar": False}
    layout = {"rows": 2, "columns": 5, "widths": [3.5, 1, 1, 1, 1], "size": (11, 4)}
    with p2px.plot.figure("acsquare.png", letters=False, **layout) as axes:
        curves, panels = axes[0], axes[1:5] + axes[6:]
        curves.set_subplotspec(curves.get_gridspec()[:, 0])
        p2px.plot.diagram(diagram, colors="C0", xlabel=r"$\lambda$", ylabel=r"$\|u\|$", ax=curves)
        for point, panel in zip(by_norm.values(), panels, strict=False):
            title = rf"$\|u\|$ = {point['l2']:.3f}" + f"\n{point.unstable} unstable"
            p2px.plot.solution(point, title=title, ax=panel, **colours)
            panel.set_axis_off()
    return diagram


if __name__ == "__main__":
    main()
