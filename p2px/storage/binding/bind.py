"""Giving the points of a saved run their problem, once it is shown to be theirs."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from p2px.errors import StorageError
from p2px.meshes.family import Family, Member
from p2px.parallel import on_root, together
from p2px.problem.problem import Problem
from p2px.problem.sampling import NodalView
from p2px.problem.validation import BUILT_IN_OUTPUTS
from p2px.results.point import Point
from p2px.results.slices import PERIOD
from p2px.storage import reader
from p2px.storage.binding import fingerprint, portable
from p2px.storage.binding.matching import MismatchError
from p2px.storage.meshes import SavedSpace

_POINTS_CHECKED = 6  # of each branch, and as many of its special points


class Model(Protocol):
    """What builds the problem on each adapted mesh."""

    @property
    def tags(self) -> Sequence[Any]:
        """The `MeshTags` of the first mesh that it takes."""

    def _problem(self, member: Member) -> Problem: ...


def read_log(folder: Path, problem: Problem, salvage: bool) -> reader.Log:
    """The same log on every rank, even while the run goes on."""
    comm = problem._space.comm
    return on_root(comm, lambda: reader.read_log(folder, salvage=salvage))


def bind(log: reader.Log, problem: Problem, adapt: Model | None) -> reader.SavedRun:
    """The run with points that can be followed, or an error that names the difference."""
    binder = _Binder(problem, adapt)
    try:
        for part in (log, *log.branches):
            _compare_parameters(part, problem)
        run = reader.restore(log, binder.bind)
        if binder.strangers and not any(binder.known.values()):
            raise binder.strangers[0]
        for each in (run, *run.branches):
            _check_points(each)
    except MismatchError as difference:
        raise StorageError(
            f"The run in {log.folder} belongs to another problem: {difference}. Give the problem "
            "that it was made with, or for an adapted mesh the first problem and model=. To go on "
            "with another problem, load it with its own and then use p2px.transfer."
        ) from None
    if binder.strangers:
        warnings.warn(
            f"Some points in {log.folder} lie on other meshes than the problem's. They can be read "
            "and drawn; to follow them too, pass model= to load.",
            RuntimeWarning,
            stacklevel=3,
        )
    return run


def check_continuable(run: reader.SavedRun) -> None:
    """Refuse a run whose table could not go on as it began."""
    for part in (run, *run.branches):
        for point in part.points[:1] + part.points[-1:]:
            if point.problem is None:
                raise StorageError(
                    f"The run in {run.log.folder} has points on an adapted mesh. Give resume the "
                    "problem on the first mesh, and model=."
                )
            ignored = (*BUILT_IN_OUTPUTS, "t", *[PERIOD] * (point.period is not None))
            then, now = (
                [name for name in (*owner.parameters, *owner.outputs) if name not in ignored]
                for owner in (point, point.problem)
            )
            if then != now:
                raise StorageError(
                    f"The run in {run.log.folder} has the parameters and outputs {then}, and the "
                    f"problem has {now}. Give it the same ones in the same order, or load the run "
                    "and follow its last point."
                )
        for index in _spread(_usable(part)):
            if changed := fingerprint.changed_outputs(_at_phase_zero(part.points[index])):
                raise StorageError(
                    f"The outputs {changed} are not defined as in the run in {run.log.folder}. "
                    "Give it the same ones, or load the run and follow its last point."
                )


class _Binder:
    def __init__(self, problem: Problem, adapt: Model | None) -> None:
        self._problem, self._adapt = problem, adapt
        self._view = NodalView(problem._space.V)
        self.known: dict[str, reader.Binding | None] = {}
        self.strangers: list[MismatchError] = []

    def bind(self, saved: SavedSpace) -> reader.Binding | None:
        key = repr(saved.record)  # with its checksums: a diagram's branches repeat their mesh
        if key not in self.known:
            self.known[key] = self._find(saved)
        return self.known[key]

    def _find(self, saved: SavedSpace) -> reader.Binding | None:
        try:
            return self._problem, self._problem._space, portable.place(self._view, saved)
        except MismatchError as difference:
            if self._adapt is None:
                self.strangers.append(difference)
                return None
        # Adapted meshes are grown again from the first, so that they can still be coarsened.
        V = self._problem._space.V

        def centres() -> Any:
            layouts, index = saved.read_layout().meshes, V.meshes.index(V.mesh)
            return layouts[index].centres if len(layouts) == len(V.meshes) else None

        comm = V.mesh.comm
        member = self._family.regrown(together(comm, lambda: None if comm.rank else centres()))
        if member is None:
            raise MismatchError(f"its mesh {saved.number} is not an adaptation of the problem's")
        problem = self._adapt._problem(member)
        return problem, problem._space, portable.place(NodalView(problem._space.V), saved)

    @cached_property
    def _family(self) -> Family:
        return Family(self._problem._space.V.mesh, self._adapt.tags if self._adapt else ())


def _compare_parameters(log: reader.Log, problem: Problem) -> None:
    for point in log.points[:1]:
        then, now = sorted(point["parameters"]), sorted(problem.parameters)
        if then != now:
            raise MismatchError(f"the parameters are {then} in the run, and {now} now")


def _check_points(run: reader.SavedRun) -> None:
    usable = _usable(run)
    special = [i for i in usable if run.points[i].kind != run.log.header.get("kind", "regular")]
    marked = [i for i in usable if "fingerprint" in run.log.points[i]]
    for index in sorted({*_spread(usable), *_spread(special)}):
        point = run.points[index]
        values = ", ".join(f"{name} = {value:.6g}" for name, value in point.parameters.items())
        fingerprint.check_solves(_at_phase_zero(point), f"the point at {values}")
    for index in _spread(marked):
        fingerprint.compare(run.points[index], run.log.points[index]["fingerprint"])


def _at_phase_zero(point: Point) -> Point:
    """An orbit as its state at one time, where the residual is that of G alone."""
    if (orbit := point._state.notes.orbit) is None:
        return point
    constrained, outputs = (
        {name: values[-1] for name, values in series.items()}
        for series in (orbit.constrained, orbit.outputs)
    )
    return replace(
        point,
        parameters={**point.parameters, **constrained},
        outputs={**point.outputs, **outputs},
        residual=orbit.force,
    )


def _usable(run: reader.SavedRun) -> list[int]:
    return [i for i, p in enumerate(run.points) if p.problem is not None and p._state.arrays]


def _spread(indices: list[int]) -> list[int]:
    """The first, the last, and a few between them."""
    places = np.linspace(0, len(indices) - 1, min(len(indices), _POINTS_CHECKED))
    return [indices[round(place)] for place in places]
