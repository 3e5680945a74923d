"""The numbers that sum up each instant: the rows of history.csv."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..arrays import read, write
from ..control.goals.catalogue import Catalogue
from ..control.goals.limits import Tally
from ..control.goals.quantities.base import Observable, StepOutputs, at_points
from ..control.goals.quantities.heat import Energy, HeatRemoved
from ..control.goals.quantities.melt import LiquidVolume, MeltedShare
from ..control.goals.questions import Event, Quantity
from ..control.goals.verdict import answers_in, or_none
from ..control.march import Instant
from ..control.variables.inputs import set_to
from ..errors import InputWarning
from ..steps.adaptation.transfer import Transfer
from ..steps.flow.instability import Instability
from ..steps.heat.balance import Balance
from ..steps.state import State
from ..steps.stepper import Stepper
from ..taping.nodal.functions import NodalFunction
from ..taping.tape import Values, values_of

# The pull-back conserves heat only to first order. The error of its first step fades with more.
_LARGE_ERROR, _LARGE_BY_PULL_BACK, _LARGE_AT_ITS_END = 0.01, 0.25, 0.03


class History:
    """Measures the instants of one run. Give `record` every one of them, in order.

    Args:
        stepper: The one that the run uses.
        probes: Points at which to read the temperature and the solid fraction.
        quantities: Named quantities and events to record, besides those of any controller.
    """

    @no_annotations
    def __init__(
        self,
        stepper: Stepper,
        probes: Sequence[Sequence[float]] = (),
        *,
        quantities: Sequence[Quantity | Event] = (),
    ) -> None:
        self._stepper, self._own = stepper, Catalogue(stepper, quantities)
        self._answers: dict[str, float] = {}
        self._ranks = stepper.symbols.ranks
        self.balance: Balance | None = None
        self._has_warned = False
        self._instability = stepper.flow_step and Instability(stepper)
        #: What the quantities remember, such as the heat that has come in; and each limit's tally.
        self.memory: dict[str, float] = {}
        self.tallies: list[Tally] = []
        problem, equation = stepper.problem, stepper.equation
        if problem.controlled:
            self._areas = stepper.integration_domains.sizes(
                tuple(side.number for side in problem.controlled)
            )
        gap = stepper.law.complementarity(equation.temperature, equation.solid_fraction)
        self._complementarity = NodalFunction(stepper.symbols.adopt(gap), stepper.symbols)
        kinds: dict[str, type[Observable]] = {"energy_input": Energy, "heat_removed": HeatRemoved}
        if self._ranks.any(stepper.meltable_volumes > 0):
            kinds |= {"liquid_volume": LiquidVolume, "melted_share": MeltedShare}
        self._quantities = {name: kind(stepper, name) for name, kind in kinds.items()}
        self._no_flux = Values(np.zeros_like(stepper.volumes))
        self._places, self._probes = probes, None
        if len(probes):
            self._probes = at_points(stepper, probes, "output.probes")

    @no_annotations
    def record(self, instant: Instant) -> dict[str, float]:
        """Measure an instant.

        Args:
            instant: The next that `march` has yielded.

        Returns:
            Its row, by column. It is the same on every rank.
        """
        inputs = instant.goal.inputs if instant.goal and instant.inputs else ()
        with set_to({each.value: instant.inputs[each.name] for each in inputs}):
            return self._row(instant)

    def answers(self) -> dict[str, float | None]:
        """What the run has answered, by the latest instant.

        Returns:
            By name: the time, each quantity, each event's time or None if it has not come, each
            input that holds "always", and whatever the target makes least or greatest.
        """
        return {name: or_none(value) for name, value in self._answers.items()}

    def moved(self, stepper: Stepper, transfer: Transfer, latest: State) -> "History":
        """The same books, to go on from this state on another mesh."""
        old, books = self._stepper, self.balance
        assert books is not None
        start = old.state_of(0.0, write(fd.Function(old.space), books.start))
        history = History(stepper, self._places)
        history.balance = balance = Balance(stepper, latest)
        balance.start = transfer.enthalpy(start)
        # The gaps of contacts take a trace of the volume, which differs from mesh to mesh.
        gained = balance.stored_heat(latest) - books.stored_heat(books.latest)
        balance.start += gained / self._ranks.sum(stepper.volumes)
        balance.supplied, balance.moved = books.supplied, books.moved
        history.memory, history.tallies = self.memory, self.tallies
        history._has_warned = self._has_warned
        return history

    def _row(self, instant: Instant) -> dict[str, float]:
        stepper, ranks, state = self._stepper, self._ranks, instant.state
        temperature, liquid = read(state.temperature), 1 - read(state.solid_fraction)
        self.balance = self.balance or Balance(stepper, state)
        before = self.balance.latest
        flows = self.balance.heat_flows(state, instant.flux)
        length, sides = stepper.grid.length(before.time, state.time), stepper.problem.sides
        flux = self._no_flux if instant.flux is None else instant.flux
        step = StepOutputs(before, state, length or 1.0, flux, lambda: flows, None, self.memory)
        step = replace(step, is_start=not length)
        found = {name: float(quantity(step)) for name, quantity in self._quantities.items()}
        row = {
            "step": instant.step,
            "time": instant.time,
            "liquid_volume": found.get("liquid_volume", 0.0),
            "stored_heat": self.balance.stored_heat(state),
            "temperature_max": ranks.max(temperature),
            **{f"heat_flow_{side.name}": flows.get(side.name, 0.0) for side in sides},
            "energy_error": self.balance.error(state),
            **self._probe(state),
        }
        self._warn_if_unbalanced(row["energy_error"], instant)
        if self.balance.numerical_diffusion and not instant.remaining:
            self.balance.numerical_diffusion.check()
        # A check costs as much as several steps, so they are ever further apart.
        if (
            self._instability
            and length
            and (instant.step.bit_count() == 1 or not instant.remaining)
        ):
            self._instability.check(before, state, instant.flux)
        if instant.cost is not None:
            row |= self._control(instant)
        if (velocity := stepper.velocity(state)) is not None:
            row["speed_max"] = ranks.max(np.linalg.norm(velocity, axis=1))
        if stepper.flow_step is not None:
            row["recovered"] = int(instant.time in stepper.flow_step.recovered)
        row["melted_share"] = found.get("melted_share", 0.0)
        row["energy_input"], row["heat_removed"] = found["energy_input"], found["heat_removed"]
        if stepper.history is not None and stepper.history.supercools:
            row |= stepper.history.readings(state)
        for name in stepper.problem.named_states:
            if isinstance(state[name], float):
                row[name] = float(state[name])
            else:
                row[f"{name}_min"], row[f"{name}_max"] = ranks.span(read(state[name]))
        if (goal := instant.goal) is not None:
            row |= {k.COLUMN + k.name: instant.inputs[k.name] for k in goal.inputs}
            row |= goal.errors(instant.time, temperature, liquid)
            row |= goal.strays(instant.time, liquid)
            if goal.flux_bounds is not None and instant.decision is not None:
                row["control_min"], row["control_max"] = instant.decision.extremes
            row |= goal.readings(step, self.tallies, is_last=not instant.remaining)
        row |= self._own.readings(step)
        self.memory, peak = step.memory(), self._answers.get("temperature_max", -math.inf)
        self._answers = answers_in(row, goal, self._own.names, peak)
        return row

    def _control(self, instant: Instant) -> dict[str, float]:
        stepper, ranks, state = self._stepper, self._ranks, instant.state
        row = {"cost": instant.cost or 0.0}
        if stepper.problem.controlled:
            flux = read(instant.flux)
            row["flux_mean"] = ranks.dot(self._areas, flux) / ranks.sum(self._areas)
            row["flux_max"] = ranks.max(flux[self._areas > 0])
        gap = self._complementarity.now(
            {
                stepper.equation.temperature: read(state.temperature),
                stepper.equation.solid_fraction: read(state.solid_fraction),
            }
        )
        return row | {
            "complementarity": ranks.dot(stepper.meltable_volumes, gap),
            "evaluations": instant.evaluations or 0,
            "converged": int(bool(instant.converged)),
        }

    def _warn_if_unbalanced(self, error: float, instant: Instant) -> None:
        time, large = instant.time, _LARGE_ERROR
        if is_pulled := self._stepper.advection == "characteristics":
            large = _LARGE_BY_PULL_BACK
            if not instant.remaining:
                large = max(large / max(instant.step, 1), _LARGE_AT_ITS_END)
        if error > large and not self._has_warned:
            self._has_warned = True
            other = " With solver.advection = 'upwind', the flow keeps all its heat." * is_pulled
            warnings.warn(
                f"energy_error: by t = {time:g}, the stored heat differs from what the case "
                f"supplies by {error:.0%} of the heat that has moved. Raise mesh.cells or shorten "
                f"time.step.{other}",
                InputWarning,
                stacklevel=3,
            )

    def _probe(self, state: State) -> dict[str, float]:
        if self._probes is None:
            return {}
        readings = {
            n: values_of(*self._probes(state[n])) for n in ("temperature", "solid_fraction")
        }
        probes = range(len(self._places))
        return {f"{n}_{i + 1}": float(found[i]) for i in probes for n, found in readings.items()}
