"""Each format gives the same body, as a cell list. Damage gives a result or an InputError."""

import contextlib
import re
import sys

import meshio
import numpy as np
import pytest
from dialects import (
    BRICK,
    MIXES,
    as_meshio,
    assert_is_the_body,
    body,
    write_exodus,
    write_inp,
    write_med,
    write_msh,
    write_sets,
)
from hypothesis import given, settings, strategies as st
from support import ROOT, execute, long

from melt_adjoint import InputError
from melt_adjoint.readers.meshes.abaqus import read_abaqus
from melt_adjoint.readers.meshes.cell_list import sizes
from melt_adjoint.readers.meshes.exodus import read_exodus
from melt_adjoint.readers.meshes.med import read_med
from melt_adjoint.readers.meshes.msh import parse_msh
from melt_adjoint.readers.meshes.read import read_cell_list
from melt_adjoint.readers.meshes.simplices import simplices
from melt_adjoint.readers.meshes.source import RawMesh
from melt_adjoint.readers.meshes.vtu import read_vtu
from melt_adjoint.readers.meshes.xdmf import read_xdmf

BODIES = st.builds(
    body, st.sampled_from(MIXES), st.integers(0, 99), st.integers(1, 2), st.sampled_from([0, 0.15])
)
ENDS = st.sampled_from(["surface", "nodes"])
BRICKS = body(("hexahedron", "hexahedron"))
SOME = settings(max_examples=30)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("meshes")


def read(path, **options):
    mesh, source = read_cell_list(path, **options)
    assert not source.notes
    return mesh


def options(**strategies):
    return st.fixed_dictionaries(strategies)


YES_OR_NO = st.booleans()


@SOME
@given(
    BODIES,
    options(quadratic=YES_OR_NO, parametric=YES_OR_NO, newline=st.sampled_from(["\n", "\r\n"])),
)
def test_gmsh(folder, known, dialect):
    write_msh(folder / "a.msh", known, **dialect)
    assert_is_the_body(read(folder / "a.msh"))


@SOME
@given(
    BODIES,
    options(quadratic=YES_OR_NO, ends=ENDS, instance=YES_OR_NO, include=YES_OR_NO, lower=YES_OR_NO),
)
def test_abaqus(folder, known, dialect):
    write_inp(folder / "a.inp", known, **dialect)
    assert_is_the_body(mesh := read(folder / "a.inp"))
    assert (list(mesh.region_names), list(mesh.boundary_names)) == (
        ["near", "far"],
        ["left", "right"],
    )


@SOME
@given(BODIES, options(quadratic=YES_OR_NO, ends=ENDS, classic=YES_OR_NO))
def test_exodus(folder, known, dialect):
    write_exodus(folder / "a.exo", known, **dialect)
    assert_is_the_body(mesh := simplices(read_exodus(folder / "a.exo")))
    assert_is_the_body(mesh, (10, 20, 7, 8))


@SOME
@given(BODIES)
def test_med(folder, known):
    write_med(folder / "a.med", known)
    assert_is_the_body(mesh := simplices(read_med(folder / "a.med")))
    assert len(mesh.regions[mesh.region_names["all"]]) == len(mesh.cells)


@SOME
@given(
    BODIES,
    st.sampled_from(
        [
            ("a.vtu", read_vtu, {"compression": "lzma"}),
            ("a.vtu", read_vtu, {"binary": False}),
            ("a.vtk", read_vtu, {}),
            ("a.xdmf", read_xdmf, {}),
            ("a.xdmf", read_xdmf, {"data_format": "XML"}),
        ]
    ),
)
def test_vtu_and_xdmf(folder, known, dialect):
    name, reader, written = dialect
    as_meshio(known, "tags").write(folder / name, **written)
    assert_is_the_body(simplices(reader(folder / name)), (1, 2, 3, 4))
    write_sets(folder / name, known, **written)
    assert_is_the_body(simplices(reader(folder / name)))


def test_sets_as_meshio_joins_them(folder):
    count = len(BRICKS.halves[0][1])
    meshio.Mesh(
        BRICKS.points,
        [("hexahedron", np.concatenate([rows for _, rows in BRICKS.halves]))],
        cell_sets={"near": [np.arange(count)], "far": [count + np.arange(count)]},
        point_sets={name: BRICKS.nodes(name) for name in ("left", "right")},
    ).write(folder / "joined.vtu")
    assert_is_the_body(read(folder / "joined.vtu"))


def item(values, kind=""):
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" {kind}>{text}</DataItem>'


def test_xdmf_with_a_grid_of_tags_and_with_sets(folder):
    known, whole = body(("triangle", "triangle")), 'NumberType="Int"'
    cells = np.concatenate([rows for _, rows in known.halves])
    edges = known.blocks()[2][1]
    (
        folder / "grids.xdmf"
    ).write_text(f"""<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
    <Grid Name="mesh"><Topology TopologyType="triangle">{item(cells, whole)}</Topology>
    <Geometry GeometryType="XY">{item(known.points[:, :2])}</Geometry>
    <Set Name="near" SetType="Cell">{item(range(8), whole)}</Set>
    <Set Name="far" SetType="Cell">{item(range(8, 16), whole)}</Set>
    <Set Name="right" SetType="Node">{item(known.nodes("right"), whole)}</Set></Grid>
    <Grid Name="tags"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
    <Topology TopologyType="PolyLine">{item(edges, whole)}</Topology>
    <Attribute Name="tags" Center="Cell">{item([[5], [5]])}</Attribute></Grid></Domain></Xdmf>""")
    assert_is_the_body(simplices(read_xdmf(folder / "grids.xdmf")), ("near", "far", 5, "right"))


def test_two_arrays_need_the_key_that_chooses(folder):
    mesh = as_meshio(BRICKS, "tags")
    mesh.cell_data["zone"] = [tags + 4 for tags in mesh.cell_data["tags"]]
    mesh.write(path := folder / "two.vtu")
    with pytest.raises(InputError, match=r"tags, zone\. Name one as mesh\.groups"):
        read_vtu(path)
    with pytest.raises(InputError, match="Did you mean 'zone'"):
        read_vtu(path, "zones")
    assert_is_the_body(simplices(read_vtu(path, "zone")), (5, 6, 7, 8))


@pytest.mark.parametrize(
    ("name", "write"), [("b.MED", write_med), long("b.e", write_exodus), long("b.xmf", write_sets)]
)
def test_a_child_reads_the_file_or_says_that_it_is_cut(tmp_path, name, write):
    write(path := tmp_path / name, BRICKS)
    assert_is_the_body(read(path))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match=f"{name} is damaged.*Export the mesh again"):
        read(path)


def test_the_numbering_of_a_file_does_not_change_the_split(folder):
    found = []
    for seed in (1, 2):
        write_msh(folder / "a.msh", body(("wedge", "pyramid"), seed))
        mesh = read(folder / "a.msh")
        found.append(np.unique(mesh.points[mesh.cells].mean(axis=1), axis=0))
    assert np.array_equal(*found)


def test_bricks_give_no_obtuse_tetrahedra(folder):
    write_msh(folder / "a.msh", BRICKS)
    mesh = read(folder / "a.msh")
    gradients = mesh.gradients(np.arange(len(mesh.cells)))
    assert np.triu(gradients @ gradients.transpose(0, 2, 1), 1).max() < 1e-12


def made_of(points, **shapes):
    source = RawMesh(np.array(points, dtype=float))
    for shape, rows in shapes.items():
        source.add(shape, rows)
    return simplices(source)


@pytest.mark.parametrize("turn", range(4))
def test_a_dart_is_split_inside_itself(turn):
    points = np.array([0, 2 + 1j, 3j, 1 + 1j]) * 1j**turn
    mesh = made_of(np.c_[points.real, points.imag], quadrilateral=[[0, 1, 2, 3]])
    assert sizes(mesh.points[mesh.cells]).sum() == pytest.approx(1.5)


def test_a_brick_that_is_collapsed_to_a_prism():
    points = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))]
    mesh = made_of(points, hexahedron=[[0, 1, 2, 2, 3, 4, 5, 5]])
    assert sizes(mesh.points[mesh.cells]) == pytest.approx([1 / 6] * 3)


def test_a_dented_brick_gets_a_point_inside():
    points = np.array(BRICK, dtype=float)
    points[[1, 4]] = (0.75, 0, 0.25), (0.5, 0.5, 0.5)
    mesh = made_of(points, hexahedron=[range(8)])
    assert (len(mesh.points), len(mesh.sides.outer)) == (9, 12)


def test_a_sliver_on_the_outside_is_no_second_part():
    points = [(0, 0), (2, 0), (1, 1e-8), (1, 1), (1, -1)]
    assert len(made_of(points, triangle=[[0, 1, 2], [0, 2, 3], [2, 1, 3]]).cells) == 3
    assert len(made_of(points, triangle=[[0, 1, 2], [0, 1, 4]]).cells) == 2


def two_bricks(dimension, shift, size=1.0):
    corners = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)])
    corners = np.r_[corners, corners + np.array([0, 0, 1])] if dimension == 3 else corners
    corners = corners[: 2**dimension, :dimension]
    shape = ("line", "quadrilateral", "hexahedron")[dimension - 1]
    points = np.r_[corners, size * corners + np.array(shift[:dimension])]
    return made_of(points, **{shape: np.arange(len(points)).reshape(2, -1)})


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("shift", "size", "words"),
    [
        ((1, 0, 0), 1, "touch at x = 1"),
        ((1, 0.3, 0.2), 1, "touch at x = 1"),
        ((1, 0.9, 0.9), 1, "touch at x = 1"),
        ((1 + 1e-7, 0.1, 0.1), 0.2, "touch at x = 1"),
        ((0.5, 0, 0), 1, "overlap at x = "),
        ((0.2, 0.2, 0.2), 0.1, "overlap at x = 0.[23]"),
        ((0, 0, 0), 1, "overlap at x = "),
    ],
)
def test_parts_that_are_not_joined_are_refused_with_the_place(dimension, shift, size, words):
    with pytest.raises(InputError, match=words):
        two_bricks(dimension, shift, size)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_parts_with_a_narrow_gap_are_two_bodies(dimension):
    mesh = two_bricks(dimension, (1.001, 0.3, 0))
    assert sizes(mesh.points[mesh.cells]).sum() == pytest.approx(2)


def test_a_hanging_node_and_a_fold():
    points = [(0, 0), (1, 0), (1, 2), (1, 1), (2, 1), (0.5, 0.5)]
    with pytest.raises(InputError, match="touch at x = 1"):
        made_of(points, triangle=[[0, 1, 2], [1, 3, 4], [3, 2, 4]])
    with pytest.raises(InputError, match="overlap at x = 1, y = 1"):
        made_of(points, triangle=[[0, 1, 2], [1, 2, 5]])


def test_the_faces_of_a_body_alone_are_refused_for_that():
    with pytest.raises(InputError, match=r"only those of a surface.*give the volume one too"):
        made_of([(0, 0, 0), (0, 1, 0), (0, 0, 1)], triangle=[[0, 1, 2]])


def test_nul_bytes_that_pad_a_file_or_a_name_do_no_harm(folder):
    write_msh(path := folder / "a.msh", BRICKS)
    path.write_bytes(path.read_bytes().replace(b'left"', b'left\0"') + b"\0" * 99)
    assert_is_the_body(read(path))


TILE = """*Part, name=Tile
*Node
1, 0, 0
2, 1, 0
3, 1, 1
4, 0, 1
*Element, type=DCAX4, elset=all
1, 1, 2, 3, 4
*Surface, name=skin
all,
*End Part
*Instance, name=A, part=Tile
*End Instance
*Instance, name=B, part=Tile
3, 0, 0
3, 0, 0, 3, 0, 1, 90
*End Instance
*Surface, name=foot
B.1, S1
"""


def test_instances_are_moved_and_turned(folder):
    (folder / "tiles.inp").write_text(TILE)
    mesh, source = read_cell_list(folder / "tiles.inp")
    assert source.is_axisymmetric
    assert sorted(mesh.region_names) == ["A", "A.all", "B", "B.all"]
    foot = mesh.points[mesh.facets[mesh.boundary_names["foot"]]]
    assert foot.ravel() == pytest.approx([3, 0, 3, 1])
    assert sizes(mesh.points[mesh.facets[mesh.boundary_names["B.skin"]]]).sum() == pytest.approx(4)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("B.1, S1", "B.1, S5", "face S5"),
        ("B.1, S1", "C.1, S1", "SURFACE at line 18.*'C' is missing"),
        ("DCAX4", "U7", "type U7"),
        ("*Element", "*Ngen\n1, 4\n*Element", "NGEN at line 7"),
        ("*End Part", "*Include, input=tiles.inp", "includes itself"),
        ("*End Part", "*Include, input=none.inp", "line 11.*does not exist"),
    ],
)
def test_abaqus_refusals(folder, old, new, words):
    (folder / "tiles.inp").write_text(TILE.replace(old, new))
    with pytest.raises(InputError, match=words):
        read(folder / "tiles.inp")


WORDS = [b"", b"0", b"-1", b"1", b"3", b"9" * 9, b"9" * 30, b"1e308", b"nan", b"\0", b"\n", b"*"]
EDITS = st.lists(
    st.tuples(st.integers(0, 10**6), st.sampled_from(WORDS) | st.binary(max_size=8)),
    min_size=1,
    max_size=3,
)


def edited(data, edits):
    words = re.split(rb"([\s,=])", data)
    for at, word in edits:
        words[at * 7919 % len(words)] = word
    return b"".join(words)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("examples", [100, long(3000)])
def test_fuzz(folder, examples):
    write_msh(folder / "f.msh", body(("wedge", "pyramid"), count=1), parametric=True)
    write_inp(folder / "f.inp", body(("quad", "triangle"), count=1), instance=True)
    gmsh = [p.read_bytes() for p in [folder / "f.msh", *sorted(ROOT.glob("tests/meshes/wall-*"))]]
    abaqus = [(folder / "f.inp").read_bytes(), TILE.encode()]

    @settings(max_examples=examples, deadline=5_000)
    @given(st.sampled_from(gmsh), st.sampled_from(abaqus), EDITS)
    def attempt(msh, inp, edits):
        with contextlib.suppress(InputError):
            simplices(parse_msh(edited(msh, edits)))
        (folder / "f.inp").write_bytes(edited(inp, edits))
        with contextlib.suppress(InputError):
            simplices(read_abaqus(folder / "f.inp"))

    attempt()


def test_the_readers_load_no_library_until_they_are_used():
    script = (
        "import sys, melt_adjoint.readers.meshes.child, melt_adjoint.readers.meshes.drawing\n"
        "from melt_adjoint.readers.meshes import exodus, med, vtu, xdmf\n"
        "assert not {'vtkmodules', 'gmsh', 'h5py', 'firedrake'} & set(sys.modules)"
    )
    execute([sys.executable, "-c", script])
