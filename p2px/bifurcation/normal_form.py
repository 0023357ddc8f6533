"""The type of a simple special point, and its leading coefficient."""

from dataclasses import dataclass

import numpy as np

from p2px.bifurcation.lyapunov import lyapunov_terms
from p2px.bifurcation.reduction import Reduction
from p2px.errors import ProblemError
from p2px.linalg.eigen.slow import SHIFT
from p2px.linalg.layout import Array, orthonormal
from p2px.linalg.shifted import shifted
from p2px.problem.equations import Equations
from p2px.results.point import Point


@dataclass(frozen=True)
class _Type:
    turned: float = 0.9
    """The cosine from which a symmetry is seen to turn one mode into the other."""
    cancelled: float = 2e-4
    """Of its terms: a smaller quadratic coefficient is a mesh's asymmetry."""
    zero: float = 1e-8
    """In the problem's scales: a smaller one is the solver's error."""


_TYPE = _Type()


@dataclass(frozen=True)
class NormalForm:
    """The leading behaviour at a special point."""

    type: str
    """"fold", "transcritical", "pitchfork" or "hopf"."""
    curvature: float | None = None
    """At a pitchfork or a fold, the c in λ = λ0 + c ‖u - u0‖², in the L² norm."""
    lyapunov: float | None = None
    """At a Hopf point, the first Lyapunov coefficient for a mode q of L² norm 1, where
    u = u0 + z q + conj(z q) and d|z|/dt = ω·lyapunov·|z|³. Negative when supercritical."""


@np.errstate(all="ignore")
def normal_form_at(point: Point, kind: str) -> NormalForm:
    """The normal form of a point that is tracked as a "fold", a "branch" or a "hopf" point."""
    notes = point._state.notes
    varying = [notes.critical_parameter]
    with Equations.at(point, varying) as equations:
        y = equations.state_of(point)
        if point.multiplicity > 1 and not (
            kind == "branch" and _is_rotating_pair(equations, y, point)
        ):
            raise ProblemError(
                f"normal_form needs a simple point, and this one has multiplicity "
                f"{point.multiplicity}. switch gives the branches that leave a multiple point."
            )
        return _hopf(equations, y, point) if kind == "hopf" else _stationary(equations, y, point)


def _is_rotating_pair(equations: Equations, y: Array, point: Point) -> bool:
    """Whether a dormant symmetry turns two modes into each other, so that they behave like one."""
    field, weights = equations.space.layout, equations.forms.weights
    modes = orthonormal(field, equations.modes_of(point)[:, : equations.size], weights)
    for name in equations.dormant if point.multiplicity == len(modes) == 2 else ():
        turned = equations.generator(("row", name), y, modes[0])[0]
        if abs(field.dot(modes[1] * weights, turned)) > _TYPE.turned * field.norm(turned, weights):
            return True
    return False


def _hopf(equations: Equations, y: Array, point: Point) -> NormalForm:
    if equations.matrices.mass_contains_unknown:
        raise ProblemError("The Lyapunov coefficient needs a mass form without the unknown.")
    equations.anchor(y)
    rate, frequency = point._state.notes.scaling.rate, point.frequency or 0.0
    operator = shifted(equations.linearise(y), SHIFT * rate)
    if operator.pencil.is_second_order and operator.pencil.damping is None:
        raise ProblemError(
            "Flutter without damping is a collision of two modes, and has no Lyapunov coefficient. "
            "Give the problem its damping=."
        )
    real, imaginary = equations.modes_of(point)
    mode = real + 1j * imaginary
    terms = lyapunov_terms(equations, y, operator, rate, frequency, mode)
    squares = sum(_l2_squared(equations, y, part) for part in (real, imaginary))
    mean_square = equations.space.layout.norm(mode[: equations.size], equations.forms.weights) ** 2
    return NormalForm("hopf", lyapunov=float(terms.sum().real * mean_square / squares / frequency))


def _stationary(equations: Equations, y: Array, point: Point) -> NormalForm:
    scaling = point._state.notes.scaling
    reduced = Reduction(equations, y, equations.modes_of(point), scaling.rate)
    mode, quadratic = reduced.basis[0], reduced.quadratic[:, 0, 0]
    square = _l2_squared(equations, y, mode)
    if point.kind != "branch":
        return NormalForm("fold", curvature=float(-quadratic[0] / reduced.linear[0, -1] / square))
    # A symmetry cancels the quadratic term, and a mesh without that symmetry nearly does.
    parts = np.abs(reduced.left) @ np.abs(reduced.derivative(mode, mode)) / 2
    uncancelled = np.linalg.norm(equations.layout.sum(parts))
    if np.linalg.norm(quadratic) > max(
        _TYPE.cancelled * uncancelled, _TYPE.zero * scaling.rate / scaling.field
    ):
        return NormalForm("transcritical")
    crossing = 2 * reduced.quadratic[:, 0, -1]
    curvature = -(crossing @ reduced.cubic_entry(0, 0, 0)) / (crossing @ crossing) / square
    return NormalForm("pitchfork", curvature=float(curvature))


def _l2_squared(equations: Equations, y: Array, direction: Array) -> float:
    return equations.l2_norm(equations.full_direction(y, direction)) ** 2
