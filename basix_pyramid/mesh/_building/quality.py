"""The shape of single cells: whether they are valid, and how good."""

import functools

import basix
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._arrays import chunks, cofactors
from basix_pyramid._errors import MeshError
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements import tabulate
from basix_pyramid.elements._internal import midpoint
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.block import Block, until_moved
from basix_pyramid.mesh._core.coordinate_maps import (
    AFFINE_TOLERANCE,
    ROUNDING,
    combine,
    coordinate_element,
    jacobians,
    non_affinity,
)
from basix_pyramid.mesh._core.mesh import Mesh, blocks_of, count_moves

TRY_REPAIR = "; --repair, or repair=True in read_mesh, may mend that by moving inner nodes"

#: A cell is flat if its thickness is less than this share of its length.
_FLAT = 1e-11
#: Where the determinant varies by more than this factor, it may change sign between samples.
_SUSPICIOUS = 0.25


def jacobian_ranges(mesh: SerialMesh, cell: CellType) -> tuple[Floats, Floats, Bools]:
    """Return the least and the greatest det J in each cell of a type, and whether it is flat."""
    nodes = mesh.cells[cell]
    element = coordinate_element(cell, mesh.degree)
    linear = coordinate_element(cell, 1)
    low, high, flat = _determinant_range(linear, mesh.x, mesh.vertices[cell], 1)
    if mesh.degree > 1 and len(rows := np.flatnonzero(~affine_cells(element, mesh.x, nodes))):
        low[rows], high[rows], flat[rows] = _determinant_range(element, mesh.x, nodes[rows], 2)
    suspects = np.flatnonzero(
        np.minimum(abs(low), abs(high)) < _SUSPICIOUS * np.maximum(-low, high)
    )
    if len(suspects):
        finer = _determinant_range(element, mesh.x, nodes[suspects], 6 if mesh.degree < 3 else 3)
        low[suspects] = np.minimum(low[suspects], finer[0])
        high[suspects] = np.maximum(high[suspects], finer[1])
    return low, high, flat


def affine_cells(element: FiniteElement, x: Floats, nodes: Ints) -> Bools:
    """Return which cells are affine, and so need no look at their inner nodes."""
    runs = chunks(len(nodes), element.dim, 1 << 18)
    return np.concatenate([non_affinity(element, x[nodes[run]]) for run in runs]) < AFFINE_TOLERANCE


def check_shapes(mesh: SerialMesh, cell: CellType, advice: str = TRY_REPAIR) -> Bools:
    """Refuse flat and tangled cells of one type, and return which cells are mirrored."""
    low, high, flat = jacobian_ranges(mesh, cell)
    for bad, fault in (
        (flat, "is flat: it has no volume at one of its corners or inside"),
        ((low < 0) & (high > 0), "is tangled: its Jacobian changes sign"),
    ):
        if bad.any():
            others = f" ({bad.sum()} cells of its type are)" if bad.sum() > 1 else ""
            raise MeshError(f"{mesh.describe(cell, int(bad.argmax()))} {fault}{others}{advice}")
    return high < 0


@functools.cache
def lattice_gradients(cell: CellType, degree: int, steps: int) -> Floats:
    """Tabulate the derivatives of the geometry on a lattice with so many steps along an edge."""
    points = basix.create_lattice(cell, steps, basix.LatticeType.equispaced, True)
    if degree == 1 and cell == CellType.tetrahedron:
        points = points[:1]
    return tabulate(coordinate_element(cell, degree), 1, points)[1:, :, :, 0]


def _determinant_range(
    element: FiniteElement, x: Floats, nodes: Ints, density: int
) -> tuple[Floats, Floats, Bools]:
    """Return the least and the greatest sample of det J in each cell, and whether one is zero."""
    table = lattice_gradients(element.cell_type, element.degree, density * element.degree)
    low = np.empty(len(nodes))
    high = np.empty(len(nodes))
    flat = np.empty(len(nodes), bool)
    for part in chunks(len(nodes), table.shape[1]):
        corners = x.take(nodes[part], axis=0)
        J = combine(table, corners)
        length = np.maximum(np.abs(J).max(axis=(0, 1)), np.finfo(float).tiny)
        C, det = cofactors(J / length)
        # The thickness is about det / |C|.
        noise = 16 * ROUNDING * np.abs(corners[:, 0]).max(axis=1, keepdims=True)
        with np.errstate(over="ignore", invalid="ignore"):
            thick = np.abs(det) > np.abs(C).max(axis=(0, 1)) * np.maximum(_FLAT, noise / length)
        # A needle's det is tiny, but so is its rounding error, which each column is a factor of.
        rounding = 16 * ROUNDING * (np.abs(J).max(axis=0) / length).prod(axis=0)
        flat[part] = ~(thick & (np.abs(det) > rounding)).all(axis=1)
        det *= (length / length.max(axis=1, keepdims=True)) ** 3
        low[part] = det.min(axis=1)
        high[part] = det.max(axis=1)
    return low, high, flat


def quality(element: FiniteElement, nodes: Floats, signed: bool = False) -> Floats:
    """Return the quality of each cell: 1 for the regular shape, and near 0 for a flat one.

    This is the least inverse condition number, over a lattice, of the map from the cell whose
    edges are all of the same length. If it is `signed`, it is negative where det J is.
    """
    table = lattice_gradients(element.cell_type, element.degree, element.degree)
    table = np.einsum("dpn,de->epn", table, np.linalg.inv(REGULAR[element.cell_type]))
    result = np.empty(len(nodes))
    for part in chunks(len(nodes), table.shape[1]):
        J = combine(table, nodes[part])
        J /= np.abs(J).max(axis=(0, 1))
        C, det = cofactors(J)
        norms = np.sqrt((J**2).sum(axis=(0, 1)) * (C**2).sum(axis=(0, 1)))
        result[part] = (3 * (det if signed else np.abs(det)) / norms).min(axis=1)
    return result


#: The Jacobian of the map from the reference cell to the cell with edges of length 1.
REGULAR: dict[CellType, list[list[float]]] = {
    CellType.tetrahedron: [[1, 1 / 2, 1 / 2], [0, 3**0.5 / 2, 3**0.5 / 6], [0, 0, (2 / 3) ** 0.5]],
    CellType.pyramid: [[1, 0, 1 / 2], [0, 1, 1 / 2], [0, 0, 2**-0.5]],
    CellType.prism: [[1, 1 / 2, 0], [0, 3**0.5 / 2, 0], [0, 0, 1]],
    CellType.hexahedron: [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
}


def count_tangled(mesh: Mesh) -> int:
    """Count the cells that moves of the nodes have flattened or turned over. Collective."""
    if not count_moves(mesh):
        return 0
    counts = sum(_count_turned(block) for block in blocks_of(mesh))
    broken, turned, kept = mesh.comm.allreduce(counts)
    return int(broken + min(turned, kept))  # If all are turned over, the mesh is a mirror image.


@until_moved
def _count_turned(block: Block) -> Ints:
    """Count the cells that are flat or tangled, those that are inside out, and the others."""
    nodes = block.cell_nodes[: block.num_owned]
    low, high, flat = _determinant_range(block.element, block.geometry.x, nodes, 1)
    at_first = jacobians(block.element, block.motion.original[nodes], midpoint(block.cell))
    broken = flat | (low * high < 0)
    turned = (high < 0) != (cofactors(at_first)[1][:, 0] < 0)
    return np.array([broken.sum(), (turned & ~broken).sum(), (~turned & ~broken).sum()])
