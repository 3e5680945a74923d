"""What a run's equipment, its kind of start and its supercooling add to the verdict."""

from collections.abc import Iterator
from typing import Any

from .labels import Labels


def equipment_lines(summary: dict[str, Any]) -> Iterator[str]:
    case, totals, labels = summary["case"], summary["totals"], Labels(summary)
    is_steady = case["time"].get("steady")
    if found := totals.get("equipment"):
        values = ", ".join(
            f"{name} is {labels.amount(value, name)}" for name, value in found.items()
        )
        yield f"{'In the steady state' if is_steady else 'At the end'}, {values}."
    if "cycles" in totals:
        yield "The run is the cycle that repeats itself."
    if is_steady:
        yield "The run is the steady state. Its last row in history.csv has the heat flows."
    if times := totals.get("nucleated"):
        shown = ", ".join([*map(labels.time, times[:3]), *["and later"] * (len(times) > 3)])
        yield f"A supercooled liquid nucleates in the step to {shown}."
    if totals.get("is_supercooled"):
        yield "Some liquid ends supercooled: it has not nucleated, and still holds its latent heat."


def jumps(summary: dict[str, Any]) -> Iterator[str]:
    """Where a search's cost jumps, so that a better setting may lie beyond what its slopes see."""
    totals = summary["totals"]
    if "evaluations" not in totals:
        return
    if "nucleated" in totals:
        yield (
            "Supercooling makes the cost jump: where a liquid only just nucleates, and where its "
            "last solid only just melts. The search sees neither, so the result is the best only "
            "among those that nucleate as it does. Try other bounds or starts."
        )
    for key in totals.get("switched_by", ()):
        yield (
            f"{key} switches on a comparison, which makes the cost jump from step to step, and the "
            "search sees no slope through it. Write a narrow band with min and max instead."
        )
