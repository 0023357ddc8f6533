"""The problem's own scales: a growth rate, a size of the unknown, a range of each parameter.

A scale is the change that alters the slowest modes by about their own rate. These are rough
measures that choose lengths of steps, and no result depends on them. They are rounded to powers
of two, so that they come out the same on any number of ranks.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from p2px.continuation.domain import inward
from p2px.linalg.eigen.balancing import balanced, balancing_factors, with_pencil
from p2px.linalg.eigen.slow import SlowModes, power_of_two, slow_modes
from p2px.linalg.layout import Array, padded
from p2px.linalg.operator import Operator
from p2px.linalg.shifted import shifted
from p2px.problem.calculus import contains
from p2px.problem.components import Components
from p2px.problem.equations import IDLE, Equations
from p2px.results.notes import Scaling
from p2px.scaling.reach import reach


@dataclass(frozen=True)
class _Meter:
    headroom: float = 8.0
    """The field's scale exceeds what the branch is seen to do by this at most."""
    noise: float = 1e-9
    """A state below this part of an earlier scale is zero but for the solver's error."""
    parallel: float = 0.9
    """The cosine above which two directions would give the same reach."""
    fall: float = 16.0
    """The fraction of a parameter at which its power law is tested, and next measured."""
    few_modes: int = 2
    """With so few unknowns in a component, one vanishing rate looks like a vanishing Jacobian."""
    fall_of_rate: float = 4.0
    """A typical rate that seems to have fallen by so much since the last run is looked at twice."""
    hidden: float = 0.123
    """Of the last run's rate: a sketch with nothing faster has seen only the critical modes."""
    shifts: tuple[float, ...] = (1.07, 1.61, 2.3, 3.1)
    """Of the typical rate. The first that is so far from the growth rates makes a critical mode
    respond no more than the next ones do. Odd numbers keep off the rates of simple problems."""
    resolved: float = 1e3
    """By this factor a slow rate is above its rounding error and below the typical rate."""
    accuracy: float = 1e-2
    """Of iterative solves."""


_METER = _Meter()


class ScaleMeter:
    """Measures the scales at a state, with the problem's own derivatives."""

    def __init__(
        self, equations: Equations, y: Array, known_rate: float = 0.0, *, is_critical: bool = False
    ) -> None:
        """`is_critical` says that the state is at a special point or next to one."""
        self._equations, self._y = equations, y
        self._pencil = pencil = equations.linearise(y)
        slow = slow_modes(pencil, known_rate)
        if known_rate and not pencil.jacobian.is_symmetric:
            slow = self._without_false_rates(slow, known_rate, is_critical)
        if not is_critical and self._is_slow(slow):
            slow = slow_modes(pencil, slow.slowest)
        self.rate, self.modes, self.operator, _ = slow
        if is_critical and np.abs(slow.values).max() < self.rate:
            self.rate = max(self.rate, known_rate)  # the critical modes have hidden all others
        if slow.slowest < self.rate / 2:
            shifts = self.rate * np.array(_METER.shifts)
            gaps = np.abs(shifts[:, None] - slow.values).min(axis=1)
            self.operator = shifted(pencil, shifts[np.minimum(gaps, self.rate).argmax()])

    def _without_false_rates(self, slow: SlowModes, known: float, is_critical: bool) -> SlowModes:
        """Far from normal, a sketch shows slow rates that do not exist. That is so if components
        are out of balance, and where modes collide, as when an undamped structure buckles."""
        pencil, space, shift = self._pencil, self._equations.space, _METER.hidden * known
        if space.component_count == 1 or slow.rate > known / _METER.fall_of_rate:
            return slow
        operator = shifted(pencil, known + shift, "outlying")
        factors = balancing_factors(operator, space.components, space.component_count)
        is_hidden = is_critical and np.abs(slow.values).max() < shift
        if factors is not None:
            pencil = balanced(operator, factors[space.components]).pencil
        elif not is_hidden:
            return slow
        slow = slow_modes(pencil, known, shift if is_hidden else 0.0)
        sizes = pencil.field.norm(slow.sketch, self._pencil.weights)
        operator = with_pencil(slow.operator, self._pencil)
        return slow._replace(sketch=slow.sketch / sizes[:, None], operator=operator)

    def _is_slow(self, slow: SlowModes) -> bool:
        """Whether a growth rate far below the typical one is slow, and not critical. A critical
        rate is a difference of large terms, so a small change of the parameter or of the solution
        alters it. A slow one stays as it is, and stands clear of rounding."""
        equations, y, pencil, mode = self._equations, self._y, self._pencil, slow.sketch[0]
        rounding = _METER.resolved * pencil.rounding_of_rates(mode[None])[0]
        if (
            not rounding < slow.slowest < slow.rate / _METER.resolved
            or equations.names[-1:] in ((), (IDLE,))
            or not y[-1]
        ):
            return False
        gap = abs(slow.operator.shift - slow.values[np.abs(slow.values).argmin()])
        here = equations.derivative(y, mode)

        def change_of_rate(move: Array) -> float:
            force = equations.derivative(y + move / _METER.resolved, mode) - here
            if not pencil.layout.is_finite(force):
                return np.inf
            for _ in range(3):  # each pass leaves the slow part, and little of the rest
                part = gap * slow.operator.solve(force, _METER.accuracy)
                force = pencil.apply_mass(part)
            return float(self._overlap(part, part) ** 0.5)

        parameter = equations.layout.unit(-1) * y[-1]
        return all(
            change_of_rate(move) < slow.slowest / _METER.headroom
            for move in (parameter, y - parameter)
        )

    def scaling(
        self, spans: Mapping[str, float], known: float = 0.0, least: float = 0.0
    ) -> Scaling:
        """The scales. `spans` are the widths of the parameters' bounds, and `known` is the field's
        scale in an earlier run, and it stays above `least` unless the nonlinearity is stronger."""
        equations, y = self._equations, self._y
        values = equations.values(y)
        varying = [name for name in equations.names[len(equations.constrained) :] if name != IDLE]
        ranges, slopes, directions = {}, {}, [self.modes[0]]
        for name in (*equations.constrained, *varying):
            force = equations.derivative(y, self._unit(name))
            operator = self.operator if name in varying else self.operator.core
            slopes[name], direction = self._response(force, operator)
            ranges[name] = spans.get(name, np.inf)
            if name in varying and 0 < slopes[name] < np.inf:
                # The slow modes may all lie in a component in which G is linear.
                directions += [direction] * (
                    abs(self._overlap(direction, self.modes[0])) < _METER.parallel
                )
        self._test_vector = np.sum([*self.modes[1:3], *directions], axis=0)
        residual, secants = equations.residual(y), {}
        for name in varying:
            side = inward(
                equations.layout,
                equations.residual,
                y,
                equations.size + equations.names.index(name),
            )
            ranges[name] = self._reach(
                y,
                (side or 1) * self._unit(name),
                min(abs(values[name]) or 1.0, ranges[name]),
                ranges[name],
            )
            # The derivative may be 0 or infinite near the edge of a domain, unlike a secant.
            width = ranges[name] if ranges[name] < np.inf else abs(values[name]) or 1.0
            force = equations.residual(y + (side or 1) * width * self._unit(name)) - residual
            secants[name] = self._response(force / width, self.operator)[0]
            slopes[name] = secants[name] if side else slopes[name]
        size = self._overlap(y, y) ** 0.5
        moves = [(secants if secants[n] < np.inf else slopes)[n] * ranges[n] for n in varying]
        actual = max([size, *(move for move in moves if move < np.inf)])
        actual *= actual > _METER.noise * known  # or else it is rounding noise
        # A unit far above what the branch really does would hide its bends.
        ceiling = max(_METER.headroom * actual, least) if actual else np.inf
        guess = actual or known or 1.0
        linear = self._field_reach(y, directions, guess, ceiling)
        # A nonlinearity that a parameter multiplies has to be switched on to be seen.
        ahead = y.copy()
        for name in varying:
            extent = min(ranges[name], linear / slopes[name] if slopes[name] else np.inf)
            if 4 * abs(values[name]) < extent < np.inf:
                ahead += np.copysign(extent / 2, values[name]) * self._unit(name)
        if equations.parameter_part(ahead) != equations.parameter_part(y):
            linear = self._field_reach(ahead, directions, guess, linear)
        field = power_of_two(linear if linear < np.inf else guess)
        parameters = {}
        for name, extent in ranges.items():
            scale = min(extent, field / slopes[name]) if 0 < slopes[name] < np.inf else extent
            parameters[name] = power_of_two(scale if scale < np.inf else abs(values[name]) or 1.0)
        return replace(
            equations.scaling, rate=self.rate, field=field, parameters=parameters, floor=None
        )

    def follows_power_law(self, name: str) -> bool:
        """Whether a parameter multiplies a leading term, so that the problem changes with its
        logarithm. The Jacobian or the mass of some component is then another at a part of it."""
        equations, y, parts = self._equations, self._y, Components(self._equations)
        if equations.space.unknowns <= _METER.few_modes * equations.space.component_count:
            return False
        nearer = y - (1 - 1 / _METER.fall) * equations.values(y)[name] * self._unit(name)
        rough, problem = self._pencil.random(5002), equations.problem
        has_mass = equations.use_mass and contains(
            problem._dynamics.get("mass"), problem.parameters[name]
        )

        def terms(state: Array) -> Array:
            forces = [equations.derivative(state, v) for v in (rough, self.modes[-1])]
            mass = equations.mass_action(state, rough) if has_mass else 0 * forces[0]
            sizes = parts.sizes(np.array([*forces, mass]))
            sizes[1] *= len(sizes[1]) == 1  # a smooth mode may all but leave out a component
            return sizes

        here, there = terms(y), terms(nearer)
        limit = _METER.fall**0.5
        return bool(((here > limit * there) | (there > limit * here)).any())

    def _field_reach(self, y: Array, directions: list[Array], guess: float, least: float) -> float:
        for direction in directions:
            change = padded(direction, len(self._equations.names))
            least = self._reach(y, change, least if least < np.inf else guess, least)
        return least

    def _overlap(self, a: Array, b: Array) -> float:
        pencil, size = self._pencil, self._equations.size
        return float(pencil.field.dot(a[:size] * pencil.weights, b[:size]))

    def _unit(self, name: str) -> Array:
        equations = self._equations
        return equations.layout.unit(equations.size + equations.names.index(name))

    def _response(self, force: Array, operator: Operator) -> tuple[float, Array]:
        """The size of the unknown's change under a force, and its direction."""
        pencil, size = self._pencil, self._equations.size
        if not pencil.layout.is_finite(force):
            return np.inf, force
        if not pencil.layout.sum(np.count_nonzero(force)):
            return 0.0, force[:size]
        change = pencil.solver.solve(operator, force[: len(operator.layout)], _METER.accuracy)[
            :size
        ]
        length = self._overlap(change, change) ** 0.5
        if not 0 < length < np.inf:
            return 0.0 if length == 0 else np.inf, change
        return length, change / length

    def _reach(self, y: Array, direction: Array, guess: float, most: float = np.inf) -> float:
        """The distance over which the Jacobian changes by its own size on the slow modes."""
        here = self._equations.derivative(y, self._test_vector)

        def effect(distance: float) -> float:
            there = self._equations.derivative(y + distance * direction, self._test_vector)
            return self._response(there - here, self.operator)[0]

        return reach(effect, guess, most)
