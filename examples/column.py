"""Buckling and flutter of a steel cantilever, in SI units.

The column is a plane St Venant–Kirchhoff body, clamped at x = 0 and compressed at its tip:

    ρ u_tt = Div(F S),    S = E (FᵀF - I)/2,    F = I + ∇u.

Under a dead load it buckles at Euler's load π²EI/4L², and follows the elastica, whose tip has
moved 0.593 L sideways at 1.152 times that load. A follower load turns with the tip. The straight
column is then the only equilibrium, and only its inertia shows that it flutters, near
P = 20.05 EI/L² (Beck's column). Forces are for each metre of depth.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad, inner

import p2px

LENGTH, THICKNESS = 1.0, 0.01  # m
YOUNG, DENSITY = 2e11, 7850.0  # Pa, kg/m³
LOAD_UNIT = YOUNG * THICKNESS**3 / 12 / LENGTH**2  # EI/L²
EULER = np.pi**2 / 4 * LOAD_UNIT


def cantilever(follower, cells=16):
    """The problem with a dead load or a follower load P."""
    corners = [(0, -THICKNESS / 2), (LENGTH, THICKNESS / 2)]
    body = mesh.create_rectangle(MPI.COMM_WORLD, corners, (cells, 1), mesh.CellType.quadrilateral)
    end = mesh.locate_entities_boundary(body, 1, lambda x: np.isclose(x[0], LENGTH))
    dx = ufl.dx(domain=body, degree=8)
    tip = ufl.ds(1, domain=body, subdomain_data=mesh.meshtags(body, 1, end, 1), degree=8)
    V = fem.functionspace(body, ("Lagrange", 3, (2,)))
    u, v, P = fem.Function(V), ufl.TestFunction(V), fem.Constant(body, 0.0)

    F, normal = ufl.Identity(2) + grad(u), ufl.FacetNormal(body)
    stress = YOUNG * (ufl.sym(grad(u)) + grad(u).T * grad(u) / 2)
    direction = ufl.cofac(F) * normal if follower else normal
    G = inner(F * stress, grad(v)) * dx + P / THICKNESS * dot(direction, v) * tip
    return p2px.Problem(
        G,
        u,
        [p2px.Dirichlet(V, 0, where=lambda x: np.isclose(x[0], 0))],
        parameters={"P": P},
        inertia=DENSITY * inner(ufl.TrialFunction(V), v) * dx,
        outputs={"deflection": u[1] / THICKNESS * tip},
    )


def main():
    """The straight and the buckled column under the dead load, and flutter under the other."""
    loads = (0, 1.152 * EULER)
    straight = p2px.follow(p2px.solve(cantilever(follower=False)), "P", bounds=loads)
    buckling = straight.branch_points[0]
    buckled = [p2px.follow(start, "P", bounds=loads) for start in p2px.switch(buckling)]
    bent = max((branch[-1] for branch in buckled), key=lambda point: point["deflection"])

    beck = p2px.follow(p2px.solve(cantilever(follower=True)), "P", bounds=(0, 25 * LOAD_UNIT))
    flutter = beck.hopf_points[0]
    if MPI.COMM_WORLD.rank == 0:
        print(straight, *buckled, beck, sep="\n\n", end="\n\n")
        print(f"Buckling at {buckling['P'] / EULER:.4f} times Euler's load")
        print(f"Tip deflection at 1.152 times that load: {bent['deflection'] / LENGTH:.4f} L")
        print(f"Flutter at P = {flutter['P'] / LOAD_UNIT:.3f} EI/L², {flutter.frequency:.1f} rad/s")

    with p2px.plot.figure("column.png", rows=2, size=(7.5, 7)) as axes:
        p2px.plot.diagram(
            straight,
            buckled,
            y="deflection",
            labels=["straight", "buckled"],
            marks={"A": bent},
            ax=axes[0],
        )
        p2px.plot.solution(bent, warp=True, label="displacement (m)", title="A", ax=axes[1])
    return straight, buckled, beck


if __name__ == "__main__":
    main()
