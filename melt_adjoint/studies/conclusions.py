"""Judge a run that has reached its end, and keep what a fit has found."""

import io
from pathlib import Path
from warnings import warn

import firedrake as fd
import numpy as np

from ..arrays import write
from ..cases.build import Job
from ..cases.fitted import fitted_case
from ..cases.load import LoadedCase
from ..control.fitting.fitter import Fitter
from ..control.goals.goal import Goal
from ..control.goals.verdict import Entry, has_failed, judge
from ..errors import SolveWarning
from ..results import folder as names
from ..results.history import History
from ..results.sentences import VerdictText
from ..results.stored import Columns, read_columns
from .summary import Status, Summary


def conclude(
    loaded: LoadedCase, job: Job, history: History, summary: Summary, folder: Path
) -> tuple[Status, str]:
    """The run's status, and why that is not "done". Collective."""
    goal, ranks = job.goal, job.stepper.symbols.ranks
    mend = "Try a higher control.cost or solver.tolerance."
    if isinstance(job.controller, Fitter):
        _keep_findings(loaded, job.controller, summary, folder)
        mend = "Give the unknowns bounds, or starts that are nearer."
    elif goal is not None:
        columns = ranks.on_root(lambda: read_columns(folder / names.HISTORY))
        summary.conclusions["goal"] = verdict_on(goal, history, columns)
        verdict = VerdictText(summary.content())
        for miss in verdict.misses():
            warn(miss, SolveWarning, stacklevel=2)
        if goal.is_strict and has_failed(summary.conclusions["goal"]):
            return "missed", verdict.failure()
        if goal.is_strict:
            mend = "Give the inputs bounds, or try a higher solver.tolerance."
        if summary.totals.get("failed_trials"):
            mend = "Steps failed in its trials: try a shorter time.step, or narrower bounds."
    if failures := summary.totals.get("unconverged"):
        return "unconverged", (
            f"the optimiser did not converge at {failures} of {summary.steps} instants, "
            f"which {folder / names.HISTORY} marks. {mend}"
        )
    return "done", ""


def verdict_on(goal: Goal, history: History, columns: Columns) -> Entry:
    stepper, balance = goal.stepper, history.balance
    assert balance is not None
    start = stepper.state_of(0.0, write(fd.Function(stepper.space), balance.start))
    return judge(goal, columns, start, history.tallies, balance.moved)


def _keep_findings(loaded: LoadedCase, fitter: Fitter, summary: Summary, folder: Path) -> None:
    findings = fitter.findings()
    summary.conclusions |= findings.summary()
    for doubt in findings.doubts():
        warn(doubt, SolveWarning, stacklevel=2)
    unknowns = summary.conclusions["unknowns"]
    constants = {name: found["value"] for name, found in unknowns.items() if "time" not in found}

    def keep() -> None:
        table, header = io.BytesIO(), "series,time,measured,model"
        np.savetxt(table, findings.readings(), "%.12g", ",", header=header, comments="")
        names.write_atomically(folder / names.MEASURED, table.getvalue())
        # A resumed fit has the same values, and its user may have added to the file since.
        if not (folder / names.FITTED).exists():
            case = fitted_case(loaded, constants, names.SCHEDULE, folder)
            names.write_atomically(folder / names.FITTED, case.encode())

    fitter.stepper.symbols.ranks.on_root(keep)
