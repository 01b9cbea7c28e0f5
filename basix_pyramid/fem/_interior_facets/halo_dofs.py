"""The rows and columns that a matrix with dS has for the DOFs of borrowed cells."""

import functools
import weakref
from typing import NamedTuple

import numpy as np
from dolfinx.common import IndexMap

from basix_pyramid._backend.index_maps import global_indices, with_more_ghosts
from basix_pyramid._types import Ints
from basix_pyramid.fem._interior_facets.pairs import FacetPairs, halo_of
from basix_pyramid.fem._spaces.dofmap import DofMap, patch_dofs
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of


class HaloDofs(NamedTuple):
    """The DOFs of a space on this rank, and then those that only borrowed cells have.

    Attributes:
        index_map: Their layout.
        borrowed: For each cell type, the DOFs of each borrowed cell.
    """

    index_map: IndexMap
    borrowed: list[Ints]


_known: weakref.WeakKeyDictionary[DofMap, HaloDofs] = weakref.WeakKeyDictionary()


def halo_dofs(V: FunctionSpace) -> HaloDofs:
    """Return the DOFs that a space's interior facets couple. Collective the first time."""
    if V.dofmap not in _known:
        _known[V.dofmap] = _find_halo_dofs(V)
    return _known[V.dofmap]


def pair_dofs(V: FunctionSpace, pairs: FacetPairs) -> Ints:
    """Return the DOFs of both cells of each facet, among those of `halo_dofs(V)`."""
    dofs = functools.partial(patch_dofs, V.dofmap)
    return pairs.rows(dofs, {dofs: halo_dofs(V).borrowed})


def _find_halo_dofs(V: FunctionSpace) -> HaloDofs:
    mesh = mesh_of(V)
    index_map = V.dofmap.index_map
    if not halo_of(mesh).exists:
        return HaloDofs(index_map, [])
    numbers = global_indices(index_map)
    (tables,) = halo_of(mesh).fetch(mesh, [lambda p: numbers[patch_dofs(V.dofmap, p)]]).values()
    tables = [table.astype(np.int64) for table in tables]
    wide = with_more_ghosts(index_map, np.concatenate([table.ravel() for table in tables]))
    return HaloDofs(wide, [wide.global_to_local(t.ravel()).reshape(t.shape) for t in tables])
