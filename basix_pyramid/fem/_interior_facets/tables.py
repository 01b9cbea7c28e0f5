"""A basis at the points of a facet's rule, in each view that a cell can have of the facet."""

import functools
import itertools
from pathlib import Path

import basix
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import (
    derivative_of,
    embed_in_state,
    num_vertices,
    rounded_table,
    sub_entities,
)
from basix_pyramid.fem._interior_facets.pairs import STATES, FacetPairs
from basix_pyramid.fem._quadrature.rules import QuadratureRule

FACETS_C = Path(__file__).with_name("facets.c")


def by_apexes(pairs: FacetPairs) -> list[tuple[FacetPairs, tuple[int, ...]]]:
    """Sort some facets by the corners at which their cells have an apex."""
    pyramids = [side for side in pairs.sides if side.patch.block.cell == CellType.pyramid]
    if not pyramids or pairs.shape != CellType.triangle:
        return [(pairs, ())]
    # The lower and the higher corner, which are the same if there is one apex.
    corners = np.sort([_apex_corners()[side.views] for side in pyramids], axis=0)[[0, -1]].T
    return [
        (pairs.part((corners == own).all(axis=1)), tuple(np.unique(own).tolist()))
        for own in np.unique(corners, axis=0)
    ]


@functools.cache
def _apex_corners() -> Ints:
    """Return which corner of a triangle is the apex, in each view that a pyramid has of one."""
    corners = basix.geometry(CellType.triangle)
    views = itertools.product(range(len(sub_entities(CellType.pyramid, 2))), range(STATES))
    return np.array([embed_in_state(CellType.pyramid, *v, corners)[:, 2].argmax() for v in views])


@functools.lru_cache(maxsize=64)
def _tables(element: FiniteElement, rule: QuadratureRule, order: int) -> Floats:
    """Return the tables as (derivatives, entries, views, points, functions)."""
    cell = element.cell_type
    points, _ = rule.arrays()
    faces = sub_entities(cell, 2)
    count = basix.index(0, 0, order) + 1
    tables = np.zeros((count, element.value_size, len(faces), STATES, len(points), element.dim))
    for face, corners in enumerate(faces):
        if len(corners) == num_vertices(rule.shape):
            for state in range(2 * len(corners)):
                X = embed_in_state(cell, face, state, points)
                table = rounded_table(
                    element, order, X
                )  # (derivatives, points, functions, entries)
                tables[:, :, face, state] = table.transpose(0, 3, 1, 2)
    return tables.reshape(count, element.value_size, -1, len(points), element.dim)


def basis_table(
    element: FiniteElement, rule: QuadratureRule, entry: int, axes: tuple[int, ...]
) -> Floats:
    """Return a reference derivative of one component of a basis, as (views, points, functions)."""
    return derivative_of(element, _tables(element, rule, len(axes)), axes, entry)


@functools.lru_cache(maxsize=256)
def table_in_fours(
    element: FiniteElement, rule: QuadratureRule, entry: int, *derivatives: tuple[int, ...]
) -> tuple[int, Floats]:
    """Return how many points differ, 1 or all, and the table as (views, fours, functions, 4).

    Each function has a row for each of the derivatives.
    """
    table = np.stack([basis_table(element, rule, entry, axes) for axes in derivatives], axis=-1)
    points = 1 if np.abs(table - table[:, :1]).max() < 1e-14 else table.shape[1]
    padded = table[:, np.minimum(np.arange(points + -points % 4), points - 1)]
    fours = padded.reshape(len(table), -1, 4, table[0, 0].size)
    return points, np.ascontiguousarray(fours.transpose(0, 1, 3, 2))
