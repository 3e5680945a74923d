"""The bounds of `verify`, against exact solutions."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from exact import Neumann
from support import ROOT, cli, long, on_two_ranks

from melt_adjoint import InputError, SolveError, open_run, run, verify
from melt_adjoint.studies.extrapolation import extrapolate

QUIET = {"fields": False, "report": False}
END = 0.2


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def half_space(exact, cells, steps, dimension=1):
    """The case, and its exact figures."""
    length, freezes = 3.0 if exact.start else 1.0, exact.wall < 0
    width = length / cells
    case = {
        "mesh": {"size": [length, width, width][:dimension], "cells": [cells, 1, 1][:dimension]},
        "time": {"step": END / steps, "end": END},
        "material": {"latent_heat": exact.latent_heat},
        "initial": {"temperature": exact.start, "solid_fraction": 1 - freezes},
        "boundary": {"left": {"temperature": exact.wall}},
        "output": QUIET,
    }
    area, liquid = (
        width ** (dimension - 1),
        length - exact.front(END) if freezes else exact.front(END),
    )
    return case, {"liquid_volume": area * liquid, "stored_heat": area * exact.heat(END)}


def exact_cases():
    kinds = [Neumann(1, 0), Neumann(-1, 0, 4), Neumann(1, -0.5, 2), Neumann(-2, 0.3)]
    sizes = [(10, 5, 1), (25, 40, 1), (60, 10, 1), (100, 100, 1), (16, 8, 2), (12, 8, 3)]
    return [half_space(exact, *size) for exact, size in product(kinds, sizes)]


def ratios(case, exact, **options):
    run(case, "out", overwrite=True)
    found = verify("out", **options).verified
    return [(found[n]["error"] or 0) / abs(found[n]["value"] - value) for n, value in exact.items()]


@pytest.mark.validation
def test_the_bound_holds_and_is_not_far_above_the_true_error():
    found = np.array([ratios(*case) for case in exact_cases()])
    print(found.round(2).T, np.median(found, axis=0))
    assert ((found < 1).sum(axis=0) <= 1).all()
    assert (np.median(found, axis=0) <= 3).all()


@pytest.mark.parametrize("halvings", [1, 2])
def test_it_bounds_a_front_and_leaves_the_run_as_it_was(halvings):
    case, exact = half_space(Neumann(1, 0), 30, 5)
    run(case, "out")
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    status, printed = cli("verify", "out", "--halvings", halvings)
    assert (status, printed.startswith(f"This takes {halvings + 1} replays")) == (0, True), printed
    assert all(path.read_bytes() == content for path, content in before.items())
    found = json.loads(Path("out/verify.json").read_text())
    for name, value in exact.items():
        figure = found[name]
        assert abs(figure["best"] - value) < abs(figure["value"] - value) / 2 < figure["error"] / 2
    assert found["limits_hold"]
    assert "Accuracy" in Path("out/report.html").read_text()


@pytest.mark.parametrize(("cells", "steps", "cause"), [(200, 4, "step"), long(4, 200, "mesh")])
def test_the_setting_that_it_names_halves_the_error(cells, steps, cause):
    case, _ = half_space(Neumann(1, 0), cells, steps)
    case |= {"material": {"latent_heat": 0}, "boundary": {"left": {"flux": 1}}}
    n = np.pi * np.arange(1, 50)
    exact = END + 1 / 3 - (2 * np.exp(-(n**2) * END) / n**2).sum()
    run(case, "out")
    peak = verify("out", halvings=2).verified["temperature_max"]
    better = run(case, "better", peak["halve_with"]).history["temperature_max"][-1]
    assert peak["cause"] == cause
    assert abs(better - exact) < 0.56 * abs(peak["value"] - exact)


def test_a_figure_that_grows_without_end_gets_no_bound():
    assert extrapolate(np.log([1, 2, 4, 8]) + 1, 1.0, 1.0).error is None
    assert extrapolate([1, 1.5, 1.75], 1.25, 1.0).best == pytest.approx(2)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning")
def test_the_peak_under_a_point_source_is_said_not_to_converge():
    case, _ = half_space(Neumann(1, 0), 4, 4, 2)
    case |= {"mesh": {"size": [1.0, 1.0], "cells": [4, 4]}, "material": {"latent_heat": 0}}
    run(case | {"boundary": {"left": {"flux": "1000*(y < 0.001)"}}}, "out")
    assert "does not converge" in cli("verify", "out", "--halvings=2")[1]
    assert open_run("out").verified["temperature_max"]["error"] is None


OVEN = {
    "mesh": {"size": [1.0], "cells": [4]},
    "time": {"step": 0.02, "end": 0.1},
    "material": {"latent_heat": 0},
    "initial": {"temperature": 0},
    "target": {"temperature": 2, "weights": {"gradient": 0}},
    "limit": [{"of": "temperature", "max": 1}],
    "output": QUIET,
}


@pytest.mark.filterwarnings("ignore:target")
@pytest.mark.parametrize(
    "heater",
    [
        {"inputs.q": {"min": 0, "max": 50}, "boundary.left.flux": "q"},
        long({"control": {"boundary": "left", "max": 50}}),
        long({"control": {"boundary": "left", "shape": ["2"], "max": 50}}),
    ],
)
def test_a_plan_that_exploits_its_mesh_fails_and_its_margin_mends_it(heater):
    run(OVEN, "out", heater)
    with pytest.raises(SolveError, match=r"is broken.* [Ss]et accuracy = 0.01"):
        verify("out", halvings=2)
    found = open_run("out").verified
    assert not found["limits_hold"]
    assert found["stored_heat"]["error"] < 1e-8
    safe = 1 - found["goal"]["limits"][0]["margin"]
    plan = run(OVEN, "safe", heater | {"limit[0].max": safe}).history
    # A half space under the planned fluxes, each from the start of its step.
    jumps, t = np.diff(np.r_[0, plan["heat_flow_left"][1:]]), plan["time"]
    surface = 2 * np.sqrt(np.maximum(t[:, None] - t[:-1], 0) / np.pi) @ jumps
    assert 0.25 < surface.max() <= 1


def capsule(folder):
    case = {
        "units": "SI-celsius",
        "mesh": {"file": str(ROOT / "docs/samples/capsule.msh"), "scale": 1e-3},
        "material": {"regions": {"tin": {"name": "tin"}, "steel": {"name": "steel-316L"}}},
        "contact": [{"between": ["tin", "steel"], "conductance": 5000}],
        "initial": {"temperature": 225},
        "boundary": {"base": {"flux": 1e5}},
        "time": {"step": 5, "end": 20},
        "output": QUIET,
    }
    run(case, folder)
    found = verify(folder, halvings=2).verified
    return [found[name]["best"] for name in ("stored_heat", "liquid_volume", "temperature_max")]


@pytest.mark.extended
def test_a_mesh_file_with_a_contact_on_one_rank_and_two(tmp_path):
    found = capsule("one")
    assert found[0] == pytest.approx(1e5 * 0.022 * 20, rel=1e-5)
    assert on_two_ranks(capsule, str(tmp_path / "two")) == pytest.approx(found, rel=1e-6)


def test_a_changed_or_lost_file_and_an_unfinished_run_are_refused():
    case, _ = half_space(Neumann(1, 0), 4, 2)
    Path("log.csv").write_text("time,flux\n0,1\n1,1\n")
    run(case, "out", {"boundary.left": {"flux": {"file": "log.csv"}}})
    Path("log.csv").write_text("time,flux\n0,2\n1,1\n")
    with pytest.raises(InputError, match=r"boundary.left.flux: its file has changed"):
        verify("out")
    Path("log.csv").unlink()
    with pytest.raises(InputError, match=r"\(log.csv\) are no longer in"):
        verify("out")
    summary = Path("out/summary.json")
    summary.write_text(summary.read_text().replace('"done"', '"running"'))
    assert cli("verify", "out")[0] == 2
