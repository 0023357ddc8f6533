"""The nodes within a step that are worth keeping."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from p2px.continuation.events import Event
from p2px.continuation.levels import Level, passages
from p2px.continuation.segment import Segment
from p2px.continuation.system import Mark, Node, Purpose


@dataclass
class Stop:
    """A node that becomes a point."""

    node: Node
    mark: Mark | None = None
    is_target: bool = False
    memory: dict[str, Any] | None = None
    """At the end of a step: what it takes to go on from there."""
    near_miss: bool = False
    """Whether the curve has just swerved from an event, as at an imperfect bifurcation."""
    ending: str | None = None
    """Why the curve ends here, if it does."""


def stops_in(
    segment: Segment, events: Sequence[Event], levels: Sequence[Level], origin: Node | None
) -> list[Stop]:
    """The events, targets and end of a step in order, up to the first that ends the curve."""
    stops = [
        Stop(event.node, mark, ending="stop" if mark.ends_curve else None)
        for event in events
        for mark in segment.system.marks(event.node, event.signals)
    ]
    stops.append(Stop(segment.nodes[-1]))
    nodes = sorted([*segment.nodes, *(event.node for event in events)], key=lambda node: node.s)
    for level in levels:
        for node in passages(segment, level, nodes):
            stop = next((stop for stop in stops if abs(stop.node.s - node.s) <= 1e-11), None)
            if stop is None:
                stops.append(stop := Stop(node))
            stop.is_target |= not level.side
            stop.ending = "bound" if level.side else stop.ending
    stops.sort(key=lambda stop: stop.node.s)
    if origin is not None and (closing := _return_to(origin, segment)):
        # The origin's own event, or target, is on the curve already.
        stops = [stop for stop in stops if stop.node.s < closing.s - 1e-6]
        stops.append(Stop(closing, ending="closed"))
    count = next((index + 1 for index, stop in enumerate(stops) if stop.ending), len(stops))
    last, system = stops[count - 1], segment.system
    if last.ending == "bound" and not last.mark and not system.is_singular(segment.nodes[0]):
        found = any(abs(event.node.s - last.node.s) <= segment.width for event in events)
        if not found and system.is_singular(last.node):
            node, marks = segment.corrector.marks_on(last.node)
            if marks:
                stops[count - 1] = replace(last, node=node, mark=marks[0])
    return stops[:count]


def _return_to(origin: Node, segment: Segment) -> Node | None:
    """The node at which the step passes through the origin in its direction, if it does."""
    metric, s = segment.metric, segment.position(origin.x)
    if not 1e-9 < s <= segment.length + 1e-9:
        return None
    if metric.norm(segment.arc(s).at(s) - origin.x) > 0.05 * segment.length:
        return None
    node = segment.solved(s)
    if metric.norm(node.x - origin.x) > 1e-5 or metric.dot(node.tangent, origin.tangent) <= 0:
        return None
    node.x = origin.x.copy()
    return segment.observe(node, Purpose.STEP)
