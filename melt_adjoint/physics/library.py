"""A few materials, in SI units and kelvin.

Each source is the open-source project from which the values were read, not the original handbook.
A pair is (solid, liquid). Check the values against your own data sheet.
"""

from typing import Any

LIBRARY: dict[str, dict[str, Any]] = {
    "aluminium": {
        "source": "DynTherM, Materials.AluminiumCable; treated as never melting",
        "conductivity": 237.0,
        "density": 2700.0,
        "heat_capacity": 900.0,
        "latent_heat": 0.0,
    },
    "copper": {
        "source": "UdK-VPT/BuildingSystems, Thermal/Copper.mo; treated as never melting",
        "conductivity": 380.0,
        "density": 8920.0,
        "heat_capacity": 383.0,
        "latent_heat": 0.0,
    },
    "gallium": {
        "source": "idaholab/moose, set-up of Gau and Viskanta's experiment",
        "conductivity": 32.0,
        "density": 6093.0,
        "heat_capacity": 381.5,
        "latent_heat": 80160.0,
        "melting_point": 302.93,
        "viscosity": 1.81e-3,
        "expansion": 1.2e-4,
    },
    "paraffin-RT35HC": {
        "source": "AIT-TES/slPCMlib",
        "conductivity": 0.2,
        "density": (880.0, 770.0),
        "heat_capacity": 2000.0,
        "latent_heat": 215470.0,
        "solidus": 302.15,
        "liquidus": 312.15,
    },
    "tin": {
        "source": "nemocrys/test-cz-induction",
        "conductivity": (60.0, 29.0),
        "density": (7179.0, 6980.0),
        "heat_capacity": (244.0, 252.7),
        "latent_heat": 59600.0,
        "melting_point": 505.0,
    },
    "water": {
        "source": "SlightlyMadMax/melt_solver_2d",
        "conductivity": (2.26, 0.6),
        "density": (916.8, 999.8),
        "heat_capacity": (2116.0, 4182.0),
        "latent_heat": 335000.0,
        "melting_point": 273.15,
    },
}
_OTHER_NAMES = {
    "aluminum": "aluminium",
    "ice": "water",
    "paraffin": "paraffin-RT35HC",
    "rt35hc": "paraffin-RT35HC",
}


def library_name(name: str) -> str | None:
    """The entry that a name stands for, whatever its letter case and hyphens."""
    plain = name.strip().lower().replace(" ", "-").replace("_", "-")
    return ({entry.lower(): entry for entry in LIBRARY} | _OTHER_NAMES).get(plain)
