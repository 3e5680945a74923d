"""How much to trust each series, and how much to smooth each history: both from the data.

A history is taken for a random walk. The size of its steps, and each error that is not given, are
those under which the readings are likeliest, by MacKay's fixed-point rules (1992). That still
leaves ripples, so the smoothing is then raised until the residuals are as large as the noise
(Morozov, 1966).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from .measurements import MeasurementSeries, Misfit

_MOST_ROUNDS = 60
_MOST_STIFFENING = 1e3
_RIDGE = 1e-13
_FINEST = 1e-7  # No reading counts as better than this share of its series' size.


@dataclass(frozen=True)
class Hyperparameters:
    """The weights of a fit, and the covariance of its variables under them."""

    errors: Array  # Of a reading, by series.
    stiffnesses: Array  # One over the variance of a history's change, by history.
    covariance: Array
    information: Array

    def is_near(self, other: "Hyperparameters") -> bool:
        ratios = np.r_[self.errors / other.errors, np.sqrt(self.stiffnesses / other.stiffnesses)]
        return bool(np.abs(np.log(ratios)).max() < 0.1)


def weigh(
    series: Sequence[MeasurementSeries],
    misfits: Sequence[Misfit],
    changes: Sequence[Array],
    x: Array,
) -> Hyperparameters:
    """``changes`` holds, for each history, the rows that give its change between stretches."""
    floors = np.array([_FINEST * (np.abs(each.values).max() or 1) for each in series])
    errors = np.array([g.error or _roughness(g.values) for g in series]).clip(floors)
    squares = [rows.T @ rows for rows in changes]
    seen = sum(misfit.normal / error**2 for misfit, error in zip(misfits, errors, strict=True))
    natural = np.array(
        [np.sum(np.diag(seen) * (np.diag(s) > 0)) / np.trace(s) or 1.0 for s in squares]
    )
    stiffnesses = natural
    for _ in range(_MOST_ROUNDS):
        parts = [m.normal / error**2 for m, error in zip(misfits, errors, strict=True)]
        priors = [stiffness * s for stiffness, s in zip(stiffnesses, squares, strict=True)]
        information = np.sum(parts + priors, axis=0)
        weights = Hyperparameters(
            errors, stiffnesses, covariance := _inverse(information), information
        )
        pull = np.sum([m.gradient / e**2 for m, e in zip(misfits, errors, strict=True)], axis=0)
        step = -covariance @ (pull + sum(prior @ x for prior in priors))
        errors = np.array(
            [
                g.error
                or np.sqrt(m.squares(step) / max(len(g.values) - np.vdot(covariance, part), 0.5))
                for g, m, part in zip(series, misfits, parts, strict=True)
            ]
        ).clip(floors)
        stiffnesses = np.array(
            [
                max(len(rows) - np.vdot(covariance, prior), 1e-3)
                / max(np.sum((rows @ (x + step)) ** 2), 1e-200)
                for rows, prior in zip(changes, priors, strict=True)
            ]
        ).clip(1e-9 * natural, 1e9 * natural)
        moves = np.r_[errors / weights.errors, stiffnesses / weights.stiffnesses]
        if np.abs(np.log(moves)).max() < 5e-3:
            break
    if not changes:
        return weights
    prior = np.sum(priors, axis=0)
    return replace(weights, stiffnesses=weights.stiffnesses * _stiffening(weights, prior, pull, x))


def _stiffening(weights: Hyperparameters, prior: Array, pull: Array, x: Array) -> float:
    """Morozov's rule: each of a history's degrees of freedom has fitted one variance of noise."""
    seen = weights.information - prior
    freedom = np.sum(np.diag(weights.covariance @ seen)[np.diag(prior) > 0])

    def squares(factor: float) -> float:
        step = -_inverse(seen + factor * prior) @ (pull + factor * prior @ x)
        return float(step @ (2 * pull + seen @ step))

    low, high, allowed = 1.0, _MOST_STIFFENING, squares(1) + freedom
    while high > 1.01 * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if squares(middle) < allowed else (low, middle)
    return low


def _roughness(values: Array) -> float:
    """A first idea of the noise."""
    return float(np.std(np.diff(values, 2)) / np.sqrt(6)) if len(values) > 3 else 0.0


def _inverse(information: Array) -> Array:
    """What the data say nothing about gets a huge variance, not an infinite one."""
    scales = np.sqrt(np.diag(information))
    scales = np.where(scales > 0, scales, 1e-30)
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return (vectors / np.maximum(values, _RIDGE)) @ vectors.T / np.outer(scales, scales)
