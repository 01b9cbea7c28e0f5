"""Numbering DOFs in the order in which the cells meet their entities."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.common import IndexMap

from basix_pyramid._arrays import fingerprints
from basix_pyramid._backend.c_library import load_c
from basix_pyramid._backend.index_maps import (
    Meeting,
    global_indices,
    local_size,
    new_index_map,
    shared_sum,
)
from basix_pyramid._backend.parallel import together
from basix_pyramid._types import Bools, Ints
from basix_pyramid.elements._internal import sub_entities
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import blocks_of, cell_entities

NUMBERING_C = Path(__file__).with_name("numbering.c")

#: Where an entity's DOFs start, before it has any.
_OWNED = -1
_GHOST = -2


class _Entities(NamedTuple):
    """The entities of one dimension.

    Attributes:
        tables: The entities of each cell, block by block.
        is_owned: Whether this rank owns each.
        share: Takes a number for each, which is zero at ghosts, and gives the ghosts their owners'.
    """

    tables: list[Ints]
    is_owned: Bools
    share: Callable[[Ints], Ints]


def number_by_cells(mesh: Mesh, elements: list[FiniteElement]) -> tuple[IndexMap, list[Ints]]:
    """Return the layout of the DOFs, and those of each cell, not yet oriented. Collective."""
    comm = mesh.comm
    with together(comm):
        library = load_c(NUMBERING_C)
    dims = [dim for dim in range(4) if any(any(e.entity_dofs[dim]) for e in elements)]
    entities = [_edges(mesh) if dim == 1 else _known(mesh, dim) for dim in dims]
    offsets = np.cumsum([0, *(len(own.is_owned) for own in entities)], dtype=np.int32)
    blocks = []
    for k, element in enumerate(elements):
        table = np.hstack([own.tables[k] + at for own, at in zip(entities, offsets, strict=False)])
        counts = np.array([len(d) for dim in dims for d in element.entity_dofs[dim]], np.int32)
        blocks.append((*table.shape, table, counts))
    is_owned = np.concatenate([own.is_owned for own in entities])
    starts = np.where(is_owned, np.int32(_OWNED), np.int32(_GHOST))
    size = 0
    for block in blocks:
        size = library.number_entities(*block, _OWNED, size, starts)
    owned = size
    for block in blocks if comm.size > 1 else ():
        size = library.number_entities(*block, _GHOST, size, starts)
    cell_dofs: list[Ints] = []
    for block, element in zip(blocks, elements, strict=True):
        cell_dofs.append(np.empty((block[0], element.dim), np.int32))
        library.list_dofs(*block, starts, cell_dofs[-1])

    ghosts = np.zeros(0, np.int64)
    if comm.size > 1:
        firsts = np.where(is_owned, starts + np.int64(comm.exscan(owned) or 0), 0)
        parts = zip(entities, np.split(firsts, offsets[1:-1]), strict=True)
        firsts = np.concatenate([own.share(part) for own, part in parts])
        lengths = np.zeros(len(starts), np.int32)
        for _, _, table, counts in blocks:
            lengths[table] = counts
        order = np.flatnonzero(~is_owned)[np.argsort(starts[~is_owned])]
        ghosts = np.arange(owned, size) + (firsts - starts)[order].repeat(lengths[order])
    return new_index_map(comm, owned, ghosts), cell_dofs


def _known(mesh: Mesh, dim: int) -> _Entities:
    index_map = mesh.topology.index_map(dim)
    return _Entities(
        cell_entities(mesh.topology, dim),
        np.arange(local_size(index_map)) < index_map.size_local,
        lambda numbers: shared_sum(index_map, numbers.astype(float)).astype(np.int64),
    )


def _edges(mesh: Mesh) -> _Entities:
    """Number the edges, for the DOFs alone. DOLFINx takes longer for that than all else here."""
    vertex_map = mesh.topology.index_map(0)
    vertices = cell_entities(mesh.topology, 0)
    valences = sum(
        np.bincount(table.ravel(), minlength=local_size(vertex_map)) for table in vertices
    )
    blocks = blocks_of(mesh)
    tables: list[Ints] = [
        np.empty((b.size, len(sub_entities(b.cell, 1))), np.int32) for b in blocks
    ]
    most = sum(table.size for table in tables)
    heads = np.full(local_size(vertex_map), -1, np.int32)
    links = np.empty(most, np.int32)
    pairs = np.empty((most, 2), np.int32)
    count = 0
    for of_ghosts in (False, True):
        of_owned_cells = count
        for block, corners, table in zip(blocks, vertices, tables, strict=True):
            run = slice(block.num_owned, None) if of_ghosts else slice(block.num_owned)
            ends = np.array(sub_entities(block.cell, 1), np.int32)
            cells = (*corners[run].shape, corners[run], len(ends), ends, valences)
            count = load_c(NUMBERING_C).number_edges(*cells, count, heads, links, pairs, table[run])
    is_owned = np.ones(count, bool)
    if (comm := mesh.comm).size == 1:
        return _Entities(tables, is_owned, np.asarray)

    # An edge can be on another rank only if both its vertices are.
    is_shared = shared_sum(vertex_map, np.ones(local_size(vertex_map))) > 1
    shared = np.flatnonzero(is_shared[pairs[:count, 0]] & is_shared[pairs[:count, 1]])
    low, high = np.sort(global_indices(vertex_map)[pairs[shared]], axis=1).T
    keys = low * vertex_map.size_global + high
    meeting = Meeting(comm, keys)
    bids = _bids_for_edges(comm, keys, has_cell=shared < of_owned_cells)
    is_owned[shared] = meeting.greatest(bids) == bids

    def share(numbers: Ints) -> Ints:
        numbers[shared] = meeting.greatest(numbers[shared])
        return numbers

    return _Entities(tables, is_owned, share)


def _bids_for_edges(comm: MPI.Comm, keys: Ints, has_cell: Bools) -> Ints:
    """Return this rank's bid for each edge. The highest bidder owns it.

    The ranks that own a cell at the edge draw lots, which evens out their shares. Any other rank
    has the lot 0, and loses. Equal lots go to the higher rank.
    """
    hashes = fingerprints(keys * comm.size + comm.rank)
    lots = 1 + (hashes >> np.uint64(44)).astype(np.int64)
    return np.where(has_cell, lots, 0) * comm.size + comm.rank
