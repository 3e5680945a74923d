"""Every optimiser takes every job, and no job is changed by its size or by how it is put."""

import firedrake as fd
import numpy as np
import pytest
import support
from support import WARM, extended, formula, long, on_ranks, pocket, record, split

from melt_adjoint import (
    Boundary,
    Controller,
    Estimator,
    Input,
    InputError,
    Limit,
    Material,
    Problem,
    Scheduler,
    SolveError,
    StateVariable,
    Stepper,
    Target,
    Unknown,
    fit,
    march,
    open_run,
    run,
)
from melt_adjoint.optimisers import choice
from melt_adjoint.optimisers.choice import NAMES

QUIET = {"output": {"fields": False, "report": False}}
LUMP = QUIET | support.LUMP
FASTEST = {"target.minimise": "time", "limit": [WARM]}
LOSSES = {"boundary.right": {"heat_transfer": 1, "ambient": 0}}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


#: Changes to the lump; a column of its history; and the exact value of that at the end.
EXACT = {
    "power": (FASTEST | {"limit[1]": {"of": "power", "max": 0.8}}, "time", 1.25),
    "moving bound": (
        FASTEST | {"limit[1]": {"of": "temperature", "max": "t^2"}, "limit[0].min": 0.81},
        "time",
        0.9,
    ),
    "rate": (
        FASTEST | {"inputs.q.start": 0, "inputs.q.max_rate": 1, "limit[0].min": 0.55},
        "time",
        1,
    ),
    "late end": (
        FASTEST | {"inputs.q": {"min": 0, "max": 2, "start": 2, "max_rate": 1}, "time.end": 3},
        "time",
        0.5,
    ),
    "uneven": (FASTEST | {"time.instants": [0.01, 0.05, 0.33], "inputs.q.max": 1.6}, "time", 0.625),
    "budget": (
        {"target.temperature": 0.7, "limit": [{"of": "energy", "max": 0.6}], "control.horizon": 3},
        "energy_input",
        0.6,
    ),
    # It must end at 1, and the heat that this takes at the least is all put in at the last step.
    "energy": (
        LOSSES | {"target.minimise": "energy", "limit": [WARM], "inputs.q.max": 20},
        "energy_input",
        1.1,
    ),
    "peak": (
        {
            "target.minimise": "temperature_max",
            "limit": [{"of": "energy", "min": 0.8, "when": "end"}],
        },
        "temperature_max",
        0.8,
    ),
}


@pytest.mark.parametrize(
    ("job", "optimizer"),
    [(pytest.param if name != "rol" else long)(job, name) for job in EXACT for name in NAMES],
)
def test_each_optimiser_finds_the_exact_plan(tmp_path, job, optimizer):
    changes, column, exact = EXACT[job]
    stored = run(LUMP, tmp_path, changes | {"solver.optimizer": optimizer})
    assert stored.history[column][-1] == pytest.approx(exact, rel=3e-3)
    assert stored.summary["optimizer"] == optimizer


@pytest.mark.parametrize("optimizer", ["tao", long("rol")])
def test_by_the_adjoint_too_a_limit_at_the_end_gives_way_first(tmp_path, optimizer):
    limits = [WARM, {"of": "temperature", "max": 0.7}]
    with pytest.raises(SolveError, match=r"limit\[0\]"):
        run(LUMP, tmp_path, {"limit": limits, "solver.optimizer": optimizer, "time.step": 0.25})
    assert open_run(tmp_path).history["temperature_max"][-1] == pytest.approx(0.7, abs=1e-3)


def drawn_job(seed):
    """A slab that is thawed or frozen by the air, under a limit on its surface."""
    random = np.random.default_rng(seed)
    sign, (transfer, cap, share) = (
        random.choice([-1, 1]),
        random.uniform([2, 0.5, 0.3], [9, 1.2, 0.6]),
    )
    near, far = ("max", "min")[::sign]
    air = {near: sign * 4.0, far: 0.0}
    air |= [{}, {"hold": 0.1}, {"start": 0, "max_rate": 40}][random.integers(3)]
    return QUIET | {
        "mesh": {"size": [1.0], "cells": [int(random.integers(12, 30))]},
        "material": {"solidus": -0.05, "liquidus": 0.05},
        "initial": {"temperature": -sign * random.uniform(0.1, 0.5)},
        "time": {"step": 0.05, "end": 1.2},
        "inputs": {"air": air},
        "boundary": {
            "left": {"heat_transfer": transfer, "ambient": "air"},
            "right": {"heat_transfer": 0.2, "ambient": -sign * 0.5},
        },
        "target": {"minimise": ["time", "energy" if sign > 0 else "heat_removed"][seed % 2]},
        "limit": [
            {"of": "temperature", near: sign * cap},
            {"of": "melted_share", far: share if sign > 0 else 1 - share, "when": "end"},
        ],
    }


@pytest.mark.parametrize("seed", [long(0), *map(extended, range(1, 16))])
def test_the_optimisers_agree_on_a_drawn_job(tmp_path, seed):
    runs = [run(drawn_job(seed), tmp_path / name, {"solver.optimizer": name}) for name in NAMES]
    least, *others = (each.summary["goal"]["targets"][0]["reached"] for each in runs)
    assert others == pytest.approx([least] * 2, rel=0.01)


FIXED = {
    "fastest-thaw": {"mesh.cells": [60], "time.step": 200},
    "fastest-charge": {"time.step": 10},
    "laser-pool": {"time.step": 1e-3},
}
#: For each built-in case with a control, the total that it makes least.
BUILT_IN = {
    "paper-1d": "cost",
    "paper-2d": "cost",
    "finned-store": "cost",
    "fastest-thaw": "time",
    "steady-casting": "cost",
    "thawing-cells": "cost",
    "laser-pool": "energy_input",
    "fastest-charge": "time",
}


@pytest.mark.parametrize(
    "case", [(long if n < 2 else extended)(case) for n, case in enumerate(BUILT_IN)]
)
def test_the_optimisers_agree_on_a_built_in_case(tmp_path, case):
    fixed = QUIET | {"accuracy": None} | FIXED.get(case, {})
    runs = [run(case, tmp_path / name, fixed | {"solver.optimizer": name}) for name in NAMES]
    found = [each.summary["totals"][BUILT_IN[case]] for each in runs]
    print(case, found, [each.summary["totals"]["evaluations"] for each in runs])
    assert np.ptp(found) < 0.01 * min(found)
    assert [each.summary["optimizer"] for each in runs] == list(NAMES)


def least_time(optimizer):
    mesh = split(fd.UnitSquareMesh(4, 3), 0.25)
    heat = Input(mesh, "heat", minimum=0, maximum=9)
    regions = {7: Material(latent_heat=0, conductivity=5)}
    sides = {1: Boundary(flux=heat.value)}
    stepper = Stepper(Problem(mesh, material=Material(), regions=regions, boundaries=sides), 0.05)
    limits = [Limit("temperature", maximum=1), Limit("melted_share", minimum=0.5, when="end")]
    options = {"inputs": [heat], "limits": limits, "optimizer": optimizer}
    *_, last = march(stepper, 0.6, Scheduler(stepper, Target(minimise="time"), **options))
    return last.time, last.converged


@pytest.mark.parametrize("optimizer", [long("tao"), extended("rol")])
def test_two_ranks_by_the_adjoint_find_the_plan_of_one_by_tangents(optimizer):
    time, converged = on_ranks(2, least_time, optimizer)
    assert (time, converged) == (pytest.approx(least_time("gauss-newton")[0], rel=5e-3), True)


@pytest.mark.parametrize("minimise", ["time", "temperature_max"])
def test_the_slopes_by_the_last_variable_equal_the_differences_of_fresh_runs(minimise):
    mesh = fd.IntervalMesh(8, 1.0)
    air = Input(mesh, "air", minimum=0, maximum=4)
    sides = {1: Boundary(heat_transfer=formula("2 + t", mesh), ambient=air.value)}
    stepper = Stepper(Problem(mesh, boundaries=sides, initial_temperature=-0.1), 0.1)
    limits = [Limit("temperature", maximum=formula("1 + t^2", mesh))]
    limits += [Limit(of, minimum=0.5, when="end") for of in ("melted_share", "energy")]
    scheduler = Scheduler(stepper, Target(minimise=minimise), inputs=[air], limits=limits)
    window = scheduler._window(stepper.initial_state(), 0.5, scheduler._past)
    problem = scheduler._problem(scheduler._rollout(scheduler._space), window)
    x = problem.variables(np.array([[1.0], [3], [2], [3.5]]), 0.337)
    ones = {name: np.ones_like(c.values) for name, c in problem.evaluate(x).constraints.items()}

    def fresh(change):
        with problem.rollout.afresh():
            found = problem.evaluate(x + change)
        return found.value + sum(c.values.sum() for c in found.constraints.values())

    by_adjoint, run = problem.gradient(ones), problem.simulate(x, np.eye(len(x)))
    slopes = sum(each.readings.tangents.sum(axis=1) for each in run.residuals.values())
    differences = [(fresh(h) - fresh(-h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    assert by_adjoint == pytest.approx(differences, rel=1e-3, abs=1e-7)
    assert problem.quadratic(run)[1] + slopes == pytest.approx(by_adjoint, rel=1e-8)


@pytest.mark.parametrize(
    ("steps", "most", "optimizer"),
    [(300, 2500, "gauss-newton"), long(60, 30, "tao"), extended(300, 200, "tao")],
)
def test_an_input_that_may_change_at_every_step_does(tmp_path, monkeypatch, steps, most, optimizer):
    """The wanted temperature zigzags, which takes a flux of 1 and -1 in turn."""
    monkeypatch.setattr(choice, "_MOST_VARIABLES", most)
    zigzag = "0.05*(1 - cos(10*pi*t))"
    changes = {"time.end": steps / 10, "inputs.q.min": -2, "target.temperature": zigzag}
    stored = run(LUMP, tmp_path, changes)
    assert stored.history["input_q"][1:] == pytest.approx((-1) ** np.arange(steps), abs=0.02)
    assert stored.summary["optimizer"] == optimizer


RIPPLED = QUIET | {
    "mesh": {"size": [0.2, 2.0], "cells": [3, 60]},
    "material": {"latent_heat": 0},
    "time": {"step": 0.01, "end": 0.03},
    "control": {"boundary": "left", "cost": 1e-6},
    "target": {"temperature": "(1 + cos(12*pi*y))*exp(-20*x)"},
}


@pytest.mark.filterwarnings("ignore:target")
@pytest.mark.parametrize(
    "changes",
    [
        {"limit": [{"of": "temperature", "max": 100}]},
        {"limit": [{"of": "energy", "max": 100, "when": "end"}], "solver.optimizer": "tao"},
        {
            "inputs.q": {"min": 0, "max": 1e-9},
            "boundary.right.flux": "q",
            "target.weights.gradient": 1,
        },
    ],
)
def test_a_flux_at_every_node_stays_one_beside_a_limit_or_an_input(tmp_path, changes):
    free, limited = (
        run(RIPPLED, tmp_path / str(n), {"control.horizon": "full"} | each).control["flux"]
        for n, each in enumerate([{}, changes])
    )
    assert np.ptp(free[:61]) > rms(free)
    assert rms(limited - free) < 0.01 * rms(free)


def test_a_controller_keeps_further_limits_or_says_that_it_cannot():
    stepper, target = pocket((8, 12))
    energy = [Limit("energy", on=1, maximum=2.0)]
    history, _ = record(stepper, 0.4, Controller(stepper, target, horizon=2, limits=energy))
    assert 0.1 * history["heat_flow_1"].sum() == pytest.approx(2, rel=2e-3)
    controller = Controller(stepper, target, maximum=1, limits=[Limit("power", minimum=5)])
    decision = controller.decide(stepper.initial_state())
    assert (decision.feasible, decision.extremes) == (False, pytest.approx((1, 1), abs=1e-3))


def dosed(optimizer):
    """The least time to warm a lump to 1, if the integral of its flux's square may be 1.25."""
    mesh = fd.UnitIntervalMesh(4)
    q = Input(mesh, "q", minimum=0, maximum=5)
    states = [StateVariable("wear", lambda v: q.value**2 * fd.dx)]
    material, sides = Material(conductivity=1e6, latent_heat=0), {1: Boundary(flux=q.value)}
    stepper = Stepper(Problem(mesh, material=material, boundaries=sides, states=states), 0.1)
    limits = [
        Limit(states[0], maximum=1.25),
        Limit(lambda v: v.temperature * fd.dx, minimum=1, when="end"),
    ]
    options = {"inputs": [q], "limits": limits, "optimizer": optimizer}
    history, _ = record(stepper, 2.0, Scheduler(stepper, Target(minimise="time"), **options))
    return [history[name][-1] for name in ("time", "wear", "limit_0_max", "limit_1_min")]


@pytest.mark.parametrize(
    ("optimizer", "ranks"), [("gauss-newton", 1), long("tao", 1), long("gauss-newton", 2)]
)
def test_a_declared_state_and_a_form_are_limited(optimizer, ranks):
    """By Cauchy and Schwarz, the best flux is constant."""
    assert on_ranks(ranks, dosed, optimizer) == pytest.approx([0.8, 1.25, 1.25, 1], rel=3e-3)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (Limit(lambda v: fd.grad(v.temperature), maximum=1), "must return a scalar"),
        (Limit(lambda v: 3, maximum=1), "must return a scalar"),
        (Limit(lambda v: v["doze"], maximum=1), "'doze' is not a declared state"),
        (Limit(lambda v: v.temperature * fd.dx, on=1, maximum=1), "is a form"),
    ],
)
def test_a_quantity_that_makes_no_sense_is_refused(limit, message):
    stepper = Stepper(Problem(fd.UnitSquareMesh(2, 2), controlled=1), 0.1)
    with pytest.raises(InputError, match=rf"limit\[0\].of: {message}"):
        Scheduler(stepper, limits=[limit])


@pytest.mark.parametrize("horizon", [3, "full"])
def test_on_uneven_steps_a_plan_keeps_its_rate_and_its_hold(tmp_path, horizon):
    changes = {
        "time": {"step": 0.2, "end": 1.2, "instants": [0.02, 0.1, 0.4, 0.45, 0.8]},
        "inputs": {
            "q": {"min": 0, "max": 2, "start": 0, "max_rate": 1},
            "p": {"min": 0, "max": 2, "hold": 0.4},
        },
        "boundary.right.flux": "p",
        "target.temperature": "t^2/2 + 2*t",
        "control.horizon": horizon,
    }
    history = run(LUMP, tmp_path, changes).history
    time = history["time"]
    assert time == pytest.approx([0, 0.02, 0.1, 0.3, 0.4, 0.45, 0.65, 0.8, 1.0, 1.2])
    assert (np.abs(np.diff(history["input_q"])) <= np.diff(time) + 1e-12).all()
    assert not np.diff(history["input_p"])[[1, 2, 3, 5, 6, 8]].any()
    assert history["temperature_max"] == pytest.approx(time**2 / 2 + 2 * time, abs=0.02)


@pytest.mark.parametrize("optimizer", ["gauss-newton", "tao", long("rol")])
def test_each_optimiser_fits_on_uneven_steps(tmp_path, optimizer):
    """The lump starts at 0.2, and rises at 3 over its density."""
    times = np.array([0.02, 0.1, 0.3, 0.45, 0.8, 1.0])
    np.savetxt(
        tmp_path / "log.csv", np.c_[times, 0.2 + 2 * times], "%g", ",", header="t,T", comments=""
    )
    data = {"file": tmp_path / "log.csv", "time": "t", "value": "T"}
    changes = {
        "inputs": None,
        "time": {"step": 0.2, "end": 1.0, "instants": [0.02, 0.1, 0.45]},
        "unknowns": {"rho": {"start": 4}, "cold": {"start": 0}},
        "material.density": "rho",
        "initial.temperature": "cold",
        "boundary.left.flux": 3,
        "measured": [{"of": "temperature", "at": [1.0], "data": data, "error": 1e-3}],
        "solver.optimizer": optimizer,
    }
    summary = fit(LUMP, tmp_path / "out", changes).summary
    found = [summary["unknowns"][name]["value"] for name in ("rho", "cold")]
    assert (found, summary["optimizer"]) == (pytest.approx([1.5, 0.2], rel=2e-3), optimizer)


def estimated(optimizer):
    """A lump whose flux is 2, and whose dose is the integral of its temperature."""
    mesh = fd.UnitIntervalMesh(4)
    q, dose = Unknown(mesh, "q", 1.5), StateVariable("dose", lambda v: v.temperature * fd.dx)
    material, sides = Material(conductivity=1e3, latent_heat=0), {1: Boundary(flux=q.value)}
    stepper = Stepper(Problem(mesh, material=material, boundaries=sides, states=[dose]), 0.1)
    estimator = Estimator(stepper, [[0.5]], error=1e-3, unknowns=[q], window=3, optimizer=optimizer)
    for step in range(1, 9):
        estimate = estimator.update([0.2 * step])
    return estimate.unknowns["q"], float(estimate.state["dose"])


@pytest.mark.parametrize(("optimizer", "ranks"), [("gauss-newton", 1), ("tao", 1), long("tao", 2)])
def test_an_estimator_carries_a_declared_state_with_each_optimiser(optimizer, ranks):
    assert on_ranks(ranks, estimated, optimizer) == pytest.approx((2, 0.72), rel=0.01)


def slopes_of_a_long_plan(seed):
    """By tangents and by the adjoint, for inputs in units that are far apart."""
    random, mesh = np.random.default_rng(seed), split(fd.UnitSquareMesh(6, 5), 0.5)
    unit = 10.0 ** random.uniform(-9, 9)
    inputs = [
        Input(mesh, "q", minimum=0, maximum=2 / unit),
        Input(mesh, "air", minimum=0, maximum=2, hold=0.05),
        Input(mesh, "h", minimum=0, maximum=2, hold="always"),
    ]
    q, air, h = (each.value for each in inputs)
    sides = {1: Boundary(flux=unit * q), 2: Boundary(heat_transfer=h, ambient=air)}
    dose = StateVariable("dose", lambda v: v.temperature**2)
    regions = {7: Material(latent_heat=0, conductivity=10 ** random.uniform(-1, 2))}
    wax = Material(solidus=0, liquidus=0.2)
    problem = Problem(mesh, material=wax, regions=regions, boundaries=sides, states=[dose])
    stepper = Stepper(problem, 0.005)
    limits = [Limit("temperature", on=2, maximum=1), Limit("energy", maximum=1)]
    limits.append(Limit(dose, at=[0.3, 0.4], maximum=1, when="end"))
    scheduler = Scheduler(stepper, Target(minimise="energy"), inputs=inputs, limits=limits)
    window = scheduler._window(stepper.initial_state(), 0.9, scheduler._past)
    problem = scheduler._problem(scheduler._rollout(scheduler._space), window)
    x = problem.variables(random.uniform(0.5, 2, (180, 3)) / [unit, 1, 1], np.inf)
    ones = {name: np.ones_like(c.values) for name, c in problem.evaluate(x).constraints.items()}
    by_adjoint, run = problem.gradient(ones), problem.tangents(x)
    slopes = sum(each.readings.tangents.sum(axis=1) for each in run.residuals.values())
    carried = len(run.last["enthalpy"]._rows)
    return x * (problem.quadratic(run)[1] + slopes), x * by_adjoint, carried


@pytest.mark.parametrize(
    ("seed", "ranks"), [long(0, 1), long(1, 2), extended(2, 1), extended(3, 1)]
)
def test_many_tangents_that_are_carried_as_a_few_equal_the_adjoint(seed, ranks):
    by_tangents, by_adjoint, carried = on_ranks(ranks, slopes_of_a_long_plan, seed)
    assert by_tangents == pytest.approx(by_adjoint, rel=1e-5)
    assert carried < len(by_adjoint) / 2
