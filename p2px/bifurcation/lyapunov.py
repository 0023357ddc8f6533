"""The cubic coefficient of the normal form at a Hopf point."""

from functools import partial
from itertools import product

import numpy as np

from p2px.linalg.eigen.slow import SHIFT
from p2px.linalg.kernel import as_rows
from p2px.linalg.layout import Array
from p2px.linalg.paired import ComplexShifted, quadratic_at
from p2px.linalg.shifted import Shifted
from p2px.problem.equations import Equations

_ACCURACY = 1e-10  # of iterative solves: the coefficient is a small difference near a Bautin point


def lyapunov_terms(
    equations: Equations, y: Array, operator: Shifted, rate: float, frequency: float, mode: Array
) -> Array:
    """The three terms of c in z' = iωz + c z|z|², where u = u0 + z q + conj(z q) + ...

    q is the mode, scaled to a mean square of 1. The first Lyapunov coefficient is Re c / ω.
    """
    pencil, layout = operator.pencil, operator.layout
    at = partial(quadratic_at if pencil.is_second_order else ComplexShifted, pencil)
    rate = np.sqrt(rate) if pencil.is_second_order else rate
    near = at(complex(SHIFT / 10 * min(rate, frequency), frequency))
    adjoint = near.transpose()
    q, p = mode, adjoint.solve(as_rows(operator, mode), _ACCURACY)
    for _ in range(3):
        q = near.solve(pencil.apply_slope(q, 1j * frequency), _ACCURACY)
        q /= pencil.field.norm(q[: layout.size], pencil.weights)
        p = adjoint.solve(
            adjoint.pencil.apply_slope(p / layout.norm(p), -1j * frequency), _ACCURACY
        )
    p /= layout.dot(p, pencil.apply_slope(q, 1j * frequency)).conjugate()

    def derivative(*directions: Array) -> Array:
        total = np.zeros(len(layout), complex)
        choices = [
            [(1, d.real), (1j, d.imag)] if np.iscomplexobj(d) else [(1, d)] for d in directions
        ]
        for parts in product(*choices):
            factor = np.prod([factor for factor, _ in parts])
            total += factor * equations.derivative(y, *(direction for _, direction in parts))
        return total

    mean = -pencil.solver.iterate(
        operator, pencil.apply, derivative(q, q.conj()).real, _ACCURACY / 10
    )
    harmonic = -at(2j * frequency).solve(derivative(q, q), _ACCURACY / 10)
    sources = [derivative(q, q, q.conj()), 2 * derivative(q, mean), derivative(q.conj(), harmonic)]
    terms: Array = -layout.dot(p, np.array(sources)) / 2
    return terms
