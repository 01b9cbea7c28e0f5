"""The shapes of elements, and how to recognise a cell that is given by its faces."""

import functools

import numpy as np

from basix_pyramid._arrays import chunks, set_keys
from basix_pyramid._types import Bools, Ints

#: The corners of Basix's reference shapes, in the order that all mesh formats list them.
CORNERS = {
    "point": [[0, 0, 0]],
    "interval": [[0, 0, 0], [1, 0, 0]],
    "triangle": [[0, 0, 0], [1, 0, 0], [0, 1, 0]],
    "quadrilateral": [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]],
    "tetrahedron": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "pyramid": [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1]],
    "prism": [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))],
    "hexahedron": [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))],
}

#: In XDMF, the name of an Information that gives the cells of one shape more nodes than
#: XDMF's have. It has their nodes, and where those lie in the reference cell.
ALL_NODES = "All nodes"


def corner_lists(text: str) -> list[list[int]]:
    """Read lists of corners as manuals give them, counted from 1: "123 142"."""
    return [[int(digit) - 1 for digit in word] for word in text.split()]


#: A walk around each face of each cell, the base first. This is Abaqus's order.
FACES = {
    "tetrahedron": corner_lists("123 142 243 341"),
    "pyramid": corner_lists("1234 152 253 354 451"),
    "prism": corner_lists("123 465 1452 2563 3641"),
    "hexahedron": corner_lists("1234 5876 1562 2673 3784 4851"),
}

#: The cell that has each number of nodes, at orders 1 and 2.
CELL_BY_NODES = {
    **dict.fromkeys([4, 10], "tetrahedron"),
    **dict.fromkeys([5, 13, 14], "pyramid"),
    **dict.fromkeys([6, 15, 18], "prism"),
    **dict.fromkeys([8, 20, 27], "hexahedron"),
}
#: The same for faces.
FACE_BY_NODES = {
    **dict.fromkeys([3, 6, 7], "triangle"),
    **dict.fromkeys([4, 8, 9], "quadrilateral"),
}


@functools.cache
def dimension(shape: str) -> int:
    """Return the dimension of a shape."""
    return int(np.any(CORNERS[shape], axis=0).sum())


@functools.cache
def padded_faces(shape: str) -> Ints:
    """Return the `FACES` of a cell as an array, in which a triangle repeats its last corner."""
    return np.array([face + face[-1:] * (4 - len(face)) for face in FACES[shape]])


def pad_faces(nodes: Ints, starts: Ints, sizes: Ints) -> Ints:
    """Return faces that are runs of an array as rows of four. Others than 3 or 4 long get -1."""
    ordinary = (sizes == 3) | (sizes == 4)
    faces = np.full((len(starts), 4), -1)
    columns = np.minimum(np.arange(4), sizes[ordinary, None] - 1)
    faces[ordinary] = nodes[starts[ordinary, None] + columns]
    return faces


def recognise_cells(
    faces: Ints, rows: Ints, cells: Ints, count: int
) -> dict[str, tuple[Ints, Ints]]:
    """Find the corners of cells that a file gives by their faces.

    Args:
        faces: The faces, from `pad_faces`.
        rows: A row of `faces`, once for each cell that has that face.
        cells: The cells in question.
        count: The number of cells.

    Returns:
        For each shape, the cells that have it, and their corners. True polyhedra are left out.
    """
    is_triangle = (faces[:, 2] == faces[:, 3])[rows]
    total = np.bincount(cells, minlength=count)
    triangles = np.bincount(cells[is_triangle], minlength=count)
    by_cell = rows[np.argsort(2 * cells + is_triangle, kind="stable")]  # Quadrilaterals first.
    starts = total.cumsum() - total
    found: dict[str, tuple[Ints, Ints]] = {}
    for shape, walks in FACES.items():
        expected = sum(len(walk) == 3 for walk in walks)
        chosen = np.flatnonzero((total == len(walks)) & (triangles == expected))
        corners = np.empty((len(chosen), len(CORNERS[shape])), np.int64)
        valid = np.empty(len(chosen), bool)
        for part in chunks(len(chosen), 1):
            own = faces[by_cell[starts[chosen[part], None] + np.arange(len(walks))]]
            corners[part], valid[part] = _corners(shape, own)
        if valid.any():
            found[shape] = chosen[valid], corners[valid]
    return found


def _corners(shape: str, faces: Ints) -> tuple[Ints, Bools]:
    """Take a base, and follow the edges that leave it. Also return which cells have these faces."""
    size = len(FACES[shape][0])
    base = faces[:, -1 if size == 3 else 0, :size]
    following = np.roll(faces, -1, axis=2)
    tails = np.hstack([faces, following]).reshape(len(faces), -1)
    heads = np.hstack([following, faces]).reshape(len(faces), -1)
    leaves_base = (heads[:, :, None] != base[:, None]).all(axis=2)
    above = [
        np.take_along_axis(heads, ((tails == corner[:, None]) & leaves_base).argmax(1)[:, None], 1)
        for corner in base.T[: len(CORNERS[shape]) - size]
    ]
    corners = np.hstack([base, *above])
    given, own = (
        set_keys(table.reshape(-1, 4)).reshape(len(faces), -1)
        for table in (faces, corners[:, padded_faces(shape)])
    )
    same = (np.sort(given, axis=1) == np.sort(own, axis=1)).all(axis=1)
    return corners, same & (corners >= 0).all(axis=1)
