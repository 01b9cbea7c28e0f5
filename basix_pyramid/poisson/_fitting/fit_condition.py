"""Fitting the cells or the facets of a region to the boundary of the set where a condition holds.

1. Refine until the corners of each entity show how the zero sets cross it.
2. Cut along each zero set where it decides the condition. That is exact for planes.
3. Refine where the cut is far from a curved zero set, and cut anew, until the misfit is small.
4. Cut once more, slightly off each curved zero set, so that the volume inside it is right.
"""

from typing import NamedTuple

import numpy as np

from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.mesh._internal import (
    Coarse,
    DeviationColumn,
    Family,
    refine_cells,
    relabel_by_index,
    separate_facets,
)
from basix_pyramid.poisson._fitting.conditions import Combination, Condition
from basix_pyramid.poisson._fitting.cutting import cut_cells
from basix_pyramid.poisson._fitting.level_sets import LevelSet, compute_boxes
from basix_pyramid.poisson._fitting.misfit import Misfit, SidedEntities, measure_misfit
from basix_pyramid.poisson._fitting.pinning import pin_level_sets
from basix_pyramid.poisson._fitting.regions import (
    MAX_FACET_COUNT,
    Region,
    count_cells,
    get_labels,
    map_corners,
)

#: The relative misfit of a first fit, by dimension. A cut through cells costs far more.
_INITIAL_MISFITS = {2: 5e-3, 3: 2e-2}
#: A refinement takes the cells that have up to this fraction of the misfit, and removes about this
#: fraction of theirs.
_MARKED_FRACTION = 0.8
_REDUCTION = 0.7
#: Refining and cutting again multiplies the added cells by up to this.
_GROWTH = 4
#: Of the displacements of a biased cut, at most this fraction is taken to have an effect.
_UNCANCELLED_FRACTION = 0.15
MAX_REFINEMENTS = 24
#: A search that has more unresolved cells than the mesh had, plus this many, does not end.
MAX_UNRESOLVED_COUNT = 20_000
#: A vertex that is further from a zero set than this fraction of the snap distance is no noise.
_NOISE = 0.1


class FitOptions(NamedTuple):
    """How closely to fit.

    Attributes:
        misfit_factor: The factor on the relative misfit of a first fit.
        max_added_cells: The most cells that refinement towards a curved zero set may add.
    """

    misfit_factor: float = 1.0
    max_added_cells: int = 100_000


class Fit(NamedTuple):
    """A fitted mesh.

    Attributes:
        family: The cells. Each is labelled with the index of the input cell that it lies in.
        truths: Whether the condition holds on each cell, in column 0, or on each of its facets.
        deviations: A row of `DeviationColumn` for each cell.
        misfit_factor: The `FitOptions.misfit_factor` that has been reached.
    """

    family: Family
    truths: Bools
    deviations: Floats
    misfit_factor: float


class ConditionFitter:
    """Fits the entities of `region` in the mesh `coarse` to a `condition`, on the first rank.

    Attributes:
        pinned_facets: The vertices of the facets that a zero set is taken to lie on.
        pinning_distances: The notable distances by which zero sets have moved onto those.
    """

    def __init__(self, coarse: Coarse, region: Region, condition: Condition) -> None:
        self._coarse, self._region = coarse, region
        self._combine: Combination = condition.combine
        self._level_sets = [LevelSet(level, coarse) for level in condition.levels]
        self.pinned_facets: Ints = np.zeros((0, 4), int)
        self.pinning_distances: list[float] = []
        if region.dim == 2:
            self.pinned_facets, self.pinning_distances = pin_level_sets(
                coarse, region, self._level_sets, self._combine
            )

    def fit(self, family: Family, options: FitOptions, is_coefficient: bool) -> Fit:
        """Fit the cells in `family`.

        If `is_coefficient`, as opposed to a selection, the facets of each cell agree in their
        truth, and a layer that is too thin for the mesh is refused.
        """
        family = relabel_by_index(family)
        input_count, dim = count_cells(family), self._region.dim
        refinement_count = 0
        while True:
            family, cut, parts, misfit = self._cut_and_measure(family, is_coefficient)
            misfit_factor = misfit.relative / _INITIAL_MISFITS[dim]
            is_affordable = _GROWTH * (count_cells(cut) - input_count) <= options.max_added_cells
            refinement_count += 1
            if (
                misfit_factor <= options.misfit_factor
                or not is_affordable
                or refinement_count == MAX_REFINEMENTS
            ):
                break
            amounts = np.bincount(get_labels(cut), misfit.reducible)
            order = np.argsort(-amounts)
            fraction = min(
                (1 - options.misfit_factor / misfit_factor) / _REDUCTION + 0.05, _MARKED_FRACTION
            )
            count = 1 + amounts[order].cumsum().searchsorted(fraction * amounts.sum())
            family = map_corners(self._coarse, refine_cells(family, order[:count]))
        if dim == 3 and is_coefficient:
            self._check_layers(parts)
        if misfit.biases.any() and count_cells(cut) > count_cells(family):
            for level_set, bias in zip(self._level_sets, misfit.biases, strict=True):
                level_set.bias = float(bias)
            family, cut, parts, misfit = self._cut_and_measure(family, is_coefficient)
            misfit.deviations[:, DeviationColumn.DISPLACEMENT] *= _UNCANCELLED_FRACTION
        truths = np.zeros((count_cells(cut), MAX_FACET_COUNT), bool)
        for part in parts:
            truths[part.entities.indices, part.entities.local_indices] = part.truths
        input_indices = get_labels(family)
        result = {
            cell_type: children._replace(
                labels=input_indices[children.labels], values=children.values[:, :, :0]
            )
            for cell_type, children in cut.items()
        }
        return Fit(result, truths, misfit.deviations, misfit_factor)

    def _cut_and_measure(
        self, family: Family, is_coefficient: bool
    ) -> tuple[Family, Family, list[SidedEntities], Misfit]:
        """Return the resolved `family`, its cells after the cut, their entities, and the misfit."""
        family, is_relevant = self._resolve_level_sets(family)
        cut = self._cut_cells(relabel_by_index(family), is_relevant, is_coefficient)
        parts, dim = self._assign_sides(cut), self._region.dim
        return (
            family,
            cut,
            parts,
            measure_misfit(self._coarse, dim, self._level_sets, parts, count_cells(cut)),
        )

    def _resolve_level_sets(self, family: Family) -> tuple[Family, Bools]:
        """Refine the unresolved cells. Also return where each level decides, (levels, cells)."""
        max_count = count_cells(family) + MAX_UNRESOLVED_COUNT
        for _ in range(MAX_REFINEMENTS):
            is_relevant = np.zeros((len(self._level_sets), count_cells(family)), bool)
            is_unresolved = np.zeros(count_cells(family), bool)
            for entities in self._region.find_entities(family) if self._level_sets else ():
                boxes = compute_boxes(self._coarse, entities)
                results = [level_set.classify(entities, boxes) for level_set in self._level_sets]
                truths, flags = map(np.array, zip(*results, strict=True))
                decides = (truths == 0.5) & (self._combine([*truths]) == 0.5)
                levels, rows = np.nonzero(decides)
                is_relevant[levels, entities.indices[rows]] = True
                if len(rows := np.flatnonzero((decides & flags).any(axis=0))):
                    is_unresolved[entities.indices[rows]] = True
                    location = entities.x[rows[0]].mean(axis=0)
            if not is_unresolved.any():
                return family, is_relevant
            if is_unresolved.sum() > MAX_UNRESOLVED_COUNT or count_cells(family) > 5 * max_count:
                break
            family = refine_cells(family, np.flatnonzero(is_unresolved))
            family = map_corners(self._coarse, family)
        raise InputError(
            f"a comparison has a feature near {format_point(location)} that is too narrow to fit "
            "the mesh to: model it as a solid or a face, and give its value on that group"
        )

    def _cut_cells(self, family: Family, is_relevant: Bools, is_coefficient: bool) -> Family:
        """Cut along each level set in turn, and append its signs to the `values` of the cells."""
        for level_set, mask in zip(self._level_sets, is_relevant, strict=True):
            if mask.any():
                family = cut_cells(self._coarse, family, self._region, level_set, mask)
            columns = {cell: np.ones((*children.ids.shape, 1)) for cell, children in family.items()}
            for entities in self._region.find_entities(family):
                signs = level_set.compute_signs(entities)
                columns[entities.cells.cell][entities.rows[:, None], entities.corners, 0] = signs
            family = {
                cell: children._replace(values=np.dstack([children.values, columns[cell]]))
                for cell, children in family.items()
            }
        while is_coefficient and self._region.dim == 2:
            has_truth = np.zeros((2, count_cells(family)), bool)
            for part in self._assign_sides(family):
                has_truth[part.truths.astype(int), part.entities.indices] = True
            if not len(conflicts := np.flatnonzero(has_truth.all(axis=0))):
                break
            family = map_corners(self._coarse, separate_facets(family, conflicts))
        return family

    def _assign_sides(self, family: Family) -> list[SidedEntities]:
        """Return the entities of a `family` that has been cut, with their truths."""
        parts = []
        for entities in self._region.find_entities(family):
            signs = entities.take_corners(entities.cells.values)
            level_truths = np.array(
                [
                    level_set.compute_truth(entities, signs[:, :, index])
                    for index, level_set in enumerate(self._level_sets)
                ]
            )
            truths = self._combine([*level_truths.astype(float)]) == 1
            parts.append(SidedEntities(entities, level_truths, np.broadcast_to(truths, len(signs))))
        return parts

    def _check_layers(self, parts: list[SidedEntities]) -> None:
        """Refuse a layer that is lost since its zero set is within the snap distance of a vertex.

        The condition's value between the two must be that of one of the vertex's cells.
        """
        ids_by_truth = [
            np.concatenate(
                [
                    np.zeros(0, np.uint64),
                    *(p.entities.cells.ids[p.truths == truth].ravel() for p in parts),
                ]
            )
            for truth in (False, True)
        ]
        for part, (index, level_set) in (
            (p, pair) for p in parts for pair in enumerate(self._level_sets)
        ):
            cells = part.entities.cells
            is_zero = cells.values[:, :, index] == 0
            x, signs = cells.x[is_zero], cells.values[is_zero]
            values, gradients = level_set.evaluate(x)
            slopes = np.linalg.norm(gradients, axis=1).clip(np.finfo(float).eps)
            distances = np.abs(values) / slopes / level_set.snap_distance
            is_suspect = distances > np.where((signs == 0).sum(axis=1) > 1, 1e-7, _NOISE)
            points = x - (values / slopes**2 / 2)[:, None] * gradients
            truths = [
                np.where(signs[:, k] == 0, other.evaluate(points)[0], signs[:, k]) < 0
                for k, other in enumerate(self._level_sets)
            ]
            holds = self._combine([truth.astype(float) for truth in truths]) == 1
            is_kept = np.where(
                holds, *(np.isin(cells.ids[is_zero], ids) for ids in ids_by_truth[::-1])
            )
            if (is_lost := is_suspect & (distances <= 1) & ~is_kept).any():
                raise InputError(
                    f"a comparison makes a layer at {format_point(x[is_lost][0])} that is thinner "
                    f"than {2 * level_set.snap_distance:.1g}: give it as a contact, or as a source "
                    "on a face"
                )
