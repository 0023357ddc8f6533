"""Whether a matrix has no negative direction."""

from p2px.errors import ConvergenceError
from p2px.linalg.inverse import Factorisation
from p2px.linalg.layout import TINY
from p2px.linalg.matrix import Matrix, add_diagonal
from p2px.linalg.solver import Solver

_RAISED = 1e-10  # of each row: far above the rounding of a pivot that is zero


def is_semidefinite(matrix: Matrix, solver: Solver) -> bool:
    """Whether it is symmetric with no negative eigenvalue. False if the solver cannot tell."""
    if not matrix.is_symmetric or matrix.layout.sum(int((matrix.diagonal < 0).any())):
        return False
    if not matrix.layout.sum(int(matrix.row_sizes.any())):
        return True
    if not solver.options.direct:
        return False
    raised = matrix.mat.copy()
    raised.setOption(raised.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    add_diagonal(raised, _RAISED * matrix.row_sizes + (matrix.row_sizes < TINY))
    factor = Factorisation(raised, solver.options, solver.statistics)
    try:
        factor.update(symmetric=True)
    except ConvergenceError:
        return False
    finally:
        factor.destroy()
    return factor.negatives == 0
