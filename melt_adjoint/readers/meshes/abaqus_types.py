"""The shapes of Abaqus's and CalculiX's elements, and the labels of their faces."""

import re

from ...errors import InputError
from .source import FACES

_SOLID = re.compile(r"(?:(?:D?C|DCC|AC|F|EC|Q)3D|SC|CSS)(\d+)")
_PLANE = re.compile(r"(?:CPS|CPEG?|CG?AX|(?:DCC?|AC)(?:2D|AX))(\d)")
_SHELL = re.compile(r"(?:D?S|STRI|(?:M|R|SFM)3D)(\d)")
_LINE = re.compile(r"T[23]D|B[23]|DCC?1D|R2D|RAX|D?SAX")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism"}
_SOLIDS |= {15: "prism", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_FLATS = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
# Where S1, S2, ... are among the `FACES`, if the orders differ.
_FACE_ORDER = {
    "tetrahedron": [3, 0, 1, 2],
    "pyramid": [4, 0, 1, 2, 3],
    "prism": [3, 4, 0, 1, 2],
    "hexahedron": [4, 5, 0, 1, 2, 3],
}


def shape_of(kind: str, first_count: int = 2) -> tuple[str, int]:
    """The shape of a type of element, or "" if it is not known, and its number of nodes."""
    if _LINE.match(kind):
        return "line", max(first_count, 2)
    for pattern, shapes in ((_SOLID, _SOLIDS), (_PLANE, _FLATS), (_SHELL, _FLATS)):
        if found := pattern.match(kind[:20]):
            return shapes.get(int(found[1]), ""), int(found[1])
    return "", 0


def faces_of(kind: str, label: str, surface: str) -> list[int]:
    """Which of the `FACES` a surface's label means. None of them stands for the element itself.

    A shell's edges are E1, E2, ... in Abaqus. CalculiX has S3, S4, ..., after the two faces.
    """
    shape, is_shell = shape_of(kind)[0], bool(_SHELL.match(kind))
    order = list(_FACE_ORDER.get(shape, range(len(FACES[shape]))))
    if label in ("SPOS", "SNEG", "SP", "SN") or (is_shell and label in ("", "S1", "S2")):
        return []
    if not label:
        return order
    if found := re.fullmatch(r"([SE])([1-9])", label):
        place = int(found[2]) - (3 if is_shell and found[1] == "S" else 1)
        if place < len(order):
            return [order[place]]
    raise InputError(
        f"has a surface '{surface}' on face {label[:20]}, which no {shape} has. Export the mesh "
        "again."
    )
