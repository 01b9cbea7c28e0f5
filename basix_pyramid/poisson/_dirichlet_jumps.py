"""Edges at which the given u jumps. The flux through the faces on either side is infinite."""

import math
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np

from basix_pyramid._backend.index_maps import global_indices, local_size, shared_any, shared_sum
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import midpoint, sub_entities
from basix_pyramid.fem._internal import Evaluator
from basix_pyramid.mesh._internal import Patch, Sample, cell_entities, facet_patches, facets_of
from basix_pyramid.poisson._problem import Problem

#: Values differ if they are apart by this fraction of the range of all Dirichlet values.
_NOTABLE_JUMP = 1e-4
#: A vertex is moved this far into its facet, so that a condition takes the facet's side.
_INSET = 1e-11


class DirichletJumps(NamedTuple):
    """The jumps of a problem, with a row for each edge of each of this rank's facets that has one.

    Attributes:
        facets: The facet.
        edges: The global index of the edge.
        excesses: The facet's value minus the mean of all facets' values there, at both ends.
        location: A point on one of the edges of any rank, or None if there is no jump.
    """

    facets: Ints
    edges: Ints
    excesses: Floats
    location: list[float] | None

    def compute_flux(self, comm: MPI.Comm, facets: Ints) -> float | None:
        """Return the infinite outward flux through some `facets`, or None if theirs is finite.

        The fluxes on both sides of one jump cancel. Collective.
        """
        rows = np.isin(self.facets, facets)
        edges, excesses = (np.concatenate(comm.allgather(a[rows])) for a in self[1:3])
        totals = np.zeros((len(edges), 2))
        np.add.at(totals, np.unique(edges, return_inverse=True)[1], excesses)
        if np.abs(totals).max(initial=0) <= _NOTABLE_JUMP * np.abs(excesses).max(initial=0):
            return None
        return math.copysign(math.inf, -totals.sum())


def find_dirichlet_jumps(problem: Problem) -> DirichletJumps:
    """Return the jumps of the Dirichlet values. One across a contact is none. Collective.

    Raises:
        InputError: If two periodic images of an edge have different values.
    """
    mesh, comm = problem.mesh, problem.mesh.comm
    no_jumps = DirichletJumps(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2)), None)
    is_one_constant = len(problem.dirichlet_values) == len(problem.dirichlet_constants) and (
        len({value for _, value in problem.dirichlet_constants}) < 2
    )
    if problem.exact is not None or is_one_constant:
        return no_jumps
    topology = mesh.topology
    edge_map, vertex_indices = topology.index_map(1), global_indices(topology.index_map(0))
    cell_entities(topology, 1)
    parts: list[tuple[Ints, Ints, Floats, Floats]] = [
        (no_jumps.facets, no_jumps.edges, no_jumps.excesses, np.zeros((0, 3)))
    ]
    with together(comm):
        for facets, value in problem.dirichlet_values:
            evaluator = Evaluator(value)
            for patch in facet_patches(mesh, facets):
                parts += _sample_edges(problem, patch, evaluator, vertex_indices)
    facets, edges, values, x = map(np.concatenate, zip(*parts, strict=True))
    sums = np.zeros((local_size(edge_map), 6))
    np.add.at(sums, edges, np.column_stack([values, x, np.ones(len(x))]))
    sums = shared_sum(edge_map, sums)[edges]
    excesses, shifts = np.hsplit(np.hstack([values, x]) - sums[:, :5] / sums[:, 5:], [2])
    low, high = (
        -comm.allreduce(-values.min(initial=np.inf), MPI.MAX),
        comm.allreduce(values.max(initial=-np.inf), MPI.MAX),
    )
    threshold = _NOTABLE_JUMP * (high - low) + 1e-9 * max(-low, high)
    is_jump = (np.abs(excesses).max(axis=1) > threshold) & ~_find_contact_edges(problem)[edges]

    extent = comm.allreduce(np.ptp(x, axis=0).max() if len(x) else 0.0, MPI.MAX)
    is_image = is_jump & (np.abs(shifts).max(axis=1) > 1e-6 * extent)
    if images := comm.allreduce(_round_inset(x[is_image][:1], extent)):
        raise InputError(
            f"dirichlet gives different values at {format_point(images[0])} and at its periodic "
            "image: leave that axis out of periodic, or use homogenise for a mean gradient"
        )
    locations = comm.allreduce(_round_inset(x[is_jump][:1], extent))
    global_edges = global_indices(edge_map)[edges[is_jump]]
    return DirichletJumps(
        facets[is_jump], global_edges, excesses[is_jump], max(locations, default=None)
    )


def _sample_edges(
    problem: Problem, patch: Patch, evaluator: Evaluator, vertex_indices: Ints
) -> list[tuple[Ints, Ints, Floats, Floats]]:
    """Return, for each edge of the facets in `patch`: them, it, the values at its ends, its centre.

    The ends are in the order of the global `vertex_indices`.
    """
    block, topology = patch.block, problem.mesh.topology
    corners = basix.geometry(block.cell)
    centre = patch.in_cell(midpoint(patch.shape))
    rows = []
    for edge in _get_local_edges(patch):
        ends = sub_entities(block.cell, 1)[edge]
        sample = Sample(patch, corners[ends] + _INSET * (centre - corners[ends]))
        order = vertex_indices[
            cell_entities(topology, 0)[block.index][patch.cells][:, ends]
        ].argsort()
        values = np.take_along_axis(evaluator(sample)[0], order, axis=1)
        edges = cell_entities(topology, 1)[block.index][patch.cells, edge]
        rows.append((facets_of(problem.mesh, patch), edges, values, sample.x.mean(axis=2).T))
    return rows


def _round_inset(x: Floats, extent: float) -> list[list[float]]:
    """Return points `x` in a mesh of some `extent` without the digits that `_INSET` has changed."""
    return [
        [round(coordinate, 8 - int(math.log10(extent))) for coordinate in row] for row in x.tolist()
    ]


def _get_local_edges(patch: Patch) -> list[int]:
    return basix.cell.sub_entity_connectivity(patch.block.cell)[2][patch.facet][1]


def _find_contact_edges(problem: Problem) -> Bools:
    topology = problem.mesh.topology
    mask = np.zeros(local_size(topology.index_map(1)), bool)
    for patch in facet_patches(problem.mesh, problem.in_contact):
        table = cell_entities(topology, 1)[patch.block.index]
        mask[table[patch.cells][:, _get_local_edges(patch)]] = True
    return shared_any(topology.index_map(1), mask)
