"""Runs that repeat themselves, and steady states."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize
from slab import Side, Slab
from support import LUMP, answered, answers, extended, formula, long, on_ranks, record, split

from melt_adjoint import (
    Boundary,
    Channel,
    Freezing,
    InputError,
    InputWarning,
    Lump,
    Material,
    Phases,
    Problem,
    SolveError,
    Stepper,
    march,
    verify,
)

DAY = 86400


@pytest.mark.parametrize("ranks", [long(1), extended(2)])
def test_a_slab_under_a_daily_wave_has_the_exact_periodic_state(tmp_path, ranks):
    assert on_ranks(ranks, error_under_a_wave, str(tmp_path)) < 0.01


def error_under_a_wave(folder):
    places = np.array([0, 0.1, 0.3])
    case = {
        "units": "SI-celsius",
        "mesh": {"size": [0.3]},
        "material": {"conductivity": 1.4, "density": 2300, "heat_capacity": 880, "latent_heat": 0},
        "time": {"end": DAY, "periodic": True},
        "boundary": {"left": {"heat_transfer": 20, "ambient": f"15 + 10*cos(2*pi*t/{DAY})"}},
        "output": {"fields": False, "report": False, "probes": [[x] for x in places]},
    }
    history = answered(case, folder)[0].history
    speed = 2 * np.pi / DAY
    m = np.sqrt(1j * speed * 2300 * 880 / 1.4)
    shapes = 10 * np.cosh(m * (0.3 - places)) / (np.cosh(0.3 * m) + 1.4 * m / 20 * np.sinh(0.3 * m))
    exact = 15 + np.outer(shapes, np.exp(1j * speed * history["time"])).real
    error = np.abs([history[f"temperature_{n}"] for n in (1, 2, 3)] - exact).max() / abs(shapes[0])
    print(error)
    return error


@pytest.mark.parametrize("seed", [0, long(1), long(2), *map(extended, range(3, 12))])
def test_a_slow_store_takes_a_fifth_of_the_cycles_of_marching(seed):
    random = np.random.default_rng(seed)
    slab = Slab(random.uniform(0.3, 0.5), 24)
    h, mean, swing, cold = random.uniform([5, 2, 3, -6], [20, 6, 9, -2])
    steps = [mean + swing] * 4 + [mean - swing] * 4
    mesh = fd.IntervalMesh(24, slab.length)
    air = lambda t: mean + swing * fd.conditional(t < DAY / 2, 1, -1)  # noqa: E731
    sides = {1: Boundary(heat_transfer=h, ambient=air), 2: Boundary(heat_transfer=3, ambient=cold)}
    given = {n: Phases(**v) if isinstance(v, dict) else v for n, v in slab.material().items()}
    problem = Problem(
        mesh,
        units="SI-celsius",
        material=Material(**given),
        boundaries=sides,
        initial_temperature=cold,
        periodic=True,
    )
    first, *_, last = march(Stepper(problem, DAY / 8), DAY)
    found = first.state.enthalpy.dat.data_ro[np.argsort(mesh.coordinates.dat.data_ro)]
    assert last.state.enthalpy.dat.data_ro == pytest.approx(
        first.state.enthalpy.dat.data_ro, abs=100
    )

    starts = [slab.start(cold)]
    while len(starts) < 3 or np.abs(starts[-1] - starts[-2]).max() > 1:
        heat = starts[-1]
        for ambient in steps:
            heat = slab.step(heat, DAY / 8, Side(h=h, ambient=ambient), Side(h=3, ambient=cold))[0]
        starts.append(heat)
    assert slab.temperature(found) == pytest.approx(slab.temperature(starts[-1]), abs=0.01)
    heats = np.array(starts) @ slab.volumes
    assert found @ slab.volumes == pytest.approx(heats[-1], rel=1e-3)
    # Marching is let off once it is within 0.1% of its way.
    marched = np.argmax(np.abs(heats - heats[-1]) < 1e-3 * np.ptp(heats))
    print(first.cycles, marched)
    assert first.cycles <= marched / 5


def day_of_a_store(kind, *, periodic):
    mesh = split(fd.RectangleMesh(6, 3, 1.0, 1.0), 0.3)
    heater = formula("3*(sin(2*pi*t) > 0)", mesh)
    tank = Lump(mesh, "tank", capacity=0.3, temperature=0, source=heater)
    loop = Channel(mesh, "loop", mass_flow=5, heat_capacity=1, inlet=tank.value, direction=(0, 1))
    memory = {"freezing": Freezing(solidus=-0.3, liquidus=0.1)} if kind == "hysteresis" else {}
    problem = Problem(
        mesh,
        material=Material(solidus=0, liquidus=0.3, viscosity=1, expansion=300, **memory),
        regions={7: Material(latent_heat=0, conductivity=5)},
        boundaries={
            1: Boundary(heat_transfer=8, ambient=loop.value),
            2: Boundary(heat_transfer=5, ambient=-0.8),
        },
        gravity=(0, -1) if kind == "buoyant" else None,
        equipment=[tank, loop],
        initial_temperature=-0.5,
        periodic=periodic,
    )
    history, _ = record(Stepper(problem, 1 / 6), 1.0 if periodic else 25.0)
    assert history["energy_error"].max() < 1e-8
    return [history[name][-7:].tolist() for name in ("tank", "outlet_loop", "liquid_volume")]


@pytest.mark.filterwarnings("ignore:the flow")
@pytest.mark.parametrize(
    ("kind", "ranks"),
    [("plain", 1), long("hysteresis", 2), long("buoyant", 1), extended("buoyant", 2)],
)
def test_the_cycle_is_where_marching_ends(kind, ranks):
    found = on_ranks(ranks, repeating_day, kind)
    assert np.array(found) == pytest.approx(
        np.array(day_of_a_store(kind, periodic=False)), abs=1e-3
    )


def repeating_day(kind):
    return day_of_a_store(kind, periodic=True)


def test_a_body_that_only_gains_heat_has_no_cycle():
    sides = {1: Boundary(flux=1)}
    problem = Problem(fd.IntervalMesh(4, 1.0), boundaries=sides, periodic=True)
    with pytest.raises(SolveError, match="as much heat can leave as comes in"):
        list(march(Stepper(problem, 0.5), 1.0))


def test_a_remembered_cycle_does_not_keep_its_stepper_alive():
    sides = {1: Boundary(heat_transfer=1, ambient=1)}
    stepper = Stepper(Problem(fd.IntervalMesh(4, 1.0), boundaries=sides, periodic=True), 0.5)
    assert next(march(stepper, 1.0)).cycles > 0
    alive = weakref.ref(stepper)
    del stepper
    gc.collect()
    assert alive() is None


TARIFF = LUMP | {
    "time": {"step": 0.25, "end": 2.0, "periodic": True},
    "inputs": {"q": {"min": 0, "max": 4}},
    "boundary": {"left": {"flux": "q"}, "right": {"heat_transfer": 0.7, "ambient": 0}},
    "quantities": {"bill": {"integral": "q*where(abs(t - 1) < 0.5, 1, 3)"}},
    "target": {"minimise": "bill"},
    "limit": [{"of": "temperature", "min": 1, "max": 1.8}],
}


@pytest.mark.parametrize(
    ("optimizer", "rate"), [("gauss-newton", None), long("gauss-newton", 3), extended("tao", None)]
)
def test_the_least_bill_is_that_of_a_linear_program(tmp_path, optimizer, rate):
    changes = {"solver.optimizer": optimizer, "inputs.q.max_rate": rate}
    stored, words = answered(TARIFF, tmp_path, {k: v for k, v in changes.items() if v})
    ones = np.eye(8)
    turn = ones - np.roll(ones, 1, axis=0)
    warmth = np.linalg.inv(turn / 0.25 + 0.7 * ones)
    best = scipy.optimize.linprog(
        0.25 * np.array([3, 3, 1, 1, 1, 1, 3, 3]),
        np.vstack([warmth, -warmth, turn, -turn]),
        np.repeat([1.8, -1, *[0.25 * (rate or 99)] * 2], 8),
        bounds=(0, 4),
    )
    assert "The goal was met" in words
    assert "cycle that repeats itself" in words
    assert answers(stored)["bill"] == pytest.approx(best.fun, rel=0.003)
    assert stored.history["stored_heat"][-1] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("price", ["where(abs(t - 0.7) < 0.333, 1, 3)", "tariff"])
def test_a_bill_is_exact_wherever_its_tariff_jumps(tmp_path, price):
    (table := tmp_path / "tariff.csv").write_text(
        "t,p\n0,3\n.367,3\n.367,1\n1.033,1\n1.033,3\n2,3\n"
    )
    changes = {
        "inputs": {},
        "time": {"end": 2.0},
        "parameters": {"q": 2, "tariff": {"file": str(table), "time": "t", "value": "p"}},
        "quantities.bill.integral": f"q*{price}",
    }
    stored, _ = answered(LUMP, tmp_path / "out", changes)
    assert answers(stored)["bill"] == pytest.approx(2 * (6 - 2 * 0.666), rel=1e-6)


def test_a_timer_that_stops_just_as_the_price_rises_is_still_improved_in_its_other_settings(
    tmp_path,
):
    constant = {"hold": "always"}
    changes = {
        "inputs": {
            "power": {"min": 0, "max": 2} | constant,
            "off": {"min": 0.1, "max": 0.9} | constant,
            "on": {"min": 1, "max": 2} | constant,
        },
        "boundary.left.flux": "power*((t < off) + (t > on))",
        "quantities.bill.formula": "power*(off + 3*max(off - 0.47, 0) + 2*(2 - on))",
        "target.minimise": "bill",
        "limit": [{"of": "energy", "min": 1.2, "when": "end"}],
    }
    found = answers(answered(LUMP, tmp_path, changes)[0])
    assert found["bill"] == pytest.approx(2 * 0.47 + 2 * (1.2 - 2 * 0.47), rel=0.003)


WALL = {
    "units": "SI-celsius",
    "mesh": {"size": [0.1], "cells": [50]},
    "material": {"name": "water"},
    "time": {"steady": True},
    "boundary": {"left": {"temperature": 10}, "right": {"temperature": -5}},
}


def test_a_steady_front_stands_where_both_phases_conduct_the_same(tmp_path):
    stored, words = answered(WALL, tmp_path)
    flux = (0.6 * 10 + 2.26 * 5) / 0.1
    assert stored.history["heat_flow_left"][-1] == pytest.approx(flux, rel=1e-6)
    assert stored.history["liquid_volume"][-1] == pytest.approx(0.6 * 10 / flux, abs=0.001)
    assert "steady state" in words


def steady_strand(folder):
    case = {
        "mesh": {"size": [1.0]},
        "material": {"latent_heat": 0},
        "time": {"steady": True},
        "flow": {"velocity": [4], "inflow": {"temperature": 1}},
        "solver": {"advection": "upwind"},
        "boundary": {"left": {"temperature": 1}, "right": {"temperature": 0}},
        "quantities": {"middle": {"of": "temperature", "at": [0.7]}},
    }
    answered(case, folder)
    return [verify(folder).verified["answers"]["middle"][key] for key in ("value", "best")]


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_a_steady_state_with_a_velocity_is_exact_and_passes_verify(tmp_path, ranks):
    exact = 1 - np.expm1(4 * 0.7) / np.expm1(4)
    assert on_ranks(ranks, steady_strand, str(tmp_path)) == pytest.approx([exact] * 2, abs=0.002)


def test_a_steady_state_that_coarse_cells_smear_is_warned_of(tmp_path):
    case = {
        "mesh": {"size": [1.0, 1.0], "cells": [4, 4]},
        "material": {"latent_heat": 0, "conductivity": 1e-4},
        "time": {"steady": True},
        "flow": {"velocity": [1, 0.6], "inflow": {"temperature": "sin(6*(y - 0.6*x))"}},
        "solver": {"advection": "upwind"},
    }
    with pytest.warns(InputWarning, match="smears what the flow carries"):
        answered(case, tmp_path)


def test_the_least_flow_that_keeps_a_plate_cool(tmp_path):
    case = LUMP | {
        "time": {"steady": True},
        "inputs": {"flow": {"min": 0.1, "max": 20}},
        "channels": {"water": {"mass_flow": "flow", "heat_capacity": 1, "inlet": 0}},
        "boundary": {"left": {"flux": 3}, "right": {"heat_transfer": 2, "ambient": "water"}},
        "target": {"minimise": "flow"},
        "limit": [{"of": "temperature", "max": 2}],
    }
    exact = scipy.optimize.brentq(lambda flow: 3 + 2 * flow * np.expm1(-2 / flow), 0.1, 20)
    stored, words = answered(case, tmp_path)
    assert answers(stored)["flow"] == pytest.approx(exact, rel=0.005)
    assert "binds in the steady state" in words


def test_a_run_that_starts_steady_stays_so_until_its_data_change(tmp_path):
    changes = {"time": {"step": 600, "end": 3000}, "initial.steady": True}
    history = answered(
        WALL, tmp_path, changes | {"boundary.left.temperature": "10 + 9*(t > 1900)"}
    )[0].history
    assert history["heat_flow_left"][1:4] == pytest.approx(173, rel=1e-6)
    assert history["stored_heat"][-1] > 1e4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary": {"left": {"flux": 5}}}, "nothing takes heat away"),
        ({"boundary.left.temperature": "10 + t"}, "varies in time"),
        ({"time.periodic": True}, "either this, or steady"),
        ({"events.cold": {"of": "temperature", "below": 0, "stop": True}}, "time.steady cannot"),
    ],
)
def test_what_has_no_steady_state_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        answered(WALL, tmp_path, changes)
