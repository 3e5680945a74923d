"""Say which mass a run counts, where a liquid freezes to a solid of another density."""

from ..physics.fields import present
from ..physics.problem import Problem

_NOTICEABLE = 0.01  # Of a density, and of the liquid at the start.


def mass_notes(problem: Problem, liquid_at_start: float, liquid_now: float) -> list[str]:
    """The volumes are the liquid's. No volume changes in a run, so some mass must."""
    frozen, domain, notes = liquid_at_start - liquid_now, problem.domain, []
    if problem.units == "none" or frozen <= _NOTICEABLE * liquid_at_start:
        return []
    unit = {1: "kg/m²", 2: "kg/m", 3: "kg"}[domain.extent]
    melting = [region for region in problem.regions if region.material.melts]
    for region in melting:
        solid, liquid = map(present, region.material.usual(region.material.density))
        if abs(excess := liquid / solid - 1) > _NOTICEABLE:
            masses = f": {solid * frozen:.3g} {unit}, which was {liquid * frozen:.3g} as liquid"
            notes.append(
                f"Latent heat is counted for the mass of solid that fills the frozen volume"
                f"{masses * (len(melting) == 1)}. To freeze all the mass that was there takes "
                f"{abs(excess):.0%} {'more' if excess > 0 else 'less'}. For that, give "
                f"{region.key}.density = {liquid:.4g}."
            )
    return notes
