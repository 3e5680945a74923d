"""report.html, as a file and in a browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright
from support import cli, long, settings

from melt_adjoint import open_run

NAME = "<img src=x onerror=alert(1)>$x^{$"
BLOCK = ["mesh.size=[1,2,1]", "mesh.cells=[5,8,4]", "flow.velocity=[0,0,0]", "time.end=0.3"]
RUNS = {
    "1D": ["paper-1d", *settings("mesh.cells=[40]", "time.step=0.1", "output.probes=[[1]]")],
    "2D": ["paper-2d", *settings("mesh.cells=[12,24]", "time.end=0.5")],
    "3D": ["paper-2d", *settings(*BLOCK)],
    "SI": ["finned-store", *settings("time.end=30")],
}


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "These tests need Chromium on the PATH."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, troubles = browser.new_context(offline=True).new_page(), []
        page.on("pageerror", troubles.append)
        page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
        page.on(
            "request",
            lambda request: (
                request.is_navigation_request()
                or request.url.startswith("data:")
                or troubles.append(request.url)
            ),
        )
        yield page
        assert not troubles


@pytest.mark.browser
@pytest.mark.parametrize("kind", RUNS)
def test_the_page_stands_alone_fits_any_screen_and_its_slider_moves_the_front(kind, page, tmp_path):
    assert cli("run", *RUNS[kind], "--out", tmp_path / "run")[0] == 0
    page.goto(shutil.copy(tmp_path / "run" / "report.html", tmp_path / "alone.html").as_uri())
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.locator(".pictures svg").count() == (6 if kind == "3D" else 2)
    alerts = page.get_by_role("alert").get_by_role("listitem").all_inner_texts()
    # These two end long before their targets can be reached.
    missed = {"3D": ["target.solid_fraction", "target.temperature"], "SI": ["target.temperature"]}
    assert [alert.partition(": was missed")[0] for alert in alerts] == missed.get(kind, [])
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.screenshot(path=tmp_path / f"{width}.png", full_page=True)
    last = page.locator("svg").first.screenshot()
    page.get_by_label("time", exact=True).press("Home")
    assert page.locator("#now").inner_text() == "t = 0" + " s" * (kind == "SI")
    assert page.locator("svg").first.screenshot() != last
    assert ("x (m)" in page.content()) == (kind == "SI")


@pytest.mark.browser
def test_names_stay_text_and_trouble_is_at_the_top(page, tmp_path):
    (tmp_path / f"{NAME}.toml").write_text(f"# {NAME}\n" + cli("example", "paper-2d")[1])
    changes = settings(
        "mesh.cells=[8,8]",
        "time.end=0.25",
        "boundary.right.flux=1e-3*(t > 0.14)*(t < 0.15)",
        "solver.petsc.tao_max_it=1",
        f"solver.petsc.note={NAME}",
    )
    assert cli("run", tmp_path / f"{NAME}.toml", *changes, "--out", tmp_path / "run")[0] == 1
    page.goto((tmp_path / "run" / "report.html").as_uri())
    assert page.locator("h1").inner_text() == NAME
    assert NAME in page.locator("table").inner_text()
    alert = page.get_by_role("alert")
    assert "did not converge at 3 instants" in alert.inner_text()
    assert "Shorten time.step" in alert.inner_text()
    assert alert.bounding_box()["y"] < page.locator("dl").bounding_box()["y"]


@pytest.mark.parametrize("rows", [long(0), 1, long(3)])
def test_a_run_that_was_cut_anywhere_gets_its_report(rows, tmp_path):
    assert cli("run", *RUNS["2D"], "--out", tmp_path)[0] == 0
    history, summary = tmp_path / "history.csv", tmp_path / "summary.json"
    history.write_text("".join(history.read_text().splitlines(keepends=True)[: rows + 1]) + "3,0.")
    summary.write_text(summary.read_text().replace('"done"', '"running"'))
    (tmp_path / "report.html").unlink()
    assert cli("report", tmp_path)[0] == 0
    assert "was killed" in (tmp_path / "report.html").read_text()
    assert len(open_run(tmp_path).history.get("step", [])) == rows


def test_a_search_that_failed_is_one_alert_and_other_warnings_have_their_own(tmp_path):
    pulse = "boundary.right.flux=1e-3*(t > 0.14)*(t < 0.15)"
    changes = settings("mesh.cells=[8,8]", "time.end=0.25", pulse, "solver.petsc.tao_max_it=1")
    assert cli("run", "paper-2d", *changes, "--out", tmp_path)[0] == 1
    kinds = open_run(tmp_path).summary["warning_classes"]
    assert {"OptimiserWarning", "LongStepWarning"} <= set(kinds)
    page = (tmp_path / "report.html").read_text()
    assert page.count("optimiser did not converge") == 1
    assert "Shorten time.step" in page


def test_another_folder_is_refused(tmp_path):
    status, printed = cli("report", tmp_path)
    assert status == 2
    assert "not the folder of a run" in printed


@pytest.mark.validation
@pytest.mark.parametrize("larger", ["mesh.cells=[160,320]", "time.step=0.01"])
def test_at_ten_times_example_2s_size_the_page_stays_small(larger, tmp_path):
    assert cli("run", "paper-2d", "--set", larger, "--out", tmp_path)[0] == 0
    print("report bytes", size := (tmp_path / "report.html").stat().st_size)
    assert size < 20e6
