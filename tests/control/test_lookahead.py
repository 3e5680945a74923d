"""Windows of several steps, actuators, limits, feedback and replay."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize
from firedrake.adjoint import taylor_test
from support import (
    cli,
    controlled,
    extended,
    long,
    on_ranks,
    pocket,
    record,
    slope,
    travelling_front,
)

from melt_adjoint import (
    Boundary,
    Controller,
    InputError,
    Material,
    Problem,
    SolveError,
    Stepper,
    Target,
    march,
    open_run,
    read_table,
)
from melt_adjoint.control.shooting import rollout
from melt_adjoint.optimisers.augmented_lagrangian import Merit


def summed_costs(cells):
    return [
        controlled(pocket(cells), 1.5, horizon=horizon)[0]["cost"][1:].sum()
        for horizon in (1, 5, "full")
    ]


def test_looking_further_ahead_costs_less():
    one, five, full = summed_costs((16, 32))
    assert full < five < 0.95 * one


@pytest.mark.validation
def test_look_ahead_on_example_2():
    one, five, full = summed_costs((50, 100))
    print("look-ahead", one, five, full)
    assert five <= 0.93 * one
    assert full <= 0.90 * one
    assert (one, five, full) == pytest.approx((15.73, 14.51, 14.06), abs=0.02)
    assert (five / one, full / one) == pytest.approx((0.923, 0.894), abs=0.002)


@pytest.mark.parametrize("horizon", [3, "full"])
def test_a_plan_is_never_worse_than_its_start_however_soon_it_is_cut_short(horizon):
    stepper, target = pocket((10, 20))
    controller, state = (
        Controller(stepper, target, horizon=horizon, petsc={"tao_max_it": 1}),
        stepper.initial_state(),
    )
    for _ in range(3):
        before = float(controller.reduced_functional(state, end=0.6).functional)
        controller.decide(state, end=0.6, budget=1e3)
        assert float(controller.reduced_functional(state, end=0.6).functional) <= before


def test_a_target_at_the_end_is_met_with_less_heat_on_the_way():
    stepper, _ = travelling_front(40, length=2.0)
    (x,) = fd.SpatialCoordinate(stepper.space.mesh())
    target = Target(solid_fraction=fd.conditional(x > 0.6, 1, 0))
    always, end = (
        record(stepper, 0.5, Controller(stepper, replace(target, when=when), horizon="full"))[0]
        for when in ("always", "end")
    )
    assert end["liquid_volume"][-1] == pytest.approx(0.6, abs=0.03)
    assert end["liquid_volume"][2] < 0.7 * always["liquid_volume"][2]
    assert end["cost"][1] == pytest.approx(1e-4 / 2 * end["flux_max"][1] ** 2)


def rate_over_ten_steps(shape):
    stepper, target = pocket((10, 12), controlled=[1, 2])
    _, y = fd.SpatialCoordinate(stepper.space.mesh())
    shape = [y / 4, fd.conditional(y < 2, 1, 0)] if shape == "footprints" else shape
    controller = Controller(stepper, target, horizon=10, shape=shape, change_cost=0.1)
    functional = controller.reduced_functional(stepper.initial_state())
    plan = functional.controls[0].control
    return taylor_test(functional, plan.like(2.3), plan.like(np.linspace(0.002, 0.01, 10)[:, None]))


def rates_by_shape():
    return [rate_over_ten_steps(shape) for shape in ("field", "uniform", "footprints")]


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_taylor_rate_over_ten_steps_with_flow(ranks):
    assert min(on_ranks(ranks, rates_by_shape)) >= 1.9


def scheduled_difference():
    stepper, target = pocket((10, 12))
    start, results, usual = stepper.initial_state(), [], rollout.TAPE_BYTES
    for rollout.TAPE_BYTES in (usual, 1000):
        functional = Controller(
            stepper, target, horizon=12, change_cost=0.1, minimum=1
        ).reduced_functional(start)
        plan, found = (
            functional.controls[0].control,
            functional.derivative().values.ravel().tolist(),
        )
        for level in (2.0, 3.5):
            found.append(functional(plan.like(level + np.linspace(0, 1, 12)[:, None])))
            found += functional.derivative().values.ravel().tolist()
        if usual != rollout.TAPE_BYTES:  # Only a whole tape has a Hessian.
            with pytest.raises(InputError, match="no Hessian"):
                functional.hessian(plan)
        limited = Controller(stepper, target, horizon=4, max_temperature=1.3, optimizer="tao")
        history, _ = record(stepper, 0.6, limited)
        results.append(np.r_[found, history["cost"]])
    rollout.TAPE_BYTES = usual
    return max(fd.COMM_WORLD.allgather(np.abs(results[1] - results[0]).max()))


@pytest.mark.parametrize("ranks", [1, extended(2)])
def test_a_checkpoint_schedule_changes_neither_gradient_nor_control(ranks):
    assert on_ranks(ranks, scheduled_difference) < 1e-8


def test_zones_get_one_value_each():
    stepper, target = pocket((12, 24), controlled=[1, 2], cold=())
    flux = (
        Controller(stepper, target, shape="uniform", minimum=0.1)
        .decide(stepper.initial_state())
        .flux
    )
    left, right = (
        flux.dat.data_ro[fd.DirichletBC(stepper.space, 0, side).nodes] for side in (1, 2)
    )
    assert np.ptp(left) < 1e-12 < 1 < left[0]
    assert right == pytest.approx(0.1)


def test_footprints_shape_the_flux():
    stepper, target = pocket((12, 24))
    _, y = fd.SpatialCoordinate(stepper.space.mesh())
    zones = [fd.conditional(y < 1, 1, 0), fd.conditional(abs(y - 2) < 1, 1, 0)]
    flux = Controller(stepper, target, shape=zones).decide(stepper.initial_state()).flux
    low, also_low, middle, also_middle, top = fd.PointEvaluator(
        stepper.space.mesh(), [[0, y] for y in (0.2, 0.7, 1.5, 2.5, 3.5)]
    ).evaluate(flux)
    assert (low, middle, top) == pytest.approx((also_low, also_middle, 0), abs=1e-10)
    assert middle > low > 0


def test_a_price_on_change_smooths_the_flux():
    free, priced = (
        controlled(pocket((12, 24)), 0.6, change_cost=price)[0]["flux_mean"] for price in (0, 0.1)
    )
    assert np.sum(np.diff(priced) ** 2) < 0.5 * np.sum(np.diff(free) ** 2)


def limited(horizon, optimizer):
    options = {"horizon": horizon, "optimizer": optimizer}
    history, _ = controlled(pocket((12, 24)), 0.8, max_power=9, max_temperature=1.1, **options)
    assert history["converged"].all()
    return history["heat_flow_1"].max(), history["temperature_max"].max()


@pytest.mark.parametrize(("horizon", "ranks"), [(1, 1), (3, 1), ("full", 1), long(2, 2)])
@pytest.mark.parametrize("optimizer", [None, "tao"])
def test_limits_bind_and_hold(horizon, ranks, optimizer):
    assert on_ranks(ranks, limited, horizon, optimizer) == pytest.approx((9, 1.1), rel=0.005)


def test_the_limited_plan_is_that_of_another_constrained_optimiser():
    stepper, _ = travelling_front(20, length=1.0)
    target = Target(temperature=2.0, gradient_weight=0)
    controller = Controller(stepper, target, horizon="full", max_temperature=0.8, max_power=4)

    def simulate(fluxes):
        state, cost, room = stepper.initial_state(), 0, []
        for value in fluxes:
            state = stepper.advance(state, flux := fd.Function(stepper.space).assign(value))
            cost += controller.cost(state, flux, flux)
            room.append(0.8 - state.temperature.dat.data_ro.max())
        return cost, room

    constraint = {"type": "ineq", "fun": lambda u: simulate(u)[1]}
    best = scipy.optimize.minimize(
        lambda u: simulate(u)[0],
        [2.0] * 4,
        bounds=[(0, 4)] * 4,
        constraints=constraint,
        method="SLSQP",
    )
    assert record(stepper, 0.2, controller)[0]["flux_max"][1:] == pytest.approx(best.x, rel=0.005)


def test_the_limit_terms_have_derivatives():
    stepper, target = pocket((8, 10), smoothing=0.3, heaviside="smooth")
    controller = Controller(stepper, target, horizon=2, max_power=5, max_temperature=0.3)
    window = controller._window(stepper.initial_state(), None, controller._past)
    problem = controller._problem(controller._rollout(controller._space), window)
    merit, x = Merit(problem, {}, {}), problem.variables(np.ones((1, 11)), np.inf)
    merit.value(x)  # It is taped elsewhere.
    x, direction, sizes = 3 * x, 0.3 * x, 0.01 / 2 ** np.arange(4)
    value, first = merit.value(x), merit.gradient() @ direction
    second = merit.hessian_product(direction) @ direction
    assert all(force.any() for force in merit.forces.values())
    remainders = np.array([merit.value(x + h * direction) - value - h * first for h in sizes])
    assert slope(sizes, np.abs(remainders)) >= 1.9
    assert slope(sizes, np.abs(remainders - sizes**2 * second / 2)) >= 2.9


def test_limits_that_no_flux_can_meet_are_named_with_the_time():
    stepper = Stepper(
        Problem(fd.UnitIntervalMesh(10), controlled=1, source=1, initial_solid_fraction=0), 0.1
    )
    with pytest.raises(SolveError, match=r"max_temperature: no flux can meet 0.35 at t = 0.4"):
        list(march(stepper, 1.0, Controller(stepper, Target(temperature=0), max_temperature=0.35)))
    with pytest.raises(InputError, match="max_power: no flux can meet 1 at any time"):
        Controller(stepper, Target(temperature=0), minimum=2, max_power=1)


def test_out_of_time_the_flux_is_feasible_and_not_called_converged():
    stepper, target = pocket((12, 24))
    controller = Controller(stepper, target, max_temperature=1.0)
    state = controller.decide(stepper.initial_state()).state
    # The last flux, held for another step, would overheat the wall.
    hurried = controller.decide(state, budget=0)
    assert not hurried.converged
    assert 0.9 < stepper.advance(state, hurried.flux).temperature.dat.data_ro.max() <= 1.005
    assert controller.decide(state, budget=1e3).converged


@pytest.mark.validation
def test_feedback_halves_the_error_against_a_plant_that_differs():
    model, target = travelling_front(100, length=2.0)
    target = replace(target, temperature=None)
    plant = Stepper(
        Problem(model.space.mesh(), controlled=1, material=Material(conductivity=0.8)),
        model.time_step,
    )

    def front_error(next_flux):
        state, errors = plant.initial_state(), []
        for _ in range(60):
            state = plant.advance(state, next_flux(state))
            errors.append(fd.assemble((1 - state.solid_fraction) * fd.dx) - state.time)
        return np.sqrt(np.mean(np.square(errors)))

    options = {"horizon": 8, "cost": 0, "change_cost": 1e-5}
    plan = iter(list(march(model, 1.2, Controller(model, target, **options)))[1:])
    feedback = Controller(model, target, **options)

    def measure_and_decide(state):
        return feedback.decide(
            model.state(state.time, state.temperature, state.solid_fraction), end=1.2
        ).flux

    closed, open_loop = front_error(measure_and_decide), front_error(lambda state: next(plan).flux)
    print("feedback", closed, open_loop)
    assert closed < 0.5 * open_loop
    assert (closed, open_loop) == pytest.approx((0.013, 0.034), abs=0.001)


@pytest.mark.parametrize("case", ["paper-1d", "paper-2d"])
def test_a_saved_control_replays_on_any_mesh_and_step(tmp_path, case):
    coarse, fine = ("[40]", "[70]") if case == "paper-1d" else ("[16,32]", "[25,45]")

    def run(name, source, *settings):
        settings = [
            "time.end=0.6",
            "time.step=0.1",
            "output.report=false",
            f"mesh.cells={coarse}",
            *settings,
        ]
        assert (
            cli("run", source, *[f"--set={s}" for s in settings], "--out", tmp_path / name)[0] == 0
        )
        return open_run(tmp_path / name).history

    design = run("design", case)
    simulation = (
        cli("example", case)[1].split("[control]")[0]
        + '[boundary.left]\nflux = { file = "design/control.csv" }'
    )
    (tmp_path / "replay.toml").write_text(simulation)
    same = run("same", tmp_path / "replay.toml")
    assert same["stored_heat"] == pytest.approx(design["stored_heat"], rel=1e-9)
    for step in (0.05, 0.2):
        other = run(
            f"other{step}", tmp_path / "replay.toml", f"mesh.cells={fine}", f"time.step={step}"
        )
        assert step * other["heat_flow_left"].sum() == pytest.approx(
            0.1 * design["heat_flow_left"].sum(), rel=2e-3
        )
        if step < 0.1:
            assert other["liquid_volume"][-1] == pytest.approx(
                design["liquid_volume"][-1], rel=0.05
            )
    wrong_side = cli(
        "check", tmp_path / "replay.toml", '--set=boundary.right.flux={file="design/control.csv"}'
    )
    assert wrong_side[0] == 2
    assert "no points near" in wrong_side[1]
    status, printed = cli(
        "run",
        tmp_path / "replay.toml",
        "--set=time.end=0.6",
        "--out",
        tmp_path / "design",
        "--overwrite",
    )
    assert status == 2
    assert "an input of this case" in printed


def replayed_power(path):
    problem = Problem(fd.UnitCubeMesh(5, 4, 7), boundaries={1: Boundary(flux=read_table(path))})
    return record(Stepper(problem, 0.5), 0.5)[0]["heat_flow_1"][-1]


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_replay_in_3d_is_exact_for_a_linear_flux(tmp_path, ranks):
    rows = [f"0.5,0,{y / 3},{z / 3},{1 + y / 3 + 2 * z / 3}\n" for y in range(4) for z in range(4)]
    (tmp_path / "control.csv").write_text("time,x,y,z,flux\n" + "".join(rows))
    assert on_ranks(ranks, replayed_power, str(tmp_path / "control.csv")) == pytest.approx(
        2.5, rel=1e-9
    )
