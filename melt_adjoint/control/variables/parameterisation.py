"""Control vector parameterisation: which of a search's variables gives each setting of a step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Array, Mask
from ...optimisers.program import FeasibleSet
from ...steps.times import TimeGrid
from ...upstream import Indices
from .control_space import Channels, ControlSpace


@dataclass(frozen=True)
class Settings:
    """The settings of one step, and their Jacobian: in each term, one variable moves each.

    ``data`` are further arguments of the step, which are known.
    """

    values: Array
    terms: Sequence[tuple[Indices, Array | float]]
    data: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, x: Array, variables: Indices, is_logarithm: Mask, **data: Any) -> "Settings":
        """Each is its variable, or the exponential of that."""
        values = np.where(is_logarithm, np.exp(x[variables] * is_logarithm), x[variables])
        return cls(values, [(variables, np.where(is_logarithm, values, 1))], **data)

    def tangent(self, directions: Array | None) -> Array:
        """Along each direction, or by each variable up to the last that acts."""
        if directions is not None:
            return np.sum([directions[:, variables] * w for variables, w in self.terms], axis=0)
        width = 1 + max(variables.max(initial=-1) for variables, _ in self.terms)
        slopes = np.zeros((width, len(self.values)))
        for variables, weights in self.terms:
            slopes[variables, np.arange(len(variables))] += weights
        return slopes


@dataclass(frozen=True)
class Stretches:
    """A group of channels over a window: a row of variables for each stretch that it holds."""

    channels: Channels
    variables: Indices
    first_steps: Indices
    is_locked: bool  # Whether the first goes on with a stretch that has begun.
    #: Whether a search chooses when its stretches change. Their first steps are then only a guess.
    is_staged: bool = False


class TimeParameterisation:
    """A variable for each channel and each stretch of steps between the ``times``.

    ``past`` has a row of settings for each of up to two steps before; the last was so long.
    ``stages`` gives, by key, the number of stretches of a group that has no hold.
    """

    def __init__(
        self,
        space: ControlSpace,
        grid: TimeGrid,
        times: Sequence[float],
        past: Array = np.zeros((0, 0)),  # noqa: B008
        past_length: float = 0.0,
        stages: Mapping[str, int] | None = None,
        *,
        is_periodic: bool = False,
    ) -> None:
        self._is_periodic = is_periodic
        self.space, self._grid, self._past = space, grid, past
        self._stages = stages or {}
        self.times = np.array(times)
        self._lengths = self.times[1:] - self.times[:-1]
        self._past_length = past_length or self._lengths[0]
        found = [self._divided(group) for group in space.groups]
        counts = [len(g.shares) * len(firsts) for g, (firsts, _) in zip(space.groups, found)]  # noqa: B905
        # In the order in which they begin to act, a step's tangents need no later variable.
        firsts = [f.repeat(len(g.shares)) for g, (f, _) in zip(space.groups, found, strict=True)]
        places = np.concatenate([[], *firsts]).argsort(kind="stable").argsort()
        self.size, self.groups = len(places), list[Stretches]()
        #: By step and channel, its variable.
        self.index = np.empty((len(self._lengths), len(space.low)), dtype=np.intp)
        for group, count, (starts, is_locked) in zip(space.groups, counts, found, strict=True):
            variables, places = places[:count].reshape(len(starts), -1), places[count:]
            is_staged = group.key in self._stages
            self.groups.append(Stretches(group, variables, starts, is_locked, is_staged))
            stretches = starts.searchsorted(np.arange(len(self.index)), "right") - 1
            self.index[:, group.columns] = variables[stretches]

    def _divided(self, group: Channels) -> tuple[Indices, bool]:
        if group.key in self._stages:
            count = min(self._stages[group.key], steps := len(self._lengths))
            return np.arange(count) * steps // count, bool(len(self._past))
        if not group.hold:
            return np.arange(len(self._lengths)), False
        starts = np.r_[self.times[0] - self._past_length, self.times[:-1]] + self._grid.slack
        is_new = np.diff(np.floor(starts / group.hold)) > 0
        is_locked, is_new[0] = bool(len(self._past)) and not is_new[0], True
        return np.flatnonzero(is_new), is_locked

    def _before(self, group: Channels) -> Array | float | None:
        return self._past[-1, group.columns] if len(self._past) else group.start

    def settings(self, x: Array, step: int, share: float = 1.0) -> Settings:
        """A step that is cut to a ``share`` of its length goes only so far from the one before."""
        variables = self.index[step]
        if share == 1:
            return Settings(x[variables], [(variables, 1.0)])
        earlier = self.index[max(step - 1, 0)]
        weights, before = np.ones(len(variables)), x[earlier]
        for group in (each.channels for each in self.groups if self._is_blended(each)):
            if step:
                weights[group.columns] = share
            elif self._before(group) is not None and group.max_rate < math.inf:
                weights[group.columns], before[group.columns] = share, self._before(group)
        terms = [(variables, weights), (earlier, (1 - weights) * bool(step))]
        return Settings(weights * x[variables] + (1 - weights) * before, terms)

    def _is_blended(self, group: Stretches) -> bool:
        is_stepped = group.is_staged or group.channels.resolution
        return group.channels.hold <= self._grid.time_step and not is_stepped

    def spread(self, by_group: Sequence[Array | float] | Array) -> Array:
        """From an entry for each group to one for each variable."""
        x = np.empty(self.size)
        for group, value in zip(self.groups, by_group, strict=True):
            x[group.variables] = value
        return x

    def shares(self) -> Array:
        """Of each variable in its group: by time, and along the boundary."""
        times, duration = self.times, self.times[-1] - self.times[0]
        spans = (np.diff(times[g.first_steps], append=times[-1]) / duration for g in self.groups)
        pairs = zip(spans, self.space.groups, strict=True)
        return self.spread([span[:, None] * group.shares for span, group in pairs])

    def bounds(self) -> tuple[Array, Array]:
        low = self.spread([group.low for group in self.space.groups])
        high = self.spread([group.high for group in self.space.groups])
        for group in self.groups:
            channels, first = group.channels, group.variables[0]
            is_free = channels.max_rate == math.inf and not group.is_locked
            if not is_free and (before := self._before(channels)) is not None:
                reach = 0.0 if group.is_locked else self._reaches(group)[0]
                ends = np.array([before - reach, before + reach])
                low[first], high[first] = np.clip(ends, channels.low, channels.high).ravel()
        return low, high

    def feasible_set(self, scales: Array, shares: Array, *more: tuple[float, float]) -> FeasibleSet:
        """With the bounds of any variables that follow these."""
        low, high = self.bounds()
        if more:
            low, high = np.c_[[low, high], np.transpose(more)]
        paced = [g for g in self.groups if g.channels.max_rate < math.inf and len(g.variables) > 1]
        if not paced:
            return FeasibleSet(low, high, scales, shares)
        units = scipy.sparse.eye_array(len(low), format="csr")
        kept = slice(int(not self._is_periodic), None)  # A cycle's first stretch follows its last.
        rows = [
            (units[g.variables[:, 0]] - units[np.roll(g.variables[:, 0], 1)])[kept] for g in paced
        ]
        greatest = np.concatenate([self._reaches(group)[kept] for group in paced])
        return FeasibleSet(low, high, scales, shares, scipy.sparse.vstack(rows), greatest)

    def _reaches(self, group: Stretches) -> Array:
        """How far each stretch may be from the one before."""
        hold, duration = group.channels.hold, self.times[-1] - self.times[0]
        periods = np.maximum(
            self._lengths[group.first_steps], hold if hold < math.inf else duration
        )
        return group.channels.max_rate * periods

    def nearest(self, plan: Array) -> Array:
        """Variables within the bounds and rates, near a plan with a row for each step or fewer."""
        rows = [
            plan[np.minimum(g.first_steps, len(plan) - 1), g.channels.columns] for g in self.groups
        ]
        x = np.clip(self.spread(rows), *self.bounds())
        for group in (group for group in self.groups if group.channels.max_rate < math.inf):
            variables, reaches = group.variables[:, 0], self._reaches(group)
            for last, this, reach in zip(variables, variables[1:], reaches[1:], strict=False):
                x[this] = min(max(x[this], x[last] - reach), x[last] + reach)
            if self._is_periodic:
                home = np.cumsum(np.r_[reaches[0], reaches[:0:-1]])[::-1]
                x[variables] = np.clip(x[variables], x[variables[0]] - home, x[variables[0]] + home)
        return x

    def differences(self, group: Stretches, order: int, size: int) -> tuple[Any, Array]:
        """Sparse rows and offsets whose sum of squares is the integral of a derivative's square.

        They have so many columns, and go on from the steps before unless the group has a hold.
        """
        past = self._past[-order:, group.channels.columns]
        past = past[:0] if group.channels.hold > self._grid.time_step else past
        before = self.times[0] - self._past_length * np.arange(len(past), 0, -1)
        times = np.r_[before, self.times[group.first_steps]]
        if len(times) <= order or group.is_staged:
            return scipy.sparse.csr_array((0, size)), np.zeros(0)
        rows = scipy.sparse.eye_array(len(times), format="csr")
        for _ in range(order):
            gaps, times = np.diff(times), (times[1:] + times[:-1]) / 2
            rows = scipy.sparse.diags_array(1 / gaps) @ (rows[1:] - rows[:-1])
        rows, count = scipy.sparse.diags_array(np.sqrt(gaps)) @ rows, group.variables.shape[1]
        offsets = rows[:, : len(past)] @ past.reshape(-1, count)
        matrix = scipy.sparse.kron(rows[:, len(past) :], scipy.sparse.eye_array(count))
        return matrix @ self.selection(group, size), offsets.ravel()

    def selection(self, group: Stretches, size: int) -> Any:
        """The sparse matrix that picks a group's variables out of so many."""
        return scipy.sparse.eye_array(size, format="csr")[group.variables.ravel()]
