"""Curves of flutter without damping, where two frequencies of a structure collide.

There F_u - ω² M has a double zero with one mode a, and a generalised one b. With a fixed unit of
frequency r, κ = (ω/r)² and L = F_u - κ r² M,

    F(u, λ, μ) = 0,   L a = 0,   L b + r² M a = 0.

In the terms of `extended.py`, w is (a, b) and e is κ. With * for second derivatives of F,

    [ F_u   0      0  | 0         F_λ   F_μ ]
    [ *     L      0  | -r² M a   *     *   ]
    [ *     r² M   L  | -r² M b   *     *   ]
    [ 0     aᵀ     0  | 0         0     0   ]
    [ 0     0      aᵀ | 0         0     0   ]
    [               the row                 ].

The normalisations fix the size of a, and the multiple of it that may be added to b. The curve ends
where ω = 0, at which flutter gives way to buckling.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from p2px.continuation.system import Bifurcation, Node, Purpose
from p2px.linalg.layout import Array
from p2px.problem.equations import Equations
from p2px.results.notes import Scaling
from p2px.results.point import Point
from p2px.stability.monitor import StabilityMonitor
from p2px.stability.observation import Stability
from p2px.systems.base import Description
from p2px.systems.extended import Observation
from p2px.systems.hopf import HopfCurve


class FlutterCurve(HopfCurve):
    """The auxiliary vectors are a and b, and the extra number is κ."""

    def normalisation(self, vectors: Array) -> Array:
        """See `ExtendedSystem`."""
        a = vectors[0]
        return np.array([[a, 0 * a], [0 * a, a]])

    def evaluate(
        self, x: Array, near: Sequence[Observation], purpose: Purpose
    ) -> tuple[dict[str, float], Any]:
        """See `ExtendedSystem`."""
        return {"bogdanov_takens": float(self.split(x)[2][0])}, None

    def unknowns_of(self, point: Point) -> Array:
        """See `ExtendedSystem`. The system is linear in b, so Newton's method finds it from 0."""
        equations = self.equations
        a = equations.modes_of(point)[0]
        is_known = "generalised" in point._state.arrays
        b = equations.direction_of(point, "generalised")[: len(a)] if is_known else 0 * a
        ratio = (point.frequency or 0.0) / self._unit
        return self.join(equations.state_of(point), np.array([a, b]), np.array([ratio**2]))

    def describe(self, node: Node, bifurcation: Bifurcation | None) -> Description:
        """See `ProblemSystem`."""
        described = super().describe(node, bifurcation)
        if described.attributes["kind"] == self.kind:
            return described
        mode = self._normalised(self.split(node.x)[1][:1])[0]
        return Description(described.attributes, {"mode0": mode}, described.notes)

    def _check_damping(self, seen: Stability) -> None:
        return

    def _stored(self, x: Array) -> dict[str, Array]:
        a, b = self.split(x)[1]
        return {"mode0": a, "mode1": 0 * a, "generalised": b}

    def _shifts(self, extras: Array) -> Array:
        of_mass = self._unit**2 * np.array([[-extras[0], 0.0], [1.0, -extras[0]]])
        return np.array([of_mass, 0 * of_mass])


def hopf_curve(
    equations: Equations, monitor: StabilityMonitor, scaling: Scaling, point: Point
) -> HopfCurve:
    """The system for a Hopf point: that of flutter, if there is inertia and no damping acts."""
    is_undamped = equations.is_second_order
    if is_undamped:
        y, probe = equations.state_of(point), equations.space.random(1001)
        changes = [[], *([equations.layout.unit(-k)] for k in (1, 2))]
        actions = [equations.damping_action(y, probe, *change) for change in changes]
        is_undamped = not equations.layout.sum(np.count_nonzero(actions))
    return (FlutterCurve if is_undamped else HopfCurve)(equations, monitor, scaling, point)
