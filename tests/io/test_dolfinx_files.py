"""`XDMFFile`, `VTKFile` and `VTXWriter`, against VTK's, ADIOS2's and DOLFINx's own readers."""

import json
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import dolfinx.io
import meshio
import numpy as np
import pytest
import ufl
from helpers import COMM, ROOT, cube, curved, from_arrays, integral, run
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from basix_pyramid import InputError, MeshError, fem, io, mesh


def polynomial(x, degree):
    return (0.5 + x[0] - 2 * x[1] + x[2]) ** degree


def bent(x):
    return x + 0.03 * np.sin(3 * np.roll(x, 1, axis=1))


def function(msh, element, name, values):
    u = fem.Function(fem.functionspace(msh, element), name=name)
    u.interpolate(values)
    return u


def points_of(grid):
    return vtk_to_numpy(grid.GetPoints().GetData()).T


def volumes_of(grid):
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume"))


def read_with_vtk(path, t=0.0):
    """Return the grids of an XDMF file by their names."""
    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateTimeStep(t)
    blocks = reader.GetOutputDataObject(0)
    grids = {}
    for i in range(blocks.GetNumberOfBlocks()):
        grids[blocks.GetMetaData(i).Get(blocks.NAME()).split("[")[0]] = blocks.GetBlock(i)
    return grids


@pytest.mark.parallel(2)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_vtk_reads_a_series_of_each_kind_of_function_from_xdmf(directory, order, encoding):
    msh = from_arrays(*curved(*cube(2), order, lambda x: x), ghosts=order == 2)
    nodal = function(msh, ("P", order), "nodal", lambda x: polynomial(x, order))
    high = function(msh, ("serendipity", 4), "high", lambda x: polynomial(x, 4))
    vector = function(msh, ("P", 1, (3,)), "vector", lambda x: x[::-1])
    flux = function(msh, ("RT", 1), "flux", lambda x: np.outer([1, 2, 3], x[0] ** 0))
    cells = function(msh, ("DG", 0), "cells", ufl.CellVolume(msh))
    path = directory / "new" / "u.xdmf"
    with io.XDMFFile(COMM, path, "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(msh)
        for t in (1.0, 2.0):
            for u in (nodal, high, vector, vector.sub(1), flux, cells):
                file.write_function(u, t)
            nodal.x.array[:] *= 2
            high.x.array[:] *= 2
    for t in (1.0, 2.0):
        grids = read_with_vtk(path, t)
        for name, exact in {
            "nodal": lambda x, t=t: t * polynomial(x, order),
            "high": lambda x, t=t: t * polynomial(x, 4),
            "vector": lambda x: x[::-1].T,
            "vector_1": lambda x: x[1],
            "flux": lambda x: np.outer(x[0] ** 0, [1, 2, 3]),
        }.items():
            values = vtk_to_numpy(grids[name].GetPointData().GetArray(name))
            np.testing.assert_allclose(values, exact(points_of(grids[name])), atol=1e-11)
        assert volumes_of(grids["high"]).sum() == pytest.approx(1)
        values = vtk_to_numpy(grids["cells"].GetCellData().GetArray("cells"))
        np.testing.assert_allclose(values, np.abs(volumes_of(grids["cells"])))


def tags_of(msh):
    """Tags of each dimension, whose values follow from where their entities are."""
    result = []
    for dim in range(4):
        entities = mesh.locate_entities(msh, dim, lambda x: x[2] < 0.7)
        tags = mesh.meshtags(msh, dim, entities, value_at(msh, dim, entities))
        tags.name = f"dimension {dim}"
        result.append(tags)
    return result


def value_at(msh, dim, entities):
    return (mesh.compute_midpoints(msh, dim, entities) @ [1013.1, 170.3, 31.7]).astype(np.int32)


def moments(msh):
    x = ufl.SpatialCoordinate(msh)
    return [integral(f, msh) for f in (x[0] * x[1] ** 2 * ufl.dx, x[2] * ufl.ds(degree=14))]


@pytest.mark.slow
@pytest.mark.parallel(3)
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_round_trip_keeps_a_curved_hybrid_mesh_and_its_tags(directory, order):
    """On three ranks, two of them write."""
    writers = COMM.Split(COMM.rank // 2)
    arrays = curved(*cube(4, 0.1), order, bent)
    expected = None
    if COMM.rank < 2:
        msh = from_arrays(*arrays, writers)
        msh.name = "part"
        expected = moments(msh)
        with io.XDMFFile(writers, directory / "m.xdmf", "w") as file:
            file.write_mesh(msh)
        with io.XDMFFile(writers, directory / "m.xdmf", "a") as file:
            for tags in tags_of(msh):
                file.write_meshtags(tags, msh.geometry)
    expected = COMM.bcast(expected)
    with io.XDMFFile(COMM, directory / "m.xdmf", "r") as file:
        again = file.read_mesh(name="part")
        assert (again.name, again.geometry.degree) == ("part", order)
        np.testing.assert_allclose(moments(again), expected, rtol=1e-13)
        for tags in tags_of(again):
            found = file.read_meshtags(again, tags.name)
            assert found.dim == tags.dim
            assert (list(found.indices), list(found.values)) == (
                list(tags.indices),
                list(tags.values),
            )
    np.testing.assert_allclose(
        moments(io.read_mesh(directory / "m.xdmf").mesh), expected, rtol=1e-13
    )


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_dolfinx_and_this_package_read_each_others_files(directory, cell, order):
    plain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, mesh.CellType[cell])
    arrays = {basix.CellType[cell]: plain.geometry.dofmaps[0]}, plain.geometry.x
    msh = from_arrays(*curved(*arrays, 1, bent))
    if order == 2:  # DOLFINx's cells must share their nodes.
        V = fem.functionspace(plain, ("P", 2))
        msh = from_arrays({basix.CellType[cell]: V.dofmap.list}, bent(V.tabulate_dof_coordinates()))
    with io.XDMFFile(COMM, directory / "ours.xdmf", "w") as file:
        file.write_mesh(msh)
        file.write_meshtags(tags_of(msh)[2], msh.geometry)
    with dolfinx.io.XDMFFile(COMM, directory / "ours.xdmf", "r") as file:
        theirs = file.read_mesh()
        theirs.topology.create_connectivity(2, 3)
        tags = file.read_meshtags(theirs, "dimension 2")
    for package in (io, dolfinx.io):
        with package.XDMFFile(COMM, directory / "again.xdmf", "w") as file:
            file.write_mesh(theirs)
            file.write_meshtags(tags, theirs.geometry)
        with io.XDMFFile(COMM, directory / "again.xdmf", "r") as file:
            again = file.read_mesh()
            found = file.read_meshtags(again, "dimension 2")
        np.testing.assert_allclose(moments(again), moments(msh), rtol=1e-12)
        assert list(found.values) == list(tags_of(again)[2].values)


@pytest.mark.parallel(2)
def test_tags_from_meshio_in_a_file_of_their_own(directory):
    plain = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)
    x, cells = plain.geometry.x, plain.geometry.dofmaps[0]
    faces = cells[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3)
    faces = np.vstack([faces[(x[faces, 0] == 0).all(axis=1)], [[0, 13, 26]]])
    if COMM.rank == 0:
        meshio.write(directory / "m.xdmf", meshio.Mesh(x, {"tetra": cells}))
        data = {"other": [np.zeros(len(faces))], "marker": [np.full(len(faces), 7)]}
        meshio.write(directory / "f.xdmf", meshio.Mesh(x, {"triangle": faces}, cell_data=data))
    COMM.barrier()
    file = io.XDMFFile(COMM, directory / "m.xdmf", "r")
    with pytest.raises(MeshError, match="no grid with the name mesh, only Grid"):
        file.read_mesh()
    msh = file.read_mesh(name="Grid")
    file = io.XDMFFile(COMM, directory / "f.xdmf", "r")
    with pytest.warns(UserWarning, match="1 of the 9 tagged entities are not in the mesh"):
        tags = file.read_meshtags(msh, "Grid", "marker")
    assert integral(1 * ufl.ds(7, domain=msh, subdomain_data=tags), msh) == pytest.approx(1)
    with pytest.raises(MeshError, match="no attribute names: it has other"):
        file.read_meshtags(msh, "Grid", "names")


@pytest.mark.parallel(2)
def test_misuse_of_a_file_is_an_error_on_all_ranks(directory):
    msh, other = (from_arrays(*cube(n)) for n in (2, 4))
    u = function(msh, ("P", 1), "u", 1.0)
    with pytest.raises(MeshError, match="no such file"):
        io.XDMFFile(COMM, directory / "u.xdmf", "r")
    file = io.XDMFFile(COMM, directory / "u.xdmf", "w")
    with pytest.raises(InputError, match="write the mesh first"):
        file.write_function(u)
    file.write_mesh(other)
    with pytest.raises(InputError, match="another one"):
        file.write_function(u)
    with pytest.raises(InputError, match="another mesh"):
        file.write_meshtags(tags_of(msh)[3], other.geometry)
    nothing = mesh.meshtags(other, 2, [], np.zeros(0, np.int32))
    file.write_meshtags(nothing, other.geometry)
    assert file.read_meshtags(file.read_mesh(), "mesh_tags").indices.size == 0
    with pytest.warns(UserWarning, match="already has a grid 'mesh_tags'"):
        file.write_meshtags(nothing, other.geometry)
    with pytest.warns(UserWarning, match="that name with a number"):
        file.write_mesh(msh)
    assert file.read_mesh(name="mesh_1").cell_counts() == msh.cell_counts()
    file.write_function(u, 1.0, "/Xdmf/Domain/Grid[@Name='mesh_1']")
    with pytest.warns(UserWarning, match="twice at one time"):
        file.write_function(u, 1.0, "/Xdmf/Domain/Grid[@Name='mesh_1']")
    file.close()
    file.write_function(u, 2.0, "/Xdmf/Domain/Grid[@Name='mesh_1']")  # As DOLFINx allows.
    with pytest.raises(InputError, match="open for reading"):
        io.XDMFFile(COMM, directory / "u.xdmf", "r").write_mesh(msh)
    for make in (io.XDMFFile, io.VTKFile):
        with pytest.raises(InputError, match="cannot write"):
            make(COMM, directory / "u.xdmf" / "inside.xdmf", "w")
    with pytest.raises(InputError, match="cannot write"):
        io.VTXWriter(COMM, directory / "u.xdmf" / "inside.bp", u)


@pytest.mark.parallel(2)
def test_vtk_reads_each_step_of_a_vtk_file(directory):
    msh = from_arrays(*cube(2))
    scalar = fem.functionspace(msh, ("P", 3)).ufl_element()
    w = function(
        msh, basix.ufl.mixed_element([scalar] * 2), "w", lambda x: [polynomial(x, 3), x[0]]
    )
    with io.VTKFile(COMM, directory / "out" / "u.pvd", "w") as file:
        file.write_mesh(msh)
    with io.VTKFile(COMM, directory / "out" / "u.pvd", "a") as file:
        file.write_function(w.split(), 0.5)
    entries = list(ElementTree.parse(directory / "out" / "u.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [0, 0.5]
    for entry in entries:
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(directory / "out" / entry.get("file")))
        reader.Update()
        grid = reader.GetOutput()
        assert volumes_of(grid).sum() == pytest.approx(1)
    values = vtk_to_numpy(grid.GetPointData().GetArray("w_0"))
    np.testing.assert_allclose(values, polynomial(points_of(grid), 3), atol=1e-12)


#: ADIOS2's wheel brings libraries of the same names as DOLFINx's, so it gets a process of its own.
READ_WITH_ADIOS2 = """
import json, sys, adios2
steps = []
with adios2.Stream(sys.argv[1], "r") as stream:
    for _ in stream.steps():
        blocks = range(len(stream.engine.blocks_info("geometry", stream.current_step())))
        arrays = {n: [stream.read(n, block_id=b).tolist() for b in blocks] for n in sys.argv[2:]}
        steps.append({"t": float(stream.read("step")), **arrays})
print(json.dumps(steps))
"""


@pytest.mark.parallel(2)
@pytest.mark.parametrize("engine", ["BPFile", "BP4"])
def test_adios2_reads_each_step_of_a_vtx_file(directory, engine):
    msh = from_arrays(*cube(2), ghosts=True)
    u = function(msh, ("serendipity", 4), "u", lambda x: polynomial(x, 4))
    v = function(msh, ("DG", 1, (3,)), "v", lambda x: x)
    with io.VTXWriter(COMM, directory / "mesh.bp", msh, engine) as file:
        file.write(0.0)
    with io.VTXWriter(COMM, directory / "u.bp", [u, v], engine=engine) as file:
        file.write(1.0)
        msh.geometry.x[:] *= 2
        u.x.array[:] *= 2
        file.write(2.0)
    if COMM.rank:
        return
    for name, fields in (("mesh.bp", []), ("u.bp", ["u", "v"])):
        names = ["geometry", "connectivity", *fields]
        result = run(sys.executable, "-c", READ_WITH_ADIOS2, directory / name, *names, timeout=60)
        assert result.returncode == 0, result.stderr
        steps = json.loads(result.stdout)
        assert [step["t"] for step in steps] == ([1, 2] if fields else [0])
        for step in steps:
            scale, volume = max(step["t"], 1), 0
            for x, cells, *values in zip(*(map(np.array, step[n]) for n in names), strict=True):
                volume += np.linalg.det(x[cells[:, 2:]] - x[cells[:, 1:2]]).sum() / 6
                if fields:
                    expected = scale * polynomial(x.T / scale, 4)
                    np.testing.assert_allclose(values[0][:, 0], expected, atol=1e-11)
                    np.testing.assert_allclose(values[1], x / scale, atol=1e-13)
            assert volume == pytest.approx(scale**3)


def test_hdf5_files_are_written_when_the_symbols_of_petsc_are_global(tmp_path):
    """DOLFINx makes them so where Numba is installed."""
    script = """
import ctypes
from mpi4py import MPI
from basix_pyramid import fem, io, mesh
import dolfinx.fem.petsc
ctypes.CDLL(dolfinx.fem.petsc.get_petsc_lib(), ctypes.RTLD_GLOBAL)
msh = mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1)
io.XDMFFile(msh.comm, "m.xdmf", "w").write_mesh(msh)
io.write("u.vtkhdf", fem.Function(fem.functionspace(msh, ("P", 1))))
"""
    result = run(sys.executable, "-c", script, cwd=tmp_path, timeout=120)
    assert result.returncode == 0, result.stderr
    assert io.read_mesh(tmp_path / "m.xdmf").mesh.cell_counts() == {"tetrahedron": 6}


@pytest.mark.parallel(2)
def test_information_is_laid_out_as_dolfinx_does(directory):
    with io.XDMFFile(COMM, directory / "a.xdmf", "w") as file:
        file.write_mesh(mesh.create_hybrid_cube(COMM, 2).mesh)
        file.write_information("keys", "a < b")
    for package in (dolfinx.io, io):
        with package.XDMFFile(COMM, directory / "a.xdmf", "r") as file:
            assert file.read_information("keys") == "a < b"
    with pytest.raises(MeshError, match="no information 'other'"):
        file.read_information("other")


def test_tags_from_gmsh_have_dolfinxs_names_and_answer_to_the_default(directory):
    data = io.gmsh.read_from_msh(ROOT / "meshes/box.msh", COMM)
    assert (data.cell_tags.name, data.facet_tags.name) == ("cell_tags", "facet_tags")
    with io.XDMFFile(COMM, directory / "a.xdmf", "w") as file:
        file.write_mesh(data.mesh)
        file.write_meshtags(data.facet_tags, data.mesh.geometry)
        for name in ("facet_tags", "mesh_tags"):
            tags = file.read_meshtags(file.read_mesh(), name)
            assert sorted(tags.values) == sorted(data.facet_tags.values)
