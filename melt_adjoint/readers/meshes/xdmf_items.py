"""Read the arrays of an XDMF file: from its own text, from HDF5 or from a binary file."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from .allowance import EXPORT, Allowance

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u", "short": "i"}
_WIDTHS = {"char": 1, "uchar": 1, "short": 2}
_ORDERS: dict[str, Any] = {"Big": ">", "Little": "<"}


class Document:
    """An XDMF file. ``files`` are the others that have been read for it."""

    def __init__(self, path: Path) -> None:
        self.allowance = Allowance(path)
        self.root = ElementTree.parse(path).getroot()
        self.files: list[Path] = []
        self._folder = path.parent

    def find(self, xpath: str) -> Element:
        found = self.root.find("./" + xpath.strip().removeprefix("/Xdmf/"))
        if found is None:
            raise InputError(f"refers to {xpath.strip()[:100]}, which it lacks. {EXPORT}")
        return found

    def resolved(self, element: Element) -> Element:
        """What an element refers to, or else itself."""
        reference = element.get("Reference")
        if reference is None:
            return element
        return self.resolved(self.find(element.text or "" if reference == "XML" else reference))

    def arrays(self, element: Element) -> list[Any]:
        return [self._array(self.resolved(item)) for item in element.findall("DataItem")]

    def is_whole(self, element: Element) -> bool:
        """Whether its first array is said to hold whole numbers."""
        items = [self.resolved(item) for item in element.findall("DataItem")]
        if items and _item_type(items[0]) == "hyperslab":
            items = [self.resolved(items[0].findall("DataItem")[-1])]
        return bool(items) and _number_type(items[0]).kind in "iu"

    def _array(self, item: Element, part: tuple[slice, ...] = ()) -> Any:
        kind, text = _item_type(item), (item.text or "").strip()
        if kind == "hyperslab":
            selection, whole = map(self.resolved, item.findall("DataItem"))
            return self._array(whole, _slices(*self._array(selection).reshape(3, -1)))[part]
        if kind != "uniform":
            raise InputError(f"has data of type {kind[:20]}, which is not supported. {EXPORT}")
        form = item.get("Format", "XML").upper()
        if form.startswith("HDF"):
            return self._from_hdf5(text, part)
        shape, numbers = [*map(int, item.get("Dimensions", "-1").split())], _number_type(item)
        if form == "BINARY":
            numbers = numbers.newbyteorder(_ORDERS.get(item.get("Endian", ""), "="))
            file, start = self._file(text), int(item.get("Seek", 0))
            self.allowance.spend(8 * abs(math.prod(shape)))
            return np.fromfile(file, numbers, math.prod(shape), offset=start).reshape(shape)[part]
        self.allowance.spend(4 * len(text))
        values = np.array(text.split(), float).reshape(shape)[part]
        return values if numbers.kind == "f" else whole_numbers(values)

    def _from_hdf5(self, address: str, part: tuple[slice, ...]) -> Any:
        import h5py

        address, _, selection = address.partition("|")
        name, _, inner = address.rpartition(":")
        with h5py.File(self._file(name), "r") as file:
            if inner not in file:
                raise InputError(f"keeps its data at {inner} in {name}, which lacks it. {EXPORT}")
            if not selection:
                return self.allowance.unpack(file[inner], part)
            rows = [[*map(int, row.split())] for row in selection.split(":")]
            return self.allowance.unpack(file[inner], _slices(*rows[:3]))[part]

    def _file(self, name: str) -> Path:
        file = (self._folder / name.strip().replace("\\", "/")).absolute()
        if not file.is_file():
            raise InputError(f"keeps its data in {file}, which does not exist. Copy that file too.")
        if self.allowance.admit(file):
            self.files.append(file)
        return file


def whole_numbers(values: Any) -> Any:
    if values.dtype.kind == "f" and not ((np.abs(values) < 2**53) & (values % 1 == 0)).all():
        raise ValueError("a number is not whole")
    return values.astype(np.int64)


def _item_type(item: Element) -> str:
    return item.get("ItemType", item.get("Type", "Uniform")).lower()


def _number_type(item: Element) -> np.dtype:
    name = item.get("DataType", item.get("NumberType", "Float")).lower()
    return np.dtype(f"{_KINDS.get(name, 'f')}{_WIDTHS.get(name, item.get('Precision', 4))}")


def _slices(starts: Any, strides: Any, counts: Any) -> tuple[slice, ...]:
    return tuple(
        slice(int(start), int(start + stride * count), int(stride))
        for start, stride, count in zip(starts, strides, counts, strict=True)
    )
