"""The project's own files."""

import shutil

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from helpers import (
    COMM,
    DATA,
    FOUR_TYPES,
    ROOT,
    bend,
    cube,
    curved,
    from_arrays,
    group_sizes,
    noise,
    read,
)

from basix_pyramid import MeshError, fem, io
from basix_pyramid._backend.hdf5 import load_h5py

POINTS = 0.1 + 0.8 * np.random.default_rng(0).random((50, 3))
VERSION_1 = DATA / "released/version_1.h5"


@pytest.mark.parallel(3)
@pytest.mark.filterwarnings("ignore:.*not affine")
def test_curved_serendipity_of_degree_5_loads_on_fewer_ranks(directory):
    msh = from_arrays(*curved(*cube(2), 3, bend))
    u = fem.Function(fem.functionspace(msh, ("serendipity", 5)))
    u.interpolate(lambda x: np.sin(9 * x[0] + 7 * x[1] * x[2]))
    io.save(directory / "a.h5", {"u": u})
    values = fem.evaluate(u, POINTS)
    for ranks in (1, 2):
        comm = COMM.Split(COMM.rank // ranks)
        _, functions = io.load(directory / "a.h5", comm)
        assert np.abs(fem.evaluate(functions["u"], POINTS) - values).max() < 1e-13


@pytest.mark.parallel(3)
@pytest.mark.filterwarnings("ignore:.*not affine")
def test_fields_of_hcurl_and_hdiv_load_on_fewer_ranks(directory):
    msh = from_arrays(*curved(*cube(2), 2, bend))
    elements = [("N1curl", 4), ("RT", 3), ("DG", 0), ("Discontinuous RT", 1)]
    spaces = [fem.functionspace(msh, element) for element in elements]
    spaces.append(fem.functionspace(msh, basix.ufl.mixed_element([V.element for V in spaces[:3]])))
    saved = {str(k): noise(V) for k, V in enumerate(spaces)}
    saved["part"] = saved["4"].sub(1)
    io.save(directory / "a.h5", saved)
    _, functions = io.load(directory / "a.h5", COMM.Split(COMM.rank // 2))
    for name, u in saved.items():
        values = fem.evaluate(u, POINTS)
        assert np.abs(fem.evaluate(functions[name], POINTS) - values).max() < 1e-12 * values.max()


@pytest.mark.parallel(2)
def test_any_function_comes_back_with_its_groups(directory):
    data = read(FOUR_TYPES)
    elements = [("tensor", 4), ("P", 2, (3,)), ("DG", 0), ("DG", 2), ("serendipity", 3, (2, 2))]
    spaces = [fem.functionspace(data.mesh, element) for element in elements]
    mixed = basix.ufl.mixed_element([V.ufl_element() for V in spaces[:3]])
    spaces.append(fem.functionspace(data.mesh, mixed))
    saved = {f"a/b é {k}": noise(V) for k, V in enumerate(spaces)}
    io.save(directory / "a.h5", saved, data)
    again, functions = io.load(directory / "a.h5")
    assert group_sizes(again) == group_sizes(data)
    assert list(functions) == list(saved)
    for name, u in saved.items():
        values = fem.evaluate(functions[name], POINTS)
        assert values == pytest.approx(fem.evaluate(u, POINTS), abs=1e-12)


@pytest.mark.parallel(2)
def test_the_arrays_of_the_first_file_are_kept(directory):
    data = io.read_mesh(ROOT / "meshes/rock.vtu")
    io.save(directory / "a.h5", {}, data)
    again, _ = io.load(directory / "a.h5")
    assert list(again.functions) == list(data.functions) != []
    for name, u in data.functions.items():
        assert np.array_equal(fem.evaluate(again.functions[name], POINTS), fem.evaluate(u, POINTS))


@pytest.mark.parallel(2)
def test_a_file_of_version_1_opens():
    """It holds interpolants of polynomials, on a cube of four cell types."""
    data, functions = io.load(VERSION_1)
    x, y, z = POINTS.T
    assert fem.evaluate(functions["u"], POINTS) == pytest.approx(x * y * z + x**3 - y**2 * z)
    assert fem.evaluate(functions["v"], POINTS) == pytest.approx(np.array([y * y, z, x * y]).T)
    assert fem.evaluate(data.functions["k"], POINTS) == pytest.approx(np.where(x < 0.5, 1, 5))
    assert functions["u"].function_space.element.family == "serendipity"
    sizes = group_sizes(data)
    assert (sizes["well"], sizes["centre"], len(sizes)) == (2, 1, 9)


@pytest.mark.parallel(2)
def test_a_newer_a_damaged_and_a_foreign_file_are_refused(directory):
    if COMM.rank == 0:
        shutil.copy(VERSION_1, directory / "new.h5")
        with load_h5py().File(directory / "new.h5", "r+") as file:
            file.attrs["version"] = 3
        load_h5py().File(directory / "other.h5", "w").close()
        (directory / "short.h5").write_bytes(VERSION_1.read_bytes()[:9000])
    cases = {"new": "version 3.*install a newer", "other": "not one that", "short": "cut short"}
    for name, message in cases.items():
        with pytest.raises(MeshError, match=message):
            io.load(directory / f"{name}.h5")


def test_a_failed_write_leaves_the_older_file(directory, monkeypatch):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    shutil.copy(VERSION_1, directory / "a.h5")
    monkeypatch.setattr(load_h5py().Group, "create_dataset", fail)
    with pytest.raises(OSError, match="No space left"):
        io.save(directory / "a.h5", {}, io.read_mesh(FOUR_TYPES, MPI.COMM_SELF))
    assert [path.name for path in directory.iterdir()] == ["a.h5"]
    assert (directory / "a.h5").read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parallel(2)
def test_a_file_of_e154778_opens():
    """It holds interpolants of polynomials in each kind of space, on a cube of four cell types."""
    data, functions = io.load(DATA / "released/e154778.h5")
    x, y, z = POINTS.T
    expected = {
        "u": x * y * z + x**3,
        "E": [y, 2 * z, 3 * x],
        "q": [x, x - y, 1 + z],
        "flow é": [x**2, y**2, z**2, 1 + z],
    }
    for name, values in expected.items():
        assert fem.evaluate(functions[name], POINTS) == pytest.approx(np.transpose(values))
    assert {"well": 2, "core": 6, "xmax": 8}.items() <= group_sizes(data).items()


@pytest.mark.parallel(2)
def test_load_restores_periodic_file_of_845d9c3():
    """The file holds a quadratic and a constant field on a cube that is periodic in y and z."""
    data, functions = io.load(DATA / "released/845d9c3.h5")
    x, y, z = POINTS.T
    expected = x**2 + y * (1 - y) + 2 * z * (1 - z)
    assert fem.evaluate(functions["u"], POINTS) == pytest.approx(expected)
    assert fem.evaluate(functions["E"], POINTS) == pytest.approx(np.tile([1, 2, 3], (50, 1)))
    assert data.mesh.topology.is_periodic
    assert functions["u"].function_space.dofmap.index_map.size_global == 576
    assert {"xmin": 16, "ymax": 24, "left": 32, "right": 176}.items() <= group_sizes(data).items()


def test_no_changed_byte_loads_another_function(directory):
    data = read(FOUR_TYPES)
    io.save(directory / "a.h5", {"heat": noise(fem.functionspace(data.mesh, ("tensor", 3)))}, data)
    stored = (directory / "a.h5").read_bytes()
    for old, new in ((b"heat", b"beat"), (b'"degree": 3', b'"degree": 2'), (b"xmin", b"ymin")):
        assert stored.count(old) == 1
        (directory / "b.h5").write_bytes(stored.replace(old, new))
        with pytest.raises(MeshError, match="damaged"):
            io.load(directory / "b.h5")


def test_a_saved_file_leads_to_no_other(directory):
    shutil.copy(VERSION_1, directory / "a.h5")
    with load_h5py().File(directory / "a.h5", "r+") as file:
        del file["mesh/nodes"]
        file["mesh/nodes"] = load_h5py().ExternalLink(VERSION_1, "mesh/nodes")
    with pytest.raises(MeshError, match="link to another file"):
        io.load(directory / "a.h5")
