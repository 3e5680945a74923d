"""A run's verdict in plain words, for the terminal and the report."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

from .labels import Labels

Entry = dict[str, Any]

_MOST_STRETCHES = 3
_ROUNDING = 1e-2  # Of a tolerance. So near to a bound of 0, a value is not worth its own digits.
_NEXT_TO_NONE = 1e-3  # Of the heat that flows the other way.
_SUBJECTS = {
    "temperature": "the temperature",
    "temperature_rate": "the temperature's rate",
    "melted_share": "the melted share",
    "power": "the power",
    "energy": "the energy",
    "heat_removed": "the heat removed",
}
_LEAST = {
    "time": "time",
    "energy": "energy",
    "heat_removed": "heat removed",
    "temperature_max": "peak temperature",
}
#: Each of these counts the heat that flows one way, and none of what flows the other.
_OTHER_WAY = {"energy": "heat_removed", "heat_removed": "energy"}


class VerdictText:
    """Words the ``goal`` of a run's summary: what was asked, and what was reached."""

    def __init__(self, summary: dict[str, Any]) -> None:
        self._goal, self._case, self._labels = summary["goal"], summary["case"], Labels(summary)
        self._totals = summary["totals"]
        self._doubts = list(self._reasons_for_doubt())

    def _reasons_for_doubt(self) -> Iterator[str]:
        """Why the plan may not be the best, or a goal that it misses may be within reach."""
        totals = self._totals
        yield from _setbacks(totals)
        horizon = self._case.get("control", {}).get("horizon", "full")
        if horizon != "full":
            if "minimise" in self._case.get("target", {}) and horizon < totals["steps"]:
                yield f"Each search looked only control.horizon = {horizon} steps ahead."
        elif "evaluations" in totals and totals.get("extended_at", math.inf) < totals["time"]:
            yield (
                f"The steps up to {self._labels.time(totals['extended_at'])} were planned for an "
                "earlier time.end, so the plan is the best only from there on. A fresh run may "
                "do better."
            )

    @property
    def headline(self) -> str:
        if not self._goal["met"]:
            return "The goal was not met."
        return "The goal was met" + ", but a better plan may exist" * bool(self._doubts) + "."

    def lines(self) -> Iterator[str]:
        """What was asked and what was reached, what binds, and what it took."""
        amount = self._labels.amount
        yield from map(self.target, self._goal["targets"])
        yield from self._doubts
        for limit in self._goal["limits"]:
            yield self.limit(limit)
        for bound in self._goal["bounds"]:
            yield f"{self._bound(bound)} binds {self._when(bound['binds'])}."
        if "energy_input" in self._totals:
            time, energy = self._totals["time"], self._totals["energy_input"]
            is_carried = "velocity" in self._case.get("flow", {})
            lost = 0 if is_carried else energy - self._totals["stored_heat"]
            out = f", and {amount(lost, 'energy')} came out" * (lost > 1e-3 * energy + 1e-12)
            yield f"In {amount(time, 'time')}, {amount(energy, 'energy')} of heat went in{out}."
        given = self._case.get("target", {})
        if (least := given.get("minimise")) in _OTHER_WAY and "heat_removed" in self._totals:
            heats = self._totals | {"energy": self._totals["energy_input"]}
            if heats[least] < _NEXT_TO_NONE * heats[_OTHER_WAY[least]]:
                yield (
                    f"Next to no heat flows the way that '{least}' counts, so other plans may be "
                    f"as good. For the other way, set target.minimise = '{_OTHER_WAY[least]}'."
                )
        if "solid_fraction" in given and "temperature" not in given:
            yield (
                "For a front, target.melted gives a calmer plan than solid_fraction alone, and "
                "sooner: write the region that should be liquid."
            )

    def misses(self) -> list[str]:
        """A warning for each target that was missed."""
        cause = "No bound or limit binds: heat elsewhere, allow more time, or look further ahead."
        if holding := self._holding():
            cause = f"What holds the plan back: {holding}."
        return [
            f"{each['key']}: was missed{' by far' * each['by_far']}. {self.target(each)} {cause}"
            for each in self._goal["targets"]
            if not each["met"]
        ]

    def failure(self) -> str:
        """Why the goal was not met, and what stands against it."""
        broken = [limit for limit in self._goal["limits"] if not limit["met"]]
        causes = " ".join(map(self.limit, broken)) or "target.melted is out of reach."
        if "evaluations" not in self._totals:
            return f"the goal was not met. {causes}"
        others = [self._holding()] if self._holding() else []
        if any(limit["when"] == "end" for limit in broken):
            others.append(f"time.end = {self._labels.amount(self._case['time']['end'], 'time')}")
        conflict = f" It conflicts with: {'; '.join(others)}. Relax one of them." if others else ""
        opening = "no plan can keep all the limits" if broken else "the goal was not met"
        if broken and self._doubts:
            opening = "no plan was found that keeps all the limits"
        return f"{opening}. {causes}{conflict} The closest plan is kept."

    def _holding(self) -> str:
        limits = [limit for limit in self._goal["limits"] if limit["met"] and limit["binds"]]
        named = [f"{limit['key']}, {self._demand(limit)}" for limit in limits]
        return "; ".join(named + [self._bound(bound) for bound in self._goal["bounds"]])

    def target(self, entry: Entry) -> str:
        def amount(name: str, digits: int = 2) -> str:
            return self._labels.amount(entry[name], entry["of"], digits)

        if entry["of"] in _LEAST:
            if not all(limit["met"] for limit in self._goal["limits"]):
                return f"The {_LEAST[entry['of']]} of the closest plan is {amount('reached', 4)}."
            if self._doubts:
                return f"The {_LEAST[entry['of']]} of this plan is {amount('reached', 4)}."
            return f"The least {_LEAST[entry['of']]} is {amount('reached', 4)}."
        if entry["of"] == "temperature_error":
            return f"The temperature ends {amount('reached', 3)} from the wanted one (rms)."
        text = f"The front ends {amount('reached')} from the wanted one."
        if "mean" in entry:
            text = (
                f"The front is {amount('mean')} from the wanted one on average, "
                f"{amount('reached')} at the end, and {amount('largest')} at its worst time, "
                f"{self._labels.time(entry['time'])}."
            )
        return f"{text} {self._stray(entry['stray'])}" if "stray" in entry else text

    def _stray(self, stray: Entry) -> str:
        labels = self._labels
        first = f", and is first astray at {labels.time(stray['first_time'])}"
        return (
            f"Material in the wrong phase lies {labels.amount(stray['distance'], 'x', 2)} from the "
            f"wanted front, at {labels.time(stray['time'])} and {labels.place(stray['place'])}"
            f"{first * bool(stray['first_time'] < stray['time'])}."
        )

    def _demand(self, limit: Entry) -> str:
        place = f" on {limit['on']}" if limit["on"] is not None else ""
        place += f" at {limit['at']}" * bool(limit["at"]) + " at the end" * (limit["when"] == "end")
        side = "at most" if limit["side"] == "max" else "at least"
        asked = self._labels.amount(limit["asked"], limit["of"])
        asked += f" (as given for {self._labels.time(limit['time'])})" * limit["varies"]
        return f"{_SUBJECTS[limit['of']]}{place} {side} {asked}"

    def limit(self, limit: Entry) -> str:
        labels, of = self._labels, limit["of"]
        is_on_it = abs(limit["reached"] - limit["asked"]) < _ROUNDING * limit.get("tolerance", 0)
        reached = labels.amount(limit["asked" if is_on_it else "reached"], of)
        text = f"{limit['key']}, {self._demand(limit)}, is {'kept' if limit['met'] else 'broken'}"
        # A run that an earlier release stored has no tolerance, place or first time.
        is_past = (limit["reached"] > limit["asked"]) == (limit["side"] == "max")
        is_past &= reached != labels.amount(limit["asked"], of)
        if limit["met"] and is_past and "tolerance" in limit:
            text += f" to within {labels.difference(limit['tolerance'], of)}"
        places = [labels.place(limit["place"])] if limit.get("place") else []
        if limit["when"] == "end":
            return f"{text}: it is {', at '.join([reached, *places])}."
        if limit["met"] and limit["binds"]:
            worst = ", at ".join([reached, *places])
            return f"{text}, and binds {self._when(limit['binds'])}: it reaches {worst}."
        text += f": it reaches {reached}, at {' and '.join([labels.time(limit['time']), *places])}."
        if limit.get("first_broken") is not None:
            text += f" It is first broken at {labels.time(limit['first_broken'])}."
        return text

    def _bound(self, bound: Entry) -> str:
        owner, _, side = bound["key"].rpartition(".")
        asked = self._labels.amount(bound["asked"], owner * (side != "max_rate"))
        return f"{bound['key']} = {asked}"

    def _when(self, stretches: list[list[float]]) -> str:
        def span(start: float, end: float) -> str:
            amount = self._labels.amount
            return f"from t = {amount(start, '')} to {amount(end, 'time')}"

        if len(stretches) > _MOST_STRETCHES:
            return f"on and off {span(stretches[0][0], stretches[-1][1])}"
        return ", and ".join(span(*stretch) for stretch in stretches)


def _setbacks(totals: Entry) -> Iterator[str]:
    """What kept a search from being sure of its optimum."""
    if lost := totals.get("failed_trials"):
        yield (
            f"The search lost {lost:,} trial{'s' * (lost > 1)} to failed steps. Try a shorter "
            "time.step, or narrower bounds."
        )
    if totals.get("unconverged"):
        yield "The search did not converge."
    for key in totals.get("unseen_inputs", ()):
        yield f"The search cannot see all that {key} does. Try other values of it."


def fit_lines(summary: Entry) -> Iterator[str]:
    """Each unknown with its standard error, the strong correlations, and each series' misfit."""
    labels = Labels(summary)
    amount = labels.amount
    for name, found in summary["unknowns"].items():
        value, error, key = found["value"], found["error"], f"unknowns.{name}"
        doubt = "" if found["determined"] else ", which the data do not determine"
        if "time" in found:
            usual = amount(sorted(error)[len(error) // 2], "", 2)
            span = f"{amount(min(value), '')} and {amount(max(value), key)}"
            yield f"{name} goes between {span}, ± {usual}{doubt}."
        else:
            yield f"{name} = {amount(value, key, 5)} ± {amount(error, '', 2)}{doubt}."
    for (name, row), (other, _) in combinations(summary["correlations"].items(), 2):
        if abs(row[other]) > 0.9:
            yield f"The errors of {name} and {other} correlate by {row[other]:.3f}."
    for index, given in enumerate(summary["case"]["measured"]):
        misfit = labels.difference(summary["misfit"][index], given["of"])
        series = f"measured[{index}], '{given['data']['value']}',"
        yield f"{series} is matched to {misfit} rms."
    if reasons := " ".join(_setbacks(summary["totals"])):
        yield f"Other values may fit better. {reasons}"
