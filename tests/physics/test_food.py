"""Foods from their composition."""

import numpy as np
import pytest
from support import answered, answers, long

from melt_adjoint import InputError, Material
from melt_adjoint.cli.material_curves import curve
from melt_adjoint.physics.curves import at
from melt_adjoint.physics.fields import present

MEAT = {"water": 0.74, "protein": 0.2, "fat": 0.05, "ash": 0.01, "freezing_point": -1.7}
# Choi and Okos's polynomials in °C: density, heat capacity and conductivity.
PARTS = {
    "water": (
        [997.18, 3.1439e-3, -3.7574e-3],
        [4128.9, -9.0864e-2, 5.4731e-3],
        [0.57109, 1.7625e-3, -6.7036e-6],
    ),
    "ice": ([916.89, -0.13071], [2062.3, 6.0769], [2.2196, -6.2489e-3, 1.0154e-4]),
    "protein": ([1329.9, -0.5184], [2008.2, 1.2089, -1.3129e-3], [0.17881, 1.1958e-3, -2.7178e-6]),
    "fat": ([925.59, -0.41757], [1984.2, 1.4733, -4.8008e-3], [0.18071, -2.7604e-4, -1.7749e-7]),
    "ash": ([2423.8, -0.28063], [1092.6, 1.8896, -3.6817e-3], [0.32962, 1.4011e-3, -2.9069e-6]),
}


def mixture(food, T):
    """Its ice, density, heat capacity without the latent heat, and conductivity."""
    ice = (food["water"] - 0.4 * food["protein"]) * (
        1 - food["freezing_point"] / np.minimum(T, food["freezing_point"])
    )
    masses = np.array([food["water"] - ice, ice, *(food[n] + 0 * ice for n in list(PARTS)[2:])])
    rho, c, k = np.swapaxes(
        [[np.polynomial.polynomial.polyval(T, p) for p in each] for each in PARTS.values()], 0, 1
    )
    volume = (masses / rho).sum(axis=0)
    return ice, 1 / volume, (masses * c).sum(axis=0), (masses / rho * k).sum(axis=0) / volume


def drawn_food(seed):
    random = np.random.default_rng(seed)
    water = random.uniform(0.55, 0.9)
    solids = dict(zip(list(PARTS)[2:], (1 - water) * random.dirichlet([5, 3, 1]), strict=True))
    return {"water": water, "freezing_point": random.uniform(-3, -0.5)} | solids


@pytest.mark.parametrize("seed", [0, long(1), long(2)])
def test_a_drawn_food_has_the_heat_the_ice_and_the_conductivity_of_its_parts(seed):
    food = drawn_food(seed)
    material = Material.of_food(food, units="SI-celsius")
    T, heat, melted = curve(material, -40, 40, 1.0)
    ice, _, c, k = mixture(food, T)
    sensible = np.r_[0, np.cumsum(np.convolve(c, [0.5, 0.5], "valid") * np.diff(T))]
    assert heat == pytest.approx(sensible + 333.6e3 * (ice[0] - ice), abs=100)
    assert (1 - melted) * (food["water"] - 0.4 * food["protein"]) == pytest.approx(ice, abs=1e-4)
    found = [present(at(material.conductivity, float(each))) for each in T[::100]]
    assert found == pytest.approx(k[::100], rel=1e-6)


def phams_time(half, h, air, densities, capacities, k, latent):
    """For a slab from 5 °C to -18 °C at its middle. The pairs are unfrozen, then frozen."""
    mean = 1.8 + 0.263 * -18 + 0.105 * air
    cooling = densities[0] * capacities[0] * (5 - mean) / ((5 + mean) / 2 - air)
    freezing = densities[1] * (latent + capacities[1] * (mean + 18)) / (mean - air)
    return half / h * (cooling + freezing) * (1 + h * half / k / 2)


def time_to_freeze(material, half, h, air, folder):
    case = {
        "units": "SI-celsius",
        "mesh": {"size": [half]},
        "material": material,
        "initial": {"temperature": 5},
        "time": {"end": "30 h"},
        "boundary": {"right": {"heat_transfer": h, "ambient": air}},
        "events": {"frozen": {"of": "temperature", "at": [0], "below": -18, "stop": True}},
    }
    return answers(answered(case, folder)[0])["frozen"]


def test_phams_formula_gives_the_usual_worked_example():
    found = phams_time(0.05, 16.67, -35, (1050, 1000), (3349, 1800), 1.4, 247e3)
    assert found == pytest.approx(11.48 * 3600, rel=1e-3)


@pytest.mark.validation
def test_a_slab_of_food_freezes_in_phams_time_for_its_properties(tmp_path):
    (_, fresh, warm, _), (_, frozen, cold, k) = mixture(MEAT, 2.0), mixture(MEAT, -18.0)
    latent = 333.6e3 * (MEAT["water"] - 0.4 * MEAT["protein"])  # Bound water never freezes.
    expected = phams_time(0.05, 16.67, -35, (fresh, frozen), (warm, cold), k, latent)
    found = time_to_freeze({"food": MEAT}, 0.05, 16.67, -35, tmp_path)
    print(found / 3600, expected / 3600)
    assert found == pytest.approx(expected, rel=0.1)
    assert found == pytest.approx(explicit_time(MEAT, 0.05, 16.67, -35), rel=0.01)


def explicit_time(food, half, h, air, cells=25):
    """The same job by explicit differences in the enthalpy."""
    grid = np.linspace(-40, 5, 4501)
    (ice, _, c, k), density = mixture(food, grid), mixture(food, 0.0)[1]
    heats = density * (np.cumsum(c) * 0.01 - 333.6e3 * ice)
    width, heat, time = half / cells, np.full(cells + 1, heats[-1]), 0.0
    volumes, step = (
        width * np.r_[0.5, np.ones(cells - 1), 0.5],
        0.4 * width**2 * density * c[0] / k[0],
    )
    while (T := np.interp(heat, heats, grid))[0] > -18:
        inner = -np.diff(np.interp(T, grid, np.cumsum(k) * 0.01)) / width
        heat, time = (
            heat - step * np.diff(np.r_[0, inner, h * (T[-1] - air)]) / volumes,
            time + step,
        )
    return time


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"water": 74}, "food.water"),
        ({"fat": 0.3}, "add up to 1.25"),
        ({"freezing_point": 1}, "below pure water"),
        ({"protien": 0.1}, "protein"),
    ],
)
def test_a_composition_that_cannot_be_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Material.of_food(MEAT | changes, units="SI-celsius")
