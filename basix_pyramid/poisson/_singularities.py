"""Where a solution cannot be smooth, as is known ahead of solving.

At a distance ρ from an edge, u behaves as ρ^λ. λ² is the least positive eigenvalue of
−(k φ')' = λ² k φ around the edge, with the conditions of its faces.
"""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
import ufl
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._arrays import components, rows_by_value
from basix_pyramid._backend.index_maps import global_indices, local_size, shared_any, shared_sum
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import outward_normals, sub_entities
from basix_pyramid.fem._internal import Evaluator, cell_values
from basix_pyramid.mesh._internal import (
    RATIO,
    Sample,
    Whole,
    cell_entities,
    cell_patches,
    exterior_mask,
    facet_patches,
    facets_of,
    most_layers,
    sum_at_facets,
)
from basix_pyramid.poisson._problem import Problem

#: An edge counts as singular if λ is below the first, and not within the second of 1. At λ = 1 a
#: load that jumps gives ρ log ρ.
_WEAKEST = 1.6
_NEAR_ONE = 0.1
#: A jump of the Dirichlet value has λ = 0, and gets this.
_STRONGEST = 0.02
#: A boundary layer is resolved by a cell that is no more than so many times as thick.
_RESOLVED = 2.0


class SingularEdges(NamedTuple):
    """Their ends, as nodes of the whole mesh, and their exponents."""

    ends: Ints
    exponents: Floats


class _Wedges(NamedTuple):
    """A row for each cell at each edge. The last three have a column for each of its two faces."""

    edges: Ints
    angles: Floats
    k: Floats
    faces: Ints
    fixed: Floats  # The Dirichlet value, infinity if that is no constant, or NaN.
    loads: Floats  # A number for the data of the natural conditions, or 0.


def singular_edges(problem: Problem, whole: Whole) -> SingularEdges:
    """Return them on the first rank. Collective."""
    own, edges, is_cut = _wedges(problem)
    ends = whole.vertices_of(1, edges)
    wedges = _Wedges._make(map(whole.joined, own))
    found = _singular(wedges, ends, np.unique(wedges.edges, return_inverse=True)[1])
    if not problem.contact:
        return found
    # Close to an edge a contact insulates, and further away it may be as good as a bond.
    sides = -1 - np.arange(wedges.faces.size).reshape(-1, 2)
    faces = np.unique(np.where(whole.joined(is_cut), sides, wedges.faces), return_inverse=True)[1]
    links = np.unique((wedges.edges[:, None] << 32) + faces.reshape(-1, 2), return_inverse=True)[
        1
    ].reshape(-1, 2)
    fans = np.unique(components(links.size, *links.T)[links[:, 0]], return_inverse=True)[1]
    more = _singular(wedges._replace(faces=faces.reshape(-1, 2)), ends, fans)
    return SingularEdges(
        np.vstack([found.ends, more.ends]),
        np.append(found.exponents, more.exponents),
    )


def _singular(wedges: _Wedges, ends: Ints, fans: Ints) -> SingularEdges:
    """Return the singular ones of some fans, given the fan of each wedge."""
    first = np.unique(fans, return_index=True)[1]
    exponents = _exponents(wedges, fans)

    # Each face at an edge once, by the rank of its edge.
    _, rows = np.unique(
        fans.repeat(2) * (wedges.faces.max(initial=0) + 1) + wedges.faces.ravel(), True
    )
    of_faces, fixed, loads = fans[rows // 2], wedges.fixed.ravel()[rows], wedges.loads.ravel()[rows]
    jumps = _spread(of_faces, fixed, np.isfinite(fixed), len(first)) > 0
    exponents[jumps] = 0
    is_rim = np.bincount(of_faces, loads != 0, len(first)) % 2 == 1
    has_step = is_rim | (_spread(of_faces, loads, loads != 0, len(first)) > 0)
    chosen = (exponents < _WEAKEST) & ((np.abs(exponents - 1) > _NEAR_ONE) | has_step)
    return SingularEdges(ends[first[chosen]], exponents[chosen].clip(_STRONGEST))


def _spread(groups: Ints, values: Floats, counted: Bools, size: int) -> Floats:
    """Return the greatest less the least of each group's values, or less than 0 if it has none."""
    high, low = np.full(size, -np.inf), np.full(size, np.inf)
    np.maximum.at(high, groups[counted], values[counted])
    np.minimum.at(low, groups[counted], values[counted])
    return high - low


def _exponents(wedges: _Wedges, fans: Ints) -> Floats:
    """Return λ of each edge, given the edge of each wedge."""
    angles = np.bincount(fans, wedges.angles)
    is_fixed = ~np.isnan(wedges.fixed)
    fixed = np.bincount(fans, is_fixed.sum(axis=1))
    faces, counts = np.unique((fans.repeat(2) << 32) + wedges.faces.ravel(), return_counts=True)
    is_open = np.bincount(faces >> 32, counts == 1) > 0
    exponents = np.where(is_open, np.pi / angles / np.where(fixed == 1, 2, 1), 1.0)
    is_mixed = _spread(fans, np.log(wedges.k), wedges.k > 0, len(angles)) > 0.01
    is_hard = is_mixed | (fixed > 2 * is_open)
    order = np.argsort(fans, kind="stable")
    sizes = np.bincount(fans)
    for size, edges in rows_by_value(sizes * is_hard):
        if size:
            rows = order[(sizes.cumsum() - sizes)[edges, None] + np.arange(size)]
            exponents[edges] = _solved(_Wedges._make(column[rows] for column in wedges))
    return exponents


def _solved(fans: _Wedges) -> Floats:
    """Return λ of fans with as many wedges each, by one quadratic element to a wedge."""
    count, size = fans.angles.shape
    faces = fans.faces.reshape(count, -1)
    ends = (faces[:, :, None] == faces[:, None]).argmax(axis=2).reshape(count, size, 2)
    nodes = np.insert(ends, 1, 2 * size + np.arange(size), axis=2)
    fan = np.arange(count)[:, None, None]
    A, mass = np.zeros((count, 3 * size, 3 * size)), np.zeros((count, 3 * size))
    stiffness = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3
    entries = (fans.k / fans.angles)[:, :, None, None] * stiffness
    np.add.at(A, (fan[..., None], nodes[..., None], nodes[:, :, None]), entries)
    np.add.at(mass, (fan, nodes), (fans.k * fans.angles)[:, :, None] * [1 / 6, 4 / 6, 1 / 6])
    is_fixed = ~np.isnan(fans.fixed)
    mass[np.nonzero(is_fixed)[0], ends[is_fixed]] = 0
    scale = np.divide(1, np.sqrt(mass), out=np.zeros_like(mass), where=mass > 0)
    A = A * scale[:, None] * scale[:, :, None] + 100 * (mass == 0)[:, None] * np.eye(3 * size)
    values = np.linalg.eigvalsh(A)
    return np.sqrt(np.where(is_fixed.any(axis=(1, 2)), values[:, 0], values[:, 1]).clip(0))


def _wedges(problem: Problem) -> tuple[_Wedges, Ints, Bools]:
    """Return this rank's wedges where anything changes, their edges, and their contacts."""
    mesh = problem.mesh
    topology = mesh.topology
    fixed, loads = _on_faces(problem)
    k = cell_values(mesh, problem.k if problem.k.ufl_shape else problem.k * ufl.Identity(3))
    k = k.reshape(-1, 3, 3)
    edges_of, faces_of = (cell_entities(topology, dim) for dim in (1, 2))
    # The variance of log k tells where materials meet.
    moments = np.zeros((local_size(topology.index_map(1)), 3))
    for block, cells, _ in cell_patches(mesh):
        levels = np.log(np.trace(k[block.numbers[cells]], axis1=1, axis2=2))
        np.add.at(moments, edges_of[block.index][cells], (levels[:, None] ** [0, 1, 2])[:, None])
    count, total, squares = shared_sum(topology.index_map(1), moments).T
    wanted = squares * count - total**2 > 1e-3 * count**2
    for block, cells, facet in facet_patches(
        mesh, exterior_mask(topology) | ~np.isnan(fixed) | (loads != 0) | problem.in_contact
    ):
        local = basix.cell.sub_entity_connectivity(block.cell)[2][facet][1]
        wanted[edges_of[block.index][cells][:, local]] = True
    wanted = shared_any(topology.index_map(1), wanted)

    rows: list[tuple[Ints, Floats, Floats, Ints]] = [
        (np.zeros(0, np.int32), np.zeros(0), np.zeros(0), np.zeros((0, 2), np.int32))
    ]
    for patch in cell_patches(mesh):
        block = patch.block
        around = basix.cell.sub_entity_connectivity(block.cell)[1]
        for edge, corners in enumerate(sub_entities(block.cell, 1)):
            own = patch.part(wanted[edges_of[block.index][patch.cells, edge]])
            C, _ = Sample(own, basix.geometry(block.cell)[corners].mean(axis=0)[None]).cofactors
            normals = np.einsum(
                "ijc,fj->cfi", C[..., 0], outward_normals(block.cell)[around[edge][2]]
            )
            normals /= np.linalg.norm(normals, axis=2, keepdims=True)
            # In the coordinates in which k is isotropic.
            (a, b), (_, c) = (
                normals @ k[block.numbers[own.cells]] @ normals.swapaxes(1, 2)
            ).transpose(1, 2, 0)
            sines = np.linalg.norm(np.cross(normals[:, 0], normals[:, 1]), axis=1).clip(1e-6)
            areas = np.sqrt((a * c - b**2).clip(1e-12 * a * c))
            faces = faces_of[block.index][own.cells][:, around[edge][2]]
            rows.append(
                (
                    edges_of[block.index][own.cells, edge],
                    np.arctan2(areas, -b),
                    areas / sines,
                    faces,
                )
            )
    edges, angles, weights, faces = map(np.concatenate, zip(*rows, strict=True))
    numbers = [global_indices(topology.index_map(dim)) for dim in (1, 2)]
    return (
        _Wedges(numbers[0][edges], angles, weights, numbers[1][faces], fixed[faces], loads[faces]),
        edges,
        problem.in_contact[faces],
    )


def _on_faces(problem: Problem) -> tuple[Floats, Floats]:
    """Return `fixed` and `loads`, as in `_Wedges`, for each face."""
    fixed = np.where(problem.dirichlet_facets, np.inf, np.nan)
    for facets, value in problem.dirichlet_constants:
        fixed[facets] = value
    loads = np.zeros(len(fixed))
    sources = [(members, f) for dim, members, f in problem.concentrated if dim == 2]
    kinds: list[Sequence[tuple[Ints | Bools, Expr]]] = [problem.robin + problem.contact]
    kinds += [problem.neumann, sources] if problem.exact is None else []
    for kind, parts in enumerate(kinds):
        for number, (own, load) in enumerate(parts, start=1):
            label: float | Floats = np.e * number
            if isinstance(load, fem.Constant):
                label = float(load.value)
            elif Evaluator(load).cellwise_constant:  # A fitted condition steps between facets.
                label = sum_at_facets(problem.mesh.topology, cell_values(problem.mesh, load)[:, 0])[
                    own
                ]
            loads[own] += np.pi**kind * label
    return fixed, loads


def boundary_layers(problem: Problem, whole: Whole) -> tuple[Ints, Floats]:
    """Return the faces where a reaction leaves a layer, and the cuts that reach it. Collective."""
    mesh = problem.mesh
    cuts = np.zeros(len(problem.dirichlet_facets))
    if isinstance(problem.c, Expr):
        k = ufl.tr(problem.k) / 3 if problem.k.ufl_shape else problem.k
        rates = np.sqrt(cell_values(mesh, problem.c / k)[:, 0].clip(0))
        loaded = problem.dirichlet_facets | (_on_faces(problem)[1] != 0)
        for patch in facet_patches(mesh, loaded):
            sizes = np.ptp(patch.nodes(), axis=1).max(axis=1)
            ratios = (sizes * rates[patch.block.numbers[patch.cells]] / _RESOLVED).clip(1)
            np.maximum.at(
                cuts, facets_of(mesh, patch), np.round(np.log(ratios) / -np.log(RATIO) + 0.2)
            )
    faces = np.flatnonzero(cuts)
    return whole.vertices_of(2, faces), whole.joined(cuts[faces].clip(max=most_layers()))
