"""The core of a solid: hexahedra on a Cartesian grid, with a pyramid on each of their outer faces.

The apex of a pyramid is the centre of the neighbouring voxel, so all these cells are affine. They
are found on the lattice of half steps, whose points are the corners of the voxels and the middles
of their edges, faces and insides.
"""

import itertools
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import chunks, rows_by_value, set_keys
from basix_pyramid._mesher.triangles import crossings, part_axes
from basix_pyramid._readers.shapes import CORNERS
from basix_pyramid._types import Bools, Floats, Ints

#: The core keeps this distance, in voxels, from samples of the surface. No point of a cell of the
#: core is as far from all its lattice points, so the surface cannot enter between them.
_CLEARANCE = 0.45
#: Where triangles are smaller than this, in voxels, tetrahedra get room to grow, at this rate.
_FINE = 0.6
_ROOM_TO_GROW = 2.0
#: Beyond so many lattice points a solid is a thin one in a large box, and gets no core.
_MOST_POINTS = 10**9


class Core(NamedTuple):
    """Nodes, and cells with gmsh's order of corners.

    Attributes:
        x: The nodes.
        hexahedra: The hexahedra.
        pyramids: The pyramids.
        skin: The triangles that only one pyramid has.
    """

    x: Floats
    hexahedra: Ints
    pyramids: Ints
    skin: Ints


NO_CORE = Core(np.zeros((0, 3)), *(np.zeros((0, n), np.int64) for n in (8, 5, 3)))


def find_core(boundary: Floats, obstacles: list[Floats], size: float) -> Core:
    """Return the core inside a closed surface.

    Args:
        boundary: The corners of its triangles.
        obstacles: The corners of other triangles, lines and points to keep clear of.
        size: The size of the voxels, which is adapted a little so that they fit the solid.
    """
    axes = part_axes(boundary)
    local = boundary @ axes.T
    low = local.min(axis=(0, 1))
    extent = np.ptp(local, axis=(0, 1))
    # With a whole number of voxels across, a flat face lies half a voxel beyond the apexes.
    counts = np.rint(extent / size)
    if counts.min() < 3 or (2 * counts + 1).prod() > _MOST_POINTS:
        return NO_CORE
    half = extent / counts / 2
    clear = _inside((local - low) / half, tuple(2 * counts.astype(int) + 1))
    for simplices in (boundary, *obstacles):
        _keep_away(clear, (simplices @ axes.T - low) / half)
    voxels = _voxels(clear)
    if not voxels.any():
        return NO_CORE
    tables = [np.ravel_multi_index(tuple(t.T), clear.shape).T for t in _cells(voxels)]
    points, numbers = np.unique(np.concatenate([t.ravel() for t in tables]), return_inverse=True)
    hexahedra = numbers[: tables[0].size].reshape(-1, 8)
    pyramids = numbers[tables[0].size :].reshape(-1, 5)
    sides = pyramids[:, [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]].reshape(-1, 3)
    _, rows, copies = np.unique(set_keys(sides), True, return_counts=True)
    x = (low + half * np.column_stack(np.unravel_index(points, clear.shape))) @ axes
    return Core(x, hexahedra, pyramids, sides[np.sort(rows[copies == 1])])


def _inside(triangles: Floats, shape: tuple[int, ...]) -> Bools:
    """Return which lattice points have an odd number of triangles below them."""
    columns, heights = crossings(triangles, shape)
    changes = np.zeros((shape[0] * shape[1], shape[2] + 1), bool)
    np.logical_xor.at(changes, (columns, np.ceil(heights).clip(0, shape[2]).astype(int)), True)
    np.logical_xor.accumulate(changes, axis=1, out=changes)
    changes[changes[:, -1]] = False  # A line that has slipped through between two triangles.
    return changes[:, :-1].reshape(shape)


def _keep_away(clear: Bools, simplices: Floats) -> None:
    """Strike out the lattice points near some simplices, whose unit is the half step."""
    corners = simplices.shape[1]
    lengths = np.linalg.norm(simplices - np.roll(simplices, 1, axis=1), axis=2).max(axis=1) / 2
    radii = 2 * (_CLEARANCE + _ROOM_TO_GROW * (_FINE - lengths).clip(0) * (corners > 1))
    # Samples are at most a third of a voxel apart.
    kinds = np.ceil(3 * lengths).clip(1).astype(int) * 16 + np.ceil(radii).astype(int)
    for kind, rows in rows_by_value(kinds):
        steps, reach = divmod(kind, 16)
        weights = [
            w for w in itertools.product(range(steps + 1), repeat=corners) if sum(w) == steps
        ]
        offsets = np.arange(1 - reach, reach + 1)
        for run in chunks(len(rows), len(weights) * len(offsets) ** 3, 1 << 20):
            samples = (np.array(weights) / steps @ simplices[rows[run]]).reshape(-1, 3)
            near = np.floor(samples).astype(int)[:, :, None] + offsets
            x, y, z = ((near - samples[:, :, None]) ** 2).transpose(1, 0, 2)
            squares = x[:, :, None, None] + y[:, None, :, None] + z[:, None, None, :]
            limits = radii[rows[run]].repeat(len(weights)) ** 2
            sample, *places = np.nonzero(squares < limits[:, None, None, None])
            indices = [near[sample, k, places[k]].clip(0, clear.shape[k] - 1) for k in range(3)]
            clear[tuple(indices)] = False


def _voxels(clear: Bools) -> Bools:
    """Return the voxels that are clear, with the centres of their neighbours, and not alone."""
    whole = clear
    for _ in range(3):
        whole = np.moveaxis(whole[:-2:2] & whole[1::2] & whole[2::2], 0, 2)
    whole = whole & np.all(_neighbours(clear[1::2, 1::2, 1::2]), axis=0)
    return whole & np.any(_neighbours(whole), axis=0)


def _neighbours(flags: Bools) -> list[Bools]:
    """Return the flag of the neighbour across each face of `_FACES`."""
    padded = np.pad(flags, 1)
    return [np.roll(padded, -step, axis)[1:-1, 1:-1, 1:-1] for axis in range(3) for step in (-1, 1)]


#: The corners on each face of a hexahedron, anticlockwise from outside: at x = 0, x = 1, y = 0, …
_FACES = ([0, 4, 7, 3], [1, 2, 6, 5], [0, 1, 5, 4], [3, 7, 6, 2], [0, 3, 2, 1], [4, 5, 6, 7])


def _cells(voxels: Bools) -> tuple[Ints, Ints]:
    """Return the lattice points of the corners of the hexahedra and of the pyramids."""
    corners = 2 * np.array(CORNERS["hexahedron"], np.int32)
    pyramids = []
    for face, beyond in zip(_FACES, _neighbours(voxels), strict=True):
        apex = 2 * corners[face].sum(axis=0) // 4 - 1
        pyramids.append(2 * np.argwhere(voxels & ~beyond)[:, None] + [*corners[face], apex])
    return 2 * np.argwhere(voxels)[:, None] + corners, np.vstack(pyramids)
