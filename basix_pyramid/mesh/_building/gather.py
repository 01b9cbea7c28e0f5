"""A distributed mesh, put together on the first rank.

Nodes and cells get the order that they had in the input, whatever the number of ranks.
"""

import numpy as np

from basix_pyramid._backend.index_maps import global_indices
from basix_pyramid._types import Floats, Ints
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.block import Block
from basix_pyramid.mesh._core.mesh import Mesh, blocks_of, entity_nodes
from basix_pyramid.mesh._core.topology import cell_entities


class Whole:
    """The numbers of the nodes and the cells of a whole mesh. Collective.

    So are its methods, whose results are empty on the other ranks.

    Attributes:
        mesh: The mesh.
        num_nodes: On the first rank, how many nodes it has.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._owned = np.arange(mesh.topology.index_map(3).size_local)
        used = np.zeros(len(mesh.geometry.x), bool)
        for block in blocks_of(mesh):
            used[block.cell_nodes[: block.num_owned]] = True
        self._used = np.flatnonzero(used)
        nodes = self.joined(mesh.geometry.input_global_indices[self._used])
        self._nodes, self._first_copies = np.unique(nodes, return_index=True)
        self._cell_order = np.argsort(self.joined(mesh.topology.original_cell_index[self._owned]))
        self.num_nodes = len(self._nodes)

    def joined(self, array: np.ndarray) -> np.ndarray:
        """Return the ranks' arrays end to end, and on the other ranks an empty one."""
        return np.concatenate(self.mesh.comm.gather(array) or [array[:0]])

    def at_nodes(self, values: Floats) -> Floats:
        """Put together an array that has a row for each node."""
        return self.joined(values[self._used])[self._first_copies]

    def input_numbers(self, nodes: Ints) -> Ints:
        """Return the numbers that some of this rank's nodes had in the input."""
        return self.mesh.geometry.input_global_indices[nodes]

    def node_numbers(self, input_numbers: Ints) -> Ints:
        """Return, on the first rank, the numbers in the whole of some nodes of the input."""
        return np.searchsorted(self._nodes, input_numbers)

    def in_block(self, block: Block, values: np.ndarray) -> np.ndarray:
        """Put together an array that has a row for each cell of a block."""
        original = self.mesh.topology.original_cell_index[block.numbers[: block.num_owned]]
        return self.joined(values[: block.num_owned])[np.argsort(self.joined(original))]

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """Put together an array that has a row for each cell."""
        return self.joined(values[self._owned])[self._cell_order]

    def cell_places(self) -> Ints:
        """Return the number in the whole of each owned cell, rank after rank."""
        return np.argsort(self._cell_order)

    def compute_cell_indices(self) -> Ints:
        """Return on each rank the index in the whole of each of its cells, ghosts included."""
        original = self.mesh.topology.original_cell_index
        ordered = self.mesh.comm.bcast(self.in_cells(original))
        return ordered.searchsorted(original)

    def vertices_of(self, dim: int, entities: Ints) -> Ints:
        """Put together the vertices of each rank's entities. Short rows repeat their last."""
        nodes = entity_nodes(self.mesh, dim)[entities]
        return self.node_numbers(self.joined(self.input_numbers(nodes)))

    def serial(self) -> SerialMesh:
        """Return the nodes and the cells."""
        cells = {
            block.cell: self.node_numbers(
                self.in_block(block, self.input_numbers(block.cell_nodes))
            )
            for block in blocks_of(self.mesh)
        }
        serial = SerialMesh(self.at_nodes(self.mesh.geometry.x), cells, self.mesh.geometry.degree)
        if (topology := self.mesh.topology).is_periodic:
            numbers = global_indices(topology.index_map(0))
            tables = zip(blocks_of(self.mesh), cell_entities(topology, 0), strict=True)
            serial.identify([self.in_block(block, numbers[table]) for block, table in tables])
        return serial
