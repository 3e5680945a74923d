"""Every demo runs and asserts its own numbers."""

import os
import runpy
import sys

import matplotlib
import pytest
from support import ROOT, extended, long

DEMOS = sorted(path for path in (ROOT / "demos").glob("*.py") if path.stem != "common")
SLOW = ("gallium", "least_bill", "plain_firedrake", "upright_front")


@pytest.mark.parametrize(
    ("demo", "size"),
    [
        *((extended if path.stem in SLOW else long)(path, "full") for path in DEMOS),
        *((long if path.stem in SLOW else pytest.param)(path, "quick") for path in DEMOS),
    ],
    ids=lambda value: getattr(value, "stem", value),
)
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
