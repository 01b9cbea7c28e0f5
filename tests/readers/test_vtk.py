"""VTK's formats, as VTK itself writes them."""

import meshio
import numpy as np
import pytest
import vtkmodules.all as vtk
from helpers import FOUR_TYPES, group_sizes
from mesh_files import GROUPS, bulge, check_is_the_cube, convert, summary_of, written
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

from basix_pyramid import MeshError, io


def test_vtu_with_groups_in_cell_data(directory):
    source = meshio.gmsh.read(FOUR_TYPES)
    flags = [(tags == 7).astype(int) for tags in source.cell_data["gmsh:physical"]]
    meshio.Mesh(
        source.points,
        source.cells,
        cell_data={"material": source.cell_data["gmsh:physical"], "GROUP_HOT": flags},
    ).write(directory / "a.vtu")
    data = io.read_mesh(directory / "a.vtu")
    check_is_the_cube(data)
    assert {"material_8": 112, "material_1": 16, "GROUP_HOT": 48}.items() <= group_sizes(
        data
    ).items()


def test_vtk_cells_with_more_nodes_than_their_type_has_are_refused(directory):
    (directory / "a.vtk").write_text(
        "# vtk DataFile Version 2.0\ntitle\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 5 double\n"
        "0 0 0 1 0 0 0 1 0 0 0 1 1 1 1\nCELLS 1 6\n5 0 1 2 3 4\nCELL_TYPES 1\n10\n"
    )
    with pytest.raises(MeshError, match="VTK's type 10 with 5 nodes"):
        io.read_mesh(directory / "a.vtk")


@pytest.fixture
def grid(directory):
    reader = vtk.vtkUnstructuredGridReader()
    reader.SetFileName(str(convert(directory, "source.vtk")))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "writer", "settings"),
    [
        ("a.vtk", "vtkUnstructuredGridWriter", {"FileVersion": 51, "FileType": 2}),
        ("a.vtk", "vtkUnstructuredGridWriter", {"FileVersion": 42}),
        *(("a.vtu", "vtkXMLUnstructuredGridWriter", {"CompressorType": c}) for c in range(4)),
        ("a.vtu", "vtkXMLUnstructuredGridWriter", {"EncodeAppendedData": 0, "HeaderType": 64}),
        ("a.vtu", "vtkXMLUnstructuredGridWriter", {"DataMode": 1, "ByteOrder": 0}),
        ("a.vtkhdf", "vtkHDFWriter", {}),
    ],
)
def test_versions_and_compressors(directory, grid, name, writer, settings):
    path = written(directory / name, getattr(vtk, writer)(), grid, **settings)
    data = io.read_mesh(path)
    check_is_the_cube(data)
    assert list(group_sizes(data).values()) == list(GROUPS.values())
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(MeshError, match=r"damaged|cut short"):
        io.read_mesh(path)


def test_pieces_are_joined_without_their_ghost_cells(directory, grid):
    for number, own in enumerate((range(200), range(200, 296))):
        piece = vtk.vtkUnstructuredGrid()
        piece.DeepCopy(grid)
        ghosts = numpy_to_vtk(np.isin(range(296), own, invert=True).astype(np.uint8))
        ghosts.SetName("vtkGhostType")
        piece.GetCellData().AddArray(ghosts)
        written(directory / f"{number}.vtu", vtk.vtkXMLUnstructuredGridWriter(), piece)
    pieces = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    (directory / "a.pvtu").write_text(
        f'<VTKFile type="PUnstructuredGrid"><G>{pieces}</G></VTKFile>'
    )
    data = io.read_mesh(directory / "a.pvtu")
    check_is_the_cube(data)
    assert list(group_sizes(data).values()) == list(GROUPS.values())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [71, 72, 73])
@pytest.mark.parametrize("order", [2, 3, 4])
def test_lagrange_cells(directory, kind, order):
    source = vtk.vtkCellTypeSource()
    source.SetCellType(kind)
    source.SetCellOrder(order)
    source.SetOutputPrecision(1)
    source.Update()
    grid = source.GetOutput()
    x = vtk_to_numpy(grid.GetPoints().GetData())
    x[:] = bulge(x)
    path = written(directory / "a.vtu", vtk.vtkXMLUnstructuredGridWriter(), grid)
    assert summary_of(path)[1] == 1.2


def test_an_image(directory):
    image = vtk.vtkImageData()
    image.SetDimensions(3, 4, 2)
    image.SetSpacing(0.1, 1, 2)
    path = written(directory / "a.vti", vtk.vtkXMLImageDataWriter(), image)
    assert summary_of(path) == ({"hexahedron": 6}, 1.2, {})


def test_true_polyhedra_are_refused_as_such(directory):
    grid = vtk.vtkUnstructuredGrid()
    grid.SetPoints(vtk.vtkPoints())
    for point in [*np.eye(3), [0, 0, 0], [1, 1, 1]]:
        grid.GetPoints().InsertNextPoint(point)
    faces = vtk.vtkIdList()
    for number in [6, *(n for a in (3, 4) for i in range(3) for n in (3, i, (i + 1) % 3, a))]:
        faces.InsertNextId(number)
    grid.InsertNextCell(vtk.VTK_POLYHEDRON, faces)
    with pytest.raises(MeshError, match="1 of the 1 polyhedra are not tetrahedra"):
        io.read_mesh(written(directory / "a.vtu", vtk.vtkXMLUnstructuredGridWriter(), grid))
