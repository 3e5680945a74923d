"""What a design has found, in plain words."""

from collections.abc import Iterator
from typing import Any

from .labels import Labels

_ALL_OF_IT = 0.97  # Of the share that is allowed.


def design_lines(summary: dict[str, Any]) -> Iterator[str]:
    """None for a run that has no design."""
    if (design := summary.get("design")) is None:
        return
    labels, section = Labels(summary), design["section"]
    material = section["material"].get("name", "the second material")
    where = f"of {section['on']}" if "on" in section else "of the body"
    if not design["share"]:
        yield f"The design has no {material.removeprefix('the ')}: no layout was found that helps."
    else:
        less = f", of the {section['share']:.1%} allowed" * (
            design["share"] < _ALL_OF_IT * section["share"]
        )
        yield (
            f"The design fills {design['share']:.1%} {where} with {material}{less}, in parts at "
            f"least {labels.amount(design['feature'], 'x', 3)} thick."
        )
    name, value = design["of"], design.get("value")
    if value is not None and name not in (
        *summary["case"]["events"],
        *summary["case"]["quantities"],
    ):
        noun = "peak temperature" if name == "temperature_max" else name
        yield f"Its {noun} is {labels.amount(value, name)}."
    if (rival := design.get("rival")) is not None:
        yield _against(rival, design, labels)
    yield (
        f"It took {design['simulations']} simulations. All figures are from a fresh run of the "
        "crisp design, which design.toml repeats."
    )


def _against(rival: dict[str, Any], design: dict[str, Any], labels: Labels) -> str:
    opening = f"The best simple design, {rival['name']},"
    name = design["of"]
    value = design.get("value")
    if rival["is_the_design"]:
        return f"The search found nothing better than {rival['name']}, so that is the design."
    if not rival["keeps_limits"]:
        return f"{opening} breaks a limit."
    if name is None or value is None:
        return (
            f"{opening} keeps the limits too." if name is None else f"{opening} is in rival.toml."
        )
    if rival["value"] is None:
        return f"With {rival['name']}, the best simple design, {name} does not come by the end."
    gap = value - rival["value"]
    change = (
        f"{abs(gap / rival['value']):.1%}" if rival["value"] else labels.difference(abs(gap), name)
    )
    if labels.unit(name) in ("K", "°C"):
        change = labels.difference(abs(gap), name)
    words = ("later", "sooner") if labels.unit(name) == "s" else ("more", "less")
    verdict = ", so the simple one is as good" * (design["sense"] * gap >= 0)
    return (
        f"{opening} gives {labels.amount(rival['value'], name)}. This one is {change} "
        f"{words[gap < 0]}{verdict}."
    )
