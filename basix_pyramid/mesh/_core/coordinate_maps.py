"""The map from a reference cell to cells in space, for many cells and points at once.

Cells come as the coordinates of their nodes, with shape (cells, nodes, 3).
"""

import functools

import basix
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._arrays import chunks, cofactors
from basix_pyramid._types import Floats
from basix_pyramid.elements import tabulate
from basix_pyramid.elements._internal import affine_vertices, midpoint, num_vertices

#: A cell this close to affine keeps the order of the serendipity family at any practical size.
#: Meshes that are meant to be affine are often so to 1e-9 only.
AFFINE_TOLERANCE = 1e-6

#: The relative error that storing a coordinate, and a little arithmetic on it, may have caused.
ROUNDING = 4 * np.finfo(float).eps


@functools.cache
def coordinate_element(cell: CellType, degree: int) -> FiniteElement:
    """Return the element whose `points` are the nodes of a cell, vertices first."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def push_forward(element: FiniteElement, nodes: Floats, X: Floats) -> Floats:
    """Return the images of reference points, with shape (3, cells, points)."""
    return combine(element.tabulate(0, X)[:, :, :, 0], nodes)[:, 0] + nodes[:, 0].T[:, :, None]


def from_nearest_nodes(table: Floats, nodes: Floats) -> Floats:
    """Apply a table (nodes, points) to a coordinate (cells, nodes), exactly on planes.

    On x = 1, x is then 1, as boundary data such as sqrt(1 - x) and markers such as x >= 1 need.
    """
    values = np.empty((len(nodes), table.shape[1]))
    table, nearest = np.where(np.abs(table) < 1e-14, 0, table), table.argmax(axis=0)
    for node in np.unique(nearest):
        origin = nodes[:, [node]]
        points = nearest == node
        values[:, points] = origin + (nodes - origin) @ table[:, points]
    return values


def jacobians(element: FiniteElement, nodes: Floats, X: Floats) -> Floats:
    """Return dx_i / dX_j at reference points, with shape (3, 3, cells, points)."""
    return combine(tabulate(element, 1, X)[1:, :, :, 0], nodes)


def combine(table: Floats, nodes: Floats) -> Floats:
    """Apply a table (derivatives, points, nodes) to the nodes' offsets from the first vertex."""
    return node_offsets(nodes)[:, None] @ np.ascontiguousarray(table.transpose(0, 2, 1))


def node_offsets(nodes: Floats) -> Floats:
    """Return the offsets from the first vertex, with shape (3, cells, nodes).

    Offsets keep the digits that absolute coordinates lose far from the origin.
    """
    offsets = nodes.transpose(2, 0, 1).copy()
    offsets -= offsets[:, :, :1].copy()
    return offsets


def affine_jacobians(cell: CellType, nodes: Floats) -> Floats:
    """Return the Jacobians of cells that are known to be affine, with shape (3, 3, cells)."""
    origin, *ends = affine_vertices(cell)
    return np.ascontiguousarray((nodes[:, ends] - nodes[:, [origin]]).transpose(2, 1, 0))


def distance_from(element: FiniteElement, nodes: Floats, ideal: Floats) -> Floats:
    """Return how far each cell's nodes are from ideal ones, in reference coordinates.

    That measure is as strict across a thin cell as along it. Rounding errors are not counted.
    """
    C, det = cofactors(affine_jacobians(element.cell_type, nodes))
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = (C / det).transpose(2, 0, 1)  # (cells, 3, 3)
        distance = np.abs((nodes - ideal) @ inverse).max(axis=(1, 2))
        noise = ROUNDING * np.abs(nodes[:, 0]).max(axis=1) * np.abs(inverse).sum(1).max(axis=1)
        return np.nan_to_num(np.maximum(distance - noise, 0), nan=np.inf)


def non_affinity(element: FiniteElement, nodes: Floats) -> Floats:
    """Return how far each cell is from being affine, or infinity where that is plainly far."""
    result = np.zeros(len(nodes))
    if element.dim == 4:
        return result
    origin, *ends = affine_vertices(element.cell_type)
    defect = np.eye(element.dim)
    defect[:, ends] -= element.points
    defect[:, origin] -= 1 - element.points.sum(axis=1)
    for part in chunks(len(nodes), element.dim, 1 << 15):
        x = np.ascontiguousarray(nodes[part].transpose(1, 2, 0))  # (nodes, 3, cells)
        noise = ROUNDING * np.abs(x[0]).max(axis=0)
        x -= x[0].copy()
        defects = (defect @ x.reshape(len(x), -1)).reshape(x.shape)
        largest = np.abs(defects).max(axis=(0, 1)) - noise
        # Most cells are affine to rounding, or far from it, and need no inverse of J to tell.
        is_far = largest > 1e-4 * np.abs(x[ends]).max(axis=(0, 1))
        result[part][is_far] = np.inf
        if (near := (largest > 0) & ~is_far).any():
            own = nodes[part][near]
            ideal = own - defects[:, :, near].transpose(2, 0, 1)  # (cells, nodes, 3)
            result[part][near] = distance_from(element, own, ideal)
    return result


def clamp(cell: CellType, X: Floats) -> Floats:
    """Move reference points that lie outside the cell onto its boundary."""
    X = X.clip(0, 1)
    if cell == CellType.pyramid:
        X[:, :2] = np.minimum(X[:, :2], 1 - X[:, 2:])
    elif cell != CellType.hexahedron:
        simplex = X[:, : 3 if cell == CellType.tetrahedron else 2]
        simplex /= np.maximum(simplex.sum(axis=1, keepdims=True), 1)
    return X


def pull_back(element: FiniteElement, nodes: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Find one point in each cell, by Newton's method.

    DOLFINx's own pull-back raises an error where it does not converge, as at an apex.

    Returns:
        Reference points inside the cells, and their images' distances from `x`, relative to the
        size of the cell. The distance is zero, up to rounding, for a point that is in its cell.
    """
    cell = element.cell_type
    offsets = nodes - nodes[:, :1]
    target = x - nodes[:, 0]
    size = np.abs(offsets).max(axis=(1, 2))
    noise = ROUNDING * (size + np.abs(x).max(axis=1))
    X = np.repeat(midpoint(cell), len(x), axis=0)
    miss = np.zeros(len(x))
    active = np.arange(len(x))
    for _ in range(40):
        table = tabulate(element, 1, X[active])[..., 0]
        image = np.einsum("dpn,pni->pid", table, offsets[active])
        residual = target[active] - image[:, :, 0]
        miss[active] = np.linalg.norm(residual, axis=1)
        step = np.linalg.solve(image[:, :, 1:], residual[:, :, None])[:, :, 0]
        moved = clamp(cell, X[active] + step)
        going = (miss[active] > noise[active]) & (np.abs(moved - X[active]).max(axis=1) > 1e-15)
        X[active] = moved
        active = active[going]
        if not len(active):
            break
    # A gradient at an apex depends on the direction of approach, so rounding must not choose one.
    vertices = np.linalg.norm(offsets[:, : num_vertices(cell)] - target[:, None], axis=2)
    hit = vertices.min(axis=1) <= 4 * noise
    X[hit] = basix.geometry(cell)[vertices[hit].argmin(axis=1)]
    miss[hit] = 0
    return X, np.maximum(miss - 4 * noise, 0) / size
