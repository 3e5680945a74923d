"""Whether a folder holds a run that a case may go on with."""

from pathlib import Path
from typing import Any

from ..cases.schema import Case
from ..cases.schema.goal import ControlSection
from ..errors import InputError
from ..results import folder as names
from ..results.checkpoint import read_record
from ..results.stored import dotted, open_run

_FREE_TO_CHANGE = (
    "output.fields",
    "output.report",
    "output.every",
    "output.checkpoint_seconds",
)
_MEND = "Restore it, or start a new run with --out or --overwrite."


def can_resume(folder: Path, case: dict[str, Any]) -> bool:
    """Whether there is a checkpoint to go on from. If not, the run starts from the beginning."""
    if (folder / names.CHECKPOINT).exists():
        refuse_changes(read_record(folder)[0]["case"], case)
        return True
    if (folder / names.SUMMARY).exists() or (folder / names.HISTORY).exists():
        summary = open_run(folder).summary
        refuse_changes(summary["case"], case)
        if summary["status"] in ("done", "missed", "unconverged"):
            raise InputError(
                f"--resume: the finished run in {folder} has lost its {names.CHECKPOINT}. {_MEND}"
            )
    if (folder / names.FITTED).exists():
        raise InputError(
            f"--resume: {folder} has no {names.CHECKPOINT}, and a new start would replace its "
            f"{names.FITTED}. Move that file, or name another folder with --out."
        )
    return False


def refuse_changes(
    stored: dict[str, Any], case: dict[str, Any], *, may_end_later: bool = True
) -> None:
    # Validating fills in any key that is newer than the stored run.
    old = dict(dotted(Case.model_validate(stored).model_dump(mode="json", exclude_none=True)))
    new = dict(dotted(case))
    if old.get("solver.optimizer") == "tao" and "solver.optimizer" not in new:
        del old["solver.optimizer"]  # Up to e231a35, a stored case spelt it out as the default.
        costs = {old.get("control.cost"), new.get("control.cost")}
        is_free = Case.model_validate(stored).is_scheduled or stored.get("limit")
        if costs == {ControlSection().cost, 0} and is_free and "target.temperature" not in old:
            old["control.cost"] = new["control.cost"]  # Its default beside a front has changed.
    free = {*_FREE_TO_CHANGE, *["time.end"] * may_end_later}
    for key in sorted((old.keys() | new.keys()) - free):
        if old.get(key) != new.get(key):
            was, now = (repr(values[key]) if key in values else "not set" for values in (old, new))
            raise InputError(f"--resume: {key} was {was} and is now {now}. {_MEND}")
    if new["time.end"] < old["time.end"]:
        raise InputError(
            f"--resume: time.end was {old['time.end']:g} and can only become later. {_MEND}"
        )


def refuse_changed_files(stored: dict[str, str], now: dict[str, str]) -> None:
    for key, digest in stored.items():
        if now.get(key) != digest:
            raise InputError(
                f"--resume: {key}: its file has changed in what the run has already used. {_MEND}"
            )
