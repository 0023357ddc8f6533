"""Resuming a branch or a tracked curve."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from p2px.analysis.options import checked
from p2px.analysis.saving import Continuer
from p2px.analysis.stretch import Course
from p2px.analysis.walk import Walk, header
from p2px.errors import ProblemError
from p2px.results.branch import Branch
from p2px.results.storage.reader import Run


def carry_on(run: Run, options: Mapping[str, Any]) -> Branch:
    """Walk on from the ends of a saved curve, adding to its folder."""
    saved, start = run.log.header, run.points[0]
    if options.get("direction") != saved["options"].get("direction"):
        raise ProblemError(
            "A run keeps its direction. To go the other way, load it and follow its first point."
        )
    ends = {1: start} if options.get("direction") == "both" else {}
    ends |= {point._state.notes["leg"]: point for point in run.points}
    for end in ends.values():  # each must lie within the bounds
        chosen = checked(options, end, saved["parameter"])
    statistics = replace(run.log.statistics)
    course = Course(saved["kind"], saved["parameter"], saved["free_parameter"], chosen, statistics)
    recorder = Continuer(run, start.problem._space.comm, header(course))
    return Walk(course, start, run.points, recorder).branch()
