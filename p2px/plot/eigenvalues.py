"""Pictures of growth rates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from p2px.errors import ProblemError
from p2px.output import File
from p2px.plot import bifurcation, canvas, curves, fields, keys, orbits, style
from p2px.results.branch import Branch
from p2px.results.point import Point
from p2px.results.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROWING = "#FBEAE0"


def spectrum(
    source: Any,
    /,
    *,
    x: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
    file: File | None = None,
) -> Axes:
    """Draw growth rates, and return the matplotlib axes. For all ranks, or rank 0 alone.

    Args:
        source: The result of `p2px.spectrum` or a point, for the complex plane; or a branch,
            for the real parts along it. Points hold the rates that `eigenvalues=` asked for.
        x: For a branch, a parameter or output. By default the parameter that was followed.
        title: Matplotlib text.
        ax: The axes to draw into.
        file: Where to write the figure: .png, .pdf, .svg, ...
    """
    if getattr(source, "period", None) or getattr(source, "_of_orbit", False):
        return orbits.multipliers(source, title=title, ax=ax, file=file)
    if isinstance(source, Branch):
        comm, count = curves.communicator([source]), sum(p.eigenvalues.size for p in source)
    elif isinstance(source, Point):
        comm, count = source._state.space.comm, source.eigenvalues.size
    elif isinstance(source, Spectrum):
        comm, count = source._space.comm, len(source.values)
    else:
        raise ProblemError(
            f"Cannot draw the spectrum of a {type(source).__name__}. Give the result of "
            "p2px.spectrum, a point or a branch."
        )
    if not count:
        raise ProblemError(
            "No eigenvalues were recorded. Follow the branch with eigenvalues=6, say, "
            "or draw p2px.spectrum(point)."
        )

    def paint(ax: Axes) -> None:
        if isinstance(source, Branch):
            _add_history(ax, source, x or source.parameter)
        elif isinstance(source, Point):
            _add_plane(ax, source.eigenvalues)
            ax.set_title(fields.describe(source))
        else:
            _add_plane(ax, np.asarray(source.values, dtype=complex))
        if title is not None:
            ax.set_title(title)

    return canvas.draw_numbers(comm, paint, ax, file)


def _add_plane(ax: Axes, rates: NDArray[np.complex128]) -> None:
    rounding = 1e-7 * np.abs(rates).max()
    side = np.sign(rates.real) * (np.abs(rates.real) > rounding)
    for sign, label, marker, colour in [
        (-1, "decaying", "o", style.COLOURS[0]),
        (0, "neutral", "s", style.INK),
        (1, "growing", "^", style.COLOURS[1]),
    ]:
        chosen = rates[side == sign]
        if chosen.size:
            ax.plot(chosen.real, chosen.imag, marker, color=colour, markersize=5, label=label)
    copies = np.abs(rates[:, None] - rates) <= 10 * rounding
    for index, rate in enumerate(rates):
        if copies[index].sum() > 1 and copies[index].argmax() == index:
            text = f"\N{MULTIPLICATION SIGN}{copies[index].sum()}"
            place = (rate.real, rate.imag)
            ax.annotate(text, place, (0, 5), textcoords="offset points", ha="center", fontsize=7)
    reach = float(np.abs(rates).max()) or 1.0
    height = max(np.abs(rates.imag).max(), 0.1 * reach)
    ax.update_datalim([(-0.08 * reach, -height), (0.08 * reach, height)])
    ax.margins(0.07)
    ax.axhline(0, color=style.GUIDE, linewidth=0.5, zorder=1)
    ax.axvline(0, color=style.GUIDE, linewidth=0.7, zorder=1)
    _shade(ax, 1e3 * reach, 1, ax.get_xaxis_transform())
    ax.set(xlabel=r"Re $\sigma$", ylabel=r"Im $\sigma$")
    keys.add_legend(ax)


def _add_history(ax: Axes, branch: Branch, name: str) -> None:
    """Dots, not lines: which rate continues which is not known."""
    rates = np.concatenate([point.eigenvalues for point in branch])
    places = np.repeat(branch[name], [point.eigenvalues.size for point in branch])
    reach = float(np.abs(rates).max()) or 1.0
    paired = np.abs(rates.imag) > 1e-9 * reach
    for chosen, label, marker, colour in [
        (~paired, "real", "o", style.COLOURS[0]),
        (paired, "complex pair", "x", style.COLOURS[1]),
    ]:
        if chosen.any():
            ax.plot(places[chosen], rates.real[chosen], marker, color=colour, ms=3, label=label)
    for point in branch.special:
        bifurcation.add_special(ax, point.kind, point[name], 0.0)
    ax.axhline(0, color=style.GUIDE, linewidth=0.7, zorder=1)
    _shade(ax, 1, 1e3 * reach, ax.get_yaxis_transform())
    ax.set(xlabel=style.literal(name), ylabel=r"Re $\sigma$")
    keys.add_legend(ax)


def _shade(ax: Axes, width: float, height: float, transform: Any) -> None:
    """Tint the side on which modes grow, without a say in the limits."""
    from matplotlib.patches import Rectangle

    ax.add_artist(Rectangle((0, 0), width, height, transform=transform, fc=_GROWING, zorder=0))
