"""Step control: how long a step may be, and when its scales are out of date.

The length of a step depends on the curve's geometry alone, never on counts of iterations, and
comes from a ladder of fixed ratios. So a run takes the same steps on any number of ranks, and
after it is resumed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite

import numpy as np

from p2px.continuation.events import distance_to_next_zero
from p2px.continuation.levels import Level
from p2px.continuation.norm import WeightedNorm
from p2px.continuation.step import Step
from p2px.continuation.system import Node
from p2px.linalg.layout import Array


@dataclass(frozen=True, kw_only=True)
class StepOptions:
    """How to step. `step` and `max_step` are in the parameter's units."""

    levels: Sequence[Level] = ()
    step: float | None = None
    max_step: float | None = None
    max_steps: int = 100
    predictors: int = 1
    resolution: float = 1e-4
    fixed_norm: bool = False
    lag: float = 0.0
    """How far from a step's end its Jacobian may be taken."""


@dataclass(frozen=True)
class _StepControl:
    """Lengths are in scaled arclength."""

    longest: float = 0.35
    """A third of a scale, over which the Jacobian changes by its own size."""
    shortest: float = 1e-9
    """Ten times the tolerance. Below it, a step is mostly error."""
    off_special_point: float = 1e-3
    """The first step from a bifurcation, which is not searched for another."""
    after_special_point: float = 8.0
    """The second step, beside that first."""
    per_range: int = 10
    """The least number of steps between two bounds, so that the plot is a curve."""
    sharpest: float = 2.0
    """The curvature test's limit, twice what is aimed at."""
    far: float = 0.3
    """Of the step: a larger correction may have led to another branch."""
    dodge: float = 0.8
    """By which a step that ends on an event is shortened, or one on a bound lengthened."""
    doublings: int = 5
    """Of a step that ends where a test function is lost in rounding, in the hope to get beyond."""
    reuse: float = 1e-4
    """A factorisation from so near a node is as good as one at it."""
    lags: float = 1e3
    """A bifurcation must be so many times farther away than the Jacobian lags behind."""
    clear: float = 0.1
    """A bifurcation that is farther away than this is of no concern."""
    on_bifurcation: float = 1e-6
    """One that is nearer makes the equations at fixed parameter too ill-conditioned to trust."""
    audit: float = 0.3
    """The distance between audits of the count, in the system's own norm."""
    steps_between_audits: tuple[int, int] = (4, 16)
    """The fewest and the most, whatever the distance."""
    leap: float = 64.0
    """A test function that changes by so many times its size shows a feature within the step."""
    foresight: float = 8.0
    """A step speaks for at most so many of its own lengths ahead."""
    drift: float = 16.0
    """A part that has grown or shrunk so much since its scale was measured needs a new one."""
    negligible: float = 1e-4
    """Of its scale: a part that was never larger may be noise, which is free to shrink."""


CONTROL = _StepControl()


def longest_step(
    options: StepOptions, norm: WeightedNorm, node: Node, bounds: Sequence[Level]
) -> float:
    """The longest that the options allow from a node. `bounds` are those of the parameter."""
    longest, unit = CONTROL.longest, norm.scales[-1]
    if len(bounds) == 2:
        heading = max(abs(node.tangent[-1]) / unit, CONTROL.off_special_point)
        share = abs(bounds[1].value - bounds[0].value) / CONTROL.per_range / unit
        longest = min(longest, share * on_ladder(1 / heading))
    longest = max(longest, (options.step or 0.0) / unit)
    longest = longest if options.max_step is None else options.max_step / unit
    is_logarithmic = norm.is_logarithmic and not options.fixed_norm
    return float(min(longest, CONTROL.longest) if is_logarithmic else longest)


def next_lengths(step: Step, planned: float, tried: float, detecting: bool) -> tuple[float, float]:
    """The length that the curvature allows after a step, and the limit for the next one alone.

    `planned` is what the curvature allowed this step, and `tried` what it was given in the end.
    """
    is_bent = step.curvature > CONTROL.clear**2 and detecting
    allowed = on_ladder(step.length / step.curvature) if is_bent else np.inf
    length = max(min(2 * planned, allowed), min(planned, tried) / 2)
    if not detecting:
        return length, CONTROL.after_special_point * tried
    # A test function may turn round just behind its zero, so no step goes far past that.
    return length, on_ladder(max(2 * distance_to_next_zero(step), CONTROL.clear * planned))


def has_leapt(step: Step) -> bool:
    """Whether the equations are quite others at the step's end, however straight it seems.

    It may then have cut across a loop that is small beside the scales. What persists in a very
    short step is a kink or a pole, and has to be passed.
    """
    first, last = step.nodes[0], step.nodes[-1]
    return step.length > CONTROL.on_bifurcation and any(
        CONTROL.leap * min(abs(a), abs(b)) < abs(a - b) < np.inf
        and CONTROL.leap * min(test.unit(first), test.unit(last)) < abs(a - b)
        for test, a, b in step.at_ends
        if not test.may_jump
    )


def lengths_to_change(step: Step) -> float:
    """After how many such steps the tangent or a test function would have changed by half its size.

    Scales are measured off the curve, one direction at a time. Next to a degenerate point the
    changes cancel along the curve, so that only a step shows how far it is smooth.
    """
    first, last = step.nodes[0], step.nodes[-1]
    changes = [step.norm.norm(last.tangent - first.tangent), 1 / (2 * CONTROL.foresight)]
    for test, a, b in step.at_ends[1:]:
        if not isfinite(a - b):
            return 0.0
        changes.append(abs(a - b) / max(min(abs(a), abs(b)), test.unit(last)))
    return on_ladder(1 / (2 * max(changes)))


def has_drifted(own: WeightedNorm, extremes: Array, sizes: Array) -> bool:
    """Whether some part has outgrown its measured scale, or has shrunk far below its largest size.

    `extremes` are the parts' sizes when `own` was measured, and their largest since.
    """
    measured, largest = extremes
    has_grown = sizes > CONTROL.drift * np.maximum(own.scales, measured)
    has_shrunk = (CONTROL.drift * sizes < largest) & (largest > CONTROL.negligible * own.scales)
    return bool((has_grown | has_shrunk)[own.counted].any())


def on_ladder(length: float) -> float:
    """The length rounded down to a power of the cube root of 2."""
    # The odd offset keeps round lengths, which simple problems give exactly, off the thresholds.
    return float(2 ** (np.floor(3 * np.log2(length) + 0.37) / 3))
