"""First guesses for a plan, from a few plain runs: constant settings, and two in turn.

A search by slopes ends at the minimum nearest to its start. These runs look over the whole range.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...errors import SolveError
from ...optimisers.program import Deadline
from ..goals.limits import TOLERANCE
from .planning import WIDE, PlanningProblem

#: For an input with far too wide bounds, in units of what would melt the body.
_LADDER = 4.0 ** np.arange(-1, 5)
_BISECTIONS = 5
_MENDABLE = 1.0  # A limit on the way that is broken by its whole range still guides a search.


@dataclass(frozen=True)
class Guess:
    """A row of settings for each step or fewer, and how a run of it went."""

    plan: Array
    end: float
    #: How far it breaks the limits on the way, and those at the end.
    on_the_way: float
    at_the_end: float
    value: float

    @property
    def arrives(self) -> bool:
        return self.at_the_end <= TOLERANCE

    def rank(self, mendable: float) -> tuple[float, ...]:
        excess = self.on_the_way * (self.on_the_way > mendable)
        return excess + self.at_the_end * (not self.arrives), self.value


class Scout:
    """Tries guesses on the problem of a whole window."""

    def __init__(self, problem: PlanningProblem, deadline: Deadline) -> None:
        self._problem, self._deadline, self._groups = problem, deadline, problem.space.groups
        self._low, self._high, self._middle = (
            np.array([getattr(group, name) for group in self._groups])
            for name in ("low", "high", "first_guess")
        )
        self._is_wide = np.zeros(len(self._groups), dtype=bool)
        #: By group: where it brings no heat, whether more of it heats, and how much would melt all.
        self._rest = np.clip(0, self._low, self._high)
        self._ways, self._amounts = np.ones(len(self._groups)), self._high - self._low
        with suppress(SolveError):
            self._survey()

    def guesses(self) -> list[Guess]:
        """The most promising first. There are none if no step could be taken."""
        constants = list(self._constants())
        if not constants:
            return []
        if self._problem.goal.is_for_time:
            # From too soon, a search finds the first time that will do; from too late, any.
            return [min(constants, key=lambda guess: guess.rank(_MENDABLE))]
        best = min(constants, key=lambda guess: guess.rank(TOLERANCE))
        arrivals = [guess for guess in constants if guess.arrives]
        if not (arrivals and self._problem.saves_by_waiting):
            return [best]
        strongest = [each for each in arrivals if each.on_the_way <= _MENDABLE][-1:] or arrivals[:1]
        found = [best, *self._in_turn(strongest[0])]
        return sorted(found, key=lambda guess: guess.rank(_MENDABLE))

    def _survey(self) -> None:
        """Far too wide bounds have an absurd middle, so the first run is as near to 0 as may be."""
        self._slopes_at(self._rest)
        span = self._high - self._low
        self._is_wide = (span > WIDE * self._amounts) | (span == np.inf)
        if self._is_wide.any() or len(self._groups) > 1:
            self._slopes_at(np.where(self._is_wide, self._rest, self._middle))
        usual = np.maximum(np.abs(self._rest), 1)
        self._amounts = np.where(np.isfinite(self._amounts), self._amounts, usual)
        self._middle = np.where(self._is_wide, self._rest, self._middle)

    def _slopes_at(self, levels: Array) -> None:
        problem, volumes = self._problem, self._problem.stepper.volumes
        run = problem.simulate(problem.variables(self._row(levels), math.inf), problem.shifts)
        heats, self._amounts = problem.heat_slopes(run)
        self._ways, first = np.sign(heats), run.first["enthalpy"]
        gained = problem.ranks.dot(volumes, first.values - problem.first_enthalpy(run))
        slopes = problem.ranks.total(first.widened(run.width) @ volumes)
        # Each group does its share of stopping the first step's heat.
        shares = np.divide(gained, slopes, out=0 * slopes, where=slopes != 0)
        shares /= max(np.count_nonzero(slopes), 1)
        self._rest = np.clip(levels - shares, self._low, self._high)

    def _row(self, levels: Array) -> Array:
        return levels.repeat([len(group.shares) for group in self._groups])[None]

    def _pushed(self, way: int, rung: float) -> Array:
        """Each group at the bound that heats, or with a ``way`` of -1 that cools."""
        ways = way * (self._ways if len(self._groups) > 1 else 1)
        bounds = np.where(ways > 0, self._high, np.where(ways < 0, self._low, self._middle))
        climbed = np.clip(self._rest + ways * rung * self._amounts, self._low, self._high)
        return np.where(self._is_wide, climbed, bounds)

    def _constants(self) -> Iterator[Guess]:
        """From the middle outwards."""
        middle = self._middle + 1.3e-3 * self._amounts * self._is_wide  # Off any kink at rest.
        tried, reached = [np.clip(middle, self._low, self._high)], math.inf
        if first := self._tried(self._row(tried[0])):
            yield first
        for way in (1, -1):
            before = first
            for rung in _LADDER if self._is_wide.any() else [1.0]:
                levels = self._pushed(way, rung)
                if any((levels == each).all() for each in tried):
                    continue
                tried.append(levels)
                if (guess := self._tried(self._row(levels), reached)) is None:
                    break
                yield guess
                if guess.arrives and guess.on_the_way <= _MENDABLE:
                    reached = min(reached, guess.end)
                is_further = before is not None and guess.at_the_end > before.at_the_end + TOLERANCE
                if guess.on_the_way > _MENDABLE or (is_further and not guess.arrives):
                    break
                before = guess

    def _in_turn(self, push: Guess) -> Iterator[Guess]:
        """Rest, and push only for as long as the end needs: last of all, or first."""
        rest, steps = self._row(self._resting()), len(self._problem.times) - 1
        for order in (-1, 1):
            found, low, high = None, 0, steps
            for _ in range(_BISECTIONS):
                if (count := (low + high) // 2) == low:
                    break
                plan = np.vstack([push.plan.repeat(count, 0), rest.repeat(steps - count, 0)])
                guess = self._tried(plan[::order])
                if guess is not None and guess.arrives:
                    found, high = guess, count
                else:
                    low = count
            if found is not None:
                yield found

    def _resting(self) -> Array:
        """Where the first step brings no heat. Latent heat spoils the estimate from a slope."""
        ends = [self._pushed(way, 1.0) for way in (-1, 1)]
        with suppress(SolveError):
            heats = list(map(self._first_heat, ends))
            for _ in range(2 * _BISECTIONS if heats[0] * heats[1] < 0 else 0):
                heat = self._first_heat(middle := (ends[0] + ends[1]) / 2)
                side = int(heat * heats[0] <= 0)
                ends[side], heats[side] = middle, heat
            return np.where(self._is_wide, self._rest, ends[int(np.argmin(np.abs(heats)))])
        return self._rest

    def _first_heat(self, levels: Array) -> float:
        problem = self._problem
        x = problem.variables(self._row(levels), math.inf)
        if "enthalpy" not in (start := problem.start(x)):  # The settings choose the start too.
            return 0.0
        gained = problem.rollout.step(start, problem.stages(x)[0])["enthalpy"].values
        return problem.ranks.dot(problem.stepper.volumes, gained - start["enthalpy"].values)

    def _tried(self, plan: Array, latest: float = math.inf) -> Guess | None:
        """A run for a time is given up once it is past the ``latest`` that would be of use."""
        problem = self._problem
        with suppress(SolveError):
            if self._deadline.is_near():
                return None
            x = problem.variables(plan, math.inf)
            if problem.is_timed and self._ends_early:
                x[-1], on_the_way, at_the_end = self._first_arrival(x, latest)
                if problem.goal.is_for_time:
                    return Guess(plan, x[-1], on_the_way, at_the_end, x[-1])
            run = problem.simulate(x, np.zeros((0, len(x))))
            worst = {"always": 0.0, "end": 0.0}
            for found in run.residuals.values():
                when = found.constraint.limit.when
                worst[when] = max(worst[when], problem.ranks.max(found.readings.values))
            return Guess(
                plan, problem.end(x), worst["always"], worst["end"], problem.loss(run).value
            )
        return None

    @cached_property
    def _ends_early(self) -> bool:
        return not (self._problem.goal.is_for_time and self._problem.sense < 0)

    def _first_arrival(self, x: Array, latest: float) -> tuple[float, float, float]:
        """When the limits at the end first hold, or come nearest; and the excesses by then."""
        problem, on_the_way = self._problem, 0.0
        stages = [replace(stage, is_last=True) for stage in problem.stages(x)]
        best = stages[-1].time, math.inf, math.inf
        for stage, excesses in problem.excesses(x, stages):
            on_the_way = max(on_the_way, excesses["always"])
            if excesses["end"] <= best[2]:
                best = stage.time, on_the_way, excesses["end"]
            if excesses["end"] <= TOLERANCE or stage.time > latest:
                break
        return best
