"""`explore`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

from p2px.api.arguments import a_solution, folder_of
from p2px.api.options import Given, checked, for_orbits
from p2px.api.rerun import Call, earlier, finished
from p2px.checks import flag, whole
from p2px.driver.interrupts import may_start
from p2px.driver.settings import RunSettings
from p2px.driver.starts import first_point
from p2px.errors import ProblemError, unknown_name
from p2px.exploration.explorer import Explorer
from p2px.results.diagram import Diagram
from p2px.results.point import Point
from p2px.results.slices import PERIOD
from p2px.statistics import Statistics
from p2px.storage.binding.recorder import Continuer, Recorder
from p2px.storage.reader import SavedRun


def explore(
    point: Point,
    parameter: str,
    *,
    depth: int = 2,
    unique: bool = False,
    orbits: bool = False,
    **options: Unpack[Given],
) -> Diagram:
    """Every branch that can be reached from a point by up to `depth` switches, each once.

    The first is the branch through the point. Each of the others leaves a branch point, and ends
    as "closed" if it runs into a known one. A branch that stalls or a switch that fails gives a
    warning, and the rest goes on.

    Args:
        point: A solution.
        parameter: The name of the parameter.
        depth: The number of switches on the way to a branch. 0 gives the first alone.
        unique: Follow only one of each set of mirror images and translates. A branch that goes on
            as the image of a known one ends there, as "stop".
        orbits: Also follow the periodic orbits from each Hopf point, and switch at their branch
            points and period doublings. `bounds` may then name "period".
        **options: Those of `follow`, for every branch. `direction` is for the first alone.
    """
    given = {"depth": depth, "unique": unique, "orbits": orbits, **options}
    explorer = _explorer(a_solution(point, "explore"), parameter, given)
    chosen, header = explorer.options, explorer.header
    folder, overwrite = folder_of(chosen.save, point.problem), chosen.overwrite
    settings = RunSettings("regular", parameter, None, chosen, Statistics())
    if not may_start(explorer.comm, folder):
        return Diagram([settings.branch([point], "interrupted")], parameter, [], "interrupted")
    if folder is None:
        return explorer.run(None, None)
    if chosen.resume:
        first = partial(first_point, settings, point)
        call = Call(folder, "diagram", header, point.problem, first, chosen.progress, chosen.adapt)
        saved = earlier(call)
        if saved.run is not None:
            return finished(saved.run, call, carry_on)
        overwrite = saved.is_empty
    return explorer.run(Recorder(folder, explorer.comm, header, overwrite, content="diagram"), None)


def carry_on(run: SavedRun, options: Mapping[str, Any]) -> Diagram:
    """Go on with a saved diagram, adding to its folder."""
    saved = run.log.header
    if options.get("direction") != saved["options"].get("direction"):
        raise ProblemError(
            "A run keeps its direction. To go the other way, load it and explore from its first "
            "point."
        )
    if not run.branches[0].points:
        raise ProblemError("The diagram's first branch is lost. Start again, with overwrite=True.")
    explorer = _explorer(run.branches[0].points[0], saved["parameter"], options)
    for branch in run.branches:  # the ends must lie within the bounds
        for end in {point._state.notes.backward: point for point in branch.points}.values():
            bounds = (
                _without_period(options["bounds"])[0] if end.period is None else options["bounds"]
            )
            checked({"bounds": bounds}, end, saved["parameter"])
    return explorer.run(Continuer(run, explorer.comm, explorer.header), run)


def _explorer(first: Point, parameter: str, given: Mapping[str, Any]) -> Explorer:
    given, names = dict(given), ["depth", "unique", "orbits", *Given.__annotations__]
    for name in given.keys() - names:
        raise unknown_name(name, names, "option")
    depth, unique = whole(given.pop("depth"), "depth", 0), flag(given.pop("unique"), "unique")
    if not flag(given.pop("orbits", False), "orbits"):
        return Explorer(first, parameter, checked(given, first, parameter), depth, unique)
    given["bounds"], periods = _without_period(given.get("bounds"))
    options = checked(given, first, parameter)
    return Explorer(first, parameter, options, depth, unique, for_orbits(options, periods))


def _without_period(bounds: Any) -> tuple[Any, Any]:
    """The bounds for steady states, and those of the period, which only orbits have."""
    if not isinstance(bounds, Mapping):
        return bounds, None
    return {name: pair for name, pair in bounds.items() if name != PERIOD}, bounds.get(PERIOD)
