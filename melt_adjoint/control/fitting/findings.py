"""What a fit has found, how sure that is, and what should make its user doubt it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Array
from .fit import Fit, FitResult
from .measurements import MeasurementSeries

_UNDETERMINED = 0.5  # An error of this share of an unknown's size leaves it open.
#: How many times larger an unknown's variance is for the others being unknown too.
_ENTANGLED, _INSEPARABLE = 100.0, 1e8


class Findings:
    """Puts a fit's result in the user's terms: values, errors, correlations and doubts."""

    def __init__(self, fit: Fit, solution: FitResult, of_the_mesh: Array | None = None) -> None:
        self._fit, self._solution = fit, solution
        #: By variable, the bound on what the mesh and the step cause, if that is known.
        self._of_the_mesh = of_the_mesh
        pairs = zip(fit.series, solution.misfits, strict=True)
        judged = [_judge(series, misfit.residuals) for series, misfit in pairs]
        self._complaints = [complaint for _, complaint in judged if complaint]
        self._errors = np.sqrt(np.diag(solution.weights.covariance)) * max(f for f, _ in judged)
        self._constants = {
            index: group.variables[0, 0]
            for index, group in enumerate(fit.parameterisation.groups)
            if fit.unknowns[index].hold == math.inf
        }
        self._inflations = np.diag(solution.weights.covariance) * np.diag(
            solution.weights.information
        )

    def summary(self) -> dict[str, Any]:
        fit, covariance = self._fit, self._solution.weights.covariance
        names = {fit.unknowns[index].name: place for index, place in self._constants.items()}
        spreads = np.sqrt(np.diag(covariance))
        correlations = (covariance / np.outer(spreads, spreads)).clip(-1, 1)
        return {
            "unknowns": {u.name: self._unknown(index) for index, u in enumerate(fit.unknowns)},
            "correlations": {
                name: {other: correlations[row, column] for other, column in names.items()}
                for name, row in names.items()
            },
            "misfit": [float(np.sqrt(np.mean(m.residuals**2))) for m in self._solution.misfits],
        }

    def shares(self) -> dict[str, float]:
        """By unknown, the error that the mesh and the step cause, over its size.

        One that the data do not determine has no value to converge to.
        """
        assert self._of_the_mesh is not None
        fit, found = self._fit, {}
        span = max((np.ptp(s.values) for s in fit.series if s.quantity.is_temperature), default=0)
        for index, group in enumerate(fit.parameterisation.groups):
            size = 1.0 if fit.scales.is_logarithm[index] else self._size(index)
            size = span if fit.scales.is_temperature[index] and span else size
            error = np.median(self._of_the_mesh[group.variables]) * self._is_determined(index)
            found[fit.unknowns[index].name] = float(error / size)
        return found

    def readings(self) -> Array:
        """A row for each: its series, its time, the value measured and the model's."""
        pairs = enumerate(zip(self._fit.series, self._solution.misfits, strict=True))
        return np.vstack(
            [
                np.c_[np.full(len(g.times), n), g.times, g.values, g.values + misfit.residuals]
                for n, (g, misfit) in pairs
            ]
        )

    def doubts(self) -> Iterator[str]:
        unknowns, scales, x = self._fit.unknowns, self._fit.scales, self._solution.x
        tangled = [index for index in self._constants if self._is_tangled(index)]
        if len(tangled) > 1:
            names = ", ".join(unknowns[index].name for index in tangled)
            yield (
                f"unknowns: {names} are not separable: the data cannot tell them apart, and other "
                "values fit as well. Fix one from a data sheet, or measure something else too, "
                "such as a heat flow."
            )
        for index, (unknown, group) in enumerate(
            zip(unknowns, self._fit.parameterisation.groups, strict=True)
        ):
            if not (self._is_determined(index) or (len(tangled) > 1 and index in tangled)):
                yield (
                    f"{unknown.key}: the data cannot determine it, so its value means little. "
                    "Measure nearer to where it acts, or fix it."
                )
            for side, bound, given in (
                ("min", scales.low[index], unknown.minimum),
                ("max", scales.high[index], unknown.maximum),
            ):
                errors = self._errors[group.variables[:, 0]]
                is_on = np.abs(x[group.variables[:, 0]] - bound) < 1e-3 * np.minimum(
                    errors, self._size(index)
                )
                if index in self._constants and is_on.any():
                    is_given = math.isclose(
                        scales.plain(np.full(len(unknowns), bound))[index], given
                    )
                    where = f"its {side}, {given:g}" if is_given else "its limit"
                    yield (
                        f"{unknown.key}: sits on a bound, {where}, so the data ask for more than "
                        "it may give, and its error means little. Widen the bound, or check the "
                        "model."
                    )
        yield from self._doubts_of_the_search()
        yield from self._complaints

    def _doubts_of_the_search(self) -> Iterator[str]:
        fit = self._fit
        for key in fit.admissible.closed_ranges(fit.plan(self._solution.x)[0]):
            yield (
                f"unknowns: {key}.solidus has met the liquidus, so their errors mean little. The "
                "data ask for a sharp melting_point: fit that instead, or free the other end."
            )
        if fit.obstacle and not self._solution.converged:
            yield (
                "unknowns: the search was stopped by values that the model cannot take, so these "
                f"are not the best fit. Give bounds, or check the model. In a trial, {fit.obstacle}"
            )

    def _unknown(self, index: int) -> dict[str, Any]:
        group, scales = self._fit.parameterisation.groups[index], self._fit.scales
        values = self._solution.x[group.variables[:, 0]]
        factors, own = np.ones(len(values)), group.variables[:, 0]
        if scales.is_logarithm[index]:
            values = factors = np.exp(values)
        noise = factors * self._errors[own]
        found: dict[str, Any] = {"value": values, "error": noise, "noise_error": noise}
        if self._of_the_mesh is not None:
            mesh = factors * self._of_the_mesh[own]
            found |= {"error": np.hypot(noise, mesh), "discretisation_error": mesh}
        found = {k: v.item() if index in self._constants else v.tolist() for k, v in found.items()}
        if index not in self._constants:
            found = {"time": [self._fit.times[step] for step in group.first_steps]} | found
        return found | {"determined": self._is_determined(index)}

    def _size(self, index: int) -> float:
        values = self._solution.x[self._fit.parameterisation.groups[index].variables[:, 0]]
        scales = self._fit.scales
        if scales.is_logarithm[index] or scales.is_temperature[index]:
            return float(scales.sizes[index])
        return max(np.abs(values).max(), scales.sizes[index] or 1)

    def _is_determined(self, index: int) -> bool:
        variables = self._fit.parameterisation.groups[index].variables[:, 0]
        is_free = index in self._constants and self._inflations[variables[0]] > _INSEPARABLE
        return bool(
            np.median(self._errors[variables]) < _UNDETERMINED * self._size(index) and not is_free
        )

    def _is_tangled(self, index: int) -> bool:
        return (
            not self._is_determined(index) and self._inflations[self._constants[index]] > _ENTANGLED
        )


def _judge(series: MeasurementSeries, residuals: Array) -> tuple[float, str]:
    """By how much the errors must be widened, and why."""
    count, size = len(residuals), float(np.sqrt(np.mean(residuals**2)))
    if size <= 1e-5 * np.ptp(series.values) or (series.error and size < series.error / 2):
        return 1.0, ""
    widening, signs = 1.0, []
    if series.error and size > series.error * (1.2 + 3 / np.sqrt(2 * count)):
        widening = size / series.error
        signs.append(f"are {widening:.2g} times the stated error")
    likeness = float(residuals[1:] @ residuals[:-1] / (residuals @ residuals))
    if likeness > max(0.4, 3.5 / np.sqrt(count)) or (count >= 8 and likeness > 0.75):
        widening *= np.sqrt(min((1 + likeness) / (1 - likeness), count / 2))
        signs.append(f"follow a pattern (neighbours correlate by {likeness:.2f})")
    if not signs:
        return 1.0, ""
    return widening, (
        f"{series.key}: the model does not fit to within the noise: the residuals, {size:.2g} rms, "
        f"{' and '.join(signs)}. The errors are widened for that, but hold only if the model is "
        "right. Look for a missing loss, a wrong position, or too coarse a mesh or step."
    )
