"""What the stepper remembers from one step to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

FIRST_STEP = 0.1
"""In scaled arclength: short enough to be accepted on most curves."""


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """The stepper's state at the end of a step. With the point, it is enough to go on exactly."""

    steps: int = 0
    """How many have been taken."""
    step: float = FIRST_STEP
    """The length that the curvature allows the next one."""
    limit: float | None = None
    """A shorter length for the next one alone, because a bifurcation may be near."""
    scales: Sequence[float] | None = None
    """Those of the weighted norm. None stands for the system's own."""
    extremes: Sequence[Sequence[float]] | None = None
    """The size of each part of the norm when its scale was measured, and the largest since."""
    toward_audit: float = 0.0
    """The part of the way to the next audit that has been covered."""
    smooth: bool = False
    """Whether the end of the step before lies on the same smooth curve, and may help to predict."""
    settled: bool = True
    """False while further predictors wait, which a restart would not have."""

    def reversed(self) -> "Checkpoint":
        """For going back, as if the run had come the other way and had taken only that step."""
        return replace(self, steps=1, limit=self.step / 2)

    def with_new_scales(self) -> "Checkpoint":
        """For going on with a system whose scales have just been measured."""
        return replace(self, scales=None, extremes=None, smooth=False)

    def on_new_curve(self) -> "Checkpoint":
        """For going on from a point that has been moved, as by a change of mesh."""
        return replace(self, smooth=False)
