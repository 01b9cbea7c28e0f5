"""From the fitted cells on the first rank to a distributed mesh, with data on its cells."""

from typing import NamedTuple

import numpy as np

from basix_pyramid import fem
from basix_pyramid._types import Floats
from basix_pyramid.mesh import MeshData
from basix_pyramid.mesh._internal import (
    Coarse,
    Family,
    Whole,
    as_mesh,
    partitioner_for,
    transfer_data,
)
from basix_pyramid.poisson._fitting.regions import count_cells


class FittedMesh(NamedTuple):
    """A mesh that has been fitted.

    Attributes:
        mesh_data: The mesh, which is the given one if no cell had to be divided.
        deviations: On the first rank, a row of `DeviationColumn` for each of its cells.
        misfit_factor: The `FitOptions.misfit_factor` that has been reached.
    """

    mesh_data: MeshData
    deviations: Floats
    misfit_factor: float


def merge_deviations(first: Floats, second: Floats) -> Floats:
    """Return the larger of two deviations of each cell. Several data often share one jump."""
    return np.where(np.abs(second) > np.abs(first), second, first)


def distribute_family(mesh_data: MeshData, coarse: Coarse, family: Family) -> MeshData:
    """Return the mesh of the first rank's `family`, or `mesh_data` if it is that. Collective."""
    comm = coarse.whole.mesh.comm
    if not comm.bcast(count_cells(family) > sum(map(len, coarse.serial.cells.values()))):
        return mesh_data
    mesh = coarse.refined(family, partitioner_for(comm), follows_maps=True)
    return transfer_data(mesh_data, mesh)


def create_cell_function(mesh_data: MeshData, rows: np.ndarray | None) -> fem.Function:
    """Return the function of degree 0 that has the first rank's `rows` on the cells. Collective."""
    mesh = as_mesh(mesh_data.mesh)
    values = mesh.comm.bcast(rows)[Whole(mesh).compute_cell_indices()]
    function = fem.Function(fem.functionspace(mesh_data.mesh, ("DG", 0, values.shape[1:])))
    function.x.array[:] = values.ravel()
    return function
