"""The paper's cost of missing a target (Mezzan and Tber)."""

from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, no_annotations
from ufl.core.expr import Expr

from ...arrays import Array
from ...errors import InputError
from ...physics.domain import WeightedMeasure
from ...physics.fields import Field, number
from ...physics.forms import total, user_form
from ...physics.heat import Variables
from ...steps.given.averages import averaged
from ...steps.given.checks import FieldCheck
from ...steps.state import State
from ...steps.stepper import Stepper
from ...taping.nodal.functions import at_nodes
from ...taping.operations import Integral
from ...taping.replay import Dual
from ...taping.symbols import terminals
from ..variables.inputs import bound
from .target import Target


def flux_bounds(minimum: float, maximum: float | None) -> tuple[float, float]:
    low, high = bound(minimum, "control.min", -1), bound(maximum, "control.max", 1)
    if low > high:
        raise InputError(
            f"control.min: {low:g} is above control.max, {high:g}. Lower the one or raise the "
            "other."
        )
    return low, high


def square(weight: Expr | float, value: Expr, measure: WeightedMeasure) -> ufl.Form:
    """weight/2 |value|^2 in L2."""
    return weight / 2 * ufl.inner(value, value) * measure


class Cost:
    """The cost of one instant, in variables scaled so that default weights suit any units.

    1/2 w_T |T - T_d|^2 + 1/2 w_g |grad(T - T_d)|^2 + 1/2 w_s |xi - xi_d|^2 + price/2 |u|^2
    + change_price/2 |u - u_before|^2

    Without ``sees_front`` the term in xi is left out, for a caller that measures the front itself.
    """

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        target: Target,
        price: float,
        change_price: float = 0.0,
        *,
        sees_front: bool = True,
    ) -> None:
        for name in ("melted", "minimise") if sees_front else ():
            if getattr(target, name) is not None:
                raise InputError(f"target.{name}: is for a Scheduler. Use one in this one's place.")
        problem, symbols, equation = stepper.problem, stepper.symbols, stepper.equation
        domain = problem.domain
        price = number(price, "control.cost", 0)
        change_price = number(change_price, "control.change_cost", 0)
        scaled = problem.units != "none"
        length = domain.shortest_side if scaled else 1.0
        if target.length_scale is not None:
            length = number(target.length_scale, "target.length_scale")
        degree = symbols.adopt(ufl.as_ufl(problem.temperature_unit if scaled else 1.0))

        self._problem, self.length = problem, length
        # The units follow the properties, as if these had been given from the start.
        properties = symbols.adopt(degree * problem.liquid_conductivity)
        parameters = [s for s in terminals(properties) if s in symbols.originals and scaled]
        flux_unit = self.flux_scale
        if parameters:
            flux_unit = symbols.derive(
                parameters, lambda at: np.array([self.flux_scale]), symbols.number()
            )
        volume = length ** (domain.extent)

        T, xi, u = equation.temperature, equation.solid_fraction, equation.flux
        self.checks: list[FieldCheck] = []
        #: The desired fields at the nodes, by name.
        self.desired: dict[str, Expr] = {}
        #: The variables that stand in the form for the scaled misfits, by name.
        self.misfits: dict[str, fd.Function] = {}
        misfits: dict[fd.Function, Expr] = {}
        forms = []
        if target.temperature is not None:
            given = self._given(stepper, "temperature", target.temperature)
            self.desired["temperature"] = at_nodes(given, symbols)
            misfit = self.misfits["temperature"] = symbols.variable("temperature_misfit")
            misfits[misfit] = (T - self.desired["temperature"]) / degree
            forms.append(square(target.temperature_weight / volume, misfit, domain.dx()))
            forms.append(
                square(target.gradient_weight * length**2 / volume, ufl.grad(misfit), domain.dx())
            )
        if target.solid_fraction is not None and sees_front:
            given = self._given(stepper, "solid_fraction", target.solid_fraction)
            self.desired["solid_fraction"] = averaged(given, domain, symbols)
            misfit = self.misfits["solid_fraction"] = symbols.variable("solid_fraction_misfit")
            misfits[misfit] = xi - self.desired["solid_fraction"]
            weight = target.solid_fraction_weight / volume * problem.melting_cells
            forms.append(square(weight, misfit, domain.dx(lumped=True)))
        self.own_terms = total(
            user_form(term(Variables(T, xi, u, problem.time)), "target.terms", 0)
            for term in target.terms
        )
        before, per_flux = symbols.variable("flux_before"), length / volume / flux_unit**2
        prices = []
        if problem.controlled:
            heated = domain.ds([side.number for side in problem.controlled])
            prices.append(square(price * per_flux, u, heated))
            prices.append(square(change_price * per_flux, u - before, heated))
        self.form = total([*forms, self.own_terms, *prices])
        inputs = [symbols.time, T, xi, u, before]
        self._whole = self._on_the_way = Integral(symbols, inputs, self.form, misfits)
        if target.when == "end":
            self._on_the_way = Integral(symbols, inputs, total(prices))

    @property
    def flux_scale(self) -> float:
        problem = self._problem
        if problem.units == "none":
            return 1.0
        return problem.conductivity_scale * problem.temperature_scale / self.length

    def __call__(
        self, state: State, flux: fd.Function, before: fd.Function, *, is_last: bool = True
    ) -> AdjFloat:
        integral = self._whole if is_last else self._on_the_way
        return integral(state.time, state.temperature, state.solid_fraction, flux, before)[0]

    def hessian(self, time: float, fields: Sequence[Dual], *, is_last: bool) -> Array:
        """Gauss-Newton's, from the tangents of the fields that `__call__` reads."""
        integral = self._whole if is_last else self._on_the_way
        at, width = integral.point([time, *fields]), max(len(field.tangents) for field in fields)
        pairs = zip(integral.inputs[1:], fields, strict=True)
        return integral.hessian(at, {s: f.widened(width) for s, f in pairs if len(f.tangents)})

    def check(self, times: Iterable[float]) -> None:
        for check in self.checks:
            check(times)

    def _given(self, stepper: Stepper, name: str, field: Field) -> Expr:
        given = stepper.problem.describe(field, f"target.{name}")
        self.checks.append(FieldCheck(given, stepper.problem, stepper.symbols))
        return given.expression
