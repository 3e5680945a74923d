"""Hold what depends on the temperature against the temperatures that a run reaches."""

import numpy as np

from ...arrays import Array
from ...calculus import Lookup, leaves, substitute
from ...errors import InputError, warn_about
from ...physics.fields import GivenField, kind_of, present
from ...physics.problem import Problem
from ...taping.nodal.functions import NodalFunction, at_nodes
from ...taping.quadrature.integrand import Integrand
from ...taping.symbols import Symbols
from .checks import nodes_using

_SAMPLES = 2_001
_SLACK = 0.01  # So much of its span, a run may go beyond a table without a word.


class CurveCheck:
    """Refuses a value that cannot be, and warns once when a table is left. Collective."""

    def __init__(self, given: GivenField, problem: Problem, symbols: Symbols) -> None:
        self._given, self._symbols, self._ranks = given, symbols, symbols.ranks
        self._T = symbols.variable("temperature")
        law = substitute(given.expression, {problem.data.temperature: self._T})
        self._nodal = NodalFunction(at_nodes(law, symbols), symbols)
        self._uniform = None
        if problem.data.is_uniform(given.expression):
            along = {problem.data.temperature: symbols.time}
            self._uniform = Integrand(symbols.adopt(substitute(given.expression, along)), symbols)
        self._tables = [table.knots for table in leaves(given.expression, Lookup)]
        self._is_used = nodes_using(given, problem.domain)
        self._latest = np.inf, (0.0, 0.0)
        self._material = next((r.material for r in problem.regions if r.cells is given.cells), None)

    def __call__(self, time: float, temperature: Array) -> None:
        span, (when, before) = self._ranks.span(temperature[self._is_used]), self._latest
        self._latest = time, span
        passed = (*span, *before) if when < time else span  # Since the last state, too.
        low, high = min(passed), max(passed)
        if self._material is not None and self._material.melts:
            solidus, liquidus = map(present, self._material.melting_range)
            high = min(high, solidus) if self._given.phase == "solid" else high
            low = max(low, liquidus) if self._given.phase == "liquid" else low
        if low > high:
            return
        if self._uniform is None:
            at = self._symbols.at_time(time) | {self._T: temperature}
            where, values = temperature[self._is_used], self._nodal.now(at)[self._is_used]
        else:
            where, needs = np.linspace(low, high, _SAMPLES), self._uniform.inputs
            at = self._symbols.complete(self._symbols.at_time(time), needs)
            values = self._uniform.values(at, np.zeros((1, 1)), where)
        self._refuse(time, where, values)
        self._warn(time, low, high)

    def _refuse(self, time: float, where: Array, values: Array) -> None:
        given = self._given
        if not self._ranks.any(is_bad := ~given.admits(values)):
            return
        good = self._ranks.span(where[~is_bad])
        gaps = np.where(
            is_bad, np.abs(where - np.clip(where, *good)) if good[0] <= good[1] else 0, np.inf
        )
        _, temperature = self._ranks.worst(-gaps, where)
        raise InputError(
            f"{given.name}: must be {given.allowed}, but is not at T = {temperature:.4g}, which "
            f"is reached by t = {time:g}. Mend the formula there, for example with max or min."
        )

    def _warn(self, time: float, low: float, high: float) -> None:
        for knots in self._tables:
            slack = _SLACK * np.ptp(knots)
            if low < knots[0] - slack or high > knots[-1] + slack:
                self._tables, reached = [], high if high > knots[-1] + slack else low
                held = "slope" if kind_of(self._given.name) == "enthalpy" else "value"
                warn_about(
                    self._given.name,
                    f"its table covers T = {knots[0]:.5g} to {knots[-1]:.5g}, "
                    f"but by t = {time:g} the run reaches {reached:.5g}. "
                    f"Beyond the table, its last {held} is used. Extend it if that is not right.",
                )
