"""Start points on the half-branches that the reduced equations predict."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from p2px.bifurcation.branching import Polynomial, balanced_units, rescaled_kernel, roots
from p2px.bifurcation.reduction import Reduction
from p2px.continuation.corrector import DEFAULT_TOLERANCE, Corrector
from p2px.continuation.system import Node, Purpose
from p2px.driver import restart
from p2px.errors import ConvergenceError
from p2px.linalg.eigen.slow import power_of_two
from p2px.linalg.layout import Array, orthonormal, padded
from p2px.problem.equations import Equations
from p2px.problem.phases import dormant_phases
from p2px.results.point import Point
from p2px.scaling.measuring import ScaleMeter
from p2px.stability.monitor import StabilityMonitor
from p2px.systems.steady import Steady

_ABOVE_NEXT_RATE = 2.0  # the typical rate, beside the slowest one that is not critical
_MOST_STALE = 64.0  # the most by which a run's typical rate is too high


@np.errstate(all="ignore")
def half_branches(point: Point) -> list[Point]:
    """A start on each half-branch that leaves a branch point, but for the branch it is on."""
    restart.curve_kind(point)
    notes, parameter = point._state.notes, point._state.notes.critical_parameter
    with Equations(
        point.problem, point.parameters, dormant=point.problem.constraints, scaling=notes.scaling
    ) as bare:
        # The branch may have come to a symmetric state, on which its phase conditions sleep.
        y = bare.state_of(point)
        held = dormant_phases(bare, y, point._state.notes.scaling.field, noise_level=1e-6)
    with Equations(
        point.problem,
        point.parameters,
        [*held, parameter],
        held,
        None,
        notes.use_mass,
        notes.scaling,
    ) as equations:
        branching = _Branching(equations, point)
        # The terms that the reduction leaves out grow with the distance from the point, and the
        # mesh's imperfections shrink against it. So if one distance fails, another may do.
        attempts = []
        for factor in (1.0, 0.1, 10.0):
            attempts.append(branching.starts(factor))
            if None not in attempts[-1].starts:
                break
    best, is_complete = min(attempts, key=lambda attempt: attempt.starts.count(None))
    where = f"the point at {parameter} = {point[parameter]:.9g}"
    if not is_complete:
        warnings.warn(
            f"So many half-branches leave {where} that some may be missing, beside the "
            f"{len(best)} that were found. Use a part of the domain, to split the point.",
            RuntimeWarning,
            stacklevel=2,
        )
    if None in best or not best:
        warnings.warn(
            f"Of the half-branches that should leave {where}, {best.count(None) or 'all'} could "
            "not be confirmed and are missing. The mesh may break a symmetry: try a finer or a "
            "symmetric one.",
            RuntimeWarning,
            stacklevel=2,
        )
    return [start for start in best if start is not None]


class _Attempt(NamedTuple):
    starts: list[Point | None]
    """None stands for a root that leads to no solution."""
    is_complete: bool
    """Whether the search for roots has run dry."""


class _Branching:
    """The reduced equations at a branch point, and the way back from their roots to solutions."""

    def __init__(self, equations: Equations, point: Point) -> None:
        self._equations, self._point = equations, point
        self._scaling = point._state.notes.scaling
        self._y = y = equations.state_of(point)
        self._reduced = reduced = Reduction(equations, y, self._kernel(), self._scaling.rate)
        # A run that came from afar may have passed the point with a far higher typical rate.
        rate = self._scaling.rate
        local = np.clip(_ABOVE_NEXT_RATE * reduced.next_rate(), rate / _MOST_STALE, rate)
        self._scaling = replace(self._scaling, rate=power_of_two(local))
        modes = reduced.basis[:-1]
        drifts, generators = np.zeros((2, len(equations.dormant), len(modes), len(modes)))
        broken = y + self._scaling.field * equations.layout.combine(
            1 / np.arange(1, len(modes) + 1), modes
        )
        stays_asleep = dormant_phases(equations, broken, self._scaling.field)
        for index, name in enumerate(equations.dormant):
            if name in stays_asleep:
                continue
            speed = equations.layout.unit(equations.size + equations.names.index(name))
            for column, mode in enumerate(modes):
                drifts[index, :, column] = reduced.project(reduced.derivative(mode, speed))
                moved = equations.generator(("row", name), y, mode)[0]
                generators[index, :, column] = reduced.amplitudes(moved)
        terms = reduced.linear, reduced.quadratic, reduced.cubic
        self._axes, self._polynomial = rescaled_kernel(
            Polynomial(*terms, drifts, generators), self._scaling.rate
        )

    def _kernel(self) -> Array:
        """The critical modes, with their images under symmetries whose phase has gone to sleep."""
        equations, point = self._equations, self._point
        modes, count = equations.modes_of(point), len(equations.constrained)
        weights, layout = (
            padded(equations.forms.weights, count),
            equations.space.layout.extended(count),
        )
        modes = orthonormal(layout, modes, weights)
        for name in equations.dormant:
            if name not in point._state.notes.dormant:
                images = [equations.generator(("row", name), self._y, mode)[0] for mode in modes]
                for image in orthonormal(layout, padded(np.array(images), count), weights):
                    if np.linalg.norm(layout.dot(modes * weights, image)) < 0.9:
                        modes = np.vstack([modes, orthonormal(layout, image[None], weights, modes)])
        return modes

    def starts(self, factor: float) -> _Attempt:
        """The roots at a distance that `factor` sets, each corrected to a solution."""
        equations, point, units = self._equations, self._point, self._scaling
        scale = units.parameters[equations.names[-1]]
        scales, size = balanced_units(
            self._polynomial,
            units.rate,
            self._reduced.splitting,
            self._reduced.rounding,
            units.field,
            scale,
            1e-4 * max(abs(self._y[-1]), 0.01 * scale),
            factor,
        )
        axes = self._axes * scales
        on_sphere = self._polynomial.transformed(np.diag(scales), np.eye(len(scales) - 1) / size)
        name = "tangent" if point._state.notes.curve == "regular" else "slope"
        old = self._coordinates(equations.direction_of(point, name), axes)
        old /= np.linalg.norm(old)
        found, is_complete = roots(on_sphere, first=np.array([old, -old]))
        for side in (1, -1):
            # A branch that arrives across the parameter bends on its way to the sphere.
            ends = [z if abs(old[-1]) > 0.05 else np.append(z[:-1], 0) for z, _ in found]
            alignment = [side * old @ z / max(float(np.linalg.norm(z)), 0.1) for z in ends]
            if max(alignment, default=0) > 0.8:
                del found[int(np.argmax(alignment))]
        found.sort(key=lambda root: tuple(-root[0].round(2)))
        return _Attempt([self._confirmed(z, speeds, axes) for z, speeds in found], is_complete)

    def _coordinates(self, change: Array, axes: Array) -> Array:
        reduced = self._reduced
        amplitudes = reduced.amplitudes(change - change[-1] * reduced.basis[-1])
        return np.linalg.solve(axes, np.append(amplitudes, change[-1]))

    def _confirmed(self, z: Array, speeds: Array, axes: Array) -> Point | None:
        """Correct a root to a solution, which must still lie in the root's direction."""
        outer, point, reduced = self._equations, self._point, self._reduced
        guess = reduced.state(axes @ z)
        guess[len(guess) - 1 - len(speeds) : -1] += speeds
        direction = outer.layout.combine((self._axes @ z)[:-1], reduced.basis[:-1])
        size = self._scaling.field
        broken = self._y + size * direction * (np.linalg.norm(z[:-1]) > 1e-3)
        dormant = dormant_phases(outer, broken, size, noise_level=1e-6)
        values = outer.values(guess) | {name: point[name] for name in dormant}
        parameter = outer.names[-1]
        with Equations(
            point.problem, values, [parameter], dormant, None, outer.use_mass, outer.scaling
        ) as equations:
            x = equations.state(outer.full(guess), values)
            equations.anchor(x)
            units = self._scaling
            if dormant != outer.dormant:
                freed = (
                    ScaleMeter(equations, x, units.rate)
                    .scaling({}, units.field, units.field)
                    .parameters
                )
                units = replace(units, parameters={**freed, **units.parameters})
            system = Steady(
                equations, StabilityMonitor(stability=point.unstable is not None), units
            )
            corrector = Corrector(system, system.norm(), DEFAULT_TOLERANCE)
            normal = np.linalg.solve(axes.T, z)
            row = normal[-1] * equations.layout.unit(-1)
            row[: outer.size] = (
                normal[:-1] @ reduced.modes[:, : outer.size] * equations.forms.weights
            )
            try:
                x = corrector.correct(x, row, factorisations=6)
                reached = outer.state(equations.full(x), equations.values(x))
                if np.linalg.norm(self._coordinates(reached - self._y, axes) - z) > 0.25:
                    return None
                system.anchor(x)
                corrector.linearise(x)
                node = Node(x, corrector.tangent(x, row), system.observe(x, [], Purpose.START))
            except ConvergenceError:
                return None
            return system.point(node, origin={**point.parameters, **point.outputs})
