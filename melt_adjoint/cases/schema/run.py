"""The sections that say how a case is run: its steps, solvers and output."""

from itertools import pairwise
from typing import Any, Literal, Self

import pydantic
from pydantic import Field as Key

from ..values import Coordinate, Count, KeyedError, NonNegative, Positive, Section, optional

MOST_STEPS = 1_000_000
STEADY_STEP = {"step": 1.0, "end": 1.0, "order": 1}


class TimeSection(Section):
    """`[time]`: the steps of the run."""

    step: Positive | None = optional(
        "The length of a step; with instants, of the longest. With accuracy, where the run starts."
    )
    end: Positive = Key(description="When the run ends. If need be, the last step is shorter.")
    instants: list[NonNegative] | None = optional(
        "Rising times at which a step must end. Whole steps go on from each."
    )
    order: Literal[1, 2] | None = optional(
        "Of the steps. By default 2 with accuracy, and otherwise 1, which is the paper's scheme."
    )
    periodic: bool | None = optional("The run is the cycle that repeats itself, of length end.")
    steady: bool | None = optional("Solve for the steady state. It needs no step and no end.")

    @pydantic.model_validator(mode="before")
    @classmethod
    def _hold_a_steady_state(cls, given: Any) -> Any:
        """It is recorded as a run that starts there and stays for one unit of time."""
        if not (isinstance(given, dict) and given.get("steady") is True):
            return given
        if given.get("periodic"):
            raise KeyedError("periodic", "give either this, or steady.")
        return {k: v for k, v in given.items() if k != "instants"} | STEADY_STEP

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        instants = self.instants or []
        for place, (earlier, later) in enumerate(pairwise(instants), 1):
            if later <= earlier:
                raise KeyedError(
                    f"instants[{place}]",
                    f"{later:.12g} is not after {earlier:.12g}. List each once, in rising order.",
                )
        if self.step is None:
            return self
        if (steps := self.end / self.step + len(instants)) > MOST_STEPS:
            raise KeyedError(
                "step", f"gives {steps:.3g} steps, above the limit of {MOST_STEPS:,}. Lengthen it."
            )
        if self.end < 1e-3 * self.step:
            raise KeyedError(
                "step", "is far longer than the whole run. Shorten it, or raise time.end."
            )
        return self


class SolverSection(Section):
    """`[solver]`: the numerical methods and their settings."""

    method: Literal["reduced", "penalty"] = optional(
        "The penalty method is the paper's own.", "reduced"
    )
    optimizer: Literal["gauss-newton", "tao", "rol"] | None = optional(
        "By default the problem's size chooses. The paper's cost without limits takes TAO."
    )
    smoothing: NonNegative = optional(
        "The width of the Heaviside, in units of L/c; 0 is exact.", 1e-6
    )
    heaviside: Literal["linear", "smooth"] = optional(
        "The paper's ramp, or a twice-differentiable one.", "linear"
    )
    advection: Literal["upwind", "characteristics"] | None = optional(
        "How flow.velocity moves heat. By default it is the paper's characteristics for one "
        "material without units, and otherwise upwind."
    )
    tolerance: Positive = optional("The estimated relative error of a plan at which to stop.", 1e-4)
    penalties: list[Positive] | None = optional(
        "The path of the penalty method. By default the paper's 40."
    )
    regularisations: list[Positive] | None = optional(
        "An ε for each penalty γ. By default 1/(1e3 + γ⁴)."
    )
    complementarity: NonNegative | None = optional(
        "End the path once the complementarity is at most this."
    )
    petsc: dict[str, Any] = optional(
        "PETSc options: tao_... for TAO, others for the heat equation's linear solver.", {}
    )

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("penalties", "regularisations", "complementarity"):
            if self.method != "penalty" and getattr(self, key) is not None:
                raise KeyedError(
                    key, "is for the penalty method. Set solver.method = 'penalty', or remove it."
                )
        for key, value in self.petsc.items():
            if not isinstance(value, str | int | float):
                raise KeyedError(f"petsc.{key}", "give a number, a word or true.")
        return self


class OutputSection(Section):
    """`[output]`: what a run writes, and how often."""

    probes: list[list[Coordinate]] = optional("Points at which history.csv reports the fields.", [])
    fields: bool = optional("Whether to write ParaView files.", True)
    report: bool = optional("Whether to draw the figures and the report.", True)
    every: Count = optional("Steps between saved fields.", 1)
    checkpoint_seconds: NonNegative | None = optional(
        "The time between checkpoints. By default 20 times what one takes to write, and at least 2."
    )
