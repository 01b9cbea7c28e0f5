"""What holds for all formats: the samples, damage, and formats that are not read."""

import json
import re
from contextlib import nullcontext

import numpy as np
import pytest
from helpers import DATA, ROOT
from mesh_files import (
    SMALL,
    TEXT,
    convert,
    summary_of,
)

from basix_pyramid import MeshError, io, mesh, poisson


@pytest.mark.parametrize("name", ["a.msh", "a.med", "a.cgns", "a.su2", "a.vtk", "a.unv"])
def test_cut_files_are_refused(directory, name):
    data = (path := convert(directory, name, MshFileVersion=4.1, Binary=1)).read_bytes()
    path.write_bytes(data[: len(data) * 4 // 5])
    with pytest.raises(MeshError):
        io.read_mesh(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.msh", "a.txt", "a.med", "a.unv", "a.cgns", "a.geo.msh"])
def test_a_mesh_file_never_runs_as_a_script(directory, name):
    script = f'Printf("ran") > "{directory / "marker"}";\n'
    for text in (script, "\n" + script + TEXT):
        (directory / name).write_text(text)
        with pytest.raises(MeshError):
            io.read_mesh(directory / name)
    (directory / "b.msh").write_text(TEXT)
    (directory / "b.msh.opt").write_text(script)
    io.read_mesh(directory / "b.msh")
    assert not (directory / "marker").exists()
    (directory / "c.geo").write_text(script + (ROOT / "meshes/box.geo").read_text())
    assert "pyramid" in io.read_mesh(directory / "c.geo").mesh.cell_counts()
    assert (directory / "marker").exists()


INDEX = json.loads((SMALL / "index.json").read_text())
#: The samples that have something that cannot be in the result.
WARNINGS = {
    "inp_reference_point.inp": "reference points",
    "inp_spring_mass.inp": "1 MASS, 1 SPRINGA|without members are not read: m, s",
    "inp_two_parts.inp": "2 separate pieces",
    "med_two_volume_meshes.med": "other meshes of the file are not read: zsecond",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INDEX)
def test_samples(name):
    warns = pytest.warns(UserWarning, match=WARNINGS[name]) if name in WARNINGS else nullcontext()
    with warns:
        cells, volume, groups = summary_of(SMALL / name)
    assert (cells, volume) == (INDEX[name]["cells"], INDEX[name]["volume"])
    named = {(str(label), dim): count for (label, dim), count in groups.items()}
    for group in INDEX[name]["groups"]:
        assert named[group["name"], group["dim"]] == group["elements"]


def test_the_flux_through_a_structured_cgns_file():
    solution = poisson.solve(SMALL / "cgns_structured.cgns", dirichlet={"left": 0, "right": 1})
    assert solution.boundary_fluxes() == pytest.approx({"left": 1, "right": -1})


def corrupted(data, rng):
    at, length = rng.integers(len(data)), rng.choice([0, 1, 8, 200])
    junk = [b"", b"-1", b"9" * 12, b"9" * 30, b"nan", b"\n", b",", rng.bytes(8)][rng.integers(8)]
    return data[:at] + junk + data[at + length :]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("a.msh", {"MshFileVersion": v, "Binary": b}) for v in (2.2, 4.1) for b in (0, 1)),
        *((name, {}) for name in ("a.su2", "a.bdf")),
        (SMALL / "unv_groups_2467.unv", None),
        (SMALL / "inp_reference_point.inp", None),
        (SMALL / "other_xdmf.xdmf", None),
        (DATA / "two_cells.cas", None),
    ],
    ids=range(10),
)
def test_corruptions_give_a_result_or_a_clear_error(directory, name, options, in_process):
    source = name if options is None else convert(directory, name, **options)
    path, rng, refused = directory / f"b{source.suffix}", np.random.default_rng(0), 0
    for _ in range(12):
        path.write_bytes(corrupted(source.read_bytes(), rng))
        try:
            assert np.isfinite(poisson.solve(path, degree=1).integral)
        except MeshError as error:
            assert re.fullmatch(r".*b\.\w+: .{10,300}", str(error))
            assert not re.search("Error|crashed|longer than|than it can", str(error))
            refused += 1
    assert refused >= 4


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.lb8.ugrid", "1 2 3", "UGRID .*meshio convert a.lb8.ugrid"),
        ("a.cdb", "/COM,ANSYS RELEASE", "ANSYS CDB .*export it"),
        ("a.mesh", "MeshVersionFormatted 2", "Medit .*meshio convert"),
        ("a.mesh", "MFEM mesh v1.0", "MFEM"),
        ("a.inp", "# AVS\n8 1 0 0 0\n", "AVS UCD"),
        ("a.dat", 'TITLE = "x"\nVARIABLES = "X"', "Tecplot"),
        ("a.msh", "$NOD\n1\n", "MSH format 1"),
        ("a.abc", "hello", "the format is unknown"),
    ],
)
def test_other_formats_are_recognised(directory, name, text, message):
    with pytest.raises(MeshError, match=message):
        summary_of(directory / name, text)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:the earlier steps")
def test_public_meshes(public):
    for name, expected in json.loads((public / "index.json").read_text()).items():
        if "Refuse it" in expected["note"]:
            with pytest.raises(MeshError, match="more than two cells"):
                io.read_mesh(public / name)
            continue
        data = io.read_mesh(public / name)
        summary = mesh.summarise(data, 1)
        if "cells" in expected:
            assert summary["cells"] == expected["cells"], name
            for key in ("volume", "boundary_area"):
                assert summary[key] == pytest.approx(expected[key], rel=1e-10), name
            for group in expected["groups"]:
                assert any(group.items() <= own.items() for own in summary["groups"]), name
        assert poisson.solve(data, exact="1 + 2*x + 3*y - 4*z").h1_error < 1e-8, name
        assert (
            poisson.solve(data, family="tensor", exact="x^2 + 2*x*y - 3*z^2 + y*z").h1_error < 1e-8
        ), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_more_public_meshes(public):
    directory = public.with_name(f"{public.name}-more")
    if not directory.exists():
        pytest.skip(f"there is no {directory.name} beside the directory of public meshes")
    index = json.loads((directory / "index.json").read_text())
    # The index has the sum over all zones, in which VTK's reader repeats the cells at each face.
    # The file's own header declares 0x54 cells.
    index["wedge_cylinder.cas"] |= {"cells": {"hexahedron": 42, "prism": 42}}
    index["wedge_cylinder.cas"].pop("volume_of_straight_cells")
    for name, expected in index.items():
        if "Refused" in expected["note"]:
            with pytest.raises(MeshError, match="tangled"):
                io.read_mesh(directory / name)
            continue
        cells, volume, groups = summary_of(directory / name)
        assert cells == expected["cells"], name
        if known := expected.get("volume") or expected.get("volume_of_straight_cells"):
            assert volume == known, name
        assert set(expected.get("groups", ())) <= {str(label) for label, _ in groups}, name
    ends = {"inflow": 1, "outflow": 0}  # CONTRIBUTING.md has the method of this flux.
    fluxes = poisson.solve(directory / "sqnz_s.cgns", degree=1, dirichlet=ends).boundary_fluxes()
    assert fluxes["outflow"] == pytest.approx(0.368670, abs=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        "inp_two_parts.inp",
        "bdf_free.bdf",
        "bdf_no_enddata.bdf",
        "unv_groups_2467.unv",
        "other_xdmf.xdmf",
        "med_node_group.med",
        "cgns_mixed_v3.cgns",
        "a.su2",
    ],
)
def test_the_contents_tell_the_format_when_the_suffix_misleads(directory, name, in_process):
    source = convert(directory, name) if name == "a.su2" else SMALL / name
    (directory / "all.msh").write_bytes(source.read_bytes())
    assert summary_of(directory / "all.msh") == summary_of(source)
