"""The nodes of a mesh, which its user may move at any time by writing into an array."""

import contextlib
import dataclasses
from collections.abc import Iterator

import dolfinx
import numpy as np

from basix_pyramid._backend.lifetimes import MeshHolder
from basix_pyramid._types import Floats, Ints


@dataclasses.dataclass(frozen=True)
class Geometry(MeshHolder):
    """The nodes on this rank.

    Attributes:
        x: Their coordinates, with shape (nodes, 3). Write into this array to move the mesh.
        dofmaps: For each cell type, the nodes of each cell.
        degree: 1 for straight cells, more for curved ones.
        input_global_indices: The index of each node in the input.
        dim: Always 3.
    """

    x: Floats
    dofmaps: list[Ints]
    degree: int
    input_global_indices: Ints
    dim: int = 3


def geometry_of(mesh: dolfinx.mesh.Mesh, degree: int) -> Geometry:
    """Return a view of the geometry of a DOLFINx mesh."""
    nodes = mesh.geometry
    return Geometry(nodes.x, nodes.dofmaps, degree, nodes.input_global_indices)


class Motion(MeshHolder):
    """Notices that the nodes on this rank have moved.

    Attributes:
        original: Where they were at first.
    """

    def __init__(self, x: Floats) -> None:
        self._x = x
        self._last_seen = self.original = x.copy()
        self._count = 0

    def count(self) -> int:
        """Return how often the nodes have been found moved, this time included."""
        if not np.array_equal(self._x, self._last_seen):
            self._last_seen = self._x.copy()
            self._count += 1
        return self._count


@contextlib.contextmanager
def nodes_at(geometry: Geometry, x: Floats) -> Iterator[None]:
    """Put the nodes somewhere for a while, and then back."""
    present = geometry.x.copy()
    geometry.x[:] = x
    try:
        yield
    finally:
        geometry.x[:] = present
