"""One step of the Radau IIA method with three stages, for dynamics of first or second order.

It is collocation with a cubic, has order 5, is L-stable, and converges for constraints of index up
to 3. The stages are found by simplified Newton iterations, which the eigenvectors of the
differentiation matrix split into one real and one complex system. See Hairer and Wanner, Solving
Ordinary Differential Equations II, section IV.8.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.linalg.paired import ComplexShifted
from p2px.timestepping.dynamics import KRYLOV_ACCURACY, Dynamics

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, 4)
_COEFFICIENTS = np.linalg.inv(_NODES[:, None] ** _POWERS)
"""Of s, s² and s³ in the cubic that is zero at 0, given its values at the nodes."""
_DERIVATIVE = _POWERS * _NODES[:, None] ** (_POWERS - 1) @ _COEFFICIENTS
_CURVATURE_AT_END = _POWERS * (_POWERS - 1) @ _COEFFICIENTS


def _diagonalised() -> tuple[float, complex, Array]:
    values, vectors = np.linalg.eig(_DERIVATIVE)
    lower, real, upper = np.argsort(values.imag)
    return float(values[real].real), complex(values[upper]), vectors[:, [real, upper, lower]]


_REAL, _COMPLEX, _FROM_EIGENBASIS = _diagonalised()
_TO_EIGENBASIS = np.linalg.inv(_FROM_EIGENBASIS)


@dataclass(frozen=True)
class _Iteration:
    accuracy: float = 0.03
    """Of the allowed error, times the fourth root of the tolerance. A step's true error is far
    below its estimate, and an error in the stages enters the velocity divided by the length."""
    uncontrolled: float = 100.0
    """Unknowns with no error control, such as a pressure, may be so much less exact."""
    most: int = 12
    stale: int = 5
    """After a step with more iterations than this, a new Jacobian is the cheaper."""
    diverging: float = 0.8
    """A ratio of two corrections at which the limit on their number would be reached."""


_ITERATION = _Iteration()


@dataclass(frozen=True)
class Motion:
    """A state at a time, with its first two derivatives."""

    t: float
    y: Array
    velocity: Array
    acceleration: Array
    """It serves only to guess the next stages."""


class Radau:
    """Takes steps with the factorisations of `dynamics`, and with a complex one of its own."""

    def __init__(self, dynamics: Dynamics, tol: float) -> None:
        self.is_stale = False
        """Whether the next step is to factorise anew."""
        self._dynamics, self._accuracy = dynamics, _ITERATION.accuracy * tol**0.25
        self._complex: ComplexShifted | None = None

    def stages(self, start: Motion, length: float, allowed: Callable[[Array], Array]) -> Array:
        """The changes of the state up to the nodes. `allowed(y)` is each component's error."""
        dynamics, spans = self._dynamics, length * _NODES[:, None]
        guess = spans * start.velocity + spans**2 / 2 * start.acceleration
        if not self.is_stale and dynamics.has_shift(_REAL / length):
            try:
                return self._iterated(start, length, guess, allowed)
            except ConvergenceError:
                pass
        dynamics.equations.time, self._complex = start.t + _NODES[1] * length, None
        dynamics.factorise(start.y + guess[1], _REAL / length)
        return self._iterated(start, length, guess, allowed)

    def end(self, start: Motion, length: float, stages: Array) -> Motion:
        """Where the step arrives."""
        combine = self._dynamics.layout.combine
        velocity = combine(_DERIVATIVE[-1] / length, stages)
        acceleration = combine(_CURVATURE_AT_END / length**2, stages)
        return Motion(start.t + length, start.y + stages[-1], velocity, acceleration)

    def error(self, start: Motion, length: float, stages: Array) -> tuple[Array, Array]:
        """Estimates of order 3 for the state and, with inertia, for the velocity. They are the
        response to the cubic's defect at the step's start."""
        dynamics, slope = self._dynamics, _COEFFICIENTS[0] / length
        combine, dynamics.equations.time = dynamics.layout.combine, start.t
        velocity = combine(slope, stages)
        acceleration = combine(slope, combine(_DERIVATIVE / length, stages) - start.velocity)
        acceleration += dynamics.shift * (velocity - start.velocity)
        error = dynamics.solve(dynamics.forces(start.y, velocity, acceleration), 1e-2)
        return error, (dynamics.shift * error - velocity + start.velocity) * dynamics.inertial

    def _iterated(
        self, start: Motion, length: float, stages: Array, allowed: Callable[[Array], Array]
    ) -> Array:
        error_scales, last = self._dynamics.error_scales, np.inf
        for count in range(1, _ITERATION.most + 1):
            update = -self._solved(self._defects(start, length, stages))
            stages = stages + update
            limits = allowed(start.y + stages[-1])
            limits = limits * np.where(error_scales.evolves, 1, _ITERATION.uncontrolled)
            size = max(error_scales.length(change, limits) for change in update)
            ratio, last = size / last, size
            if ratio > _ITERATION.diverging and size > 1 and count > 2:
                break
            # The first ratio says little, since the guess errs most where the equations are linear.
            left = size * ratio / (1 - ratio) if count > 2 and ratio < 0.5 else size
            if left <= self._accuracy or (ratio > _ITERATION.diverging and size <= 1):
                self.is_stale = count > _ITERATION.stale
                return stages
        raise ConvergenceError("The step is too long for the nonlinearity.")

    def _defects(self, start: Motion, length: float, stages: Array) -> Array:
        dynamics, defects = self._dynamics, []
        velocities = dynamics.layout.combine(_DERIVATIVE / length, stages)
        accelerations = dynamics.layout.combine(_DERIVATIVE / length, velocities - start.velocity)
        for node, change, *rates in zip(_NODES, stages, velocities, accelerations, strict=True):
            dynamics.equations.time = start.t + node * length
            defects.append(dynamics.forces(start.y + change, *rates))
        return np.array(defects)

    def _solved(self, defects: Array) -> Array:
        dynamics, combine = self._dynamics, self._dynamics.layout.combine
        real, upper = combine(_TO_EIGENBASIS[:2], defects)
        first = dynamics.solve(real.real)
        if self._complex is None:
            self._complex = ComplexShifted(*dynamics.step_pencil(dynamics.shift * _COMPLEX / _REAL))
        second = self._complex.solve(upper, KRYLOV_ACCURACY)
        return combine(_FROM_EIGENBASIS, np.array([first, second, second.conj()])).real
