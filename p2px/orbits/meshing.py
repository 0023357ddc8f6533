"""Keeping the time mesh fit for the orbit and for its Floquet modes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from p2px.collocation.time_mesh import STAGES, TimeMesh
from p2px.continuation.corrector import Corrector
from p2px.continuation.system import Node, Purpose, StalledError
from p2px.errors import ConvergenceError
from p2px.linalg.layout import Array
from p2px.orbits.system import TRIVIAL_ERROR, OrbitSystem


@dataclass(frozen=True)
class _Fitness:
    """Paces are those of `time_mesh.pace`."""

    most: float = 1.0
    """A step in time then errs by 2e-6, in the few intervals that are as fast."""
    renew: float = 0.8
    """Above this, the next step along the branch would probably pass the limit."""
    aim: float = 0.62
    """Of a new mesh, which then lasts for some steps."""
    wasteful: float = 1.5
    """A mesh with so many times the intervals that are needed is renewed too."""
    parts: int = 6
    """The highest order of a symmetry in time that the mesh is given."""
    symmetric: float = 0.2
    """Of the variation of the speed: an orbit that is so nearly symmetric may be about to meet a
    symmetric one."""
    even: float = 1e-3
    """Of the speed: a smaller variation shows no order, as in a rotating wave. 2 is the usual."""
    gain: float = 0.5
    """If a finer mesh leaves more of the trivial multiplier's error, the mesh is not its cause."""
    refinements: int = 12
    """Each at least halves the intervals at a front, which are then 4,000 times shorter."""
    factorisations: int = 12
    """For Newton's method from a poor guess, such as the orbit on a mesh that was too coarse."""
    alike: float = 4.0
    """A solution whose amplitude differs by more from that of such a guess is another orbit."""
    intervals: int = 2000
    """An orbit that needs more has a kink, or noise."""


FITNESS = _Fitness()


@dataclass(frozen=True)
class Meshed:
    """An observed node, with the corrector for its time mesh."""

    corrector: Corrector
    node: Node

    @property
    def system(self) -> OrbitSystem:
        """The corrector's."""
        return cast(OrbitSystem, self.corrector.system)

    def carried(self, mesh: TimeMesh, *, fixed: bool = False) -> "Meshed":
        """The orbit on another mesh, corrected across the branch or at a `fixed` parameter.

        It keeps its tangent and its multipliers, which is enough to step on from it.
        """
        old, node = self.system, self.node
        corrector = corrector_on(self.corrector, mesh)
        system, norm = cast(OrbitSystem, corrector.system), corrector.norm
        x, tangent = (system.resampled(each, old.mesh) for each in (node.x, node.tangent))
        row = system.layout.unit(-1) if fixed else norm.weights * tangent
        system.anchor(x)
        corrector.linearise(x, old.is_singular(node))
        solution = newton(corrector, x, row)
        solution[-1] = x[-1] if fixed else solution[-1]
        return Meshed(corrector, Node(solution, norm.unit(tangent), node.observation))

    def on(self, mesh: TimeMesh, *, fixed: bool = False) -> "Meshed":
        """The orbit `carried` to another mesh, with its tangent and multipliers there."""
        moved = self.carried(mesh, fixed=fixed)
        corrector, node = moved.corrector, moved.node
        row = corrector.norm.weights * node.tangent
        return observed(corrector, node.x, row, moved.system.is_singular(node))

    def fitted(self, *, fixed: bool = False) -> "Meshed":
        """The orbit on a mesh that is fine enough: this one, if it is."""
        current = self
        for _ in range(FITNESS.refinements):
            if (mesh := finer_mesh(current.system, [current.node])) is None:
                return current
            coarse, current = current.node, current.on(mesh, fixed=fixed)
            judge_trivial(current.system, [coarse], [current.node])
        raise unresolved()


def corrector_on(corrector: Corrector, mesh: TimeMesh) -> Corrector:
    """One with the same scales for another time mesh. The old one loses its linearisation."""
    corrector.forget()
    old = cast(OrbitSystem, corrector.system)
    old.release()
    system = old.on(mesh)
    return Corrector(system, system.norm().rescaled(corrector.norm.scales), corrector.tolerance)


def newton(corrector: Corrector, guess: Array, row: Array) -> Array:
    """The orbit near a poor guess. A steady state solves the equations too, and is refused."""
    system = cast(OrbitSystem, corrector.system)
    system.anchor(guess)
    x = corrector.correct(guess, row, FITNESS.factorisations)
    if not 1 / FITNESS.alike < system.amplitude(x) / system.amplitude(guess) < FITNESS.alike:
        raise ConvergenceError("Newton's method leads to quite another amplitude.")
    return x.copy()


def observed(corrector: Corrector, x: Array, row: Array, singular: bool = False) -> Meshed:
    """A solution with its multipliers, and with its tangent on the side of `row`."""
    corrector.system.anchor(x)
    corrector.linearise(x, singular)
    seen = corrector.system.observe(x, [], Purpose.START)
    return Meshed(corrector, Node(x, corrector.tangent(x, row), seen))


def finer_mesh(system: OrbitSystem, nodes: Sequence[Node]) -> TimeMesh | None:
    """If the mesh is too coarse for one of these orbits, one that is nowhere coarser."""
    paces = _paces(system, nodes)
    if paces.max() <= FITNESS.most:
        return None
    parts = _symmetry(system, nodes[-1].x)
    mesh = system.mesh.equidistributed(np.maximum(paces, FITNESS.aim), FITNESS.aim, parts)
    if len(mesh) > FITNESS.intervals:
        raise unresolved()
    return mesh


def next_mesh(system: OrbitSystem, node: Node) -> TimeMesh | None:
    """The mesh for the step from an orbit, if the present one will not do or is wasteful."""
    paces, parts = _paces(system, [node]), _symmetry(system, node.x)
    mesh = system.mesh.equidistributed(paces, FITNESS.aim, parts)
    is_fit = paces.max() <= FITNESS.renew and system.mesh.has_parts(parts)
    return None if is_fit and len(system.mesh) <= FITNESS.wasteful * len(mesh) else mesh


def judge_trivial(system: OrbitSystem, coarse: Sequence[Node], fine: Sequence[Node]) -> None:
    """Refine for the trivial multiplier no more, if a finer mesh has not mended it."""
    before, after = (max(n.observation.trivial_error for n in each) for each in (coarse, fine))
    is_resolved = max(np.max(node.observation.paces) for node in coarse) <= FITNESS.most
    if is_resolved and after > max(TRIVIAL_ERROR, FITNESS.gain * before):
        system.carried.trusts_trivial = False


def unresolved() -> StalledError:
    """The error for an orbit that no mesh fits."""
    return StalledError(
        "No time mesh resolves the orbit. G may have a kink or a jump along it, which a smooth "
        "function could replace."
    )


def carried_along(before: Node | None, old: Meshed, new: Meshed) -> Node | None:
    """The end of the step before, on a new mesh. It moves as the node has, since a difference
    between the two meshes would be magnified by the predictor."""
    if before is None:
        return None
    change, tangent = (
        new.system.resampled(each, old.system.mesh)
        for each in (before.x - old.node.x, before.tangent)
    )
    return replace(before, x=new.node.x + change, tangent=tangent)


def _symmetry(system: OrbitSystem, x: Array) -> int:
    """The number of equal parts of the period in which the orbit's speed goes through one course.

    A symmetry of the problem may map an orbit to itself after such a part, as the mirror does to
    a vortex street. A time mesh that lacks this symmetry unfolds the pitchforks that break it.
    """
    mesh, dynamics = system.mesh, system.dynamics
    speeds = dynamics.layout.norm(mesh.derivative(system.split(x)[0]), dynamics.dynamic_weights)

    def repeats(parts: int) -> bool:
        later = mesh.sample(speeds, mesh.phases + 1 / parts)
        return bool(mesh.weights @ np.abs(later - speeds) < FITNESS.symmetric * variation)

    variation = mesh.weights @ np.abs(speeds - mesh.weights @ speeds)
    if variation < FITNESS.even * (mesh.weights @ speeds):
        return 2
    return next(filter(repeats, range(FITNESS.parts, 1, -1)), 1)


def _paces(system: OrbitSystem, nodes: Sequence[Node]) -> Array:
    """The largest in each interval, raised alike if the trivial multiplier asks for that."""
    paces = np.max([node.observation.paces for node in nodes], axis=0)
    error = max(node.observation.trivial_error for node in nodes)
    if error > FITNESS.gain * TRIVIAL_ERROR and system.carried.trusts_trivial:
        needed = FITNESS.most * (error / TRIVIAL_ERROR) ** (1 / (2 * STAGES - 1))
        paces = paces * max(needed / paces.max(), 1.0)
    return np.asarray(paces)
