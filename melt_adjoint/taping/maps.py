"""What a map between arrays must provide to be differentiable twice."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from .symbols import Symbols
from .values import Point, Symbol


class Map(ABC):
    """A map from some inputs, and the parameters that it reads, to some outputs.

    An output is a function if its symbol is one, and otherwise a float. In each method ``at``
    holds the inputs and, for derivatives, the outputs. A value that is left out is zero. The
    methods treat a derived symbol like any other: `Chain` applies the chain rule.
    """

    def __init__(
        self,
        symbols: Symbols,
        inputs: Sequence[Symbol],
        outputs: Sequence[Symbol],
        reads: Iterable[Symbol] = (),
    ) -> None:
        self.symbols = symbols
        self.inputs = list(inputs)
        self.outputs = list(outputs)
        self.reads = symbols.closure(reads)
        self.parameters = [symbol for symbol in self.reads if symbol in symbols.originals]
        #: Parameters that act where no derivative follows them.
        self.opaque = symbols.roots(
            by
            for symbol in self.reads
            if symbol in symbols.derived and symbol not in symbols.slopes
            for by in symbols.derived[symbol].inputs
            if not symbols.follows(symbol, by)
        )

    @abstractmethod
    def value(self, at: Point, previous: Point) -> Point:
        """The outputs. ``previous`` holds their last values, if the tape still has them."""

    @abstractmethod
    def tangent(self, at: Point, directions: Point) -> Point:
        """How the outputs change as the inputs move along the directions.

        The directions may be a batch: each then has one more axis, in front.
        """

    @abstractmethod
    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        """The gradient of the weighted outputs by the wanted inputs."""

    def second_order(
        self,
        at: Point,
        directions: Point,
        weights: Point,
        weight_changes: Point,
        wanted: list[Symbol],
    ) -> Point:
        """How the adjoint changes as inputs, outputs and weights move. This serves a linear map."""
        return self.adjoint(at, weight_changes, wanted)
