"""Check a user's fields and mesh before anything is solved with them."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...arrays import Sparse, node_coordinates, nodes_on, place_name, read
from ...errors import InputError, ObtuseMeshWarning, about, warn_about
from ...physics.domain import Domain
from ...physics.fields import Given, describe_range
from ...physics.heat import conduction
from ...physics.problem import Problem
from ...physics.regions import divide, share_of
from ...ranks import Ranks
from ...taping.nodal.functions import NodalFunction, at_nodes
from ...taping.symbols import Symbols

_MOST_VALUES = 50_000_000  # Beyond this many nodes times instants, instants are skipped.
_ROUNDING = 1e-9


class FieldCheck:
    """Raises an `InputError` that says where and when a field is not finite or is out of range."""

    def __init__(self, given: Given, problem: Problem, symbols: Symbols) -> None:
        self.name = given.name
        self._given = given
        self._problem = problem
        self._symbols = symbols
        parts = list(given.expression) if given.expression.ufl_shape else [given.expression]
        self._functions = [NodalFunction(at_nodes(part, symbols), symbols) for part in parts]
        self._points = node_coordinates(symbols.space.mesh())
        self._used = np.ones(len(self._points), dtype=bool)
        if given.boundary is not None:
            self._used = nodes_on(symbols.space, *given.boundary)
        elif isinstance(given.cells, Expr):
            self._used = read(share_of(problem.domain, given.cells)) > 0

    def __call__(self, times: Iterable[float], *, warn: bool = True) -> None:
        symbols, given, times = self._symbols, self._given, list(times)
        stride = 1 + len(times) * max(symbols.space.dim(), 2_000) // _MOST_VALUES
        for function in self._functions:
            varies = symbols.time in symbols.roots(function.inputs)
            for time in times[:-1:stride] + times[-1:] if varies else times[:1]:
                with about(self.name):
                    values = function.now(symbols.at_time(time))
                high_enough = (
                    values >= given.low - _ROUNDING if given.low_allowed else values > given.low
                )
                good = np.isfinite(values) & high_enough & (values <= given.high + _ROUNDING)
                if symbols.ranks.any(bad := self._used & ~good):
                    _, value, point = symbols.ranks.worst(bad, values, self._points)
                    raise InputError(self._message(value, point, time if varies else None))

            if given.is_temperature and times and warn:
                used = values[self._used]
                middle = (symbols.ranks.min(used) + symbols.ranks.max(used)) / 2
                self._problem.warn_of_other_unit(self.name, middle)

    def _message(self, value: float, point: Iterable[float], time: float | None) -> str:
        where = place_name(point) + ("" if time is None else f", t = {time:g}")
        if not np.isfinite(value):
            return (
                f"{self.name}: gives {'NaN' if np.isnan(value) else 'infinity'} at {where}. Look "
                "for a root or logarithm of a negative number, a division by zero or an overflow."
            )
        allowed = describe_range(self._given.low, self._given.high, self._given.low_allowed)
        return f"{self.name}: is {value:g} at {where}, but must be {allowed}.{self._given.advice}"


def warn_of_obtuse_cells(domain: Domain, ranks: Ranks) -> None:
    """Warn if conduction between some two nodes would run from the colder to the warmer."""
    u, v = fd.TrialFunction(domain.space), fd.TestFunction(domain.space)
    body = divide(domain, {}, str)[1]  # Without the thin cells of its contacts.
    matrix = fd.assemble(conduction(u, body, v, domain.dx())).petscmat
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    apart = columns != rows + matrix.getOwnershipRange()[0]
    wrong = ranks.sum(apart & (values > 1e-8 * Sparse(matrix).diagonal[rows]))
    matrix.destroy()
    if wrong:
        warn_about(
            "mesh",
            f"obtuse cells at {wrong / ranks.sum(apart):.1%} of its edges can break the "
            "maximum principle, so temperatures may overshoot a little near a steep front. Heat "
            "is still conserved. A Delaunay mesh avoids this in 2D; in 3D, refine and compare.",
            ObtuseMeshWarning,
        )
