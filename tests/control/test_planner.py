"""The planner finds the plan: on drawn jobs, on pairs that must agree, and where slopes mislead."""

import firedrake as fd
import numpy as np
import pytest
from jobs import Job
from scipy.optimize import linprog
from support import LUMP, THAW, WARM, answered, answers, long

from melt_adjoint import Boundary, Input, Limit, Material, Problem, Scheduler, Stepper, Target
from melt_adjoint.optimisers.program import LinearConstraints
from melt_adjoint.optimisers.quadratic import best_step


@pytest.mark.parametrize("seed", [*range(4), *map(long, range(4, 300))])
def test_a_drawn_job_is_met_and_is_no_worse_than_its_known_plan(tmp_path, seed):
    job = Job(seed)
    stored, _ = answered(job.case, tmp_path)
    assert stored.summary["status"] == "done"
    assert job.reached(stored.summary) <= job.known + 0.01 * abs(job.known)


def least(case, folder, changes=None):
    stored, words = answered(case, folder, changes, overwrite=True)
    assert stored.summary["status"] == "done", words
    return stored.summary["goal"]["targets"][0]["reached"]


CORE = {"of": "temperature", "at": [0.02], "min": 2, "when": "end"}
BY_FLUX = THAW | {
    "inputs": {"air": {"min": -1e3, "max": 3e3}},
    "boundary": {"left": {"flux": "air"}},
}
HALF = {"of": "melted_share", "min": 0.5, "when": "end"}
JOBS = {
    "share": THAW | {"inputs": {"air": {"min": -18, "max": 200}}},
    "core": BY_FLUX | {"limit": [THAW["limit"][0], CORE]},
    "freezing": THAW
    | {
        "initial": {"temperature": 15},
        "inputs": {"air": {"min": -200, "max": 20}},
        "limit": [
            {"of": "temperature", "min": -20},
            {"of": "temperature", "max": -10, "when": "end"},
        ],
    },
    "energy": BY_FLUX
    | {"target": {"minimise": "energy"}, "limit": [HALF], "time": {"step": 1000, "end": 20000}},
}


@pytest.mark.parametrize("name", list(map(long, JOBS)))
def test_the_answer_ignores_wide_bounds_a_late_end_and_a_limit_that_is_always_true(tmp_path, name):
    case = JOBS[name]
    low, high = case["inputs"]["air"].values()
    is_flux = "flux" in case["boundary"]["left"]
    true = [{"of": "melted_share", "min": 0, "max": 1}, {"of": "temperature", "max": 1e4}]
    others = [
        {"inputs.air": {"min": 1e6 * low if is_flux else low, "max": 1e6 * high}},
        {"limit": case["limit"] + true},
        *[{"time.end": 10 * case["time"]["end"]}] * (name != "energy"),
    ]
    usual = least(case, tmp_path)
    assert [least(case, tmp_path, each) for each in others] == pytest.approx(
        [usual] * len(others), rel=0.01
    )


@pytest.mark.parametrize("seed", [long(seed) for seed in range(300, 312)])
def test_on_a_drawn_job_too(tmp_path, seed):
    job = next(job for job in map(Job, range(50 * seed, 99999)) if job.goal == "time")
    case = job.case
    true = {"limit": [*case["limit"], {"of": "melted_share", "min": 0, "max": 1}]}
    others = [least(case, tmp_path, each) for each in (true, {"time.end": 10 * job.times[-1]})]
    assert others == pytest.approx([least(case, tmp_path)] * 2, rel=0.01)


def test_with_an_ambient_that_cycles_the_least_time_is_the_first_crossing(tmp_path):
    air = {"flux": "q", "heat_transfer": 20, "ambient": "sin(2*pi*t)"}
    changes = {"boundary.left": air, "time": {"step": 0.02, "end": 3.3}, "target.minimise": "time"}
    assert least(LUMP, tmp_path, changes | {"limit": [WARM | {"min": 0.9}]}) < 0.25


@pytest.mark.validation
def test_with_a_loss_it_pays_to_wait_however_late_the_end(tmp_path):
    changes = {"boundary.right": {"heat_transfer": 5, "ambient": -18}, "target.minimise": "energy"}
    changes |= {"limit": [HALF | {"min": 0.4}]}
    soon, late = (least(THAW, tmp_path, changes | {"time.end": end}) for end in (5000, 20000))
    assert late < 1.01 * soon


@pytest.mark.extended
def test_a_switch_in_a_formula_is_found_wherever_its_bounds_are(tmp_path):
    level = {"min": -18, "max": 40, "hold": "always"}
    changes = {"boundary.left.ambient": "where(t < switch, first, second)", "time.step": 250}
    wide, narrow = (
        least(
            THAW,
            tmp_path,
            changes
            | {
                "inputs": {
                    "first": level,
                    "second": level,
                    "switch": level | {"min": 600, "max": latest},
                }
            },
        )
        for latest in (30000, 12000)
    )
    assert wide == pytest.approx(narrow, rel=0.01)


def test_limits_alone_are_met_from_a_start_that_breaks_them(tmp_path):
    zones = {name: {"min": 0, "max": 2, "hold": "always"} for name in "ab"}
    limits = [{"of": "temperature", "max": "where(t < 1.05, 0.2, 9)"}, WARM | {"min": 2}]
    changes = {"inputs": zones, "boundary.left.flux": "where(t < 1, a, b)", "limit": limits}
    stored, words = answered(LUMP, tmp_path, changes)
    assert stored.summary["status"] == "done"
    assert "a is chosen as" in words


def test_no_plan_names_the_limit_that_is_to_blame(tmp_path):
    limits = [{"of": "power", "max": 0.2}, {"of": "temperature", "max": 5}, WARM]
    stored, words = answered(LUMP, tmp_path, {"limit": limits})
    assert stored.summary["totals"]["search"]["blamed"] == ["limit[0].max", "limit[2].min"]
    assert "To blame is limit[0].max (the power at most 0.2)" in words


def test_an_input_without_an_effect_is_not_passed_off_as_an_optimum(tmp_path):
    changes = {"inputs.late": {"min": 0, "max": 4, "hold": "always"}, "limit": [WARM]}
    changes |= {"boundary.right.flux": "where(t > 5, late, 0)", "target.minimise": "time"}
    stored, words = answered(LUMP, tmp_path, changes)
    assert answers(stored)["time"] == pytest.approx(0.5, rel=1e-3)
    assert "inputs.late has no effect on the goal" in words


def test_a_search_that_runs_out_of_its_budget_goes_on_at_the_next_call():
    mesh = fd.UnitIntervalMesh(10)
    heat = Input(mesh, "heat", minimum=0, maximum=9)
    stepper = Stepper(
        Problem(mesh, material=Material(), boundaries={1: Boundary(flux=heat.value)}), 0.05
    )
    limits = [Limit("temperature", maximum=1), Limit("melted_share", minimum=0.5, when="end")]
    whole, hurried = (
        Scheduler(stepper, Target(minimise="time"), inputs=[heat], limits=limits) for _ in "ab"
    )
    start = stepper.initial_state()
    decisions = [hurried.decide(start, end=1, budget=1e-9) for _ in range(40)]
    assert (decisions[0].converged, decisions[-1].converged) == (False, True)
    assert decisions[-1].end == pytest.approx(whole.decide(start, end=1).end, rel=5e-3)


def test_drawn_linear_programs_of_any_scale_are_solved_as_by_the_simplex_method():
    random, none = np.random.default_rng(0), np.zeros(0)
    for _ in range(300):
        count, rows = random.integers(2, 30), random.integers(1, 60)
        sizes, inside = 10 ** random.uniform(-4, 6, count), random.uniform(-1, 1, count)
        matrix = random.normal(size=(rows, count)) * (random.random((rows, count)) < 0.5)
        values = -matrix @ inside - random.uniform(0, 0.3, rows)
        cost = random.normal(size=count) * random.choice([0, 1, 1])
        soft = LinearConstraints(values, matrix / sizes, np.arange(rows) % 20, np.ones(20))
        weight = 10 ** random.uniform(-6, 8)
        prices, hard = 1e4 * weight * np.ones(20), (np.zeros((0, count)), none, none)
        step = best_step(
            weight * cost / sizes, np.zeros((count, count)), soft, prices, hard, (-sizes, sizes)
        )
        assert soft.excesses(step).max() < 1e-5
        assert cost @ (step / sizes) < linprog(cost, matrix, -values, bounds=(-1, 1)).fun + 1e-3
