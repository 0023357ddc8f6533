"""Anderson's acceleration of a fixed-point iteration x <- x + f(x)."""

import numpy as np

from p2px.linalg.layout import Array, Layout


class Anderson:
    """Keeps the history of one iteration, and judges it.

    `inexactness` is how far the first update is from Newton's, relatively.
    """

    def __init__(self, layout: Layout, weights: Array, x: Array, inexactness: float = 1.0) -> None:
        self._inexactness = inexactness
        self.x = self.best = x
        self.sizes: list[float] = []
        self._layout = layout
        self._weights = weights
        self._updates: list[Array] = []
        self._images: list[Array] = []

    def advance(self, update: Array) -> None:
        """Move on from `x`, given f(x)."""
        size = float(self._layout.norm(update, self._weights))
        self.sizes.append(size if np.isfinite(size) else np.inf)
        if not np.isfinite(size):
            return
        if size <= min(self.sizes):
            self.best = self.x
        self._updates = [*self._updates[-7:], update]
        self._images = [*self._images[-7:], self.x + update]
        self.x = self._images[-1]
        if len(self._updates) == 1:
            return
        changes = np.diff(self._updates, axis=0)
        products = self._layout.dot(changes * self._weights, np.vstack([changes, update]))
        scaling = 1 / np.sqrt(np.maximum(products.diagonal(), 1e-300))
        gram = products[:, :-1] * scaling * scaling[:, None]
        mix = scaling * np.linalg.lstsq(gram, scaling * products[:, -1], rcond=1e-10)[0]
        self.x = self.x - self._layout.combine(mix, np.diff(self._images, axis=0))

    @property
    def contraction(self) -> float:
        """The ratio of the last two updates."""
        return self.sizes[-1] / self.sizes[-2] if len(self.sizes) > 1 else 1.0

    @property
    def error(self) -> float:
        """An estimate of the error of `x`."""
        if len(self.sizes) == 1:
            return self.sizes[0] * min(1.0, self._inexactness + 100 * self.sizes[0])
        return self.sizes[-1] * min(1.0, max(2 * self.contraction, 0.01))

    @property
    def is_slow(self) -> bool:
        """Whether it diverges, or gains less than a factor of 4 in two iterations."""
        sizes = self.sizes
        if sizes[-1] == np.inf or sizes[-1] > 4 * sizes[0]:
            return True
        return len(sizes) > 3 and sizes[-1] > 0.25 * sizes[-3]
