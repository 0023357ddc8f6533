"""`adapt` and `Adapt`."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from p2px.analysis.adapt_rounds import Rounds
from p2px.analysis.checks import a_solution, positive, whole
from p2px.errors import ConvergenceError, ProblemError
from p2px.parallel import together
from p2px.problem.meshes.family import Member
from p2px.problem.problem import Problem
from p2px.results.point import Point


@dataclass(frozen=True)
class Adapt:
    """The option `adapt=` of `follow`, `steps`, `track` and `explore`.

    The mesh is adapted after the first step, and then after `every` steps. The other arguments
    are those of `adapt`. With neither `tol` nor `max_unknowns`, the mesh has up to four times as
    many cells as the first one.
    """

    model: Callable[..., Problem]
    every: int = 5
    _: KW_ONLY
    tol: float | None = None
    max_unknowns: int | None = None
    tags: Sequence[Any] = ()

    def __post_init__(self) -> None:
        whole(self.every, "every", 1)
        if self.tol is not None:
            positive(self.tol, "tol")
        if self.max_unknowns is not None:
            is_whole = isinstance(self.max_unknowns, float) and self.max_unknowns.is_integer()
            count = int(self.max_unknowns) if is_whole else self.max_unknowns
            object.__setattr__(self, "max_unknowns", whole(count, "max_unknowns", 1))
        tags = tuple(self.tags) if isinstance(self.tags, Iterable) else (self.tags,)
        object.__setattr__(self, "tags", tags)
        if not callable(self.model):
            raise ProblemError(
                "model must be the function that builds the Problem on a mesh, not a "
                f"{type(self.model).__name__}."
            )

    def _problem(self, member: Member) -> Problem:
        """The model's problem on a mesh."""
        arguments = (member.mesh, *member.tags)
        try:
            inspect.signature(self.model).bind(*arguments)
        except TypeError as error:
            raise ProblemError(
                f"The model cannot be called with a mesh and {len(member.tags)} tags: {error}. It "
                "is called as model(mesh, *tags), with the MeshTags given as tags=."
            ) from error
        problem = together(member.mesh.comm, lambda: self.model(*arguments))
        if not isinstance(problem, Problem):
            raise ProblemError(
                f"The model must return a p2px.Problem, not {type(problem).__name__}."
            )
        if problem._space.V.mesh is not member.mesh:
            raise ProblemError(
                "The model returned a problem on another mesh than it was given. Build the space, "
                "the constants and the forms from its argument."
            )
        return problem


def adapt(
    point: Point,
    model: Callable[..., Problem],
    *,
    tol: float | None = None,
    max_unknowns: int | None = None,
    tags: Sequence[Any] = (),
) -> Point:
    """The point on a mesh that is adapted to it, with the estimate `error`.

    At a regular point the parameters stay, and the error is that of the solution in the L² norm.
    A fold stays a fold, and so on; there the error is that of the critical parameter, and the mesh
    is adapted to that. Cells are bisected, and merged again as far as the first mesh.

    Args:
        point: A solution on a mesh of intervals, triangles or tetrahedra.
        model: `model(mesh, *tags)` builds the `Problem` on a mesh. Parameters get their values
            from the point.
        tol: The absolute error to reach. There is a warning if it is not reached.
        max_unknowns: A limit on the unknowns. Without `tol`, they are used as well as can be.
            With neither, the mesh gets up to four times as many cells.
        tags: `MeshTags` of the point's mesh, or of the mesh that it was adapted from. The model
            gets them on each new mesh.

    Raises:
        ConvergenceError: If a finer mesh has no such point nearby.
    """
    settings = Adapt(model, tol=tol, max_unknowns=max_unknowns, tags=tags)
    rounds = Rounds(a_solution(point, "adapt"), settings, along=False)
    try:
        adapted = rounds.run()
    except ConvergenceError as error:
        raise ConvergenceError(
            f"A finer mesh has no {point.kind} point close to this one. {error} Start from a finer "
            "mesh; near a fold, adapt the fold itself or follow the branch with adapt=."
        ) from error
    if shortfall := rounds.shortfall(adapted):
        warnings.warn(shortfall, stacklevel=2)
    return adapted
