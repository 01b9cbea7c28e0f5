"""Finding the cells that hold points, in the words of `dolfinx.geometry`."""

from basix_pyramid import _backend  # noqa: F401

# isort: split
from typing import TYPE_CHECKING

import dolfinx
import numpy as np
import numpy.typing as npt
from dolfinx.graph import AdjacencyList

from basix_pyramid._backend import counterparts
from basix_pyramid._errors import UnsupportedError
from basix_pyramid.mesh._internal import (
    TOLERANCE,
    AnyMesh,
    BoundingBoxTree,
    adjacency,
    as_mesh,
    as_points,
    collisions,
    pull_back_points,
)

__all__ = ["BoundingBoxTree", "bb_tree", "compute_colliding_cells", "compute_collisions_points"]

if not TYPE_CHECKING:
    __getattr__ = counterparts.refusing(__name__)


def bb_tree(
    mesh: AnyMesh, dim: int, *, padding: float = 0.0, entities: npt.ArrayLike | None = None
) -> BoundingBoxTree:
    """Create a search tree for the cells on this rank, or some of them. `dim` must be 3.

    Not collective.

    Args:
        mesh: The mesh.
        dim: Must be 3.
        padding: By how much to widen each cell's box.
        entities: The cells. By default, all.

    Returns:
        The tree.

    Raises:
        UnsupportedError: If the dimension is another.
    """
    if dim != 3:
        raise UnsupportedError("bb_tree: only trees of cells are supported")
    return BoundingBoxTree(as_mesh(mesh), padding, entities)


def compute_collisions_points(tree: BoundingBoxTree, x: npt.ArrayLike) -> AdjacencyList:
    """Return, for each point, the cells whose boxes hold it, or in a global tree the ranks.

    Not collective.

    Args:
        tree: A tree from `bb_tree`.
        x: The points, with shape (points, 3).

    Returns:
        The candidates of each point.
    """
    points = as_points(x)
    if isinstance(tree, dolfinx.geometry.BoundingBoxTree):
        return dolfinx.geometry.compute_collisions_points(tree, points)
    return adjacency(*collisions(tree, points), len(points))


def compute_colliding_cells(
    msh: AnyMesh, candidates: AdjacencyList, x: npt.ArrayLike
) -> AdjacencyList:
    """Return, for each point, those of its candidates that really hold it. Not collective.

    Args:
        msh: The mesh.
        candidates: The result of `compute_collisions_points`.
        x: The points, with shape (points, 3).

    Returns:
        The cells of each point.
    """
    points = as_points(x)
    which = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    _, miss = pull_back_points(as_mesh(msh), points[which], candidates.array)
    return adjacency(which[miss <= TOLERANCE], candidates.array[miss <= TOLERANCE], len(points))
