"""The cells or the facets where a condition on the coordinates holds, on a mesh that fits them."""

import enum
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from basix_pyramid._backend.index_maps import shared_any
from basix_pyramid._backend.parallel import on_root
from basix_pyramid._types import Bools
from basix_pyramid.mesh import MeshData
from basix_pyramid.mesh._internal import (
    Coarse,
    Marks,
    Whole,
    as_mesh,
    cell_entities,
    entity_mask,
    exterior_mask,
    undivided,
)
from basix_pyramid.poisson._fitting.conditions import Condition
from basix_pyramid.poisson._fitting.fit_condition import ConditionFitter, Fit, FitOptions
from basix_pyramid.poisson._fitting.fitted_mesh import FittedMesh, distribute_family
from basix_pyramid.poisson._fitting.regions import gather_region


class SelectionTarget(enum.Enum):
    """What a condition selects from."""

    CELLS = enum.auto()
    EXTERIOR_FACETS = enum.auto()
    #: Those that lie along one of its zero sets.
    INTERIOR_FACETS = enum.auto()
    #: All facets of the cells in which it holds.
    FACETS_OF_CELLS = enum.auto()

    @property
    def dim(self) -> int:
        """The dimension of the selected entities."""
        return 3 if self is SelectionTarget.CELLS else 2


class FittedSelection(NamedTuple):
    """A mesh, a mask of the selected entities, and the notable distances of pinned zero sets."""

    mesh: FittedMesh
    members: Bools
    pinning_distances: list[float]


def fit_selection(
    mesh_data: MeshData, condition: Expr, target: SelectionTarget, options: FitOptions
) -> FittedSelection | None:
    """Select the entities of a `target` where `condition` holds, if there are any. Collective."""
    mesh = as_mesh(mesh_data.mesh)
    coarse = Coarse(mesh)
    is_of_cells = target in (SelectionTarget.CELLS, SelectionTarget.FACETS_OF_CELLS)
    if is_of_cells:
        region = gather_region(coarse, 3, ~entity_mask(mesh.topology, 3, []))
    else:
        is_exterior = target is SelectionTarget.EXTERIOR_FACETS
        region = gather_region(coarse, 2, exterior_mask(mesh.topology) == is_exterior)

    def fit_on_root() -> tuple[Fit, list[float]]:
        parsed = Condition(condition)
        fitter = ConditionFitter(coarse, region, parsed)
        if target is SelectionTarget.INTERIOR_FACETS:
            facets = Marks(coarse.serial, [(fitter.pinned_facets, 1)])
            fitter = ConditionFitter(coarse, region._replace(facets=facets), parsed)
        fit = fitter.fit(undivided(coarse.serial), options, is_coefficient=False)
        return fit, fitter.pinning_distances

    empty_fit = Fit({}, np.zeros((0, 0), bool), np.zeros((0, 0)), 0.0)
    fit, distances = on_root(mesh.comm, fit_on_root) or (empty_fit, [])
    truths, misfit_factor, distances = mesh.comm.bcast((fit.truths, fit.misfit_factor, distances))
    if not truths.any():
        return None
    fitted = distribute_family(mesh_data, coarse, fit.family)
    topology = as_mesh(fitted.mesh).topology
    members = truths[Whole(as_mesh(fitted.mesh)).compute_cell_indices()]
    if target is SelectionTarget.CELLS:
        members = members[:, 0]
    else:
        table = members[:, :1].repeat(members.shape[1], axis=1) if is_of_cells else members
        members = entity_mask(topology, 2, [])
        for cells, facets in zip(
            cell_entities(topology, 3), cell_entities(topology, 2), strict=True
        ):
            members[facets[table[cells[:, 0], : facets.shape[1]]]] = True
        members = shared_any(topology.index_map(2), members)
    return FittedSelection(FittedMesh(fitted, fit.deviations, misfit_factor), members, distances)
