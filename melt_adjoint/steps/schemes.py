"""Which phase law and which scheme of advection a problem gets."""

from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import InputError, suggestion
from ..physics.curved import CurvedLaw
from ..physics.hysteresis import HysteresisLaw, history_of
from ..physics.interface import InterfaceLaw
from ..physics.phase import PhaseLaw
from ..physics.problem import Problem

HEAVISIDES = ("linear", "smooth")
ADVECTIONS = ("upwind", "characteristics")


def phase_law(problem: Problem, smoothing: float, heaviside: str) -> PhaseLaw:
    if heaviside not in HEAVISIDES:
        raise InputError(
            f"solver.heaviside: '{heaviside}' is unknown. {suggestion(heaviside, HEAVISIDES)}"
        )
    if heaviside == "smooth" and smoothing == 0:
        raise InputError("solver.smoothing: a smooth Heaviside needs a width above 0.")
    materials = [region.material for region in problem.regions]
    ranges = {material.melting_range for material in materials if material.melts}
    kind: Any = InterfaceLaw if len(ranges) > 1 else PhaseLaw
    if any(material.is_curved for material in materials):
        kind = CurvedLaw
        if heaviside == "smooth":
            raise InputError(
                "solver.heaviside: a heat capacity or density that depends on the temperature "
                "needs the 'linear' one. Remove it."
            )
    shares = [(region.share, region.material) for region in problem.regions]
    if history := history_of(shares, problem.domain.space):
        if heaviside == "smooth":
            raise InputError(
                "solver.heaviside: a material with freezing or supercooling needs the 'linear' "
                "one. Remove it."
            )
        kind = partial(HysteresisLaw, history=history, plain=kind)
    return kind(
        shares,
        width=smoothing * problem.temperature_unit,
        temperature_scale=problem.temperature_unit,
        rounded=heaviside == "smooth",
    )


def advection_scheme(problem: Problem, chosen: str | None) -> str | None:
    """The paper's problem keeps the paper's pull-back. None where no velocity is given."""
    if chosen not in (None, *ADVECTIONS):
        raise InputError(
            f"solver.advection: '{chosen}' is unknown. {suggestion(str(chosen), ADVECTIONS)}"
        )
    if problem.velocity is None:
        return None
    stores = {repr(replace(region.material, conductivity=1.0)) for region in problem.regions}
    if chosen == "characteristics" and len(stores) > 1:
        raise InputError(
            "solver.advection: characteristics would carry one material's enthalpy into another. "
            "Remove it, or give 'upwind'."
        )
    if chosen == "characteristics" and problem.initial_steady:
        raise InputError(
            "solver.advection: characteristics have no steady state. Remove it, or give 'upwind'."
        )
    is_the_papers = problem.units == "none" and len(stores) == 1 and not problem.initial_steady
    is_the_papers &= problem.motion is None
    return chosen or ("characteristics" if is_the_papers else "upwind")
