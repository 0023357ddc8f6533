"""Growth rates with their modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p2px.results.point import Space


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """Solutions of -G_u φ = σ M φ, or the Floquet multipliers of an orbit with their modes."""

    values: NDArray[np.complex128]
    """The growth rates σ, largest real part first, or the multipliers, largest modulus first."""
    _space: Space
    _modes: Sequence[NDArray[np.complex128]]
    _of_orbit: bool = False

    def __post_init__(self) -> None:
        self.values.setflags(write=False)  # sorting them in place would part them from their modes

    def __len__(self) -> int:
        return len(self.values)

    def function(self, index: int) -> tuple[Any, Any]:
        """The real and imaginary parts of a mode, as new functions. Its L² norm is 1.

        If `u` is a list, so is each part.
        """
        mode = self._modes[index]
        return self._space.function(mode.real), self._space.function(mode.imag)

    def __repr__(self) -> str:
        shown = [f"{v:.8g}" if v.imag else f"{v.real:.8g}" for v in self.values]
        return f"<Spectrum: {', '.join(shown)}>"
