"""The slopes by each kind of input, against fresh forward runs; and feedback with inputs."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from support import formula, long, on_ranks, split, taping

from melt_adjoint import (
    Boundary,
    Channel,
    Curve,
    Freezing,
    Input,
    Limit,
    Lump,
    Material,
    Phases,
    Problem,
    Scheduler,
    Stepper,
    Target,
    march,
)
from melt_adjoint.control.shooting.rollout import Output, Rollout
from melt_adjoint.control.shooting.stage import Stage, Trajectory
from melt_adjoint.control.variables.control_space import ControlSpace
from melt_adjoint.control.variables.parameterisation import TimeParameterisation
from melt_adjoint.steps.heat.rates import HeatRates
from melt_adjoint.taping.replay import stacked

STEP, STEPS = 0.02, 3


def surfaces(mesh, wall, air, transfer, power, aim):
    spot = formula("5*power*exp(-((x - aim/2)/0.2)^2)", mesh, power=power, aim=aim)
    return Problem(
        mesh,
        boundaries={
            1: Boundary(temperature=wall),
            2: Boundary(heat_transfer=transfer, ambient=air),
            4: Boundary(flux=spot),
        },
        initial_temperature=-0.1,
    )


def properties(mesh, liquid, latent, point, source, start):
    melting = Material(conductivity=Phases(2, liquid), latent_heat=latent, melting_point=point / 9)
    return Problem(
        mesh,
        material=melting,
        regions={7: Material(latent_heat=0, heat_capacity=liquid)},
        boundaries={1: Boundary(temperature=3)},
        source=source**2,
        initial_temperature=-start / 5,
    )


def curves(mesh, slope, peak, point, natural):
    capacity = Curve(lambda T: 1 + peak * fd.exp(-(T**2)))
    material = Material(
        conductivity=[Phases(Curve([-1, 4], [2, 1]), Curve(lambda T: 1 + slope * T)), 1.5],
        heat_capacity=capacity,
        melting_point=point / 9,
    )
    cooled = Boundary(heat_transfer=Curve(lambda T: natural * abs(T + 1) ** 0.25), ambient=-1)
    boundaries = {1: Boundary(temperature=3), 4: cooled}
    return Problem(mesh, material=material, boundaries=boundaries, initial_temperature=-0.2)


def speed(mesh, along, poured):
    return Problem(
        mesh,
        boundaries={4: Boundary(flux=-3)},
        velocity=(7 * along, 0.13 * along),
        inflow_temperature=poured,
        initial_temperature=0.1,
    )


def buoyancy(mesh, wall, pull):
    return Problem(
        mesh,
        material=Material(viscosity=1, expansion=1e3),
        gravity=(0, -pull),
        boundaries={1: Boundary(temperature=wall), 2: Boundary(flux=-1)},
        initial_temperature=0.1,
    )


def equipment(mesh, flow, heater, transfer, capacity, inlet, **start):
    tank = Lump(
        mesh, "tank", capacity=0.05, temperature=1, source=20 * heater, conductance=flow, ambient=0
    )
    bead = Lump(mesh, "bead", capacity=0.01, temperature=0, conductance=transfer, at=[0.2, 0.3])
    loop = Channel(
        mesh, "loop", mass_flow=-flow, heat_capacity=3, inlet=tank.value, direction=(0, 1)
    )
    drain = Channel(
        mesh,
        "drain",
        mass_flow=capacity,
        heat_capacity=1,
        inlet=loop.outlet - inlet,
        direction=(1, 0),
    )
    sides = {
        1: Boundary(heat_transfer=9 * flow**0.8, ambient=loop.value),
        2: Boundary(
            heat_transfer=Curve(lambda T: transfer * (1 + (T - tank.value) ** 2)),
            ambient=tank.value,
        ),
        3: Boundary(heat_transfer=transfer, ambient=drain.value),
    }
    parts = [tank, bead, loop, drain]
    return Problem(mesh, boundaries=sides, equipment=parts, initial_temperature=-0.1, **start)


def steady_start(mesh, flow, heater, transfer, capacity, inlet):
    return equipment(mesh, flow, heater / 9, transfer, capacity, inlet, initial_steady=True)


def hysteresis(mesh, wall, low, latent):
    freezing = Freezing(solidus=-0.4 * low, liquidus=0.1)
    swing = lambda t: 3 * wall * fd.cos(60 * t)  # noqa: E731
    return Problem(
        mesh,
        material=Material(
            conductivity=Phases(2, 1),
            latent_heat=latent,
            solidus=0,
            liquidus=0.3,
            freezing=freezing,
        ),
        boundaries={1: Boundary(temperature=swing)},
        initial_temperature=0.1,
    )


def supercooling(mesh, air, depth):
    cooled = Boundary(heat_transfer=formula("2 + y", mesh), ambient=-3 * air)
    material = Material(supercooling=depth)
    return Problem(mesh, material=material, boundaries={1: cooled}, initial_temperature=0.2)


def food(mesh, water, point, air):
    parts = {"water": 0.6 + water / 9, "protein": 0.2, "fat": 0.08, "freezing_point": -point}
    return Problem(
        mesh,
        units="SI-celsius",
        material=Material.of_food(parts, units="SI-celsius", density=1e-4),
        boundaries={1: Boundary(heat_transfer=20, ambient=-20 * air)},
        initial_temperature=1,
    )


def pumped_cavity(mesh, flow, pull):
    pipe = Channel(mesh, "pipe", mass_flow=flow, heat_capacity=5, inlet=2, direction=(0, 1))
    return Problem(
        mesh,
        material=Material(viscosity=1, expansion=1e3),
        gravity=(0, -pull),
        boundaries={1: Boundary(heat_transfer=20, ambient=pipe.value), 4: Boundary(slip=True)},
        equipment=[pipe],
        initial_temperature=0.1,
    )


def worst_slope_error(kind):
    """Of the last temperatures and heat flows, along a random change of all the values."""
    make, mesh = globals()[kind], fd.UnitSquareMesh(7, 6)
    if kind == "properties":
        mesh = split(mesh, 0.3)
    names = make.__code__.co_varnames[1 : make.__code__.co_argcount]
    inputs = [Input(mesh, name, minimum=0.5, maximum=2) for name in names]
    stepper = Stepper(make(mesh, *(knob.value for knob in inputs)), STEP)
    flows, times = HeatRates(stepper), STEP * np.arange(STEPS + 1)
    random = np.random.default_rng(1)
    x, direction = random.uniform(0.7, 1.6, (2, STEPS * len(inputs)))

    def fresh(values):
        state = None
        for row in values.reshape(STEPS, -1):
            for knob, value in zip(inputs, row, strict=True):
                knob.value.assign(value)
            before = state or stepper.initial_state()
            state = stepper.advance(before)
        rates = flows(before, state, fd.Function(stepper.space), STEP)
        return np.r_[state.temperature.dat.data_ro, list(map(float, rates.values()))]

    start, space = stepper.initial_state(), ControlSpace(inputs)
    sides = list(flows(start, start, fd.Function(stepper.space), STEP))
    outputs = {f"rate {s}": Output(lambda step, s=s: step.heat_rates()[s]) for s in sides}
    rollout, steps = (
        Rollout(stepper, space, outputs),
        TimeParameterisation(space, stepper.grid, times),
    )

    def forward(values):
        stages = [Stage(0, 0, steps.settings(values, 0))]
        stages += [Stage(time, STEP, steps.settings(values, n)) for n, time in enumerate(times[1:])]
        list(rollout.forward({}, stages, None, trajectory := Trajectory(stages, {}, {})))
        *_, last = rollout.forward({}, stages, lambda settings: settings.tangent(None))
        return {name: last[name] for name in ("temperature", *outputs)}, trajectory

    forward(x / x)  # It is taped elsewhere.
    last, trajectory = forward(x)
    found = stacked(list(last.values()), len(x))
    assert found.values == pytest.approx(fresh(x), abs=1e-8)
    differences = (fresh(x + 1e-5 * direction) - fresh(x - 1e-5 * direction)) / 2e-5
    error = np.abs(direction @ found.tangents - differences).max() / np.abs(differences).max()

    weights = {name: np.ones(len(field.values)) for name, field in last.items()}
    sweep = rollout.backward(trajectory, [*[{}] * STEPS, weights])
    by_adjoint = sum(stage.settings.tangent(direction[None]) @ g for stage, g, _ in sweep)
    nodal, rates = np.split(differences, [-len(outputs)])
    assert by_adjoint == pytest.approx(mesh.comm.allreduce(nodal.sum()) + rates.sum(), rel=1e-5)
    return max(mesh.comm.allgather(error))


@pytest.mark.parametrize(
    ("kind", "ranks"),
    [
        *[(kind, 1) for kind in ("surfaces", "properties", "speed")],
        ("surfaces", 2),
        ("equipment", 1),
        long("curves", 1),
        *[long(kind, 2) for kind in ("equipment", "steady_start", "hysteresis", "supercooling")],
        *[long(kind, 2) for kind in ("food", "pumped_cavity")],
        long("buoyancy", 1),
        *[long(kind, 2) for kind in ("properties", "curves", "speed", "buoyancy")],
    ],
)
def test_slopes_equal_the_differences_of_fresh_runs(kind, ranks):
    assert on_ranks(ranks, worst_slope_error, kind) < 1e-5


def test_the_adjoint_by_a_speed_equals_the_difference_of_fresh_runs():
    mesh = fd.UnitSquareMesh(7, 6)
    along = Input(mesh, "along", minimum=1, maximum=1).value
    stepper = Stepper(speed(mesh, along, 1.2), STEP)

    def heat(value):
        if value:
            along.assign(value)
        *_, last = march(stepper, STEP * STEPS)
        return fd.assemble(last.state.temperature**2 * fd.dx)

    with taping():
        functional = ReducedFunctional(heat(None), Control(along))
    functional(fd.Function(along.function_space(), val=0.83))
    slope = float(functional.derivative(apply_riesz=True))
    assert slope == pytest.approx((heat(0.83001) - heat(0.82999)) / 2e-5, rel=1e-5)


def oven(conductivity=1.0):
    mesh = fd.IntervalMesh(30, 1.0)
    air = Input(mesh, "air", minimum=0, maximum=6, start=0, max_rate=40)
    heated = {1: Boundary(heat_transfer=2, ambient=air.value)}
    problem = Problem(mesh, material=Material(conductivity=conductivity), boundaries=heated)
    return Stepper(problem, 0.05), air, Target(melted=formula("x < 0.8*t", mesh))


def test_the_taylor_test_covers_the_cost_and_the_limits():
    stepper, air, target = oven()
    limits = [Limit("temperature", on=1, maximum=1), Limit("energy", maximum=3, when="end")]
    scheduler = Scheduler(stepper, target, inputs=[air], limits=limits)
    assert scheduler.check_gradient(end=0.4) >= 1.9


def test_feedback_beats_the_open_loop_on_another_plant():
    errors = []
    for is_measured in (False, True):
        (model, air, target), (plant, real_air, _) = oven(), oven(conductivity=0.4)
        scheduler = Scheduler(model, target, inputs=[air], horizon=5)
        now, expected = plant.initial_state(), model.initial_state()
        for _ in range(16):
            if is_measured:
                expected.enthalpy.dat.data[:] = now.enthalpy.dat.data_ro
            decision = scheduler.decide(model.state_of(now.time, expected.enthalpy), end=0.8)
            real_air.value.assign(decision.inputs["air"])
            now, expected = plant.advance(now), decision.state
        errors.append(abs(fd.assemble((1 - now.solid_fraction) * fd.dx) - 0.64))
    assert errors[1] < errors[0] / 2


def test_a_budget_of_nothing_still_gives_settings_within_bounds_and_rates():
    stepper, air, target = oven()
    decision = Scheduler(stepper, target, inputs=[air]).decide(
        stepper.initial_state(), end=1.0, budget=0
    )
    assert not decision.converged
    assert 0 <= decision.inputs["air"] <= 40 * 0.05
