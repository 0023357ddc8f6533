"""Fields on lines and in the plane."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation

from p2px.plot import geometry, keys, style
from p2px.plot.geometry import Floats
from p2px.results.snapshot import Snapshot

_DASHES = ("-", "--", "-.", ":")
_LONG_LABELS = 0.01  # the width of a domain whose ticks have so many digits that they would touch


def add_lines(
    ax: Axes,
    snapshot: Snapshot,
    values: Floats,
    labels: Sequence[str],
    limits: tuple[float, float] | None,
) -> None:
    """Graphs over an interval. Repeated calls overlay theirs, each in a new colour and dash."""
    axis = geometry.spanned_axes(snapshot)[0]
    order = geometry.polyline(snapshot)
    x = np.where(order < 0, np.nan, snapshot.points[order, axis])
    for row, label in zip(values, labels, strict=True):
        drawn = len(ax.lines)
        colour, dash = style.COLOURS[drawn % len(style.COLOURS)], _DASHES[drawn % len(_DASHES)]
        ax.plot(x, row[order], color=colour, linestyle=dash, linewidth=1.6, label=label)
    ax.margins(x=0)
    ax.set_xlabel("xyz"[axis])
    _, low, high = style.colour_scale(values)
    if limits is not None:
        ax.set_ylim(*limits)
    elif np.ptp(values) < 1e-3 * (high - low):  # constant, so hide its rounding errors
        ax.update_datalim([(x[0], low), (x[0], high)])
        ax.autoscale_view()
    if len(set(ax.get_legend_handles_labels()[1])) > 1:
        ax.set_ylabel("")
        keys.add_legend(ax)
    else:
        ax.set_ylabel(labels[0])


def add_plane(ax: Axes, snapshot: Snapshot, values: Floats, colours: ScalarMappable) -> None:
    """Colours on a flat domain."""
    xy = snapshot.points[:, geometry.spanned_axes(snapshot)]
    triangles, data = geometry.simplices(snapshot), np.column_stack([xy, values])
    # Matplotlib blends colours, not values, which is only faithful in small triangles.
    while len(triangles) < 5000:
        triangles, data = geometry.subdivide(triangles, data)
    mesh = ax.tripcolor(
        Triangulation(data[:, 0], data[:, 1], triangles),
        data[:, 2],
        shading="gouraud",
        cmap=colours.get_cmap(),
        rasterized=True,
    )
    mesh.set_norm(colours.norm)


def add_outline(ax: Axes, snapshot: Snapshot, axes: Sequence[int], *, at_rest: bool) -> None:
    """The boundary: grey at rest, and dark round the deformed shape, whose colours may be pale."""
    edges = list(snapshot.points[:, axes][geometry.outline(snapshot)])
    colour, width = (style.GUIDE, 0.7) if at_rest else (style.INK, 0.3)
    ax.add_collection(LineCollection(edges, colors=colour, lw=width, zorder=0.5 if at_rest else 2))


def frame(ax: Axes, box: Floats, axes: Sequence[int], aspect: str | None) -> None:
    """Show the box between these two corners: at true scale, unless it is thin."""
    (left, bottom), (right, top) = box[:, axes]
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel="xyz"[axes[0]], ylabel="xyz"[axes[1]])
    thin = geometry.is_thin(np.array([right - left, top - bottom]), _panel(ax))
    ax.set(aspect=aspect or ("auto" if thin else "equal"))
    if right - left < _LONG_LABELS:
        ax.locator_params(axis="x", nbins=3)


def add_arrows(ax: Axes, snapshot: Snapshot, vectors: Floats) -> None:
    """A vector field on a regular grid, with the longest arrow as long as the spacing."""
    xy = snapshot.points[:, geometry.spanned_axes(snapshot)]
    x, y = geometry.grid(xy, 260, _panel(ax) if ax.get_aspect() == "auto" else None)
    indices, weights = geometry.sampler(xy, geometry.simplices(snapshot), x, y)
    u, v = (vectors[:, indices] * weights).sum(axis=2).reshape(2, len(y), len(x))
    longest = np.nanmax(np.hypot(u / (x[1] - x[0]), v / (y[1] - y[0])), initial=0)
    if longest > 0:
        ax.quiver(
            x, y, u, v, angles="xy", scale_units="xy", scale=1.1 * longest, pivot="middle",
            units="inches", width=0.011, minlength=0, color=style.INK, edgecolor="white",
            linewidth=0.25, zorder=3,
        )  # fmt: skip


def _panel(ax: Axes) -> tuple[float, float]:
    """The width and height of the room that the axes have, in pixels."""
    room = ax.get_position(original=True)
    return room.width * ax.figure.bbox.width, room.height * ax.figure.bbox.height
