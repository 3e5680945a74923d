"""Plans in a few stages, in numbers that can be typed."""

from itertools import combinations

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import brentq
from support import (
    LUMP,
    THAW,
    WARM,
    answered,
    answers,
    extended,
    interrupted_after,
    long,
    on_ranks,
    record,
)

from melt_adjoint import (
    Boundary,
    Input,
    InputError,
    Limit,
    Material,
    Problem,
    Quantity,
    Scheduler,
    Stepper,
    Target,
    open_run,
    run,
)
from melt_adjoint.control.variables.segmentation import segments

# With a loss, the least energy waits, and then heats at full power for log(2).
LATE = LUMP | {
    "time": {"step": 0.1, "end": 2.0, "order": 2},
    "inputs": {"q": {"min": 0, "max": 2, "stages": 2}},
    "boundary": {"left": {"flux": "q"}, "right": {"heat_transfer": 1, "ambient": 0}},
    "target": {"minimise": "energy"},
    "limit": [WARM],
}


def programme(folder, optimizer):
    stored, words = answered(LATE, folder, {"solver.optimizer": optimizer})
    return stored.stages, words


@pytest.mark.parametrize(("ranks", "optimizer"), [(1, None), long(2, None), extended(1, "tao")])
def test_the_time_of_a_switch_is_found_within_a_step(tmp_path, ranks, optimizer):
    stages, words = on_ranks(ranks, programme, str(tmp_path), optimizer)
    assert list(stages) == ["start", "duration", "q"]
    assert stages["q"] == pytest.approx([0, 2], abs=5e-3)
    assert stages["duration"] == pytest.approx([2 - np.log(2), np.log(2)], abs=4e-3)
    assert "A free schedule, in place of the stages, would give the same energy" in words
    constant = 1 / (1 - np.exp(-2))
    assert f"q = {constant:.3g}, would give {constant / np.log(2) - 1:.0%}"[:-2] in words


def test_a_resolution_that_leaves_out_the_bound_is_kept_to(tmp_path):
    stages = answered(LATE, tmp_path, {"inputs.q.resolution": 0.3})[0].stages
    assert stages["q"].tolist() == [0, 1.8]
    assert stages["duration"][1] == pytest.approx(np.log(1.8 / 0.8), abs=3e-3)


@pytest.mark.parametrize("pace", [{"hold": 0.5}, {"hold": "always"}, {}])
def test_rounding_keeps_the_limits_whatever_the_pace(tmp_path, pace):
    changes = {"inputs.q": {"min": 0, "max": 2, "resolution": 0.25, **pace}}
    stored, _ = answered(LATE, tmp_path, changes)
    assert stored.summary["status"] == "done"
    assert not (stored.history["input_q"] % 0.25).any()
    assert stored.history["temperature_max"][-1] > 0.999
    assert bool(stored.stages) == bool(pace)


@pytest.mark.validation
def test_more_stages_lie_between_a_constant_and_a_free_schedule_and_replay_as_a_table(tmp_path):
    times = []
    for count in (1, 3, None):
        changes = {"inputs.air.stages": count, "inputs.air.resolution": count and 0.5}
        stored, _ = answered(THAW, tmp_path / str(count), changes)
        times.append(answers(stored)["time"])
        if count:
            stages = stored.stages
            assert len(stages["air"]) == count
            assert not np.r_[stages["air"] % 0.5, stages["start"] % 1].any()
    assert times[2] < times[1] < 1.08 * times[2] < times[0] / 1.15
    stored = open_run(tmp_path / "3")
    table = {"file": str(tmp_path / "3" / "schedule.csv"), "value": "air"}
    plain = {"inputs": None, "target": None, "boundary.left.ambient": table}
    plain |= {"time.end": times[1], "time.instants": stored.history["time"][1:]}
    assert answered(THAW, tmp_path / "replay", plain)[0].summary["status"] == "done"


def test_too_few_stages_are_blamed(tmp_path):
    limits = [{"of": "temperature", "min": "where(t > 0.95, 1, 0)", "max": 1.1}]
    stored, words = answered(LUMP, tmp_path, {"inputs.q.stages": 1, "limit": limits})
    assert stored.summary["status"] == "missed"
    assert "allow more stages" in words


def test_a_plan_in_stages_is_resumed_between_two_steps(tmp_path):
    whole, _ = answered(LATE, tmp_path / "whole")
    with interrupted_after(14):
        answered(LATE, tmp_path / "broken")
    resumed, _ = answered(LATE, tmp_path / "broken", resume=True)
    for name in ("time", "input_q", "temperature_max"):
        assert resumed.history[name] == pytest.approx(whole.history[name], rel=1e-9)


def test_in_python_two_inputs_each_have_their_own_stages():
    mesh = fd.UnitIntervalMesh(4)
    a, b = (Input(mesh, name, minimum=0, maximum=1, stages=2) for name in "ab")
    sides = {1: Boundary(flux=a.value), 2: Boundary(flux=b.value * 0.5, heat_transfer=1, ambient=0)}
    material = Material(conductivity=1e6, latent_heat=0)
    stepper = Stepper(Problem(mesh, material=material, boundaries=sides), 0.1, order=2)
    quantities = [Quantity("bill", lambda v: a.value + b.value, integral=True)]
    limits = [Limit("temperature", minimum=1, when="end")]
    scheduler = Scheduler(
        stepper, Target(minimise="bill"), inputs=[a, b], limits=limits, quantities=quantities
    )
    history, _ = record(stepper, 3, scheduler)
    # Each is on for as long as its heat is worth the same at the end, so b for log(2) less.
    longer = brentq(lambda s: 1 - np.exp(-s) + 0.5 * (1 - 2 * np.exp(-s)) - 1, 0.7, 3)
    assert history["bill"][-1] == pytest.approx(2 * longer - np.log(2), rel=5e-3)
    assert [len(set(history[f"input_{name}"])) for name in "ab"] == [2, 2]


@pytest.mark.parametrize("seed", range(5))
def test_the_segments_are_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    times, values = np.r_[0, np.cumsum(random.uniform(0.1, 1, 9))], random.normal(size=9)

    def error(cuts):
        parts = zip(np.split(values, cuts), np.split(np.diff(times), cuts), strict=True)
        return sum(w @ (v - np.average(v, weights=w)) ** 2 for v, w in parts)

    best = min(combinations(range(1, 9), 2), key=error)
    assert segments(times, values, 3)[1].tolist() == times[list(best)].tolist()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs.q.hold": 1}, "inputs.q.stages: .* Give only one"),
        ({"inputs.q.max_rate": 1}, "inputs.q.max_rate: a stage begins with a jump"),
        ({"inputs.q.resolution": 3, "inputs.q.min": 1}, "inputs.q.resolution: no multiple of 3"),
        ({"control.horizon": 3}, "control.horizon: inputs.q.stages needs"),
    ],
)
def test_stages_that_cannot_be_had_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        run(LATE, tmp_path, changes)
