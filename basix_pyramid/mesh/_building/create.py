"""A mesh from NumPy arrays."""

from collections.abc import Sequence
from typing import cast

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._backend.cpp import Partitioner
from basix_pyramid._backend.lifetimes import lasting_comm
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import CELLS, as_cell
from basix_pyramid.mesh._building.checks import checked_as_it_is
from basix_pyramid.mesh._building.distribute import distribute
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element
from basix_pyramid.mesh._core.mesh import Mesh

#: The ways to say what cells an array holds.
type CellKind = (
    str
    | CellType
    | dolfinx.mesh.CellType
    | FiniteElement
    | dolfinx.fem.CoordinateElement
    | ufl.AbstractFiniteElement
    | ufl.Mesh
)

_MAX_DEGREE = 10


def create_mesh(
    comm: MPI.Comm,
    cells: npt.ArrayLike | Sequence[npt.ArrayLike],
    e: CellKind | Sequence[CellKind],
    x: npt.ArrayLike,
    partitioner: Partitioner | None = None,
    max_facet_to_cell_links: int = 2,
) -> Mesh:
    """Create a mesh from arrays. Collective.

    As in DOLFINx, the ranks' arrays are joined end to end, and cells refer to the joined nodes.
    Usually one rank passes everything, and the others pass empty arrays. The mesh is checked on
    the first rank, like one from a file. It keeps the degree of its cells even if they are
    straight, so that they can be bent later.

    Args:
        comm: The communicator to distribute the mesh on.
        cells: The nodes of each cell, in Basix's order: for a curved cell, that of the equispaced
            Lagrange element. For a hybrid mesh, a list of such arrays, in any order of types.
        e: The type of the cells: a name, a cell type, a Lagrange or coordinate element, or a
            `ufl.Mesh`. For a hybrid mesh, a list with one for each array of `cells`.
        x: The nodes, with shape (nodes, 3).
        partitioner: As from `mesh.create_cell_partitioner`. By default there are no ghost cells.
        max_facet_to_cell_links: Must be 2.

    Returns:
        The distributed mesh.

    Raises:
        MeshError: If the cells do not make a valid mesh.

    Example:
        >>> from mpi4py import MPI
        >>> from basix_pyramid import mesh
        >>> x = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1], [0, -1, 0]]
        >>> cells = [[[0, 1, 2, 3, 4]], [[0, 1, 4, 5]]]
        >>> mesh.create_mesh(MPI.COMM_SELF, cells, ["pyramid", "tetrahedron"], x).cell_counts()
        {'tetrahedron': 1, 'pyramid': 1}
    """
    comm = lasting_comm(comm)
    with together(comm):
        if max_facet_to_cell_links != 2:
            raise UnsupportedError("max_facet_to_cell_links: a face has at most two cells")
        if isinstance(e, np.ndarray):
            raise InputError("the arguments are (comm, cells, e, x): the cell type comes before x")
        tables = cast(Sequence[npt.ArrayLike], cells if isinstance(e, list | tuple) else [cells])
        kinds = e if isinstance(e, list | tuple) else [e]
        if len(tables) != len(kinds):
            raise InputError(f"there are {len(tables)} arrays of cells but {len(kinds)} cell types")
        parts = [_part(*pair) for pair in zip(kinds, tables, strict=True) if np.size(pair[1])]
        points = np.asarray(x, float)
        if points.size and (points.ndim != 2 or points.shape[1] != 3):
            raise InputError(f"x must have shape (nodes, 3), not {points.shape}")
    shares = comm.gather((points.reshape(-1, 3), parts))
    return distribute(comm, lambda: _join(shares or []), 0, partitioner, checked_as_it_is).mesh


def _part(kind: CellKind, table: npt.ArrayLike) -> tuple[str, int, Ints]:
    """Return the cell type, the degree and the nodes of one array of cells."""
    if isinstance(kind, ufl.Mesh):
        kind = kind.ufl_coordinate_element()
    if isinstance(kind, dolfinx.fem.CoordinateElement):  # It tells its size, but not its cell.
        shapes = (*CELLS, CellType.triangle, CellType.quadrilateral, CellType.interval)
        cell = next(c for c in shapes if coordinate_element(c, kind.degree).dim == kind.dim)
        variant = basix.LagrangeVariant(kind.variant)
        kind = basix.create_element(basix.ElementFamily.P, cell, kind.degree, variant)
    element = getattr(kind, "basix_element", kind)
    shape = getattr(element, "cell_type", element)
    if getattr(shape, "name", shape) in ("point", "interval", "triangle", "quadrilateral"):
        raise UnsupportedError("only three-dimensional meshes are supported")
    cell = as_cell(shape)
    nodes = np.asarray(table)
    if nodes.ndim != 2 or nodes.dtype.kind not in "iu":
        raise InputError(f"the {cell.name} cells must be integers, with one row for each cell")
    for degree in range(1, _MAX_DEGREE + 1):
        points = coordinate_element(cell, degree).points
        if len(points) >= nodes.shape[1]:
            break
    given = getattr(element, "points", points)
    if len(points) != nodes.shape[1] or len(given) != len(points):
        raise InputError(f"a {cell.name} of this element cannot have {nodes.shape[1]} nodes")
    if not np.allclose(given, points):
        raise UnsupportedError("the nodes of curved cells must be equispaced")
    return cell.name, degree, nodes.astype(np.int64)


def _join(shares: list[tuple[Floats, list[tuple[str, int, Ints]]]]) -> SerialMesh:
    parts = [part for _, parts in shares for part in parts]
    degrees = {degree for _, degree, _ in parts} or {1}
    if len(degrees) > 1:
        raise InputError(f"all cells must have the same degree, but they have {sorted(degrees)}")
    cells = {
        CellType[name]: np.vstack([nodes for other, _, nodes in parts if other == name])
        for name in {name for name, _, _ in parts}
    }
    return SerialMesh(np.vstack([x for x, _ in shares]), cells, degrees.pop())
