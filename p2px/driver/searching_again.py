"""A second search of a step that has been taken, when its audit calls for one."""

from dataclasses import dataclass, replace

import numpy as np

from p2px.continuation.checkpoint import Checkpoint
from p2px.continuation.corrector import Corrector
from p2px.continuation.events import find_events
from p2px.continuation.step import Step
from p2px.continuation.step_points import points_in
from p2px.continuation.stepper import Stepper
from p2px.continuation.system import Node
from p2px.driver import restart
from p2px.driver.auditing import Computed
from p2px.driver.settings import RunSettings
from p2px.driver.starting import end_of_step
from p2px.results.notes import Scaling
from p2px.results.point import Point, with_notes
from p2px.scaling.local import Extent
from p2px.systems.base import ProblemSystem


@dataclass(frozen=True)
class StepSearches:
    """The `Searches` of one stepper's steps."""

    settings: RunSettings
    stepper: Stepper
    system: ProblemSystem

    def again(self, start: Point, first: Node, last: Node) -> list[Computed]:
        """See `Searches`."""
        corrector = self.stepper.corrector
        scales = (start._state.notes.checkpoint or Checkpoint()).scales
        if scales is not None and len(scales) == len(corrector.norm.scales):
            corrector = replace(corrector, norm=corrector.norm.rescaled(np.array(scales)))
        return self._between(self.system, corrector, first, last, start._state.notes.backward)

    def without_mass(self, first: Point, last: Point) -> list[Point]:
        """See `Searches`."""
        options = replace(self.settings.options, stability=False, eigenvalues=0, frequencies=None)
        # The run's scales were measured with a mass that is blind to the mode.
        start = with_notes(first, scaling=Scaling(), parameter=None)
        equations = replace(self.settings, options=options).equations(start)
        extent = Extent(options.bounds, options.targets, first[self.settings.parameter])
        with restart.system_at(equations, "regular", start, options.monitor(), extent) as (
            system,
            _,
        ):
            corrector = Corrector(system, system.norm(), options.tol)
            ends = [end_of_step(corrector, system, point) for point in (first, last)]
            backward = first._state.notes.backward
            for end in filter(system.is_singular, ends):  # nothing has kept the step from it
                node, kinds = corrector.bifurcations_at(end)
                return [system.point(node, kind, backward=backward) for kind in kinds]
            found = self._between(system, corrector, ends[0], ends[1], backward)
        return [each.point for each in found]

    def _between(
        self, system: ProblemSystem, corrector: Corrector, first: Node, last: Node, backward: bool
    ) -> list[Computed]:
        options = self.settings.options.for_stepper(self.settings.parameter)
        first, last = (replace(n, tangent=corrector.norm.unit(n.tangent)) for n in (first, last))
        step, targets = (
            Step(corrector, None, first, last),
            [t for t in options.levels if not t.side],
        )
        corrector.linearise(first.x, system.is_singular(first))
        with self.settings.statistics._timing("locating"):
            *inner, _ = points_in(step, find_events(step, options.resolution), targets, None)
        corrector.forget()
        return [
            Computed(
                system.point(each.node, each.bifurcation, backward=backward, target=each.is_target),
                each.node,
                is_end=False,
            )
            for each in inner
            if each.node.s > 0
        ]
