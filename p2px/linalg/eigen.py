"""The growth rates nearest a shift.

SLEPc finds them from nothing. A block Krylov iteration refines the modes of a nearby point
instead, for a few block solves, and sends random scouts after modes that it does not yet hold.
A block also finds every copy of a multiple eigenvalue, which one Krylov sequence may not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count as counting
from typing import Any

import numpy as np
from slepc4py import SLEPc

from p2px.errors import ConvergenceError
from p2px.linalg.krylov import Shell
from p2px.linalg.layout import Array
from p2px.linalg.shifted import Shifted
from p2px.linalg.subspace import Ritz, Subspace, Transform

MAX_ITERATIONS = 120
_GUARDS = 2  # unconverged vectors kept beyond the wanted ones


class ShiftOnEigenvalueError(ConvergenceError):
    """The shift is so close to one eigenvalue that the others drown in rounding."""


@dataclass(frozen=True)
class Request:
    """Which modes are wanted, and how well."""

    count: Callable[[Array], int]
    """Given the estimates so far, nearest first: how many are wanted. It may ask for more."""
    error: Callable[[Array], Array]
    """The absolute error allowed in each of these growth rates."""
    rate: float
    """A typical size of the growth rates."""
    depth: int = 4
    """Krylov steps for the scouts. Four expose a mode within about half the radius."""
    scouts: int = 2
    accuracy: float = 1e-10
    """Of the linear solves, where they are iterative."""


@dataclass(frozen=True)
class Modes:
    """Eigenpairs, nearest the shift first."""

    values: Array
    vectors: Array
    """Of unit norm, in the pencil's layout. Real if all the values are."""
    radius: float
    """The distance from the shift within which none is thought to be missing."""
    start: Array
    """Fields from which to start at a nearby point."""


class Start:
    """Fields near the wanted modes, with scouts. Its first solve waits to share another's."""

    def __init__(
        self, transform: Transform, request: Request, fields: Array, seed: int = 0
    ) -> None:
        self.space = Subspace(transform, request.accuracy)
        self.seeds = counting(seed, 64)
        self.count = len(fields)
        scouts = _scouts(self.space, next(self.seeds), request.scouts)
        self.first_images = self.space.extend_later(fields, scouts)


def nearest(transform: Transform, request: Request, start: Start | Array | None = None) -> Modes:
    """The wanted modes, from the fields in `start` if there are any."""
    if start is not None:
        try:
            return _refine(
                request, start if isinstance(start, Start) else Start(transform, request, start)
            )
        except ShiftOnEigenvalueError:
            raise
        except ConvergenceError:
            if not isinstance(transform, Shifted):
                raise
    fields = np.empty((0, transform.pencil.field.size))
    if isinstance(transform, Shifted):
        fields = _krylov_schur(transform, request)
    return _refine(request, Start(transform, request, fields))


def nearest_with_all_copies(transform: Transform, request: Request) -> Modes:
    """Like `nearest`, but sure of the multiple values at the rim too, where scouts are slow.

    It converges a few more modes from random vectors, until none of them is among the wanted.
    """
    modes = nearest(transform, request)
    wanted = len(modes.values)
    while wanted and modes.radius < np.inf:
        known = len(modes.values)
        rim = abs(modes.values[wanted - 1] - transform.shift)
        more = replace(request, count=partial(_always, known + 3), scouts=3, depth=8)
        modes = _refine(more, Start(transform, more, modes.start[:known], seed=1000 * known))
        if abs(modes.values[wanted - 1] - transform.shift) > (1 - 1e-9) * rim:
            break
    return modes


def _always(count: int, _: Array) -> int:
    return count


def explore(transform: Transform, rate: float, steps: int) -> tuple[Modes, Array]:
    """Whatever a fixed number of Arnoldi steps shows, with the error of each value."""
    space = Subspace(transform, 1e-6)
    chain = _scouts(space, seed=0, count=1)
    for _ in range(steps):
        chain = space.extend(chain)
    ritz = space.ritz(_infinity(transform, rate))
    found = len(ritz.values)
    return _modes(space, ritz, found, 0.0), space.residuals(ritz, found)[1] * ritz.distances


def _refine(request: Request, start: Start) -> Modes:
    space, seeds, width = start.space, start.seeds, request.scouts
    infinity = _infinity(space.transform, request.rate)
    chain = start.first_images()
    known, depth, news = min(start.count, len(space)), 1, False
    for _ in range(MAX_ITERATIONS):
        ritz = space.ritz(infinity)
        if len(ritz.values) and ritz.distances[0] < 1e-7 * request.rate:
            raise ShiftOnEigenvalueError("The eigensolver's shift lies on an eigenvalue.")
        asked = request.count(ritz.values)
        count = _whole_pairs(ritz, asked)
        residuals = _open_residuals(space, ritz, count, request)
        scouting = depth < request.depth
        if len(residuals) and not scouting and len(space) > 4 * count + 40:
            news |= _news(ritz, count, known, width)
            space.shrink(ritz, _whole_pairs(ritz, 2 * count + 10))
            known = len(space)
        if len(residuals) or scouting:
            size = len(space)
            chain = space.extend(residuals, chain if scouting else chain[:0])
            depth += 1
            if len(space) > size:
                continue
            ritz = space.ritz(infinity)
        radius = ritz.distances[count - 1] if 0 < count >= asked else np.inf if asked else 0.0
        modes = _modes(space, ritz, count, float(radius))
        if asked <= count and not (news or _news(ritz, count, known, width)):
            return modes
        # Too few, or the scouts have found as many as they could: there may be more.
        held = _whole_pairs(ritz, count + 2 * _GUARDS)
        space.shrink(ritz, held)
        known, depth, news = held, 1, False
        width = min(max(2 * width, asked - count), 32)
        chain = space.extend(_scouts(space, next(seeds), width))
        if len(space.ritz(infinity).values) <= held:
            return modes
    raise ConvergenceError(
        f"The eigensolver did not converge in {MAX_ITERATIONS} iterations. Check the mass form, "
        "or ask for fewer eigenvalues."
    )


def _open_residuals(space: Subspace, ritz: Ritz, count: int, request: Request) -> Array:
    """The residuals of the wanted pairs that have not converged."""
    residuals, relative = space.residuals(ritz, count)
    distances = ritz.distances[:count]
    errors = distances * (10 * relative**2 if space.is_symmetric else relative)
    # Rounding limits the residual, most of all far from a shift that is close to one value.
    rounding = np.maximum(1e-14 * distances / distances[:1], 1e-12)
    unconverged = (errors > request.error(ritz.values[:count])) & (relative > rounding)
    wanted: Array = residuals[unconverged | unconverged[ritz.partners[:count]]]
    return wanted


def _infinity(transform: Transform, rate: float) -> float:
    """The distance beyond which a value is an infinite one, blurred by rounding."""
    return (1e14 if transform.pencil.definite else 1e8) * max(rate, abs(transform.shift))


def _scouts(space: Subspace, seed: int, count: int) -> Array:
    pencil = space.transform.pencil
    scouts = np.array([pencil.random(seed + number) for number in range(count)])
    # Without this, they would bring in the directions of infinite eigenvalues.
    for _ in range(0 if pencil.definite else 2):
        scouts = space.transformed(scouts)
    return scouts


def _whole_pairs(ritz: Ritz, count: int) -> int:
    count = min(count, len(ritz.values))
    return count + 1 if count and ritz.partners[count - 1] == count else count


def _news(ritz: Ritz, count: int, known: int, scouts: int) -> bool:
    """Whether the wanted modes have as many new directions as there were scouts to find them."""
    if not count:
        return False
    wanted = ritz.coefficients[:count]
    if ritz.is_orthogonal and np.vdot(wanted[:, known:], wanted[:, known:]) < 1e-2:
        return False
    fresh = np.linalg.svd(np.linalg.qr(wanted.T)[0][known:], compute_uv=False)
    return bool(np.count_nonzero(fresh > 0.9) >= scouts)


def _modes(space: Subspace, ritz: Ritz, count: int, radius: float) -> Modes:
    pencil = space.transform.pencil
    parts = space.improved(ritz, _whole_pairs(ritz, count + _GUARDS))
    vectors, index, partners = parts[:count], np.arange(count), ritz.partners[:count]
    if (partners != index).any():
        side = np.sign(partners - index)[:, None]
        real, imaginary = parts[np.minimum(index, partners)], parts[np.maximum(index, partners)]
        vectors = real + 1j * side * imaginary
    sizes = pencil.field.norm(vectors[:, : pencil.field.size], pencil.weights)
    return Modes(
        ritz.values[:count], vectors / sizes[:, None], radius, parts[:, : pencil.field.size]
    )


def _krylov_schur(transform: Shifted, request: Request) -> Array:
    """SLEPc's invariant subspace for the wanted modes, to a few digits."""
    field = transform.pencil.field
    space = Subspace(transform, request.accuracy)
    shell = Shell(field, lambda vector: space.transformed(vector[None])[0])
    mat = shell.matrix()
    first = mat.createVecRight()
    solver = SLEPc.EPS().create(field.comm)
    basis: list[Any] = []
    try:
        shell.write(_scouts(space, seed=0, count=1)[0], first)
        solver.setOperators(mat)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(max(1, min(request.count(np.empty(0, complex)), mat.getSize()[0])))
        solver.setTolerances(1e-5, 20)
        solver.setInitialSpace(first)
        solver.solve()
        if shell.error:
            raise shell.error
        basis = solver.getInvariantSubspace() if solver.getConverged() else []
        fields = np.array([shell.read(vec) for vec in basis]).reshape(len(basis), field.size)
    finally:
        for item in (solver, mat, first, *basis):
            item.destroy()
    return fields if transform.pencil.definite else space.transformed(space.transformed(fields))
