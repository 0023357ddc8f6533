"""`save=`: how a verb writes its points as it finds them."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Self
from weakref import WeakKeyDictionary

from p2px.parallel import on_root, together
from p2px.problem.sampling import NodalView
from p2px.results.point import Point
from p2px.statistics import Statistics
from p2px.storage import folder, journal
from p2px.storage.binding import fingerprint, portable
from p2px.storage.digest import digest
from p2px.storage.reader import SavedRun
from p2px.storage.states import rescue
from p2px.storage.writer import Writer


class Recorder:
    """A context manager that saves one run. Entering it and all its methods are collective.

    `header` is plain JSON. For a branch it has "parameter", "kind", "free_parameter" and
    "options"; for a diagram, "parameter" and "options"; for a trajectory, "options". An option
    that is not plain data, such as a function, is left out, and `resume` asks for it again.

    `content` is "branch", "trajectory" or "diagram". A diagram's own points are starts that it
    wants to keep; its curves are written through `branch`, and the rest through `note`.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        comm: Any,
        header: Mapping[str, Any],
        overwrite: bool = False,
        *,
        content: str = "branch",
    ) -> None:
        self.folder, self._comm = together(comm, lambda: folder.absolute(path)), comm
        self._content, self._header, self._overwrite = content, storable(header), overwrite
        self._meshes: WeakKeyDictionary[Any, tuple[int, portable.Placement]] = WeakKeyDictionary()
        self._counts: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
        self._branches = 0

    def __enter__(self) -> Self:
        self._writer = Writer(self.folder, self._comm)
        try:
            self._begin()
        except BaseException:
            self._writer.close()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self._writer.close()

    def add(self, point: Point, *, again: bool = False) -> Point:
        """Save a point, and return the same point with its arrays left on disk.

        A point without arrays, such as a time step that is no frame, costs one line. With
        `again`, it is the last point once more, now with its arrays.
        """
        space: Any = point._state.space
        if space not in self._meshes:
            view = NodalView(space.V)
            number = self._writer.add_mesh(view.owned_layout(), portable.describe(view))
            self._meshes[space] = number, portable.Placement(view)
        mark = None
        if point.problem is not None and point._state.arrays:
            self._counts[space] = count = self._counts.get(space, 0) + 1
            # The first alone would not do: a term may vanish there, with its parameter.
            if count.bit_count() == 1:
                mark = fingerprint.take(point)
        return self._writer.add_point(point, *self._meshes[space], mark, again=again)

    def finish(self, stop_reason: str, statistics: Statistics) -> None:
        """Record the end. A run that is left without this reads as not ended."""
        self._writer.finish(stop_reason, statistics)

    def branch(self, number: int, header: Mapping[str, Any]) -> "Recorder":
        """A recorder for a diagram's branch: the next one, or one that is to be replaced."""
        self._branches = max(self._branches, number + 1)
        return Recorder(folder.branch_folder(self.folder, number), self._comm, header, True)

    def drop_last_branch(self) -> None:
        """Remove a diagram's last branch, which no `note` has mentioned yet."""
        self._branches -= 1
        path = folder.branch_folder(self.folder, self._branches)
        rescue(path)
        self._comm.barrier()
        on_root(self._comm, lambda: folder.remove(path))

    def note(self, work: Mapping[str, Any]) -> None:
        """Replace what a diagram knows beyond its branches. Call it between branches.

        "junctions" is a list of {"branch": b, "point": i, "branches": [...]} and "repeats" a list
        of [b, i], where i is an index into the branch b: see `Diagram`. Other keys, for pending
        work, are the caller's. All come back as `run.log.work`, which is empty after salvaging.
        """
        self._writer.add_work({**work, "branches": self._branches})

    def _begin(self) -> None:
        self._writer.start(self._content, self._header, self._overwrite)


class Continuer(Recorder):
    """A recorder that adds to a run which `resume` has loaded, after its first `keep` points.

    By default all are kept. A trajectory keeps those up to its last frame. Pass a diagram's
    `run.branches[number]` to carry on with one of its branches.
    """

    def __init__(
        self, run: SavedRun, comm: Any, header: Mapping[str, Any], *, keep: int | None = None
    ) -> None:
        super().__init__(run.log.folder, comm, header, content=run.log.content)
        self._run, self._keep = run, len(run.points) if keep is None else keep
        self._branches = len(run.branches)
        self._meshes.update(run.placements)

    def _begin(self) -> None:
        self._writer.carry_on(self._run, self._header, self._keep)


def storable(header: Mapping[str, Any]) -> dict[str, Any]:
    """The header, with the names of the options that are not plain data under "unsaved"."""
    options, unsaved = {}, set(header.get("unsaved", ()))
    digests = dict(header.get("digests", {}))
    for name, value in header.get("options", {}).items():
        unsaved.discard(name)
        try:
            options[name] = journal.from_json(journal.to_json(value))
        except TypeError:
            unsaved.add(name)
            digests[name] = digest(value)
    known = {name: digests[name] for name in sorted(unsaved) if name in digests}
    return {**header, "options": options, "unsaved": sorted(unsaved), "digests": known}
