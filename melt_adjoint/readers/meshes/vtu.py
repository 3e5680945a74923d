"""Read a mesh in any of VTK's formats, old or XML, structured or not, through VTK itself."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .allowance import EXPORT, Allowance
from .cell_list import Integers
from .marks import Grid, add_grid, check_wanted
from .source import SHAPES, RawMesh

# By a word in the name of VTK's class. The corners of a cell of higher order come first.
_SHAPES = {
    "Vertex": "point",
    "Line$|Edge|Curve": "line",
    "Triangle$": "triangle",
    "Quad$|Quadrilateral|Pixel": "quadrilateral",
    "Tetra": "tetrahedron",
    "Pyramid": "pyramid",
    "Wedge": "prism",
    "Hexahedron|Voxel": "hexahedron",
}
_IN_ROWS = [0, 1, 3, 2, 4, 5, 7, 6]  # A pixel's or a voxel's corners do not go round it.
_COMPOSITES = {"vtkPolyLine": "line", "vtkPolygon": "triangle", "vtkTriangleStrip": "triangle"}
_CELL_BYTES = 100  # What a cell of a structured grid takes once it is written out.


def read_vtu(path: Path, groups: str | None = None) -> RawMesh:
    allowance = Allowance(path)
    data = _unstructured(_load(path), allowance)
    points = _numbers(data.GetPoints().GetData()).astype(float)
    grid = Grid(
        list(_blocks(data)),
        data.GetNumberOfCells(),
        _arrays(data.GetCellData()),
        _arrays(data.GetPointData()),
    )
    source = RawMesh(points, allowance=allowance)
    for name, entry in _arrays(data.GetFieldData()).items():
        if entry.size == 2 and entry.dtype.kind in "iu":  # A Gmsh name's number and dimension.
            source.names[int(entry.flat[1]), int(entry.flat[0])] = name
    check_wanted(groups, [grid])
    add_grid(source, grid, groups)
    if path.read_bytes().count(b"<Piece ") > 1:
        source.merge_points()
    return source


def _load(path: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOLegacy import vtkGenericDataObjectReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    with path.open("rb") as file:
        is_legacy = file.read(100).lstrip().startswith(b"#")
    reader: Any = vtkGenericDataObjectReader() if is_legacy else vtkXMLGenericDataObjectReader()
    if is_legacy:
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.SetFileName(str(path))
    # VTK raises nothing. It reports, and hands over what it has; of a cut file, only by a warning.
    window, usual, complaints = vtkStringOutputWindow(), vtkOutputWindow.GetInstance(), []
    for event in ("ErrorEvent", "WarningEvent")[: 1 + is_legacy]:
        window.AddObserver(event, lambda *_: complaints.append(True))  # type: ignore[arg-type]
    vtkOutputWindow.SetInstance(window)
    try:
        reader.Update()
    finally:
        vtkOutputWindow.SetInstance(usual)
    if complaints or reader.GetOutput() is None:
        first = window.GetOutput().strip().partition("\n\n")[0]
        words = re.sub(r".*\n(\w+ \(0x\w+\): )?", "", first, count=1)[:200].strip(" .\n")
        raise InputError(f"is damaged, or is no VTK file. VTK says: {words}. {EXPORT}")
    return reader.GetOutput()


def _unstructured(data: Any, allowance: Allowance) -> Any:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if not data.IsA("vtkDataSet") or not data.GetNumberOfCells() or not data.GetNumberOfPoints():
        raise InputError("has no cells, or is a collection of meshes. Save it as one grid.")
    allowance.spend(1024 * data.GetActualMemorySize())
    if data.IsA("vtkUnstructuredGrid"):
        return data
    allowance.spend(_CELL_BYTES * abs(data.GetNumberOfCells()))
    join = vtkAppendFilter()
    join.SetOutputPointsPrecision(join.DOUBLE_PRECISION)
    join.AddInputData(data)
    join.Update()
    return join.GetOutput()


def _blocks(data: Any) -> Iterator[tuple[str, Integers, Integers]]:
    from vtkmodules.vtkCommonDataModel import vtkGenericCell

    nodes = _numbers(data.GetCells().GetConnectivityArray())
    offsets = _numbers(data.GetCells().GetOffsetsArray())
    types = np.fromiter(map(data.GetCellType, range(len(offsets) - 1)), np.uint8)
    if ((nodes < 0) | (nodes >= data.GetNumberOfPoints())).any():
        raise InputError(f"is damaged: an element lacks a node. {EXPORT}")
    for kind in np.unique(types[types > 0]).tolist():  # A hidden cell is of type 0.
        cells, sample = np.flatnonzero(types == kind), vtkGenericCell()
        sample.SetCellType(kind)
        name = sample.GetRepresentativeCell().GetClassName()
        if name == "vtkPolygon":  # Split here, a face might not match its cell's.
            for shape, count in (("triangle", 3), ("quadrilateral", 4)):
                own = offsets[cells + 1] - offsets[cells] == count
                yield shape, nodes[offsets[cells[own], None] + np.arange(count)], cells[own]
                cells = cells[~own]
        if name in _COMPOSITES:
            yield _pieces(data, cells, _COMPOSITES[name])
            continue
        shape = next((shape for word, shape in _SHAPES.items() if re.search(word, name)), "")
        if not shape:
            raise InputError(
                f"has cells of type {name[3:]}, which are not supported. Split them first, as "
                "ParaView's Tetrahedralize does."
            )
        count = SHAPES[shape][1]
        if (offsets[cells + 1] - offsets[cells] < count).any():
            raise InputError(f"is damaged: an element lacks a node. {EXPORT}")
        order = _IN_ROWS[:count] if name in ("vtkPixel", "vtkVoxel") else range(count)
        yield shape, nodes[offsets[cells, None] + np.array(order)], cells


def _pieces(data: Any, cells: Integers, shape: str) -> tuple[str, Integers, Integers]:
    from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints

    ids, count, nodes, owners = vtkIdList(), SHAPES[shape][1], list[int](), list[int]()
    for cell in cells.tolist():
        if not data.GetCell(cell).Triangulate(0, ids, vtkPoints()):
            raise InputError(f"has a polygon that cannot be split: cell {cell}. Mesh it again.")
        nodes += map(ids.GetId, range(ids.GetNumberOfIds()))
        owners += [cell] * (ids.GetNumberOfIds() // count)
    return shape, np.array(nodes, np.int64).reshape(-1, count), np.array(owners, np.int64)


def _arrays(fields: Any) -> dict[str, Any]:
    arrays = map(fields.GetArray, range(fields.GetNumberOfArrays()))
    return {str(array.GetName()): _numbers(array) for array in arrays if array is not None}


def _numbers(array: Any) -> Any:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if array.IsA("vtkBitArray"):
        return np.fromiter(map(array.GetValue, range(array.GetNumberOfValues())), np.int8)
    return np.asarray(vtk_to_numpy(array))
