"""The interface of a quantity, and the step that it reads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from pyadjoint import AdjFloat

from ....arrays import Array
from ....physics.domain import Part
from ....physics.fields import Value
from ....steps.extrapolation import weighted_sum
from ....steps.location import weights_at
from ....steps.sampling import probes
from ....steps.state import State
from ....steps.stepper import Stepper
from ....taping.operations import WeightedSums
from ....taping.replay import Dual
from ....taping.tape import Values, values_of


@dataclass(frozen=True)
class StepOutputs:
    """A step as the quantities see it, on the tape or off it."""

    before: State
    after: State
    length: float
    flux: Any
    #: Gives the heat rates into the body, by the name of the side.
    heat_rates: Callable[[], Mapping[str, Any]] = dict
    flux_before: Any = None
    #: By key, the numbers that the quantities remember from the step before, and for the next.
    earlier: Mapping[str, Any] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)
    #: Whether it stands for the start of a step, where nothing has been added to those yet.
    is_start: bool = False
    #: The step of which this is a view.
    viewed: "StepOutputs | None" = None

    @property
    def whole(self) -> "StepOutputs":
        """The step itself, over which a rate counts."""
        return self.viewed or self

    def recalled(self, key: str) -> Any:
        return self.earlier.get(key, AdjFloat(0.0))

    def remembered(self, key: str, update: Callable[["StepOutputs", Any], Any]) -> Any:
        """A number that begins at 0. ``update`` takes a step and the number before it."""
        if self.is_start:
            return self.recalled(key)
        if key not in self.kept:
            self.kept[key] = update(self.whole, self.recalled(key))
        return self.kept[key]

    def memory(self) -> dict[str, float]:
        """For the next step, off the tape."""
        return {key: float(value) for key, value in {**self.earlier, **self.kept}.items()}


def start_of(state: State) -> StepOutputs:
    """The first instant of a run, before any heat has flowed."""
    no_flux = Values(np.zeros_like(values_of(state.enthalpy)))
    return StepOutputs(state, state, 1.0, no_flux, is_start=True)


class Observable(ABC):
    """Something that is read of the whole body, of a part, or at a point. It is collective."""

    #: Whether it has a value at each node, and not one that all ranks hold.
    is_field = False
    #: The keys of the numbers that it remembers, with those of any quantity that it reads.
    memory: tuple[str, ...] = ()
    #: The names of the events whose times it reads. With any, only its last value counts.
    events: tuple[str, ...] = ()
    #: Whether it is a mean over the step, and not a value at its end.
    is_rate = False
    #: Whether it is a temperature, which stands still while the body melts or freezes.
    is_temperature = False
    #: Whether its range counts from its values at the start, and not from 0.
    is_level = False
    #: Its range, if that is the same for every bound.
    fixed_range: float | None = None

    def __init__(
        self, stepper: Stepper, key: str, on: Part | None = None, at: Sequence[float] | None = None
    ) -> None:
        self.stepper, self._symbols, self.key = stepper, stepper.symbols, key
        self._ranks, domain = stepper.symbols.ranks, stepper.problem.domain
        self._boundary = self._region = None
        #: How much of it lies round each node: a volume, an area, or a share in a point.
        self.weights: fd.Function
        if at is not None:
            self.weights = weights_at(at, f"{key}.at", self._symbols)
        else:
            kind, number = ("", 0) if on is None else domain.part(on, f"{key}.on")
            self._boundary = number if kind == "boundary" else None
            self._region = domain.indicator([number]) if kind == "region" else None
            self.weights = self._weights_of(1.0)
        self.is_of_the_body = on is None and at is None
        self._is_point = at is not None
        if self._is_point:
            self.sizes  # noqa: B018  It refuses a point outside the mesh.
        #: This rank's values that count, of those that it reads; and how many all ranks have.
        self.nodes, self.count = np.arange(1), 1
        #: What a bound on it may be, as `GivenField` takes it.
        self.allowed: dict[str, Any] = {}
        self._prepare()

    def _weights_of(self, density: Value) -> fd.Function:
        """A symbol for the integral of a density round each node, over its part."""
        where = None if self._boundary is None else (self._boundary,)
        within = density if self._region is None else density * self._region
        return self.stepper.integration_domains.weights(self._symbols, where, None, within)

    @property
    def sizes(self) -> Array:
        """The ``weights`` as they are now."""
        return self._symbols.complete({}, [self.weights])[self.weights]

    def _prepare(self) -> None:  # noqa: B027
        """Work out what stays the same, and refuse a place that makes no sense."""

    @abstractmethod
    def __call__(self, step: StepOutputs) -> Any:
        """Its exact value, on the tape if one is recording."""

    def surrogate(self, step: StepOutputs) -> Any:
        """What a search follows in its place, if the exact value can be flat."""
        return self(step)

    def single(self, step: StepOutputs, *, exactly: bool = True) -> Any:
        """As one number: of a field, its mean."""
        return self(step) if exactly else self.surrogate(step)

    def view(self, step: StepOutputs, *, of_start: bool, share: float = 0.0) -> StepOutputs:
        """The state at either end of a step, with the clock at this share of the step.

        With the clock within the step, it serves to integrate over that.
        """
        step = step.whole
        (time,) = weighted_sum(self._symbols, [1.0, share - 1.0])(step.after.time, step.length)
        state = State(time, (step.before if of_start else step.after).fields)
        if 0 < share < 1 and self.stepper.problem.circuit.channels:
            state = State(time, {**state.fields, **self._mean_outlets(step)})
        return replace(step, after=state, is_start=of_start, viewed=step)

    def _mean_outlets(self, step: StepOutputs) -> dict[str, Any]:
        """Over the step. An outlet jumps with its flow, so those at the ends would lose heat."""
        parts = step.after.substeps_from(step.before, step.length)
        mean = weighted_sum(self._symbols, [part.weight for part in parts])
        names = (channel.outlet.name() for channel in self.stepper.problem.circuit.channels)
        return {name: mean(*(part.after[name] for part in parts))[0] for name in names}

    def values(self, step: StepOutputs) -> Array:
        return values_of(self(step))[self.nodes]

    def place(self, values: Array, sign: int) -> Array:
        """The coordinates at which a field goes furthest one way."""
        return np.zeros(0)

    def most_extreme(self, reading: Dual, sign: int, count: int) -> Dual:
        """Up to so many of its values that go furthest one way, the same on every rank."""
        return reading[:]


def at_points(stepper: Stepper, points: Sequence[Sequence[float]], key: str) -> WeightedSums:
    """field -> its values at a user's points."""
    matrix, is_first = probes(stepper.problem.domain, points, key), stepper.space.comm.rank == 0
    units = np.eye(len(points))[:, : len(points) * is_first]
    rows = [scipy.sparse.csr_array(matrix.times(unit, transposed=True)[None]) for unit in units]
    return WeightedSums(stepper.symbols, scipy.sparse.vstack(rows, format="csr"))
