"""What programs write beside the plainest form of each format. Sizes are those of the drawing."""

import h5py
import numpy as np
import pytest
import vtk
from dialects import MIXES, as_meshio, assert_is_the_body, body, write_inp, write_msh
from scipy.io import netcdf_file
from vtkmodules.util.numpy_support import numpy_to_vtk

from melt_adjoint import InputError
from melt_adjoint.readers.meshes.cell_list import sizes
from melt_adjoint.readers.meshes.exodus import read_exodus
from melt_adjoint.readers.meshes.read import read_cell_list
from melt_adjoint.readers.meshes.simplices import simplices
from melt_adjoint.readers.meshes.vtu import read_vtu
from melt_adjoint.readers.meshes.xdmf import read_xdmf


def measured(mesh):
    """The whole size, and that of each region and each boundary, by name or else by number."""

    def by_label(parts, names):
        labels = {number: name for name, number in names.items()}
        return {labels.get(n, n): round(sizes(mesh.points[rows]).sum(), 9) for n, rows in parts}

    regions = [(number, mesh.cells[cells]) for number, cells in mesh.regions.items()]
    return (
        round(sizes(mesh.points[mesh.cells]).sum(), 9),
        by_label(regions, mesh.region_names),
        by_label(mesh.facets.items(), mesh.boundary_names),
    )


def written(folder, text, name="a.inp"):
    (folder / name).write_text(text)
    mesh, source = read_cell_list(folder / name)
    assert not source.notes
    return measured(mesh)


# Two cells, of areas 3 and 7. The left edge is 2 long, the right 5 and the bottom 1.5 + 2.
NODES = "*Node\n1,0,0\n2,1.5,0\n3,3.5,0\n4,0,2\n5,1.5,2\n6,3.5,5\n"
CELLS = "*Element, type=DC2D4\n1,1,2,5,4\n2,2,3,6,5\n"
ASSEMBLY = "*End Part\n*Assembly\n*Instance, name=P-1, part=P\n*End Instance\n"


def test_abaqus_names_that_a_part_and_the_assembly_share(tmp_path):
    part = "*Elset, elset=Set-1\n1\n*Elset, elset=Both\n1,2\n*Surface, name=Surf-1\n1, S4\n"
    rest = "*Elset, elset=SET-1, instance=P-1\n2\n*Elset, elset=Both\nP-1.Both\n"
    rest += "*Nset, nset=Surf-1, instance=P-1\n3,6\n"
    assert written(tmp_path, f"*Part, name=P\n{NODES}{CELLS}{part}{ASSEMBLY}{rest}")[1:] == (
        {"P-1.Set-1": 3, "SET-1": 7, "Both": 10},
        {"P-1.Surf-1": 2, "Surf-1": 5},
    )


@pytest.mark.parametrize(
    ("name", "regions"),
    [
        ("_Picked, internal", {"Steel": 3, "Wax": 7}),
        ("Steel", {"Steel": 3, "Wax": 7}),
        ("Wax", {"Wax": 3, "Steel": 3, "material.Wax": 7}),
    ],
)
def test_abaqus_sections_are_regions_by_their_material(tmp_path, name, regions):
    sections = f"*Solid Section, elset={name}, material=Steel\n,\n*Elset, elset={name}\n1\n"
    sections += "*Elset, elset=_b, internal\n2\n*Solid Section, material=Wax,\n elset=_b\n"
    assert written(tmp_path, f"*Part, name=P\n{NODES}{CELLS}{sections}{ASSEMBLY}")[1] == regions


@pytest.mark.parametrize(
    ("kind", "label", "length"),
    [("S4", "S3", 2), ("S4R", "S4", 5), ("DS4", "E2", 5), ("M3D4", "S6", 2), ("CPS4", "S2", 5)],
)
def test_a_shell_has_two_faces_before_its_edges_in_calculix(tmp_path, kind, label, length):
    text = f"{NODES}{CELLS.replace('DC2D4', kind)}*Surface, name=edge\n2, {label}\n"
    assert written(tmp_path, text)[2] == {"edge": length}


@pytest.mark.parametrize(
    "text",
    [
        f"{CELLS}{NODES}*Elset, elset=a\n2\n",
        f"*Elset, elset=a\n2\n{NODES}{CELLS}",
        f"{NODES}{CELLS}*Elset,\n elset=a,\n** A comment\n generate\n2, 9\n",
        f"{NODES}{CELLS}*Elset, elset=b, internal\n2\n*Elset, elset=a,\nb\n",
        f"*Part, name=P\n{NODES}{CELLS}*Elset, elset=a\n2\n*End Part\n",
        f"{NODES}7,1,0\n*Element, type=CPS4\n1,1,2,5,4,7,0,\n2,2,3,\n6,5\n*Elset, elset=a\n2\n",
    ],
)
@pytest.mark.parametrize("name", ["a.inp", "all.msh"])
def test_abaqus_in_any_order_and_under_any_ending(tmp_path, text, name):
    assert written(tmp_path, text, name) == (10, {"a": 7}, {})


@pytest.mark.parametrize("seed", range(len(MIXES)))
def test_the_cards_of_a_deck_may_be_shuffled(tmp_path, seed):
    write_inp(path := tmp_path / "a.inp", body(MIXES[seed], seed))
    cards = path.read_text().replace("** A comment\n", "").split("*")[1:]
    path.write_text("".join(f"*{card}" for card in np.random.default_rng(seed).permutation(cards)))
    assert_is_the_body(read_cell_list(path)[0])


def test_quadrilaterals_that_are_called_triangles_get_a_warning(tmp_path):
    (tmp_path / "a.inp").write_text(NODES + CELLS.replace("DC2D4", "DC2D3") + "3,1,5,4\n")
    assert "check the type" in read_cell_list(tmp_path / "a.inp")[1].notes[0]


def test_two_groups_of_one_name_are_told_apart(tmp_path):
    write_msh(path := tmp_path / "a.msh", body(("quad", "quad")))
    path.write_text(path.read_text().replace("right", "left"))
    mesh, source = read_cell_list(path)
    assert_is_the_body(mesh, ("near", "far", "left.3", "left.4"))
    assert "'left.3', 'left.4'" in source.notes[0]


def exodus(path, points, blocks, side_sets=None, node_sets=None):
    """Each is by its number. Everything counts from 1, as in the file."""
    arrays, kinds = {"coord": np.transpose(points).astype(float)}, {}
    for at, (kind, rows) in enumerate(blocks.values(), 1):
        arrays[f"connect{at}"], kinds[f"connect{at}"] = rows, kind
    for at, entries in enumerate((side_sets or {}).values(), 1):
        arrays[f"elem_ss{at}"], arrays[f"side_ss{at}"] = np.transpose(entries)
    for at, nodes in enumerate((node_sets or {}).values(), 1):
        arrays[f"node_ns{at}"] = nodes
    numbers = {"eb": blocks, "ss": side_sets, "ns": node_sets}
    arrays |= {f"{kind}_prop1": list(own) for kind, own in numbers.items() if own}
    with netcdf_file(path, "w") as file:
        for name, values in arrays.items():
            axes = [f"{name}_{axis}" for axis in range(np.ndim(values))]
            for axis, length in zip(axes, np.shape(values), strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(name, "f8" if name == "coord" else "i4", axes)
            variable[:], variable.elem_type = values, kinds.get(name, "none")
    source = read_exodus(path)
    return measured(simplices(source))[2], source.notes


TRAPEZIUM = [(0, 0), (9, 0), (6, 4), (0, 4)]  # Its sides are 9, 5, 6 and 4 long.


def test_exodus_sets_of_each_kind_keep_their_numbers_where_they_can(tmp_path):
    blocks = {1: ("QUAD4", [[1, 2, 3, 4]]), 5: ("BAR2", [[2, 3]])}
    side_sets = {1: [(1, 1)], 5: [(1, 4)], 7: [(2, 1)]}
    node_sets = {1: [1, 4], 2: [3, 4], 5: [4, 1]}
    found, notes = exodus(tmp_path / "a.exo", TRAPEZIUM, blocks, side_sets, node_sets)
    assert found == {1: 9, "nodes_1": 4, 2: 6, 5: 4, "block_5": 5, 7: 5}
    assert ["goes by 'nodes_1'" in note for note in notes] == [True]


@pytest.mark.parametrize(
    ("axes", "kind", "entries", "length", "is_sure"),
    [
        (2, "TRI3", [(2, 3)], 4, True),
        (3, "TRISHELL3", [(1, 3)], 9, True),
        (3, "TRI3", [(1, 3), (1, 4)], 14, True),
        (3, "TRI3", [(1, 3)], 9, True),  # Counted from 1, this would be the diagonal.
        (3, "TRI3", [(2, 3)], 4, True),  # And this, counted from 3.
        (3, "TRI3", [(1, 1), (2, 2)], 15, True),
        (3, "TRI3", [(3, 3)], 3, False),
    ],
)
def test_the_sides_of_exodus_triangles(tmp_path, axes, kind, entries, length, is_sure):
    points = np.c_[[*TRAPEZIUM, (20, 0), (23, 0), (20, 4)], np.zeros(7)][:, :axes]
    blocks = {1: (kind, [[1, 2, 3], [1, 3, 4], [5, 6, 7]])}
    found, notes = exodus(tmp_path / "a.exo", points, blocks, {1: entries})
    assert (found, not notes) == ({1: length}, is_sure)


def test_the_face_of_a_shell_on_a_solid_is_a_boundary(tmp_path):
    points = [(0, 0, 0), (3, 0, 0), (0, 4, 0), (0, 0, 1)]
    blocks = {1: ("TETRA", [[1, 2, 3, 4]]), 2: ("TRISHELL3", [[1, 2, 3]])}
    assert exodus(tmp_path / "a.exo", points, blocks, {9: [(2, 1)]}) == ({2: 6, 9: 6}, [])


def saved(path, data, **settings):
    writer = vtk.vtkDataSetWriter() if path.suffix == ".vtk" else vtk.vtkXMLDataSetWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    writer.Write()
    return path


def through(kind, data):
    step = kind()
    step.SetInputData(data)
    step.Update()
    return step.GetOutput()


def image(depth=2):
    """A box of 3 by 1, by 1 if it has depth. The part 5 is a third of it, and 8 the rest."""
    data = vtk.vtkImageData()
    data.SetDimensions(4, 3, depth + 1)
    data.SetSpacing(1, 0.5, 0.5)
    parts = numpy_to_vtk(np.tile([5, 8, 8], data.GetNumberOfCells() // 3).astype("i4"), deep=True)
    parts.SetName("part")
    data.GetCellData().SetScalars(parts)
    return data


@pytest.mark.parametrize("depth", [0, 2])
@pytest.mark.parametrize(
    ("step", "settings"),
    [
        (vtk.vtkPassThrough, {}),
        (vtk.vtkImageDataToPointSet, {"DataMode": 0}),
        (vtk.vtkAppendFilter, {"CompressorType": vtk.vtkXMLWriter.LZ4}),
        (vtk.vtkDataSetTriangleFilter, {"EncodeAppendedData": 0}),
    ],
)
def test_each_kind_of_grid_that_vtk_writes(tmp_path, depth, step, settings):
    data = through(step, image(depth))
    for path in (
        saved(tmp_path / "a.vtu", data, **settings),
        saved(tmp_path / "text.vtk", data, FileVersion=42),
        saved(tmp_path / "binary.vtk", data, FileType=vtk.VTK_BINARY),
    ):
        assert measured(simplices(read_vtu(path))) == (3, {5: 1, 8: 2}, {})


def test_vtk_cells_of_higher_order_and_hidden_ones(tmp_path):
    data = through(
        vtk.vtkLinearToQuadraticCellsFilter, through(vtk.vtkDataSetTriangleFilter, image())
    )
    assert measured(simplices(read_vtu(saved(tmp_path / "a.vtu", data))))[0] == 3
    data = through(vtk.vtkImageDataToPointSet, image(0))
    data.BlankCell(0)
    assert measured(simplices(read_vtu(saved(tmp_path / "a.vts", data))))[1] == {5: 0.5, 8: 2}


POLYGONS = """# vtk DataFile Version 3.0
An L, a square made of a strip, and a line along the bottom
ASCII
DATASET POLYDATA
POINTS 8 double
0 0 0  2 0 0  2 1 0  1 1 0  1 2 0  0 2 0  3 0 0  3 1 0
LINES 1 4
3 0 1 6
POLYGONS 1 7
6 0 1 2 3 4 5
TRIANGLE_STRIPS 1 5
4 1 6 2 7
CELL_DATA 3
SCALARS part int
LOOKUP_TABLE default
7 2 3
"""


def test_vtk_polygons_strips_and_polylines(tmp_path):
    assert written(tmp_path, POLYGONS, "a.txt") == (4, {2: 3, 3: 1}, {7: 3})


def test_vtk_pieces_are_joined(tmp_path):
    text = saved(tmp_path / "a.vtu", through(vtk.vtkAppendFilter, image(0)), DataMode=0).read_text()
    (other := image(0)).SetOrigin(3, 0, 0)
    second = saved(tmp_path / "b.vtu", through(vtk.vtkAppendFilter, other), DataMode=0).read_text()
    piece = second[second.index("<Piece") : second.index("</UnstructuredGrid>")]
    (tmp_path / "a.vtu").write_text(text.replace("</Piece>", f"</Piece>{piece}"))
    assert measured(simplices(read_vtu(tmp_path / "a.vtu"))) == (6, {5: 2, 8: 4}, {})


@pytest.mark.parametrize("name", ["a.vtk", "a.vtu"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("share", [0.3, 0.7, 0.95])
def test_a_cut_vtk_file_is_refused(tmp_path, name, binary, share):
    as_meshio(body(("tetra", "tetra")), "tags").write(path := tmp_path / name, binary=binary)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="is damaged"):
        read_vtu(path)


def item(values, more=""):
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" {more}>{text}</DataItem>'


def element(tag, kind, *items, more=""):
    return f'<{tag} {tag}Type="{kind}" {more}>{"".join(items)}</{tag}>'


QUAD = element("Topology", "Quadrilateral", item([[0, 1, 2, 3]]))
PLANE = element("Geometry", "XY", item(TRAPEZIUM))
SERIES = '<DataItem Format="HDF" Dimensions="2 4 2">&heavy;:/series</DataItem>'
BINARY = '<DataItem Format="Binary" Dimensions="8" Endian="Big" Seek="3">a.bin</DataItem>'
SLAB = f'<DataItem ItemType="HyperSlab">{item([1, 0, 0, 1, 1, 1, 1, 4, 2])}{SERIES}</DataItem>'


def xdmf(folder, grid):
    with h5py.File(folder / "a.h5", "w") as file:
        file["series"] = [np.zeros((4, 2)), TRAPEZIUM]
    (folder / "a.bin").write_bytes(b"xyz" + np.array(TRAPEZIUM, ">f4").tobytes())
    (folder / "a.xdmf").write_text(
        '<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [<!ENTITY heavy "a.h5">]>'
        f"<Xdmf><Domain>{PLANE}<Grid>{grid}</Grid></Domain></Xdmf>"
    )
    return measured(simplices(read_xdmf(folder / "a.xdmf")))


@pytest.mark.parametrize(
    "grid",
    [
        element("Topology", "Triangle", item([1, 2, 3, 1, 3, 4]), more='BaseOffset="1"') + PLANE,
        element("Topology", "Mixed", item([4, 1, 2, 3, 3, 3, 1, 3, 4]), more='BaseOffset="1"'),
        element("Topology", "Quadrilateral", item([0, 1, 3, 2]), more='Order="0 1 3 2"') + PLANE,
        element("Topology", "Quad_8", item([0, 1, 2, 3, 0, 0, 0, 0])) + PLANE,
        QUAD + element("Geometry", "X_Y_Z", *map(item, [*np.transpose(TRAPEZIUM), [2] * 4])),
        QUAD + '<Geometry Reference="XML">/Xdmf/Domain/Geometry[1]</Geometry>',
        QUAD + element("Geometry", "XY", SLAB),
        QUAD
        + element("Geometry", "XY", SERIES.replace("series", "series|1 0 0:1 1 1:1 4 2:2 4 2")),
        QUAD + element("Geometry", "XY", BINARY),
        element("Topology", "2DSMesh", more='Dimensions="2 2"')
        + element("Geometry", "XY", item(np.array(TRAPEZIUM)[[0, 1, 3, 2]])),
    ],
)
def test_each_way_that_xdmf_gives_a_mesh(tmp_path, grid):
    assert xdmf(tmp_path, grid) == (30, {}, {})


@pytest.mark.parametrize("kind", ["3DCoRectMesh", "3DRectMesh"])
def test_xdmf_grids_by_their_axes_agree_with_vtk(tmp_path, kind):
    axes = element("Geometry", "VXVYVZ", item([3, 4, 6, 9]), item([0, 1, 3]), item([1, 2]))
    steps = element("Geometry", "ORIGIN_DXDYDZ", item([1, 2, 3]), item([0.5, 1, 4]))
    parts = f'<Attribute Name="p" Center="Cell">{item([[[5, 8, 8], [5, 5, 8]]], "DataType=|Int|")}'
    grid = element("Topology", kind, more='Dimensions="2 3 4"') + (steps if "Co" in kind else axes)
    found = xdmf(tmp_path, grid + parts.replace("|", '"') + "</Attribute>")
    reader = vtk.vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "a.xdmf"))
    reader.Update()
    other = read_vtu(saved(tmp_path / "a.vtk", reader.GetOutputDataObject(0)))
    assert found == measured(simplices(other))
    assert np.array_equal(read_xdmf(tmp_path / "a.xdmf").points, other.points)
