"""Cells that lie in the cells of a mesh, and the one way in which they are divided further."""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import basix
import numpy as np
import numpy.typing as npt
from basix import CellType

from basix_pyramid._arrays import fingerprints
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import (
    CELLS,
    affine_vertices,
    num_vertices,
    padded_sub_entities,
    sub_entities,
)
from basix_pyramid.mesh._building.serial import SerialMesh

_CELL_WITH = {num_vertices(cell): cell for cell in CELLS}


class Children(NamedTuple):
    """Cells of one type. However often they have been divided, their parent is a cell of the mesh.

    Attributes:
        parents: The number of that cell.
        labels: Any number, which is handed down.
        ids: A key for each corner, which all cells at that vertex agree on.
        supports: A bit for each of the parent's vertices that a corner is a mean of.
        X: The corners in the parent's reference cell.
        x: The corners in space, if the parent were straight.
        values: Any numbers at the corners, with shape (cells, corners, n). New corners get their
            linear interpolant.
    """

    parents: Ints
    labels: Ints
    ids: Ints
    supports: npt.NDArray[np.uint8]
    X: Floats
    x: Floats
    values: Floats

    @property
    def cell(self) -> CellType:
        return _CELL_WITH[self.ids.shape[1]]

    @property
    def size(self) -> int:
        return len(self.ids)

    def part(self, rows: Ints | Bools) -> Children:
        """Return some of the cells."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Children._make(array.take(rows, axis=0) for array in self)

    def turned(self, orders: Ints) -> Children:
        """Return the cells with their corners in some orders."""
        rows = np.arange(self.size)[:, None]
        return Children._make([*self[:2], *(array[rows, orders] for array in self[2:])])

    def child(self, corners: str, ratio: float = 0.5) -> Children:
        """Return one child of each cell, given its corners in Basix's order, apart by spaces.

        `013` is the mean of the corners 0, 1 and 3. `0>1` is `ratio` of the way from 0 to 1.
        """
        counts, weights = _weights(self.cell, corners, ratio)
        mixed = np.count_nonzero(counts, axis=1) > 1
        ids = self.ids @ counts.T
        ids[:, mixed] = fingerprints(ids[:, mixed])
        supports = np.bitwise_or.reduce(self.supports[:, None] * (counts > 0), axis=2)
        fields = (weights @ field for field in (self.X, self.x, self.values))
        return Children(*self[:2], ids, supports, *fields)

    def keys(self, dim: int) -> Ints:
        """Return a key for each edge or face of each cell, which its other cells agree on."""
        return self.ids @ _incidence(self.cell, dim).T

    def masks(self, dim: int) -> npt.NDArray[np.uint8]:
        """Return the union of the supports of the corners of each entity of a dimension."""
        return np.bitwise_or.reduce(self.supports[:, padded_sub_entities(self.cell, dim)], axis=2)

    def holders(self, dim: int, prints: Ints) -> Ints:
        """Return a key for the parent's vertices that span each entity, from `corner_prints`."""
        bits = np.unpackbits(self.masks(dim)[:, :, None], axis=2, bitorder="little")
        return np.einsum("cev,cv->ce", bits, prints[self.parents])


def corner_prints(tables: Iterable[Ints]) -> Ints:
    """Return the fingerprints of each cell's corners, in rows of eight."""
    return np.vstack([np.pad(fingerprints(v), ((0, 0), (0, 8 - v.shape[1]))) for v in tables])


#: All cells of a refined mesh, by type, in the order of `CELLS`.
type Family = dict[CellType, Children]


def undivided(mesh: SerialMesh) -> Family:
    """Return the cells of a mesh as their own children."""
    family = {}
    for (cell, vertices), start in zip(mesh.vertices.items(), mesh.offsets.values(), strict=True):
        numbers = start + np.arange(len(vertices))
        bits = (1 << np.arange(vertices.shape[1])).astype(np.uint8)
        X = np.broadcast_to(basix.geometry(cell), (*vertices.shape, 3))
        supports = np.broadcast_to(bits, vertices.shape)
        ids = fingerprints(mesh.identified(vertices))
        values = np.zeros((*vertices.shape, 0))
        family[cell] = Children(numbers, numbers, ids, supports, X, mesh.x[vertices], values)
    return family


def relabel_by_index(family: Family) -> Family:
    """Return the cells of `family`, each labelled with its index among all of them."""
    starts = np.cumsum([0, *(children.size for children in family.values())])
    return {
        cell: children._replace(labels=start + np.arange(children.size))
        for (cell, children), start in zip(family.items(), starts, strict=False)
    }


def joined(parts: Iterable[Children]) -> Family:
    """Put cells of any types together."""
    listed = [part for part in parts if part.size]
    by_type = {cell: [part for part in listed if part.cell == cell] for cell in CELLS}
    return {
        cell: Children(*map(np.concatenate, zip(*own, strict=True))) if own[1:] else own[0]
        for cell, own in by_type.items()
        if own
    }


class Marks:
    """Numbers on some vertices, edges and faces of a mesh, which children can look up.

    Args:
        mesh: The mesh.
        entities: Pairs of rows of vertices, in which a triangle may repeat one, and their numbers.
    """

    def __init__(self, mesh: SerialMesh, entities: Iterable[tuple[Ints, Floats | float]]) -> None:
        self._prints = corner_prints(map(mesh.identified, mesh.vertices.values()))
        keys: list[Ints] = [np.zeros(1, np.uint64)]
        values: list[Floats] = [np.zeros(1)]
        for rows, own in entities:
            ordered = np.sort(mesh.identified(rows), axis=1)
            prints = fingerprints(ordered) * (np.diff(ordered, axis=1, prepend=-1) > 0)
            subsets = np.array([*itertools.product((0, 1), repeat=rows.shape[1])], np.uint64)
            keys.append((prints @ subsets[1:].T).ravel())
            values.append(np.broadcast_to(own, len(rows)).repeat(len(subsets) - 1))
        self._keys, places = np.unique(np.concatenate(keys), return_inverse=True)
        self._values = np.zeros(len(self._keys))
        np.maximum.at(self._values, places, np.concatenate(values))

    def on(self, children: Children, dim: int) -> Floats:
        """Return the greatest number of the marked entities that hold each of the children's."""
        keys = children.holders(dim, self._prints)
        places = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        return self._values[places] * (self._keys[places] == keys)


@functools.cache
def symmetries(cell: CellType, sign: int = 1) -> Ints:
    """Return the orders of corners that rotate a cell into itself, or with -1 that mirror it."""
    points = basix.geometry(cell)
    images = points[np.array([*itertools.permutations(range(len(points)), 4)])]
    axes = images[:, 1:] - images[:, :1]
    hits = ((images[:, :1] + points @ axes)[:, :, None] == points).all(axis=3)
    return hits[hits.any(axis=2).all(axis=1) & (sign * np.linalg.det(axes) > 0)].argmax(axis=2)


@functools.cache
def _weights(cell: CellType, corners: str, ratio: float) -> tuple[Ints, Floats]:
    """Return whole numbers that tell each corner of a child from all others, and its weights."""
    counts = np.zeros((len(corners.split()), num_vertices(cell)), np.uint64)
    weights = np.zeros(counts.shape)
    for row, word in enumerate(corners.split()):
        ends = [int(digit) for digit in word.replace(">", "")]
        counts[row, ends] = (2, 1) if ">" in word else 1
        weights[row, ends] = (1 - ratio, ratio) if ">" in word else 1 / len(ends)
    shape = _CELL_WITH[len(counts)]
    origin, *tips = (weights @ basix.geometry(cell))[affine_vertices(shape)]
    order = symmetries(shape, -1)[0] if np.linalg.det(tips - origin) < 0 else slice(None)
    return counts[order], weights[order]


@functools.cache
def _incidence(cell: CellType, dim: int) -> Ints:
    corners = range(num_vertices(cell))
    return np.array([np.isin(corners, own) for own in sub_entities(cell, dim)], np.uint64)
