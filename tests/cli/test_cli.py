"""The command line, from the outside."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import sys
import termios

import numpy as np
import pytest
from support import COMMAND, ENVIRONMENT, TWO_RANKS, cli, execute

from melt_adjoint.cli.main import main
from melt_adjoint.results.stored import read_columns

SMALL = ["--set", "mesh.cells=[10,20]", "--set", "time.end=0.3"]
QUIET = ["--set", "output.report=false", "--set", "output.fields=false"]

SLAB = """
[mesh]
size = [1.0]
cells = [20]
[time]
step = 0.1
end = 0.5
[boundary.left]
flux = "2*t"
"""


def files(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def test_a_controlled_run_writes_all_its_files(tmp_path):
    status, printed = cli(
        "run", "paper-2d", *SMALL, "--set", "output.probes=[[0.1, 2]]", "--out", tmp_path
    )
    assert status == 0, printed
    assert "3/3" in printed
    history, control = (read_columns(tmp_path / name) for name in ("history.csv", "control.csv"))
    assert set(history) == {
        *("heat_removed", "stray", "stray_x", "stray_y"),
        *("step", "time", "liquid_volume", "stored_heat", "temperature_max", "energy_error"),
        *("melted_share", "energy_input", "front_error", "temperature_error"),
        *("control_min", "control_max"),
        *(
            "heat_flow_top",
            "heat_flow_bottom",
            "heat_flow_left",
            "temperature_1",
            "solid_fraction_1",
        ),
        *(
            "cost",
            "flux_mean",
            "flux_max",
            "complementarity",
            "evaluations",
            "converged",
            "speed_max",
        ),
    }
    assert history["time"].tolist() == [0, 0.1, 0.2, 0.3]
    assert list(control) == ["time", "x", "y", "flux"]
    flux, y = control["flux"].reshape(3, 21), control["y"][:21]
    assert np.trapezoid(flux, y) == pytest.approx(history["heat_flow_left"][1:])
    assert history["flux_mean"] == pytest.approx(history["heat_flow_left"] / 4)

    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["format"], summary["status"]) == (1, "done")
    assert summary["case"]["mesh"]["cells"] == [10, 20]
    assert summary["case"]["control"]["cost"] == 1e-4
    assert summary["totals"]["cost"] == pytest.approx(history["cost"][1:].sum())
    assert summary["solve_seconds"] > 0
    assert {
        f"figures/{name}.png" for name in ("temperature", "solid_fraction", "flux", "cost")
    } < files(tmp_path)
    assert (tmp_path / "fields.pvd").read_text().count("<DataSet") == 4
    fields = (tmp_path / "fields" / "fields_3.vtu").read_bytes()
    assert all(
        f'Name="{name}"'.encode() in fields
        for name in ("temperature", "solid_fraction", "velocity")
    )


def test_without_a_control_the_run_is_a_simulation(tmp_path):
    (tmp_path / "slab.toml").write_text(SLAB)
    assert (
        cli("run", tmp_path / "slab.toml", "--out", tmp_path / "out", "--set", "output.every=2")[0]
        == 0
    )
    history = read_columns(tmp_path / "out" / "history.csv")
    assert history["stored_heat"] == pytest.approx(history["time"] ** 2)
    assert "cost" not in history
    assert "control.csv" not in files(tmp_path / "out")
    assert (tmp_path / "out" / "fields.pvd").read_text().count("<DataSet") == 4


def test_two_ranks_write_what_one_does(tmp_path):
    arguments = [
        "run",
        "paper-2d",
        *SMALL,
        "--set",
        "solver.tolerance=1e-7",
        "--set",
        "output.probes=[[0.1,1]]",
    ]
    assert cli(*arguments, *QUIET, "--out", tmp_path / "one")[0] == 0
    done = execute([*TWO_RANKS, *COMMAND, *arguments, "--out", tmp_path / "two"])
    assert done.stdout.count("Solved") == 1
    for name in ("history.csv", "control.csv"):
        one, two = (read_columns(tmp_path / run / name) for run in ("one", "two"))
        for column in one.keys() - {"evaluations"}:
            assert two[column] == pytest.approx(one[column], rel=1e-4, abs=1e-6), column
    assert cli(*arguments, *QUIET, "--out", tmp_path / "two", "--overwrite")[0] == 0
    assert files(tmp_path / "two") == files(tmp_path / "one")


def test_a_printed_example_is_a_valid_case(tmp_path):
    assert "paper-1d" in cli("example")[1]
    (tmp_path / "mine.toml").write_text(cli("example", "paper-1d")[1])
    status, printed = cli("check", tmp_path / "mine.toml")
    assert status == 0
    assert "passed its Taylor test" in printed


def test_doctor():
    status, printed = cli("doctor")
    assert status == 0
    assert all(word in printed for word in ("firedrake", "MPI", "TAO"))
    assert "warning" not in printed


@pytest.mark.parametrize(
    ("package", "version"), [("firedrake", "2027.4.0"), ("pyadjoint_ad", "2026.1.0")]
)
def test_doctor_warns_of_an_untested_version(package, version, tmp_path, monkeypatch):
    (record := tmp_path / f"{package}-{version}.dist-info").mkdir()
    (record / "METADATA").write_text(f"Name: {package}\nVersion: {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    status, printed = cli("doctor")
    assert status == 0
    assert f"{version} is outside the tested range, 2026.10.x" in printed


def test_a_terminal_gets_a_bar_and_a_log_gets_plain_lines(tmp_path, monkeypatch):
    (tmp_path / "slab.toml").write_text(SLAB)
    command = ["run", str(tmp_path / "slab.toml"), *QUIET, "--out", str(tmp_path), "--overwrite"]
    printed = cli(*command)[1]
    assert "\r" not in printed
    assert "slab: 5/5 steps" in printed

    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 80))
    monkeypatch.setattr(sys, "argv", sys.argv[:1])
    with open(screen, "rb", buffering=0) as shown, open(device, "w") as terminal:
        with contextlib.redirect_stderr(terminal):
            assert main(command) == 0
        assert shown.read(4096).startswith(b"\rslab:   0%|")


@pytest.mark.validation
def test_bad_input_on_two_ranks_is_told_once_even_if_only_the_second_has_it(tmp_path):
    done = execute([*TWO_RANKS, *COMMAND, "report", tmp_path], status=2)
    assert done.stderr.count("not the folder of a run") == 1
    done = execute([*TWO_RANKS, *COMMAND, "check", "absent.toml"], status=2)
    assert done.stderr.count("neither a file") == 1
    first, second = (["-n", "1", *COMMAND, "check", case] for case in ("paper-1d", "absent.toml"))
    done = execute(["mpiexec", *first, ":", *second], status=2, timeout=200)
    assert "rank 1: error: absent.toml" in done.stderr


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("time.stpe=0.1", ["time.stpe", "Did you mean 'step'"]),
        ("contrl.min=0", ["contrl", "Did you mean 'control'"]),
        ("flow.inflow.temprature=0", ["flow.inflow.temprature", "Did you mean 'temperature'"]),
        ("control.boundary=lft", ["control.boundary", "'lft'", "left, right, bottom, top"]),
        ("boundary.front.flux=1", ["boundary.front", "left, right, bottom, top"]),
        ("control.boundary=top", ["control.boundary", "fixed temperature"]),
        ("boundary.top.flux=1", ["boundary.top.temperature", "Remove either"]),
        ("target.temperature=exp(x", ["target.temperature", "does not parse"]),
        ("target.temperature=sqrt(x - 1)", ["target.temperature", "NaN at x ="]),
        ("target.solid_fraction=sqrt(0.25 - t)", ["target.solid_fraction", "NaN", "t = 0.3"]),
        ("boundary.right.flux=log(0.2 - t)", ["boundary.right.flux", "t = 0.2"]),
        ("material.conductivity=x - 1", ["material.conductivity", "above 0"]),
        ("initial.solid_fraction=2", ["initial.solid_fraction", "between 0 and 1"]),
        ("initial.temperature=z", ["initial.temperature", "'z'"]),
        ("initial.temperature=nan", ["initial.temperature", "finite"]),
        ("flow.velocity=[1]", ["flow.velocity", "2 components"]),
        ("flow.velocity=[1, true]", ["flow.velocity[1]", "a number, a formula"]),
        ("time.step=-0.1", ["time.step", "greater than 0", "-0.1"]),
        ("time.step=1e-12", ["time.step", "limit"]),
        ("control.max=-1", ["control.min", "above control.max"]),
        ("mesh.cells=[10]", ["mesh.cells", "2 counts"]),
        ("mesh.cells=[10, 2.5]", ["mesh.cells[1]", "integer"]),
        ("mesh.cells=[1000000,1000000]", ["mesh.cells", "GB"]),
        ("mesh=3", ["mesh", "a table"]),
        ("target={}", ["target", "missing"]),
        ("output.probes=[[3, 1]]", ["output.probes", "outside the mesh"]),
        ("output.probes=[[2.03, 1]]", ["output.probes", "outside the mesh"]),
        ("solver.petsc.tao_type=nls", ["tao_type", "bounds"]),
        ("solver.petsc.pc_type=nonsense", ["solver.petsc", "nonsense"]),
        ("time.end", ["--set time.end", "dotted key"]),
    ],
)
def test_bad_input_gets_one_message_and_leaves_results_alone(tmp_path, setting, words):
    (tmp_path / "history.csv").write_text("precious")
    status, printed = cli(
        "run", "paper-2d", *SMALL, "--set", setting, "--out", tmp_path, "--overwrite"
    )
    assert status == 2
    assert printed.count("\n") == 1
    assert all(word in printed for word in ["paper-2d", *words]), printed
    assert files(tmp_path) == {"history.csv"}
    assert (tmp_path / "history.csv").read_text() == "precious"


def test_a_broken_file_is_quoted_at_its_line(tmp_path):
    (tmp_path / "slab.toml").write_text(SLAB.replace('"2*t"', "2*t"))
    status, printed = cli("check", tmp_path / "slab.toml")
    assert status == 2
    assert all(word in printed for word in ("slab.toml", "line 9", "flux = 2*t", "in quotes"))
    assert "Did you mean 'paper-2d'" in cli("run", "paper2d")[1]


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["--help"], 0), (["example"], 0), (["run", "paper-2d", "--set", "time.step=-1"], 2)],
)
def test_quick_answers_do_not_import_firedrake(arguments, status):
    imports = execute(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments], status=status
    ).stderr
    assert "melt_adjoint.cli.main" in imports
    assert not any(word in imports for word in ("firedrake", "petsc4py", "Traceback"))


def test_results_are_replaced_only_on_request_and_other_files_never(tmp_path):
    arguments = ["run", "paper-1d", "--set", "time.end=0.02", "--out", tmp_path]
    assert cli(*arguments)[0] == 0
    mine = {"notes.txt", "figures/mine.png", "fields/mine.vtu", "history.csv.bak"}
    for name in mine:
        (tmp_path / name).write_text("mine")
    before = {name: (tmp_path / name).read_bytes() for name in files(tmp_path)}
    status, printed = cli(*arguments)
    assert status == 2
    assert "--overwrite" in printed
    assert {name: (tmp_path / name).read_bytes() for name in files(tmp_path)} == before

    assert cli(*arguments, *QUIET, "--overwrite")[0] == 0
    assert files(tmp_path) == mine | {"history.csv", "control.csv", "summary.json", "checkpoint.h5"}


def test_a_run_that_does_not_converge_fails_and_says_where(tmp_path):
    status, printed = cli(
        "run", "paper-2d", *SMALL, *QUIET, "--set", "solver.petsc.tao_max_it=1", "--out", tmp_path
    )
    assert status == 1
    assert "did not converge" in printed
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "unconverged"
    assert read_columns(tmp_path / "history.csv")["converged"][1] == 0


def test_a_closed_pipe_ends_the_command_as_quietly_as_any_other():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*COMMAND, "check", "paper-1d"], stdout=writer, stderr=subprocess.PIPE, env=ENVIRONMENT
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (-signal.SIGPIPE, b"")
