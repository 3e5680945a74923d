"""Run all the cases of a sweep, on all cores or on the ranks that it is given, into one table."""

import json
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ...cases.load import CaseSource
from ...errors import InputError
from ...results import folder as names
from ...results.sweep_table import FINISHED, StoredSweep, write_table
from ..observer import Observer
from ..stopping import is_launched
from .combinations import Combination, Values, combinations, read_values
from .workers import Task, carry_out, cores

Entry = dict[str, Any]
_FAILURE = "failure.json"  # In a case's folder, what its worker has said.
_SECONDS_BETWEEN_TABLES = 2.0


class _Launch:
    """The ranks of a launcher such as mpiexec, or this process alone."""

    def __init__(self) -> None:
        self._ranks: Any = None
        self.rank, self.size = 0, 1
        if is_launched():
            from mpi4py import MPI

            from ...ranks import Ranks

            self._ranks = Ranks(MPI.COMM_WORLD)
            self.rank = MPI.COMM_WORLD.rank
            self.size = MPI.COMM_WORLD.size

    def on_root(self, job: Any) -> Any:
        return job() if self._ranks is None else self._ranks.on_root(job)

    def wait(self) -> None:
        """For all ranks, without keeping a core busy."""
        request = self._ranks.comm.Ibarrier() if self.size > 1 else None
        while request is not None and not request.Test():
            time.sleep(0.05)


def run_sweep(
    case: CaseSource,
    vary: Values | Sequence[str],
    out: Path | None,
    settings: Sequence[str] | Mapping[str, Any],
    observer: Observer,
    *,
    resume: bool = False,
    overwrite: bool = False,
    jobs: int | None = None,
) -> StoredSweep:
    """Collective, if it is launched on several ranks."""
    if resume and overwrite:
        raise InputError("resume: excludes overwrite. Choose one of them.")
    if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
        raise InputError(f"--jobs: give a whole number from 1 on, not {jobs!r}.")
    cases = list(combinations(case, values := read_values(vary), settings))
    if (first := next((each.loaded for each in cases if each.loaded), None)) is None:
        raise InputError(cases[0].error)
    launch, folder = _Launch(), out or Path(f"{first.name}-sweep")
    with ExitStack() as lock:

        def prepare() -> list[Entry]:
            names.check_usable(folder, overwrite=(folder / names.SWEEP_RECORD).exists())
            lock.enter_context(names.claim(folder))
            return _entries(folder, cases, resume=resume, overwrite=overwrite)

        entries = launch.on_root(prepare)
        record = {
            "name": first.name,
            "units": first.case.units,
            "keys": list(values),
            "cases": entries,
        }
        launch.on_root(lambda: write_table(folder, record, _outcomes(folder, entries)))
        tasks = [
            _task(folder, entry, each)
            for entry, each in zip(entries, cases, strict=True)
            if each.loaded
        ]
        tasks = launch.on_root(
            lambda: [t for t in tasks if _outcome(Path(t["folder"])).get("status") not in FINISHED]
        )
        own, done, due = tasks[launch.rank :: launch.size], [], [0.0]
        with observer.progress(first.name, 0, len(own), "cases") as reach:

            def hear(task: Task, status: str, error: str) -> None:
                _note(Path(task["folder"]), status, error)
                done.append(task)
                reach(len(done), len(own))
                if launch.rank == 0 and (began := time.monotonic()) > due[0]:
                    write_table(folder, record, _outcomes(folder, entries))
                    due[0] = began + max(_SECONDS_BETWEEN_TABLES, 20 * (time.monotonic() - began))

            try:
                carry_out(own, jobs or (cores() if launch.size == 1 else 1), hear)
            except BaseException as error:
                error.add_note(f"The cases so far are kept in {folder}. Go on with --resume.")
                raise
        launch.wait()
        launch.on_root(lambda: _finish(folder, record))
    return launch.on_root(lambda: StoredSweep(folder))


def _entries(
    folder: Path, cases: list[Combination], *, resume: bool, overwrite: bool
) -> list[Entry]:
    """A case that an earlier sweep has begun keeps its folder, so values can be added."""
    old = StoredSweep(folder).record["cases"] if (folder / names.SWEEP_RECORD).exists() else []
    if (old or (folder / names.SWEEP).exists()) and not (resume or overwrite):
        raise InputError(
            f"--out: {folder} already holds a sweep. Name another folder with --out, go on with "
            "--resume, or replace it with --overwrite."
        )
    places = [path for path in folder.iterdir() if re.fullmatch(r"case-\d+", path.name)]
    for path in places if overwrite else ():
        names.clear(path)
        (path / _FAILURE).unlink(missing_ok=True)
        with suppress(OSError):  # It holds files of the user's own.
            path.rmdir()
    known = {json.dumps(entry["given"], sort_keys=True): entry for entry in old if not overwrite}
    entries, files = [], dict[str, str]()
    taken = [*(e["folder"] for e in known.values()), *(p.name for p in places if not overwrite)]
    last = max((int(name.partition("-")[2]) for name in taken), default=0)
    for each in cases:
        entry = {
            "given": each.values,
            "values": each.shown,
            "digest": each.digest(files),
            "error": each.error,
        }
        earlier = known.get(json.dumps(each.values, sort_keys=True))
        if earlier is not None and earlier["digest"] != entry["digest"]:
            if _outcome(folder / earlier["folder"]).get("status") in FINISHED:
                raise InputError(
                    f"--resume: the case or one of its files has changed since {earlier['folder']} "
                    "was run. Restore it, or start a new sweep with --out or --overwrite."
                )
            earlier = None
        last += earlier is None
        entries.append(entry | {"folder": earlier["folder"] if earlier else f"case-{last:03}"})
    return entries


def _task(folder: Path, entry: Entry, case: Combination) -> Task:
    assert case.loaded is not None
    places = {"folder": folder / entry["folder"], "case_folder": case.loaded.folder}
    task = {key: str(path.absolute()) for key, path in places.items()}
    return task | {"content": case.content, "name": case.loaded.name}


def _note(place: Path, status: str, error: str) -> None:
    (place / _FAILURE).unlink(missing_ok=True)
    if status and _outcome(place).get("status") not in FINISHED:
        text = json.dumps({"status": status, "error": error})
        names.write_atomically(place / _FAILURE, text.encode())


def _outcome(place: Path) -> dict[str, Any]:
    """A case's summary, or what stands in for it. It is empty if the case has not been begun."""
    for name in (_FAILURE, names.SUMMARY):
        with suppress(OSError, ValueError):
            return json.loads((place / name).read_text(encoding="utf-8"))
    return {}


def _outcomes(folder: Path, entries: list[Entry]) -> list[dict[str, Any]]:
    return [
        {"status": "invalid", "error": each["error"]}
        if each["error"]
        else _outcome(folder / each["folder"])
        for each in entries
    ]


def _finish(folder: Path, record: dict[str, Any]) -> None:
    from ...results.sweep_report import write_sweep_report  # Matplotlib takes a while to import.

    write_table(folder, record, _outcomes(folder, record["cases"]))
    write_sweep_report(StoredSweep(folder))
