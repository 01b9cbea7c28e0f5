"""What crosses groups of interior faces: the contacts, and those that the user has named."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basix_pyramid import fem
from basix_pyramid._arrays import SKEW_DIRECTION
from basix_pyramid._backend.parallel import together
from basix_pyramid._group_keys import GroupKey, key_text, matching_groups
from basix_pyramid._types import Bools, Floats
from basix_pyramid.fem._internal import jumps_on, numbering_of, patch_rule
from basix_pyramid.mesh._internal import (
    Patch,
    Sample,
    entity_mask,
    exterior_mask,
    facets_of,
    sizes,
    sum_at_facets,
)
from basix_pyramid.poisson._fluxes import at_points, one_sided_fluxes
from basix_pyramid.poisson._methods import discretise
from basix_pyramid.poisson._problem import Problem


class Interface(NamedTuple):
    """What crosses some interior faces, in one direction.

    That is from A to B for `"A/B"`. For other groups it is towards rising x, y or z if they are
    plane, and else out of the solid with the lower number.

    Attributes:
        flux: The flux of −k grad u through them.
        jump: By how much u falls across them, in the mean over their area.
    """

    flux: float
    jump: float


#: Sides of facets, with three rows: what leaves each, the integral of the jump, and the area.
type _Sides = tuple[Patch, Floats]


def interfaces(problem: Problem, u: fem.Function) -> dict[str, Interface]:
    """Return them by name. Collective."""
    mesh, groups, data = problem.mesh, problem.groups, problem.data
    named = [name for name in data.named if 2 in matching_groups(groups.names, name)]
    chosen = {key: groups.faces(key) & ~problem.dirichlet_facets for key in [*data.contact, *named]}
    chosen = {key: faces & ~exterior_mask(mesh.topology) for key, faces in chosen.items()}
    chosen = {key: faces for key, faces in chosen.items() if mesh.comm.allreduce(int(faces.sum()))}
    if not chosen:
        return {}
    with together(mesh.comm):
        sides = [*_at_contacts(problem, u)]
    if mesh.comm.allreduce(
        int((bonded := np.any([*chosen.values()], axis=0) & ~problem.in_contact).sum())
    ):
        sides += _at_bonds(problem, u, bonded)
    return {key_text(key): _summed(problem, key, faces, sides) for key, faces in chosen.items()}


def iterate_contact_jumps(
    problem: Problem, functions: list[fem.Function]
) -> Iterator[tuple[Patch, Floats, Floats, Floats]]:
    """Yield the facets of the contacts, with weights, H and the jumps of `functions`."""
    mesh, numbering = problem.mesh, numbering_of(problem.V)
    for facets, H in problem.contact:
        for patch, dofs, signs in jumps_on(mesh, numbering, entity_mask(mesh.topology, 2, facets)):
            element = numbering.elements[patch.block.index]
            for sample, weights, values in at_points(problem, H, [patch]):
                cells = sample.patch.cells
                table = sample.table(element)[element.entity_closure_dofs[2][patch.facet]]
                sides = (np.hsplit(u.x.array[dofs[cells]] * signs[cells], 2) for u in functions)
                yield sample.patch, weights, values, np.array([(a - b) @ table for a, b in sides])


def _at_contacts(problem: Problem, u: fem.Function) -> Iterator[_Sides]:
    for patch, weights, H, (jump,) in iterate_contact_jumps(problem, [u]):
        yield patch, np.sum([H * jump * weights, jump * weights, weights], axis=2)


def _at_bonds(problem: Problem, u: fem.Function, facets: Bools) -> list[_Sides]:
    """Cut the space there, which leaves the flux as each side's residual. Each counts half."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The problem has given them.
        V = fem.functionspace(problem.V.mesh, problem.V.element)
        cut = Problem(V, problem.groups, problem.data, facets)
        cut.F = problem.F
        operator, load = discretise(cut)
    v = fem.Function(cut.V)
    v.interpolate(u)
    sides = one_sided_fluxes(
        cut, v, operator.residual(v.x.array, load), facets | cut.dirichlet_facets
    )
    return [(patch, np.array([flux, 0 * flux, sizes(patch)]) / 2) for patch, flux in sides]


def _summed(problem: Problem, key: GroupKey, faces: Bools, sides: list[_Sides]) -> Interface:
    mesh = problem.mesh
    is_pair, levels = problem.groups.sides(key)
    totals = sum_at_facets(mesh.topology, levels)
    sums = np.zeros((2, 6))
    for patch, values in sides:
        patch = patch.part(chosen := faces[facets_of(mesh, patch)])
        if patch.size:
            normals = Sample(patch, patch_rule(patch, 0)[0]).normal[:, :, 0]
            forward = np.sign(SKEW_DIRECTION @ normals)
            rise = np.sign(
                totals[facets_of(mesh, patch)] - 2 * levels[patch.block.numbers[patch.cells]]
            )
            flux, jump, area = values[:, chosen]
            for row, signs in zip(sums, (forward, np.where(rise, rise, forward)), strict=True):
                row += [flux @ signs, jump @ signs, area.sum(), *(normals * area) @ signs]
    by_normal, by_solid = mesh.comm.allreduce(sums)
    is_plane = np.linalg.norm(by_normal[3:]) > (1 - 1e-6) * by_normal[2]
    flux, jump, area, *_ = (by_normal if is_plane and not is_pair else by_solid).tolist()
    return Interface(flux, jump / area)
