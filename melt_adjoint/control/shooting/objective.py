"""What a plan should make least: the distance from a target, or time, energy or a peak."""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...physics.fields import number
from ...taping.replay import Dual
from ...taping.symbols import terminals
from ..goals.cost import Cost
from ..goals.goal import Goal
from ..goals.quantities import QUANTITIES, Seen, Temperature

_PEAKS = 20  # The nodes that stand for the hottest at each step.
#: Beside a target, how much the whole energy or peak counts, in squared cells.
_SECOND_PLACE = 0.1


@dataclass
class Sums:
    """The cost of the steps so far, with its gradient and its Gauss-Newton Hessian."""

    size: int
    value: float = 0.0
    energy: Dual = field(default_factory=lambda: Dual.fixed([0.0]))
    peaks: list[Dual] = field(default_factory=list)
    coldest: float = np.inf
    #: How far the wanted front travels, in cells.
    travel: float = 0.0

    def __post_init__(self) -> None:
        self.gradient, self.hessian = np.zeros(self.size), np.zeros((self.size, self.size))

    def add(
        self, weight: float, value: float, gradient: Array, hessian: Array | None = None
    ) -> None:
        self.value += weight * value
        self.gradient[: len(gradient)] += weight * gradient
        if hessian is not None:
            self.hessian[: len(hessian), : len(hessian)] += weight * hessian


class Objective:
    """The front's distance counts in cells. ``cost`` is that of a target temperature, if any."""

    def __init__(self, goal: Goal, cost: Cost | None) -> None:
        self._goal, self._cost, target = goal, cost, goal.target
        self.minimises = target and target.minimise
        self._always = target is None or target.when == "always"
        self._front_weight = target.solid_fraction_weight if target else 1.0
        #: The heat that is to be least, if any is.
        self.heat = None
        if self.minimises in ("energy", "heat_removed"):
            self.heat = QUANTITIES[self.minimises](goal.stepper, "target.minimise")
        self._temperature = Temperature(goal.stepper, "target.minimise")
        self._unit: float | None = None

    @property
    def tracks(self) -> bool:
        return self._goal.front is not None or self._cost is not None

    def add(
        self,
        sums: Sums,
        before: Seen,
        now: Seen,
        steps: int,
        *,
        is_last: bool,
    ) -> None:
        """One step's part."""
        front, weight = self._goal.front, 1 / steps if self._always else 1.0
        if front is not None and (is_last or self._always):
            misses = front.misses(now.time, now.liquid, now.beyond)
            values, slopes = misses.values, misses.slopes
            sums.add(
                weight * self._front_weight,
                float(values @ values) / 2,
                slopes @ values,
                slopes @ slopes.T,
            )
            sums.travel += self._always and front.travel(before.time, now.time)
        if self._cost is not None:
            # So a front that is a cell off counts as its solid fraction's misfit would.
            cells = 1.0 if front is None else self._cost.length / front.patches(now.time).cell
            solid = Dual(1 - now.liquid.values, -now.liquid.slopes)
            assert now.flux is not None
            assert before.flux is not None
            fields = now.temperature, solid, now.flux, before.flux
            sums.add(weight * cells, *self._cost.quadratic(now.time, fields, is_last=is_last))
        if self.heat is not None:
            sums.energy = sums.energy + self.heat.read(before, now)
        elif self.minimises == "temperature_max":
            sums.peaks.append(self._temperature.most_extreme(now.temperature, 1, _PEAKS))
            sums.coldest = min(sums.coldest, self._temperature.extreme(before.temperature, -1))

    def finish(self, sums: Sums, times: list[float], is_timed: bool) -> float:
        """Add what is not a sum over the steps. Returns the size of a cost that matters."""
        if is_timed:
            sums.add(1, times[-1] - times[0], np.eye(sums.size)[-1])
            return sums.value
        if self.minimises is None:
            if self._goal.front is not None or self._cost is None:
                return 1.0
            return abs(sums.value) or 1.0
        if self.heat is not None:
            size = float(sums.energy.values[0]) or 1e-6 * self._goal.stepper.heat_to_melt()
        else:
            size = max(float(peak.values.max()) for peak in sums.peaks) - sums.coldest or 1.0
        weight = 1.0
        if self.tracks:
            self._unit = self._unit or abs(size)
            weight = _SECOND_PLACE / self._unit
        origin = Dual.fixed([sums.coldest])
        sums.peaks[:] = [peak - origin for peak in sums.peaks]
        if self.tracks and self._goal.front is None:
            # The weight is in proportion to the misfit, and so has the misfit's slope.
            slope = weight * np.sign(sums.value) * sums.gradient
            weight *= abs(sums.value)
            sums.gradient += sums.energy.values[0] * slope
            sums.peaks[:] = [
                peak * weight + Dual(0 * peak.values, np.outer(slope, peak.values))
                for peak in sums.peaks
            ]
        else:
            sums.peaks[:] = [peak * weight for peak in sums.peaks]
        sums.add(weight, sums.energy.values[0], sums.energy.slopes[:, 0])
        return 1.0 if self.tracks else abs(size)


def papers_terms(goal: Goal, price: float | None, change_price: float) -> Cost | None:
    """Their cost, if the target has a temperature or terms, or if a price is given."""
    target = goal.target
    prices = {"control.change_cost": change_price, "control.cost": 0.0 if price is None else price}
    priced = [key for key, value in prices.items() if number(value, key, 0)]
    if priced and not (target and target.is_tracked and goal.flux_bounds):
        raise InputError(
            f"{priced[0]}: prices a controlled flux against a front or a temperature, and there "
            "is no such pair. Remove it."
        )
    if target is None or not (priced or target.temperature is not None or target.terms):
        return None
    usual = 0.0 if target.temperature is None else 1e-4
    cost = Cost(
        goal.stepper, target, usual if price is None else price, change_price, sees_front=False
    )
    if target.terms:
        goal.refuse_inputs("target.terms", terminals(goal.stepper.symbols.adopt(cost.own_terms)))
    return cost
