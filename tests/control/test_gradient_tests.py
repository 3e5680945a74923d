"""The test of a gradient passes a right one, and fails each wrong one."""

from functools import cache

import firedrake as fd
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from support import cli, formula, long, on_ranks, real, settings, split, taping

from melt_adjoint import (
    Boundary,
    Channel,
    Controller,
    Freezing,
    Input,
    InputError,
    Limit,
    Lump,
    Material,
    Problem,
    Scheduler,
    StateVariable,
    Stepper,
    Target,
    march,
)
from melt_adjoint.control.goals.front import Front
from melt_adjoint.control.goals.quantities.plateau import _Lag
from melt_adjoint.control.shooting.cycle import Cycle
from melt_adjoint.control.variables.actuator import Actuate
from melt_adjoint.steps.equipment.step import EquipmentStep
from melt_adjoint.steps.flow.step import FlowStep
from melt_adjoint.steps.heat.pullback import PullBack
from melt_adjoint.steps.heat.rates import _Reaction
from melt_adjoint.steps.heat.step import HeatStep
from melt_adjoint.steps.phase_history import _LeastOfEachBody
from melt_adjoint.taping.chain import Chain
from melt_adjoint.taping.operations import Integral, Nodal, Projection, Scalar
from melt_adjoint.taping.quadrature.means import Mean


@cache
def own_terms():
    def side_losses(v):
        return 0.5 * v.temperature**3 * v.test * fd.dx

    rod = Stepper(Problem(fd.IntervalMesh(50, 1.0), controlled=1, terms=[side_losses]), 0.05)
    return Controller(rod, Target(temperature=0.5))


@cache
def cold_current():
    """No flux within its bounds melts anything, and its cost sees nothing else."""
    problem = Problem(
        fd.IntervalMesh(12, 1.0), controlled=1, velocity=[-0.7], initial_temperature=-2
    )
    options = {"maximum": 0.1, "horizon": 3, "max_temperature": 1, "max_power": 1}
    return Controller(Stepper(problem, 0.05), Target(solid_fraction=0), **options)


@cache
def oven():
    mesh = split(fd.IntervalMesh(12, 1.0), 0.25)
    wall, switch = (
        Input(mesh, "wall", minimum=0, maximum=3),
        Input(mesh, "switch", minimum=0, maximum=0.3, hold="always"),
    )
    latent = Input(mesh, "latent", minimum=0.5, maximum=2, hold="always")
    problem = Problem(
        mesh,
        regions={7: Material(latent_heat=latent.value, melting_point=0.2)},
        material=Material(),
        boundaries={
            1: Boundary(temperature=wall.value),
            2: Boundary(flux=formula("2*(t < switch)", mesh, switch=switch.value)),
        },
        initial_temperature=-0.3,
    )
    limits = [
        Limit(of, on=on, maximum=1) for of, on in [("power", 1), ("energy", 7), ("melted_share", 7)]
    ]
    target = Target(temperature=0.3, minimise="temperature_max")
    return Scheduler(Stepper(problem, 0.05), target, inputs=[wall, switch, latent], limits=limits)


@cache
def conveyor():
    mesh = fd.IntervalMesh(12, 1.0)
    speed = Input(mesh, "speed", minimum=0.2, maximum=1)
    problem = Problem(mesh, controlled=1, velocity=[speed.value], initial_temperature=-0.1)
    target = Target(melted=formula("x < t", mesh))
    return Scheduler(Stepper(problem, 0.05), target, inputs=[speed], maximum=5)


@cache
def own_quantities():
    """With regions, a buoyant flow and uneven steps."""
    mesh = split(fd.UnitSquareMesh(4, 4), 0.25)
    heat = Input(mesh, "heat", minimum=0, maximum=8)
    problem = Problem(
        mesh,
        material=Material(viscosity=1, expansion=1e3),
        regions={7: Material(latent_heat=0)},
        gravity=(0, -1),
        boundaries={1: Boundary(flux=heat.value)},
        initial_temperature=-0.1,
        states=[
            StateVariable("dose", lambda v: fd.exp(v.temperature)),
            StateVariable("bill", lambda v: heat.value**2 * fd.ds(1)),
        ],
    )
    limits = [
        Limit(lambda v: v["dose"], on=7, maximum=1, when="end"),
        Limit(lambda v: v["bill"], maximum=1),
        Limit(lambda v: v.temperature.dx(0) ** 2, maximum=1),
        Limit(lambda v: v.temperature**3 * heat.value, at=[0.1, 0.3], maximum=1),
        Limit(lambda v: v.temperature * v.solid_fraction * fd.dx, minimum=-1),
        Limit("temperature_rate", on=1, maximum=1),
    ]
    stepper = Stepper(problem, 0.1, instants=[0.03, 0.18])
    return Scheduler(stepper, Target(minimise="energy"), inputs=[heat], limits=limits)


@cache
def past_the_plateau():
    """Its limit at the end lies beyond the melting point, and its steps are of second order."""
    mesh = fd.IntervalMesh(12, 1.0)
    heat = Input(mesh, "heat", minimum=0, maximum=3)
    problem = Problem(mesh, boundaries={1: Boundary(flux=heat.value)}, initial_temperature=-0.1)
    limits = [Limit("temperature", at=[0.9], minimum=0.5, when="end")]
    stepper = Stepper(problem, 0.1, order=2)
    return Scheduler(stepper, Target(minimise="energy"), inputs=[heat], limits=limits)


@cache
def tank_and_loop(**start):
    mesh = fd.UnitSquareMesh(4, 3)
    heater, flow = (Input(mesh, name, minimum=0, maximum=9) for name in ("heater", "flow"))
    tank = Lump(mesh, "tank", capacity=0.1, temperature=0, source=heater.value)
    loop = Channel(
        mesh, "loop", mass_flow=flow.value, heat_capacity=1, inlet=tank.value, direction=(0, 1)
    )
    problem = Problem(
        mesh,
        material=Material(solidus=0, liquidus=0.5, freezing=Freezing(solidus=-0.1, liquidus=0.4)),
        boundaries={
            1: Boundary(heat_transfer=5, ambient=loop.value),
            2: Boundary(temperature=lambda t: fd.cos(21 * t) - 0.3),
        },
        equipment=[tank, loop],
        initial_temperature=-0.1,
        **start,
    )
    limits = [Limit("outlet_loop", maximum=1), Limit("tank", minimum=0.5, when="end")]
    target = Target(minimise="energy")
    return Scheduler(Stepper(problem, 0.1), target, inputs=[heater, flow], limits=limits)


def repeating():
    return tank_and_loop(periodic=True)


@cache
def nucleating():
    mesh = fd.IntervalMesh(8, 1.0)
    air = Input(mesh, "air", minimum=-9, maximum=-3)
    sides = {1: Boundary(heat_transfer=1, ambient=air.value)}
    problem = Problem(
        mesh, material=Material(supercooling=2), boundaries=sides, initial_temperature=0.3
    )
    limits = [Limit("melted_share", maximum=0.5)]
    return Scheduler(
        Stepper(problem, 0.1), Target(minimise="heat_removed"), inputs=[air], limits=limits
    )


def cavity():
    material = Material(viscosity=1, expansion=1e3)
    problem = Problem(
        fd.UnitSquareMesh(4, 4),
        material=material,
        gravity=(0, -1),
        controlled=1,
        initial_temperature=-0.1,
    )
    return Stepper(problem, 0.1), Target(temperature=0.5)


@cache
def flow_by_adjoint():
    return Controller(*cavity(), horizon=2)


@cache
def flow_by_tangents():
    return Scheduler(*cavity(), maximum=8, shape="uniform")


def scaled(result, factor):
    if isinstance(result, dict):
        return {name: scaled(part, factor) for name, part in result.items()}
    if isinstance(result, tuple):
        return tuple(scaled(part, factor) for part in result)
    return factor * result


def findings(job):
    test = globals()[job]().gradient_test(end=0.3)
    return [test.changes_phase, *(slope.has_passed and slope.has_effect for slope in test.slopes)]


@pytest.mark.parametrize(
    ("job", "ranks"),
    [
        *((job, 1) for job in ("own_terms", "cold_current", "oven", "conveyor")),
        *(long(job, 1) for job in ("flow_by_adjoint", "flow_by_tangents", "own_quantities")),
        long("past_the_plateau", 1),
        ("tank_and_loop", 1),
        *(long(job, 2) for job in ("repeating", "nucleating")),
        *(long(job, 2) for job in ("cold_current", "oven", "conveyor", "own_quantities")),
    ],
)
def test_right_slopes_pass_where_something_melts(job, ranks):
    assert all(on_ranks(ranks, findings, job))


@pytest.mark.parametrize(
    ("job", "owner", "method", "factor"),
    [
        *((own_terms, HeatStep, "solve_adjoint", factor) for factor in (0.5, 0, -1, 1.01)),
        (own_terms, HeatStep, "solve_tangent", 0.9),
        *(
            (cold_current, owner, "adjoint", 0.9)
            for owner in (HeatStep, Nodal, Integral, PullBack, Actuate, Scalar)
        ),
        *((cold_current, owner, "tangent", 0.9) for owner in (Nodal, Integral, PullBack, Scalar)),
        *((conveyor, HeatStep, f"solve_{way}", 0.9) for way in ("tangent", "adjoint")),
        *((conveyor, Front, way, 0.9) for way in ("tangent", "adjoint")),
        *(long(oven, Scalar, way, 0.9) for way in ("tangent", "adjoint")),
        *(long(own_quantities, Projection, way, 0.9) for way in ("tangent", "adjoint")),
        *(long(oven, HeatStep, "solve_tangent", factor) for factor in (0.9, 0)),
        *(long(past_the_plateau, _Lag, way, 0.9) for way in ("tangent", "adjoint")),
        *(long(tank_and_loop, EquipmentStep, way, 0.9) for way in ("tangent", "adjoint")),
        *(long(nucleating, _LeastOfEachBody, way, 0.5) for way in ("tangent", "adjoint")),
        long(repeating, Cycle, "_slopes", 0.9),
        long(oven, Nodal, "tangent", 0.9),
        long(oven, _Reaction, "tangent", 0.9),
        long(oven, _Reaction, "adjoint", 0.9),
        long(oven, Integral, "tangent", 0.9),
        long(oven, Chain, "tangent", 0.9),
        long(oven, Mean, "_differentiate", 0.9),
        long(conveyor, PullBack, "tangent", 0.9),
        long(flow_by_adjoint, FlowStep, "solve_adjoint", 0.9),
        long(flow_by_tangents, FlowStep, "solve_tangent", 0.9),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_each_spoilt_derivative_fails(job, owner, method, factor, monkeypatch):
    right = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a, **k: scaled(right(*a, **k), factor))
    controller = job.__wrapped__() if owner is Mean else job()  # A mean keeps its slopes.
    with pytest.warns(RuntimeWarning, match="off the difference of fresh runs"):
        assert controller.check_gradient(end=0.3) < 1.9


def test_the_command_names_each_input_that_the_search_cannot_see(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = settings(
        "mesh.cells=[10]",
        "time.step=5000",
        "inputs.skin={min=0.001,max=0.01,hold='always'}",
        "material.conductivity='where(x < skin, 0.2, 1)'",
    )
    status, printed = cli("check", "fastest-thaw", *changes)
    assert status == 1
    assert "inputs.skin: the search cannot see" in printed
    assert "inputs.air" not in printed


@pytest.mark.parametrize("by", ["time.step", "late"])
def test_a_derivative_that_is_not_taken_is_an_error(by):
    mesh = fd.IntervalMesh(8, 1.0)
    step = real(mesh, 0.1)
    with taping():
        control = Control(step)
        *_, last = march(Stepper(Problem(mesh, boundaries={1: Boundary(temperature=1)}), step), 0.2)
        moment = fd.assemble(last.state.temperature * mesh.coordinates[0] * fd.dx)
        control = Control(mesh.coordinates) if by == "late" else control
        functional = ReducedFunctional(moment, control)
    elsewhere = control.control.copy(deepcopy=True)
    elsewhere.dat.data[:] += 0.01
    for ask in (
        functional.derivative,
        lambda: functional.tlm(elsewhere),
        lambda: functional(elsewhere),
    ):
        with pytest.raises(InputError, match=r"(mesh|time.step): cannot be a control"):
            ask()
