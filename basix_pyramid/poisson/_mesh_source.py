"""From the mesh as it is read to the first mesh of a solve, and to a more accurate one."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

from basix_pyramid._types import Floats
from basix_pyramid.io._internal import Meshing, join_walls
from basix_pyramid.mesh import MeshData, grade
from basix_pyramid.mesh._internal import as_mesh, origin_of, partitioner_for
from basix_pyramid.poisson._data import Data, point_rows
from basix_pyramid.poisson._fitting.fit_condition import FitOptions
from basix_pyramid.poisson._fitting.fit_data import fit_mesh_to_data
from basix_pyramid.poisson._fitting.fitted_mesh import (
    FittedMesh,
    create_cell_function,
    merge_deviations,
)
from basix_pyramid.poisson._selections import GroupSelector, Selection


class PreparedMesh(NamedTuple):
    """The mesh to solve on.

    Attributes:
        mesh_data: The mesh.
        data: The problem's data on it.
        notes: What was done to the mesh.
        misfit_factor: The `FitOptions.misfit_factor` that has been reached.
    """

    mesh_data: MeshData
    data: Data
    notes: list[str]
    misfit_factor: float


@dataclasses.dataclass(frozen=True)
class MeshSource:
    """Creates the mesh to solve on. Its methods are collective.

    Attributes:
        mesh_data: The mesh as it was read or given.
        data: The problem's data on it.
        meshing: The periods and the grading.
        selector: The new groups.
        fit_options: How closely to fit the mesh to conditions.
    """

    mesh_data: MeshData
    data: Data
    meshing: Meshing
    selector: GroupSelector
    fit_options: FitOptions = dataclasses.field(default_factory=FitOptions)

    def create_mesh(self) -> PreparedMesh:
        """Join the walls, add the groups, fit the mesh to the data, and grade it."""
        mesh_data, data = self.mesh_data, self.data
        comm = as_mesh(mesh_data.mesh).comm
        if comm.bcast((deviations := origin_of(as_mesh(mesh_data.mesh)).deviations) is not None):
            data = dataclasses.replace(
                data, part_deviations=create_cell_function(mesh_data, deviations)
            )
        known_note_count = len(getattr(mesh_data, "notes", ()))
        for joined in join_walls(mesh_data, self.meshing):
            mesh_data, data = joined, data.transferred(joined.mesh)
        notes = [*getattr(mesh_data, "notes", ())[known_note_count:]]
        cell_count = _count_cells(mesh_data)

        misfit_factor = 0.0
        for fitted, group_notes in self.selector.add_groups(mesh_data, self.fit_options):
            if fitted.mesh_data.mesh is not mesh_data.mesh:
                data = data.transferred(fitted.mesh_data.mesh)
            mesh_data, data = fitted.mesh_data, _add_deviations(data, fitted)
            misfit_factor = max(misfit_factor, fitted.misfit_factor)
            notes += group_notes
        fitted, data = fit_mesh_to_data(mesh_data, data, self.fit_options)
        mesh_data, data = fitted.mesh_data, _add_deviations(data, fitted)
        if added_count := _count_cells(mesh_data) - cell_count:
            notes.append(
                f"added {added_count:,} cells, to fit the mesh to the formulas and the groups"
            )

        if self.meshing.grade:
            self.meshing.report("grading")
            mesh_data = grade(mesh_data, self.meshing.grade, partitioner=partitioner_for(comm))
            data = data.transferred(mesh_data.mesh)
        return PreparedMesh(mesh_data, data, notes, max(misfit_factor, fitted.misfit_factor))

    @property
    def can_remesh(self) -> bool:
        """Whether the mesh is that of a part, which can be meshed again."""
        return origin_of(as_mesh(self.mesh_data.mesh)).remesh is not None

    def remesh(self, sizes: Floats) -> MeshSource:
        """Return the source of the part, meshed again. `sizes` has rows of a point and a size."""
        remesh = origin_of(as_mesh(self.mesh_data.mesh)).remesh
        assert remesh is not None
        return dataclasses.replace(self, mesh_data=remesh(sizes))


def prepare_mesh(
    mesh_data: MeshData, meshing: Meshing, groups: Mapping[str, Selection]
) -> PreparedMesh:
    """Return the mesh that a problem with no data would be solved on, with some new `groups`."""
    data = Data(None, {}, {}, {}, {}, {}, {}, point_rows(None))
    return MeshSource(mesh_data, data, meshing, GroupSelector(groups, {})).create_mesh()


def _count_cells(mesh_data: MeshData) -> int:
    return sum(as_mesh(mesh_data.mesh).cell_counts().values())


def _add_deviations(data: Data, fitted: FittedMesh) -> Data:
    """Return `data`, which are on the mesh `fitted`, with its deviations among theirs."""
    if not as_mesh(fitted.mesh_data.mesh).comm.bcast(bool(fitted.deviations.any())):
        return data
    deviations = create_cell_function(fitted.mesh_data, fitted.deviations)
    if data.fit_deviations is not None:
        deviations.x.array[:] = merge_deviations(deviations.x.array, data.fit_deviations.x.array)
    return dataclasses.replace(data, fit_deviations=deviations)
