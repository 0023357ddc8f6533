"""Pictures of periodic orbits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from p2px.errors import ProblemError
from p2px.output import File
from p2px.plot import bifurcation, canvas, curves, fields, geometry, keys, style
from p2px.plot.selection import NOT_CHOSEN, Component, Look, select
from p2px.results.branch import Branch
from p2px.results.point import Point
from p2px.results.spectrum import Spectrum
from p2px.results.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REACH = 2.0  # a larger multiplier is drawn at this modulus, so that the unit circle stays visible
_ON_CIRCLE = 1e-4  # the error that a multiplier may have


def envelope(
    *branches: Any,
    x: str | None = None,
    ylabel: str = "max and min",
    ax: Axes | None = None,
    file: File | None = None,
) -> Axes:
    """Draw the "max" and "min" of each branch, and shade what lies between for orbits. It returns
    the matplotlib axes. For all ranks, or rank 0 alone.

    Args:
        branches: Branches of orbits and of steady states, or diagrams or lists of them.
        x: A parameter or output. By default the parameter that was followed.
        ylabel: Matplotlib text.
        ax: The axes to draw into.
        file: Where to write the figure: .png, .pdf, .svg, ...
    """
    items = curves.flatten(branches)
    if not items or not all(isinstance(item, Branch) and len(item) for item in items):
        raise ProblemError("envelope draws branches. Give at least one, and no lone points.")
    name = curves.default_axes(items, x, "max")[0]

    def paint(ax: Axes) -> None:
        for index, branch in enumerate(items):
            colour = style.COLOURS[index % len(style.COLOURS)]
            for extreme in ("max", "min"):
                bifurcation.add_result(ax, branch, (name, extreme), colour=colour)
            if branch[0].period is not None:
                values = (branch[each] for each in (name, "min", "max"))
                ax.fill_between(*values, color=colour, alpha=0.12, linewidth=0)
        ax.set(xlabel=style.literal(name), ylabel=ylabel)
        keys.add_legend(ax)

    return canvas.draw(canvas.join(curves.communicator(items), ax), paint, ax, file)


def spacetime(
    source: Any,
    /,
    component: Component = NOT_CHOSEN,
    *,
    label: str | None = None,
    title: str | None = None,
    cmap: str | None = None,
    ax: Axes | None = None,
    file: File | None = None,
) -> Axes:
    """Draw a solution on an interval against space and time, and return the matplotlib axes.
    Collective; rank 0 draws.

    Args:
        source: An orbit, for one period of it, or a trajectory.
        component: As in `solution`.
        label: The name of what is drawn, as matplotlib text.
        title: By default, an orbit's kind and parameter.
        cmap: A matplotlib colour map. By default it is centred on zero if the sign changes.
        ax: The axes to draw into.
        file: Where to write the figure: .png, .pdf, .svg, ...
    """
    if isinstance(source, Point) and source.period is not None:
        source, title = source.trajectory(), fields.describe(source) if title is None else title
    if not isinstance(source, Trajectory) or len(frames := source.frames) < 2:
        raise ProblemError("spacetime needs a periodic orbit, or a trajectory with two frames.")
    comm = curves.communicator([source])
    canvas.gather(comm, ax, "p2px.plot.spacetime", fields.describe(frames[-1]))
    snapshots = [frame._state.snapshot() for frame in frames]

    def paint(ax: Axes) -> None:
        shown = [select(snapshot, Look(component, label=label)) for snapshot in snapshots]
        mesh = shown[0].mesh
        if geometry.shape(mesh) != "line" or len(shown[0].values) > 1:
            raise ProblemError(
                "spacetime draws one component on an interval. In 2D and 3D, use "
                "p2px.plot.movie(orbit.trajectory(frames=40), file=...)."
            )
        order, [axis] = geometry.polyline(mesh), geometry.spanned_axes(mesh)
        is_gap = order < 0
        order = np.where(is_gap, np.roll(order, 1), order)
        values = np.array([each.values[0][order] for each in shown])
        usual, low, high = style.colour_scale(values)
        picture = ax.pcolormesh(
            mesh.points[order, axis],
            [frame["t"] for frame in frames],
            np.ma.array(values, mask=np.broadcast_to(is_gap, values.shape)),
            cmap=cmap or usual,
            vmin=low,
            vmax=high,
            shading="gouraud",
            rasterized=True,
        )
        ax.figure.colorbar(picture, ax=ax, label=shown[0].labels[0])
        ax.set(xlabel="xyz"[axis], ylabel="t", title=title or "")

    return canvas.draw(comm, paint, ax, file)


def multipliers(
    source: Any, /, *, title: str | None = None, ax: Axes | None = None, file: File | None = None
) -> Axes:
    """Draw Floquet multipliers with the unit circle, and return the matplotlib axes. For all
    ranks, or rank 0 alone. One of a modulus above 2 is drawn at 2, with its modulus beside it.

    Args:
        source: The result of `p2px.spectrum` for an orbit, or an orbit that holds the multipliers
            that `eigenvalues=` asked for.
        title: Matplotlib text.
        ax: The axes to draw into.
        file: Where to write the figure: .png, .pdf, .svg, ...
    """
    if isinstance(source, Point) and len(source.multipliers):
        comm, values = source._state.space.comm, source.multipliers
        title = fields.describe(source) if title is None else title
    elif isinstance(source, Spectrum) and source._of_orbit:
        comm, values = source._space.comm, source.values
    else:
        raise ProblemError(
            "There are no multipliers to draw. Follow orbits with eigenvalues=6, say, or draw "
            "p2px.spectrum(orbit)."
        )

    def paint(ax: Axes) -> None:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ax.plot(circle.real, circle.imag, color=style.INK, linewidth=0.8)
        moduli = np.abs(values)
        drawn = values * _REACH / np.maximum(moduli, _REACH)
        sides = np.sign(moduli - 1) * (np.abs(moduli - 1) > _ON_CIRCLE)
        looks = ("stable", "o", style.COLOURS[0]), ("critical", "s", style.INK)
        for side, (name, marker, colour) in enumerate(
            (*looks, ("unstable", "x", style.COLOURS[1]))
        ):
            if len(own := drawn[sides == side - 1]):
                ax.plot(own.real, own.imag, marker, color=colour, markersize=5, label=name)
        for place, modulus in zip(drawn[moduli > _REACH], moduli[moduli > _REACH], strict=True):
            ax.annotate(
                f"{modulus:.3g}", (place.real, place.imag), (0, 5), textcoords="offset points"
            )
        ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal", title=title or "")
        ax.legend(loc="lower right")

    return canvas.draw(canvas.join(comm, ax), paint, ax, file)
