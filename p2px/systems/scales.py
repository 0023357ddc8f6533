"""The problem's own units: a growth rate, a size of the unknown, a range of each parameter.

A scale is the change that alters the slowest modes by about their own rate. These are rough
measures that choose lengths of steps, and no result depends on them. They are rounded to powers
of two, so that they come out the same on any number of ranks.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array, orthonormal, padded
from p2px.linalg.operator import Operator
from p2px.linalg.pencil import Pencil
from p2px.linalg.shifted import Shifted, shifted
from p2px.problem.equations import IDLE, Equations

SHIFT = 1e-3
"""The shift that makes a singular Jacobian safe to factorise, as a fraction of the rate."""


@dataclass(frozen=True)
class Units:
    """The scales of one run."""

    rate: float
    field: float
    parameters: Mapping[str, float]
    """Those that are left out have the scale 1."""
    modes: Array | None = None
    """A sketch of the slowest modes."""


def slow_modes(pencil: Pencil, least: float = 0.0) -> tuple[float, Array, Shifted]:
    """The rate of the slowest modes that are not near zero, a sketch of them, and the operator."""
    field, weights = pencil.field, pencil.weights
    shift = 1e-6 * pencil.fastest_rate or least or 1.0
    for _ in range(4):
        operator = shifted(pencil, shift)
        images = np.array([pencil.random(seed) for seed in range(2000, 2006)])
        for _ in range(3):
            basis = orthonormal(field, images, weights)
            images = operator.solve(pencil.apply_mass(basis), 1e-3)[:, : field.size]
        thetas, vectors = np.linalg.eig(field.dot(basis * weights, images))
        finite = np.abs(thetas) > 1e-9 * np.abs(thetas).max(initial=0.0)
        if not finite.any():
            raise ProblemError(
                "The problem has no finite growth rate, since the mass form vanishes on the free "
                "unknowns. Check `mass`, or pass stability=False."
            )
        moduli = np.abs(shift - 1 / thetas[finite])
        rate = max(moduli[moduli >= moduli.max() / 100].min(), least, 1e-3 * shift)
        if shift <= 2 * rate:
            break
        shift = SHIFT * rate
    mixes = (vectors.real + vectors.imag)[:, finite][:, np.argsort(moduli, kind="stable")]
    modes = mixes.T @ images
    modes *= (orientation(pencil, modes) / field.norm(modes, weights))[:, None]
    return _rounded(rate), modes, operator


def orientation(pencil: Pencil, vectors: Array) -> Array:
    """The factor of modulus 1 that makes each vector's mean positive, or settles a tie."""
    reference = pencil.weights * (1 + pencil.random(3000))
    overlap = pencil.field.dot(vectors[..., : pencil.field.size], reference)
    return np.where(overlap == 0, 1.0, overlap / np.maximum(np.abs(overlap), 1e-300))


class Probe:
    """Measures the units at a state, with the problem's own derivatives."""

    def __init__(self, equations: Equations, y: Array, least_rate: float = 0.0) -> None:
        self._equations, self._y = equations, y
        self._pencil = pencil = equations.linearise(y)
        self.rate, self.modes, self._operator = slow_modes(pencil, least_rate)
        self._probe = self.modes[:3].sum(axis=0)

    def units(self, spans: Mapping[str, float], size: float = 0.0) -> Units:
        """The units. `spans` are the widths of the parameters' bounds, and `size` is what is
        known of the unknown's, since the state itself may be rounding noise."""
        equations, y, pencil = self._equations, self._y, self._pencil
        size = max(size, float(pencil.field.norm(y[: equations.size], pencil.weights)))
        values = equations.values(y)
        varying = [name for name in equations.names[len(equations.constrained) :] if name != IDLE]
        ranges, slopes = {}, {}
        for name in (*equations.constrained, *varying):
            slopes[name] = self._slope(self._unit(name), name in varying)
            ranges[name] = spans.get(name, np.inf)
            if name in varying:
                reach = self._reach(y, self._unit(name), abs(values[name]) or 1.0)
                ranges[name] = min(ranges[name], reach)
        forced = [slopes[name] * ranges[name] for name in varying if ranges[name] < np.inf]
        guess = size or max(forced, default=0.0) or 1.0
        mode = padded(self.modes[0], len(equations.names))
        reach = self._reach(y, mode, guess)
        # A nonlinearity that a parameter multiplies has to be switched on to be seen.
        ahead = y.copy()
        for name in varying:
            extent = min(ranges[name], reach / slopes[name] if slopes[name] else np.inf)
            if 4 * abs(values[name]) < extent < np.inf:
                ahead += np.copysign(extent / 2, values[name]) * self._unit(name)
        if equations.rates(ahead) != equations.rates(y):
            reach = min(reach, self._reach(ahead, mode, reach if reach < np.inf else guess))
        field = _rounded(reach if reach < np.inf else max([guess, *forced]))
        parameters = {}
        for name, extent in ranges.items():
            driven = slopes[name] and (reach < np.inf or extent == np.inf)
            scale = min(extent, field / slopes[name]) if driven else extent
            parameters[name] = _rounded(scale if scale < np.inf else abs(values[name]) or 1.0)
        return Units(self.rate, field, parameters, self.modes)

    def _unit(self, name: str) -> Array:
        equations = self._equations
        return equations.layout.unit(equations.size + equations.names.index(name))

    def _response(self, force: Array, operator: Operator) -> float:
        """The change of the unknown under a force, as if no mode were slower than the rate."""
        pencil, size = self._pencil, self._equations.size
        if pencil.layout.sum(np.count_nonzero(~np.isfinite(force))):
            return np.inf
        change = pencil.solver.solve(operator, force[: len(operator.layout)], 1e-2)
        length = float(pencil.field.norm(change[:size], pencil.weights))
        if not 0 < length < np.inf:
            return 0.0 if length == 0 else np.inf
        force = pencil.apply_mass(change / length)[: len(operator.layout)]
        slowness = pencil.field.norm(
            pencil.solver.solve(operator, force, 1e-2)[:size], pencil.weights
        )
        return length / max(1.0, self.rate * float(slowness))

    def _slope(self, unit: Array, constrained: bool) -> float:
        """How fast the unknown moves with a parameter, with or without the constraints."""
        force = self._equations.derivative(self._y, unit)
        return self._response(force, self._operator if constrained else self._operator.core)

    def _reach(self, y: Array, direction: Array, guess: float) -> float:
        """The distance over which the Jacobian changes by its own size on the slow modes."""
        here = self._equations.derivative(y, self._probe)
        low, high, distance, last = 0.0, np.inf, guess, None
        for _ in range(16):
            with np.errstate(all="ignore"):
                there = self._equations.derivative(y + distance * direction, self._probe)
                try:
                    change = self._response(there - here, self._operator)
                except ConvergenceError:
                    change = np.inf
            if 0.7 < change < 1.4 or high < 1.5 * low:
                return distance
            low, high = (distance, high) if change < 1 else (low, distance)
            if change < 1e-13 or change == np.inf:
                factor = 1e4 if change < 1 else 1e-2
            else:
                power = np.log(change / last[1]) / np.log(distance / last[0]) if last else 1.0
                if change < 1 and high == np.inf and power < 0.05:  # a bounded effect
                    return last[0] if last and change > 0.01 else np.inf
                factor, last = change ** (-1 / np.clip(power, 1.0, 50.0)), (distance, change)
            distance *= np.clip(factor, 1e-4, 1e4)
            if not low < distance < high:
                distance = float(np.sqrt(low * high))
            if distance > 1e19 * guess:
                break
        return low if low and high < np.inf else np.inf


def _rounded(scale: float) -> float:
    return float(2 ** np.floor(np.log2(scale) + 0.43))
