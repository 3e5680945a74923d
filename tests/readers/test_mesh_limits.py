"""A file that is small on disk and huge inside is refused before it has done the work."""

import zlib
from functools import partial

import h5py
import meshio
import numpy as np
import pytest
from dialects import body, write_exodus, write_med, write_sets
from support import long

from melt_adjoint import InputError
from melt_adjoint.readers.meshes.exodus import read_exodus
from melt_adjoint.readers.meshes.med import read_med
from melt_adjoint.readers.meshes.read import read_cell_list
from melt_adjoint.readers.meshes.simplices import simplices
from melt_adjoint.readers.meshes.vtu import read_vtu
from melt_adjoint.readers.meshes.xdmf import read_xdmf

BRICKS = body(("hexahedron", "hexahedron"))
UNPACKS = r"above the limit of 2\d\d MB for its size"
MEMORY = r"more than the limit of 0\.\d+ GB"


@pytest.mark.parametrize(
    "layout",
    [
        {"shape": (10**10,), "compression": "gzip"},
        {"shape": (10**8,), "compression": "gzip"},
        {"shape": (10**6,), "chunks": (1,)},
        {"shape": (3,), "maxshape": (None,), "chunks": (10**8,), "compression": "gzip"},
    ],
)
@pytest.mark.parametrize(
    ("name", "write", "reader", "array"),
    [
        ("c.exo", partial(write_exodus, classic=False), read_exodus, "coordx"),
        ("c.med", write_med, read_med, "ENS_MAA/mesh/" + "-0000000000000000001" * 2 + "/NOE/COO"),
        ("c.xdmf", write_sets, read_xdmf, "data0"),
    ],
)
def test_hdf5_arrays_and_their_chunks(tmp_path, name, write, reader, array, layout):
    write(path := tmp_path / name, BRICKS)
    with h5py.File(path.with_suffix(".h5") if reader is read_xdmf else path, "r+") as file:
        del file[array]
        file.create_dataset(array, dtype="f8", **layout)
    with pytest.raises(InputError, match=UNPACKS):
        reader(path)


def zeros(count):
    """As zlib packs them, without its end. Each part stands alone, so it is packed only once."""
    packer = zlib.compressobj()
    first, other = (packer.compress(bytes(10**7)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in "12")
    return first + other * (count // 10**7 - 1)


@pytest.mark.validation
def test_an_hdf5_chunk_that_is_larger_than_it_says(tmp_path):
    write_exodus(path := tmp_path / "a.exo", BRICKS, classic=False)
    with h5py.File(path, "r+") as file:
        file["coordx"].id.write_direct_chunk((0,), zeros(4 * 10**9))
    with pytest.raises(InputError, match=r"is damaged|more than the limit"):
        read_cell_list(path)


@pytest.mark.parametrize(
    ("points", "blocks", "words"),
    [(1, 1, "is damaged"), (10**7, 100, UNPACKS), (10**9, 10**4, MEMORY)],
)
def test_a_vtu_file_of_packed_zeros(tmp_path, points, blocks, words):
    size = 24 * points // blocks
    block = zlib.compress(bytes(size)) if points > 1 else zeros(2 * 10**9)
    blocks = min(blocks, 100)
    (tmp_path / "a.vts").write_bytes(
        f"""<VTKFile type="StructuredGrid" compressor="vtkZLibDataCompressor"
        byte_order="LittleEndian"><StructuredGrid WholeExtent="1 {points} 0 0 0 0">
        <Piece Extent="1 {points} 0 0 0 0"><Points><DataArray type="Float64" format="appended"
        NumberOfComponents="3" offset="0"/></Points></Piece></StructuredGrid>
        <AppendedData encoding="raw">_""".encode()
        + np.array([blocks, size, size, *[len(block)] * blocks], "<u4").tobytes()
        + block * blocks
        + b"\n</AppendedData></VTKFile>"
    )
    with pytest.raises(InputError, match=words):
        read_cell_list(tmp_path / "a.vts")


def test_one_cell_a_million_times(tmp_path):
    cells = [("triangle", np.tile([0, 1, 2], (10**6, 1)))]
    meshio.Mesh(np.eye(3) * [1, 1, 0], cells).write(tmp_path / "a.vtu")
    with pytest.raises(InputError, match="1,000,000 times on only 3 nodes"):
        simplices(read_vtu(tmp_path / "a.vtu"))


COUNT = 5_000
LINE = "*Node\n" + "".join(f"{n},{n}\n" for n in range(1, COUNT + 2))
LINE += "*Element, type=DC1D2, elset=all\n" + "".join(f"{n},{n},{n + 1}\n" for n in range(1, COUNT))
INSTANCE = "*Instance, name=I, part=P\n*End Instance\n"
LEGACY = "# vtk DataFile Version 3.0\nhuge\nASCII\nDATASET "
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
LAUGHS = f'<!DOCTYPE a [<!ENTITY e0 "1 1 1 ">{LAUGHS}]>'
GRID = '<Xdmf><Domain><Grid><Topology Type="3DCoRectMesh" Dimensions="999 999 999"/><Geometry/>'
GROUPS = f"""$MeshFormat\n4.1 0 8\n$EndMeshFormat
$Entities\n0 1 0 0\n1 0 0 0 1 0 0 {COUNT} {" ".join(map(str, range(1, COUNT + 1)))} 0\n$EndEntities
$Nodes\n1 2 1 2\n1 1 0 2\n1 2 0 0 0 1 0 0\n$EndNodes
$Elements\n1 {COUNT} 1 {COUNT}\n1 1 1 {COUNT}\n{"1 1 2 " * COUNT}\n$EndElements"""
TEXTS = {
    "ranges.inp": (LINE + "*Nset, nset=a, generate\n" + "1, 999999999999\n" * COUNT, UNPACKS),
    "sets.inp": (LINE + "*Elset, elset=a\n" + "all\n" * COUNT, UNPACKS),
    "instances.inp": (f"*Part, name=P\n{LINE}*End Part\n{INSTANCE * 1000}", UNPACKS),
    "stacked.inp": (f"*Part, name=P\n{LINE}*End Part\n{INSTANCE * 100}", "in one place"),
    "includes.inp": ("*Include, input=lines.txt\n" * 150, UNPACKS),
    "groups.msh": (GROUPS, UNPACKS),
    "count.msh": (GROUPS.replace("1 1 0 2\n", f"1 1 0 {10**15}\n"), "do not add up"),
    "points.vtk": (f"{LEGACY}UNSTRUCTURED_GRID\nPOINTS {10**9} double\n0 0 0\n", "damaged|memory"),
    "grid.vtk": (
        f"{LEGACY}STRUCTURED_POINTS\nDIMENSIONS 999 999 999\nORIGIN 0 0 0\nSPACING 1 1 1\n",
        UNPACKS,
    ),
    "grid.xdmf": (f"{GRID}</Grid></Domain></Xdmf>", UNPACKS),
    "entities.xdmf": (f"{LAUGHS}<Xdmf>&e12;</Xdmf>", "is damaged"),
    "entities.vtu": (f'{LAUGHS}<VTKFile type="UnstructuredGrid">&e12;</VTKFile>', "is damaged"),
}


@pytest.mark.parametrize("name", [long(n) if n.startswith("entities") else n for n in TEXTS])
def test_a_few_lines_that_ask_for_much(tmp_path, name):
    (tmp_path / "lines.txt").write_text("1\n" * 50_000)
    (tmp_path / name).write_text(TEXTS[name][0])
    with pytest.raises(InputError, match=TEXTS[name][1]):
        read_cell_list(tmp_path / name)
