"""Seeded planning jobs, each with a plan that the independent solver shows to keep its limits."""

from dataclasses import dataclass

import numpy as np
from slab import Side, Slab, wall

KINDS = ("ambient", "flux", "temperature", "heat_transfer", "source")
GOALS = ("time", "time", "heat", "heat", "peak", "bill", "mean", "none")
ENDS = ("share", "point", "everywhere")
WAYS = ("temperature", "temperature", "power", "rate", "spread", "none")


@dataclass
class Run:
    """What a plan does, by step: all that a goal or a limit may read."""

    times: np.ndarray
    plan: np.ndarray
    temperatures: np.ndarray
    shares: np.ndarray
    heats: np.ndarray  # By the left, the right and the source.

    def until(self, step):
        parts = self.times, self.plan, self.temperatures, self.shares, self.heats
        return Run(*(part[: step + 1] for part in parts))


class Job:
    """``case`` is for the planner, and ``known`` the best value of some plans that keep its limits.

    The limits are those that a drawn plan just keeps. Its rivals ride the limit on the way, or wait
    for as long as they can. Everything is mirrored by ``sign``: 1 to thaw, and -1 to freeze.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        draw = random.uniform
        self.sign = sign = int(random.choice([1, -1]))
        self.kind, self.goal, self.end_on, self.way = map(random.choice, (KINDS, GOALS, ENDS, WAYS))
        self.goal = "time" if (self.goal, sign) == ("peak", -1) else self.goal
        self.is_2d = seed % 12 == 5
        self.slab = slab = Slab(
            draw(0.01, 0.05),
            8 if self.is_2d else int(random.integers(10, 21)),
            (draw(0.3, 2.5), draw(0.2, 1)),
            (draw(1500, 2500), draw(2000, 4200)),
            draw(800, 1200),
            draw(1e5, 3.4e5),
            float(random.choice([0, -2, 28, 55])),
        )
        self.start = slab.melting_point - sign * draw(3, 25)
        self.drive, self.h = draw(15, 50), draw(1, 5) * slab.conductivity[1] / slab.length
        self.loss = float(random.choice([0, draw(0.03, 0.12) * self.h]))
        self.swing = random.choice([0, draw(1, 4)]) * bool(self.loss)
        self.has_second = random.random() < 0.25
        latent = slab.density * slab.latent_heat * slab.length
        resistance = 1 / self.h + slab.length / 2 / slab.conductivity[sign > 0]
        self.flux = self.drive / resistance
        self.steps = int(random.integers(14, 27))
        # A flux does not fall off, and in a long run would reach absurd temperatures.
        span = draw(1.7, 2.1) if self.kind in ("flux", "source") else draw(3.2, 4.5)
        self.times = np.linspace(0, span * latent / self.flux, self.steps + 1)
        self.period = self.times[-1] / draw(1.5, 4)
        self.hold = int(random.choice([1, 1, 1, 2, 4]))
        self._draw_limits()
        self.known = min(map(self.value, filter(None, map(self._kept, self._plans()))))

    def _setting(self, push):
        """From 0 at rest to 1 at the bound."""
        far, slab = self.slab.melting_point + self.sign * self.drive, self.slab
        return {
            "ambient": self.start + push * (far - self.start),
            "temperature": self.start + push * (far - self.start),
            "flux": push * self.sign * self.flux,
            "source": push * self.sign * self.flux / slab.length,
            "heat_transfer": push * self.h,
        }[self.kind]

    def _sides(self, pushes, step):
        value, (start, end) = self._setting(pushes[0]), self.times[step : step + 2]
        left = {
            "ambient": Side(h=self.h, ambient=value),
            "temperature": wall(value),
            "flux": Side(flux=value),
            "source": Side(),
            "heat_transfer": Side(0, value, self.slab.melting_point + self.sign * self.drive),
        }[self.kind]
        turn = 2 * np.pi / self.period
        wave = (np.cos(turn * start) - np.cos(turn * end)) / (turn * (end - start))
        second = pushes[1] * self.sign * self.flux / 4 * self.has_second
        right = Side(second, self.loss, self.start + self.swing * wave)
        return left, right, value * (self.kind == "source")

    def _run(self, choose):
        """``choose(step, keeps)`` gives the two pushes, and may ask whether some keep the limit."""
        slab, length = self.slab, self.times[1]
        states, heats, plan = [slab.start(self.start)], [np.zeros(3)], [np.zeros(2)]

        def advanced(pushes, count):
            found, state = [], states[-1]
            for step in range(len(states) - 1, min(len(states) - 1 + count, self.steps)):
                sides = self._sides(pushes, step)
                state, heat = slab.step(state, length, *sides)
                found.append((state, np.r_[heat, sides[2] * slab.length * length], pushes))
            return [list(part) for part in zip(*found, strict=True)]

        def so_far(more):
            parts = (old + new for old, new in zip((states, heats, plan), more, strict=True))
            enthalpy, heat, pushes = map(np.array, parts)
            fields = slab.temperature(enthalpy), slab.melted_share(enthalpy)
            return Run(self.times[: len(enthalpy)], pushes, *fields, heat)

        def keeps(pushes):
            return self._on_the_way(so_far(advanced(pushes, self.hold))) <= self.bound

        while len(states) <= self.steps:
            more = advanced(np.array(choose(len(states) - 1, keeps), dtype=float), self.hold)
            for old, new in zip((states, heats, plan), more, strict=True):
                old += new
        return so_far([[], [], []])

    def _on_the_way(self, run):
        signed, length = self.sign * run.temperatures, self.times[1]
        return {
            "temperature": lambda: signed[1:].max(),
            "power": lambda: (
                (self.sign * run.heats[1:, 2 * (self.kind == "source")]).max() / length
            ),
            "rate": lambda: np.diff(signed[:, 0]).max() / length,
            "spread": lambda: np.ptp(signed, axis=1).max(),
            "none": lambda: 0.0,
        }[self.way]()

    def _progress(self, run):
        signed = self.sign * run.temperatures
        return {
            "share": self.sign * run.shares,
            "point": signed[:, self.node],
            "everywhere": signed.min(axis=1),
        }[self.end_on]

    def _draw_limits(self):
        random, cells = self.random, self.slab.cells
        is_moot = self.kind == "source" and self.way in ("power", "spread")
        self.way = "temperature" if is_moot else self.way
        self.node = int(random.choice([cells // 2, cells]))
        levels = np.sort(random.uniform(0.4, 0.9, 3))[:: random.choice([1, -1])]
        if self.kind in ("ambient", "temperature"):  # The drawn plan must pass the melting point.
            levels += (1 - levels) * (1 - self.drive / abs(self._setting(1) - self.start))
        second = random.uniform(0, 1)
        self.drawn = run = self._run(lambda step, _: (levels[3 * step // self.steps], second))
        plateau, progress = self.sign * self.slab.melting_point, self._progress(run)
        if self.end_on != "share" and progress[-1] < plateau + 1.5:
            self.end_on = "share"
            progress = self._progress(run)
        if self.end_on == "share":
            self.wanted = progress[0] + (progress[-1] - progress[0]) * random.uniform(0.4, 0.97)
        else:
            self.wanted = plateau + min(progress[-1] - plateau, 15) * random.uniform(0.3, 0.8)
        self.bound = self._on_the_way(run)
        if self.goal == "time":
            self.bound = self._on_the_way(run.until(int(np.argmax(progress >= self.wanted))))
        # Triangles weigh the two ends of a row of nodes differently, which a margin allows for.
        level = self.sign * self.start * (self.way == "temperature")
        self.slack = (0.1 if self.is_2d else 2e-3) * abs(self.bound - level)
        self.bound += 1e-9 * abs(self.bound)

    def _plans(self):
        def riding(first, last, second):
            def choose(step, keeps):
                low, high = 0.0, float(first <= step < last)
                if high and not keeps((high, second)):
                    for _ in range(10):
                        middle = (low + high) / 2
                        low, high = (middle, high) if keeps((middle, second)) else (low, middle)
                    high = low
                return high, second * (first <= step < last)

            return self._run(choose)

        yield self.drawn
        for second in (0, 1) if self.has_second else (0,):
            yield riding(0, self.steps, second)
        for is_late in (True, False) if self.goal in ("heat", "bill") else ():
            low, high = 0, self.steps
            while (count := (low + high) // 2) > low:
                run = riding(*((self.steps - count, self.steps) if is_late else (0, count)), 0)
                low, high = (low, count) if self._kept(run) else (count, high)
                yield run

    def _kept(self, run):
        """The run up to its end, if it keeps the limits."""
        is_there = self._progress(run) >= self.wanted
        if self.goal == "time" and is_there.any():
            run = run.until(int(is_there.argmax()))
        is_there = is_there[len(run.times) - 1]
        return run if is_there and self._on_the_way(run) <= self.bound else None

    def _price(self, times):
        return 2 + np.cos(2 * np.pi * times / self.period)

    def value(self, run):
        """Of the goal, counted from the start, so that less is better."""
        moved, middles = np.maximum(self.sign * run.heats, 0), run.times[1:] - self.times[1] / 2
        mean = run.temperatures[-1] @ self.slab.volumes / self.slab.length
        pushes = run.plan[1:] @ [1, self.has_second / 4]
        return {
            "time": run.times[-1],
            "heat": moved.sum(),
            "peak": run.temperatures[1:].max() - self.start,
            "bill": self._price(middles) @ pushes * self.times[1],
            "mean": -self.sign * (mean - self.start),
            "none": 0.0,
        }[self.goal]

    def reached(self, summary):
        """Likewise, from a run of the case."""
        if self.goal == "none":
            return 0.0
        value = summary["goal"]["targets"][0]["reached"]
        if self.goal in ("peak", "mean"):
            return (value - self.start) * (-self.sign if self.goal == "mean" else 1)
        return value

    @property
    def case(self):
        slab, sign, width = self.slab, self.sign, self.slab.length / 4 if self.is_2d else 1.0
        most, least = ("max", "min")[::sign]
        low, high = sorted(map(float, map(self._setting, (0, 1))))
        hold = {"hold": self.hold * self.times[1]} if self.hold > 1 else {}
        far = slab.melting_point + sign * self.drive
        left = {
            "ambient": {"heat_transfer": self.h, "ambient": "u"},
            "heat_transfer": {"heat_transfer": "u", "ambient": far},
        }.get(self.kind, {self.kind: "u"})
        case = {
            "units": "SI-celsius",
            "mesh": {"size": [slab.length], "cells": [slab.cells]},
            "material": slab.material(),
            "initial": {"temperature": self.start},
            "time": {"step": self.times[1], "end": self.times[-1]},
            "parameters": {},
            "inputs": {"u": {"min": low, "max": high, **hold}},
            "boundary": {} if self.kind == "source" else {"left": left},
            "output": {"fields": False, "report": False},
        }
        if self.is_2d:
            case["mesh"] = {"size": [slab.length, width], "cells": [slab.cells, 2]}
        if self.kind == "source":
            case["heating"] = {"source": "u"}
        right = {"flux": "v"} if self.has_second else {}
        if self.has_second:
            case["inputs"]["v"] = {least: 0, most: sign * self.flux / 4, **hold}
        if self.loss:
            wave = f"{self.start} + {self.swing}*sin(2*pi*t/{self.period})"
            right |= {"heat_transfer": self.loss, "ambient": wave if self.swing else self.start}
        case["boundary"] |= {"right": right} if right else {}
        point = {"at": [float(slab.x[self.node]), width / 2][: 1 + self.is_2d]}
        ease = 0.03 * self.is_2d * abs(self.wanted - self._progress(self.drawn)[0])
        end = {"share": {"of": "melted_share"}, "point": point}.get(self.end_on, {})
        case["limit"] = [
            {"of": "temperature", **end, least: sign * (self.wanted - ease), "when": "end"}
        ]
        bound = self.bound + self.slack
        way = {
            "temperature": {"of": "temperature", most: sign * bound},
            "power": {"of": "power", "on": "left", most: sign * bound * width},
            "rate": {"of": "temperature_rate", "on": "left", most: sign * bound},
            "spread": {"of": "temperature_spread", "max": bound},
        }
        case["limit"] += [way[self.way]] if self.way in way else []
        rest, full = map(float, map(self._setting, (0, 1)))
        pushes = f"(u - {rest})/{full - rest}" + f" + v/{sign * self.flux}" * self.has_second
        case["quantities"] = {
            "bill": {"bill": {"integral": f"(2 + cos(2*pi*t/{self.period}))*({pushes})"}},
            "heat": {"moved": {"of": "energy" if sign > 0 else "heat_removed"}},
        }.get(self.goal, {})
        case["quantities"] |= {"each": {"formula": f"moved/{width}"}} if self.goal == "heat" else {}
        aims = {"heat": "each", "peak": "temperature_max", "mean": "temperature_mean"}
        sense = "maximise" if (self.goal, sign) == ("mean", 1) else "minimise"
        if self.goal != "none":
            case["target"] = {sense: aims.get(self.goal, str(self.goal))}
        return case
