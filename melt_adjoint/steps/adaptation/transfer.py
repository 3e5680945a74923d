"""Move a state from one refinement of a mesh to another."""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ...arrays import Array, Sparse, node_coordinates, read, write
from ...physics.domain import Domain
from ...physics.regions import divide
from ...taping.tape import values_of
from ...taping.values import is_number
from ..sampling import Sampler
from ..state import State
from ..stepper import Stepper

_ROUNDS = 3
_INTO_ITS_CELL = 1e-3  # A gap is a millionth of a cell thick.


class Transfer:
    """Moves a state between meshes: it conserves heat, and makes no new extreme.

    The temperature, the solid fraction and any declared field are interpolated. The heat that this
    loses or gains round a node of the ``base`` goes to the nodes nearby, as far as each can take it
    without passing its neighbours.
    """

    @no_annotations
    def __init__(self, old: Stepper, new: Stepper, base: Domain) -> None:
        self._old, self._new, self._ranks = old, new, new.symbols.ranks
        self._interpolation = _sampler(old.problem.domain, _within_the_body(new.problem.domain))
        self._old_hats, self._hats = (
            _sampler(base, node_coordinates(stepper.space.mesh())) for stepper in (old, new)
        )

    @no_annotations
    def field(self, function: fd.Function) -> fd.Function:
        moved = fd.Function(self._new.space, name=function.name())
        return write(moved, self._interpolation.times(read(function)))

    @no_annotations
    def state(self, state: State) -> State:
        new, values = self._new, {"enthalpy": self.enthalpy(state)}
        if new.equation.flow is not None:
            flow = fd.Function(new.equation.flow.space, name="flow")
            flow.subfunctions[0].interpolate(state.velocity, allow_missing_dofs=True)
            values["flow"] = read(flow)
        for name in [*["solid_fraction"] * bool(new.law.history), *new.problem.named_states]:
            old = values_of(state[name])
            is_field = not is_number(new.state_symbols[name])
            values[name] = self._interpolation.times(old) if is_field else old
        return new.states.from_values(state.time, values)

    @no_annotations
    def enthalpy(self, state: State) -> Array:
        ranks, volumes = self._ranks, self._new.volumes
        heat = self._old.volumes * read(state.enthalpy)
        temperature, solid = self.field(state.temperature), self.field(state.solid_fraction)
        enthalpy = self._heat_of(read(temperature), read(solid))
        bounds = self._bounds(enthalpy, _round_nodes(temperature), _round_nodes(solid))

        sizes = self._hats.times(volumes, transposed=True)
        owed = self._old_hats.times(heat, transposed=True)
        # Round an axis, two meshes need not give a hat function quite the same volume.
        owed *= sizes / self._old_hats.times(self._old.volumes, transposed=True)
        for _ in range(_ROUNDS):
            lack = owed - self._hats.times(volumes * enthalpy, transposed=True)
            change = np.zeros_like(enthalpy)
            for room in (bound - enthalpy for bound in bounds):
                rooms = self._hats.times(volumes * room, transposed=True)
                shares = np.divide(lack, rooms, out=np.zeros_like(lack), where=rooms != 0)
                change += room * self._hats.times(shares.clip(0, 1))
            enthalpy = enthalpy + change

        spans = (ranks.span(read(f)) for f in (state.temperature, state.solid_fraction))
        for low, high in (bounds, self._bounds(enthalpy, *spans)):
            missing = ranks.sum(heat) - ranks.dot(volumes, enthalpy)
            room = (high if missing > 0 else low) - enthalpy
            if whole := ranks.dot(volumes, room):
                enthalpy = enthalpy + room * np.clip(missing / whole, 0, 1)
        return enthalpy

    def _bounds(self, enthalpy: Array, temperatures: tuple, solids: tuple) -> tuple[Array, Array]:
        low, high = map(self._heat_of, temperatures, solids[::-1])
        return np.minimum(low, enthalpy), np.maximum(high, enthalpy)

    def _heat_of(self, temperature: Array | float, solid: Array | float) -> Array:
        fields = (write(fd.Function(self._new.space), values) for values in (temperature, solid))
        return read(self._new.states.enthalpy_of(*fields)[0])


def _sampler(domain: Domain, points: Array) -> Sparse:
    return Sampler(domain.space, points, margin=0.5).matrix


def _round_nodes(function: fd.Function) -> tuple[Array, Array]:
    """The least and the greatest value in the cells round each node."""
    values, nodes = function.dat.data_ro_with_halos, function.cell_node_map().values_with_halo
    low, high, owned = values.copy(), values.copy(), len(function.dat.data_ro)
    np.minimum.at(low, nodes, values[nodes].min(axis=1, keepdims=True))
    np.maximum.at(high, nodes, values[nodes].max(axis=1, keepdims=True))
    return low[:owned], high[:owned]


def _within_the_body(domain: Domain) -> Array:
    """The nodes. Those on a contact are moved a little, so that each is on its own side of it."""
    points = node_coordinates(domain.mesh)
    if not domain.gaps:
        return points
    body, place = divide(domain, {}, str)[1], fd.SpatialCoordinate(domain.mesh)
    test = fd.TestFunction(domain.space)
    volumes, gaps, *moments = (
        read(fd.assemble(weight * test * fd.dx))
        for weight in (body, 1 - body, *(body * axis for axis in place))
    )
    inwards = np.stack(moments, axis=1) / volumes[:, None] - points
    return points + _INTO_ITS_CELL * inwards * (gaps > 0)[:, None]
