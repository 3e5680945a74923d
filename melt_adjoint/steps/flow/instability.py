"""Find convection that should set in, but that too long a step holds back."""

import firedrake as fd
import numpy as np

from ...arrays import Array, read
from ...errors import warn_about
from ..state import State
from ..stepper import Stepper

_KRYLOV_VECTORS = 30
_SETTLED = 0.1  # The most that an eigenvalue may be in doubt, relative to itself.
_NOISE = 1e-8  # What the linear solves leave of a disturbance that has died out.
_OVERDUE = -np.log(np.finfo(float).eps)  # So many factors of e make a flow of a rounding error.
_STILL = 3.0  # A liquid is still while its flow carries heat only so many times as conduction does.


class Instability:
    """Warns of a Rayleigh-Bénard instability that too long a step damps.

    Implicit Euler multiplies a disturbance that grows at the rate s by 1/(1 - s step). With a long
    step that is less than 1 in size, and a layer that is heated from below stays still.
    """

    def __init__(self, stepper: Stepper) -> None:
        assert stepper.flow_step is not None
        self._stepper, self._step = stepper, stepper.flow_step
        self._ranks, self._has_warned = stepper.symbols.ranks, False
        self._unstable_since: float | None = None

    def check(self, before: State, after: State, flux: fd.Function | None) -> None:
        """Warn if the liquid is still after this step, though it is unstable."""
        assert after.velocity is not None
        since, self._unstable_since = self._unstable_since, None
        is_still = self._ranks.max(np.abs(read(after.velocity))) < _STILL * self._step.slow_speed
        if self._has_warned or not is_still or self._ranks.min(read(after.solid_fraction)) > 0:
            return
        length = float(after.time) - float(before.time)
        flux = fd.Function(self._stepper.space) if flux is None else flux
        factors = self._growth_factors(before, after, flux)
        rate = (1 - 1 / factors).real.max(initial=0) / length
        if rate * length <= 1:
            return
        self._unstable_since = float(before.time) if since is None else since
        # Slower modes may still grow, and start the flow, but too late.
        is_overdue = rate * (float(after.time) - self._unstable_since) > _OVERDUE
        if is_overdue or np.abs(factors).max() < 1:
            self._has_warned = True
            warn_about(
                "time.step",
                f"at t = {after.time:g} the liquid is still, but convection should set "
                f"in: a disturbance doubles in {np.log(2) / rate:.2g}, which a step of "
                f"{length:g} damps. Shorten time.step to about {0.5 / rate:.1g}.",
                stacklevel=4,
            )

    def _growth_factors(self, before: State, after: State, flux: fd.Function) -> Array:
        """The outer eigenvalues of the linearised step, by the method of Arnoldi (1951)."""
        stepper, step, ranks = self._stepper, self._step, self._ranks
        assert stepper.equation.flow is not None
        old_heat, old_flow = stepper.equation.advected, stepper.equation.flow.old
        clock = after.time, stepper.grid.length(before.time, after.time)
        given = stepper.inputs_of_the_step(before, after, flux, *clock)
        given += [after.enthalpy, before.flow, before.solid_fraction]
        heat, flow = step.outputs
        at = step.point(given) | {heat: read(after.enthalpy), flow: read(after.flow)}
        nodes = len(at[heat])
        # The heat alone measures a disturbance: the flow follows from it.
        first = np.random.default_rng(ranks.comm.rank).normal(size=nodes)
        first *= read(after.solid_fraction) == 0
        basis = [np.r_[first, 0 * at[flow]] / np.sqrt(ranks.dot(first, first))]
        hessenberg = np.zeros((_KRYLOV_VECTORS + 1, _KRYLOV_VECTORS))
        for column in range(_KRYLOV_VECTORS):
            found = step.tangent(at, {old_heat: basis[-1][:nodes], old_flow: basis[-1][nodes:]})
            vector = np.r_[found[heat], found[flow]]
            for row, known in enumerate(basis):
                hessenberg[row, column] = ranks.dot(known[:nodes], vector[:nodes])
                vector -= hessenberg[row, column] * known
            hessenberg[column + 1, column] = left = np.sqrt(ranks.sum(vector[:nodes] ** 2))
            if left <= _NOISE:
                break
            basis.append(vector / left)
        values, vectors = np.linalg.eig(hessenberg[: column + 1, : column + 1])
        # A mode whose heat repeats itself may be false, unless its flow does so too.
        modes = vectors.T @ np.array(basis[: column + 1])[:, nodes:]
        flows = np.sqrt([ranks.sum(np.abs(mode) ** 2) for mode in modes]) + 1e-300
        missed = np.maximum(left, np.sqrt(ranks.sum(vector[nodes:] ** 2)) / flows)
        return values[missed * np.abs(vectors[-1]) + _NOISE < _SETTLED * np.abs(values)]
