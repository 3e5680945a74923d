"""The manual's samples run as they are printed, in order, and its generated page is current."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pyadjoint
import pytest
from support import COMMAND, ROOT, TWO_RANKS, cli, execute

PAGES = sorted((ROOT / "docs").glob("*.md"))


def samples(page):
    return re.findall(
        r"^```(python|toml|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    )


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


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=lambda p: p.stem)
def test_samples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "docs" / "samples", tmp_path / "work"))
    names = {}
    with pyadjoint.set_working_tape():
        for language, text in samples(page):
            if language == "python":
                exec(compile(text, str(page), "exec"), names)
            elif language == "toml":
                Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
            else:
                for line in text.splitlines():
                    run_line(line)
    assert not pyadjoint.annotate_tape()


def test_example_2_takes_at_most_15_lines(capsys):
    (sample,) = (text for language, text in samples(ROOT / "README.md") if language == "python")
    assert len(sample.strip().splitlines()) <= 15
    exec(sample, {})
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(1.263, abs=0.04)


def test_the_key_reference_is_current():
    generator = runpy.run_path(str(ROOT / "docs" / "case_keys.py"))
    assert generator["PAGE"].read_text() == generator["text"](), "Run docs/case_keys.py."
