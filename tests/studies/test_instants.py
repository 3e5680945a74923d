"""Cases whose steps are uneven."""

from pathlib import Path

import numpy as np
import pytest
from exact import Neumann
from support import cli, slope

from melt_adjoint import InputError, run, verify
from melt_adjoint.cases.load import load_case
from melt_adjoint.results.stored import open_run
from melt_adjoint.studies.recorder import Recorder
from melt_adjoint.studies.replays import Level, Replays

TIMES = [0, 0.003, 0.02, 0.12, 0.13, 0.23, 0.3]
SLAB = {
    "mesh": {"size": [1.0], "cells": [16]},
    "time": {"step": 0.1, "end": 0.3, "instants": [0.003, 0.02, 0.13, 0.35]},
    "output": {"fields": False, "report": False},
}
HEATED = SLAB | {"boundary": {"left": {"flux": "4*t"}}}
WALL = SLAB | {"mesh": {"size": [1.0], "cells": [400]}, "boundary": {"left": {"temperature": 1}}}
CASES = {
    "simulated": HEATED,
    "refined": HEATED | {"mesh": {"size": [1.0], "cells": [4], "refine": 2}},
    "flux": SLAB | {"control": {"boundary": "left"}, "target": {"temperature": "(1 - x)*t"}},
    "input": SLAB
    | {
        "material": {"latent_heat": 0},
        "inputs": {"q": {"min": 0, "max": 9}},
        "boundary": {"left": {"flux": "q"}},
        "target": {"temperature": "t + 3*t^2"},
    },
}

pytestmark = pytest.mark.filterwarnings("ignore:target")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_steps_end_at_the_instants_and_each_gets_its_own_heat():
    history = run(HEATED, "out").history
    assert history["time"].tolist() == TIMES
    assert history["stored_heat"] == pytest.approx(2 * history["time"] ** 2, rel=1e-6)


def test_graded_steps_converge_to_an_exact_front_at_first_order():
    exact, counts, errors = Neumann(1, 0), np.array([4, 8, 16]), []
    for count in counts:
        instants = 0.2 * np.linspace(0, 1, count + 1) ** 2
        time = {"step": 0.2, "end": 0.2, "instants": instants}
        history = run(WALL | {"time": time}, "out", overwrite=True).history
        assert history["time"].tolist() == instants.tolist()
        errors.append(np.abs(history["stored_heat"] - exact.heat(instants)).max())
    assert slope(1 / counts, errors) == pytest.approx(1, abs=0.15)
    assert errors[-1] < 0.02 * exact.heat(0.2)


@pytest.mark.parametrize("kind", CASES)
def test_a_resumed_run_is_the_unbroken_one(kind, monkeypatch):
    whole, record = run(CASES[kind], "whole"), Recorder.record

    def interrupt(recorder, instant, row):
        if instant.step == 4:
            raise MemoryError
        record(recorder, instant, row)

    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "record", interrupt)
        with pytest.raises(MemoryError):
            run(CASES[kind], "out")
    resumed = run(CASES[kind], "out", resume=True)
    assert resumed.history["time"].tolist() == TIMES
    for name in ("step", "stored_heat", "liquid_volume", "temperature_max"):
        assert resumed.history[name] == pytest.approx(whole.history[name], rel=1e-4, abs=1e-9)


def test_a_later_end_reaches_the_later_instants_and_they_may_not_change():
    run(HEATED, "out")
    with pytest.raises(InputError, match=r"time\.instants was"):
        run(HEATED, "out", {"time.instants": [0.01]}, resume=True)
    longer = run(HEATED, "out", {"time.end": 0.5}, resume=True)
    assert longer.history["time"].tolist() == [*TIMES, 0.35, 0.45, 0.5]


@pytest.mark.parametrize(
    ("kind", "table"),
    [
        ("flux", {"file": "plan/control.csv"}),
        ("input", {"file": "plan/schedule.csv", "value": "q"}),
    ],
)
def test_a_plan_replays_from_its_file_and_verify_cuts_every_step(kind, table):
    plan = run(CASES[kind], "plan", {"output.report": True})
    assert Path("plan/report.html").exists()
    plain = {key: CASES[kind][key] for key in (*SLAB, "material") if key in CASES[kind]}
    replay = run(plain | {"boundary": {"left": {"flux": table}}}, "replay").history
    for name in ("stored_heat", "temperature_max"):
        assert replay[name] == pytest.approx(plan.history[name], rel=1e-5, abs=1e-9)

    finer = Replays(plan).replay(Level(0, 2), lambda step, total: None).history
    assert np.diff(finer["time"]) == pytest.approx(np.repeat(np.diff(TIMES), 4) / 4)
    assert finer["stored_heat"][::4] == pytest.approx(plan.history["stored_heat"], rel=1e-5)


def test_verify_bounds_the_error_and_its_settings_halve_it():
    case = WALL | {"time": {"step": 1, "end": 0.2, "instants": [0.01, 0.04, 0.1]}}
    exact = Neumann(1, 0).heat(0.2)
    run(case, "out")
    found = verify("out", halvings=2).verified["stored_heat"]
    assert found["error"] / 4 < (error := abs(found["value"] - exact)) < found["error"]
    better = run(case, "better", found["halve_with"]).history["stored_heat"][-1]
    assert abs(better - exact) < 0.56 * error


def test_the_command_counts_the_steps_and_takes_units():
    changes = ["units=SI", 'time.instants=["30 ms", 0.1, "0.0025 min"]', "material.name=water"]
    Path("a.toml").write_text("[mesh]\nsize = [0.01]\ncells = [4]\n[time]\nstep = 1\nend = 1\n")
    status, printed = cli("run", "a.toml", *(f"--set={change}" for change in changes))
    assert (status, "4/4 steps" in printed) == (0, True), printed
    assert open_run("a-results").history["time"].tolist() == [0, 0.03, 0.1, 0.15, 1]


@pytest.mark.parametrize(
    ("instants", "words"),
    [
        (0.1, r"time.instants: must be a list"),
        ([0.1, -1], r"time.instants\[1\]: must be greater than or equal to 0"),
        ([0.2, 0.1], r"time.instants\[1\]: 0.1 is not after 0.2"),
        ([0.1, 0.1], "List each once"),
        ([float("nan")], r"time.instants\[0\]: must be a finite number"),
        (["soon"], r"time.instants\[0\]: must be a number"),
        (["1 s"], "has a unit, but the case has none"),
    ],
)
def test_bad_lists_are_refused(instants, words):
    with pytest.raises(InputError, match=words):
        load_case(HEATED, {"time.instants": instants})
