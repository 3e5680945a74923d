"""The manual's samples run as they are printed, and its generated page is current."""

import re
import runpy
import shlex
import shutil
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from slab import Side, Slab
from support import COMMAND, ROOT, THAW, TWO_RANKS, cli, execute, long, settings

from melt_adjoint import open_run, run

PAGES = sorted((ROOT / "docs").glob("*.md"))
SLOW = ("batches", "cluster", "control", "first-run", "fitting", "own-part", "questions")
SLOW += ("design", "equipment", "store")


def samples(page):
    return re.findall(
        r"^```(python|toml|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    )


def scripts(page):
    return [text for language, text in samples(page) if language == "python"]


def run_line(line):
    command, _, file = line.partition(" > ")
    match shlex.split(command):
        case ["./with-firedrake", "melt-adjoint", *arguments]:
            status, printed = cli(*arguments)
            assert status == 0, printed
            assert "warning" not in printed
        case ["./with-firedrake", "mpiexec", "-n", "2", "melt-adjoint", *arguments]:
            printed = execute([*TWO_RANKS, *COMMAND, *arguments]).stdout
        case words:
            printed = execute(words).stdout
    if file:
        Path(file).write_text(printed)


def run_files_and_commands(page):
    for language, text in samples(page):
        if language == "toml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "sh":
            for line in text.splitlines():
                run_line(line)


def run_script(text):
    """Run it in a process of its own, where no earlier import can hide a missing one."""
    tape_is_off = "import pyadjoint\nassert not pyadjoint.annotate_tape()\n"
    Path("sample.py").write_text(text + tape_is_off)
    done = execute([sys.executable, "sample.py"])
    assert "InputWarning" not in done.stderr
    assert "did not converge" not in done.stderr
    return done.stdout


@pytest.fixture
def _beside_the_sample_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "docs" / "samples", tmp_path / "work"))


@pytest.mark.usefixtures("_beside_the_sample_files")
@pytest.mark.parametrize(
    "page",
    [long(page) if page.stem in SLOW else page for page in PAGES if samples(page)],
    ids=lambda page: page.stem,
)
def test_samples(page):
    run_files_and_commands(page)
    if scripts(page):
        run_script("\n".join(scripts(page)))


@pytest.mark.validation
@pytest.mark.usefixtures("_beside_the_sample_files")
@pytest.mark.parametrize(
    ("page", "script"),
    [
        pytest.param(page, script, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, script in enumerate(scripts(page), start=1)
    ],
)
def test_each_python_sample_runs_alone(page, script):
    run_files_and_commands(page)
    run_script(script)


@pytest.mark.usefixtures("_beside_the_sample_files")
def test_example_2_takes_at_most_15_lines():
    (script,) = scripts(ROOT / "README.md")
    assert len(script.strip().splitlines()) <= 15
    assert float(run_script(script).split()[-1]) == pytest.approx(1.263, abs=0.04)


NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?"


def readme_job(folder):
    """The README's case, as a file in this folder."""
    (case,) = (text for language, text in samples(ROOT / "README.md") if language == "toml")
    (folder / "thaw.toml").write_text(case)
    return folder / "thaw.toml"


@pytest.mark.validation
def test_the_readmes_programme_holds_in_an_independent_solver_and_passes_verify(tmp_path):
    (shown,) = re.findall(r"^```text\n(.*?)^```", (ROOT / "README.md").read_text(), re.S | re.M)
    quiet = settings("output.fields=false", "output.report=false")
    status, printed = cli("run", readme_job(tmp_path), "--out", tmp_path / "out", *quiet)
    verdict = printed[printed.index("The goal") : printed.index("The programme is")]
    # Where a limit binds, and how nearly, goes by which of several like plans the search ends at.
    openings = [re.findall(r"^ *\D{6}", text, re.M) for text in (verdict, shown)]
    assert (status, openings[0]) == (0, openings[1])
    found, wanted = (
        [float(number.replace(",", "")) for number in re.findall(NUMBER, text)]
        for text in (verdict, shown)
    )
    assert found[0] == pytest.approx(wanted[0], abs=wanted[1])
    assert len(readme_job(tmp_path).read_text().splitlines()) < 20
    stages = open_run(tmp_path / "out").stages
    assert len(stages["air"]) == 3
    ends = stages["start"] + stages["duration"]
    times, peaks, shares = np.arange(0, ends[-1] + 1, 10.0), [], []
    for thickness, h in product((0.019, 0.021), (22, 28)):
        slab = Slab(thickness, 300, (2.26, 0.6), (2116, 4182 * 999.8 / 916.8), 916.8, 335e3)
        air = lambda t, h=h: [Side(h=h, ambient=stages["air"][ends.searchsorted(t)])]  # noqa: E731
        states, _ = slab.run(-18, times, air)
        peaks.append(slab.temperature(states).max())
        shares.append(slab.melted_share(states[-1]))
    # Each limit is kept to 0.1% of its range, and with little to spare.
    assert 9.8 < max(peaks) < 10 + 1e-3 * 28
    assert 0.75 - 1e-3 < min(shares) < 0.755
    assert cli("verify", tmp_path / "out")[0] == 0


def thermostat_time(cells=40):
    """Of `THAW`, by explicit differences: full heat, but for a surface at 10 °C.

    In one dimension no plan is faster. The properties are those of ice and water.
    """
    ice, water, latent = 916.8 * 2116, 999.8 * 4182, 916.8 * 335e3
    width = 0.02 / cells
    step, time = 0.4 * width**2 * ice / 2.26, 0.0
    volumes = width * np.r_[0.5, np.ones(cells - 1), 0.5]
    heat = np.full(cells + 1, -18 * ice)
    while volumes @ np.clip(heat / latent, 0, 1) < 0.99 * 0.02:
        cold, warm = np.minimum(heat, 0) / ice, np.maximum(heat - latent, 0) / water
        inner = -np.diff(2.26 * cold + 0.6 * warm) / width
        heat -= step * np.diff(np.r_[25 * (40 - cold[0] - warm[0]), inner, 0]) / volumes
        heat[0], time = min(heat[0], latent + 10 * water), time + step
    return time


@pytest.mark.validation
def test_a_thaw_takes_the_thermostats_time_on_any_mesh(tmp_path):
    times = []
    for cells, step in [(40, 120), (150, 120), (400, 120), (1000, 120), (400, 300)]:
        changes = {"mesh.cells": [cells], "time.step": step, "output.fields": False}
        result = run(THAW, tmp_path / f"{cells}-{step}", changes | {"output.report": False})
        assert "failed_trials" not in result.summary["totals"]
        times.append(result.history["time"][-1])
    fastest = thermostat_time()
    print(times, fastest)
    assert max(times) < 1.01 * min(times)
    assert times == pytest.approx([fastest] * len(times), rel=0.01)


def test_the_key_reference_is_current():
    generator = runpy.run_path(str(ROOT / "docs" / "case_keys.py"))
    assert generator["PAGE"].read_text() == generator["text"](), "Run docs/case_keys.py."
