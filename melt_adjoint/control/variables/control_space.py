"""All that is chosen at each step, and the few variables that stand for it over a window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ...arrays import Array, node_coordinates, nodes_on
from ...taping.replay import Dual
from ...upstream import Indices
from ..goals.clusters import Clusters
from .actuator import Actuator
from .inputs import Input

_MOST_KNOTS = 120
_FEWEST_KNOTS = 12


@dataclass(frozen=True)
class Channel:
    """An input, or one amplitude of the controlled flux."""

    low: float
    high: float
    first_guess: float
    max_rate: float = math.inf
    hold: float = 0.0
    start: float | None = None


class Knobs:
    """The inputs' channels, and then the flux's. A flux at many nodes gets smooth modes."""

    def __init__(
        self,
        inputs: Sequence[Input],
        actuator: Actuator | None,
        bounds: tuple[float, float],
        most_modes: int,
    ) -> None:
        self.inputs, self._actuator = list(inputs), actuator
        self.channels = [
            Channel(k.minimum, k.maximum, k.first_guess, k.max_rate, k.hold, k.start)
            for k in inputs
        ]
        #: The channels of each input, and of the flux: each group is in one unit.
        self.groups = [[index] for index in range(len(inputs))]
        #: Rows that vanish for a flux that is linear along the boundary.
        self.bending = np.zeros((0, 0))
        #: The middle of each mode.
        self.markers: Array | None = None
        if actuator is not None:
            if actuator.footprints is None:
                self._shapes, self.bending, self.markers = _modes(actuator, most_modes)
            else:
                self._shapes = actuator.footprints
            rest = float(np.clip(0, *bounds))
            self.groups.append(list(range(len(inputs), len(inputs) + len(self._shapes))))
            self.channels += [Channel(*bounds, rest)] * len(self._shapes)

    def flux(self, settings: Dual, nodes: int) -> Dual:
        """At every node, from the value of each channel."""
        if (actuator := self._actuator) is None:
            return Dual.fixed(np.zeros(nodes))

        def spread(amplitudes: Array) -> Array:
            flux = np.zeros((*amplitudes.shape[:-1], nodes))
            flux[..., actuator.nodes] = amplitudes @ self._shapes
            return flux

        return settings[len(self.inputs) :].map(spread)


def _modes(actuator: Actuator, most: int) -> tuple[Array, Array, Array]:
    """Shapes that add up to 1, so that amplitudes within the bounds keep the flux within them."""
    stepper = actuator.stepper
    points, sides = node_coordinates(stepper.space.mesh()), stepper.problem.controlled
    shapes, markers = [], []
    for side in sides:
        is_on = nodes_on(stepper.space, side.number)
        everywhere = np.concatenate(stepper.symbols.ranks.comm.allgather(points[is_on]))
        clusters = Clusters(everywhere, max(most // len(sides), 2), blur=2.2)
        shapes.append(clusters.shares(points[actuator.nodes]) * is_on[actuator.nodes])
        markers.append(clusters.markers)
    stacked = np.vstack(shapes)
    return stacked / stacked.sum(axis=0), block_diag(*map(_bending, markers)), np.vstack(markers)


def _bending(markers: Array) -> Array:
    """Each amplitude, less what a plane through its neighbours' gives in its place."""
    count, dimension = markers.shape
    rows = np.eye(count)
    if count <= dimension:
        return rows[:0]
    for row, marker in zip(rows, markers, strict=True):
        near = np.argsort(
            np.round(np.linalg.norm(markers - marker, axis=1) / np.ptp(markers), 9), kind="stable"
        )
        near = near[1 : 4 * dimension - 5]
        offsets = (markers[near] - marker) / np.abs(markers[near] - marker).max()
        row[near] -= np.linalg.pinv(np.c_[np.ones(len(near)), offsets], rcond=0.05)[0]
        row[near] -= row.sum() / len(near)
    return rows


@dataclass(frozen=True)
class Course:
    """One channel over a window: its variables, and how each step's value follows from them."""

    variables: Indices
    weights: Array  # By step and variable.
    times: Array  # Of each variable.
    is_locked: bool  # Whether the first goes on with a stretch that has begun.


class Basis:
    """A variable for each stretch over which a channel holds.

    If those are too many, only some stretches get one, and those between are interpolated.
    ``past`` has a row for each of up to two steps before the window.
    """

    def __init__(
        self, knobs: Knobs, starts: Array, step: float, past: Array, most_variables: int
    ) -> None:
        self._knobs, self._step, self._past, self._starts = knobs, step, past, starts
        changing = sum(channel.hold < math.inf for channel in knobs.channels)
        knots = int(np.clip(most_variables // max(changing, 1), _FEWEST_KNOTS, _MOST_KNOTS))
        self.is_thinned = False
        drafts = [self._course(channel, knots) for channel in knobs.channels]
        # In the order in which they begin to act, a step's slopes need no later variable.
        firsts = np.concatenate([(draft.weights > 0).argmax(axis=0) for draft in drafts])
        places = np.argsort(np.argsort(firsts, kind="stable"))
        pieces = np.split(places, np.cumsum([len(draft.times) for draft in drafts])[:-1])
        self.courses = [
            Course(piece, draft.weights, draft.times, draft.is_locked)
            for piece, draft in zip(pieces, drafts, strict=True)
        ]
        self.size, self._firsts = len(firsts), np.sort(firsts)

    @property
    def before(self) -> Array:
        """The settings of the step before the window; zeros at the start of a run."""
        return self._past[-1] if len(self._past) else np.zeros(len(self.courses))

    def _course(self, channel: Channel, most: int) -> Course:
        starts, step = self._starts, self._step
        stretches, is_locked = np.arange(len(starts)), False
        if channel.hold > step:
            periods = np.floor((np.r_[starts[0] - step, starts] + 1e-6 * step) / channel.hold)
            if channel.hold == math.inf:
                periods[:] = 0
            stretches = np.cumsum(np.r_[0, np.diff(periods[1:]) > 0])
            is_locked = bool(len(self._past)) and periods[0] == periods[1]
        count = stretches[-1] + 1
        self.is_thinned |= count > most
        knots = np.unique(np.linspace(0, count - 1, min(count, most)).round()).astype(np.intp)
        hats = np.array([np.interp(stretches, knots, unit) for unit in np.eye(len(knots))]).T
        return Course(knots, hats, starts[np.searchsorted(stretches, knots)], is_locked)

    def settings(self, x: Array, step: int, share: float = 1.0) -> Dual:
        """Each channel's value for a step. A short step goes only its share of the way there."""
        slopes = np.zeros((self._firsts.searchsorted(step, "right"), len(self.courses)))
        rest = np.zeros(len(self.courses))
        for index, (course, channel) in enumerate(
            zip(self.courses, self._knobs.channels, strict=True)
        ):
            weights = course.weights[step]
            if share < 1 and channel.hold <= self._step:
                before = self._past[-1, index] if len(self._past) else channel.start
                if step:
                    weights = share * weights + (1 - share) * course.weights[step - 1]
                elif before is not None and channel.max_rate < math.inf:
                    weights, rest[index] = share * weights, (1 - share) * before
            slopes[course.variables[weights > 0], index] = weights[weights > 0]
        return Dual(x[: len(slopes)] @ slopes + rest, slopes)

    def bounds(self) -> tuple[Array, Array]:
        low, high = np.empty(self.size), np.empty(self.size)
        for index, (course, channel) in enumerate(
            zip(self.courses, self._knobs.channels, strict=True)
        ):
            low[course.variables], high[course.variables] = channel.low, channel.high
            before = self._past[-1, index] if len(self._past) else channel.start
            if before is not None:
                first, period = course.variables[0], max(channel.hold, self._step)
                if period == math.inf:
                    period = self._starts[-1] + self._step - self._starts[0]
                reach = 0.0 if course.is_locked else channel.max_rate * period
                low[first], high[first] = np.clip(
                    [before - reach, before + reach], channel.low, channel.high
                )
        return low, high

    def rates(self) -> tuple[Array, Array]:
        """Rows that give the change from each variable to the next, and the most that it may be."""
        rows, limits = [np.zeros((0, self.size))], [np.zeros(0)]
        for course, channel in zip(self.courses, self._knobs.channels, strict=True):
            if channel.max_rate < math.inf:
                rows.append(np.diff(np.eye(self.size)[course.variables], axis=0))
                limits.append(channel.max_rate * np.maximum(np.diff(course.times), channel.hold))
        return np.vstack(rows), np.concatenate(limits)

    def nearest(self, plan: Array) -> Array:
        """Variables within the bounds and rates, near a plan with a row for each step or fewer."""
        x, (low, high) = np.empty(self.size), self.bounds()
        for index, (course, channel) in enumerate(
            zip(self.courses, self._knobs.channels, strict=True)
        ):
            steps = np.minimum(course.weights.argmax(axis=0), len(plan) - 1)
            reach, before = channel.max_rate * np.r_[np.inf, np.diff(course.times)], 0.0
            for variable, value, most in zip(
                course.variables, plan[steps, index], reach, strict=True
            ):
                value = value if np.isnan(most) else np.clip(value, before - most, before + most)
                x[variable] = before = np.clip(value, low[variable], high[variable])
        return x

    def differences(self, index: int, order: int) -> tuple[Array, Array]:
        """Rows and offsets whose sum of squares is the integral of a derivative's square."""
        course = self.courses[index]
        is_held = self._knobs.channels[index].hold > self._step
        past = self._past[:0, index] if is_held else self._past[-order:, index]
        times = np.r_[self._starts[0] - self._step * np.arange(len(past), 0, -1), course.times]
        rows = np.zeros((len(times), self.size + 1))
        rows[: len(past), -1], rows[np.arange(len(past), len(times)), course.variables] = past, 1
        gaps = np.diff(times)
        for _ in range(order):
            gaps = np.diff(times)
            rows, times = np.diff(rows, axis=0) / gaps[:, None], (times[1:] + times[:-1]) / 2
        rows = rows * np.sqrt(gaps)[:, None]
        return rows[:, :-1], rows[:, -1]
