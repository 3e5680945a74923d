"""From what ``of`` says to the quantity that it means, with a run's named quantities and events."""

import math
import re
from collections.abc import Collection, Sequence

import firedrake as fd

from ...errors import InputError, suggestion
from ...physics.domain import Part
from ...steps.stepper import Stepper
from ...taping.tape import values_of
from ..variables.inputs import Input
from .limits import TOLERANCE
from .quantities import QUANTITIES
from .quantities.base import Observable, StepOutputs
from .quantities.clock import Clock
from .quantities.derived import Extreme, TimeIntegral
from .quantities.fields import EquipmentTemperature
from .quantities.own import UserObservable
from .questions import Event, Quantity, Subject
from .set_points import SetPoint

#: The history's own columns.
_TAKEN = re.compile(
    "step|time|nodes|cost|stored_heat|energy_(error|input)|(liquid_volume|melted_share|heat_removed)"
    "|temperature_(max|error)|front_error|complementarity|evaluations|converged|recovered|speed_max"
    "|optimised"
    r"|(flux|control)_(min|mean|max)|stray(_[xyz])?|(temperature|solid_fraction|limit|track)_\d.*"
    "|(heat_flow|input|unknown)_.+"
)


class Catalogue:
    """The quantities of one stepper. Call it with an ``of``, its key, and any part or point."""

    def __init__(
        self,
        stepper: Stepper,
        declared: Sequence[Quantity | Event] = (),
        inputs: Sequence[Input] = (),
    ) -> None:
        self.stepper, self._inputs = stepper, {each.name: each for each in inputs}
        self.declared: dict[str, Quantity | Event] = {}
        for part in stepper.problem.circuit.lumps:
            if self._is_a_column(part.name) or part.name in (*QUANTITIES, *self._inputs):
                raise InputError(f"{part.key}: that name has another meaning. Choose another.")
        for each in declared:
            self._check_name(each)
            self.declared[each.name] = each
        self.names: Collection[str] = self.declared.keys()
        self.chosen: Collection[fd.Function] = [each.value for each in inputs]
        self._made: dict[str, Observable] = {}
        self._under_way: list[str] = []
        made = {name: self[name] for name in self.declared}
        self.clocks = {n: q for n, q in made.items() if isinstance(self.declared[n], Event)}
        #: The events at which the run ends.
        self.stops = [each.name for each in declared if isinstance(each, Event) and each.stop]

    def __call__(
        self, of: Subject, key: str, on: Part | None = None, at: Sequence[float] | None = None
    ) -> Observable:
        if not isinstance(of, str):
            return UserObservable(of, self, key, on, at)
        is_named = of in self.declared and not (of in QUANTITIES and self._under_way[-1:] == [of])
        if is_named and on is None and at is None:
            return self[of]
        if of in QUANTITIES:
            return QUANTITIES[of](self.stepper, key, on, at)
        if of in self.stepper.problem.circuit.temperatures:
            return EquipmentTemperature(of, self.stepper, key, on, at)
        if of in self.stepper.problem.states:
            return UserObservable(lambda v: v[of], self, key, on, at)
        self.check(of, f"{key}.of")
        if on is not None or at is not None:
            place = "at" if on is None else "on"
            raise InputError(f"{key}.{place}: '{of}' says itself where it is read. Remove it.")
        return UserObservable(lambda v: self._inputs[of].value, self, key)

    def check(self, name: str, key: str) -> None:
        """Refuse a name that means nothing here."""
        known = [*QUANTITIES, *self.declared, *self._inputs, *self.stepper.problem.named_states]
        if name not in known:
            raise InputError(f"{key}: '{name}' is unknown. {suggestion(name, known)}")

    def __getitem__(self, name: str) -> Observable:
        if name in self._under_way:
            circle = " needs ".join([*self._under_way[self._under_way.index(name) :], name])
            raise InputError(f"{self.declared[name].key}: {circle}. Take one out of the circle.")
        if name not in self._made:
            self._under_way.append(name)
            self._made[name] = self._make(self.declared[name])
            self._under_way.pop()
        return self._made[name]

    def clock(self, name: str) -> Clock:
        clock = self[name]
        assert isinstance(clock, Clock)
        return clock

    def readings(self, step: StepOutputs, due: Collection[str] = ()) -> dict[str, float]:
        """By column. What needs an event that has not come is NaN.

        An event that is ``due`` counts as come if it is as near as a limit must be.
        """
        row, ranks = {}, self.stepper.symbols.ranks
        waiting = {
            name
            for name, clock in zip(self.clocks, map(self.clock, self.clocks), strict=True)
            if not clock.came(step) and not (name in due and clock.shortfall(step) <= TOLERANCE)
        }
        for name, quantity in ((name, self[name]) for name in self.declared):
            value = float(quantity.single(step))
            row[name] = value if waiting.isdisjoint(quantity.events) else math.nan
            if quantity.is_field and quantity.count > 1:
                values = values_of(quantity(step))[quantity.nodes]
                row[f"{name}_min"], row[f"{name}_max"] = ranks.span(values)
        return row

    def _make(self, given: Quantity | Event) -> Observable:
        quantity, key = self(given.of, given.key, given.on, given.at), given.key
        if isinstance(given, Event):
            sign, side = (1, "below") if given.above is None else (-1, "above")
            field = getattr(given, side)
            threshold = SetPoint(self.stepper, field, f"{key}.{side}", quantity.allowed)
            return Clock(given.name, key, quantity, threshold, sign)
        if given.extreme:
            quantity = Extreme(quantity, key, 1 if given.extreme == "max" else -1)
        return TimeIntegral(quantity, key) if given.integral else quantity

    def _is_a_column(self, name: str) -> bool:
        supercools = self.stepper.history is not None and self.stepper.history.supercools
        return bool(_TAKEN.fullmatch(name)) or (
            supercools and name in ("supercooling", "nucleated")
        )

    def _check_name(self, given: Quantity | Event) -> None:
        name = given.name
        is_the_same = given == Quantity(name, name) and name in QUANTITIES
        if self._is_a_column(name) and not is_the_same:
            raise InputError(
                f"{given.key}: history.csv has a column '{name}' of its own. Choose another name."
            )
        if name in (*self.declared, *self._inputs, *self.stepper.problem.named_states):
            raise InputError(f"{given.key}: something else has that name. Give each its own.")
