"""Channels and lumps, against exact solutions and against other statements of the same job."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support import answered, extended, long, on_ranks, on_two_ranks, real, record, split

from melt_adjoint import (
    Boundary,
    Channel,
    Domain,
    Freezing,
    InputWarning,
    Lump,
    Material,
    Problem,
    Stepper,
)

# It has so great a heat capacity that it stays at 0.
ISOTHERMAL = {"material": Material(heat_capacity=1e13, latent_heat=0), "initial_temperature": 0}


def buried(mesh):
    """With the boundary 9 across its middle, at x = 0.5."""
    x = fd.SpatialCoordinate(mesh)[0]
    marks = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    return fd.RelabeledMesh(
        mesh, [marks.interpolate(fd.conditional(abs(x - 0.5) < 1e-9, 1, 0))], [9]
    )


def wall(kind):
    """A domain, the boundaries of a channel, their area, and the way that it takes."""
    square, along = fd.RectangleMesh(4, 7, 1.0, 2.0), {"direction": (0, 1)}
    match kind:
        case "1D":
            return fd.IntervalMesh(4, 1.0), [2], 1, {}
        case "plane":
            return square, [1], 2, along
        case "both sides":
            return square, [1, 2], 4, along
        case "across":
            return square, [1, 3], 3, {"direction": (0, 0, 1)}
        case "bend":
            return square, [1, 4], 3, {"path": [(0, 0), (0, 2), (1, 2)]}
        case "tube":
            return Domain(square, axisymmetric=True), [2], 4 * np.pi, along
        case "disc":
            return Domain(square, axisymmetric=True), [3], np.pi, {"direction": (1, 0)}
        case "buried":
            return buried(square), [9], 2, along
        case "3D":
            return fd.BoxMesh(2, 3, 4, 1.0, 2.0, 3.0), [1, 3], 9, {"direction": (0, 0, 1)}
    return buried(fd.UnitCubeMesh(2, 3, 3)), [9], 1, {"direction": (0, 1, 1)}


def effectiveness_error(kind):
    domain, sides, area, way = wall(kind)
    flow = real(getattr(domain, "mesh", domain) if isinstance(domain, Domain) else domain, 1.0)
    pipe = Channel(domain, "water", mass_flow=flow, heat_capacity=4, inlet=10, **way)
    h = 2 + 3 * abs(flow) ** 0.8
    boundaries = dict.fromkeys(sides, Boundary(heat_transfer=h, ambient=pipe.value))
    stepper = Stepper(Problem(domain, boundaries=boundaries, equipment=[pipe], **ISOTHERMAL), 0.1)
    errors = []
    for value in (0.7, -0.7, 1e-9, 0.0, 0.05, -1e5):
        flow.assign(value)
        history, _ = record(stepper, 0.1)
        rate = 4 * abs(value)
        left = np.exp(-(2 + 3 * abs(value) ** 0.8) * area / rate) if value else 0
        errors += list(abs(history["outlet_water"] / 10 - left))
        gain = sum(history[f"heat_flow_{side}"][-1] for side in sides)
        errors.append(abs(gain - 10 * rate * (1 - left)) / max(gain, 1))
    return max(errors)


@pytest.mark.parametrize(
    ("kind", "ranks"),
    [
        *((kind, 1) for kind in ("1D", "plane", "both sides", "across", "bend", "buried")),
        *(long(kind, 1) for kind in ("tube", "disc", "3D", "buried in 3D")),
        ("bend", 2),
        extended("3D", 2),
    ],
)
def test_a_wall_at_one_temperature_has_the_exact_effectiveness_at_any_flow(kind, ranks):
    assert on_ranks(ranks, effectiveness_error, kind) < 1e-5


@pytest.mark.parametrize(("units", "sign"), [long(3, 1), long(12, -1)])
def test_schumanns_regenerator(tmp_path, units, sign):
    case = {
        "mesh": {"size": [1.0, 1.0]},
        "material": {"conductivity": [1e4, 1e-9], "latent_heat": 0},
        "initial": {"temperature": 0},
        "time": {"end": 1.5 * units},
        "channels": {
            "gas": {"mass_flow": sign / units, "heat_capacity": 1, "inlet": 1, "direction": [0, 1]}
        },
        "boundary": {"left": {"heat_transfer": 1, "ambient": "gas"}},
    }
    history = answered(case, tmp_path)[0].history
    exact = scipy.stats.ncx2.sf(2 * units, 2, 2 * history["time"] + 1e-12)
    print(np.abs(history["outlet_gas"] - exact).max())
    assert history["outlet_gas"] == pytest.approx(exact, abs=0.01)


def network_error(seed):
    """A conductive body, a tank in a loop with it, a heated oven round it, and a sensor on it."""
    random, mesh = np.random.default_rng(seed), fd.IntervalMesh(4, 1.0)
    capacities, starts = random.uniform(0.3, 3, 3), random.uniform(-5, 5, 3)
    rate, h, of_oven, loss, between, of_sensor, source = random.uniform(0.2, 2, 7)
    given = [{"capacity": c, "temperature": T} for c, T in zip(capacities, starts, strict=True)]
    oven = Lump(mesh, "oven", source=source, conductance=loss, ambient=7, **given[0])
    tank = Lump(mesh, "tank", conductance=between, ambient=oven.value, **given[1])
    sensor = Lump(mesh, "sensor", conductance=of_sensor, at=[0.3], **given[2])
    loop = Channel(mesh, "loop", mass_flow=rate, heat_capacity=1, inlet=tank.value)
    problem = Problem(
        mesh,
        material=Material(conductivity=1e6, latent_heat=0),
        boundaries={
            1: Boundary(heat_transfer=h, ambient=loop.value),
            2: Boundary(heat_transfer=of_oven, ambient=oven.value),
        },
        equipment=[oven, tank, sensor, loop],
        initial_temperature=0,
    )
    history, _ = record(Stepper(problem, 0.05, order=2), 1.0)
    assert history["energy_error"].max() < 1e-8

    matrix = np.zeros((5, 5))  # For the three lumps, the body, and the constant 1.
    links = {
        (0, 1): between,
        (0, 3): of_oven,
        (1, 3): -rate * np.expm1(-h / rate),
        (2, 3): of_sensor,
    }
    for (i, j), conductance in links.items():
        matrix[[i, j, i, j], [i, j, j, i]] += conductance * np.array([-1, -1, 1, 1])
    matrix[0, [0, 4]] += -loss, source + 7 * loss
    exact = scipy.linalg.expm(matrix / np.r_[capacities, 1, 1][:, None]) @ np.r_[starts, 0, 1]
    found = [history[name][-1] for name in ("oven", "tank", "sensor", "temperature_max")]
    return np.abs(found - exact[:4]).max()


@pytest.mark.parametrize(("seed", "ranks"), [(0, 1), (1, 2), *(long(n, 1) for n in range(2, 8))])
def test_a_drawn_network_of_lumps_follows_its_matrix_exponential(seed, ranks):
    assert on_ranks(ranks, network_error, seed) < 0.005


def test_two_channels_in_a_ring_only_move_heat():
    mesh = fd.IntervalMesh(20, 1.0)
    back = Channel(mesh, "back", mass_flow=2, heat_capacity=1, inlet=lambda t: out.outlet)
    out = Channel(mesh, "out", mass_flow=2, heat_capacity=1, inlet=back.outlet)
    problem = Problem(
        mesh,
        material=Material(latent_heat=0),
        boundaries={
            1: Boundary(heat_transfer=3, ambient=out.value),
            2: Boundary(heat_transfer=3, ambient=back.value),
        },
        source=fd.SpatialCoordinate(mesh)[0] - 0.5,
        equipment=[out, back],
        initial_temperature=1,
    )
    history, _ = record(Stepper(problem, 5.0), 20.0, probes=[[0.0], [1.0]])
    effectiveness = 1 - np.exp(-1.5)
    conductance = 2 * effectiveness / (2 - effectiveness)
    gap = history["temperature_2"] - history["temperature_1"]
    assert history["heat_flow_1"][1:] == pytest.approx(conductance * gap[1:], rel=1e-8)
    assert history["stored_heat"] == pytest.approx(0, abs=1e-10)


def test_a_thermostat_keeps_an_oven_near_its_set_point():
    mesh = fd.IntervalMesh(4, 1.0)
    heater = lambda t: fd.conditional(oven.value < 5, 10, 0)  # noqa: E731
    oven = Lump(mesh, "oven", capacity=1, temperature=0, source=heater)
    side = {1: Boundary(heat_transfer=1, ambient=oven.value)}
    problem = Problem(mesh, boundaries=side, equipment=[oven], **ISOTHERMAL)
    history, _ = record(Stepper(problem, 0.02), 1.5)
    # It first gets there after ln 2, and then moves by 5 degrees a second either way.
    assert history["time"][np.argmax(history["oven"] > 5)] == pytest.approx(np.log(2), abs=0.03)
    assert history["oven"][40:] == pytest.approx(5, abs=0.101)
    assert history["energy_error"].max() < 1e-8


def test_a_lump_in_a_formula_is_said_to_give_no_heat():
    mesh = fd.IntervalMesh(4, 1.0)
    oven = Lump(mesh, "oven", capacity=1, temperature=3)
    side = {1: Boundary(heat_transfer=1, ambient=oven.value + 1)}
    with pytest.warns(InputWarning, match="no heat is taken from that lump"):
        Problem(mesh, boundaries=side, equipment=[oven])


KINDS = ["plane", "revolved", "buoyant", "carried", "hysteresis", "supercooled"]
COMPARED = ["stored_heat", "liquid_volume", "heat_flow_2"]
TEMPERATURES = ["outlet_first", "tank", "bead", "temperature_max"]


def store(seed, way="plain"):
    """The history of a drawn store, which is charged and emptied from a tank."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    mesh = fd.RectangleMesh(*map(int, random.integers(4, 9, 2)), 0.01, 0.03)
    flip, zero = -1 if way == "reversed" else 1, 273.15 * (way == "kelvin")
    mesh.coordinates.dat.data_with_halos[:, 1] *= flip
    mesh = split(mesh, 0.005) if way == "split" else mesh
    step, scale = 10 ** random.uniform(1.5, 2.7), 0.06 if kind == "revolved" else 1

    def number(low, high, shift=0.0):
        return real(mesh, shift + random.uniform(low, high))

    turn, power, pump = real(mesh, 2.6 * step), number(1e5 / step, 4e5 / step), number(-3, -1)
    tank = Lump(
        mesh,
        "tank",
        capacity=number(4e3 * scale, 9e3 * scale),
        temperature=number(30, 70, zero),
        source=lambda t: scale * power * fd.conditional(t < turn, 0.5, -0.5),
        conductance=number(0, 2 * scale),
        ambient=real(mesh, 20 + zero),
    )
    flow = lambda t: scale * flip * 10**pump * (1 - t / turn)  # noqa: E731
    pipe = {"mass_flow": flow, "heat_capacity": 4180, "direction": (0, 1)}
    first = Channel(mesh, "first", inlet=tank.value, **pipe)
    bead = Lump(
        mesh, "bead", capacity=1, temperature=30 + zero, conductance=0.1, at=[0.004, flip * 0.01]
    )
    memory = {
        "hysteresis": {
            "freezing": Freezing(solidus=number(34, 37, zero), liquidus=number(37, 41, zero))
        },
        "supercooled": {"supercooling": number(1, 6)},
    }
    material = Material(
        conductivity=number(0.2, 2),
        density=900,
        heat_capacity=number(1500, 3000),
        latent_heat=number(2e4, 2e5),
        solidus=real(mesh, 40 + zero),
        liquidus=number(41, 44, zero),
        viscosity=0.05,
        expansion=1e-3,
        **memory.get(kind, {}),
    )
    given = {"gravity": (0, -9.81 * flip)} if kind == "buoyant" else {}
    if kind == "carried":
        given = {"velocity": [number(1e-6, 1e-5), 0], "inflow_temperature": number(30, 50, zero)}
    problem = Problem(
        Domain(mesh, axisymmetric=kind == "revolved"),
        units="SI" if zero else "SI-celsius",
        material=material,
        regions={7: material} if way == "split" else None,
        boundaries={
            2: Boundary(heat_transfer=number(100, 2000), ambient=first.value),
            4: Boundary(heat_transfer=number(5, 50), emissivity=0.9, ambient=tank.value),
        },
        equipment=[tank, first, bead],
        initial_temperature=number(35, 47, zero),
        **given,
    )
    history, _ = record(Stepper(problem, step, order=1 + seed // len(KINDS) % 2), 6 * step)
    assert history["energy_error"].max() < 1e-8
    return np.array([*(history[n] for n in COMPARED), *(history[n] - zero for n in TEMPERATURES)])


def assert_agree(one, other):
    assert (np.abs(one - other) / (np.abs(one).max(axis=1, keepdims=True) + 1e-9)).max() < 1e-5


@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning", "ignore:the flow")
@pytest.mark.parametrize("seed", [0, *map(long, range(1, 6)), *map(extended, range(6, 30))])
def test_other_statements_of_a_drawn_store_agree(seed):
    plain = store(seed)
    ways = ["reversed", "kelvin", "split"]
    for way in ways if seed > 5 else [ways[seed % 3]]:
        assert_agree(plain, store(seed, way))


def split_stores(*seeds):
    return np.concatenate([store(seed, "split") for seed in seeds])


@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning", "ignore:the flow")
@pytest.mark.parametrize("seeds", [long((0, 2, 4)), extended((1, 3, *range(5, 12)))])
def test_two_ranks_agree_with_one(seeds):
    assert_agree(split_stores(*seeds), np.array(on_two_ranks(split_stores, *seeds)))
