"""How far the length of the model's step moves an estimator's unknowns."""

import numpy as np

from ...arrays import Array
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.operations import WeightedSums
from ...taping.tape import Values, values_of

_OF_THE_HALVES = 2.5  # Half steps remove half of an error of first order. The rest is for safety.


class StepBias:
    """Follows a twin of the model that takes half steps. Each step keeps a share of its past."""

    def __init__(self, stepper: Stepper, probes: WeightedSums, variables: int, kept: float) -> None:
        self._stepper, self._probes, self._kept = stepper, probes, kept
        #: The twin's enthalpy less the model's.
        self._lead = np.zeros_like(stepper.volumes)
        #: By variable, the slope that the twin's readings add to the misfit.
        self.pull = np.zeros(variables)

    def add(self, before: State, end: float, flux: Array, slopes: Array) -> None:
        """Take in a step. ``slopes`` are those of the misfit, by variable and reading."""
        stepper, start = self._stepper, float(before.time)
        values = {name: values_of(before[name]) for name in stepper.carried}
        twin = stepper.states.from_values(
            start, values | {"enthalpy": values["enthalpy"] + self._lead}
        )
        for time in ((start + end) / 2, end):
            twin = stepper.step_to(twin, Values(flux), time, (end - start) / 2)
        model = stepper.step_to(before, Values(flux), end, stepper.grid.length(start, end))
        self._lead = self._kept * (values_of(twin.enthalpy) - values_of(model.enthalpy))
        first, second = (values_of(*self._probes(each.temperature)) for each in (twin, model))
        self.pull = self._kept * self.pull + slopes @ (first - second)

    def bound(self, information: Array) -> Array:
        return _OF_THE_HALVES * np.abs(np.linalg.solve(information, self.pull))
