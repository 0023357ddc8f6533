"""Flows and structures: fields apart, arrows, deformed shapes and thin domains."""

from itertools import pairwise

import numpy as np
import pytest
from handmade import BulkAndEdge, box, flow, point
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import TriMesh
from matplotlib.figure import Figure
from PIL import Image, ImageSequence

from p2px import plot
from p2px.errors import ProblemError
from p2px.plot import flat, paraview
from p2px.results.branch import Branch
from p2px.results.spectrum import Spectrum

VECTOR = [((), (2,))]
CAVITY = point(flow(2, 2), lambda x: [3 * x[1], 4 * x[1], 100 + x[0]])


def drawn(source, *component, size=(4, 3), **options):
    ax = FigureCanvasAgg(Figure(size, layout="constrained")).figure.subplots()
    return plot.solution(source, *component, ax=ax, **options)


def painted(ax):
    """The coordinates and the values of the corners of the coloured triangles."""
    [mesh] = [each for each in ax.collections if isinstance(each, TriMesh)]
    return mesh._triangulation.x, mesh._triangulation.y, mesh.get_array()


@pytest.mark.parametrize(
    ("options", "exact", "label"),
    [
        ({"component": "magnitude"}, lambda x, y: 5 * y, "|field0|"),
        ({"field": 0}, lambda x, y: 5 * y, "|field0|"),
        ({"field": 1}, lambda x, y: 100 + x, "field1"),
        ({"field": "field1"}, lambda x, y: 100 + x, "field1"),
        ({"field": (0, 1)}, lambda x, y: 4 * y, "field0[1]"),
        ({"field": 0, "component": -1}, lambda x, y: 4 * y, "field0[1]"),
        ({"field": 0, "component": lambda u: u.sum(axis=0)}, lambda x, y: 7 * y, ""),
        ({}, lambda x, y: 3 * y, "u[0]"),
    ],
)
def test_a_velocity_and_its_pressure_are_kept_apart(options, exact, label):
    ax = drawn(CAVITY, **options)
    x, y, values = painted(ax)
    np.testing.assert_allclose(values, exact(x, y), atol=1e-12)
    assert ax.child_axes[0].get_title("left") == label


def test_arrows_of_the_velocity_lie_on_the_pressure():
    arrows = drawn(CAVITY, field=1, arrows=True).collections[-1]
    np.testing.assert_allclose([arrows.U, arrows.V], [3 * arrows.Y, 4 * arrows.Y])


@pytest.mark.parametrize(("warp", "factor"), [(True, 1), (-2.5, -2.5), (0, 0), ("auto", 0.5)])
def test_a_sheared_square(warp, factor):
    ax = drawn(point(box(2, 2, fields=VECTOR), lambda x: [0.2 * x[1], 0 * x[0]]), warp=warp)
    x, y, values = painted(ax)
    at_rest = x - factor * 0.2 * y
    assert (at_rest.min(), at_rest.max()) == pytest.approx((0, 1))
    np.testing.assert_allclose(values, 0.2 * y, atol=1e-14)
    assert ax.get_xlim()[0] < x.min() < x.max() < ax.get_xlim()[1]
    assert ("warp ×" in ax.get_title()) == (factor != 1)
    outline = np.array(ax.collections[1].get_segments())
    assert np.linalg.norm(outline[:, 1] - outline[:, 0], axis=1).sum() == pytest.approx(4)


def test_one_vector_gives_the_colours_and_another_the_shape():
    both = box(1, 1, fields=[((0,), (2,)), ((1,), (2,))])
    moved = point(both, lambda x: [3 + 0 * x[0], 4 + 0 * x[0], x[0], 0 * x[0]])
    x, y, values = painted(drawn(moved, field=0, warp=True, warp_by=1))
    assert (x.max(), y.max(), values.min(), values.max()) == pytest.approx((2, 1, 5, 5))


def test_a_mode_is_warped_by_a_tenth_of_the_domain():
    space = box(2, 2, fields=VECTOR)
    modes = Spectrum(np.array([-1 + 0j]), space, [space.sample(lambda x: [0 * x[0], 50 * x[0]])])
    assert painted(drawn(modes, warp=True))[1].max() == pytest.approx(1.1)


def test_a_rod_bends_into_a_circle():
    def bent(x):
        return [np.sin(3 * x[0]) / 3 - x[0], (1 - np.cos(3 * x[0])) / 3]

    ax = drawn(point(box(8, fields=VECTOR), bent), warp=True)
    x, y = np.concatenate(ax.collections[1].get_segments()).T
    np.testing.assert_allclose(np.hypot(x, y - 1 / 3), 1 / 3)


@pytest.mark.parametrize("cells", [(2, 2), pytest.param((1, 1, 1), marks=pytest.mark.render)])
def test_a_plate_or_a_solid_is_lifted(cells):
    lifted = point(box(*cells, fields=[((), (3,))]), lambda x: [0 * x[0], 0 * x[0], x[1]])
    y, z, _ = painted(drawn(lifted, warp=True, view=(0, 0)))  # seen along x
    assert ((z - y).min(), (z - y).max()) == pytest.approx((0, len(cells) - 2), abs=1e-6)


@pytest.mark.parametrize(
    ("length", "size", "options", "fills"),
    [
        (250, (4, 3), {}, True),
        (1 / 250, (4, 3), {}, True),
        (8, (4, 3), {}, True),
        (8, (8, 2), {}, False),
        (2, (4, 3), {}, False),
        (250, (4, 3), {"aspect": "equal"}, False),
    ],
)
def test_a_thin_domain_fills_its_panel(length, size, options, fills):
    strip = point(box(2, 2, bend=lambda x: [length * x[0], x[1], x[2]]), lambda x: x[0])
    ax = drawn(strip, size=size, **options)
    ax.apply_aspect()
    if fills:
        assert ax.get_position().bounds == ax.get_position(original=True).bounds
    else:
        assert ax.bbox.width / ax.bbox.height == pytest.approx(length)


def test_a_narrow_tube_is_widened():
    def tube(x):
        return [np.cos(2 * np.pi * x[1]), np.sin(2 * np.pi * x[1]), 400 * x[0]]

    y, z, _ = painted(drawn(point(box(1, 8, bend=tube), lambda x: x[2]), view=(0, 0)))
    assert np.ptp(y) / np.ptp(z) == pytest.approx(1 / 4)


@pytest.mark.parametrize("options", [{"field": 1}, {"component": 2}])
def test_a_field_is_drawn_on_its_own_mesh(options):
    x, values = drawn(point(BulkAndEdge(), None), **options).lines[0].get_data()
    np.testing.assert_allclose([x, values], np.linspace((0, 7), (1, 8), 5).T)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (CAVITY, {"field": 2}, r"There are 2: field0 \(shape \(2,\)\), field1 \(scalar\)"),
        (CAVITY, {"field": "feld1"}, "Did you mean 'field1'"),
        (CAVITY, {"field": 1, "component": 1}, "the field has 1"),
        (CAVITY, {"warp": "yes"}, "warp.* must be a finite number"),
        (CAVITY, {"warp": np.inf}, "warp.* must be a finite number"),
        (CAVITY, {"warp": True, "warp_by": 1}, "needs a vector field"),
        (CAVITY, {"warp_by": 0}, "Add warp=True"),
        (CAVITY, {"arrows": 1}, "pair of components"),
        (CAVITY, {"aspect": "wide"}, "aspect must be"),
        (point(box(1, 1), lambda x: x[:2]), {"warp": True}, "needs a vector field"),
        (point(BulkAndEdge(), None), {"component": [0, 2]}, "different meshes"),
    ],
)
def test_mistakes_are_named(source, options, message):
    with pytest.raises(ProblemError, match=message):
        drawn(source, **options)


def test_absurd_sizes_are_refused(tmp_path):
    for options in ({"rows": 10**6}, {"size": (1920, 1080)}):
        with pytest.raises(ProblemError, match="at most 1000 panels"), plot.figure(**options):
            pass
    with pytest.raises(ProblemError, match="dpi may be at most"):
        plot.movie(Branch((CAVITY,), "lam", "bound"), file=tmp_path / "a.gif", dpi=10**6)


@pytest.mark.render
def test_a_million_isosurfaces_are_refused():
    with pytest.raises(ProblemError, match="may be 256 isosurfaces"):
        drawn(point(box(1, 1, 1), lambda x: x[0]), levels=10**6)


@pytest.mark.slow
@pytest.mark.parametrize(("warp", "shift"), [(True, 1.0), ("auto", 0.1)])
def test_a_movie_has_one_frame_and_one_factor_for_all_shapes(warp, shift, tmp_path):
    square = box(1, 1, fields=VECTOR)
    points = [
        point(square, lambda x, a=a: [a + 0 * x[0], 0 * x[0]], parameters={"lam": a})
        for a in (0.0, 0.5, 1.0)
    ]
    look = {"cmap": "autumn", "limits": (5, 6), "colorbar": False}  # pure red
    plot.movie(Branch(tuple(points), "lam", "bound"), warp=warp, file=tmp_path / "a.gif", **look)
    with Image.open(tmp_path / "a.gif") as movie:
        frames = [np.array(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(movie)]
    red = [np.flatnonzero((abs(f - (255, 0, 0)).sum(axis=2) < 30).any(axis=0)) for f in frames]
    moved = [(columns[0] - red[0][0]) / np.ptp(columns) for columns in red]
    assert moved == pytest.approx([0, shift / 2, shift], abs=0.02)


def exported(source, folder):
    import pyvista

    paraview.write_series(Branch((source,), "lam", "bound"), [0], folder / "run.pvd")
    return pyvista.read(folder / "run.pvd")


@pytest.mark.render
def test_paraview_gets_each_field_whole(tmp_path):
    space = box(2, 2, fields=[((0,), (2,)), ((1,), ()), ((2,), (2, 2))])
    u = space.sample(lambda x: np.outer(np.arange(1, 8), x[0]))
    [grid] = exported(point(space, lambda x: u.reshape(9, 7).T, arrays={"mode0": -u}), tmp_path)
    x = grid.points[:, 0]
    assert grid.point_data.active_vectors_name == "field0"
    np.testing.assert_allclose(grid["field0"], np.outer(x, [1, 2, 0]))
    np.testing.assert_allclose(grid["mode0_field0"], np.outer(x, [-1, -2, 0]))
    np.testing.assert_allclose([grid["field1"], grid["u_2"]], [3 * x, 3 * x])
    np.testing.assert_allclose(grid["field2"], np.outer(x, [4, 5, 0, 6, 7, 0, 0, 0, 0]))


@pytest.mark.render
def test_paraview_gets_each_mesh_as_a_part(tmp_path):
    bulk, edge = exported(point(BulkAndEdge(), None), tmp_path)
    np.testing.assert_allclose(bulk["field0"], bulk.points)
    np.testing.assert_allclose([edge["field1"], edge["u_2"]], [7 + edge.points[:, 0]] * 2)


def test_the_factor_of_a_warp_leaves_the_title_no_wider():
    shear = point(box(2, 2, fields=VECTOR), lambda x: [0.2 * x[1], 0 * x[0]])
    plain, warped = (drawn(shear, warp=warp).get_title() for warp in (True, 3))
    assert warped.splitlines() == [*plain.splitlines(), "warp ×3"]


def test_the_numbers_under_a_narrow_domain_do_not_touch():
    ax = drawn(CAVITY, size=(3.5, 3))
    flat.frame(ax, np.array([(0, 0, 0), (1e-3, 5e-2, 0)]), [0, 1], None)
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(right.x0 - left.x1 > left.height for left, right in pairwise(boxes))
