"""Finding points in a mesh."""

from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt
from basix import CellType

from basix_pyramid._arrays import SKEW_DIRECTION, chunks
from basix_pyramid._backend import cpp
from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats, Ints
from basix_pyramid.mesh._core.block import Block, until_moved
from basix_pyramid.mesh._core.coordinate_maps import ROUNDING, coordinate_element, pull_back
from basix_pyramid.mesh._core.mesh import Mesh, blocks_of
from basix_pyramid.mesh._core.patches import split_cells
from basix_pyramid.mesh._core.topology import entity_mask

#: A point counts as in a cell if it is outside by at most this share of the cell's size.
TOLERANCE = 1e-8
#: A curved cell may bulge beyond its nodes by this share of its size.
_BULGE = 0.25


class BoundingBoxTree:
    """A search tree for some cells, which follows moves of the nodes. Make one with `bb_tree`."""

    def __init__(
        self, mesh: Mesh, padding: float = 0.0, cells: npt.ArrayLike | None = None
    ) -> None:
        self._blocks = blocks_of(mesh)
        self._padding = float(padding)
        self._chosen = None if cells is None else entity_mask(mesh.topology, 3, cells)

    @property
    def num_bboxes(self) -> int:
        """The number of boxes: one for each cell, and one for each branch."""
        return self._as_dolfinx().num_bboxes

    @property
    def bbox_coordinates(self) -> Floats:
        """The lower and the upper corner of each box, one after another. The root is last."""
        return _read_only(self._as_dolfinx().bbox_coordinates)

    def get_bbox(self, i: int) -> Floats:
        """Return the lower and the upper corner of a box.

        Args:
            i: The number of the box.
        """
        return _read_only(self._as_dolfinx().get_bbox(i))

    def create_global_tree(self, comm: MPI.Comm) -> dolfinx.geometry.BoundingBoxTree:
        """Return a tree in which a point finds the ranks that may hold it. Collective.

        Args:
            comm: The communicator of the mesh.
        """
        return self._as_dolfinx().create_global_tree(comm)

    def _as_dolfinx(self) -> dolfinx.geometry.BoundingBoxTree:
        """Return DOLFINx's tree of the diagonals of the cells' boxes."""
        corners = [np.zeros((0, 2, 3))]
        for block in self._blocks:
            if block.size:
                low, high, _ = _boxes(block, 0.0, self._padding)
                chosen = slice(None) if self._chosen is None else self._chosen[block.numbers]
                corners.append(np.stack([low, high], axis=1)[chosen])
        x = np.vstack(corners).reshape(-1, 3)
        ends = np.arange(len(x)).reshape(-1, 2)
        diagonals = cpp.serial_mesh(coordinate_element(CellType.interval, 1), ends, x)
        return dolfinx.geometry.bb_tree(diagonals, 1)


def _read_only(corners: Floats) -> Floats:
    """Return a copy that refuses changes, which would have no effect: boxes follow the nodes."""
    copy = corners.copy()
    copy.flags.writeable = False
    return copy


class _Boxes(NamedTuple):
    """The corners of a box around each cell of a block, and DOLFINx's tree to find them with."""

    low: Floats
    high: Floats
    tree: dolfinx.geometry.BoundingBoxTree


@until_moved
def _boxes(block: Block, reach: float, padding: float) -> _Boxes:
    """Return boxes that exceed their cells by a share of their size, and by a length."""
    nodes = block.nodes()
    low = nodes.min(axis=1)
    high = nodes.max(axis=1)
    share = reach + _BULGE * (block.element.degree > 1)
    pad = share * (high - low).max(axis=1, keepdims=True) + padding
    pad += ROUNDING * np.abs(nodes).max()
    tree = dolfinx.geometry.bb_tree(block.dolfinx_mesh(), 3, padding=pad.max())
    return _Boxes(low - pad, high + pad, tree)


def collisions(
    tree: BoundingBoxTree, points: Floats, reach: float = TOLERANCE
) -> tuple[Ints, Ints]:
    """Return pairs of a point and a cell whose box holds it."""
    pairs = [np.zeros((2, 0), int)]
    for block in tree._blocks:
        if block.size:
            boxes = _boxes(block, reach, tree._padding)
            hits = dolfinx.geometry.compute_collisions_points(boxes.tree, points)
            which = np.repeat(np.arange(len(points)), np.diff(hits.offsets))
            x = points[which]
            close = ((x >= boxes.low[hits.array]) & (x <= boxes.high[hits.array])).all(axis=1)
            cells = block.numbers[hits.array]
            if tree._chosen is not None:
                close &= tree._chosen[cells]
            pairs.append(np.array([which[close], cells[close]]))
    which, cells = np.hstack(pairs)
    return which, cells


def local_bounds(mesh: Mesh, reach: float) -> Floats:
    """Return the lower and the upper corner of a box around all that this rank can find."""
    corners = [_block_bounds(block, reach) for block in blocks_of(mesh) if block.size]
    low, high = np.reshape(corners, (-1, 2, 3)).transpose(1, 0, 2)
    return np.array([low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)])


@until_moved
def _block_bounds(block: Block, reach: float) -> Floats:
    boxes = _boxes(block, reach, 0.0)
    return np.array([boxes.low.min(axis=0), boxes.high.max(axis=0)])


def as_points(x: npt.ArrayLike) -> Floats:
    """Return one point or several as an array of shape (points, 3)."""
    points = np.array(x, float, ndmin=2, order="C")
    if points.size and (points.ndim != 2 or points.shape[1] != 3):
        raise InputError(f"points must have shape (points, 3), not {points.shape}")
    if not np.isfinite(points).all():
        raise InputError("the coordinates of a point must be finite")
    return points.reshape(-1, 3)


def pull_back_points(mesh: Mesh, points: Floats, cells: Ints) -> tuple[Floats, Floats]:
    """Return `pull_back` of each point in its own cell."""
    X = np.zeros((len(points), 3))
    miss = np.full(len(points), np.inf)
    for (block, local, _), indices in split_cells(mesh, cells):
        for part in chunks(len(local), block.element.dim, 1 << 18):
            at = indices[part]
            X[at], miss[at] = pull_back(block.element, block.nodes(local[part]), points[at])
    return X, miss


class Located(NamedTuple):
    """Points that were found in this rank's cells.

    Attributes:
        points: Their indices.
        cells: The cell of each.
        X: Their reference coordinates.
        scores: For each, how far outside its cell it is, and a number for the cell's position.
            Where several cells hold a point, the lowest scores decide, and not the partition.
    """

    points: Ints
    cells: Ints
    X: Floats
    scores: Floats


def locate_points(mesh: Mesh, points: Floats, reach: float = TOLERANCE) -> Located:
    """Find for each point the best owned cell that it is outside of by at most a share, if any."""
    which, cells = collisions(BoundingBoxTree(mesh), points, reach)
    X, miss = pull_back_points(mesh, points[which], cells)
    kept = np.flatnonzero((miss <= reach) & (cells < mesh.topology.index_map(3).size_local))
    scores = np.column_stack([miss[kept], np.zeros(len(kept))])
    for (block, local, _), indices in split_cells(mesh, cells[kept]):
        scores[indices, 1] = block.nodes(local).mean(axis=1) @ SKEW_DIRECTION
    best = lowest_scores(which[kept], scores)
    chosen = kept[best]
    return Located(which[chosen], cells[chosen], X[chosen], scores[best])


def lowest_scores(points: Ints, scores: Floats) -> Ints:
    """Return, for each distinct point of a list, the entry whose row of scores comes first."""
    order = np.lexsort((*scores.T[::-1], points))
    return order[np.diff(points[order], prepend=-1) != 0]
