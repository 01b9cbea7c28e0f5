"""Cutting cells along the zero set of one level set, by splitting the edges that cross it."""

import numpy as np
from basix import CellType

from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import sub_entities
from basix_pyramid.mesh._internal import (
    Children,
    Coarse,
    Family,
    are_only_in_tetrahedra,
    into_simplices_at,
    split_edges,
)
from basix_pyramid.poisson._fitting.level_sets import LevelSet, has_both_signs
from basix_pyramid.poisson._fitting.regions import Entities, Region, map_corners

#: One pass divides hexahedra, prisms and pyramids, and a later one cuts tetrahedra.
_MAX_PASSES = 20
_MAX_ROOT_ITERATIONS = 60
_ROOT_TOLERANCE = 1e-14


def cut_cells(
    coarse: Coarse, family: Family, region: Region, level_set: LevelSet, is_relevant: Bools
) -> Family:
    """Divide cells until no entity of `region` has corners on both sides of `level_set`.

    Args:
        coarse: The mesh.
        family: Children of its cells.
        region: The entities to cut.
        level_set: What to cut along.
        is_relevant: For each label of `family`, whether its cells are to be cut.
    """
    for _ in range(_MAX_PASSES):
        relevant = {
            cell: children.part(is_relevant[children.labels]) for cell, children in family.items()
        }
        keys: list[Ints] = [np.zeros(0, np.uint64)]
        crossings = None
        for entities in region.find_entities(relevant):
            rows, edges = _find_edges_to_split(entities, level_set.compute_signs(entities))
            keys.append(entities.cells.keys(1)[rows, edges])
            if len(rows):
                crossings = entities.cells.part(rows), edges
        if crossings is None:
            return family
        edge_keys = np.concatenate(keys)
        if are_only_in_tetrahedra(family, edge_keys):
            family = _split_at_roots(coarse, family, level_set, edge_keys, *crossings)
        else:
            family = into_simplices_at(family, edge_keys)
        family = map_corners(coarse, family)
    assert crossings is not None
    raise InputError(
        f"the mesh cannot be cut along a comparison near {format_point(crossings[0].x[0, 0])}: "
        "both of its sides must be continuous there"
    )


def _find_edges_to_split(entities: Entities, signs: Floats) -> tuple[Ints, Ints]:
    """Return the rows of `entities`, and the local indices in their cells, of edges to split.

    Those of a tetrahedron have `signs` of 1 and -1. Other cells are divided along all edges of an
    entity that has both, since the zero set may pass through its corners alone.
    """
    is_mixed = has_both_signs(signs)
    mixed_rows = np.flatnonzero(is_mixed)
    corner_signs = np.full((len(mixed_rows), entities.cells.ids.shape[1]), np.nan)
    np.put_along_axis(corner_signs, entities.corners[is_mixed], signs[is_mixed], axis=1)
    end_signs = corner_signs[:, sub_entities(entities.cells.cell, 1)]
    if entities.cells.cell == CellType.tetrahedron:
        rows, edges = np.nonzero(has_both_signs(end_signs))
    else:
        rows, edges = np.nonzero(np.isfinite(end_signs).all(axis=2))
    return mixed_rows[rows], edges


def _split_at_roots(
    coarse: Coarse, family: Family, level_set: LevelSet, keys: Ints, cells: Children, edges: Ints
) -> Family:
    """Split the edges with some `keys`, which are the local `edges` of `cells`, where φ is 0."""
    keys, first = np.unique(keys, return_index=True)
    cells = cells.part(first)
    rows = np.arange(cells.size)[:, None]
    ends = np.array(sub_entities(CellType.tetrahedron, 1))[edges[first]]
    ends = ends[rows, cells.ids[rows, ends].argsort(axis=1)]
    fractions = _find_roots(coarse, level_set, cells, np.eye(4)[ends])
    # Splitting the longest edges first gives the best shapes.
    lengths = np.linalg.norm(np.diff(cells.x[rows, ends], axis=1)[:, 0], axis=1)
    order = np.argsort(lengths, kind="stable")
    return split_edges(family, keys[order], fractions[order])


def _find_roots(coarse: Coarse, level_set: LevelSet, cells: Children, ends: Floats) -> Floats:
    """Return where φ is 0 on one edge of each of the `cells`, by the Illinois method.

    `ends` has the weights of the corners for both ends of each edge, with shape (cells, 2, 4).
    """

    def evaluate(rows: Ints, t: Floats) -> Floats:
        weights = ends[rows, :1] + t[:, None, None] * (ends[rows, 1:] - ends[rows, :1])
        return level_set.evaluate(coarse.map_points(cells.part(rows), weights)[:, 0])[0]

    rows = np.arange(cells.size)
    a, b = np.zeros(cells.size), np.ones(cells.size)
    value_a, value_b = evaluate(rows, a), evaluate(rows, b)
    for _ in range(_MAX_ROOT_ITERATIONS):
        with np.errstate(all="ignore"):
            t = (a * value_b - b * value_a)[rows] / (value_b - value_a)[rows]
        t = np.where((t > 0) & (t < 1), t, (a + b)[rows] / 2)
        value = evaluate(rows, t)
        is_across = (value < 0) != (value_b[rows] < 0)
        a[rows] = np.where(is_across, b[rows], a[rows])
        value_a[rows] = np.where(is_across, value_b[rows], value_a[rows] / 2)
        is_converged = (value == 0) | (np.abs(t - b[rows]) <= _ROOT_TOLERANCE)
        b[rows], value_b[rows] = t, value
        if not len(rows := rows[~is_converged]):
            break
    return b
