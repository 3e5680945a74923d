"""A user's data as a step takes it in: integrated over each cell, and averaged over the step."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from operator import mul

import firedrake as fd
import ufl
import ufl.classes as node
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from ... import upstream
from ...arrays import Array, read
from ...physics.domain import Boundaries, Domain
from ...physics.exchanges import Load
from ...physics.fields import Value
from ...taping.forms.loads import load_of, quotient
from ...taping.nodal.functions import at_nodes
from ...taping.nodal.graph import scalar_parts
from ...taping.quadrature.boxes import Cells
from ...taping.quadrature.integrand import coordinates_in
from ...taping.quadrature.means import Mean
from ...taping.symbols import Symbols, terminals
from ...taping.values import is_number

_MOST_TERMS = 16


class IntegrationDomains:
    """The cells of the body or of a part of its boundary, and the share of them round each node.

    ``within`` is 1 in the cells of the body that count.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self._cells: dict[tuple[Boundaries, Value], Cells] = {}
        self._sizes: dict[tuple[Boundaries, int | None, Value], Array] = {}

    def cells(self, boundaries: Boundaries, within: Value = 1.0) -> Cells:
        if (key := (boundaries, within)) not in self._cells:
            space = self.domain.space
            nodes = (
                space.cell_node_map().values
                if boundaries is None
                else upstream.boundary_facets(space, boundaries)[0]
            )
            if isinstance(within, Expr):
                nodes = nodes[self.domain.in_cells(within)]
            self._cells[key] = Cells(space, nodes, turns=self.domain.turns)
        return self._cells[key]

    def sizes(
        self, boundaries: Boundaries, degree: int | None = None, within: Value = 1.0
    ) -> Array:
        """Without a degree, as the lumped measure has them."""
        if (key := (boundaries, degree, within)) not in self._sizes:
            space = self.domain.space
            form = within * fd.TestFunction(space) * self.domain.measure(boundaries, degree)
            self._sizes[key] = read(fd.assemble(form) if form.arguments() else fd.Function(space))
        return self._sizes[key]

    def weights(
        self,
        symbols: Symbols,
        boundaries: Boundaries,
        degree: int | None = None,
        within: Value = 1.0,
    ) -> fd.Function:
        """The `sizes` as a symbol, which follows the shape and any layout."""
        if (key := (boundaries, degree, within)) not in symbols.shared:
            test = fd.TestFunction(self.domain.space)
            form = within * test * self.domain.measure(boundaries, degree)
            is_empty = not form.arguments()
            symbols.shared[key] = (
                symbols.fixed(self.sizes(*key)) if is_empty else load_of(form, symbols)
            )
        return symbols.shared[key]


class Averages:
    """Integrates a user's data into a step's loads. A ``checking`` one has other, finer rules."""

    def __init__(
        self, places: IntegrationDomains, symbols: Symbols, *, checking: bool = False
    ) -> None:
        self._places, self._symbols, self._checking = places, symbols, checking
        self._means: dict[tuple[Expr, Boundaries, Value], fd.Function] = {}

    def __call__(
        self, name: str, expression: Expr, boundaries: Boundaries, within: Value = 1.0
    ) -> Load:
        """Factors in space alone are integrated once, and those in time alone cost next to nothing.

        What varies in both together, such as a moving spot, is integrated at every step.
        """
        symbols, lumped, consistent = self._symbols, [ufl.zero()], [ufl.zero()]
        for factors in _terms(scalar_parts(symbols.adopt(expression))[-1], symbols):
            numbers, fields, in_space, in_time = _sort(factors, symbols)
            term = [*numbers, self._over_the_step(_product(fields))]
            if in_time:
                term.append(self._mean(name, _product(in_time), (), is_uniform=True))
            if in_space:
                term.append(self._mean(name, _product(in_space), boundaries, within))
            is_lumped = in_space or not fields or (boundaries and _is_nodal(fields, symbols))
            (lumped if is_lumped else consistent).append(_product(term))
        return Load(sum(lumped), sum(consistent), self._degree(sum(consistent)))

    def _mean(
        self,
        name: str,
        formula: Expr,
        boundaries: Boundaries,
        within: Value = 1.0,
        *,
        is_uniform: bool = False,
    ) -> fd.Function:
        if (key := (formula, boundaries, within)) not in self._means:
            cells = None if is_uniform else self._places.cells(boundaries, within)
            sizes = cells and self._places.weights(self._symbols, boundaries, None, within)
            mean = Mean(name, formula, self._symbols, cells, sizes, finer=self._checking)
            self._means[key] = mean.symbol
        return self._means[key]

    def _over_the_step(self, field: Expr) -> Expr:
        """No bounds are known for a function's expression, so it gets a fixed rule in time."""
        time, step = self._symbols.time, self._symbols.step
        if time not in set(terminals(field)):
            return field
        moments, weights = upstream.simplex_rule(1, 15 if self._checking else 7)
        return sum(
            float(weight) * ufl.replace(field, {time: time - float(before) * step})
            for before, weight in zip(moments[:, 0], weights, strict=True)
        )

    def _degree(self, consistent: Expr) -> int:
        needed = ufl.algorithms.estimate_total_polynomial_degree(consistent) + 2
        return needed if needed <= 4 else min(needed, 6) + 4 * self._checking


def _product(factors: Sequence[Expr]) -> Expr:
    return reduce(mul, factors, ufl.as_ufl(1.0))


def _sort(factors: Sequence[Expr], symbols: Symbols) -> list[list[Expr]]:
    """The numbers, the functions, the formulas in space, and those in time that can stand apart."""
    numbers, fields, in_space, in_time = kinds = [list[Expr]() for _ in range(4)]
    for factor in factors:
        found = coordinates_in(factor, symbols)
        if found & {"space", "time"} and not symbols.unknown_numbers.isdisjoint(terminals(factor)):
            found = {"field"}  # Its mean cannot be taken before the step is solved.
        place = next(
            (i for i, kind in enumerate(("field", "space", "time"), 1) if kind in found), 0
        )
        kinds[place].append(factor)
    if any("time" in coordinates_in(factor, symbols) for factor in in_space):
        return [numbers, fields, in_space + in_time, []]
    return kinds


def _is_nodal(fields: Sequence[Expr], symbols: Symbols) -> bool:
    return (
        len(fields) == 1
        and isinstance(fields[0], fd.Function)
        and fields[0].function_space() == symbols.space
    )


def _terms(expression: Expr, symbols: Symbols) -> list[list[Expr]]:
    """The expression as a sum of products."""
    parts = expression.ufl_operands
    if isinstance(expression, node.Sum) and len(coordinates_in(expression, symbols)) > 1:
        return _terms(parts[0], symbols) + _terms(parts[1], symbols)
    if not isinstance(expression, node.Product | node.Division):
        return [[expression]]
    left = _terms(parts[0], symbols)
    right = _terms(parts[1], symbols) if isinstance(expression, node.Product) else [[1 / parts[1]]]
    if len(left) * len(right) > _MOST_TERMS:
        return [[expression]]
    return [one + other for one, other in product(left, right)]


def varies_within_cells(expression: Expr, domain: Domain) -> bool:
    """Whether its values at the nodes fail to say all about it."""
    return bool(extract_type(expression, (node.SpatialCoordinate, node.Grad))) or any(
        not is_number(terminal) and terminal.function_space() != domain.space
        for terminal in terminals(expression)
    )


def averaged(expression: Expr, domain: Domain, symbols: Symbols, cells: Value = 1.0) -> Expr:
    """A user's expression at an instant, averaged round each node over some cells.

    Sampling a jump instead would let rounding decide the value at a node that lies on it.
    """
    if not varies_within_cells(expression, domain):
        return at_nodes(expression, symbols)
    # These rules have positive weights, so an average keeps the expression's bounds. They are
    # symmetric, so it does not depend on the order of a cell's vertices, nor on the partition.
    dx = domain.dx(degree={1: 31, 2: 7, 3: 5}[domain.dimension])
    v = cells * fd.TestFunction(domain.space)
    weighted = load_of(expression * v * dx, symbols, by_fields=False)
    return quotient(weighted, load_of(v * dx, symbols), symbols)


def is_formula(expression: Expr, symbols: Symbols) -> bool:
    """Whether it is known everywhere from the coordinates, the time and some numbers."""
    return "field" not in coordinates_in(symbols.adopt(expression), symbols)


def mean_at_instant(
    name: str,
    expression: Expr,
    places: IntegrationDomains,
    symbols: Symbols,
    cells: Value = 1.0,
    *,
    warns: bool = True,
) -> Expr:
    """Like `averaged`, but a formula is resolved however it jumps, and has derivatives."""
    domain = places.domain
    if not (varies_within_cells(expression, domain) and is_formula(expression, symbols)):
        return averaged(expression, domain, symbols, cells)
    where = places.cells(None, cells), places.weights(symbols, None, 2, cells)
    formula = symbols.adopt(expression)
    return Mean(name, formula, symbols, *where, at_instant=True, warns=warns).symbol
