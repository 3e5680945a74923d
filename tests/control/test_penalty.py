"""The paper's penalty method, the exact limit and ROL, checked against the reduced method."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize
from support import (
    cli,
    controlled,
    long,
    on_two_ranks,
    pocket,
    record,
    taylor_rates,
    travelling_front,
)

from melt_adjoint import Controller, InputWarning, PenaltyController, march, open_run


def fluxes(instants):
    return np.array([instant.flux.dat.data_ro for instant in instants[1:]])


def assert_all_methods_agree(example, end):
    stepper, target = example()
    _, by_penalty = record(stepper, end, PenaltyController(stepper, target))
    results = [
        fluxes(by_penalty),
        fluxes(controlled(example(), end)[1]),
        fluxes(controlled(example(smoothing=0), end)[1]),
        fluxes(controlled(example(), end, optimizer="rol")[1]),
        fluxes(controlled(example(heaviside="smooth"), end)[1]),
    ]
    weights = np.sqrt(fd.assemble(fd.TestFunction(stepper.space) * fd.ds(1)).dat.data_ro)
    gaps = [
        np.linalg.norm(weights * (a - b)) / np.linalg.norm(weights * b)
        for a in results
        for b in results
    ]
    print("largest difference of flux", max(gaps))
    assert max(gaps) <= 0.01
    for instant in by_penalty[1:]:
        assert len(instant.decision.path) == 40
        assert instant.decision.path[-1]["complementarity"] <= 1e-6
        assert max(instant.decision.residuals.values()) <= 1e-6


def test_all_methods_agree_on_a_coarse_example_1():
    assert_all_methods_agree(lambda **options: travelling_front(80, **options), 1.5)


@pytest.mark.validation
def test_all_methods_agree_on_example_1():
    assert_all_methods_agree(lambda **options: travelling_front(400, **options), 3.0)


@pytest.mark.extended
def test_all_methods_agree_on_example_2():
    assert_all_methods_agree(pocket, 1.5)


@pytest.mark.parametrize("penalties", [[0.3], None])
@pytest.mark.filterwarnings("ignore:solver.penalties")
def test_the_projection_formulas_of_the_remark_hold(penalties):
    stepper, target = pocket((16, 32))
    target = replace(target, solid_fraction=0.7)
    decision = PenaltyController(stepper, target, penalties=penalties).decide(
        stepper.initial_state()
    )
    gamma, eps = (decision.path[-1][name] for name in ("penalty", "regularisation"))
    fields = (
        decision.state.temperature,
        decision.state.solid_fraction,
        decision.flux,
        decision.adjoint,
        decision.multiplier,
    )
    y, xi, u, p, multiplier = (field.dat.data_ro for field in fields)
    wall = fd.DirichletBC(stepper.space, 0, 1).nodes
    free = np.setdiff1d(np.arange(len(y)), fd.DirichletBC(stepper.space, 0, (3, 4)).nodes)
    assert u[wall] == pytest.approx(np.maximum(0, 0.1 * p[wall] / 1e-4), abs=1e-6)
    projected = np.maximum(0, (p + 0.7 + eps * multiplier - gamma * y) / (1 + 2 * gamma * eps))
    assert xi[free] == pytest.approx(projected[free], abs=1e-6)
    assert multiplier.min() >= -1e-8


def test_a_penalised_problem_is_really_solved():
    """Against SciPy's SLSQP, on the paper's problem written out by hand."""
    cells, gamma, eps = 8, 0.5, 0.01
    stepper, target = travelling_front(cells, length=1.0)
    controller = PenaltyController(
        stepper,
        replace(target, temperature=0.5, solid_fraction=0.2),
        penalties=[gamma],
        regularisations=[eps],
    )
    with pytest.warns(InputWarning, match="relaxed"):
        decision = controller.decide(stepper.initial_state())

    h = step = 1 / cells
    volumes = h * np.r_[0.5, np.ones(cells - 1), 0.5]
    neighbours = np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1)
    stiffness, mass = (
        np.diag(2 * volumes) / h**2 - neighbours / h,
        np.diag(2 * volumes / 3) + neighbours * h / 6,
    )

    def parts(x):
        return x[: cells + 1], x[cells + 1 : -1], x[-1]

    def cost(x, gamma=gamma):
        y, xi, u = parts(x)
        misfits = (
            (y - 0.5) @ (stiffness + mass) @ (y - 0.5) + volumes @ (xi - 0.2) ** 2 + 1e-4 * u**2
        )
        return misfits / 2 + gamma * volumes @ (xi * (y + eps * xi))

    def state(x):
        y, xi, u = parts(x)
        return volumes * (y - xi + 1) + step * stiffness @ y - step * u * np.eye(cells + 1)[0]

    constraints = [
        {"type": "eq", "fun": state},
        {"type": "ineq", "fun": lambda x: np.r_[parts(x)[0] + eps * parts(x)[1], x[cells + 1 :]]},
    ]
    best = scipy.optimize.minimize(
        cost,
        np.ones(2 * cells + 3),
        method="SLSQP",
        constraints=constraints,
        tol=1e-14,
        options={"maxiter": 500},
    )
    assert decision.flux.dat.data_ro.max() == pytest.approx(best.x[-1], rel=1e-4)
    assert decision.cost == pytest.approx(cost(best.x, gamma=0), rel=1e-5)
    y, xi, _ = parts(best.x)
    assert decision.path[0]["complementarity"] == pytest.approx(volumes @ np.abs(xi * y), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"penalties": [1.1e4]}),
        ({}, {"penalties": [1e-3 * 1.5**k for k in range(8, 41, 8)]}),
        ({}, {"minimum": 0.1, "maximum": 1.2}),
        ({"temperature": None}, {}),
        ({"solid_fraction": None}, {}),
    ],
)
def test_hard_paths_and_costs_converge(changes, options):
    stepper, target = pocket((15, 20))
    history, _ = record(
        stepper, 0.8, PenaltyController(stepper, replace(target, **changes), **options)
    )
    assert history["converged"].all()
    assert history["energy_error"][1] < 1e-6  # The tolerance of the optimality system.
    assert history["flux_max"].max() <= options.get("maximum", np.inf)


def test_a_run_stops_its_path_early_and_records_it(tmp_path):
    settings = [
        "solver.method=penalty",
        "solver.complementarity=1e-4",
        "mesh.cells=[12,24]",
        "time.end=0.2",
    ]
    assert cli("run", "paper-2d", *[f"--set={s}" for s in settings], "--out", tmp_path)[0] == 0
    run = open_run(tmp_path)
    gaps = run.penalty["complementarity"][run.penalty["time"] == 0.1]
    assert len(gaps) < 40
    assert gaps[-1] <= 1e-4 < gaps[:-1].min()
    assert run.summary["totals"]["largest_adjoint_residual"] < 1e-6
    assert {"adjoint", "multiplier"} < run.fields.keys()


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("initial.temperature=-0.5", "one-phase"),
        ("boundary.top.temperature=1", "one-phase"),
        ("flow.inflow.temperature=-t", "one-phase"),
        ("control.min=-1", "cooling"),
        ("material.latent_heat=2", "latent heat"),
        ("heating.source=-1", "source"),
        ("control.horizon=3", "instantaneous"),
    ],
)
def test_penalty_refuses_other_problems_and_says_why(setting, cause):
    status, printed = cli(
        "check",
        "paper-2d",
        "--set=solver.method=penalty",
        "--set=mesh.cells=[4,4]",
        "--set",
        setting,
    )
    assert status == 2
    assert cause in printed
    assert "'reduced'" in printed


def costs(method, cells):
    stepper, target = pocket(cells)
    controller = (
        PenaltyController(stepper, target)
        if method == "penalty"
        else Controller(stepper, target, optimizer="rol", maximum=4, tolerance=1e-6)
    )
    history, _ = record(stepper, 0.3, controller)
    assert history["converged"].all()
    return [*history["cost"], *history["flux_max"]]


@pytest.mark.parametrize(
    ("method", "cells"), [long("penalty", (12, 24)), long("rol", (12, 24)), long("rol", (24, 6))]
)
def test_two_ranks_give_the_serial_answer(method, cells):
    assert on_two_ranks(costs, method, cells) == pytest.approx(costs(method, cells), rel=1e-4)


def test_rol_keeps_its_bounds_and_agrees_with_tao():
    options = {"minimum": 0.5, "maximum": 3.0}
    tao, rol = (
        controlled(pocket((20, 40)), 0.4, optimizer=name, **options)[0] for name in ("tao", "rol")
    )
    assert rol["flux_max"][1] == pytest.approx(3.0, abs=1e-12)
    assert rol["cost"] == pytest.approx(tao["cost"], rel=2e-3)


def test_rol_reports_that_it_did_not_converge(monkeypatch):
    from melt_adjoint.optimisers import rol

    monkeypatch.setitem(rol._PARAMETERS["Status Test"], "Iteration Limit", 1)
    stepper, target = pocket((12, 24))
    assert (
        not Controller(stepper, target, optimizer="rol").decide(stepper.initial_state()).converged
    )


@pytest.mark.parametrize("heaviside", ["linear", "smooth"])
@pytest.mark.parametrize("cells", [10, 20, 40])
def test_the_smoothed_state_converges_to_the_exact_one(cells, heaviside):
    def last_temperature(**options):
        stepper, _ = pocket((cells, 2 * cells), **options)
        state, flux = stepper.initial_state(), fd.Function(stepper.space).assign(3)
        for _ in range(4):
            state = stepper.advance(state, flux)
        return state.temperature.dat.data_ro

    exact, widths = last_temperature(smoothing=0), [1e-1, 1e-2, 1e-3]
    errors = [
        np.abs(last_temperature(smoothing=w, heaviside=heaviside) - exact).max() for w in widths
    ]
    assert errors[0] > 4 * errors[1] > 16 * errors[2]
    assert errors[-1] < 2e-3


def test_the_exact_step_is_complementary_and_has_a_gradient():
    stepper, target = pocket((12, 24), smoothing=0)
    controller = Controller(stepper, target)
    for instant in march(stepper, 0.3, controller):
        assert not (
            instant.state.temperature.dat.data_ro * instant.state.solid_fraction.dat.data_ro
        ).any()
    assert controller.check_gradient(instant.state) >= 1.9


def rates_on_the_smooth_law():
    stepper, target = pocket((10, 12), smoothing=0.3, heaviside="smooth")
    controller = Controller(stepper, target, horizon=3, change_cost=0.01)
    functional = controller.reduced_functional(stepper.initial_state())
    plan = functional.controls[0].control
    return taylor_rates(functional, plan.like(3.0), plan.like([[0.3], [0.1], [0.2]]))


@pytest.mark.validation
def test_hessian_taylor_rate():
    for first, second in (rates_on_the_smooth_law(), on_two_ranks(rates_on_the_smooth_law)):
        assert first >= 1.9
        assert second >= 2.9


@pytest.mark.parametrize("kind", ["bnls", "bntr", "blmvm", "tron"])
def test_other_tao_types_find_the_same_cost(kind):
    usual, other = (
        controlled(pocket((16, 32), smoothing=0.05, heaviside="smooth"), 0.2, petsc=o)[0]
        for o in ({}, {"tao_type": kind})
    )
    assert other["cost"] == pytest.approx(usual["cost"], rel=1e-3)


def test_pyadjoints_own_tools_work_on_an_instant():
    from firedrake.adjoint import MinimizationProblem, TAOSolver, minimize

    stepper, target = pocket((10, 20), smoothing=0.5, heaviside="smooth")
    controller, start = Controller(stepper, target), stepper.initial_state()
    functional = controller.reduced_functional(start)
    best = controller.decide(start).cost
    plan = functional.controls[0].control
    direction = plan.like(1.0)
    functional(plan.like(2.0))
    assert functional.tlm(direction) == pytest.approx(direction._ad_dot(functional.derivative()))
    assert functional(minimize(functional, bounds=(0.0, 100.0))) == pytest.approx(best, rel=1e-3)
    functional(plan.like(2.0))
    solver = TAOSolver(
        MinimizationProblem(functional, bounds=(0, 100)), {"tao_type": "blmvm", "tao_gatol": 1e-5}
    )
    assert functional(solver.solve()) == pytest.approx(best, rel=1e-3)
