"""Bifurcation diagrams."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from p2px.errors import ProblemError
from p2px.output import File
from p2px.plot import canvas, curves, keys, style
from p2px.plot.geometry import Floats, Indices
from p2px.results.branch import Branch
from p2px.results.point import Point
from p2px.results.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROUP = "p2px-branch"
_PIECES = 8  # of a smooth line, between two computed points


def diagram(
    *branches: Any,
    x: str | None = None,
    y: str | None = None,
    labels: Sequence[str | None] | str | None = None,
    colors: Sequence[str] | str | None = None,
    marks: dict[str, Point] | None = None,
    legend: bool = True,
    smooth: bool = True,
    xlabel: str | None = None,
    ylabel: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
    file: File | None = None,
) -> Axes:
    """Draw a bifurcation diagram, and return its matplotlib axes. For all ranks, or rank 0 alone.

    Stable parts are thick and solid, unstable parts thin and dashed, and parts of unknown
    stability dotted. Special points are marked by kind.

    Args:
        branches: Branches, diagrams, trajectories, points, or lists of them.
        x: A parameter or output. By default the parameter that was followed, or "t".
        y: A parameter or output. By default "l2"; for tracked curves, their free parameter.
        labels: A legend entry for each branch, or for each argument. What shares a label
            shares a colour.
        colors: A matplotlib colour for all, for each branch or for each argument.
        marks: Points to name in the picture, as `{text: point}`.
        legend: Whether to draw the legend.
        smooth: Whether to join the points by monotone cubics, or else by straight lines.
        xlabel: Matplotlib text, in place of the name of `x`.
        ylabel: The same for `y`.
        title: Matplotlib text.
        ax: The axes to draw into. Several calls may share them.
        file: Where to write the figure: .png, .pdf, .svg, ...
    """
    groups = [curves.flatten([argument]) for argument in branches]
    items = [item for group in groups for item in group]
    if not items:
        raise ProblemError("There is nothing to draw. Give at least one branch.")
    names = curves.default_axes(items, x, y)
    item_labels, item_colours = _spread(labels, groups, "labels"), _spread(colors, groups, "colors")

    def paint(ax: Axes) -> None:
        for item, label, colour in zip(items, item_labels, item_colours, strict=True):
            add_result(ax, item, names, label, colour, smooth)
        box = ax.dataLim.get_points().copy()
        constant = np.abs(box[1] - box[0]) < 1e-9 * np.abs(box[0])
        if constant.any():  # do not magnify rounding errors into a curve
            ax.update_datalim(box * (1 + np.outer([-1e-3, 1e-3], constant)))
            ax.autoscale_view()
        for text, point in (marks or {}).items():
            _add_mark(ax, text, point[names[0]], point[names[1]])
        ax.set_xlabel(style.literal(names[0]) if xlabel is None else xlabel)
        ax.set_ylabel(style.literal(names[1]) if ylabel is None else ylabel)
        if title is not None:
            ax.set_title(title)
        if legend:
            keys.add_legend(ax)

    return canvas.draw_numbers(curves.communicator(items), paint, ax, file)


def add_result(
    ax: Axes,
    item: Any,
    names: tuple[str, str],
    label: str | None = None,
    colour: str | None = None,
    smooth: bool = True,
) -> None:
    """Draw one branch, trajectory or point."""
    xs, ys = (np.atleast_1d(item[name]) for name in names)
    if label is None and isinstance(item, Branch):
        label = style.CURVES.get(item.kind)
    if isinstance(item, Point) and label is None:
        colour = colour or style.INK
    else:
        colour = _register(ax, label, colour, lone=isinstance(item, Point))
    if isinstance(item, Trajectory):
        ax.plot(xs, ys, color=colour, linewidth=1.5)
    elif isinstance(item, Branch):
        _add_branch(ax, item, names, colour, smooth)
    elif item.kind in style.MARKS:
        add_special(ax, item.kind, xs, ys)
    else:
        state = curves.stability(item)
        shape = {curves.STABLE: "P", curves.UNSTABLE: "x"}.get(state, ".")
        look: dict[str, Any] = {"marker": shape, "markersize": 5, "linestyle": ""}
        ax.plot(xs, ys, color=colour, zorder=3, **look)
        _add_key(ax, "solution" if state == curves.UNKNOWN else f"{state} solution", **look)


def _add_branch(
    ax: Axes, branch: Branch, names: tuple[str, str], colour: str, smooth: bool
) -> None:
    points = np.column_stack([branch[name] for name in names])
    kinds = np.array([point.kind for point in branch], dtype=str)
    origin = curves.origin(branch)
    joined = all(name in origin for name in names)
    if joined:
        points = np.vstack([[origin[name] for name in names], points])
        kinds = np.array(["branch" if branch[0].period is None else branch.kind, *kinds])
    # A norm has a corner where its branch crosses another, and so has a curve at its cusp.
    corners = np.flatnonzero(np.isin(kinds, ["branch", "cusp"]) & (kinds != branch.kind))
    pieces = _PIECES if smooth and 2 < len(points) < 500 and np.isfinite(points).all() else 1
    path = _interpolate(points, corners) if pieces > 1 else points
    stretches = curves.stretches(branch)
    for state, first, last in stretches:
        part = path[(first and first + joined) * pieces : (last + joined) * pieces + 1]
        look = style.LINES[state]
        (line,) = ax.plot(*part.T, color=colour, marker="." if len(part) == 1 else "", **look)
        if state == curves.STABLE:
            line.set_zorder(2.1)
        else:  # mirror images coincide, and must not fill each other's gaps to look stable
            line.set_gapcolor(ax.get_facecolor())
        if branch.kind == "regular" or len(stretches) > 1 or state != curves.STABLE:
            _add_key(ax, state, **look)
    for kind in style.MARKS:
        if kind != branch.kind and kind in kinds:
            add_special(ax, kind, *points[kinds == kind].T)


def _interpolate(points: Floats, corners: Indices) -> Floats:
    """A curve that is monotone from point to point, so it shows no fold that was not found."""
    from scipy.interpolate import PchipInterpolator

    extent = np.ptp(points, axis=0)
    chords = np.hypot(*(np.diff(points, axis=0) / np.where(extent > 0, extent, 1)).T)
    length = np.r_[0, np.cumsum(chords + 1e-9)]
    fine = np.interp(np.arange(len(chords) * _PIECES + 1) / _PIECES, range(len(points)), length)
    path = np.empty((len(fine), 2))
    for first, last in pairwise(np.union1d(corners, [0, len(chords)])):
        known, wanted = slice(first, last + 1), slice(first * _PIECES, last * _PIECES + 1)
        path[wanted] = PchipInterpolator(length[known], points[known])(fine[wanted])
    path[::_PIECES] = points
    return path


def add_special(ax: Axes, kind: str, xs: Any, ys: Any) -> None:
    """Mark special points of one kind."""
    mark = style.MARKS[kind]
    look: dict[str, Any] = {
        "linestyle": "",
        "marker": mark.marker,
        "markersize": mark.size,
        "markerfacecolor": mark.fill,
        "markeredgecolor": style.INK,
        "markeredgewidth": 0.8,
    }
    ax.plot(xs, ys, color=style.INK, zorder=3 + list(style.MARKS).index(kind) / 10, **look)
    _add_key(ax, mark.label, **look)


def _add_mark(ax: Axes, text: str, x: float, y: float) -> None:
    from matplotlib.patheffects import withStroke

    ax.plot(x, y, "o", markersize=8.5, fillstyle="none", color=style.INK, mew=0.7, zorder=4)
    halo = [withStroke(linewidth=2.5, foreground="white")]
    ax.annotate(text, (x, y), (5, 5), textcoords="offset points", path_effects=halo, zorder=5)


def _add_key(ax: Axes, label: str, **look: Any) -> None:
    """An empty line that stands for a style in the legend, also in one that the user makes."""
    if all(line.get_label() != label for line in ax.lines):
        ax.plot([], [], label=label, color=style.INK, **look)


def _register(ax: Axes, label: str | None, colour: str | None, *, lone: bool) -> Any:
    """Choose a colour. Empty lines record the choices, so that later calls carry on from them."""
    earlier = [line for line in ax.lines if (line.get_gid() or "").startswith(_GROUP)]
    for line in earlier:
        if label is not None and line.get_label() == label:
            return colour or line.get_color()
    colour = colour or style.COLOURS[len(earlier) % len(style.COLOURS)]
    look: dict[str, Any] = {"marker": ".", "linestyle": ""} if lone else {"linewidth": 2}
    ax.plot([], [], color=colour, label=label, gid=f"{_GROUP}-{len(earlier)}", **look)
    return colour


def _spread(
    given: Sequence[str | None] | str | None, groups: list[list[Any]], option: str
) -> list[str | None]:
    """One value for each item, from one for all, for each item or for each argument."""
    count = sum(map(len, groups))
    if given is None or isinstance(given, str):
        return [given] * count
    if len(given) == len(groups):
        return [value for value, group in zip(given, groups, strict=True) for _ in group]
    if len(given) != count:
        raise ProblemError(
            f"There are {len(given)} {option} for {count} branches in {len(groups)} arguments. "
            "Give one for each branch or one for each argument."
        )
    return list(given)
