"""Where pictures are drawn: on rank 0, into a file, a notebook or the user's axes."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from string import ascii_lowercase
from typing import TYPE_CHECKING, Any, cast
from weakref import WeakKeyDictionary, WeakSet

from p2px import roll_call
from p2px.errors import ProblemError
from p2px.output import File, replacing
from p2px.parallel import on_root, together
from p2px.plot import keys, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 1000
_MOST_INCHES = 200

_communicators: WeakKeyDictionary[Figure, Any] = WeakKeyDictionary()
"""For each figure, the communicator of the results that were drawn into it."""
_deferring: WeakSet[Figure] = WeakSet()
"""The figures that a rank other than 0 has drawn alone."""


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
    """A figure of several panels, for `with figure(file, columns=2) as (left, right):`.

    Every rank gets a list of matplotlib axes, row by row, so the block needs no test of the
    rank. Rank 0 may also make the figure alone, if it shows no live field. Panels that stay empty
    are left out.

    Args:
        file: Where to write the figure when the block ends: .png, .pdf, .svg, ...
        rows: The number of rows of panels.
        columns: The number of columns.
        size: The width and height of the figure, in inches.
        widths: The ratios of the columns.
        heights: The ratios of the rows.
        letters: Whether to mark the panels (a), (b), ...
    """
    if rows < 1 or columns < 1:
        raise ProblemError(f"A figure needs at least one row and column, not {rows} by {columns}.")
    if rows * columns > _MOST_PANELS or not all(0 < side <= _MOST_INCHES for side in size or ()):
        raise ProblemError(
            f"A figure has at most {_MOST_PANELS} panels and sides of up to {_MOST_INCHES} inches, "
            f"not {rows} by {columns} panels and the size {size}. size= is in inches, not pixels."
        )
    with styled():
        sheet = _new_figure(size or (3.5 * columns, 3.0 * rows), shown=file is None)
        grid = sheet.subplots(
            rows, columns, squeeze=False, width_ratios=widths, height_ratios=heights
        )
        axes = list(grid.flat)
        try:
            yield list(axes)
        except Exception as error:
            _leave(sheet, error)
        _leave(sheet)
        on_root(_communicators.get(sheet), lambda: _finish(axes, letters, file))


def draw_numbers(
    comm: Any, paint: Callable[[Axes], None], ax: Axes | None, file: File | None
) -> Axes:
    """Make a drawing that needs no field: with all ranks if they are making it, and else alone."""
    if comm is not None and roll_call.all_call(_shared(ax) or comm):
        _hear_of_failures(ax)
        return draw(comm, paint, ax, file)
    if comm is None or comm.rank == 0:
        return draw(None, paint, ax, file)

    def paint_and_defer(target: Axes) -> None:
        paint(target)
        _defer_to_rank_0(_figure_of(target))

    return draw(None, paint_and_defer, ax, file)


def _defer_to_rank_0(sheet: Figure) -> None:
    """This rank may be late, and must not replace what rank 0 has written in the meantime."""

    def savefig(fname: Any, **options: Any) -> None:
        if not _is_new(fname):
            type(sheet).savefig(sheet, fname, **options)

    _deferring.add(sheet)
    vars(sheet)["savefig"] = savefig


def _is_new(file: object) -> bool:
    """Whether this is a file that has been written since the job began."""
    is_file = isinstance(file, str | PathLike) and Path(file).is_file()
    return is_file and Path(cast("File", file)).stat().st_mtime > roll_call.STARTED


def gather(comm: Any, ax: object, function: str, subject: str) -> None:
    """Begin a drawing of a field, which needs every rank."""
    if comm is not None:
        roll_call.require_all(_shared(ax) or comm, function, subject)
        _hear_of_failures(ax)


def _shared(ax: object) -> Any:
    """The communicator of the ranks that have drawn into this figure together, if any have."""
    if ax is None:
        return None
    from matplotlib.axes import Axes

    return _communicators.get(_figure_of(ax)) if isinstance(ax, Axes) else None


def _hear_of_failures(ax: Any) -> None:
    if _shared(ax) is not None:
        _compare(_figure_of(ax), None)


def _leave(sheet: Figure, failure: Exception | None = None) -> None:
    """End a `figure` block. A rank that has failed meets the others at their next drawing."""
    if (comm := _communicators.get(sheet)) is not None:
        roll_call.meet(comm, "figure" if failure is None else roll_call.ANY_CALL)
    _compare(sheet, failure)


def _compare(sheet: Figure, failure: Exception | None) -> None:
    """Raise on all ranks if one comes with a failure. The figure is then no longer shared."""

    def report() -> None:
        if failure is not None:
            raise failure

    comm = _communicators.pop(sheet, None)
    together(comm, report)
    _communicators[sheet] = comm


def draw(
    comm: Any,
    paint: Callable[[Axes], None],
    ax: Axes | None,
    file: File | None,
    size: Callable[[], tuple[float, float]] = lambda: (4.8, 3.5),
) -> Axes:
    """Paint and save on rank 0, once the ranks have met. The others' axes write no file."""
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    def work() -> Axes:
        if ax is not None and not isinstance(ax, Axes):
            raise ProblemError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        ranks = comm or _shared(ax)
        if ranks is not None and ranks.rank != 0:
            blank = Figure().subplots() if ax is None else ax
            # The user's savefig runs on every rank, and must not replace rank 0's picture.
            vars(_figure_of(blank))["savefig"] = lambda *args, **kwargs: None
            return blank
        target = _new_figure(size(), shown=file is None).subplots() if ax is None else ax
        paint(target)
        if file is not None:
            _save(_figure_of(target), file)
        return target

    with styled():
        result = together(comm, work)
    if comm is not None:
        _communicators[_figure_of(result)] = comm
    return result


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


def _new_figure(size: tuple[float, float], *, shown: bool) -> Figure:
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


def _finish(axes: Sequence[Axes], letters: bool, file: File | None) -> None:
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
    keys.clear_curves(used)
    if file is not None:
        _save(_figure_of(axes[0]), file)


def _save(sheet: Figure, file: File) -> None:
    """Write a figure in the format that the file's extension names."""
    formats = sheet.canvas.get_supported_filetypes()
    extension = Path(file).suffix[1:].lower()
    if extension not in formats:
        raise ProblemError(f"Cannot tell a picture format from {file}. Use .png, .pdf or .svg.")
    if sheet in _deferring and _is_new(file):
        return
    with replacing(file) as draft:
        sheet.savefig(draft, format=extension, bbox_inches="tight")


def _figure_of(ax: Axes) -> Figure:
    whole: Figure = ax.figure.figure  # ax may lie in a subfigure
    return whole
