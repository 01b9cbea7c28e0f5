"""The tree of nodes of a CGNS file, in either of its containers: HDF5 or ADF."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import hdf5, text
from basix_pyramid._readers.includes import Includes

#: A chain of more links than this is a loop.
_MAX_LINKS = 20


class Node:
    """A node of the tree.

    Attributes:
        name: The node's name, which is the user's.
        label: The node's type in the standard, such as "Zone_t".
        path: The file that has the node.
    """

    def __init__(self, name: str, label: str, files: _Files, path: Path) -> None:
        self.path = path
        self.name = name
        self.label = label
        self._files = files

    def data(self) -> np.ndarray:
        """Return its array. The axes are reversed, since CGNS has Fortran's order."""
        raise NotImplementedError

    def link(self) -> tuple[str, str] | None:
        """Return the file, or "", and the path of the node that this one stands for, if any."""
        raise NotImplementedError

    def stored_children(self) -> list[Node]:
        """Return its children as they are stored, links included."""
        raise NotImplementedError

    def text(self) -> str:
        """Return its data as a string."""
        return text.padded_name(self.data())

    def children(self, label: str) -> list[Node]:
        """Return its children of a type, in the order in which they were made."""
        return [child for child in self._children if child.label == label]

    def get(self, name: str) -> Node | None:
        """Return its child of a name, if it has one."""
        return next((child for child in self._children if child.name == name), None)

    def __getitem__(self, name: str) -> Node:
        if (child := self.get(name)) is None:
            raise MeshError(f"the file is damaged: {self.name} has no {name}")
        return child

    @functools.cached_property
    def _children(self) -> list[Node]:
        followed = (self._files.follow(child, self) for child in self.stored_children())
        return [child for child in followed if child is not None]


class _Files:
    """A file, and those that it has links to.

    Attributes:
        broken_links: The links that lead nowhere, each with the reason.
    """

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        self.broken_links: list[str] = []
        self._includes = Includes(path)
        self._stack = stack
        self._roots: dict[Path, Node] = {}

    def root(self, path: Path) -> Node:
        if path not in self._roots:
            with path.open("rb") as file:
                is_adf = b"ADF Database Version" in file.read(32)
            if is_adf:
                adf = _Adf(path.read_bytes())
                self._roots[path] = _AdfNode(adf, adf.pointer(_ROOT_POINTER), self, path)
            else:
                opening = hdf5.opened(path, "CGNS, which is ADF or HDF5", self._includes, " link")
                self._roots[path] = _Hdf5Node(self._stack.enter_context(opening), self, path)
        return self._roots[path]

    def follow(self, node: Node, parent: Node, depth: int = 0) -> Node | None:
        """Return the node that a link stands for, under the link's name, or any other as it is."""
        if (link := node.link()) is None:
            return node
        if depth > _MAX_LINKS:
            raise MeshError(f"the link {node.name} is part of a loop")
        try:
            target = self.root(self._includes.find(link[0]) if link[0] else node.path)
        except MeshError as error:  # It may be a solution, which the mesh can do without.
            self.broken_links.append(f"{parent.name}/{node.name} ({error})")
            return None
        for name in filter(None, link[1].split("/")):
            found = next((c for c in target.stored_children() if c.name == name), None)
            if found is None or (found := self.follow(found, target, depth + 1)) is None:
                self.broken_links.append(f"{parent.name}/{node.name} (there is no {link[1]})")
                return None
            target = found
        target.name = node.name
        return target


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tuple[Node, list[str]]]:
    """Give the root of a file, and the list that will have its broken links."""
    with contextlib.ExitStack() as stack:
        files = _Files(path, stack)
        yield files.root(path), files.broken_links


class _Hdf5Node(Node):
    """A group, whose array is the dataset " data"."""

    def __init__(self, group: h5py.Group, files: _Files, path: Path) -> None:
        name, label = (text.padded_name(group.attrs.get(key, b"")) for key in ("name", "label"))
        super().__init__(name, label, files, path)
        self._group = group

    def data(self) -> np.ndarray:
        stored = self._group.get(" data")
        return np.zeros(0, int) if stored is None else stored[()]

    def link(self) -> tuple[str, str] | None:
        if " path" not in self._group:
            return None
        file = self._group[" file"][()] if " file" in self._group else b""
        return text.padded_name(file), text.padded_name(self._group[" path"][()])

    def stored_children(self) -> list[Node]:
        items = (self._group[name] for name in self._group if not name.startswith(" "))
        return [
            _Hdf5Node(item, self._files, self.path)
            for item in items
            if isinstance(item, h5py.Group)
        ]


# ADF, from the layout in its user's guide. Records are framed by tags of four letters.

_ROOT_POINTER = 134
_BLOCK_BYTES = 4096
_POINTER_BYTES = 12
_ADF_TYPES = {"I4": "i4", "I8": "i8", "U4": "u4", "U8": "u8", "R4": "f4", "R8": "f8"}
_ADF_TYPES |= {"C1": "u1", "B1": "u1", "LK": "u1"}


class _Adf:
    """The bytes of an ADF file. Version A has its pointers and sizes as hexadecimal text."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._is_old = data[25:26] == b"A"
        self.order = {b"B": ">", b"L": "<", b"N": "="}.get(self.read(100, 1), "")
        if not self.order:
            raise MeshError("ADF files with Cray's numbers are not supported")

    def read(self, at: int, count: int, tag: bytes = b"") -> bytes:
        """Return some bytes, which must be there, and must start with a tag."""
        data = self._data[at : at + count]
        if len(data) != count or not data.startswith(tag):
            raise MeshError("the ADF file is damaged or cut short")
        return data

    def hexadecimal(self, at: int, count: int) -> int:
        try:
            return int(self.read(at, count), 16)
        except ValueError:
            raise MeshError("the ADF file is damaged or cut short") from None

    def number(self, at: int, count: int) -> int:
        if self._is_old:
            return self.hexadecimal(at, count)
        return int(np.frombuffer(self.read(at, count), f"{self.order}u{count}")[0])

    def pointer(self, at: int) -> int:
        """Return the position that a block and an offset point to."""
        return self.number(at, 8) * _BLOCK_BYTES + self.number(at + 8, 4)

    def record(self, at: int, tag: bytes) -> tuple[int, int]:
        """Return the start and the end of the contents of a table, or of a chunk of data."""
        self.read(at, 4, tag)
        return at + 4 + _POINTER_BYTES, self.pointer(at + 4)


class _AdfNode(Node):
    """A header of 246 bytes, with pointers to a table of children and to chunks of data."""

    def __init__(self, adf: _Adf, at: int, files: _Files, path: Path) -> None:
        header = adf.read(at, 246, b"NoDe")
        super().__init__(
            text.padded_name(header[4:36]), text.padded_name(header[36:68]), files, path
        )
        self._adf = adf
        self._at = at
        self._type = text.padded_name(header[96:128]).upper()

    def data(self) -> np.ndarray:
        adf = self._adf
        count = adf.hexadecimal(self._at + 226, 4)
        if self._type not in _ADF_TYPES or not count:
            return np.zeros(0, int)
        dims = range(adf.hexadecimal(self._at + 128, 2))
        shape = [adf.number(self._at + 130 + 8 * i, 8) for i in dims][::-1]
        chunks = [adf.pointer(self._at + 230)]
        if count > 1:
            table, _ = adf.record(chunks[0], b"DCtb")
            chunks = [adf.pointer(table + 2 * _POINTER_BYTES * i) for i in range(count)]
        bounds = [adf.record(at, b"DaTa") for at in chunks]
        stored = b"".join(adf.read(start, end - start) for start, end in bounds)
        dtype = np.dtype(adf.order + _ADF_TYPES[self._type])
        if math.prod(shape) * dtype.itemsize > len(stored):
            raise MeshError(f"the ADF file is damaged: {self.name} has too few values")
        values = np.frombuffer(stored, dtype, math.prod(shape))
        return values.astype(dtype.newbyteorder("="), copy=False).reshape(shape)

    def link(self) -> tuple[str, str] | None:
        if self._type != "LK":
            return None
        file, _, path = self.text().rpartition(">")
        return file, path

    def stored_children(self) -> list[Node]:
        adf = self._adf
        count = adf.hexadecimal(self._at + 68, 8)
        table = adf.record(adf.pointer(self._at + 84), b"SNTb")[0] if count else 0
        pointers = (adf.pointer(table + 32 + (32 + _POINTER_BYTES) * i) for i in range(count))
        return [_AdfNode(adf, at, self._files, self.path) for at in pointers]
