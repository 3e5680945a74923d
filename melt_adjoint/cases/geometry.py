"""The part that a case describes, on its own mesh or on a finer one."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..arrays import Array
from ..errors import about
from ..physics.domain import Domain
from ..readers.meshes.box import box, check_memory, layered
from ..readers.meshes.cell_list import CellList
from ..readers.meshes.contacts import with_contacts
from ..readers.meshes.morphing import Morphing, morphing
from ..readers.meshes.read import read_with_files, warn_if_millimetres
from ..readers.meshes.source import RawMesh
from .load import LoadedCase


class Geometry:
    """The domain of a case whose sizes and cells are numbers.

    A script is meshed with the constants in ``drawn``, and the mesh is then moved to the case's.
    """

    def __init__(
        self,
        loaded: LoadedCase,
        comm: MPI.Comm = fd.COMM_WORLD,
        drawn: Mapping[str, float] | None = None,
    ) -> None:
        #: On the first rank, any script with constants, and the points of the mesh that it gave.
        self.script: Morphing | None = None
        self.points_as_read: Array | None = None
        self._drawn, self.is_moved = drawn, bool(drawn) and drawn != loaded.case.mesh.constants
        self._case, self._comm, mesh = loaded.case, comm, loaded.case.mesh
        halvings = mesh.halvings or 0
        self.has_flow = bool(self._case.flow and self._case.flow.gravity)
        self.files: list[Path] = []
        self.digest = ""
        #: Without the gaps of its contacts, which no refinement may split.
        self.base: Domain
        #: The mesh of a file, before any halving.
        self.as_read: Domain | None = None
        origin = [place * (mesh.scale or 1) for place in mesh.origin or ()]
        turned = {"axisymmetric": mesh.axisymmetric, "spherical": bool(mesh.spherical)}
        if mesh.layers:
            layers = [
                (each.name, each.thickness * (mesh.scale or 1), (each.cells or 1) * 2**halvings)
                for each in mesh.layers
            ]
            self.base = layered(layers, sum(origin), **turned, comm=comm)
        elif mesh.size and mesh.cells:
            size = [length * (mesh.scale or 1) for length in mesh.size]
            cells = [count * 2**halvings for count in mesh.cells]
            self.base = box(size, cells, origin, **turned, has_flow=self.has_flow, comm=comm)
        else:
            self.base = self.as_read = self._read(loaded.path(str(mesh.file)))
            if halvings:
                nodes = self.base.space.dim() * 2 ** (halvings * self.base.dimension)
                check_memory(nodes, self.base.dimension, "mesh.file", has_flow=self.has_flow)
                self.base = self.base.on(fd.MeshHierarchy(self.base.mesh, halvings)[-1])
        if self._case.units != "none" and mesh.scale is None:
            warn_if_millimetres(self.base, mesh.file)

    @cached_property
    def domain(self) -> Domain:
        return self.parted(self.base)

    def parted(self, domain: Domain) -> Domain:
        """The base, or a refinement of it, with the case's contacts."""
        return with_contacts(domain, [tuple(contact.between) for contact in self._case.contact])

    def _read(self, path: Path) -> Domain:
        mesh = self._case.mesh
        options = mesh.scale or 1, mesh.axisymmetric, mesh.cell_size, mesh.groups, self._comm

        def moved() -> tuple[CellList, RawMesh]:
            drawn = self._drawn or mesh.constants or {}
            self.script = morphing(path, mesh.scale or 1, mesh.cell_size, drawn)
            changed = {n: v for n, v in (mesh.constants or {}).items() if v != drawn[n]}
            self.points_as_read = (found := self.script.at(changed))[0].points
            return found

        with about("mesh.file"):
            domain, others = read_with_files(
                path,
                *options,
                spherical=bool(mesh.spherical),
                read=moved if mesh.constants else None,
            )
        self.files = [path, *others]
        for part in self.files:
            with part.open("rb") as file:
                self.digest += hashlib.file_digest(file, "sha256").hexdigest()
        return domain
