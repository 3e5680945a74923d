"""Unknowns from measurements. The readings come from exact solutions, with seeded noise."""

import tomllib
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from exact import Neumann, behind_a_wall, under_a_ramp
from support import ROOT, cli, long, on_ranks

from melt_adjoint import InputError, fit, open_run, run

QUIET = {"fields": False, "report": False}
TRUTH = Neumann(wall=1.0, start=-0.5, latent_heat=2.0, conductivity=0.7)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def log(name, times, values, noise=0.0, seed=0, **measured):
    values = values + np.random.default_rng(seed).normal(0, noise, len(times))
    if fd.COMM_WORLD.rank == 0:
        np.savetxt(name, np.c_[times, values], delimiter=",", header="time,v", comments="")
    fd.COMM_WORLD.barrier()
    return {"of": "temperature", "data": {"file": str(name), "value": "v"}} | measured


def melting(k, latent_heat, cells=240, folder=Path()):
    times = np.linspace(0.02, 0.5, 60)
    return {
        "mesh": {"size": [2.4], "cells": [cells]},
        "time": {"step": 1 / cells, "end": 0.5},
        "material": {"conductivity": "k", "latent_heat": "L"},
        "initial": {"temperature": -0.5},
        "boundary": {"left": {"temperature": 1}},
        "unknowns": {"k": {"start": k}, "L": {"start": latent_heat}},
        "measured": [
            log(folder / f"{n}.csv", times, TRUTH.temperature(x, times), 0.005, n, at=[x])
            for n, x in enumerate((0.2, 0.6))
        ],
        "output": QUIET,
    }


def values(result):
    return {name: found["value"] for name, found in result.summary["unknowns"].items()}


@pytest.mark.filterwarnings("ignore:measured")
@pytest.mark.parametrize(("k", "L"), [(3, 1 / 3), long(1 / 3, 3), long(3, 3), long(1 / 3, 1 / 3)])
def test_conductivity_and_latent_heat_from_two_noisy_probes(k, L):
    result = fit(melting(0.7 * k, 2 * L, 480))
    print(values(result), result.summary["totals"]["evaluations"])
    assert values(result) == pytest.approx({"k": 0.7, "L": 2}, rel=0.03)
    assert result.history["unknown_k"] == pytest.approx(values(result)["k"])
    assert max(result.summary["misfit"]) < 0.01


def fitted_in(folder):
    result = fit(melting(1, 1, 40, Path(folder)), Path(folder) / "out", overwrite=True)
    return [
        found[key] for found in result.summary["unknowns"].values() for key in ("value", "error")
    ]


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:measured")
def test_two_ranks_find_the_same(tmp_path):
    assert on_ranks(2, fitted_in, str(tmp_path)) == pytest.approx(fitted_in(tmp_path), rel=1e-3)


def slab(unknowns, measured, cells=20, step=0.02, **material):
    return {
        "mesh": {"size": [1.0], "cells": [cells]},
        "time": {"step": step, "end": 1.0},
        "material": {"latent_heat": 0} | material,
        "initial": {"temperature": 0},
        "boundary": {"left": {"temperature": 1}},
        "unknowns": unknowns,
        "measured": measured,
        "output": QUIET,
    }


def probe(noise=0.01, seed=0, **options):
    times = np.linspace(0.05, 1, 30)
    return log("probe.csv", times, behind_a_wall(0.8, times), noise, seed, at=[0.8], **options)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:measured")
def test_the_intervals_hold_the_truth_95_times_in_100():
    held = np.zeros(2)
    for seed in range(100):
        unknowns = {"k": {"start": 1.3}, "wall": {"start": 0.8}}
        case = slab(unknowns, [probe(0.04, seed)], step=0.005, conductivity="k")
        found = fit(case, "out", {"boundary.left.temperature": "wall"}, overwrite=True)
        held += [
            abs(u["value"] - 1) < 1.96 * u["error"] for u in found.summary["unknowns"].values()
        ]
    print("held", held)
    assert ((held >= 90) & (held <= 99)).all()


@pytest.mark.parametrize("seed", [0, long(1), long(2)])
def test_becks_triangle_is_recovered_and_its_fitted_case_runs(seed):
    times = 0.06 * np.arange(1, 31)
    back = sum(sign * under_a_ramp(1, times - t) for sign, t in ((1, 0), (-2, 0.6), (1, 1.2)))
    case = slab(
        {"q": {"start": 0, "hold": 0.06}}, [log("b.csv", times, back, 0.0017, seed, at=[1])]
    )
    changes = {"boundary.left": {"flux": "q"}, "time.end": 1.8, "output.report": not seed}
    result = fit(case, "out", changes)
    middles = result.history["time"][1:] - 0.01
    errors = result.history["unknown_q"][1:] - np.maximum(0.6 - abs(middles - 0.6), 0)
    print("Beck", np.sqrt(np.mean(errors**2)) / 0.6)
    assert np.sqrt(np.mean(errors**2)) < 0.05 * 0.6
    again = run("out/fitted.toml", "again", {"output.report": False})
    assert again.history["stored_heat"] == pytest.approx(result.history["stored_heat"], abs=1e-6)
    assert seed or {"fit.png", "unknowns.png"} <= {p.name for p in Path("out/figures").iterdir()}


def test_properties_that_act_only_together_are_not_separable():
    unknowns = {name: {"start": 1.5} for name in ("k", "rho", "c")}
    case = slab(unknowns, [probe()], conductivity="k", density="rho", heat_capacity="c")
    with pytest.warns(RuntimeWarning, match="k, rho, c are not separable"):
        found = values(fit(case))
    assert found["k"] / found["rho"] / found["c"] == pytest.approx(1, rel=0.05)


@pytest.mark.filterwarnings("ignore:measured")
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"unknowns.k.max": 0.6}, "k: sits on a bound, its max, 0.6"),
        ({"boundary.right": {"heat_transfer": 3, "ambient": 0}}, "the model does not fit"),
        (
            {"unknowns.far": {"start": 1}, "heating.source": "far*(t > 5)"},
            "far: the data cannot determine it",
        ),
    ],
)
def test_what_should_make_the_user_doubt_is_said(changes, words):
    with pytest.warns(RuntimeWarning, match=words):
        fit(slab({"k": {"start": 0.5}}, [probe()], conductivity="k"), "out", changes)


@pytest.mark.filterwarnings("ignore:measured")
@pytest.mark.parametrize("of", ["liquid_volume", long("solid_volume"), "heat_flow"])
def test_a_volume_or_a_heat_flow_can_be_measured(of):
    times = np.linspace(0.1, 0.5, 20)
    exact = {
        "liquid_volume": TRUTH.front(times),
        "solid_volume": 2.4 - TRUTH.front(times),
        "heat_flow": TRUTH.heat(times) / (2 * times),
    }[of]
    series = log("v.csv", times, exact, of=of, **({"on": "left"} if of == "heat_flow" else {}))
    changes = {"unknowns.L": None, "material.latent_heat": 2, "measured": [series]}
    assert values(fit(melting(1.5, 2, 120), "out", changes))["k"] == pytest.approx(0.7, rel=0.04)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:measured", "ignore:the flow step")
@pytest.mark.parametrize("kind", ["contact", "flow"])
def test_a_fit_with_regions_or_flow_returns_to_the_value_that_made_its_readings(kind):
    case, probe_at = {
        "contact": (
            {
                "units": "SI-celsius",
                "mesh": {"file": ROOT / "docs/samples/capsule.msh", "scale": 1e-3},
                "material": {"regions": {"tin": {"name": "tin"}, "steel": {"name": "steel-316L"}}},
                "contact": [{"between": ["tin", "steel"], "conductance": "2000*u"}],
                "initial": {"temperature": 30, "regions": {"tin": {"temperature": 260}}},
                "time": {"step": 1, "end": 8},
            },
            [0.021, 0.015],
        ),
        "flow": (
            {
                "mesh": {"size": [1.0, 1.0], "cells": [8, 8]},
                "material": {"viscosity": "u", "expansion": 1e4, "melting_point": -1},
                "flow": {"gravity": [0, -1]},
                "initial": {"temperature": 0},
                "boundary": {"left": {"temperature": 1}},
                "time": {"step": 0.01, "end": 0.08},
            },
            [0.5, 0.8],
        ),
    }[kind]
    case |= {"unknowns": {"u": {"start": 1}}, "output": QUIET | {"probes": [probe_at]}}
    made = run(case, "made").history
    case["measured"] = [log("made.csv", made["time"], made["temperature_1"], at=probe_at)]
    found = fit(case, "out", {"unknowns.u.start": 2.5})
    assert values(found)["u"] == pytest.approx(1, rel=1e-3)


def test_the_command_checks_fits_resumes_and_leaves_a_case_that_runs():
    import tomli_w

    case = slab({"k": {"start": 0.5}}, [probe()], conductivity={"solid": "k", "liquid": "k*1"})
    Path("slab.toml").write_text(tomli_w.dumps(case))
    assert "passed its Taylor test" in cli("check", "slab.toml")[1]
    status, printed = cli("fit", "slab.toml")
    first = open_run("slab-results").summary["unknowns"]
    assert (status, f"k = {first['k']['value']:.5g} ±" in printed) == (0, True), printed
    assert cli("fit", "slab.toml", "--resume")[0] == 0
    assert open_run("slab-results").summary["unknowns"] == first
    assert "was begun by `fit`" in cli("run", "slab.toml", "--resume")[1]
    fitted = tomllib.loads(Path("slab-results/fitted.toml").read_text())
    assert fitted["material"]["conductivity"]["solid"] == first["k"]["value"]
    again = run("slab-results/fitted.toml").history["stored_heat"]
    assert again == pytest.approx(open_run("slab-results").history["stored_heat"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"measured": None}, "measured: missing"),
        ({"unknowns.k.min": 2}, "unknowns.k.start"),
        ({"unknowns.idle": {"start": 1}}, "unknowns.idle"),
        ({"measured[0].at": [3]}, r"measured\[0\].at: .* is outside"),
        ({"time.end": 0.04}, "no reading is within the run"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(InputError, match=words):
        fit(slab({"k": {"start": 0.5}}, [probe()], conductivity="k"), "out", changes)
