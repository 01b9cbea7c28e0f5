"""A file that is cut short never passes for a whole one, unless its format cannot tell."""

import gzip
import re

import meshio
import numpy as np
import pytest
import vtkmodules.all as vtk
from helpers import DATA, group_sizes
from mesh_files import MISLEADING, SMALL, arrays_of, convert, read_warned, write_exodus, written

from basix_pyramid import MeshError


def four_cells():
    source = meshio.read(MISLEADING / "s0.vtu")
    source.cell_data["k"] = [
        values * np.pi * (1 + i) for i, values in enumerate(source.cell_data["k"])
    ]
    source.point_data["T"] = np.sqrt(2 + source.points.sum(axis=1))
    return source


def by_meshio(name, **options):
    def make(directory):
        four_cells().write(directory / name, **options)
        return directory / name

    return make


def by_vtk(name, writer, **settings):
    def make(directory):
        reader = vtk.vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(by_meshio("source.vtu")(directory)))
        reader.Update()
        return written(directory / name, getattr(vtk, writer)(), reader.GetOutput(), **settings)

    return make


def by_gmsh(name, **options):
    return lambda directory: convert(directory, name, **options)


def copied(source, packed=False):
    def make(directory):
        data = source.read_bytes()
        (path := directory / source.name).write_bytes(gzip.compress(data) if packed else data)
        return path

    return make


def with_views(directory):
    view = '$NodeData\n1\n"T"\n1\n0\n3\n0\n1\n1\n1 2.25\n$EndNodeData\n'
    (directory / "a.msh").write_text((SMALL / "msh_ghost_cells.msh").read_text() + view)
    return directory / "a.msh"


def between(ending):
    """Return the test of whether a file's remains end as a whole file of its format may."""
    return lambda kept, lost: re.search(ending, kept[-100:]) is not None


def never(kept, lost):
    return False


def before_an_array(kept, lost):
    return re.match(rb"\s*((POINT|CELL)_DATA|SCALARS|FIELD|METADATA)", lost) is not None


AT_A_LINE_END = between(rb"\n *\Z")
#: How to make a file, and which cuts cannot be seen, as `docs/formats.md` lists them.
FILES = {
    "msh 2": (by_gmsh("a.msh", MshFileVersion=2.2), never),
    "msh 4, binary": (by_gmsh("a.msh", MshFileVersion=4.1, Binary=1), never),
    "msh with data": (with_views, between(rb"\$EndElements\s*\Z")),
    "cgns": (copied(SMALL / "cgns_bc_vertex.cgns"), never),
    "med": (copied(SMALL / "med_node_group.med"), never),
    **{
        kind: (lambda directory, kind=kind: write_exodus(directory / "a.exo", kind), never)
        for kind in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4")
    },
    "exodus with records": (copied(MISLEADING / "exo_long_names.exo"), never),
    "fluent": (copied(DATA / "two_cells.cas"), between(rb"\)\)\s*\Z")),
    "unv": (copied(SMALL / "unv_groups_2467.unv"), between(rb"\n +-1\s*\Z")),
    "abaqus": (copied(MISLEADING / "inp_named_msh.msh"), AT_A_LINE_END),
    "abaqus from gmsh": (by_gmsh("a.inp"), AT_A_LINE_END),
    "abaqus with parts": (copied(SMALL / "inp_two_parts.inp"), between(rb"(?i)\*End Part\n\Z")),
    "nastran": (copied(SMALL / "bdf_free.bdf"), never),
    "nastran without an end": (copied(SMALL / "bdf_no_enddata.bdf"), AT_A_LINE_END),
    "su2": (by_gmsh("a.su2"), never),
    "vtk": (by_meshio("a.vtk", binary=False), before_an_array),
    "vtk, binary": (by_vtk("a.vtk", "vtkUnstructuredGridWriter", FileType=2), before_an_array),
    "vtu": (by_meshio("a.vtu"), never),
    "vtu, appended": (by_vtk("a.vtu", "vtkXMLUnstructuredGridWriter"), never),
    "vtu, raw": (
        by_vtk("a.vtu", "vtkXMLUnstructuredGridWriter", EncodeAppendedData=0, CompressorType=0),
        never,
    ),
    "vtkhdf": (by_vtk("a.vtkhdf", "vtkHDFWriter"), never),
    "xdmf": (by_meshio("a.xdmf", data_format="XML"), never),
    "gzip": (copied(DATA / "two_cells.cas", packed=True), never),
}


def contents(path):
    data, warnings = read_warned(path)
    nodes = sorted(data.mesh.geometry.x.tolist())
    return str((data.mesh.cell_counts(), nodes, group_sizes(data), arrays_of(data))), warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_each_cut_is_refused_or_warned_of_or_loses_nothing(directory, name, in_process):
    make, is_unseen = FILES[name]
    data = (path := make(directory)).read_bytes()
    whole, usual_warnings = contents(path)
    assert "cut short" not in usual_warnings
    rng = np.random.default_rng(0)
    line_ends = [found.end() for found in re.finditer(b"\n", data)] or [0]
    ends = {*rng.integers(len(data), size=50), *rng.choice(line_ends, 25)}
    for end in sorted(ends | {*range(len(data) - 25, len(data))}):
        (cut := directory / f"{end}{path.suffix}").write_bytes(data[:end])
        try:
            read, warnings = contents(cut)
        except MeshError:
            continue
        seen = "cut short" in warnings
        assert seen or read == whole or is_unseen(data[:end], data[end:]), data[:end][-60:]


@pytest.mark.parametrize("name", ["a.bdf", "a.inp"])
def test_a_cut_among_the_elements_is_seen_even_at_the_end_of_a_line(directory, name, in_process):
    data = (path := convert(directory, name)).read_bytes()
    at = data.index(b"CPENTA" if name == "a.bdf" else b"C3D6") + 1000
    for end in (at, data.index(b"\n", at), data.index(b"\n", at) + 1):
        path.write_bytes(data[:end])
        try:
            message = read_warned(path)[1]
        except MeshError as error:
            message = str(error)
        assert re.search("cut short|a value is missing", message)


def test_a_cut_in_an_included_file(directory):
    (directory / "sets.txt").write_text("*Elset, elset=all\n1, 2")
    text = (MISLEADING / "inp_named_msh.msh").read_text()
    (directory / "a.inp").write_text(f"{text}\n*Include, input=sets.txt\n*End step")
    assert 'cut short: line 2 of sets.txt ("1, 2")' in read_warned(directory / "a.inp")[1]
