"""Interior facets, each with the two cells that share it."""

import weakref
from typing import NamedTuple

import numpy as np
from basix import CellType

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._backend.index_maps import global_indices, local_size, shared_any
from basix_pyramid._errors import InputError
from basix_pyramid._types import Bools, Ints
from basix_pyramid.elements._internal import cyclic, face_states, sub_entities, sub_entity_types
from basix_pyramid.fem._interior_facets.halo import Fetched, Halo
from basix_pyramid.mesh import Mesh, Topology
from basix_pyramid.mesh._internal import (
    CellData,
    Patch,
    blocks_of,
    cell_entities,
    exterior_mask,
    split_cells,
)

#: A *view* says how a cell sees a facet: this times its local number, plus its `face_states`.
STATES = 8


class Side(NamedTuple):
    """The cells on one side of some facets.

    Attributes:
        patch: The cells, by their rows in the block, or among the halo's cells of that type.
        views: How each of them sees its facet.
        is_borrowed: Whether they are the halo's.
    """

    patch: Patch
    views: Ints
    is_borrowed: bool

    def rows(self, datum: CellData, fetched: Fetched) -> np.ndarray:
        """Return a row of data for each cell."""
        if self.is_borrowed:
            return fetched[datum][self.patch.block.index][self.patch.cells]
        return datum(self.patch)


class FacetPairs(NamedTuple):
    """Facets of one shape, between two types of cell. The `plus` side is never borrowed."""

    shape: CellType
    plus: Side
    minus: Side

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.plus, self.minus

    @property
    def size(self) -> int:
        return len(self.plus.views)

    def part(self, which: slice | Bools) -> FacetPairs:
        """Return some of the facets."""
        sides = (Side(s.patch.part(which), s.views[which], s.is_borrowed) for s in self.sides)
        return FacetPairs(self.shape, *sides)

    def rows(self, datum: CellData, fetched: Fetched) -> np.ndarray:
        """Return the rows of data of both sides, next to each other."""
        return np.hstack([side.rows(datum, fetched) for side in self.sides])


class _Neighbours(NamedTuple):
    """The owned interior facets; a `_describe` for each side of each; and the halo."""

    facets: Ints
    sides: Ints
    halo: Halo


_known: weakref.WeakKeyDictionary[Topology, _Neighbours] = weakref.WeakKeyDictionary()


def halo_of(mesh: Mesh) -> Halo:
    """Return the cells that `interior_pairs` borrows. Collective the first time."""
    return _neighbours(mesh).halo


def interior_pairs(mesh: Mesh, marked: Bools | None = None) -> list[FacetPairs]:
    """Return the owned interior facets, or the marked ones of them. Collective the first time.

    As in DOLFINx, the cell with the lower number on this rank is on the `plus` side.
    """
    facets, sides, _ = _neighbours(mesh)
    return _sorted_by_kind(mesh, sides if marked is None else sides[marked[facets]])


def listed_pairs(mesh: Mesh, rows: Ints) -> list[FacetPairs]:
    """Return facets that are given as (cell, local facet, cell, local facet)."""
    plus, minus = rows[:, :2], rows[:, 2:]
    apart = facet_numbers(mesh, plus) != facet_numbers(mesh, minus)
    if (apart | (plus[:, 0] == minus[:, 0])).any():
        raise InputError(
            "each (cell, local facet, cell, local facet) must be two sides of one face"
        )
    return _sorted_by_kind(mesh, np.stack([_describe(mesh, plus), _describe(mesh, minus)], axis=1))


def facet_numbers(mesh: Mesh, incidences: Ints) -> Ints:
    """Return the facet of each row of (cell, local facet)."""
    cells, local = incidences.T
    facets = np.full(len(cells), -1)
    for patch, at in split_cells(mesh, cells):
        table = cell_entities(mesh.topology, 2)[patch.block.index]
        if local[at].min() >= 0 and local[at].max() < table.shape[1]:
            facets[at] = table[patch.cells, local[at]]
    if (facets < 0).any():
        raise InputError("these are not pairs of a cell and the local number of one of its faces")
    return facets


def facet_cells(topology: Topology) -> Ints:
    """Return (cell, local facet, cell, local facet) for each facet. A lone cell is there twice."""
    count = local_size(topology.index_map(2))
    lowest = np.full(count, np.iinfo(np.int64).max)
    highest = np.zeros(count, np.int64)
    for cells, table in zip(cell_entities(topology, 3), cell_entities(topology, 2), strict=True):
        codes = (8 * cells.astype(np.int64) + np.arange(table.shape[1])).ravel()
        np.minimum.at(lowest, table.ravel(), codes)
        np.maximum.at(highest, table.ravel(), codes)
    return np.column_stack([*np.divmod(lowest, 8), *np.divmod(highest, 8)]).astype(np.int32)


def _describe(mesh: Mesh, incidences: Ints) -> Ints:
    """Turn (cell, local facet) into (block, row in it, view, whether it is borrowed)."""
    cells, local = incidences.T
    numbers = global_indices(mesh.topology.index_map(0))
    result = np.zeros((len(cells), 4), np.int32)
    for (block, rows, _), at in split_cells(mesh, cells):
        result[at, 0] = block.index
        result[at, 1] = rows
        vertices = cell_entities(mesh.topology, 0)[block.index]
        for facet, own in rows_by_value(local[at]):
            walk = vertices[rows[own]][:, cyclic(sub_entities(block.cell, 2)[facet])]
            result[at[own], 2] = STATES * facet + face_states(numbers[walk])
    return result


def _neighbours(mesh: Mesh) -> _Neighbours:
    if mesh.topology in _known:
        return _known[mesh.topology]
    facet_map = mesh.topology.index_map(2)
    owned = facet_map.size_local
    cells = facet_cells(mesh.topology)
    interior = ~exterior_mask(mesh.topology)
    sides = np.stack([_describe(mesh, cells[:, :2]), _describe(mesh, cells[:, 2:])], axis=1)

    # The owner of a facet that has only one of its cells borrows the other.
    lone = interior & (cells[:, 0] == cells[:, 2]) & (np.arange(len(cells)) < owned)
    asked = shared_any(facet_map, lone) & (cells[:, 0] < mesh.topology.index_map(3).size_local)
    ghosts = np.flatnonzero(asked[owned:])
    offers = np.column_stack([facet_map.ghosts[ghosts], sides[owned + ghosts, 0]])
    by_rank = [offers[facet_map.owners[ghosts] == rank] for rank in range(mesh.comm.size)]
    kinds = range(len(blocks_of(mesh)))
    halo = Halo(mesh, [[rows[rows[:, 1] == k, 2] for k in kinds] for rows in by_rank])
    received = np.vstack(mesh.comm.alltoall(by_rank))
    for _, rows in rows_by_value(received[:, 1]):
        received[rows, 2] = np.arange(len(rows))
    received[:, 4] = True
    sides[received[:, 0] - facet_map.local_range[0], 1] = received[:, 1:]

    facets = np.flatnonzero(interior[:owned])
    _known[mesh.topology] = _Neighbours(facets, sides[facets], halo)
    return _known[mesh.topology]


def _sorted_by_kind(mesh: Mesh, sides: Ints) -> list[FacetPairs]:
    blocks = blocks_of(mesh)
    corners = np.zeros((len(blocks), 6), int)
    for row, block in zip(corners, blocks, strict=True):
        row[: len(sub_entities(block.cell, 2))] = [*map(len, sub_entities(block.cell, 2))]
    plus, minus = sides[:, 0].T, sides[:, 1].T
    traits = [plus[0], minus[0], minus[3], corners[plus[0], plus[2] // STATES]]
    result = []
    for _, rows in rows_by_value(np.ravel_multi_index(traits, (8,) * 4)):
        first, second = (
            Side(Patch(blocks[kinds[0]], cells.copy()), views.copy(), bool(borrowed[0]))
            for kinds, cells, views, borrowed in (plus[:, rows], minus[:, rows])
        )
        shape = sub_entity_types(first.patch.block.cell, 2)[first.views[0] // STATES]
        result.append(FacetPairs(shape, first, second))
    return result
