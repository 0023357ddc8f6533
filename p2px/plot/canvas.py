"""Where pictures are drawn: on rank 0, into a file, a notebook or the user's axes."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from string import ascii_lowercase
from typing import TYPE_CHECKING, Any
from uuid import uuid4
from weakref import WeakKeyDictionary

from p2px.errors import ProblemError, StorageError
from p2px.parallel import together
from p2px.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

File = str | os.PathLike[str]

_communicators: WeakKeyDictionary[Figure, Any] = WeakKeyDictionary()
"""For each figure, the communicator of the results that were drawn into it."""


@contextmanager
def figure(
    file: File | None = None,
    *,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] | None = None,
    widths: Sequence[float] | None = None,
    heights: Sequence[float] | None = None,
    letters: bool = True,
) -> Iterator[list[Axes]]:
    """A figure of several panels, written when the block ends. Collective.

        with p2px.plot.figure("result.png", columns=2) as (left, right):
            p2px.plot.diagram(branch, ax=left)
            p2px.plot.solution(branch[-1], ax=right)

    Every rank gets a list of matplotlib axes, row by row, so the block needs no test of the
    rank. `size` is in inches, `widths` and `heights` are the ratios of the columns and rows,
    and `letters` marks the panels (a), (b), ... Panels that stay empty are left out.
    """
    if rows < 1 or columns < 1:
        raise ProblemError(f"A figure needs at least one row and column, not {rows} by {columns}.")
    with styled():
        sheet = new_figure(size or (3.5 * columns, 3.0 * rows), shown=file is None)
        grid = sheet.subplots(
            rows, columns, squeeze=False, width_ratios=widths, height_ratios=heights
        )
        axes = list(grid.flat)
        yield list(axes)
        for ax in axes:
            if not (ax.has_data() or ax.texts):
                ax.set_visible(False)
        used = [ax for ax in axes if ax.get_visible()]
        if letters and len(used) > 1:
            for letter, ax in zip(ascii_lowercase, used, strict=False):
                ax.annotate(
                    f"({letter})", (0, 1), xycoords="axes fraction", xytext=(-8, 6),
                    textcoords="offset points", ha="right", fontweight="bold",
                )  # fmt: skip
        if file is not None:
            on_first_rank(_communicators.get(sheet), lambda: save(sheet, file))


def draw(
    comm: Any,
    paint: Callable[[Axes], None],
    ax: Axes | None,
    file: File | None,
    size: Callable[[], tuple[float, float]] = lambda: (4.8, 3.5),
) -> Axes:
    """Paint and save on rank 0. The other ranks get axes too, but these write no file."""
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    def work() -> Axes:
        if ax is not None and not isinstance(ax, Axes):
            raise ProblemError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        if comm is not None and comm.rank != 0:
            blank = Figure().subplots() if ax is None else ax
            # The user's savefig runs on every rank, and must not replace rank 0's picture.
            vars(_figure_of(blank))["savefig"] = lambda *args, **kwargs: None
            return blank
        target = new_figure(size(), shown=file is None).subplots() if ax is None else ax
        paint(target)
        if file is not None:
            save(_figure_of(target), file)
        return target

    with styled():
        if comm is None:
            return work()
        result = together(comm, work)
    _communicators[_figure_of(result)] = comm
    return result


def on_first_rank(comm: Any, action: Callable[[], object]) -> None:
    """Run `action` on rank 0 and raise its error on all. Without a communicator, just run it."""
    if comm is None:
        action()
    else:
        together(comm, lambda: action() if comm.rank == 0 else None)


@contextmanager
def styled() -> Iterator[None]:
    """p2px's matplotlib settings, except those that the user has set."""
    import matplotlib as mpl

    current: Any = mpl.rcParams
    default: Any = mpl.rcParamsDefault
    ours = {**style.RC, "axes.prop_cycle": mpl.rcsetup.cycler(color=style.COLOURS)}
    unset = [key for key in ours if current[key] == default[key]]
    # rc_context would also undo what a notebook sets when its first figure is made.
    current.update({key: ours[key] for key in unset})
    try:
        yield
    finally:
        current.update({key: default[key] for key in unset})


def new_figure(size: tuple[float, float], *, shown: bool) -> Figure:
    """A figure. pyplot keeps it only if it is to be shown, so that a loop of files leaks none."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    layout = ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06)
    if not (shown or in_notebook()):
        return Figure(figsize=size, layout=layout)
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout=layout)


def in_notebook() -> bool:
    """Whether this process is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def save(sheet: Figure, file: File) -> None:
    """Write a figure in the format that the file's extension names."""
    formats = sheet.canvas.get_supported_filetypes()
    extension = Path(file).suffix[1:].lower()
    if extension not in formats:
        raise ProblemError(f"Cannot tell a picture format from {file}. Use .png, .pdf or .svg.")
    with replacing(file) as draft:
        sheet.savefig(draft, format=extension, bbox_inches="tight")


@contextmanager
def replacing(file: File) -> Iterator[Path]:
    """A path to write to, which replaces `file` only once it is complete."""
    path = Path(file)
    draft = path.parent / f".p2px-{uuid4().hex[:8]}{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        cause = error.strerror or error
        raise StorageError(f"Cannot write {file}: {cause}. Choose another path.") from error


def add_colour_bar(ax: Axes, mappable: Any, label: str) -> None:
    """A colour bar of fixed width that stays as tall as the axes, whatever their aspect."""
    from matplotlib.ticker import MaxNLocator
    from matplotlib.transforms import Bbox

    def place(bar: Any, renderer: Any) -> Bbox:
        box, inch = ax.bbox, ax.figure.dpi
        height = max(box.height, 0.7 * inch)
        bottom = box.y0 + (box.height - height) / 2
        beside = Bbox.from_bounds(box.x1 + 0.08 * inch, bottom, 0.1 * inch, height)
        return beside.transformed(ax.figure.transSubfigure.inverted())

    inset = ax.inset_axes((1, 0, 0.05, 1))
    inset.set_axes_locator(place)
    ticks = MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3)
    bar = ax.figure.colorbar(mappable, cax=inset, ticks=ticks)
    bar.formatter.format_ticks(list(bar.get_ticks()))
    inset.yaxis.set_offset_position("left")
    if len(label) > 12:
        bar.set_label(label)
    else:  # upright, since a turned u reads as an n, and above any power of ten
        inset.set_title(label, loc="left", y=1, pad=17 if bar.formatter.get_offset() else 6)


def add_legend(ax: Axes, order: Sequence[str] = ()) -> None:
    """A legend that hides no curve. The labels in `order` come last, in that order."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    labels = sorted(entries, key=lambda label: order.index(label) if label in order else -1)
    if not labels:
        return
    handles = [entries[label] for label in labels]
    ax.autoscale_view()
    bottom, top = ax.get_ylim()
    may_grow = ax.get_autoscaley_on() and ax.get_yscale() == "linear"
    for headroom in (0, 0.08, 0.16, 0.25, 0.35, 0.5) if may_grow else (0,):
        ax.set_ylim(bottom, top + headroom * (top - bottom), auto=None)
        paths = [line.get_transform().transform_path(line.get_path()) for line in ax.lines]
        for columns in (1, 2):
            legend = ax.legend(handles, labels, loc="best", ncols=columns)
            legend.get_frame().set_linewidth(0.5)
            box = legend.get_window_extent().padded(0.04 * ax.figure.dpi)  # markers have a size
            hides = (len(path) and path.intersects_bbox(box, filled=False) for path in paths)
            if box.width < ax.bbox.width and box.height < ax.bbox.height and not any(hides):
                return
    ax.set_ylim(bottom, top, auto=None)
    ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _figure_of(ax: Axes) -> Figure:
    whole: Figure = ax.figure.figure  # ax may lie in a subfigure
    return whole
