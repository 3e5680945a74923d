"""From a given temperature and solid fraction to the heat that each node holds."""

from collections.abc import Sequence
from itertools import product

import firedrake as fd
import numpy as np
import ufl
import ufl.classes as node
from pyadjoint import no_annotations
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from ...arrays import Array
from ...physics.fields import Value
from ...physics.phase import PhaseLaw
from ...physics.problem import Problem
from ...physics.regions import RegionFields, share_of
from ...taping.nodal.functions import at_nodes
from ...taping.operations import Nodal
from ...taping.symbols import Symbols, terminals
from .averages import IntegrationDomains, is_formula, mean_at_instant, varies_within_cells


class InitialEnthalpy:
    """Gives each node its enthalpy, from a temperature and a solid fraction for each region.

    Each region gives a node its own heat, so that neither loses any to the other. A temperature
    that the mesh resolves is taken at the nodes. Any other is turned into heat first, and that is
    averaged round each node. Without one, the solid fraction says how far each material is through
    its melting range.
    """

    @no_annotations
    def __init__(
        self, problem: Problem, law: PhaseLaw, symbols: Symbols, pieces: Sequence[RegionFields]
    ) -> None:
        self._places, self._symbols = IntegrationDomains(problem.domain), symbols
        output, choices, solid = fd.Function(symbols.space, name="enthalpy"), [], ufl.zero()
        for piece, (region, part) in product(
            pieces, zip(problem.regions, law.parts(), strict=True)
        ):
            cells, share = region.cells, part.share
            if len(pieces) > 1:
                cells = cells * piece.cells
                share = share_of(problem.domain, region.filled * piece.cells)
            heats = self._heats(piece, part.law, cells)
            is_there = ufl.gt(share, 0)  # Elsewhere, the piece's formula need not make sense.
            choices.append([ufl.conditional(is_there, share * (h + part.offset), 0) for h in heats])
            if law.history and region.material.melts:
                given = ufl.as_ufl(1.0) if piece.fields[1] is None else piece.fields[1]
                mean = mean_at_instant(piece.key, given, self._places, symbols, cells)
                solid = solid + ufl.conditional(is_there, share * mean / law.melting_share, 0)
        #: time -> the solid fraction as it is given, for a law that reads one.
        self.solid_fraction = Nodal(symbols, [symbols.time], {output: symbols.adopt(solid)})
        self._choices = [
            Nodal(symbols, [symbols.time], {output: symbols.adopt(sum(c[end] for c in choices))})
            for end in (0, -1)[: max(map(len, choices))]
        ]
        self._volumes = self._places.sizes(None, 2)
        #: The user's functions that it reads.
        self.reads = {symbols.originals[s] for choice in self._choices for s in choice.parameters}
        self.reads |= {symbols.originals[s] for s in self.solid_fraction.parameters}

    def _heats(self, piece: RegionFields, law: PhaseLaw, cells: Value) -> list[Expr]:
        """From the temperature at the nodes, or averaged round them, or both to choose from."""
        (T, fraction), symbols, heats = piece.fields, self._symbols, []
        fraction = ufl.as_ufl(1.0) if fraction is None else fraction

        def average(expression: Expr) -> Expr:
            return mean_at_instant(piece.key, expression, self._places, symbols, cells)

        if T is None:
            return [law.enthalpy_while_melting(average(fraction))]
        varies = varies_within_cells(T, self._places.domain)
        is_plain = varies and is_formula(T * fraction, symbols)
        if not (jumps := varies and _may_jump(T)):
            heats.append(law.enthalpy_of(at_nodes(T, symbols), average(fraction)))
        if jumps and not is_plain and law.is_curved:  # No form can hold a curve.
            heats.append(law.enthalpy_of(average(T), average(fraction)))
        elif jumps or is_plain:
            heats.append(average(law.enthalpy_of(T, fraction)))
        return heats

    def __call__(self, time: float) -> fd.Function:
        """The enthalpy, on the tape if one is recording."""
        if len(self._choices) == 2:
            values = (choice.value(choice.point([time]), {}) for choice in self._choices)
            if not self._is_resolved(*(next(iter(found.values())) for found in values)):
                return self._choices[1](time)[0]
        return self._choices[0](time)[0]

    def _is_resolved(self, sampled: Array, mean: Array) -> bool:
        ranks, volumes = self._symbols.ranks, self._volumes
        spread = np.abs(mean - ranks.dot(volumes, mean) / ranks.sum(volumes))
        return abs(ranks.dot(volumes, sampled - mean)) <= 0.01 * ranks.dot(volumes, spread) and (
            ranks.max(np.abs(sampled - mean)) <= 0.15 * (ranks.max(mean) - ranks.min(mean))
        )


def _may_jump(expression: Expr) -> bool:
    return bool(extract_type(expression, node.Conditional)) or any(
        isinstance(terminal, fd.Function) and "Discontinuous" in terminal.ufl_element().family()
        for terminal in terminals(expression)
    )
