"""Boundaries inside the body, and what `check` says of the parts."""

import dataclasses
import math
import re

import firedrake as fd
import numpy as np
import pytest
from dialects import body, write_exodus, write_msh, write_sets
from matplotlib.image import imread
from support import COMMAND, TWO_RANKS, cli, execute, long, on_two_ranks, record
from test_contacts import domain_of, grid, halves

from melt_adjoint import Boundary, Controller, Material, Problem, Stepper, Target, open_run
from melt_adjoint.studies.parts import list_parts, titled_parts
from melt_adjoint.studies.parts_picture import draw_parts

SOLID = Material(conductivity=20, latent_heat=0)


def with_middle(dimension, **options):
    """Boundary 8 is the plane x = 0.5, and 9 is that with the left side."""
    mesh = grid(dimension, 4, halves, **options)
    sides = mesh.sides.vertices[mesh.sides.pairs[:, 0]]
    middle = sides[(mesh.points[sides, 0] == mesh.points[:, 0].mean()).all(axis=1)]
    facets = mesh.facets | {8: middle, 9: np.r_[middle, mesh.facets[1]]}
    return dataclasses.replace(mesh, facets=facets)


def steady(domain, sides):
    problem = Problem(domain, material=SOLID, boundaries=sides, initial_temperature=300)
    history, instants = record(Stepper(problem, 100.0), 400)
    assert history["energy_error"].max() < 1e-8
    hottest = max(domain.mesh.comm.allgather(instants[-1].state.temperature.dat.data_ro.max()))
    return [*(history[f"heat_flow_{side}"][-1] for side in sides), hottest]


def buried_flows(dimension):
    domain, cold = domain_of(with_middle(dimension)), Boundary(temperature=300)
    x = fd.SpatialCoordinate(domain.mesh)[0]
    return [
        *steady(domain, {9: Boundary(temperature=400), 2: cold}),
        *steady(domain, {8: Boundary(flux=4000 * x**2), 2: cold}),
        *steady(domain, {8: Boundary(heat_transfer=40, ambient=400), 2: cold}),
    ]


# Half the body conducts 40 W/K.
BURIED = [4000, -4000, 400, 1000, -1000, 325, 2000, -2000, 350]


@pytest.mark.parametrize("dimension", [long(1), 2, long(3)])
def test_a_buried_boundary_holds_heats_or_exchanges(dimension):
    assert buried_flows(dimension) == pytest.approx(BURIED, rel=1e-7)


@pytest.mark.validation
def test_a_buried_boundary_on_two_ranks():
    assert on_two_ranks(buried_flows, 2) == pytest.approx(BURIED, rel=1e-7)


@pytest.mark.validation
def test_a_buried_sleeve_in_a_pipe_wall():
    domain = domain_of(with_middle(2, origin=1.0), axisymmetric=True)
    found = steady(
        domain, {8: Boundary(heat_transfer=40, ambient=400), 2: Boundary(temperature=300)}
    )
    resistance = (1 / (40 * 1.5) + math.log(2 / 1.5) / 20) / (2 * math.pi)
    assert found[0] == pytest.approx(100 / resistance, rel=2e-3)


@pytest.mark.validation
def test_a_buried_heater_is_controlled():
    stepper = Stepper(Problem(domain_of(with_middle(2)), controlled=8), 0.1)
    controller = Controller(stepper, Target(temperature=1), horizon=2)
    assert controller.check_gradient(stepper.initial_state(), end=0.2) > 1.9
    history, _ = record(stepper, 0.2, controller)
    assert history["heat_flow_8"][-1] > 0
    assert history["energy_error"].max() < 1e-8


def table(lines):
    return [re.split(r"\s{3,}", line.strip()) for line in lines]


def test_the_list_gives_sizes_and_places():
    rows = table(list_parts(with_middle(2), turns=1, has_units=True))
    assert rows[:3] == [
        ["boundary", "area (m²)", "x (m)", "y (m)"],
        ["left (1)", "0", "0", "0 to 1"],
        ["2", "6.283", "1", "0 to 1"],
    ]
    assert rows[5:9] == [
        ["8", "3.142", "0.5", "0 to 1", "inside the body"],
        ["9", "3.142", "0 to 0.5", "0 to 1", "partly inside the body"],
        ["region", "volume (m³)", "x (m)", "y (m)"],
        ["a (1)", "0.7854", "0 to 0.5", "0 to 1"],
    ]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_picture_shows_a_boundary_where_it_is(tmp_path, dimension):
    mesh, places = with_middle(dimension), []
    for title in ("left (1)", "8", "2"):
        (tmp_path / "a.png").write_bytes(draw_parts(mesh, {"": titled_parts(mesh)[0][title]}, {}))
        red, green, *_ = imread(tmp_path / "a.png").T
        places.append(np.nonzero(red > green + 0.3)[0].mean())
    assert places[0] + 20 < places[1] < places[2] - 20


CASE = """units = "SI"
material = {conductivity = 20, density = 1, heat_capacity = 1, latent_heat = 0}
time = {step = 100, end = 300}
initial.temperature = 300
boundary = {left.temperature = 400, right.temperature = 300}
"""


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_check_shows_the_parts_even_if_the_case_misnames_one(case):
    write_msh(case.with_name("a.msh"), body(("quad", "quad")))
    status, printed = cli("check", case, "--set=mesh.file=a.msh", "--set=boundary.lid.flux=1")
    assert status == 2
    assert ["right (4)", "1", "2", "0 to 1"] in table(printed.splitlines())
    assert "drawn in case-mesh.png" in printed
    assert imread("case-mesh.png").ndim == 3


@pytest.mark.parametrize(
    ("name", "write", "shape"), [("a.msh", write_msh, "quad"), long("a.e", write_exodus, "wedge")]
)
def test_split_cells_conduct(case, name, write, shape):
    write(case.with_name(name), body((shape, shape)))
    assert cli("run", case, f"--set=mesh.file={name}", "--set=output.report=false")[0] == 0
    assert open_run("case-results").history["heat_flow_left"][-1] == pytest.approx(1000)


@pytest.mark.validation
def test_hdf5_is_read_under_mpi(case):
    write_sets(case.with_name("a.xdmf"), body(("hexahedron", "hexahedron")))
    done = execute([*TWO_RANKS, *COMMAND, "check", case, "--set=mesh.file=a.xdmf"], timeout=200)
    assert table(done.stdout.splitlines()).count(["left (1)", "1", "0", "0 to 1", "0 to 1"]) == 1
