"""The lumps and channels in a state: how they start, and what they add to a step's result."""

from collections.abc import Mapping
from typing import Any

from pyadjoint import AdjFloat

from ...physics.equation import STORING, HeatEquation
from ...physics.problem import Problem
from ...taping.operations import OfNumbers
from ...taping.symbols import Symbols, terminals
from .step import EquipmentStep

#: Of a step. Data that are averaged over so short a time stand for those of an instant.
MOMENT = 1e-7


class Surroundings:
    """Works on the tape if one is recording. Without equipment, it adds nothing."""

    def __init__(
        self, problem: Problem, equation: HeatEquation, step: EquipmentStep | None, symbols: Symbols
    ) -> None:
        circuit, self._step, self._past = problem.circuit, step, list(equation.past)
        #: The names in a state of its temperatures, and then of the ambients at the nodes.
        self.names = [*circuit.temperatures, *(f.name() for f in equation.ambients.values())]
        self._before, self._level = list(circuit.before), equation.level
        #: What stands for the `values`.
        self.symbols = [
            *map(symbols.adopt, circuit.before.values()),
            *(step.outputs if step else ()),
        ]
        starts = {lump.name: circuit.fields[lump.name]["temperature"] for lump in circuit.lumps}
        self._starts = {name: OfNumbers(symbols, [], start) for name, start in starts.items()}
        #: The user's functions that the first step reads through the initial state.
        self.start_reads = set(terminals(*starts.values()))
        if step is not None and len(self._before) > len(starts):
            self.start_reads |= {symbols.originals[symbol] for symbol in step.parameters}

    def values(self, before: Mapping[str, Any], after: Mapping[str, Any]) -> list[Any]:
        """All that a step's exchanges may read of the equipment."""
        return [*(before[name] for name in self._before), *(after[name] for name in self.names)]

    def solved(
        self, time: float, length: float, past: Mapping[str, Any], enthalpy: Any
    ) -> dict[str, Any]:
        """After a step that has led to this enthalpy."""
        if self._step is None:
            return {}
        found = self._step(time, length, *(past[name] for name in self._past), enthalpy)
        return dict(zip(self.names, found, strict=True))

    def completed(self, fields: dict[str, Any], time: float, step: float) -> dict[str, Any]:
        """Lumps that are missing are as at the start, and the channels follow from the rest."""
        if all(name in fields for name in self.names):
            return fields
        starts = {name: start()[0] for name, start in self._starts.items() if name not in fields}
        moment, fields = AdjFloat(MOMENT * step), starts | fields
        past = dict.fromkeys(self._before, AdjFloat(self._level)) | fields | {STORING: moment}
        time = time if float(time) > moment else moment
        return self.solved(time, moment, past, fields["enthalpy"]) | fields
