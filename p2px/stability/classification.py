"""What kind of point an event on a branch of steady states is.

Two signs decide. The determinant of the Jacobian changes sign when a real growth rate crosses zero,
and the tangent's parameter component changes sign when the parameter turns. Both happen at a fold.
If only one does, the determinant of the bordered matrix changes sign, so that another branch
crosses: the point is a branch point. Neither test needs a scale.
"""

import numpy as np

from p2px.continuation.system import TURN, Bifurcation, Event, TestFunction
from p2px.linalg.layout import Array
from p2px.stability.crossings import ModeTest
from p2px.stability.observation import CRITICAL, Stability

_TOUCHING = 1e-4  # of the typical rate: a rate that a turn has brought so near zero is critical


def classify(event: Event) -> list[Bifurcation]:
    """The points at which these test functions vanish. Their details are their modes' indices."""
    node = event.node
    seen: Stability = node.observation
    crossings = [test for test in event.vanishing if test.key != TURN]
    real, paired = (
        [t for t in crossings if bool(t.family(node)) == side] for side in (False, True)
    )

    def critical(sizes: list[float], oscillating: bool) -> Array:
        # The members of a multiple point lie within the resolution, and not all at zero.
        spread = max(filter(np.isfinite, sizes), default=0.0)
        is_near = np.abs(seen.parts) <= np.nextafter(spread, np.inf) + CRITICAL.errors * seen.noise
        return np.flatnonzero(is_near & (seen.oscillating == oscillating))

    def size(test: TestFunction) -> float:
        index = test.mode(seen) if isinstance(test, ModeTest) else None
        return abs(test.value(node) if index is None else float(seen.parts[index]))

    found = []
    if real or event.turns:
        sizes = [size(test) for test in real] or [_TOUCHING * seen.rate]
        modes = critical(sizes, oscillating=False)
        before, after = (side.observation.real_parity for side in event.sides)
        crosses = bool(real) or before != after or (before is None and not len(modes))
        if event.turns and crosses and len(modes) < 2:
            found.append(Bifurcation("fold", modes))
        else:
            found.append(Bifurcation("branch", modes, is_singular=True))
    if paired:
        found.append(Bifurcation("hopf", critical([size(test) for test in paired], True)))
    return found


def classify_by_forcing(seen: Stability) -> list[Bifurcation]:
    """What a start or an end is that lies on a special point, where no sign can be seen to change.

    It is a fold if the parameter drives its one critical mode.
    """
    is_critical = np.abs(seen.parts) <= CRITICAL.real * seen.noise
    stationary = np.flatnonzero(is_critical & ~seen.oscillating)
    if len(stationary) == 1 and (seen.forcing or 0.0) > CRITICAL.driven:
        return [Bifurcation("fold", stationary)]
    if len(stationary):
        return [Bifurcation("branch", stationary, is_singular=True)]
    return [Bifurcation("hopf", np.flatnonzero(is_critical))] if is_critical.any() else []


def is_confirmed(found: Bifurcation, seen: Stability) -> bool:
    """Whether its modes are eigenpairs. It has none at a corner, or if the eigensolver failed."""
    errors = seen.backward_errors
    return errors is None or bool((errors[found.details] <= CRITICAL.backward_error).all())
