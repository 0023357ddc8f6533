"""Pictures of solutions and eigenmodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from p2px.errors import ProblemError
from p2px.output import File
from p2px.plot import canvas, geometry, keys, style
from p2px.plot.geometry import Floats
from p2px.plot.selection import NOT_CHOSEN, Choice, Component, Look, Shown, select
from p2px.results.point import Point
from p2px.results.snapshot import Snapshot
from p2px.results.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def solution(
    point: Any,
    component: Component | Sequence[Component] = NOT_CHOSEN,
    *,
    field: Choice | None = None,
    warp: bool | float | str = False,
    warp_by: Choice | None = None,
    mode: int | None = None,
    part: str = "real",
    label: str | Sequence[str] | None = None,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    arrows: bool | tuple[int, int] | None = None,
    aspect: str | None = None,
    style: str | None = None,
    levels: int | Sequence[float] = Look.levels,
    view: tuple[float, float] = Look.view,
    ax: Axes | None = None,
    file: File | None = None,
) -> Axes:
    """Draw a solution or an eigenmode, and return the matplotlib axes. Collective; rank 0 draws.

    Args:
        point: A point, a frame of a trajectory, the result of `p2px.spectrum`, or a `Function`.
        component: An index into the flattened components, "magnitude", or a function of them
            such as `lambda u: u[0] ** 2 + u[1] ** 2`. In 1D, a list draws several. By default
            the first, or the magnitude of a vector that `field`, `warp` or `arrows=True` asks for.
        field: A subspace or block, by its number or name; `(1, 0)` is `u.sub(1).sub(0)`.
            `component` then counts within it.
        warp: Draw on the shape deformed by a vector field: True, a factor, or "auto" for a factor
            that makes it visible. A mode has no amplitude, so there True means "auto".
        warp_by: The field that deforms. By default `field` if it is a vector, or else the first.
        mode: Draw this eigenmode of a spectrum, or this critical mode of a special point.
        part: "real", "imag" or "abs", of a complex mode.
        label: The name of what is drawn, as matplotlib text.
        title: By default, the kind of point and its parameter.
        limits: The range of the colours, or of the vertical axis in 1D.
        cmap: A matplotlib colour map. By default it is centred on zero if the sign changes.
        colorbar: Whether to draw the colour bar.
        arrows: In 2D, True to draw the vector field as arrows on top, or two components for them.
        aspect: "equal" for true scale, or "auto" to fill the panel, as thin domains do by default.
        style: In 3D, "isosurfaces" (the default), "slices" or "boundary" (the default with
            `warp`). These need pyvista.
        levels: The number of isosurfaces, or their values.
        view: In 3D, the elevation and azimuth in degrees.
        ax: The axes to draw into: ordinary ones, in 3D too.
        file: Where to write the figure: .png, .pdf, .svg, ...
    """
    comm, snapshot, heading = _field(point, mode, part, ax)
    symbol = "mode" if mode is not None or isinstance(point, Spectrum) else "u"
    if symbol == "mode" and warp is True:
        warp = "auto"
    look = Look(
        component, field, warp, warp_by, label, limits, cmap, colorbar, arrows, aspect, style,
        levels, view, symbol,
    )  # fmt: skip

    @cache  # on rank 0 only, where an error is passed on to the others
    def shown() -> Shown:
        assert snapshot is not None
        return select(snapshot, look)

    def paint(ax: Axes) -> None:
        add_field(ax, shown(), look)
        ax.set_title(with_factor(heading, shown(), look) if title is None else title)

    return canvas.draw(comm, paint, ax, file, lambda: figure_size(shown(), bounds(shown(), look)))


def add_field(ax: Axes, shown: Shown, look: Look, box: Floats | None = None) -> None:
    """Draw a field in the way that suits its domain, within these corners or else its own."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    from p2px.plot import flat, spatial

    shape, axes = geometry.shape(shown.mesh, shown.axes), shown.axes
    if look.style is not None and shape != "volume":
        raise ProblemError("style= is for 3D domains. Leave it out.")
    if shown.arrows is not None and shape != "plane":
        raise ProblemError("arrows= is for flat 2D domains. Leave it out.")
    if look.aspect not in (None, "equal", "auto"):
        raise ProblemError(f'aspect must be "equal" or "auto", not {look.aspect!r}.')
    mesh, warped = shown.deformed(shown.factor(look.warp)), shown.displacement is not None
    if shape == "line":
        flat.add_lines(ax, mesh, shown.values, shown.labels, look.limits)
        return
    if len(shown.values) > 1:
        raise ProblemError("Only 1D pictures hold several components. Draw one in each panel.")
    [values], box = shown.values, bounds(shown, look) if box is None else box
    cmap, low, high = style.colour_scale(values)
    colours = ScalarMappable(Normalize(*(look.limits or (low, high))), look.cmap or cmap)
    if len(axes) == 2:
        if shape == "plane":
            flat.add_plane(ax, mesh, values, colours)
        else:
            spatial.add_curve(ax, mesh, values, colours, np.eye(3)[axes])
        if warped:
            flat.add_outline(ax, shown.mesh, axes, at_rest=True)
        if warped and shape == "plane":
            flat.add_outline(ax, mesh, axes, at_rest=False)
        flat.frame(ax, _padded(box, axes) if warped or shape == "curve" else box, axes, look.aspect)
        if shown.arrows is not None:
            flat.add_arrows(ax, mesh, shown.arrows)
    else:
        scene = spatial.Scene.of(box, look.view, look.aspect)
        if shape == "curve":
            spatial.add_curve(ax, mesh, values, colours, scene.camera[:2])
        elif shape == "surface":
            spatial.add_surface(ax, mesh, values, colours, scene.camera)
        else:
            kind = look.style or ("boundary" if warped else None)
            spatial.add_volume(ax, mesh, values, colours, scene.camera, kind, look.levels)
        spatial.add_box(ax, scene)
    if look.colorbar:
        keys.add_colour_bar(ax, colours, shown.labels[0])


def bounds(shown: Shown, look: Look) -> Floats:
    """The lowest and the highest corner of the domain, at rest and deformed."""
    points = np.vstack([shown.mesh.points, shown.deformed(shown.factor(look.warp)).points])
    return np.array([points.min(axis=0), points.max(axis=0)])


def _padded(box: Floats, axes: Sequence[int]) -> Floats:
    extent = box[1] - box[0]
    margins = 0.05 * np.where(extent > 1e-10 * extent.max(), extent, extent[axes].max())
    return box + np.array([-margins, margins])


def figure_size(shown: Shown, box: Floats) -> tuple[float, float]:
    """A size in inches that suits the domain."""
    if len(shown.axes) != 2:
        return 4.8, 3.2 if len(shown.axes) == 1 else 4.0
    width, height = np.ptp(_padded(box, shown.axes)[:, shown.axes], axis=0)
    stretch = float(np.clip(np.sqrt(width / height), 0.6, 1.9))
    return 3.0 * stretch + 1.3, 3.0 / stretch + 0.7


def with_factor(title: str, shown: Shown, look: Look) -> str:
    """The title, with a second line if the deformation is not drawn at its true size."""
    factor = shown.factor(look.warp)
    if shown.displacement is None or factor == 1:
        return title
    return "\n".join(filter(None, [title, f"warp \N{MULTIPLICATION SIGN}{_number(factor)}"]))


def describe(point: Point) -> str:
    """A title: the kind of point and the parameters that moved."""
    notes = point._state.notes
    moved = [name for name in (notes.parameter, notes.free_parameter) if name]
    names = [name for name in dict.fromkeys(moved) if name in point.parameters]
    names = ["t"] if "t" in point.outputs else names or list(point.parameters)[:2]
    values = ", ".join(f"{style.literal(name)} = {_number(point[name])}" for name in names)
    return f"{style.MARKS[point.kind].label}, {values}" if point.kind in style.MARKS else values


def _number(value: float) -> str:
    return f"{value + 0.0:.5g}".replace("-", "\N{MINUS SIGN}")


def _field(
    source: Any, mode: int | None, part: str, ax: object
) -> tuple[Any, Snapshot | None, str]:
    """The communicator, the whole field on rank 0, and its title. Collective."""
    if part not in ("real", "imag", "abs"):
        raise ProblemError(f'part must be "real", "imag" or "abs", not {part!r}.')
    if isinstance(source, Point):
        space, title = source._state.space, describe(source)
        array = None if mode is None else _critical_mode(source, mode)
    elif isinstance(source, Spectrum):
        space, mode = source._space, mode or 0
        if not 0 <= mode < len(source.values):
            raise ProblemError(f"There is no mode {mode}: the spectrum has {len(source.values)}.")
        array, rate = source._modes[mode], complex(source.values[mode])
        title = f"{'multiplier' if source._of_orbit else 'growth rate'} {_number(rate.real)}"
        if rate.imag:
            title += f" {'+' if rate.imag > 0 else chr(0x2212)} {_number(abs(rate.imag))}i"
    elif mode is None and (first := _first_function(source)) is not None:
        comm = first.function_space.mesh.comm
        canvas.gather(comm, ax, "p2px.plot.solution", "")
        return comm, _snapshot_of_function(source), ""
    else:
        raise ProblemError(
            f"Cannot draw a {type(source).__name__} as a field. Give one point, such as "
            "branch[-1], or the result of p2px.spectrum."
        )
    canvas.gather(space.comm, ax, "p2px.plot.solution", title)
    if array is None:
        return space.comm, source._state.snapshot(), title
    real, imag = (space.snapshot(np.array(values)) for values in (array.real, array.imag))
    return space.comm, real and imag and _part(real, imag, part), title


def _part(real: Snapshot, imag: Snapshot, part: str) -> Snapshot:
    parts = {"real": real.values, "imag": imag.values, "abs": np.hypot(real.values, imag.values)}
    others = (_part(*pair, part) for pair in zip(real.elsewhere, imag.elsewhere, strict=True))
    return replace(real, values=parts[part], elsewhere=tuple(others))


def _first_function(source: Any) -> Any:
    """Of a function or a list of them. None for anything else."""
    blocks = source if isinstance(source, list | tuple) and source else [source]
    return blocks[0] if all(hasattr(block, "function_space") for block in blocks) else None


def _snapshot_of_function(function: Any) -> Snapshot | None:
    from p2px.problem.sampling import snapshot_of

    return snapshot_of(function)


def _critical_mode(point: Point, mode: int) -> Any:
    arrays = point._state.arrays
    paired = point.kind in ("hopf", "bautin")  # real and imaginary parts are stored in turn
    names = [f"mode{2 * mode}", f"mode{2 * mode + 1}"] if paired else [f"mode{mode}"]
    if not all(name in arrays for name in names):
        raise ProblemError(
            f"This {point.kind} point has no critical mode {mode}. For any eigenmode, use "
            "p2px.plot.solution(p2px.spectrum(point), mode=i)."
        )
    return arrays[names[0]] + 1j * arrays[names[1]] if paired else arrays[names[0]]
