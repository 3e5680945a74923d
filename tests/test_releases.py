"""What users wrote and stored with release e231a35 keeps working. Its files are never rewritten."""

import inspect
import json
import shutil
import typing

import numpy as np
import pydantic
import pytest
from support import ROOT, cli

import melt_adjoint
from melt_adjoint import open_run
from melt_adjoint.cases.schema import Case
from melt_adjoint.cli.main import _parser

RELEASE = ROOT / "tests" / "release-e231a35"
CAPPED = ROOT / "tests" / "release-e231a35-capped"  # It gave these fewer variables than they asked.


def public_names():
    """By each function, class, method, command or section: its arguments, flags or keys."""
    found = {}

    def arguments(name, function):
        found[name] = [
            f"{place}:{p.name}" if p.kind is p.POSITIONAL_OR_KEYWORD else p.name
            for place, p in enumerate(inspect.signature(function).parameters.values())
        ]

    def keys(name, kind):
        if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
            own = {field.alias or key: field for key, field in kind.model_fields.items()}
            found[name] = sorted({*found.get(name, ()), *own})
            for key, field in own.items():
                keys(f"{name}.{key}", field.annotation)
        for part in typing.get_args(kind):
            keys(name, part)

    for name in melt_adjoint.__all__:
        thing = getattr(melt_adjoint, name)
        arguments(name, thing.__init__ if inspect.isclass(thing) else thing)
    (commands,) = (action.choices for action in _parser()._actions if action.choices)
    for name, command in commands.items():
        found[f"melt-adjoint {name}"] = [f for a in command._actions for f in a.option_strings]
    keys("case", Case)
    return found


def test_every_name_argument_flag_and_key_is_still_there():
    now, then = public_names(), json.loads((RELEASE / "names.json").read_text())
    assert {name: lost for name in then if (lost := {*then[name]} - {*now.get(name, ())})} == {}
    assert then.keys() <= now.keys()


def resumed(tmp_path, name, *arguments, command="run"):
    folder = shutil.copytree(RELEASE / name, tmp_path / name)
    stored = open_run(folder / "run")
    before = dict(stored.history)
    assert stored.fields["temperature"].dat.data_ro.max() == before["temperature_max"][-1]
    assert cli("report", folder / "run")[0] == 0
    status, printed = cli(
        command, folder / "case.toml", *arguments, "--out", folder / "run", "--resume"
    )
    assert status == 0, printed
    after = open_run(folder / "run")
    assert after.history.keys() == before.keys()
    return before, after


def test_a_stored_plan_goes_on_to_a_later_end(tmp_path):
    before, run = resumed(tmp_path, "plan", "--set=time.end=1800")
    assert run.history["input_air"][:5].tolist() == before["input_air"].tolist()
    assert run.history["time"][-1] == 1800
    assert run.history["melted_share"][-1] >= 0.199
    assert run.summary["goal"]["met"]


def test_a_stored_plan_is_verified(tmp_path):
    folder = shutil.copytree(RELEASE / "plan", tmp_path / "plan")
    cli("verify", folder / "run", "--halvings=1")
    assert len(open_run(folder / "run").verified["replays"]) > 1


def test_a_stored_fit_resumes_to_the_same_value(tmp_path):
    _, run = resumed(tmp_path, "fit", command="fit")
    stored = json.loads((RELEASE / "fit" / "run" / "summary.json").read_text())
    assert run.summary["unknowns"]["h"]["value"] == pytest.approx(stored["unknowns"]["h"]["value"])


def test_a_stored_refined_run_goes_on_and_keeps_its_heat(tmp_path):
    before, run = resumed(tmp_path, "refined", "--set=time.end=0.1")
    assert run.history["nodes"][:3].tolist() == before["nodes"].tolist()
    assert run.history["stored_heat"] == pytest.approx(5 * 0.5 * run.history["time"])


def test_a_stored_run_with_a_velocity_takes_in_what_its_inlet_brings(tmp_path):
    _, run = resumed(tmp_path, "flow", "--set=time.end=5")
    assert np.diff(run.history["stored_heat"])[3:] == pytest.approx(4e6 * 1e-4 * 100, rel=0.01)


def test_a_stored_plan_of_smooth_modes_goes_on_at_every_node(tmp_path):
    folder = shutil.copytree(CAPPED / "modes", tmp_path / "modes")
    before = open_run(folder / "run").control["flux"]
    run = melt_adjoint.run(folder / "case.toml", folder / "run", {"time.end": 0.4}, resume=True)
    assert run.control["flux"][: len(before)].tolist() == before.tolist()
    assert run.history["liquid_volume"] == pytest.approx(run.history["time"], abs=0.02)


def test_a_stored_history_of_fewer_values_resumes_to_the_same_curve(tmp_path):
    folder = shutil.copytree(CAPPED / "history", tmp_path / "history")
    before = open_run(folder / "run")
    played, cold = before.history["unknown_q"][1:], before.summary["unknowns"]["cold"]["value"]
    found = melt_adjoint.fit(folder / "case.toml", folder / "run", resume=True).summary["unknowns"]
    assert [*found["q"]["value"], found["cold"]["value"]] == pytest.approx([*played, cold])
