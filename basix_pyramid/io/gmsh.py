"""Meshes from gmsh, in the words of `dolfinx.io.gmsh`."""

import functools
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_pyramid._backend import counterparts
from basix_pyramid._backend.cpp import Partitioner
from basix_pyramid._errors import UnsupportedError
from basix_pyramid._readers import process
from basix_pyramid._readers.gmsh_model import Model, extract
from basix_pyramid._types import Filename
from basix_pyramid.io._reading.interpret import interpret
from basix_pyramid.io._reading.read import read_mesh, share
from basix_pyramid.mesh import MeshData, PhysicalGroup

__all__ = ["MeshData", "PhysicalGroup", "model_to_mesh", "read_from_msh"]

if not TYPE_CHECKING:
    __getattr__ = counterparts.refusing(__name__)


def read_from_msh(
    filename: Filename,
    comm: MPI.Comm,
    rank: int = 0,
    gdim: int = 3,
    partitioner: Partitioner | None = None,
) -> MeshData:
    """Call `basix_pyramid.io.read_mesh`, with the arguments of DOLFINx. `gdim` must be 3.

    Collective.

    Args:
        filename: The file.
        comm: The communicator to distribute the mesh on.
        rank: The rank that reads the file.
        gdim: Must be 3.
        partitioner: As from `mesh.create_cell_partitioner`.

    Returns:
        The mesh with its groups.
    """
    _check_supported(gdim)
    return _with_names(read_mesh(filename, comm, rank, partitioner))


def model_to_mesh(
    model: Model,
    comm: MPI.Comm,
    rank: int,
    gdim: int = 3,
    partitioner: Partitioner | None = None,
    dtype: npt.DTypeLike = np.float64,
    max_facet_to_cell_links: int = 2,
) -> MeshData:
    """Check and distribute the mesh of a gmsh model, which is left as it is. Collective.

    All volume cells are taken, whether or not they are in a physical group.

    Args:
        model: `gmsh.model`, meshed. Only `rank` needs it.
        comm: The communicator to distribute the mesh on.
        rank: The rank that has the model.
        gdim: Must be 3.
        partitioner: As from `mesh.create_cell_partitioner`. By default there are no ghost cells.
        dtype: Must be `numpy.float64`.
        max_facet_to_cell_links: Must be 2.

    Returns:
        The mesh with its groups.
    """
    _check_supported(gdim, dtype, max_facet_to_cell_links)

    # The user's session must stay as it is, so another process meshes the reference cells.
    find_references = functools.partial(process.call, "_readers.gmsh_kinds.references")
    data = share(comm, lambda: interpret(extract(model, find_references)), rank, partitioner)
    return _with_names(data)


def _with_names(data: MeshData) -> MeshData:
    """Name the tags as DOLFINx does, for files."""
    for name in ("cell_tags", "facet_tags", "ridge_tags", "peak_tags"):
        if (tags := getattr(data, name)) is not None:
            tags.name = name
    return data


def _check_supported(gdim: int, dtype: npt.DTypeLike = np.float64, links: int = 2) -> None:
    if gdim != 3 or np.dtype(dtype) != np.float64 or links != 2:
        raise UnsupportedError("only gdim=3, float64 and max_facet_to_cell_links=2 are supported")
