"""The temperatures of lumps and channels that go with the body's, as an operation on the tape."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from ufl.core.expr import Expr

from ...arrays import Array
from ...errors import InputError, SolveError
from ...physics.equation import HeatEquation
from ...physics.forms import total
from ...physics.problem import Problem
from ...taping.forms.composition import Composition
from ...taping.nodal.functions import NumberFunctions
from ...taping.operation import Operation
from ...taping.symbols import Symbols
from ...taping.values import Point, Symbol, add_to
from .network import Factors, Network, NetworkData, matrix_of
from .segments import segments_of

_TOLERANCE = 1e-11  # Of the last correction, relative to the temperatures. It is still applied.
_MOST_STEPS, _SHORTEST = 60, 1e-12
NO_HESSIAN = (
    "lumps and channels have no second derivatives. Use a method that needs only gradients."
)


class _Ports:
    """Ties a P1 function to some ports: ``ties`` has some nodes, and the port of each."""

    def __init__(self, ties: tuple[Any, Any], shape: tuple[int, int]) -> None:
        nodes, ports = ties
        self._of_nodes = np.full(shape[1], ports[0] if len(ports) else 0)
        self._of_nodes[nodes] = ports
        self._sums = scipy.sparse.csr_array((np.ones(len(nodes)), (ports, nodes)), shape=shape)

    def spread(self, values: Array) -> Array:
        """To the nodes. What it gives at the others is never used."""
        return values[..., self._of_nodes]

    def gathered(self, field: Array) -> Array:
        """This rank's sum for each port."""
        return (self._sums @ field.T).T


class EquipmentStep(Operation):
    """(time, step, what a step reads of the past, enthalpy) -> the named temperatures and ambients.

    The body's exchanges are forms, and the rest is the `Network`, which every rank solves whole.
    """

    def __init__(
        self,
        symbols: Symbols,
        problem: Problem,
        equation: HeatEquation,
        closures: dict[Symbol, Expr],
        inputs: Sequence[Symbol],
    ) -> None:
        circuit, count = problem.circuit, len(symbols.zero(equation.enthalpy))
        cuts = [
            segments_of(each, [side.number for side in circuit.sides[each.name]], problem.domain)
            for each in circuit.channels
        ]
        self.network = network = Network(len(circuit.lumps), [cut[2] for cut in cuts])
        places = {
            each.name: (np.arange(count), np.full(count, port))
            for port, each in enumerate(circuit.lumps)
        } | {
            each.name: (nodes, first + segments)
            for each, (nodes, segments, _), first in zip(
                circuit.channels, cuts, network.first_ports, strict=True
            )
        }
        ports = {n: _Ports(places[n], (network.ports, count)) for n in equation.ambients}
        self._named: list[Symbol] = [symbols.adopt(f) for f in circuit.temperatures.values()]
        self._ambients: dict[Symbol, _Ports] = {f: ports[n] for n, f in equation.ambients.items()}
        #: For each form, what stands for its test function, its ports and where its data start.
        self._tests: dict[Symbol, tuple[_Ports, int]] = {}
        forms = []
        for kind, first in ((equation.transfers, 3), (equation.conductances, 4)):
            for name, form in kind.items():
                self._tests[test := symbols.variable("test")] = ports[name], network.offsets[first]
                forms.append(ufl.replace(form, {equation.test: test}))
        self._form = Composition(symbols.adopt(total(forms)), closures, symbols)
        self._no_tests = {test: symbols.zero(test) for test in self._tests}
        self._numbers = NumberFunctions(
            [symbols.adopt(e) for e in equation.equipment_numbers], symbols
        )
        outputs = [*self._named, *self._ambients]
        own = {*outputs, *self._tests}
        reads = [s for s in dict.fromkeys(self._form.inputs + self._numbers.inputs) if s not in own]
        super().__init__(symbols, [*inputs, equation.enthalpy], outputs, reads)
        #: Those closures that need none of its outputs.
        self.closures = {
            symbol: function
            for symbol, function in self._form.closures.functions.items()
            if own.isdisjoint(function.inputs)
        }
        self._level, self._ones = equation.level, np.ones(count)
        self._latest: _NetworkState | None = None
        self.solution = symbols.memo(reads, self._solve)

    def value(self, at: Point, previous: Point) -> Point:
        return self.solution(at).outputs

    def tangent(self, at: Point, directions: Point) -> Point:
        change = self.solution(at).tangent(directions)
        return {} if change is None else self.spread(change)

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        return self.solution(at).adjoint(self.gathered(weights), wanted)

    def second_order(self, *arguments: Any, **options: Any) -> Point:
        raise InputError(NO_HESSIAN)

    def spread(self, ports: Array) -> Point:
        """The outputs, from the values at the ports."""
        named = {symbol: ports[..., place : place + 1] for place, symbol in enumerate(self._named)}
        return named | {symbol: tied.spread(ports) for symbol, tied in self._ambients.items()}

    def gathered(self, weights: Point) -> Array:
        """The transpose of `spread`."""
        fields = (tied.gathered(weights[s]) for s, tied in self._ambients.items() if s in weights)
        found = self.symbols.ranks.total(sum(fields, np.zeros(self.network.ports)))
        for place, symbol in enumerate(self._named):
            found[place] += weights[symbol][0] if symbol in weights else 0
        return found

    def closed(self, at: Point) -> Point:
        return self._form.close(at)

    def data(self, at: Point) -> NetworkData:
        loads = self._form.gradient(at, list(self._tests))
        return self.network.split(self._joined(self._numbers(at), loads))

    def data_tangent(self, at: Point, directions: Point) -> Array | None:
        """How the vector of all data changes, or None if it does not."""
        numbers = self._numbers.tangent(at, directions)
        loads = self._form.curvature(at, directions, list(self._tests))
        return None if numbers is None and not loads else self._joined(numbers, loads)

    def data_adjoint(self, at: Point, weights: Array, wanted: list[Symbol]) -> Point:
        tests = {test: tied.spread(weights[first:]) for test, (tied, first) in self._tests.items()}
        gradient = self._form.gradient(at | tests, wanted)
        return add_to(gradient, self._numbers.adjoint(at, weights[: len(self._numbers)], wanted))

    def slopes_by_ports(self, at: Point) -> tuple[Array, Array]:
        """Of each port's gain by that port, and of all data by each named temperature."""
        nothing = np.zeros(self.network.offsets[-1])
        moves = [dict.fromkeys(self._ambients, self._ones), *({s: np.ones(1)} for s in self._named)]
        found = [self.data_tangent(at, move) for move in moves]
        own, *named = (nothing if each is None else each for each in found)
        return self.network.split(own).gains, np.array(named)

    def _joined(self, numbers: Array | None, loads: Point) -> Array:
        batch = (next(iter(loads.values())) if numbers is None else numbers).shape[:-1]
        data = np.zeros((*batch, self.network.offsets[-1]))
        for test, load in loads.items():
            tied, first = self._tests[test]
            data[..., first : first + self.network.ports] += tied.gathered(load)
        data = self.symbols.ranks.total(data)
        if numbers is not None:
            data[..., : len(self._numbers)] = numbers
        return data

    def _solve(self, at: Point) -> "_NetworkState":
        """By Newton's method, damped so that each correction is shorter than the last."""
        at = at | {c: function(at) for c, function in self.closures.items() if c not in at}
        at = {s: at[s] for s in (*self.reads, *self.closures) if s in at} | self._no_tests
        latest, self._latest = self._latest, None
        start = np.full(self.network.size, self._level) if latest is None else latest.unknowns
        here = _NetworkState(self, at, start)
        # The slopes of the last solve serve for a first try, which ends a linear problem.
        factors = here.factors if latest is None else latest.nearest_factors
        change, is_exact = factors.solve(here.residual), latest is None
        for _ in range(_MOST_STEPS):
            size, length = np.abs(change).max(), 1.0
            while length > _SHORTEST and np.isfinite(size):
                there = _NetworkState(self, at, here.unknowns - length * change, factors)
                left = factors.solve(there.residual)
                remaining, scale = np.abs(left).max(), np.abs(there.unknowns).max() + size
                if remaining <= _TOLERANCE * scale and (is_exact or remaining <= 1e-3 * size):
                    self._latest = _NetworkState(
                        self, at, there.unknowns - left, factors, there.data
                    )
                    return self._latest
                if (has_fallen := remaining <= (1 - length / 4) * size) or not is_exact:
                    break
                length /= 2
            else:
                break
            here = there if has_fallen else here
            factors, is_exact = here.factors, True
            change = factors.solve(here.residual)
        raise SolveError("the temperatures of the lumps and channels did not converge")


class _NetworkState:
    """The network at some values of its unknowns, and its slopes there."""

    def __init__(
        self,
        step: EquipmentStep,
        given: Point,
        unknowns: Array,
        nearby: Factors | None = None,
        data: NetworkData | None = None,
    ) -> None:
        self._step, self._network = step, step.network
        self.unknowns, self._nearby = unknowns, nearby
        self.outputs = step.spread(unknowns)
        self._at = step.closed(given | self.outputs)
        self.data = step.data(self._at) if data is None else data

    @cached_property
    def residual(self) -> Array:
        return self._network.residual(self.unknowns, self.data)

    @property
    def nearest_factors(self) -> Factors:
        return vars(self).get("factors") or self._nearby or self.factors

    @cached_property
    def factors(self) -> Factors:
        network, (own, named) = self._network, self._step.slopes_by_ports(self._at)
        by_named = self._by_data @ named.T
        rows, columns = np.nonzero(by_named)
        entries = [*network.by_unknowns(self.data), *network.by_own_gains(own)]
        entries.append((rows, columns, by_named[rows, columns]))
        return Factors(matrix_of(entries, (network.size, network.size)))

    @cached_property
    def _by_data(self) -> Any:
        return self._network.by_data(self.unknowns, self.data)

    def tangent(self, directions: Point) -> Array | None:
        """At the ports."""
        if (change := self._step.data_tangent(self._at, directions)) is None:
            return None
        return -self.factors.solve((self._by_data @ change.T).T)[..., : self._network.ports]

    def adjoint(self, weights: Array, wanted: list[Symbol]) -> Point:
        """From weights at the ports."""
        load = np.r_[weights, np.zeros(self._network.size - len(weights))]
        multipliers = -self.factors.solve(load, transposed=True)
        return self._step.data_adjoint(self._at, self._by_data.T @ multipliers, wanted)
