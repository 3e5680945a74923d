"""A steady state is the end of one step that stores heat over a time without end."""

import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from ..arrays import read
from ..physics.problem import Problem
from .state import State

#: In the times that heat takes to cross the body, a step that leaves nothing of its start.
_FOR_EVER = 1e15


def for_ever(problem: Problem, time_step: float) -> float:
    size = float(np.ptp(problem.domain.box, axis=0).max())
    capacity = problem.leading_region.material.typical_heat_capacity
    return _FOR_EVER * max(capacity * size**2 / problem.conductivity_scale, time_step)


@no_annotations
def stored_for_ever(problem: Problem, state: State) -> float:
    """Its greatest enthalpy, over what the body's own scale of temperatures holds."""
    scale = problem.temperature_scale * problem.leading_region.material.typical_heat_capacity
    greatest = np.abs(read(state.enthalpy)).max(initial=0)
    return problem.domain.mesh.comm.allreduce(greatest, MPI.MAX) / scale
