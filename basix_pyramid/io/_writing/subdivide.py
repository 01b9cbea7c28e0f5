"""Cutting a reference cell into small straight cells, on which a viewer interpolates linearly."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from basix import CellType

from basix_pyramid._types import Floats, Ints

type _Point = tuple[int, ...]

#: For tetrahedra, pyramids and hexahedra in VTK's order, by their number of corners: the three
#: that make a right-handed frame at the first, and the order of the mirror image.
_FRAME = {4: [1, 2, 3], 5: [1, 3, 4], 8: [1, 3, 4]}
MIRROR = {4: [0, 2, 1, 3], 5: [0, 3, 2, 1, 4], 8: [0, 3, 2, 1, 4, 7, 6, 5]}
_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))


@functools.lru_cache(maxsize=32)
def subdivision(cell: CellType, n: int) -> tuple[Floats, list[Ints]]:
    """Return the lattice with n steps an edge, and one table for each shape of small cell."""
    numbers: dict[_Point, int] = {}
    tables: dict[int, list[list[int]]] = {}
    for corners in _SMALL_CELLS[cell](n):
        frame = np.array(corners)[_FRAME[len(corners)]] - corners[0]
        ordered = (
            corners if np.linalg.det(frame) > 0 else [corners[i] for i in MIRROR[len(corners)]]
        )
        row = [numbers.setdefault(corner, len(numbers)) for corner in ordered]
        tables.setdefault(len(row), []).append(row)
    return np.array(list(numbers)) / n, [np.array(table) for table in tables.values()]


def as_tetrahedra(table: Ints) -> Ints:
    """Cut small cells of any shape into tetrahedra."""
    around = [[0, a, b, 6] for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])]
    cuts = {4: [[0, 1, 2, 3]], 5: [[0, 1, 2, 4], [0, 2, 3, 4]], 8: around}
    return table[:, cuts[table.shape[1]]].reshape(-1, 4)


def _hexahedron(n: int) -> Iterator[list[_Point]]:
    for i, j, k in np.ndindex(n, n, n):
        yield [(i + a, j + b, k + c) for c in (0, 1) for a, b in _SQUARE]


def _paths(n: int) -> Iterator[Ints]:
    """Cut each cube of a lattice into the six tetrahedra around its diagonal."""
    for origin, axes in itertools.product(np.ndindex(n, n, n), itertools.permutations(range(3))):
        yield origin + np.vstack(
            [np.zeros(3, int), np.eye(3, dtype=int)[list(axes)].cumsum(axis=0)]
        )


def _tetrahedron(n: int) -> Iterator[list[_Point]]:
    for path in _paths(n):
        if (np.diff(path) <= 0).all():
            yield [(i - j, j - k, k) for i, j, k in path.tolist()]


def _prism(n: int) -> Iterator[list[_Point]]:
    """Cut each small prism into three tetrahedra, which the reader of VTK's files puts together.

    VTK 9.7 turned its wedge inside out, so no order of a wedge's nodes suits all viewers.
    """
    for i, j, k in np.ndindex(n, n, n):
        upright = [(i, j), (i + 1, j), (i, j + 1)]
        inverted = [(i + 1, j), (i + 1, j + 1), (i, j + 1)]
        for triangle in (upright, inverted):
            if max(map(sum, triangle)) <= n:
                corners: list[_Point] = [(*xy, z) for z in (k, k + 1) for xy in triangle]
                A, B, C, a, b, c = corners
                yield from ([A, a, b, c], [A, B, b, c], [A, B, C, c])


def _pyramid(n: int) -> Iterator[list[_Point]]:
    """Fill each layer with upright pyramids, hanging ones between them, and tetrahedra."""
    for k in range(n):
        for i, j in np.ndindex(n - k, n - k):
            yield [*((i + a, j + b, k) for a, b in _SQUARE), (i, j, k + 1)]
            if i and j:
                yield [*((i - a, j - b, k + 1) for a, b in _SQUARE), (i, j, k)]
            if i:
                yield [(i, j, k), (i, j + 1, k), (i - 1, j, k + 1), (i, j, k + 1)]
            if j:
                yield [(i, j, k), (i + 1, j, k), (i, j - 1, k + 1), (i, j, k + 1)]


_SMALL_CELLS = {
    CellType.tetrahedron: _tetrahedron,
    CellType.pyramid: _pyramid,
    CellType.prism: _prism,
    CellType.hexahedron: _hexahedron,
}
