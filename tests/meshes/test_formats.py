"""The files of other programs, and cells without middle nodes."""

import numpy as np
import pytest
from dolfinx import io, mesh
from mesh_files import assert_is_plate, edited, save_plate, tagged_sizes, written
from mesh_measures import COMM, cell_sizes, whole

from p2px import domains
from p2px.errors import ProblemError
from p2px.meshes.gmsh_model import gmsh_model
from p2px.parallel import on_root

pytestmark = [pytest.mark.gmsh, pytest.mark.parallel]
X = np.array([(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)], dtype=float)
QUADS, BOTTOM = np.array([(0, 1, 4, 3), (1, 2, 5, 4)]), np.array([(0, 1), (1, 2)])


def named_sizes(domain):
    """{name: (the size of its cells, that of its facets)}"""
    cells, facets = tagged_sizes(domain)
    return {
        name: (round(cells.get(tag, 0), 9), round(facets.get(tag, 0), 9))
        for name, tag in domain.names.items()
    }


def by_meshio(path, *blocks, x=X, **data):
    import meshio

    on_root(COMM, lambda: meshio.write(path, meshio.Mesh(x, list(blocks), **data)))
    return path


@pytest.mark.parametrize("suffix", ["inp", "unv"])
@pytest.mark.parametrize(("order", "quads"), [(1, False), (2, False), (1, True), (2, True)])
def test_named_groups_as_gmsh_exports_them(shared_path, suffix, order, quads):
    path = shared_path / f"a.{suffix}"
    save_plate(path, order=order, quads=quads, SecondOrderIncomplete=1, SaveGroupsOfNodes=1)
    domain = domains.read(path)
    assert sorted(named_sizes(domain).values()) == [(0, 2), (1, 0), (1, 0)]
    assert named_sizes(domain)["left"] == (1, 0)
    assert (domain.mesh.geometry.dim, whole(domain.mesh).shape.degree) == (2, order)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtk", {"order": 2}),
        ("a.vtk", {"binary": 1, "quads": True}),
        ("a.mesh", {"SaveElementTagType": 2}),
        ("a.msh", {"order": 2, "quads": True, "SecondOrderIncomplete": 1}),
    ],
)
def test_numbered_groups_as_gmsh_exports_them(shared_path, name, options):
    assert_is_plate(domains.read(save_plate(shared_path / name, **options)))


@pytest.mark.parametrize("suffix", ["msh", "inp", "vtk", "unv"])
@pytest.mark.parametrize("solid", [False, True])
def test_cells_without_middle_nodes_keep_their_curved_shape(shared_path, suffix, solid):
    def save():
        with gmsh_model() as gmsh:
            gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1) if solid else gmsh.model.occ.addRectangle(
                0, 0, 0, 1, 1
            )
            gmsh.model.occ.synchronize()
            gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
            gmsh.model.mesh.setTransfiniteAutomatic()
            for _, curve in gmsh.model.getEntities(1):
                gmsh.model.mesh.setTransfiniteCurve(curve, 3)
            gmsh.model.mesh.generate(2 + solid)
            gmsh.model.mesh.setOrder(2)
            labels, points, _ = gmsh.model.mesh.getNodes()
            for label, (x, y, z) in zip(labels, points.reshape(-1, 3), strict=True):
                gmsh.model.mesh.setNode(label, [x, y * (1 + x**2), z], [])
            gmsh.write(str(shared_path / f"a.{suffix}"))

    on_root(COMM, save)
    arrays = whole(domains.read(shared_path / f"a.{suffix}").mesh)
    assert cell_sizes(arrays).sum() == pytest.approx(4 / 3)
    x, y = arrays.x.T[:2]  # every node, old or new, is the image of one of a lattice
    np.testing.assert_allclose(4 * y / (1 + x**2), np.rint(4 * y / (1 + x**2)), atol=1e-12)
    assert len(x) == 5 ** (2 + solid)


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_sets_that_meshio_has_saved_keep_their_names(shared_path, suffix):
    sets = {"left": [[0], []], "right": [[1], []], "bottom": [[], [0, 1]]}
    sets = {name: [np.array(part, dtype=int) for part in parts] for name, parts in sets.items()}
    path = by_meshio(shared_path / f"a.{suffix}", ("quad", QUADS), ("line", BOTTOM), cell_sets=sets)
    assert named_sizes(domains.read(path)) == {"left": (1, 0), "right": (1, 0), "bottom": (0, 2)}


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_the_array_of_tags_can_be_named(shared_path, suffix, recwarn):
    arrays = {"owner": [[0, 0]], "material": [[5, 6]], "quality": [[0.5, 0.25]]}
    path = by_meshio(shared_path / f"a.{suffix}", ("quad", QUADS), cell_data=arrays)
    assert tagged_sizes(domains.read(path, tags="material"))[0] == pytest.approx({5: 1, 6: 1})
    domains.read(path)
    assert COMM.rank or "tags=NAME" in str(recwarn.pop(RuntimeWarning).message)
    with pytest.raises(ProblemError, match="Did you mean 'material'"):
        domains.read(path, tags="materail")


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_vtu_from_dolfinx(shared_path, cell):
    from mpi4py import MPI

    def save():
        solid = cell.endswith("hedron")
        create = mesh.create_unit_cube if solid else mesh.create_unit_square
        with io.VTKFile(MPI.COMM_SELF, shared_path / "a.pvd", "w") as file:
            file.write_mesh(create(MPI.COMM_SELF, *[2] * (2 + solid), mesh.CellType[cell]))

    on_root(COMM, save)
    [path] = shared_path.glob("*.vtu")
    assert cell_sizes(whole(domains.read(path).mesh)).sum() == pytest.approx(1)


def test_cells_that_meshio_would_skip_are_refused(shared_path):
    text = """# vtk DataFile Version 5.1\n\nASCII\nDATASET UNSTRUCTURED_GRID
        POINTS 5 double\n0 0 0 1 0 0 0 1 0 1 1 0 2 0 0
        CELLS 3 6\nOFFSETS vtktypeint64\n0 3 6\nCONNECTIVITY vtktypeint64\n0 1 2 1 3 2
        CELL_TYPES 2\n5 5\n"""
    square = domains.read(written(shared_path / "a.vtk", text))
    assert cell_sizes(whole(square.mesh)).sum() == pytest.approx(1)
    with pytest.raises(ProblemError, match="cannot read all its cells"):
        domains.read(written(shared_path / "b.vtk", text.replace("\n5 5", "\n5 6")))


def test_a_medit_file_keeps_all_its_digits(shared_path):
    text = """MeshVersionFormatted\n1\n# by hand\nDimension 2\nVertices 3
        0 0 1\n0.123456789012 0 1\n0 2 1\nTriangles\n1\n1 2 3 4\nEdges 1 3 1 9\nEnd"""
    cells, facets = tagged_sizes(domains.read(written(shared_path / "a.mesh", text)))
    assert (cells, facets) == (pytest.approx({4: 0.123456789012}, rel=1e-14), {9: 2})


CAE = """*Heading
** Job name: plate
*Part, name=Plate
*Node
 1, 0., 0.
 2, 1., 0.
** a comment among the nodes
 3, 2.D0, 0.
*Include, input=more nodes.inp
*Element, type=CPE4R
1, 1, 2, 5, 4
*element, type=cpe4h, elset="Right half"
2, 2, 3,
 6, 5
*Nset, nset=Steel
 1, 2, 4, 5
*Elset, elset=STEEL, generate
 1, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
 10., 0., 0.
*End Instance
*Node
 1, 7., 7., 0.
*Nset, nset=Reference
 1,
*Nset, nset=Clamp, instance=Plate-1
 1, 4
*Elset, elset=Clamp, instance=Plate-1
 1,
*Elset, elset=_Top_S3, internal, instance=Plate-1, generate
 1, 2, 1
*Surface, type=ELEMENT, name=Top
_Top_S3, S3
*Surface, name=End
Plate-1.2, S2
*End Assembly
*Node Output
U
"""


def test_a_deck_as_abaqus_cae_writes_it(shared_path):
    written(shared_path / "more nodes.inp", "*NODE\n4, 0, 3\n5, 1, 3\n6, 2, 3\n")
    domain = domains.read(written(shared_path / "a.inp", CAE))
    sizes = {"Steel": (3, 0), "Right half": (3, 0), "Clamp": (0, 3), "Top": (0, 2), "End": (0, 3)}
    assert named_sizes(domain) == sizes
    for name, tags, middle in [
        ("Right half", domain.cell_tags, (11.5, 1.5)),
        ("Clamp", domain.facet_tags, (10, 1.5)),
        ("End", domain.facet_tags, (12, 1.5)),
    ]:
        found = mesh.compute_midpoints(domain.mesh, tags.dim, tags.find(domain.names[name]))
        assert np.allclose(found[:, :2], middle)


@pytest.mark.parametrize("kind", ["C3D4", "C3D8R"])
def test_the_faces_of_abaqus_solids(shared_path, kind):
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    cube = [(*corner, z) for z in (0, 1) for corner in square]
    x = [cube[i] for i in (0, 1, 3, 4)] if kind == "C3D4" else cube
    # The planes of S1, S2, ..., by their normals and offsets.
    planes = {
        "C3D4": [(0, 0, 1, 0), (0, 1, 0, 0), (1, 1, 1, 1), (1, 0, 0, 0)],
        "C3D8R": [
            (0, 0, 1, 0),
            (0, 0, 1, 1),
            (0, 1, 0, 0),
            (1, 0, 0, 1),
            (0, 1, 0, 1),
            (1, 0, 0, 0),
        ],
    }[kind]
    lines = ["*NODE", *(f"{n}, {a}, {b}, {c}" for n, (a, b, c) in enumerate(x, 1))]
    lines += [f"*ELEMENT, TYPE={kind}", ",".join(map(str, [1, *range(1, len(x) + 1)]))]
    lines += [f"*SURFACE, NAME=S{n}\n1, S{n}" for n in range(1, len(planes) + 1)]
    domain = domains.read(written(shared_path / "a.inp", "\n".join(lines)))
    for n, (*normal, offset) in enumerate(planes, 1):
        facets = domain.facet_tags.find(domain.names[f"S{n}"])
        assert COMM.allreduce(len(facets)) == 1
        assert np.allclose(mesh.compute_midpoints(domain.mesh, 2, facets) @ normal, offset)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.inp", "*INCLUDE, INPUT=a.inp", "included again and again"),
        ("a.inp", "*INCLUDE, INPUT=b.inp", "b.inp, which is missing"),
        ("a.inp", "*PART\n*END PART\n*PART", "several parts"),
        ("a.inp", "*NODE\n1,0,0\n*NGEN\n1,9", "by a rule"),
        ("a.inp", "*NODE\n1,0,0\n*ELEMENT,TYPE=U7\n1,1", "type U7"),
        ("a.inp", "*NODE\n1,0,0\n*ELEMENT,TYPE=CPS3\n1,1,2,3", "damaged"),
        ("a.inp", "*ELSET,ELSET=A,GENERATE\n1,1000000000000,1", "over 1e8 members"),
        ("a.inp", "units lj", r"no \*NODE"),
        ("a.mesh", "MFEM mesh v1.0", "MFEM"),
        (
            "a.mesh",
            "MeshVersionFormatted 2\nDimension 2\nVertices 1000000000000\n0 0 0\nEnd",
            "damaged",
        ),
        (
            "a.msh",
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n2000000000\n$EndElements",
            "claims",
        ),
        ("a.unv", 'Printf("a script");', "no I-DEAS"),
        ("a.vtu", "<html/>", "damaged"),
        ("a.vtk", "", "is empty"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(shared_path, name, text, cause):
    with pytest.raises(ProblemError, match=cause):
        domains.read(written(shared_path / name, text))


@pytest.mark.parametrize("suffix", ["vtk", "mesh", "unv"])
@pytest.mark.parametrize("kept", [0.3, 0.7, 0.99])
def test_a_truncated_file_is_refused(shared_path, suffix, kept):
    path = save_plate(shared_path / f"a.{suffix}")
    with pytest.raises(ProblemError, match="again"):
        domains.read(edited(path, lambda text: text[: int(kept * len(text))], f"cut.{suffix}"))


@pytest.mark.parametrize("suffix", ["vtk", "mesh", "unv", "inp"])
@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_text_as_windows_saves_it(shared_path, suffix, encoding):
    path = save_plate(shared_path / f"a.{suffix}")
    clean = domains.read(path)
    resaved = edited(
        path,
        lambda text: text.decode().replace("\n", " \r\n").encode(encoding),
        f"B.{suffix.upper()}",
    )
    domain = domains.read(resaved)
    assert cell_sizes(whole(domain.mesh)).sum() == pytest.approx(2)
    assert (tagged_sizes(domain), domain.names) == (tagged_sizes(clean), clean.names)


@pytest.mark.parametrize("ending", [b"", b" 999"])
def test_an_element_that_lacks_a_node_is_refused(shared_path, ending):
    def spoil(text):
        return text.partition(b"\n$EndElements")[0].rpartition(b" ")[0] + ending + b"\n$EndElements"

    with pytest.raises(ProblemError, match="lacks a node"):
        domains.read(edited(save_plate(shared_path / "a.msh", version=2.2), spoil, "b.msh"))


def test_a_boundary_without_its_cells_is_reported(shared_path, recwarn):
    ring = ("line", [(0, 1), (1, 2), (2, 0)])
    domains.read(by_meshio(shared_path / "a.xdmf", ring, x=X[1:4], cell_data={"m": [[1, 1, 2]]}))
    assert COMM.rank or "only tagged curves" in str(recwarn.pop(RuntimeWarning).message)


def test_names_without_tags_are_reported(shared_path, recwarn):
    domain = domains.read(save_plate(shared_path / "a.msh", version=2.2, SaveAll=1))
    assert domain.names == {}
    assert COMM.rank or "Mesh.SaveAll = 0, or in format 4.1" in str(recwarn.pop().message)


@pytest.mark.parametrize("writer", ["meshio", "renumbered", "dolfinx"])
def test_a_file_of_facets_is_refused_alone_and_read_beside_its_cells(shared_path, writer):
    cells, facets = shared_path / "cells.xdmf", shared_path / "facets.xdmf"
    if writer == "dolfinx":
        plate = domains.read(save_plate(shared_path / "a.msh"))
        with io.XDMFFile(COMM, cells, "w") as file:
            file.write_mesh(plate.mesh)
            file.write_meshtags(plate.cell_tags, plate.mesh.geometry)
        with io.XDMFFile(COMM, facets, "w") as file:
            file.write_meshtags(plate.facet_tags, plate.mesh.geometry)
    else:
        by_meshio(cells, ("quad", QUADS), cell_data={"name_to_read": [[3, 4]]})
        x, lines = (X, BOTTOM) if writer == "meshio" else (X[::-1], 5 - BOTTOM)
        by_meshio(facets, ("line", lines), x=x, cell_data={"name_to_read": [[7, 7]]})
    with pytest.raises(ProblemError, match=r"facets.* Read the file that holds the cells"):
        domains.read(facets)
    assert_is_plate(domains.read(cells, facets=facets))
    with pytest.raises(ProblemError, match="holds no facets with tags"):
        domains.read(cells, facets=cells)


def test_the_skin_of_a_solid_is_refused_but_a_surface_is_read(shared_path):
    x = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0.2, 0.2, 0.2)])
    skin = ("triangle", [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)])
    with pytest.raises(ProblemError, match="only facets"):
        domains.read(by_meshio(shared_path / "a.xdmf", skin, x=x))
    surface = domains.read(by_meshio(shared_path / "b.xdmf", skin, x=x[:4])).mesh
    assert (surface.topology.dim, surface.geometry.dim) == (2, 3)


@pytest.mark.parametrize("storage", ["XML", "Binary", "HDF"])
def test_xdmf_with_flat_arrays(shared_path, storage):
    import h5py

    def item(name, values):
        values = np.ravel(values)
        kind = "Float" if values.dtype.kind == "f" else "Int"
        text = {"XML": " ".join(map(str, values)), "Binary": name, "HDF": f"{name}:/data"}[storage]
        if storage == "Binary":
            written(shared_path / name, b"head" + values.astype(f">{values.dtype.kind}4").tobytes())
        elif storage == "HDF" and COMM.rank == 0:
            with h5py.File(shared_path / name, "w") as file:
                file["data"] = values
        return f"""<DataItem Dimensions="{values.size}" Format="{storage}" NumberType="{kind}"
            Endian="Big" Seek="4">{text}</DataItem>"""

    text = f"""<Xdmf><Domain><Grid><Geometry GeometryType="XY">{item("x", X)}</Geometry>
        <Topology TopologyType="Quadrilateral" BaseOffset="1">{item("c", QUADS + 1)}</Topology>
        <Attribute Name="m" Center="Cell">{item("m", [3, 4])}</Attribute></Grid>
        <Grid><Topology TopologyType="Polyline" NodesPerElement="2">{item("f", BOTTOM)}</Topology>
        <Attribute Name="b" Center="Cell">{item("b", [7, 7])}</Attribute></Grid></Domain></Xdmf>"""
    assert_is_plate(domains.read(written(shared_path / "a.xdmf", text)))
    absurd = text.replace('Dimensions="12"', 'Dimensions="1000000000000 3"')
    with pytest.raises(ProblemError, match="too large"):
        domains.read(written(shared_path / "b.xdmf", absurd))


@pytest.mark.render
@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("dtype", ["int8", "uint16", "int32", "int64"])
@pytest.mark.parametrize("is_active", [True, False])
def test_a_legacy_file_as_vtk_itself_writes_it(shared_path, binary, dtype, is_active):
    import pyvista

    grid = pyvista.UnstructuredGrid({pyvista.CellType.QUAD: QUADS}, np.pad(X, [(0, 0), (0, 1)]))
    grid.cell_data.set_array(np.array([4, 9], dtype), "material")
    grid.set_active_scalars("material" if is_active else None)
    grid.point_data.active_normals = np.tile([0.0, 0.0, 1.0], (6, 1))
    on_root(COMM, lambda: grid.save(shared_path / "a.vtk", binary=binary))
    cells, _ = tagged_sizes(domains.read(shared_path / "a.vtk"))
    assert cells == pytest.approx({4: 1, 9: 1})


def test_curved_edges_as_meshio_writes_them_for_abaqus(shared_path):
    x = np.array([(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)], dtype=float)
    blocks = ("triangle6", [range(6)]), ("line3", [(0, 1, 3)])
    sets = {"bottom": [np.array([], int), np.array([0])]}
    domain = domains.read(by_meshio(shared_path / "a.inp", *blocks, x=x, cell_sets=sets))
    assert named_sizes(domain) == {"bottom": (0, 2)}


def strip_deck(cells):
    """Twenty squares in a row, of which the first few are listed."""
    nodes = [f"{n + 1}, {n // 2}, {n % 2}" for n in range(42)]
    squares = [f"{n}, {2 * n - 1}, {2 * n + 1}, {2 * n + 2}, {2 * n}" for n in range(1, cells + 1)]
    return "\n".join(["*NODE", *nodes, "*ELEMENT, TYPE=CPS4", *squares, ""])


@pytest.mark.parametrize(
    ("text", "sign"),
    [
        (strip_deck(10), "20 of its 42 nodes are unused"),
        (strip_deck(19)[:-1], "breaks off"),
        (strip_deck(20) + "*ELSET, ELSET=Steel\n10, 11, 1", "breaks off"),
    ],
    ids=["between lines", "within an element", "within a set"],
)
def test_an_abaqus_file_that_seems_cut_short_is_reported(shared_path, recwarn, text, sign):
    domains.read(written(shared_path / "cut.inp", text))
    assert COMM.bcast(sign in str(recwarn.pop(RuntimeWarning).message) if recwarn else False)
    domains.read(written(shared_path / "whole.inp", strip_deck(20)))
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]
