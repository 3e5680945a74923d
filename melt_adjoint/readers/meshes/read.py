"""From a mesh file or a drawing to a `Domain` with named boundaries and regions."""

import codecs
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...errors import InputError, UnreadableFile, warn_about
from ...physics.domain import Domain
from ...physics.fields import number
from ...ranks import Ranks
from ..text import read_bytes
from .abaqus import read_abaqus
from .allowance import MOST_BYTES, Allowance
from .box import check_memory, memory_at_hand, most_nodes
from .cell_list import CellList
from .child import in_child
from .domains import to_domain
from .drawing import mesh_drawing
from .exodus import read_exodus
from .med import read_med
from .msh import parse_msh
from .script import DRAWINGS
from .simplices import are_corners, simplices
from .source import RawMesh
from .vtu import read_vtu
from .xdmf import read_xdmf

_LARGEST_LIKELY_SIDE = 5.0  # Metres.
_WITH_SETS = {".med": read_med, ".mmed": read_med, ".rmed": read_med}
_WITH_SETS |= dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), read_exodus)
_WITH_ARRAYS = dict.fromkeys((".vtu", ".vtk", ".vts", ".vtr", ".vti", ".vtp"), read_vtu)
_WITH_ARRAYS |= dict.fromkeys((".xdmf", ".xmf"), read_xdmf)
# How a file starts tells more than its ending: CalculiX's meshes end in .msh, as Gmsh's do.
_STARTS = {
    rb"\$MeshFormat": ".msh",
    rb"\*": ".inp",
    rb"# vtk |(<[?!][^>]*>\s*)*<VTKFile": ".vtu",
    rb"(<[?!][^>]*>\s*)*<Xdmf": ".xdmf",
    rb"CDF[\x01\x02\x05]": ".exo",
}


def read_mesh(
    path: str | os.PathLike[str],
    *,
    scale: float = 1.0,
    axisymmetric: bool = False,
    cell_size: float | None = None,
    groups: str | None = None,
) -> Domain:
    """Read a Gmsh, Abaqus, MED, Exodus, VTK or XDMF mesh, or mesh a ``.geo`` or STEP file.

    Args:
        path: The file. Its start, or else its ending, tells the format.
        scale: Multiplies every coordinate.
        axisymmetric: Whether x is the radius of a body of revolution.
        cell_size: The size of a drawing's cells, after scaling.
        groups: The array of a VTK or XDMF file that numbers its parts.

    Returns:
        A `Domain` with the file's boundaries and regions.
    """
    return read_with_files(Path(path), scale, axisymmetric, cell_size, groups)[0]


def read_gmsh(
    path: str | os.PathLike[str], *, scale: float = 1.0, axisymmetric: bool = False
) -> Domain:
    """Read a Gmsh mesh, as `read_mesh` does.

    Args:
        path: The file.
        scale: Multiplies every coordinate.
        axisymmetric: Whether x is the radius of a body of revolution.

    Returns:
        A `Domain` with the file's physical names.
    """
    return read_mesh(path, scale=scale, axisymmetric=axisymmetric)


def read_with_files(
    path: Path,
    scale: float,
    axisymmetric: bool,
    cell_size: float | None,
    groups: str | None,
    comm: MPI.Comm = fd.COMM_WORLD,
    *,
    spherical: bool = False,
    read: Callable[[], tuple[CellList, RawMesh]] | None = None,
) -> tuple[Domain, list[Path]]:
    """Also returns the other files that it refers to. ``read`` stands in for `read_cell_list`."""
    scale = number(scale, "mesh.scale", 0, above=True)
    if cell_size is not None:
        cell_size = number(cell_size, "mesh.cell_size", 0, above=True)
    ranks, found = Ranks(comm), []

    def load() -> tuple[list[str], list[Path]]:
        mesh, source = read() if read else read_cell_list(path, scale, cell_size, groups)
        found.append(mesh)
        if source.is_axisymmetric and not axisymmetric:
            source.notes.append(
                "has axisymmetric elements, but is read as a plane. Set mesh.axisymmetric = true."
            )
        return source.notes, source.files

    notes, files = ranks.on_root(load)
    for note in notes:
        warn_about("mesh.file", f"{path} {note}", stacklevel=3)
    return to_domain(found.pop, ranks, axisymmetric=axisymmetric, spherical=spherical), files


def read_cell_list(
    path: Path,
    scale: float = 1.0,
    cell_size: float | None = None,
    groups: str | None = None,
    constants: Mapping[str, float] | None = None,
) -> tuple[CellList, RawMesh]:
    data = read_bytes(path, MOST_BYTES)
    try:
        source = _read(path, data, scale, cell_size, groups, constants)
        if source.dimension:
            check_memory(are_corners(source).sum(), source.dimension, "is too large")
        mesh = simplices(source)
    except UnreadableFile:
        raise
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    return replace(mesh, points=mesh.points * scale), source


def _read(
    path: Path,
    data: bytes,
    scale: float,
    cell_size: float | None,
    groups: str | None,
    constants: Mapping[str, float] | None,
) -> RawMesh:
    start = data[:1000].removeprefix(codecs.BOM_UTF8).lstrip()
    ending = next((e for mark, e in _STARTS.items() if re.match(mark, start)), path.suffix.lower())
    whole_path, memory = path.absolute(), memory_at_hand()
    if groups is not None and ending not in _WITH_ARRAYS:
        raise InputError("names its own parts. Remove mesh.groups, which is for VTK and XDMF.")
    if ending in (".geo", *DRAWINGS):
        most = {dimension: most_nodes(dimension) for dimension in (1, 2, 3)}
        return in_child(
            partial(mesh_drawing, whole_path, cell_size, scale, most, constants), memory
        )
    if cell_size is not None:
        raise InputError("is a mesh already. Remove mesh.cell_size, which is for .geo and STEP.")
    if ending in _WITH_SETS:
        return in_child(partial(_WITH_SETS[ending], whole_path), memory)
    if ending in _WITH_ARRAYS:
        return in_child(partial(_WITH_ARRAYS[ending], whole_path, groups), memory)
    return read_abaqus(path) if ending == ".inp" else parse_msh(data, Allowance(path))


def warn_if_millimetres(domain: Domain, file: str | None) -> None:
    longest = float(np.max(domain.box[1] - domain.box[0]))
    is_step = Path(file or "").suffix.lower() in (".step", ".stp")
    if longest > _LARGEST_LIKELY_SIDE or is_step:
        cause = "but STEP is read in" if longest <= _LARGEST_LIKELY_SIDE else "which looks like"
        mend = "If so, set mesh.scale = 1e-3; if not, mesh.scale = 1 silences this."
        warn_about("mesh", f"it is {longest:g} m across, {cause} millimetres. {mend}")
