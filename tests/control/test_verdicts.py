"""A verdict says what happened, and claims no more than the search has shown."""

import firedrake as fd
import numpy as np
import pytest
from support import cli, formula, long, on_ranks, settings, slope, split

from melt_adjoint import (
    Boundary,
    Curve,
    History,
    Input,
    InputError,
    Limit,
    Material,
    Problem,
    Scheduler,
    SolveError,
    Stepper,
    Target,
    march,
    open_run,
    run,
)
from melt_adjoint.control.goals.goal import Goal
from melt_adjoint.control.march import Instant
from melt_adjoint.results.sentences import VerdictText
from melt_adjoint.steps.heat.step import HeatStep
from melt_adjoint.taping.tape import Values

# So conductive that it has one temperature, which a flux q raises at the rate q.
LUMP = {
    "mesh": {"size": [1.0], "cells": [4]},
    "material": {"conductivity": 1e6, "latent_heat": 0},
    "time": {"step": 0.1, "end": 2.0},
    "boundary": {"left": {"flux": 1}},
    "output": {"fields": False, "report": False},
}
HEATER = {"inputs.q": {"min": 0, "max": 2}, "boundary.left.flux": "q"}
WARM = {"of": "temperature", "min": 1, "when": "end"}
FASTEST = HEATER | {"target.minimise": "time", "limit": [WARM]}


def outcome(folder, changes, case=LUMP, **options):
    """The stored run and its verdict's words, whether or not the goal was met."""
    try:
        stored = run(case, folder, changes, **options)
    except SolveError:
        stored = open_run(folder)
    verdict = VerdictText(stored.summary)
    return stored, " ".join([verdict.headline, *verdict.lines()])


@pytest.mark.parametrize(
    "limit",
    [
        {"max": 1.55},
        {"max": 1.55, "min": -1e6},
        {"max": "where(t < 0.5, 1e5, 1.55)"},
        {"max": "where(t < 0.5, 1e300, 1.55)", "min": "-1e4*t"},
    ],
)
def test_a_bound_is_judged_alike_whatever_else_the_limit_allows(tmp_path, limit):
    stored, words = outcome(tmp_path, {"limit": [{"of": "temperature"} | limit]})
    entry = stored.summary["goal"]["limits"][-1]
    assert (stored.summary["status"], entry["met"], entry["place"]) == ("missed", False, [0])
    found = [entry[name] for name in ("reached", "time", "first_broken", "tolerance")]
    assert found == pytest.approx([2, 2, 1.6, 1.55e-3], rel=1e-5)
    assert "it reaches 2, at t = 2 and x = 0. It is first broken at t = 1.6." in words


@pytest.mark.parametrize("seed", range(3))
def test_a_plan_keeps_a_near_bound_beside_far_ones(tmp_path, seed):
    rate, far = np.random.default_rng(seed).uniform([0.6, 3], [1.5, 8])
    limit = {"of": "temperature_rate", "min": -(10**far), "max": f"where(t < 0.15, 1e6, {rate})"}
    history = run(LUMP, tmp_path, FASTEST | {"limit[1]": limit}).history
    assert history["time"][-1] == pytest.approx(0.1 + 0.8 / rate, rel=3e-3)


def hottest_place():
    mesh = fd.UnitSquareMesh(8, 8)
    source = formula("exp(-20*((x - 0.75)^2 + (abs(y - 0.5) - 0.25)^2))", mesh)
    material = Material(conductivity=1e-9, latent_heat=0)
    stepper = Stepper(Problem(mesh, material=material, source=source), 1)
    goal, history = Goal(stepper, limits=[Limit("temperature", maximum=1)]), History(stepper)
    *_, row = (history.record(Instant(i.step, i.state, goal=goal)) for i in march(stepper, 1))
    return [row["limit_0_max_x"], abs(row["limit_0_max_y"] - 0.5)]


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_the_worst_value_has_its_place(ranks):
    assert on_ranks(ranks, hottest_place) == pytest.approx([0.75, 0.25])


def test_material_in_the_wrong_phase_is_not_made_up_for(tmp_path):
    """A speck melts at the far wall, where it hardly changes the mean distance."""
    case = LUMP | {
        "mesh": {"size": [1.0, 1.0], "cells": [12, 12]},
        "material": {"conductivity": 1e-6},
        "boundary": {},
        "initial": {"solid_fraction": "x > 0.25"},
        "heating": {"source": "(x > 0.9)*(y > 0.9)"},
        "time": {"step": 0.4, "end": 1.2},
        "target": {"melted": "x < 0.25"},
    }
    with pytest.warns(RuntimeWarning, match="target.melted: was missed.*wrong phase"):
        stored, words = outcome(tmp_path, {}, case)
    (front,) = stored.summary["goal"]["targets"]
    assert front["reached"] < front["allowed"]
    assert front["stray"]["distance"] == pytest.approx(0.75, abs=0.02)
    assert min(front["stray"]["place"]) > 0.9
    assert words.startswith("The goal was not met.")


def stray_cost_and_taylor_rate():
    """The front lags by two cells, and two pools lie beyond it."""
    mesh = fd.UnitSquareMesh(20, 20)
    stepper = Stepper(Problem(mesh), 1)
    front = Goal(stepper, Target(melted=fd.SpatialCoordinate(mesh)[0] < 0.3)).front
    x, y = mesh.coordinates.dat.data_ro.T
    pools = (abs(x - 0.6) < 0.07) | (x + y > 1.8)
    liquid, direction = np.where(x < 0.19, 0.9, 0.1 + 0.6 * pools), np.sin(3 * x + y)

    def at(size):
        return front.point([0.0, Values(1 - liquid - size * direction), Values(0 * x)])

    here, sizes = front.value(at(0), {})["misses"], 1e-4 / 2 ** np.arange(3)
    change = front.tangent(at(0), {"solid": -direction})["misses"]
    gradient = front.adjoint(at(0), {"misses": here}, ["solid"])["solid"]
    assert mesh.comm.allreduce(-direction @ gradient) == pytest.approx(here @ change)
    errors = [np.linalg.norm(front.value(at(h), {})["misses"] - here - h * change) for h in sizes]
    return np.linalg.norm(np.split(here, 2)[1]), slope(sizes, errors)


@pytest.mark.parametrize("ranks", [1, long(2)])
def test_stray_material_has_a_cost_with_the_right_slope(ranks):
    cost, rate = on_ranks(ranks, stray_cost_and_taylor_rate)
    assert cost > 1
    assert cost == pytest.approx(stray_cost_and_taylor_rate()[0])
    assert rate > 1.9


@pytest.mark.validation
def test_a_crystal_grows_with_its_melt_liquid_and_its_seed_solid(tmp_path):
    zones = [f"z{n}*max(0, 1 - abs(y - {0.025 * n})/0.025)" for n in range(5)]
    case = {
        "units": "SI-celsius",
        "mesh": {"size": [0.015, 0.1], "cells": [6, 50], "axisymmetric": True},
        "time": {"step": 400, "end": 12000},
        "initial": {"temperature": "938 + 1500*(y - 0.03)"},
        "material": {
            "conductivity": {"solid": 17, "liquid": 39},
            "density": 5500,
            "heat_capacity": 390,
            "latent_heat": 4.6e5,
            "melting_point": 938,
        },
        "inputs": {f"z{n}": {"min": 500, "max": 1150, "hold": 2000} for n in range(5)},
        "boundary": {
            "right": {"heat_transfer": 150, "ambient": " + ".join(zones)},
            "bottom": {"heat_transfer": 300, "ambient": "z0"},
            "top": {"heat_transfer": 300, "ambient": "z4"},
        },
        "target": {"melted": "y > 0.03 + 3e-6*t"},
        "output": LUMP["output"] | {"probes": [[0.015, 0], [0, 0], [0.015, 0.1], [0, 0.1]]},
    }
    stored = run(case, tmp_path)
    solid = np.array([stored.history[f"solid_fraction_{n}"] for n in range(1, 5)])
    assert np.abs(solid.T - [1, 1, 0, 0]).max() < 0.5
    assert stored.summary["goal"]["met"]


def fail_above(monkeypatch, temperature):
    solve = HeatStep.value

    def fragile(self, at, previous):
        result = solve(self, at, previous)
        (enthalpy,) = result.values()
        if enthalpy.max() > temperature(at[self.symbols.time][0]):
            raise SolveError("it is too hot")
        return result

    monkeypatch.setattr(HeatStep, "value", fragile)


@pytest.mark.filterwarnings("ignore:the optimiser did not")
def test_a_scheduler_that_lost_trials_claims_no_least_time(tmp_path, monkeypatch):
    fail_above(monkeypatch, lambda time: 1.2 * time)
    thaw = "material.latent_heat=0", "material.conductivity=1e6", "mesh={size=[1],cells=[4]}"
    (tmp_path / "case.toml").write_text(
        "time = {step = 0.1, end = 2}\ninputs.q = {min = 0, max = 2}\nboundary.left.flux = 'q'\n"
        "target.minimise = 'time'\nlimit = [{of = 'temperature', min = 1, when = 'end'}]"
    )
    with pytest.warns(RuntimeWarning, match="lost trials"):
        outcome(tmp_path / "python", FASTEST)
    status, printed = cli(
        "run", tmp_path / "case.toml", "--out", tmp_path / "out", *settings(*thaw)
    )
    summary = open_run(tmp_path / "out").summary
    assert (status, summary["status"]) == (1, "unconverged")
    for text in (printed, (tmp_path / "out" / "report.html").read_text()):
        assert f"The search lost {summary['totals']['failed_trials']} trials" in text
        assert "The least" not in text


def test_a_controller_that_lost_trials_says_so(tmp_path, monkeypatch):
    fail_above(monkeypatch, lambda time: 0.5)
    changes = {"boundary": None, "control.boundary": "left", "target.temperature": 1}
    with pytest.warns(RuntimeWarning) as heard:
        stored, words = outcome(tmp_path, changes | {"time.end": 0.1})
    assert any("lost trials" in str(each.message) for each in heard)
    assert stored.summary["totals"]["failed_trials"] > 0
    assert "trials to failed steps" in words


def test_a_plan_for_part_of_the_run_is_not_called_the_least(tmp_path):
    losses = {"boundary.right": {"heat_transfer": 1, "ambient": 0}}
    changes = HEATER | losses | {"target.minimise": "energy", "limit": [WARM], "time.end": 1}
    assert "The least energy" in outcome(tmp_path / "a", changes)[1]
    _, words = outcome(tmp_path / "a", changes | {"time.end": 2}, resume=True)
    assert "The least" not in words
    assert "up to t = 1 were planned for an earlier time.end" in words
    _, words = outcome(tmp_path / "b", changes | {"control.horizon": 8})
    assert "The least" not in words
    assert "only control.horizon = 8 steps" in words


@pytest.mark.parametrize(
    ("changes", "seconds"),
    [
        ({"boundary.left.flux": "where(q > 1.5, 2, 0.8)"}, 0.5),
        ({"boundary.left": {"temperature": "q/9 + where(t > q, 1, 0)"}}, None),
    ],
)
def test_an_input_that_the_search_cannot_see_is_named(tmp_path, changes, seconds):
    with pytest.warns(RuntimeWarning, match="inputs.q: the search cannot see"):
        stored, words = outcome(tmp_path, FASTEST | {"inputs.q.hold": "always"} | changes)
    assert stored.summary["totals"]["unseen_inputs"] == ["inputs.q"]
    assert "The least" not in words
    assert seconds is None or stored.history["time"][-1] == pytest.approx(seconds, rel=2e-3)


def test_an_input_that_has_no_slope_in_mid_range_is_still_put_at_its_best(tmp_path):
    changes = {"inputs.q.hold": "always", "boundary.left.flux": "0.8 + max(q - 1.5, 0)"}
    stored, words = outcome(tmp_path, FASTEST | changes)
    assert stored.history["time"][-1] == pytest.approx(1 / 1.3, rel=2e-3)
    assert "q is chosen as 2." in words


def test_the_least_cooling_is_the_least_heat_removed(tmp_path):
    cool = {"of": "temperature", "max": -1, "when": "end"}
    changes = HEATER | {"inputs.q": {"min": -2, "max": -0.1}, "limit": [cool]}
    with pytest.raises(InputError, match=r"target.minimise: .* use 'heat_removed'"):
        run(LUMP, tmp_path / "out", changes | {"target.minimise": "energy"})
    assert not (tmp_path / "out").exists()
    gains = {"boundary.right": {"heat_transfer": 1, "ambient": 0}, "time.step": 0.02}
    changes |= gains | {"target.minimise": "heat_removed", "inputs.q.max": 0}
    (least,) = run(LUMP, tmp_path / "out", changes).summary["goal"]["targets"]
    assert least["reached"] == pytest.approx(2 * np.log(2), rel=0.015)


@pytest.mark.parametrize(
    "changes",
    [
        {"inputs.q.max": 1e300},
        {"inputs.q": {"min": -1e30, "max": 1e30, "max_rate": 1e300}},
        {"inputs.q.max": 0.1, "control": {"boundary": "right", "max": 1e300}},
    ],
)
def test_an_enormous_bound_is_none(tmp_path, changes):
    power = {"limit[1]": {"of": "power", "max": 0.8}}
    history = run(LUMP, tmp_path, FASTEST | power | changes).history
    assert history["time"][-1] == pytest.approx(1.25, rel=2e-3)


def test_a_price_that_is_given_counts_even_if_it_is_the_papers(tmp_path):
    case = LUMP | {
        "mesh": {"size": [1.0], "cells": [5]},
        "material": {},
        "boundary": {},
        "time": {"step": 0.001, "end": 0.001},
        "control": {"boundary": "left"},
        "target": {"melted": "x < 0.05"},
    }
    free, priced, near = (
        run(case, tmp_path / str(cost), {"control.cost": cost}) for cost in (None, 1e-4, 1.0001e-4)
    )
    assert priced.history["flux_mean"] == pytest.approx(near.history["flux_mean"], rel=1e-3)
    assert priced.history["flux_mean"][-1] < 0.9 * free.history["flux_mean"][-1]
    assert free.summary["case"]["control"]["cost"] == 0


def heated_rod(maximum=3.0, change_cost=0.5):
    mesh = fd.IntervalMesh(4, 1.0)
    air = Input(mesh, "air", minimum=0, maximum=maximum)
    problem = Problem(
        mesh,
        material=Material(latent_heat=0),
        controlled=2,
        boundaries={1: Boundary(flux=air.value)},
    )
    target = Target(temperature=1, temperature_weight=2, gradient_weight=0)
    options = {"cost": 0.1, "change_cost": change_cost, "horizon": 2}
    return Scheduler(Stepper(problem, 0.1), target, inputs=[air], **options), air


@pytest.mark.parametrize("what", ["constant", "attribute", "change_cost"])
def test_a_scheduler_refuses_a_setting_that_has_changed(what):
    maximum, price = fd.Constant(3.0), fd.Constant(0.5)
    scheduler, air = heated_rod(maximum, price)
    state = scheduler.decide(scheduler.stepper.initial_state()).state
    if what == "attribute":
        air.maximum = 1.0
    else:
        (maximum if what == "constant" else price).assign(1.0)
    with pytest.raises(InputError, match=r"(air.max|change_cost): has changed since the Scheduler"):
        scheduler.decide(state)


def test_a_schedulers_cost_has_the_price_of_change():
    scheduler, before = heated_rod(0.3)[0], 0.0
    for instant in list(march(scheduler.stepper, 0.3, scheduler))[1:]:
        flux, misfit = instant.flux.dat.data_ro.max(), (instant.state.temperature - 1) ** 2
        prices = 0.1 / 2 * flux**2 + 0.5 / 2 * (flux - before) ** 2
        assert instant.cost == pytest.approx(fd.assemble(misfit * fd.dx) + prices)
        assert flux != before
        before = flux


#: The materials of two halves that start at -1; the end temperature; and each one's heat then.
HALVES = {
    "plain": (Material(density=80, latent_heat=0), Material(latent_heat=0), 1, (80, 1)),
    "one melts": (Material(latent_heat=9), Material(density=3, latent_heat=0), 1, (5.5, 3)),
    "in stages": (Material(latent_heat=4), Material(melting_point=2), 1, (3, 1)),
    "curved": (
        Material(heat_capacity=Curve(lambda T: 3 + T**2), latent_heat=0),
        Material(),
        1,
        (10 / 3, 1.5),
    ),
}


def regional_readings(kind):
    left, right, end, _ = HALVES[kind]
    walls = dict.fromkeys((1, 2), Boundary(temperature=end))
    mesh = split(fd.UnitSquareMesh(4, 2), 0.5)
    problem = Problem(
        mesh, material=right, regions={7: left}, boundaries=walls, initial_temperature=-1
    )
    stepper = Stepper(problem, 1e4)
    limits = [Limit("energy", on=7, maximum=1), Limit("energy", maximum=1)]
    limits += [Limit("melted_share", on=7, maximum=1)] * left.melts
    goal, history = Goal(stepper, limits=limits), History(stepper)
    *_, row = (history.record(Instant(i.step, i.state, goal=goal)) for i in march(stepper, 4e4))
    return row["limit_0_max"], row["limit_1_max"] - row["limit_0_max"], row.get("limit_2_max", 1)


@pytest.mark.parametrize(
    ("kind", "ranks"),
    [("plain", 1), ("in stages", 1), long("one melts", 1), long("curved", 1), long("in stages", 2)],
)
def test_a_region_counts_its_own_heat_and_melt_only(kind, ranks):
    found = on_ranks(ranks, regional_readings, kind)
    assert list(found) == pytest.approx([*HALVES[kind][3], 1], rel=1e-5)
