"""Fields on lines and in the plane."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.tri import Triangulation

from p2px.plot import geometry, keys, style
from p2px.plot.geometry import Floats
from p2px.results.snapshot import Snapshot

_DASHES = ("-", "--", "-.", ":")
_LONGEST_BOX = 10.0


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
    """Colours on a flat domain, at true scale unless it is a thin strip."""
    axes = geometry.spanned_axes(snapshot)
    xy = snapshot.points[:, axes]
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
    (left, bottom), (right, top) = xy.min(axis=0), xy.max(axis=0)
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel="xyz"[axes[0]], ylabel="xyz"[axes[1]])
    ratio = (top - bottom) / (right - left)
    ax.set_aspect(np.clip(ratio, 1 / _LONGEST_BOX, _LONGEST_BOX) / ratio)


def add_arrows(ax: Axes, snapshot: Snapshot, vectors: Floats) -> None:
    """A vector field on a regular grid, with the longest arrow as long as the spacing."""
    xy = snapshot.points[:, geometry.spanned_axes(snapshot)]
    x, y = geometry.grid(xy, 260)
    indices, weights = geometry.sampler(xy, geometry.simplices(snapshot), x, y)
    u, v = (vectors[:, indices] * weights).sum(axis=2).reshape(2, len(y), len(x))
    longest, spacing = np.nanmax(np.hypot(u, v), initial=0), min(x[1] - x[0], y[1] - y[0])
    if longest > 0:
        ax.quiver(
            x, y, u, v, angles="xy", scale_units="xy", scale=longest / spacing, pivot="middle",
            units="inches", width=0.011, minlength=0, color=style.INK, edgecolor="white",
            linewidth=0.25,
        )  # fmt: skip
