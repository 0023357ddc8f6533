"""`integrate`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from p2px.api.arguments import a_problem, folder_of, parameter_values
from p2px.api.limits import entries
from p2px.api.rerun import Call, check_resume, earlier, finished
from p2px.checks import flag, number, positive
from p2px.driver.integration import InitialState, IntegrationRun, IntegrationSettings
from p2px.driver.interrupts import may_start
from p2px.errors import ProblemError, StorageError, unknown_name
from p2px.linalg.layout import Array
from p2px.problem.conditions import Phase
from p2px.problem.guesses import values_of
from p2px.problem.phases import dormant_at
from p2px.problem.problem import Problem
from p2px.results.point import Point
from p2px.results.trajectory import Trajectory
from p2px.statistics import Statistics
from p2px.storage import reader
from p2px.storage.binding.recorder import Continuer, Recorder

_TOLERANCE = 1e-5
_SAME_VELOCITY = 1e-6  # relative


def integrate(
    problem: Problem,
    t_end: float,
    *,
    start: Any = None,
    parameters: Mapping[str, float] | None = None,
    dt: float | None = None,
    save: str | PathLike[str] | None = None,
    times: Iterable[float] | None = None,
    tol: float | None = None,
    stop: Callable[[Point], bool] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    velocity: Any = None,
) -> Trajectory:
    """The solution of M u_t = -G, or of inertia u_tt + damping u_t = -G, from t = 0 to `t_end`.

    Constraints hold at all times, and a `Phase` makes the frame move with the solution. The forms
    and Dirichlet values see the time in the problem's `time`, whose own value stays as it is.

    Args:
        problem: The problem.
        t_end: The final time.
        start: The initial state, given as a guess for `solve` is. It is first made to satisfy the
            boundary conditions, the constraints and the equations without a time derivative.
        parameters: Values by name. The others are those of the start if it is a point, else the
            problem's defaults.
        dt: A fixed step, which is linearly implicit and of second order; with `inertia` it is
            fully implicit and of fifth order. By default the step is chosen by error control.
        save: A folder, to which each step is written as it is taken.
        times: The times at which to keep the state, beside the first and the last. By default,
            up to 100 steps that are spread evenly. Outputs are recorded at every step.
        tol: The error allowed in one step, relative to the solution's size; 1e-5 by default.
        stop: A function of a point. The run ends at the first step for which it is true.
        resume: With `save`: start the run if the folder has none, finish it if it was cut short,
            and return it if it has ended. A folder that holds another run is refused.
        overwrite: Whether `save` may replace a run.
        progress: Whether to report on standard error.
        velocity: With `inertia`: the initial u_t, given as `start` is. By default it is that of the
            start if that is a frame of a trajectory, and else zero.

    Raises:
        ConvergenceError: If the solution blows up. Its `trajectory` holds the steps so far.
    """
    values = parameter_values(a_problem(problem, "integrate"), parameters, start)
    if "t" in (*problem.parameters, *problem.outputs):
        raise ProblemError(
            "integrate records the time as 't', and the problem has a parameter or an output of "
            "that name. Rename it."
        )
    if save is not None and not isinstance(save, str | PathLike):
        raise ProblemError(
            f"save must be a folder, not {save!r}. To choose when the state is kept, pass times=."
        )
    settings = _checked({"t_end": t_end, "dt": dt, "tol": tol, "times": times, "stop": stop})
    if settings.times and settings.times[-1] > settings.t_end:
        raise ProblemError(
            f"times go up to {settings.times[-1]:.9g}, beyond t_end = {settings.t_end:.9g}. "
            "Leave out the later ones, or raise t_end."
        )
    overwrite, progress = flag(overwrite, "overwrite"), flag(progress, "progress")
    check_resume(flag(resume, "resume"), save, overwrite)
    u = values_of(start, problem)
    velocity = _initial_velocity(problem, start, velocity)
    dormant, size = dormant_at(problem, u, values, 0.0, time=0.0)
    initial = InitialState(0.0, u, values, dormant, size, velocity=velocity)
    comm, folder, header = (
        problem._space.comm,
        folder_of(save, problem),
        {"options": vars(settings)},
    )
    unsaved = IntegrationRun(problem, settings, None, progress)
    if not may_start(comm, folder):
        return Trajectory((unsaved.first_point(initial),), "interrupted", Statistics())
    if folder is None:
        return unsaved.trajectory(initial)
    if resume:
        first = cache(partial(unsaved.first_point, initial))
        call = Call(folder, "trajectory", header, problem, first, progress)
        saved = earlier(call)
        if saved.run is not None:
            _check_same_velocity(saved.run.points[0], first(), folder)
            return finished(saved.run, call, carry_on)
        overwrite = saved.is_empty
    recorder = Recorder(folder, comm, header, overwrite, content="trajectory")
    return IntegrationRun(problem, settings, recorder, progress).trajectory(initial)


def carry_on(run: reader.SavedRun, options: Mapping[str, Any]) -> Trajectory:
    """Step on from the last frame of a saved trajectory, adding to its folder."""
    given = dict(options)
    progress = flag(given.pop("progress", True), "progress")
    if given.get("dt") is not None and given.get("tol") == run.log.header["options"]["tol"]:
        given["tol"] = None
    settings = _checked(given)
    keep = 1 + max(index for index, point in enumerate(run.points) if point._state.arrays)
    last = run.points[keep - 1]
    if settings.t_end < last["t"]:
        raise ProblemError(
            f"The run has reached t = {last['t']:.9g}, beyond t_end = {settings.t_end:.9g}. Give a "
            "later end, or load the run."
        )
    notes, u = last._state.notes, np.array(last._state.arrays["u"])
    velocity = None if last.problem.inertia is None else np.array(last._state.arrays["velocity"])
    start = InitialState(
        last["t"],
        u,
        dict(last.parameters),
        list(notes.dormant),
        notes.scaling.field,
        last,
        velocity,
    )
    recorder = Continuer(run, last.problem._space.comm, {"options": vars(settings)}, keep=keep)
    statistics = replace(run.log.statistics, steps=keep - 1)
    onward = IntegrationRun(
        last.problem, settings, recorder, progress, run.points[:keep], statistics
    )
    return onward.trajectory(start)


def _initial_velocity(problem: Problem, start: Any, velocity: Any) -> Array | None:
    if problem.inertia is None:
        if velocity is not None:
            raise ProblemError(
                "velocity= is for a problem with inertia=. With dynamics of first order, the "
                "start alone determines the solution."
            )
        return None
    if any(isinstance(condition, Phase) for condition in problem.constraints.values()):
        raise ProblemError(
            "With inertia=, integrate cannot move the frame with a Phase, since the frame's "
            "acceleration is not in G. Integrate problem.replace(constraints=...) without it."
        )
    if velocity is not None:
        try:
            return values_of(velocity, problem)
        except ProblemError as error:
            raise ProblemError(f"velocity= is given as a guess is. {error}") from error
    is_frame = isinstance(start, Point) and "velocity" in list(start._state.arrays)
    return np.array(start._state.arrays["velocity"]) if is_frame else None


def _check_same_velocity(saved: Point, first: Point, folder: Path) -> None:
    if first.problem.inertia is None:
        return
    then, now = (point._state.arrays["velocity"] for point in (saved, first))
    gap, size = first.problem._space.full.norm(np.array([then - now, then]))
    if gap > _SAME_VELOCITY * size:
        raise StorageError(
            f"{folder} holds another run: its initial velocity differs. Save to another folder, "
            "or pass overwrite=True in place of resume=True to replace it."
        )


def _checked(given: Mapping[str, Any]) -> IntegrationSettings:
    names = [field.name for field in fields(IntegrationSettings)]
    for name in given.keys() - names:
        raise unknown_name(name, names, "option")
    t_end = positive(given["t_end"], "t_end")
    dt, tol, times, stop = (given.get(name) for name in ("dt", "tol", "times", "stop"))
    if dt is not None and tol is not None:
        raise ProblemError("A fixed dt has no error control. Pass dt or tol, not both.")
    if dt is not None and (dt := positive(dt, "dt")) < 1e-9 * t_end:
        raise ProblemError(f"dt={dt} would take over a billion steps. Choose a longer one.")
    tol = _TOLERANCE if tol is None else positive(tol, "tol")
    if not 1e-13 <= tol < 0.1:
        raise ProblemError(f"tol={tol} is a relative error, and must be from 1e-13 to below 0.1.")
    if stop is not None and not callable(stop):
        raise ProblemError(f"stop must be a function of a point, not {stop!r}.")
    return IntegrationSettings(
        t_end, dt, tol, None if times is None else _times(times, t_end), stop
    )


def _times(given: Any, t_end: float) -> tuple[float, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ProblemError(f"times must be a list, such as [0.5, 1.0], not {given!r}.")
    times = [0.0]
    for t in sorted(number(value, "Each of times") for value in entries(given, "times")):
        if t < 0:
            raise ProblemError(f"times must not be negative, since the start is at 0: {t}.")
        # Times that differ by rounding are one.
        t = t_end if abs(t - t_end) <= 1e-12 * t_end else t  # noqa: PLW2901
        if t - times[-1] > 1e-12 * t:
            times.append(t)
    return tuple(times[1:])
