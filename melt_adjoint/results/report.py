"""figures/ and report.html: one page that needs no other file and no network."""

import json
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from string import Template

from ..errors import OptimiserWarning
from . import folder as names
from .accuracy import AccuracyText
from .figures import render_figures
from .labels import Labels
from .sentences import VerdictText, verdict_of
from .slider import data_url, layered_pictures
from .stored import StoredRun, classed_warnings, dotted

_SECTIONS = {
    "design": (
        "The design and its rival",
        "The second material is dark. Both have the same share and least thickness. In 3D, darker "
        "means more of it along the line of sight.",
    ),
    "layouts": (
        "The layout as it forms",
        "The search goes from a smooth mixture to a sharp one. None of these gives a figure.",
    ),
    "fit": ("The fit", "Where the model is right, the residuals are noise with no pattern."),
    "unknowns": ("The histories found", "The band is two standard errors."),
    "quantities": (
        "The quantities",
        "Each event is a grey line, and a set point is dashed and red.",
    ),
    "inputs": ("The schedule", "Each input, with its bounds in red. schedule.csv has the numbers."),
    "limits": (
        "The limits",
        "Each limit is red, and the margin to it is shaded green. In a batch, the curves are "
        "those of the nominal product.",
    ),
    "front": ("The front and the wanted one", "The wanted front is dashed and red."),
    "flux_map": ("The flux over place and time", "A positive flux heats."),
    "flux": ("The flux", "On the controlled boundary. A positive flux heats."),
    "cost": ("The cost", "How far each step is from the target, plus the price of the flux."),
    "penalty": ("The penalty path", "Each line is one instant, from the first (dark) to the last."),
    "history": (
        "Energy balance and probes",
        "The energy error is stored less supplied heat, relative to all the heat that has moved.",
    ),
}
_STATUS = {
    "running": "This run is still going, or was killed. If killed, it can go on with --resume.",
    "interrupted": "This run was stopped before its end. It can go on with --resume.",
    "failed": "This run failed before its end.",
}


def write_report(run: StoredRun, *, keeps_figures: bool = False) -> None:
    figures = render_figures(run)
    for name, png in () if keeps_figures else figures.items():
        names.write_atomically(run.folder / names.FIGURES / f"{name}.png", png)
    labels, summary = Labels(run.summary), run.summary
    sections = []
    for name, (title, note) in _SECTIONS.items():
        if name in figures:
            picture = f'<img class="plot" alt="{title}" src="{data_url(figures[name])}">'
            sections.append(f'<h2>{title}</h2><p class="note">{note}</p>{picture}')
    if run.frames:
        of_the_goal = {
            "design",
            "layouts",
            "fit",
            "unknowns",
            "quantities",
            "inputs",
            "limits",
            "front",
        } & figures.keys()
        sections.insert(len(of_the_goal), _front(run, labels))
    alerts = "".join(f"<li>{escape(alert)}</li>" for alert in _alerts(run))
    kind = "Optimal control" if "evaluations" in run.history else "A simulation"
    kind = "A fit" if "unknowns" in summary else "A design" if "design" in summary else kind
    nodes = "up to " * ("nodes" in run.history) + f"{summary['mesh']['nodes']:,}"
    text = page(
        listing="The case",
        name=escape(summary["name"]),
        subtitle=escape(f"{kind} in {summary['mesh']['dimension']}D, on {nodes} nodes."),
        verdict=_verdict(run) + _accuracy(run),
        alerts=f'<ul class="alerts" role="alert">{alerts}</ul>' if alerts else "",
        totals="".join(
            f"<div><dt>{escape(name)}</dt><dd>{value:.4g}</dd></div>"
            for name, value in _totals(run, labels)
        ),
        sections="\n".join(sections),
        case="".join(
            f"<tr><th>{escape(key)}</th>"
            f"<td>{escape(json.dumps(value, ensure_ascii=False))}</td></tr>"
            for key, value in dotted(summary["case"])
            if value not in ({}, [])
        ),
        versions=escape(", ".join(f"{name} {at}" for name, at in summary["versions"].items())),
    )
    names.write_atomically(run.folder / names.REPORT, text.encode())


def page(**parts: str) -> str:
    """From the HTML of each part of report.html."""
    return Template(Path(__file__).with_suffix(".html").read_text(encoding="utf-8")).substitute(
        parts
    )


def _verdict(run: StoredRun) -> str:
    summary = run.summary
    if not {"unknowns", "goal", "answers"} & summary.keys():
        return ""
    headline, lines = verdict_of(summary)
    if is_missed := summary["status"] == "missed":
        is_judged = not summary.get("goal", {"met": True})["met"]
        cause = VerdictText(summary).failure() if is_judged else summary["error"]
        lines.insert(0, cause[0].upper() + cause[1:])
    is_sure = all(found["determined"] for found in summary.get("unknowns", {}).values())
    return verdict_box(
        headline,
        lines,
        is_good=is_sure and not is_missed and summary.get("goal", {}).get("met", True),
    )


def _accuracy(run: StoredRun) -> str:
    if not run.verified:
        return ""
    accuracy = AccuracyText(run.summary, run.verified)
    return verdict_box(f"Accuracy. {accuracy.headline}", accuracy.lines(), is_good=accuracy.is_good)


def verdict_box(headline: str, lines: Iterable[str], *, is_good: bool) -> str:
    return (
        f'<section class="verdict {"met" if is_good else "missed"}"><strong>{headline}</strong>'
        f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul></section>"
    )


def _alerts(run: StoredRun) -> Iterator[str]:
    if run.summary["status"] in _STATUS:
        yield f"{_STATUS[run.summary['status']]} {run.summary.get('error', '')}".strip()
    history = run.history
    if "converged" in history and len(failed := history["time"][history["converged"] == 0]):
        times = ", ".join(f"{time:g}" for time in failed[:10]) + ", ..." * (len(failed) > 10)
        yield (
            f"The optimiser did not converge at {len(failed)} instants (t = {times}), "
            "so the plan there is not the best."
        )
    for text, kind in classed_warnings(run.summary).items():
        if kind != OptimiserWarning.__name__:  # The line above and the verdict sum these up.
            yield text
    yield from run.summary.get("notes", ())


def _totals(run: StoredRun, labels: Labels) -> Iterator[tuple[str, float]]:
    if history := run.history:
        for quantity in ("time", "liquid volume", "stored heat"):
            yield labels(quantity), history[quantity.replace(" ", "_")][-1]
        yield f"highest {labels('temperature')}", history["temperature_max"].max()
        if "cost" in history and history["cost"].any():
            yield "summed cost", history["cost"][1:].sum()
        yield "largest energy error", float(f"{history['energy_error'].max():.2g}")


def _front(run: StoredRun, labels: Labels) -> str:
    times = [labels.time(float(frame["time"])) for frame in run.frames]
    notes = ["Drag the slider to move through the run."]
    if any(
        name.startswith("target_") and (name.endswith(".x") or "solid" in name)
        for name in run.frames[0]
    ):
        notes.append("The dashed red line is the target.")
    if any(name.startswith("melting_share") for name in run.frames[0]):
        notes.append("Grey parts never melt.")
    if run.summary["mesh"]["dimension"] == 3:
        notes.append("The pictures are slices through the middle.")
    last = len(times) - 1
    return (
        f'<h2>The fields</h2><p class="note">{" ".join(notes)}</p><div><div class="slider">'
        f'<input id="time" type="range" aria-label="time" min="0" max="{last}" value="{last}" '
        f'data-times="{escape(json.dumps(times))}"><output id="now" for="time"></output></div>'
        f'<div class="pictures">{layered_pictures(run, labels)}</div></div>'
    )
