"""Series for ParaView: a .pvd file that lists one .vtu file for each point."""

import re
import zlib
from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
from numpy.typing import NDArray

from p2px.plot.output import replacing
from p2px.results.branch import Branch
from p2px.results.point import Point
from p2px.results.snapshot import Snapshot
from p2px.results.trajectory import Trajectory

_CELL_TYPES = {
    "interval": 3,
    "triangle": 5,
    "quadrilateral": 9,
    "tetrahedron": 10,
    "hexahedron": 12,
}
_SOLIDS = {  # the neighbours of the first vertex, and the vertices of the mirror image
    "tetrahedron": ([1, 2, 3], [1, 0, 2, 3]),
    "hexahedron": ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3]),
}
_NUMBER_TYPES = {"<f8": "Float64", "<i8": "Int64", "u1": "UInt8"}
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_series(branch: Branch, indices: Sequence[int], file: Path) -> None:
    """Write these points of a loaded branch. ParaView's time is their index, or "t"."""
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    space, mesh = None, []
    for index in indices:
        point = branch[index]
        snapshot = point._state.snapshot()
        if point._state.space is not space:
            space, mesh = point._state.space, _mesh(snapshot)
        name = f"{file.stem}/{file.stem}_{index:06d}.vtu"
        _write(_grid(point, index, snapshot, mesh), file.parent / name)
        time = point["t"] if isinstance(branch, Trajectory) else index
        SubElement(collection, "DataSet", timestep=repr(float(time)), part="0", file=name)
    _write(root, file)


def _grid(point: Point, index: int, snapshot: Snapshot, mesh: list[Element]) -> Element:
    root = Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
    )
    grid = SubElement(root, "UnstructuredGrid")
    unstable = np.nan if point.unstable is None else point.unstable
    numbers = {**point.parameters, **point.outputs, "point": index, "unstable": unstable}
    SubElement(grid, "FieldData").extend(
        _array(_NOT_IN_XML.sub(" ", name), np.array([value]), "<f8")
        for name, value in numbers.items()
    )
    sizes = {"NumberOfPoints": str(len(snapshot.points)), "NumberOfCells": str(len(snapshot.cells))}
    piece = SubElement(grid, "Piece", sizes)
    piece.extend(mesh)
    fields = {"u": snapshot.values}
    for name in point._state.arrays:
        if re.fullmatch(r"mode\d+", name):
            fields[name] = point._state.snapshot(name).values
    data = SubElement(piece, "PointData")
    for name, values in fields.items():
        if values.shape[1] == 1:
            data.append(_array(name, values, "<f8"))
        else:  # one array for each component, since ParaView contours only scalars
            data.extend(_array(f"{name}_{i}", part, "<f8") for i, part in enumerate(values.T))
    data.set("Scalars", data[0].attrib["Name"])
    return root


def _mesh(snapshot: Snapshot) -> list[Element]:
    count, corners = snapshot.cells.shape
    points, cells = Element("Points"), Element("Cells")
    points.append(_array("Points", snapshot.points, "<f8"))
    cells.append(_array("connectivity", _right_handed(snapshot).ravel(), "<i8"))
    cells.append(_array("offsets", corners * np.arange(1, count + 1), "<i8"))
    cells.append(_array("types", np.full(count, _CELL_TYPES[snapshot.cell_type]), "u1"))
    return [points, cells]


def _right_handed(snapshot: Snapshot) -> NDArray[np.int64]:
    """DOLFINx's cells come in both orientations, whose volumes would cancel in VTK's integrals."""
    if snapshot.cell_type not in _SOLIDS:
        return snapshot.cells
    neighbours, mirrored = _SOLIDS[snapshot.cell_type]
    edges = snapshot.points[snapshot.cells[:, neighbours]] - snapshot.points[snapshot.cells[:, :1]]
    return np.where(np.linalg.det(edges)[:, None] < 0, snapshot.cells[:, mirrored], snapshot.cells)


def _array(name: str, values: NDArray[Any], dtype: str) -> Element:
    raw = values.astype(dtype).tobytes()
    packed = zlib.compress(raw, level=1)
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8")  # all in one block
    array = Element(
        "DataArray",
        type=_NUMBER_TYPES[dtype],
        Name=name,
        NumberOfTuples=str(len(values)),
        NumberOfComponents=str(values.size // len(values)),
        format="binary",
    )
    array.text = (b64encode(header.tobytes()) + b64encode(packed)).decode()
    return array


def _write(root: Element, file: Path) -> None:
    with replacing(file) as draft:
        ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
