"""What one region holds at the nodes that it shares with other materials."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import ufl
from ufl.core.expr import Expr

from ....physics.fields import Value
from ....physics.phase import PhaseLaw
from ....physics.problem import Problem
from ....steps.state import State
from ....steps.stepper import Stepper
from ....taping.forms.loads import quotient
from ....taping.operations import Nodal


def _excess(law: PhaseLaw, enthalpy: Expr) -> Expr:
    """The heat outside the melting range, over the latent heat; 0 where nothing melts."""
    above = ufl.conditional(ufl.lt(enthalpy, law.molten), 0, enthalpy - law.molten)
    outside = ufl.conditional(ufl.lt(enthalpy, 0), enthalpy, above)
    return ufl.conditional(ufl.gt(law.melting_share, 0), outside / law.molten, 0)


def sensible_excess(stepper: Stepper) -> "OfState":
    """That excess at each node. It gives a slope where the solid fraction has none."""
    return OfState(stepper, _excess(stepper.law, stepper.equation.enthalpy))


class OfState:
    """Call it with a state, for a field that follows from the enthalpy by the phase law."""

    def __init__(self, stepper: Stepper, field: Expr) -> None:
        symbols = stepper.symbols
        inputs = {"enthalpy": stepper.equation.enthalpy, **stepper.law.history}
        outputs: dict[Any, Expr] = {symbols.variable("field"): symbols.adopt(field)}
        self._names, self._nodal = list(inputs), Nodal(symbols, list(inputs.values()), outputs)

    def __call__(self, state: State) -> Any:
        return self._nodal(*(state[name] for name in self._names))[0]


def melts_in_stages(problem: Problem) -> bool:
    """Whether two materials round a node can have melted to different shares."""
    return len({r.material.melting_range for r in problem.regions if r.material.melts}) > 1


class RegionLaw:
    """Fields of a state, for the part of each node that is in some ``cells``.

    A node's enthalpy is the mean of its materials'. Each has what its own law gives at the node's
    temperature, and those that are at their melting point share the rest.
    """

    def __init__(self, stepper: Stepper, cells: Value, *, only_meltable: bool = False) -> None:
        self._stepper, self._enthalpy = stepper, stepper.equation.enthalpy
        self._law, self._parts = stepper.law, stepper.law.parts()
        symbols, places, problem = stepper.symbols, stepper.integration_domains, stepper.problem
        counted = cells * problem.meltable_share if only_meltable else cells
        whole = places.weights(symbols, None, None, counted)
        #: By the material's number, its share of that part. Those that are absent are left out.
        self._shares = {
            index: quotient(
                places.weights(symbols, None, None, cells * each.filled), whole, symbols
            )
            for index, each in enumerate(problem.regions)
            if (each.material.melts or not only_meltable)
            and symbols.ranks.any(places.sizes(None, within=cells * each.cells) > 0)
        }

    @cached_property
    def enthalpy(self) -> OfState:
        if len(self._parts) == 1:
            return OfState(self._stepper, self._enthalpy)
        return self._mean(lambda law, own: own)

    @cached_property
    def solid(self) -> OfState:
        return self._mean(lambda law, own: law.solid_fraction(own))

    @cached_property
    def excess(self) -> OfState:
        return self._mean(_excess)

    @cached_property
    def _own_enthalpies(self) -> list[Expr]:
        """Each material's, as its own law counts it."""
        temperature = self._law.temperature(self._enthalpy)
        rest, room, ranges = self._enthalpy, ufl.zero(), []
        for part in self._parts:
            least, most = (part.law.enthalpy(temperature, m * part.law.molten) for m in (0, 1))
            ranges.append((least, most - least))
            rest = rest - part.share * (least + part.offset)
            room = room + part.share * (most - least)
        return [
            least + rest * ufl.conditional(ufl.gt(room, 0), gap / room, 1) for least, gap in ranges
        ]

    def _mean(self, of: Callable[[PhaseLaw, Expr], Expr]) -> OfState:
        own, shares = self._own_enthalpies, self._shares.items()
        mean = sum(share * of(self._parts[i].law, own[i]) for i, share in shares)
        return OfState(self._stepper, mean)
