"""Quadrature rules."""

import functools

import basix
import numpy as np
from basix import CellType

from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats
from basix_pyramid.elements._cells import as_cell

type Rule = tuple[Floats, Floats]


def make_quadrature(cell: CellType | str, degree: int) -> Rule:
    """Create a quadrature rule on a reference cell.

    On the pyramid this is the collapsed Gauss–Jacobi rule with `(degree // 2 + 1) ** 3` points.
    It is exact for all of Y_degree^-, rational terms included. So `degree = 2 r` integrates the
    mass and stiffness matrices of both families of degree r with (r + 1)^3 points, where Basix's
    rule takes (r + 2)^3. On the prism it is the product of Basix's triangle and interval rules.
    On the other cells it is one of Basix's. All weights are positive and all points inside the
    cell, so a coefficient may jump at its faces.

    Args:
        cell: `"pyramid"`, `"tetrahedron"`, `"hexahedron"` or `"prism"`, or its `basix.CellType`.
        degree: Degree of the polynomials to integrate exactly.

    Returns:
        The points, with shape (n, 3), and the weights.

    Raises:
        InputError: If the cell is unknown, or the degree negative.

    Example:
        >>> import basix_pyramid
        >>> points, weights = basix_pyramid.make_quadrature("pyramid", 4)
        >>> print(len(points), round(3 * weights.sum(), 12))
        27 1.0
    """
    if degree < 0:
        raise InputError(f"a quadrature degree cannot be negative, but it is {degree}")
    points, weights = rule(as_cell(cell), degree)
    return points.copy(), weights.copy()


@functools.lru_cache(maxsize=128)
def rule(shape: CellType, degree: int) -> Rule:
    """Return the shared arrays of `make_quadrature`, for faces and edges too."""
    if shape == CellType.prism:
        return _product(rule(CellType.triangle, degree), rule(CellType.interval, degree))
    if shape == CellType.pyramid:
        if not hasattr(basix.quadrature, "gauss_jacobi_rule"):
            raise ImportError(f"basix-pyramid needs Basix 0.10 or later, not {basix.__version__}")
        z, w = basix.quadrature.gauss_jacobi_rule(2.0, degree // 2 + 1)
        points, weights = _product(rule(CellType.quadrilateral, degree), (z[:, None], w))
        points[:, :2] *= 1 - points[:, 2:]
        return points, weights
    if shape == CellType.tetrahedron and degree in (3, 4, 5, 7, 8):
        # Here the default has negative weights, or points on the faces. Degree 5 is symmetric.
        return basix.make_quadrature(shape, max(degree, 5), basix.QuadratureType.xiao_gimbutas)
    return basix.make_quadrature(shape, degree)


@functools.lru_cache(maxsize=128)
def named_rule(shape: CellType, degree: int, scheme: str) -> Rule:
    """Return `rule` for the scheme "own", and else Basix's, or that of the vertices.

    Only quadrilaterals and hexahedra have "GLL". The other shapes take `rule` for it.
    """
    if scheme == "vertex":  # Each weight is the integral of a basis function of degree 1.
        points, weights = rule(shape, 2)
        hats = basix.create_element(basix.ElementFamily.P, shape, 1).tabulate(0, points)
        return basix.geometry(shape), weights @ hats[0, :, :, 0]
    is_box = shape in (CellType.quadrilateral, CellType.hexahedron)
    if scheme == "own" or (scheme.lower() == "gll" and not is_box):
        return rule(shape, degree)
    return basix.make_quadrature(shape, degree, basix.quadrature.string_to_type(scheme))


def _product(slow: Rule, fast: Rule) -> Rule:
    points = [np.repeat(slow[0], len(fast[1]), axis=0), np.tile(fast[0], (len(slow[1]), 1))]
    return np.hstack(points), np.outer(slow[1], fast[1]).ravel()


@functools.lru_cache(maxsize=128)
def rule_for_poles(degree: int) -> Rule:
    """Return a rule on the pyramid that is also exact for its functions over (1 - z)²."""
    points, weights = _product(
        rule(CellType.quadrilateral, degree), rule(CellType.interval, degree + 2)
    )
    points[:, :2] *= 1 - points[:, 2:]
    return points, weights * (1 - points[:, 2]) ** 2


@functools.lru_cache(maxsize=128)
def rule_at_apexes(degree: int, corners: tuple[int, ...]) -> Rule:
    """Return a rule on a triangle for the rational fields of pyramids that have an apex there.

    With one such corner it is collapsed there, and exact. With two, each gets half of the triangle,
    where the other's functions are smooth, and more points make up for them.
    """
    degree += _EXTRA_FOR_HALVES * (len(corners) - 1)
    square, weights = _product(rule(CellType.interval, degree + 1), rule(CellType.interval, degree))
    depth, along = square[:, :1], square[:, 1:]
    vertices = basix.geometry(CellType.triangle)
    points = []
    for corner in corners:
        ends = np.delete(vertices, corners, axis=0)
        start, end = ends if len(corners) == 1 else (ends[0], vertices[list(corners)].mean(axis=0))
        points.append((1 - depth) * vertices[corner] + depth * ((1 - along) * start + along * end))
    return np.vstack(points), np.tile(weights * depth[:, 0], len(corners)) / len(corners)


_EXTRA_FOR_HALVES = 16
