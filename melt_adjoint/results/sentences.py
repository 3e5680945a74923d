"""A run's verdict in plain words, for the terminal and the report."""

import math
from collections.abc import Iterator
from typing import Any

from .answers import AnswersText
from .design_text import design_lines
from .equipment_sentences import equipment_lines, jumps
from .fit_sentences import fit_lines, setbacks
from .labels import Labels
from .limit_sentences import LimitText, subject_of

Entry = dict[str, Any]

_NEXT_TO_NONE = 1e-3  # Of the heat that flows the other way.
#: Each of these counts the heat that flows one way, and none of what flows the other.
_OTHER_WAY = {"energy": "heat_removed", "heat_removed": "energy"}


class VerdictText:
    """Words the ``goal`` of a run's summary: what was asked, and what was reached."""

    def __init__(self, summary: dict[str, Any]) -> None:
        self._goal, self._case, self._labels = summary["goal"], summary["case"], Labels(summary)
        self._totals, self._answers = summary["totals"], AnswersText(summary)
        self._search, self._has = self._totals.get("search", {}), summary.get("answers", {})
        self._limits = LimitText(summary)
        self._doubts = [*self._reasons_for_doubt(), *jumps(summary)]

    def _reasons_for_doubt(self) -> Iterator[str]:
        """Why the plan may not be the best, or a goal that it misses may be within reach."""
        totals = self._totals
        yield from setbacks(totals)
        horizon = self._case.get("control", {}).get("horizon", "full")
        if horizon != "full":
            optimises = {"minimise", "maximise"} & self._case.get("target", {}).keys()
            if optimises and horizon < totals["steps"]:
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
        yield from self._answers.lines(*(each["of"] for each in self._optima))
        yield from self._doubts
        yield from self._findings()
        for limit in self._goal["limits"]:
            if not (limit["met"] and limit["key"].startswith("events.")):
                yield self._limits.limit(limit)
        for bound in self._goal["bounds"]:
            yield f"{self._limits.bound(bound)} binds {self._limits.when(bound['binds'])}."
        if "energy_input" in self._totals and not self._case["time"].get("steady"):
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

    @property
    def _optima(self) -> list[Entry]:
        return [each for each in self._goal["targets"] if each["asked"] in ("least", "greatest")]

    def _findings(self) -> Iterator[str]:
        """What the search has learnt besides its plan."""
        search, amount = self._search, self._labels.amount
        is_alone = self._optima and self._optima == self._goal["targets"]
        aim = self._noun(self._optima[0]) if is_alone else "error"

        def against(ratio: float) -> str:
            if abs(ratio - 1) < 1e-3:
                return f"the same {aim}"
            return f"{abs(ratio - 1):.1%} {'more' if ratio > 1 else 'less'} {aim}"

        if "free" in search:
            yield f"A free schedule, in place of the stages, would give {against(search['free'])}."
        if search.get("constant"):
            values = ", ".join(f"{n} = {amount(v, n, 3)}" for n, v in search["constants"].items())
            yield f"The best constant setting, {values}, would give {against(search['constant'])}."
        elif "constant" in search:
            yield "No constant setting was found that keeps the limits."
        if costliest := search.get("costliest"):
            sense = -1 if self._optima and self._optima[0]["asked"] == "greatest" else 1
            text = f"The range of {costliest['parameter']} costs the most"
            if "saving" in costliest:
                saved = against(1 - sense * costliest["saving"])
                text += f": its nominal value alone would give {saved}"
            yield f"{text}."
        for key in search.get("idle_inputs", ()):
            yield (
                f"{key} has no effect on the goal near this plan, so its value is no optimum: "
                "others would do as well."
            )

    def _noun(self, entry: Entry) -> str:
        of = entry["of"]
        if of in self._case.get("events", {}):
            return f"time until {of}"
        if of in self._case.get("quantities", {}):
            return of
        is_peak = (of, entry["asked"]) == ("temperature_max", "least")
        return "peak temperature" if is_peak else subject_of(of).removeprefix("the ")

    def _why_no_plan(self) -> str:
        search = self._search
        if "accuracy" in self._case and any(map(self._limits.peaks_at_jumps, self._goal["limits"])):
            return (
                " Just after an input jumps, the rate of a surface's temperature has no bound, nor "
                "has the heat flow through a wall of a given temperature. Limit the rate at a "
                "point inside, or give the wall a heat_transfer."
            )
        if search.get("too_few_stages"):
            return " A free schedule can keep them, so allow more stages."
        if search.get("too_coarse"):
            return " Without the rounding a plan keeps them, so give a finer resolution."
        bounds = {f"{each['key']}.{each['side']}": each for each in self._goal["limits"]}
        blamed = [
            f"{name} ({self._limits.demand(bounds[name])})"
            for name in search.get("blamed", ())
            if name in bounds
        ]
        return f" To blame is {' or '.join(blamed)}: without it, a plan keeps the rest." * bool(
            blamed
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
        causes = " ".join(map(self._limits.limit, broken)) or f"{self._missed} is out of reach."
        if "evaluations" not in self._totals:
            return f"the goal was not met. {causes}"
        others = [self._holding()] if self._holding() else []
        if any(limit["when"] == "end" for limit in broken) and not self._case["time"].get("steady"):
            others.append(f"time.end = {self._labels.amount(self._case['time']['end'], 'time')}")
        conflict = f" It conflicts with: {'; '.join(others)}. Relax one of them." if others else ""
        opening = "no plan can keep all the limits" if broken else "the goal was not met"
        if broken and self._doubts:
            opening = "no plan was found that keeps all the limits"
        return f"{opening}. {causes}{self._why_no_plan()}{conflict} The closest plan is kept."

    @property
    def _missed(self) -> str:
        return next(each["key"] for each in self._goal["targets"] if not each["met"])

    def _holding(self) -> str:
        limits = [limit for limit in self._goal["limits"] if limit["met"] and limit["binds"]]
        named = [f"{limit['key']}, {self._limits.demand(limit)}" for limit in limits]
        return "; ".join(named + [self._limits.bound(bound) for bound in self._goal["bounds"]])

    def target(self, entry: Entry) -> str:
        def amount(name: str, digits: int = 2) -> str:
            return self._labels.amount(entry[name], entry["of"], digits)

        if entry["asked"] in ("least", "greatest"):
            return self._optimum(entry)
        if entry["key"].startswith("track"):
            error, largest = (
                self._labels.difference(entry[n], entry["of"]) for n in ("reached", "largest")
            )
            subject = self._limits.subject(entry)
            return (
                f"{entry['key']}, {subject}, follows its set point to {error} rms, "
                f"and is {largest} off at its worst time, {self._labels.time(entry['time'])}."
            )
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

    def _optimum(self, entry: Entry) -> str:
        of, noun = entry["of"], self._noun(entry)
        if entry["reached"] is None:
            return f"With this plan, {of} does not come by the end."
        value = self._labels.amount(entry["reached"], of)
        if (answer := self._has.get(of)) and answer["value"] is not None:
            value = self._answers.amount(of) + self._answers.span(of)
        if not all(limit["met"] for limit in self._goal["limits"]):
            return f"The {noun} of the closest plan is {value}."
        if self._doubts:
            return f"The {noun} of this plan is {value}."
        return f"The {entry['asked']} {noun} is {value}."

    def _stray(self, stray: Entry) -> str:
        labels = self._labels
        first = f", and is first astray at {labels.time(stray['first_time'])}"
        return (
            f"Material in the wrong phase lies {labels.amount(stray['distance'], 'x', 2)} from the "
            f"wanted front, at {labels.time(stray['time'])} and {labels.place(stray['place'])}"
            f"{first * bool(stray['first_time'] < stray['time'])}."
        )


def verdict_of(summary: Entry) -> tuple[str, list[str]]:
    """The headline and the lines of any run that has reached its end. The answers come first."""
    answers = AnswersText(summary)
    if "unknowns" in summary:
        headline = "Found, with standard errors:"
        lines = [*fit_lines(summary), *answers.lines(), *jumps(summary)]
    elif "goal" in summary:
        verdict = VerdictText(summary)
        headline, lines = verdict.headline, list(verdict.lines())
    else:
        lines = list(answers.lines())
        headline = "The answers:" if lines else "The run has reached its end."
    if "design" in summary and "goal" not in summary:
        headline = "The goal was not met." if summary["status"] == "missed" else "The design:"
    return headline, [*lines, *design_lines(summary), *equipment_lines(summary), *answers.checks()]
