"""A window in which the search chooses when some steps end."""

import numpy as np

from ...arrays import Array
from ...taping.replay import Dual
from ..goals.limits import PathConstraint
from .rollout import Fields, Stage
from .simulation import Simulation
from .tracking import TrackingProblem

_NUDGE = 1e-4  # Of a step, for the difference that gives the slopes by the end.


class FreeTimeProblem(TrackingProblem):
    """If it ``is_timed``, its last variable is its end."""

    def plan(self, x: Array) -> Array:
        within = self.parameterisation.nearest(x[self.parameterisation.index])
        rows = [stage.settings.values for stage in self.stages(np.r_[within, x[len(within) :]])]
        return np.clip(rows, self.space.low, self.space.high)

    def end(self, x: Array) -> float:
        return float(x[-1]) if self.is_timed else self.times[-1]

    def stages(self, x: Array) -> list[Stage]:
        if not self.is_timed:
            return super().stages(x)
        last = max(int(np.searchsorted(self.times, x[-1] - self.stepper.grid.slack)) - 1, 0)
        return [*super().stages(x)[:last], self._last_stage(x, last, float(x[-1]))]

    def _last_stage(self, x: Array, step: int, end: float) -> Stage:
        start, whole = self.times[step], self.times[step + 1] - self.times[step]
        settings = self.parameterisation.settings(x, step, min((end - start) / whole + 1e-9, 1))
        return Stage(end, self.stepper.grid.length(start, end), settings, is_last=True)

    def observe(self, run: Simulation, index: int, before: Fields, after: Fields) -> None:
        """No derivative is taken by a step's length, so the last step is taken once more."""
        super().observe(run, index, before, after)
        if not self.is_timed or self.times[index + 1] < run.x[-1] - self.stepper.grid.slack:
            return
        end, (start, latest) = run.x[-1], self.times[index : index + 2]
        nudge = _NUDGE * (latest - start) * (1 if end - start < latest - end else -1)
        guess = {name: after[name].values for name in self.stepper.carried}
        other = self.rollout.step(before, self._last_stage(run.x, index, end + nudge), None, guess)
        for name in self.rollout.outputs:
            here = after[name]
            run.by_end[name] = slope = (other[name].values - here.values) / nudge
            slopes = here.widened(run.width) + np.outer(run.last_variable, slope)
            after[name] = Dual(here.values, slopes)

    def allowed(
        self, constraint: PathConstraint, sign: int, x: Array, times: list[float]
    ) -> tuple[Array, Array]:
        allowed, slopes = super().allowed(constraint, sign, x, times)
        if self.is_timed:
            nudge = _NUDGE * min(times[-1] - self.times[0], self.stepper.time_step)
            slopes[-1] = (allowed[-1] - constraint.bound(sign, [times[-1] - nudge])[0]) / nudge
        return allowed, slopes
