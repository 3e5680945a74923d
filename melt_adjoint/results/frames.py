"""Small pictures of the fields on a regular grid, from which the figures are drawn.

Their size does not grow with the mesh, and no rank ever holds a whole field.
"""

import io
from collections.abc import Mapping

import numpy as np
from ufl.core.expr import Expr

from ..arrays import Array, read
from ..physics.domain import Domain
from ..steps.sampling import Sampler
from ..steps.state import State
from ..steps.stepper import Stepper
from ..taping.nodal.functions import NodalFunction

_PIXELS = {1: 801, 2: 201, 3: 101}  # Along the longest side.
_FEWEST_PIXELS = 41


def _views(domain: Domain) -> dict[str, Array]:
    """Grids of points, by the axes that span them. In 3D they are the three middle planes."""
    low, high = domain.box
    counts = np.maximum(
        (high - low) / (high - low).max() * _PIXELS[domain.dimension], _FEWEST_PIXELS
    )
    views = {}
    for name in {1: ["x"], 2: ["xy"], 3: ["xy", "xz", "zy"]}[domain.dimension]:
        axes = ["xyz".index(axis) for axis in name]
        lines = [np.linspace(low[axis], high[axis], round(counts[axis])) for axis in axes]
        grid = np.stack(np.meshgrid(*lines), axis=-1)
        views[name] = np.tile((low + high) / 2, (*grid.shape[:-1], 1))
        views[name][..., axes] = grid
    return views


class FrameSampler:
    """Samples a state, and the desired fields, at the pixels of a frame."""

    def __init__(self, stepper: Stepper, desired: Mapping[str, Expr]) -> None:
        self.stepper = stepper
        self._symbols = symbols = stepper.symbols
        domain = stepper.problem.domain
        self._box = np.array(domain.box)
        self._views = _views(domain)
        points = np.concatenate(
            [view.reshape(-1, domain.dimension) for view in self._views.values()]
        )
        self._is_root = symbols.ranks.comm.rank == 0
        sampler = Sampler(domain.space, points if self._is_root else points[:0])
        self._sampler, self._inside = sampler.matrix, sampler.inside
        extras = {f"target_{name}": field for name, field in desired.items()}
        if len(stepper.problem.regions) > 1:
            extras["melting_share"] = symbols.adopt(stepper.law.melting_share)
        self._extras = {name: NodalFunction(field, symbols) for name, field in extras.items()}

    def frame(self, state: State) -> bytes:
        """On the first rank, an .npz file with an array FIELD.VIEW for each field and view."""
        fields = {
            "temperature": read(state.temperature),
            "solid_fraction": read(state.solid_fraction),
        }
        fields |= {
            name: f.now(self._symbols.at_time(state.time)) for name, f in self._extras.items()
        }
        samples = {name: self._sampler.times(values) for name, values in fields.items()}
        if not self._is_root:
            return b""
        arrays = {"time": np.array(float(state.time)), "box": self._box}
        ends = np.cumsum([view[..., 0].size for view in self._views.values()])
        for name, values in samples.items():
            pieces = np.split(np.where(self._inside, values, np.nan).astype(np.float32), ends[:-1])
            for (axes, view), piece in zip(self._views.items(), pieces, strict=True):
                arrays[f"{name}.{axes}"] = piece.reshape(view.shape[:-1])
        file = io.BytesIO()
        np.savez_compressed(file, allow_pickle=False, **arrays)
        return file.getvalue()
