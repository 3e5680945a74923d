"""Where the heat went: the books of a run, kept apart from the solve that they check."""

from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ...arrays import Array, read
from ...errors import InputError
from ...physics.advection import entry, inlet_speed, transport
from ...physics.exchanges import mean_by
from ...physics.forms import total
from ...taping.nodal.functions import NumberFunctions
from ...taping.operations import Integral
from ...taping.tape import values_of
from ..given.averages import Averages
from ..state import State, Substep, on_tape
from ..stepper import Stepper
from .numerical_diffusion import NumericalDiffusion
from .rates import SOURCES, HeatRates, gain, gain_arguments, total_gain


class Balance:
    """Compares the heat stored since the start with the heat that the user's data supply.

    It integrates those data afresh, by finer rules than the step's. The books are those of the
    whole system: what the lumps store is taken from the supply.
    """

    def __init__(self, stepper: Stepper, start: State) -> None:
        self._stepper = stepper
        self.start: Array = read(start.enthalpy)
        self.latest = start
        #: The heat supplied so far: net, and with every flow counted as positive.
        self.supplied = self.moved = 0.0
        symbols, equation, problem = stepper.symbols, stepper.equation, stepper.problem
        self._no_flux = fd.Function(stepper.space)

        self._flows = HeatRates(stepper)
        finer = Averages(stepper.integration_domains, symbols, checking=True)
        sources, exchanges = equation.outside.losses(finer)
        if circuit := problem.circuit:
            self._from_equipment = gain(
                stepper, total(equation.outside.transfers_by(finer).values())
            )
            capacities = [circuit.fields[lump.name]["capacity"] for lump in circuit.lumps]
            numbers = [*capacities, *circuit.supplies(mean_by(finer))]
            self._equipment = NumberFunctions(
                [symbols.adopt(ufl.as_ufl(n)) for n in numbers], symbols
            )
        delivered = equation.exchanges | {SOURCES: equation.sources}
        self._specified = {
            name: gain(stepper, form)
            for name, form in (exchanges | {SOURCES: sources}).items()
            if not form.equals(delivered[name])
        }
        self._advection = self.numerical_diffusion = None
        inputs = [symbols.time, symbols.step, equation.enthalpy, equation.advected]
        inputs += stepper.law.history.values()
        if stepper.advection == "upwind":
            form = total_gain(stepper, equation.advection)
            self._advection = Integral(symbols, inputs, form, stepper.heat_step.closures)
            self.numerical_diffusion = NumericalDiffusion(stepper)
        elif stepper.advection == "characteristics":
            old, inflow, domain = equation.enthalpy, equation.advected, problem.domain
            form = -transport(old, problem.velocity, 1.0, domain.dx())
            if stepper.inflow:
                form -= entry(old, inflow, inlet_speed(problem.velocity, domain), 1.0, domain.ds())
            self._advection = Integral(symbols, inputs, form)

    def heat_flows(self, state: State, flux: fd.Function | None) -> dict[str, float]:
        """Enter the step to this state, and return the `HeatRates`."""
        stepper, before = self._stepper, self.latest
        if state.time == before.time:
            return {}
        if stepper.grid.count(before.time, state.time) != 1:
            raise InputError(
                f"History: t = {state.time:g} is not one step after t = {before.time:g}. Record "
                "every instant of a run in order, and make a new History for each run."
            )
        self.latest, flux = state, self._no_flux if flux is None else flux
        length = stepper.grid.length(before.time, state.time)
        flows: dict[str, float] = defaultdict(float)
        supplies: Any = 0.0
        for substep in state.substeps_from(before, length):
            rates, supplied = self._rates(substep, flux)
            supplies = supplies + substep.weight * np.array(supplied, dtype=float)
            for name, rate in rates.items():
                flows[name] += substep.weight * rate
        if self.numerical_diffusion:
            self.numerical_diffusion.add(before, state, flux, self.start)
        self.supplied += length * sum(supplies.tolist())
        self.moved += length * sum(np.abs(supplies).tolist())
        return dict(flows)

    def _rates(self, step: Substep, flux: fd.Function) -> tuple[dict[str, float], list[float]]:
        """The flows as the step had them, and all supplies as the data specify them."""
        stepper, before, state = self._stepper, step.before, step.after
        time, length = on_tape(state.time), on_tape(step.length)
        arguments = gain_arguments(stepper, before, state, flux, length)
        history = [state[name] for name in stepper.law.history]
        rates = self._flows(before, state, flux, length)
        flows = {name: float(rate) for name, rate in rates.items()}
        specified = {name: g(*arguments)[0] if g else 0.0 for name, g in self._specified.items()}
        supplies = list((flows | specified).values())
        if self._advection and self.numerical_diffusion:
            supplies += self._advection(time, length, state.enthalpy, before.enthalpy, *history)
        elif self._advection:
            inflow = stepper.inflow(time)[0] if stepper.inflow else before.enthalpy
            supplies += self._advection(time, length, before.enthalpy, inflow, *history)
        if stepper.problem.circuit:
            supplies += self._of_the_equipment(step, arguments)
        return flows, supplies

    def _of_the_equipment(self, step: Substep, arguments: list[Any]) -> list[float]:
        """What it gives the body is no supply, what it is given is one, and so is what it loses."""
        symbols, around = self._stepper.symbols, self._stepper.surroundings
        given = [*arguments[:2], *around.values(step.before.fields, step.after.fields)]
        at = dict(
            zip([symbols.time, symbols.step, *around.symbols], map(values_of, given), strict=True)
        )
        lumps = [lump.name for lump in self._stepper.problem.circuit.lumps]
        numbers = self._equipment(symbols.complete(at, self._equipment.inputs))
        rises = np.array([float(step.after[name]) - float(step.before[name]) for name in lumps])
        passed = self._from_equipment(*arguments)[0] if self._from_equipment else 0.0
        return [
            -passed,
            *(-numbers[: len(lumps)] * rises / float(step.length)),
            *numbers[len(lumps) :],
        ]

    def stored_heat(self, state: State) -> float:
        return self._integral(read(state.enthalpy) - self.start)

    def error(self, state: State) -> float:
        """Stored less supplied heat, relative to all the heat that has moved."""
        shifted = self._integral(np.abs(read(state.enthalpy) - self.start))
        # When nothing moves, rounding must not be divided by rounding.
        scale = max(self.moved, shifted, 1e-4 * self._integral(np.abs(self.start)))
        return abs(self.stored_heat(state) - self.supplied) / scale if scale else 0.0

    def _integral(self, values: Array) -> float:
        return self._stepper.symbols.ranks.dot(self._stepper.volumes, values)
