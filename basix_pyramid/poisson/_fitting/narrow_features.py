"""Refining at peaks and dips of a smooth formula that lie between the points where it is sampled.

Interval arithmetic tells which cells may hide one, and a branch-and-bound search finds it.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._internal import CoordinateFunction
from basix_pyramid.mesh._internal import (
    Coarse,
    Family,
    halved,
    joined,
    refine_cells,
    relabel_by_index,
)
from basix_pyramid.poisson._fitting.fit_condition import MAX_REFINEMENTS, MAX_UNRESOLVED_COUNT
from basix_pyramid.poisson._fitting.regions import (
    Entities,
    Region,
    count_cells,
    map_corners,
)

#: A value is hidden if it is outside the range of its cell's samples by this multiple of that
#: range, plus this fraction of their magnitude.
_RANGE_FACTOR = 1.0
_MAGNITUDE_FRACTION = 0.02
#: A feature is ignored if its integral is below this fraction of that of the absolute value.
_NEGLIGIBLE = 1e-5
#: The search halves the most promising so many cells, so many times.
_SEARCH_WIDTH = 512
_SEARCH_DEPTH = 16


class _Samples(NamedTuple):
    """The values of a function on some entities.

    Attributes:
        entities: The entities.
        low: The least value at each one's corners, centre and midpoints of two corners.
        high: The greatest.
        sizes: The volume, or the area, of each, roughly.
    """

    entities: Entities
    low: Floats
    high: Floats
    sizes: Floats


def refine_at_narrow_features(
    coarse: Coarse, family: Family, region: Region, function: CoordinateFunction, is_active: Bools
) -> Family:
    """Refine until the samples of each cell in `region` show all that a scalar `function` does.

    Args:
        coarse: The mesh.
        family: Children of its cells. Their labels are kept.
        region: The cells or facets to examine.
        function: The function.
        is_active: For each label, whether the function holds in its cells.
    """
    max_count = 5 * (count_cells(family) + MAX_UNRESOLVED_COUNT)
    for _ in range(MAX_REFINEMENTS):
        active = joined(
            indexed.part(is_active[children.labels])
            for indexed, children in zip(
                relabel_by_index(family).values(), family.values(), strict=True
            )
        )
        with np.errstate(all="ignore"):
            indices = _find_hiding_cells(active, region, function, count_cells(family))
        if not len(indices):
            break
        if count_cells(family) > max_count:
            centres = np.vstack([children.x.mean(axis=1) for children in family.values()])
            raise InputError(
                f"it has a feature near {format_point(centres[indices[0]])} that is too narrow to "
                "refine the mesh to: give it on a group of faces, edges or points, or as a solid"
            )
        family = map_corners(coarse, refine_cells(family, indices))
    return family


def _sample_function(
    family: Family, region: Region, function: CoordinateFunction
) -> Iterator[_Samples]:
    for entities in region.find_entities(family):
        x = entities.x
        first, second = np.transpose([*itertools.combinations(range(x.shape[1]), 2)])
        points = np.hstack([x, (x[:, first] + x[:, second]) / 2, x.mean(axis=1, keepdims=True)])
        values = function.evaluate(points)[0]
        sizes = np.sort(np.ptp(x, axis=1), axis=1)[:, 3 - region.dim :].prod(axis=1)
        yield _Samples(entities, values.min(axis=1), values.max(axis=1), sizes)


def _compute_margins(low: Floats, high: Floats) -> Floats:
    """Return how far a value may lie outside the range from `low` to `high`, and not be hidden."""
    return _RANGE_FACTOR * (high - low) + _MAGNITUDE_FRACTION * np.maximum(-low, high)


def _is_shown_by_corners(entities: Entities, function: CoordinateFunction) -> bool:
    """Return whether the bounds of `function` are near its values at the corners of `entities`."""
    x = np.ascontiguousarray(entities.x.swapaxes(0, 1))
    (values,), ((least,), (greatest,)) = function.evaluate(x), function.bound(x.min(0), x.max(0))
    low, high = values.min(axis=0), values.max(axis=0)
    return bool((np.maximum(greatest - high, low - least) <= _compute_margins(low, high)).all())


def _find_hiding_cells(
    family: Family, region: Region, function: CoordinateFunction, label_count: int
) -> Ints:
    """Return the labels of the cells of `family` that hide a feature of `function`."""
    if all(_is_shown_by_corners(entities, function) for entities in region.find_entities(family)):
        return np.zeros(0, int)
    samples = [*_sample_function(family, region, function)]
    low, high = np.full(label_count, np.inf), np.full(label_count, -np.inf)
    total = 0.0
    for part in samples:
        np.minimum.at(low, part.entities.cells.labels, part.low)
        np.maximum.at(high, part.entities.cells.labels, part.high)
        magnitudes = np.nan_to_num(np.abs([part.low, part.high]).mean(axis=0), posinf=0)
        total += float(magnitudes @ part.sizes)
    margins = _compute_margins(low, high)

    def weigh_excess(part: _Samples, least: Floats, greatest: Floats) -> Floats:
        """Return a bound of the hidden integral on each entity, from bounds of its values."""
        labels = part.entities.cells.labels
        excess = np.maximum(greatest - high[labels], low[labels] - least)
        return np.where(excess > margins[labels], excess * part.sizes, 0)

    hidden = np.zeros(label_count)
    for _ in range(_SEARCH_DEPTH):
        promises: list[Floats] = [np.zeros(0)]
        for part in samples:
            np.maximum.at(
                hidden, part.entities.cells.labels, weigh_excess(part, part.low, part.high)
            )
            x = part.entities.x
            (least,), (greatest,) = function.bound(x.min(axis=1), x.max(axis=1))
            promises.append(weigh_excess(part, least, greatest))
        threshold = _NEGLIGIBLE * (total + hidden[np.isfinite(hidden)].sum())
        ranked = np.concatenate(promises)
        kept = np.argsort(-ranked, kind="stable")[:_SEARCH_WIDTH]
        is_kept = np.isin(np.arange(len(ranked)), kept) & (ranked > threshold)
        if not is_kept.any():
            break
        masks = np.split(is_kept, np.cumsum([*map(len, promises[1:])])[:-1])
        candidates = (p.entities.cells.part(mask) for p, mask in zip(samples, masks, strict=True))
        samples = [*_sample_function(halved(joined(candidates)), region, function)]
    return np.flatnonzero(hidden > threshold)
