"""One run of `integrate`: its steps as points, its frames, and its end."""

import warnings
from bisect import bisect_right
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from p2px.driver.interrupts import Interrupts
from p2px.driver.progress import Progress
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array
from p2px.parallel import together
from p2px.problem.equations import Equations
from p2px.problem.phases import dormant_phases
from p2px.problem.problem import Problem
from p2px.results.notes import Notes, Scaling, TimeCheckpoint
from p2px.results.point import Point, State
from p2px.results.trajectory import NotKept, Trajectory
from p2px.statistics import Statistics
from p2px.storage.binding.recorder import Recorder
from p2px.timestepping.collocation import Collocation
from p2px.timestepping.consistent import consistent, consistent_motion
from p2px.timestepping.controlled import Controlled
from p2px.timestepping.dynamics import Dynamics, Memory
from p2px.timestepping.fixed import Fixed
from p2px.timestepping.radau import Motion
from p2px.timestepping.second_order import SecondOrder

Stepper = Fixed | Controlled | Collocation

_FRAMES = 100
_STEPS_BETWEEN_PHASE_CHECKS = 10
_OVERFLOW = 1e100


class IntegrationError(ConvergenceError):
    """A trajectory that cannot go on. `trajectory` holds what was computed."""

    trajectory: Trajectory


@dataclass(frozen=True)
class IntegrationSettings:
    """The options of `integrate` that belong to a run, after checking."""

    t_end: float
    dt: float | None
    tol: float
    times: tuple[float, ...] | None
    stop: Callable[[Point], bool] | None


@dataclass(frozen=True)
class InitialState:
    """Where steps begin. With `saved`, it is that frame, and they go on as they would have."""

    t: float
    u: Array
    values: dict[str, float]
    dormant: list[str]
    size: float
    """The scale against which the unknown counts as zero."""
    saved: Point | None = None
    velocity: Array | None = None
    """Of a problem with inertia. By default it is at rest."""


class IntegrationRun:
    """Adds to the points so far, and to a recorder that is not yet entered."""

    def __init__(
        self,
        problem: Problem,
        settings: IntegrationSettings,
        recorder: Recorder | None,
        progress: bool,
        found: Sequence[Point] = (),
        statistics: Statistics | None = None,
    ) -> None:
        self._problem, self._settings, self._recorder = problem, settings, recorder
        self._comm = problem._space.comm
        self._points = list(found)
        self._last: Point | None = None
        """The newest step with its state, which is kept after all if no other follows."""
        self._statistics = statistics or Statistics()
        self._progress = _Clock(self._comm, ["t", "l2", "max"], progress)

    def trajectory(self, start: InitialState) -> Trajectory:
        """Step to the end."""
        began, failure = perf_counter(), None
        with ExitStack() as stack:
            folder = self._recorder.folder if self._recorder else None
            interrupts = stack.enter_context(Interrupts(self._comm, folder))
            if self._recorder is not None:
                stack.enter_context(self._recorder)
            try:
                reason = self._follow(stack.enter_context(closing(self._steps(start))), interrupts)
            except ConvergenceError as error:
                if not self._points:
                    raise
                reason, failure = "stalled", error
            if self._last is not None and not self._points[-1]._state.arrays:
                self._points[-1] = self._saved(self._last, again=True)
            self._statistics.seconds += perf_counter() - began
            statistics = self._comm.bcast(self._statistics)  # the clocks differ
            if self._recorder is not None:
                self._recorder.finish(reason, statistics)
        result, t = Trajectory(tuple(self._points), reason, statistics), self._points[-1]["t"]
        self._progress.end(f"Ended at t = {t:.9g}: {reason}")
        if failure is not None:
            raise _stalled(result, failure) from failure
        if reason == "interrupted":
            warnings.warn(f"The integration was interrupted at t = {t:.9g}.", RuntimeWarning, 3)
        return result

    def first_point(self, start: InitialState) -> Point:
        """The point at t = 0, which satisfies the conditions and constraints."""
        with closing(self._steps(start)) as steps:
            return next(steps)

    def _follow(self, steps: Iterator[Point], interrupts: Interrupts) -> str:
        settings = self._settings
        times = set(settings.times or ())
        for point in steps:
            t, is_first = point["t"], not self._points
            is_mark = is_first or self._mark(t) > self._mark(self._points[-1]["t"])
            is_frame = is_mark if settings.times is None else is_first or t in times
            bare = replace(point, _state=State(point._state.space, NotKept()))
            self._points.append(self._saved(point if is_frame else bare))
            self._last = point
            self._progress.show_at(len(self._points) - 1, point, is_mark)
            if t >= settings.t_end:
                break
            if not is_first and self._stops_at(point):
                return "stop"
            if interrupts.requested():
                return "interrupted"
        return "end"

    def _stops_at(self, point: Point) -> bool:
        stop, comm = self._settings.stop, self._comm
        return bool(stop and comm.allreduce(together(comm, lambda: bool(stop(point)))))

    def _mark(self, t: float) -> int:
        return int(_FRAMES * t / self._settings.t_end + 1e-6)

    def _saved(self, point: Point, again: bool = False) -> Point:
        return point if self._recorder is None else self._recorder.add(point, again=again)

    def _steps(self, start: InitialState) -> Generator[Point, None, None]:
        """The points to the end. The equations change with the dormant phase conditions."""
        problem = self._problem
        if not problem._dynamics:  # the default mass gives a pressure's mean dynamics of its own
            problem = problem._without_gauges or problem
        while start.t < self._settings.t_end:
            with Equations(
                problem, start.values, (), start.dormant, self._statistics, time=start.t
            ) as equations:
                try:
                    start = yield from self._segment(equations, start)
                except GeneratorExit:  # on all ranks at once, so the matrices can go now
                    return

    def _segment(
        self, equations: Equations, start: InitialState
    ) -> Generator[Point, None, InitialState]:
        settings, size = self._settings, start.size
        limits = (*(t for t in settings.times or () if t < settings.t_end), settings.t_end)
        with np.errstate(all="ignore"):
            dynamics, stepper = self._begin(equations, start)
        with closing(stepper):
            if not self._points:
                yield self._point(dynamics, stepper, size)
            dormant = start.dormant
            while dormant == start.dormant and stepper.t < settings.t_end:
                count = len(self._points)
                if count % _STEPS_BETWEEN_PHASE_CHECKS == 0 and not stepper.is_between_steps:
                    dormant = dormant_phases(equations, stepper.y, size)
                    if dormant != start.dormant:
                        break
                with np.errstate(all="ignore"):
                    stepper.advance(limits[bisect_right(limits, stepper.t)])
                equations.time = stepper.t
                size = max(
                    size, float(dynamics.error_scales.peak[dynamics.error_scales.evolves].max())
                )
                if size > _OVERFLOW:
                    raise ConvergenceError("The solution is about to overflow.")
                self._statistics.steps += 1
                yield self._point(dynamics, stepper, size)
            y = stepper.y
            return InitialState(stepper.t, equations.full(y), equations.values(y), dormant, size)

    def _begin(self, equations: Equations, start: InitialState) -> tuple[Dynamics, Stepper]:
        settings, y = self._settings, equations.state(start.u, start.values)
        dynamics = (SecondOrder if equations.is_second_order else Dynamics)(equations, y)
        if not np.isfinite(dynamics.layout.norm(dynamics.residual(y))):
            raise ProblemError(
                "G holds NaN or overflow at the start. Start from a state at which it is defined."
            )
        velocity = 0 * y if start.velocity is None else equations.state(start.velocity, {})
        if start.saved is None and isinstance(dynamics, SecondOrder):
            y, velocity = consistent_motion(dynamics, y, velocity, settings.t_end)
        elif start.saved is None:
            y = consistent(dynamics, y, settings.t_end)
        stepper = self._stepper(dynamics, Motion(start.t, y, velocity, 0 * y))
        if start.saved is not None:
            arrays, saved = start.saved._state.arrays, start.saved._state.notes.time_checkpoint
            if saved and saved.dt == settings.dt and (settings.dt or 0.0) <= saved.t_end:
                states = {
                    name: equations.state(arrays[name], values)
                    for name, values in saved.states.items()
                }
                stepper.recall(Memory(dict(saved.numbers), states))
        return dynamics, stepper

    def _stepper(self, dynamics: Dynamics, start: Motion) -> Stepper:
        tol, dt, t_end = self._settings.tol, self._settings.dt, self._settings.t_end
        dt = None if dt is None else min(dt, t_end)
        is_forced = dynamics.is_forced and not dynamics.has_phases
        if isinstance(dynamics, SecondOrder) or (is_forced and dt is None):
            return Collocation(dynamics, start, tol, dt, t_end)
        if dt is None:
            longest = dynamics.longest_step(start.y, t_end)
            return Controlled(dynamics, start.t, start.y, tol, t_end, longest)
        return Fixed(dynamics, start.t, start.y, dt)

    def _point(self, dynamics: Dynamics, stepper: Stepper, size: float) -> Point:
        equations, y = dynamics.equations, stepper.y
        states = {"u": y}
        notes = Notes(parameter="t", dormant=equations.dormant, scaling=Scaling(field=size))
        if self._recorder is not None:
            memory, settings = stepper.memory(), self._settings
            states |= memory.states
            parts = {name: equations.parameter_part(each) for name, each in memory.states.items()}
            checkpoint = TimeCheckpoint(settings.dt, settings.t_end, memory.numbers, parts)
            notes = replace(notes, time_checkpoint=checkpoint)
        arrays = {name: equations.full(state) for name, state in states.items()}
        if isinstance(stepper, Collocation) and equations.is_second_order:
            velocity = equations.space.expand(stepper.motion.velocity[: equations.size])
            arrays["velocity"] = velocity + equations.boundary_rate(y)
        arrays["u"].setflags(write=False)
        equations.check_compatibility(y)
        return Point(
            parameters=equations.values(y),
            outputs={"t": float(stepper.t), **equations.measure(y)},
            residual=float(dynamics.layout.norm(dynamics.static_residual(y))),
            unknowns=equations.space.unknowns,
            problem=self._problem,
            _state=State(equations.space, arrays, notes),
        )


class _Clock(Progress):
    """Steps are many, so it shows those that it is told to, and one every few seconds."""

    _shown = 0.0

    def show_at(self, index: int, point: Point, surely: bool) -> None:
        if surely or perf_counter() - self._shown > (0.2 if self._live else 10.0):
            self._count, self._shown = index, perf_counter()
            self.show(point)


def _stalled(trajectory: Trajectory, cause: ConvergenceError) -> IntegrationError:
    first, last = trajectory[0], trajectory[-1]
    left = "M u_t" if first.problem.inertia is None else "inertia u_tt + damping u_t"
    error = IntegrationError(
        f"The solution blows up, or ceases to exist, just after t = {last['t']:.9g}. {cause} Its "
        f"L² norm has gone from {first['l2']:.3g} to {last['l2']:.3g}, and the residual from "
        f"{first.residual:.3g} to {last.residual:.3g}. If you expect no blow-up, check the sign "
        f"of G: the equation is {left} = -G. The steps so far are in this error's `trajectory`."
    )
    error.trajectory = trajectory
    return error
