"""The terms by which a body gains and loses heat: its sources, boundaries and equipment."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from . import heat
from .circuit import MeanRule
from .domain import Boundaries
from .fields import Value
from .forms import total, user_form
from .problem import Problem
from .sides import Side


@dataclass(frozen=True)
class Load:
    """A source or flux over one step: a lumped part, and a consistent one with a rule's degree."""

    lumped: Expr
    consistent: Expr
    degree: int


#: Takes the name of some data, their expression, and the boundaries or cells where they act.
LoadRule: TypeAlias = Callable[[str, Expr, Boundaries, Value], Load]
#: Takes a point and its key. It gives a P1 function whose lumped integral with another reads there.
PointRule: TypeAlias = Callable[[Sequence[float], str], Expr]


def mean_by(load_of: LoadRule, where: Boundaries = None) -> MeanRule:
    def mean(key: str, expression: Expr) -> Expr:
        load = load_of(key, expression, where, 1.0)
        return load.lumped + load.consistent

    return mean


class Exchanges:
    """Makes those terms in some ``variables``, for any rule that averages the data over a step.

    ``excess`` is the temperature above ``level``. ``coefficient`` takes a field to the nodes, if
    it follows the temperature.
    """

    def __init__(
        self,
        problem: Problem,
        variables: heat.Variables,
        level: float,
        excess: Expr,
        coefficient: Callable[[Expr], Expr],
        point_of: PointRule | None,
    ) -> None:
        self._problem, self._coefficient, circuit = problem, coefficient, problem.circuit
        self._temperature, self._flux = variables.temperature, variables.flux
        self._level, self._excess, self._test = level, excess, variables.test
        self._own = [user_form(term(variables), "terms", 1) for term in problem.terms]
        touching = [lump for lump in circuit.lumps if lump.at is not None]
        #: By the name of a lump or a channel that touches the body, its temperature at the nodes.
        self.ambients = {
            part.name: fd.Function(problem.domain.space, name=f"ambient of {part.name}")
            for part in circuit.parts
            if circuit.sides[part.name] or part in touching
        }
        self._points = {
            lump.name: point_of(lump.at or (), f"{lump.key}.at") for lump in touching if point_of
        }

    def losses(self, load_of: LoadRule) -> tuple[ufl.Form, dict[str, ufl.Form]]:
        """The terms that take heat out of the volume, and out of each named boundary."""
        sources, problem = [*self._own, *self._at_points(load_of)], self._problem
        for piece in problem.sources:
            load = load_of(f"{piece.key}.source", piece.fields[0], None, piece.cells)
            sources += self.heating(load, None, piece.cells)
        sides = {
            side.name: total([*self._supply(side, load_of), *self._exchange(side, load_of)])
            for side in problem.sides
        }
        return total(sources), sides

    def heating(self, load: Load, where: Boundaries, cells: Value = 1.0) -> Iterable[ufl.Form]:
        for power, degree in ((load.lumped, None), (load.consistent, load.degree)):
            if not isinstance(power, ufl.classes.Zero):
                measure = self._problem.domain.measure(where, degree)
                yield heat.heating(cells * power, self._test, measure)

    def _supply(self, side: Side, load_of: LoadRule) -> Iterable[ufl.Form]:
        where = (side.number,)
        if any(side is controlled for controlled in self._problem.controlled):
            yield heat.heating(self._flux, self._test, self._problem.domain.ds(where))
        if "flux" in side.fields:
            load = load_of(f"boundary.{side.name}.flux", side.fields["flux"], where, 1.0)
            yield from self.heating(load, where)

    def _mean_of(self, side: Side, key: str, load_of: LoadRule) -> Expr:
        """Of a coefficient over the step; or at the nodes, if it follows the temperature."""
        if (nodal := self._coefficient(field := side.fields[key])) is not field:
            return nodal
        return mean_by(load_of, (side.number,))(f"boundary.{side.name}.{key}", field)

    def _exchange(self, side: Side, load_of: LoadRule) -> Iterable[ufl.Form]:
        fields, T, v, where = side.fields, self._temperature, self._test, (side.number,)
        ds, zero = self._problem.domain.ds(where), self._problem.absolute_zero
        part = self._problem.circuit.part_of(fields.get("ambient"))
        fluid = None if part is None else self.ambients[part.name]

        def received(key: str, outside: Expr) -> Expr:
            """A coefficient's product with what is outside: a mean of products."""
            mean, name = mean_by(load_of, where), f"boundary.{side.name}.ambient"
            if (nodal := self._coefficient(fields[key])) is not fields[key]:
                return nodal * mean(name, outside)
            return mean(name, fields[key] * outside)

        if "heat_transfer" in fields:
            h = self._mean_of(side, "heat_transfer", load_of)
            if fluid is not None:
                yield heat.convection(T, fluid, h, v, ds)
            else:
                yield heat.convection(self._excess, 0, h, v, ds)
                yield heat.heating(
                    received("heat_transfer", fields["ambient"] - self._level), v, ds
                )
        if "emissivity" in fields:
            emissivity = self._mean_of(side, "emissivity", load_of)
            yield heat.radiation(T - zero, 0, emissivity, v, ds)
            if fluid is not None:
                yield heat.radiation(fluid - zero, 0, -emissivity, v, ds)
            else:
                absorbed = received("emissivity", (fields["ambient"] - zero) ** 4)
                yield heat.heating(heat.STEFAN_BOLTZMANN * absorbed, v, ds)

    def transfers_by(self, load_of: LoadRule) -> dict[str, ufl.Form]:
        """By the name of a lump or a channel, the heat that the body gives it."""
        sides = self._problem.circuit.sides
        return {
            name: total(form for side in sides[name] for form in self._exchange(side, load_of))
            + total(self._at_points(load_of, name))
            for name in self.ambients
        }

    def conductances_by(self, load_of: LoadRule) -> dict[str, ufl.Form]:
        """By the name of a channel, the heat flow per degree between it and the body."""
        circuit, ds = self._problem.circuit, self._problem.domain.ds
        return {
            channel.name: total(
                self._mean_of(side, "heat_transfer", load_of) * self._test * ds([side.number])
                for side in circuit.sides[channel.name]
            )
            for channel in circuit.channels
        }

    def _at_points(self, load_of: LoadRule, only: str | None = None) -> Iterable[ufl.Form]:
        circuit, dx = self._problem.circuit, self._problem.domain.dx(lumped=True)
        for lump in circuit.lumps:
            if lump.name in self._points and only in (None, lump.name):
                h = circuit.conductance(lump, mean_by(load_of)) * self._points[lump.name]
                yield heat.convection(
                    self._temperature, self.ambients[lump.name], h, self._test, dx
                )
