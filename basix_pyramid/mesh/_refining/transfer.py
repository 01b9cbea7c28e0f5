"""What the cells of a refined mesh inherit: tags, and rows of any data."""

import functools
from typing import Any, cast

import dolfinx
import numpy as np
from basix import CellType
from dolfinx.common import IndexMap

from basix_pyramid._arrays import matches
from basix_pyramid._backend import cpp
from basix_pyramid._backend.index_maps import local_size
from basix_pyramid._errors import InputError
from basix_pyramid._types import Ints
from basix_pyramid.elements._internal import sub_entities
from basix_pyramid.mesh._core.entities import AnyTags, MeshTags
from basix_pyramid.mesh._core.mesh import AnyMesh, Mesh, as_mesh
from basix_pyramid.mesh._core.mesh_data import MeshData
from basix_pyramid.mesh._core.topology import Topology, as_topology, cell_entities
from basix_pyramid.mesh._refining.children import Children
from basix_pyramid.mesh._refining.lineage import children_of

#: No cell has more entities of one dimension.
_MOST = 12


def transfer_meshtag(
    meshtag: AnyTags, msh1: AnyMesh, parent_cell: object = None, parent_facet: object = None
) -> MeshTags:
    """Tag the entities of a refined mesh that lie in tagged ones, of any dimension. Collective.

    Args:
        meshtag: Tags on the mesh that was refined or graded.
        msh1: The result of that, with any partitioner.
        parent_cell: Is not needed, since that mesh knows its parents.
        parent_facet: Nor is this.

    Returns:
        The tags on the new mesh.

    Raises:
        InputError: If that mesh does not come from the tags' mesh in one step.
    """
    if not isinstance(meshtag, MeshTags | dolfinx.mesh.MeshTags):
        raise InputError(f"expected MeshTags, not {type(meshtag).__name__}")
    own = meshtag.topology
    coarse = as_topology(own if isinstance(own, Topology) else cpp.topology_of(own))
    fine, dim = as_mesh(msh1), meshtag.dim
    children = children_of(coarse, fine)
    keys, values = [], []
    for cells, table in zip(cell_entities(coarse, 3), cell_entities(coarse, dim), strict=True):
        places, rows = matches(meshtag.indices, table.ravel())
        cell, local = np.divmod(places, table.shape[1])
        keys.append(coarse.original_cell_index[cells[cell, 0]] * np.int64(_MOST) + local)
        values.append(meshtag.values[rows])
    known, tags = (np.concatenate(fine.comm.allreduce(own)) for own in (keys, values))
    kinds, codes = np.unique(tags, return_inverse=True)
    pairs = []
    for own, table in zip(children, cell_entities(fine.topology, dim), strict=True):
        local = parent_entities(coarse, own, dim)
        places, rows = matches(known, np.where(local < 0, -1, own.parents[:, None] * _MOST + local))
        pairs.append(table.ravel()[places].astype(np.int64) * len(kinds) + codes[rows])
    entities, codes = np.divmod(np.unique(np.concatenate(pairs)), max(len(kinds), 1))
    if fine.topology.is_periodic and not coarse.is_periodic:
        entities, codes = _from_all_ranks(fine.topology.index_map(dim), entities, codes)
    result = MeshTags(fine.topology, dim, entities, kinds[codes])
    result.name = meshtag.name
    return result


def _from_all_ranks(index_map: IndexMap, entities: Ints, codes: Ints) -> Ints:
    """Add the tags that other ranks have for the same entities, from across a periodic wall."""
    numbers = index_map.local_to_global(np.arange(local_size(index_map), dtype=np.int32))
    given = np.hstack(index_map.comm.allgather([numbers[entities], codes]))
    places, rows = matches(given[0], numbers)
    return np.unique([places, given[1, rows]], axis=1)


def parent_entities(coarse: Topology, own: Children, dim: int) -> Ints:
    """Return the parent's entity of a dimension that holds each of some children's, or -1."""
    tables = np.array([_holders(cell, dim) for cell in coarse.cell_types])
    return tables[own.labels[:, None], own.masks(dim)]


@functools.cache
def _holders(cell: CellType, dim: int) -> Ints:
    masks = np.arange(256)
    result = np.full(256, -1)
    for number, corners in enumerate(sub_entities(cell, dim)):
        result[masks & ~sum(1 << corner for corner in corners) == 0] = number
    return result


def of_parents(coarse: Mesh, cells: Ints, table: np.ndarray, parents: Ints) -> np.ndarray:
    """Return the rows of some parents, given a row for each of some owned cells. Collective."""
    shares = coarse.comm.gather((coarse.topology.original_cell_index[cells], table, parents))
    if shares:
        indices, rows = (np.concatenate([share[k] for share in shares]) for k in (0, 1))
        shares = [rows[matches(indices, share[2])[1]] for share in shares]
    return coarse.comm.scatter(shares)


def transfer_data(data: MeshData, fine: Mesh) -> MeshData:
    """Return a refined mesh with the groups and the arrays of the coarse one. Collective."""
    tags = (None if own is None else transfer_meshtag(own, fine) for own in data[1:5])
    result = MeshData._make([fine, *tags, dict(data.physical_groups)])
    arrays = cast(dict[str, Any], getattr(data, "functions", {}))
    result.functions = {name: u.transfer(fine) for name, u in arrays.items()}
    result.notes = getattr(data, "notes", ())
    result.unit = getattr(data, "unit", None)
    return result
