"""Equipment and materials with a memory in whole cases: with plans, fits, ranges and resuming."""

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import brentq
from support import (
    LUMP,
    QUIET,
    ROOT,
    answered,
    answers,
    extended,
    interrupted_after,
    long,
    on_ranks,
)

from melt_adjoint import (
    Boundary,
    Estimator,
    InputError,
    Lump,
    Problem,
    Stepper,
    Unknown,
    fit,
    open_run,
    run,
    verify,
)

STORE = {
    "units": "SI-celsius",
    "mesh": {"origin": ["5 mm", 0], "size": ["5 mm", "1 m"], "cells": [5, 4], "axisymmetric": True},
    "material": {
        "conductivity": 0.6,
        "density": 1300,
        "heat_capacity": 2500,
        "latent_heat": 1e5,
        "solidus": 56,
        "liquidus": 58,
    },
    "initial": {"temperature": 50},
    "time": {"step": 300, "end": 3600},
    "lumps": {
        "tank": {
            "capacity": "1 kJ/K",
            "source": "60*(t < 1800)",
            "conductance": "1 W/K",
            "ambient": 30,
        }
    },
    "channels": {
        "water": {"mass_flow": "5 g/s", "fluid": "water", "inlet": "tank", "direction": [0, 1]}
    },
    "boundary": {"left": {"heat_transfer": 500, "ambient": "water"}},
    "output": QUIET,
}
KINDS = {
    "hysteresis": {"material.freezing": {"solidus": 52, "liquidus": 55}},
    "supercooling": {"material.supercooling": 4, "lumps.tank.source": "120*(t < 900)"},
    "periodic": {"time.periodic": True, "time.order": 2},
    "steady start": {"initial.steady": True},
    "thermostat": {"lumps.tank.source": "60*(outlet_water < 59)"},
    "plan": {
        "inputs.heater": {"min": 0, "max": "100 W", "hold": 900},
        "lumps.tank.source": "heater",
        "track": [{"of": "outlet_water", "value": 60}],
    },
    "periodic plan": {
        "inputs.heater": {"min": 0, "max": "100 W", "hold": 1800},
        "lumps.tank.source": "heater",
        "track": [{"of": "tank", "value": "60 + t/3600"}],
        "time.periodic": True,
    },
}
COLUMNS = ("tank", "outlet_water", "stored_heat", "liquid_volume")


def history_of(kind, folder, resume=False):
    history = run(STORE, folder, KINDS[kind], resume=resume).history
    assert history["energy_error"].max() < 1e-8
    return [history[name].tolist() for name in COLUMNS]


@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning")
@pytest.mark.parametrize(
    ("kind", "ranks"),
    [
        ("hysteresis", 1),
        *(long(kind, 1) for kind in ("periodic", "thermostat", "plan")),
        *(long(kind, 2) for kind in ("supercooling", "steady start")),
        *(extended(kind, 2) for kind in ("hysteresis", "periodic", "plan", "periodic plan")),
    ],
)
def test_a_resumed_run_agrees_with_a_fresh_one(tmp_path, kind, ranks):
    fresh = history_of(kind, tmp_path / "fresh")
    with interrupted_after(8):
        history_of(kind, tmp_path / "resumed")
    resumed = on_ranks(ranks, history_of, kind, str(tmp_path / "resumed"), True)
    for one, other in zip(fresh, resumed, strict=True):
        assert other == pytest.approx(one, abs=1e-5 * np.abs(one).max())


@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning")
@pytest.mark.parametrize(
    "kind", [long("hysteresis"), extended("supercooling"), extended("periodic")]
)
def test_a_refined_mesh_agrees_with_a_uniform_one(tmp_path, kind):
    refined = run(STORE, tmp_path / "refined", KINDS[kind] | {"mesh.refine": 1}).history
    uniform = run(STORE, tmp_path / "uniform", KINDS[kind] | {"mesh.halvings": 1}).history
    assert refined["energy_error"].max() < 1e-8
    for name in COLUMNS:
        assert refined[name] == pytest.approx(uniform[name], abs=0.02 * np.ptp(uniform[name]))


@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning")
def test_a_plan_says_that_nucleation_makes_its_cost_jump(tmp_path):
    case = LUMP | {
        "material": {"conductivity": 1e3, "latent_heat": 5, "supercooling": 1},
        "initial": {"temperature": 0.5},
        "boundary": {"left": {"flux": "-q"}},
        "target": {"minimise": "time"},
        "limit": [{"of": "melted_share", "max": 0.5, "when": "end"}],
    }
    stored, words = answered(case, tmp_path)
    assert answers(stored)["time"] == pytest.approx(1.5, rel=0.005)
    assert "Supercooling makes the cost jump" in words
    assert "nucleates in the step to" in words
    assert "The least time" not in words


# A wall at 0 cools a fluid that enters at 1, to exp(-h/flow).
COOLER = {
    "mesh": {"size": [1.0, 1.0], "cells": [1, 3]},
    "material": {"conductivity": 1, "heat_capacity": 1e12, "latent_heat": 0},
    "initial": {"temperature": 0},
    "time": {"step": 0.5, "end": 1.0},
    "channels": {"oil": {"mass_flow": "flow", "heat_capacity": 1, "inlet": 1, "direction": [0, 1]}},
    "boundary": {"left": {"heat_transfer": "h*flow^0.5", "ambient": "oil"}},
}


def greatest_flow(folder):
    case = COOLER | {
        "parameters": {"h": {"min": 2, "max": 3}},
        "inputs": {"flow": {"min": 0, "max": 30, "hold": "always"}},
        "target": {"maximise": "flow"},
        "limit": [{"of": "outlet_oil", "max": 0.4}],
    }
    return answers(answered(case, folder)[0])["flow"]


@pytest.mark.parametrize("ranks", [long(1), extended(2)])
def test_the_greatest_flow_holds_for_the_worst_of_a_range(tmp_path, ranks):
    found = on_ranks(ranks, greatest_flow, str(tmp_path))
    assert found == pytest.approx((2 / np.log(0.4)) ** 2, rel=0.005)


def sensor_case(folder, **time):
    """A bead of unknown lag in an oven, whose temperature is a known wave."""
    times = np.linspace(0, 1, 21)
    reading = (np.exp(2j * np.pi * times) / (1 + 2j * np.pi * 0.2)).imag
    reading -= 0 if time else reading[0] * np.exp(-times / 0.2)
    np.savetxt(folder / "log.csv", np.c_[times, reading], delimiter=",", header="t,T", comments="")
    return {
        "mesh": {"size": [1.0], "cells": [2]},
        "material": {"latent_heat": 0},
        "time": {"step": 0.025, "end": 1.0, "order": 2} | time,
        "boundary": {"left": {"temperature": "sin(2*pi*t)"}},
        "lumps": {"bead": {"capacity": "lag", "temperature": 0, "conductance": 1, "at": [0]}},
        "unknowns": {"lag": {"start": 0.5}},
        "measured": [
            {"of": "bead", "data": {"file": str(folder / "log.csv"), "time": "t", "value": "T"}}
        ],
        "output": QUIET,
    }


@pytest.mark.filterwarnings("ignore::melt_adjoint.errors.SolveWarning")
@pytest.mark.parametrize("time", [{}, long({"periodic": True})])
def test_a_sensors_lag_is_fitted(tmp_path, time):
    found = fit(sensor_case(tmp_path, **time), tmp_path / "out").summary["unknowns"]
    assert found["lag"]["value"] == pytest.approx(0.2, rel=0.01)


@pytest.mark.validation
def test_an_ovens_answers_are_within_their_errors_and_verify_bounds_them(tmp_path):
    case = LUMP | {
        "inputs": {},
        "time": {"end": 2.0},
        "lumps": {"oven": {"capacity": 1, "temperature": 0, "source": 2}},
        "initial": {"temperature": 0},
        "boundary": {"left": {"heat_transfer": 1, "ambient": "oven"}},
        "events": {"hot": {"of": "oven", "above": 1}},
    }
    oven = lambda t: t + (1 - np.exp(-2 * t)) / 2  # noqa: E731
    hot = answered(case, tmp_path)[0].summary["answers"]["hot"]
    assert abs(hot["value"] - brentq(lambda t: oven(t) - 1, 0, 2)) < hot["error"] < 0.01
    checked = verify(tmp_path).verified["answers"]["oven"]
    assert abs(checked["value"] - oven(2.0)) < checked["error"] < 0.01


def test_an_estimator_learns_a_heaters_power_through_a_lump():
    mesh = fd.IntervalMesh(10, 1.0)

    def stepper(power):
        oven = Lump(mesh, "oven", capacity=0.1, temperature=0, source=power)
        side = {1: Boundary(heat_transfer=5, ambient=oven.value)}
        return Stepper(
            Problem(mesh, boundaries=side, equipment=[oven], initial_temperature=-3), 0.05
        )

    power = Unknown(mesh, "power", start=1.0)
    estimator, rig = (
        Estimator(stepper(power.value), [[0.0]], error=0.01, unknowns=[power]),
        stepper(2.5),
    )
    state = rig.initial_state()
    for _ in range(6):
        state = rig.advance(state)
        estimate = estimator.update(fd.PointEvaluator(mesh, [[0.0]]).evaluate(state.temperature))
    assert estimate.unknowns["power"] == pytest.approx(2.5, rel=0.03)
    assert estimate.state["oven"] == pytest.approx(state["oven"], abs=0.02)


# NIST's ice tank (Pradhan and others 2020, through lbl-srg/modelica-buildings): each discharge's
# length, its first charge, and the means over each tenth of it of the inlet, outlet and flow.
DISCHARGES = [
    (
        20000,
        0.91,
        [12.56, 12.58, 12.05, 12.72, 12.66, 12.61, 12.48, 12.32, 12.33, 12.38],
        [0.44, 0.8, 1.09, 1.54, 2.19, 2.9, 3.44, 3.85, 4.19, 4.47],
        [0.89, 0.9, 0.9, 0.9, 0.89, 0.83, 0.82, 0.82, 0.82, 0.83],
    ),
    (
        36900,
        0.966,
        [7.55, 7.71, 7.81, 7.9, 8.03, 8.16, 8.24, 8.29, 8.3, 8.27],
        [0.23, 0.46, 0.64, 0.81, 1.0, 1.24, 1.51, 1.78, 2.09, 2.44],
        [0.88, 0.88, 0.89, 0.9, 0.83, 0.85, 0.91, 0.91, 0.91, 0.92],
    ),
]


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::melt_adjoint.errors.SolveWarning")
def test_the_ice_tank_fitted_on_one_discharge_predicts_the_next(tmp_path):
    def logged(length, charge, *columns):
        times = length * (np.arange(-1, 11).clip(-0.5, 9.5) + 0.5) / 10
        rows = np.c_[times, np.pad(columns, [(0, 0), (1, 1)], "edge").T]
        np.savetxt(tmp_path / "discharging1.txt", rows)
        return times[1:-1], {"parameters.charge": charge, "time.end": length - 10, "output": QUIET}

    case = tmp_path / "ice-tank.toml"
    case.write_text((ROOT / "docs" / "samples" / "ice-tank.toml").read_text())
    fit(case, tmp_path / "fit", logged(*DISCHARGES[0])[1])
    times, changes = logged(*DISCHARGES[1])
    history = run(tmp_path / "fit" / "fitted.toml", tmp_path / "next", changes).history
    misses = np.interp(times, history["time"], history["outlet_glycol"]) - DISCHARGES[1][3]
    print(np.sqrt(np.mean(misses**2)))
    assert np.sqrt(np.mean(misses**2)) < 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary.left.ambient": "watr"}, "boundary.left.ambient.*water"),
        ({"boundary.left.ambient": 20}, "channels.water: passes along no boundary"),
        ({"boundary.left": {"temperature": "tank"}}, "cannot follow a lump"),
        ({"boundary.left.ambient": "water + 1"}, "Use outlet_water"),
        ({"boundary.left.slip": True}, "no effect without flow.gravity"),
        ({"channels.water.direction": [1, 0]}, "direction: its boundaries do not run that way"),
        ({"channels.water.direction": None}, "direction: give the way"),
        ({"channels.water.fluid": "glycol"}, "channels.water.fluid"),
        ({"channels.water.mass_flow": "5 l/min"}, "channels.water.mass_flow"),
        ({"channels.water.inlet": "20 + x"}, "inlet: is one number"),
        ({"lumps.tank.capacity": 0}, "lumps.tank.capacity"),
        ({"lumps.tank.ambient": None}, "lumps.tank.ambient: missing"),
        ({"lumps.tank.ambient": "tank"}, "lumps.tank.ambient"),
        ({"lumps.time": {"capacity": 1}}, "lumps.time"),
        ({"material.conductivity": "1 + tank/100"}, "material.conductivity.*cannot follow"),
        ({"mesh.origin": [-1, 0]}, "mesh.origin"),
        ({"mesh.origin": [1]}, "mesh.origin: give 2"),
    ],
)
def test_bad_equipment_is_refused_by_its_key(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        run(STORE, tmp_path, changes)


def test_the_report_shows_the_equipment(tmp_path):
    run(STORE, tmp_path, {"output.report": True, "time.end": 900})
    assert "outlet_water is" in (tmp_path / "report.html").read_text()
    assert set(open_run(tmp_path).summary["totals"]["equipment"]) == {"tank", "outlet_water"}
