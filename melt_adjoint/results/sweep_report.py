"""The page of a sweep: each answer against each key, and the table of its cases."""

from collections import defaultdict
from html import escape
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import folder as names
from .figures import rendered_from
from .report import page, verdict_box
from .slider import data_url
from .sweep_table import FINISHED, StoredSweep, answer_column, as_text, setbacks, tally

_MOST_LINES = 10  # That a legend names.
_MOST_ROWS = 2000


def write_sweep_report(sweep: StoredSweep) -> None:
    record, rows = sweep.record, sweep.rows
    keys = [key for key in record["keys"] if len({as_text(row[key]) for row in rows}) > 1]
    values = {
        n: {row[answer_column(n, record)] for row in rows} - {None} for n in record["answers"]
    }
    answers = [name for name, found in values.items() if len(found) > 1] if keys else []
    pictures = rendered_from(lambda: {name: _figure(sweep, name, keys) for name in answers})
    sections = [
        f'<h2>{escape(name)}</h2><img class="plot" alt="{escape(name)}" src="{data_url(png)}">'
        for name, png in pictures.items()
    ]
    columns = [column for column in rows[0] if column != "message"]
    cells = ["".join(f"<th>{escape(column)}</th>" for column in columns)]
    cells += [
        "".join(f"<td>{_cell(row[each])}</td>" for each in columns) for row in rows[:_MOST_ROWS]
    ]
    problems, warned = setbacks(sweep), {r["message"] for r in rows if r["status"] == "done"} - {""}
    alerts = "".join(f"<li>{escape(text)}</li>" for text in sorted(warned)[:_MOST_LINES])
    text = page(
        name=escape(record["name"]),
        subtitle=escape(
            f"A sweep of {', '.join(record['keys'])}. A cross marks a case that missed its goal."
        ),
        verdict=verdict_box(tally(sweep), problems[: 3 * _MOST_LINES], is_good=not problems),
        alerts=f'<ul class="alerts" role="alert">{alerts}</ul>' if alerts else "",
        totals="",
        sections="\n".join(sections),
        listing="The cases",
        case="".join(f"<tr>{row}</tr>" for row in cells),
        versions=f"{names.SWEEP} has all the numbers, and each case's folder its results.",
    )
    names.write_atomically(sweep.folder / names.REPORT, text.encode())


def _cell(value: Any) -> str:
    return (
        ""
        if value is None
        else f"{value:.5g}"
        if isinstance(value, float)
        else escape(as_text(value))
    )


def _titled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def _figure(sweep: StoredSweep, name: str, keys: list[str]) -> Figure:
    """A panel for each key, with a line for each combination of the others."""
    rows = -(-len(keys) // 2)
    figure = Figure(figsize=(7.5 if len(keys) > 1 else 6, 3.3 * rows))
    for place, key in enumerate(keys, 1):
        axes = figure.add_subplot(rows, min(len(keys), 2), place)
        _against(axes, sweep, answer_column(name, sweep.record), key, [k for k in keys if k != key])
        axes.set_xlabel(_titled(key, sweep.record.get("key_units", {}).get(key)))
        axes.set_ylabel(_titled(name, sweep.record["answers"][name]))
    return figure


def _against(axes: Axes, sweep: StoredSweep, column: str, key: str, others: list[str]) -> None:
    is_number = all(type(row[key]) in (int, float) for row in sweep.rows)
    order = {text: n for n, text in enumerate(dict.fromkeys(as_text(r[key]) for r in sweep.rows))}
    lines: dict[str, list[tuple[float, float, bool]]] = defaultdict(list)
    for row in sweep.rows:
        value = row[column] if row["status"] in FINISHED and row[column] is not None else np.nan
        place = row[key] if is_number else order[as_text(row[key])]
        lines[", ".join(_label(row[k]) for k in others)].append(
            (place, value, row["status"] == "done")
        )
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(lines)))
    for (label, points), colour in zip(lines.items(), colours, strict=True):
        places, values, is_done = np.array(sorted(points)).T
        axes.plot(places, values, "-" if is_number else ":", color=colour, label=label)
        for marker, chosen in (("o", is_done > 0), ("x", is_done == 0)):
            axes.plot(places[chosen], values[chosen], marker, color=colour, markersize=5)
    if not is_number:
        axes.set_xticks(range(len(order)), [text[:24] for text in order], rotation=20, ha="right")
    elif (least := min(row[key] for row in sweep.rows)) > 0 and max(
        r[key] for r in sweep.rows
    ) > 50 * least:
        axes.set_xscale("log")
    if others and len(lines) <= _MOST_LINES:
        axes.legend(title=", ".join(others), fontsize="small", title_fontsize="small")


def _label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else as_text(value)[:24]
