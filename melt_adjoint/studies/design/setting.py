"""The cells, the steps and the products on which a layout is searched."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ...cases.build import Builder
from ...cases.design import REGION, check_design, check_hosts, in_conduction
from ...cases.discretisation import Discretisation
from ...cases.load import LoadedCase
from ...cases.products import Product, ranges_of, with_places
from ...control.layout.designer import Designer
from ...control.layout.region import DesignRegion
from ...errors import InputError, warn_about
from ...ranks import Ranks
from ...readers.meshes.domains import to_cell_list
from ...steps.times import TimeGrid
from ..settling.instants import fixed_instants

_CELLS_ACROSS = 3  # The least thickness, where the case leaves its cells open.
_MOST_NODES = 30_000
_MOST_CORNERS = 4


class Setting:
    """Reads a case's files, and makes a `Designer` for each product. Collective."""

    def __init__(self, loaded: LoadedCase) -> None:
        check_design(case := loaded.case)
        assert case.design is not None
        if case.flow is not None:
            warn_about(
                "design",
                "the layout is found in conduction alone. Only the runs of the result have the "
                "flow of flow.gravity.",
            )
            loaded = loaded.with_content(in_conduction(loaded.written))
        self._case, self._feature = case, case.design.feature
        self.builder = builder = Builder(loaded, "run", self._level(loaded))
        domain, base = builder.geometry.domain, builder.geometry.base
        self.ranks = Ranks(base.mesh.comm)
        mesh = self.ranks.from_root(to_cell_list(base))
        assert mesh is not None
        if REGION in mesh.region_names:
            raise InputError(f"design: the mesh has a region '{REGION}' already. Rename that.")
        on, cells = case.design.on, np.arange(len(mesh.cells))
        numbers = list(mesh.regions) if on is None else [base.region_number(on, "design.on")]
        cells = cells if on is None else mesh.regions[numbers[0]]
        #: The names and the number of each region in which the material may lie.
        self.hosts = [
            {str(n), *(k for k, v in mesh.region_names.items() if v == n)} for n in numbers
        ]
        check_hosts(loaded.written, self.hosts)
        self.region = DesignRegion(mesh, cells, base.turns, case.design.share, self._feature)
        if self.region.feature > 1.01 * self._feature:
            warn_about(
                "design.feature",
                f"these cells cannot draw a part thinner than {self.region.feature:.3g}, so that "
                f"takes the place of {self._feature:g}. Give a finer mesh.",
            )
        level, self.designers = builder.discretisation, list[Designer]()
        for each in self._products(loaded):
            own = builder if each == Product() else Builder(loaded, "run", level, each)
            designer = own.job(domain).controller
            assert isinstance(designer, Designer)
            designer.stepper.initial_state()
            designer.check(self.steps(case.time.end, case.time.end / 16))
            self.designers.append(designer)

    def _level(self, loaded: LoadedCase) -> Discretisation:
        """With an accuracy, the cells are made small enough to draw the least thickness."""
        case, wanted = with_places(loaded.case), self._feature / _CELLS_ACROSS
        level = replace(Discretisation.of(case), order=case.time.order or 1, refine=0)
        if case.mesh.size and not case.mesh.cells:
            counts = np.array(case.mesh.size) * (case.mesh.scale or 1) / wanted
            counts *= min(_MOST_NODES / counts.prod(), 1) ** (1 / len(counts))
            return replace(level, cells=tuple(max(math.ceil(each - 1e-9), 2) for each in counts))
        while case.accuracy:
            with warnings.catch_warnings(action="ignore"):
                base = Builder(loaded, "run", level).geometry.base
            mesh, nodes = Ranks(base.mesh.comm).from_root(to_cell_list(base)), base.space.dim()
            assert mesh is not None
            size = DesignRegion(mesh, np.arange(len(mesh.cells)), 0, 1, 0).cell_size
            if size < 1.5 * wanted or nodes * 2**base.dimension > _MOST_NODES:
                break
            level = level.with_finer_cells()
        return level

    def _products(self, loaded: LoadedCase) -> Iterator[Product]:
        """Each scenario, and the corners of a few ranges or else the two extreme ones."""
        yield from map(Product, (None, *loaded.case.scenarios))
        ranges = ranges_of(loaded.case)
        corners = list(product(*((each.min, each.max) for each in ranges.values())))
        for corner in corners if len(corners) <= _MOST_CORNERS else (corners[0], corners[-1]):
            if ranges and loaded.case.limit:
                yield Product(None, dict(zip(ranges, corner, strict=True)))

    def steps(self, end: float, length: float) -> list[float]:
        """The times of a search's run. Its steps are about so long, or the case's own if longer."""
        time = self._case.time
        if time.steady or (
            time.step and not self._case.accuracy and end == time.end and not self._arrives
        ):
            return self.designers[0].stepper.grid.times(0.0, end) if self.designers else [0.0, end]
        step = max(length, 0 if self._case.accuracy else time.step or 0)
        return TimeGrid(step, fixed_instants(self._case, self.builder.tables)).times(0.0, end)

    @property
    def _arrives(self) -> bool:
        return bool(self.designers and (aim := self.designers[0].aim) and aim.is_arrival)
