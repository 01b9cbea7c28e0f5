"""From the nodes that a file gives a cell to those of Basix's Lagrange element.

All of it follows from where the nodes lie in the reference cell. There are no tables of orders.
"""

import itertools

import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._errors import MeshError
from basix_pyramid._readers.shapes import CORNERS
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements import create_element
from basix_pyramid.mesh._internal import coordinate_element

_MAX_DEGREE = 9


def node_basis(cell: CellType, count: int) -> FiniteElement:
    """Return the element that a cell with this many nodes is mapped by."""
    incomplete = create_element("serendipity", cell, 2)
    for degree in range(1, _MAX_DEGREE + 1):
        if coordinate_element(cell, degree).dim == count:
            return coordinate_element(cell, degree)
        if count == incomplete.dim and degree == 2:
            return incomplete
        if count < coordinate_element(cell, degree).dim:
            break
    raise MeshError(
        f"a {cell.name} with {count} nodes is not supported: above order 2, cells must be complete"
    )


def infer_reference(cell: CellType, x: Floats, nodes: Ints) -> Floats:
    """Find where in the reference cell each column of nodes lies, from where it lies in space.

    Formats, and the programs that write them, disagree on the order of the nodes of quadratic
    cells. The right order is the one that brings the cells closest to straight ones.
    """
    corners = np.array(CORNERS[cell.name], float)
    points = node_basis(cell, nodes.shape[1]).points[len(corners) :]
    if not len(points):
        return corners
    linear = coordinate_element(cell, 1)
    blend = linear.tabulate(0, points)[0, :, :, 0] @ linear.tabulate(0, corners)[0, :, :, 0].T
    sample = x[nodes[:: 1 + len(nodes) // 1000]]
    sample = sample - sample[:, :1]
    sample /= np.maximum(np.abs(sample).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    given = sample[:, len(corners) :]
    straight = blend @ sample[:, : len(corners)]
    cost = ((given[:, :, None] - straight[:, None]) ** 2).sum(axis=(0, 3))
    # Greedy, then exchanges: in a thin curved layer the nearest place is on the wrong side.
    choice = []
    free = list(range(len(points)))
    for row in cost:
        choice.append(free.pop(int(row[free].argmin())))
    for _ in points:
        before = choice.copy()
        for i, j in itertools.combinations(range(len(points)), 2):
            a = choice[i]
            b = choice[j]
            if cost[i, b] + cost[j, a] < cost[i, a] + cost[j, b]:
                choice[i] = b
                choice[j] = a
        if choice == before:
            break
    return np.vstack([corners, points[choice]])


def to_lagrange(
    cell: CellType, degree: int, reference: Floats, x: Floats, nodes: Ints, first_new: int
) -> tuple[Ints, Floats]:
    """Return the cells' nodes for the Lagrange element of a degree, and any nodes that it adds.

    `x` may have further columns, with data at the nodes.
    """
    basis = node_basis(cell, nodes.shape[1])
    target = coordinate_element(cell, degree).points
    matches = np.abs(target[:, None] - reference).max(axis=2) < 1e-8
    result = nodes.take(matches.argmax(axis=1), axis=1)
    missing = ~matches.any(axis=1)
    if not missing.any():
        return result, x[:0]
    tables = [basis.tabulate(0, points)[0, :, :, 0].T for points in (reference, target[missing])]
    origin = x[nodes[:, :1]]
    new = origin + np.linalg.solve(*tables).T @ (x[nodes] - origin)
    result[:, missing] = first_new + np.arange(new.size // x.shape[1]).reshape(new.shape[:2])
    return result, new.reshape(-1, x.shape[1])
