"""What an element becomes when the short edges of its cell collapse.

On a thin cell, the functions that hardly vary along the short edges have little energy, though each
basis function has much. So the basis is changed. Each function of an entity without a short edge is
continued, as evenly as it can be, along the short edges of the entities around it. Those whose
entities then coincide form a block, and the blocks of neighbours chain into lines or planes.
"""

import functools
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement

from basix_pyramid._arrays import components
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements import tabulate
from basix_pyramid.elements._internal import (
    embed,
    num_vertices,
    rule,
    sub_entities,
    sub_entity_types,
)
from basix_pyramid.fem._multigrid.smoothers.thin_cells import SLIVER


class Collapsed(NamedTuple):
    """An element on a thin cell.

    Attributes:
        extension: The new basis functions are the columns of the identity plus this matrix.
        members: The functions that are in a block. Jacobi's method serves for the others.
        i: The first function of each pair that shares a block.
        j: The second.
    """

    extension: Floats
    members: Ints
    i: Ints
    j: Ints


@functools.lru_cache(maxsize=1024)
def collapse(element: FiniteElement, pattern: int) -> Collapsed:
    """Return the basis and the blocks for a cell with a pattern. A sliver is all one block."""
    cell = element.cell_type
    edges = sub_entities(cell, 1)
    short = [edge for edge in range(len(edges)) if pattern >> edge & 1]
    ends = np.array([edges[edge] for edge in short], int).reshape(-1, 2)
    merged = components(num_vertices(cell), *ends.T).tolist()
    basis = np.eye(element.dim)
    labels = np.zeros(element.dim, int)
    for dim, entity, corners, own_edges in _entities(element):
        dofs = element.entity_dofs[dim][entity]
        if along := tuple(edge for edge in own_edges if edge in short):
            basis[dofs] = _continuation(element, dim, entity, along) @ basis
        else:
            labels[dofs] = sum({1 << merged[corner] for corner in corners})
    basis[np.abs(basis) < 1e-10] = 0
    basis[labels > 0] = 0
    if pattern & SLIVER:
        labels[:] = 1
    i, j = np.nonzero(np.triu((labels[:, None] == labels) & (labels > 0), 1))
    return Collapsed(basis, np.flatnonzero(labels), i, j)


@functools.cache
def _entities(element: FiniteElement) -> list[tuple[int, int, list[int], list[int]]]:
    """Return the dimension, the number, the vertices and the edges of each entity with DOFs."""
    return [
        (dim, entity, around[0], around[1] if dim else [])
        for dim, entities in enumerate(basix.cell.sub_entity_connectivity(element.cell_type))
        for entity, around in enumerate(entities)
        if element.entity_dofs[dim][entity]
    ]


@functools.lru_cache(maxsize=1024)
def _continuation(element: FiniteElement, dim: int, entity: int, edges: tuple[int, ...]) -> Floats:
    """Return the map from the DOFs around an entity to its own that least varies along some edges.

    That depends on the entity alone, so the cells that share it agree.
    """
    cell = element.cell_type
    vertices = basix.geometry(cell)
    directions = np.array([np.subtract(*vertices[sub_entities(cell, 1)[edge]]) for edge in edges])
    gradients = _gradients(element, dim, entity)
    slopes = np.tensordot(directions, gradients, 1).reshape(-1, gradients.shape[2])
    closure = np.array(element.entity_closure_dofs[dim][entity])
    inner = np.isin(closure, element.entity_dofs[dim][entity])
    energy = slopes[:, inner].T @ slopes
    result = np.zeros((inner.sum(), element.dim))
    result[:, closure[~inner]] = -np.linalg.solve(energy[:, inner], energy[:, ~inner])
    return result


@functools.cache
def _gradients(element: FiniteElement, dim: int, entity: int) -> Floats:
    """Return those of the functions on an entity's closure, times the roots of a rule's weights."""
    points, weights = rule(sub_entity_types(element.cell_type, dim)[entity], 2 * element.degree)
    table = tabulate(element, 1, embed(element.cell_type, dim, entity, points))[1:, :, :, 0]
    return table[:, :, element.entity_closure_dofs[dim][entity]] * np.sqrt(weights)[:, None]
