"""From a guess to a solution, by the chord method with as few factorisations as possible."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from p2px.continuation.anderson import Anderson
from p2px.continuation.noise import is_noise
from p2px.continuation.norm import WeightedNorm
from p2px.continuation.system import Bifurcation, Event, Node, Purpose, System
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array, padded

DEFAULT_TOLERANCE = 1e-10


@dataclass(frozen=True)
class _Chord:
    iterations: int = 16
    """With one factorisation. Anderson's method has given up long before, if it is slow."""
    stagnant: float = 0.5
    """An iteration that contracts less may have reached the level of rounding."""
    most_noise: float = 1e-2
    """In scaled arclength. A curve that is blurred more than this cannot be followed."""
    rough: float = 100.0
    """Times the tolerance: what several predictors reach together, before each is finished."""
    tangent: float = 1e-10
    """The accuracy of a tangent that has to show a turn."""
    near_turn: float = 1e-2
    """The parameter's share of a tangent below which its sign may matter."""
    vanishing: float = 1e-24
    """A correction so far below the solution's rounding may come from a wrong Jacobian."""
    leak: float = 0.01
    """The part of a correction along a critical mode that may pass for a regular one."""


_CHORD = _Chord()


class Solution(NamedTuple):
    """What the corrector has reached."""

    x: Array
    noise: float
    """Its uncertainty in scaled arclength if rounding forbade the tolerance, else 0."""


@dataclass
class Linearisation:
    """Where the system was factorised last."""

    at: Array | None = None
    singular: bool = False
    """Whether that was done as for a special point."""
    inexactness: float = 1.0
    """The relative error of a solve."""


@dataclass(frozen=True)
class Corrector:
    """Iterates with the last factorisation, and makes a new one when that gets slow.

    Copies with another norm or stride share the record of the linearisation.
    """

    system: System
    norm: WeightedNorm
    tolerance: float = DEFAULT_TOLERANCE
    """The error allowed, relative to the solution's size."""
    stride: Array | float = 0.0
    """How far each part of the norm moves in the step at hand."""
    last: Linearisation = field(default_factory=Linearisation)

    def linearise(self, x: Array, singular: bool = False) -> None:
        """Factorise at x, unless that was the last thing done."""
        if self.last.at is not x or singular != self.last.singular:
            self.forget()
            self.last.inexactness = self.system.linearise(x, singular)
            self.last.at, self.last.singular = x, singular

    def forget(self) -> None:
        """Take note that the last linearisation is gone."""
        self.last.at = None

    def lag(self, x: Array) -> float:
        """How far from x the last linearisation was made."""
        if self.last.at is None:
            return np.inf
        return 0.0 if self.last.at is x else self.norm.norm(x - self.last.at)

    def correct(
        self, x: Array, row: Array, factorisations: int = 2, tolerance: float = 0.0
    ) -> Array:
        """The solution with the same value of row · x, with at most so many new factorisations.

        A `tolerance` above the corrector's own gives only a rough one.
        """
        return self.solution(x, row, factorisations, tolerance).x

    def solution(
        self,
        x: Array,
        row: Array,
        factorisations: int = 2,
        tolerance: float = 0.0,
        update: Array | None = None,
    ) -> Solution:
        """`correct`, with the noise. `update` is the first correction, if the caller has it."""
        if self.last.at is None:
            self.linearise(x)
        tolerance = max(tolerance, self.tolerance)
        while True:
            inexactness = self.last.inexactness if self.last.at is x else 1.0
            iteration, noise = self._iterate(None, x, row, tolerance, inexactness, update)
            if noise is not None:
                return Solution(iteration.x, noise)
            if iteration.sizes == [np.inf]:
                raise ConvergenceError("The residual holds NaN or overflow.")
            # With a new factorisation and no progress, Newton's method has failed.
            if not factorisations or (self.last.at is x and iteration.best is x):
                raise ConvergenceError("The corrector does not converge.")
            x, factorisations, update = iteration.best, factorisations - 1, None
            self.linearise(x, self.last.singular)

    def solution_and_begin(self, x: Array, row: Array, last: Node) -> tuple[Solution, Any]:
        """The `solution` at the end of a step from a node, and the beginning of its observation."""
        residual = self.system.residual(x)
        if not self.system.layout.is_finite(residual):
            raise ConvergenceError("The residual holds NaN or overflow.")
        update, begun = self.system.solve_and_begin(padded(residual, 1), row, last)
        return self.solution(x, row, update=-update), begun

    def regular_error(self, x: Array, row: Array) -> float:
        """The relative error of x near the last linearisation, which may be singular.

        What lies along a critical mode is left out, since no equation determines it. It is the
        part of the correction that a second solve leaves as it is.
        """
        system, weights = self.system, self.norm.error_weights(x, self.stride)
        residual = system.residual(x)
        if not system.layout.is_finite(residual):
            return np.inf
        first = system.solve(padded(residual, 1), row)
        if (error := float(system.layout.norm(first, weights))) <= self.tolerance:
            return error
        second = system.solve(padded(residual - system.derivative(x, first), 1), row)
        regular, critical = system.layout.norm(np.array([first - second, second]), weights)
        return max(float(regular - _CHORD.leak * critical), 0.0)

    def correct_together(self, guesses: Sequence[Array], row: Array, factor: float) -> list[Array]:
        """Correct a block with block solves. The first that fails to fall by `factor` in each
        iteration is sliding to another branch, and is dropped with all that follow it."""
        weights = self.norm.error_weights(guesses[0], self.stride)
        kept = [Anderson(self.system.layout, weights, guess) for guess in guesses]
        for _ in range(_CHORD.iterations):
            active = [it for it in kept if not it.sizes or it.error > _CHORD.rough * self.tolerance]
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

    def tangent(self, x: Array, row: Array, accuracy: float = _CHORD.tangent) -> Array:
        """The unit tangent on the side of `row`. Near a turn, it is exact whatever the accuracy."""
        tangent = self.system.solve(self.system.layout.unit(-1), row)
        if not abs(tangent[-1]) > _CHORD.near_turn * self.norm.scales[-1] * self.norm.norm(tangent):
            accuracy = min(accuracy, _CHORD.tangent)
        if self.last.inexactness + self.lag(x) > accuracy:
            iteration, _ = self._iterate(
                x,
                tangent,
                row,
                accuracy,
                10 * self.last.inexactness + self.lag(x),
            )
            tangent = iteration.x if iteration.sizes[-1] <= min(iteration.sizes) else iteration.best
        if not np.isfinite(self.norm.norm(tangent)):
            raise ConvergenceError("The tangent holds NaN or overflow.")
        return self.norm.unit(tangent)

    def tangent_near(self, x: Array, guess: Array) -> Array:
        """The unit tangent nearest a guess. At a branch point, where every direction in the
        kernel passes the test, plain iteration with a shift leaves the guess's choice alone."""
        tangent = self.norm.unit(guess)
        for _ in range(_CHORD.iterations):
            defect = padded(self.system.derivative(x, tangent), 1)
            update = self.system.solve(defect, self.norm.weights * tangent)
            tangent = self.norm.unit(tangent - update)
            if not self.norm.norm(update) > _CHORD.tangent:
                break
        return tangent

    def bifurcations_at(self, node: Node) -> tuple[Node, list[Bifurcation]]:
        """What a node is that happens to lie on an event, with the observation that shows it."""
        self.system.anchor(node.x)
        self.linearise(node.x, singular=True)
        close = replace(node, observation=self.system.observe(node.x, [node], Purpose.ROOT))
        return close, self.system.classify(Event(close))

    def _iterate(
        self,
        at: Array | None,
        x: Array,
        row: Array,
        tolerance: float,
        inexactness: float,
        update: Array | None = None,
    ) -> tuple[Anderson, float | None]:
        """Solve H(x) = 0, or for a tangent H_x(`at`) x = 0. The noise is None after a failure."""
        system = self.system
        equations = system.residual if at is None else partial(system.derivative, at)
        iteration = Anderson(system.layout, self.norm.error_weights(x, self.stride), x, inexactness)
        for count in range(_CHORD.iterations):
            current = iteration.x
            if count or update is None:
                residual = equations(current)
                if not system.layout.is_finite(residual):
                    iteration.sizes.append(np.inf)
                    break
                update = -system.solve(padded(residual, 1), row)
            iteration.advance(update)
            if iteration.error <= tolerance:
                is_vanishing = at is None and 0 < iteration.sizes[-1] < _CHORD.vanishing
                if is_vanishing and not self._is_explained(current, update / iteration.sizes[-1]):
                    break
                return iteration, 0.0
            # On a fine mesh or near a branch point, rounding may forbid the tolerance.
            if count and iteration.contraction > _CHORD.stagnant:
                noise = self.norm.norm(update)
                if noise < _CHORD.most_noise and (
                    system.is_rounding(current, residual)
                    or (at is None and self._is_noise(current, update, row, iteration))
                ):
                    iteration.x = current
                    return iteration, noise
            if iteration.is_slow:
                break
        return iteration, None

    def _is_explained(self, x: Array, direction: Array) -> bool:
        """Whether an error of the tolerance could cause the residual. Where the equations have an
        infinite slope, as a square root has at zero, any residual gives a vanishing correction."""
        system = self.system
        here = system.residual(x)
        changes = [
            system.residual(x + side * self.tolerance * direction) - here for side in (1, -1)
        ]
        squares = system.layout.sum(np.array([r @ r for r in (here, *changes)]))
        return bool((squares[1:] >= squares[0]).any())

    def _is_noise(self, x: Array, update: Array, row: Array, iteration: Anderson) -> bool:
        system = self.system

        def response(residual: Array) -> float:
            if not system.layout.is_finite(residual):
                return np.nan
            return iteration.length(system.solve(padded(residual, 1), row))

        return is_noise(system.residual, system.derivative, response, x, update)
