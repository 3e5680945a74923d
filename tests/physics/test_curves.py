"""Properties in the temperature, axes, contacts and regions, against exact and published values."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from support import ROOT, cli, extended, long, on_ranks, record, split

from melt_adjoint import (
    Boundary,
    Curve,
    Domain,
    InputError,
    InputWarning,
    Material,
    Phases,
    Problem,
    Stepper,
    march,
    run,
    with_contacts,
)
from melt_adjoint.cases.load import load_case
from melt_adjoint.physics.library import LIBRARY

STEADY = {"step": 1e7, "end": 4e7}
SOLID = {"density": 7200, "heat_capacity": 440.5, "latent_heat": 0}
BAR = {
    "units": "SI-celsius",
    "mesh": {"size": [0.1], "cells": [20]},
    "material": SOLID | {"conductivity": 35},
    "time": STEADY,
    "initial": {"temperature": 20},
}


@pytest.fixture
def solve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def history(changes, case=BAR):
        quiet = {"output.fields": False, "output.report": False}
        found = run(case, "out", quiet | changes, overwrite=True).history
        assert found["energy_error"].max() < 1e-8
        return found

    return history


def table(name, header, rows):
    np.savetxt(name, rows, delimiter=",", header=header, comments="")
    return {"file": name, "temperature": 1, "value": 2}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        pytest.param(
            {
                "units": "SI",
                "initial.temperature": 1000,
                "material.conductivity": 55.563,
                "boundary.left.temperature": 1000,
                "boundary.right": {"emissivity": 0.98, "ambient": 300},
                "output.probes": [[0.1]],
            },
            927.0,
            id="T2",
        ),
        pytest.param(
            {
                "mesh.cells": [100],
                "time": {"step": 0.1, "end": 32},
                "initial.temperature": 0,
                "boundary.left.temperature": 0,
                "boundary.right.temperature": "100*sin(pi*t/40)",
                "output.probes": [[0.08]],
            },
            36.6,
            id="T3",
        ),
        pytest.param(
            {
                "mesh": {"size": [0.6, 1.0], "cells": [48, 80]},
                "material.conductivity": 52,
                "boundary.bottom.temperature": 100,
                **{f"boundary.{s}": {"heat_transfer": 750, "ambient": 0} for s in ("right", "top")},
                "output.probes": [[0.6, 0.2]],
            },
            18.3,
            id="T4",
        ),
    ],
)
def test_nafems(solve, changes, expected):
    assert solve(changes)["temperature_1"][-1] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("kind", ["formula", "table", "mixed"])
def test_a_steady_slab_follows_kirchhoffs_transform(solve, kind):
    conductivity = {
        "formula": "54 - 0.0333*T",
        "table": table("k.csv", "T (K),k (mW/(m K))", [[273.15, 54e3], [1273.15, 20.7e3]]),
        "mixed": "(54 - 0.0333*T)*(x < 1)",
    }[kind]
    walls = {"boundary.left.temperature": 900, "boundary.right.temperature": 100}
    history = solve(walls | {"material.conductivity": conductivity, "output.probes": [[0.05]]})

    def potential(T):
        return 54 * T - 0.0333 * T**2 / 2

    middle = brentq(lambda T: 2 * potential(T) - potential(900) - potential(100), 100, 900)
    assert history["heat_flow_left"][-1] == pytest.approx((potential(900) - potential(100)) / 0.1)
    assert history["temperature_1"][-1] == pytest.approx(middle)


def test_heat_capacity_and_density_in_each_phase_hold_their_integral(solve):
    material = {
        "conductivity": {"solid": "20 + T/50", "liquid": 30},
        "density": {"solid": "7000 - T/2", "liquid": 6500},
        "heat_capacity": {"solid": "200 + 1e-3*T^2", "liquid": "400 - T/10"},
        "latent_heat": 6e4,
        "melting_point": 230,
    }
    history = solve({"material": material, "boundary.left.temperature": 400})
    solid = quad(lambda T: (7000 - T / 2) * (200 + 1e-3 * T**2), 20, 230)[0]
    liquid = quad(lambda T: 6500 * (400 - T / 10), 230, 400)[0]
    expected = 0.1 * (solid + (7000 - 115) * 6e4 + liquid)
    assert history["stored_heat"][-1] == pytest.approx(expected, rel=1e-6)


WAX = BAR | {
    "mesh": {"size": [0.01], "cells": [50]},
    "time": {"step": 20, "end": 600},
    "boundary": {"left": {"temperature": 60}},
}


@pytest.mark.parametrize("kind", ["enthalpy", "jump", "heat_capacity"])
def test_a_measured_curve_melts_like_the_material_that_it_describes(solve, kind):
    low, high = (30, 30) if kind == "jump" else (30, 34)
    common = {"conductivity": 0.2, "density": 800, "solidus": low, "liquidus": high}
    plain = solve({"material": common | {"heat_capacity": 2000, "latent_heat": 2e5}}, WAX)
    heat = [[0, 0], [low, 2 * low], [high, 2 * high + 200], [80, 360]]
    curve = {"enthalpy": table("h.csv", "T (°C),h (J/g)", heat)}
    if kind == "heat_capacity":
        rows = [[0, 2], [30, 2], [30, 52], [34, 52], [34, 2], [80, 2]]
        curve = {kind: table("c.csv", "T (°C),cp (kJ/(kg K))", rows)}
    measured = solve({"material": common | curve}, WAX)
    for name in ("melted_share", "stored_heat"):
        assert measured[name] == pytest.approx(plain[name], rel=2e-4, abs=1e-6)


@pytest.mark.parametrize("width", [1e-1, long(1e-2), 1e-3])
@pytest.mark.parametrize("step", [1e-3, 0.1, long(10)])
@pytest.mark.parametrize("sign", [1, -1])
def test_newton_converges_untuned_on_sharp_peaks(width, step, sign):
    T = np.linspace(-8, 8, 161) * width
    peaks = sum(np.exp(-((T / width - at) ** 2)) / (width * np.sqrt(np.pi)) for at in (-3, 2))
    capacity = Curve(np.r_[-2, T, 2], 1 + 50 * np.r_[0, peaks, 0])
    wax = Material(heat_capacity=capacity, latent_heat=0, solidus=T[0], liquidus=T[-1])
    walls = {1: Boundary(temperature=sign)}
    mesh = fd.UnitIntervalMesh(400)
    stepper = Stepper(
        Problem(mesh, material=wax, boundaries=walls, initial_temperature=-sign), step
    )
    history, _ = record(stepper, 4 * step)
    print(stepper.heat_step.newton.iterations / 4)
    assert history["energy_error"].max() < 1e-8
    assert stepper.heat_step.newton.iterations <= 4 * 60


def test_a_body_that_conducts_by_axis_is_a_stretched_one(solve):
    heated = {"boundary.left.temperature": 100, "boundary.top.temperature": 0}
    heated["time"] = {"step": 50, "end": 200}
    by_axis, stretched = (
        solve(
            heated
            | {"mesh": {"size": [width, 0.1], "cells": [8, 8]}, "material.conductivity": k}
            | {"output.probes": [[width / 2, 0.03]]}
        )["temperature_1"]
        for width, k in ((0.3, [180, 20]), (0.1, 20))
    )
    assert by_axis == pytest.approx(stretched)


def test_coefficients_in_the_surfaces_temperature(solve):
    side = {
        "heat_transfer": "1.42*(abs(T - 20)/0.1)^0.25",
        "emissivity": table("e.csv", "T,e", [[0, 0.2], [1000, 0.7]]),
        "ambient": 20,
    }
    history = solve({"boundary.right": side, "boundary.left.flux": 5000, "time.step": 1e6})

    def lost(T):
        radiated = (0.2 + T / 2000) * 5.670374419e-8 * ((T + 273.15) ** 4 - 293.15**4)
        return 1.42 * ((T - 20) / 0.1) ** 0.25 * (T - 20) + radiated

    surface = brentq(lambda T: lost(T) - 5000, 20, 1000)
    assert history["temperature_max"][-1] == pytest.approx(surface + 5000 * 0.1 / 35)


def layers(revolved):
    """The steady heat flow through two layers with a contact, over the exact one."""
    mesh = split(fd.RectangleMesh(40, 2, 2.0, 1.0, originX=1.0), 1.5)
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] > 1.5, 1, 0))
    domain = Domain(fd.RelabeledMesh(mesh, [marks], [8]), axisymmetric=revolved)
    problem = Problem(
        with_contacts(domain, [(7, 8)]),
        regions={n: Material(conductivity=k, latent_heat=0) for n, k in ((7, 2), (8, 5))},
        contacts={(7, 8): 3},
        boundaries={1: Boundary(temperature=1), 2: Boundary(temperature=0)},
    )
    history, _ = record(Stepper(problem, 1e6), 2e6)
    resistance = 0.5 / 2 + 1 / 3 + 0.5 / 5
    if revolved:
        resistance = (np.log(1.5) / 2 + 1 / (1.5 * 3) + np.log(2 / 1.5) / 5) / (2 * np.pi)
    assert history["energy_error"].max() < 1e-8
    return history["heat_flow_1"][-1] * resistance


@pytest.mark.parametrize(("revolved", "ranks"), [(False, 1), (True, 1), long(True, 2)])
def test_resistances_add_across_a_contact(revolved, ranks):
    assert on_ranks(ranks, layers, revolved) == pytest.approx(1, rel=1e-4)


def test_two_thick_bodies_meet_at_their_weighted_mean():
    problem = Problem(
        split(fd.IntervalMesh(200, 2.0), 1.0),
        material=Material(conductivity=4, heat_capacity=Curve(lambda T: 4), latent_heat=0),
        regions={7: Material(latent_heat=0)},
        initial_temperature={7: 10, None: 0},
    )
    history, _ = record(Stepper(problem, 0.002), 0.04, probes=[[1.0]])
    assert history["temperature_1"][-1] == pytest.approx(10 / (1 + 4), rel=0.01)


def test_a_case_gives_regions_their_own_start_source_and_contact_and_resumes(solve):
    changes = {
        "mesh": {"file": ROOT / "docs/samples/capsule.msh", "scale": "1 mm", "axisymmetric": True},
        "material": {"regions": {"tin": {"name": "tin"}, "steel": {"name": "steel-316L"}}},
        "contact": [{"between": ["tin", "steel"], "conductance": "2 kW/(m2 K)"}],
        "initial": {"temperature": 30, "regions": {"tin": {"temperature": 260}}},
        "heating.regions.steel.source": "1e6*(y < 0.002)",
        "time": {"step": 2, "end": 6},
    }
    history = solve(changes)
    assert history["temperature_max"][0] == pytest.approx(260, abs=0.01)
    assert history["liquid_volume"][0] == pytest.approx(np.pi * 0.02**2 * 0.03, rel=1e-4)
    assert history["stored_heat"][-1] == pytest.approx(6e6 * np.pi * 0.022**2 * 0.002, rel=1e-3)
    quiet = {"output.fields": False, "output.report": False, "time.end": 8}
    resumed = run(BAR, "out", changes | quiet, resume=True).history
    assert resumed["stored_heat"][-1] == pytest.approx(history["stored_heat"][-1] * 8 / 6)


def test_two_curved_materials_melt_in_turn_at_a_node_that_they_share():
    def material(point):
        capacity = Phases(Curve(lambda T: 1 + T / 10), 2)
        return Material(heat_capacity=capacity, melting_point=point, conductivity=100)

    mesh = split(fd.UnitIntervalMesh(2), 0.5)
    problem = Problem(
        mesh, material=material(2), regions={7: material(1)}, source=1, initial_temperature=0
    )
    history, _ = record(Stepper(problem, 0.1), 8)
    # At T = 1.5 one half has melted, and at T = 4 both have.
    for T, share, heat in ((1.5, 0.5, (3.05 + 1.6125) / 2), (4, 1, (8.05 + 7.2) / 2)):
        assert np.interp(heat, history["time"], history["temperature_max"]) == pytest.approx(
            T, 2e-3
        )
        assert np.interp(heat, history["time"], history["melted_share"]) == pytest.approx(share)


@pytest.mark.validation
def test_a_flow_carries_the_heat_of_a_curved_liquid():
    histories = []
    for capacity in (2.0, Curve([-5, 5], [2, 2])):
        liquid = Material(heat_capacity=capacity, viscosity=1, expansion=1e4)
        problem = Problem(
            fd.UnitSquareMesh(8, 8),
            material=liquid,
            gravity=(0, -1),
            boundaries={1: Boundary(temperature=1)},
        )
        histories.append(record(Stepper(problem, 0.05), 0.4)[0])
    assert histories[1]["stored_heat"] == pytest.approx(histories[0]["stored_heat"], rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"material.conductivity": "54 - 0.1*T"}, r"conductivity: .* not at T = 540"),
        ({"material.heat_capacity": "T - 100"}, r"heat_capacity: .* not at T = 20"),
        ({"boundary.right": {"emissivity": "T/400", "ambient": 20}}, r"emissivity: .* T = [4-9]"),
        ({"material.density": "x"}, "unknown name 'x'"),
        ({"boundary.right.flux": "T"}, "unknown name 'T'"),
        ({"material.conductivity": [1, 2]}, "give 1 values, one for each axis"),
        ({"material.conductivity": "5 W/m2"}, "material.conductivity: 'W/m2' is a unit of"),
        ({"time.end": "3 mm"}, "time.end: 'mm' is a unit of length, not of time"),
        ({"units": "none", "time.end": "3 h"}, "has a unit, but the case has none"),
    ],
)
def test_a_property_that_cannot_be_is_refused_with_its_temperature(solve, changes, message):
    with pytest.raises(InputError, match=message):
        solve({"boundary.left.temperature": 900} | changes)


def test_a_curve_that_falls_is_refused_and_one_that_ends_is_warned_of(solve):
    falls = table("h.csv", "T,h", [[0, 0], [30, 9], [31, 8], [80, 20]])
    wax = {"conductivity": 1, "density": 1, "solidus": 20, "liquidus": 40, "enthalpy": falls}
    with pytest.raises(InputError, match="enthalpy: does not rise from T = 30 to 31"):
        solve({"material": wax})
    short = {"material.conductivity": table("k.csv", "T,k", [[0, 30], [100, 20]])}
    with pytest.warns(InputWarning, match=r"covers T = 0 to 100, .* reaches 900"):
        solve(short | {"boundary.left.temperature": 900})


def test_any_number_may_have_a_unit():
    changes = {
        "mesh.size": ["5 mm"],
        "time": {"step": "2 min", "end": "2 h"},
        "material.conductivity": {"solid": "2 W/(m K)", "liquid": "500 mW/(m K)"},
        "material.latent_heat": "215 kJ/kg",
        "initial.temperature": "300 K",
        "inputs.air": {"min": "32 degF", "max_rate": "3 K/min", "hold": "10 min"},
        "boundary.left": {"heat_transfer": "25 W/m2K", "ambient": "air"},
        "limit": [{"of": "power", "max": "2 kW/m2"}, {"of": "melted_share", "min": "50 %"}],
    }
    case = load_case(BAR, changes).case
    assert (case.mesh.size, case.time.end, case.material.latent_heat) == ([0.005], 7200, 215e3)
    assert (case.material.conductivity.liquid, case.initial.temperature) == (0.5, 26.85)
    air = case.inputs["air"]
    assert (air.min, air.max_rate, air.hold) == pytest.approx((0, 0.05, 600))
    assert (case.limit[0].max, case.limit[1].min) == (2000, 0.5)


def speed_of(name):
    """One of each kind is quick, and the many that are alike are left to the longest tests."""
    is_alike = "kind" in LIBRARY[name] and name not in ("cod", "HDPE", "Rubitherm-SP58")
    return name if name in ("beef", "steel-316L") else (extended if is_alike else long)(name)


@pytest.mark.parametrize("name", [speed_of(name) for name in LIBRARY])
def test_each_material_of_the_library_melts_within_its_range_without_a_warning(name):
    low, high = LIBRARY[name]["range"]
    problem = Problem(
        fd.IntervalMesh(10, 0.01),
        units="SI",
        material=Material.named(name, units="SI"),
        boundaries={1: Boundary(temperature=high)},
        initial_temperature=low,
    )
    *_, last = march(Stepper(problem, 1e5), 3e5)
    assert last.state.temperature.dat.data_ro == pytest.approx(high, abs=0.1)
    kind = LIBRARY[name].get("kind")
    stays = name in ("aluminium", "copper") or kind in ("insulation", "packaging", "fluid")
    assert last.state.solid_fraction.dat.data_ro.max() == stays


def test_the_command_lists_the_materials_and_shows_one():
    status, listed = cli("materials")
    assert (status, len(listed.splitlines())) == (0, len(LIBRARY) + 2)
    assert "Source: Kim" in cli("materials", "316l")[1]
    assert cli("materials", "unobtainium")[0] == 2


def test_the_command_searches_by_word_and_by_temperature_and_draws(tmp_path):
    status, listed = cli("materials", "salt", "hydrate", "--melts", "55:60")
    names = [line.split()[0] for line in listed.splitlines()[1:-1]]
    assert status == 0
    assert {"ClimSel-C58", "Rubitherm-SP58"} <= set(names)
    assert not {"Rubitherm-SP50", "Axiotherm-ATP60"} & set(names)
    assert cli("materials", "--melts", "warm")[0] == 2
    assert cli("materials", "Rubitherm-SP58", "cod", "--plot", tmp_path / "two.png")[0] == 0
    assert (tmp_path / "two.png").read_bytes().startswith(b"\x89PNG")


def test_the_library_has_measured_storage_materials_from_cold_to_hot():
    entries = [each for each in LIBRARY.values() if each.get("kind", "").startswith("storage")]
    middles = []
    for entry in entries:
        heating, cooling = (np.array(e["melted_share"]).T for e in (entry, entry["freezing"]))
        assert -0.5 < np.interp(0.5, *heating[::-1]) - np.interp(0.5, *cooling[::-1]) < 8
        middles.append(np.interp(0.5, *heating[::-1]) - 273.15)
    assert len(middles) >= 25
    assert np.diff(np.sort([-20, *middles, 80])).max() < 8
    assert all(entry["source"] for entry in LIBRARY.values())
