"""An operation as one block on pyadjoint's tape, with all its derivatives."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import (
    AdjFloat,
    Block,
    OverloadedType,
    Tape,
    continue_annotation,
    get_working_tape,
    set_working_tape,
    stop_annotating,
)

from .. import upstream
from ..arrays import Array, function_like, read, write
from ..errors import InputError
from .chain import Chain
from .maps import Map
from .values import Point, Symbol, is_number

NOT_ON_A_SCHEDULE = (
    "pyadjoint's checkpoint schedules give gradients only, not tangents or Hessians."
)


class Vector(str):
    """The name of an output that is several numbers, which every rank holds."""


class Values(OverloadedType):
    """The owned values of a function or cofunction, without Firedrake's objects round them."""

    def __init__(self, values: Any) -> None:
        super().__init__()
        self.values = values

    def _ad_create_checkpoint(self) -> "Values":
        return Values(self.values)

    def _ad_restore_at_checkpoint(self, checkpoint: "Values") -> "Values":
        return checkpoint


class BareTape(Tape):
    """A tape for operations alone, which is recorded once and then serves many states.

    Operations return `Values` on it: on a small mesh, making a Firedrake function takes longer
    than a Newton step. Each replay reads the parameters as they are at that moment.
    ``arguments`` stand on it for some of the user's functions, and its tangents may be batches.
    """

    def __init__(self, arguments: dict[fd.Function, Values]) -> None:
        super().__init__()
        self.arguments = arguments


@contextmanager
def recording(tape: Tape) -> Iterator[None]:
    """Record on this tape, and then leave pyadjoint as it was."""
    with set_working_tape(tape), stop_annotating():
        continue_annotation()
        yield


class OperationBlock(Block):
    """One call of an operation on a tape. It turns pyadjoint's objects into arrays, and back."""

    #: Under a schedule, the point of the latest evaluation, until the next time step is computed.
    adj_state: Point | None

    def __init__(self, operation: Map, inputs: Sequence[Any], at: Point) -> None:
        super().__init__()
        self._operation, self._chain = operation, Chain(operation)
        self._tape = tape = get_working_tape()
        self._is_bare, self._is_scheduled = isinstance(tape, BareTape), upstream.is_scheduled(tape)
        self._has_adjoint = False
        self._at = at
        sources = dict(zip(operation.inputs, inputs, strict=True))
        originals = {name: operation.symbols.originals[name] for name in operation.parameters}
        if not self._is_bare:
            sources |= originals
        else:
            sources |= {n: tape.arguments[f] for n, f in originals.items() if f in tape.arguments}
        self._names = list(sources)
        self._shape: Any = None
        #: The parameters that are not on the tape, as the latest evaluation read them.
        self._settings = {name: at[name] for name in operation.parameters if name not in sources}
        #: What a function held, where pyadjoint's copy is older because it was changed unseen.
        self._corrections: dict[Symbol, tuple[Any, Any, Array]] = {}
        for name, source in sources.items():
            if name is operation.symbols.coordinates:
                upstream.depend_on_the_shape(self, source, tape)
            else:
                self.add_dependency(source)
            variable = source.block_variable
            self._shape = variable if name is operation.symbols.coordinates else self._shape
            if hasattr(source, "dat") and not operation.symbols.ranks.same(
                read(variable.saved_output), at[name]
            ):
                self._corrections[name] = variable, variable.checkpoint, at[name]
        # These come last. The block depends on them only so as to refuse them as controls.
        self._frozen = [] if self._is_bare else operation.symbols.frozen
        for frozen in self._frozen:
            self.add_dependency(frozen.source)
        self._first_copies = [d.checkpoint for d in self.get_dependencies()[len(sources) :]]

    @property
    def operation(self) -> Map:
        return self._operation

    def __str__(self) -> str:
        return type(self._operation).__name__

    def record(self, values: Point) -> list[Any]:
        """Join the tape, and return the outputs."""
        self._tape.add_block(self)
        self._timestep = self._tape.latest_timestep
        results = [self._primal(symbol, values) for symbol in self._operation.outputs]
        for result in results:
            self.add_output(result.create_block_variable())
        self._keep(self._at | values)
        del self._at
        return results

    def evaluate_adj(self, markings: bool = False) -> None:
        self._refuse_a_late_shape()
        super().evaluate_adj(markings)

    def evaluate_tlm(self, markings: bool = False) -> None:
        self._refuse_a_late_shape()
        super().evaluate_tlm(markings)

    def prepare_recompute_component(self, inputs: list[Any], relevant_outputs: Any) -> Point:
        self._has_adjoint = False
        self._refuse_a_late_shape()
        self._refuse_frozen(self._thawed(inputs))
        self._settings = {name: self._operation.symbols.present(name) for name in self._settings}
        previous = self._by_output(
            None if output.checkpoint is None else output.saved_output
            for output in self.get_outputs()
        )
        at = self._point(inputs)
        values = self._operation.value(at, previous)
        self._keep(at | values)
        return values

    def recompute_component(
        self, inputs: Any, block_variable: Any, idx: int, prepared: Point
    ) -> Any:
        return self._primal(self._operation.outputs[idx], prepared)

    def prepare_evaluate_tlm(
        self, inputs: list[Any], tlm_inputs: Any, relevant_outputs: Any
    ) -> Point:
        if self._is_scheduled:
            raise InputError(NOT_ON_A_SCHEDULE)
        return self._chain.tangent(self._linearisation_point(inputs), self._directions())

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, block_variable: Any, idx: int, prepared: Point
    ) -> Any:
        symbol = self._operation.outputs[idx]
        if self._is_bare:
            return Values(prepared[symbol]) if symbol in prepared else None
        return self._primal(symbol, prepared)

    def prepare_evaluate_adj(
        self, inputs: list[Any], adj_inputs: Any, relevant_dependencies: Any
    ) -> Point:
        self._has_adjoint = True
        at, wanted = self._linearisation_point(inputs), self._wanted(relevant_dependencies)
        return self._chain.adjoint(at, self._by_output(adj_inputs), wanted)

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Point
    ) -> None:
        gradient = prepared.get(self._names[idx])
        block_variable.adj_value = _dual(inputs[idx], gradient, block_variable.adj_value)

    def prepare_evaluate_hessian(
        self, inputs: list[Any], hessian_inputs: Any, adj_inputs: Any, relevant_dependencies: Any
    ) -> Point:
        weights = self._by_output(adj_inputs)
        if not (self._has_adjoint and weights):
            raise InputError(
                "pyadjoint's Hessian needs the gradient at the same point. Call derivative() first."
            )
        moved = self._by_output(output.tlm_value for output in self.get_outputs())
        return self._chain.second_order(
            self._linearisation_point(inputs),
            self._directions() | moved,
            weights,
            self._by_output(hessian_inputs),
            self._wanted(relevant_dependencies),
        )

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessian_inputs: Any,
        adj_inputs: Any,
        block_variable: Any,
        idx: int,
        relevant_dependencies: Any,
        prepared: Point,
    ) -> None:
        change = prepared.get(self._names[idx])
        block_variable.hessian_value = _dual(inputs[idx], change, block_variable.hessian_value)

    def _point(self, inputs: list[Any]) -> Point:
        at = dict(zip(self._names, map(values_of, inputs[: len(self._names)]), strict=True))
        for name, (variable, older, values) in self._corrections.items():
            if variable.checkpoint is older:  # Otherwise a replay has given it a new value.
                at[name] = values
        return self._operation.symbols.complete(at | self._settings, self._operation.reads)

    def _keep(self, at: Point) -> None:
        """A schedule frees a step's inputs before its adjoint has read them."""
        if self._is_scheduled:
            self.adj_state = at
            for block in self._tape.timesteps[self._timestep - 1] if self._timestep else ():
                if isinstance(block, OperationBlock):
                    block.reset_adjoint_state()

    def _linearisation_point(self, inputs: list[Any]) -> Point:
        if self.adj_state is not None:
            return self.adj_state
        variables = [*self.get_dependencies()[: len(self._names)], *self.get_outputs()]
        # In place of a value that it has freed, pyadjoint would hand out the one first recorded.
        was_replayed = self._is_scheduled and self._tape.recompute_count
        if was_replayed and any(variable.checkpoint is None for variable in variables):
            raise InputError(
                "This checkpoint schedule has freed values that the gradient needs. Use Revolve."
            )
        outputs = self._by_output(output.saved_output for output in self.get_outputs())
        return self._point(inputs) | outputs

    def _primal(self, symbol: Symbol, values: Point) -> Any:
        return primal(symbol, values.get(symbol), is_bare=self._is_bare)

    def _by_output(self, objects: Iterable[Any]) -> Point:
        pairs = zip(self._operation.outputs, objects, strict=True)
        return {symbol: values_of(source) for symbol, source in pairs if source is not None}

    def _directions(self) -> Point:
        moved = [(i, d) for i, d in enumerate(self.get_dependencies()) if d.tlm_value is not None]
        pairs = zip(self._wanted(moved), moved, strict=True)
        return {symbol: values_of(dependency.tlm_value) for symbol, (_, dependency) in pairs}

    def _refuse_a_late_shape(self) -> None:
        """A form that reads the coordinates gives them a new variable, which no step depends on."""
        if self._shape is None or (latest := self._shape.output.block_variable) is self._shape:
            return
        if (
            latest.is_control or latest.is_control_dependent
        ) and not self._shape.is_control_dependent:
            raise InputError(
                "mesh: cannot be a control that is named after the steps, since a form has read "
                "its coordinates meanwhile. Make the Control first."
            )

    def _thawed(self, inputs: list[Any]) -> Iterator[int]:
        """The frozen dependencies to which a replay has given other values."""
        ranks = self._operation.symbols.ranks
        pairs = zip(self._frozen, self._first_copies, strict=True)
        for index, (frozen, first) in enumerate(pairs, len(self._names)):
            is_replaced = self.get_dependencies()[index].checkpoint is not first
            if is_replaced and not ranks.same(frozen.values, read(inputs[index])):
                yield index

    def _refuse_frozen(self, varied: Iterable[int]) -> None:
        for index in varied if self._frozen else ():
            if index >= len(self._names):
                name = self._frozen[index - len(self._names)].name
                raise InputError(
                    f"{name}: cannot be a control, or follow from one: a Stepper reads it only "
                    "once, and takes no derivative by it. Use differences of runs, each with a "
                    "new Stepper."
                )

    def _wanted(self, dependencies: list[tuple[int, Any]]) -> list[Symbol]:
        self._refuse_frozen(index for index, _ in dependencies)
        wanted, symbols = [self._names[i] for i, _ in dependencies], self._operation.symbols
        for symbol in wanted:
            if isinstance(symbol, fd.Constant) or symbol is symbols.time or symbol is symbols.step:
                raise InputError(
                    "A Constant, or the time, cannot be a control. Use a Function in the space R."
                )
            if symbol in self._operation.opaque and symbol in symbols.roots([symbols.coordinates]):
                raise InputError(
                    "mesh: no derivative by the shape passes through the paper's characteristics, "
                    "or through a function that has to be interpolated. Use advection = 'upwind', "
                    "and formulas or P1 functions."
                )
            if symbol in self._operation.opaque:
                raise InputError(
                    f"'{symbols.originals[symbol].name()}' cannot be a control: no derivative is "
                    "taken through a field of velocity, or through a function that has to be "
                    "averaged or interpolated. Use numbers in a formula, or a P1 function."
                )
        return wanted


def values_of(source: Any) -> Array:
    """Of a number, a Firedrake object, or an object with ``values``."""
    if isinstance(source, float | int):
        return np.array([float(source)])
    return read(source) if hasattr(source, "dat") else source.values


def primal(symbol: Symbol, values: Array | None, *, is_bare: bool) -> Any:
    """The object that carries a symbol's values on the tape. None stands for zero."""
    if isinstance(symbol, Vector):
        return Values(values)
    if is_number(symbol):
        return AdjFloat(0.0 if values is None else values[0])
    if values is None:
        values = np.zeros_like(read(symbol))
    return Values(values) if is_bare else function_like(symbol, values)


def _dual(like: Any, values: Array | None, so_far: Any) -> Any:
    # Summed here, because the `+=` that pyadjoint would use builds a kernel on every call.
    if so_far is not None:
        if values is None:
            return so_far
        values = values + values_of(so_far)
    if isinstance(like, float):
        return 0.0 if values is None else float(values[0])
    if isinstance(like, Values):
        return None if values is None else Values(values)
    dual = upstream.zero_gradient(like)
    if values is None:
        return dual
    if hasattr(dual, "dat"):
        return write(dual, values)
    dual.values = values
    return dual
