"""What a run follows, and with which options."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

from p2px.continuation.control import StepOptions
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.continuation.levels import Level
from p2px.problem.equations import Equations
from p2px.results.branch import Branch, along_branch
from p2px.results.point import Point
from p2px.stability.monitor import StabilityMonitor
from p2px.statistics import Statistics

STEPS_WITHOUT_END, STEPS_WITH_END = 100, 5000


@dataclass(frozen=True)
class Options:
    """The options after checking, as plain data wherever they can be."""

    bounds: dict[str, tuple[float | None, float | None]]
    direction: int | str | None = None
    targets: tuple[float, ...] = ()
    step: float | None = None
    max_step: float | None = None
    max_steps: int | None = None
    tol: float = DEFAULT_TOLERANCE
    stop: str | Callable[[Point], bool] | None = None
    stability: bool = True
    eigenvalues: int = 0
    frequencies: tuple[float, float] | None = None
    predictors: int = 1
    adapt: Any = None
    save: str | PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    progress: bool = True
    resolution: float = 1e-4
    weight: float | None = None

    def for_stepper(self, parameter: str) -> StepOptions:
        """What the stepper needs."""
        levels = [Level(parameter, value) for value in self.targets]
        for name, pair in self.bounds.items():
            levels += [
                Level(name, v, side) for v, side in zip(pair, (-1, 1), strict=True) if v is not None
            ]
        has_end = len(levels) > len(self.targets) or self.stop is not None
        default = STEPS_WITH_END if has_end else STEPS_WITHOUT_END
        max_steps = default if self.max_steps is None else self.max_steps
        return StepOptions(
            levels=levels,
            step=self.step,
            max_step=self.max_step,
            max_steps=max_steps,
            predictors=self.predictors,
            resolution=self.resolution,
            fixed_norm=self.weight is not None,
            lag=1e-8 if self.eigenvalues else 3e-6,
        )

    def monitor(self) -> StabilityMonitor:
        """What to know of the spectrum."""
        return StabilityMonitor(self.stability, self.eigenvalues, self.frequencies)

    def header(self, **more: Any) -> dict[str, Any]:
        """For a saved run: the options that belong to it and not to one call, and `more`."""
        of_a_call = ("save", "overwrite", "resume", "progress")
        header = {"options": {k: v for k, v in vars(self).items() if k not in of_a_call} | more}
        if self.adapt is not None:  # its model cannot be saved, but these tell one run from another
            names = ("every", "tol", "max_unknowns")
            header["adapt_limits"] = {name: getattr(self.adapt, name) for name in names}
        return header


def unseen(point: Point, is_provisional: bool) -> bool:
    """The `preview` of a run that reports nothing."""
    return False


@dataclass(frozen=True)
class RunSettings:
    """What is followed, and how."""

    kind: str
    """Of the curve's ordinary points."""
    parameter: str
    free_parameter: str | None
    options: Options
    statistics: Statistics
    preview: Callable[[Point, bool], bool] = unseen
    """Is shown each point as soon as it is computed, and whether it awaits an audit. It tells if
    the audit should come at once."""

    def equations(self, point: Point) -> Equations:
        """The equations at one of its points."""
        varying = [name for name in (self.free_parameter, self.parameter) if name is not None]
        use_mass = self.options.stability or self.options.eigenvalues > 0 or self.kind == "hopf"
        dormant = point._state.notes.dormant
        return Equations(
            point.problem,
            point.parameters,
            varying,
            dormant,
            self.statistics,
            use_mass,
            point._state.notes.scaling,
        )

    def branch(self, found: Sequence[Point], stop_reason: str | None) -> Branch:
        """The result, given the points in the order in which they were found."""
        points = along_branch(found)
        return Branch(
            points, self.parameter, stop_reason, self.statistics, self.kind, self.free_parameter
        )

    def header(self) -> dict[str, Any]:
        """What a saved run needs to know of them."""
        return {
            "parameter": self.parameter,
            "kind": self.kind,
            "free_parameter": self.free_parameter,
            **self.options.header(),
        }
