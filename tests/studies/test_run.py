"""melt_adjoint.run: a case from Python."""

import copy
import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from support import ROOT, TWO_RANKS, cli, execute, long, taping

from melt_adjoint import History, InputError, InputWarning, SolveError, open_run, run
from melt_adjoint.cases.values import KeyedError
from melt_adjoint.ranks import Ranks

QUIET = {"output.report": False, "output.fields": False}
SLAB = {
    "mesh": {"size": [1.0], "cells": [8]},
    "time": {"step": 0.1, "end": 0.4},
    "boundary": {"left": {"flux": 2}},
    "output": {"report": False, "fields": False},
}
HEAT = pytest.approx([0, 0.2, 0.4, 0.6, 0.8])
CONTROLLED = QUIET | {"mesh.cells": [20], "time.step": 0.1, "time.end": 0.2}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def before_step(step, action):
    """Do something in the middle of a run, before that step is recorded."""
    record = History.record

    def disturbed(history, instant):
        if instant.step == step:
            action()
        return record(history, instant)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(History, "record", disturbed)
        yield


def test_it_gives_what_the_command_does_and_prints_nothing(capfd):
    stored = run("paper-1d", settings=CONTROLLED)
    assert capfd.readouterr() == ("", "")
    assert stored.folder == Path("paper-1d-results")
    changes = [f"--set={key}={str(value).lower()}" for key, value in CONTROLLED.items()]
    assert cli("run", "paper-1d", *changes, "--out", "command")[0] == 0
    expected = open_run("command")
    assert stored.summary["case"] == expected.summary["case"]
    assert stored.control["flux"] == pytest.approx(expected.control["flux"])


def test_a_dictionary_takes_python_values_and_is_left_as_it_was():
    Path("log.csv").write_text("time,flux\n0,2\n1,2\n")
    case = SLAB | {"heating": {"source": 5}}
    before = copy.deepcopy(case)
    changes = {
        "mesh.size": (np.float32(2),),
        "mesh.cells": np.array([4]),
        "output.probes": np.array([[0.5]]),
        "output.report": np.False_,
        "boundary.left.flux": {"file": Path("log.csv")},
        "heating.source": None,
    }
    stored = run(case, settings=changes)
    assert case == before
    assert stored.folder == Path("case-results")
    assert stored.history["stored_heat"] == HEAT
    assert stored.summary["mesh"]["nodes"] == 5
    assert run(stored.summary["case"], "again").history["stored_heat"] == HEAT


def test_a_path_finds_its_files_beside_it():
    Path("oven").mkdir()
    Path("oven/log.csv").write_text("time,flux\n0,2\n1,2\n")
    Path("oven/slab.toml").write_text(
        'mesh={size=[1],cells=[4]}\ntime={step=0.1,end=0.4}\nboundary.left.flux.file="log.csv"'
    )
    assert run(Path("oven/slab.toml"), settings=QUIET).folder == Path("slab-results")


def test_results_are_kept_unless_resumed_or_overwritten():
    run(SLAB, "out", {"time.end": 0.2})
    with pytest.raises(InputError, match="already holds results"):
        run(SLAB, "out")
    assert run(SLAB, "out", resume=True).history["stored_heat"] == HEAT
    assert run(SLAB, "out", {"time.end": 0.1}, overwrite=True).history["step"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"case": "paper2d"}, "paper2d: is neither a file"),
        ({"case": 3}, "a path or a dictionary"),
        ({"case": {}}, "mesh: missing"),
        ({"settings": {"time.stpe": 1}}, "Did you mean 'step'"),
        ({"settings": {"time..end": 1}}, "not a dotted key"),
        ({"settings": {"time.end": np.nan}}, "time.end"),
        ({"settings": {"boundary.hot wall.flux": 1}}, "hot wall.*left, right"),
        ({"resume": True, "overwrite": True}, "excludes overwrite"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_folder(arguments, words):
    with pytest.raises(InputError, match=words):
        run(**{"case": SLAB} | arguments)
    assert not os.listdir()


def test_an_unconverged_run_raises_and_is_stored():
    changes = QUIET | {"mesh.cells": [10, 20], "time.end": 0.1, "solver.petsc.tao_max_it": 1}
    with pytest.warns(RuntimeWarning, match="optimiser"), pytest.raises(SolveError, match="at 1"):
        run("paper-2d", "out", changes)
    assert open_run("out").summary["status"] == "unconverged"


def test_warnings_obey_the_callers_filters_and_are_stored_regardless():
    wide = {"units": "SI", "mesh.size": [500], "material.name": "water"}
    with pytest.warns(InputWarning, match="millimetres") as heard:
        stored = run(SLAB, "heard", wide)
    assert stored.summary["warnings"] == [str(warning.message) for warning in heard]
    with warnings.catch_warnings(record=True, action="ignore") as heard:
        assert run(SLAB, "ignored", wide).summary["warnings"] == stored.summary["warnings"]
    assert not heard
    with warnings.catch_warnings(action="error"), pytest.raises(InputWarning):
        run(SLAB, "refused", wide)


def test_it_runs_off_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(run, SLAB).result().history["stored_heat"] == HEAT


def test_nothing_goes_on_the_callers_tape():
    with taping():
        stored = run("paper-1d", settings=CONTROLLED)
        assert "temperature" in stored.fields
        assert pyadjoint.annotate_tape()
        assert not pyadjoint.get_working_tape().get_blocks()


@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_saves_and_then_raises_as_python_does(number, raised):
    handler = signal.getsignal(number)
    with before_step(2, lambda: signal.raise_signal(number)), pytest.raises(raised):
        run(SLAB, "out")
    assert signal.getsignal(number) == handler
    stored = open_run("out")
    assert stored.summary["status"] == "interrupted"
    assert fd.assemble(stored.fields["enthalpy"] * fd.dx) == pytest.approx(0.4)
    assert run(SLAB, "out", resume=True).history["stored_heat"] == HEAT


def test_an_unexpected_error_keeps_the_steps_and_the_command_tells_it_in_one_line(monkeypatch):
    def fail():
        raise LookupError("two\nlines")

    with before_step(3, fail), pytest.raises(LookupError):
        run(SLAB, "out")
    stored = open_run("out")
    assert stored.summary["status"] == "failed"
    assert fd.assemble(stored.fields["enthalpy"] * fd.dx) == pytest.approx(0.4)

    command = ["run", "paper-1d", "--set=mesh.cells=[8]", "--overwrite"]
    with before_step(0, fail):
        status, printed = cli(*command)
        monkeypatch.setenv("MELT_ADJOINT_TRACEBACK", "1")
        assert "Traceback" in cli(*command)[1]
    assert (status, printed.count("\n")) == (1, 1)
    assert "unexpected LookupError: two lines. Set MELT_ADJOINT_TRACEBACK=1" in printed


def work_together_then_fail_alone():
    ranks = Ranks(fd.COMM_WORLD)

    class Unpicklable(ArithmeticError):
        pass

    for error, kind in [
        (KeyError("plain"), KeyError),
        (Unpicklable("local"), ArithmeticError),
        (KeyedError("key", "cannot be unpickled"), InputError),
    ]:

        def fail(error=error):
            raise error

        with pytest.raises(kind, match=error.args[0]):
            ranks.on_root(fail)
    with pytest.raises(TypeError, match="pickle"):
        ranks.on_root(lambda: sys.stdout)

    assert run(SLAB, "whole").history["stored_heat"] == HEAT
    with pytest.raises(InputError, match="already holds results"):
        run(SLAB, "whole")
    with before_step(2, lambda: 1 / 0), pytest.raises(ZeroDivisionError):
        run(SLAB, "whole", overwrite=True)
    assert run(SLAB, "whole", resume=True).summary["status"] == "done"

    # Only the second rank writes this file.
    with before_step(2, lambda: os.makedirs("broken/fields/fields_2_1.vtu", exist_ok=True)):
        try:
            run(SLAB, "broken", {"output.fields": True})
        finally:
            print("a caller went on alone", flush=True)


def fail_alone_within_a_checkpoint():
    if fd.COMM_WORLD.rank == 1:
        fd.CheckpointFile.save_function = lambda *arguments, **options: 1 / 0
    run(SLAB, "broken", {"output.checkpoint_seconds": 0})


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        long(work_together_then_fail_alone, "fields_2_1.vtu"),
        long(fail_alone_within_a_checkpoint, "ZeroDivisionError"),
    ],
)
def test_two_ranks_share_results_and_errors_and_none_is_left_waiting(job, cause):
    folders = [str(ROOT / "tests"), str(Path(__file__).parent)]
    script = f"import sys; sys.path += {folders}; import {__name__} as m; m.{job.__name__}()"
    done = execute([*TWO_RANKS, sys.executable, "-c", script], status=1, timeout=200)
    assert cause in done.stderr, done.stderr
    assert "went on alone" not in done.stdout
    stored = open_run("broken")
    assert stored.summary["status"] == "failed"
    assert stored.history["step"][:2].tolist() == [0, 1]
