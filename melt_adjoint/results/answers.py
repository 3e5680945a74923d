"""A run's answers in plain words, with how far they were checked."""

from collections.abc import Iterator
from typing import Any

from .labels import Labels


class AnswersText:
    """Words the ``answers`` and ``checked`` of a run's summary. An earlier release kept neither."""

    def __init__(self, summary: dict[str, Any]) -> None:
        self._summary, self._case, self._labels = summary, summary["case"], Labels(summary)
        self._answers, self._checked = summary.get("answers", {}), summary.get("checked", {})

    def lines(self, *but: str) -> Iterator[str]:
        """One for each answer that was asked for by name, and for each constant that was chosen."""
        case = self._case
        for name in (name for name in self._answers if name not in but):
            if name in case["events"]:
                yield self._event(name)
            elif name in case["inputs"]:
                yield f"{name} is chosen as {self.amount(name)}."
            elif name in case["quantities"] and self._answers[name]["value"] is None:
                yield f"{name} has no value, since an event that it needs has not come."
            elif name in case["quantities"]:
                when = " at the end" * (
                    self._summary["kinds"].get(name) != "time" and not case["time"].get("steady")
                )
                yield f"{name} is {self.amount(name)}{when}{self.span(name)}."

    def amount(self, name: str) -> str:
        """With its error, if that is known."""
        found, labels = self._answers[name], self._labels
        error = f" ± {labels.difference(found['error'], name)}" if found["error"] else ""
        return labels.amount(found["value"], name) + error

    def span(self, name: str) -> str:
        found, amount = self._answers[name], self._labels.amount
        if found.get("min") == found.get("max"):
            return ""
        if found["max"] is None:
            soonest = amount(found["min"], name)
            return f". In the batch it is {soonest} at the soonest, and for some it never comes"
        return (
            f", and from {amount(found['min'], name)} to {amount(found['max'], name)} in the batch"
        )

    def _event(self, name: str) -> str:
        if self._answers[name]["value"] is None:
            end = self._labels.time(self._answers["time"]["value"])
            return f"{name} has not come by the end, at {end}{self.span(name)}."
        return f"{name} comes at t = {self.amount(name)}{self.span(name)}."

    def checks(self) -> Iterator[str]:
        """What was done to make sure of the answers."""
        checked, summary = self._checked, self._summary
        size = f"{summary['mesh']['nodes']:,} nodes and {summary['totals'].get('steps', 0):,} steps"
        size = size.partition(" and ")[0] if self._case["time"].get("steady") else size
        if "products" in checked:
            ways = "the worst that a search found, and fresh samples from inside the ranges"
            has_ranges = any(
                isinstance(p, dict) and "min" in p for p in self._case["parameters"].values()
            )
            yield f"{checked['products']} products were tried" + f": {ways}" * has_ranges + "."
        if "accuracy" not in checked and self._answers:
            is_counted = any(
                "discretisation_error" in u for u in summary.get("unknowns", {}).values()
            )
            if is_counted:
                yield "These errors count the mesh and the step, from one finer replay."
            else:
                yield (
                    f"This run is unchecked: it holds for its own {size}. Set accuracy = 0.01 to "
                    "have it refined, or run `melt-adjoint verify` on it."
                )
        elif self._answers and not any(self.doubts()):
            holds = ", and each limit holds on a finer replay" * bool(checked.get("holds"))
            yield f"Checked to {_percent(checked['accuracy'])}, with {size}{holds}."

    def doubts(self) -> Iterator[str]:
        checked = self._checked
        if "accuracy" not in checked:
            return
        reached, opening = (
            checked["reached"],
            f"accuracy: {_percent(checked['accuracy'])} could not be",
        )
        if reached is None:
            yield (
                f"{opening} shown for {checked['by']}, since finer runs would take too long. It is "
                "unchecked. Use a coarser mesh to start from, or run `melt-adjoint verify`."
            )
        elif reached > checked["accuracy"] and self._summary.get("goal", {"met": True})["met"]:
            yield (
                f"{opening} reached in a reasonable time. The run got to {_percent(reached)}, for "
                f"{checked['by']}. Each answer's own error is given with it."
            )


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"
