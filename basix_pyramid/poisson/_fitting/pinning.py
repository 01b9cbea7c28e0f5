"""Comparisons such as x < 1e-6, which allow for rounding and mean a face, not a thin strip."""

import numpy as np

from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import padded_sub_entities
from basix_pyramid.mesh._internal import Coarse, Marks, undivided
from basix_pyramid.poisson._fitting.conditions import Combination
from basix_pyramid.poisson._fitting.level_sets import LevelSet
from basix_pyramid.poisson._fitting.regions import FACET_EDGES, Region

#: A facet is parallel to a zero set if φ varies on it by this fraction of what it could.
_PARALLEL = 1e-3
#: A zero set is pinned to a parallel facet if |φ| there is below the first fraction of φ's range,
#: or below the second if the condition selects that facet.
_ROUNDING_ALLOWANCE = 1e-4
_SELECTION_ALLOWANCE = 0.025
#: From this fraction on, the user is told.
_NOTABLE_ALLOWANCE = 2e-3


def pin_level_sets(
    coarse: Coarse, region: Region, level_sets: list[LevelSet], combine: Combination
) -> tuple[Ints, list[float]]:
    """Pin each of the `level_sets` that runs along facets of `region` to those facets.

    Args:
        coarse: The mesh.
        region: Some of its facets.
        level_sets: The level sets of a condition.
        combine: The combination of those.

    Returns:
        The vertices of all facets that were pinned to, with shape (facets, 4), and each notable
        distance by which a zero set has moved.
    """
    tables = [np.zeros((0, 4), int)]
    for entities in region.find_entities(undivided(coarse.serial)):
        cell_type = entities.cells.cell
        corners = padded_sub_entities(cell_type, 2)[entities.local_indices]
        tables.append(coarse.serial.vertices[cell_type][entities.rows[:, None], corners])
    facets = np.vstack(tables)
    x = coarse.serial.x[facets]
    samples = [level_set.evaluate(x) for level_set in level_sets]
    truths = [
        (values.mean(axis=1) <= 0 if level_set.level.is_inclusive else values.mean(axis=1) < 0)
        for level_set, (values, _) in zip(level_sets, samples, strict=True)
    ]
    is_selected = combine([truth.astype(float) for truth in truths]) == 1
    pinned_facets, distances = [facets[:0]], []
    for level_set, (values, gradients), truth in zip(level_sets, samples, truths, strict=True):
        slopes = np.linalg.norm(gradients, axis=2).max(axis=1)
        allowances = np.where(truth & is_selected, _SELECTION_ALLOWANCE, _ROUNDING_ALLOWANCE)
        means = values.mean(axis=1)
        is_parallel = _find_parallel_facets(x, values, slopes)
        candidates = np.flatnonzero(
            is_parallel & (abs(means) <= allowances * level_set.value_range)
        )
        if not len(candidates):
            continue
        nearest = candidates[np.abs(means[candidates]).argmin()]
        margins = np.ptp(values, axis=1) + level_set.snap_distance * slopes
        is_pinned = is_parallel & (np.abs(means - means[nearest]) <= margins + margins[nearest])
        level_set.pin(Marks(coarse.serial, [(facets[is_pinned], 1)]), float(means[nearest]))
        pinned_facets.append(facets[is_pinned])
        if abs(means[nearest]) > _NOTABLE_ALLOWANCE * level_set.value_range:
            distances.append(float(abs(means[nearest]) / slopes[nearest]))
    return np.vstack(pinned_facets), distances


def _find_parallel_facets(x: Floats, values: Floats, slopes: Floats) -> Bools:
    """Return which facets, with corners `x`, are parallel to the zero set of some `values`.

    That must hold along their shortest edge too, or a thin facet across the zero set would count.
    """
    first, second = FACET_EDGES.T
    lengths = np.linalg.norm(x[:, first] - x[:, second], axis=2)
    changes = np.abs(values[:, first] - values[:, second])
    return (changes <= _PARALLEL * slopes[:, None] * lengths).all(axis=1) & (slopes > 0)
