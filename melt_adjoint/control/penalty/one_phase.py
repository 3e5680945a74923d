"""The assumptions under which the paper's complementarity problem is the melting problem."""

from dataclasses import replace

from ...errors import InputError
from ...physics.by_phase import Phases
from ...physics.curves import Curve
from ...physics.fields import present
from ...steps.given.checks import FieldCheck
from ...steps.stepper import Stepper
from ..goals.target import Target


def _refusal(what: str) -> InputError:
    return InputError(
        f"solver.method: 'penalty' assumes the paper's one-phase problem, in which the solid stays "
        f"at its melting point of 0 and only the control heats, but this one has {what}. "
        "Use the method 'reduced'."
    )


def refuse_unless_one_phase(
    stepper: Stepper, target: Target, minimum: float, price: float
) -> list[FieldCheck]:
    """Refuses what can be seen at once, and returns checks for the fields that vary in time."""
    problem = stepper.problem
    material = problem.leading_region.material
    properties = (material.density, material.heat_capacity, material.latent_heat)
    departures = {
        "SI units": problem.units != "none",
        "several materials": len(problem.regions) > 1,
        "properties that depend on the temperature": bool(problem.data.curves),
        "properties that differ by phase": any(
            isinstance(p, Phases) for p in (*properties, material.conductivity)
        ),
        "a density, heat capacity or latent heat other than 1": any(
            isinstance(p, Phases | Curve) or present(p) != 1 for p in properties
        ),
        "another melting point or a melting range": any(map(present, material.melting_range)),
        "a heat source": bool(problem.sources),
        "a target at the end only": target.when == "end",
        "solver.advection = 'upwind'": stepper.advection == "upwind",
        "lumps or channels": bool(problem.circuit),
        "hysteresis or supercooling": material.remembers,
        "a steady or periodic start": problem.initial_steady or problem.periodic,
        "buoyant flow": problem.buoyancy is not None,
        "terms of your own": bool(problem.terms or target.terms),
        "a flux, convection or radiation on a boundary": any(
            set(side.fields) - {"temperature"} for side in problem.sides
        ),
        "cooling (control.min is below 0)": minimum < 0,
        "a flux without a price (control.cost is 0)": price == 0,
    }
    for what, departs in departures.items():
        if departs:
            raise _refusal(what)

    advice = f" {_refusal('another temperature there')}"
    checks = []
    for given in problem.given:
        if given.is_temperature:
            limits = replace(
                given, low=0, high=given.high if given.boundary is None else 0, advice=advice
            )
            check = FieldCheck(limits, problem, stepper.symbols)
            if given.is_initial:
                check([0.0])
            else:
                checks.append(check)
    return checks
