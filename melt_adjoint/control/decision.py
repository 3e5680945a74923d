"""What a controller gives back, and what the time loop asks of one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd

from ..arrays import Array
from ..steps.state import State
from ..steps.stepper import Stepper
from .goals.cost import Cost
from .goals.goal import Goal
from .variables.actuator import Actuator


@dataclass(frozen=True, kw_only=True)
class Decision:
    """The settings for the next step, and the state and cost that the model expects from them."""

    flux: fd.Function
    state: State
    cost: float
    evaluations: int
    converged: bool
    inputs: dict[str, float] = field(default_factory=dict)
    #: The one that made the plan: "gauss-newton", "tao" or "rol".
    optimizer: str | None = None
    #: The trials that the search lost to failed steps. With any, a better plan may exist.
    failed_trials: int = 0
    #: The keys of the inputs whose effect the search cannot see. Likewise.
    unseen_inputs: tuple[str, ...] = ()
    #: Whether the plan keeps all its limits.
    feasible: bool = True
    #: What the search has learnt besides its plan, for the summary's ``totals.search``.
    findings: dict[str, Any] = field(default_factory=dict)
    #: For the least time, when the plan ends.
    end: float | None = None
    #: The least and the greatest of the values that make up the flux.
    extremes: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class WarmStart:
    """A strategy's latest plan, for another that is to take the same step on another mesh."""

    memory: dict[str, Any]
    #: Where each value of a flux lies, if they belong to the mesh.
    places: Array | None = None


class Strategy(ABC):
    """Whatever gives the time loop the settings of each step: a controller, or a playback."""

    stepper: Stepper
    actuator: Actuator | None
    goal: Goal
    #: Whether its first search settles every step.
    plans_whole_run = False
    #: Whether it starts a periodic problem from the cycle that its own settings make.
    can_repeat = False

    @abstractmethod
    def check(self, times: Sequence[float]) -> None:
        """Refuse a goal that is not valid at one of a run's times."""

    def check_job(self, times: Sequence[float]) -> None:  # noqa: B027
        """Refuse a goal that makes no sense for a whole run from the initial state."""

    @abstractmethod
    def begin(self, state: State, end: float, *, is_initial: bool) -> Decision:
        """What holds before the first step. An initial state may change with the inputs."""

    @abstractmethod
    def decide(self, state: State, *, end: float | None = None) -> Decision: ...

    @abstractmethod
    def memory(self) -> dict[str, Any]:
        """Arrays and numbers that, with the latest instant, let another run go on alike."""

    @abstractmethod
    def recall(self, memory: dict[str, Any], latest: Decision) -> None: ...

    def warm_start(self) -> WarmStart:
        return WarmStart(self.memory())

    def start_from(self, start: WarmStart) -> None:  # noqa: B027
        """Begin the next search there."""


class FluxStrategy(Strategy):
    """Chooses a flux alone, by the paper's cost."""

    actuator: Actuator
    cost: Cost

    def check(self, times: Sequence[float]) -> None:
        self.cost.check(times)

    def begin(self, state: State, end: float, *, is_initial: bool) -> Decision:
        no_flux = fd.Function(self.stepper.space, name="flux")
        cost = float(self.cost(state, no_flux, no_flux, is_last=False))
        return Decision(flux=no_flux, state=state, cost=cost, evaluations=0, converged=True)
