"""Show a study's progress, warnings and failure to whoever typed the command."""

import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..results.accuracy import AccuracyText
from ..results.folder import DESIGN, DESIGN_SEARCH, FITTED, REPORT, STAGES, VERIFIED
from ..results.sentences import verdict_of
from ..studies.observer import Observer
from ..studies.stopping import PATIENCE, is_parallel
from .console import complain, is_speaker, launcher_rank, say
from .failures import explain

_SECONDS_BETWEEN_LINES = 30.0


class Terminal(Observer):
    """The command's observer. ``where`` goes in front of the cause of a failure."""

    def __init__(self, where: str) -> None:
        self._where = where

    def say(self, message: str) -> None:
        say(message)

    def warn(self, warning: warnings.WarningMessage) -> None:
        complain(f"warning: {warning.message}")

    @contextmanager
    def progress(
        self, name: str, done: int, total: int, unit: str = "steps"
    ) -> Iterator[Callable[[int, int], object]]:
        if not (is_speaker() and sys.stderr.isatty()):
            yield _ProgressLines(name, unit).reach
            return
        with tqdm(total=total, initial=done, desc=name, unit=unit[:-1], mininterval=0.5) as bar:

            def reach(step: int, total: int) -> None:
                bar.total = total
                bar.update(step - bar.n)

            yield reach

    def refining(self, nodes: int, steps: int) -> None:
        if is_speaker():
            complain(f"Refining to {nodes:,} nodes and {steps:,} steps.")

    def finished(self, summary: dict[str, Any], folder: Path) -> None:
        totals = summary["totals"]
        say(f"Solved {totals['steps']} steps in {summary['solve_seconds']:.1f} s.")
        cost = f", summed cost {totals['cost']:.4g}" if totals.get("cost") else ""
        when = "Steady" if summary["case"]["time"].get("steady") else f"At t = {totals['time']:g}"
        say(f"{when}: liquid volume {totals['liquid_volume']:.4g}{cost}.")
        for note in summary["notes"]:
            say(note)
        headline, lines = verdict_of(summary)
        if "unknowns" in summary:
            headline = f"The fit is in {folder / FITTED}:"
        say("\n  ".join([headline, *lines]))
        if "design" in summary:
            drawn = [
                name for name in DESIGN if name.startswith("design") and (folder / name).exists()
            ]
            say(f"The design is in {folder}: {', '.join(n for n in drawn if n != DESIGN_SEARCH)}")
        if (folder / STAGES).exists():
            say(f"The programme is in {folder / STAGES}")
        report = f"; open {folder / REPORT}" * summary["case"]["output"]["report"]
        say(f"Results are in {folder}{report}")

    def verified(self, accuracy: AccuracyText, folder: Path) -> None:
        say("\n  ".join([accuracy.headline, *accuracy.lines()]))
        say(f"These findings are in {folder / VERIFIED} and {folder / REPORT}")

    def stopping(self) -> None:
        # Python's own handler would wait for a solve in C to return.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def failed(self, error: BaseException) -> int:
        """Report a failure that has not ended the other ranks, and return the exit status."""
        if not is_speaker() and not is_parallel():
            # Before MPI starts, no rank can ask the others. If the first has failed too, it
            # speaks, and the launcher ends this one.
            time.sleep(PATIENCE)
            return self.failed_alone(error)
        message, status = explain(error, self._where)
        complain(message)
        return status

    def failed_alone(self, error: BaseException) -> int:
        message, status = explain(error, self._where)
        print(f"rank {launcher_rank()}: {message}", file=sys.stderr, flush=True)
        return status


class _ProgressLines:
    """Progress as a line now and then, for a log file, which would keep every frame of a bar."""

    def __init__(self, name: str, unit: str) -> None:
        self._name, self._unit = name, unit
        self._began = self._written = time.monotonic()

    def reach(self, step: int, total: int) -> None:
        now = time.monotonic()
        if step == total or now - self._written >= _SECONDS_BETWEEN_LINES:
            self._written = now
            elapsed = tqdm.format_interval(now - self._began)
            complain(f"{self._name}: {step}/{total} {self._unit} after {elapsed}")
