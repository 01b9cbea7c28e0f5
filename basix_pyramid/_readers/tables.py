"""What many formats need done to their tables of numbers."""

import array
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import numpy.typing as npt

from basix_pyramid._errors import MeshError
from basix_pyramid._readers.shapes import CORNERS
from basix_pyramid._types import Floats, Ints


class Labels:
    """Turns the numbers that a file gives to nodes or elements into indices, whatever their gaps.

    Where a label occurs twice, the later one counts.
    """

    def __init__(self, labels: npt.ArrayLike, noun: str) -> None:
        self.labels = np.asarray(labels, np.int64)
        self._noun = noun
        count = len(self.labels)
        self._table = None
        if 0 <= self.labels.min(initial=0) <= self.labels.max(initial=0) <= 8 * count:
            self._table = np.full(self.labels.max(initial=0) + 3, -1)
            self._table[self.labels + 1] = np.arange(count)
        else:
            self._order = np.argsort(self.labels, kind="stable")
            self._sorted = self.labels[self._order]

    def find(self, labels: npt.ArrayLike) -> Ints:
        """Return the index of each label, or -1."""
        wanted = np.asarray(labels, np.int64)
        if self._table is not None:
            return self._table.take(wanted + 1, mode="clip")
        at = np.searchsorted(self._sorted, wanted, side="right") - 1
        return np.where(self._sorted[at] == wanted, self._order[at], -1)

    def indices(self, labels: npt.ArrayLike, owner: str) -> Ints:
        """Return the index of each label. The owner is what refers to them, for the message."""
        found = self.find(labels)
        if found.min(initial=0) < 0:
            label = np.asarray(labels)[found < 0][0]
            raise MeshError(f"{owner} refers to {self._noun} {label:.0f}, which does not exist")
        return found


def node_labels(labels: npt.ArrayLike, x: Floats) -> Labels:
    """Return the labels of nodes, which must not stand for two points."""
    nodes = Labels(labels, "node")
    last = nodes.find(nodes.labels)
    repeated = np.flatnonzero(last != np.arange(len(last)))
    if len(moved := repeated[(x[repeated] != x[last[repeated]]).any(axis=1)]):
        raise MeshError(f"node {nodes.labels[moved[0]]} is defined twice, at different points")
    return nodes


class ElementList:
    """Elements that a file lists one by one, with their kinds in any order.

    Attributes:
        labels: The label of each element, also of those that are left out.
    """

    def __init__(self) -> None:
        self.labels = array.array("q")
        self._kinds: dict[tuple[str, int], tuple[array.array[int], array.array[int]]] = {}

    def append(self, label: int, shape: str | None, nodes: Sequence[int] = ()) -> None:
        """Note an element, by the labels of its nodes. One without a shape is left out."""
        if shape is not None:
            if (key := (shape, len(nodes))) not in self._kinds:
                self._kinds[key] = array.array("q"), array.array("q")
            positions, table = self._kinds[key]
            positions.append(len(self.labels))
            table.extend(nodes)
        self.labels.append(label)

    def tables(self) -> Iterator[tuple[str, Ints, Ints]]:
        """Yield each kind's shape, the labels of its nodes, and its positions in the list."""
        for (shape, count), (positions, table) in self._kinds.items():
            yield shape, np.reshape(table, (-1, count)), np.asarray(positions)


def record_starts(flat: Ints, sizes: Mapping[int, int] | int, what: str) -> Ints:
    """Find the records of an array, each of which starts with a number that tells its length.

    Args:
        flat: The array.
        sizes: The length of a record by its first number, or what to add to that number.
        what: What the records are, for the message.
    """
    numbers = memoryview(np.ascontiguousarray(flat, np.int64)).cast("B").cast("q")
    starts = array.array("q")
    at = 0
    while at < len(numbers):
        starts.append(at)
        first = numbers[at]
        size = first + sizes if isinstance(sizes, int) else sizes.get(first, 0)
        if size <= 0:
            raise MeshError(f"{what} has an entry of type {first}, which is not supported")
        at += size
    if at > len(numbers):
        raise MeshError(f"{what} is cut short: its last entry is not complete")
    return np.asarray(starts)


def runs(flat: np.ndarray, starts: Ints, length: int) -> np.ndarray:
    """Return the runs of an array that have one length, as rows."""
    if not len(starts):
        return flat[:0].reshape(0, length)
    if not 0 <= starts.min() <= starts.max() <= len(flat) - length:
        raise MeshError("the file is damaged: its elements have more nodes than it lists")
    return np.lib.stride_tricks.sliding_window_view(flat, length)[starts]


def lattice_elements(nodes: Ints) -> tuple[str, Ints]:
    """Return the shape and the elements of a structured block of node numbers.

    Axes with a single node are left out. The last axis varies fastest.
    """
    lattice = nodes.reshape([size for size in nodes.shape if size != 1])
    shape = ("point", "interval", "quadrilateral", "hexahedron")[lattice.ndim]
    columns = []
    for corner in CORNERS[shape]:
        offsets = corner[: lattice.ndim][::-1]
        window = tuple(slice(o, n - 1 + o) for o, n in zip(offsets, lattice.shape, strict=True))
        columns.append(np.ravel(lattice[window]))
    return shape, np.column_stack(columns)


def from_cylindrical(coordinates: Floats) -> Floats:
    """Turn rows of a radius, an angle in degrees and a height into x, y and z."""
    r, angle, z = coordinates.T
    return np.column_stack([r * np.cos(np.radians(angle)), r * np.sin(np.radians(angle)), z])


def from_spherical(r: Floats, azimuth: Floats, polar: Floats) -> Floats:
    """Turn a radius, and the degrees around the z axis and down from it, into x, y and z."""
    across = r * np.sin(np.radians(polar))
    return from_cylindrical(np.column_stack([across, azimuth, r * np.cos(np.radians(polar))]))


def frame(first: Floats, in_plane: Floats) -> Floats:
    """Return three orthonormal rows: along a vector, towards another, and normal to both."""
    normal = np.cross(first, in_plane)
    if not np.linalg.norm(normal) > 1e-12 * np.linalg.norm(first) * np.linalg.norm(in_plane):
        raise MeshError("the three points of a coordinate system lie on one line")
    axes = np.array([first, np.cross(normal, first), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
