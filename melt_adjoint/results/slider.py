"""The frames of a run as SVG pictures, one layer for each time, for the report's slider."""

import base64
import io
from html import escape
from typing import Any

import contourpy
import matplotlib
import numpy as np
from matplotlib.image import imsave
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from .figures import COLOURS
from .labels import Labels
from .stored import Columns, StoredRun

Range = tuple[float, float]
_LEFT, _TOP, _BELOW, _WIDTH, _MOST_HEIGHT = 62, 10, 44, 340, 400


def data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _png(colours: NDArray[np.float64]) -> str:
    file = io.BytesIO()
    imsave(file, colours, format="png", origin="lower")
    return data_url(file.getvalue())


class _Plot:
    """A pair of SVG axes, which turns data into places on the page."""

    def __init__(self, across: Range, up: Range, *, to_scale: bool) -> None:
        self._across, self._up = across, up
        ratio = (up[1] - up[0]) / (across[1] - across[0])
        ratio = float(np.clip(ratio, 0.2, 5)) if to_scale else 0.65
        self.width = min(_WIDTH, _MOST_HEIGHT / ratio)
        self.height = self.width * ratio
        self._place = f'x="{_LEFT}" y="{_TOP}" width="{self.width:.1f}" height="{self.height:.1f}"'

    def x(self, value: Any) -> Any:
        return np.interp(value, self._across, (_LEFT, _LEFT + self.width))

    def y(self, value: Any) -> Any:
        return np.interp(value, self._up, (_TOP + self.height, _TOP))

    def line(self, xs: NDArray[np.float64], ys: NDArray[np.float64], kind: str) -> str:
        pairs = zip(self.x(xs), self.y(ys), strict=True)
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in pairs if np.isfinite(y))
        return f'<polyline class="{kind}" points="{points}"/>'

    def image(self, url: str) -> str:
        return f'<image {self._place} preserveAspectRatio="none" href="{url}"/>'

    def svg(self, layers: list[str], across: str, up: str, title: str) -> str:
        bottom, middle = _TOP + self.height, _TOP + self.height / 2
        parts = [
            f'<g class="layer" data-frame="{index}">{layer}</g>'
            for index, layer in enumerate(layers)
        ]
        parts.append(f'<rect class="frame" {self._place}/>')
        parts += [
            f'<text x="{self.x(v):.1f}" y="{bottom + 17:.1f}">{v:.4g}</text>'
            for v in _ticks(self._across, self.width / 75)
        ]
        parts += [
            f'<text class="up" x="{_LEFT - 6}" y="{self.y(v) + 4:.1f}">{v:.4g}</text>'
            for v in _ticks(self._up, self.height / 45)
        ]
        parts.append(
            f'<text x="{_LEFT + self.width / 2:.1f}" y="{bottom + 38:.1f}">{escape(across)}</text>'
        )
        parts.append(
            f'<text transform="translate(13 {middle:.1f}) rotate(-90)">{escape(up)}</text>'
        )
        size = f"{_LEFT + self.width + 22:.0f} {bottom + _BELOW:.0f}"
        opening = f'<svg viewBox="0 0 {size}" role="img" aria-label="{escape(title)}">'
        return f"{opening}{''.join(parts)}</svg>"


def _ticks(span: Range, most: float) -> list[float]:
    slack = 1e-9 * (span[1] - span[0])
    ticks = MaxNLocator(max(int(most), 2), steps=[1, 2, 5, 10]).tick_values(*span)
    return [float(tick) + 0.0 for tick in ticks if span[0] - slack <= tick <= span[1] + slack]


def _limits(frames: list[Columns], field: str) -> Range:
    if field == "solid_fraction":
        return 0, 1
    arrays = (pair for frame in frames for pair in frame.items())
    values = [array for name, array in arrays if name.split(".")[0].endswith(field)]
    low, high = min(float(np.nanmin(v)) for v in values), max(float(np.nanmax(v)) for v in values)
    return low, high if high > low else low + 1


def _profile(frames: list[Columns], field: str, labels: Labels) -> str:
    low, high = _limits(frames, field)
    left, right = frames[0]["box"][:, 0]
    margin = 0.04 * (high - low)
    plot = _Plot((left, right), (low - margin, high + margin), to_scale=False)
    xs = np.linspace(left, right, len(frames[0][f"{field}.x"]))
    kinds = {f"{field}.x": "result", f"target_{field}.x": "target"}
    layers = [
        "".join(plot.line(xs, frame[name], kind) for name, kind in kinds.items() if name in frame)
        for frame in frames
    ]
    title = field.replace("_", " ")
    return f"<figure>{plot.svg(layers, labels('x'), labels(title), title)}</figure>"


def _map(frames: list[Columns], field: str, view: str, labels: Labels) -> str:
    low, high = _limits(frames, field)
    across, up = (tuple(frames[0]["box"][:, "xyz".index(axis)]) for axis in view)
    plot, colours = _Plot(across, up, to_scale=True), matplotlib.colormaps[COLOURS[field]]
    layers = []
    for frame in frames:
        values = frame[f"{field}.{view}"]
        picture = colours((values - low) / (high - low))
        if field == "solid_fraction" and f"melting_share.{view}" in frame:
            picture[frame[f"melting_share.{view}"] < 0.75] = (0.55, 0.55, 0.55, 1)
        layer = plot.image(_png(picture))
        if (target := frame.get(f"target_solid_fraction.{view}")) is not None:
            x = np.linspace(across[0], across[1], target.shape[1])
            y = np.linspace(up[0], up[1], target.shape[0])
            for front in contourpy.contour_generator(x, y, target, line_type="Separate").lines(0.5):
                xs, ys = np.array(front).T
                layer += plot.line(xs, ys, "target")
        layers.append(layer)
    title = field.replace("_", " ")
    key = f'{low:.4g} <img alt="" src="{_png(colours(np.linspace(0, 1, 64)[None]))}"> {high:.4g}'
    caption = f'<figcaption>{escape(labels(title))}<br><span class="key">{key}</span></figcaption>'
    return f"<figure>{plot.svg(layers, labels(view[0]), labels(view[1]), title)}{caption}</figure>"


def layered_pictures(run: StoredRun, labels: Labels) -> str:
    views = [name.split(".")[1] for name in run.frames[0] if name.startswith("temperature.")]
    return "".join(
        _profile(run.frames, field, labels)
        if view == "x"
        else _map(run.frames, field, view, labels)
        for view in views
        for field in ("solid_fraction", "temperature")
    )
