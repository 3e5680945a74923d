"""By how much the steps of one plan break the limits, as rows for the optimiser."""

from collections.abc import Iterator

import numpy as np

from ..taping.replay import Dual
from .goals.goal import Tally
from .goals.limits import Watch
from .goals.quantities import Seen


class Excesses:
    """Of one limit. ``pace_row`` is the variable that is the end of the window, if one is."""

    def __init__(
        self, watch: Watch, tally: Tally, start: Seen, nodes: int, pace_row: int | None
    ) -> None:
        self.watch, self._tally, self._nodes, self._pace_row = watch, tally, nodes, pace_row
        #: How far the quantity has gone from its start.
        self.spread = tally.spread
        self._allowed: dict[int, list[float]] = {sign: [] for sign in watch.bounds}
        self._rows: dict[int, list[Dual]] = {sign: [] for sign in watch.bounds}
        quantity = watch.quantity
        self._reading = (
            Dual.fixed([tally.total]) if quantity.accumulates else quantity.read(start, start)
        )

    def add(self, before: Seen, now: Seen, steps_left: int) -> None:
        watch, quantity, earlier = self.watch, self.watch.quantity, self._reading
        is_due = not steps_left or watch.limit.when == "always"
        if not (is_due or quantity.accumulates or steps_left == 1):
            return
        reading = quantity.read(before, now)
        self._reading = reading = earlier + reading if quantity.accumulates else reading
        if not is_due:
            return
        self.spread = max(self.spread, quantity.spread(reading, self._tally.usual))
        for sign, rows in self._rows.items():
            was_allowed, allowed = watch.bound(sign, [before.time, now.time])
            excess = Dual(reading.values - allowed, reading.slopes)
            if self._pace_row is not None and not steps_left:
                # A later end goes on as the last step has gone.
                pace = (excess.values - (earlier.values - was_allowed)) / now.length
                excess = excess.with_slopes(self._pace_row, pace)
            rows.append(quantity.most_extreme(excess, sign, self._nodes) * sign)
            self._allowed[sign].append(allowed)

    def scaled(self, spread: float) -> Iterator[list[Dual]]:
        """For each bound, its rows by step, over their ranges. Above 0, the bound is broken."""
        for sign, rows in self._rows.items():
            ranges = self.watch.ranges(np.array(self._allowed[sign]), self._tally.usual, spread)
            yield [row * (1 / size) for row, size in zip(rows, ranges, strict=True)]
