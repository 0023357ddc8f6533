"""Writing a run, so that a kill at any moment loses no point that was handed back."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from time import monotonic
from typing import IO, Any

from p2px.errors import StorageError
from p2px.parallel import on_root
from p2px.results import table
from p2px.results.branch import along_branch
from p2px.results.field_layout import Layout
from p2px.results.point import Point, State
from p2px.statistics import Statistics
from p2px.storage import arrays, journal, meshes, reader, records
from p2px.storage import folder as files
from p2px.storage.states import Placement, StoredArrays, rescue

_SECONDS_BETWEEN_FLUSHES = 5.0  # quick steps would spend their time waiting for the disk


class Writer:
    """The only writer of a folder, from when it is made until `close`.

    Making one and all methods but `close` are collective. Every rank writes its share of each
    array, and then rank 0 adds the line that makes it part of the run.
    """

    def __init__(self, folder: Path, comm: Any) -> None:
        self.folder: Path = comm.bcast(folder)
        self.comm = comm
        self._lock: IO[bytes] | None = None
        self._content = ""
        self._meshes = self._points = 0
        self._journal_size = self._table_size = 0  # known to rank 0
        self._in_order = True
        self._flushed = monotonic()
        on_root(comm, self._take_lock)

    def close(self) -> None:
        """Let go of the folder."""
        if self._lock is not None:
            self._lock.close()

    def start(self, content: str, header: Mapping[str, Any], overwrite: bool) -> None:
        """Begin a new run."""
        manifest = {"format": files.FORMAT, "content": content, "header": journal.to_json(header)}

        def prepare() -> None:
            files.clear(self.folder)
            text = json.dumps(manifest, indent=2) + "\n"
            files.replace_file(self.folder / files.MANIFEST, text.encode())

        on_root(self.comm, lambda: self._check_vacant(overwrite))
        rescue(self.folder)
        self.comm.barrier()
        on_root(self.comm, prepare)
        self._content = content

    def carry_on(self, run: reader.SavedRun, header: Mapping[str, Any], keep: int) -> None:
        """Go on after the first `keep` points of the run."""
        log = run.log
        on_root(self.comm, lambda: self._check_unchanged(log))
        self._content, self._journal_size = log.content, log.size
        self._meshes, self._points = len(log.meshes), keep
        on_root(self.comm, lambda: journal.cut(self.folder, log.size))
        self._append("resume", {"header": header, "points": keep}, flush=True)
        if log.content == "diagram":
            self.add_work(log.work)  # which salvaging may have dropped
        else:
            on_root(self.comm, lambda: self._write_table(table.csv_rows(run.points[:keep])))
            self._in_order = False

    def add_mesh(self, layout: Layout, facts: Mapping[str, Any]) -> int:
        """Save a mesh, of which each rank has its share, and return its number."""
        on_root(self.comm, lambda: self._make("meshes"))
        tables = meshes.write(self.comm, self.folder, self._meshes, layout)
        self._append("mesh", {**facts, **tables}, flush=False)
        self._meshes += 1
        return self._meshes - 1

    def add_point(
        self,
        point: Point,
        mesh: int,
        placement: Placement,
        fingerprint: object = None,
        *,
        again: bool = False,
    ) -> Point:
        """Save a point, and return it with arrays that are read from the file.

        With `again`, it replaces the last point, which had no arrays, in one line of the journal.
        """
        index = self._points - again
        flush = monotonic() - self._flushed > _SECONDS_BETWEEN_FLUSHES
        state, size = point._state, placement.size
        checksums: dict[str, str] = {}
        if state.arrays:
            pieces = [
                (row * size + placement.start, placement.block(array))
                for row, array in enumerate(state.arrays.values())
            ]
            path, shape = files.state_file(self.folder, index), (len(pieces), size)
            on_root(self.comm, lambda: self._make("states"))
            sums = arrays.write(self.comm, path, shape, arrays.FLOAT, pieces, flush=flush)
            checksums = dict(zip(state.arrays, sums, strict=True))
            stored = StoredArrays(self.folder, index, checksums, size, placement.pick)
            state = State(state.space, stored, state.notes)
        record = records.describe(point, mesh, checksums)
        if fingerprint is not None:
            record["fingerprint"] = fingerprint
        self._append("frame" if again else "point", record, flush=flush)
        self._points = index + 1
        self._in_order &= not state.notes.backward
        if self._content != "diagram" and not again:
            on_root(self.comm, lambda: self._add_row(point))
        if flush:
            self._flushed = monotonic()
        return replace(point, _state=state)

    def add_work(self, work: Mapping[str, Any]) -> None:
        """Replace the note on a diagram's junctions and pending work."""
        self._append("work", work, flush=True)

    def finish(self, stop_reason: str, statistics: Statistics) -> None:
        """Record the end, with the table in the order of the result."""
        if self._content == "diagram" or not self._in_order:
            on_root(self.comm, self._rewrite_table)
        ending = {"stop_reason": stop_reason, "statistics": asdict(statistics)}
        self._append("end", ending, flush=True)

    def _take_lock(self) -> None:
        self._lock = files.lock(self.folder)

    def _check_vacant(self, overwrite: bool) -> None:
        with files.writing(self.folder):
            files.check_vacant(self.folder, overwrite)

    def _check_unchanged(self, log: reader.Log) -> None:
        """The run was read before the lock was taken."""
        if journal.read(self.folder)[1] != log.size:
            raise StorageError(f"Another run has just written to {self.folder}. Resume it again.")

    def _make(self, name: str) -> None:
        with files.writing(self.folder / name):
            (self.folder / name).mkdir(exist_ok=True)

    def _append(self, kind: str, record: Mapping[str, Any], *, flush: bool) -> None:
        self._journal_size = on_root(
            self.comm,
            lambda: journal.append(self.folder, self._journal_size, {kind: record}, flush=flush),
        )

    def _add_row(self, point: Point) -> None:
        heading, row = table.csv_rows([point], self._points - 1)
        data = table.as_csv([row] if self._table_size else [heading, row])
        with files.opened(self.folder / files.TABLE) as descriptor:
            files.write_at(descriptor, data, self._table_size)
        self._table_size += len(data)

    def _rewrite_table(self) -> None:
        run = reader.restore(reader.read_log(self.folder))
        if self._content != "diagram":
            self._write_table(table.csv_rows(along_branch(run.points)))
            return
        # Only branches of orbits have a period.
        names = [name for branch in run.branches for p in branch.points[:1] for name in p.outputs]
        outputs = list(dict.fromkeys(names))
        tables = [table.csv_rows(along_branch(each.points), 0, outputs) for each in run.branches]
        heading = [["branch", *rows[0]] for rows in tables if rows][:1]
        body = [[number, *row] for number, rows in enumerate(tables) for row in rows[1:]]
        self._write_table([*heading, *body])

    def _write_table(self, rows: Iterable[Sequence[object]]) -> None:
        data = table.as_csv(rows)
        files.replace_file(self.folder / files.TABLE, data)
        self._table_size = len(data)
