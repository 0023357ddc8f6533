"""The growth rates nearest a shift.

SLEPc finds them from nothing. A block Krylov iteration refines the modes of a nearby point
instead, for a few block solves, and adds random start vectors to find modes that it does not yet
hold.
A block also finds every copy of a multiple eigenvalue, which one Krylov sequence may not.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count as counting
from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from p2px.errors import ConvergenceError
from p2px.linalg.eigen.subspace import Ritz, Subspace, Transform
from p2px.linalg.krylov import Shell
from p2px.linalg.layout import Array
from p2px.linalg.shifted import Shifted

MAX_ITERATIONS = 120
_GUARDS = 2  # unconverged vectors kept beyond the wanted ones


@dataclass(frozen=True)
class _BlockKrylov:
    too_near: float = 1e-7
    """Of the typical rate: a shift so near a value leaves the others nine digits at most."""
    thorough: int = 8
    """Krylov steps from random vectors, where a mode at the rim must not be missed."""
    same_rim: float = 1e-9
    """The relative change of the farthest wanted value that shows no new mode."""
    near_axis: float = 0.3
    """A value with a larger -Re σ / |σ| is stable, however ill-conditioned."""
    worst_condition: float = 1e4
    """Of the nearest values. A collision lies a thousandth of the typical rate from the shift."""
    careful: int = 20
    """Iterations for which the values' conditions count. Those of a collision are infinite."""
    magnified: float = 1e9
    """By which they may magnify it, and leave the others some digits."""
    room: int = 10
    """Vectors that a restart keeps beyond twice the wanted. It comes at four times as many."""
    widest: int = 32
    """The most random vectors in one block."""
    gap: float = 10.0
    """The gaps of a symmetric spectrum are taken as this part of the distances."""
    rounding: float = 1e-14
    """Of the nearest value's image: what no residual falls below."""
    least_residual: float = 1e-12
    """Nor does it fall below this, relatively."""
    singular_mass: float = 1e8
    """Beside the typical rate: how near rounding brings the infinite values of index 2."""
    known: float = 1e-2
    """With less than this of their square in new directions, the wanted modes are old."""
    new: float = 0.9
    """The cosine from which a direction among the wanted modes is a new one."""
    first_accuracy: float = 1e-5
    """Of SLEPc's start, which the block iteration then refines."""
    restarts: int = 20
    """Allowed to SLEPc. What has converged by then is a start."""


_BLOCK_KRYLOV = _BlockKrylov()


class ShiftOnEigenvalueError(ConvergenceError):
    """The shift is so close to one eigenvalue that the others drown in rounding."""

    def __init__(self, better: float = 0.0) -> None:
        super().__init__("The eigensolver's shift lies on an eigenvalue.")
        self.better = better
        """A distance from which they would not, if a small move is not enough."""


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
    """Krylov steps from the random vectors. Four expose a mode within about half the radius."""
    random_starts: int = 2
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


@dataclass(frozen=True)
class Start:
    """A subspace of fields near the wanted modes and of random vectors, before its first solve.

    Whoever has another solve to make may take `right` along, and fill in the `solutions`.
    """

    space: Subspace
    seeds: Iterator[int]
    count: int
    """Of the fields."""
    right: Array
    first_random: int
    solutions: Array | None = None

    @classmethod
    def of(cls, transform: Transform, request: Request, fields: Array, seed: int = 0) -> "Start":
        """The start from these fields."""
        space, seeds = Subspace(transform, request.accuracy), counting(seed, 64)
        random = _random_starts(space, next(seeds), request.random_starts)
        return cls(space, seeds, len(fields), *space.begin(fields, random))


def nearest(transform: Transform, request: Request, start: Start | Array | None = None) -> Modes:
    """The wanted modes, from the fields in `start` if there are any."""
    if start is not None:
        try:
            return _refine(
                request, start if isinstance(start, Start) else Start.of(transform, request, start)
            )
        except ShiftOnEigenvalueError:
            raise
        except ConvergenceError:
            if not isinstance(transform, Shifted):
                raise
    fields = np.empty((0, transform.pencil.field.size))
    if isinstance(transform, Shifted):
        fields = _krylov_schur(transform, request)
    return _refine(request, Start.of(transform, request, fields))


def nearest_with_all_copies(transform: Transform, request: Request) -> Modes:
    """Like `nearest`, but sure of the multiple values at the rim too, which emerge slowly.

    It converges a few more modes from random vectors, until none of them is among the wanted.
    """
    modes = nearest(transform, request)
    wanted = len(modes.values)
    while wanted and modes.radius < np.inf:
        known = len(modes.values)
        rim = abs(modes.values[wanted - 1] - transform.shift)
        more = replace(
            request,
            count=partial(_always, known + 3),
            random_starts=3,
            depth=_BLOCK_KRYLOV.thorough,
        )
        modes = _refine(more, Start.of(transform, more, modes.start[:known], seed=1000 * known))
        if abs(modes.values[wanted - 1] - transform.shift) > (1 - _BLOCK_KRYLOV.same_rim) * rim:
            break
    return modes


def _always(count: int, _: Array) -> int:
    return count


def _refine(request: Request, start: Start) -> Modes:
    space, seeds, width = start.space, start.seeds, request.random_starts
    infinity = _infinity(space.transform, request.rate)
    chain = space.finish(start.right, start.first_random, start.solutions)
    known, depth, has_new_modes = min(start.count, len(space)), 1, False
    for iteration in range(MAX_ITERATIONS):
        ritz = space.ritz(infinity)
        if len(ritz.values) and ritz.distances[0] < _BLOCK_KRYLOV.too_near * request.rate:
            raise ShiftOnEigenvalueError
        asked = request.count(ritz.values)
        count = _whole_pairs(ritz, asked)
        if count > 2 and depth > 1 and isinstance(space.transform, Shifted):
            _require_digits(ritz, count)
        residuals = _open_residuals(space, ritz, count, request, iteration)
        searching = depth < request.depth
        if len(residuals) and not searching and len(space) > 4 * (count + _BLOCK_KRYLOV.room):
            has_new_modes |= _has_new_modes(ritz, count, known, width)
            space.shrink(ritz, _whole_pairs(ritz, 2 * count + _BLOCK_KRYLOV.room))
            known = len(space)
        if len(residuals) or searching:
            size = len(space)
            chain = space.extend(residuals, chain if searching else chain[:0])
            depth += 1
            if len(space) > size:
                continue
            ritz = space.ritz(infinity)
        radius = ritz.distances[count - 1] if 0 < count >= asked else np.inf if asked else 0.0
        modes = _modes(space, ritz, count, float(radius))
        if asked <= count and not (has_new_modes or _has_new_modes(ritz, count, known, width)):
            return modes
        # Too few, or each random vector has found a new mode: there may be more.
        held = _whole_pairs(ritz, count + 2 * _GUARDS)
        space.shrink(ritz, held)
        known, depth, has_new_modes = held, 1, False
        width = min(max(2 * width, asked - count), _BLOCK_KRYLOV.widest)
        chain = space.extend(_random_starts(space, next(seeds), width))
        if len(space.ritz(infinity).values) <= held:
            return modes
    raise ConvergenceError(
        f"The eigensolver did not converge in {MAX_ITERATIONS} iterations. Check the mass form, "
        "or ask for fewer eigenvalues."
    )


def _require_digits(ritz: Ritz, count: int) -> None:
    """Two modes that have collided magnify rounding by the square of their nearness."""
    farthest = ritz.distances[count - 1]
    ratio = farthest / ritz.distances[1]
    if ratio * min(ritz.conditions[:2].min(), ratio) > _BLOCK_KRYLOV.magnified:
        raise ShiftOnEigenvalueError(farthest / _BLOCK_KRYLOV.worst_condition**0.5)


def _open_residuals(
    space: Subspace, ritz: Ritz, count: int, request: Request, iteration: int
) -> Array:
    """The residuals of the wanted pairs that have not converged."""
    residuals, relative = space.residuals(ritz, count)
    distances = ritz.distances[:count]
    errors = distances * (_BLOCK_KRYLOV.gap * relative**2 if space.is_symmetric else relative)
    # Where a value's side of the axis is in question, a small residual is not enough.
    values = ritz.values[:count]
    is_near_axis = values.real > -_BLOCK_KRYLOV.near_axis * np.abs(values)
    if iteration < _BLOCK_KRYLOV.careful:
        errors = errors * np.where(is_near_axis, ritz.conditions[:count], 1.0)
    # Rounding limits the residual, most of all far from a shift that is close to one value.
    norm = (np.minimum(ritz.conditions, _BLOCK_KRYLOV.worst_condition) / ritz.distances)[:2].max(
        initial=0.0
    )
    rounding = np.maximum(_BLOCK_KRYLOV.rounding * distances * norm, _BLOCK_KRYLOV.least_residual)
    unconverged = (errors > request.error(values)) & (relative > rounding)
    wanted: Array = residuals[unconverged | unconverged[ritz.partners[:count]]]
    return wanted


def _infinity(transform: Transform, rate: float) -> float:
    """The distance beyond which a value is an infinite one, blurred by rounding."""
    return (
        1 / _BLOCK_KRYLOV.rounding if transform.pencil.definite else _BLOCK_KRYLOV.singular_mass
    ) * max(rate, abs(transform.shift))


def _random_starts(space: Subspace, seed: int, count: int) -> Array:
    pencil = space.transform.pencil
    random_starts = np.array([pencil.random(seed + number) for number in range(count)])
    if space.is_symmetric:  # every component gets its share of the mass's inner product
        random_starts = random_starts * np.sqrt(pencil.weights / pencil.mass.diagonal)
    # Without this, they would bring in the directions of infinite eigenvalues.
    for _ in range(0 if pencil.definite else 2):
        random_starts = space.transformed(random_starts)
    return random_starts


def _whole_pairs(ritz: Ritz, count: int) -> int:
    count = min(count, len(ritz.values))
    return count + 1 if count and ritz.partners[count - 1] == count else count


def _has_new_modes(ritz: Ritz, count: int, known: int, random_starts: int) -> bool:
    """Whether the wanted modes have as many new directions as there were random vectors."""
    if not count:
        return False
    wanted = ritz.coefficients[:count]
    if ritz.is_orthogonal and np.vdot(wanted[:, known:], wanted[:, known:]) < _BLOCK_KRYLOV.known:
        return False
    fresh = np.linalg.svd(np.linalg.qr(wanted.T)[0][known:], compute_uv=False)
    return bool(np.count_nonzero(fresh > _BLOCK_KRYLOV.new) >= random_starts)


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
        shell.write(_random_starts(space, seed=0, count=1)[0], first)
        solver.setOperators(mat)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(max(1, min(request.count(np.empty(0, complex)), mat.getSize()[0])))
        solver.setTolerances(_BLOCK_KRYLOV.first_accuracy, _BLOCK_KRYLOV.restarts)
        solver.setInitialSpace(first)
        # LAPACK may fail to sort a Schur form with two colliding values, and slepc4py reports that
        # in either way. The block iteration then starts from random vectors.
        with suppress(PETSc.Error, SystemError):
            solver.solve()
            basis = solver.getInvariantSubspace() if solver.getConverged() else []
        if shell.error:
            raise shell.error
        fields = np.array([shell.read(vec) for vec in basis]).reshape(len(basis), field.size)
    finally:
        for item in (solver, mat, first, *basis):
            item.destroy()
    return fields if transform.pencil.definite else space.transformed(space.transformed(fields))
