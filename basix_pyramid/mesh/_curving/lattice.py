"""Which nodes of neighbouring cells are the same, from their vertices alone."""

import functools

import numpy as np
from basix import CellType

from basix_pyramid._arrays import chunks, fingerprints, sort_keys
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import num_vertices
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element


@functools.cache
def linear_blend(cell: CellType, degree: int) -> Floats:
    """Return the weights of the vertices in each node of a straight cell."""
    blend = coordinate_element(cell, 1).tabulate(0, coordinate_element(cell, degree).points)
    return np.where(np.abs(blend[0, :, :, 0]) < 1e-12, 0, blend[0, :, :, 0])


def node_keys(vertices: Ints, blend: Floats) -> Ints:
    """Return a key for each node of each cell or face, which all that have the node agree on."""
    weights = np.rint(blend * _DENOMINATOR).astype(np.uint64)
    return fingerprints(vertices) @ weights.T


#: A multiple of the square of each degree, so that the weights on a face become whole numbers.
_DENOMINATOR = 2520**2


def with_degree(mesh: SerialMesh, degree: int) -> SerialMesh:
    """Return a straight mesh with the nodes of a higher degree, after its own."""
    blends = {cell: linear_blend(cell, degree)[num_vertices(cell) :] for cell in mesh.cells}
    keys = np.concatenate([node_keys(mesh.cells[cell], blends[cell]).ravel() for cell in blends])
    ordered, order = sort_keys(fingerprints(keys))
    is_first = np.append(True, ordered[1:] != ordered[:-1])
    # Nodes are numbered in the order of the cells, which keeps neighbours close in memory.
    leaders = order[is_first]
    ranks = np.zeros(len(keys), np.int64)
    ranks[leaders] = 1
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = (len(mesh.x) - 1 + ranks.cumsum())[leaders][is_first.cumsum() - 1]
    x = np.vstack([mesh.x, np.empty((len(leaders), 3))])
    cells: dict[CellType, Ints] = {}
    for cell, vertices in mesh.cells.items():
        own, numbers = np.split(numbers, [len(vertices) * len(blends[cell])])
        added = own.reshape(len(vertices), -1)
        for run in chunks(len(vertices), added.shape[1], 1 << 16):
            corners = mesh.x[vertices[run]]
            x[added[run]] = corners[:, :1] + blends[cell] @ (corners - corners[:, :1])
        cells[cell] = np.hstack([vertices, added])
    return SerialMesh(x, cells, degree, mesh.groups, mesh.loose)
