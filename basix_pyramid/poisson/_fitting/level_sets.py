"""On which side of a level set's zero set each cell or facet lies."""

import itertools
from typing import NamedTuple

import numpy as np

from basix_pyramid._types import Bools, Floats
from basix_pyramid.mesh._internal import Coarse, Marks
from basix_pyramid.poisson._fitting.conditions import LevelFunction
from basix_pyramid.poisson._fitting.regions import Entities, compute_area_vectors

#: A vertex lies on a zero set within this fraction of the mesh's extent. Files have that noise.
SNAP_DISTANCE = 2e-6
#: A value of φ below this fraction of its range is a rounding error.
_ROUNDING = 1e-11
#: φ is nearly linear on an entity if the bound of its distance from its interpolant is within this
#: multiple of its change there. For a sphere, that bound is over four times the distance.
_MAX_NONLINEARITY = 1.0
#: The sign that a pinned vertex gets. It decides an entity only if all its corners are pinned.
_PINNED_SIGN = 1e-100


class LevelSet:
    """A `level` on the mesh `coarse`, on the first rank.

    Attributes:
        level: The level.
        value_range: The range of φ over the mesh.
        snap_distance: The distance within which a vertex lies on the zero set.
        bias: What is subtracted from φ, so that chords lie as much outside the zero set as inside.
    """

    def __init__(self, level: LevelFunction, coarse: Coarse) -> None:
        self.level = level
        x = coarse.serial.x
        values = level.function.evaluate(x[:: 1 + len(x) // 100_000])[0]
        self.value_range = float(np.ptp(np.append(values[np.isfinite(values)], 0)))
        self.snap_distance = SNAP_DISTANCE * float(np.ptp(x, axis=0).max())
        self.bias = self._offset = 0.0
        self._pinned_facets: Marks | None = None

    def pin(self, facets: Marks, value: float) -> None:
        """Move the zero set onto some `facets`, where φ has a `value`. They keep their side."""
        self._pinned_facets, self._offset = facets, value

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """Return φ and its gradient at points `x` of shape (..., 3). Singular gradients are 0."""
        values = self.level.function.evaluate(x)
        gradients = np.nan_to_num(np.moveaxis(values[1:], 0, -1), nan=0, posinf=0, neginf=0)
        return values[0] - self._offset - self.bias, gradients

    def compute_signs(self, entities: Entities) -> Floats:
        """Return the sign of φ at the corners of `entities`: 0 on the zero set, tiny if pinned."""
        values, gradients = self.evaluate(entities.x)
        margins = self.snap_distance * np.linalg.norm(gradients, axis=2)
        is_zero = np.abs(values) <= np.maximum(margins, _ROUNDING * self.value_range)
        signs = np.where(is_zero, 0.0, np.where(values < 0, -1.0, 1.0))
        if self._pinned_facets is not None:
            is_on_boundary = abs(self._offset) <= _ROUNDING * self.value_range
            is_true = self.level.is_inclusive if is_on_boundary else self._offset < 0
            is_pinned = entities.take_corners(self._pinned_facets.on(entities.cells, 0)) > 0
            signs[is_pinned] = -_PINNED_SIGN if is_true else _PINNED_SIGN
        return signs

    def compute_truth(self, entities: Entities, signs: Floats) -> Bools:
        """Return where φ < 0, for `entities` that the zero set does not cut, from their `signs`."""
        totals = signs.sum(axis=1)
        is_inscribed = totals == 0
        totals[is_inscribed] = self.evaluate(entities.x[is_inscribed].mean(axis=1))[0]
        return totals < 0

    def classify(self, entities: Entities, boxes: Boxes) -> tuple[Floats, Bools]:
        """Return the truth on `entities`, as in `Combination`, and where refinement must tell.

        An entity is unresolved if the zero set may cross it in a way that its corners do not show.
        """
        signs = self.compute_signs(entities)
        values, gradients = self.evaluate(entities.x)
        low, high = self.level.function.bound(boxes.low, boxes.high)
        with np.errstate(invalid="ignore"):
            # The mean value theorem bounds the distance of φ from its linear interpolant.
            widths = np.where(boxes.high > boxes.low, (high[1:] - low[1:]).T, 0)
            slack = (widths * (boxes.high - boxes.low)).sum(axis=1) / 2
            slack += (np.abs(gradients).max(axis=1) * boxes.bulges).sum(axis=1)
            is_linear = slack <= _MAX_NONLINEARITY * _compute_linear_changes(entities, gradients)
        rounding = _ROUNDING * self.value_range
        is_mixed = has_both_signs(signs)
        is_one_sided = (
            (low[0] - self._offset - self.bias >= -rounding)
            | (high[0] - self._offset - self.bias <= rounding)
            | (np.abs(values).min(axis=1) > slack)
            | (np.abs(signs) < 1).all(axis=1)
            | (np.abs(signs) == _PINNED_SIGN).any(axis=1)
        )
        is_unresolved = ~(is_linear | (is_one_sided & ~is_mixed))
        truths = np.where(is_mixed | is_unresolved, 0.5, self.compute_truth(entities, signs))
        return truths, is_unresolved


def _compute_linear_changes(entities: Entities, gradients: Floats) -> Floats:
    """Return by how much φ, with `gradients` at the corners, changes over each entity's diameter.

    The range of its corner values would not do, since that is tiny on a sliver along a zero set.
    """
    x, slopes = entities.x, gradients.mean(axis=1)
    if entities.dim == 2:
        normals = compute_area_vectors(x)
        slopes = np.cross(slopes, normals / np.linalg.norm(normals, axis=1, keepdims=True))
    return np.linalg.norm(slopes, axis=1) * np.ptp(x, axis=1).max(axis=1)


def has_both_signs(signs: Floats) -> Bools:
    """Return whether each row of `signs` has both 1 and -1."""
    return (signs == 1).any(axis=-1) & (signs == -1).any(axis=-1)


class Boxes(NamedTuple):
    """Bounding boxes of entities, and how far those bulge from straight ones. Each is (n, 3)."""

    low: Floats
    high: Floats
    bulges: Floats


def compute_boxes(coarse: Coarse, entities: Entities) -> Boxes:
    """Return the boxes of `entities` that lie in the cells of `coarse`."""
    x = entities.x
    bulges = np.zeros((len(x), 3))
    if coarse.is_curved:
        first, second = np.transpose([*itertools.combinations(range(x.shape[1]), 2)])
        weights = entities.get_corner_weights()
        midpoints = coarse.map_points(entities.cells, (weights[:, first] + weights[:, second]) / 2)
        # A face bulges further than its edges, by up to a third on a sphere.
        bulges = 1.5 * np.abs(midpoints - (x[:, first] + x[:, second]) / 2).max(axis=1)
    return Boxes(x.min(axis=1) - bulges, x.max(axis=1) + bulges, bulges)
