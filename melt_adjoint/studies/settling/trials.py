"""Runs and searches that leave nothing behind, on any cells and steps and for any product."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ...arrays import Array, read, write
from ...cases.build import Builder, Job, Purpose
from ...cases.dimensions import is_temperature
from ...cases.discretisation import Discretisation
from ...cases.load import LoadedCase
from ...cases.products import Product, numbers_of, ranges_of, size_names
from ...control.goals.limits import Margins, side
from ...control.goals.verdict import answers_at_the_end, excesses
from ...control.receding_horizon import RecedingHorizon
from ...control.schedule import Schedule
from ...control.scheduler import Scheduler
from ...control.shooting.follower import Follower
from ...control.shooting.stage import Stage
from ...errors import CoarseMeshWarning, InputError, LongStepWarning, SolveError
from ...physics.domain import Domain
from ...results.accuracy import FIGURES
from ..adaptive_run import AdaptiveRun
from ..verdicts import verdict_on
from .outcome import Outcome
from .pacing import Roughness

_JOBS_KEPT = 24
_NODES_KEPT = 300_000  # In all the jobs but the latest few.
_NEAR_NOTHING = 1e-2  # Of its greatest size in the run. A smaller answer is judged as this large.
#: Where, in a run, the temperatures of equipment and of a cycle are held besides the end.
_ON_THE_WAY = np.array([0.25, 0.5, 0.75])


class Trials:
    """Makes each job once. Products that differ in no size share one, at their own values."""

    def __init__(self, loaded: LoadedCase, purpose: Purpose, comm: MPI.Comm) -> None:
        self.loaded, self._purpose, self._comm = loaded, purpose, comm
        self._jobs: dict[tuple[Discretisation, Product], tuple[Builder, Job]] = {}
        self._followers: dict[tuple[Discretisation, Product, bool], Follower] = {}
        self._cases = {n: loaded.in_scenario(n).case for n in (None, *loaded.case.scenarios)}
        self._sizes = {name: size_names(case) for name, case in self._cases.items()}
        self._case = loaded.resolved()

    def job(self, level: Discretisation, product: Product = Product()) -> tuple[Builder, Job]:  # noqa: B008
        case, given = self._cases[product.scenario], product.parameters
        own = {n: v for n, v in given.items() if n in self._sizes[product.scenario] or level.refine}
        if (found := self._jobs.pop(key := (level, Product(product.scenario, own)), None)) is None:
            self._make_room()
            builder = Builder(self.loaded, self._purpose, level, key[1], self._comm, narrows=True)
            found = builder, builder.job(builder.geometry.domain)
        self._jobs[key], values = found, numbers_of(case) | dict(given)
        for name in ranges_of(case):
            write(found[1].fields.names[name], values[name])
        return found

    def sizes_in(self, schedule: Schedule | None) -> dict[str, float]:
        """Those that a plan has chosen."""
        row = () if schedule is None else schedule.settings[0].tolist()
        pairs = zip(self.loaded.case.inputs, row, strict=False)
        return {
            name: value for name, value in pairs if any(name in s for s in self._sizes.values())
        }

    def standing(self, level: Discretisation, schedule: Schedule | None) -> Discretisation:
        """With its mesh at a plan's sizes."""
        return level.at(sizes) if (sizes := self.sizes_in(schedule)) else level

    def _make_room(self) -> None:
        while len(self._jobs) > 3:
            nodes = sum(job.stepper.space.dim() for _, job in self._jobs.values())
            if len(self._jobs) < _JOBS_KEPT and nodes < _NODES_KEPT:
                return
            stepper = self._jobs.pop(next(iter(self._jobs)))[1].stepper
            self._followers = {k: f for k, f in self._followers.items() if f.stepper is not stepper}

    def unresolved(self, level: Discretisation) -> tuple[bool, bool]:
        """Whether the data vary within a cell, and whether within a step."""
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            stepper = self.job(level)[1].stepper
            stepper.check(
                stepper.initial_state(), stepper.grid.times(0.0, self.loaded.case.time.end)
            )
        kinds = {each.category for each in heard}
        return CoarseMeshWarning in kinds, LongStepWarning in kinds

    def run(
        self,
        level: Discretisation,
        product: Product,
        schedule: Schedule | None,
        margins: Margins | None = None,
    ) -> Outcome:
        """A schedule is played back. Without one, any controller decides for itself."""
        with _quietly(product):
            builder, job = self.job(self.standing(level, schedule), product)

            def make(domain: Domain) -> Job:
                made = job if domain is builder.geometry.domain else builder.job(domain)
                return steered(made, schedule, margins or {})

            run = AdaptiveRun(builder.loaded.case, builder.geometry, make)
            rows, steps, roughness, span = [], [], Roughness(), (math.inf, -math.inf)
            for instant, row in run:
                ranks, temperature = run.job.stepper.symbols.ranks, read(instant.state.temperature)
                span = min(span[0], ranks.min(temperature)), max(span[1], row["temperature_max"])
                rows.append(row)
                roughness.add(run.job.stepper, instant.state)
                if instant.step and isinstance(run.job.controller, RecedingHorizon):
                    steps.append(run.job.controller.applied())
            history = {name: np.array([row[name] for row in rows]) for name in rows[0]}
            outcome = self._outcome(run, history, span[1] - span[0], roughness.by_step())
            return replace(outcome, applied=Schedule.joined(steps)) if steps else outcome

    def _outcome(
        self, run: AdaptiveRun, history: dict[str, Array], span: float, roughness: Array
    ) -> Outcome:
        goal, over, limits = run.job.goal, {}, {}
        answers = answers_at_the_end(history, goal)
        if goal is not None and goal.asks and self._purpose == "run":
            verdict = verdict_on(goal, run.history, history)
            limits = {f"{each['key']}.{each['side']}": each for each in verdict["limits"]}
            over = {
                f"{constraint.key}.{side(sign)}": excess
                for constraint, sign, _, excess, _ in excesses(goal, history, run.history.tallies)
            }
        problem, times = run.job.stepper.problem, history["time"]
        # Each figure, with the answer or the column that it is a value of.
        found = {name: (name, value) for name, value in answers.items()}
        if len(answers) == 1 and not (goal and (goal.is_timed or goal.catalogue.stops)):
            probes = [name for name in history if re.fullmatch(r"temperature_\d+", name)]
            followed = [*problem.circuit.temperatures]
            for name in (*FIGURES, *probes, *followed):
                found[name] = name, float(history[name][-1])
            for name in (*followed, *probes, "temperature_max") if problem.periodic else followed:
                for time in times[-1] * _ON_THE_WAY:
                    found[f"{name} at t = {time:g}"] = name, np.interp(time, times, history[name])
        figures, sizes = {key: value for key, (_, value) in found.items()}, {}
        for key, (name, value) in found.items():
            most = np.nanmax(np.abs(np.r_[0, history.get(name, ())]))
            sizes[key] = max(abs(value), _NEAR_NOTHING * most)
            if is_temperature(self._case, name):
                sizes[key] = span / 2 if problem.periodic else span
        return Outcome(
            history["time"],
            over,
            answers,
            figures,
            sizes,
            limits,
            roughness,
            float(history["temperature_max"].max()),
        )

    def followed(
        self,
        level: Discretisation,
        product: Product,
        margins: Margins,
        plan: tuple[Sequence[float], Sequence[Stage], bool],
        method: str,
        *arguments: Any,
    ) -> Any:
        """What a method of the product's `Follower` gives, under a plan's stages."""
        times, stages, is_coarse = plan
        with _quietly(product):
            scheduler = self.scheduler(level, margins, product)
            for each, value in zip(scheduler.goal.inputs, stages[0].settings.values, strict=False):
                write(each.value, value)
            if (key := (level, product, is_coarse)) not in self._followers:
                self._followers[key] = scheduler.follower(is_coarse=is_coarse)
            (follower := self._followers[key]).follow(times, stages)
            return getattr(follower, method)(*arguments)

    def scheduler(
        self,
        level: Discretisation,
        margins: Margins,
        product: Product = Product(),  # noqa: B008
    ) -> Scheduler:
        scheduler = self.job(level, product)[1].controller
        assert isinstance(scheduler, Scheduler)
        scheduler.goal.keep_margins(margins)
        return scheduler


def steered(job: Job, schedule: Schedule | None, margins: Margins, **search: Any) -> Job:
    """The job, under a schedule and what its ``search`` found; or else deciding with margins."""
    if not isinstance(controller := job.controller, RecedingHorizon):
        return job
    if schedule is None:
        controller.goal.keep_margins(margins)
        return job
    return replace(job, controller=controller.playback(schedule, **search))


@contextmanager
def _quietly(product: Product) -> Iterator[None]:
    """The run that is recorded gives the warnings. An error says which product it is of."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, SolveError) as error:
        if product == Product():
            raise
        kind = InputError if isinstance(error, InputError) else SolveError
        raise kind(f"{product}: {error}") from None
