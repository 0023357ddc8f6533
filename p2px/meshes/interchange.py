"""Reading VTK's and Medit's files through meshio."""

import io
import re
import warnings
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from p2px.errors import ProblemError
from p2px.meshes import files
from p2px.meshes.arrays import MeshArrays
from p2px.meshes.blocks import Block, check_not_facets, join, tag_array

_CELLS = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "pixel": "quadrilateral",
    "tetra": "tetrahedron",
}
_POLYGONS = {3: "triangle", 4: "quadrilateral"}
_SIZED_TYPES = {  # of whole numbers, as VTK writes them into a legacy file
    b"char": b"int8",
    b"signed_char": b"int8",
    b"unsigned_char": b"uint8",
    b"short": b"int16",
    b"unsigned_short": b"uint16",
    b"int": b"int32",
    b"vtkIdType": b"int32",
    b"unsigned_int": b"uint32",
    b"long": b"int64",
    b"unsigned_long": b"uint64",
}
_ARRAY_HEADING = re.compile(
    rb"^((?:SCALARS|VECTORS|TENSORS) \S+ |\S+ \d+ \d+ )(%b)(?=[ \d]*$)" % b"|".join(_SIZED_TYPES),
    re.MULTILINE,
)


def parse(content: bytes, module: str, suffix: str) -> Any:
    """The `meshio.Mesh` that this module of meshio finds in the content."""
    try:
        import meshio
    except ImportError as error:
        raise ProblemError("this format needs meshio: pip install meshio") from error

    # `meshio.read` would end the process if the file is damaged.
    with TemporaryDirectory() as folder, redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, f"mesh{suffix}")
        copy.write_bytes(content)
        try:
            return getattr(meshio, module).read(str(copy))
        except Exception as error:  # its parsers let through whatever they run into
            reason = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
            raise ProblemError(
                f"it is damaged, or is no {suffix} file that meshio reads ({reason}). Save it "
                "again, as an unstructured mesh of low order, or as .msh."
            ) from error


def blocks_of(mesh: Any) -> list[Block]:
    """The blocks of a `meshio.Mesh`, without tags and in VTK's order of nodes."""
    blocks = []
    for cells in mesh.cells:
        kind = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        if kind == "polyhedron":
            raise ProblemError("its cells are general polyhedra. Use tetrahedra or hexahedra.")
        nodes = np.asarray(cells.data, dtype=np.int64)
        name = _POLYGONS.get(nodes.shape[1], kind) if kind == "polygon" else _CELLS.get(kind, kind)
        blocks.append(Block(name, cells.dim, nodes[:, [0, 1, 3, 2]] if kind == "pixel" else nodes))
    return blocks


def read_vtk(path: Path, tags: str | None = None) -> MeshArrays:
    """The mesh in a .vtu or legacy .vtk file, tagged by an array of whole numbers on its cells."""
    content, suffix, is_new = path.read_bytes(), path.suffix.lower(), 0
    if suffix == ".vtu":
        # Version 2 has changed only the order of nodes in curved hexahedra, but meshio refuses it.
        newer = rb"""(<VTKFile[^>]*\sversion=["'])2\.[1-9]"""
        content, is_new = re.subn(newer, rb"\g<1>1.0", files.xml(content), count=1)
    else:
        content = files.without_mark(content).lstrip() + b"\n"  # gmsh leaves out the last one
        lines = files.lines(content[:1000])
        if len(lines) > 2 and "BINARY" not in (line.strip().upper() for line in lines[2:5]):
            # Empty lines stay, since one may be the title, and one ends each block of metadata.
            content = "\n".join(map(str.strip, files.lines(content))).encode()
        content = _in_meshios_words(content)
    mesh = parse(content, suffix[1:], suffix)
    blocks = blocks_of(mesh)
    lagrange = (cells.data for cells in mesh.cells if cells.type == "VTK_LAGRANGE_HEXAHEDRON")
    if not is_new and any(nodes.shape[1] > 8 for nodes in lagrange):
        raise ProblemError(
            "the order of nodes in its Lagrange hexahedra depends on the version of VTK. Save it "
            "as .vtu with a recent ParaView, or as .xdmf."
        )
    stated = re.findall(rb"""(?:NumberOfCells\s*=\s*["']|\nCELL_TYPES)\s*(\d+)""", content)
    if stated and sum(map(int, stated)) != sum(len(block.nodes) for block in blocks):
        raise ProblemError(
            "meshio cannot read all its cells: some are voxels, strips or polylines, or it has "
            "several pieces. In ParaView, apply Merge Blocks and Tetrahedralize, and save that."
        )
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    names = {
        name: int(pair.flat[0])
        for name, pair in mesh.field_data.items()
        if pair.size == 2 and pair.dtype.kind in "iu"  # gmsh's tag and dimension
    }
    if (chosen := tag_array(arrays, tags)) is not None:
        values = arrays[chosen].ravel().astype(np.int64)
        sets = chosen.split("-")  # meshio's name for the array that numbers its sets
        if len(sets) == values.max() + 1 and (len(sets) > 1 or values.min() == -1):
            names |= {name: number for number, name in enumerate(sets)}
        parts = np.split(values, np.cumsum([len(block.nodes) for block in blocks])[:-1])
        blocks += [
            replace(block, nodes=block.nodes[part >= 0], tags=part[part >= 0])
            for block, part in zip(blocks, parts, strict=True)
        ]
    x = np.asarray(mesh.points, dtype=np.float64)
    check_not_facets(x, blocks, "Save the cells in the same file.")
    return replace(join(x, blocks, "vtk"), names=names)


def _in_meshios_words(legacy: bytes) -> bytes:
    """meshio knows no normals. In format 5 it lacks C's types, and takes "int" for 64 bits."""
    legacy = re.sub(rb"\nNORMALS(?= \S+ (float|double)\n)", b"\nVECTORS", legacy)
    if not legacy.startswith(b"# vtk DataFile Version 5"):
        return legacy
    return _ARRAY_HEADING.sub(lambda found: found[1] + b"vtktype" + _SIZED_TYPES[found[2]], legacy)


def read_medit(path: Path) -> MeshArrays:
    """The mesh in a file of Medit, Mmg or FreeFEM, tagged by its references."""
    words = re.sub(rb"#.*", b"", files.plain_text(path.read_bytes()))
    header = re.match(rb"\s*MeshVersionFormatted\s+\d\s", words)
    if header is None:
        raise ProblemError(
            "it does not begin with MeshVersionFormatted, as Medit's format does. Other formats "
            "that are named .mesh, such as MFEM's, have to be converted to .vtu or .msh."
        )
    if re.search(rb"^[A-Z][a-z]+[PQ]\d", words, re.MULTILINE):
        raise ProblemError("meshio reads no curved cells in this format. Save it as .msh or .vtu.")
    if not re.search(rb"\bEnd\b", words):
        raise ProblemError("it is cut short, since it lacks the word End. Save it again.")
    # meshio wants each keyword and each count on a line of its own, and would round the
    # coordinates of version 1 to single precision.
    body = re.sub(rb"\b([A-Za-z]{3,})\s+(\d+)\s+", rb"\n\1\n\2\n", words[header.end() :])
    mesh = parse(b"MeshVersionFormatted 2\n" + body, "medit", ".mesh")
    pairs = zip(blocks_of(mesh), mesh.cell_data["medit:ref"], strict=True)
    x, blocks = mesh.points, [replace(block, tags=references) for block, references in pairs]
    check_not_facets(x, blocks, "Save the cells in the same file.")
    return join(x, blocks, "vtk")
