"""One run of `integrate`: its steps as points, its frames, and its end."""

import warnings
from bisect import bisect_right
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from p2px.analysis.interrupts import Interrupts
from p2px.analysis.progress import Progress
from p2px.analysis.saving import Recorder
from p2px.analysis.timestepping.consistent import consistent
from p2px.analysis.timestepping.controlled import Controlled
from p2px.analysis.timestepping.fixed import Fixed
from p2px.analysis.timestepping.flow import Flow, Memory
from p2px.errors import ConvergenceError, ProblemError
from p2px.linalg.layout import Array
from p2px.parallel import together
from p2px.problem.equations import Equations
from p2px.problem.phases import dormant_phases
from p2px.problem.problem import Problem
from p2px.results.point import Point, State
from p2px.results.trajectory import NotKept, Trajectory
from p2px.statistics import Statistics

_FRAMES = 100
_STEPS_BETWEEN_PHASE_CHECKS = 10
_OVERFLOW = 1e100


class IntegrationError(ConvergenceError):
    """A trajectory that cannot go on. `trajectory` holds what was computed."""

    trajectory: Trajectory


@dataclass(frozen=True)
class Plan:
    """The options of `integrate` that belong to a run, after checking."""

    t_end: float
    dt: float | None
    tol: float
    times: tuple[float, ...] | None
    stop: Callable[[Point], bool] | None


@dataclass(frozen=True)
class Start:
    """Where steps begin. With `saved`, it is that frame, and they go on as they would have."""

    t: float
    u: Array
    values: dict[str, float]
    dormant: list[str]
    size: float
    """The scale against which the unknown counts as zero."""
    saved: Point | None = None


class Run:
    """Adds to the points so far, and to a recorder that is not yet entered."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        recorder: Recorder | None,
        progress: bool,
        found: Sequence[Point] = (),
        statistics: Statistics | None = None,
    ) -> None:
        self._problem, self._plan, self._recorder = problem, plan, recorder
        self._comm = problem._space.comm
        self._points = list(found)
        self._held: Point | None = None
        self._statistics = statistics or Statistics()
        self._progress = _Clock(self._comm, ["t", "l2", "max"], progress)

    def trajectory(self, start: Start) -> Trajectory:
        """Step to the end."""
        began, failure = perf_counter(), None
        with ExitStack() as stack:
            interrupts = stack.enter_context(Interrupts(self._comm))
            if self._recorder is not None:
                stack.enter_context(self._recorder)
            try:
                reason = self._follow(stack.enter_context(closing(self._steps(start))), interrupts)
            except ConvergenceError as error:
                if not self._points:
                    raise
                reason, failure = "stalled", error
            self._release(as_frame=True)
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

    def _follow(self, steps: Iterator[Point], interrupts: Interrupts) -> str:
        plan = self._plan
        for point in steps:
            self._release(as_frame=False)
            t, is_first = point["t"], not self._points
            is_mark = is_first or self._mark(t) > self._mark(self._points[-1]["t"])
            self._progress.show_at(len(self._points), point, is_mark)
            # A point that is no frame is held back, since it is one after all if it is the last.
            self._held = point
            if is_mark if plan.times is None else is_first or t in plan.times:
                self._release(as_frame=True)
            if t >= plan.t_end:
                break
            if not is_first and self._stops_at(point):
                return "stop"
            if interrupts.requested():
                return "interrupted"
        return "end"

    def _stops_at(self, point: Point) -> bool:
        stop, comm = self._plan.stop, self._comm
        return bool(stop and comm.allreduce(together(comm, lambda: bool(stop(point)))))

    def _mark(self, t: float) -> int:
        return int(_FRAMES * t / self._plan.t_end + 1e-6)

    def _release(self, as_frame: bool) -> None:
        point, self._held = self._held, None
        if point is not None:
            if not as_frame:
                point = replace(point, _state=State(point._state.space, NotKept()))
            self._points.append(point if self._recorder is None else self._recorder.add(point))

    def _steps(self, start: Start) -> Generator[Point, None, None]:
        """The points to the end. The equations change when a phase condition wakes or sleeps."""
        while start.t < self._plan.t_end:
            with Equations(
                self._problem, start.values, dormant=start.dormant, statistics=self._statistics
            ) as equations:
                try:
                    start = yield from self._stretch(equations, start)
                except GeneratorExit:  # on all ranks at once, so the matrices can go now
                    return

    def _stretch(self, equations: Equations, start: Start) -> Generator[Point, None, Start]:
        plan, size = self._plan, start.size
        limits = (*(t for t in plan.times or () if t < plan.t_end), plan.t_end)
        with np.errstate(all="ignore"):
            flow, stepper = self._begin(equations, start)
        with closing(stepper):
            if not self._points:
                yield self._point(flow, stepper, size)
            dormant = start.dormant
            while dormant == start.dormant and stepper.t < plan.t_end:
                count = len(self._points) + (self._held is not None)
                if count % _STEPS_BETWEEN_PHASE_CHECKS == 0 and not stepper.is_between_steps:
                    dormant = dormant_phases(equations, stepper.y, size)
                    if dormant != start.dormant:
                        break
                with np.errstate(all="ignore"):
                    stepper.advance(limits[bisect_right(limits, stepper.t)])
                size = max(size, float(flow.gauge.peak[flow.gauge.evolves].max()))
                if size > _OVERFLOW:
                    raise ConvergenceError("The solution is about to overflow.")
                self._statistics.steps += 1
                yield self._point(flow, stepper, size)
            y = stepper.y
            return Start(stepper.t, equations.full(y), equations.values(y), dormant, size)

    def _begin(self, equations: Equations, start: Start) -> tuple[Flow, Fixed | Controlled]:
        plan, y = self._plan, equations.state(start.u, start.values)
        flow = Flow(equations, y)
        if not np.isfinite(flow.layout.norm(flow.force(y))):
            raise ProblemError(
                "G holds NaN or overflow at the start. Start from a state at which it is defined."
            )
        if start.saved is None:
            y = consistent(flow, y, plan.t_end)
        stepper = (
            Controlled(flow, start.t, y, plan.tol, plan.t_end)
            if plan.dt is None
            else Fixed(flow, start.t, y, min(plan.dt, plan.t_end))
        )
        if start.saved is not None:
            arrays, memory = start.saved._state.arrays, start.saved._state.notes["memory"]
            if memory["dt"] == plan.dt and (plan.dt or 0.0) <= memory["t_end"]:
                states = {
                    name: equations.state(arrays[name], values)
                    for name, values in memory["states"].items()
                }
                stepper.recall(Memory(memory["numbers"], states))
        return flow, stepper

    def _point(self, flow: Flow, stepper: Fixed | Controlled, size: float) -> Point:
        equations, y = flow.equations, stepper.y
        states = {"u": y}
        notes = {"parameter": "t", "dormant": equations.dormant, "units": {"field": size}}
        if self._recorder is not None:
            memory = stepper.memory()
            states |= memory.states
            notes["memory"] = {
                "dt": self._plan.dt,
                "t_end": self._plan.t_end,
                "numbers": memory.numbers,
                "states": {name: equations.rates(state) for name, state in memory.states.items()},
            }
        arrays = {name: equations.full(state) for name, state in states.items()}
        arrays["u"].setflags(write=False)
        return Point(
            parameters=equations.values(y),
            outputs={"t": float(stepper.t), **equations.measure(y)},
            residual=float(flow.layout.norm(flow.force(y))),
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
    error = IntegrationError(
        f"The solution blows up, or ceases to exist, just after t = {last['t']:.9g}. {cause} Its "
        f"L² norm has gone from {first['l2']:.3g} to {last['l2']:.3g}, and the residual from "
        f"{first.residual:.3g} to {last.residual:.3g}. If you expect no blow-up, check the sign "
        "of G: the equation is M u_t = -G. The steps so far are in this error's `trajectory`."
    )
    error.trajectory = trajectory
    return error
