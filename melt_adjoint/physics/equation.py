"""One implicit step of a problem's heat equation, put together from its terms."""

from collections.abc import Iterable

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from . import heat
from .flow import FlowEquation
from .material import Phases
from .phase import PhaseLaw
from .problem import Problem, Side


def total(forms: Iterable[ufl.Form]) -> ufl.Form:
    """The sum of some forms, which is an empty form if there are none."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def user_form(form: object, key: str, arguments: int) -> ufl.Form:
    """The result of a user's term, checked."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != arguments:
        example = "v.temperature * v.test * dx" if arguments else "v.temperature**2 * dx"
        raise InputError(f"{key}: a term must return a UFL form such as `{example}`.")
    return form


class HeatEquation:
    """The residual of a step, in P1 functions that stand for its unknown and its data.

    The unknown is ``enthalpy``. The functions in ``closures`` follow from it node by node.
    """

    def __init__(self, problem: Problem, law: PhaseLaw, step: float) -> None:
        self._problem = problem
        space = problem.domain.space
        self.enthalpy, self.carried, self.flux, self.temperature, self.solid_fraction = (
            fd.Function(space, name=name)
            for name in ("enthalpy", "carried", "flux", "temperature", "solid_fraction")
        )
        self.closures: dict[fd.Function, Expr] = {
            self.temperature: law.temperature(self.enthalpy),
            self.solid_fraction: law.solid_fraction(self.enthalpy),
        }
        self.test = v = fd.TestFunction(space)
        lumped = problem.domain.dx(lumped=True)
        variables = heat.Variables(
            self.temperature, self.solid_fraction, self.flux, problem.time, v
        )

        sources = [user_form(term(variables), "terms", 1) for term in problem.terms]
        if problem.source is not None:
            sources.append(heat.heating(problem.source, v, problem.domain.dx()))
        #: The terms that take heat out of the volume, and out of each named boundary.
        self.sources = total(sources)
        self.exchanges = {side.name: total(self._exchange(side)) for side in problem.sides}
        self.step: Expr | float = step
        self.flow = None
        if problem.buoyancy is not None:
            # Continuation varies the step.
            self.step = fd.Function(problem.time.function_space(), name="step", val=step)
            self.flow = FlowEquation(
                problem.domain,
                problem.buoyancy,
                problem.melting_cells,
                problem.liquid_conductivity,
                self.temperature,
                v,
                self.step,
            )
        self.residual = total(
            [
                heat.storage(self.enthalpy, self.carried, self.step, v, lumped),
                *self._conduction(law),
                *([self.flow.heat_terms] if self.flow else []),
                self.sources,
                *self.exchanges.values(),
            ]
        )

    def _conduction(self, law: PhaseLaw) -> Iterable[ufl.Form]:
        dx = self._problem.domain.dx()
        for region in self._problem.regions:
            potential, phases = self.temperature, region.material.conductivity
            if isinstance(phases, Phases) and region.material.melts:
                potential = fd.Function(self._problem.domain.space, name="potential")
                self.closures[potential] = law.potential(self.enthalpy, region.material, phases)
            yield heat.conduction(potential, region.cells * region.conductivity, self.test, dx)

    def _exchange(self, side: Side) -> Iterable[ufl.Form]:
        fields, T, v = side.fields, self.temperature, self.test
        ds = self._problem.domain.ds([side.number])
        if any(side is controlled for controlled in self._problem.controlled):
            yield heat.heating(self.flux, v, ds)
        if "flux" in fields:
            yield heat.heating(fields["flux"], v, ds)
        if "heat_transfer" in fields:
            yield heat.convection(T, fields["ambient"], fields["heat_transfer"], v, ds)
        if "emissivity" in fields:
            zero = self._problem.absolute_zero
            yield heat.radiation(T - zero, fields["ambient"] - zero, fields["emissivity"], v, ds)
