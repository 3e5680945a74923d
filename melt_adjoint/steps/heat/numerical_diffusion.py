"""Estimate the numerical diffusion that upwinding adds to a given velocity."""

import firedrake as fd
import numpy as np
import ufl

from ...arrays import Array, read
from ...errors import warn_about
from ...physics.equation import STORING
from ...taping.forms.composition import Composition
from ...taping.values import Point
from ..state import State
from ..steady import for_ever
from ..stepper import Stepper

_LARGE = 0.1


class NumericalDiffusion:
    """Estimates the error of upwinding beside a run, apart for the step and for the cells.

    The linearised step carries each error forward, so what has been conducted away or has left
    through an outlet stops counting.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, equation, step = stepper, stepper.equation, stepper.heat_step

        def term(form: ufl.Form) -> Composition:
            scalar = stepper.symbols.adopt(ufl.replace(form, {equation.test: step.multiplier}))
            return Composition(scalar, step.closures, stepper.symbols)

        self._advection, self._upwinding = term(equation.advection), term(equation.upwinding)
        self._errors = np.zeros((2, len(stepper.volumes)))
        self._misplaced, self._changed = np.zeros(2), 0.0

    def add(self, before: State, after: State, flux: fd.Function, start: Array) -> None:
        """Enter a step. ``start`` is the enthalpy at which the run began."""
        stepper, step = self._stepper, self._stepper.heat_step
        time, length = after.time, stepper.grid.length(before.time, after.time)
        old = step.point([*stepper.inputs_of_the_step(before, after, flux, time, length), flux])
        old[step.outputs[0]], enthalpy = read(before.enthalpy), read(after.enthalpy)
        new = step.closed(old | {step.outputs[0]: enthalpy})
        lag = (self._rate(self._advection, new) - self._rate(self._advection, step.closed(old))) / 2
        loads = self._errors * stepper.volumes / float(length)
        loads -= [lag, self._rate(self._upwinding, new)]
        if stepper.problem.initial_steady and not self._changed:
            loads += self._of_the_start(old) * stepper.volumes / float(length)
        loads[:, step.fixed] = 0
        self._errors = step.linear.solve(step.jacobian(new), loads)
        ranks = stepper.symbols.ranks
        self._misplaced += ranks.total(np.abs(self._errors) @ stepper.volumes)
        self._changed += ranks.dot(np.abs(enthalpy - start) + 1e-9 * np.abs(start), stepper.volumes)
        if stepper.problem.initial_steady or stepper.problem.periodic:
            # Such a run may not change at all, so its change from place to place counts too.
            mean = ranks.dot(enthalpy, stepper.volumes) / ranks.sum(stepper.volumes)
            self._changed += ranks.dot(np.abs(enthalpy - mean), stepper.volumes)

    def _of_the_start(self, at: Point) -> Array:
        """The errors of a steady state, which are all the cells'."""
        stepper, step = self._stepper, self._stepper.heat_step
        storing = np.array([for_ever(stepper.problem, stepper.time_step)])
        at = step.closed(at | {stepper.equation.past[STORING]: storing})
        loads = np.outer([0, -1], self._rate(self._upwinding, at))
        loads[:, step.fixed] = 0
        return step.linear.solve(step.jacobian(at), loads)

    def check(self) -> None:
        """Warn if the error is a large share of the change in enthalpy, over the run so far."""
        by_step, by_cells = self._misplaced / (self._changed or 1)
        if by_step + by_cells > _LARGE:
            warn_about(
                "flow.velocity",
                "the run smears what the flow carries. Of the change in heat, "
                f"about {by_step:.0%} is misplaced by the length of the step, and {by_cells:.0%} "
                "by the size of the cells. Shorten time.step or raise mesh.cells, in proportion.",
                stacklevel=4,
            )

    def _rate(self, term: Composition, at: Point) -> Array:
        multiplier = self._stepper.heat_step.multiplier
        return term.gradient(at, [multiplier]).get(multiplier, self._errors[0] * 0)
