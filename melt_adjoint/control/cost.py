"""What the controller aims for, and the cost of missing it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import AdjFloat, no_annotations
from ufl.core.expr import Expr

from ..errors import InputError
from ..physics.domain import WeightedMeasure
from ..physics.equation import total, user_form
from ..physics.fields import Field, Given, expression, number
from ..physics.heat import Variables
from ..solvers.assembly import averaged
from ..solvers.checks import FieldCheck
from ..solvers.operations import Integral
from ..solvers.pointwise import at_nodes
from ..solvers.stepper import State, Stepper


@dataclass(frozen=True, kw_only=True)
class Target:
    """The desired temperature and solid fraction. One that is left out drops its terms.

    Each of ``terms`` takes the `Variables` and returns a scalar form that is added to the cost.
    ``length_scale`` is the unit of length in the cost: by default 1, and in SI units the shortest
    side of the mesh's bounding box.
    """

    temperature: Field | None = None
    solid_fraction: Field | None = None
    temperature_weight: float = 1.0
    gradient_weight: float = 1.0
    solid_fraction_weight: float = 1.0
    length_scale: float | None = None
    terms: Sequence[Callable[[Variables], ufl.Form]] = ()

    def __post_init__(self) -> None:
        if self.temperature is None and self.solid_fraction is None and not self.terms:
            raise InputError("target: is empty. Give a temperature, a solid_fraction or both.")
        for name in ("temperature", "gradient", "solid_fraction"):
            number(getattr(self, f"{name}_weight"), f"target.weights.{name}", 0)
        if self.length_scale is not None:
            number(self.length_scale, "target.length_scale", 0, above=True)


def square(weight: Expr | float, value: Expr, measure: WeightedMeasure) -> ufl.Form:
    """weight/2 |value|^2 in L2."""
    return weight / 2 * ufl.inner(value, value) * measure


class Cost:
    """The cost of one instant, in variables scaled so that default weights suit any units.

    1/2 w_T |T - T_d|^2 + 1/2 w_g |grad(T - T_d)|^2 + 1/2 w_s |xi - xi_d|^2 + price/2 |u|^2
    """

    @no_annotations
    def __init__(self, stepper: Stepper, target: Target, price: float) -> None:
        problem, symbols, equation = stepper.problem, stepper.symbols, stepper.equation
        domain = problem.domain
        scaled = problem.units != "none"
        length = target.length_scale or (domain.shortest_side if scaled else 1.0)
        degree = problem.temperature_scale if scaled else 1.0
        self.flux_scale = problem.conductivity_scale * degree / length if scaled else 1.0
        volume = length ** (domain.dimension + domain.axisymmetric)

        T, xi, u = equation.temperature, equation.solid_fraction, equation.flux
        self._checks: list[FieldCheck] = []
        #: The desired fields at the nodes, by name.
        self.desired: dict[str, Expr] = {}
        misfits: dict[fd.Function, Expr] = {}
        forms = []
        if target.temperature is not None:
            given = self._given(stepper, "temperature", target.temperature, problem.absolute_zero)
            self.desired["temperature"] = at_nodes(given, symbols)
            misfit = symbols.variable("temperature_misfit")
            misfits[misfit] = (T - self.desired["temperature"]) / degree
            forms.append(square(target.temperature_weight / volume, misfit, domain.dx()))
            forms.append(
                square(target.gradient_weight * length**2 / volume, ufl.grad(misfit), domain.dx())
            )
        if target.solid_fraction is not None:
            given = self._given(stepper, "solid_fraction", target.solid_fraction, 0, 1)
            self.desired["solid_fraction"] = averaged(given, domain, symbols)
            misfit = symbols.variable("solid_fraction_misfit")
            misfits[misfit] = xi - self.desired["solid_fraction"]
            weight = target.solid_fraction_weight / volume * problem.melting_cells
            forms.append(square(weight, misfit, domain.dx(lumped=True)))
        forms += [
            user_form(term(Variables(T, xi, u, problem.time)), "target.terms", 0)
            for term in target.terms
        ]
        heated = domain.ds([side.number for side in problem.controlled])
        forms.append(square(price * length / volume / self.flux_scale**2, u, heated))
        self.form, self.misfits = total(forms), misfits
        self._integral = Integral(symbols, [symbols.time, T, xi, u], self.form, misfits)

    def __call__(self, state: State, flux: fd.Function) -> AdjFloat:
        return self._integral(state.time, state.temperature, state.solid_fraction, flux)[0]

    def check(self, times: Iterable[float]) -> None:
        for check in self._checks:
            check(times)

    def _given(self, stepper: Stepper, name: str, field: Field, *limits: Any) -> Expr:
        key = f"target.{name}"
        given = Given(key, expression(field, stepper.problem.time, key), *limits)
        self._checks.append(FieldCheck(given, stepper.symbols))
        return given.expression
