"""The unit of an input's keys must fit what the input drives."""

import firedrake as fd
import numpy as np
import pytest
from support import ROOT, long

from melt_adjoint import InputError, InputWarning, Material, Problem, run
from melt_adjoint.cases.load import load_case

STEEL = {"conductivity": 20, "density": 8000, "heat_capacity": 500, "latent_heat": 0}


def case(key, formula, units="SI", **settings):
    return {
        "units": units,
        "mesh": {"size": [0.01], "cells": [4]},
        "time": {"step": 1, "end": 2},
        "inputs": {"u": settings},
        "boundary": {"left": {key: formula}},
        "target": {"minimise": "energy"},
    }


@pytest.mark.parametrize(
    ("key", "formula", "units", "part", "text", "value"),
    [
        ("temperature", "u", "SI", "max", "20 degC", 293.15),
        ("temperature", "where(t < 5, u, 20)", "SI-celsius", "max", "300 K", 26.85),
        ("temperature", "300 + u", "SI", "max", "20 K", 20),
        ("temperature", "20 + u", "SI-celsius", "max", "20 degC", 20),
        ("temperature", "20 + u", "SI-celsius", "max", "36 delta_degF", 20),
        ("temperature", "300 + u*t", "SI", "max", "6 degC/min", 0.1),
        ("temperature", "300 + u", "SI", "max_rate", "108 degF/min", 1),
        ("flux", "u", "SI", "max_rate", "6 kW/m2/min", 100),
        ("flux", "u/1e-4", "SI", "max", "2 kW", 2000),
        ("flux", "1e3*exp(-t/u)", "SI", "max", "2 min", 120),
        ("flux", "1e3*(x < u*t)", "SI", "max", "6 mm/min", 1e-4),
        ("flux", "1e3*cos(u)", "SI", "max", "180 deg", 3.14159265),
        ("emissivity", "u", "SI", "max_rate", "60 %/min", 0.01),
    ],
)
def test_a_unit_that_fits_is_converted(key, formula, units, part, text, value):
    found = load_case(case(key, formula, units, **{part: text})).case.inputs["u"]
    assert getattr(found, part) == pytest.approx(value)


@pytest.mark.parametrize(
    ("key", "formula", "units", "settings", "cause"),
    [
        ("temperature", "300 + u", "SI", {"max": "20 degC"}, "max: .*temperature or a difference"),
        ("ambient", "20 - u", "SI-celsius", {"min": "5 K"}, "min: .*temperature or a difference"),
        ("flux", "40*u", "SI-celsius", {"start": "9 degF"}, "start: .*delta_degF"),
        ("flux", "40*u", "SI", {"max": "9 degrees"}, "max: .*angle or a temperature"),
        ("flux", "u", "SI", {"max_rate": "5 K/min"}, "max_rate: .*boundary.left.flux.*'W/m2/s'"),
        ("flux", "u", "SI", {"max_rate": "5 W/m2"}, "max_rate: .*'W/m2/s'"),
        ("flux", "u*(1 + sin(t))", "SI", {"max": "5 kW"}, "max: .*not of flux"),
        ("flux", "1e3*(t < u)", "SI", {"max": "5 mm"}, "max: .*not of time"),
        ("temperature", "300 + u*t", "SI", {"max": "5 K"}, "max: .*not of temperature rate"),
        ("flux", "9*u", "SI", {"min": "1 W", "max": "2 J"}, "max: .*not of power"),
        ("flux", "9*u", "SI", {"max": "1 W", "max_rate": "2 K/s"}, "max_rate: .*inputs.u.max"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(key, formula, units, settings, cause):
    with pytest.raises(InputError, match=f"inputs.u.{cause}"):
        load_case(case(key, formula, units, **settings))


@pytest.mark.parametrize("key", ["output.every", "control.horizon", "target.weights.temperature"])
def test_a_count_or_a_weight_takes_no_unit(key):
    with pytest.raises(InputError, match=f"{key}: .*'60 K'"):
        load_case(case("flux", "u"), {key: "60 K"})


def test_a_power_must_fit_a_mesh_from_a_file(tmp_path):
    changes = {
        "mesh": {"file": ROOT / "tests/meshes/quadrant.msh"},
        "limit": [{"of": "power", "max": "5 kW"}],
    }
    with pytest.raises(InputError, match=r"limit\[0\].max: .*not of power per length"):
        run(case("flux", "u"), tmp_path, changes)


def test_a_table_of_rises_is_not_taken_for_temperatures(tmp_path):
    (tmp_path / "rise.csv").write_text("time,rise (°C)\n0,0\n2,20\n")
    start = {"file": tmp_path / "rise.csv", "value": "rise"}
    changes = {"inputs": None, "target": None, "unknowns.u.start": start, "material": STEEL}
    with pytest.raises(InputError, match="temperature or a difference"):
        run(case("temperature", "300 + u"), tmp_path / "out", changes)


@pytest.mark.parametrize("name", [*STEEL, None])
def test_a_property_that_is_left_at_1_is_named(name):
    given = {key: value for key, value in STEEL.items() if key != name}
    options = {"units": "SI", "initial_temperature": 300}
    with pytest.warns(InputWarning, match=f"material: gives no .*{name or 'density'} = 1"):
        Problem(fd.UnitIntervalMesh(2), material=Material(**given) if name else None, **options)
    Problem(fd.UnitIntervalMesh(2), material=Material(**STEEL | {"density": 1.0}), **options)


#: For each kind: some units, each with its size and its zero in SI, by definition.
SPELLINGS = {
    "length": [("mm", 1e-3, 0), ("in", 0.0254, 0), ("mil", 2.54e-5, 0)],
    "time": [("min", 60, 0), ("hr", 3600, 0), ("ms", 1e-3, 0)],
    "degrees": [("°C", 1, 273.15), ("degF", 5 / 9, 459.67 * 5 / 9), ("K", 1, 0)],
    "conductivity": [("W/mK", 1, 0), ("kcal/mh°C", 4184 / 3600, 0), ("mW/(cm K)", 0.1, 0)],
    "capacity": [("kJ/KgK", 1e3, 0), ("cal/g°C", 4184, 0)],
    "transfer": [("W/m2°C", 1, 0), ("W/cm2K", 1e4, 0), ("kW/m²/°F", 1800, 0)],
}


@pytest.mark.parametrize("seed", [*map(long, range(6))])
def test_a_case_in_drawn_units_runs_as_it_does_in_si(tmp_path, seed):
    random = np.random.default_rng(seed)
    air, start, melts = random.uniform([330, 270, 300], [400, 295, 320])

    def heat(system, written):
        def column(kind, name, values):
            texts = written(kind, values)
            return [f"{name} ({texts[0].partition(' ')[2]})", *(t.split()[0] for t in texts)]

        def one(kind, value):
            return written(kind, [value])[0]

        rows = (
            column("time", "time", [0, 300, 300, 900]),
            column("degrees", "air", [air, air, 290, air]),
        )
        (tmp_path / "air.csv").write_text("\n".join(map(",".join, zip(*rows, strict=True))))
        side = {"ambient": {"file": tmp_path / "air.csv", "value": "air"}, "emissivity": "80 %"}
        given = {
            "units": system,
            "mesh": {"size": [one("length", 0.01)], "cells": [10]},
            "time": {"step": one("time", 60), "end": one("time", 600)},
            "material": {
                "conductivity": one("conductivity", 0.3),
                "heat_capacity": one("capacity", 2000),
                "melting_point": one("degrees", melts),
                "density": 800,
                "latent_heat": 1e5,
            },
            "initial": {"temperature": one("degrees", start)},
            "boundary": {"left": side | {"heat_transfer": one("transfer", 40)}},
            "output": {"report": False, "fields": False},
        }
        history = run(given, tmp_path / system).history
        return np.r_[history["heat_flow_left"], 1e6 * history["liquid_volume"]]

    def in_si(kind, values):
        unit = {"length": "m", "time": "s", "degrees": "K", "conductivity": "W/(m K)"}
        unit |= {"capacity": "J/(kg K)", "transfer": "W/(m2 K)"}
        return [f"{value} {unit[kind]}" for value in values]

    def drawn(kind, values):
        unit, size, zero = SPELLINGS[kind][random.integers(len(SPELLINGS[kind]))]
        return [f"{(value - zero) / size} {unit}" for value in values]

    assert heat("SI-celsius", drawn) == pytest.approx(heat("SI", in_si), rel=1e-6, abs=1e-3)
