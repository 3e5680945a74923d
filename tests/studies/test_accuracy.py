"""A run that is given an accuracy, and no mesh and no step."""

from pathlib import Path

import numpy as np
import pytest
from jobs import Job
from questions import drawn_question
from slab import Side, Slab, wall
from support import (
    LUMP,
    QUIET,
    THAW,
    answered,
    answers,
    cli,
    extended,
    interrupted_after,
    long,
    on_ranks,
)

from melt_adjoint import SolveError, fit, open_run, run, verify
from melt_adjoint.cases.load import built_in_cases, load_case
from melt_adjoint.studies.settling import levels


def claims(folder, seeds):
    """For each case, each answer's claimed error over its true one."""
    found = []
    for seed in seeds:
        case, truth = drawn_question(seed)
        summary = run(case, Path(folder) / str(seed)).summary
        assert summary["checked"]["reached"] <= case["accuracy"]
        given = summary["answers"]
        found.append([given[n]["error"] / abs(given[n]["value"] - v) for n, v in truth.items()])
    return found


@pytest.mark.parametrize(("seeds", "ranks"), [([1, 3], 1), long([2, 4], 2)])
def test_an_answer_is_within_its_error(tmp_path, seeds, ranks):
    assert min(map(min, on_ranks(ranks, claims, str(tmp_path), seeds))) > 1


@pytest.mark.validation
def test_of_100_drawn_cases_the_error_holds_95_times_and_is_not_far_too_large(tmp_path):
    found = claims(tmp_path, range(100, 200))
    held, median = sum(min(each) >= 1 for each in found), np.median(np.concatenate(found))
    print(held, median)
    assert held >= 95
    assert median <= 3


def riding_the_limit():
    """The least time of `THAW` by the independent solver: full heat, and then a surface at 10."""
    water = ice()
    state, time, step = water.start(-18), 0.0, 4.0
    while water.melted_share(state) < 0.99:
        hottest, _ = water.step(state, step, Side(h=25, ambient=40))
        is_allowed = water.temperature(hottest)[0] <= 10
        state, time = hottest if is_allowed else water.step(state, step, wall(10))[0], time + step
    return time


def ice():
    return Slab(0.02, 400, (2.2, 0.6), (2100, 4200), 1000, 334e3)


OPEN = {"mesh.cells": None, "time.step": None, "material": ice().material()}


def test_the_least_time_is_within_its_error_and_the_plan_passes_verify(tmp_path):
    stored, words = answered(THAW, tmp_path, OPEN)
    found = stored.summary["answers"]["time"]
    assert abs(found["value"] - riding_the_limit()) < found["error"] < 0.01 * found["value"]
    assert "Checked to 1%" in words
    verified = verify(tmp_path, halvings=2).verified
    assert verified["limits_hold"]
    assert verified["answers"]["time"]["error"] == found["error"]


@pytest.mark.validation
def test_a_checked_plan_is_resumed_as_it_was_settled(tmp_path):
    changes = OPEN | {"accuracy": 0.05}
    with interrupted_after(5):
        answered(THAW, tmp_path / "broken", changes)
    resumed, _ = answered(THAW, tmp_path / "broken", changes, resume=True)
    whole, _ = answered(THAW, tmp_path / "whole", changes)
    assert resumed.summary["answers"] == whole.summary["answers"]
    assert resumed.history["temperature_max"] == pytest.approx(whole.history["temperature_max"])
    later, _ = answered(THAW, tmp_path / "whole", changes | {"time.end": 4e4}, resume=True)
    assert answers(later) == pytest.approx(answers(whole), rel=0.05)


@pytest.mark.validation
def test_an_ambient_that_cycles_within_the_first_steps_is_resolved(tmp_path):
    case = {
        "mesh": {"size": [1.0]},
        "material": LUMP["material"],
        "time": {"end": 8},
        "boundary": {"left": {"heat_transfer": 1, "ambient": "sin(4*pi*t)"}},
        "quantities": {"last": {"of": "temperature_mean"}},
        "accuracy": 0.05,
    }
    found = answered(case, tmp_path)[0].summary["answers"]["last"]
    assert found["value"] == pytest.approx(-4 * np.pi / (1 + 16 * np.pi**2), rel=0.05)


def test_a_run_says_how_far_it_got(tmp_path, monkeypatch):
    monkeypatch.setitem(levels._PATIENCE, 1, 3.0)
    case, truth = drawn_question(0)
    with pytest.warns(RuntimeWarning, match=r"accuracy: 1e-05% could not be reached .* got to"):
        stored, words = answered(case, tmp_path, {"accuracy": 1e-7})
    found = stored.summary["answers"]["depth"]
    assert abs(found["value"] - truth["depth"]) < found["error"]
    assert "Checked to" not in words


@pytest.mark.validation
def test_a_buoyant_flow_is_refined_too(tmp_path):
    case = {
        "mesh": {"size": [1.0, 1.0], "cells": [4, 4]},
        "material": {"viscosity": 1, "expansion": 100},
        "flow": {"gravity": [0, -1]},
        "time": {"end": 0.1},
        "boundary": {"left": {"temperature": 1}},
        "quantities": {"melted": {"of": "melted_share"}},
        "accuracy": 0.2,
    }
    found = answered(case, tmp_path)[0].summary["answers"]["melted"]
    # So weak a flow leaves Neumann's front, at 2*0.62*sqrt(t).
    assert abs(found["value"] - 1.24 * 0.1**0.5) < found["error"] < 0.2 * found["value"]


def cooling_log(folder):
    times = np.arange(0.2, 3.1, 0.2)
    readings = np.exp(-times) + np.random.default_rng(0).normal(0, 1e-3, len(times))
    np.savetxt(
        folder / "log.csv", np.c_[times, readings], "%.6f", ",", header="time,T", comments=""
    )
    data = {"file": str(folder / "log.csv"), "value": "T"}
    return {
        "mesh": LUMP["mesh"],
        "material": LUMP["material"],
        "time": {"step": 0.2, "end": 3},
        "initial": {"temperature": 1},
        "unknowns": {"h": {"start": 3}},
        "boundary": {"left": {"heat_transfer": "h", "ambient": 0}},
        "measured": [{"of": "temperature", "at": [0.5], "data": data}],
        "output": QUIET,
    }


def test_a_fits_error_counts_its_step_and_so_does_verify(tmp_path):
    found = fit(cooling_log(tmp_path), tmp_path / "out").summary["unknowns"]["h"]
    assert 20 * found["noise_error"] < found["value"] - 1 < found["error"] < 0.2
    verified = verify(tmp_path / "out").verified["answers"]["h"]
    assert abs(verified["value"] - 1) < verified["error"]
    assert verified["best"] == pytest.approx(1, abs=0.01)


@pytest.mark.validation
def test_a_fit_to_an_accuracy_hands_its_interval_on_as_a_range(tmp_path):
    case = cooling_log(tmp_path)
    found = fit(case, tmp_path / "fit", {"accuracy": 0.002}).summary["answers"]["h"]
    assert found["error"] < 0.002
    changes = {"unknowns": None, "measured": None, "parameters.h.fit": str(tmp_path / "fit")}
    changes |= {"events.cool": {"of": "temperature", "below": 0.5}, "accuracy": 0.002}
    cool = answered(case, tmp_path / "use", changes)[0].summary["answers"]["cool"]
    assert cool["min"] < np.log(2) < cool["max"] < 1.02 * cool["min"]


PLANS = [name for name in built_in_cases() if load_case(name).case.plans_whole_run]
PLANS.remove("tube-fins")  # It takes ten minutes: benchmarks/design.py runs it.
PLANS += ["finned-store"]  # It decides step by step, under a limit.
SLOW = (
    "least-bill",
    "thawing-chamber",
    "shipping-box",
    "tube-store",
)  # The manual's page checks the last.


@pytest.mark.parametrize("name", [(extended if name in SLOW else long)(name) for name in PLANS])
def test_every_built_in_plan_passes_verify(tmp_path, name):
    assert (
        cli(
            "run", name, "--out", tmp_path, "--set=output.fields=false", "--set=output.report=false"
        )[0]
        == 0
    )
    status, printed = cli("verify", tmp_path, "--halvings=1")
    assert status == 0, printed
    assert open_run(tmp_path).verified["limits_hold"]


def open_job(seed):
    """A drawn job with no mesh and no step; for an odd seed, in stages."""
    case = Job(seed).case
    del case["mesh"]["cells"], case["time"]["step"]
    for each in case["inputs"].values() if seed % 2 else ():
        each.pop("hold", None)
        each["stages"] = 2 + seed % 3
    return case


def has_an_optimum(seed):
    """The rate of a surface's temperature has no bound after a jump, nor has a wall's heat flow."""
    job = Job(seed)
    is_unbounded = (job.kind, job.way) == ("temperature", "power")
    return not (is_unbounded or (job.way == "rate" and job.kind != "source"))


@pytest.mark.parametrize(
    "seed", [(long if seed in (12, 18, 27) else extended)(seed) for seed in range(10, 50)]
)
@pytest.mark.filterwarnings("ignore::melt_adjoint.errors.SolveWarning")
def test_a_drawn_plan_passes_verify_and_a_finer_study_agrees_with_it(tmp_path, seed):
    if not has_an_optimum(seed):
        pytest.skip("no plan with jumps keeps its limit")
    first = run(open_job(seed), tmp_path / "first").summary
    assert verify(tmp_path / "first", halvings=1).verified["limits_hold"]
    nodes, steps = first["mesh"]["nodes"], first["totals"]["steps"]
    finer = {"time.step": first["totals"]["time"] / steps / 1.3}
    finer["mesh.cells"] = [40, 2] if Job(seed).is_2d else [int(0.7 * nodes)]
    second = run(open_job(seed), tmp_path / "second", finer | {"accuracy": 0.01}).summary
    for name, one in first["answers"].items():
        other = second["answers"][name]
        assert abs(one["value"] - other["value"]) <= one["error"] + other["error"] + 1e-9


@pytest.mark.validation
def test_stages_keep_the_power_that_peaks_just_after_each_jump(tmp_path):
    """By air, that peak is h times the gap to the surface's temperature before the jump."""
    limits = [THAW["limit"][1], {"of": "power", "on": "left", "max": 700}]
    stored, _ = answered(THAW, tmp_path, OPEN | {"limit": limits, "inputs.air.stages": 2})
    water, peaks = ice(), []
    state = water.start(-18)
    for air, duration in zip(stored.stages["air"], stored.stages["duration"], strict=True):
        peaks.append(25 * (air - water.temperature(state)[0]))
        for _ in range(400):
            state, _ = water.step(state, duration / 400, Side(h=25, ambient=air))
    assert peaks == pytest.approx([700, 700], rel=0.015)
    assert max(peaks) < 700.7
    assert water.melted_share(state) == pytest.approx(0.99, abs=0.005)


@pytest.mark.extended
def test_stages_under_a_limit_that_no_jump_can_keep_are_said_to_be_so(tmp_path):
    with pytest.raises(SolveError, match="Just after an input jumps, the rate of a surface"):
        run(open_job(11), tmp_path)


HEATED = {
    "mesh": {"size": [1.0], "cells": [10]},
    "time": {"step": 0.05, "end": 0.4},
    "control": {"boundary": "left", "max": 20, "max_temperature": 1, "cost": 1e-8},
    "target": {"temperature": 1, "weights": {"gradient": 0}},
    "accuracy": 0.2,
    "output": QUIET,
}


def hottest_surface(stored):
    """Under the run's flux, by the independent solver."""
    slab, hottest = Slab(1.0, 200, (1, 1), (1, 1), 1, 1), 0.0
    state = slab.start(0.0)
    for length, flux in zip(
        np.diff(stored.history["time"]), stored.history["flux_mean"][1:], strict=True
    ):
        for _ in range(40):
            state, _ = slab.step(state, length / 40, Side(flux=flux))
            hottest = max(hottest, slab.temperature(state)[0])
    return hottest


def checked_control(folder):
    return hottest_surface(run(HEATED, folder))


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_a_controller_that_decides_step_by_step_gets_margins(tmp_path, ranks):
    assert hottest_surface(run(HEATED, tmp_path / "plain", {"accuracy": None})) > 1.05
    assert 0.95 < on_ranks(ranks, checked_control, str(tmp_path / "checked")) < 1.001


@pytest.mark.validation
def test_its_margins_outlast_a_break(tmp_path):
    with interrupted_after(3):
        run(HEATED, tmp_path / "broken")
    resumed, whole = run(HEATED, tmp_path / "broken", resume=True), run(HEATED, tmp_path / "whole")
    assert resumed.history["flux_mean"] == pytest.approx(whole.history["flux_mean"], rel=1e-3)
    assert verify(tmp_path / "broken", halvings=2).verified["limits_hold"]
