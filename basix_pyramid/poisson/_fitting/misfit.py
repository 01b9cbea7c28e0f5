"""How far the faces, or the edges, along which a mesh was cut are from the true zero sets."""

import itertools
from typing import NamedTuple

import basix
import numpy as np

from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import affine_vertices, padded_sub_entities
from basix_pyramid.mesh._internal import Coarse, DeviationColumn
from basix_pyramid.poisson._fitting.level_sets import LevelSet
from basix_pyramid.poisson._fitting.regions import FACET_EDGES, Entities, compute_area_vectors

#: The weights of the two ends of an edge at two Gauss points.
_EDGE_POINTS = 0.5 + np.array([[1, -1], [-1, 1]]) / 12**0.5
#: A circle's area over its squared perimeter, and a ball's volume over its area to the power 1.5.
_ISOPERIMETRIC_RATIOS = {2: 1 / (4 * np.pi), 3: 1 / (6 * np.pi**0.5)}


class Misfit(NamedTuple):
    """The misfit of a cut mesh.

    Attributes:
        deviations: A row of `DeviationColumn` for each cell.
        reducible: The part of each cell's misplaced volume, or area, that refinement would reduce.
        relative: The sum of that, over the content of a ball with as large a boundary as the cut.
        biases: For each level set, the `LevelSet.bias` with which the misfit would cancel.
    """

    deviations: Floats
    reducible: Floats
    relative: float
    biases: Floats


class SidedEntities(NamedTuple):
    """Entities, with the truth on each of all levels, (levels, entities), and of the condition."""

    entities: Entities
    level_truths: Bools
    truths: Bools


def measure_misfit(
    coarse: Coarse,
    dim: int,
    level_sets: list[LevelSet],
    parts: list[SidedEntities],
    cell_count: int,
) -> Misfit:
    """Measure the boundary between the true and the false entities of dimension `dim`.

    The `values` of their cells have the sign of each of the `level_sets`.
    """
    sides = [_find_sides_on_zero_sets(part.entities, dim) for part in parts]
    keys = np.concatenate([np.zeros(0, np.uint64), *(side.keys for side in sides)])
    truths = np.concatenate(
        [np.zeros(0, bool), *(p.truths[side.rows] for p, side in zip(parts, sides, strict=True))]
    )
    boundary_keys = np.intersect1d(keys[truths], keys[~truths])
    deviations = np.zeros((cell_count, len(DeviationColumn)))
    reducible = np.zeros(cell_count)
    boundary_size = 0.0
    bias_sums = np.zeros((2, len(level_sets)))
    signed_column = DeviationColumn.VOLUME if dim == 3 else DeviationColumn.AREA
    for part, side, (index, level_set) in (
        (part, side, level)
        for part, side in zip(parts, sides, strict=True)
        for level in enumerate(level_sets)
    ):
        selected = np.flatnonzero(side.level_indices == index)
        selected = selected[np.isin(side.keys[selected], boundary_keys)]
        if not len(selected):
            continue
        rows = side.rows[selected]
        distances, slopes, weights, sizes = _sample_distances(
            coarse, level_set, part.entities, rows, side.corners[selected]
        )
        # An entity on the negative side would grow where φ is still negative on its boundary.
        gains = np.where(part.level_truths[index, rows, None], -distances, distances) * weights
        cells = part.entities.indices[rows]
        np.add.at(deviations[:, signed_column], cells, gains.sum(axis=1) / sizes)
        np.add.at(
            deviations[:, DeviationColumn.DISPLACEMENT], cells, abs(gains).sum(axis=1) / sizes
        )
        is_reducible = np.abs(distances) > level_set.snap_distance
        np.add.at(reducible, cells, (np.abs(gains) * is_reducible).sum(axis=1) / 2)
        boundary_size += float(weights.sum()) / 2
        bias_sums[:, index] += (distances * is_reducible * weights).sum(), (weights / slopes).sum()
    content = _ISOPERIMETRIC_RATIOS[dim] * boundary_size ** (dim / (dim - 1))
    biases = -bias_sums[0] / bias_sums[1].clip(np.finfo(float).tiny)
    return Misfit(deviations, reducible, float(reducible.sum() / (content or 1)), biases)


class _Sides(NamedTuple):
    """Faces of cells, or edges of facets, whose corners all lie on one zero set.

    Attributes:
        rows: The entity of each.
        corners: Its corners in the entity's cell.
        keys: A key that its other entities agree on.
        level_indices: The level set that it lies on.
    """

    rows: Ints
    corners: Ints
    keys: Ints
    level_indices: Ints


def _find_sides_on_zero_sets(entities: Entities, dim: int) -> _Sides:
    cells = entities.cells
    if dim == 3:
        table = padded_sub_entities(cells.cell, 2)
        corners = np.broadcast_to(table, (cells.size, *table.shape))
    else:
        corners = entities.corners[:, FACET_EDGES]
    is_on_zero_set = (cells.values == 0)[np.arange(cells.size)[:, None, None], corners].all(axis=2)
    is_proper = corners[:, :, 0] != corners[:, :, 1]
    rows, sides = np.nonzero(is_on_zero_set.any(axis=2) & is_proper)
    corners = corners[rows, sides]
    is_first_copy = np.diff(corners, axis=1, prepend=-1) != 0
    keys = (cells.ids[rows[:, None], corners] * is_first_copy).sum(axis=1)
    return _Sides(rows, corners, keys, is_on_zero_set[rows, sides].argmax(axis=1))


def _sample_distances(
    coarse: Coarse, level_set: LevelSet, entities: Entities, rows: Ints, corners: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """Sample the signed distance from the zero set on one side of each of some `rows`.

    Returns:
        The distances, the slopes of φ and the quadrature weights, with shape (rows, points), and
        the volume or the area of each entity.
    """
    cells = entities.cells.part(rows)
    x = cells.x[np.arange(cells.size)[:, None], corners]
    is_edge = corners.shape[1] == 2
    blend = _EDGE_POINTS if is_edge else np.kron(_EDGE_POINTS, _EDGE_POINTS)
    points = coarse.map_points(cells, blend @ np.eye(cells.ids.shape[1])[corners])
    values, gradients = level_set.evaluate(points)
    values += level_set.bias
    if is_edge:
        weights = np.linalg.norm(x[:, 1:] - x[:, :1], axis=2).repeat(2, axis=1) / 2
        normals = compute_area_vectors(entities.x[rows])
        sizes = np.linalg.norm(normals, axis=1)
        gradients = np.cross(gradients, (normals / sizes[:, None])[:, None])
    else:
        tangents = _EDGE_POINTS @ (x[:, 1::2] - x[:, ::2]), _EDGE_POINTS @ (x[:, 2:] - x[:, :2])
        pairs = itertools.product(*(tangent.swapaxes(0, 1) for tangent in tangents))
        weights = np.linalg.norm([np.cross(*pair) for pair in pairs], axis=2).T / 4
        origin, *tips = cells.x[:, affine_vertices(cells.cell)].swapaxes(0, 1)
        determinants = np.linalg.det(np.stack(tips, axis=1) - origin[:, None])
        sizes = np.abs(determinants) * basix.cell.volume(cells.cell)
    diameters = np.linalg.norm(np.ptp(cells.x, axis=1), axis=1, keepdims=True)
    slopes = np.maximum(np.linalg.norm(gradients, axis=2), np.abs(values) / diameters)
    slopes = slopes.clip(1e-100)
    return values / slopes, slopes, weights, sizes
