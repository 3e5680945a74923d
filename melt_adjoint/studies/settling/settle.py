"""Decide whether a case needs a study before it is recorded, and carry that out."""

import math
import warnings
from collections.abc import Callable

from ...cases.build import Builder, Job, Purpose
from ...cases.discretisation import Discretisation
from ...cases.load import LoadedCase
from ...cases.products import first_sizes
from ...control.decision import WarmStart
from ...physics.domain import Domain
from ..observer import Observer
from .convergence import converge
from .fits import refit
from .levels import Levels
from .planning import LARGE, PlanStudy
from .settled import Settled
from .team import Team, communicators
from .trials import Trials, steered
from .worst_cases import WorstCases


def settle(loaded: LoadedCase, purpose: Purpose, observer: Observer) -> Settled | None:
    """None for a case that is solved as it is given. Collective."""
    case, level = loaded.case, Discretisation.of(loaded.case)
    nodes = math.prod(count * 2**level.halvings + 1 for count in level.cells or ())
    is_batch, is_planned = case.is_batch and purpose == "run", case.plans_whole_run
    is_large = is_planned and nodes >= LARGE and case.is_bound_by_limits and not level.refine
    has_sizes = (
        not first_sizes(case).keys().isdisjoint(case.unknowns if purpose == "fit" else case.inputs)
    )
    if not (case.accuracy or is_batch or is_large or has_sizes):
        return None
    own, between = communicators(nodes, has_tasks=is_batch)
    trials = Trials(loaded, purpose, own)
    team = Team(between, trials)

    def study() -> Settled:
        levels = Levels(trials)
        if purpose == "fit":
            return refit(trials, levels, observer)
        if is_planned:
            return PlanStudy(trials, team, levels, observer).settle()
        settled = converge(trials, levels, observer) if case.accuracy else Settled(levels.given)
        if is_batch:
            cases = WorstCases(loaded, team, settled.discretisation, None, settled.margins)
            cases.survey()
            cases.climb(cases)
            cases.enter(settled)
        return settled

    with warnings.catch_warnings(action="ignore"):  # The run that is recorded gives them.
        return team.lead(study)


def maker(builder: Builder, settled: Settled | None) -> Callable[[Domain], Job]:
    """Makes the job that is recorded, on any mesh."""

    def make(domain: Domain) -> Job:
        job = builder.job(domain)
        if settled is None:
            return job
        if settled.fitted is not None and job.controller is not None:
            job.controller.start_from(WarmStart({"fitted": settled.fitted}))
        return steered(job, settled.schedule, settled.margins, **settled.search)

    return make
