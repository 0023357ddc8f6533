"""`resume=True`: whether a folder holds the very run that a call describes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from math import isclose
from pathlib import Path
from typing import Any, TypeVar, cast

from p2px.adaptation.settings import Adapt
from p2px.api.resume import has_ended, holds_a_state
from p2px.driver.progress import Progress
from p2px.driver.starts import start_difference
from p2px.errors import ProblemError, StorageError
from p2px.parallel import on_root
from p2px.problem.problem import Problem
from p2px.results.point import Point
from p2px.storage import folder as files
from p2px.storage.binding import bind
from p2px.storage.binding.recorder import storable
from p2px.storage.reader import Log, SavedRun

T = TypeVar("T")

_SAME_OPTION = 1e-7  # relative: a bound may be computed from a fold, which ranks round differently


@dataclass(frozen=True)
class Call:
    """A run as a verb was asked for it."""

    folder: Path
    content: str
    header: Mapping[str, Any]
    problem: Problem
    first_point: Callable[[], Point]
    """Computes the point with which the run would begin."""
    progress: bool
    adapt: Adapt | None = None


@dataclass(frozen=True)
class Earlier:
    """What an earlier job has left in the folder."""

    run: SavedRun | None = None
    is_empty: bool = False
    """Whether it was killed before its first point, so that a new run may replace it."""


def check_resume(resume: bool, save: Any, overwrite: bool) -> None:
    """Refuse `resume=True` where it has no meaning."""
    if resume and save is None:
        raise ProblemError('resume=True needs the folder of the run. Add save="runs/name".')
    if resume and overwrite:
        raise ProblemError(
            "resume=True keeps the run in the folder, and overwrite=True replaces it. Pass one."
        )


def earlier(call: Call) -> Earlier:
    """The saved run with its problem, or a `StorageError` if it is another. Collective."""
    comm = call.problem._space.comm
    if not on_root(comm, (call.folder / files.MANIFEST).exists):
        return Earlier()
    log = bind.read_log(call.folder, call.problem, salvage=False)
    if not holds_a_state(log):
        return Earlier(is_empty=True)
    for difference in _differences(log, call):
        raise _another_run(call, difference)
    run = bind.bind(log, call.problem, call.adapt)
    bind.check_continuable(run)
    curve = run.branches[0] if run.branches else run
    tol = call.header["options"].get("tol") if call.content != "trajectory" else None
    if found := start_difference(curve.points[0], call.first_point(), tol):
        raise _another_run(call, found)
    count = sum(len(part.points) for part in (run, *run.branches))
    Progress(comm, [], call.progress).end(
        f"Loaded the {count} points in {call.folder}, which ended: {log.stop_reason}"
        if has_ended(log)
        else f"Going on from the {count} points in {call.folder}"
    )
    return Earlier(run)


def finished(run: SavedRun, call: Call, carry_on: Callable[[SavedRun, dict[str, Any]], T]) -> T:
    """The saved run's result, after carrying it on if it was cut short."""
    if has_ended(run.log):
        return cast("T", run.result())
    return carry_on(run, options_to_go_on(run, call))


def options_to_go_on(run: SavedRun, call: Call) -> dict[str, Any]:
    """The saved options, with those of the call that cannot be saved."""
    saved, given = run.log.header["options"], call.header["options"]
    unsaved = {name: given[name] for name in storable(call.header)["unsaved"]}
    return {**given, **saved, **unsaved, "progress": call.progress}


def _differences(log: Log, call: Call) -> Iterator[str]:
    if log.content != call.content:
        yield f"it is a {log.content}, and this call makes a {call.content}"
    then, now = log.header, storable(call.header)
    for key, what in (("kind", "kind of curve"), ("parameter", "parameter")):
        if then.get(key) != now.get(key):
            yield f"the {what} is {then.get(key)!r} in the run, and {now.get(key)!r} now"
    if then.get("free_parameter") != now.get("free_parameter"):
        yield f"{then['free_parameter']!r} is free in the run, and {now['free_parameter']!r} now"
    old, new = _described_options(then), _described_options(now)
    # Functions cannot be compared. One that only watched a run that was cut short may come and go.
    if not has_ended(log) and not {type(old.get("stop")), type(new.get("stop"))} & {str}:
        new.pop("stop", None)
    changed = [
        f"{name} is {_short(old[name])} in the run, and {_short(new[name])} now"
        for name in new
        if name in old and not _same(old[name], new[name])
    ]
    if changed:
        yield "; ".join(changed)


class _Given:
    """Stands for an option that cannot be saved."""

    def __repr__(self) -> str:
        return "given"


_GIVEN = _Given()


def _described_options(header: Mapping[str, Any]) -> dict[str, Any]:
    limits = {f"adapt.{name}": value for name, value in header.get("adapt_limits", {}).items()}
    earlier = {"orbits": False}  # runs from before there were orbits lack that option
    return earlier | header["options"] | dict.fromkeys(header.get("unsaved", ()), _GIVEN) | limits


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return isclose(a, b, rel_tol=_SAME_OPTION)
    return bool(a == b)


def _short(value: Any) -> str:
    if isinstance(value, list) and len(value) > 6:
        return f"[{value[0]!r}, {value[1]!r}, ..., {value[-1]!r}] with {len(value)} entries"
    return repr(value)


def _another_run(call: Call, difference: str) -> StorageError:
    return StorageError(
        f"{call.folder} holds another run: {difference}. Save to another folder, or pass "
        "overwrite=True in place of resume=True to replace it. To go on with it under other "
        "options, use p2px.resume."
    )
