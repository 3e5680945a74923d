"""Apply a stored run's plan again, with smaller cells and shorter steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..cases.build import Builder, Job, Purpose
from ..cases.discretisation import Discretisation
from ..cases.load import LoadedCase, files_in, load_case
from ..cases.products import Product
from ..control.fitting.fitter import Fitter
from ..control.goals.verdict import answers_at_the_end
from ..control.playback import Playback
from ..control.variables.actuator import Actuator
from ..errors import InputError
from ..physics.domain import Domain
from ..physics.records import RecordedFlux
from ..readers.tables import read_table
from ..results import folder as names
from ..results.checkpoint import read_record
from ..results.stored import Columns, StoredRun
from .adaptive_run import AdaptiveRun
from .effort import Effort
from .verdicts import verdict_on


@dataclass(frozen=True)
class Level:
    """How often the cells and the step are halved."""

    cells: int
    step: int


@dataclass(frozen=True)
class ReplayResult:
    """What one replay gave: its history, its verdict and the most nodes that it used."""

    history: Columns
    goal: dict[str, Any] | None
    nodes: int
    answers: dict[str, float]


class Replays:
    """Sizes up and carries out the replays of one stored run."""

    def __init__(self, run: StoredRun) -> None:
        self._run, self._summary = run, run.summary
        self._purpose: Purpose = "fit" if "unknowns" in run.summary else "run"
        self._end = float(run.history["time"][-1])
        case = run.summary["case"]
        is_planned = "evaluations" in run.history
        if not is_planned and any(each["stop"] for each in case.get("events", {}).values()):
            self._end = case["time"]["end"]  # On a finer replay, the event may come later.
        loaded = load_case(case, {"time.end": self._end, "output.probes": []})
        self._loaded = replace(loaded, name=run.summary["name"], folder=_case_folder(run))
        stored = run.summary.get("discretisation")
        self._builder = Builder(
            self._loaded, self._purpose, stored and Discretisation.recalled(stored)
        )
        job = self._builder.job(self._builder.geometry.domain, chooses=False)
        ranks = job.stepper.symbols.ranks
        dimension, has_flow = job.stepper.problem.domain.dimension, self._builder.geometry.has_flow
        self._effort = Effort(dimension, has_flow, job.stepper.solves_per_step)
        self._record = record = ranks.on_root(lambda: read_record(run.folder)[0])
        for key, digest in self._builder.fingerprints(record["totals"]["time"]).items():
            if record["inputs"].get(key) != digest:
                raise InputError(
                    f"{key}: its file has changed since the run. Restore it, or run the case again."
                )
        self._flux = self._amplitudes = None
        if run.control:
            self._flux = read_table(run.folder / names.CONTROL)
            self._amplitudes = self._amplitudes_of(job)

    def nodes(self, level: Level) -> int:
        """At most, or nearly."""
        case, dimension = self._builder.loaded.case, self._summary["mesh"]["dimension"]
        if case.mesh.cells and not case.mesh.refine:
            return int(np.prod([count * 2**level.cells + 1 for count in case.mesh.cells]))
        return self._summary["mesh"]["nodes"] * 2 ** (dimension * level.cells)

    def steps(self, level: Level) -> int:
        return self._summary["totals"]["steps"] * 2**level.step

    def seconds(self, level: Level) -> float:
        return self._effort.seconds(self.nodes(level), self.steps(level))

    def fits(self, level: Level) -> bool:
        return self._effort.fits(self.nodes(level))

    def worst_products(self) -> list[Product]:
        """Those that the run has found to come nearest to its limits, but for the nominal one."""
        found = [
            dict(each["worst"])
            for each in self._summary.get("goal", {}).get("limits", ())
            if "worst" in each
        ]
        return list(dict.fromkeys(Product(each.pop("scenario", None), each) for each in found))

    def unknowns(self, levels: Sequence[Level]) -> list[dict[str, float]]:
        """For each level, the values that a fit there would give its constants, to first order."""
        fitters = [self._fitter(self._builder), *(self._fitter(self._at(each)) for each in levels)]
        fitters[0].adopt(self._record["controller"])
        return [fitters[0].constants(fitters[0].shift_on(other)) for other in fitters[1:]]

    def _fitter(self, builder: Builder) -> Fitter:
        fitter = builder.job(builder.geometry.domain).controller
        assert isinstance(fitter, Fitter)
        return fitter

    def _at(self, level: Level, product: Product | None = None) -> Builder:
        finer = self._builder.discretisation.with_finer_cells(level.cells)
        finer = finer.with_shorter_steps(self._run.history["time"], level.step)
        return Builder(self._loaded, self._purpose, finer, product)

    def replay(
        self, level: Level, reach: Callable[[int, int], object], product: Product | None = None
    ) -> ReplayResult:
        builder = self._at(level, product)
        case = builder.loaded.case
        run = AdaptiveRun(case, builder.geometry, lambda domain: self._job(builder, domain))
        rows = []
        for instant, row in run:
            rows.append(row)
            reach(instant.step, instant.step + instant.remaining)
        history = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        goal, verdict = run.job.goal, None
        if goal is not None and goal.asks and self._purpose == "run":
            verdict = verdict_on(goal, run.history, history)
        nodes = history["nodes"].max() if "nodes" in history else run.job.stepper.space.dim()
        return ReplayResult(history, verdict, int(nodes), answers_at_the_end(history, goal))

    def _job(self, builder: Builder, domain: Domain) -> Job:
        job, history = builder.job(domain, chooses=False), self._run.history
        if job.goal is None or not (job.goal.inputs or self._flux):
            return job
        values = [history[each.COLUMN + each.name][1:] for each in job.goal.inputs]
        ends = history["time"][1:]
        plan = np.reshape(values, (-1, len(ends))).T
        return replace(job, controller=Playback(job.goal, ends, plan, self._flux_on(job)))

    def _flux_on(self, job: Job) -> Callable[[float, float], Array] | None:
        if self._flux is None:
            return None
        problem, amplitudes, ends = job.stepper.problem, self._amplitudes, self._run.history["time"]
        if amplitudes is None:
            sides = [side.number for side in problem.controlled]
            return self._flux.on(problem.domain, sides).record.at_time
        actuator = self._actuator(job)
        return lambda time, step: actuator.flux(amplitudes[ends.searchsorted(time - step / 2) - 1])

    def _amplitudes_of(self, job: Job) -> Array | None:
        """A finer mesh is to get each footprint as it is, and not as the run's mesh blurred it."""
        case, flux = self._loaded.case, self._flux
        assert case.control is not None
        assert isinstance(flux, RecordedFlux)
        if case.control.shape == "field" or case.mesh.refine:
            return None
        actuator = self._actuator(job)
        assert actuator.footprints is not None
        footprints = actuator.at_points(actuator.footprints)
        order = np.lexsort(actuator.points.T[::-1])
        return np.linalg.lstsq(footprints[:, order].T, flux.values.T)[0].T.astype(float)

    def _actuator(self, job: Job) -> Actuator:
        assert self._loaded.case.control is not None
        shape = self._loaded.case.control.shape
        return Actuator(
            job.stepper, shape if isinstance(shape, str) else job.fields(shape, "control.shape")
        )


def _case_folder(run: StoredRun) -> Path:
    """Where the case's files are. The run may have been moved, or may not have said."""
    folders = [(run.folder / run.summary.get("case_folder", "..")), run.folder.parent, Path()]
    files = list(files_in(run.summary["case"]))
    case = load_case(run.summary["case"]).case
    for folder in (folder.resolve() for folder in folders):
        if all(LoadedCase(case, "", folder).path(file).exists() for file in files):
            return folder
    raise InputError(
        f"the case's files ({', '.join(files)}) are no longer in {folders[0].resolve()}. Run "
        "`verify` in the folder that holds them."
    )
