"""The table of a sweep: write it from the cases' summaries, and read it back."""

import csv
import io
import json
from collections import Counter
from pathlib import Path
from typing import Any

from ..errors import InputError
from . import folder as names
from .labels import Labels

#: The statuses of a run that has reached its end.
FINISHED = ("done", "missed", "unconverged")
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


class StoredSweep:
    """A sweep's folder. ``rows`` has the content of sweep.csv: a dictionary for each case."""

    def __init__(self, folder: Path) -> None:
        self.folder, path = folder, folder / names.SWEEP_RECORD
        try:
            self.record: dict[str, Any] = dict(json.loads(path.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{folder} is not the folder of a sweep: it has no readable {path.name}."
            ) from None
        names.check_format(self.record.get("format"), path)
        self.rows = _rows(self.record)


def tally(sweep: StoredSweep) -> str:
    counts = Counter(row["status"] for row in sweep.rows)
    parts = ", ".join(f"{count} {status}" for status, count in counts.items())
    return f"{len(sweep.rows)} case{'s' * (len(sweep.rows) > 1)}: {parts}."


def setbacks(sweep: StoredSweep) -> list[str]:
    """A line for each case that is not done."""
    keys = sweep.record["keys"]
    return [
        f"{row['folder']} ({', '.join(f'{key} = {as_text(row[key])}' for key in keys)}) is "
        f"{row['status']}{': ' * bool(row['message'])}{row['message']}"
        for row in sweep.rows
        if row["status"] != "done"
    ]


def answer_column(name: str, record: dict[str, Any]) -> str:
    is_taken = name in (*record["keys"], "status", "folder", "message")
    return f"answers.{name}" if is_taken else name


def _rows(record: dict[str, Any]) -> list[dict[str, Any]]:
    rows, cases = [], record["cases"]
    checked = [
        n for n in record["answers"] if any(c["answers"].get(n, {}).get("error") for c in cases)
    ]
    for case in cases:
        row, answers = case["values"] | {"status": case["status"]}, case["answers"]
        row |= {
            answer_column(n, record): answers.get(n, {}).get("value") for n in record["answers"]
        }
        row |= {f"{name}.error": answers.get(name, {}).get("error") for name in checked}
        rows.append(row | {"folder": case["folder"], "message": case["message"]})
    return rows


def write_table(folder: Path, record: dict[str, Any], summaries: list[dict[str, Any]]) -> None:
    """sweep.csv and sweep.json. A case that has not begun has an empty summary."""
    cases, units = [], dict[str, str]()
    for case, summary in zip(record["cases"], summaries, strict=True):
        status, answers = summary.get("status", "waiting"), summary.get("answers", {})
        notes = [summary["error"]] if "error" in summary else summary.get("warnings", [])
        cases.append(case | {"status": status, "answers": answers, "message": " ".join(notes)})
        if answers.keys() - units.keys():
            labels = Labels(summary)
            units |= {name: labels.unit(name) for name in answers}
            record = record | {"key_units": {key: _unit(key, labels) for key in record["keys"]}}
    record = record | {"format": names.FORMAT, "cases": cases, "answers": units}
    rows = _rows(record)
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    table.writerows([map(_cell, row) for row in (rows[0], *(each.values() for each in rows))])
    names.write_atomically(folder / names.SWEEP_RECORD, json.dumps(record, indent=1).encode())
    names.write_atomically(folder / names.SWEEP, text.getvalue().encode())


def _unit(key: str, labels: Labels) -> str:
    section, _, name = key.partition(".")
    if section == "parameters":
        return labels.unit(name.partition(".")[0])
    return labels.unit_of_key(key)


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _cell(value: Any) -> str:
    """A spreadsheet would take some texts for formulas, unless an apostrophe comes first."""
    if isinstance(value, str) and value.startswith(_FORMULA_MARKS):
        return f"'{value}"
    return "" if value is None else as_text(value)
