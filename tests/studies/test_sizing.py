"""Layers, balls, and sizes that are chosen, fitted or varied, against independent answers."""

import math
import tomllib

import numpy as np
import pytest
from scipy.optimize import brentq
from support import QUIET, answered, answers, cli, extended, interrupted_after, long, on_ranks

from melt_adjoint import InputError, fit, run, verify
from melt_adjoint.cases.build import Builder
from melt_adjoint.cases.load import load_case


def inert(conductivity, capacity=1e6):
    return {
        "conductivity": conductivity,
        "density": 1e3,
        "heat_capacity": capacity / 1e3,
        "latent_heat": 0,
    }


def size(low, high):
    return {"min": low, "max": high, "hold": "always"}


@pytest.mark.parametrize("turns", [0, 1, 2])
def test_drawn_layers_with_a_contact_have_their_resistances_in_series(turns, tmp_path):
    random = np.random.default_rng(turns)
    widths, conductivities = random.uniform(0.002, 0.03, 3), 10 ** random.uniform(-1.5, 1.5, 3)
    radii, names = 0.02 + np.cumsum([0, *widths]), ["steel", "foam", "skin"]
    areas = [1, 2 * math.pi, 4 * math.pi][turns] * radii**turns
    through = [radii, np.log(radii) / (2 * math.pi), -1 / (4 * math.pi * radii)][turns]
    resistance = (
        np.sum(np.diff(through) / conductivities) + 1 / (80 * areas[1]) + 1 / (12 * areas[3])
    )
    layers = [{"name": n, "thickness": f"{1e3 * w} mm"} for n, w in zip(names, widths, strict=True)]
    case = {
        "units": "SI-celsius",
        "mesh": {"layers": layers, "origin": [0.02], "cells": [90]}
        | [{}, {"axisymmetric": True}, {"spherical": True}][turns],
        "material": {"regions": dict(zip(names, map(inert, conductivities), strict=True))},
        "contact": [{"between": ["steel", "foam"], "conductance": 80}],
        "boundary": {"left": {"temperature": 90}, "right": {"heat_transfer": 12, "ambient": 10}},
        "time": {"steady": True},
        "quantities": {"loss": {"of": "power", "on": "left"}},
    }
    assert answers(answered(case, tmp_path)[0])["loss"] == pytest.approx(80 / resistance, rel=3e-4)


@pytest.mark.parametrize(("biot", "ranks"), [(2.0, 1), long(0.3, 2), long(20.0, 1)])
def test_a_cooling_ball_follows_the_series(biot, ranks, tmp_path):
    radius, fourier = 0.04, 0.25
    roots = np.array(
        [
            brentq(
                lambda r: 1 - r / math.tan(r) - biot, n * math.pi + 1e-9, (n + 1) * math.pi - 1e-9
            )
            for n in range(20)
        ]
    )
    modes = 4 * (np.sin(roots) - roots * np.cos(roots)) / (2 * roots - np.sin(2 * roots))
    modes *= np.exp(-(roots**2) * fourier)
    mean = 3 * modes @ ((np.sin(roots) - roots * np.cos(roots)) / roots**3)
    case = {
        "units": "SI-celsius",
        "accuracy": 0.002,
        "mesh": {"size": [radius], "spherical": True},
        "material": inert(0.5, 4e6),
        "initial": {"temperature": 50},
        "boundary": {"right": {"heat_transfer": biot * 0.5 / radius, "ambient": 0}},
        "time": {"end": fourier * radius**2 * 4e6 / 0.5},
        "quantities": {"core": {"of": "temperature", "at": [0]}, "lost": {"of": "heat_removed"}},
    }
    found = on_ranks(ranks, answers_of, case, str(tmp_path))
    assert found["core"] == pytest.approx(50 * modes.sum(), rel=5e-3)
    assert found["lost"] == pytest.approx(
        4e6 * 50 * (1 - mean) * 4 / 3 * math.pi * radius**3, rel=5e-3
    )


def answers_of(case, folder, changes=None):
    stored, words = answered(case, folder, changes)
    assert stored.summary["status"] == "done", words
    return answers(stored)


def wire(conductivity, transfer, **mesh):
    return {
        "units": "SI-celsius",
        "mesh": {
            "layers": [{"name": "coat", "thickness": "outer - 0.001", "cells": 60}],
            "origin": ["1 mm"],
        }
        | mesh,
        "inputs": {"outer": size("1.5 mm", "80 mm")},
        "material": inert(conductivity),
        "boundary": {"left": {"flux": 1000}, "right": {"heat_transfer": transfer, "ambient": 20}},
        "time": {"steady": True},
        "quantities": {"core": {"of": "temperature", "on": "left"}},
        "target": {"minimise": "core"},
    }


@pytest.mark.parametrize(
    ("conductivity", "transfer", "shape", "changes", "ranks"),
    [
        (0.15, 10, "axisymmetric", {}, 1),
        long(0.2, 40, "axisymmetric", {"accuracy": 0.01}, 1),
        long(0.1, 25, "spherical", {}, 2),
        long(0.3, 12, "axisymmetric", {"solver.optimizer": "tao"}, 1),
    ],
)
def test_a_wire_is_coolest_at_the_critical_radius(
    conductivity, transfer, shape, changes, ranks, tmp_path
):
    found = on_ranks(
        ranks, answers_of, wire(conductivity, transfer, **{shape: True}), str(tmp_path), changes
    )
    critical = conductivity / transfer * (1 + (shape == "spherical"))
    assert found["outer"] == pytest.approx(critical, rel=0.05)


@pytest.mark.validation
def test_the_least_wax_for_a_box_is_that_of_plain_runs(tmp_path):
    stored = run("shipping-box", tmp_path / "box", {"output": QUIET})
    wax = answers(stored)["wax"]
    for share, holds in ((1.01, True), (0.99, False)):
        changes = {"inputs": None, "target": None, "parameters.wax": share * wax}
        plain = answered(load_case("shipping-box").written, tmp_path / str(share), changes)[0]
        assert plain.summary["goal"]["met"] == holds
    assert stored.summary["goal"]["limits"][0]["worst"] == {"scenario": "winter"}
    assert stored.history["energy_error"].max() < 1e-8


EVERYTHING = {
    "units": "SI-celsius",
    "mesh": {
        "layers": [
            {"name": "shell", "thickness": "0.004 + d/5", "cells": 4},
            {"name": "wax", "thickness": "d", "cells": 9},
            {"name": "ice", "thickness": "0.03 - w", "cells": 5},
        ],
        "origin": ["w"],
        "axisymmetric": True,
    },
    "inputs": {"d": size(0.01, 0.03), "w": size(0.005, 0.015), "air": {"min": 30, "max": 70}},
    "material": {
        "regions": {
            "shell": inert(2.0),
            "wax": inert(0.4) | {"latent_heat": 3e4, "solidus": 8, "liquidus": 14},
            "ice": inert(0.6) | {"latent_heat": 2e4, "solidus": 2, "liquidus": 6},
        }
    },
    "contact": [{"between": ["shell", "wax"], "conductance": 300}],
    "initial": {"temperature": "40*x"},
    "heating": {"source": "2e4*exp(-x/0.03)"},
    "lumps": {"bead": {"capacity": 50, "conductance": 0.5, "at": [0.0263], "temperature": 0}},
    "boundary": {"left": {"heat_transfer": 200, "ambient": "air"}, "right": {"flux": "3e3*x"}},
    "time": {"step": 150, "end": 600},
    "quantities": {"middle": {"of": "temperature", "at": ["w + 0.004 + 0.63*d"]}},
    "target": {"maximise": "middle"},
    "limit": [
        {"of": "temperature", "at": [0.0311], "max": 60},
        {"of": "temperature_mean", "max": 40},
        {"of": "melted_share", "on": "wax", "max": 0.99},
        {"of": "solid_volume", "min": 1e-6},
        {"of": "energy", "on": "wax", "max": 1e7},
        {"of": "power", "on": "left", "max": 1e4},
    ],
}
BLOCK = {
    "units": "SI-celsius",
    "mesh": {"size": ["d", "2e-4/d"], "cells": [4, 3]},
    "inputs": {"d": size(0.008, 0.02), "air": {"min": 30, "max": 70}},
    "material": inert(0.4) | {"latent_heat": 3e4, "solidus": 8, "liquidus": 14},
    "initial": {"temperature": 15},
    "boundary": {
        "left": {"temperature": "air + 100*y"},
        "top": {"heat_transfer": 20, "ambient": 0},
    },
    "time": {"step": 20, "end": 60},
    "target": {"maximise": "energy"},
    "limit": [{"of": "temperature", "at": ["0.4*d", 0.0043], "max": 60}],
}
BUOYANT = BLOCK | {
    "material": BLOCK["material"] | {"viscosity": 0.05, "expansion": 2e-4},
    "flow": {"gravity": [0, -9.81]},
}


def slopes(case):
    """By tangents, by the adjoint, and by differences of runs on meshes that are made afresh."""
    loaded = load_case(case)

    def problem(sizes):
        level = Builder(loaded).discretisation.at(sizes)
        builder = Builder(loaded, "run", level)
        scheduler = builder.job(builder.geometry.domain).controller
        window = scheduler._window(None, loaded.case.time.end, scheduler._past)
        return scheduler._problem(scheduler._rollout(scheduler._space), window)

    def readings(run):
        return np.concatenate([run.values(name) for name in sorted(run.series)])

    inputs = loaded.case.inputs
    names, row = [*inputs], np.array([0.7 * e.min + 0.3 * e.max for e in inputs.values()])
    here = problem({})
    x = here.variables(row[None], math.inf)
    direction = here.parameterisation.spread(row * np.cos(np.arange(len(row))))
    taped = here.simulate(x, direction[None])
    tangent = np.concatenate(
        [each.widened(1)[0] for n in sorted(taped.series) for each in taped.series[n]]
    )
    value = here.evaluate(x).value
    adjoint = here.gradient({}) @ direction
    ends = []
    for moved in (x + 1e-5 * direction, x - 1e-5 * direction):
        sizes = {n: v for n, v in zip(names, here.plan(moved)[0], strict=True) if inputs[n].hold}
        fresh = problem(sizes)
        fresh._objective.starts = here._objective.starts
        ends.append(np.r_[fresh.evaluate(moved).value, readings(fresh.latest)])
    difference = (ends[0] - ends[1]) / 2e-5
    return np.r_[adjoint, tangent], difference, np.abs(np.r_[value, readings(taped)])


@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning")
@pytest.mark.parametrize(
    ("case", "ranks"),
    [(EVERYTHING, 1), long(EVERYTHING, 2), long(BLOCK, 1), extended(BUOYANT, 1)],
    ids=["layers", "layers on two ranks", "block", "buoyant"],
)
def test_the_slopes_by_sizes_are_the_differences_of_fresh_meshes(case, ranks):
    found, difference, values = map(np.array, on_ranks(ranks, slopes, case))
    assert np.all(np.abs(found - difference) <= 2e-4 * (np.abs(difference) + 1e-2 * values))


WALL = {
    "units": "SI-celsius",
    "mesh": {"layers": [{"name": "foam", "thickness": "d", "cells": 8}]},
    "inputs": {"d": size("5 mm", "200 mm"), "heater": {"min": 0, "max": 500}},
    "material": inert(0.04, 1e-3),
    "initial": {"temperature": 0},
    "boundary": {"left": {"flux": "heater"}, "right": {"temperature": "where(t <= 2, 0, 10)"}},
    "time": {"step": 1, "end": 4},
    "quantities": {"heat": {"integral": "heater"}, "bill": {"formula": "heat + 1000*d"}},
    "limit": [{"of": "temperature", "on": "left", "min": 20}],
    "target": {"minimise": "bill"},
}


@pytest.mark.parametrize("changes", [{}, long({"inputs.d.resolution": "5 mm"})])
def test_a_size_and_a_schedule_are_chosen_together_and_resume(changes, tmp_path):
    """The wall holds no heat, so the bill is 0.04 (2·20 + 2·10)/d + 1000 d."""
    with interrupted_after(2):
        run(WALL | {"output": QUIET}, tmp_path, changes)
    stored, _ = answered(WALL, tmp_path, changes, resume=True)
    d = answers(stored)["d"]
    assert d == pytest.approx(0.05 if changes else math.sqrt(2.4e-3), rel=0.02)
    assert stored.history["input_heater"][1:] == pytest.approx(
        0.04 / d * np.r_[20, 20, 10, 10], rel=0.01
    )
    assert verify(tmp_path, halvings=1).verified["answers"]["d"]["value"] == d


RING = """
inner = 5; DefineConstant[ outer = 12 ]; h = 0.9;
Point(1) = {0, 0, 0, h}; Point(2) = {inner, 0, 0, h/2}; Point(3) = {outer, 0, 0, outer/9};
Point(4) = {0, outer, 0, outer/9}; Point(5) = {0, inner, 0, h/2};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("left") = {4}; Physical Curve("right") = {2}; Physical Surface("coat") = {1};
"""
SHELL = """
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 4, outer, Pi/2}; Cylinder(2) = {0, 0, 0, 0, 0, 4, 5, Pi/2};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
bore() = Surface In BoundingBox{-1, -1, -1, 5.1, 5.1, 5};
all() = Surface{:}; For i In {0:#all()-1}
  box() = BoundingBox Surface{all(i)};
  If (box(3) > 5.1 && box(4) > 5.1 && box(5) - box(2) > 1) skin = all(i); EndIf
EndFor
Physical Surface("left") = {bore()}; Physical Surface("right") = {skin};
Physical Volume("coat") = {3};
Mesh.MeshSizeMax = 1.6;
"""


def pipe(folder, script=RING, **sections):
    (folder / "pipe.geo").write_text(script)
    case = wire(0.2, 10) | {"mesh": {"file": str(folder / "pipe.geo"), "scale": 1e-3}}
    case = {key: value for key, value in case.items() if key not in ("inputs", "target")}
    return case | sections


def core_of(outer):
    return 20 + 1000 * 0.005 * (math.log(outer / 0.005) / 0.2 + 1 / (10 * outer))


@pytest.mark.parametrize(
    ("script", "bounds", "changes", "ranks"),
    [
        long(RING, ("6 mm", "150 mm"), {}, 1),
        long(RING, (0.007, 0.025), {"mesh.halvings": 1}, 2),
        extended(SHELL, ("7 mm", "24 mm"), {}, 1),
    ],
    ids=["meshed again", "halved", "3D"],
)
def test_a_constant_of_a_script_is_a_size(script, bounds, changes, ranks, tmp_path):
    case = pipe(tmp_path, script, inputs={"outer": size(*bounds)}, target={"minimise": "core"})
    found = on_ranks(ranks, answers_of, case, str(tmp_path / "out"), changes)
    assert found["outer"] == pytest.approx(0.02, rel=0.05)
    assert found["core"] == pytest.approx(core_of(0.02), rel=0.01)


def test_a_parameter_sets_its_constant_unless_it_has_another_use(tmp_path):
    case = pipe(tmp_path, parameters={"outer": "30 mm", "h": 10})
    case["boundary"]["right"]["heat_transfer"] = "h"
    assert answers_of(case, tmp_path / "out")["core"] == pytest.approx(core_of(0.03), rel=3e-3)
    assert [line.split(",")[0] for line in load_case(case).remarks] == [
        "mesh.file: its outer is parameters.outer",
        "mesh.file: keeps its own h",
    ]


@pytest.mark.validation
def test_a_range_of_a_constant_gives_the_span_of_an_answer(tmp_path):
    case = pipe(tmp_path, parameters={"outer": {"min": 7, "max": 12}})
    core = answered(case, tmp_path / "out")[0].summary["answers"]["core"]
    assert [core["min"], core["max"]] == pytest.approx([core_of(0.012), core_of(0.007)], rel=3e-3)


@pytest.mark.filterwarnings("ignore::melt_adjoint.errors.ObtuseMeshWarning")
@pytest.mark.parametrize("is_drawn", [False, long(True)])
def test_a_fit_finds_a_size_and_puts_it_into_the_case(is_drawn, tmp_path):
    (log := tmp_path / "log.csv").write_text(f"time,T\n0.5,{core_of(0.007)}\n1,{core_of(0.007)}\n")
    case = pipe(tmp_path, unknowns={"outer": {"start": "12 mm", "min": "5.5 mm", "max": "15 mm"}})
    if not is_drawn:
        layers = [{"name": "coat", "thickness": "outer - 0.005", "cells": 20}]
        case["mesh"] = {"layers": layers, "origin": [0.005], "axisymmetric": True}
    data = {"file": str(log), "value": "T"}
    case |= {"measured": [{"of": "core", "data": data, "error": 0.1}], "output": QUIET}
    stored = fit(case, tmp_path / "out")
    assert stored.summary["unknowns"]["outer"]["value"] == pytest.approx(0.007, rel=0.01)
    fitted = tomllib.loads((tmp_path / "out" / "fitted.toml").read_text())
    assert "unknowns" not in fitted
    again = run(tmp_path / "out" / "fitted.toml", tmp_path / "again")
    assert answers(again)["core"] == pytest.approx(core_of(0.007), rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"inputs.d.hold": None},
            'inputs.d.hold: it is a size in mesh.layers.0..thickness.*"always"',
        ),
        ({"inputs.d.max": None}, "inputs.d.max: missing"),
        ({"inputs.d.min": 0}, "thickness: comes to 0 at d = 0"),
        ({"mesh.size": [1]}, "mesh.layers: conflicts with mesh.size"),
        ({"mesh.spherical": True, "mesh.axisymmetric": True}, "mesh.spherical"),
        ({"mesh.layers[0].thickness": "3 kg"}, "mesh.layers.0..thickness"),
        ({"mesh.constants": {"d": "d"}}, "mesh.constants: is only for a .geo"),
        ({"mesh.spherical": True}, "boundary.left: lies on the axis"),
        ({"limit[0]": {"of": "temperature", "at": [0.15], "min": 5}}, "at: .* is outside the mesh"),
    ],
)
def test_a_bad_size_is_refused_by_its_key(changes, words, tmp_path):
    with pytest.raises(InputError, match=words):
        run(WALL, tmp_path, changes)


@pytest.mark.validation
def test_the_command_checks_the_slope_by_a_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, printed = cli("check", "shipping-box", "--set", "time.end=20000")
    assert (status, "inputs.wax" in printed) == (0, True), printed
