"""The cells or facets on which a coefficient is given, among the children of a mesh's cells."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import padded_sub_entities
from basix_pyramid.mesh._internal import Children, Coarse, Family, Marks, sum_at_cells

#: No cell has more facets.
MAX_FACET_COUNT = 6
#: The corners of each edge of a facet.
FACET_EDGES = np.array([[0, 1], [1, 3], [3, 2], [2, 0]])


class Entities(NamedTuple):
    """Some cells of one type, or some of their facets. A triangle repeats its last corner.

    Attributes:
        dim: 3 for cells, or 2 for facets.
        cells: The cell of each entity.
        rows: The row of that cell among those of its type.
        indices: Its index among the cells of all types.
        local_indices: The index of the entity in its cell.
        corners: The cell's corners that the entity has, with shape (entities, corners).
    """

    dim: int
    cells: Children
    rows: Ints
    indices: Ints
    local_indices: Ints
    corners: Ints

    def take_corners(self, array: np.ndarray) -> np.ndarray:
        """Return the entities' part of an `array` that has an entry for each corner of `cells`."""
        return array[np.arange(len(array))[:, None], self.corners]

    @property
    def x(self) -> Floats:
        """The corners in space, with shape (entities, corners, 3)."""
        return self.take_corners(self.cells.x)

    def get_corner_weights(self) -> Floats:
        """Return each corner as weights of the cell's, as `Coarse.map_points` takes points."""
        return np.eye(self.cells.ids.shape[1])[self.corners]


class Region(NamedTuple):
    """Some cells or facets of a mesh, on the first rank.

    Attributes:
        dim: 3 for cells, or 2 for facets.
        cell_mask: Whether each cell of the mesh is in the region, or has a facet in it.
        facets: The facets, or None.
    """

    dim: int
    cell_mask: Bools
    facets: Marks | None = None

    def find_entities(self, family: Family) -> Iterator[Entities]:
        """Yield the children in `family`, or their facets, that lie in the region, by cell type."""
        start = 0
        for cell_type, children in family.items():
            rows = np.flatnonzero(self.cell_mask[children.parents])
            local_indices = np.zeros(len(rows), int)
            if self.facets is not None:
                members, local_indices = np.nonzero(self.facets.on(children.part(rows), 2))
                rows = rows[members]
            if len(rows):
                corners = padded_sub_entities(cell_type, self.dim)[local_indices]
                yield Entities(
                    self.dim, children.part(rows), rows, start + rows, local_indices, corners
                )
            start += children.size


def gather_region(coarse: Coarse, dim: int, mask: Bools) -> Region:
    """Return the entities of dimension `dim` that each rank's `mask` flags. Collective."""
    mesh_view = coarse.whole
    if dim == 3:
        return Region(3, mesh_view.in_cells(mask))
    owned = np.flatnonzero(mask[: mesh_view.mesh.topology.index_map(2).size_local])
    vertices = mesh_view.vertices_of(2, owned)
    cell_mask = mesh_view.in_cells(sum_at_cells(mesh_view.mesh.topology, mask) > 0)
    marks = None if mesh_view.mesh.comm.rank else Marks(coarse.serial, [(vertices, 1)])
    return Region(2, cell_mask, marks)


def compute_area_vectors(x: Floats) -> Floats:
    """Return the normals, as long as the areas, of facets with corners `x` of shape (n, 4, 3)."""
    return np.cross(x[:, 3] - x[:, 0], x[:, 2] - x[:, 1]) / 2


def count_cells(family: Family) -> int:
    """Return the number of cells of all types in `family`."""
    return sum(children.size for children in family.values())


def get_labels(family: Family) -> Ints:
    """Return the labels of the cells of all types in `family`."""
    return np.concatenate([children.labels for children in family.values()])


def map_corners(coarse: Coarse, family: Family) -> Family:
    """Return `family` with its corners on the maps of their parents in `coarse`."""
    return {
        cell_type: children._replace(x=coarse.map_points(children, np.eye(children.ids.shape[1])))
        for cell_type, children in family.items()
    }
