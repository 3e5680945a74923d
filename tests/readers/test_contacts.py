"""The gaps between regions, against resistances in series, in plain Firedrake forms."""

import itertools
import math

import firedrake as fd
import numpy as np
import pytest
from support import ROOT, long, on_two_ranks

from melt_adjoint import Domain, InputError, read_gmsh, with_contacts
from melt_adjoint.ranks import Ranks
from melt_adjoint.readers.meshes.cell_list import CellList, sizes
from melt_adjoint.readers.meshes.domains import to_cell_list, to_domain
from melt_adjoint.readers.meshes.gaps import open_gaps


def grid(dimension, count, region_at, origin=0.0):
    """A unit cube of simplices. Its sides are numbered as those of Firedrake's are."""
    shape = (count + 1,) * dimension
    nodes = np.array(list(np.ndindex(shape)))
    steps = np.eye(dimension, dtype=int)
    paths = [
        np.cumsum([0 * steps[0], *steps[list(order)]], axis=0)
        for order in itertools.permutations(range(dimension))
    ]
    walks = np.array([start + path for start in np.ndindex((count,) * dimension) for path in paths])
    cells = np.ravel_multi_index(tuple(walks.transpose(2, 0, 1)), shape)
    points = nodes / count
    numbers = np.array([region_at(*centre) for centre in points[cells].mean(axis=1)])
    sides = CellList(points, cells).sides.vertices
    facets = {
        2 * axis + end + 1: sides[(points[sides, axis] == end).all(axis=1)]
        for axis in range(dimension)
        for end in (0, 1)
    }
    regions = {int(n): np.flatnonzero(numbers == n) for n in np.unique(numbers)}
    points[:, 0] += origin
    return CellList(points, cells, regions, facets, {"a": 1, "b": 2}, {"left": 1})


def domain_of(mesh, axisymmetric=False):
    return to_domain(lambda: mesh, Ranks(fd.COMM_WORLD), axisymmetric=axisymmetric)


def halves(x, *_):
    return 1 if x < 0.5 else 2


def three(x, y, *_):
    return 1 if x < 0.5 else 2 if y < 0.5 else 3


def heat_flow(domain, conductivities, conductances, hot=1, cold=2):
    """Steady, for a difference of 1."""
    k = fd.Function(fd.FunctionSpace(domain.mesh, "DG", 0))
    for number, conductivity in conductivities.items():
        k.dat.data[:] += conductivity * domain.indicator([number]).dat.data_ro
    for pair, conductance in conductances.items():
        gap = domain.indicator([domain.gaps[frozenset(pair)]]).dat.data_ro
        k.dat.data[:] += conductance * gap * domain.gap_thickness().dat.data_ro
    T, v = fd.Function(domain.space), fd.TestFunction(domain.space)
    held = [fd.DirichletBC(domain.space, 1, hot), fd.DirichletBC(domain.space, 0, cold)]
    direct = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
    fd.solve(
        k * fd.inner(fd.grad(T), fd.grad(v)) * domain.dx() == 0, T, held, solver_parameters=direct
    )
    return fd.assemble(k * fd.inner(fd.grad(T), fd.grad(T)) * domain.dx())


def through_three_regions(dimension):
    """Regions 2 and 3 lie side by side, so their own contact carries nothing."""
    contacts = {(1, 2): 3.0, (3, 1): 3.0, (2, 3): 50.0}
    domain = with_contacts(domain_of(grid(dimension, 4, three)), contacts)
    return heat_flow(domain, {1: 2.0, 2: 5.0, 3: 5.0}, contacts)


IN_SERIES = 1 / (0.5 / 2 + 1 / 3 + 0.5 / 5)


@pytest.mark.parametrize("dimension", [1, 2, long(3)])
def test_two_slabs_and_their_contact_are_in_series(dimension):
    domain = with_contacts(domain_of(grid(dimension, 4, halves)), [("a", "b")])
    assert (domain.region_numbers, domain.regions) == ([1, 2], {"a": 1, "b": 2})
    assert (domain.boundaries, domain.gaps) == ({"left": 1}, {frozenset({1, 2}): 3})
    assert heat_flow(domain, {1: 2, 2: 5}, {(1, 2): 3}) == pytest.approx(IN_SERIES, rel=1e-5)
    again = Domain(domain.mesh, gaps=domain.gaps)
    assert again.gap_thickness().dat.data_ro.max() == pytest.approx(0.25e-6, rel=0.1)


@pytest.mark.parametrize("dimension", [2, long(3)])
def test_three_regions_meet(dimension):
    assert through_three_regions(dimension) == pytest.approx(IN_SERIES, rel=1e-5)


@pytest.mark.validation
def test_on_two_ranks():
    assert on_two_ranks(through_three_regions, 3) == pytest.approx(IN_SERIES, rel=1e-5)


@pytest.mark.parametrize("dimension", [long(1), 2])
def test_one_pipe_inside_another(dimension):
    pipes = domain_of(grid(dimension, 20, halves, origin=1.0), axisymmetric=True)
    resistance = (math.log(1.5) / 2 + 1 / (3 * 1.5) + math.log(2 / 1.5) / 5) / (2 * math.pi)
    flow = heat_flow(with_contacts(pipes, [(1, 2)]), {1: 2, 2: 5}, {(1, 2): 3})
    assert flow == pytest.approx(1 / resistance, rel=1e-4)


def test_one_cylinder_on_top_of_another():
    stack = domain_of(grid(2, 4, lambda x, y: halves(y)), axisymmetric=True)
    domain = with_contacts(stack, [(1, 2)])
    assert domain.box[0][0] == 0
    flow = heat_flow(domain, {1: 2, 2: 5}, {(1, 2): 3}, hot=3, cold=4)
    assert flow == pytest.approx(math.pi * IN_SERIES, rel=1e-5)
    # Each node of the base holds the heat of the half cell above its share of the base.
    v = fd.TestFunction(domain.space)
    volumes, areas = (
        fd.assemble(v * measure).dat.data_ro for measure in (domain.dx(lumped=True), domain.ds([3]))
    )
    assert volumes[areas > 0] == pytest.approx(areas[areas > 0] / 8, rel=1e-5)


def test_an_unstructured_wall_keeps_its_names():
    wall = read_gmsh(ROOT / "tests" / "meshes" / "wall-4.1-text.msh")
    domain = with_contacts(wall, [("wall", "filling")])
    assert domain.boundaries == wall.boundaries
    flow = heat_flow(domain, {1: 5, 2: 1}, {(1, 2): 4})
    assert flow == pytest.approx(0.5 / (0.25 / 5 + 1 / 4 + 0.75), rel=1e-5)
    whole = to_cell_list(domain)
    assert sizes(whole.points[whole.facets[3]]).sum() == pytest.approx(3, rel=1e-5)


def thin_cells(mesh):
    return mesh.points[mesh.cells[np.concatenate([mesh.regions[n] for n in mesh.gaps.values()])]]


def twin_edges(corners):
    lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1)
    return ((lengths < 1e-4).sum(axis=(1, 2)) - corners.shape[1]) // 2


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "pairs", [[(1, 2)], [(1, 2), (3, 1)], [(2, 1), (2, 3)], [(1, 2), (2, 3), (3, 1)]]
)
def test_the_cube_stays_whole_and_conforming(dimension, pairs):
    mesh = open_gaps(grid(dimension, 4, three), pairs)
    assert (twin_edges(thin_cells(mesh)) == 1).all()
    # A gap of 1e-7 that was left open, or folded over, would show in both sums.
    assert sizes(mesh.points[mesh.cells]).sum() == pytest.approx(1, abs=1e-11)
    skin = sizes(mesh.points[mesh.sides.vertices[mesh.sides.outer]]).sum()
    assert skin == pytest.approx(2 * dimension, abs=1e-5)
    for number, facets in mesh.facets.items():
        axis, end = divmod(number - 1, 2)
        assert mesh.points[facets, axis] == pytest.approx(end, abs=1e-13)


def test_a_node_stays_single_where_a_third_region_joins_the_two():
    mesh = open_gaps(grid(2, 4, three), [(1, 2)])
    assert (len(mesh.points), len(mesh.regions[4])) == (25 + 2, 3)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_no_cell_is_flat_between_regions_scattered_at_random(dimension, seed):
    random = np.random.default_rng(seed)
    whole = grid(dimension, 4, lambda *_: random.integers(1, 4))
    mesh = open_gaps(whole, [(1, 2), (2, 3), (1, 3)], axisymmetric=dimension == 2)
    assert (twin_edges(thin_cells(mesh)) == 1).all()
    assert sizes(thin_cells(mesh)).min() > 1e-9 / 4**dimension
    assert dimension == 3 or mesh.points[:, 0].min() == 0


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ([("a", 3)], "regions 'a' and 3 do not touch"),
        ([("a", "a")], "cells in common"),
        ([("a", "b"), (2, 1)], "only once"),
        ([("a", "c")], "no region 'c'"),
        (["ab"], "not a pair"),
    ],
)
def test_refusals(pairs, words):
    with pytest.raises(InputError, match=f"contact: .*{words}"):
        with_contacts(domain_of(grid(1, 3, lambda x: 1 + int(3 * x))), pairs)
