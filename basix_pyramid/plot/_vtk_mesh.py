"""A mesh, or the DOFs of a space, as the arrays that PyVista takes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from basix_pyramid._arrays import interleaved
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Floats, Ints

if TYPE_CHECKING:
    from basix_pyramid.fem import FunctionSpace
    from basix_pyramid.mesh._internal import AnyMesh


def vtk_mesh(
    msh: "AnyMesh | FunctionSpace", dim: Any = None, entities: npt.ArrayLike | None = None
) -> tuple[Ints, Ints, Floats]:
    """Return the arguments of `pyvista.UnstructuredGrid`, with one of its cells for each entity.

    Call `vtk_mesh(mesh, dim=3, entities=None)`, whose points are `geometry.x`, or
    `vtk_mesh(V, entities=None)`, whose points go with the rows of `u.x.array`. By default the
    entities are all that this rank owns.

    VTK has no pyramid above degree 2, and no serendipity cell. Such a cell is drawn through those
    of its points that a quadratic or a straight one has. `io.write` draws all cells alike.

    Collective the first time that the entities are needed.

    Args:
        msh: A mesh, or a space.
        dim: For a mesh, the dimension of the entities.
        entities: The indices of the entities on this rank.

    Returns:
        The points of each cell after their number, the types of the cells, and the points.

    Raises:
        InputError: If a space has no points to draw.
    """
    # Here, since pictures of elements need no DOLFINx.
    from basix_pyramid.fem import FunctionSpace
    from basix_pyramid.fem._internal import numbering_of
    from basix_pyramid.io._internal import vtk_cells
    from basix_pyramid.mesh._internal import as_mesh, blocks_of, entity_mask

    if isinstance(msh, FunctionSpace):
        if dim is not None and (entities is not None or np.ndim(dim) != 1):
            raise InputError("with a space, vtk_mesh takes only a list of cells")
        mesh = as_mesh(msh.mesh)
        x = _points_of(msh)
        elements = numbering_of(msh).elements
        tables = numbering_of(msh).cell_dofs
        dim, entities = 3, entities if dim is None else dim
    else:
        mesh = as_mesh(msh)
        x = mesh.geometry.x
        elements = [block.element for block in blocks_of(mesh)]
        tables = mesh.geometry.dofmaps
        dim = 3 if dim is None else dim
    if entities is None:
        entities = np.arange(mesh.topology.index_map(dim).size_local)
    entity_mask(mesh.topology, dim, entities)
    chosen = np.asarray(entities, np.int32).ravel()

    pieces = list(vtk_cells(mesh, dim, chosen, elements, tables))
    types = np.empty(len(chosen), np.int32)
    for piece in pieces:
        types[piece.positions] = piece.vtk_type
    records = [(p.positions, np.insert(p.rows[:, : p.size], 0, p.size, axis=1)) for p in pieces]
    return interleaved(records).astype(np.int32), types, x


def _points_of(V: FunctionSpace) -> Floats:
    if V.component() or V.element.is_mixed:
        raise InputError("vtk_mesh needs a whole space that is not mixed: use V.sub(i).collapse()")
    if V.element.degree == 0:
        raise InputError(
            "a function of degree 0 has no points: make it cell_data of vtk_mesh(mesh)"
        )
    try:
        return V.tabulate_dof_coordinates()
    except UnsupportedError:
        degree = V.element.degree
        other = f'"DG", {degree}, (3,)' if V.element.parts[0].is_piola else f'"Lagrange", {degree}'
        raise UnsupportedError(
            f"vtk_mesh: some DOFs of {V.element} are moments, not values at points. Interpolate "
            f"into ({other}) and draw that, or use io.write"
        ) from None
