"""The layout of a second material: its slopes, its crisp form, its files, and what it beats."""

import signal
import tomllib
import warnings
import xml.etree.ElementTree as xml

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from support import QUIET, answered, answers, cli, extended, long, on_ranks

from melt_adjoint import InputError, run, verify
from melt_adjoint.cases.load import load_case
from melt_adjoint.control.layout import search as searches
from melt_adjoint.control.layout.crisp import Balls
from melt_adjoint.control.layout.density import Density, Sharpness
from melt_adjoint.control.layout.program import LayoutProgram
from melt_adjoint.control.layout.region import DesignRegion
from melt_adjoint.control.layout.rivals import Fins, Rivals
from melt_adjoint.control.layout.skeleton import Skeleton
from melt_adjoint.readers.meshes.box import box
from melt_adjoint.readers.meshes.cell_list import sizes
from melt_adjoint.readers.meshes.domains import to_cell_list
from melt_adjoint.readers.meshes.read import read_cell_list
from melt_adjoint.readers.meshes.writing import as_stl, as_svg
from melt_adjoint.studies.design.setting import Setting
from melt_adjoint.studies.stopping import Stopped

WAX = {"conductivity": 0.2, "density": 800, "heat_capacity": 2000, "latent_heat": 2e5}
STORE = {
    "units": "SI-celsius",
    "mesh": {"size": [0.02, 0.016], "cells": [25, 20]},
    "material": WAX | {"solidus": 30, "liquidus": 32},
    "design": {"material": {"name": "aluminium"}, "share": 0.15, "feature": "1.6 mm"},
    "initial": {"temperature": 20},
    "boundary": {"left": {"heat_transfer": 2000, "ambient": 60}},
    "time": {"step": 40, "end": 8000},
    "events": {"melted": {"of": "melted_share", "above": 0.95, "stop": True}},
    "target": {"minimise": "melted"},
    "output": QUIET,
}
SINK = {
    "units": "SI-celsius",
    "mesh": {"size": [0.03, 0.03], "cells": [24, 24]},
    "material": WAX | {"latent_heat": 0},
    "design": {"material": {"name": "copper"}, "share": 0.15, "feature": "2.5 mm"},
    "heating": {"source": 2e5},
    "boundary": {"left": {"temperature": 20}},
    "time": {"steady": True},
    "target": {"minimise": "temperature_max"},
    "output": QUIET,
}
PIPE = """
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {16, 0, 0}; Point(4) = {16, 12, 0};
Point(5) = {2, 12, 0}; Point(6) = {0, 12, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6};
Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Curve("left") = {6}; Physical Surface("wall") = {1}; Physical Surface("store") = {2};
"""


def walled(folder):
    (folder / "wall.geo").write_text(PIPE)
    return STORE | {
        "mesh": {"file": str(folder / "wall.geo"), "scale": 1e-3, "cell_size": 8e-4},
        "material": {"regions": {"wall": {"name": "copper"}, "store": STORE["material"]}},
        "design": STORE["design"] | {"on": "store"},
        "contact": [{"between": ["wall", "store"], "conductance": 5e3}],
        "initial": {"temperature": 40, "regions": {"store": {"temperature": 20}}},
    }


def region_of(size, cells, share=0.2, feature=0.1):
    mesh = to_cell_list(box(size, cells, axisymmetric=False, has_flow=False))
    region = DesignRegion(mesh, np.arange(len(mesh.cells)), 0, share, feature)
    region.open([1])
    region.roots = region.borders == 1
    return region


def is_sound(mesh, cells, feature, cell_size, root):
    """Each piece has a facet at x = root, and nearly all of it fits a ball a cell too small."""
    centres = mesh.points[mesh.cells].mean(axis=1)
    is_in = np.isin(np.arange(len(mesh.cells)), cells)
    pairs = mesh.sides.pairs // (mesh.dimension + 1)
    pairs = pairs[is_in[pairs].all(axis=1)]
    graph = scipy.sparse.csr_array((np.ones(len(pairs)), pairs.T), (len(is_in),) * 2)
    pieces = connected_components(graph, directed=False)[1]
    is_on_it = np.isclose(mesh.points[mesh.cells, 0], root).sum(axis=1) == mesh.dimension
    radius = (feature - cell_size) / 2
    cores = centres[is_in][cdist(centres[is_in], centres[~is_in]).min(axis=1) > radius]
    is_thick = cdist(centres[is_in], cores).min(axis=1) <= feature / 2 + cell_size / 2
    return set(pieces[is_in]) == set(pieces[is_in & is_on_it]) and is_thick.mean() > 0.98


@pytest.mark.parametrize("seed", range(4))
def test_any_grey_design_becomes_connected_thick_enough_and_within_its_share(seed):
    cells = [[40, 30], [14, 12, 10]][seed % 2]
    region = region_of(list(np.array(cells) / cells[0]), cells, feature=3.2 / cells[0])
    density, balls = Density(region, conducts_better=True), Balls(region)
    grey = density(np.random.default_rng(seed).random(density.size), Sharpness(60, 0, 1))[0]
    trees = [tree := balls.skeleton(grey).tidied(0.2), tree.grafted(0.2) or tree]
    nearest = balls.design(grey)
    assert region.share_of(nearest) > 0.1
    for design in (
        nearest,
        *(Skeleton(region, t.parents).crisp(t.variables) for t in trees),
    ):
        assert 0 < region.share_of(design) <= 0.2
        assert is_sound(region.mesh, np.flatnonzero(design), region.feature, 1 / cells[0], 0)


def test_straight_fins_are_evenly_spaced_and_use_the_share():
    region = region_of([1, 0.8], [50, 40], share=0.2001, feature=0.08)
    design = Rivals(region, [1]).design(Fins(1, 4))
    x, y = region.centres.T
    assert (design == (np.abs(y % 0.2 - 0.1) < 0.04) & (x < 0.5)).all()


def test_the_outlines_enclose_the_design():
    flat, solid = (region_of([1, 0.8, 0.5][:n], [10, 8, 5][:n]) for n in (2, 3))
    cells = np.flatnonzero(np.abs(np.linalg.norm(flat.centres - 0.4, axis=1) - 0.25) < 0.1)
    path = xml.fromstring(as_svg(flat.mesh, cells, 1e3, "mm"))[1].get("d")
    loops = [
        np.array([p.split() for p in loop[1:].split("L")], float) for loop in path.split("Z")[:-1]
    ]
    area = sum(x @ np.roll(y, 1) - y @ np.roll(x, 1) for x, y in (each.T for each in loops)) / 2
    assert area == pytest.approx(1e6 * flat.volumes[cells].sum())
    cells = np.flatnonzero(solid.centres.sum(axis=1) < 1)
    rows = np.frombuffer(
        as_stl(solid.mesh, cells, 10), [("all", "<f4", (4, 3)), ("", "<u2")], offset=84
    )
    assert np.linalg.det(rows["all"][:, 1:]).sum() / 6 == pytest.approx(
        1e3 * solid.volumes[cells].sum(), 1e-5
    )


def remainders(case, has_bars):
    """Of Taylor's expansion of the cost plus the constraints, away from where it was taped."""
    with warnings.catch_warnings(action="ignore"):
        setting = Setting(loaded := load_case(case))
    region, random = setting.region, np.random.default_rng(0)
    region.open([1])
    region.roots = region.borders == 1
    program = LayoutProgram(setting.designers, region)
    program.shape, program.sharpness = Density(region, conducts_better=True), Sharpness(5, 0.1, 2)
    x = random.uniform(0.2, 0.8, program.shape.size)
    if has_bars:
        program.shape, program.sharpness = (
            Skeleton(region, np.array([0, 0, 1, 1])),
            Sharpness(3, 0, 2),
        )
        x = 1e-3 * np.array([0, 7.1, 6.3, 8.2, 13.3, 3.1, 15.2, 12.6, 1.3, 1.1, 0.9, 0.95])
    end = min(loaded.case.time.end, 1500)
    x = np.r_[x, program.begin(setting.steps(end, end / 5), None, 0.1 + 0 * region.volumes)]
    program.bound()

    def merit(at):
        found = program.evaluate(at)
        totals = (
            program.ranks.sum(c.values) if c.is_distributed else c.values.sum()
            for c in found.constraints.values()
        )
        return found.value + 0.01 * sum(totals), found

    merit(0.9 * x)
    value, found = merit(x)
    gradient = program.gradient({n: 0.01 + 0 * c.values for n, c in found.constraints.items()})
    direction = 1e-3 * program.feasible_set.scales * random.normal(size=len(x))
    return [abs(merit(x + h * direction)[0] - value - h * gradient @ direction) for h in (1, 0.25)]


SMALL = {"mesh": STORE["mesh"] | {"cells": [10, 8]}, "design": STORE["design"] | {"feature": 0.003}}
HEATED = STORE | SMALL | {
    "inputs": {"water": {"min": 35, "max": 70, "hold": 600}},
    "boundary": {"left": {"heat_transfer": 2000, "ambient": "water"}},
    "events": {},
    "limit": [
        {"of": "temperature", "max": 55},
        {"of": "temperature_mean", "min": 33, "when": "end"},
    ],
    "target": {"minimise": "energy"},
    "scenarios": {"cold": {"initial": {"temperature": 10}}},
}  # fmt: skip


@pytest.mark.parametrize(
    ("case", "has_bars", "ranks"),
    [
        (STORE | SMALL, False, 1),
        (STORE | SMALL, True, 1),
        long(SINK, False, 2),
        long(HEATED, True, 2),
    ],
    ids=["arrival", "bars", "peak", "inputs and a scenario"],
)
def test_the_program_of_a_layout_passes_a_taylor_test(case, has_bars, ranks):
    far, near = on_ranks(ranks, remainders, case, has_bars)
    assert np.log(far / near) / np.log(4) > 1.8


def designed(case, folder, changes=None, resume=False):
    stored, words = answered(case, folder, changes, resume=resume)
    assert stored.summary["status"] == "done", words
    return [stored.summary["design"], words, stored.summary["optimizer"]]


def check_files(folder, found, cell_size, root=0.0):
    """The mesh has what the summary says, and its plain case gives the same answer."""
    mesh = read_cell_list(folder / "design.msh")[0]
    cells = mesh.regions[mesh.region_names["design"]]
    assert is_sound(mesh, cells, found["feature"], cell_size, root)
    assert found["share"] <= found["section"]["share"]
    assert found["simulations"] <= 300
    assert "design" not in tomllib.loads((folder / "design.toml").read_text())
    return mesh, cells, run(folder / "design.toml", folder / "again")


@pytest.mark.validation
def test_fins_on_a_wall_with_a_contact_melt_sooner_and_resume(tmp_path, monkeypatch):
    case, out, advance = walled(tmp_path), tmp_path / "out", searches.LayoutSearch.advance

    def stopping(search):
        if len(search.progress.greys) == 4:
            raise Stopped(signal.SIGINT)
        advance(search)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(searches.LayoutSearch, "advance", stopping)
        run(case | {"output": {}}, out)
    with pytest.raises(InputError, match=r"design\.share was 0\.15"):
        run(case, out, {"design.share": 0.2}, resume=True)
    found, words, optimizer = designed(case | {"output": {"fields": False}}, out, resume=True)
    mesh, cells, again = check_files(out, found, 8e-4, root=0.002)
    assert sizes(mesh.points[mesh.cells[cells]]).sum() == pytest.approx(
        0.15 * 14e-3 * 12e-3, rel=0.05
    )
    assert set(mesh.region_names) == {"wall", "store", "design"}
    assert answers(again)["melted"] == pytest.approx(found["value"], rel=1e-6)
    assert found["value"] <= found["rival"]["value"]
    assert answers(run(out / "rival.toml", out / "rival"))["melted"] == pytest.approx(
        found["rival"]["value"]
    )
    assert (optimizer, "fresh run" in words) == ("tao", True)
    assert "The layout as it forms" in (out / "report.html").read_text()
    assert designed(case | {"output": {"fields": False}}, out, resume=True)[0] == found
    assert verify(out, halvings=1).verified["answers"]["melted"]["value"] == found["value"]


@pytest.mark.parametrize(
    ("changes", "ranks"),
    [
        long({"mesh.axisymmetric": True, "mesh.origin": [0.01, 0]}, 2),
        long({"solver.optimizer": "rol"}, 1),
        extended(
            {"mesh": {"size": [0.03, 0.02, 0.02], "cells": [18, 12, 12]}, "design.feature": 0.004},
            1,
        ),
    ],
    ids=["axisymmetric", "rol", "3D"],
)
def test_a_heat_sink_is_far_cooler_than_the_bare_body(changes, ranks, tmp_path):
    found, _, optimizer = on_ranks(ranks, designed, SINK, str(tmp_path), changes)
    _, _, again = check_files(tmp_path, found, 0.03 / 18, 0.01 * ("mesh.origin" in changes))
    assert again.history["temperature_max"].max() == pytest.approx(found["value"], rel=1e-6)
    assert found["value"] <= found["rival"]["value"] + 1e-6
    assert found["value"] - 20 < 0.1 * 2e5 * 0.03**2 / (2 * 0.2)
    assert optimizer == changes.get("solver.optimizer", "tao")
    assert (tmp_path / f"design.{'stl' if 'mesh' in changes else 'svg'}").exists()


@pytest.mark.validation
def test_insulation_goes_where_a_pipe_is_narrowest(tmp_path):
    """A tenth of the volume between 10 and 50 mm reaches from the bore to 18.4 mm."""
    case = SINK | {
        "mesh": {"size": [0.04], "origin": [0.01], "cells": [100], "axisymmetric": True},
        "material": WAX | {"conductivity": 2, "latent_heat": 0},
        "design": {
            "material": WAX | {"conductivity": 0.04, "latent_heat": 0},
            "share": 0.1,
            "feature": 0.002,
        },
        "heating": {},
        "boundary": {"left": {"temperature": 100}, "right": {"temperature": 0}},
        "quantities": {"loss": {"of": "power", "on": "left"}},
        "target": {"minimise": "loss"},
    }
    resistance = (np.log(1.84) / 0.04 + np.log(5 / 1.84) / 2) / (2 * np.pi)
    assert designed(case, tmp_path)[0]["value"] == pytest.approx(100 / resistance, rel=0.01)


@pytest.mark.extended
@pytest.mark.parametrize(
    "changes",
    [
        {
            "events": None,
            "target.minimise": "time",
            "limit": [{"of": "melted_share", "min": 1, "when": "end"}],
        },
        {"limit": [{"of": "power", "on": "left", "max": 330}]},
        {
            "target": None,
            "events": None,
            "time.end": 1200,
            "limit": [{"of": "melted_share", "min": 0.9, "when": "end"}],
        },
        {key: HEATED[key] for key in ("inputs", "boundary", "events", "limit", "target")}
        | {"time": {"step": 100, "end": 1200}},
        {"time.step": None, "mesh.cells": None, "accuracy": 0.05},
    ],
    ids=["least time", "a limit", "limits alone", "with a schedule", "accuracy"],
)
def test_other_goals_are_met_by_the_crisp_design(changes, tmp_path):
    found, words, _ = designed(STORE, tmp_path, changes)
    assert 0 < found["share"] <= 0.15, words


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"design.share": 1.5}, "design.share: must be less than 1"),
        ({"design.feature": "1 m"}, "design.feature: is thicker"),
        ({"design.on": "store"}, "design.on: the mesh has no region"),
        ({"design.material.name": "aluminum foam"}, "design.material.name"),
        ({"target": None}, "target: missing. A design needs"),
        ({"solver.optimizer": "gauss-newton"}, "too many variables"),
        ({"flow.velocity": [1e-3, 0]}, "flow.velocity"),
        ({"mesh.size": ["d", 0.01], "parameters.d": {"min": 0.01, "max": 0.02}}, "one mesh"),
    ],
)
def test_a_bad_design_is_refused_by_its_key_and_leaves_nothing(changes, words, tmp_path):
    with pytest.raises(InputError, match=words):
        run(STORE, tmp_path / "out", changes)
    assert not (tmp_path / "out").exists()


def test_a_design_never_replaces_a_file_of_its_users(tmp_path):
    (tmp_path / "design.toml").write_text("mine")
    status, printed = cli("run", "tube-fins", "--out", tmp_path, "--overwrite")
    assert (status, (tmp_path / "design.toml").read_text()) == (2, "mine"), printed
