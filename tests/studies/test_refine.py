"""Meshes that follow the front, against uniform ones and exact solutions."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from exact import Neumann
from support import ROOT, extended, long, on_ranks, split

from melt_adjoint import (
    Domain,
    InputWarning,
    Material,
    Problem,
    Stepper,
    fit,
    open_run,
    run,
    verify,
    with_contacts,
)
from melt_adjoint.arrays import read
from melt_adjoint.steps.adaptation.bisection import halved
from melt_adjoint.steps.adaptation.indicator import CellGeometry
from melt_adjoint.steps.adaptation.transfer import Transfer
from melt_adjoint.steps.adaptation.zones import Zones
from melt_adjoint.steps.times import TimeGrid

QUIET = {"output.fields": False, "output.report": False}
SLAB = {
    "mesh": {"size": [3.0], "cells": [12], "refine": 4},
    "time": {"step": 0.005, "end": 0.2},
    "initial": {"temperature": -0.5},
    "boundary": {"left": {"temperature": 1}},
    "output": {"probes": [[0.2]]},
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_front_is_followed_and_resumed_and_all_files_are_written():
    exact, whole = Neumann(1, -0.5), run(SLAB, "whole")
    history = whole.history
    assert history["liquid_volume"][-1] == pytest.approx(exact.front(0.2), rel=0.01)
    assert history["temperature_1"][-1] == pytest.approx(exact.temperature(0.2, 0.2), rel=0.02)
    assert history["energy_error"].max() < 1e-9
    assert whole.summary["nodes"] == history["nodes"].max() < 12 * 16 / 2
    assert len(set(history["nodes"])) > 1
    assert len(list(Path("whole/fields").iterdir())) == 41
    assert "on up to" in Path("whole/report.html").read_text()
    run(SLAB, "parts", QUIET | {"time.end": 0.06})
    resumed = run(SLAB, "parts", QUIET, resume=True).history
    assert resumed["liquid_volume"] == pytest.approx(history["liquid_volume"], rel=5e-4)
    assert resumed["energy_error"].max() < 1e-9


def test_a_front_is_followed_through_uneven_steps():
    instants = [0.0005, 0.002, 0.0513, 0.0514]
    history = run(SLAB, "uneven", QUIET | {"time.instants": instants}).history
    assert history["time"] == pytest.approx(TimeGrid(0.005, instants).times(0, 0.2))
    assert history["liquid_volume"][-1] == pytest.approx(Neumann(1, -0.5).front(0.2), rel=0.01)
    assert history["energy_error"].max() < 1e-9


def test_turning_the_cells_changes_neither_the_refined_mesh_nor_the_coarse_one():
    mesh = fd.UnitCubeMesh(2, 2, 2)
    plex, marks = mesh.topology_dm, fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    cones = [plex.getCone(cell).tolist() for cell in range(48)]
    is_marked = np.arange(48) % 7 == 0
    marks.dat.data[marks.cell_node_map().values[:, 0]] = is_marked
    ours, plain = (
        sorted(map(tuple, CellGeometry(Domain(fine)).centres))
        for fine in (halved(mesh, is_marked), mesh.refine_marked_elements(marks))
    )
    assert ours == plain
    assert [plex.getCone(cell).tolist() for cell in range(48)] == cones


def moved(dimension, kind):
    """The loss of heat, and how far the extremes grow, from one refinement to another."""
    mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dimension - 1](
        *[4] * dimension
    )
    left = split(mesh, 0.5)
    right = fd.Function(fd.FunctionSpace(left, "DG", 0))
    right.interpolate(fd.conditional(fd.SpatialCoordinate(left)[0] > 0.5, 1, 0))
    base = Domain(fd.RelabeledMesh(left, [right], [8]), axisymmetric=kind == "round")

    def stepper(centre):
        domain = Zones(np.array([[2, 0.2, *[centre] * dimension]])).refine(base, 2, [])
        pairs = [(7, 8)] * (kind == "contact")
        domain = with_contacts(domain, pairs)
        x = fd.SpatialCoordinate(domain.mesh)
        problem = Problem(
            domain,
            regions={7: Material(latent_heat=3), 8: Material(heat_capacity=5, latent_heat=0)},
            contacts=dict.fromkeys(pairs, 1),
            initial_temperature={7: fd.cos(7 * x[0]) + x[dimension - 1] / 3, 8: 2 * x[0] ** 2},
        )
        return Stepper(problem, 0.01)

    old, new = stepper(0.3), stepper(0.6)
    before = old.advance(old.initial_state())
    after, ranks = Transfer(old, new, base).state(before), old.symbols.ranks
    heats = [
        ranks.dot(s.volumes, read(state.enthalpy)) for s, state in ((old, before), (new, after))
    ]
    (low, high), (least, most) = (ranks.span(read(s.temperature)) for s in (before, after))
    return heats[1] / heats[0] - 1, max(low - least, most - high)


@pytest.mark.filterwarnings("ignore:mesh. obtuse")
@pytest.mark.parametrize(
    ("dimension", "kind", "ranks"),
    [
        (1, "plain", 1),
        (2, "contact", 1),
        long(2, "round", 1),
        long(3, "contact", 1),
        long(1, "contact", 2),
        long(2, "contact", 2),
        long(3, "plain", 2),
    ],
)
def test_moving_a_state_keeps_its_heat_and_makes_no_new_extreme(dimension, kind, ranks):
    loss, overshoot = on_ranks(ranks, moved, dimension, kind)
    assert abs(loss) < 1e-12
    assert overshoot < 1e-12


SPOT = {
    "mesh": {"size": [4.0, 1.0], "cells": [16, 4], "refine": 3},
    "time": {"step": 0.02, "end": 0.6},
    "initial": {"temperature": -1},
    "material": {"conductivity": 0.1},
    "boundary": {"top": {"flux": "12*exp(-((x - 0.5 - 4*t)/0.15)^2)"}},
}
CAPSULE = {
    "units": "SI-celsius",
    "mesh": {"file": str(ROOT / "docs/samples/capsule.msh"), "scale": 1e-3, "refine": 2},
    "material": {"regions": {"tin": {"name": "tin"}, "steel": {"name": "steel-316L"}}},
    "contact": [{"between": ["tin", "steel"], "conductance": 5000}],
    "initial": {"temperature": 225},
    "boundary": {"base": {"flux": 1e5}},
    "time": {"step": 5, "end": 60},
}
BUOYANT = {
    "mesh": {"size": [1.0, 1.0], "cells": [6, 6], "refine": 2},
    "material": {"viscosity": 1, "expansion": 3e4, "latent_heat": 2},
    "flow": {"gravity": [0, -1]},
    "boundary": {"left": {"temperature": 1}},
    "time": {"step": 0.01, "end": 0.12},
}
CASES = {"spot": SPOT, "capsule": CAPSULE, "buoyant": BUOYANT}


def last_row(name, folder, changes):
    history = run(CASES[name], folder, QUIET | changes).history
    assert history["energy_error"].max() < (1e-2 if name == "spot" else 1e-8)
    return [history[column][-1] for column in ("liquid_volume", "temperature_max")]


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:the flow step")
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(("name", "cells"), [("spot", [128, 32]), ("buoyant", [24, 24])])
def test_it_gives_the_uniform_fine_meshs_answer(name, cells, ranks, tmp_path):
    uniform = last_row(name, "uniform", {"mesh.refine": 0, "mesh.cells": cells})
    refined = on_ranks(ranks, last_row, name, str(tmp_path / "refined"), {})
    print(refined, uniform, open_run("refined").history["nodes"])
    assert refined == pytest.approx(uniform, rel=0.015)


@pytest.mark.parametrize("ranks", [extended(1), long(2)])
def test_names_regions_and_contacts_survive_and_resume(ranks, tmp_path):
    run(CAPSULE, "coarse", QUIET | {"mesh.refine": 0})
    finest = verify("coarse", halvings=2).verified
    on_ranks(ranks, last_row, "capsule", str(tmp_path / "refined"), {"time.end": 30})
    history = run(CAPSULE, "refined", QUIET, resume=True).history
    assert history["stored_heat"][-1] == pytest.approx(1e5 * 0.022 * 60, rel=1e-5)
    for name in ("liquid_volume", "temperature_max"):
        assert history[name][-1] == pytest.approx(finest[name]["best"], rel=0.02)


@pytest.mark.parametrize("horizon", [1, long(3), long("full")])
def test_a_controller_finds_the_exact_flux_and_its_plan_replays(horizon):
    changes = {"mesh": {"size": [2.0], "cells": [10], "refine": 3}, "control.horizon": horizon}
    found = run("paper-1d", "out", QUIET | changes | {"time": {"step": 0.025, "end": 0.8}})
    time, flux = found.control["time"], found.control["flux"]
    assert flux[4:-4] == pytest.approx(np.exp(time[4:-4]), rel=0.04)
    assert found.summary["nodes"] < 60
    replayed = verify("out", halvings=1).verified["liquid_volume"]
    assert replayed["best"] == pytest.approx(0.8, abs=0.02)


def pocket(folder, changes, resume=False):
    changes = QUIET | {"mesh.cells": [6, 12], "mesh.refine": 2, "time.end": 0.6} | changes
    return run("paper-2d", folder, changes, resume=resume).control["flux"]


@pytest.mark.validation
@pytest.mark.parametrize(("horizon", "ranks"), [(1, 1), (1, 2), ("full", 1)])
def test_a_flux_at_every_node_is_that_of_the_fine_mesh(horizon, ranks, tmp_path):
    looks = {"control.horizon": horizon}
    uniform = pocket("uniform", looks | {"mesh.cells": [24, 48], "mesh.refine": 0})
    if horizon == 1:
        on_ranks(ranks, pocket, str(tmp_path / "refined"), {"time.end": 0.3})
    refined = pocket("refined", looks, resume=True)
    print(np.linalg.norm(refined - uniform) / np.linalg.norm(uniform))
    assert np.linalg.norm(refined - uniform) < 0.05 * np.linalg.norm(uniform)


@pytest.mark.validation
def test_the_fastest_thaw_is_improved_on_a_refined_mesh():
    changes = {"mesh.cells": [8], "mesh.refine": 3, "time.step": 200, "accuracy": None}
    found = run("fastest-thaw", "out", QUIET | changes)
    assert found.history["time"][-1] == pytest.approx(23_000, rel=0.03)
    assert found.summary["goal"]["met"]


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:measured")
def test_a_fit_is_improved_on_a_refined_mesh():
    times, exact = np.linspace(0.05, 0.2, 16), Neumann(1, -0.5, conductivity=0.7)
    np.savetxt("log.csv", np.c_[times, exact.temperature(0.2, times)], delimiter=",")
    series = {"of": "temperature", "at": [0.2], "data": {"file": "log.csv", "time": 1, "value": 2}}
    changes = {"unknowns.k.start": 2, "material.conductivity": "k", "measured": [series]}
    found = fit(SLAB, "out", QUIET | changes).summary["unknowns"]
    assert found["k"]["value"] == pytest.approx(0.7, rel=0.03)


def test_a_key_is_warned_of_once_whatever_the_meshes_make_of_it():
    Path("k.csv").write_text("T,k\n-1,1\n0.1,1.1\n")
    case = {
        "mesh": {"size": [1.0], "cells": [8], "refine": 3},
        "time": {"step": 0.02, "end": 0.3},
        "material": {"conductivity": {"file": "k.csv", "temperature": "T", "value": "k"}},
        "boundary": {"left": {"flux": 4}},
        "output": {"fields": False, "report": False},
    }
    with pytest.warns(InputWarning) as heard:
        nodes = run(case, "out").history["nodes"]
    assert len(set(nodes[3:])) > 1
    assert [each.message.key for each in heard] == ["material.conductivity"]
