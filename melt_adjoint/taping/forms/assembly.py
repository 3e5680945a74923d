"""Assemble forms again only when something that they read has changed."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
import ufl.classes as node
from ufl.algorithms import extract_type

from ...arrays import Array, Sparse, add, read
from ...upstream import assembler_of
from ..symbols import Symbols, terminals
from ..values import Memo, Point
from .literals import with_constants


def assembled(form: ufl.Form, symbols: Symbols, constants: Point | None = None) -> Memo[Any]:
    """A form as a function of a point: a float, an array or a `Sparse` matrix.

    The symbols in ``constants`` keep the values given there.
    """
    constants = constants or {}
    inputs = [*terminals(form), symbols.coordinates]
    rank = len(form.arguments())
    is_square = len({argument.function_space() for argument in form.arguments()}) == 1
    varies = bool(symbols.roots(s for s in inputs if s not in constants) - {symbols.coordinates})
    assembler, matrix = assembler_of(with_constants(form), mat_type="aij"), None
    vector = fd.Cofunction(form.arguments()[0].function_space().dual()) if rank == 1 else None

    def assemble(at: Point) -> Any:
        with symbols.loaded(at | constants, inputs):
            return tensor()

    def tensor() -> Any:
        nonlocal matrix
        if rank == 1:
            return read(assembler(tensor=vector))
        if rank == 2:
            # A matrix that is assembled often is filled again: making one takes longer.
            filled = assembler(tensor=matrix)
            if matrix is None and not varies:
                whole = Sparse(filled.petscmat)
                return whole.pruned() if is_square else whole
            matrix = filled
            return Sparse(filled.petscmat.copy())
        return float(assembler())

    return symbols.memo([symbol for symbol in inputs if symbol not in constants], assemble)


@dataclass(frozen=True)
class Matrix:
    """The sum of a diagonal and some sparse matrices."""

    diagonals: tuple[Array, ...]
    couplings: tuple[Sparse, ...]

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        products = [diagonal * values for diagonal in self.diagonals]
        products += [matrix.times(values, transposed=transposed) for matrix in self.couplings]
        return add(products)


class BilinearForms:
    """A bilinear form, plus some others. Lumped terms are assembled as mere diagonals."""

    def __init__(self, form: ufl.Form, symbols: Symbols, plus: "BilinearForms | None") -> None:
        self._diagonals: list[Memo[Array]] = list(plus._diagonals) if plus else []
        self._couplings: list[Memo[Sparse]] = list(plus._couplings) if plus else []
        if lumped := [integral for integral in form.integrals() if _is_lumped(integral)]:
            row_sums = ufl.replace(ufl.Form(lumped), {form.arguments()[1]: ufl.as_ufl(1.0)})
            self._diagonals.append(assembled(row_sums, symbols))
        if coupled := [integral for integral in form.integrals() if not _is_lumped(integral)]:
            self._couplings.append(assembled(ufl.Form(coupled), symbols))

    def __call__(self, at: Point) -> Matrix:
        return Matrix(
            tuple([diagonal(at) for diagonal in self._diagonals]),
            tuple([coupling(at) for coupling in self._couplings]),
        )


def _is_lumped(integral: ufl.Integral) -> bool:
    rule = integral.metadata()
    spreading = extract_type(integral, (node.Grad, node.CellAvg, node.FacetAvg, node.Restricted))
    return (rule.get("quadrature_rule"), rule.get("quadrature_degree")) == ("KMV", 1) and not any(
        extract_type(part, node.Argument) for part in spreading
    )
