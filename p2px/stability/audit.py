"""The audit of a count: a search of the whole right half-plane that leaves no room for a mode.

The known modes are deflated. Runs of Arnoldi's method from a random vector then rule out one part
of the half-plane after another (`linalg/eigen/arnoldi.py`), from zero to beyond the fastest rate.
Where a part cannot be ruled out, a Ritz value converges, and that is a mode which was missing.
The half-plane is represented by samples: a polar grid, and the places nearest the Ritz values.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.companion import transform_at
from p2px.linalg.eigen.arnoldi import Arnoldi, Exclusion
from p2px.linalg.layout import Array
from p2px.linalg.pencil import Pencil


@dataclass(frozen=True)
class _Audit:
    risk: float = 1e-2
    """The bound at which a sample is ruled out. The chance of missing a pair that lies just there
    is about its square, and most samples end many orders below it."""
    grid: float = 1.19
    """The ratio of neighbouring samples. A bound changes little over that."""
    angles: tuple[float, ...] = (0.0, 0.7, 1.2)
    """Of the grid's rays, beside the imaginary axis."""
    lowest: float = 0.0317
    """Of the central disc's radius: where the grid begins. It is on no round number."""
    highest: float = 100.0
    """Times the largest ratio of two rows of J and M: where it ends."""
    reach: tuple[float, float] = (2.0, 12.0)
    """The least and the most by which a real shift lies above the lowest open sample. Under
    diffusion, 25 steps reach that far."""
    stride: int = 10
    """The fewest steps between two looks at the bounds. A factorisation costs about as much."""
    longest: tuple[int, int] = (400, 120)
    """The most steps from a real shift and from a complex one. Beyond them, orthogonalising costs
    more than the solves."""
    patience: int = 50
    """Steps after which a run is left if it seems to need far more than the most."""
    hope: float = 10.0
    """That factor. Arnoldi's method speeds up as modes converge, so the estimate is too high."""
    work: tuple[int, int] = (60, 4000)
    """The most shifts and steps in all."""
    errors: float = 10.0
    """A Ritz value is on one side of the axis if it is so many times its error away."""
    on_axis: float = 1e-8
    """Of a value: an error below this is the monitor's own."""
    same: float = 1e-5
    """Of a value: a sample so near a converged one stands for that."""
    rough: float = 0.02
    """Of a value: with a smaller error it is worth handing to the monitor."""
    strongly_damped: float = -0.7
    """Re σ / |σ| below which no mode will cross before the next audit but one."""
    light: float = 0.03
    """|Re σ / σ| below which a mode rings, as those of a structure do."""
    bands: int = 8
    """Thirds of an octave with a ringing mode, after which the search of a structure ends."""
    whole: int = 600
    """Unknowns up to which a damped structure is searched to its fastest mode all the same."""
    probe: int = 40
    """Steps that show whether the fastest modes ring too."""


_AUDIT = _Audit()


class AuditError(ConvergenceError):
    """Part of the right half-plane could not be searched."""


class Candidate(NamedTuple):
    """A mode beside the known ones, which is unstable or weakly damped."""

    value: complex
    error: float
    vector: Array
    is_unstable: bool


@dataclass
class Findings:
    """What an audit has found."""

    candidates: list[Candidate] = field(default_factory=list)
    steps: int = 0
    is_strongly_damped: bool = True
    """Whether all the modes that it has seen are."""
    ceiling: float = np.inf
    """For a spectrum along the imaginary axis: the frequency above which slow growth is not
    looked for."""


def audit(
    pencil: Pencil, values: Array, modes: Array, radius: float, least: float, is_conservative: bool
) -> Findings:
    """Search for what these modes leave out. They hold all within `radius`, as far as is known.

    Stable modes are candidates too, if Re σ / |σ| is above `least`.
    """
    return _Search(pencil, values, modes, radius, least, is_conservative).findings()


class _Search:
    def __init__(
        self,
        pencil: Pencil,
        values: Array,
        modes: Array,
        radius: float,
        least: float,
        is_conservative: bool,
    ) -> None:
        self._pencil, self._modes, self._least = pencil, modes, least
        self._found, self._runs = Findings(), list[Exclusion]()
        self._ringing = _ringing(values)
        self._is_structure: bool | None = None
        if is_conservative or pencil.field.sum(int(pencil.massive.sum())) <= _AUDIT.whole:
            self._is_structure = is_conservative
        self._top = _AUDIT.highest * max(pencil.largest_row_ratio, radius)
        radii = _geometric(_AUDIT.lowest * radius, self._top)
        rays = [1j, *np.exp(1j * np.array(_AUDIT.angles))]
        # The spectrum of a symmetric pencil is real.
        self._is_real = pencil.border_inertia is not None
        self._open = radii + 0j if self._is_real else np.outer(rays, radii).ravel()
        self._radius = radius
        self._converged = np.empty(0, complex)
        """The Ritz values on the axis or to its right, around which nothing can be ruled out."""

    def findings(self) -> Findings:
        reach = _AUDIT.reach[0] if len(self._ringing) else _AUDIT.reach[1] / 2
        tried, width = 0.0, np.inf
        while len(self._open):
            lowest = self._open[np.abs(self._open).argmin()]
            if len(self._runs) >= _AUDIT.work[0] or self._found.steps > _AUDIT.work[1]:
                raise AuditError(
                    "Too many modes lie near the imaginary axis, or they are too ill-conditioned, "
                    f"to rule out an unstable one with a frequency above {lowest.imag:.3g}."
                )
            if abs(lowest) > tried or not lowest.imag:
                shift = reach * max(abs(lowest), self._radius if not self._runs else 0.0)
                tried = 2 * shift
                self._run(complex(shift), 0j, tried)
                beyond = np.abs(self._open[np.abs(self._open) > tried]).min(initial=np.inf)
                reach = float(np.clip(beyond / shift, *_AUDIT.reach))
                continue
            # Real shifts have failed here, so the modes are close to the axis and to each other.
            low, high = self._stretch_from(lowest.imag)
            span = max(min(width, high - low, low), _AUDIT.same * low)
            centre = 1j * (low + span / 2)
            self._run(centre + span / 4, centre, max(span / 2, abs(lowest - centre)))
            width = span / 4 if lowest in self._open else max(width, 4 * span)
        return self._found

    def _run(self, shift: complex, centre: complex, radius: float) -> None:
        """Take steps until a disc is ruled out, and on for as long as that is cheap."""
        run = Arnoldi(transform_at(self._pencil, shift), self._modes, seed=4000 + len(self._runs))
        longest = _AUDIT.longest[bool(shift.imag)]
        fixed = self._open if not shift.imag else np.append(self._open, self._around(shift))
        before, taken = np.full(len(fixed), np.inf), 0
        while True:
            run.extend(max(_AUDIT.stride, len(run) // 6))
            exclusion, (values, errors, coefficients) = run.exclusion(), run.ritz()
            is_settled = _AUDIT.errors * errors < np.maximum(
                np.abs(values.real), _AUDIT.on_axis * np.abs(values)
            )
            is_settled &= (values.real < 0) | (errors < _AUDIT.rough**2 * np.abs(values))
            samples = np.append(fixed, self._still_open(self._beside(values[~is_settled])))
            gaps = np.log(exclusion.bound(samples) / _AUDIT.risk + np.finfo(float).tiny)
            converged = is_settled & (values.real > -_AUDIT.same * np.abs(values))
            converged = np.append(self._converged, values[converged])
            for value in converged:
                gaps[np.abs(samples - value) < _AUDIT.same * abs(value)] = 0.0
            is_known = is_settled | (errors < _AUDIT.rough * np.abs(values))
            ringing = np.append(self._ringing, _ringing(values[is_known]))
            self._limit(ringing, samples[gaps > 0])
            is_open = (gaps > 0) & ~self._is_above_ceiling(samples)
            with np.errstate(all="ignore"):
                fall = np.maximum(before - gaps[: len(fixed)], 0.0) / (len(run) - taken)
                needs = np.where(is_open[: len(fixed)], gaps[: len(fixed)] / fall, 0.0)
            before, taken = gaps[: len(fixed)], len(run)
            if run.is_exhausted or len(run) >= longest or not is_open.any():
                break
            nearest = np.abs(samples[is_open] - centre).min()
            if nearest <= radius:
                needed = needs[np.abs(fixed - centre) <= radius].max(initial=0.0)
                if len(run) >= _AUDIT.patience and needed > _AUDIT.hope * longest:
                    break
            else:
                needed = needs[np.abs(fixed - centre) <= 2 * nearest].max(initial=0.0)
                if not 0 < needed <= _AUDIT.stride:
                    break
        self._open, self._ringing, self._converged = samples[is_open], ringing, converged
        self._runs.append(exclusion)
        self._found.steps += len(run)
        self._collect(run, values, errors, coefficients, is_settled)

    def _collect(
        self, run: Arnoldi, values: Array, errors: Array, coefficients: Array, is_settled: Array
    ) -> None:
        sizes, found = np.abs(values), self._found
        damping = values.real / np.maximum(sizes, np.finfo(float).tiny)
        is_seen = (errors < sizes) & (sizes < self._top)
        found.is_strongly_damped &= bool((damping[is_seen] < _AUDIT.strongly_damped).all())
        is_unstable = is_settled & (values.real > _AUDIT.errors * errors)
        is_unstable &= damping > _AUDIT.on_axis
        is_weak = (errors < _AUDIT.rough * sizes) & (damping > self._least) & (values.real < 0)
        chosen = (is_unstable | is_weak) & is_seen & (values.imag > -errors)
        chosen &= ~self._is_above_ceiling(values)
        for other in found.candidates:
            is_same = np.abs(values - other.value) < _AUDIT.errors * (errors + other.error)
            chosen &= ~(is_same & (is_unstable <= other.is_unstable))
        weak = np.flatnonzero(chosen & ~is_unstable)
        chosen[weak[np.argsort(-damping[weak], kind="stable")[2:]]] = False
        if chosen.any():
            modes = run.modes(values[chosen], coefficients[chosen])
            found.candidates += map(
                Candidate, values[chosen], errors[chosen], modes, is_unstable[chosen]
            )

    def _beside(self, values: Array) -> Array:
        """The samples that Ritz values call for."""
        values = values[(values.imag >= 0) & (np.abs(values) < self._top)]
        on_axis = 1j * values.imag[(values.imag > 0) & (not self._is_real)]
        return np.append(on_axis, values[values.real > 0])

    def _around(self, shift: complex) -> Array:
        """Samples that resolve what a complex shift rules out."""
        offsets = _geometric(shift.real / 8, max(shift.imag / 4, 2 * shift.real))
        samples = 1j * shift.imag + np.outer([1j, -1j, 1], offsets).ravel()
        return self._still_open(samples[samples.imag > 0])

    def _still_open(self, samples: Array) -> Array:
        for run in self._runs:
            samples = samples[run.bound(samples) > _AUDIT.risk] if len(samples) else samples
        return samples

    def _stretch_from(self, frequency: float) -> tuple[float, float]:
        """The ends of the open stretch of the imaginary axis around a frequency."""
        offsets = frequency * _geometric(_AUDIT.same, 1 / 2)
        ends = []
        for samples in (1j * (frequency - offsets), 1j * (frequency + 4 * offsets)):
            is_open = np.isin(samples, self._still_open(samples))
            ends.append(samples[-1 if is_open.all() else is_open.argmin()].imag)
        return ends[0], ends[1]

    def _limit(self, ringing: Array, still_open: Array) -> None:
        """Set the ceiling once enough ringing modes have been passed, if they have no end.

        Every mode of an undamped structure lies on the axis, up to those of single cells. To rule
        out slow growth of those would take the whole spectrum, and would tell of the mesh alone.
        """
        ringing = np.sort(ringing[ringing < np.abs(still_open).min(initial=np.inf)])
        firsts = np.unique(np.floor(3 * np.log2(ringing / ringing[:1])), return_index=True)[1]
        if len(firsts) > _AUDIT.bands and self._found.ceiling == np.inf:
            if self._is_structure is None:
                self._is_structure = self._fastest_modes_ring(ringing[-1])
            if self._is_structure:
                self._found.ceiling = float(ringing[firsts[_AUDIT.bands] - 1 :][:2].mean())

    def _fastest_modes_ring(self, above: float) -> bool:
        """Under diffusion or viscosity they do not, however many of the slow ones do."""
        for shift in (10 * above, 100 * above):
            transform = transform_at(self._pencil, complex(shift), "probe")
            run = Arnoldi(transform, self._modes, seed=3999)
            run.extend(_AUDIT.probe)
            values, errors, _ = run.ritz()
            fast = values[(errors < np.abs(values)) & (np.abs(values) > above)]
            if 2 * np.count_nonzero(np.abs(fast.real) > np.abs(fast.imag) / 4) > len(fast):
                return False
        return True

    def _is_above_ceiling(self, rates: Array) -> Array:
        is_slow = rates.real < np.cos(_AUDIT.angles[-1]) / 2 * np.abs(rates)
        above: Array = is_slow & (np.abs(rates.imag) > self._found.ceiling)
        return above


def _ringing(values: Array) -> Array:
    """The frequencies of the modes that are all but undamped."""
    frequencies: Array = values.imag[np.abs(values.real) < _AUDIT.light * values.imag]
    return frequencies


def _geometric(low: float, high: float) -> Array:
    return low * _AUDIT.grid ** np.arange(int(np.log(high / low) / np.log(_AUDIT.grid)) + 2)
