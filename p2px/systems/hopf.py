"""Curves of Hopf points, in real arithmetic.

With a fixed unit of frequency r, and κ = (ω/r)²,

    F(u, λ, μ) = 0,   F_u a + r M b = 0,   F_u b - κ r M a = 0.

The mode is a - i b r/ω. Unlike the usual system in ω, this one is regular where ω = 0, so the
Bogdanov-Takens point that ends the curve is located like any other event. In the terms of
`extended.py`, w is (a, b) and e is κ. With * for second derivatives of F, the matrix is

    [ F_u   0        0     | 0        F_λ   F_μ ]
    [ *     F_u      r M   | 0        *     *   ]
    [ *     -κ r M   F_u   | -r M a   *     *   ]
    [ 0     aᵀ       bᵀ    | 0        0     0   ]
    [ 0     bᵀ       -κ aᵀ | 0        0     0   ]
    [                  the row                  ].

The two normalisations fix the mode's amplitude and its phase.

With inertia M and damping C, the terms in M above are those in C, and -κ r² M is added to both F_u.
Without damping that system is singular, since every mode is on the axis: see `flutter.py`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from p2px.bifurcation.lyapunov import lyapunov_terms
from p2px.continuation.corrector import Corrector
from p2px.continuation.system import Bifurcation, Event, Node, Purpose
from p2px.errors import ProblemError
from p2px.linalg.layout import EPSILON, Array
from p2px.linalg.paired import paired
from p2px.problem.equations import Equations
from p2px.results.notes import Scaling
from p2px.results.point import Point
from p2px.stability.monitor import StabilityMonitor
from p2px.stability.observation import Stability
from p2px.stability.search import Prior
from p2px.systems.base import Description
from p2px.systems.extended import ExtendedSystem, Observation

_NEAR_END = 1e-6  # κ below which the Lyapunov coefficient is swamped by its pole
_CANCELLED = 1e-10  # of its terms: a smaller coefficient has the sign of its rounding error


class HopfCurve(ExtendedSystem):
    """The auxiliary vectors are a and b, and the extra number is κ."""

    kind = "hopf"

    def __init__(
        self, equations: Equations, monitor: StabilityMonitor, scaling: Scaling, point: Point
    ) -> None:
        super().__init__(equations, monitor, scaling, vectors=2, extras=1)
        if not point.frequency:
            raise ProblemError("The Hopf curve ends at this point. Track from an earlier one.")
        self._unit: float = point._state.notes.frequency_unit or point.frequency
        # The shift has to be small against it too.
        self.rate = min(self.rate, self._unit ** (1 + equations.is_second_order))

    def auxiliary_equations(self, y: Array, vectors: Array, extras: Array) -> Array:
        """See `ExtendedSystem`."""
        stiffness = np.array([self.equations.derivative(y, vector) for vector in vectors])
        blocks: Array = stiffness + self._dynamics(y, vectors, self._shifts(extras))
        return blocks

    def coupling(self, y: Array, vectors: Array, extras: Array, change: Array) -> Array:
        """See `ExtendedSystem`."""
        stiffness = np.array([self.equations.derivative(y, vector, change) for vector in vectors])
        blocks: Array = stiffness + self._dynamics(y, vectors, self._shifts(extras), change)
        return blocks

    def auxiliary_derivative(
        self, y: Array, vectors: Array, extras: Array, changes: Array, extra_changes: Array
    ) -> Array:
        """See `ExtendedSystem`."""
        blocks = self.auxiliary_equations(y, changes, extras)
        if extra_changes[0]:  # the factors are linear in κ
            slopes = self._shifts(np.ones(1)) - self._shifts(np.zeros(1))
            blocks += extra_changes[0] * self._dynamics(y, vectors, slopes)
        return blocks

    def normalisation(self, vectors: Array) -> Array:
        """The mode's amplitude and its phase."""
        a, b = vectors
        return np.array([[a, b], [b, -self._square * a]])

    def prepare(self, vectors: Array, extras: Array) -> None:
        """Factorise the real form of F_x + iωM."""
        self._square = extras[0]
        of_mass, of_damping = self._shifts(extras)
        of_mass = of_mass + self.operator.shift * np.eye(2)
        self._paired = paired(self.operator.pencil, of_mass, "hopf", of_damping)

    def invert_auxiliary(self, right: Array) -> Array:
        """See `ExtendedSystem`."""
        solution = self._paired.invert(self._paired.join(right[:, 0], right[:, 1]))
        return np.stack(self._paired.split(solution), axis=1)

    def critical_rate(self, x: Array) -> complex:
        """See `ExtendedSystem`."""
        return 1j * self._unit * float(np.sqrt(max(self.split(x)[2][0], 0.0)))

    def evaluate(
        self, x: Array, near: Sequence[Observation], purpose: Purpose
    ) -> tuple[dict[str, float], Any]:
        """See `ExtendedSystem`."""
        y, _, (square,) = self.split(x)
        bautin = np.nan
        if square > _NEAR_END and not self.equations.matrices.mass_contains_unknown:
            frequency, mode = self.critical_rate(x).imag, self._mode(x)
            terms = lyapunov_terms(self.equations, y, self.operator, self.rate, frequency, mode)
            # The factor κ takes out the pole at the end of the curve.
            if purpose is Purpose.ROOT or abs(terms.sum().real) > _CANCELLED * np.abs(terms).sum():
                bautin = terms.sum().real * square * self.scaling.field**2 / self._unit
        return {"bogdanov_takens": float(square), "bautin": float(bautin)}, None

    def classify(self, event: Event) -> list[Bifurcation]:
        """Beyond a Bogdanov-Takens point the system has only saddles with opposite rates."""
        found = super().classify(event)
        return [
            Bifurcation(bifurcation.kind, ends_curve=bifurcation.kind == "bogdanov_takens")
            for bifurcation in found
        ]

    def _observe_start(self, corrector: Corrector, point: Point, x: Array, prior: Prior) -> Any:
        observation = super()._observe_start(corrector, point, x, prior)
        self._check_damping(observation.stability)
        return observation

    def _check_damping(self, seen: Stability) -> None:
        if seen.is_conservative and seen.copies_of_critical == 2:
            raise ProblemError(
                "Two undamped modes collide at this point, where the equations of a Hopf curve are "
                "singular. Such flutter is tracked in a problem with inertia= and no damping=. "
                "Else give the problem some damping, and find its Hopf point again."
            )

    def unknowns_of(self, point: Point) -> Array:
        """See `ExtendedSystem`."""
        y = self.equations.state_of(point)
        real, imaginary = self.equations.modes_of(point)[:2]
        ratio = (point.frequency or 0.0) / self._unit
        return self.join(y, np.array([real, -ratio * imaginary]), np.array([ratio**2]))

    def describe(self, node: Node, bifurcation: Bifurcation | None) -> Description:
        """See `ProblemSystem`."""
        described = super().describe(node, bifurcation)
        directions = described.directions
        if described.attributes["kind"] == "bogdanov_takens":  # b is the null vector there
            directions = {"mode0": self._normalised(self.split(node.x)[1][1:])[0]}
        return Description(described.attributes, directions, {"frequency_unit": self._unit})

    def _stored(self, x: Array) -> dict[str, Array]:
        mode = self._mode(x)
        return {"mode0": mode.real, "mode1": mode.imag}

    def _mode(self, x: Array) -> Array:
        _, (a, b), (square,) = self.split(x)
        mode: Array = a - 1j * b / np.sqrt(max(square, EPSILON**2))
        return mode

    def _shifts(self, extras: Array) -> Array:
        """The matrices that combine a and b for the mass, and for the damping."""
        rate = self._unit * np.array([[0.0, 1.0], [-extras[0], 0.0]])
        return np.array([rate @ rate, rate] if self.equations.is_second_order else [rate, 0 * rate])

    def _dynamics(self, y: Array, vectors: Array, shifts: Array, *changes: Array) -> Array:
        """The terms of the mass and of the damping, or their derivative along a change."""
        equations, blocks = self.equations, np.zeros_like(vectors)
        actions = equations.mass_action, equations.damping_action
        for action, matrix in zip(actions, shifts, strict=True):
            for index in np.flatnonzero(matrix.any(axis=1)):
                blocks[index] += action(y, matrix[index] @ vectors, *changes)
        return blocks
