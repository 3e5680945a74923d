"""Units as data sheets write them. The factors are those of the units' definitions."""

import sys
from contextlib import suppress

import pytest
from hypothesis import given, settings, strategies as st
from support import execute

from melt_adjoint import InputError
from melt_adjoint.cases.dimensions import kind_of
from melt_adjoint.readers.units import DIMENSIONS, convert, looks_like_quantity, quantity

BTU, FOOT, POUND = 1055.056, 0.3048, 0.45359237


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("5 mm", "length", 0.005),
        ("5mm", "length", 0.005),
        ("2 in", "length", 0.0508),
        ("30 µm", "length", 3e-5),
        ("2 h", "time", 7200),
        ("1.5e3 ms", "time", 1.5),
        ("3 Hours", "time", 10800),
        *((f"80{unit}", "temperature", 353.15) for unit in (" degC", " °C", "ºC", " deg C", "℃")),
        ("−40 °F", "temperature", 233.15),
        ("491.67 degR", "temperature", 273.15),
        ("9 degF", "temperature_difference", 5),
        ("2 K/min", "temperature_rate", 2 / 60),
        ("2 °C/min", "temperature_rate", 2 / 60),
        ("18 degF/h", "temperature_rate", 10 / 3600),
        ("215 kJ/kg", "enthalpy", 215e3),
        ("215 J g-1", "enthalpy", 215e3),
        *(
            (f"25 {unit}", "heat_transfer", 25)
            for unit in ("W/(m2 K)", "W/m²K", "W/m^2/K", "W m⁻² K⁻¹", "W/m2°C", "W/(m**2*K)")
        ),
        *((f"0.2 {unit}", "conductivity", 0.2) for unit in ("W/mK", "W/m·K", "W/m-K", "Wm-1K-1")),
        ("1 Btu/(h ft °F)", "conductivity", BTU / 3600 / FOOT * 1.8),
        ("2 kJ/kgK", "heat_capacity", 2000),
        ("1 BTU/lb-F", "heat_capacity", BTU / POUND * 1.8),
        ("7.8 g/cm3", "density", 7800),
        ("3 W/cm²", "flux", 3e4),
        ("2 MW/m3", "source", 2e6),
        ("1.8 mPa·s", "viscosity", 1.8e-3),
        ("1.8 cP", "viscosity", 1.8e-3),
        ("2e-4 1/K", "expansion", 2e-4),
        ("1e-4 /°F", "expansion", 1.8e-4),
        ("45 %", "share", 0.45),
        ("2 L", "volume", 2e-3),
        ("6 mm/min", "speed", 1e-4),
        ("1 kWh", "energy", 3.6e6),
        ("2 kW/m", "power_per_length", 2000),
        ("10 mil", "length", 2.54e-4),
        ("2 kg/ms", None, 2),
        ("2 K/ms", "temperature_rate", 2000),
        ("2 mm/ms", "speed", 2),
        ("2 kJ/ms", "power", 2e6),
        *(
            (f"2 {unit}", "heat_capacity", 2000)
            for unit in ("kJ/KgK", "KJ/KG.K", "kj/kgk", "J/gm°C")
        ),
        *((f"2 {unit}", "viscosity", 2) for unit in ("kg/ms", "Ns/m2", "Nsm-2", "Kg/msec")),
        *((f"2 {unit}", "viscosity", 2e-3) for unit in ("mNs/m²", "cps", "g/ms")),
        ("2 g/cms", "viscosity", 0.2),
        ("2 lb/fthr", "viscosity", 2 * POUND / FOOT / 3600),
        ("2 J/msK", "conductivity", 2),
        *((f"2 {unit}", "conductivity", 2 * 4184 / 3600) for unit in ("kcal/mh°C", "Kcal/hmK")),
        *(
            (f"1 {unit}", "heat_transfer", BTU / 3600 / FOOT**2 * 1.8)
            for unit in ("Btu/hrft2F", "BTU/hr-sq ft-°F", "Btu/(h ft2 R)")
        ),
        ("1 lb/cu ft", "density", POUND / FOOT**3),
        ("2 t/m3", "density", 2000),
        ("1 MMBtu", "energy", 1e6 * BTU),
        ("9 delta_degF", "temperature_or_difference", 5),
        ("9 Δ°F", None, 5),
        ("2 kW", None, 2000),
        ("20 °C", None, 293.15),
    ],
)
def test_a_quantity_in_si(text, kind, value):
    assert looks_like_quantity(text)
    assert quantity(text, kind, "SI") == pytest.approx(value, rel=1e-6)


def test_only_a_temperature_follows_the_system():
    assert quantity("212 degF", "temperature", "SI-celsius") == 100
    assert quantity("300 K", None, "SI-celsius") == 26.85
    assert quantity("20.1 °C", "temperature", "SI-celsius") == 20.1
    assert quantity("3 K", "temperature_difference", "SI-celsius") == 3
    assert convert([32, 50], "°F", "temperature", "SI-celsius") == pytest.approx([0, 10])


@pytest.mark.parametrize(
    "text",
    ["2*t", "5 - x", "1e5", "1e-5", "2/T", "2 /t", "2 * K", "2x", "2 t", "3 sin(t)", "5", "mm", ""],
)
def test_a_formula_is_no_quantity(text):
    assert not looks_like_quantity(text)


@pytest.mark.parametrize(
    ("text", "kind", "system", "cause"),
    [
        ("5 kg/m3", "length", "SI", "'kg/m3' is a unit of density, not of length.*'m'"),
        ("5 V", "heat_transfer", "SI", "'V' is not a unit of heat transfer"),
        ("5 cubbits", "length", "SI", "'cubbits' is not a known unit"),
        ("5 mm", "length", "none", 'Set units = "SI"'),
        ("1,500 W", "power", "SI", "decimal point"),
        ("2 ton/m3", "density", "SI", "'ton' has more than one meaning. Write tonne"),
        *(
            (f"2 {unit}", None, "SI", "more than one meaning")
            for unit in (
                "Tons",
                "mt/m3",
                "gr/cm3",
                "J/gr K",
                "MBtu/h",
                "mBTU",
                "MBH",
                "gal",
                "Cal/g",
            )
        ),
        ("20 delta_degC", "temperature", "SI", "is a difference"),
        ("1e308 km", "length", "SI", "too large"),
        ("1 m**9**9**9", "length", "SI", "not a known unit"),
    ],
)
def test_refusals(text, kind, system, cause):
    with pytest.raises(InputError, match=cause):
        quantity(text, kind, system)


def test_a_key_tells_its_kind():
    keys = ["boundary.flux.ambient", "flow.velocity[1]", "heating.source", "control.shape[0]"]
    assert list(map(kind_of, keys)) == ["temperature", "speed", "source", None]


PIECES = [*"mKCFWJsg/()^*-·°%1239 ", "deg", "k", "dB", "nan", "inf", "Y", "_", "pi", "²"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=9), st.sampled_from([None, *DIMENSIONS]))
def test_any_text_gives_a_number_or_a_clear_error(pieces, kind):
    with suppress(InputError):
        assert abs(quantity("2 " + "".join(pieces), kind, "SI")) < float("inf")


def test_plain_input_loads_no_library(tmp_path):
    (tmp_path / "log.csv").write_text("time,Air (°C),q [W/m²]\n2030-01-02 03:04:05,1,2\n")
    script = """
import sys
from melt_adjoint.readers import units
from melt_adjoint.readers.logs.log import read_log
assert units.looks_like_quantity("5 mm") and units.quantity("2 W/m2K", "heat_transfer", "SI") == 2
read_log("log.csv", value="Air", kind="temperature", system="SI")
read_log("log.csv", value="q", kind="flux", system="SI")
print(sorted({"pint", "openpyxl", "dateutil", "firedrake"} & set(sys.modules)))
"""
    assert execute([sys.executable, "-c", script], cwd=tmp_path).stdout.strip() == "[]"
