"""`plot.vtk_mesh`, against VTK's own interpolation and against DOLFINx."""

import dolfinx.plot
import numpy as np
import pytest
from helpers import COMM, cube, curved, from_arrays
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import reference, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

from basix_pyramid import InputError, UnsupportedError, fem, mesh, plot


def grid_of(cells, types, x):
    """What `pyvista.UnstructuredGrid` does."""
    points, array, grid = vtkPoints(), vtkCellArray(), vtkUnstructuredGrid()
    points.SetData(numpy_to_vtk(x, deep=True))
    array.ImportLegacyFormat(numpy_to_vtkIdTypeArray(cells.astype(np.int64), deep=True))
    grid.SetPoints(points)
    grid.SetCells(numpy_to_vtk(types.astype(np.uint8), deep=True), array)
    return grid


def sizes_of(grid, name):
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(name))


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "element",
    [("P", 1), ("P", 2), ("DG", 2), ("serendipity", 2), ("P", 3), ("serendipity", 3), ("P", 4)],
    ids=str,
)
def test_vtk_interpolates_a_polynomial_inside_each_cell(element):
    msh = from_arrays(*cube(2, seed=5), ghosts=True)
    u = fem.Function(fem.functionspace(msh, element))
    # Above degree 2, VTK's cells are exact only for what their geometry is exact for.
    degree = element[1] if element[1] < 3 else 1

    def exact(x):
        return (0.5 + x[0] - 2 * x[1] + x[2]) ** degree

    u.interpolate(exact)
    cells, types, x = plot.vtk_mesh(u.function_space)
    np.testing.assert_allclose(u.x.array, exact(x.T), atol=1e-13)
    grid = grid_of(cells, types, x)
    assert grid.GetNumberOfCells() == msh.topology.index_map(3).size_local
    volumes = sizes_of(grid, "Volume")
    assert volumes.min() > 0
    assert COMM.allreduce(volumes.sum()) == pytest.approx(1)
    for i in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(i)
        weights, point = [0.0] * cell.GetNumberOfPoints(), [0.0] * 3
        cell.EvaluateLocation(reference(0), [0.2, 0.15, 0.3], point, weights)
        values = u.x.array[[cell.GetPointId(k) for k in range(len(weights))]]
        # VTK's quadratic pyramid is a collapsed hexahedron, which lacks some quadratic functions.
        if degree == 1 or cell.GetClassName() != "vtkQuadraticPyramid":
            assert values @ weights == pytest.approx(exact(point), abs=1e-12)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("order", [1, 2, 3])
def test_entities_come_in_the_order_that_they_are_asked_for(order):
    msh = from_arrays(*curved(*cube(2), order, lambda x: x))
    boundary = mesh.exterior_facet_indices(msh.topology)
    area = sizes_of(grid_of(*plot.vtk_mesh(msh, 2, boundary)), "Area").sum()
    assert COMM.allreduce(area) == pytest.approx(6)
    for dim in range(4):
        entities = np.random.default_rng(0).permutation(msh.topology.index_map(dim).size_local)
        grid = grid_of(*plot.vtk_mesh(msh, dim, entities))
        middles = mesh.compute_midpoints(msh, dim, entities)
        for i, middle in enumerate(middles):
            cell = grid.GetCell(i)
            x = vtk_to_numpy(cell.GetPoints().GetData())
            if dim == 3 and cell.GetNumberOfEdges() == 8:  # VTK has other nodes in a pyramid.
                assert np.linalg.norm(middles - x.mean(axis=0), axis=1).argmin() == i
            else:
                np.testing.assert_allclose(x.mean(axis=0), middle, atol=1e-14)
    assert plot.vtk_mesh(msh, entities=[])[0].size == 0


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_hexahedra_have_the_points_that_dolfinx_gives_them(degree):
    msh = mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType.hexahedron)
    ours = plot.vtk_mesh(fem.functionspace(msh, ("P", degree)), [1])
    theirs = dolfinx.plot.vtk_mesh(dolfinx.fem.functionspace(msh, ("P", degree)), [1])
    assert ours[1] == theirs[1]
    np.testing.assert_allclose(ours[2][ours[0][1:]], theirs[2][theirs[0][1:]], atol=1e-14)


def test_a_space_without_points_says_what_to_do():
    msh = from_arrays(*cube(2))
    with pytest.raises(UnsupportedError, match=r'Interpolate into \("Lagrange", 4\)'):
        plot.vtk_mesh(fem.functionspace(msh, ("serendipity", 4)))
    with pytest.raises(InputError, match="cell_data"):
        plot.vtk_mesh(fem.functionspace(msh, ("DG", 0)))
    with pytest.raises(InputError, match="collapse"):
        plot.vtk_mesh(fem.functionspace(msh, ("P", 1, (3,))).sub(0))
