"""The limits and the bounds of a run, in plain words."""

from typing import Any

from .labels import Labels

Entry = dict[str, Any]

_MOST_STRETCHES = 3
_ROUNDING = 1e-2  # Of a tolerance. So near to a bound of 0, a value is not worth its own digits.
_SUBJECTS = {
    "temperature": "the temperature",
    "temperature_mean": "the mean temperature",
    "temperature_min": "the lowest temperature",
    "temperature_max": "the highest temperature",
    "temperature_spread": "the spread of the temperature",
    "liquid_volume": "the liquid volume",
    "solid_volume": "the solid volume",
    "heat_flow": "the heat flow",
    "temperature_rate": "the temperature's rate",
    "melted_share": "the melted share",
    "power": "the power",
    "energy": "the energy",
    "heat_removed": "the heat removed",
}


class LimitText:
    """Words the entries of a summary's ``goal``."""

    def __init__(self, summary: Entry) -> None:
        self._case, self._labels = summary["case"], Labels(summary)
        self._is_steady = self._case["time"].get("steady")

    def subject(self, entry: Entry) -> str:
        of, place = entry["of"], f" on {entry['on']}" if entry["on"] is not None else ""
        subject = f"the time of {of}" if of in self._case.get("events", {}) else subject_of(of)
        return subject + place + f" at {entry['at']}" * bool(entry["at"])

    def peaks_at_jumps(self, limit: Entry) -> bool:
        """Whether it stands in a plan's way, and finer steps may raise it without end."""
        sides = self._case.get("boundary", {})
        has_wall = any("temperature" in sides[s] for s in sides if limit["on"] in (None, s))
        is_rate = limit["of"] == "temperature_rate" and limit["at"] is None
        is_flow = limit["of"] in ("power", "heat_flow") and has_wall
        return (is_rate or is_flow) and bool(limit["binds"])

    def demand(self, limit: Entry) -> str:
        if limit["key"].startswith("events."):
            return (
                f"{limit['of']} {'coming by' if limit['side'] == 'max' else 'not before'} the end"
            )
        is_event = limit["of"] in self._case.get("events", {})
        subject = self.subject(limit) + " at the end" * (limit["when"] == "end" and not is_event)
        side = "at most" if limit["side"] == "max" else "at least"
        asked = self._labels.amount(limit["asked"], limit["of"])
        asked += f" (as given for {self._labels.time(limit['time'])})" * limit["varies"]
        return f"{subject} {side} {asked}"

    def limit(self, limit: Entry) -> str:
        """In a batch, of the product that comes nearest to it."""
        text = self._limit(limit | limit.get("at_worst", {}))
        if limit.get("on_a_finer_replay"):
            text += " That is on a finer replay."
        if not (worst := dict(limit.get("worst", {}))):
            return text
        scenario, amount = worst.pop("scenario", None), self._labels.amount
        parts = [f"the scenario {scenario}"] * bool(scenario)
        parts += [f"{name} = {amount(value, name)}" for name, value in worst.items()]
        return (
            f"{text} The worst product is {'that with ' * (not scenario)}{', '.join(parts)}."
            if parts
            else f"{text} The nominal product is the worst."
        )

    def _limit(self, limit: Entry) -> str:
        labels, of = self._labels, limit["of"]
        if limit["key"].startswith("events."):
            if limit["met"]:
                return f"{limit['key']} comes in time."
            late = "must come for the goal to be met, but has not by the end"
            return f"{limit['key']} {late if limit['side'] == 'max' else 'comes before the end'}."
        is_on_it = abs(limit["reached"] - limit["asked"]) < _ROUNDING * limit.get("tolerance", 0)
        reached = labels.amount(limit["asked" if is_on_it else "reached"], of)
        text = f"{limit['key']}, {self.demand(limit)}, is {'kept' if limit['met'] else 'broken'}"
        # A run that an earlier release stored has no tolerance, place or first time.
        is_past = (limit["reached"] > limit["asked"]) == (limit["side"] == "max")
        is_past &= reached != labels.amount(limit["asked"], of)
        if limit["met"] and is_past and "tolerance" in limit:
            text += f" to within {labels.difference(limit['tolerance'], of)}"
        places = [labels.place(limit["place"])] if limit.get("place") else []
        is_timeless = self._is_steady and not (limit["met"] and limit["binds"])
        if limit["when"] == "end" or is_timeless:
            return f"{text}: it is {', at '.join([reached, *places])}."
        if limit["met"] and limit["binds"]:
            worst = ", at ".join([reached, *places])
            return f"{text}, and binds {self.when(limit['binds'])}: it reaches {worst}."
        text += f": it reaches {reached}, at {' and '.join([labels.time(limit['time']), *places])}."
        if limit.get("first_broken") is not None:
            text += f" It is first broken at {labels.time(limit['first_broken'])}."
        return text

    def bound(self, bound: Entry) -> str:
        owner, _, side = bound["key"].rpartition(".")
        asked = self._labels.amount(bound["asked"], owner * (side != "max_rate"))
        return f"{bound['key']} = {asked}"

    def when(self, stretches: list[list[float]]) -> str:
        def span(start: float, end: float) -> str:
            amount = self._labels.amount
            return f"from t = {amount(start, '')} to {amount(end, 'time')}"

        if self._is_steady:
            return "in the steady state"
        if len(stretches) > _MOST_STRETCHES:
            return f"on and off {span(stretches[0][0], stretches[-1][1])}"
        return ", and ".join(span(*stretch) for stretch in stretches)


def subject_of(name: str) -> str:
    return _SUBJECTS.get(name, name)
