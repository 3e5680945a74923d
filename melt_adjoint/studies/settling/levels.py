"""The ever finer cells and steps that a run climbs through, and when that would take too long."""

from dataclasses import replace

import numpy as np

from ...cases.discretisation import Discretisation
from ...steps.times import TimeGrid
from ..effort import Effort
from .instants import fixed_instants
from .trials import Trials

#: By dimension, the rough seconds that the work of one level may take.
_PATIENCE = {1: 40.0, 2: 200.0, 3: 600.0}
_FOR_A_SEARCH = 3  # Times as long.
_CHEAP_CELLS = 1000  # Up to so many, a step in 1D takes as long as with one.
_MOST_SHARPENINGS = 6
MOST_MESHINGS = 30  # Of a script, on the way to its best sizes.


class Levels:
    """In 1D each level has four times the cells, which suits steps of second order."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self._case = trials, trials.loaded.case
        given = Discretisation.of(self._case)
        #: The times at which a step ends on every level.
        self.fixed = fixed_instants(self._case, {}) if self._case.accuracy else []
        self.given = replace(given, instants=tuple(self.fixed)) if self.fixed else given
        builder, job = trials.job(self.given)
        if self._case.accuracy and self._case.parameters:
            self.fixed = fixed_instants(self._case, builder.tables)
            self.given = replace(given, instants=tuple(self.fixed))
        self._nodes, self.dimension = job.stepper.space.dim(), job.stepper.problem.domain.dimension
        self._effort = Effort(
            self.dimension, builder.geometry.has_flow, job.stepper.solves_per_step
        )
        #: By what share the error falls from one level to the next, as a rule.
        self.fall = 1 / 3 if self.dimension == 1 and job.stepper.solves_per_step > 1 else 1 / 2

    def first(self, runs: float = 1.0) -> Discretisation:
        """The coarsest that sees all the data, if so many runs of the next are affordable."""
        level, end = self.given, self._case.time.end
        for _ in range(_MOST_SHARPENINGS):
            needs_cells, needs_steps = self._trials.unresolved(level)
            finer = level.with_finer_cells() if needs_cells else level
            finer = replace(finer, step=finer.step / 4) if needs_steps else finer
            if finer == level or not self.is_affordable(self.finer(finer), end, 4 * runs):
                break
            level = finer
        return level

    def finer(self, level: Discretisation) -> Discretisation:
        is_cheap = self.dimension == 1 and self.nodes(level) * 4 < _CHEAP_CELLS
        return self.shorter(level).with_finer_cells(1 + is_cheap)

    def shorter(self, level: Discretisation, halvings: int = 1) -> Discretisation:
        last = min(max(level.instants, default=0.0), self._case.time.end)
        if not last:
            return replace(level, step=level.step / 2**halvings)
        times = np.array(TimeGrid(level.step, level.instants).times(0.0, last))
        return level.with_shorter_steps(times, halvings)

    def nodes(self, level: Discretisation) -> int:
        if level.cells:
            return int(np.prod([count * 2**level.halvings + 1 for count in level.cells]))
        return self._nodes * 2 ** (self.dimension * (level.halvings - self.given.halvings))

    def steps(self, level: Discretisation, end: float) -> int:
        return TimeGrid(level.step, level.instants).count(0.0, end)

    def seconds(self, level: Discretisation, end: float) -> float:
        """Of one run. Refinement at the front is taken to add a row of cells for each halving."""
        nodes = self.nodes(level) * 2 ** ((self.dimension - 1) * level.refine)
        return self._effort.seconds(nodes, self.steps(level, end))

    def is_affordable(self, level: Discretisation, end: float, runs: float = 1.0) -> bool:
        """It goes by an estimate and not by the clock, so that a case always gives the same."""
        patience = _PATIENCE[self.dimension] * (_FOR_A_SEARCH if runs > 1 else 1)
        is_quick = runs * self.seconds(level, end) < patience
        return is_quick and self._effort.fits(self.nodes(level))
