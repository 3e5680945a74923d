"""Smooth costs that stand in for a time of arrival, a peak, or the margin to the limits.

A search of thousands of values cannot follow the one node or the one step that decides these. Each
is stated by limits, which the rollout reads, and is a function of their residuals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...optimisers.program import Constraint
from ...ranks import Ranks
from ..goals.limits import Limit
from ..goals.questions import Event, Quantity
from ..goals.target import Target

Residuals = Mapping[str, Constraint]
Smoothed = tuple[float, dict[str, Array]]
_WITHIN_A_STEP = (np.arange(8) + 0.5) / 8
_BEYOND_THE_END = 2.0  # What is left of the way at the end counts as so many more runs.
_FIELD_ROUNDING = 0.3  # Of the cost's own, over the nodes of a field.


@dataclass(frozen=True)
class Aim:
    """A cost of the residuals of some limits, by their keys.

    With ``is_arrival``, it is the time until each limit is on the side that its sign says: 1 for
    kept. That is to be soonest, or with a ``sense`` of -1, the first of them latest. Otherwise it
    is the greatest residual.
    """

    signs: Mapping[str, int]
    is_arrival: bool = False
    sense: int = 1
    #: Whether they are the user's own limits, which must hold too.
    are_limits: bool = False

    def sign_of(self, name: str) -> int | None:
        """Of a residual, if it is one of these."""
        return self.signs.get(name.rpartition(".")[0])

    def has_arrived(self, greatest: Mapping[str, float]) -> bool:
        """From each residual's greatest value at one step."""
        gaps = (sign * value for name, value in greatest.items() if (sign := self.sign_of(name)))
        return self.is_arrival and (all if self.sense > 0 else any)(gap <= 0 for gap in gaps)

    def __call__(self, found: Residuals, times: Array, rounding: float, ranks: Ranks) -> Smoothed:
        """With its gradient by each residual. It is exact as the ``rounding`` goes to 0."""
        own = {name: each for name, each in found.items() if self.sign_of(name)}
        if self.is_arrival:
            return self._arrival(own, times, rounding, ranks)
        top = max(ranks.max(each.values) for each in own.values())
        weights = {name: np.exp((each.values - top) / rounding) for name, each in own.items()}
        total = sum(ranks.sum(w) if own[n].is_distributed else w.sum() for n, w in weights.items())
        return top + rounding * np.log(total), {name: w / total for name, w in weights.items()}

    def _arrival(self, own: Residuals, times: Array, rounding: float, ranks: Ranks) -> Smoothed:
        """The logarithm of the time during which some of the way is left."""
        rows = {n: _by_step(each, _FIELD_ROUNDING * rounding, ranks) for n, each in own.items()}
        signs = np.array([self.sign_of(name) for name in rows], dtype=float)
        gaps = signs[:, None] * np.array([greatest for greatest, _ in rows.values()])
        deciding, steps = np.argmax(self.sense * gaps, axis=0), np.arange(gaps.shape[1])
        left, lengths = gaps[deciding, steps], np.diff(times) / len(_WITHIN_A_STEP)
        before = np.maximum(steps - 1, 0)
        between = np.outer(left[before], 1 - _WITHIN_A_STEP) + np.outer(left, _WITHIN_A_STEP)
        between, tail = between.clip(0), _BEYOND_THE_END * times[-1] * (left[-1] > 0)
        time = lengths @ (between / (between + rounding)).sum(axis=1) + tail * left[-1]
        slopes = lengths[:, None] * (between > 0) * rounding / (between + rounding) ** 2
        by_left = slopes @ _WITHIN_A_STEP
        np.add.at(by_left, before, slopes @ (1 - _WITHIN_A_STEP))
        by_left[-1] += tail
        time += 1e-9 * times[1]
        by_left *= self.sense / time
        return self.sense * np.log(time), {
            name: (signs[place] * by_left * (deciding == place))[:, None] * weights
            for place, (name, (_, weights)) in enumerate(rows.items())
        }


def _by_step(found: Constraint, rounding: float, ranks: Ranks) -> tuple[Array, Array]:
    """A smooth greatest value of each row (Kreisselmeier and Steinhauser, 1979), and its slopes."""
    if not found.is_distributed:
        return found.values[:, 0], np.ones_like(found.values)
    tops = np.max(ranks.comm.allgather(found.values.max(axis=1, initial=-np.inf)), axis=0)
    weights = np.exp((found.values - tops[:, None]) / rounding)
    totals, count = ranks.total(weights.sum(axis=1)), ranks.total(np.array(weights.shape[1]))
    return tops + rounding * np.log(totals / count), weights / totals[:, None]


def restated(
    target: Target | None,
    limits: Sequence[Limit],
    quantities: Sequence[Quantity | Event],
    level: float,
) -> tuple[Aim | None, list[Limit], list[Quantity | Event]]:
    """A smooth aim, if the target has one, with the limits and the quantities that it then needs.

    ``level`` is some usual temperature.
    """
    limits, named = list(limits), {each.name: each for each in quantities}

    def keys(first: int, sign: int = 1) -> dict[str, int]:
        return {f"limit[{place}]": sign for place in range(first, len(limits))}

    if target is None:
        return Aim(keys(0), are_limits=True), limits, list(quantities)
    name, sense, count = target.optimises, -1 if target.maximise else 1, len(limits)
    if name is None or target.is_tracked or target.tracks:
        return None, limits, list(quantities)
    events = [each for each in quantities if isinstance(each, Event)]
    awaited = [each for each in events if each.name == name or (name == "time" and each.stop)]
    ends = {f"limit[{n}]": 1 for n, each in enumerate(limits) if each.when == "end"}
    reads_times = any(each.of in [event.name for event in events] for each in limits)
    if (
        (name == "time" or awaited)
        and not reads_times
        and (not ends or (name, sense) == ("time", 1))
    ):
        signs = keys(0, -1) if (name, sense) == ("time", -1) else ends
        limits = [replace(each, when="always") for each in limits]
        limits += [Limit(e.of, e.on, e.at, minimum=e.above, maximum=e.below) for e in awaited]
        going_on = [replace(q, stop=False) if isinstance(q, Event) else q for q in quantities]
        return Aim(signs | keys(count), is_arrival=True, sense=sense), limits, going_on
    given = named.get(name, Quantity(name, name))
    extreme = "temperature_max" if sense > 0 else "temperature_min"
    if isinstance(given, Quantity) and given.of == extreme and not given.integral:
        when = "always" if name not in named and sense > 0 else "end"
        low, high = (None, level) if sense > 0 else (level, None)
        limits.append(Limit("temperature", given.on, given.at, low, high, when=when))
        return Aim(keys(count)), limits, list(quantities)
    return None, limits, list(quantities)
