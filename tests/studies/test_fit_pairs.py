"""Fits that must agree with each other, and searches that come up against the model's limits."""

from pathlib import Path

import numpy as np
import pytest
import tomli_w
from exact import Neumann
from support import cli, long, on_ranks

from melt_adjoint import InputError, SolveError, fit, run
from melt_adjoint.control.fitting.fit import Fit
from melt_adjoint.studies.recorder import Recorder

pytestmark = pytest.mark.filterwarnings("ignore:measured")

QUIET = {"fields": False, "report": False}
TIMES = np.arange(120, 2401, 120)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wax(unknowns, zero=0.0, seed=0, **material):
    """It melts at 40 °C, from 20 °C, behind a wall at 70 °C. The readings are Neumann's."""
    exact = Neumann(wall=30, start=-20, latent_heat=50, conductivity=0.2 / 1.6e6)
    noise = np.random.default_rng(seed).normal(0, 0.1, len(TIMES))
    rows = np.c_[TIMES, 40 + exact.temperature(0.005, TIMES) + noise]
    np.savetxt("probe.csv", rows, delimiter=",", header="time,T (degC)", comments="")
    rows = np.c_[TIMES, exact.front(TIMES) + 5e-4 * noise[::-1]]
    np.savetxt("front.csv", rows, delimiter=",", header="time,depth", comments="")
    known = {"conductivity": 0.2, "density": 800, "heat_capacity": 2000, "latent_heat": 1e5}
    return {
        "units": "SI" if zero else "SI-celsius",
        "mesh": {"size": [0.06], "cells": [60]},
        "time": {"step": 40, "end": 2400},
        "material": known | (material or {"melting_point": 40 + zero}),
        "initial": {"temperature": 20 + zero},
        "boundary": {"left": {"temperature": 70 + zero}},
        "unknowns": unknowns,
        "measured": [
            {"of": "temperature", "at": [0.005], "data": {"file": "probe.csv", "value": "T"}},
            {"of": "liquid_volume", "data": {"file": "front.csv", "value": "depth"}},
        ],
        "output": QUIET,
    }


def found_in(result, **zeros):
    return [
        number
        for name, entry in result.summary["unknowns"].items()
        for number in (entry["value"] - zeros.get(name, 0), entry["error"], entry["determined"])
    ]


@pytest.mark.parametrize("seed", [0, *map(long, range(1, 3))])
def test_kelvin_and_celsius_find_the_same(seed):
    random = np.random.default_rng(seed)
    wall, k = random.uniform(45, 110), 0.2 * 2 ** random.uniform(-1, 1)
    results = []
    for zero in (0, 273.15):
        unknowns = {"wall": {"start": wall + zero}, "k": {"start": k}}
        changes = {"boundary.left.temperature": "wall", "material.conductivity": "k"}
        result = fit(wax(unknowns, zero, seed), f"out{zero}", changes)
        results.append(found_in(result, wall=zero))
    assert results[0] == pytest.approx(results[1], rel=1e-3)
    wall, error = results[0][:2]
    assert abs(wall - 70) < 3 * error < 5


@pytest.mark.parametrize("zero", [long(0), 273.15])
def test_a_temperature_that_is_barely_felt_is_undetermined_in_either_unit(zero):
    far_side = {"boundary.right": {"heat_transfer": 2, "ambient": "air"}, "measured[0].error": 0.5}
    case = wax({"air": {"start": 20 + zero}}, zero)
    del case["measured"][1]
    with pytest.warns(RuntimeWarning, match="air: the data cannot determine it"):
        fit(case, "out", far_side | {"mesh": {"size": [0.05], "cells": [50]}, "time.step": 20})


@pytest.mark.validation
def test_other_units_find_the_same():
    case = wax({"k": {"start": 0.3, "min": 0.1}})
    plain = fit(case, "plain", {"material.conductivity": "k"})
    times, readings = np.loadtxt("probe.csv", delimiter=",", skiprows=1).T
    rows = [
        f"{t / 60};F;{1.8 * T + 32}".replace(".", ",") for t, T in zip(times, readings, strict=True)
    ]
    Path("probe.csv").write_text("\n".join(["time (min);Unit;T", *rows]))
    changes = {
        "mesh.size": ["6 cm"],
        "time.end": "40 min",
        "material": {"conductivity": "k", "density": "0.8 g/cc", "heat_capacity": "2 kJ/KgK"},
        "material.latent_heat": "100 J/g",
        "material.melting_point": "104 degF",
        "initial.temperature": "293.15 K",
        "boundary.left.temperature": "158 °F",
        "unknowns.k": {"start": "3 mW/(cm K)", "min": "0.1 J/msK"},
        "measured[0].at": ["5 mm"],
    }
    assert found_in(fit(case, "other", changes)) == pytest.approx(found_in(plain), rel=1e-6)


@pytest.mark.parametrize(("seed", "hold"), [(0, None), long(1, 600)])
def test_a_resumed_fit_is_the_fresh_one_and_keeps_an_edited_case(seed, hold, monkeypatch):
    case = wax({"wall": {"start": 60, "hold": hold}}, seed=seed)
    case["boundary"] = {"left": {"temperature": "wall"}}
    case["time"]["step"] = 120
    fresh, record, last = (
        fit(case, "fresh"),
        Recorder.record,
        np.random.default_rng(seed).integers(2, 9),
    )

    def interrupted(self, instant, row):
        record(self, instant, row)
        if instant.step == last:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "record", interrupted)
        with pytest.raises(KeyboardInterrupt):
            fit(case, "out")
    resumed = fit(case, "out", resume=True)
    for key in ("unknowns", "misfit", "warnings"):
        assert resumed.summary[key] == fresh.summary[key]
    assert resumed.history["stored_heat"] == pytest.approx(fresh.history["stored_heat"], rel=1e-8)

    edited = Path("out/fitted.toml").read_text() + "# Mine.\n"
    Path("out/fitted.toml").write_text(edited)
    fit(case, "out", resume=True)
    assert Path("out/fitted.toml").read_text() == edited
    for name in ("checkpoint.h5", "summary.json", "history.csv"):
        Path("out", name).unlink()
    with pytest.raises(InputError, match=r"would replace its fitted\.toml"):
        fit(case, "out", resume=True)


@pytest.mark.parametrize("zero", [0, long(273.15)])
def test_a_solidus_stops_at_the_liquidus(zero):
    case = wax({"s": {"start": 25 + zero}}, zero, solidus="s", liquidus=36 + zero)
    del case["measured"][0]  # Less melts than with any solidus up to 36.
    with pytest.warns(RuntimeWarning, match="solidus has met the liquidus"):
        assert found_in(fit(case, "out"), s=zero)[0] == pytest.approx(36, abs=0.01)
    assert run("out/fitted.toml", "again").summary["status"] == "done"


def fitted_solidus(case, folder):
    return found_in(fit(case, folder))


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:unknowns")
def test_it_stops_there_on_two_ranks_too(tmp_path):
    case = wax({"s": {"start": 25}}, solidus="s", liquidus=36)
    del case["measured"][0]
    case["measured"][0]["data"]["file"] = str(tmp_path / "front.csv")
    found = on_ranks(2, fitted_solidus, case, str(tmp_path / "two"))
    assert found == pytest.approx(fitted_solidus(case, "one"), rel=1e-4)


@pytest.mark.filterwarnings("ignore:unknowns")
@pytest.mark.parametrize("starts", [long((30, 30)), long((50, 60))])
def test_a_range_closes_round_a_sharp_melting_point(starts):
    unknowns = {name: {"start": start} for name, start in zip("sl", starts, strict=True)}
    case, finer = wax(unknowns, solidus="s", liquidus="l"), {"mesh.cells": [180], "time.step": 12}
    solidus, liquidus = found_in(fit(case, "out", finer))[::3]
    assert solidus <= liquidus
    assert (solidus + liquidus) / 2 == pytest.approx(40, abs=1.5)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:the optimiser did not converge", "ignore:unknowns")
def test_a_value_that_the_model_cannot_take_is_not_blamed_on_the_user():
    case = wax({"e": {"start": 0.5}})
    radiating = {"boundary.left": {"emissivity": "e", "ambient": 70}, "time.step": 120}
    with pytest.warns(RuntimeWarning, match="e: sits on a bound, its limit"):
        assert found_in(fit(case, "out", radiating))[0] == pytest.approx(1)
    radiating["boundary.left"]["emissivity"] = "1.5*e"
    with (
        pytest.warns(RuntimeWarning, match="not the best fit.*emissivity"),
        pytest.raises(SolveError, match="did not converge"),
    ):
        fit(case, "other", radiating)


def test_trials_that_are_lost_are_said_also_after_a_resume(monkeypatch):
    simulate = Fit._simulate

    def failing_once(self, *arguments):
        if self.evaluations == 2 and not self.failures:
            raise SolveError("a step failed")
        return simulate(self, *arguments)

    monkeypatch.setattr(Fit, "_simulate", failing_once)
    case = wax({"k": {"start": 0.3}})
    case["material"]["conductivity"] = "k"
    Path("wax.toml").write_text(tomli_w.dumps(case))
    for flags in ([], ["--resume"]):
        printed = cli("fit", "wax.toml", *flags)[1]
        assert "Other values may fit better. The search lost 1 trial to failed steps" in printed


@pytest.mark.validation
def test_an_unknown_that_moves_a_jump_is_named():
    layers = {"material.conductivity": "where(x < d, 0.2, 0.3)*(0.9 + 10*d)"}
    with pytest.warns(RuntimeWarning, match=r"unknowns\.d"):
        result = fit(wax({"d": {"start": 0.01, "min": 0, "max": 0.03}}), "out", layers)
    assert result.summary["totals"]["unseen_inputs"] == ["unknowns.d"]
