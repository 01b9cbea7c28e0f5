"""Files that name other files."""

import gzip
import shutil
import tracemalloc
from contextlib import nullcontext

import pytest
from helpers import run
from mesh_files import MISLEADING, SMALL, summary_of, write_exodus

from basix_pyramid import MeshError, io
from basix_pyramid._backend.hdf5 import load_h5py

MAIN = {
    "a.inp": "*INCLUDE, INPUT={}\n",
    "a.bdf": "INCLUDE '{}'\n",
    "a.pvtu": '<VTKFile type="PUnstructuredGrid"><P><Piece Source="{}"/></P></VTKFile>',
    "a.xdmf": '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><xi:include href="{}"/></Xdmf>',
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MAIN)
def test_only_files_in_or_below_the_folder_are_read_and_a_loop_is_refused(directory, name):
    (inner := directory / "model").mkdir()
    (secret := directory / "secret").write_text("GRID,secret")
    (inner / "link").symlink_to(secret)
    for target, message in (
        ("../secret", "not in or below"),
        (secret, "not in or below"),
        ("link", "not in or below"),
        ("missing", "does not exist"),
        (name, "loop"),
    ):
        (inner / name).write_text(MAIN[name].format(target))
        with pytest.raises(MeshError, match=message):
            io.read_mesh(inner / name)


@pytest.mark.parametrize(
    ("name", "source"),
    [("a.inp", "inp_surface.inp"), ("a.bdf", "bdf_free.bdf"), ("a.pvtu", "vtu_two_pieces.vtu")],
)
def test_includes_of_includes_in_a_folder_below(directory, name, source):
    (directory / "sub dir").mkdir()
    (directory / "sub dir/Mesh.txt").write_bytes((SMALL / source).read_bytes())
    (directory / "sub dir" / name).write_text(MAIN[name].format("Mesh.txt"))
    assert summary_of(directory / name, MAIN[name].format(f"sub dir\\{name}"))[1] == 1.8


@pytest.mark.parametrize("name", ["link.med", "link.vtkhdf"])
def test_a_link_of_hdf5_must_stay_in_the_folder(name):
    with pytest.raises(MeshError, match="not in or below"):
        io.read_mesh(MISLEADING / "guard/in" / name)


def test_a_link_of_hdf5_may_lead_to_a_file_in_the_folder_but_not_out_through_it(directory):
    (inner := directory / "in").mkdir()
    for place in (directory, inner):
        shutil.copy(SMALL / "med_node_group.med", place / "real.med")
    for last, is_read in (("real.med", True), ("../real.med", False)):
        for name, target in (("a.med", "b.med"), ("b.med", last)):
            with load_h5py().File(inner / name, "w") as file:
                file["ENS_MAA"] = load_h5py().ExternalLink(target, "ENS_MAA")
        with nullcontext() if is_read else pytest.raises(MeshError, match="not in or below"):
            assert summary_of(inner / "a.med")[1] == 1.8


def test_the_values_of_exodus_must_be_in_its_own_file(directory):
    (directory / "secret").write_bytes(bytes(1000))
    with load_h5py().File(write_exodus(directory / "a.exo", "NETCDF4"), "r+") as file:
        shape = file.pop("vals_nod_var1").shape
        file.create_dataset(
            "vals_nod_var1", shape, "f8", external=[(directory / "secret", 0, 1000)]
        )
    with pytest.raises(MeshError, match="kept in another file"):
        io.read_mesh(directory / "a.exo")


def test_a_long_chain_of_includes_is_refused(directory):
    for number in range(1200):
        (directory / f"{number}.inp").write_text(MAIN["a.inp"].format(f"{number + 1}.inp"))
    with pytest.raises(MeshError, match="more than 100 deep"):
        io.read_mesh(directory / "0.inp")


def test_a_small_file_adds_little_to_the_time_limit():
    code = "import signal; from basix_pyramid._readers.limits import allow\n"
    code += "for _ in range(1200): allow(30)\nprint(signal.alarm(0))"
    assert int(run("python", "-c", code).stdout) <= 31


def test_a_gzip_of_spaces_is_refused_before_it_fills_the_memory(directory, in_process):
    (directory / "a.msh.gz").write_bytes(gzip.compress(b" " * 2**24) * 400)
    tracemalloc.start()
    try:
        with pytest.raises(MeshError, match="unpacks to over 200 times"):
            io.read_mesh(directory / "a.msh.gz")
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
