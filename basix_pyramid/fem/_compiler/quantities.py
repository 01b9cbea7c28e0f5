"""UFL's geometric quantities: which are supported, and the values of those that FFCx lacks."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np
from ufl import classes

from basix_pyramid._types import Floats
from basix_pyramid.elements._internal import num_vertices, sub_entities
from basix_pyramid.mesh._internal import Patch, sizes


def _distances(patch: Patch, pairs: Iterable[Iterable[int]]) -> Floats:
    nodes = patch.block.cell_nodes[patch.cells]
    first, second = (nodes[:, ends].T for ends in zip(*pairs, strict=True))
    coordinates = np.ascontiguousarray(patch.block.geometry.x.T)
    return np.sqrt(sum((x.take(first) - x.take(second)) ** 2 for x in coordinates)).T


def _diameters(patch: Patch) -> Floats:
    pairs = itertools.combinations(range(num_vertices(patch.block.cell)), 2)
    return _distances(patch, pairs).max(axis=1)


def edge_lengths(patch: Patch) -> Floats:
    """Return the distance between the ends of each edge of each cell."""
    return _distances(patch, sub_entities(patch.block.cell, 1))


def _circumradii(patch: Patch) -> Floats:
    """Return the radius of the sphere through the vertices of each tetrahedron."""
    nodes = patch.nodes()
    edges = nodes[:, 1:] - nodes[:, :1]
    centres = np.linalg.solve(2 * edges, (edges**2).sum(axis=2, keepdims=True))
    return np.linalg.norm(centres[:, :, 0], axis=1)


#: The quantities that have one value on a cell or a facet. FFCx lacks most of them on pyramids.
PER_ENTITY: dict[type, Callable[[Patch], Floats]] = {
    classes.CellDiameter: _diameters,
    classes.MinCellEdgeLength: lambda patch: edge_lengths(patch).min(axis=1),
    classes.MaxCellEdgeLength: lambda patch: edge_lengths(patch).max(axis=1),
    classes.Circumradius: _circumradii,
    classes.CellVolume: lambda patch: sizes(patch._replace(facet=None)),
    classes.FacetArea: sizes,
}

#: The quantities that vary over a cell.
POINTWISE = (
    classes.SpatialCoordinate,
    classes.FacetNormal,
    classes.Jacobian,
    classes.JacobianInverse,
    classes.JacobianDeterminant,
)
