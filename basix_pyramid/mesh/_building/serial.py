"""A whole mesh as plain arrays on one process: what readers and generators produce."""

import dataclasses
from typing import NamedTuple

import numpy as np
from basix import CellType

from basix_pyramid._arrays import chunks
from basix_pyramid._messages import format_point
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import CELLS, num_vertices
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element, distance_from

#: Nodes this close to where a straight cell has them are taken to be there.
_STRAIGHT_TOLERANCE = 1e-9


class Group(NamedTuple):
    """A physical group.

    Attributes:
        dim: The dimension of its members.
        tag: The group's number.
        name: The group's name, which may be empty.
        members: For cells, their numbers. For other entities, a row of vertices for each, in
            which a triangle repeats one vertex.
    """

    dim: int
    tag: int
    name: str
    members: Ints

    def __str__(self) -> str:
        return self.name or str(self.tag)


@dataclasses.dataclass
class SerialMesh:
    """Nodes, cells and groups. Cells are numbered type by type, in the order of `CELLS`.

    Attributes:
        x: The nodes, with shape (nodes, 3).
        cells: The nodes of each cell, in the order of `coordinate_element(cell, degree).points`.
        degree: The degree of the geometry.
        groups: The physical groups.
        loose: The edges and faces that a file lists in no group, with the tag -1.
        leaders: If the mesh is periodic, for each node the lowest one that it is an image of.
    """

    x: Floats
    cells: dict[CellType, Ints]
    degree: int = 1
    groups: list[Group] = dataclasses.field(default_factory=list)
    loose: list[Group] = dataclasses.field(default_factory=list)
    leaders: Ints | None = None

    def __post_init__(self) -> None:
        self.cells = {c: self.cells[c] for c in CELLS if len(self.cells.get(c, ()))}

    @property
    def vertices(self) -> dict[CellType, Ints]:
        """The vertices of each cell."""
        return {cell: nodes[:, : num_vertices(cell)] for cell, nodes in self.cells.items()}

    def identified(self, nodes: Ints) -> Ints:
        """Return the vertices of the topology that some nodes are."""
        return nodes if self.leaders is None else self.leaders[nodes]

    def identify(self, keys: list[Ints]) -> None:
        """Make one vertex of the corners that have the same key, given a table for each type."""
        nodes = np.concatenate([np.zeros(0, int), *(v.ravel() for v in self.vertices.values())])
        _, kinds = np.unique(np.concatenate([own.ravel() for own in keys]), return_inverse=True)
        lowest = np.full(len(nodes), len(self.x))
        np.minimum.at(lowest, kinds, nodes)
        self.leaders = np.arange(len(self.x))
        self.leaders[nodes] = lowest[kinds]

    @property
    def offsets(self) -> dict[CellType, int]:
        """The number of the first cell of each type."""
        starts = np.cumsum([0, *map(len, self.cells.values())])
        return {cell: int(start) for cell, start in zip(self.cells, starts, strict=False)}

    def describe(self, cell: CellType, row: int) -> str:
        """Name a cell and its place, for a message."""
        return f"the {cell.name} at {format_point(self.x[self.vertices[cell][row]].mean(axis=0))}"

    def straightened(self) -> SerialMesh:
        """Return the mesh with geometry of degree 1, if that is the same mesh."""
        if self.degree == 1 or not self.is_straight(_STRAIGHT_TOLERANCE):
            return self
        return dataclasses.replace(self, cells=self.vertices, degree=1)

    def is_straight(self, tolerance: float) -> bool:
        """Return whether all nodes are this close, in reference coordinates, to straight cells'."""
        for cell, nodes in self.cells.items():
            element = coordinate_element(cell, self.degree)
            blend = coordinate_element(cell, 1).tabulate(0, element.points)[0, :, :, 0]
            for part in chunks(len(nodes), element.dim):
                x = self.x[nodes[part]]
                ideal = x[:, :1] + blend @ (x[:, : num_vertices(cell)] - x[:, :1])
                if distance_from(element, x, ideal).max() > tolerance:
                    return False
        return True
