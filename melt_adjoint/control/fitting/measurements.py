"""A series of measurements, and what the model says at its times."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...arrays import Array
from ...errors import InputError, InputWarning
from ...physics.domain import Part
from ...taping.replay import Dual
from ..goals.catalogue import Catalogue


@dataclass(frozen=True)
class Measured:
    """A log of one quantity. ``error`` is one standard deviation of a reading, if it is known."""

    of: str
    times: Array
    values: Array
    at: Sequence[float] | None = None
    on: Part | None = None
    error: float | None = None


class MeasurementSeries:
    """The readings within a run, whose ``instants`` are its start and the end of each step."""

    def __init__(
        self, key: str, measured: Measured, catalogue: Catalogue, instants: Sequence[float]
    ) -> None:
        self.key, self.of, self.error = key, measured.of, measured.error
        self.quantity = catalogue(measured.of, key, measured.on, measured.at)
        stepper = catalogue.stepper
        slack, grid = stepper.grid.slack, np.array(instants)
        within = (measured.times >= grid[0] - slack) & (measured.times <= grid[-1] + slack)
        self.times, self.values = measured.times[within], measured.values[within]
        if not within.any():
            raise InputError(
                f"{key}.data: runs from t = {measured.times.min():g} to {measured.times.max():g}, "
                f"so no reading is within the run, from 0 to {grid[-1]:g}. Set its start, its "
                "time_scale, or time.end."
            )
        if self.quantity.is_temperature:
            stepper.problem.warn_of_other_unit(f"{key}.data", float(np.median(self.values)))
        if self.times.max() < grid[-1] / 2 and self.times.max() < grid[-1] - 5 * stepper.time_step:
            message = f"{key}.data: ends at t = {self.times.max():g}, long before time.end."
            warnings.warn(message, InputWarning, stacklevel=2)
        # No heat has flowed before the first step.
        places = np.interp(self.times, grid, np.arange(len(grid))).clip(self.quantity.is_rate)
        before = np.minimum(places.astype(int), len(grid) - 2)
        rows, along = np.arange(len(places)), places - before
        #: From the model's reading at each instant to those at the readings' times.
        self.interpolation = scipy.sparse.csr_array(
            (np.r_[1 - along, along], (np.r_[rows, rows], np.r_[before, before + 1])),
            shape=(len(places), len(grid)),
        )

    def residuals(self, readings: Array) -> Array:
        """The model less the measurements, from the model's reading at each instant."""
        return self.interpolation @ readings - self.values

    def compare(self, readings: Dual) -> "Misfit":
        slopes, weights = readings.tangents, self.interpolation
        residuals = self.residuals(readings.values)
        normal = slopes @ (weights.T @ weights @ slopes.T)
        return Misfit(residuals, slopes @ (weights.T @ residuals), normal)


@dataclass(frozen=True)
class Misfit:
    """The model less the readings; and half the gradient and Hessian of their sum of squares."""

    residuals: Array
    gradient: Array
    normal: Array

    def squares(self, step: Array) -> float:
        """Their sum after a step, if the model is linear."""
        now = self.residuals @ self.residuals
        return float(max(now + step @ (2 * self.gradient + self.normal @ step), 1e-12 * now))
