"""Take a case from its start, or from its checkpoint, to its end."""

from contextlib import ExitStack, closing
from pathlib import Path

import firedrake as fd

from ..cases.build import Builder, Purpose
from ..cases.load import LoadedCase
from ..errors import InputError, SolveError
from ..ranks import Ranks
from ..results import folder as names
from ..results.checkpoint import Checkpoint, load_checkpoint
from .adaptive_run import AdaptiveRun
from .conclusions import conclude
from .destination import Destination
from .observer import Observer
from .recorder import Recorder
from .resume import can_resume, refuse_changed_files
from .stopping import Signals
from .study import study
from .summary import Summary


def run_case(
    loaded: LoadedCase, destination: Destination, observer: Observer, purpose: Purpose = "run"
) -> Summary:
    """Collective. Call it within `ending_all_ranks`."""
    ranks, folder = Ranks(fd.COMM_WORLD), destination.folder
    with study(observer) as warnings, ExitStack() as lock:
        ranks.on_root(destination.check)
        ranks.on_root(lambda: bool(lock.enter_context(names.claim(folder))))
        saved = None
        if destination.resume:
            if ranks.on_root(lambda: can_resume(folder, loaded.resolved())):
                saved = load_checkpoint(folder)
            else:
                observer.say(
                    f"There is no checkpoint in {folder} yet, so the run starts from the beginning."
                )
        if (
            saved
            and (other := "fit" if "fitted" in saved.record["controller"] else "run") != purpose
        ):
            raise InputError(f"--resume: {folder} was begun by `{other}`. Go on with that.")
        loop = _Loop(builder := Builder(loaded, purpose), folder, warnings, saved)
        for line in builder.understood():
            observer.say(line)
        if saved is None:
            ranks.on_root(lambda: destination.check(builder.files))
        # Only now that all input has passed is anything in the folder touched.
        with Signals(ranks, observer) as signals:
            loop.go(signals, observer)
    return loop.summary


class _Loop:
    """Making one checks all the input, and writes nothing."""

    def __init__(
        self, builder: Builder, folder: Path, warnings: list[str], saved: Checkpoint | None
    ) -> None:
        self._loaded, self._folder, self._saved = builder.loaded, folder, saved
        self._course = course = AdaptiveRun(
            builder.loaded.case, builder.geometry, builder.job, saved
        )
        self.summary = Summary(builder.loaded, folder, course.job.stepper, warnings)
        if saved is not None:
            reached = saved.record["totals"]["time"]
            refuse_changed_files(saved.record["inputs"], builder.fingerprints(reached))
            self.summary.recall(saved.record)
        self._recorder = Recorder(folder, builder, course, self.summary)

    def go(self, signals: Signals, observer: Observer) -> None:
        summary, course, earlier = self.summary, self._course, self.summary.solve_seconds
        course.before_solve = signals.stop_if_asked
        with closing(self._recorder) as recorder:
            recorder.start(self._saved)
            try:
                last_step = summary.steps + course.steps  # A run for the least time ends sooner.
                with observer.progress(summary.name, summary.steps, last_step) as reach:
                    for instant, row in course:
                        summary.solve_seconds = earlier + course.seconds
                        recorder.record(instant, row)
                        reach(instant.step, instant.step + instant.remaining)
                        signals.stop_if_asked()
                recorder.save()
                status, failure = conclude(
                    self._loaded, course.job, course.history, summary, self._folder
                )
            except BaseException as error:
                recorder.salvage(error)
                raise
            recorder.finish(status, failure)
        signals.stop_if_asked()  # A script must not go on after a Ctrl-C during the drawing.
        observer.finished(summary.content(status), self._folder)
        if failure:
            raise SolveError(failure)
