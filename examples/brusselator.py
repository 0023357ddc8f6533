"""The Brusselator's Hopf point, its curve in a second parameter, and the orbits that leave it.

    u_t = 0.008 u'' + a - (b + 1)u + u²v
    v_t = 0.004 v'' + bu - u²v

on (0, 1), with u = a and v = b/a at the ends.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import p2px
from p2px.plot.orbits import envelope, spacetime


def brusselator(cells):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    w, test = fem.Function(V), ufl.TestFunction(V)
    b, a = fem.Constant(domain, 4.0), fem.Constant(domain, 2.0)

    u, v = w
    reaction = ufl.as_vector([a - (b + 1) * u + u**2 * v, b * u - u**2 * v])
    diffusion = ufl.diag(ufl.as_vector([0.008, 0.004]))
    G = (inner(diffusion * grad(w), grad(test)) - inner(reaction, test)) * ufl.dx
    bcs = [p2px.Dirichlet(V, (a, b / a))]
    return p2px.Problem(G, w, bcs, parameters={"b": b, "a": a})


def main(cells=40):
    problem = brusselator(cells)
    uniform = p2px.follow(p2px.solve(problem, (2, 2)), "b", bounds=(4, 5.3))
    hopf = uniform.hopf_points[0]
    lyapunov = p2px.normal_form(hopf).lyapunov
    curve = p2px.track(hopf, "a", bounds=(1, 3), direction="both")

    [start] = p2px.switch(hopf)
    orbits = p2px.follow(start, "b", bounds=(4, 5.3), eigenvalues=3)
    orbit = orbits[-1]

    if MPI.COMM_WORLD.rank == 0:
        print(uniform, curve, orbits, sep="\n\n", end="\n\n")
        print(f"Hopf point at b = {hopf['b']:.7f}, with frequency {hopf.frequency:.7f}")
        print(f"{'super' if lyapunov < 0 else 'sub'}critical: Lyapunov coefficient {lyapunov:.5f}")
        print(f"period at b = 5.3: {orbit.period:.6f}")
        print(f"largest multipliers: {orbit.multipliers.real.round(4)}")

    with p2px.plot.figure("brusselator.png", columns=3) as (plane, sizes, cycle):
        p2px.plot.diagram(curve, xlabel="$a$", ylabel="$b$ at the Hopf point", ax=plane)
        envelope(uniform, orbits, ylabel="range of $u$", ax=sizes)
        spacetime(orbit, label="$u$", ax=cycle)
    return uniform, lyapunov, curve, orbits


if __name__ == "__main__":
    main()
