"""summary.json: how a run stands, and its totals."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

from ..cases.dimensions import equipment_names, role, subject_of
from ..cases.load import LoadedCase
from ..control.march import Instant
from ..readers.units import DIMENSIONS
from ..results import folder as names
from ..results.stored import classed_warnings
from ..steps.stepper import Stepper
from .mass import mass_notes
from .settling.settled import Settled
from .versions import versions

Status = Literal["running", "done", "missed", "unconverged", "interrupted", "failed"]

_RAISED = str.maketrans("23", "²³")


class Summary:
    """Keeps a run's totals, alike on all ranks. Only making one is collective."""

    def __init__(
        self,
        loaded: LoadedCase,
        folder: Path,
        stepper: Stepper,
        warnings: dict[str, str],
        settled: Settled | None = None,
    ) -> None:
        self.settled = settled
        self.name, self.case, self.warnings = loaded.name, loaded.resolved(), warnings
        case = self.case
        self.totals: dict[str, Any] = {}
        self.solve_seconds = 0.0
        #: The one that made the first plan.
        self.optimizer: str | None = None
        self._problem = stepper.problem
        #: What is known only at the end: the goal, or what a fit has found.
        self.conclusions: dict[str, Any] = {}
        self._dimension, self._nodes = stepper.problem.domain.dimension, stepper.space.dim()
        self._setting = {
            "case_folder": os.path.relpath(loaded.folder.resolve(), folder.resolve()),
            "ranks": stepper.symbols.ranks.comm.size,
            "versions": versions(),
        }
        sections = ("inputs", "unknowns", "parameters")
        extent = stepper.problem.domain.extent
        keys = [f"{section}.{name}" for section in sections for name in case[section]]
        kinds = {
            key: kind for key in keys if (kind := role(case, key, extent)) not in (None, "share")
        }
        self._setting |= {
            "units": {key: DIMENSIONS[str(kind)].translate(_RAISED) for key, kind in kinds.items()}
        }
        named = {
            name: subject_of(case, name)
            for name in (*case["quantities"], *case["events"], *equipment_names(case))
        }
        self._setting["kinds"] = {name: kind for name, kind in named.items() if kind}
        if settled is not None:
            self._setting["discretisation"] = asdict(settled.discretisation)

    @property
    def steps(self) -> int:
        return self.totals.get("steps", 0)

    def take_design(self, findings: dict[str, Any]) -> None:
        """For the run of a design's plain case, whose search counts as its own."""
        self.conclusions["design"], self.optimizer = dict(findings), findings["optimizer"]
        self.solve_seconds += findings["seconds"]
        self.totals["evaluations"] = findings["simulations"]

    def add(self, instant: Instant, row: dict[str, float]) -> None:
        totals = self.totals
        totals["steps"] = row["step"]
        totals |= {name: row[name] for name in ("time", "liquid_volume", "stored_heat")}
        for name in ("energy_input", "heat_removed"):
            if not instant.step or name in totals:  # An earlier release did not count it.
                totals[name] = row[name]
        if not instant.step:
            totals["liquid_volume_at_start"] = row["liquid_volume"]
        if "nodes" in row:
            totals["nodes"] = max(totals.get("nodes", 0), row["nodes"])

        if temperatures := self._problem.circuit.temperatures:
            totals["equipment"] = {name: row[name] for name in temperatures}
            totals["switched_by"] = sorted(set(self._problem.data.sampled.values()))
        if instant.cycles:
            totals["cycles"] = instant.cycles
        if "supercooling" in row:
            times = [row["time"]] * bool(row["nucleated"])
            totals["nucleated"] = [*totals.get("nucleated", ()), *times]
            totals["is_supercooled"] = row["supercooling"] > 0

        errors = {"energy_error": row["energy_error"]}
        for name, residual in getattr(instant.decision, "residuals", {}).items():
            errors[f"{name}_residual"] = residual
        for name, error in errors.items():
            totals[f"largest_{name}"] = max(totals.get(f"largest_{name}", 0), error)

        terms: dict[str, float] = {
            name: row[name] for name in ("cost", "evaluations", "recovered") if name in row
        }
        if "converged" in row:
            terms["unconverged"] = 1 - row["converged"]
        if (decision := instant.decision) is not None:
            self.optimizer = self.optimizer or decision.optimizer
            if decision.findings:
                totals["search"] = totals.get("search", {}) | decision.findings
            if decision.failed_trials:
                terms["failed_trials"] = decision.failed_trials
            if unseen := {*decision.unseen_inputs, *totals.get("unseen_inputs", ())}:
                totals["unseen_inputs"] = sorted(unseen)
        for name, term in terms.items():
            totals[name] = totals.get(name, 0) + term * (instant.step > 0)

    def memory(self) -> dict[str, Any]:
        """What a checkpoint keeps of it."""
        return {
            "case": self.case,
            "totals": dict(self.totals),
            "optimizer": self.optimizer,
            "solve_seconds": self.solve_seconds,
            **self._warnings(),
        }

    def recall(self, memory: dict[str, Any]) -> None:
        self.totals, self.solve_seconds = dict(memory["totals"]), memory["solve_seconds"]
        self.optimizer = memory.get("optimizer")
        if memory["case"]["time"]["end"] != self.case["time"]["end"]:
            self.totals["extended_at"] = self.totals["time"]
        later = dict(self.warnings)
        self.warnings.clear()  # In place, since the study goes on adding to it.
        self.warnings |= classed_warnings(memory) | later

    def _warnings(self) -> dict[str, list[str]]:
        return {"warnings": list(self.warnings), "warning_classes": list(self.warnings.values())}

    def content(self, status: Status = "running", error: str = "") -> dict[str, Any]:
        liquid = (self.totals.get(f"liquid_volume{when}", 0) for when in ("_at_start", ""))
        return {
            "format": names.FORMAT,
            "status": status,
            **({"error": error} if error else {}),
            "name": self.name,
            **self.conclusions,
            **self._warnings(),
            "notes": mass_notes(self._problem, *liquid),
            "optimizer": self.optimizer,
            "solve_seconds": self.solve_seconds,
            "totals": self.totals,
            "nodes": (nodes := self.totals.get("nodes", self._nodes)),
            "mesh": {"dimension": self._dimension, "nodes": nodes},
            **self._setting,
            "case": self.case,
        }

    def write(self, folder: Path, status: Status, error: str = "") -> None:
        text = json.dumps(self.content(status, error), indent=2, ensure_ascii=False) + "\n"
        names.write_atomically(folder / names.SUMMARY, text.encode())
