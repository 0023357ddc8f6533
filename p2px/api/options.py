"""The options of `follow`, `steps`, `track` and `explore`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from os import PathLike
from typing import Any, Literal, TypedDict

import numpy as np

from p2px.adaptation.settings import Adapt
from p2px.api.limits import entries, mode_count, predictor_count
from p2px.api.rerun import check_resume
from p2px.checks import flag, number, positive, tolerance, whole
from p2px.continuation.levels import Level
from p2px.driver.settings import Options
from p2px.driver.starting import lies_between
from p2px.errors import ProblemError, unknown_name
from p2px.results.point import KINDS, Point
from p2px.results.slices import PERIOD

Range = Sequence[float | None]


class Given(TypedDict, total=False):
    """The keywords, for type checkers. `follow` describes them."""

    bounds: Range | Mapping[str, Range] | None
    direction: int | Literal["both"] | None
    targets: Iterable[float] | float | None
    step: float | None
    max_step: float | None
    max_steps: int | None
    tol: float | None
    stop: str | Callable[[Point], bool] | None
    stability: bool
    eigenvalues: int
    frequencies: Sequence[float] | None
    predictors: int
    adapt: Adapt | None
    save: str | PathLike[str] | None
    overwrite: bool
    resume: bool
    progress: bool
    resolution: float
    weight: float | None


def checked(given: Mapping[str, Any], point: Point, parameter: str) -> Options:
    """The options for a curve from this point, or a `ProblemError`."""
    names = [field.name for field in fields(Options)]
    for name in given.keys() - names:
        raise unknown_name(name, names, "option")
    _check_parameter(point, parameter)
    chosen = {name: value for name, value in given.items() if value is not None}
    for name in chosen.keys() & {"step", "max_step", "resolution", "weight"}:
        chosen[name] = positive(chosen[name], name)
    if "max_steps" in chosen:
        chosen["max_steps"] = whole(chosen["max_steps"], "max_steps", 0)
    if "eigenvalues" in chosen:
        chosen["eigenvalues"] = mode_count(chosen["eigenvalues"], "eigenvalues", 0, point.problem)
    if "predictors" in chosen:
        chosen["predictors"] = predictor_count(chosen["predictors"], point.problem)
    for name in chosen.keys() & {"stability", "overwrite", "resume", "progress"}:
        chosen[name] = flag(chosen[name], name)
    if "tol" in chosen:
        chosen["tol"] = tolerance(chosen["tol"])
    if "direction" in chosen:
        direction = chosen["direction"]
        if np.ndim(direction) or isinstance(direction, bool) or direction not in (1, -1, "both"):
            raise ProblemError(f'direction must be +1, -1 or "both", not {direction!r}.')
        chosen["direction"] = direction if direction == "both" else int(direction)
    if "targets" in chosen:
        targets = chosen["targets"]
        targets = entries(targets, "targets") if isinstance(targets, Iterable) else [targets]
        chosen["targets"] = tuple(sorted({number(value, "Each target") for value in targets}))
    if "frequencies" in chosen:
        low, high = _range(chosen["frequencies"], "frequencies")
        if high is None or (low or 0.0) < 0:
            raise ProblemError("frequencies must be (low, high), both finite and not negative.")
        chosen["frequencies"] = (low or 0.0, high)
    options = Options(**{**chosen, "bounds": _bounds(chosen.get("bounds", {}), point, parameter)})
    _check_together(options)
    if point.period is not None:
        _check_for_orbits(options)
    return options


def _check_parameter(point: Point, parameter: str) -> None:
    problem = point.problem
    if not isinstance(parameter, str):
        raise ProblemError(
            f"The parameter must be given by name, one of {list(problem.parameters)}, not as a "
            f"{type(parameter).__name__}."
        )
    if parameter not in problem.parameters:
        raise unknown_name(parameter, problem.parameters, "parameter")
    if parameter in problem.constraints:
        raise ProblemError(
            f"{parameter!r} is determined by its constraint, so it cannot be followed. Follow "
            "another parameter, or let the constraint free another with problem.replace."
        )


def _check_together(options: Options) -> None:
    check_resume(options.resume, options.save, options.overwrite)
    if options.step and options.max_step and options.step > options.max_step:
        raise ProblemError(f"step={options.step} is larger than max_step={options.max_step}.")
    if isinstance(options.stop, str):
        if options.stop not in KINDS[1:]:
            raise unknown_name(options.stop, KINDS[1:], "kind of special point")
    elif options.stop is not None and not callable(options.stop):
        raise ProblemError(
            f'stop must be a kind such as "fold", or a function of a point, not {options.stop!r}.'
        )
    if not options.stability and (options.frequencies or options.stop in ("hopf", "torus")):
        what = "Torus" if options.stop == "torus" else "Hopf"
        raise ProblemError(f"{what} points are not sought with stability=False. Leave it on.")
    if options.adapt is not None and not isinstance(options.adapt, Adapt):
        raise ProblemError(
            f"adapt must be a p2px.Adapt(model, ...), not a {type(options.adapt).__name__}."
        )


def for_orbits(options: Options, periods: Any) -> Options:
    """The options for a diagram's orbits, given those for its steady states."""
    if not options.stability:
        raise ProblemError("orbits=True needs Hopf points, which stability=False does not seek.")
    bounds = {} if periods is None else {PERIOD: _range(periods, f"The bounds of {PERIOD!r}")}
    options = replace(options, bounds=options.bounds | bounds, frequencies=None, predictors=1)
    _check_for_orbits(options)
    return options


def _check_for_orbits(options: Options) -> None:
    if options.adapt is not None:
        raise ProblemError(
            "adapt= is not supported for periodic orbits. Adapt the mesh to the Hopf point, with "
            "p2px.adapt, and switch there."
        )
    if options.frequencies:
        raise ProblemError(
            "frequencies= is for steady states. On orbits, the whole unit circle is monitored."
        )
    if options.predictors > 1:
        raise ProblemError("predictors= is not supported for periodic orbits. Leave it out.")


def _range(pair: Any, name: str) -> tuple[float | None, float | None]:
    if isinstance(pair, str) or not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
        raise ProblemError(f"{name} must be a pair (low, high), not {pair!r}. None is an open end.")
    low, high = (
        None if end is None or end == side * np.inf else number(end, f"Each end of {name}")
        for end, side in zip(pair, (-1, 1), strict=True)
    )
    if low is not None and high is not None and low >= high:
        raise ProblemError(
            f"{name} are reversed or empty: {pair!r}. Write (low, high); to go downward, pass "
            "direction=-1."
        )
    return low, high


def _bounds(
    given: Any, point: Point, parameter: str
) -> dict[str, tuple[float | None, float | None]]:
    bounds = {}
    for name, pair in (given if isinstance(given, Mapping) else {parameter: given}).items():
        value = point[name]
        low, high = bounds[name] = _range(pair, f"The bounds of {name!r}")
        slack = 1e-11 * max(abs(end) for end in (low, high, value) if end is not None)
        # A start from `switch` is taken back to a bound that it has passed.
        passed = [
            end
            for end, side in ((low, -1), (high, 1))
            if end is not None and side * (value - end) > slack
        ]
        if not all(lies_between(Level(name, end), point) for end in passed):
            raise ProblemError(
                f"The start, at {name} = {value:.12g}, is outside the bounds {tuple(pair)}. Widen "
                "them, or start from another point."
            )
    return bounds
