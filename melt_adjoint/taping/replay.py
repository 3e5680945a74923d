"""A function of operations, taped once and then replayed: forwards, with tangents, or backwards."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block

from ..arrays import Array
from .forms.implicit import Implicit
from .tape import BareTape, Values, recording, values_of

Arrays = dict[str, Array]


@dataclass(frozen=True)
class Dual:
    """Dual numbers: values, and a row of tangents for each variable that has acted so far."""

    values: Array
    tangents: Array

    @classmethod
    def fixed(cls, values: Array | Sequence[float]) -> "Dual":
        return cls(np.asarray(values, dtype=float), np.zeros((0, len(values))))

    def widened(self, variables: int) -> Array:
        """The tangents, with zeros for the later variables."""
        missing = variables - len(self.tangents)
        return (
            np.vstack([self.tangents, np.zeros((missing, len(self.values)))])
            if missing
            else self.tangents
        )

    def with_slopes(self, variable: int, slopes: Array) -> "Dual":
        """By one more variable, which comes after all that it has."""
        return Dual(self.values, np.vstack([self.widened(variable), slopes]))

    def moved(self, change: Array) -> "Dual":
        """After a small change of the variables."""
        return Dual(self.values + change[: len(self.tangents)] @ self.tangents, self.tangents)

    def __getitem__(self, which: Any) -> "Dual":
        return Dual(self.values[which], self.tangents[:, which])


def stacked(parts: Sequence[Dual], variables: int) -> Dual:
    """One after the other."""
    values = np.concatenate([part.values for part in parts])
    if not variables:
        return Dual.fixed(values)
    slopes, end = np.zeros((variables, len(values))), 0
    for part in parts:
        start, end = end, end + len(part.values)
        slopes[: len(part.tangents), start:end] = part.tangents
    return Dual(values, slopes)


class Sweep(NamedTuple):
    """All that one replay has left on the tape, from which it can be differentiated later."""

    blocks: list[Block]
    values: list[Any]
    tangents: list[Any]


class Replay:
    """A tape of ``function``, which takes objects like the ``arguments`` and returns some by name.

    The arguments that are named in ``parameters`` stand for those functions of a user's. Call its
    methods while no tape is recording.
    """

    def __init__(
        self,
        function: Callable[[dict[str, Any]], Mapping[str, Any]],
        arguments: Mapping[str, Array | float],
        parameters: Mapping[str, fd.Function],
    ) -> None:
        self._sources = sources = {name: on_tape(value) for name, value in arguments.items()}
        self._tape = BareTape({parameter: sources[name] for name, parameter in parameters.items()})
        with recording(self._tape):
            self._results = {name: out.block_variable for name, out in function(sources).items()}
        self._blocks: list[Block] = list(self._tape.get_blocks())
        solves = (b for b in self._blocks if isinstance(b.operation, Implicit))
        self._unknowns = [variable for block in solves for variable in block.get_outputs()]
        self._needed: dict[frozenset[str], list[Block]] = {}
        read = {variable for block in self._blocks for variable in block.get_dependencies()}
        read |= set(self._results.values())
        #: The arguments that it reads.
        self.reads = {n: s.block_variable for n, s in sources.items() if s.block_variable in read}
        outputs = (variable for block in self._blocks for variable in block.get_outputs())
        self._variables = list(dict.fromkeys([*self.reads.values(), *outputs]))

    def __call__(
        self,
        arguments: Mapping[str, Array | float],
        wanted: frozenset[str],
        guesses: Sequence[Array] = (),
    ) -> Arrays:
        """The wanted results, and no work for others. The solves start from any `solutions`."""
        for variable, guess in zip_longest(self._unknowns, guesses):
            variable.checkpoint = None if guess is None else Values(guess)
        for name, variable in self.reads.items():
            variable.checkpoint = on_tape(arguments[name])
        self._blocks, self._wanted = self._blocks_for(wanted), wanted
        for block in self._blocks:
            block.recompute()
        return {name: values_of(self._results[name].saved_output) for name in wanted}

    def solutions(self) -> list[Array]:
        """Of the latest solves."""
        return [values_of(variable.saved_output) for variable in self._unknowns]

    def tangent(self, directions: Arrays) -> Arrays:
        """How the latest results change along a batch of directions; zeros are left out."""
        for variable in self._variables:
            variable.tlm_value = None
        for name in self.reads.keys() & directions.keys():
            self.reads[name].tlm_value = Values(directions[name])
        for block in self._blocks:
            block.evaluate_tlm()
        return _arrays((name, self._results[name].tlm_value) for name in self._wanted)

    def sweep(self, *, with_tangent: bool = False) -> Sweep:
        """The latest, and perhaps the first of its tangents."""
        tangents = (variable.tlm_value for variable in self._variables if with_tangent)
        firsts = [None if each is None else Values(each.values[0]) for each in tangents]
        return Sweep(self._blocks, [variable.checkpoint for variable in self._variables], firsts)

    def adjoint(
        self, sweep: Sweep, varied: Iterable[str], weights: Arrays, changes: Arrays
    ) -> tuple[Arrays, Arrays]:
        """The gradient of the weighted results by the ``varied`` arguments; zeros are left out.

        Then comes its change along the sweep's tangent, if it has one, as the weights change so.
        """
        for variable, value in zip(self._variables, sweep.values, strict=True):
            variable.checkpoint, variable.adj_value, variable.hessian_value = value, None, None
        for variable, tangent in zip(self._variables, sweep.tangents, strict=False):
            variable.tlm_value = tangent
        for name in sorted(weights.keys() | changes.keys()):
            result = self._results[name]  # It may have two names.
            result.adj_value = _plus(result.adj_value, weights.get(name), changes.get(name))
            result.hessian_value = _plus(result.hessian_value, changes.get(name), weights.get(name))
        names = [name for name in varied if name in self.reads]
        with self._tape.marked_control_dependents([self._sources[name] for name in names]):
            for block in reversed(sweep.blocks):
                block.evaluate_adj(markings=True)
            for block in reversed(sweep.blocks) if sweep.tangents else ():
                block.evaluate_hessian(markings=True)
        second = [(name, self.reads[name].hessian_value) for name in names if sweep.tangents]
        return _arrays((name, self.reads[name].adj_value) for name in names), _arrays(second)

    def _blocks_for(self, wanted: frozenset[str]) -> list[Block]:
        if wanted not in self._needed:
            needed, blocks = {self._results[name] for name in wanted}, []
            for block in reversed(self._tape.get_blocks()):
                if not needed.isdisjoint(block.get_outputs()):
                    needed.update(block.get_dependencies())
                    blocks.append(block)
            self._needed[wanted] = blocks[::-1]
        return self._needed[wanted]


def on_tape(value: Array | float) -> Values | AdjFloat:
    return Values(value) if isinstance(value, np.ndarray) else AdjFloat(value)


def _arrays(named: Iterable[tuple[str, Any]]) -> Arrays:
    return {name: values_of(value) for name, value in named if value is not None}


def _plus(so_far: Values | None, values: Array | None, like: Any) -> Values:
    values = np.zeros_like(like) if values is None else values
    return Values(values if so_far is None else so_far.values + values)
