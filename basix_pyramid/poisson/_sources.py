"""Sources at points, along edges and on faces."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._backend.index_maps import shared_sum
from basix_pyramid._backend.parallel import together, warn
from basix_pyramid._messages import format_point, listing
from basix_pyramid._types import Bools, Floats
from basix_pyramid.elements._internal import embed, sub_entity_types
from basix_pyramid.fem._internal import Datum, apexes_of, choose_rule, numbering_of, operator_degree
from basix_pyramid.mesh._internal import (
    Sample,
    cell_patches,
    entity_cells,
    locate_points,
    samples,
    split_cells,
)
from basix_pyramid.poisson._probes import onto_curved_boundary
from basix_pyramid.poisson._problem import Problem

#: To check a rule, data are integrated again with one of so many more degrees.
FINER = 4
#: A source does nothing if less than this share of it goes to DOFs that are not fixed.
_IDLE = 1e-8
_NO_EFFECT = "lies where u is given, and does not change u: it only adds to the flux there"


def concentrated_load(problem: Problem) -> Floats:
    """Return the owned entries of the load of all sources that are not in cells. Collective."""
    numbering = numbering_of(problem.V)
    load = np.zeros(numbering.size)
    if not (problem.concentrated or len(problem.point_sources)):
        return load[: numbering.index_map.size_local]
    for key, source in zip(problem.concentrated_keys, problem.concentrated, strict=True):
        weighted = weighted_values(problem, *source)
        own = np.zeros(numbering.size)
        with together(problem.mesh.comm):
            for sample, values in weighted:
                basis = sample.table(numbering.elements[sample.patch.block.index])
                numbering.add(sample.patch, values @ basis.T, own)
        sizes = np.abs(own)
        acting, total = problem.mesh.comm.allreduce(
            np.array([sizes[~problem.on_dirichlet].sum(), sizes.sum()])
        )
        if acting < _IDLE * total:
            warn(f"the source on the group {key} {_NO_EFFECT}")
        load += own
    points, strengths = np.hsplit(problem.point_sources, [3])
    points, notes = onto_curved_boundary(problem.mesh, points, "point source")
    for note in notes:
        warn(note)
    at_points, idle = point_load(problem, points, strengths[:, 0])
    if idle:
        warn(f"the point source at {listing(map(format_point, points[idle]))} {_NO_EFFECT}")
    return shared_sum(numbering.index_map, load)[: len(at_points)] + at_points


def point_load(problem: Problem, points: Floats, strengths: Floats) -> tuple[Floats, list[int]]:
    """Return the owned entries of the load of point sources, and those that do nothing.

    Of the ranks that have a point, the first adds it. Collective.
    """
    mesh = problem.mesh
    numbering = numbering_of(problem.V)
    found = locate_points(mesh, points)
    takers = np.full(len(points), mesh.comm.size)
    takers[found.points] = mesh.comm.rank
    mesh.comm.Allreduce(MPI.IN_PLACE, takers, MPI.MIN)
    own = np.flatnonzero(takers[found.points] == mesh.comm.rank)
    load = np.zeros(numbering.size)
    idle = []
    for patch, rows in split_cells(mesh, found.cells[own]):
        basis = numbering.elements[patch.block.index].tabulate(0, found.X[own[rows]])[0, :, :, 0]
        numbering.add(patch, basis * strengths[found.points[own[rows]], None], load)
        acting = np.abs(basis) * ~problem.on_dirichlet[numbering.dofs(patch)]
        idle += found.points[own[rows]][acting.sum(axis=1) < _IDLE].tolist()
    owned = shared_sum(numbering.index_map, load)[: numbering.index_map.size_local]
    return owned, sorted(mesh.comm.allreduce(idle))


def weighted_values(
    problem: Problem,
    dim: int,
    members: Bools | None,
    density: Expr,
    more: int = 0,
    name: str = "source",
) -> Iterator[tuple[Sample, Floats]]:
    """Give a source at quadrature points, times their weights. This call is collective.

    Args:
        problem: The problem.
        dim: The dimension of the entities that have the source.
        members: A flag for each, or None for all cells.
        density: The source.
        more: By how much the degree of the operator's rule is raised.
        name: What to call the density if it is not finite.
    """
    mesh = problem.mesh
    datum = Datum(mesh, name, density)
    r = problem.V.element.degree
    if members is None:
        parts = [(own, 0, a) for patch in cell_patches(mesh) for own, a in patch.by_affinity()]
    else:
        owned = np.flatnonzero(members[: mesh.topology.index_map(dim).size_local])
        cells, local = entity_cells(mesh.topology, dim)[owned].T
        parts = [
            (patch, entity, False)
            for entity, rows in rows_by_value(local)
            for patch, _ in split_cells(mesh, cells[rows])
        ]

    def values() -> Iterator[tuple[Sample, Floats]]:
        for patch, entity, affine in parts:
            cell = patch.block.cell
            degree = operator_degree(r, patch.block, affine) + more
            kind = sub_entity_types(cell, dim)[entity]
            chosen = choose_rule(kind, degree, datum.pole_order, apexes_of(cell, kind))
            points, weights = chosen.arrays() if dim else (np.zeros((1, 0)), np.ones(1))
            tangents = np.diff(embed(cell, dim, entity, np.eye(dim + 1, dim, -1)), axis=0)
            for _, sample in samples(patch, embed(cell, dim, entity, points), affine):
                yield sample, datum(sample) * weights * _measure(sample, tangents)

    return values()


def _measure(sample: Sample, tangents: Floats) -> Floats | float:
    """Return the length, the area or the volume in space of what some reference vectors span."""
    if len(tangents) in (0, 3):
        return sample.scale if len(tangents) else 1.0
    first, *second = np.einsum("ij...,tj->t...i", sample.jacobian, tangents)
    return np.linalg.norm(np.cross(first, second[0]) if second else first, axis=-1)
