"""What a checkpoint holds of the state, the heat balance and the controller, and the way back."""

import warnings
from dataclasses import astuple
from typing import Any

import firedrake as fd
import numpy as np

from ..arrays import read, write
from ..cases.build import Job
from ..control.decision import Decision
from ..control.goals.limits import recalled_tallies
from ..control.march import Instant
from ..errors import InputWarning
from ..results.checkpoint import Checkpoint
from ..results.history import History
from ..steps.heat.balance import Balance
from ..steps.state import State
from ..steps.stepper import Stepper

_SAME_TEMPERATURE = 1e-3  # In kelvin: far above rounding, and below what anyone would notice.


def capture(job: Job, history: History, instant: Instant, record: dict[str, Any]) -> Checkpoint:
    """``record`` holds whatever else is to be kept."""
    balance = history.balance
    assert balance is not None
    stored = {_stored_name(job.stepper, name): f for name, f in instant.state.fields.items()}
    functions = {name: f for name, f in stored.items() if isinstance(f, fd.Function)}
    if numbers := {name: float(f) for name, f in stored.items() if name not in functions}:
        record = record | {"numbers": numbers}
    functions["initial_enthalpy"] = write(fd.Function(job.stepper.space), balance.start)
    for name in ("flux", "adjoint", "multiplier"):
        if (function := getattr(instant.decision, name, None)) is not None:
            functions[name] = function
    memory = job.controller.memory() if job.controller else {}
    arrays = {name: memory.pop(name) for name in ("plan",) if name in memory}
    record = record | {
        "heat": [balance.supplied, balance.moved],
        "remembered": history.memory,
        "tallies": list(map(astuple, history.tallies)),
        "controller": memory,
        "converged": instant.converged,
    }
    return Checkpoint(functions, record, arrays)


def restore(job: Job, history: History, saved: Checkpoint) -> State:
    """Put the history and the controller back as they were, and return the state."""
    record, stepper = saved.record, job.stepper
    values = {name: read(function) for name, function in saved.functions.items()}
    values |= {name: np.array([value]) for name, value in record.get("numbers", {}).items()}
    keys = {name: _stored_name(stepper, name) for name in stepper.state_symbols}
    state = stepper.states.from_values(
        record["totals"]["time"], {name: values[key] for name, key in keys.items() if key in values}
    )
    stored, state = state, _with_present_library(stepper, state)
    history.balance = balance = Balance(stepper, state)
    shift = read(state.enthalpy) - read(stored.enthalpy)
    balance.start = values["initial_enthalpy"] + shift
    balance.supplied, balance.moved = record["heat"]
    constraints = job.goal.constraints if job.goal else []
    history.tallies, sums = recalled_tallies(record.get("tallies", ()), constraints)
    # The releases up to e231a35 kept these two by their own names.
    heats = {f"{name}.sum": record.get(name, 0.0) for name in ("energy_input", "heat_removed")}
    history.memory = record.get("remembered", heats | dict(sums))
    if job.controller and "flux" in saved.functions:
        flux = write(fd.Function(stepper.space, name="flux"), values["flux"])
        latest = Decision(
            flux=flux, state=state, cost=0, evaluations=0, converged=record["converged"]
        )
        job.controller.recall(record["controller"] | saved.arrays, latest)
    return state


def _stored_name(stepper: Stepper, name: str) -> str:
    """A declared state may have the name of something else that is stored."""
    return f"state_{name}" if name in stepper.problem.named_states else name


def _with_present_library(stepper: Stepper, state: State) -> State:
    """Enthalpy counts from the solidus, so after a correction it would mean other temperatures."""
    if all(region.material.units is None for region in stepper.problem.regions):
        return state
    rest = {name: field for name, field in state.fields.items() if name != "temperature"}
    meant = stepper.state_of(state.time, state.enthalpy, states=rest).temperature
    gaps = np.abs(read(meant) - read(state.temperature))
    if stepper.symbols.ranks.max(gaps) <= _SAME_TEMPERATURE:
        return state
    warnings.warn(
        "--resume: the library's values have changed since this run began. It goes on from its "
        "temperatures, with the present values. Run it afresh to have those throughout.",
        InputWarning,
        stacklevel=2,
    )
    lumps = (lump.name for lump in stepper.problem.circuit.lumps)
    states = {name: state[name] for name in (*lumps, *stepper.problem.states)}
    return stepper.state(
        state.time, state.temperature, state.solid_fraction, state.flow, states=states
    )
