"""Keep a search for unknowns among the values for which the model has a meaning."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby

import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ...arrays import Array
from ...errors import InputError, SolveError
from ...optimisers.program import FEASIBLE
from ...physics.fields import present
from ...steps.stepper import Stepper
from ..goals.catalogue import Catalogue
from ..goals.limits import Limit, PathConstraint, Tally
from ..shooting.problem import ShootingProblem
from ..shooting.rollout import Output, Rollout
from ..shooting.simulation import Simulation
from ..shooting.stage import Stage, Trajectory
from ..variables.inputs import Unknown, set_to

_UNIT_OF_WIDTH = 1e-2  # Of a melting range, as a share of latent heat over heat capacity.
_LEAST_WIDTH = 10 * FEASIBLE  # In that unit: more than the optimiser may overstep a constraint.
_RUNS_KEPT = 8


class Admissible:
    """Checks values of the unknowns. A melting range's order is a constraint, to move along."""

    def __init__(self, stepper: Stepper, unknowns: Sequence[Unknown]) -> None:
        self._stepper, self._values = stepper, [unknown.value for unknown in unknowns]
        #: By a material's key, the width of its melting range, if an unknown sets that.
        self._widths: dict[str, Expr] = {}
        self.constraints: list[PathConstraint] = []
        for region in stepper.problem.regions:
            material = region.material
            if material.solidus is not None and material.liquidus is not None:
                unit = _UNIT_OF_WIDTH * present(material.temperature_unit)
                width = (material.liquidus - material.solidus) / unit
                if isinstance(width, Expr) and {*extract_coefficients(width)} & {*self._values}:
                    self._constrain(region.key, width)
        self.outputs = {each.key: Output.of(each.quantity, "end") for each in self.constraints}

    def _constrain(self, key: str, width: Expr) -> None:
        limit = Limit(lambda v: width, minimum=_LEAST_WIDTH, when="end")
        name = f"{key}.liquidus"
        self.constraints.append(
            PathConstraint(name, limit, Catalogue(self._stepper)(limit.of, name))
        )
        self._widths[key], self.constraints[-1].quantity.fixed_range = width, 1.0

    def check(self, stages: Sequence[Stage]) -> None:
        """Refuse the unknowns' values, by an `InputError`, if the model does for some step."""
        validator, count = self._stepper.validator, len(self._values)
        for values, stretch in groupby(
            stages, lambda stage: stage.settings.values[:count].tolist()
        ):
            with set_to(dict(zip(self._values, values, strict=True))):
                validator.values()
                validator.fields([0.0], initial=True, warn=False)
                validator.fields([stage.time for stage in stretch], warn=False)

    def closed_ranges(self, values: Array) -> Iterator[str]:
        """The keys of the materials whose solidus has come up against the liquidus."""
        with set_to(dict(zip(self._values, values, strict=True))):
            widths = {key: present(width) for key, width in self._widths.items()}
        return (key for key, width in widths.items() if width < 2 * _LEAST_WIDTH)


class InverseProblem(ShootingProblem):
    """What a fit and an estimator share: each trial is checked, and the latest runs are kept."""

    def __init__(self, rollout: Rollout, times: Sequence[float], admissible: Admissible) -> None:
        super().__init__(rollout, times, {}, [(c, Tally([0.0])) for c in admissible.constraints])
        self.admissible = admissible
        #: Why the model refused a trial, for the last that it did.
        self.obstacle = ""
        self._kept = lru_cache(_RUNS_KEPT)(lambda x: self.simulate(np.frombuffer(x), None))

    def forget(self) -> None:
        """Have the next run owe nothing to those before it."""
        self._kept.cache_clear()
        self.rollout.forget()

    def tangents(self, x: Array) -> Simulation:
        return self._kept(x.tobytes())

    def simulate(
        self, x: Array, directions: Array | None, trajectory: Trajectory | None = None
    ) -> Simulation:
        try:
            self.admissible.check(self.stages(x))
        except InputError as error:  # The trial is the search's own, so the user is not at fault.
            self.obstacle = str(error)
            raise SolveError(self.obstacle) from None
        return super().simulate(x, directions, trajectory)
