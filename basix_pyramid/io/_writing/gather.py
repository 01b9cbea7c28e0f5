"""The entities, the tags and the functions of a mesh, as files want them, and back."""

import math

import numpy as np
from basix import CellType

from basix_pyramid._arrays import set_keys, sort_keys
from basix_pyramid._backend.parallel import warn
from basix_pyramid._errors import MeshError
from basix_pyramid._readers.shapes import CORNERS
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import sub_entity_types
from basix_pyramid.fem import Function
from basix_pyramid.fem._internal import Evaluator, mesh_of
from basix_pyramid.io._writing.vtk_cells import LINEAR_TYPES, VtkCells, vtk_cells
from basix_pyramid.mesh import Mesh, MeshTags
from basix_pyramid.mesh._internal import (
    AnyTags,
    Whole,
    blocks_of,
    cell_patches,
    entity_nodes,
    samples,
)


class WholeGrid(Whole):
    """A whole mesh, with its entities as the pieces of a file. Collective."""

    def cells(self) -> list[VtkCells]:
        """Return the cells, with a piece for each type."""
        owned = np.arange(self.mesh.topology.index_map(3).size_local)
        return self._pieces(3, owned, self.cell_places())

    def tagged(self, tags: AnyTags) -> tuple[list[VtkCells], np.ndarray]:
        """Return the entities of some tags, and their values."""
        owned = tags.indices < self.mesh.topology.index_map(tags.dim).size_local
        values = self.joined(tags.values[owned])
        pieces = self._pieces(tags.dim, tags.indices[owned], np.arange(len(values)))
        pieces = [piece._replace(rows=piece.rows[:, : piece.size]) for piece in pieces]
        return pieces or [_no_entities(tags.dim)], values

    def _pieces(self, dim: int, entities: Ints, positions: Ints) -> list[VtkCells]:
        """Put entities together. `positions` are those that they get, in the order of the ranks."""
        mesh = self.mesh
        numbers = mesh.geometry.input_global_indices
        elements = [block.element for block in blocks_of(mesh)]
        start = mesh.comm.exscan(len(entities)) or 0
        own = [
            piece._replace(positions=piece.positions + start, rows=numbers[piece.rows])
            for piece in vtk_cells(mesh, dim, entities, elements, mesh.geometry.dofmaps, highest=2)
        ]
        by_shape: dict[CellType, list[VtkCells]] = {}
        for pieces in mesh.comm.gather(own) or ():
            for piece in pieces:
                by_shape.setdefault(piece.shape, []).append(piece)
        result = []
        for pieces in by_shape.values():
            places = positions[np.concatenate([piece.positions for piece in pieces])]
            order = np.argsort(places)
            rows = self.node_numbers(np.vstack([piece.rows for piece in pieces])[order])
            result.append(pieces[0]._replace(positions=places[order], rows=rows))
        return result


def _no_entities(dim: int) -> VtkCells:
    shape = sub_entity_types(CellType.tetrahedron, dim)[0]
    return straight_cells(shape, np.zeros((0, dim + 1), np.int64))


def straight_cells(shape: CellType, rows: Ints) -> VtkCells:
    """Return the piece that has all cells of a grid, given their corners."""
    reference = np.array(CORNERS[shape.name], float)
    return VtkCells(
        shape, LINEAR_TYPES[shape.name], np.arange(len(rows)), rows, rows.shape[1], reference
    )


def node_values(u: Function) -> Floats:
    """Return a continuous function at the nodes of its mesh, with a row for each."""
    mesh = mesh_of(u.function_space)
    evaluator = Evaluator(u)
    values = np.zeros((len(mesh.geometry.x), math.prod(evaluator.shape)))
    for patch in cell_patches(mesh):
        for _, sample in samples(patch, patch.block.element.points):
            nodes = patch.block.cell_nodes[sample.patch.cells]
            values[nodes] = evaluator(sample).transpose(1, 2, 0)  # (cells, nodes, components)
    return values


def tags_by_vertices(mesh: Mesh, dim: int, keys: Ints, values: np.ndarray) -> MeshTags:
    """Tag entities, given the `set_keys` of their vertices' numbers in the input. Collective."""
    own, order = sort_keys(set_keys(mesh.geometry.input_global_indices[entity_nodes(mesh, dim)]))
    places = np.searchsorted(own, keys)
    found = np.append(own, np.uint64(0))[places] == keys
    entities = order[places[found]]
    owned = mesh.comm.allreduce(int((entities < mesh.topology.index_map(dim).size_local).sum()))
    if owned < len(keys):
        message = f"{len(keys) - owned} of the {len(keys)} tagged entities are not in the mesh"
        if not owned:
            raise MeshError(f"{message}: its nodes must be numbered as in this file")
        warn(f"{message}, and are left out")
    return MeshTags(mesh.topology, dim, entities, values[found])
