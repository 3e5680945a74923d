"""Sweeps: one table and one page, past failures and kills, on cores and on ranks."""

import csv
import json
import os
import signal
import subprocess
import time

import pytest
import tomli_w
from support import COMMAND, ENVIRONMENT, TWO_RANKS, cli, execute

from melt_adjoint import InputError, open_run, sweep

WALL = {
    "units": "SI-celsius",
    "parameters": {"h": 10},
    "mesh": {"layers": [{"name": "foam", "thickness": "50 mm", "cells": 4}]},
    "material": {"conductivity": 0.05, "density": 30, "heat_capacity": 1400, "latent_heat": 0},
    "boundary": {"left": {"temperature": 20}, "right": {"heat_transfer": "h", "ambient": 0}},
    "time": {"steady": True},
    "quantities": {"loss": {"of": "power", "on": "left"}},
    "limit": [{"of": "loss", "max": 30}],
}
THICKNESS = "mesh.layers[0].thickness"


def loss(h, thickness=0.05):
    return 20 / (thickness / 0.05 + 1 / h)


def table(folder):
    with (folder / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def case(tmp_path):
    (path := tmp_path / "wall.toml").write_text(tomli_w.dumps(WALL))
    return path


def test_each_combination_has_a_row_though_some_fail(case, tmp_path):
    out, values = tmp_path / "out", f'{THICKNESS}=["20 mm", "50 mm", "=<b>1"]'
    status, printed = cli(
        "sweep", case, "--vary", "parameters.h=[5,-1,20]", "--vary", values, "--out", out
    )
    assert status == 1
    assert "9 cases: 2 missed, 2 done, 5 invalid." in printed
    rows = table(out)
    assert list(rows[0])[:5] == ["parameters.h", THICKNESS, "status", "time", "loss"]
    for row in (row for row in rows if row["status"] != "invalid"):
        exact = loss(float(row["parameters.h"]), float(row[THICKNESS]))
        assert float(row["loss"]) == pytest.approx(exact, rel=1e-6)
        assert row["status"] == ("done" if exact < 30 else "missed")
        assert open_run(out / row["folder"]).summary["answers"]["loss"]["value"] == float(
            row["loss"]
        )
    assert "boundary.right.heat_transfer" in rows[3]["message"]
    assert rows[2][THICKNESS] == "'=<b>1"
    page = (out / "report.html").read_text()
    assert ("<b>1" in page, page.count("<img")) == (False, 1)
    assert cli("sweep", case, "--vary", "parameters.h=[5]", "--out", out)[0] == 2
    (out / "report.html").unlink()
    assert cli("report", out)[0] == 0
    assert (out / "report.html").read_text() == page


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({}, "--vary: missing"),
        ({"parameters.h": 5}, "give a list"),
        (["parameters.h"], "give a dotted key"),
        ({"mesh.thickness": [1, 2]}, "mesh.thickness: unknown key"),
        (["parameters.h=[1]", "parameters.h=[2]"], "given twice"),
    ],
)
def test_a_sweep_with_no_valid_case_is_refused_at_once(vary, words, tmp_path):
    with pytest.raises(InputError, match=words):
        sweep(WALL, vary, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.validation
def test_a_killed_sweep_goes_on_and_takes_more_values(case, tmp_path):
    out, values = tmp_path / "out", list(range(1, 11))
    command = [
        *COMMAND,
        "sweep",
        case,
        "--vary",
        f"parameters.h={values}",
        "--out",
        out,
        "--jobs",
        "1",
    ]
    with subprocess.Popen(command, env=ENVIRONMENT) as process:
        while not (out / "case-003").exists():
            assert process.poll() is None
            time.sleep(0.02)
        os.kill(process.pid, signal.SIGKILL)
    written = (out / "case-001" / "summary.json").stat().st_mtime_ns
    with pytest.raises(InputError, match="has changed since case-001"):
        sweep(case, {"parameters.h": values}, out, {"material.conductivity": 1}, resume=True)
    rows = sweep(case, {"parameters.h": [0.5, *values]}, out, resume=True, jobs=1).rows
    assert [row["loss"] for row in rows] == pytest.approx([loss(h) for h in (0.5, *values)])
    assert (out / "case-001" / "summary.json").stat().st_mtime_ns == written
    assert [
        row["folder"] for row in sweep(case, {"parameters.h": [7]}, out, overwrite=True).rows
    ] == [path.name for path in out.glob("case-*")]


@pytest.mark.validation
def test_ranks_share_the_cases(case, tmp_path):
    out = tmp_path / "out"
    execute([*TWO_RANKS, *COMMAND, "sweep", case, "--vary", "parameters.h=[1,2,3]", "--out", out])
    assert [float(row["loss"]) for row in table(out)] == pytest.approx([loss(h) for h in (1, 2, 3)])
    assert json.loads((out / "case-002" / "summary.json").read_text())["ranks"] == 1
