"""Keep a run's folder current: after each step, at each checkpoint, and at any kind of end."""

import time
from contextlib import suppress
from pathlib import Path

from ..arrays import Array
from ..cases.build import Builder
from ..control.march import Instant
from ..errors import BrokenWrite, InputError, SolveError
from ..results.checkpoint import Checkpoint, CheckpointWriter
from ..results.stored import open_run
from ..results.writer import Writer
from .adaptive_run import AdaptiveRun
from .snapshot import capture
from .stopping import Stopped, all_ranks_failed, describe
from .summary import Status, Summary

_LEAST_INTERVAL = 2.0  # Seconds between checkpoints.
_WORK_PER_CHECKPOINT = 20  # In units of the time that writing one takes.
_SECONDS_PER_NODE = 5e-6  # A guess at that time, until one has been written.


class Recorder:
    """Writes a run's folder, from `start` on. Every method is collective, except `salvage`."""

    def __init__(self, folder: Path, builder: Builder, run: AdaptiveRun, summary: Summary) -> None:
        self._folder, self._builder, self._run, self._summary = folder, builder, run, summary
        self._output = output = builder.loaded.case.output
        self._ranks = run.job.stepper.symbols.ranks
        self._checkpoints = CheckpointWriter(folder, self._ranks)
        self._unsaved: Checkpoint | None = None  # Of the last whole step.
        self._checkpoint_due = 0.0
        every = output.every if output.fields else None
        self._writer = Writer(folder, self._ranks, fields_every=every, frames=output.report)

    def start(self, saved: Checkpoint | None) -> None:
        """Clear the folder, or take it back to a checkpoint."""
        position = None if saved is None else saved.record["files"]
        has_design = "design" in self._summary.conclusions
        self._writer.start(position, self._summary.steps, keeps_design=has_design)
        self._write_summary("running")
        self._plan_checkpoint(_SECONDS_PER_NODE * self._run.job.stepper.space.dim())

    def record(self, instant: Instant, row: dict[str, float]) -> None:
        job, adaptor = self._run.job, self._run.adaptor
        actuator = job.controller.actuator if job.controller else None
        self._writer.write(instant, row, job.stepper, actuator)
        self._summary.add(instant, row)
        if instant.step:
            record = self._summary.memory() | {"files": self._writer.position()}
            arrays: dict[str, Array] = {}
            if self._summary.settled is not None:
                record["settled"], arrays = self._summary.settled.memory()
            self._unsaved = capture(job, self._run.history, instant, record)
            self._unsaved.arrays.update(arrays | (adaptor.memory() if adaptor else {}))
        if self._ranks.any((began := time.monotonic()) >= self._checkpoint_due):
            self.save()
            self._write_summary("running")
            self._plan_checkpoint(time.monotonic() - began)

    def save(self) -> None:
        """Write the checkpoint of the last whole step, unless that is done."""
        if self._unsaved is not None:
            record = self._unsaved.record
            record["inputs"] = self._builder.fingerprints(record["totals"]["time"])
            self._checkpoints.save(self._unsaved)
            self._unsaved = None

    def finish(self, status: Status, error: str = "") -> None:
        self._write_summary(status, error)
        try:
            self._draw()
        except Exception as error:
            error.add_note(f"The results in {self._folder} are whole, but for the report.")
            raise

    def salvage(self, error: BaseException) -> None:
        """Keep what was done, as far as the disk and the other ranks allow."""
        is_stop = isinstance(error, Stopped | KeyboardInterrupt)
        status: Status = "interrupted" if is_stop else "failed"
        if not (all_ranks_failed() and self._salvage_together(error, status)):
            with suppress(OSError):
                self._summary.write(self._folder, status, describe(error))
        resume = "" if isinstance(error, SolveError | InputError) else " Go on with --resume."
        error.add_note(
            f"The {self._summary.steps} steps so far are kept in {self._folder}.{resume}"
        )

    def close(self) -> None:
        self._checkpoints.close()

    def _salvage_together(self, error: BaseException, status: Status) -> bool:
        """False if this rank has lost the others on the way."""
        # The ranks may have failed in different ways, but must all do the same now.
        saves = not self._ranks.any(isinstance(error, BrokenWrite | KeyboardInterrupt))
        # A scheduler that sends SIGTERM will not wait for figures.
        draws = not self._ranks.any(not isinstance(error, SolveError))
        try:
            if saves:
                self.save()
        except Exception:
            if not all_ranks_failed():
                return False
        with suppress(Exception):  # The first error is the one to report.
            self._write_summary(status, describe(error))
            if draws:
                self._draw()
        return True

    def _plan_checkpoint(self, seconds_to_write: float) -> None:
        interval = self._output.checkpoint_seconds
        if interval is None:
            interval = max(_LEAST_INTERVAL, _WORK_PER_CHECKPOINT * seconds_to_write)
        self._checkpoint_due = time.monotonic() + interval

    def _write_summary(self, status: Status, error: str = "") -> None:
        self._ranks.on_root(lambda: self._summary.write(self._folder, status, error))

    def _draw(self) -> None:
        def draw() -> None:
            from ..results.report import write_report  # Matplotlib takes a while to import.

            write_report(open_run(self._folder))

        if self._output.report:
            self._ranks.on_root(draw)
