"""All the scales at one point of a curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2px.continuation.control import CONTROL
from p2px.continuation.domain import inward
from p2px.linalg.eigen.slow import power_of_two
from p2px.linalg.layout import Array
from p2px.problem.equations import IDLE, Equations
from p2px.results.notes import Scaling
from p2px.results.point import Point
from p2px.scaling.balance import balance_and_extents
from p2px.scaling.measuring import ScaleMeter


@dataclass(frozen=True)
class _Locality:
    growth: float = 8.0
    """A new run's parameter scale is at most so many times the last run's, which knew better."""
    fall: float = 64.0
    """The most by which a scale is expected to fall between two measurements along a curve."""
    unsure: float = 1e-3
    """A point from `solve` has only the size of its guess. This part of it is surely no noise."""
    decades: float = 1e3
    """A bound or target so much smaller than the range asks for steps in the logarithm."""
    zero: float = 1e-14
    """A target so much smaller than the range is a zero with a rounding error, as from arange."""
    deepest: float = 1e-10
    """Beside the range: where a parameter that keeps its power law is let go to zero."""
    changed: float = 16.0
    """A scale is replaced only if it is off by more, since that costs a restart."""


_LOCALITY = _Locality()


@dataclass(frozen=True)
class Extent:
    """Where the options let a curve go."""

    bounds: Mapping[str, tuple[float | None, float | None]]
    targets: Sequence[float] = ()
    origin: float = 0.0
    """The value of the parameter that is followed, at the start of the run."""


def local_scaling(
    equations: Equations, point: Point, extent: Extent | None = None, *, along: bool = False
) -> tuple[Scaling, Array | None]:
    """The scales at a point, and a sketch of its slow modes if the equations' factors still hold.

    Args:
        equations: With the point's own factors. They lose their last linearisation.
        point: A solution.
        extent: Of the curve that is to be followed.
        along: Whether the point lies on that curve already, and its scales may be out of date.
    """
    notes, extent = point._state.notes, extent or Extent({})
    earlier, followed = notes.scaling, equations.names[-1]
    limits = {
        name: np.inf if along else _LOCALITY.growth * earlier.parameters.get(name, np.inf)
        for name in equations.names
    }
    limits |= {
        n: b[1] - b[0] for n, b in extent.bounds.items() if b[0] is not None and b[1] is not None
    }
    if along:
        limits[followed] = min(limits[followed], _range_of_bend(equations, point, extent))
    floor = None if followed == IDLE else _floor_of_levels(extent, followed, point[followed])
    if floor is not None:
        limits[followed] = min(limits[followed], max(abs(point[followed]), floor))
    y = equations.state_of(point)
    equations.anchor(y)
    # Near a multiple point, the last run knew the rate better.
    known_rate = earlier.rate if notes.use_mass == equations.use_mass else 0.0
    is_critical = point.kind != "regular" or notes.origin is not None
    meter = ScaleMeter(equations, y, known_rate, is_critical=is_critical)
    if followed != IDLE and (value := abs(point[followed])) and floor is None:
        is_singular = not equations.layout.is_finite(equations.residual(np.append(y[:-1], 0.0)))
        is_deep = value < _LOCALITY.deepest * _range(extent, followed, value)
        if (is_singular and _reaches_zero(extent, followed)) or (
            not is_deep and meter.follows_power_law(followed)
        ):
            floor, limits[followed] = value / _LOCALITY.fall, min(limits[followed], value)

    spans = {n: limits[n] for n in equations.names[len(equations.constrained) :] if n != IDLE}
    is_known = spans.keys() == {notes.parameter, notes.free_parameter} - {None} and not notes.origin
    tolerated = _LOCALITY.changed if along or is_known else 1.0
    balance, extents = balance_and_extents(equations, y, meter.operator, spans, tolerated)
    # The slow modes may all lie in components that a parameter does not touch.
    limits |= {n: min(limits[n], max(extent, abs(point[n]))) for n, extent in extents.items()}
    trust = 1.0 if notes.parameter else _LOCALITY.unsure

    def measured(meter: ScaleMeter, earlier_field: float) -> Scaling:
        guess = balance.field if balance.field != earlier.field else trust * earlier.field
        least = trust * earlier_field / (_LOCALITY.fall if along else 1)
        return meter.scaling(limits, guess, least)

    sketch = None
    if point.kind == "bogdanov_takens":
        # A double zero with one mode responds so strongly that every measured scale would be tiny.
        own = measured(meter, earlier.field).parameters
        kept = {name: earlier.parameters.get(name, scale) for name, scale in own.items()}
        scaling = replace(earlier, parameters=kept)
    elif balance.has_factors_of(earlier):
        scaling, sketch = measured(meter, earlier.field), meter.modes
    else:
        with equations.rescaled(balance) as balanced:
            y = balanced.state_of(point)
            balanced.anchor(y)
            rate = meter.rate * equations.use_mass
            meter = ScaleMeter(balanced, y, rate, is_critical=is_critical)
            scaling = measured(meter, balance.field)
    ranges = dict(scaling.parameters)
    if along:
        # The curve has come here in steps of the earlier scales, so those were not far too large.
        for name in ranges.keys() & earlier.parameters.keys():
            least = min(earlier.parameters[name] / _LOCALITY.fall, abs(point[name]))
            ranges[name] = power_of_two(max(ranges[name], least))
    scaling = replace(scaling, parameters=ranges, floor=floor, drift=1.0)
    # A run that is resumed at its first point must find the scales with which it began.
    if is_known and not along and earlier.drift == 1 and not differ(earlier, scaling):
        return earlier, sketch
    return scaling, sketch


def differ(old: Scaling, new: Scaling) -> bool:
    """Whether a curve should go on with the new scales."""
    if not old.has_factors_of(new) or old.floor != new.floor:
        return True
    pairs = [(old.rate, new.rate), (old.field, new.field)]
    pairs += [(old.parameters.get(name, 1.0), scale) for name, scale in new.parameters.items()]
    return any(max(a / b, b / a) > _LOCALITY.changed for a, b in pairs)


def _range_of_bend(equations: Equations, point: Point, extent: Extent) -> float:
    """A limit on the parameter's scale where the curve forces short steps, since bounds that are
    decades away say nothing of it there. A power law at zero bends on every scale, and has none."""
    notes, name = point._state.notes, equations.names[-1]
    value, at_zero = abs(point[name]), np.append(equations.state_of(point)[:-1], 0.0)
    if (
        notes.checkpoint is None
        or notes.checkpoint.step > CONTROL.longest / _LOCALITY.growth
        or value < _LOCALITY.deepest * _range(extent, name, value)
        or inward(equations.layout, equations.residual, at_zero)
    ):
        return np.inf
    return max(_LOCALITY.changed * value, notes.scaling.parameters.get(name, 1.0) / _LOCALITY.fall)


def _range(extent: Extent, name: str, value: float) -> float:
    ends = [end for end in extent.bounds.get(name, ()) if end is not None]
    return max(map(abs, (value, extent.origin, *ends, *extent.targets)))


def _reaches_zero(extent: Extent, name: str) -> bool:
    low, high = extent.bounds.get(name, (None, None))
    return (low is None or low <= 0) and (high is None or high >= 0)


def _floor_of_levels(extent: Extent, name: str, value: float) -> float | None:
    """The smallest bound or target, if it is decades below the range."""
    widest = _range(extent, name, value)
    levels = [abs(end) for end in extent.bounds.get(name, ()) if end]
    levels += [abs(target) for target in extent.targets if abs(target) > _LOCALITY.zero * widest]
    smallest = min(levels, default=np.inf)
    is_asked = not _reaches_zero(extent, name) or smallest in map(abs, extent.targets)
    return smallest if is_asked and _LOCALITY.decades * smallest < widest else None
