"""From a guess to a node, with as few factorisations as possible."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from p2px.continuation.anderson import Anderson
from p2px.continuation.metric import Metric
from p2px.continuation.system import Mark, Node, Purpose, System
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array, padded

DEFAULT_TOLERANCE = 1e-10
_CHORD_ITERATIONS = 16


class Corrector:
    """Iterates with the last factorisation, and makes a new one when that gets slow.

    `tolerance` limits the error relative to the solution's size, so it has no unit.
    """

    def __init__(self, system: System, metric: Metric, tolerance: float) -> None:
        self.system = system
        self.metric = metric
        self.tolerance = tolerance
        self.linearised_at: Array | None = None
        self.singular = False
        """Whether the last linearisation was for a special point."""
        self._inexactness = 1.0

    def linearise(self, x: Array, singular: bool = False) -> None:
        """Factorise at x, unless that was the last thing done."""
        if self.linearised_at is not x or singular != self.singular:
            self.linearised_at = None
            self._inexactness = self.system.linearise(x, singular)
            self.linearised_at, self.singular = x, singular

    def lag(self, x: Array) -> float:
        """How far from x the last linearisation was made."""
        if self.linearised_at is None:
            return np.inf
        return 0.0 if self.linearised_at is x else self.metric.norm(x - self.linearised_at)

    def correct(
        self, x: Array, row: Array, factorisations: int = 2, tolerance: float = 0.0
    ) -> Array:
        """The solution with the same value of row · x, with at most so many new factorisations.

        A `tolerance` above the corrector's own gives only a rough one.
        """
        if self.linearised_at is None:
            self.linearise(x)
        tolerance = max(tolerance, self.tolerance)
        while True:
            inexactness = self._inexactness if self.linearised_at is x else 1.0
            iteration, converged = self._iterate(
                self.system.residual, x, row, tolerance, inexactness
            )
            if converged:
                return iteration.x
            if iteration.sizes == [np.inf]:
                raise ConvergenceError("The residual holds NaN or overflow.")
            # With a new factorisation and no progress, Newton's method has failed.
            if not factorisations or (self.linearised_at is x and iteration.best is x):
                raise ConvergenceError("The corrector does not converge.")
            x, factorisations = iteration.best, factorisations - 1
            self.linearise(x, self.singular)

    def correct_together(self, guesses: Sequence[Array], row: Array, factor: float) -> list[Array]:
        """Correct a block with block solves. The first that fails to fall by `factor` in each
        iteration is sliding to another branch, and is dropped with all that follow it."""
        weights = self.metric.error_weights(guesses[0])
        kept = [Anderson(self.system.layout, weights, guess) for guess in guesses]
        for _ in range(_CHORD_ITERATIONS):
            active = [it for it in kept if not it.sizes or it.error > 100 * self.tolerance]
            if not active:
                break
            residuals = np.array([self.system.residual(iteration.x) for iteration in active])
            updates = -self.system.solve(padded(residuals, 1), row)
            for iteration, update in zip(active, updates, strict=True):
                iteration.advance(update)
                slow = len(iteration.sizes) > 1 and not iteration.contraction <= factor
                if iteration in kept and (slow or iteration.sizes[-1] == np.inf):
                    kept = kept[: kept.index(iteration)]
        return [iteration.x for iteration in kept]

    def tangent(self, x: Array, row: Array, accuracy: float = 1e-10) -> Array:
        """The unit tangent on the side of `row`. Near a turn, it is exact whatever the accuracy."""
        tangent = self.system.solve(self.system.layout.unit(-1), row)
        if not abs(tangent[-1]) > 1e-2 * self.metric.scales[-1] * self.metric.norm(tangent):
            accuracy = min(accuracy, 1e-10)
        if self._inexactness + self.lag(x) > accuracy:
            iteration, _ = self._iterate(
                lambda t: self.system.derivative(x, t),
                tangent,
                row,
                accuracy,
                10 * self._inexactness + self.lag(x),
            )
            tangent = iteration.x if iteration.sizes[-1] <= min(iteration.sizes) else iteration.best
        if not np.isfinite(self.metric.norm(tangent)):
            raise ConvergenceError("The tangent holds NaN or overflow.")
        return self.metric.unit(tangent)

    def tangent_near(self, x: Array, guess: Array) -> Array:
        """The unit tangent nearest a guess. At a branch point, where every direction in the
        kernel passes the test, plain iteration with a shift leaves the guess's choice alone."""
        tangent = self.metric.unit(guess)
        for _ in range(12):
            defect = padded(self.system.derivative(x, tangent), 1)
            update = self.system.solve(defect, self.metric.weights * tangent)
            tangent = self.metric.unit(tangent - update)
            if not self.metric.norm(update) > 1e-10:
                break
        return tangent

    def observed(self, x: Array, tangent: Array, near: Sequence[Node], purpose: Purpose) -> Node:
        """The node at the last linearisation."""
        return Node(x, tangent, self.system.observe(x, near, purpose))

    def marks_on(self, node: Node) -> tuple[Node, list[Mark]]:
        """What a node is that happens to lie on an event, with the observation that shows it."""
        self.system.anchor(node.x)
        self.linearise(node.x, singular=True)
        close = replace(node, observation=self.system.observe(node.x, [node], Purpose.ROOT))
        return close, self.system.marks(close, [])

    def _iterate(
        self,
        equations: Callable[[Array], Array],
        x: Array,
        row: Array,
        tolerance: float,
        inexactness: float,
    ) -> tuple[Anderson, bool]:
        iteration = Anderson(self.system.layout, self.metric.error_weights(x), x, inexactness)
        for _ in range(_CHORD_ITERATIONS):
            current = iteration.x
            residual = equations(current)
            if not self.system.layout.is_finite(residual):
                iteration.sizes.append(np.inf)
                break
            iteration.advance(-self.system.solve(padded(residual, 1), row))
            if iteration.error <= tolerance:
                return iteration, True
            # On a fine mesh or near a branch point, rounding may forbid the tolerance.
            stagnant = len(iteration.sizes) > 1 and iteration.contraction > 0.5
            if (
                stagnant
                and self.metric.norm(iteration.x - current) < 1e-4
                and self.system.is_rounding(current, residual)
            ):
                iteration.x = current
                return iteration, True
            if iteration.is_slow:
                break
        return iteration, False
