"""`periodic_orbit`."""

from p2px.api.integrate import integrate
from p2px.api.limits import mode_count
from p2px.checks import positive, tolerance
from p2px.continuation.corrector import DEFAULT_TOLERANCE
from p2px.errors import ProblemError
from p2px.linalg.layout import Array
from p2px.orbits.settling import settled_orbit
from p2px.results.point import Point
from p2px.results.trajectory import Trajectory

_ROUGH = 1e-4  # the error of a step in time, which only has to bring Newton's method into range


def periodic_orbit(
    start: Trajectory,
    *,
    period: float | None = None,
    tol: float = DEFAULT_TOLERANCE,
    eigenvalues: int = 0,
) -> Point:
    """The periodic orbit that a trajectory has nearly settled on, converged.

    It integrates on from the trajectory's end for a few periods, and then applies Newton's
    method. `follow` takes the result in any parameter.

    Args:
        start: A trajectory from `integrate`.
        period: An estimate, within about 30%. By default it is found from the returns of the state.
        tol: The error allowed in the solution of the discrete equations, relative to its size.
        eigenvalues: How many of the largest Floquet multipliers to record.

    Raises:
        ConvergenceError: If the motion comes to rest or never returns, or no orbit is near it.
    """
    if not isinstance(start, Trajectory):
        raise ProblemError(
            f"periodic_orbit needs a Trajectory, not a {type(start).__name__}. Get one with "
            "p2px.integrate. At a Hopf point, use p2px.switch."
        )
    if len(start) < 2 or not start.frames:
        raise ProblemError("This trajectory has taken no step. Integrate for a few periods.")
    if (problem := start.frames[-1].problem) is None:
        raise ProblemError(
            "periodic_orbit needs the trajectory's problem, and this one was loaded without it. "
            "Pass the problem to p2px.load."
        )
    period = None if period is None else positive(period, "period")
    recorded = mode_count(eigenvalues, "eigenvalues", 0, problem)

    def onward(point: Point, times: Array) -> Trajectory:
        return integrate(problem, times[-1], start=point, times=times, tol=_ROUGH, progress=False)

    return settled_orbit(start, onward, period, tolerance(tol), recorded)
