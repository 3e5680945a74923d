"""Materials that freeze lower than they melt, or supercool."""

import firedrake as fd
import numpy as np
import pytest
from exact import Neumann
from scipy.optimize import brentq
from support import extended, long, on_ranks, real, record, split

from melt_adjoint import (
    Boundary,
    Curve,
    Freezing,
    InputError,
    Material,
    Phases,
    Problem,
    Stepper,
)
from melt_adjoint.physics.library import LIBRARY


def driven(material, heats, start, **options):
    """The temperature and melted share of a uniform body, after each of these gains of heat."""
    mesh = fd.IntervalMesh(2, 1.0)
    source = real(mesh, 0.0)
    problem = Problem(mesh, material=material, source=source, initial_temperature=start, **options)
    stepper, found = Stepper(problem, 1.0), []
    state = stepper.initial_state()
    for heat in heats:
        source.assign(heat)
        state = stepper.advance(state)
        found.append([state.temperature.dat.data_ro[0], 1 - state.solid_fraction.dat.data_ro[0]])
    return np.transpose(found)


@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 6)), *map(extended, range(6, 30))])
def test_the_share_is_the_old_one_clipped_between_the_two_curves(seed):
    random = np.random.default_rng(seed)
    latent, shares = random.uniform(3, 30), np.array([0, 0.2, 0.9, 1])
    up = np.sort(random.uniform(0, 4, 4)) if seed % 2 else np.linspace(0, random.uniform(0.1, 4), 2)
    down = np.sort(up - random.uniform(0.05, 3, len(up)))
    shares = shares if seed % 2 else [0, 1]
    melting, freezing = (
        {"melted_share": Curve(T, shares)} if seed % 2 else {"solidus": T[0], "liquidus": T[-1]}
        for T in (up, down)
    )
    material = Material(latent_heat=latent, freezing=Freezing(**freezing), **melting)
    levels = np.r_[random.uniform(-4, latent + 5, 30), -5]
    found = driven(material, np.diff(np.r_[-5, levels]), -5)

    def clipped(T):
        return np.clip(exact[-1][1], np.interp(T, up, shares), np.interp(T, down, shares))

    exact = [[-5, 0]]
    for level in levels:
        T = brentq(lambda T, heat=level: T + latent * clipped(T) - heat, -50, 50)
        exact.append([T, clipped(T)])
    assert found == pytest.approx(np.transpose(exact[1:]), abs=1e-4)


def heat_of_cycles(seed):
    """Of a slab that goes to and fro between two wall temperatures: the heat and the share."""
    random, mesh = np.random.default_rng(seed), split(fd.IntervalMesh(12, 0.01), 0.002)
    name = random.choice([n for n, entry in LIBRARY.items() if "freezing" in entry])
    temperatures, shares = np.transpose(LIBRARY[name]["melted_share"])
    low, high = temperatures[0] - 8, np.interp(random.uniform(0.3, 1.3), shares, temperatures)
    wall = real(mesh, low)
    problem = Problem(
        mesh,
        units="SI",
        material=Material.named(name, units="SI"),
        regions={7: Material.named("aluminium", units="SI")},
        boundaries={1: Boundary(heat_transfer=300, ambient=wall)},
        initial_temperature=low,
    )
    stepper = Stepper(problem, 1e12, instants=np.arange(1, 9) * 600.0)
    state, heats = stepper.initial_state(), []
    for level in (*random.uniform(low, high, 4), high, high, high, low, low, low):
        wall.assign(level)
        before, state = state.time, stepper.advance(state)
        surface = fd.assemble(state.temperature * fd.ds(1))
        gain = fd.assemble(state.enthalpy * fd.dx)
        heats.append([300 * (level - surface) * (state.time - before), gain])
    start = fd.assemble(stepper.initial_state().enthalpy * fd.dx)
    supplied, held = np.transpose(heats)
    assert np.cumsum(supplied[:8]) == pytest.approx(held[:8] - start, abs=1e-8 * np.ptp(held))
    return abs(held[-1] - start) / np.ptp(held)


@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning")
@pytest.mark.parametrize(
    ("seed", "ranks"), [(0, 1), long(1, 2), *(extended(n, 1) for n in range(2, 30))]
)
def test_partial_cycles_of_a_measured_material_return_their_heat(seed, ranks):
    assert on_ranks(ranks, heat_of_cycles, seed) < 1e-8


@pytest.mark.parametrize("is_freezing", [False, True])
def test_each_way_is_neumanns_solution_at_its_own_point(is_freezing):
    material = Material(latent_heat=2, melting_point=0, freezing=Freezing(melting_point=-1))
    problem = Problem(
        fd.IntervalMesh(200, 1.0),
        material=material,
        boundaries={1: Boundary(temperature=-2 if is_freezing else 1)},
        initial_temperature=-1 if is_freezing else 0,
        initial_solid_fraction=0 if is_freezing else 1,
    )
    history, _ = record(Stepper(problem, 0.01), 0.4)
    changed = abs(history["liquid_volume"][-1] - history["liquid_volume"][0])
    assert changed == pytest.approx(Neumann(1, 0, 2).front(0.4), rel=0.01)


def test_a_table_of_enthalpy_on_cooling_gives_that_curve():
    def table(start):
        return Curve([-10, start, start + 2, 10], [-10, start, start + 12, 20])

    material = Material(
        enthalpy=table(0), solidus=0, liquidus=2, freezing=Freezing(enthalpy=table(-3))
    )
    temperatures, shares = driven(material, [12, 12, -15, -12], -5)
    assert temperatures == pytest.approx([7 / 6, 9, -3 + 7 / 6, -8], abs=1e-4)
    assert shares == pytest.approx([7 / 12, 1, 7 / 12, 0], abs=1e-5)


def test_a_supercooled_liquid_freezes_its_share_at_once_and_returns_to_its_point():
    material = Material(heat_capacity=Phases(1, 2), latent_heat=80, supercooling=6)
    temperatures, shares = driven(material, [-13.8, -0.4, -0.2, -20, 32, -3, 5, -4], 1)
    assert temperatures[0] == pytest.approx(-5.9)
    assert temperatures[2:6] == pytest.approx(0, abs=1e-4)
    # It stays seeded until all has melted, and then supercools again.
    assert shares[[0, 2, 3, 5]] == pytest.approx(
        [1, 1 - 12.4 / 80, 1 - 32.4 / 80, 1 - 3.4 / 80], abs=1e-5
    )
    assert (temperatures[-1], shares[-1]) == pytest.approx((-1.2, 1), abs=1e-4)


def pools(barrier):
    """Two pools. One is cooled hard, and the other only to -2."""
    mesh = fd.IntervalMesh(20, 1.0)
    (x,) = fd.SpatialCoordinate(mesh)
    middle = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    mesh = fd.RelabeledMesh(
        mesh, [middle.interpolate(fd.conditional(abs(x - 0.5) < 0.1, 1, 0))], [7]
    )
    water = Material(latent_heat=10, supercooling=4)
    problem = Problem(
        mesh,
        material=water,
        regions={7: Material(latent_heat=0, conductivity=1e-6) if barrier else water},
        boundaries={
            1: Boundary(heat_transfer=2, ambient=-9),
            2: Boundary(heat_transfer=9, ambient=-2),
        },
        initial_temperature=1,
    )
    history, _ = record(Stepper(problem, 0.02), 0.4, probes=[[0.0], [1.0]])
    assert history["energy_error"].max() < 1e-8
    assert history["nucleated"].sum() == 1
    before = history["temperature_1"][history["nucleated"].argmax() - 1]
    return before, history["solid_fraction_1"][-1], history["solid_fraction_2"][-1]


@pytest.mark.parametrize(
    ("barrier", "ranks"), [(True, 1), (False, 1), long(True, 2), long(False, 2)]
)
def test_the_coldest_point_nucleates_all_the_liquid_that_it_is_joined_to(barrier, ranks):
    before, near, far = on_ranks(ranks, pools, barrier)
    assert -4 < before < -3.3
    assert (near, far) == pytest.approx((1, 0 if barrier else 1))


def test_a_liquid_beside_its_solid_does_not_supercool():
    histories = []
    for depth in (None, 5):
        mesh = fd.IntervalMesh(20, 1.0)
        problem = Problem(
            mesh,
            material=Material(latent_heat=10, supercooling=depth),
            boundaries={2: Boundary(temperature=-3)},
            initial_temperature=4 * fd.SpatialCoordinate(mesh)[0] - 1,
        )
        histories.append(record(Stepper(problem, 0.02), 0.2)[0]["liquid_volume"])
    assert histories[1] == pytest.approx(histories[0], abs=1e-9)


def test_a_moving_material_carries_its_share_with_it():
    """It enters half melted, between its two curves, where nothing changes that share."""
    material = Material(
        latent_heat=5, solidus=1, liquidus=2, freezing=Freezing(solidus=-2, liquidus=-1)
    )
    problem = Problem(
        fd.IntervalMesh(40, 1.0),
        material=material,
        velocity=[20.0],
        inflow_temperature=0,
        inflow_solid_fraction=0.5,
        initial_temperature=0,
    )
    history, instants = record(Stepper(problem, 0.002, advection="upwind"), 0.12)
    assert history["melted_share"][10] == pytest.approx(0.5 * 20 * 0.02, abs=0.02)
    assert instants[-1].state.solid_fraction.dat.data_ro == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("freezing", "message"),
    [
        ({"melting_point": 1}, "cannot freeze higher than it melts"),
        ({"solidus": -1}, "freezing.liquidus: missing"),
        ({"solidus": -1, "liquidus": -2}, "nor end above its start"),
        ({}, "give one of"),
    ],
)
def test_a_curve_of_cooling_that_cannot_be_is_refused(freezing, message):
    with pytest.raises(InputError, match=message):
        Material(freezing=Freezing(**freezing))
