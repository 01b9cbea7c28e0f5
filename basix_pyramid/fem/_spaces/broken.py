"""The DOFs of a continuous space that may jump across some interior facets.

A DOF on those facets becomes one DOF for each set of its cells that other facets join. So at the
front of a crack, it stays one. Each rank sees all such DOFs, which lie on a surface and are few.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import components
from basix_pyramid._backend.index_maps import global_indices, new_index_map, shared_any, shared_sum
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._spaces.numbering import Numbering
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Patch, blocks_of, cell_entities, facet_patches, facets_of


class Jumps(NamedTuple):
    """One side of some facets. Each facet has one such side, on one rank.

    Attributes:
        patch: The side.
        dofs: For each cell of the block, the DOFs on that facet, and then those across it.
        signs: The signs of the DOFs, or 0 where the two sides have the same.
    """

    patch: Patch
    dofs: Ints
    signs: Ints


@dataclasses.dataclass(frozen=True, eq=False)
class BrokenNumbering(Numbering):
    """A numbering whose ghosts include the DOFs across its `jumps`.

    Attributes:
        facets: Which facets it may jump across.
        jumps: Their sides.
        ones: As `one`.
    """

    facets: Bools
    jumps: list[Jumps]
    ones: Floats

    @functools.cached_property
    def one(self) -> Floats:
        return self.ones


def break_along(mesh: Mesh, whole: Numbering, facets: Bools) -> BrokenNumbering:
    """Return the numbering of a scalar, with a jump across some flagged facets. Collective."""
    comm, topology = mesh.comm, mesh.topology
    facets = shared_any(topology.index_map(2), facets)
    patches = facet_patches(mesh, facets)
    is_split = np.zeros(whole.size, bool)
    for patch in patches:
        is_split[whole.facet_dofs(patch)] = True
    is_split = shared_any(whole.index_map, is_split)

    # A slot is a DOF in one of its cells. Its key, and that of a DOF on a facet, is global.
    numbers = global_indices(whole.index_map)
    cell_keys, facet_keys = (
        global_indices(topology.index_map(dim)) * whole.index_map.size_global for dim in (3, 2)
    )
    places, slots, rows = [], [], []
    for block, element, table in zip(blocks_of(mesh), whole.elements, whole.cell_dofs, strict=True):
        cells, local = np.nonzero(is_split[table])
        dofs = numbers[table[cells, local]]
        places.append((cells, local, keys := cell_keys[block.numbers[cells]] + dofs))
        slots.append(keys[is_owned := cells < block.num_owned])
        on_facet = np.transpose(
            [np.isin(range(element.dim), own) for own in element.entity_closure_dofs[2]]
        )
        at, side = np.nonzero(on_facet[local] & is_owned[:, None])
        own = cell_entities(topology, 2)[block.index][cells[at], side]
        rows.append(np.array([facet_keys[own] + dofs[at], keys[at], facets[own]]))
    known, labels, owners, pairs = _labelled(
        comm.allgather((np.concatenate(slots), np.hstack(rows)))
    )

    def labels_of(keys: Ints) -> Ints:
        return labels[known.searchsorted(keys)]

    sides = []
    for patch in patches:
        keys, dofs = facet_keys[facets_of(mesh, patch), None], whole.facet_dofs(patch)
        first, second = pairs[1:, pairs[0].searchsorted(keys + numbers[dofs])]
        mine = first[:, 0] == cell_keys[patch.block.numbers[patch.cells]] + numbers[dofs[:, 0]]
        sides.append((patch.part(mine), labels_of(np.hstack([first, second])[mine])))

    # Owned DOFs come first. Of both kinds, those that stay come before the new ones.
    is_needed = np.zeros(len(owners), bool)
    for used in [*(labels_of(keys) for _, _, keys in places), *(own for _, own in sides)]:
        is_needed[used] = True
    stay = np.split(
        np.flatnonzero(~is_split), [np.count_nonzero(~is_split[: whole.index_map.size_local])]
    )
    new = [np.flatnonzero(owners == comm.rank), np.flatnonzero(is_needed & (owners != comm.rank))]
    runs = [stay[0], whole.size + new[0], stay[1], whole.size + new[1]]
    indices = np.zeros(whole.size + len(owners), np.int32)
    indices[np.concatenate(runs)] = np.arange(sum(map(len, runs)))
    owned = len(stay[0]) + len(new[0])
    starts = np.zeros(whole.size)
    starts[stay[0]] = (comm.exscan(owned) or 0) + np.arange(len(stay[0]))
    of_new = np.cumsum(comm.allgather(len(stay[0])))[owners[new[1]]] + new[1]
    ghosts = np.append(shared_sum(whole.index_map, starts)[stay[1]], of_new).astype(np.int64)

    ones = np.zeros(owned + len(ghosts))
    cell_dofs: list[Ints] = [indices.take(table) for table in whole.cell_dofs]
    for table, old, (cells, local, keys) in zip(cell_dofs, whole.cell_dofs, places, strict=True):
        table[cells, local] = indices[whole.size + labels_of(keys)]
        ones[table] = whole.one[old]
    jumps = [_jumps(whole, patch, indices[whole.size + own]) for patch, own in sides if patch.size]
    for patch, dofs, _ in jumps:
        ones[dofs[patch.cells]] = np.tile(whole.one[whole.facet_dofs(patch)], 2)
    index_map = new_index_map(comm, owned, ghosts)
    return BrokenNumbering(index_map, whole.elements, cell_dofs, whole.codes, facets, jumps, ones)


def _labelled(shares: list[tuple[Ints, Ints]]) -> tuple[Ints, Ints, Ints, Ints]:
    """Join the slots of all ranks into DOFs, given each rank's slots and their places on facets.

    Returns:
        The slots in order; the DOF of each; the owner of each DOF, in rising order; and for each
        DOF on a facet with a jump, its key there and its two slots, as three rows.
    """
    slots = np.concatenate([own for own, _ in shares])
    order = np.argsort(slots)
    known = slots[order]
    ranks = np.repeat(np.arange(len(shares)), [len(own) for own, _ in shares])[order]
    rows = np.hstack([own for _, own in shares])
    keys, slots, is_cut = rows[:, np.argsort(rows[0])]
    at = np.flatnonzero(keys[1:] == keys[:-1])
    joins, cuts = at[is_cut[at] == 0], at[is_cut[at] == 1]
    leaders = components(len(known), *known.searchsorted(slots[[joins, joins + 1]]))
    kinds, labels = np.unique(ranks[leaders] * len(known) + leaders, return_inverse=True)
    pairs = np.vstack([keys[cuts], np.sort(slots[[cuts, cuts + 1]], axis=0)])
    return known, labels, kinds // max(len(known), 1), pairs


def _jumps(whole: Numbering, patch: Patch, dofs: Ints) -> Jumps:
    closure = whole.elements[patch.block.index].entity_closure_dofs[2][patch.facet]
    table, signs = (np.zeros((patch.block.size, dofs.shape[1]), t) for t in (np.int32, np.int8))
    table[patch.cells] = dofs
    signs[patch.cells] = np.tile(
        whole.signs_on(patch)[:, closure] * np.not_equal(*np.hsplit(dofs, 2)), 2
    )
    return Jumps(patch, table, signs)


def jumps_on(mesh: Mesh, numbering: Numbering, facets: Bools) -> list[Jumps]:
    """Return the sides of those of some flagged facets that a numbering may jump across."""
    result = []
    for own in numbering.jumps if isinstance(numbering, BrokenNumbering) else ():
        if (chosen := facets[facets_of(mesh, own.patch)]).any():
            result.append(own._replace(patch=own.patch.part(chosen)))
    return result
