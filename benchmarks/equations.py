"""The UFL forms, which p2px and the plain DOLFINx script share."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import protocol
import ufl
from dolfinx import fem, mesh

# Three Gauss points a direction, as in pyoomph, so that all solve the same discrete problem.
dx = ufl.dx(metadata={"quadrature_degree": 5})


@dataclass
class Model:
    G: ufl.Form
    u: fem.Function
    bcs: list
    parameters: dict

    @property
    def unknowns(self):
        dofmap = self.u.function_space.dofmap
        return dofmap.index_map.size_global * dofmap.index_map_bs


def gelfand(size):
    return _combustion(_square(size), lambda u, x: ufl.exp(u))


def perturbed_gelfand(size):
    return _combustion(_square(size), lambda u, x, mu: ufl.exp(u / (1 + mu * u)), ["mu"])


def gelfand_3d(size):
    cells = max(3, round(size ** (1 / 3)) - 1)
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells, mesh.CellType.hexahedron)
    V = fem.functionspace(cube, ("Lagrange", 1))
    return _combustion(V, lambda u, x: ufl.exp(u), measure=dx(degree=3))


def strip(size):
    """Held at top and bottom only. It is even in x, so periodic sides change no solution."""

    def source(u, x, mean):
        return (1 + ufl.cos(2 * np.pi * x[0]) / 2) * ufl.exp(u - mean / 4)

    def top_and_bottom(x):
        return np.isclose(x[1], 0) | np.isclose(x[1], 1)

    return _combustion(_square(size), source, ["mean"], top_and_bottom)


def hexagons(size):
    """Schnakenberg's system, with a guess for its cold hexagons in `u`."""
    k, lam0 = np.sqrt(np.sqrt(2) - 1), protocol.HEXAGONS_START
    corner = 2 * np.pi / k * np.array([1, 1 / np.sqrt(3)])
    cells = [protocol.square_cells(size / 2 * ratio) for ratio in (3**0.5, 3**-0.5)]
    box = mesh.create_rectangle(
        MPI.COMM_WORLD, [-corner, corner], cells, mesh.CellType.quadrilateral
    )
    V = fem.functionspace(box, ("Lagrange", 2, (2,)))
    U, lam = fem.Function(V), fem.Constant(box, lam0)
    (u, v), (p, q) = ufl.split(U), ufl.TestFunctions(V)
    diffusion = ufl.dot(ufl.grad(u), ufl.grad(p)) + 60 * ufl.dot(ufl.grad(v), ufl.grad(q))
    G = (diffusion - (u**2 * v - u) * p - (lam - u**2 * v) * q) * dx

    def guess(x):
        spots = np.cos(k * x[0]) + 2 * np.cos(k * x[0] / 2) * np.cos(3**0.5 * k * x[1] / 2)
        return [lam0 - 0.45 * spots, 1 / lam0 + 0.025 * spots]

    U.interpolate(lambda x: np.array(guess(x)))
    return Model(G, U, [], {"lam": lam})


def _square(size):
    cells = protocol.square_cells(size)
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
    return fem.functionspace(square, ("Lagrange", 2))


def _combustion(V, source, names=(), held=lambda x: np.full(x.shape[1], True), measure=dx):
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    lam, others = fem.Constant(V.mesh, 0.0), {name: fem.Constant(V.mesh, 0.0) for name in names}
    G = (ufl.dot(ufl.grad(u), ufl.grad(v)) - lam * source(u, x, **others) * v) * measure
    dimension = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dimension, held)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, dimension, facets), V)
    return Model(G, u, [bc], {"lam": lam, **others})
