"""Keep a search for unknowns among the values for which the model has a meaning."""

from collections.abc import Iterator, Sequence

import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ...arrays import Array
from ...errors import InputError, SolveError
from ...optimisers.gauss_newton import FEASIBLE
from ...optimisers.quadratic import Rows
from ...physics.fields import present
from ...steps.stepper import Stepper
from ...taping.replay import Dual
from ..variables.inputs import Unknown, set_to

_UNIT_OF_WIDTH = 1e-2  # Of a melting range, as a share of latent heat over heat capacity.
_LEAST_WIDTH = 10 * FEASIBLE  # In that unit: more than the optimiser may overstep a constraint.
_NUDGE = 1e-6  # For a difference quotient, which is exact for a width that is linear.


class Inadmissible(SolveError):
    """A trial of the search's own that the model refuses. The user's input is not at fault."""


class Admissible:
    """A melting range's order is a constraint, along which a search can move. Collective."""

    def __init__(self, stepper: Stepper, unknowns: Sequence[Unknown]) -> None:
        self._stepper, self._values = stepper, [unknown.value for unknown in unknowns]
        #: By a material's key, the width of its melting range, if an unknown sets that.
        self._widths: dict[str, Expr] = {}
        for region in stepper.problem.regions:
            material = region.material
            if material.solidus is not None and material.liquidus is not None:
                unit = _UNIT_OF_WIDTH * present(material.temperature_unit)
                width = (material.liquidus - material.solidus) / unit
                if isinstance(width, Expr) and {*extract_coefficients(width)} & {*self._values}:
                    self._widths[region.key] = width

    def check(self, values: Array, times: Sequence[float]) -> None:
        """Refuse the unknowns' values, if the model does for a step to one of these times."""
        guard = self._stepper.validator
        try:
            with set_to(dict(zip(self._values, values, strict=True))):
                guard.values()
                guard.fields([0.0], initial=True, warn=False)
                guard.fields(times, warn=False)
        except InputError as error:
            raise Inadmissible(str(error)) from None

    def constraints(self, settings: Dual, variables: int) -> Rows:
        """Rows in group 1, which are at most 0 while each solidus is below its liquidus."""
        if not self._widths:
            return Rows.none(variables)
        values, widths = settings.values, self._at(settings.values)
        nudges = _NUDGE * np.where(values == 0, 1, abs(values))
        slopes = np.array([self._at(values + row) - widths for row in np.diag(nudges)])
        slopes = settings.widened(variables) @ (slopes / nudges[:, None])
        return Rows(_LEAST_WIDTH - widths, -slopes.T, np.ones(len(widths), dtype=np.intp))

    def closed_ranges(self, values: Array) -> Iterator[str]:
        """The keys of the materials whose solidus has come up against the liquidus."""
        pairs = zip(self._widths, self._at(values), strict=True)
        return (key for key, width in pairs if width < 2 * _LEAST_WIDTH)

    def _at(self, values: Array) -> Array:
        with set_to(dict(zip(self._values, values, strict=True))):
            return np.array([present(width) for width in self._widths.values()])
