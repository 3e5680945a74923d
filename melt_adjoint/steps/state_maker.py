"""Make a whole state from some of its parts."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import AdjFloat, no_annotations, stop_annotating
from ufl.core.expr import Expr

from ..arrays import Array, function_like, write
from ..errors import InputError, suggestion
from ..physics.equation import HeatEquation
from ..physics.fields import Field, number
from ..physics.hysteresis import HysteresisLaw
from ..physics.phase import PhaseLaw
from ..physics.problem import Problem
from ..physics.regions import RegionFields
from ..taping.operations import Nodal
from ..taping.symbols import Symbols
from ..taping.values import is_number
from .declared import DeclaredStates
from .equipment.surroundings import Surroundings
from .given.averages import IntegrationDomains
from .given.checks import FieldCheck
from .given.initial_state import InitialEnthalpy
from .heat.step import HeatStep
from .phase_history import PhaseHistory
from .shape import symbols_of
from .state import State, on_tape


class StateMaker:
    """What is missing follows from the enthalpy, or is as at the start. It works on the tape."""

    def __init__(
        self,
        problem: Problem,
        equation: HeatEquation,
        law: PhaseLaw,
        symbols: Symbols,
        heat_step: HeatStep,
        domains: IntegrationDomains,
        time_step: float,
    ) -> None:
        self._problem, self._law, self._flow = problem, law, equation.flow
        self._symbols, self._time_step = symbols, time_step
        self._parts = {name: symbols.adopt(f) for name, f in equation.state_symbols.items()}
        thermal = (equation.temperature, equation.solid_fraction)
        laws = {field: heat_step.closures[field] for field in thermal}
        self._close = Nodal(symbols, [equation.enthalpy, *law.history.values()], laws)
        #: (temperature, solid fraction) -> enthalpy, node by node.
        self.enthalpy_of = Nodal(
            symbols, thermal, {equation.enthalpy: symbols.adopt(law.enthalpy_of(*thermal))}
        )
        self.history = (
            PhaseHistory(problem, law, symbols) if isinstance(law, HysteresisLaw) else None
        )
        self.surroundings = Surroundings(problem, equation, heat_step.equipment, symbols)
        self.initial = InitialEnthalpy(problem, law, symbols, problem.initial)
        self.declared = DeclaredStates(problem, equation, domains, symbols)

    def start_reads(self, functions: Iterable[fd.Function]) -> bool:
        """Whether the initial state depends on any of a user's functions."""
        reads = self.initial.reads | self.declared.start_reads | self.surroundings.start_reads
        if self._problem.initial_steady:
            reads = set(self._symbols.originals.values())
        return not reads.isdisjoint(functions)

    def given(
        self,
        time: float,
        temperature: Field,
        solid_fraction: Field,
        flow: fd.Function | None,
        states: Mapping[str, Field],
    ) -> State:
        """From a user's fields, which it checks."""
        problem, now = self._problem, AdjFloat(number(time, "time"))
        symbols = symbols_of(problem, self._time_step)  # They are not kept.

        @no_annotations
        def checked(field: Field, name: str) -> Expr:
            given = problem.describe(field, name)
            FieldCheck(given, problem, symbols)([now])
            return given.expression

        fields = checked(temperature, "temperature"), checked(solid_fraction, "solid_fraction")
        with stop_annotating():
            functions = [self.as_function(field) for field in fields]
        if any(function is None for function in functions):
            whole = RegionFields("state", 1.0, fields)
            given = InitialEnthalpy(problem, self._law, symbols, [whole])
            enthalpy, (solid,) = given(now), given.solid_fraction(now) if self.history else [None]
        else:
            (enthalpy,), solid = self.enthalpy_of(*functions), functions[1]
        parts = {"enthalpy": enthalpy, "flow": flow}
        parts |= {"solid_fraction": solid} if self.history else {}
        known = [*problem.states, *(lump.name for lump in problem.circuit.lumps)]
        for name, value in states.items():
            if name not in known:
                raise InputError(f"states: '{name}' is not declared. {suggestion(name, known)}")
            key, is_taped = f"states[{name}]", isinstance(value, AdjFloat)
            if name not in problem.states:
                parts[name] = value if is_taped else AdjFloat(number(value, key))
                continue
            field, is_kept = checked(value, key), is_taped and is_number(self._parts[name])
            parts[name] = value if is_kept else self.declared.given(name, field, now, symbols)
        return self.completed(now, parts)

    @no_annotations
    def from_values(self, time: float, values: Mapping[str, Array]) -> State:
        """A state of new functions and numbers, from this rank's values of some of them."""
        fields = {
            name: AdjFloat(values[name][0])
            if is_number(like)
            else function_like(like, values[name])
            for name, like in self._parts.items()
            if name in values
        }
        return self.completed(float(time), fields)

    def completed(self, time: float, fields: dict[str, Any]) -> State:
        fields = self.surroundings.completed(self.closed(fields), on_tape(time), self._time_step)
        if self._flow is not None and fields.get("flow") is None:
            fields["flow"] = fd.Function(self._flow.space, name="flow")
        for name in self._problem.states:
            if name not in fields:
                fields[name] = self.declared.initial(name)
        return State(on_tape(time), {name: fields[name] for name in self._parts})

    def closed(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Adds the temperature. A solid fraction without one is what the law remembers."""
        if "temperature" in fields and "solid_fraction" in fields:
            return fields
        history = {}
        if self.history is not None:
            if "solid_fraction" not in fields:
                fields = fields | {"solid_fraction": self.initial.solid_fraction(AdjFloat(0.0))[0]}
            history = self.history.of_nodes(fields)
        temperature, solid_fraction = self._close(fields["enthalpy"], *history.values())
        return fields | history | {"temperature": temperature, "solid_fraction": solid_fraction}

    def as_function(self, field: Expr) -> fd.Function | None:
        """A P1 function as it is, or a plain number as one."""
        space = self._problem.domain.space
        if isinstance(field, ufl.classes.RealValue | ufl.classes.Zero):
            return write(fd.Function(space), float(field))
        return field if isinstance(field, fd.Function) and field.function_space() == space else None
