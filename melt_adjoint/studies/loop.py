"""Take a case from its start, or from its checkpoint, to its end."""

import time
from contextlib import ExitStack, closing
from pathlib import Path
from warnings import simplefilter

import firedrake as fd

from ..cases.build import Builder, Purpose
from ..cases.load import LoadedCase
from ..errors import InputError, ObtuseMeshWarning, SolveError
from ..ranks import Ranks
from ..results import folder as names
from ..results.checkpoint import Checkpoint, load_checkpoint
from ..steps.given.checks import warn_of_obtuse_cells
from .adaptive_run import AdaptiveRun
from .conclusions import conclude
from .design.study import find_design
from .destination import Destination
from .observer import Observer
from .recorder import Recorder
from .resume import can_resume, refuse_changed_files
from .settling.settle import maker, settle
from .settling.settled import Settled
from .stopping import Signals
from .study import study
from .summary import Summary


def run_case(
    loaded: LoadedCase, destination: Destination, observer: Observer, purpose: Purpose = "run"
) -> None:
    """Collective. Call it within `ending_all_ranks`."""
    ranks, folder = Ranks(fd.COMM_WORLD), destination.folder
    with study(observer) as warnings, ExitStack() as lock:
        ranks.on_root(destination.check)
        ranks.on_root(lambda: lock.enter_context(names.claim(folder)))
        design = find_design(loaded, destination, observer) if loaded.case.design else None
        loaded = design.loaded if design else loaded
        resumes = destination.resume and not (design and design.is_new)
        saved = _checkpoint(loaded, folder, observer, purpose) if resumes else None
        began = time.perf_counter()
        if saved is None:
            settled = (
                design.settled if design and design.is_new else settle(loaded, purpose, observer)
            )
        else:
            stored = saved.record.get("settled")
            settled = stored and Settled.recalled(stored, saved.arrays)
        builder = Builder(loaded, purpose, settled.discretisation if settled else None)
        as_read = builder.geometry.as_read
        if (
            builder.geometry.is_moved
        ):  # The script's own mesh is Gmsh's, which is not the user's to mend.
            simplefilter("ignore", ObtuseMeshWarning)
        elif as_read and builder.discretisation.halvings > (loaded.case.mesh.halvings or 0):
            # Halving makes some of a sound mesh's edges obtuse, so only the user's own is judged.
            warn_of_obtuse_cells(as_read, ranks)
            simplefilter("ignore", ObtuseMeshWarning)
        seconds = time.perf_counter() - began
        run = AdaptiveRun(builder.loaded.case, builder.geometry, maker(builder, settled), saved)
        summary = Summary(loaded, folder, run.job.stepper, warnings, settled)
        summary.solve_seconds = seconds if settled else 0.0
        if design is not None:
            summary.take_design(design.findings)
        if saved is not None:
            reached = saved.record["totals"]["time"]
            refuse_changed_files(saved.record["inputs"], builder.fingerprints(reached))
            summary.recall(saved.record)
        for line in builder.understood():
            observer.say(line)
        if saved is None and design is None:
            ranks.on_root(lambda: destination.check(builder.files))

        # Only now that all input has passed is anything in the folder touched.
        with Signals(ranks, observer) as signals:
            with closing(Recorder(folder, builder, run, summary)) as recorder:
                recorder.start(saved)
                try:
                    _step_to_the_end(run, summary, recorder, signals, observer)
                    status, failure = conclude(loaded, run, summary, folder)
                except BaseException as error:
                    recorder.salvage(error)
                    raise
                recorder.finish(status, failure)
            signals.stop_if_asked()  # A script must not go on after a Ctrl-C during the drawing.
        observer.finished(summary.content(status), folder)
        if failure:
            raise SolveError(failure)


def _checkpoint(
    loaded: LoadedCase, folder: Path, observer: Observer, purpose: Purpose
) -> Checkpoint | None:
    """The one to resume from, if there is any yet."""
    if not Ranks(fd.COMM_WORLD).on_root(lambda: can_resume(folder, loaded.resolved())):
        observer.say(
            f"There is no checkpoint in {folder} yet, so the run starts from the beginning."
        )
        return None
    saved = load_checkpoint(folder)
    if (other := "fit" if "fitted" in saved.record["controller"] else "run") != purpose:
        raise InputError(f"--resume: {folder} was begun by `{other}`. Go on with that.")
    if saved.record["case"]["time"]["end"] == loaded.case.time.end:
        return saved
    if loaded.case.time.periodic:
        observer.say("Another time.end makes another cycle, so the run starts again.")
        return None
    if "settled" in saved.record:
        observer.say("What was checked holds only up to the old time.end, so the run starts again.")
        return None
    return saved


def _step_to_the_end(
    run: AdaptiveRun, summary: Summary, recorder: Recorder, signals: Signals, observer: Observer
) -> None:
    run.before_solve, earlier = signals.stop_if_asked, summary.solve_seconds
    last_step = summary.steps + run.steps  # A run for the least time ends sooner.
    with observer.progress(summary.name, summary.steps, last_step) as reach:
        for instant, row in run:
            summary.solve_seconds = earlier + run.seconds
            recorder.record(instant, row)
            reach(instant.step, instant.step + instant.remaining)
            signals.stop_if_asked()
    recorder.save()
