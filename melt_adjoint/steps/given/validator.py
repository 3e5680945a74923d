"""What a stepper refuses: values that have become invalid, and states that cannot be."""

from collections.abc import Iterable

import numpy as np

from ...arrays import Array, node_coordinates, place_name, read
from ...errors import InputError, SolveError, about
from ...physics.problem import Problem
from ...taping.symbols import Symbols
from ...taping.tape import values_of
from ..state import State
from .checks import FieldCheck
from .curve_checks import CurveCheck
from .frozen import FrozenParameters

_RUNAWAY = 1e8  # In the scale of temperatures.


class Validator:
    """Checks a stepper's data and states before and after each step. Every method is collective."""

    def __init__(self, problem: Problem, symbols: Symbols, carried: Iterable[str]) -> None:
        self._carried = carried
        self._problem, self._symbols, self._ranks = problem, symbols, symbols.ranks
        self._checks = [FieldCheck(given, problem, symbols) for given in problem.given]
        self._curves = [CurveCheck(curve, problem, symbols) for curve in problem.data.curves]
        self._checked: list[Array] = symbols.all_present()
        self.frozen = FrozenParameters("Stepper", symbols.ranks)
        self.frozen.add("mesh", problem.domain.mesh.coordinates)
        self.frozen.add(
            "material.latent_heat, from 0 or to 0",
            lambda: [region.material.melts for region in problem.regions],
        )

    def fields(self, times: Iterable[float], *, initial: bool = False, warn: bool = True) -> None:
        """Refuse a field that is not finite, or is out of its range, at one of these times."""
        for check in self._checks:
            if check.given.is_initial == initial:
                check(times, warn=warn)

    def values(self, time: float | None = None) -> None:
        """Check again what the user has changed, for a step to this time."""
        self.frozen.check()
        if not self._ranks.all_same(present := self._symbols.all_present(), self._checked):
            with about("material", "."):
                for region in self._problem.regions:
                    region.material.check()
            if time is not None:
                self.fields([time], warn=False)
                self._checked = present

    def start(self, state: State) -> None:
        """Refuse a state that a step would not read as the user sees it."""
        if state.enthalpy.function_space() != self._symbols.space:
            raise InputError("state: is on another mesh. Make one here with Stepper.state.")
        if missing := [name for name in self._carried if name not in state.fields]:
            raise InputError(f"state: has no '{missing[0]}'. Make one here with Stepper.state.")
        changed = [name for name, here in state.changes().items() if self._ranks.any(here)]
        if changed and "enthalpy" not in changed:
            raise InputError(
                "state: its temperature or solid fraction was changed in place, but a step reads "
                "the enthalpy. Make a new state from them with Stepper.state."
            )

    def result(self, state: State) -> State:
        """The state, unless it cannot be."""
        temperature, zero = read(state.temperature), self._problem.absolute_zero
        self.finite(temperature, "temperature", state.time)
        if self._ranks.any(temperature < zero - 1e-6):
            unit = "K" if zero == 0 else "°C"
            coldness, place = self._ranks.worst(-temperature, self._points)
            raise SolveError(
                f"at t = {state.time:g} the temperature falls to {-coldness:.4g} {unit} at "
                f"{place_name(place)}, below absolute zero. More heat is drawn out than is there: "
                "check the sign and size of each flux and source, or cool through heat_transfer."
            )
        self.curves(state)
        for name in self._problem.circuit.temperatures:
            if not float(state[name]) >= zero - 1e-6:
                raise SolveError(
                    f"at t = {state.time:g} '{name}' falls to {float(state[name]):.4g}, below "
                    "absolute zero. More heat is drawn out than is there: check each source."
                )
        for name in self._problem.states:
            if self._ranks.any(~np.isfinite(values_of(state[name]))):
                raise SolveError(
                    f"at t = {state.time:g} the state '{name}' is not finite. Check its rate, "
                    "or shorten the time step."
                )
        return state

    def steady(self, state: State, enthalpy: float) -> None:
        """Refuse a state that only the end of its one long step has stopped."""
        named = (abs(float(state[name])) for name in self._problem.circuit.temperatures)
        if max([enthalpy, *named]) > _RUNAWAY:
            raise SolveError(
                "there is no steady state: at t = 0, more heat comes in than can leave. Check "
                "each heat_transfer, conductance and flow at that time."
            )

    def curves(self, state: State) -> None:
        for check in self._curves:
            check(float(state.time), read(state.temperature))

    def finite(self, values: Array, what: str, time: float) -> None:
        if self._ranks.any(bad := ~np.isfinite(values)):
            _, place = self._ranks.worst(bad, self._points)
            raise SolveError(
                f"at t = {time:g} the {what} is not finite at {place_name(place)}. Check the "
                "size of each flux and source, and any terms of your own."
            )

    @property
    def _points(self) -> Array:
        return node_coordinates(self._problem.domain.mesh)
