"""No output destroys an input or a file of another kind, or loses a name."""

import os
import shutil

import pytest
import vtkmodules.all as vtk
from helpers import COMM, FOUR_TYPES, gmsh_session, group_sizes, read
from mesh_files import MISLEADING

from basix_pyramid import InputError, fem, io, plot
from basix_pyramid.cli import main


@pytest.fixture
def copies(directory, monkeypatch):
    """The present directory, with the sample files, which must stay as they are."""
    if COMM.rank == 0:
        shutil.copytree(MISLEADING, directory, dirs_exist_ok=True)
    COMM.barrier()
    monkeypatch.chdir(directory)
    yield directory
    for path in MISLEADING.rglob("*.*"):
        assert (directory / path.relative_to(MISLEADING)).read_bytes() == path.read_bytes(), path


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "solve part.xdmf --save part.h5",
        "solve pvd_unsorted.pvd -o s1.vtu",
        "solve pvd_unsorted.pvd -o s0.vtu",
        "solve vtm_named_blocks.vtm -o blocks/../blocks/steel.vtu",
        "solve part.xdmf -o soft.vtu",
        "info part.xdmf --plot hard.png",
        "mesh deck.inp --repair -o inp_named_msh.msh",
        "info script.geo --plot soft.png",
    ],
)
def test_a_command_keeps_all_files_of_its_mesh(copies, capfd, command):
    (copies / "soft.vtu").symlink_to("part.h5")
    (copies / "soft.png").symlink_to("msh_lobatto_nodes.msh")
    os.link("part.h5", "hard.png")
    (copies / "deck.inp").write_text("*INCLUDE, INPUT=inp_named_msh.msh\n")
    (copies / "script.geo").write_text('Merge "msh_lobatto_nodes.msh";\n')
    assert main(command.split()) == 1
    assert "a file of the mesh" in capfd.readouterr().err


@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:the earlier steps")
def test_a_script_keeps_all_files_of_its_mesh(copies):
    part, series = io.read_mesh("part.xdmf"), io.read_mesh("pvd_unsorted.pvd", rank=COMM.size - 1)
    k = series.functions["k"]
    for write in (
        lambda: io.save("part.h5", {}, part),
        lambda: io.write("s1.vtu", k),
        lambda: io.TimeSeries("pvd_unsorted.pvd", k),
        lambda: io.VTKFile(COMM, "pvd_unsorted.pvd", "w").write_function(k),
        lambda: io.generate_mesh("inp_named_msh.msh", "inp_named_msh.msh", repair=True),
    ):
        with pytest.raises(InputError, match="a file of the mesh"):
            write()


@pytest.mark.parallel(2)
def test_saved_files_and_the_arrays_of_xdmf_keep_apart(copies):
    data = read(FOUR_TYPES)
    with pytest.raises(InputError, match="other data than a saved file"):
        io.save("part.h5", {}, data)
    begun = io.XDMFFile(COMM, "run.xdmf", "w")
    io.save("run.h5", {}, data)
    io.save("run.h5", {}, io.load("run.h5")[0])  # A checkpoint replaces the last.
    for write in (
        lambda: io.XDMFFile(COMM, "run.xdmf", "w"),
        lambda: io.XDMFFile(COMM, "run.xdmf", "a"),
        lambda: begun.write_mesh(data.mesh),
    ):
        with pytest.raises(InputError, match=r"io\.save has written"):
            write()
    assert group_sizes(io.load("run.h5")[0]) == group_sizes(data)


def test_a_replaced_file_keeps_its_mode(directory):
    data = read(FOUR_TYPES)
    u = fem.Function(fem.functionspace(data.mesh, ("P", 1)))

    def write_all():
        io.write(directory / "a.vtu", u)
        io.write(directory / "a.vtkhdf", u)
        io.save(directory / "a.h5", {"u": u})
        io.TimeSeries(directory / "a.pvd", u).write(0)
        io.XDMFFile(COMM, directory / "b.xdmf", "w").write_mesh(data.mesh)
        io.generate_mesh(FOUR_TYPES, directory / "a.msh", repair=True)
        plot.plot_element("tensor", 1, directory / "a.png")

    write_all()
    modes = {path: (0o600, 0o660)[k % 2] for k, path in enumerate(sorted(directory.iterdir()))}
    for path, mode in modes.items():
        path.chmod(mode)
    write_all()
    assert {path: path.stat().st_mode & 0o777 for path in directory.iterdir()} == modes


def test_names_that_msh_cannot_hold(directory):
    names = ["two&#10;lines", "two_lines", "a &quot;b&quot;", "é" * 200]
    text = (MISLEADING / "vtu_newline_name.vtu").read_text()
    (array,) = (line for line in text.splitlines() if names[0] in line)
    arrays = "".join(array.replace(names[0], name) for name in names)
    (directory / "a.vtu").write_text(text.replace(array, arrays), encoding="utf-8")
    with pytest.warns(UserWarning, match="are not written|cannot hold the names"):
        io.generate_mesh(directory / "a.vtu", directory / "a.msh", repair=True)
    sizes = group_sizes(io.read_mesh(directory / "a.msh"))
    assert sorted(sizes.values()) == [1] * 4 + [3] * 4
    with gmsh_session(directory / "a.msh") as gmsh:
        assert {gmsh.model.getPhysicalName(*g) for g in gmsh.model.getPhysicalGroups()} == {*sizes}


def test_names_that_vtkhdf_cannot_hold_stay_apart(directory):
    data = read(FOUR_TYPES)
    left, right = (data.physical_groups[name] for name in ("left", "right"))
    data = data._replace(physical_groups={"part.1": left, "part_1": right})
    with pytest.warns(UserWarning, match=r"'part\.1' as 'part_1 \(2\)'"):
        io.write(directory / "a.vtkhdf", {}, data)
    reader = vtk.vtkHDFReader()
    reader.SetFileName(str(directory / "a.vtkhdf"))
    reader.Update()
    tags = reader.GetOutput().GetFieldData()
    assert [tags.GetArray(n).GetValue(0) for n in ("part_1 (2)", "part_1")] == [left.tag, right.tag]
