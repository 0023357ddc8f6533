"""Floquet multipliers, from the Krylov space of the monodromy.

The neutral solutions, such as the orbit's derivative in time, are divided out and not sought among
the eigenvalues. So their multiplier 1 never mixes with another that passes through 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from p2px.collocation.monodromy import Monodromy, cyclic
from p2px.collocation.time_mesh import STAGES, legendre_squares, pace
from p2px.linalg.layout import TINY, Array


@dataclass(frozen=True)
class _Floquet:
    monitored: float = 0.5
    """Every multiplier of a larger modulus is found, and one more."""
    share: float = 3e-3
    """Of its distance from the unit circle: the residual allowed, where only the side matters."""
    critical: float = 0.01
    """One that is nearer to the circle gets all the accuracy that the steps in time have."""
    recorded: float = 10.0
    """Times that accuracy: the residual of those that the user has asked for."""
    probes: int = 2
    """Random vectors that look for modes which the last orbit did not have."""
    depth: int = 3
    """Periods through which they are followed. An unstable mode gains 8 on the unwatched ones."""
    spare: int = 4
    """Modes that are handed on to the next orbit beside those that matter."""
    pessimism: float = 3.0
    """By which the error that crude paths leave in a mode overrates that of its multiplier."""
    largest: int = 300
    """Vectors in the space, beside five for each multiplier that is asked for."""
    real: float = 1e-7
    """A smaller angle is rounding, as when that splits a double multiplier."""


_FLOQUET = _Floquet()


@dataclass(frozen=True)
class Multipliers:
    """What is known of an orbit's multipliers, without the trivial ones."""

    values: Array
    """Largest modulus first."""
    starts: Array
    """Real vectors at phase 0 that span their modes, for the next orbit to begin with."""
    trivial_error: float
    """How far the monodromy is from leaving the first neutral solution as it is."""
    paces: Array
    """That of the fastest mode in each interval: see `time_mesh.pace`."""


class Ritz:
    """The eigenpairs of the monodromy within its space, with the first `skip` vectors divided out.

    They come from the cyclic matrix, whose eigenvalues are the roots of the multipliers. The
    product of the segments' maps would lose those near 1 beside a huge one.
    """

    def __init__(self, monodromy: Monodromy, skip: int) -> None:
        maps = [block[skip:, skip:] for block in monodromy.maps()]
        segments = len(maps)
        roots, vectors = np.linalg.eig(cyclic(maps))
        angles = segments * np.angle(roots) - _FLOQUET.real
        chosen = np.flatnonzero((-np.pi < angles) & (angles <= np.pi) | (segments == 1))
        values = roots[chosen].astype(complex) ** segments
        values.imag[np.abs(values.imag) <= _FLOQUET.real * np.abs(values)] = 0.0
        # Roots of a conjugate pair agree to the bit, so the upper one comes first.
        order = np.lexsort((-values.imag, -np.abs(roots[chosen])))[: min(map(len, maps))]
        self.values: Array = values[order]
        self.roots: Array = roots[chosen][order]
        parts = np.split(vectors[:, chosen[order]].T, np.cumsum(list(map(len, maps)))[:-1], axis=1)
        sizes = np.maximum(np.linalg.norm(parts[0], axis=1, keepdims=True), TINY**0.25) + 0j
        # The mode of a real multiplier is then real at phase 0.
        for row, vector in enumerate(parts[0]):
            sizes[row] *= np.exp(1j * np.angle(vector[np.abs(vector).argmax()]))
        self.coordinates = [np.pad(part / sizes, ((0, 0), (skip, 0))) for part in parts]
        """Of each mode in each segment, without the growth by a root from one to the next."""
        self._monodromy = monodromy

    def residuals(self, number: int) -> Array:
        """What the space lacks of the first modes after one period."""
        monodromy = self._monodromy
        growth = self.roots[:number, None] ** (len(monodromy.segments) - 1)
        last = growth * self.coordinates[-1][:number]
        rest: Array = last @ monodromy.outside(monodromy.segments[-1].ends)
        return rest

    def inexactness(self, number: int) -> Array:
        """The relative error that the paths of the basis leave in the first modes."""
        errors = np.zeros(number)
        for segment, coordinates in zip(self._monodromy.segments, self.coordinates, strict=True):
            sizes = np.abs(coordinates[:number])
            shares = sizes / np.maximum(np.linalg.norm(sizes, axis=1, keepdims=True), TINY)
            errors = np.maximum(errors, np.linalg.norm(shares * segment.errors, axis=1))
        return errors

    def starts(self, number: int) -> Array:
        """Real vectors at phase 0 that span the first modes, and a few more."""
        number = _with_partner(self.values, number + _FLOQUET.spare)
        modes = self.coordinates[0][:number] @ self._monodromy.segments[0].basis
        return _real_parts(self.values[:number], modes)


def first_starts(random: Callable[[int], Array], last: Array | None, recorded: int) -> Array:
    """The vectors with which to begin a `Monodromy`: the last orbit's modes, and random ones."""
    known = [] if last is None else list(last)
    fresh = max(recorded + _FLOQUET.spare - len(known), 0) + _FLOQUET.probes
    return np.array([*known, *map(random, range(fresh))])


def multipliers(
    monodromy: Monodromy, random: Callable[[int], Array], recorded: int
) -> Multipliers | None:
    """All that are near the unit circle or outside it, and at least `recorded` if there are so
    many. `random` gives a vector for each seed. None if they do not converge. Collective.

    A vector that only corrects a mode weighs little in it, so its path may be crude. If a mode
    turns out to rest on crude paths, the search begins again from the modes, without any.
    """
    if (found := _converged(monodromy, random, recorded, monodromy.stages.crude)) is None:
        return None
    ritz, errors = found
    values = ritz.values[: len(errors)]
    allowed = _FLOQUET.pessimism * _tolerances(values, recorded, monodromy.stages.accuracy)
    if (ritz.inexactness(len(errors)) * np.maximum(np.abs(values), 1.0) > allowed).any():
        monodromy.restart(first_starts(random, ritz.starts(len(errors)), recorded))
        if (found := _converged(monodromy, random, recorded, monodromy.stages.accuracy)) is None:
            return None
        ritz, errors = found
    paces = np.zeros(len(monodromy.stages.steps))
    for index, (value, error) in enumerate(zip(ritz.values, errors, strict=False)):
        if value.imag >= 0 and (index < recorded or abs(value) > _FLOQUET.monitored):
            paces = np.maximum(paces, _paces(monodromy, ritz, index, error))
    values = ritz.values[: len(errors)]
    return Multipliers(values, ritz.starts(len(errors)), _trivial_error(monodromy), paces)


def _converged(
    monodromy: Monodromy, random: Callable[[int], Array], recorded: int, crudest: float
) -> tuple[Ritz, Array] | None:
    """Block Arnoldi. Returns the eigenpairs, and the residuals of those that matter."""
    layout, weights, skip = monodromy.layout, monodromy.weights, len(monodromy.neutral[0])
    first, accuracy, seeds = monodromy.segments[0], monodromy.stages.accuracy, count(1000)
    # The first probes are in the space, and the ends of all its vectors hold their images.
    probes = _images(monodromy, np.array([random(seed) for seed in range(_FLOQUET.probes)]))
    depth, copies = 1, None
    while len(first.basis) < _FLOQUET.largest + 5 * recorded:
        ritz = Ritz(monodromy, skip)
        monitored = int(np.count_nonzero(np.abs(ritz.values) > _FLOQUET.monitored))
        values = ritz.values[: _with_partner(ritz.values, max(monitored + 1, recorded))]
        residuals = ritz.residuals(len(values))
        errors = layout.norm(residuals, weights)
        excess = errors / _tolerances(values, recorded, accuracy)
        wanted = [*_real_parts(values[excess > 1], residuals[excess > 1])]
        copies = _most_copies(values) if copies is None else copies
        if depth >= _FLOQUET.depth and not wanted:
            # A probe brings in one copy of a multiple multiplier, so a gain calls for more.
            if _most_copies(values) < copies + _FLOQUET.probes and len(values) >= recorded:
                return ritz, errors
            probes = np.array([random(next(seeds)) for _ in range(_FLOQUET.probes)])
            depth, copies = 0, _most_copies(values)
        fresh = monodromy.outside(probes) if depth < _FLOQUET.depth else probes[:0]
        # The error of the neutral solutions has to be in the space, to be judged.
        strays = monodromy.outside(_images(monodromy, first.basis[:skip]))
        strays = strays[(layout.norm(strays, weights) > accuracy) & (depth == 1)]
        needed = np.clip(1 / (_FLOQUET.pessimism * excess.max(initial=1.0)), accuracy, crudest)
        if not monodromy.extend(np.vstack([*wanted, fresh, strays]), float(needed)):
            return ritz, errors  # the space is invariant
        probes, depth = _images(monodromy, fresh), depth + 1
    return None


def modes_at_start(monodromy: Monodromy, values: Array) -> Array:
    """The modes of these multipliers at phase 0, with the unknowns that have no time derivative.

    Each is the end of its path, and is not reduced by the neutral solutions.
    """
    ritz, last = Ritz(monodromy, 0), monodromy.segments[-1]
    ends = np.vstack([block[:, -1] for block in last.paths])
    free, modes = list(range(len(ritz.values))), []
    for value in values:
        free.remove(index := min(free, key=lambda i: abs(ritz.values[i] - value)))
        modes.append(ritz.coordinates[-1][index] @ ends)
    return np.array(modes, complex).reshape(len(values), monodromy.layout.size)


def _images(monodromy: Monodromy, vectors: Array) -> Array:
    """Where the part of each vector that lies in the space is after one period."""
    coordinates = monodromy.coordinates(0, vectors)
    for block in monodromy.maps()[:-1]:
        coordinates = coordinates @ block
    images: Array = coordinates @ monodromy.segments[-1].ends
    return images


def _with_partner(values: Array, number: int) -> int:
    number = min(number, len(values))
    return number + int(0 < number < len(values) and values[number - 1].imag > 0)


def _most_copies(values: Array) -> int:
    """The most copies of one multiplier that is not negligible."""
    values = values[np.abs(values) > _FLOQUET.share]
    is_copy = np.abs(values[:, None] - values) < _FLOQUET.share * np.abs(values)
    return int(is_copy.sum(axis=1).max(initial=0))


def _tolerances(values: Array, recorded: int, accuracy: float) -> Array:
    moduli, recorded = np.abs(values), _with_partner(values, recorded)
    sizes = np.maximum(moduli, 1.0)
    distances = np.abs(moduli - 1) / sizes
    shares = np.where(distances < _FLOQUET.critical, accuracy, _FLOQUET.share * distances)
    shares[:recorded] = np.minimum(shares[:recorded], _FLOQUET.recorded * accuracy)
    tolerances: Array = shares * sizes
    return tolerances


def _real_parts(values: Array, vectors: Array) -> Array:
    """Real vectors with the same span. Rounding may make a pair of a double real multiplier."""
    return np.where(values.imag[:, None] < 0, vectors.imag, vectors.real + vectors.imag)


def _paces(monodromy: Monodromy, ritz: Ritz, index: int, error: float) -> Array:
    """Those of one mode. A small multiplier needs a small absolute error only."""
    squares = []
    for segment, coordinates in zip(monodromy.segments, ritz.coordinates, strict=True):
        own = coordinates[index]
        path = segment.path(own.real) + (1j * segment.path(own.imag) if own.imag.any() else 0)
        stages = path.reshape(len(segment.intervals), STAGES, path.shape[-1])
        starts = np.vstack([own @ segment.basis, stages[:-1, -1]])
        pieces = np.concatenate([starts[:, None], stages], axis=1)
        squares.append(legendre_squares(pieces, monodromy.weights))
    sizes = np.sqrt(monodromy.layout.sum(np.vstack(squares)))
    reference, modulus = np.linalg.norm(sizes, axis=1) + TINY, abs(ritz.values[index])
    # The error of the mode is rough, and dies out within the first interval.
    sizes[0] = np.maximum(sizes[0] - 2 * error / max(modulus, TINY**0.25), 0.0)
    paces: Array = pace(sizes, reference, 0) * min(modulus, 1.0) ** (1 / (2 * STAGES))
    return paces


def _trivial_error(monodromy: Monodromy) -> float:
    """A defect that the next segment damps is in stiff modes, and moves no multiplier."""
    maps = monodromy.maps()
    slopes = [monodromy.coordinates(k, each[0]) for k, each in enumerate(monodromy.neutral)]
    errors = []
    for index, block in enumerate(maps):
        after, later = (index + 1) % len(maps), (index + 2) % len(maps)
        defect = slopes[index] @ block - slopes[after]
        pairs = (defect, slopes[after]), (defect @ maps[after], slopes[later])
        errors.append(min(np.linalg.norm(a) / np.linalg.norm(b) for a, b in pairs))
    return float(max(errors))
