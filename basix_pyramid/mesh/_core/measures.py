"""The volumes of cells, the areas of facets, and their centres."""

import numpy as np

from basix_pyramid._types import Floats
from basix_pyramid.elements._internal import rule
from basix_pyramid.mesh._core.patches import Patch
from basix_pyramid.mesh._core.sample import samples


def moments(patch: Patch) -> Floats:
    """Return the integrals of 1, x, y and z over each cell or facet, as rows.

    The volume is exact. On warped facets the integrand is a square root.
    """
    result = np.empty((patch.size, 4))
    is_affine = patch.block.affine_mask()[patch.cells]
    order = patch.block.element.degree
    full = 3 * order if patch.facet is None else 4 * order + 10
    for affine, degree in ((True, 1), (False, full)):
        rows = np.flatnonzero(is_affine == affine)
        points, weights = rule(patch.shape, degree)
        for run, sample in samples(patch.part(rows), patch.in_cell(points), affine):
            shares = sample.scale * weights
            result[rows[run], 0] = shares.sum(axis=1)
            result[rows[run], 1:] = (sample.x * shares).sum(axis=2).T
    return result


def sizes(patch: Patch) -> Floats:
    """Return the volume of each cell, or the area of each facet."""
    return moments(patch)[:, 0]
