"""A bound of the quadrature error in cells where a coefficient jumps, or fits no polynomial.

Two Gauss rules can agree on such a cell by chance, and neither has points near its faces.
"""

import functools

import basix
import numpy as np
import ufl
from basix import CellType
from ufl.core.expr import Expr

from basix_pyramid._backend.parallel import together
from basix_pyramid._types import Bools, Floats
from basix_pyramid.elements._internal import midpoint, rule
from basix_pyramid.fem._internal import Evaluator
from basix_pyramid.mesh._internal import cell_patches, facet_patches, samples
from basix_pyramid.poisson._problem import Problem

#: A coefficient is rough where its best polynomial misses by this fraction of its range.
_ROUGH = 0.25
#: Points lie at these fractions of the way from the faces to the centre, so that a jump on a face
#: does not count. A jump that only they see cuts off up to this multiple of that fraction.
_INSETS = np.logspace(-6, -2, 5)
_VOLUME_PER_INSET = 10.0
_POLYNOMIAL_DEGREE = 4


def bound_rough_integrals(
    problem: Problem, dim: int, members: Bools | None, value: Expr, factor: Expr | float = 1.0
) -> tuple[Floats, Floats]:
    """Bound the quadrature error of `value` times a smooth `factor` on rough entities. Collective.

    Args:
        problem: The problem.
        dim: 3 for cells, or 2 for facets.
        members: A mask of the entities, or None for all cells.
        value: The coefficient.
        factor: Its factor.

    Returns:
        For each owned cell, the bound, and the integral of the absolute `value`.
    """
    mesh = problem.mesh
    evaluator = Evaluator(ufl.as_vector([value, factor]))
    bounds, totals = np.zeros((2, mesh.topology.index_map(3).size_local))
    patches = (
        cell_patches(mesh, members) if dim == 3 or members is None else facet_patches(mesh, members)
    )
    with together(mesh.comm):
        for patch in patches:
            points, weights, fractions, to_residuals = _create_residual_operator(patch.shape)
            for _, sample in samples(patch, patch.in_cell(points)):
                values, factors = evaluator(sample)
                values = np.where(np.isfinite(values), values, 0)
                sizes = np.broadcast_to(sample.scale, sample.shape) @ weights
                residuals = np.abs(values @ to_residuals)
                root_mean_squares = np.sqrt(residuals**2 @ weights / weights.sum())
                errors = root_mean_squares + (residuals * fractions).max(axis=1)
                errors *= np.abs(factors).max(axis=1)
                is_rough = residuals.max(axis=1) > _ROUGH * np.ptp(values, axis=1)
                cells = patch.block.numbers[sample.patch.cells]
                bounds[cells] += errors * sizes * is_rough
                totals[cells] += np.abs(values) @ weights / weights.sum() * sizes
    return bounds, totals


@functools.cache
def _create_residual_operator(shape: CellType) -> tuple[Floats, Floats, Floats, Floats]:
    """Return points in a reference `shape`, weights, volume fractions, and a matrix.

    The points are those of a Gauss rule, and then those near the faces, which have the weight 0.
    The matrix maps values to their residuals from the polynomial that fits best by that rule.
    """
    gauss_points, gauss_weights = rule(shape, 2 * _POLYNOMIAL_DEGREE + 1)
    corners, centre = basix.geometry(shape), midpoint(shape)
    points = np.vstack([gauss_points, *(corners + inset * (centre - corners) for inset in _INSETS)])
    weights = np.pad(gauss_weights, (0, len(points) - len(gauss_points)))
    fractions = np.pad(_VOLUME_PER_INSET * _INSETS.repeat(len(corners)), (len(gauss_points), 0))
    powers = [
        p
        for p in np.ndindex(*[_POLYNOMIAL_DEGREE + 1] * points.shape[1])
        if sum(p) <= _POLYNOMIAL_DEGREE
    ]
    table = ((points - centre)[:, None] ** powers).prod(axis=2)
    roots = np.sqrt(np.abs(weights))
    projection = table @ np.linalg.pinv(roots[:, None] * table) * roots
    return points, weights, fractions, (np.eye(len(points)) - projection).T
