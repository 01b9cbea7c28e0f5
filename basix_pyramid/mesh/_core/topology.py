"""One numbering for the entities of each dimension, whatever their shapes."""

from typing import Any

import basix
import dolfinx
import numpy as np
import numpy.typing as npt
from basix import CellType
from dolfinx.common import IndexMap
from dolfinx.graph import adjacencylist

from basix_pyramid._backend import cpp
from basix_pyramid._backend.counterparts import Counterpart
from basix_pyramid._backend.index_maps import local_size, shared_sum, stack
from basix_pyramid._backend.lifetimes import MeshHolder, known_comm, note_new_mesh
from basix_pyramid._errors import InputError
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import as_cell, padded_sub_entities, sub_entity_types


class Topology(MeshHolder, Counterpart):
    """The cells, facets, edges and vertices on this rank.

    DOLFINx numbers each shape of entity on its own. Here the shapes of a dimension follow one
    another, with owned entities first and then ghosts, as on a DOLFINx mesh of one cell type.
    Entities are computed, collectively, when they are first needed.

    Attributes:
        dim: Always 3.
        comm: The MPI communicator.
        cell_types: The cell types of the whole mesh, in the order in which cells are numbered.
        is_periodic: Whether it comes from `make_periodic`. A vertex may then have several nodes.
    """

    dim = 3
    is_periodic = False

    def __init__(self, topology: dolfinx.mesh.Topology, original_cells: Ints | None = None) -> None:
        self._dolfinx = topology
        self._original_cells = original_cells
        self.comm = known_comm(topology.comm) or topology.comm
        note_new_mesh(self)
        self._exterior: Bools | None = None
        self.cell_types: list[CellType] = [as_cell(c) for c in topology.entity_types[3]]
        self._numberings: dict[int, tuple[IndexMap, list[Ints]]] = {}
        self.create_connectivity(3, 0)  # Now, so that one rank can ask for them on its own.

    @property
    def cell_type(self) -> dolfinx.mesh.CellType:
        """The type of the cells. On a hybrid mesh the last one stands in for all."""
        return self._dolfinx.entity_types[3][-1]

    def cell_name(self) -> str:
        """Return the name of `cell_type`."""
        return self.cell_type.name

    @property
    def original_cell_index(self) -> Ints:
        """The index of each cell in the input, counting the types in the order of `cell_types`."""
        known = self._original_cells
        return self._dolfinx.original_cell_index if known is None else known

    def create_entities(self, dim: int) -> bool:
        """Number the entities of a dimension, and return whether that was still to do.

        Args:
            dim: The dimension of the entities.

        Returns:
            Whether they had no numbers yet.

        Raises:
            InputError: If the dimension is not from 0 to 3.
        """
        if dim not in (0, 1, 2, 3):
            raise InputError(f"an entity has dimension 0, 1, 2 or 3, not {dim!r}")
        if dim in self._numberings:
            return False
        self._dolfinx.create_entities(dim)
        index_map, indices = _merge(self._dolfinx.index_maps(dim))
        if dim == 3:
            tables = [numbers[:, None] for numbers in indices]
        else:
            tables = [self._cell_table(b, dim, indices) for b in range(len(self.cell_types))]
        self._numberings[dim] = index_map, tables
        return True

    def create_connectivity(self, d0: int, d1: int) -> None:
        """Number the entities of two dimensions. For facets and cells, find the boundary too.

        Args:
            d0: One dimension.
            d1: The other.
        """
        self.create_entities(d0)
        self.create_entities(d1)
        if {d0, d1} == {2, 3}:
            exterior_mask(self)

    def index_map(self, dim: int) -> IndexMap:
        """Return the parallel layout of the entities of a dimension.

        Args:
            dim: The dimension of the entities.
        """
        self.create_entities(dim)
        return self._numberings[dim][0]

    def connectivity(self, d0: int, d1: int) -> dolfinx.graph.AdjacencyList:
        """Return the entities of dimension `d1` that meet each entity of dimension `d0`.

        Args:
            d0: The dimension to start from.
            d1: The dimension to lead to.
        """
        self.create_entities(d0)
        self.create_entities(d1)
        high = max(d0, d1)
        low = min(d0, d1)
        if high == 3:
            pairs = zip(cell_entities(self, 3), cell_entities(self, low), strict=True)
            links = np.hstack([[np.repeat(c, e.shape[1]), e.ravel()] for c, e in pairs])
        elif low == 0:
            vertices = entity_vertices(self, high)
            new = np.diff(vertices, axis=1, prepend=-1) != 0
            links = np.array([np.nonzero(new)[0], vertices[new]])
        elif low == high:
            links = np.tile(np.arange(local_size(self.index_map(low))), (2, 1))
        else:
            links = _edges_of_facets(self)
        sources, targets = links if d0 >= d1 else links[::-1]
        return adjacency(sources, targets, local_size(self.index_map(d0)))

    def _cell_table(self, block: int, dim: int, indices: list[Ints]) -> Ints:
        shapes = np.array([s.name for s in sub_entity_types(self.cell_types[block], dim)])
        count = local_size(self._dolfinx.index_maps(3)[block])
        table = np.empty((count, len(shapes)), np.int32)
        for kind, shape in enumerate(self._dolfinx.entity_types[dim]):
            columns = shapes == shape.name
            if count and columns.any():
                entities = cpp.entities_of_cells(self._dolfinx, block, dim, kind)
                table[:, columns] = indices[kind][entities].reshape(count, -1)
        return table


def adjacency(sources: Ints, targets: Ints, size: int) -> dolfinx.graph.AdjacencyList:
    """Turn the links of a graph with `size` sources into DOLFINx's adjacency list."""
    offsets = np.concatenate([[0], np.bincount(sources, minlength=size).cumsum()])
    data = targets[np.argsort(sources, kind="stable")]
    return adjacencylist(data.astype(np.int32), offsets.astype(np.int32))


def _merge(maps: list[IndexMap]) -> tuple[IndexMap, list[Ints]]:
    """Join index maps into one, and return it with the new number of each old index."""
    if len(maps) == 1:
        return maps[0], [np.arange(local_size(maps[0]), dtype=np.int32)]
    joined = stack([(index_map, 1) for index_map in maps])
    return joined.index_map(maps[0].comm), joined.indices()


def cell_entities(topology: Topology, dim: int) -> list[Ints]:
    """Return, for each cell type, the entities of each cell in Basix's local order."""
    topology.create_entities(dim)
    return topology._numberings[dim][1]


def entity_vertices(topology: Topology, dim: int, corners: list[Ints] | None = None) -> Ints:
    """Return the vertices of each entity, or what `corners` has for them in one of its cells.

    Short rows repeat their last vertex.
    """
    result = np.empty((local_size(topology.index_map(dim)), 2**dim), np.int32)
    corners = corners or cell_entities(topology, 0)
    tables = zip(topology.cell_types, cell_entities(topology, dim), corners, strict=True)
    for cell, entities, vertices in tables:
        local = padded_sub_entities(cell, dim)
        local = np.pad(local, ((0, 0), (0, 2**dim - local.shape[1])), mode="edge")
        result[entities] = vertices[:, local]
    return result


def entity_mask(topology: Topology, dim: int, entities: npt.ArrayLike) -> Bools:
    """Turn a list of entities into a flag for each entity."""
    marked = np.zeros(local_size(topology.index_map(dim)), bool)
    indices = np.asarray(entities)
    if indices.size:
        if indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= marked.size:
            raise InputError(f"these are not indices of entities of dimension {dim}")
        marked[indices] = True
    return marked


def exterior_mask(topology: Topology) -> Bools:
    """Return whether each facet has only one cell in the whole mesh. Collective the first time."""
    if topology._exterior is None:
        topology._exterior = (
            sum_at_facets(topology, np.ones(local_size(topology.index_map(3)))) == 1
        )
    return topology._exterior


def sum_at_facets(topology: Topology, values: npt.NDArray[Any]) -> Floats:
    """Add up, for each facet, the values of its cells on all ranks. Collective."""
    facet_map = topology.index_map(2)
    owned = topology.index_map(3).size_local
    sums: Floats = np.zeros(local_size(facet_map))
    for cells, table in zip(cell_entities(topology, 3), cell_entities(topology, 2), strict=True):
        rows = cells[:, 0] < owned
        weights = values[cells[rows, 0]].repeat(table.shape[1])
        sums += np.bincount(table[rows].ravel(), weights, len(sums))
    return shared_sum(facet_map, sums)


def sum_at_cells(topology: Topology, values: npt.NDArray[Any]) -> Floats:
    """Return for each cell the sum of the `values` of its facets."""
    sums = np.zeros(local_size(topology.index_map(3)))
    for cells, facets in zip(cell_entities(topology, 3), cell_entities(topology, 2), strict=True):
        sums[cells[:, 0]] = values[facets].sum(axis=1)
    return sums


def dolfinx_topology(topology: Topology) -> dolfinx.mesh.Topology:
    """Return DOLFINx's own topology, which numbers each shape of entity on its own."""
    return topology._dolfinx


def is_from_dolfinx(topology: Topology) -> bool:
    """Return whether a topology is that of a mesh which the user has from DOLFINx."""
    return topology._original_cells is None


def entity_cells(topology: Topology, dim: int) -> Ints:
    """Return for each entity a cell that has it, and its local number in that cell."""
    result = np.empty((local_size(topology.index_map(dim)), 2), np.int32)
    for cells, table in zip(cell_entities(topology, 3), cell_entities(topology, dim), strict=True):
        codes = np.broadcast_arrays(cells, np.arange(table.shape[1]))
        result[table] = np.stack(codes, axis=2)
    return result


def _edges_of_facets(topology: Topology) -> Ints:
    """Return the facet and the edge of each link between the two."""
    cells, local = entity_cells(topology, 2).T
    links = [np.zeros((2, 0), np.int32)]
    for k, cell in enumerate(topology.cell_types):
        numbers, facets, edges = (cell_entities(topology, dim)[k] for dim in (3, 2, 1))
        for facet, around in enumerate(basix.cell.sub_entity_connectivity(cell)[2]):
            own = facets[:, facet]
            rows = (cells[own] == numbers[:, 0]) & (local[own] == facet)
            links.append(
                np.array([own[rows].repeat(len(around[1])), edges[rows][:, around[1]].ravel()])
            )
    return np.hstack(links)


def as_topology(topology: Topology | dolfinx.mesh.Topology) -> Topology:
    """Return a topology as it is, and a view of one of DOLFINx's."""
    return topology if isinstance(topology, Topology) else Topology(topology)
