"""What a checkpoint holds of the state, the heat balance and the controller, and the way back."""

import warnings
from dataclasses import astuple
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from ..arrays import read, write
from ..cases.build import Job
from ..control.decision import Decision
from ..control.goals.goal import Tally
from ..control.march import Instant
from ..errors import InputWarning
from ..results.checkpoint import Checkpoint
from ..results.history import History
from ..steps.heat.balance import Balance
from ..steps.state import State
from ..steps.stepper import Stepper

_STATE = ("enthalpy", "temperature", "solid_fraction", "flow")
_SAME_TEMPERATURE = 1e-3  # In kelvin: far above rounding, and below what anyone would notice.


def capture(job: Job, history: History, instant: Instant, record: dict[str, Any]) -> Checkpoint:
    """``record`` holds whatever else is to be kept."""
    balance = history.balance
    assert balance is not None
    functions = dict(zip(_STATE, instant.state.functions, strict=False))
    functions["initial_enthalpy"] = write(fd.Function(job.stepper.space), balance.start)
    for name in ("flux", "adjoint", "multiplier"):
        if (function := getattr(instant.decision, name, None)) is not None:
            functions[name] = function
    memory = job.controller.memory() if job.controller else {}
    arrays = {name: memory.pop(name) for name in ("plan",) if name in memory}
    record = record | {
        "heat": [balance.supplied, balance.moved],
        "energy_input": history.energy_input,
        "heat_removed": history.heat_removed,
        "tallies": list(map(astuple, history.tallies)),
        "controller": memory,
        "converged": instant.converged,
    }
    return Checkpoint(functions, record, arrays)


def restore(job: Job, history: History, saved: Checkpoint) -> State:
    """Put the history and the controller back as they were, and return the state."""
    record, stepper = saved.record, job.stepper

    def restored(name: str) -> fd.Function:
        flow = stepper.equation.flow
        space = flow.space if flow and name == "flow" else stepper.space
        return write(fd.Function(space, name=name), read(saved.functions[name]))

    state = State(
        AdjFloat(record["totals"]["time"]),
        *(restored(name) for name in _STATE if name in saved.functions),
    )
    stored, state = state, _with_present_library(stepper, state)
    history.balance = balance = Balance(stepper, state)
    shift = read(state.enthalpy) - read(stored.enthalpy)
    balance.start = read(restored("initial_enthalpy")) + shift
    balance.supplied, balance.moved = record["heat"]
    history.energy_input = record.get("energy_input", 0.0)
    history.heat_removed = record.get("heat_removed", 0.0)
    history.tallies = [Tally(*tally) for tally in record.get("tallies", ())]
    if job.controller and "flux" in saved.functions:
        latest = Decision(
            flux=restored("flux"), state=state, cost=0, evaluations=0, converged=record["converged"]
        )
        job.controller.recall(record["controller"] | saved.arrays, latest)
    return state


def _with_present_library(stepper: Stepper, state: State) -> State:
    """Enthalpy counts from the solidus, so after a correction it would mean other temperatures."""
    if all(region.material.units is None for region in stepper.problem.regions):
        return state
    meant = stepper.state_of(state.time, state.enthalpy).temperature
    gaps = np.abs(read(meant) - read(state.temperature))
    if stepper.symbols.ranks.max(gaps) <= _SAME_TEMPERATURE:
        return state
    warnings.warn(
        "--resume: the library's values have changed since this run began. It goes on from its "
        "temperatures, with the present values. Run it afresh to have those throughout.",
        InputWarning,
        stacklevel=2,
    )
    return stepper.state(state.time, state.temperature, state.solid_fraction, state.flow)
