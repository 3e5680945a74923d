"""The package as others get it: installed, imported and launched."""

import ast
import configparser
import graphlib
import os
import re
import shutil
import sys

import pytest
from support import ENVIRONMENT, ROOT, execute, long

import melt_adjoint
from melt_adjoint.results.stored import read_columns
from melt_adjoint.studies.versions import TESTED_SERIES, is_tested

PIP_INSTALL = [
    sys.executable,
    "-m",
    "pip",
    "install",
    "--no-deps",
    "--no-build-isolation",
    "--no-index",
]


@pytest.mark.parametrize("route", ["wheel", long("git")])
def test_installed_package_runs_the_main_job_outside_the_checkout(tmp_path, route):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "melt_adjoint", source / "melt_adjoint", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        execute([sys.executable, "-m", "build", "--no-isolation"], cwd=source)
        (package,) = (source / "dist").glob("*.whl")
    else:
        author = [
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "-c",
            "commit.gpgsign=false",
        ]
        for command in (["init"], ["add", "."], [*author, "commit", "-m", "Test"]):
            execute(["git", *command], cwd=source)
        package = f"git+{source.as_uri()}"
    execute([*PIP_INSTALL, "--target", site, package])
    shutil.rmtree(source)

    options = {"cwd": tmp_path, "env": ENVIRONMENT | {"PYTHONPATH": str(site)}}
    assert (
        str(site)
        in execute(
            [sys.executable, "-c", "import melt_adjoint as m; print(m.__file__)"], **options
        ).stdout
    )
    execute([site / "bin" / "melt-adjoint", "run", "paper-2d"], **options)
    assert read_columns(tmp_path / "paper-2d-results" / "history.csv")["cost"][7] == pytest.approx(
        0.402, abs=0.04
    )


def test_importing_and_running_change_no_global_state():
    script = """
import copy, os, sys, warnings
import firedrake as fd, numpy, pyadjoint, scipy.spatial, scipy.special

def snapshot():
    return (
        pyadjoint.get_working_tape(), pyadjoint.annotate_tape(), fd.PETSc.Options().getAll(),
        copy.deepcopy(dict(fd.parameters)), dict(os.environ), numpy.geterr(), list(sys.argv),
    )

before, filters = snapshot(), list(warnings.filters)
from melt_adjoint import *
assert snapshot() == before and warnings.filters == filters
stepper = Stepper(Problem(fd.UnitIntervalMesh(4), controlled=1), 0.1)
list(march(stepper, 0.2, Controller(stepper, Target(temperature=1))))
assert snapshot()[:3] == before[:3]
print("unchanged")
"""
    assert "unchanged" in execute([sys.executable, "-c", script]).stdout


def test_every_exported_name_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in melt_adjoint.__all__:
        assert getattr(melt_adjoint, name).__doc__
        assert f"`{name}" in manual


LAYERS = [
    ["errors", "upstream"],
    ["arrays", "calculus", "options"],
    ["ranks"],
    ["physics", "taping", "linear", "optimisers"],
    ["steps", "readers"],
    ["control"],
    ["cases", "results"],
    ["studies"],
    ["cli"],
]


def modules():
    """The syntax tree of each module, by the parts of its name."""
    return {
        path.relative_to(ROOT / "melt_adjoint").with_suffix("").parts: ast.parse(path.read_text())
        for path in (ROOT / "melt_adjoint").rglob("*.py")
    }


def classes():
    for module, tree in modules().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                yield ".".join((*module, node.name)), node


def test_no_two_classes_share_a_name():
    homes = {}
    for home, node in classes():
        homes.setdefault(node.name.lstrip("_"), []).append(home)
    assert [found for found in homes.values() if len(found) > 1] == []


def test_every_module_and_class_has_a_docstring():
    nodes = [*((".".join(module), tree) for module, tree in modules().items()), *classes()]
    assert [name for name, node in nodes if not ast.get_docstring(node)] == []


def imports_by_module():
    """Every import between the package's modules, those inside functions too."""
    found = {}
    for parts, tree in modules().items():
        found[parts] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
                names = [alias.name for alias in node.names] + ["__init__"] * bool(base)
                found[parts] |= {base, *((*base, name) for name in names)}
    return {
        module: imported & found.keys()
        for module, imported in found.items()
        if module not in (("__init__",), ("__main__",))
    }


def test_imports_point_one_way():
    level = {name: place for place, layer in enumerate(LAYERS) for name in layer}
    for (package, *rest), imported in imports_by_module().items():
        for other, *_ in imported:
            assert other == package or level[other] < level[package], (package, rest, other)


def test_no_imports_form_a_circle():
    imports = imports_by_module()
    # The sorter raises an error that lists any circle.
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= imports.keys()


@pytest.mark.parametrize(("package", "series"), TESTED_SERIES.items())
def test_the_installable_versions_are_the_tested_ones(package, series):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    year, month = series.split(".")
    requirements = setup["options"]["install_requires"].split()
    assert f"{package}>={series}.0,<{year}.{int(month) + 1}" in requirements
    pins = dict(
        line.split("==")
        for line in (ROOT / ".ci" / "pins.txt").read_text().splitlines()
        if "==" in line
    )
    assert is_tested(package, pins[package])
    assert f"{series}.x" in (ROOT / "docs" / "first-run.md").read_text()


def test_with_firedrake_imports_its_own_checkout_from_any_folder(tmp_path):
    (tmp_path / "melt_adjoint").mkdir()
    (tmp_path / "melt_adjoint" / "__init__.py").write_text("raise SystemExit('the wrong checkout')")
    (tmp_path / "link").symlink_to(ROOT / "with-firedrake")
    command = [
        "./link",
        "sh",
        "-c",
        "melt-adjoint --version && pwd && echo $OMP_NUM_THREADS && exit 7",
    ]
    printed = execute(command, cwd=tmp_path, status=7).stdout.split()
    assert printed == ["melt-adjoint", melt_adjoint.__version__, os.path.realpath(tmp_path), "1"]


def test_private_upstream_names_are_used_in_one_module():
    private = re.compile(
        r"functionspaceimpl|topology_dm|exterior_facet|\.vom\b|_checkpoint_manager|_ufl_\w+_"
        r"|from (firedrake\.(?!petsc)|pyop2|finat|FIAT|tsfc|pyadjoint\.)"
    )
    users = [p.name for p in (ROOT / "melt_adjoint").rglob("*.py") if private.search(p.read_text())]
    assert users == ["upstream.py"]
