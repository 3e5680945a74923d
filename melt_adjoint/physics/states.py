"""States that a user adds to a problem, each of which obeys ds/dt = rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ..errors import InputError, about
from .domain import Domain
from .fields import Field
from .heat import Variables

BUILT_IN = ("enthalpy", "temperature", "solid_fraction", "flow", "velocity", "flux", "time")


@dataclass(frozen=True)
class StateVariable:
    """A further state with a memory, such as a thermal dose or a running integral.

    Each step adds its length times the rate. The rate reads the temperature, solid fraction, flux
    and time at the step's end, and the declared states, as ``v["name"]``, at its start.

    Args:
        name: Its key in a state, as in ``state["dose"]``.
        rate: Takes the variables ``v``. It returns a UFL expression for a P1 field, which is
            updated node by node, or a scalar form for a single number.
        initial: Its value at time 0. That of a field may vary in space.
    """

    name: str
    rate: Callable[[Variables], Expr | ufl.Form]
    initial: Field = 0

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise InputError(f"states: {self.name!r} is not a name. Use letters, digits and _.")
        if self.name in BUILT_IN:
            raise InputError(f"states: '{self.name}' is built in. Choose another name.")
        if not callable(self.rate):
            raise InputError(
                f"states.{self.name}.rate: give a function, such as `lambda v: v.temperature`."
            )


class StateEquation(NamedTuple):
    """The equation of a declared state. Its symbol is in the space R if it is a number."""

    symbol: fd.Function
    rate: Expr | ufl.Form


def by_name(states: Sequence[StateVariable]) -> dict[str, StateVariable]:
    """The user's list, checked."""
    if not (isinstance(states, Sequence) and all(isinstance(s, StateVariable) for s in states)):
        raise InputError("states: give a list of StateVariable.")
    named: dict[str, StateVariable] = {}
    for state in states:
        if state.name in named:
            raise InputError(f"states: '{state.name}' is declared twice. Rename one.")
        named[state.name] = state
    return named


def state_equations(
    states: dict[str, StateVariable], variables: Variables, domain: Domain
) -> dict[str, StateEquation]:
    """Only its rate tells a number from a field, so each is first tried with fields throughout."""

    def equations(symbols: dict[str, fd.Function]) -> dict[str, StateEquation]:
        known = replace(variables, states=symbols)
        return {name: StateEquation(symbols[name], _rate(states[name], known)) for name in states}

    trial = equations({name: fd.Function(domain.space, name=name) for name in states})
    return equations(
        {
            name: fd.Function(fd.FunctionSpace(domain.mesh, "R", 0), name=name)
            if isinstance(rate, ufl.Form)
            else symbol
            for name, (symbol, rate) in trial.items()
        }
    )


def _rate(state: StateVariable, variables: Variables) -> Expr | ufl.Form:
    with about(f"states.{state.name}.rate"):
        rate = state.rate(variables)
        if isinstance(rate, Real):
            return ufl.as_ufl(float(rate))
        is_value = isinstance(rate, Expr) and not isinstance(rate, ufl.classes.Condition)
        is_scalar = isinstance(rate, ufl.Form) or (is_value and not rate.ufl_shape)
        if not is_scalar or ufl.algorithms.extract_arguments(rate):
            raise InputError(
                "must return a scalar UFL expression such as `v.temperature`, or a form without "
                "a test function such as `v.temperature * dx`."
            )
    return rate
