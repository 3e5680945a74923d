"""The part that a case describes, on its own mesh or on a finer one."""

import hashlib
from functools import cached_property
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..errors import about
from ..physics.domain import Domain
from ..readers.meshes.box import box, check_memory
from ..readers.meshes.contacts import with_contacts
from ..readers.meshes.read import read_with_files, warn_if_millimetres
from .load import LoadedCase


class Geometry:
    """The domain of a case whose sizes and cells are numbers."""

    def __init__(self, loaded: LoadedCase, comm: MPI.Comm = fd.COMM_WORLD) -> None:
        self._case, self._comm, mesh = loaded.case, comm, loaded.case.mesh
        halvings = mesh.halvings or 0
        self.has_flow = bool(self._case.flow and self._case.flow.gravity)
        self.files: list[Path] = []
        self.digest = ""
        #: Without the gaps of its contacts, which no refinement may split.
        self.base: Domain
        #: The mesh of a file, before any halving.
        self.as_read: Domain | None = None
        if mesh.size and mesh.cells:
            size = [length * (mesh.scale or 1) for length in mesh.size]
            origin = [place * (mesh.scale or 1) for place in mesh.origin or ()]
            cells = [count * 2**halvings for count in mesh.cells]
            self.base = box(
                size,
                cells,
                origin,
                axisymmetric=mesh.axisymmetric,
                has_flow=self.has_flow,
                comm=comm,
            )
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
        with about("mesh.file"):
            domain, others = read_with_files(
                path, mesh.scale or 1, mesh.axisymmetric, mesh.cell_size, mesh.groups, self._comm
            )
        self.files = [path, *others]
        for part in self.files:
            with part.open("rb") as file:
                self.digest += hashlib.file_digest(file, "sha256").hexdigest()
        return domain
