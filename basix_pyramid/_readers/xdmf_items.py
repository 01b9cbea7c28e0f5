"""The XML of an XDMF file, with its includes and references followed, and the arrays it names."""

import contextlib
import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np
import numpy.typing as npt

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import hdf5, text
from basix_pyramid._readers.includes import Includes

_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
#: A chain of more references than this is a loop.
_MAX_DEPTH = 20


def setting(element: Element, *names: str, default: str = "") -> str:
    """Return the first of some attributes that an element has. Their case does not matter."""
    given = {key.lower(): value.strip() for key, value in element.attrib.items()}
    return next((given[name.lower()] for name in names if name.lower() in given), default)


class Document:
    """An XDMF file, and the files that it names.

    Attributes:
        root: The element Xdmf.
    """

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        self._includes = Includes(path)
        self._stack = stack
        self._files: dict[Path, h5py.File] = {}
        self.root = self._parse(path)

    def _parse(self, path: Path) -> Element:
        root = text.parse_xml(path)
        for parent in list(root.iter()):
            if any(child.tag.endswith("}include") for child in parent):
                parent[:] = [element for child in parent for element in self._expanded(child, root)]
        return root

    def _expanded(self, element: Element, root: Element) -> list[Element]:
        if not element.tag.endswith("}include"):
            return [element]
        if element.get("href"):
            with self._includes.entering(element.attrib["href"]) as path:
                root = self._parse(path)
        pointer = element.get("xpointer")
        return _select(root, pointer) if pointer else [root]

    def find(self, path: str) -> Element:
        """Return the first element of an XPath."""
        return _select(self.root, path.strip())[0]

    def array(self, item: Element, depth: int = 0) -> np.ndarray:
        """Return the values of a DataItem, in the shape that it gives."""
        if depth > _MAX_DEPTH:
            raise MeshError("the references of a DataItem make a loop")
        if reference := setting(item, "Reference"):
            path = item.text or "" if reference.upper() == "XML" else reference
            return self.array(self.find(path), depth + 1)
        kind = setting(item, "ItemType", "Type", default="Uniform")
        shape = [int(size) for size in setting(item, "Dimensions").split()]
        if kind.lower() == "hyperslab":
            selection, source = (self.array(child, depth + 1) for child in item.findall("DataItem"))
            values = _slab(source, selection)
        elif kind.lower() != "uniform":
            raise MeshError(f"a DataItem of type {kind} is not supported")
        else:
            values = self._stored(item, shape)
        if shape and math.prod(shape) != values.size:
            if setting(item, "Format").upper() == "HDF":  # The dataset knows better.
                return values
            raise MeshError(
                f"the file is damaged: a DataItem claims {math.prod(shape)} values, "
                f"but has {values.size}"
            )
        return values.reshape(shape or values.shape)

    def _stored(self, item: Element, shape: list[int]) -> np.ndarray:
        content = (item.text or "").strip()
        container = setting(item, "Format", default="XML").upper()
        number_type = setting(item, "NumberType", "DataType", default="Float").lower()
        code = _NUMBER_TYPES.get(number_type, "f")
        if container == "XML":
            data = content.encode()
            try:
                return text.Span(data, 0, len(data)).numbers(float if code == "f" else int)
            except MeshError:
                raise MeshError(f"a DataItem has something that is no {number_type}") from None
        if container == "BINARY":
            order = ">" if setting(item, "Endian").lower() == "big" else "<"
            size = "1" if number_type.endswith("char") else setting(item, "Precision", default="4")
            dtype = np.dtype(order + code + size)
            data = self._includes.find(content).read_bytes()[
                int(setting(item, "Seek", default="0")) :
            ]
            return np.frombuffer(data, dtype, min(math.prod(shape), len(data) // dtype.itemsize))
        if container != "HDF":
            raise MeshError(f"a DataItem in the format {container} is not supported")
        content, _, slab = content.partition("|")
        name, _, dataset = content.rpartition(":")
        path = self._includes.find(name)
        if path not in self._files:
            file = hdf5.opened(path, f"the data, {name}", self._includes)
            self._files[path] = self._stack.enter_context(file)
        if not isinstance(found := self._files[path].get(dataset), h5py.Dataset):
            raise MeshError(f"{name} has no dataset {dataset}")
        if not slab:
            return found[()]
        return _slab(found, [row.split() for row in slab.split(":")[:3]])


def _slab(source: np.ndarray | h5py.Dataset, selection: npt.ArrayLike) -> np.ndarray:
    """Return a part of an array, given the start, the stride and the count along each axis."""
    starts, strides, counts = np.reshape(selection, (3, -1)).astype(int)
    return source[*map(slice, starts, starts + strides * counts, strides, strict=True)]


def _select(root: Element, pointer: str) -> list[Element]:
    """Return the elements of an XPointer or an XPath, in the forms that XDMF's writers use."""
    if positions := re.fullmatch(r"element\(/1((?:/\d+)*)\)", pointer):
        for position in positions[1].split("/")[1:]:
            root = root[int(position) - 1]
        return [root]
    path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip(), flags=re.DOTALL)
    path, _, choice = path.partition("[self::")
    tags = re.findall(r"\w+(?=\s+or\b|\s*\])", choice)
    top = Element("")
    top.append(root)
    try:
        found = top.findall(f".{path}" if path.startswith("/") else path)
    except SyntaxError, TypeError:
        raise MeshError(f"the pointer {pointer} is not supported") from None
    if not (found := [element for element in found if not tags or element.tag in tags]):
        raise MeshError(f"the pointer {pointer} leads nowhere")
    return found
