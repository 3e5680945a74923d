"""Mesh a Gmsh script or a CAD file. Gmsh can crash or run for ever, so a child process does it."""

import math
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..text import read_bytes
from .allowance import MOST_BYTES, Allowance
from .anchors import anchors_of, places_of
from .cell_list import Reals, place
from .child import allow
from .msh import parse_msh
from .script import BREAK, GOES_ON, SafeCopy
from .source import Anchor, RawMesh

_CELLS_ACROSS = 20
_CELLS_ROUND_A_CIRCLE = 12
# Processor time. Drawing gets more for large files, and meshing for the nodes that are foreseen.
_DRAWING_SECONDS, _SECONDS_PER_BYTE = 10, 1e-4
_MESHING_SECONDS, _SECONDS_PER_NODE = 20, 5e-3
_LEAST_MEMORY, _MEMORY_PER_SECOND = 8e8, 4e7  # Gmsh fills some 20 MB a second as it meshes.
_DOUBT = 30  # A thin body in a large box can have so many times fewer nodes than foreseen.
_BY_HAND = "run Gmsh yourself and give the .msh file."
_SHORTER = f"See that its loops end, or {_BY_HAND}"
_COARSER = f"Raise its sizes or mesh.cell_size, or {_BY_HAND}"


def mesh_drawing(
    path: Path,
    cell_size: float | None,
    scale: float,
    most_nodes: dict[int, float],
    constants: Mapping[str, float] | None = None,
) -> RawMesh:
    """``cell_size`` is a length after scaling. ``most_nodes`` is by dimension."""
    _allow(_DRAWING_SECONDS + _SECONDS_PER_BYTE * path.stat().st_size, _SHORTER)
    with tempfile.TemporaryDirectory() as folder:
        script = SafeCopy(path, Path(folder), constants) if path.suffix.lower() == ".geo" else None
        gmsh, notes, saved = _start(), [], Path(folder) / "mesh.msh"
        files = {path, *(script.included if script else [])}
        for_files = _SECONDS_PER_BYTE * sum(file.stat().st_size for file in files)
        _allow(_DRAWING_SECONDS + for_files, _SHORTER)
        try:
            if script:
                gmsh.open(str(script.path))
            else:
                _import_solids(gmsh, path)
            if script and script.rest and GOES_ON in gmsh.parser.getNames():
                _prepare_to_mesh(gmsh, most_nodes, for_files)
                gmsh.merge(str(script.rest))
            if (dimension := gmsh.model.getDimension()) < 1:
                raise InputError("draws no curve, surface or volume.")
            scale *= gmsh.option.getNumber("Mesh.ScalingFactor")
            longest = scale * np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), 0).max()
            if cell_size is None and not script:
                cell_size = float(f"{longest / _CELLS_ACROSS:.2g}")
                notes.append(
                    f"is meshed with cells of {cell_size:g}. Set mesh.cell_size to choose."
                )
            if cell_size is not None:
                nodes = _measure(gmsh, dimension) * min(scale / cell_size, 1e50) ** dimension
                _check_size(cell_size, longest, nodes, most_nodes[dimension])
                _set_size(gmsh, cell_size / scale, follows_curves=not script)
            _number_the_unnamed(gmsh, dimension, keeps_all=not script)
            if not len(gmsh.model.mesh.getElementTypes(dimension)):
                _prepare_to_mesh(gmsh, most_nodes, for_files)
                gmsh.model.mesh.generate(dimension)
            anchors = anchors_of(gmsh, dimension) if constants else []
            _set(gmsh, MshFileVersion=4.1, Binary=1, SaveAll=0, Format=1)
            gmsh.write(str(saved))
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises no other kind.
                raise
            if not str(error):  # It has words for any failure but one to allocate.
                raise MemoryError from None
            words = (script.retold(str(error)) if script else str(error)).replace(folder, "")
            raise InputError(f"cannot be meshed. Gmsh says: {words[:300]}") from None
        finally:
            gmsh.finalize()
        source = parse_msh(read_bytes(saved, MOST_BYTES), Allowance(saved))
    source.names = {key: name.replace(BREAK, "") for key, name in source.names.items()}
    source.notes, source.anchors = source.notes + notes, anchors
    source.files = script.included if script else []
    return source


def anchor_places(
    path: Path, anchors: Sequence[Anchor], constants: Sequence[Mapping[str, float]]
) -> list[Reals | None]:
    """`places_of`, for a child process."""
    _allow(_DRAWING_SECONDS * len(constants), _SHORTER)
    gmsh = _start()
    try:
        return places_of(gmsh, path, anchors, constants)
    finally:
        gmsh.finalize()


def _allow(seconds: float, mend: str) -> None:
    allow(seconds, _LEAST_MEMORY + _MEMORY_PER_SECOND * seconds, mend)


def _prepare_to_mesh(gmsh: Any, most_nodes: dict[int, float], for_files: float) -> None:
    """Mesh the curves, which tells how fine the whole will be. Refuse that, or make room for it."""
    _allow(_DRAWING_SECONDS + for_files, _COARSER)
    dimension, nodes = gmsh.model.getDimension(), 0.0
    model = gmsh.model
    if model.getEntities(1):
        is_bare = not len(model.mesh.getElementTypes())
        if not len(model.mesh.getElementTypes(1)):
            model.mesh.clearHomologyRequests()  # They would fail on curves alone.
            model.mesh.generate(1)
        nodes = _foreseen_nodes(gmsh, dimension)
        if is_bare:  # Made in one go, the mesh is the one that Gmsh itself would save.
            model.mesh.clear()
    if nodes <= most_nodes.get(dimension, 0):
        _allow(_MESHING_SECONDS + for_files + _SECONDS_PER_NODE * nodes, _COARSER)
    elif nodes > _DOUBT * most_nodes[dimension]:
        raise InputError(
            f"has cells so small that it would get about {nodes:.2g} nodes, but the memory holds "
            f"{most_nodes[dimension]:.2g}. Raise its sizes, or set mesh.cell_size."
        )


def _foreseen_nodes(gmsh: Any, dimension: int) -> float:
    """If the cells were all as long as the longest on a curve."""
    mesh, longest, count = gmsh.model.mesh, 0.0, 0
    tags, points, _ = mesh.getNodes()
    order = np.argsort(tags)
    for kind in mesh.getElementTypes(1):
        elements, nodes = mesh.getElementsByType(kind)
        ends = order[np.searchsorted(tags, nodes.reshape(len(elements), -1)[:, :2], sorter=order)]
        lengths = np.linalg.norm(np.diff(points.reshape(-1, 3)[ends], axis=1), axis=2)
        longest, count = max(longest, lengths.max()), count + len(elements)
    return max(count, _measure(gmsh, dimension) / longest**dimension) if longest else 0.0


def _start() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"needs Gmsh, which cannot be loaded ({error}). Run `pip install gmsh`, and install "
            "any library named here; or mesh it yourself and give the .msh file."
        ) from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    return gmsh


def _set(gmsh: Any, **options: float) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def _import_solids(gmsh: Any, path: Path) -> None:
    """Cut the solids against each other, so that those that touch share their faces."""
    model = gmsh.model
    model.occ.importShapes(str(path), format=path.suffix.lower()[1:].replace("stp", "step"))
    model.occ.synchronize()
    dimension = model.getDimension()
    solids = model.getEntities(dimension)
    names = {
        entity: name
        for entity in solids + model.getEntities(max(dimension - 1, 0))
        if (name := model.getEntityName(*entity).split("/")[-1].strip())
        and not name.startswith(("Open CASCADE", "=>"))
        and name not in ("Shapes", "SOLID", "COMPOUND", "NONE")
    }
    entities = solids + [entity for entity in names if entity not in solids]
    pieces = [[entity] for entity in entities]
    if len(solids) > 1:
        pieces = model.occ.fragment(entities, [])[1]
        model.occ.synchronize()
        piece, count = Counter(p for own in pieces[: len(solids)] for p in own).most_common(1)[0]
        if count > 1:
            centre = model.occ.getCenterOfMass(*piece)
            raise InputError(
                f"has solids that overlap at {place(np.round(centre, 9))}. "
                "Cut one from the other, or fuse them."
            )
    groups: dict[tuple[int, str], list[int]] = {}
    for entity, own in zip(entities, pieces, strict=True):
        if entity in names:
            groups.setdefault((entity[0], names[entity]), []).extend(tag for _, tag in own)
    for (of, name), tags in groups.items():
        model.addPhysicalGroup(of, tags, name=name)


def _measure(gmsh: Any, dimension: int) -> float:
    """The volume, area or length. Of a body that is not OpenCASCADE's, a share of its box."""
    if solids := gmsh.model.occ.getEntities(dimension):
        return sum(abs(gmsh.model.occ.getMass(*solid)) for solid in solids)
    box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    return math.prod(sorted(np.ptp(box, axis=0))[-dimension:]) / dimension**2


def _check_size(cell_size: float, longest: float, nodes: float, most_nodes: float) -> None:
    units = "It is a length after mesh.scale is applied."
    if cell_size > 1.001 * longest:
        raise InputError(
            f"is {longest:.4g} across, less than mesh.cell_size = {cell_size:g}. {units}"
        )
    if nodes > most_nodes:
        raise InputError(
            f"is {longest:.4g} across, so mesh.cell_size = {cell_size:g} gives about {nodes:.2g} "
            f"nodes, but the memory holds {most_nodes:.2g}. Raise it. {units}"
        )


def _set_size(gmsh: Any, size: float, *, follows_curves: bool) -> None:
    if any("Discrete" not in gmsh.model.getType(*entity) for entity in gmsh.model.getEntities(1)):
        gmsh.model.mesh.clear()
    # Sizes at the points would cap the size. Replacing them also overrides Gmsh's own default.
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    _set(gmsh, MeshSizeMax=size, MeshSizeMin=0, MeshSizeFactor=1, MeshSizeFromPoints=1)
    if follows_curves:
        _set(gmsh, MeshSizeFromCurvature=_CELLS_ROUND_A_CIRCLE, MeshSizeMin=size / 5)


def _number_the_unnamed(gmsh: Any, dimension: int, *, keeps_all: bool) -> None:
    """Each gets Gmsh's own number for it, unless a group has that already.

    As when Gmsh saves a mesh, a script that puts some bodies in groups leaves the others out.
    """
    model = gmsh.model
    bodies = model.getEntities(dimension)
    if not keeps_all:
        bodies = [body for body in bodies if len(model.getPhysicalGroupsForEntity(*body))] or bodies
    faces = sorted({(of, abs(tag)) for of, tag in model.getBoundary(bodies, False, False)})
    for of, entities in ((dimension, bodies), (dimension - 1, faces)):
        taken = {number for _, number in model.getPhysicalGroups(of)}
        spare = max([0, *taken, *(tag for _, tag in entities)])
        for _, tag in [e for e in entities if not len(model.getPhysicalGroupsForEntity(*e))]:
            spare += tag in taken
            model.addPhysicalGroup(of, [tag], spare if tag in taken else tag)
