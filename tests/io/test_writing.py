"""Result files, as VTK's own readers see them."""

import resource
import xml.etree.ElementTree as ElementTree

import meshio
import numpy as np
import pytest
import ufl
from helpers import COMM, FOUR_TYPES, cube, from_arrays, read
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from basix_pyramid import InputError, fem, io, poisson
from basix_pyramid.io._writing import grid as _grid

pytestmark = pytest.mark.parallel(3)
both_formats = pytest.mark.parametrize("suffix", [".vtu", ".vtkhdf"])


def load(path, time=None):
    """Return the points, and all arrays of point and cell data, with the cells' volumes."""
    reader = vtkHDFReader() if path.suffix == ".vtkhdf" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update() if time is None else reader.UpdateTimeStep(time)
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(reader.GetOutputDataObject(0))
    sizes.Update()
    grid = sizes.GetOutput()
    arrays = {
        data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)).copy()
        for data in (grid.GetPointData(), grid.GetCellData(), grid.GetFieldData())
        for i in range(data.GetNumberOfArrays())
    }
    return vtk_to_numpy(grid.GetPoints().GetData()).T.copy(), arrays


@pytest.mark.parametrize("subdivisions", [2, 11], ids=["small", "several compressed blocks"])
def test_vtu_gives_meshio_and_vtk_the_same_arrays(directory, subdivisions):
    data = read(FOUR_TYPES)
    x = ufl.SpatialCoordinate(data.mesh)
    io.write(directory / "a.vtu", {"u": x[0] * x[1], "x": x}, data, subdivisions=subdivisions)
    points, arrays = load(directory / "a.vtu")
    grid = meshio.read(directory / "a.vtu")
    assert np.array_equal(grid.points.T, points)
    assert np.array_equal(grid.point_data["u"], arrays["u"])
    assert np.allclose(grid.point_data["x"], grid.points)
    assert sum(len(block.data) for block in grid.cells) == len(arrays["Volume"])


@both_formats
def test_a_polynomial_and_its_flux_are_right_at_every_point(directory, suffix):
    solution = poisson.solve(read(FOUR_TYPES), degree=4, diffusivity=2, exact="x^4 + x*y*z - 3*z")
    io.write(directory / f"a{suffix}", {"u": solution.u, "flux": solution.flux}, solution.data)
    (x, y, z), arrays = load(directory / f"a{suffix}")
    assert np.allclose(arrays["u"], x**4 + x * y * z - 3 * z, rtol=0, atol=1e-10)
    assert np.allclose(
        arrays["flux"].T, [-8 * x**3 - 2 * y * z, -2 * x * z, 6 - 2 * x * y], rtol=0, atol=1e-8
    )
    volume = arrays["Volume"]
    assert volume.min() > 0
    assert len(set(np.round(x, 9))) == 17
    assert [volume[arrays["group"] == tag].sum() for tag in (7, 8)] == pytest.approx([0.5, 0.5])
    by_type = [volume[arrays["cell_type"] == kind].sum() for kind in (10, 14, 13, 12)]
    assert by_type == pytest.approx([64 / 384, 16 / 192, 64 / 128, 16 / 64])
    assert set(arrays["rank"]) == set(range(COMM.size))
    assert arrays["left"] == [7]


@both_formats
def test_fields_of_hcurl_and_hdiv_are_right_at_every_point_and_apex(directory, suffix):
    msh = from_arrays(*cube(2))
    E, B = (fem.Function(fem.functionspace(msh, (family, 3))) for family in ("N1curl", "RT"))
    for u in (E, B):
        u.interpolate(lambda x: np.array([x[0] * x[1], x[2] ** 2, 1 - x[0]]))
    io.write(directory / f"a{suffix}", {"E": E, "B": B, "curl": ufl.curl(E), "div": ufl.div(B)})
    (x, y, z), arrays = load(directory / f"a{suffix}")
    field = [x * y, z**2, 1 - x]
    for name, exact in {"E": field, "B": field, "curl": [-2 * z, x**0, -x], "div": y}.items():
        assert np.allclose(arrays[name].T, exact, rtol=0, atol=1e-10)


@both_formats
@pytest.mark.parametrize("subdivisions", [1, 3])
def test_mirrored_cells_have_positive_volumes(directory, suffix, subdivisions):
    u = fem.Function(fem.functionspace(from_arrays(*cube(2)), ("P", 1, (3,))), name="position")
    u.interpolate(lambda x: x)
    io.write(directory / f"a{suffix}", u, subdivisions=subdivisions)
    x, arrays = load(directory / f"a{suffix}")
    assert arrays["Volume"].min() > 0
    assert arrays["Volume"].sum() == pytest.approx(1)
    assert np.allclose(arrays["position"].T, x)


@pytest.mark.parametrize("suffix", [".pvd", ".vtkhdf"])
def test_time_series_on_a_mesh_that_moves(directory, suffix):
    msh = from_arrays(*cube(2))
    t, path = fem.Constant(msh, 0), directory / f"a{suffix}"
    with io.TimeSeries(path, {"v": t * ufl.SpatialCoordinate(msh)}) as series:
        for t.value, stretch in ((0.5, 1), (1, 1), (3, 2)):
            msh.geometry.x[:] *= stretch
            series.write(t.value)
        with pytest.raises(InputError, match="rising"):
            series.write(2)
    steps = [(t, path) for t in (0.5, 1, 3)]
    if suffix == ".pvd":
        steps = [
            (float(e.get("timestep")), directory / e.get("file"))
            for e in ElementTree.parse(path).iter("DataSet")
        ]
    for (time, file), volume in zip(steps, (1, 1, 8), strict=True):
        x, arrays = load(file, time)
        assert np.allclose(arrays["v"].T, time * x)
        assert arrays["Volume"].sum() == pytest.approx(volume)


def test_names_stay_text(directory):
    data, name = read(FOUR_TYPES), "\"/><a b='&amp;Wärme"
    data = data._replace(physical_groups={name + "!": (3, 7)})
    io.write(directory / "a.vtu", {name: ufl.SpatialCoordinate(data.mesh)[0]}, data)
    assert {name, name + "!"} <= {
        e.get("Name") for e in ElementTree.parse(directory / "a.vtu").iter()
    }
    assert {name, name + "!"} <= set(load(directory / "a.vtu")[1])


@both_formats
def test_a_failed_write_leaves_the_older_file_whole(directory, suffix, monkeypatch):
    u, path = (
        fem.Function(fem.functionspace(read(FOUR_TYPES).mesh, ("P", 1))),
        directory / f"a{suffix}",
    )
    io.write(path, u)
    before, sample = path.read_bytes(), _grid.Grid._sample

    def fail(self, program):
        if COMM.rank == COMM.size - 1 and not program.shape:
            raise OSError("no space left")
        return sample(self, program)

    monkeypatch.setattr(_grid.Grid, "_sample", fail)
    with pytest.raises(OSError, match="no space left"):
        io.write(path, u)
    COMM.barrier()
    assert path.read_bytes() == before
    assert list(directory.iterdir()) == [path]
    for bad in (directory / "missing" / path.name, directory / "a.xdmf"):
        with pytest.raises(InputError, match="cannot write"):
            io.write(bad, u)


def test_a_full_disk_leaves_the_earlier_steps_of_a_series(directory):
    msh, path = from_arrays(*cube(2)), directory / "a.vtkhdf"
    t = fem.Constant(msh, 1)
    series = io.TimeSeries(path, {"v": t * ufl.SpatialCoordinate(msh)}, subdivisions=4)
    series.write(1)
    t.value, limits = 2, resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 1000, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot write the result"):
            series.write(2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    series.write(2)
    for time in (1, 2):
        x, arrays = load(path, time)
        assert np.allclose(arrays["v"].T, time * x)


def test_functions_may_come_from_any_iterable(directory):
    V = fem.functionspace(read(FOUR_TYPES).mesh, ("P", 1))
    io.write(directory / "a.vtu", (fem.Function(V, name=name) for name in "pq"))
    assert {"p", "q"} <= set(load(directory / "a.vtu")[1])


def test_what_is_not_a_field_is_refused(directory):
    data = read(FOUR_TYPES)
    for fields in ({"a": np.zeros(125)}, {"a": np.sin}, {1: 1.0}, data):
        with pytest.raises(InputError):
            io.write(directory / "a.vtu", fields, data)
