"""What one region holds at the nodes that it shares with other materials."""

from collections.abc import Callable, Mapping
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...physics.fields import Value
from ...physics.phase import PhaseLaw
from ...physics.problem import Problem
from ...steps.stepper import Stepper
from ...taping.nodal.functions import NodalMap
from ...taping.replay import Dual

#: From the nodes' enthalpy, and the inputs that are not at their present values, to a field.
NodalLaw = Callable[[Dual, Mapping[fd.Function, Dual]], Dual]


def beyond_melting(law: PhaseLaw, enthalpy: Expr) -> Expr:
    """The heat outside the melting range, over the latent heat; 0 where nothing melts."""
    above = ufl.conditional(ufl.lt(enthalpy, law.molten), 0, enthalpy - law.molten)
    outside = ufl.conditional(ufl.lt(enthalpy, 0), enthalpy, above)
    return ufl.conditional(ufl.gt(law.melting_share, 0), outside / law.molten, 0)


def melts_in_stages(problem: Problem) -> bool:
    """Whether two materials round a node can have melted to different shares."""
    return len({r.material.melting_range for r in problem.regions if r.material.melts}) > 1


class RegionLaw:
    """Fields for the part of each node's volume that lies in some ``cells``. It is collective.

    A node's enthalpy is the mean of its materials'. Each has what its own law gives at the node's
    temperature, and those that are at their melting point share the rest.
    """

    def __init__(self, stepper: Stepper, cells: Value) -> None:
        self._symbols, self._enthalpy = stepper.symbols, stepper.equation.enthalpy
        self._law, self._parts = stepper.law, stepper.law.parts()
        sizes = [
            stepper.places.sizes(None, within=cells * r.cells) for r in stepper.problem.regions
        ]
        whole = np.maximum(np.sum(sizes, axis=0), np.finfo(float).tiny)
        #: By the material's number, its share of that part. Those that are absent are left out.
        self._shares = {
            index: self._symbols.fixed(size / whole)
            for index, size in enumerate(sizes)
            if self._symbols.ranks.any(size > 0)
        }

    @cached_property
    def enthalpy(self) -> NodalLaw:
        if len(self._parts) == 1:
            return lambda enthalpy, inputs: enthalpy
        return self._mean(lambda law, own: own)

    @cached_property
    def liquid(self) -> NodalLaw:
        return self._mean(lambda law, own: 1 - law.solid_fraction(own))

    @cached_property
    def beyond(self) -> NodalLaw:
        return self._mean(beyond_melting)

    @cached_property
    def _own_enthalpies(self) -> list[Expr]:
        """Each material's, as its own law counts it."""
        temperature = self._law.temperature(self._enthalpy)
        rest, room, ranges = self._enthalpy, ufl.zero(), []
        for part in self._parts:
            least, most = (part.law.enthalpy(temperature, m * part.law.molten) for m in (0, 1))
            ranges.append((least, most - least))
            rest, room = (
                rest - part.share * (least + part.offset),
                room + part.share * (most - least),
            )
        return [
            least + rest * ufl.conditional(ufl.gt(room, 0), gap / room, 1) for least, gap in ranges
        ]

    def _mean(self, of: Callable[[PhaseLaw, Expr], Expr]) -> NodalLaw:
        symbols, enthalpy, own = self._symbols, self._enthalpy, self._own_enthalpies
        mean = sum(share * of(self._parts[i].law, own[i]) for i, share in self._shares.items())
        nodal = NodalMap({"mean": symbols.adopt(mean)}, symbols)

        def law(heat: Dual, inputs: Mapping[fd.Function, Dual]) -> Dual:
            given = {enthalpy: heat} | {symbols.adopt(f): value for f, value in inputs.items()}
            at = symbols.complete({s: each.values for s, each in given.items()}, nodal.inputs)
            width = max(len(each.slopes) for each in given.values())
            if not width:
                return Dual.fixed(nodal.value(at)["mean"])
            slopes = nodal.tangent(at, {s: each.widened(width) for s, each in given.items()})
            return Dual(nodal.value(at)["mean"], slopes["mean"])

        return law
