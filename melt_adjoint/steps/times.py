"""The times at which the steps of a run end."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import accumulate, pairwise

from ..errors import InputError
from ..physics.fields import number

_SLACK = 1e-6  # A remainder of less than this share of a step joins the step before it.
_SAME_INSTANT = 1e-11  # Instants that are so close, for their size, differ only by rounding.


class TimeGrid:
    """Divides a span of time into steps of ``time_step``, each of which stops at any instant.

    After an instant, whole steps go on from it. An ``end`` of None is never reached.
    """

    def __init__(self, time_step: float, instants: Iterable[float] = ()) -> None:
        self.time_step = time_step
        if isinstance(instants, str) or not isinstance(instants, Iterable):
            raise InputError(f"instants: {instants!r} is not a list of times. Give one.")
        given = sorted([0.0, *(number(instant, "instants", 0) for instant in instants)])
        self.instants = tuple(b for a, b in pairwise(given) if b - a > _SAME_INSTANT * b)
        gaps = [b - a for a, b in pairwise([0.0, *self.instants])]
        counts = [max(self._whole_steps(gap), 1) for gap in gaps]
        remainders = [gap - (n - 1) * time_step for gap, n in zip(gaps, counts, strict=True)]
        #: Times that differ by no more than this are the same.
        self.slack = _SLACK * min([time_step, *remainders])
        self._steps_to_instant = list(accumulate(counts))

    def after(self, now: float, end: float | None) -> float:
        """The end of the step that starts now."""
        now, stop = float(now), math.inf if end is None else float(end)
        if between := self._instants_between(now, stop):
            stop = self.instants[between[0]]
        if stop - now > (1 + _SLACK) * self.time_step:
            # Rounding makes three steps of 0.1 equal to 0.3, as a formula like `t <= 0.3` expects.
            return float(f"{now + self.time_step:.15g}")
        return stop

    def length(self, start: float, end: float) -> float:
        """Of a step. Whole steps are equal to the last bit, so that they share their matrices."""
        length, rounding = float(end) - float(start), max(1e-9 * self.time_step, 1e-14 * float(end))
        return self.time_step if abs(length - self.time_step) < rounding else length

    def next_step(self, now: float, end: float | None) -> tuple[float, float]:
        """The end and the length of the step that starts now."""
        later = self.after(now, end)
        return later, self.length(now, later)

    def times(self, start: float, end: float | None, most: float = math.inf) -> list[float]:
        """The start and the end of each step, for at most so many steps."""
        if end is None and most == math.inf:
            raise ValueError("Give an end, or the most steps.")
        times = [float(start)]
        while len(times) <= most and (end is None or self.count(times[-1], end) > 0):
            times.append(self.after(times[-1], end))
        return times

    def count(self, start: float, end: float) -> int:
        """How many steps lead from the start to the end; none or fewer if the end is not later."""
        start, end = float(start), float(end)
        if not (between := self._instants_between(start, end)):
            return self._steps_in(end - start)
        first, last = between[0], between[-1]
        inner = self._steps_to_instant[last] - self._steps_to_instant[first]
        before, after = self.instants[first] - start, end - self.instants[last]
        return self._steps_in(before) + inner + self._steps_in(after)

    def _instants_between(self, start: float, end: float) -> range:
        first = bisect_right(self.instants, start + self.slack)
        return range(first, bisect_left(self.instants, end - self.slack))

    def _steps_in(self, span: float) -> int:
        steps = self._whole_steps(span)
        return max(steps, 1) if span > self.slack else steps

    def _whole_steps(self, span: float) -> int:
        return math.ceil(span / self.time_step - _SLACK)
