"""The equations on the kernel at a fold or a branch point, to third order (Lyapunov-Schmidt)."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement, permutations

import numpy as np

from p2px.linalg.eigen.slow import SHIFT
from p2px.linalg.kernel import KernelSolver, left_kernel, near_kernel
from p2px.linalg.layout import Array, padded
from p2px.linalg.shifted import shifted
from p2px.problem.equations import Equations

_DEFECTIVE = 1e-8  # the cosine of left and right modes below which a zero rate has a twin


class Reduction:
    """The polynomial linear·z + quadratic[z, z] + cubic[z, z, z], one equation for each mode.

    z holds the amplitudes of the modes, which have a mean square of 1, and then the change of the
    last parameter. The equations are scaled so that amplitude times rate is their unit.
    """

    def __init__(self, equations: Equations, y: Array, modes: Array, rate: float) -> None:
        self._equations, self._y = equations, y
        equations.anchor(y)
        self._pencil = pencil = equations.linearise(y)
        operator, layout = shifted(pencil, SHIFT * rate), pencil.layout
        self._layout, self._weights = layout, padded(pencil.weights, layout.tail)
        self._kernel_solver = KernelSolver(
            operator, modes, near_kernel(operator.transpose(), modes)
        )
        right = self._kernel_solver.kernel()
        # Fixed vectors choose the basis, so that it is the same on any number of ranks.
        references = np.array([pencil.random(3000 + index) for index in range(len(modes))])
        references[0] += 1
        right = layout.combine(_gram_schmidt(layout.dot(right * self._weights, right)), right)
        overlaps = layout.dot(padded(references, layout.tail) * self._weights, right)
        self.modes = layout.combine(_gram_schmidt(overlaps @ overlaps.T) @ overlaps, right)
        left = left_kernel(operator, self.modes)
        left = layout.combine(_gram_schmidt(pencil.field.dot(left, left)), left)
        self.left = left / layout.norm(pencil.apply_mass(self.modes)).mean()
        self.splitting = float(np.linalg.norm(self.project(pencil.apply(self.modes)), 2))
        """The largest critical rate: not zero where the mesh splits a multiple point."""
        self.rounding = float(pencil.rounding_of_rates(self.modes).max())
        """The error of the critical rates."""
        by_parameter = equations.columns(y, equations.names[-1:])[0]
        spare = len(y) - len(layout)
        slope = padded(-self._kernel_solver.solve(by_parameter), spare) + equations.layout.unit(-1)
        self.basis = np.vstack([padded(self.modes, spare), slope])
        """The direction of the state for each entry of z."""
        self.linear = np.zeros((len(modes), len(self.basis)))
        self.linear[:, -1] = self.project(by_parameter)

    def next_rate(self) -> float:
        """Roughly the size of the slowest growth rate that is not critical."""
        pencil = self._pencil
        overlaps = self.project(pencil.apply_mass(self.modes))
        sizes = (
            self._layout.norm(self.left).max()
            * self._layout.norm(pencil.apply_mass(self.modes)).max()
        )
        if np.abs(overlaps).max() < _DEFECTIVE * sizes:  # as where an undamped structure buckles
            return np.inf

        def without_critical(vector: Array) -> Array:
            parts = np.linalg.lstsq(overlaps, self.project(pencil.apply_mass(vector)), rcond=None)[
                0
            ]
            return vector - self._layout.combine(parts, self.modes)

        mode = without_critical(padded(pencil.random(3100), self._layout.tail))
        for _ in range(3):
            mode = without_critical(self._kernel_solver.solve(pencil.apply_mass(mode)))
            size = float(self._layout.norm(mode, self._weights))
            if not 0 < size < np.inf:
                return np.inf
            mode = mode / size
        return 1 / size

    def project(self, vectors: Array) -> Array:
        """The components of residuals that lie outside the Jacobian's range."""
        parts: Array = self._layout.dot(self.left, vectors)
        return parts

    def amplitudes(self, direction: Array) -> Array:
        """The amplitude of each mode in a direction."""
        pencil = self._pencil
        size = pencil.field.size
        parts: Array = pencil.field.dot(self.modes[:, :size] * pencil.weights, direction[:size])
        return parts

    def derivative(self, *directions: Array) -> Array:
        """A derivative of the equations at the point."""
        return self._equations.derivative(self._y, *directions)

    def state(self, z: Array) -> Array:
        """The state with these coordinates, to second order."""
        correction = sum(
            (1 if i == j else 2) * z[i] * z[j] * change
            for (i, j), change in self._corrections.items()
        )
        state: Array = (
            self._y
            + self._equations.layout.combine(z, self.basis)
            + padded(np.asarray(correction), len(self._y) - len(self._layout))
        )
        return state

    @cached_property
    def quadratic(self) -> Array:
        """The symmetric tensor, with the equation as its first index."""
        return self._symmetric(2, lambda *pair: self.project(self._second[pair]))

    @cached_property
    def cubic(self) -> Array:
        """The symmetric tensor, with the equation as its first index."""
        return self._symmetric(3, self.cubic_entry)

    def cubic_entry(self, i: int, j: int, k: int) -> Array:
        """One entry of it, for indices in rising order."""
        basis, orders = self.basis, [(i, (j, k)), (j, (i, k)), (k, (i, j))]
        total = self.derivative(basis[i], basis[j], basis[k]) / 6
        for single, pair in dict.fromkeys(orders):
            total += (
                orders.count((single, pair))
                / 3
                * self.derivative(basis[single], self._corrections[pair])
            )
        return self.project(total)

    @cached_property
    def _second(self) -> dict[tuple[int, ...], Array]:
        pairs = combinations_with_replacement(range(len(self.basis)), 2)
        return {pair: self.derivative(*self.basis[list(pair)]) / 2 for pair in pairs}

    @cached_property
    def _corrections(self) -> dict[tuple[int, ...], Array]:
        return {pair: -self._kernel_solver.solve(term) for pair, term in self._second.items()}

    def _symmetric(self, order: int, entry: Callable[..., Array]) -> Array:
        size = len(self.basis)
        tensor = np.zeros((len(self.modes), *[size] * order))
        for indices in combinations_with_replacement(range(size), order):
            value = entry(*indices)
            for permuted in set(permutations(indices)):
                tensor.T[permuted] = value
        return tensor


def _gram_schmidt(gram: Array) -> Array:
    """The combinations that make vectors with these inner products orthonormal, in order."""
    return np.linalg.inv(np.linalg.cholesky(gram))
