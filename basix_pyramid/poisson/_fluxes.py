"""The flux through each face, in a way that balances the sources."""

from collections.abc import Iterator

import numpy as np
import ufl
from ufl.core.expr import Expr

from basix_pyramid._backend.index_maps import local_size, shared_sum
from basix_pyramid._backend.parallel import together
from basix_pyramid._types import Bools, Floats
from basix_pyramid.fem import Function
from basix_pyramid.fem._internal import Evaluator, numbering_of, operator_degree
from basix_pyramid.mesh._internal import (
    Patch,
    Sample,
    blocks_of,
    boundary_patches,
    entity_mask,
    facet_patches,
    facets_of,
    quadrature_samples,
)
from basix_pyramid.poisson._problem import Problem


def facet_fluxes(problem: Problem, u: Function, residual: Floats) -> Floats:
    """Return the outward flux of −k grad u through each facet that has a condition. Collective.

    Args:
        problem: The problem.
        u: The solution.
        residual: The owned entries of load − A u, where A has no Dirichlet conditions.
    """
    mesh = problem.mesh
    fluxes = np.zeros(local_size(mesh.topology.index_map(2)))
    # Where k ∂u/∂n + α u = g, the flux is α u − g.
    terms = [(facets, -g) for facets, g in problem.neumann]
    terms += [(facets, alpha * u) for facets, alpha in problem.robin]
    for facets, density in terms:
        patches = boundary_patches(mesh, entity_mask(mesh.topology, 2, facets))
        with together(mesh.comm):
            for sample, weights, values in at_points(problem, density, patches):
                fluxes[facets_of(mesh, sample.patch)] += (values * weights).sum(axis=1)
    for patch, values in one_sided_fluxes(problem, u, residual, problem.dirichlet_facets):
        np.add.at(fluxes, facets_of(mesh, patch), values)
    return fluxes


def one_sided_fluxes(
    problem: Problem, u: Function, residual: Floats, facets: Bools
) -> list[tuple[Patch, Floats]]:
    """Return what leaves each cell through flagged facets at which u is fixed or broken.

    The residual at a DOF there is the true flux, weighted with that DOF's basis function. What the
    gradient's flux lacks of it is shared among the faces of the DOF, by their areas. Collective.
    """
    mesh = problem.mesh
    numbering = numbering_of(problem.V)
    lacking: Floats = np.zeros(numbering.size)
    lacking[: len(residual)] = residual
    area_around: Floats = np.zeros(numbering.size)
    sides: list[tuple[Patch, Floats, Floats]] = []

    density = -ufl.dot(problem.k * ufl.grad(u), ufl.FacetNormal(mesh))
    patches = facet_patches(mesh, facets)
    with together(mesh.comm):
        for sample, weights, values in at_points(problem, density, patches):
            patch = sample.patch
            # A coefficient that is singular on the boundary leaves it all to the residual.
            weighted = np.nan_to_num(values, nan=0, posinf=0, neginf=0) * weights
            basis = sample.table(numbering.elements[patch.block.index])
            numbering.add(patch, -weighted @ basis.T, lacking)
            area = weights.sum(axis=1)
            np.add.at(area_around, numbering.facet_dofs(patch), area[:, None])
            sides.append((patch, area, weighted.sum(axis=1)))

    lacking = shared_sum(numbering.index_map, lacking)
    area_around = shared_sum(numbering.index_map, area_around)
    result: list[tuple[Patch, Floats]] = []
    for patch, area, flux in sides:
        dofs = numbering.facet_dofs(patch)
        # The basis functions, times the DOFs of the function 1, sum to 1.
        per_area = numbering.one[dofs] * lacking[dofs] / area_around[dofs]
        result.append((patch, flux + area * per_area.sum(axis=1)))
    return result


def at_points(
    problem: Problem, density: Expr, patches: list[Patch]
) -> Iterator[tuple[Sample, Floats, Floats]]:
    """Yield the operator's own quadrature points, with their weights and an expression's values."""
    evaluator = Evaluator(density)
    degree = operator_degree(problem.V.element.degree, blocks_of(problem.mesh)[0])
    for sample, weights in quadrature_samples(patches, degree):
        yield sample, weights, evaluator(sample)[0]
