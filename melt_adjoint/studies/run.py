"""Run, fit, sweep or verify a case from Python."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Literal

from ..cases.fitted import check_fittable
from ..cases.load import CaseSource, load_case
from ..errors import InputError, about
from ..results.stored import StoredRun, open_run
from ..results.sweep_table import StoredSweep
from .destination import Destination
from .observer import Observer
from .stopping import ending_all_ranks, stopping_as_python_does


def run(
    case: CaseSource,
    out: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
) -> StoredRun:
    """Do what ``melt-adjoint run`` does, without printing.

    Bad input raises `InputError`, and a failed solve `SolveError`. Under MPI, every rank calls it.

    Args:
        case: A built-in name, a path, or a dictionary with the keys of a case file.
        out: The folder for the results. By default, NAME-results.
        settings: Values by dotted key, which change the case. None removes a key.
        resume: Whether to go on from the folder's last checkpoint.
        overwrite: Whether to replace the results in the folder.

    Returns:
        The stored run, as `open_run` gives it.
    """
    return _carry_out("run", case, out, settings, resume=resume, overwrite=overwrite)


def fit(
    case: CaseSource,
    out: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
) -> StoredRun:
    """Do what ``melt-adjoint fit`` does: find a case's unknowns from its measurements.

    Args:
        case: A built-in name, a path, or a dictionary with the keys of a case file.
        out: The folder for the results. By default, NAME-results.
        settings: Values by dotted key, which change the case. None removes a key.
        resume: Whether to go on from the folder's last checkpoint.
        overwrite: Whether to replace the results in the folder.

    Returns:
        The stored run, with the fitted values in ``summary["unknowns"]``.
    """
    return _carry_out("fit", case, out, settings, resume=resume, overwrite=overwrite)


def sweep(
    case: CaseSource,
    vary: Mapping[str, Sequence[Any]] | Sequence[str],
    out: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    jobs: int | None = None,
) -> StoredSweep:
    """Do what ``melt-adjoint sweep`` does: run a case for each combination of some values.

    A case that fails raises nothing: its row says why. Under MPI, every rank calls it.

    Args:
        case: A built-in name, a path, or a dictionary with the keys of a case file.
        vary: By dotted key, its values. Or a list of texts, as for ``--vary``.
        out: The folder for the results. By default, NAME-sweep.
        settings: Values by dotted key, which change all the cases.
        resume: Whether to run only the cases that the folder does not hold yet.
        overwrite: Whether to replace the sweep in the folder.
        jobs: How many cases run at once. By default one on each core, or on each rank.

    Returns:
        The stored sweep, whose ``rows`` are those of sweep.csv, each as a dictionary.
    """
    from .sweeping.sweep import run_sweep

    folder, flags = None if out is None else Path(out), {"resume": resume, "overwrite": overwrite}
    with about(os.fspath(case)) if isinstance(case, str | os.PathLike) else nullcontext():
        return run_sweep(case, vary, folder, settings or {}, Observer(), **flags, jobs=jobs)


def verify(folder: str | os.PathLike[str], *, halvings: int | None = None) -> StoredRun:
    """Do what ``melt-adjoint verify`` does: replay a run with smaller cells and shorter steps.

    A plan that breaks a limit on the finest replay raises `SolveError`, after verify.json.

    Args:
        folder: That of a finished run.
        halvings: How often to halve the cells and the step. By default 1 to 3, by the cost.

    Returns:
        The stored run, with the findings in ``verified``.
    """
    observer = Observer()
    with stopping_as_python_does(), ending_all_ranks(observer):
        stored = verifiable(folder, halvings)
        from .verification import verify_run

        verify_run(stored, observer, halvings)
        return open_run(stored.folder)


def verifiable(folder: str | os.PathLike[str] | StoredRun, halvings: int | None) -> StoredRun:
    stored = open_run(folder.folder if isinstance(folder, StoredRun) else folder)
    if (status := stored.summary["status"]) not in ("done", "missed", "unconverged"):
        raise InputError(
            f"the run in {stored.folder} is '{status}', not finished. Resume it first."
        )
    if halvings is not None and halvings not in range(1, 9):
        raise InputError(f"--halvings: give a whole number from 1 to 8, not {halvings!r}.")
    return stored


def _carry_out(
    purpose: Literal["run", "fit"],
    case: CaseSource,
    out: str | os.PathLike[str] | None,
    settings: Mapping[str, Any] | None,
    **flags: bool,
) -> StoredRun:
    observer = Observer()
    with stopping_as_python_does(), ending_all_ranks(observer):
        with about(os.fspath(case)) if isinstance(case, str | os.PathLike) else nullcontext():
            loaded = load_case(case, settings or {})
            if purpose == "fit":
                check_fittable(loaded)
        destination = Destination(loaded, out, **flags)
        # Importing these takes seconds, which a mistake in the case need not wait for.
        from firedrake import COMM_WORLD

        from ..ranks import Ranks
        from .loop import run_case

        run_case(loaded, destination, observer, purpose)
        return Ranks(COMM_WORLD).on_root(lambda: open_run(destination.folder))
