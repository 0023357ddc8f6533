"""Points as rows of text, HTML and CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from html import escape
from os import PathLike

from p2px.output import replacing
from p2px.parallel import on_root
from p2px.results.point import Point
from p2px.roll_call import all_call

COLUMNS = ("point", "kind", "unstable", "multiplicity", "frequency", "residual", "unknowns")
"""Column names that no parameter or output may take."""


def summary(labelled: Sequence[tuple[str, str, Point]], parameter: str) -> list[list[str]]:
    """A header and one row for each (index, label, point). Constant parameters are left out."""
    points = [point for _, _, point in labelled]
    if not points:
        return []
    varying = [name for name in points[0].parameters if len({p[name] for p in points}) > 1]
    names = list(dict.fromkeys([parameter, *varying, *points[0].outputs]))
    rows = [["point", "kind", *names, "unstable", ""]]
    for index, label, point in labelled:
        remarks = [f"multiplicity {point.multiplicity}"] * (point.multiplicity > 1)
        if point.frequency is not None:
            remarks.append(f"frequency {point.frequency:.8g}")
        if point.period is not None and points[0].period is None:
            remarks.append(f"period {point.period:.8g}")
        values = [f"{point[name]:.{10 if name in point.parameters else 6}g}" for name in names]
        unstable = "?" if point.unstable is None else str(point.unstable)
        rows.append([index, label, *values, unstable, ", ".join(remarks)])
    return rows


def as_text(title: str, rows: list[list[str]]) -> str:
    """Aligned columns under a title."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]
    return "\n".join([title, *lines])


def as_html(title: str, rows: list[list[str]]) -> str:
    """A table with a caption, in which every cell stays text."""
    body = ""
    for index, row in enumerate(rows):
        tag = "td" if index else "th"
        body += "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
    return f"<table><caption>{escape(title)}</caption>{body}</table>"


def csv_rows(
    points: Sequence[Point], first: int = 0, outputs: Sequence[str] | None = None
) -> list[list[object]]:
    """A header and one row for each point, at full precision, numbered from `first`.

    `outputs` are the columns of a table that these points share with others.
    """
    if not points:
        return []
    outputs = list(points[0].outputs) if outputs is None else outputs
    names = map(_as_cell, [*points[0].parameters, *outputs])
    rows: list[list[object]] = [[*COLUMNS[:2], *names, *COLUMNS[2:]]]
    for index, point in enumerate(points, first):
        values = [*point.parameters.values(), *map(point.outputs.get, outputs)]
        rows.append([index, point.kind, *values, *(getattr(point, name) for name in COLUMNS[2:])])
    return rows


def as_csv(rows: Iterable[Sequence[object]]) -> bytes:
    """The contents of a CSV file."""
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


def write_csv(points: Sequence[Point], path: str | PathLike[str]) -> None:
    """Write the table of these points: from rank 0 if all ranks call, else from each that does."""

    def write() -> None:
        with replacing(path) as draft:
            draft.write_bytes(as_csv(csv_rows(points)))

    comm = points[0]._state.space.comm if points else None
    on_root(comm if all_call(comm) else None, write)


def _as_cell(name: str) -> str:
    """A user's name as a CSV cell that no spreadsheet takes for a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name
