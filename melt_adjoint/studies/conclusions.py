"""Judge a run that has reached its end, and keep what a fit has found."""

import io
from pathlib import Path
from warnings import warn

import numpy as np

from ..cases.discretisation import Discretisation
from ..cases.fitted import fitted_case
from ..cases.load import LoadedCase
from ..control.fitting.fitter import Fitter
from ..control.goals.goal import Goal
from ..control.goals.verdict import answers_at_the_end, has_failed, or_none
from ..errors import SolveWarning
from ..optimisers.taylor import unseen_message
from ..results import folder as names
from ..results.answers import AnswersText
from ..results.sentences import VerdictText
from ..results.stages import stages_table
from ..results.stored import Columns, read_columns
from .adaptive_run import AdaptiveRun
from .settling.fits import errors_of
from .settling.trials import Trials
from .summary import Status, Summary
from .verdicts import verdict_on, with_the_worst


def conclude(
    loaded: LoadedCase, run: AdaptiveRun, summary: Summary, folder: Path
) -> tuple[Status, str]:
    """The run's status, and why that is not "done". Collective."""
    job, settled = run.job, summary.settled
    goal, ranks = job.goal, job.stepper.symbols.ranks
    columns = ranks.on_root(lambda: read_columns(folder / names.HISTORY))
    _keep_answers(goal, columns, summary)
    if any(each.stages or each.hold for each in loaded.case.inputs.values()):
        table = stages_table(columns, list(loaded.case.inputs))
        ranks.on_root(lambda: names.write_atomically(folder / names.STAGES, table))
    if missed := _keep_design(columns, summary):
        return "missed", missed
    mend = "Try a higher control.cost or solver.tolerance."
    if isinstance(job.controller, Fitter):
        _keep_findings(loaded, job.controller, summary, folder)
        mend = "Give the unknowns bounds, or starts that are nearer."
    elif goal is not None and goal.asks:
        found = verdict_on(goal, run.history, columns)
        summary.conclusions["goal"] = with_the_worst(found, settled.worst) if settled else found
        for key in settled.search.get("unseen_inputs", ()) if settled else ():
            warn(unseen_message(key), SolveWarning, stacklevel=2)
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


def _keep_answers(goal: Goal | None, columns: Columns, summary: Summary) -> None:
    answers, settled = {}, summary.settled
    for name, value in answers_at_the_end(columns, goal).items():
        answers[name] = {"value": or_none(value), "error": settled and settled.errors.get(name)}
        if settled is not None and name in settled.spans:
            answers[name]["min"], answers[name]["max"] = settled.spans[name]
    summary.conclusions |= {"answers": answers, "checked": settled.checked if settled else {}}
    for doubt in AnswersText(summary.content()).doubts():
        warn(doubt, SolveWarning, stacklevel=2)


def _keep_design(columns: Columns, summary: Summary) -> str:
    """Note what it has made least. Returns why it has missed its goal, if an event has not come."""
    if (design := summary.conclusions.get("design")) is None or (name := design["of"]) is None:
        return ""
    answers, events = summary.conclusions["answers"], summary.case["events"]
    if name not in answers:
        value = columns[name].max() if name == "temperature_max" else columns[name][-1]
        answers[name] = {"value": float(value), "error": None}
    design["value"] = answers[name]["value"]
    due = [n for n, event in events.items() if n == name or (name == "time" and event["stop"])]
    if design["sense"] < 0 or not due or any(answers[n]["value"] is not None for n in due):
        return ""
    design["value"] = None
    return (
        f"the goal was not met: with the best design that was found, {due[0]} has not come by "
        f"time.end = {summary.case['time']['end']:g}. Raise that, or design.share."
    )


def _keep_findings(loaded: LoadedCase, fitter: Fitter, summary: Summary, folder: Path) -> None:
    level = summary.settled.discretisation if summary.settled else Discretisation.of(loaded.case)
    trials = Trials(loaded, "fit", fitter.stepper.symbols.ranks.comm)
    findings = fitter.findings(errors_of(fitter, trials, level))
    summary.conclusions |= findings.summary()
    for doubt in findings.doubts():
        warn(doubt, SolveWarning, stacklevel=2)
    unknowns = summary.conclusions["unknowns"]
    constants = {name: found["value"] for name, found in unknowns.items() if "time" not in found}
    for name in constants:
        summary.conclusions["answers"][name]["error"] = unknowns[name].get("discretisation_error")

    def keep() -> None:
        table, header = io.BytesIO(), "series,time,measured,model"
        np.savetxt(table, findings.readings(), "%.12g", ",", header=header, comments="")
        names.write_atomically(folder / names.MEASURED, table.getvalue())
        # A resumed fit has the same values, and its user may have added to the file since.
        if not (folder / names.FITTED).exists():
            case = fitted_case(loaded, constants, names.SCHEDULE, folder)
            names.write_atomically(folder / names.FITTED, case.encode())

    fitter.stepper.symbols.ranks.on_root(keep)
