"""A step's equations with the lumps and channels eliminated, so that both are solved together."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from ...arrays import Array
from ...errors import InputError
from ...linear.low_rank import LowRank
from ...taping.forms.composition import Composition
from ...taping.symbols import Symbols
from ...taping.values import Point, Symbol, add_to
from ...upstream import Indices
from .step import NO_HESSIAN, EquipmentStep


def composition(
    form: ufl.Form, closures: dict[Symbol, Expr], symbols: Symbols, equipment: EquipmentStep | None
) -> Composition:
    if equipment is None:
        return Composition(form, closures, symbols)
    return WithEquipment(form, closures, symbols, equipment)


class WithEquipment(Composition):
    """The outputs of the equipment are closures too, though each reads many nodes."""

    def __init__(
        self, form: ufl.Form, closures: dict[Symbol, Expr], symbols: Symbols, step: EquipmentStep
    ) -> None:
        super().__init__(form, closures, symbols)
        self._step, self._reads = step, set(step.reads)
        #: The form with those outputs held.
        self.held = Composition.sharing(self)
        outputs = set(step.outputs)
        self.touches_the_body = not outputs.isdisjoint(self.inputs)
        self.inputs = [s for s in dict.fromkeys(self.inputs + step.reads) if s not in outputs]

    def close(self, at: Point) -> Point:
        if self._step.outputs[0] not in at:
            at = at | {
                c: function(at) for c, function in self._step.closures.items() if c not in at
            }
            at = at | self._step.value(at, {})
        return super().close(at)

    def gradient(self, at: Point, wanted: Sequence[Symbol]) -> Point:
        at, step = self.close(at), self._step
        if not (through := [symbol for symbol in wanted if symbol in self._reads]):
            return self.held.gradient(at, wanted)
        gradient = self.held.gradient(at, [*wanted, *step.outputs])
        weights = {symbol: gradient.pop(symbol) for symbol in step.outputs if symbol in gradient}
        return add_to(gradient, step.adjoint(at, weights, through))

    def curvature(self, at: Point, directions: Point, wanted: Sequence[Symbol]) -> Point:
        if not self._reads.isdisjoint(wanted):
            raise InputError(NO_HESSIAN)
        at = self.close(at)
        return self.held.curvature(at, directions | self._step.tangent(at, directions), wanted)

    def feedback(self, at: Point, multiplier: Symbol, fixed: Indices) -> LowRank:
        """What the residual's Jacobian gains as the equipment follows the enthalpy."""
        step, held, solution = self._step, self.held, self._step.solution(at)
        enthalpy, nodes = step.inputs[-1], len(at[multiplier])

        def from_ports(ports: Array) -> Array:
            found = held.curvature(at, step.spread(ports), [multiplier])
            residual = np.zeros((*ports.shape[:-1], nodes)) + found.get(multiplier, 0)
            residual[..., fixed] = 0
            return residual

        def from_ports_transposed(weights: Array) -> Array:
            weights = weights.copy()
            weights[fixed] = 0
            return step.gathered(held.gradient(at | {multiplier: weights}, step.outputs))

        def to_ports(change: Array) -> Array:
            found = solution.tangent({enthalpy: change})
            return np.zeros((*change.shape[:-1], step.network.ports)) if found is None else found

        def to_ports_transposed(weights: Array) -> Array:
            return np.zeros(nodes) + solution.adjoint(weights, [enthalpy]).get(enthalpy, 0)

        maps = from_ports, to_ports, from_ports_transposed, to_ports_transposed
        return LowRank(step.network.ports, step.symbols.space.dim(), *maps)
