"""A thin sample is taken through the temperatures of each entry's source, as in a calorimeter."""

import math

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad
from support import cli, long, record

from melt_adjoint import Boundary, Material, Problem, Stepper, open_run
from melt_adjoint.physics.fields import Table
from melt_adjoint.physics.library import LIBRARY

# From Barz, Bres and Emhofer (2022), through AIT-TES/slPCMlib (BSD-3): the latent heat, the heat
# capacity, and the share that has melted on heating, by degrees Celsius.
SHEETS = {
    "paraffin-RT35HC": (
        215_471,
        2000,
        {
            29: 0,
            32: 0.02,
            33.625: 0.072,
            34.375: 0.158,
            35.125: 0.478,
            35.875: 0.827,
            36.875: 0.98,
            39: 1,
        },
    ),
    "paraffin-RT42": (
        140_000,
        2000,
        {
            33: 0,
            35.875: 0.02,
            38.125: 0.071,
            39.375: 0.219,
            41.375: 0.657,
            41.875: 0.801,
            42.875: 0.979,
            44: 1,
        },
    ),
    "paraffin-RT55": (
        129_429,
        2000,
        {
            46: 0,
            48.875: 0.029,
            51.125: 0.123,
            53.375: 0.408,
            55.125: 0.727,
            56.125: 0.892,
            57.375: 0.989,
            59: 1,
        },
    ),
    "salt-hydrate-ATS58": (
        196_000,
        3000,
        {
            54: 0,
            56.375: 0.024,
            56.625: 0.089,
            56.875: 0.241,
            57.375: 0.68,
            57.625: 0.827,
            58.375: 0.967,
            61: 1,
        },
    ),
}
SHARE_ERROR = 0.085  # No straight line comes nearer than 0.081 to the curve of RT35HC.


def calorimeter(name, temperatures, units="SI"):
    """The melted share at each temperature, and the heat per mass that it took to get there."""
    times = np.arange(len(temperatures))
    wall = Boundary(temperature=Table(times, temperatures))
    problem = Problem(
        fd.IntervalMesh(1, 1e-3),
        units=units,
        material=Material.named(name, units=units, density=1000.0),  # A kilogram, in any phase.
        boundaries={1: wall, 2: wall},
        initial_temperature=temperatures[0],
    )
    history, _ = record(Stepper(problem, 1.0), times[-1])
    return history["melted_share"], history["stored_heat"]


@pytest.mark.parametrize("name", SHEETS)
def test_a_store_material_melts_and_takes_heat_as_its_sheet_says(name):
    latent, capacity, melted = SHEETS[name]
    T, shares = np.array(list(melted.items())).T
    found, heat = calorimeter(name, T, "SI-celsius")
    assert found == pytest.approx(shares, abs=SHARE_ERROR)
    expected = capacity * (T - T[0]) + latent * shares
    assert heat == pytest.approx(expected, abs=SHARE_ERROR * latent)
    assert heat[-1] == pytest.approx(expected[-1], rel=1e-4)


def test_the_salt_hydrates_240_kj_per_kg_include_15_k_of_warming():
    heat = calorimeter("salt-hydrate-ATS58", [50, 65], "SI-celsius")[1]
    assert heat[-1] == pytest.approx(240e3, rel=0.01)


def eurocode(kelvin):
    """The heat capacity of carbon steel in EN 1993-1-2."""
    if (T := kelvin - 273.15) < 600:
        return 425 + 0.773 * T - 1.69e-3 * T**2 + 2.22e-6 * T**3
    if T < 735:
        return 666 + 13002 / (738 - T)
    return 545 + 17820 / (T - 731) if T < 900 else 650


def steel_316l(kelvin):
    """Kim's heat capacity of the solid, through idaholab/moose."""
    return 459.29 + 0.1329 * kelvin


@pytest.mark.parametrize(
    ("name", "low", "high", "heat"),
    [
        # As NASA's CEA works them out, from Gurvich's and NIST-JANAF's tables.
        long("sodium-nitrate", 300, 650, 723_294),
        long("lead", 300, 900, 107_795),
        long("aluminium-pure", 300, 1300, 1_498_580),
        long("steel-carbon", 300, 1100, quad(eurocode, 300, 1100, points=[873, 1008, 1173])[0]),
        long("steel-316L", 300, 1670, quad(steel_316l, 300, 1670)[0]),
        long("steel-316L", 1730, 2400, 670 * 770.4),
    ],
)
def test_heat_across_the_range_is_that_of_the_source(name, low, high, heat):
    assert calorimeter(name, [low, high])[1][-1] == pytest.approx(heat, rel=0.005)


@pytest.mark.validation
def test_beef_and_soil_keep_the_unfrozen_water_of_their_sources():
    T = np.array([-40, -19, -10, -5, -3, -2.2, -2, 20])
    found, heat = calorimeter("beef", T, "SI-celsius")
    unfrozen = np.minimum(-2 / np.minimum(T, -2), 1)  # Miles's rule.
    assert found == pytest.approx(unfrozen, abs=0.1)  # A tenth is left at the solidus.
    frozen = 1670 * 38 + 255e3 * 0.95 + (3220 - 1670) * 2 * math.log(20)
    assert heat[-2:] == pytest.approx([frozen, frozen + 3220 * 22], rel=0.015)
    T = np.linspace(-2, 0, 21)
    found = calorimeter("soil-saturated", T, "SI-celsius")[0]
    assert found == pytest.approx(np.exp(-((T / 0.5) ** 2)), abs=0.09)  # As its entry says.


def test_kims_viscosity_is_a_power_of_ten():
    viscosity = Material.named("steel-316L", units="SI").viscosity
    assert viscosity == pytest.approx(1e-3 * 10 ** (2385.2 / 1730 - 0.5958), rel=1e-3)


def test_a_run_resumes_at_its_temperatures_after_the_library_is_corrected(tmp_path, monkeypatch):
    (tmp_path / "case.toml").write_text(
        'units="SI-celsius"\nmesh={size=[0.01],cells=[4]}\ntime={step=10,end=20}\n'
        'material.name="paraffin-RT35HC"\ninitial.temperature=20\nheating.source=176000\n'
        "output={report=false}"
    )
    run = ["run", tmp_path / "case.toml", "--out", tmp_path / "out"]
    with monkeypatch.context() as earlier:
        earlier.setitem(LIBRARY["paraffin-RT35HC"], "solidus", 302.15)
        assert cli(*run)[0] == 0
    status, printed = cli(*run, "--resume", "--set=time.end=40")
    assert (status, "values have changed" in printed) == (0, True)
    history = open_run(tmp_path / "out").history
    assert history["temperature_max"] == pytest.approx([20, 21, 22, 23, 24])
    assert history["stored_heat"] == pytest.approx(1760 * history["time"])
