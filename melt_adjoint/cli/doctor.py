"""Report on the installation, and say how to mend it."""

import os
import platform
import shutil

from .. import __version__
from ..studies.stopping import watch_ranks
from ..studies.versions import TESTED_SERIES, installed_version, is_tested
from .console import say

_GET_FIREDRAKE = (
    "use ./with-firedrake from a checkout, or see https://www.firedrakeproject.org/install.html"
)
_FROM_PYPI = "numpy scipy piqp pydantic matplotlib vtk pint openpyxl python-dateutil tomli-w"
_REQUIRED = {
    "firedrake": _GET_FIREDRAKE,
    "pyadjoint-ad": "pip install pyadjoint-ad (the package 'pyadjoint' is unrelated)",
    "petsc4py": _GET_FIREDRAKE,
    **{name: f"pip install {name}" for name in _FROM_PYPI.split()},
}
_OPTIONAL = {
    "pyroltrilinos": "only solver.optimizer = 'rol' needs it: pip install pyroltrilinos",
    "gmsh": "only meshing a .geo or STEP file needs it: pip install gmsh",
    "casadi": "only the benchmarks need it: pip install casadi",
}
_UNTESTED = (
    "{} is outside the tested range, {}.x. If a run or `melt-adjoint check` fails, install a "
    "version within it."
)


def _line(mark: str, subject: str, detail: str) -> bool:
    say(f"{mark:<9}{subject:<15}{detail}")
    return mark != "MISSING"


def doctor() -> bool:
    """Whether all that a run needs is there."""
    healthy = _line("ok", "melt_adjoint", f"{__version__} on Python {platform.python_version()}")
    for packages, mark in ((_REQUIRED, "MISSING"), (_OPTIONAL, "absent")):
        for name, mend in packages.items():
            version = installed_version(name)
            if version is None:
                healthy &= _line(mark, name, mend)
            elif is_tested(name, version):
                _line("ok", name, version)
            else:
                _line("warning", name, _UNTESTED.format(version, TESTED_SERIES[name]))
    if installed_version("firedrake"):
        healthy &= _examine_firedrake()
    say(
        "Everything that a run needs is here."
        if healthy
        else "Mend what is MISSING, then try again."
    )
    return healthy


def _examine_firedrake() -> bool:
    try:
        import firedrake as fd
        from mpi4py import MPI
    except ImportError as error:
        return _line("MISSING", "import", f"{error}; {_GET_FIREDRAKE}")

    watch_ranks()
    library = MPI.Get_library_version().split(",")[0].splitlines()[0].strip("\0 ")
    _line("ok", "MPI", f"{library}, {MPI.COMM_WORLD.size} rank(s) now")
    has_mumps = fd.PETSc.Sys.hasExternalPackage("mumps")
    has_one_thread = os.environ.get("OMP_NUM_THREADS") == "1"
    needs = [
        ("mpiexec", shutil.which("mpiexec"), "parallel runs need it: install your MPI's launcher"),
        ("MUMPS", has_mumps and "in PETSc", "parallel runs need it in PETSc"),
        ("threads", has_one_thread and "one for each rank", "export OMP_NUM_THREADS=1"),
    ]
    for subject, found, mend in needs:
        _line("ok" if found else "absent", subject, found or mend)
    _line("ok", "TAO", f"in PETSc {'.'.join(map(str, fd.PETSc.Sys.getVersion()))}")
    try:
        length = fd.assemble(1 * fd.dx(domain=fd.UnitIntervalMesh(8)))
    except (OSError, RuntimeError, ValueError) as error:
        return _line("MISSING", "compiler", f"{error}; install a C compiler and mpicc")
    return _line(
        "ok" if abs(length - 1) < 1e-12 else "MISSING", "compiler", "assembled a test form"
    )
