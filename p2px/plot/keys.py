"""Legends and colour bars."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from p2px.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INSIDE = "p2px-legend"
_LAST = [*style.LINES, *(mark.label for mark in style.MARKS.values())]


def add_legend(ax: Axes) -> None:
    """A legend that hides no curve: the user's labels, then the line styles, then the markers."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    labels = sorted(entries, key=lambda label: _LAST.index(label) if label in _LAST else -1)
    if labels:
        _place(ax, [entries[label] for label in labels], labels)


def clear_curves(axes: Sequence[Axes]) -> None:
    """Move the legends that hide a curve, now that their panels have their final size."""
    placed = [ax for ax in axes if (legend := ax.get_legend()) and legend.get_gid() == _INSIDE]
    if not placed:
        return
    sheet: Any = placed[0].figure.figure
    if engine := sheet.get_layout_engine():
        engine.execute(sheet)
    for ax in placed:
        if not _fits(ax, ax.get_legend()):
            add_legend(ax)


def _place(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    ax.autoscale_view()
    bottom, top = ax.get_ylim()
    may_grow = ax.get_autoscaley_on() and ax.get_yscale() == "linear"
    for headroom in (0, 0.08, 0.16, 0.25, 0.35, 0.5) if may_grow else (0,):
        ax.set_ylim(bottom, top + headroom * (top - bottom), auto=None)
        for columns in (1, 2):
            legend = ax.legend(handles, labels, loc="best", ncols=columns)
            legend.get_frame().set_linewidth(0.5)
            legend.set_gid(_INSIDE)
            if _fits(ax, legend):
                return
    ax.set_ylim(bottom, top, auto=None)
    ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _fits(ax: Axes, legend: Any) -> bool:
    box = legend.get_window_extent().padded(0.04 * ax.figure.dpi)  # markers have a size
    paths = (line.get_transform().transform_path(line.get_path()) for line in ax.lines)
    hides = any(len(path) and path.intersects_bbox(box, filled=False) for path in paths)
    return box.width < ax.bbox.width and box.height < ax.bbox.height and not hides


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
