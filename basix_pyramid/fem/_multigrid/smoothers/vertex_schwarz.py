"""Relaxation for serendipity hexahedra, whose basis is too ill-conditioned for Jacobi's method.

A star is a vertex with the edges, faces and cells that touch it. Among serendipity hexahedra it has
few DOFs: 7, 13 and 31 at degrees 2, 3 and 4. Scaled by its diagonal, its matrix is nearly the same
wherever cubes meet, so that one inverse serves each way in which they can. The stars are
the subdomains of Dryja and Widlund's additive Schwarz method (1987).

The eight cubes around a vertex o are numbered by the corner of theirs that it is:

    below   5 | 4       above   1 | 0       y
            --o--               --o--       |
            7 | 6               3 | 2       +-- x

A vertex on the floor has only cubes 0 to 3, and so the pattern 0b00001111.
"""

import functools
import itertools
from typing import NamedTuple, cast

import basix
import numpy as np
import numpy.typing as npt
from basix import CellType
from basix.finite_element import FiniteElement
from dolfinx import la

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._backend.index_maps import local_size, shared_any, shared_sum
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import num_vertices, rule, sub_entities
from basix_pyramid.fem._compiler.quantities import edge_lengths
from basix_pyramid.fem._matrix_free.congruent import Classes
from basix_pyramid.fem._matrix_free.discretisation import Discretisation
from basix_pyramid.fem._matrix_free.products import Sweeps, class_sweep
from basix_pyramid.fem._matrix_free.sweep import BATCH, Dofs, batched
from basix_pyramid.fem._spaces.numbering import Numbering
from basix_pyramid.fem._spaces.space import FunctionSpace, layout_of, mesh_of, numbering_of
from basix_pyramid.mesh._internal import Patch, blocks_of, cell_entities

#: Stars overlap. With this weight their spectrum ends about where that of Jacobi's method does.
_WEIGHT = 0.5
#: From degree 3, the serendipity pyramid would double that end, unless its DOFs had this weight.
_PYRAMID_WEIGHT = 0.5
#: A cell is near enough to a cube if no edge is this many times as long as another.
_ASPECT = 2.5


class _Star(NamedTuple):
    """The star of eight cubes, of which cube k has the vertex as its corner k.

    Attributes:
        local: The number of each of its DOFs in each cube, or -1.
        shares: For each DOF, one over the number of stars that it lies in.
        matrix: The Laplacian, scaled to a diagonal of ones.
    """

    local: Ints
    shares: Floats
    matrix: Floats


class VertexSchwarz:
    """Adds up the inverses of the stars, and takes Jacobi's method for the rest. Collective."""

    def __init__(
        self, operator: Discretisation, around: Ints, dtype: npt.DTypeLike, factor: float
    ) -> None:
        numbering = numbering_of(operator.V)
        star = _star(numbering.elements[-1])
        bs = operator.V.dofmap.index_map_bs
        n = len(star.shares)
        numbers = np.zeros((len(around), n), np.int32)
        signs = None if numbering.signs[-1] is None else np.ones(numbers.shape, np.int8)
        covered = np.zeros(numbering.size)
        batches: list[Ints] = [np.zeros((0, BATCH), np.int32)]
        inverses = []
        patterns = np.packbits(around >= 0, axis=1, bitorder="little")[:, 0]
        for _, rows in rows_by_value(patterns):
            has = (star.local >= 0) & (around[rows[0]] >= 0)[:, None]  # (cubes, DOFs)
            present = np.flatnonzero(has.any(axis=0))
            cubes = has.argmax(axis=0)[present]
            where = around[rows][:, cubes], star.local[cubes, present]
            numbers[rows[:, None], present] = own = numbering.cell_dofs[-1][where]
            if signs is not None:
                signs[rows[:, None], present] = cast(Ints, numbering.signs[-1])[where]
            np.add.at(covered, own.ravel(), np.tile(star.shares[present], len(rows)))
            inverses.append(np.zeros((n, n)))
            block = np.ix_(present, present)
            inverses[-1][block] = _WEIGHT * np.linalg.inv(star.matrix[block])
            batches.append(batched(rows))
        classes = np.repeat(np.arange(len(inverses)), [*map(len, batches[1:])])
        stars = Classes(np.vstack(batches), classes, np.reshape(inverses, (-1, n, n)))
        sweeps = [class_sweep(stars, Dofs(numbers, signs), bs, dtype)] if inverses else []
        self._product = Sweeps(sweeps, operator.comm)

        # Where ranks meet, both have stars.
        cover = shared_sum(numbering.index_map, covered).repeat(bs)[: operator.owned]
        inverse = (~operator.fixed / (factor * operator.diagonal))[: operator.owned]
        inverse = (
            inverse * np.where(_on_pyramids(numbering), _PYRAMID_WEIGHT, 1).repeat(bs)[: len(cover)]
        )
        self._scale = np.sqrt(inverse / cover.clip(1)).astype(dtype)
        self._rest = (1 - cover).clip(0).astype(dtype)
        self._scaled = la.vector(*layout_of(operator.V), dtype=dtype)

    def __call__(self, vector: la.Vector) -> None:
        r, scaled = (own.array[: len(self._scale)] for own in (vector, self._scaled))
        np.multiply(r, self._scale, out=scaled)
        np.multiply(scaled, self._rest, out=r)
        self._product(self._scaled, vector)
        r *= self._scale


def _on_pyramids(numbering: Numbering) -> Bools:
    """Return the DOFs that are damped: those of pyramids, but for their vertices. Collective."""
    marked = np.zeros(numbering.size, bool)
    for element, dofs in zip(numbering.elements, numbering.cell_dofs, strict=True):
        if element.cell_type == CellType.pyramid and element.degree > 2:
            marked[dofs[:, num_vertices(CellType.pyramid) :]] = True
    return shared_any(numbering.index_map, marked)


def star_cells(V: FunctionSpace) -> Ints | None:
    """Return the eight cubes of each star that a space needs, or None if it has none. Collective.

    A star has -1 for a cube that this rank lacks. The others must have their axes alike, as in any
    structured block.
    """
    mesh = mesh_of(V)
    block = blocks_of(mesh)[-1]
    if V.element.family != "serendipity" or V.element.degree < 2:
        return None
    if block.cell != CellType.hexahedron:
        return None
    vertices = cell_entities(mesh.topology, 0)[-1]
    lengths = edge_lengths(Patch(block, np.arange(block.num_owned)))
    cubes = np.flatnonzero(lengths.max(axis=1) < _ASPECT * lengths.min(axis=1))
    size = local_size(mesh.topology.index_map(0))
    around = np.full((size, 8), -1)
    around[vertices[cubes], np.arange(8)] = cubes[:, None]
    counts = np.bincount(vertices[cubes].ravel(), minlength=size)
    around = around[(counts > 0) & (counts == (around >= 0).sum(axis=1))]
    for axis in (1, 2, 4):  # The cubes along each edge must agree on its far end.
        ends = np.where(around >= 0, vertices[around, np.arange(8) ^ axis], -1)
        halves = [ends[:, np.arange(8) & axis == side] for side in (0, axis)]
        agree = [
            ((own == own.max(axis=1, keepdims=True)) | (own < 0)).all(axis=1) for own in halves
        ]
        around = around[agree[0] & agree[1]]
    around = around[np.argsort(around.max(axis=1))]
    return around if mesh.comm.allreduce(len(around)) else None


@functools.cache
def _star(element: FiniteElement) -> _Star:
    cell = element.cell_type
    points, weights = rule(cell, 2 * element.degree)
    gradients = element.tabulate(1, points)[1:, :, :, 0] * np.sqrt(weights)[:, None]
    stiffness = np.sum(gradients.swapaxes(1, 2) @ gradients, axis=0)
    corners = basix.geometry(cell)
    found: dict[tuple[float, ...], tuple[int, float]] = {}
    local = np.full((8, 8 * element.dim), -1)
    for cube, dim in itertools.product(range(8), range(4)):
        for entity, dofs in zip(sub_entities(cell, dim), element.entity_dofs[dim], strict=True):
            for k, dof in enumerate(dofs if cube in entity else ()):
                place = (*(corners[entity].mean(axis=0) - corners[cube]), k)
                local[cube, found.setdefault(place, (len(found), 1 / len(entity)))[0]] = dof
    local = local[:, : len(found)]
    matrix = sum(np.outer(own >= 0, own >= 0) * stiffness[np.ix_(own, own)] for own in local)
    roots = np.sqrt(np.diag(matrix))
    shares = np.array([share for _, share in found.values()])
    return _Star(local, shares, matrix / np.outer(roots, roots))
