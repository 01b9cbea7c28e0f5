"""One of VTK's cells for each entity of a mesh, on the nodes or the DOFs that are there."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

from basix_pyramid._arrays import cofactors, rows_by_value
from basix_pyramid._readers.shapes import CORNERS
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import embed, midpoint, sub_entity_types
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Sample, coordinate_element, entity_cells, split_cells

#: VTK's number for each straight cell.
LINEAR_TYPES = dict(zip(CORNERS, (1, 3, 5, 9, 10, 14, 13, 12), strict=True))
#: Its curved cells. The Lagrange pyramid is only a number, with no class behind it.
_CURVED = {
    "interval": ("LagrangeCurve", "QuadraticEdge"),
    "triangle": ("LagrangeTriangle", "QuadraticTriangle"),
    "quadrilateral": ("LagrangeQuadrilateral", "QuadraticQuad"),
    "tetrahedron": ("LagrangeTetra", "QuadraticTetra"),
    "pyramid": ("QuadraticPyramid",),
    "prism": ("LagrangeWedge", "QuadraticWedge"),
    "hexahedron": ("LagrangeHexahedron", "QuadraticHexahedron"),
}


class VtkCells(NamedTuple):
    """Entities of one shape.

    Attributes:
        shape: The shape.
        vtk_type: VTK's number for their type.
        positions: Where they are in the list that was asked for.
        rows: Their nodes: first those of VTK's cell, in its order, and then any others of a cell.
        size: How many nodes VTK's cell has.
        reference: Where the nodes of `rows` lie in the reference shape.
    """

    shape: CellType
    vtk_type: int
    positions: Ints
    rows: Ints
    size: int
    reference: Floats


def vtk_cells(
    mesh: Mesh,
    dim: int,
    entities: Ints,
    elements: Sequence[FiniteElement],
    tables: Sequence[Ints],
    highest: int | None = None,
) -> Iterator[VtkCells]:
    """Yield the richest of VTK's cells that some entities have the nodes for.

    Args:
        mesh: The mesh.
        dim: The dimension of the entities.
        entities: Their numbers.
        elements: For each block, an element whose DOFs are values at nodes.
        tables: For each block, the nodes of each cell.
        highest: The highest degree of a Lagrange cell to choose.
    """
    cells, local = entity_cells(mesh.topology, dim)[entities].T
    for patch, at in split_cells(mesh, cells):
        block = patch.block
        element = elements[block.index]
        for entity, own in rows_by_value(local[at]):
            vtk_type, size, reference, orders = _layout(element, dim, entity, highest)
            rows = tables[block.index][patch.cells[own]]
            chosen = rows[:, orders[0]]
            if dim == 3:
                J = Sample(patch.part(own), midpoint(block.cell)).jacobian
                chosen = np.where(cofactors(J)[1] < 0, rows[:, orders[1]], chosen)
            shape = sub_entity_types(block.cell, dim)[entity]
            yield VtkCells(shape, vtk_type, at[own], chosen, size, reference)


@functools.cache
def _layout(
    element: FiniteElement, dim: int, entity: int, highest: int | None
) -> tuple[int, int, Floats, list[Ints]]:
    """Return the last fields of `VtkCells`, and which nodes to take: as they are, and mirrored."""
    cell = element.cell_type
    degree = element.embedded_superdegree
    # VTK takes the nodes to be equispaced, and so draws through them wherever they are.
    complete = coordinate_element(cell, degree)
    lattice = complete.points if complete.dim == element.dim else element.points

    def matches(points: Floats) -> Bools:
        X = embed(cell, dim, entity, points)
        return np.abs(X[:, None] - lattice).max(axis=2) < 1e-9

    shape = sub_entity_types(cell, dim)[entity]
    vtk_type, reference = next(
        (vtk_type, points)
        for vtk_type, points in _candidates(shape, degree if degree <= (highest or degree) else 1)
        if matches(points).any(axis=1).all()
    )
    size = len(reference)
    if dim < 3:
        return vtk_type, size, reference, [matches(reference).argmax(axis=1)]
    reference = np.vstack([reference, lattice[~matches(reference).any(axis=0)]])
    orders: list[Ints] = [matches(X).argmax(axis=1) for X in (reference, reference[:, [1, 0, 2]])]
    return vtk_type, size, reference, orders


def _candidates(shape: CellType, degree: int) -> Iterator[tuple[int, Floats]]:
    """Yield VTK's cells of a shape, with their nodes in the reference shape, the richest first."""
    dim = len(basix.topology(shape)) - 1
    for name in _CURVED.get(shape.name, ()) if degree > 1 else ():
        from vtkmodules import vtkCommonDataModel  # It takes time to load.

        cell = getattr(vtkCommonDataModel, f"vtk{name}")()
        if name.startswith("Lagrange"):
            count = coordinate_element(shape, degree).dim
            cell.GetPointIds().SetNumberOfIds(count)
            cell.GetPoints().SetNumberOfPoints(count)
            if hasattr(cell, "SetUniformOrderFromNumPoints"):
                cell.SetUniformOrderFromNumPoints(count)
            cell.Initialize()
        points = np.reshape(cell.GetParametricCoords(), (-1, 3))
        if shape == CellType.pyramid:  # VTK's coordinates are those of a collapsed cube.
            points[:, :2] *= 1 - points[:, 2:]
        yield cell.GetCellType(), points[:, :dim]
    yield LINEAR_TYPES[shape.name], np.array(CORNERS[shape.name], float)[:, :dim]
