"""The numbers that sum up each instant: the rows of history.csv."""

import warnings
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..arrays import read, write
from ..control.goals.goal import Tally
from ..control.goals.quantities import seen
from ..control.march import Instant
from ..control.variables.inputs import set_to
from ..errors import InputWarning
from ..steps import sampling
from ..steps.adaptation.transfer import Transfer
from ..steps.flow.instability import Instability
from ..steps.heat.balance import Balance
from ..steps.state import State
from ..steps.stepper import Stepper
from ..taping.nodal.functions import NodalFunction

# The pull-back conserves heat only to first order. The error of its first step fades with more.
_LARGE_ERROR, _LARGE_BY_PULL_BACK, _LARGE_AT_ITS_END = 0.01, 0.25, 0.03


class History:
    """Measures the instants of one run. Give `record` every one of them, in order."""

    @no_annotations
    def __init__(self, stepper: Stepper, probes: Sequence[Sequence[float]] = ()) -> None:
        self._stepper = stepper
        self._ranks = stepper.symbols.ranks
        self.balance: Balance | None = None
        self._has_warned = False
        self._instability = stepper.flow_step and Instability(stepper)
        #: What is summed over the run: the heat in, the heat out, and a tally for each limit.
        self.energy_input = self.heat_removed = 0.0
        self.tallies: list[Tally] = []
        problem, equation = stepper.problem, stepper.equation
        if problem.controlled:
            self._areas = stepper.places.sizes(tuple(side.number for side in problem.controlled))
        gap = stepper.law.complementarity(equation.temperature, equation.solid_fraction)
        self._complementarity = NodalFunction(stepper.symbols.adopt(gap), stepper.symbols)
        self._places, self._probes = probes, None
        if len(probes):
            self._probes = sampling.probes(problem.domain, probes, "output.probes")

    @no_annotations
    def record(self, instant: Instant) -> dict[str, float]:
        """The row for this instant, the same on every rank."""
        knobs = instant.goal.inputs if instant.goal and instant.inputs else ()
        with set_to({knob.value: instant.inputs[knob.name] for knob in knobs}):
            return self._row(instant)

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
        history.energy_input, history.tallies = self.energy_input, self.tallies
        history.heat_removed, history._has_warned = self.heat_removed, self._has_warned
        return history

    def _row(self, instant: Instant) -> dict[str, float]:
        stepper, ranks, state = self._stepper, self._ranks, instant.state
        temperature, liquid = read(state.temperature), 1 - read(state.solid_fraction)
        self.balance = self.balance or Balance(stepper, state)
        before = self.balance.latest
        flows = self.balance.heat_flows(state, instant.flux)
        length, sides = instant.time - float(before.time), stepper.problem.sides
        self.energy_input += length * sum(max(flow, 0) for flow in flows.values())
        self.heat_removed += length * sum(max(-flow, 0) for flow in flows.values())
        row = {
            "step": instant.step,
            "time": instant.time,
            "liquid_volume": ranks.dot(stepper.meltable, liquid),
            "stored_heat": self.balance.stored_heat(state),
            "temperature_max": ranks.max(temperature),
            **{f"heat_flow_{side.name}": flows.get(side.name, 0.0) for side in sides},
            "energy_error": self.balance.error(state),
            **self._probe(state),
        }
        self._warn_if_unbalanced(row["energy_error"], instant)
        if self.balance.smearing and not instant.remaining:
            self.balance.smearing.check()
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
        row["melted_share"] = row["liquid_volume"] / (ranks.sum(stepper.meltable) or 1)
        row["energy_input"], row["heat_removed"] = self.energy_input, self.heat_removed
        if (goal := instant.goal) is not None:
            row |= {k.COLUMN + k.name: instant.inputs[k.name] for k in goal.inputs}
            row |= goal.errors(instant.time, temperature, liquid)
            row |= goal.strays(instant.time, liquid)
            if goal.flux_bounds is not None and instant.decision is not None:
                row["control_min"], row["control_max"] = instant.decision.extremes
            if goal.watches:
                now = seen(state, length or 1.0, flows, instant.flux)
                row |= goal.readings(seen(before), now, self.tallies)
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
            "complementarity": ranks.dot(stepper.meltable, gap),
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
        readings = [
            self._probes.times(read(field)) for field in (state.temperature, state.solid_fraction)
        ]
        row: dict[str, float] = {}
        for probe, (temperature, fraction) in enumerate(
            zip(*self._ranks.comm.bcast(readings), strict=True), 1
        ):
            row |= {
                f"temperature_{probe}": float(temperature),
                f"solid_fraction_{probe}": float(fraction),
            }
        return row
