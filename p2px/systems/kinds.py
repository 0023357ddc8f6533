"""The system for each kind of curve."""

from collections.abc import Callable

from p2px.problem.equations import Equations
from p2px.results.notes import Scaling
from p2px.results.point import Point
from p2px.stability.monitor import StabilityMonitor
from p2px.systems.base import ProblemSystem
from p2px.systems.branch_point import BranchPointCurve
from p2px.systems.flutter import hopf_curve
from p2px.systems.fold import FoldCurve
from p2px.systems.steady import Steady

SYSTEMS: dict[str, Callable[[Equations, StabilityMonitor, Scaling, Point], ProblemSystem]] = {
    "regular": Steady,
    "fold": FoldCurve,
    "branch": BranchPointCurve,
    "hopf": hopf_curve,
}
"""By the kind of a curve's ordinary points. Each is made from one of those points."""
