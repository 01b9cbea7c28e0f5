"""Fitting a mesh to the formulas of a problem, whose conditions then become data of the cells."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid._backend.parallel import on_root
from basix_pyramid._errors import InputError
from basix_pyramid._group_keys import GroupKey
from basix_pyramid._types import Bools, Floats
from basix_pyramid.fem._internal import CoordinateFunction, expand, is_coordinate_function, leaves
from basix_pyramid.mesh import Mesh, MeshData
from basix_pyramid.mesh._internal import (
    Coarse,
    DeviationColumn,
    Family,
    Groups,
    as_mesh,
    entity_mask,
    exterior_mask,
    relabel_by_index,
    undivided,
)
from basix_pyramid.poisson._data import BY_GROUP, Data, is_derived
from basix_pyramid.poisson._fitting.conditions import Condition
from basix_pyramid.poisson._fitting.fit_condition import ConditionFitter, FitOptions
from basix_pyramid.poisson._fitting.fitted_mesh import (
    FittedMesh,
    create_cell_function,
    distribute_family,
    merge_deviations,
)
from basix_pyramid.poisson._fitting.narrow_features import refine_at_narrow_features
from basix_pyramid.poisson._fitting.regions import Region, count_cells, gather_region, get_labels
from basix_pyramid.poisson._formulas import parse

#: Moving a jump of these data changes the load, but not the energy of a given u.
_LOADS = ("source", "neumann", "reaction", "robin", "convection")


class _Formula(NamedTuple):
    """A coefficient in x, y and z: its field of `Data`, its group, and its value."""

    kind: str
    key: GroupKey
    expression: Expr


def fit_mesh_to_data(
    mesh_data: MeshData, data: Data, options: FitOptions
) -> tuple[FittedMesh, Data]:
    """Cut the mesh where a formula in `data` jumps, and refine at its narrow peaks. Collective."""
    formulas: list[_Formula] = []
    if data.exact is None:  # With an exact solution, the mesh itself is under study.
        _map_formulas(mesh_data, data, lambda formula: formulas.append(formula))
    groups, mesh = Groups(mesh_data), as_mesh(mesh_data.mesh)
    masks = [_find_members(mesh, groups, formula) for formula in formulas]
    if all(dim < 2 for dim, _ in masks):
        return FittedMesh(mesh_data, np.zeros((0, len(DeviationColumn))), 0.0), data
    coarse = Coarse(mesh)
    regions = [gather_region(coarse, dim, mask) if dim > 1 else None for dim, mask in masks]
    fitter = _DataFitter(coarse, options)
    on_root(mesh.comm, lambda: fitter.fit(formulas, regions))
    fitted = distribute_family(mesh_data, coarse, fitter.family)
    truths, misfit_factor = mesh.comm.bcast((fitter.truths, fitter.misfit_factor))
    remaining = iter(truths)

    def replace_conditions(formula: _Formula) -> Expr | None:
        pairs = zip(_find_conditions(formula.expression), next(remaining), strict=False)
        replacements = {
            condition: ufl.gt(create_cell_function(fitted, truth), 0.5)
            for condition, truth in pairs
        }
        return ufl.replace(formula.expression, replacements) if replacements else None

    data = _map_formulas(fitted, data.transferred(fitted.mesh), replace_conditions)
    return FittedMesh(fitted, fitter.deviations, misfit_factor), data


def _map_formulas(
    mesh_data: MeshData, data: Data, transform: Callable[[_Formula], Expr | None]
) -> Data:
    """Return `data` with each `_Formula` replaced by its `transform`, unless that is None."""
    coordinates = ufl.SpatialCoordinate(as_mesh(mesh_data.mesh))
    arrays = getattr(mesh_data, "functions", {})

    def visit(kind: str, key: GroupKey, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [visit(kind, key, entry) for entry in value]
        is_text = isinstance(value, str) and not is_derived(value)
        expression = parse(value, coordinates, arrays) if is_text else value
        if not (isinstance(expression, Expr) and leaves(expression, ufl.SpatialCoordinate)):
            return value
        replacement = transform(_Formula(kind, key, expand(expression)))
        return value if replacement is None else replacement

    fields: dict[str, Any] = {
        kind: {key: visit(kind, key, value) for key, value in getattr(data, kind).items()}
        for kind in BY_GROUP
    }
    return dataclasses.replace(data, **fields)


def _find_members(mesh: Mesh, groups: Groups, formula: _Formula) -> tuple[int, Bools]:
    """Return the dimension and a mask of the entities on which `formula` is given. Collective."""
    if formula.kind not in ("source", "diffusivity", "reaction"):
        return 2, exterior_mask(mesh.topology) if formula.key is None else groups.faces(formula.key)
    if formula.key is None:
        return 3, ~entity_mask(mesh.topology, 3, [])
    return (
        groups.any_kind(formula.key) if formula.kind == "source" else (3, groups.cells(formula.key))
    )


def _find_conditions(expression: Expr) -> list[Expr]:
    """Return the largest conditions in `expression` that depend on the coordinates alone."""
    conditions, stack, visited = [], [expression], set()
    while stack:
        if (node := stack.pop()) in visited:
            continue
        visited.add(node)
        is_condition = isinstance(node, classes.Condition)
        if is_condition and is_coordinate_function(node) and leaves(node, ufl.SpatialCoordinate):
            conditions.append(node)
        else:
            stack += node.ufl_operands
    return conditions


class _DataFitter:
    """Fits the mesh `coarse` to one formula after another, on the first rank.

    Attributes:
        family: The cells so far.
        truths: For each formula, an array of shape (conditions, cells).
        deviations: A row of `DeviationColumn` for each cell.
        misfit_factor: The largest of any condition.
    """

    def __init__(self, coarse: Coarse, options: FitOptions) -> None:
        self._coarse, self._options = coarse, options
        self.family: Family = {}
        self.truths: list[Bools] = []
        self.deviations: Floats = np.zeros((0, len(DeviationColumn)))
        self.misfit_factor = 0.0
        self._fits: dict[Hashable, tuple[Bools, Floats]] = {}

    def fit(self, formulas: list[_Formula], regions: list[Region | None]) -> None:
        """Fit to each of the `formulas` on its region, unless that is None."""
        self.family = undivided(self._coarse.serial)
        self.deviations = np.zeros((count_cells(self.family), len(DeviationColumn)))
        self.truths = [np.zeros((0, count_cells(self.family)), bool) for _ in formulas]
        for step in (self._fit_conditions, self._refine_at_features):
            for index, (formula, region) in enumerate(zip(formulas, regions, strict=True)):
                try:
                    if region is not None:
                        step(index, formula, region)
                except InputError as error:
                    raise InputError(f"cannot resolve the {formula.kind}: {error}") from None

    def _replace_family(self, family: Family) -> None:
        """Take a `family` whose labels are indices of the present cells."""
        labels = get_labels(family)
        self.family, self.deviations = family, self.deviations[labels]
        self.truths = [truths[:, labels] for truths in self.truths]
        self._fits = {key: (a[labels], b[labels]) for key, (a, b) in self._fits.items()}

    def _fit_conditions(self, index: int, formula: _Formula, region: Region) -> None:
        for condition in _find_conditions(formula.expression):
            # Several data often have the same condition, which then gets one cut.
            key = (
                condition,
                region.dim,
                region.cell_mask.tobytes(),
                formula.key if region.dim == 2 else None,
            )
            if key not in self._fits:
                fitter = ConditionFitter(self._coarse, region, Condition(condition))
                fit = fitter.fit(self.family, self._options, is_coefficient=True)
                self._replace_family(fit.family)
                self._fits[key] = fit.truths.any(axis=1), fit.deviations
                self.misfit_factor = max(self.misfit_factor, fit.misfit_factor)
            truth, deviations = self._fits[key]
            self.truths[index] = np.vstack([self.truths[index], truth])
            if formula.kind in _LOADS:
                deviations = deviations.copy()
                deviations[:, DeviationColumn.DISPLACEMENT] = 0
            self.deviations = merge_deviations(self.deviations, deviations)

    def _refine_at_features(self, index: int, formula: _Formula, region: Region) -> None:
        conditions = _find_conditions(formula.expression)
        patterns = np.unique(self.truths[index], axis=1).T if conditions else np.zeros((1, 0), bool)
        for pattern in patterns:
            truth_by_condition = dict(zip(conditions, pattern, strict=True))
            for function in _iterate_smooth_functions(formula, truth_by_condition):
                is_active = (self.truths[index] == pattern[:, None]).all(axis=0)
                family = relabel_by_index(self.family)
                self._replace_family(
                    refine_at_narrow_features(self._coarse, family, region, function, is_active)
                )


def _iterate_smooth_functions(
    formula: _Formula, truth_by_condition: dict[Expr, bool]
) -> Iterator[CoordinateFunction]:
    """Yield the scalars whose narrow features matter, where the conditions have some truths.

    A function of the mesh has no such features, and is taken to be 1.
    """
    replacements = {
        condition: ufl.gt(float(truth), 0.5) for condition, truth in truth_by_condition.items()
    }
    for function in leaves(formula.expression, ufl.Coefficient):
        replacements[function] = (
            ufl.as_tensor(np.ones(function.ufl_shape).tolist()) if function.ufl_shape else 1.0
        )
    expression = ufl.replace(formula.expression, replacements)
    if not is_coordinate_function(expression):
        return
    for index in np.ndindex(expression.ufl_shape):
        component = expression[index] if index else expression
        if leaves(component, ufl.SpatialCoordinate):
            yield CoordinateFunction(component)
            if formula.kind == "diffusivity":  # A dip shows in the resistance.
                yield CoordinateFunction(1 / ufl.max_value(component, 0))
