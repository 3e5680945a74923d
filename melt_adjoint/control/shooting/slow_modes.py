"""The parts of a state that a cycle hands on, as one vector, and the few modes that it keeps."""

import weakref
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np

from ...arrays import Array, node_coordinates
from ...steps.stepper import Stepper
from ...taping.nodal.functions import NodalFunction
from ...taping.values import is_number

MOST_MODES, _KEPT_MODES, _NEW_MODES = 120, 60, 16
_ALL_MODES = 100  # A state of no more values is its own basis.
_DEPENDENT = 1e-6  # Of a vector, the least that must be new for it to join a basis.
_OF_A_FLOW = 1e-3  # How many degrees the speed of conduction counts for. A flow soon forgets.


class StateVector:
    """Its entries are in degrees, and its norm is their root mean square over the body.

    Each rank holds its own nodes, and all numbers. A vector may be a row of a batch.
    """

    def __init__(self, stepper: Stepper) -> None:
        symbols, problem = stepper.symbols, stepper.problem
        # Modes are remembered for as long as their stepper lives, so they must not keep it alive.
        self.ranks, self._stepper = symbols.ranks, weakref.proxy(stepper)
        self.names = [name for name in stepper.carried if name not in problem.states]
        capacity = NodalFunction(symbols.adopt(stepper.law.solid_capacity), symbols).now()
        heats = stepper.volumes * capacity
        shares, units, weights = heats / self.ranks.sum(heats), [], []
        for name in self.names:
            ones = np.ones_like(symbols.zero(symbol := stepper.state_symbols[name]))
            if is_number(symbol):
                unit, weight = ones, ones / self.ranks.comm.size
            elif name == "flow":
                assert stepper.flow_step is not None
                unit = ones * stepper.flow_step.slow_speed / _OF_A_FLOW
                is_speed = np.arange(len(ones)) < stepper.equation.flow.flow.dat[0].data_ro.size  # type: ignore[union-attr]
                weight = is_speed / self.ranks.sum(is_speed)
            else:
                unit, weight = capacity if name == "enthalpy" else ones, shares
            units.append(unit)
            weights.append(weight)
        self._units, self._weights = np.concatenate(units), np.concatenate(weights)
        ends = np.cumsum([0, *map(len, units)]).tolist()
        self.places = dict(zip(self.names, map(slice, ends, ends[1:]), strict=False))

    def joined(self, parts: Mapping[str, Array], *, is_dual: bool = False) -> Array:
        whole = np.concatenate([parts[name] for name in self.names], axis=-1)
        return whole * self._units if is_dual else whole / self._units

    def parts(self, vector: Array, *, is_dual: bool = False) -> dict[str, Array]:
        whole = vector / self._units if is_dual else vector * self._units
        return {name: whole[..., place] for name, place in self.places.items()}

    def products(self, left: Array, right: Array) -> Array:
        return self.ranks.total(np.asarray((left * self._weights) @ right.T))

    def norm(self, vector: Array) -> Array:
        return np.sqrt(self.ranks.total(vector**2 @ self._weights))

    def first_modes(self) -> Array:
        """All there are, if they are few; or else smooth ones."""
        comm, dimension = self.ranks.comm, self._stepper.problem.domain.dimension
        numbers = self._numbers()
        own = np.flatnonzero((self._weights > 0) & ~numbers.any(axis=0))
        if sum(counts := comm.allgather(len(own))) > _ALL_MODES:
            return self.polynomials({1: 11, 2: 4, 3: 3}[dimension])
        modes = np.zeros((sum(counts), len(self._units)))
        modes[sum(counts[: comm.rank]) + np.arange(len(own)), own] = 1
        return np.vstack([numbers, modes])

    def polynomials(self, degree: int) -> Array:
        """Of the enthalpy in space, and each number by itself."""
        low, high = self._stepper.problem.domain.box
        points = (2 * node_coordinates(self._stepper.space.mesh()) - low - high) / (high - low)
        factors = np.c_[points, np.ones(len(points))]
        powers = list(combinations_with_replacement(range(len(low) + 1), degree))
        modes = np.zeros((len(powers), len(self._units)))
        modes[:, self.places["enthalpy"]] = [factors[:, axes].prod(axis=1) for axes in powers]
        return np.vstack([self._numbers(), modes])

    def _numbers(self) -> Array:
        symbols = self._stepper.state_symbols
        places = [place.start for name, place in self.places.items() if is_number(symbols[name])]
        return (np.arange(len(self._units)) == np.array(places)[:, None]).astype(float)

    def orthonormal(
        self, vectors: Array, basis: Array, most: int, least: float = _DEPENDENT
    ) -> Array:
        """Up to so many new directions that span the vectors best, at right angles to a basis.

        One counts if the vectors reach this far along it, each taken to have the length 1.
        """
        lengths = self.norm(vectors)
        vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
        for cut in (least, 0.5):  # The first pass leaves rounding along the basis.
            vectors = vectors - self.products(vectors, basis) @ basis
            gram = self.products(vectors, vectors)
            sizes, mixes = self.ranks.on_root(lambda gram=gram: np.linalg.eigh(gram))  # type: ignore[misc]
            kept = np.flatnonzero(sizes > max(cut**2, 1e-14 * sizes.max(initial=0)))[::-1][:most]
            vectors = (mixes[:, kept] / np.sqrt(sizes[kept])).T @ vectors
        return vectors


class SlowModes:
    """An orthonormal ``basis``, and the ``images`` that a cycle makes of its vectors."""

    def __init__(self, vector: StateVector) -> None:
        self._vector = vector
        self.basis = self.images = vector.polynomials(0)[:0]

    def widened(self, vectors: Sequence[Array]) -> Array:
        """The basis, with these and with what the cycle has added to it."""
        vector, basis = self._vector, self.basis
        if not len(basis):
            basis = vector.orthonormal(vector.first_modes(), basis, MOST_MODES)
        elif len(basis) > MOST_MODES - _NEW_MODES:
            basis = self._dominant()
        else:
            basis = np.vstack([basis, self._newest()])
        given = np.reshape(vectors, (len(vectors), basis.shape[1]))
        return np.vstack([basis, vector.orthonormal(given, basis, len(given))])

    def corrected(self, drifts: Array, cycles: float) -> tuple[Array, Array]:
        """Where drifts add up to over about so many cycles, and that along the basis."""
        kept = self._vector.products(self.images, self.basis)
        growth = np.abs(np.linalg.eigvals(kept)).max(initial=1)
        share, along = (1 - 1 / cycles) / growth, self._vector.products(drifts, self.basis)
        amounts = np.linalg.solve(np.eye(len(kept)) - share * kept.T, along.T).T
        amounts, share = self._vector.ranks.from_root((amounts, share))
        return drifts + share * amounts @ self.images, amounts

    def _dominant(self) -> Array:
        """The directions in which the most is left of the basis after a cycle."""
        images, vector = self.images, self._vector
        gram = vector.products(images, images)
        mixes = vector.ranks.on_root(lambda: np.linalg.eigh(gram)[1])
        return vector.orthonormal(mixes[:, -_KEPT_MODES:].T @ images, images[:0], _KEPT_MODES)

    def _newest(self) -> Array:
        vector, basis = self._vector, self.basis
        rest = self.images - vector.products(self.images, basis) @ basis
        largest = np.argsort(-(sizes := vector.norm(rest)))[:_NEW_MODES]
        return vector.orthonormal(rest[largest[sizes[largest] > 1e-3]], basis, _NEW_MODES, 0.01)
