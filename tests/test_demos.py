"""Every demo runs and asserts its own numbers, and so does every Python sample in the manual."""

import os
import re
import runpy
import sys

import matplotlib
import pytest
from support import ROOT

DEMOS = sorted(path for path in (ROOT / "demos").glob("*.py") if path.stem != "common")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("size", ["quick", pytest.param("full", marks=pytest.mark.validation)])
@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
def test_demo(demo, size, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(demo.parent)
    monkeypatch.delitem(sys.modules, "common", raising=False)
    monkeypatch.setattr(
        os, "environ", os.environ | ({"DEMO_QUICK": "1"} if size == "quick" else {})
    )
    with matplotlib.rc_context({"backend": "agg", "figure.max_open_warning": 0}):
        runpy.run_path(str(demo), run_name="__main__")
    assert list((tmp_path / "demo-results").glob("*.png"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if samples(page, "python")], ids=lambda path: path.stem
)
def test_python_samples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for sample in samples(page, "python"):
        exec(compile(sample, str(page), "exec"), names)
    assert len(names) > 1


def test_example_2_takes_at_most_15_lines(capsys):
    (sample,) = samples(ROOT / "README.md", "python")
    assert len(sample.strip().splitlines()) <= 15
    exec(sample, {})
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(1.263, abs=0.04)
