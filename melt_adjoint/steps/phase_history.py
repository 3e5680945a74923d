"""What a material's past tells a step: its share of solid, and whether it holds a seed."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import ufl

from ..arrays import Array, Mask, write
from ..physics.hysteresis import DELAY, UNSEEDED, HysteresisLaw
from ..physics.problem import Problem
from ..taping.nodal.functions import NodalFunction
from ..taping.operation import Operation
from ..taping.operations import Nodal
from ..taping.symbols import Symbols
from ..taping.tape import values_of
from ..taping.values import Point, Symbol
from ..upstream import Indices
from .state import State

_AT_ONCE = 1e-12  # Of a step. A delay that is not quite 0 tells that a liquid has nucleated.


class PhaseHistory:
    """Gives a `HysteresisLaw` the fields of its ``history``, on the tape if one is recording."""

    def __init__(self, problem: Problem, law: HysteresisLaw, symbols: Symbols) -> None:
        self._names, self.supercools = list(law.history), DELAY in law.history
        if not self.supercools:
            return
        solid, before, after, delay = map(symbols.variable, ("solid", "before", "after", DELAY))
        unseeded = symbols.adopt(law.history_from(solid)[DELAY])
        self._unseeded = Nodal(symbols, [solid], {delay: unseeded})
        reached, below, bodies = delay, ufl.zero(), []
        for material, is_own in (each for each in law.materials if each[0].supercools):
            depth = ufl.as_ufl(material.supercooling)
            threshold = material.cooling.melting_range[1] - depth
            waited = ufl.conditional(before > threshold, (before - threshold) / (before - after), 0)
            nucleates = ufl.And(
                ufl.And(is_own, delay > 0), ufl.le(ufl.min_value(before, after), threshold)
            )
            reached = ufl.conditional(nucleates, depth * ufl.max_value(waited, _AT_ONCE), reached)
            below = ufl.conditional(
                ufl.And(is_own, delay >= UNSEEDED), threshold + depth - after, below
            )
            own = NodalFunction(symbols.adopt(ufl.conditional(is_own, 1, 0)), symbols).now() > 0
            cells = sum(r.cells for r in problem.regions if repr(r.material) == repr(material))
            bodies.append(_connected(problem, cells, own))
        self._reached = Nodal(symbols, [before, after, delay], {solid: symbols.adopt(reached)})
        self._below = Nodal(symbols, [after, delay], {solid: symbols.adopt(below)})
        self._ranks = symbols.ranks
        self._least = _LeastOfEachBody(symbols, np.max(bodies, axis=0))

    def of_nodes(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """From a solid fraction, and any delay. Each node is taken by itself."""
        if self.supercools and DELAY not in fields:
            fields = {**fields, DELAY: self._unseeded(fields["solid_fraction"])[0]}
        return {name: fields[name] for name in self._names}

    def before_a_step(self, solid_fraction: Any) -> dict[str, Any]:
        """Any solid seeds all the liquid that it is joined to."""
        found = self.of_nodes({"solid_fraction": solid_fraction})
        return found | {DELAY: self._least(found[DELAY])[0]} if self.supercools else found

    def nucleated(self, before: Any, after: Any, delay: Any) -> Any:
        """The delay for a step whose liquid would pass between these temperatures unseeded.

        A body that nucleates within the step is delayed by the share of the step that it waits.
        So the results do not jump as nucleation moves from one step to the next.
        """
        return self._least(*self._reached(before, after, delay))[0]

    def readings(self, state: State) -> dict[str, float]:
        """How far a liquid is supercooled, and whether one has nucleated in the step to here."""
        below = values_of(self._below(state.temperature, state[DELAY])[0])
        ends = [step.after for step in state.substeps] or [state]
        delays = np.array([values_of(each[DELAY]) for each in ends])
        has_nucleated = self._ranks.any((delays > 0) & (delays < UNSEEDED))
        return {"supercooling": max(self._ranks.max(below), 0), "nucleated": int(has_nucleated)}


def _connected(problem: Problem, cells: Any, own: Mask) -> Indices:
    """For each owned node, a number that the nodes of one joined body share; or -1."""
    space, comm = problem.domain.space, problem.domain.mesh.comm
    first = comm.exscan(len(own)) or 0
    numbers = write(fd.Function(space), first + np.arange(len(own), dtype=float))
    corners = space.cell_node_map().values[problem.domain.in_cells(cells)]
    corners = np.concatenate(comm.allgather(numbers.dat.data_ro_with_halos[corners])).astype(int)
    edges = corners[:, :1].repeat(corners.shape[1], axis=1).ravel(), corners.ravel()
    graph = scipy.sparse.coo_array((np.ones(corners.size), edges), shape=(space.dim(),) * 2)
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    # A body goes by its first node, which no body of another material has.
    lowest = np.full(labels.max() + 1, space.dim())
    is_own = np.concatenate(comm.allgather(own))
    np.minimum.at(lowest, labels[is_own], np.flatnonzero(is_own))
    return np.where(own, lowest[labels[first : first + len(own)]], -1)


class _LeastOfEachBody(Operation):
    """field -> its least value within each body, and 0 outside them."""

    def __init__(self, symbols: Symbols, bodies: Indices) -> None:
        super().__init__(symbols, ["field"], [symbols.variable(DELAY)])
        self._ranks, self._nodes = symbols.ranks, np.flatnonzero(bodies >= 0)
        known = np.unique(
            np.concatenate(self._ranks.comm.allgather(np.unique(bodies[self._nodes])))
        )
        self._body, self._count = np.searchsorted(known, bodies[self._nodes]), len(known)
        entries = np.ones(len(self._nodes)), (self._body, self._nodes)
        self._sums = scipy.sparse.csr_array(entries, shape=(self._count, len(bodies)))

    def value(self, at: Point, previous: Point) -> Point:
        least = np.full(self._count, np.inf)
        np.minimum.at(least, self._body, at["field"][self._nodes])
        return {self.outputs[0]: self._sums.T @ np.min(self._ranks.comm.allgather(least), axis=0)}

    def tangent(self, at: Point, directions: Point) -> Point:
        return {self.outputs[0]: self._summed(self._weights(at) * directions["field"])}

    def adjoint(self, at: Point, weights: Point, wanted: list[Symbol]) -> Point:
        return {"field": self._weights(at) * self._summed(weights[self.outputs[0]])}

    def _weights(self, at: Point) -> Array:
        """Nodes that tie count alike."""
        is_least = (at["field"] == at[self.outputs[0]]).astype(float)
        return is_least / np.maximum(self._summed(is_least), 1)

    def _summed(self, field: Array) -> Array:
        """Over each body, at each of its nodes."""
        return (self._sums.T @ self._ranks.total(self._sums @ field.T)).T
