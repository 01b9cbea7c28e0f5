"""Arrays, groups, steps and pieces are either read, or named in a warning."""

import re

import meshio
import numpy as np
import pytest
import vtkmodules.all as vtk
from helpers import FOUR_TYPES, gmsh_session, group_sizes
from mesh_files import MISLEADING, arrays_of, pyramid_file, read_warned, written

from basix_pyramid import MeshError, io, mesh

CONDUCTIVITY = "effective_thermal_conductivity_o"
ZONES = {"body": 4, "inside": 4, "floor": 1, "rest": 11}
MATERIALS = {"material_1": 1, "material_2": 3}
#: The volume, the groups, the least value of each array, and what the warnings say.
EXPECTED = {
    "exo_piece.e.2.0": (
        7 / 6,
        {"steel": 1, "resin": 1, "floor": 1},
        {},
        "one of 2 .* 2 of 4 cells",
    ),
    "exo_long_names.exo": (
        1.75,
        {"steel": 1, "a": 1, "b": 1, "c": 1, "floor": 1},
        {CONDUCTIVITY: 1, f"{CONDUCTIVITY} (2)": 9},
        "several arrays",
    ),
    "xdmf_tags_in_first_step.xdmf": (1.75, MATERIALS, {"material": 1, "T": 2}, "not read: T$"),
    "xdmf_moving_mesh.xdmf": (14, {}, {}, "earlier steps .* the mesh"),
    "vtm_named_blocks.vtm": (1.75, {"steel": 1, "resin": 3, "floor": 1}, {}, "^$"),
    "vtm_polydata_patches.vtm": (1.75, {"internal": 4, "floor": 1}, {"cellID": 0}, "^$"),
    "inp_named_msh.msh": (1.75, {"steel": 1, "resin": 3, "floor": 1}, {}, "^$"),
    "pvd_repeated_step.pvd": (1.75, {}, {"k": 2}, "time 1 is listed again"),
    "pvd_unsorted.pvd": (1.75, {}, {"k": 2}, "earlier steps"),
    "fluent_named_section.cas": (1.75, ZONES, {}, "^$"),
    "fluent_periodic.cas": (1.75, ZONES, {}, "not read: 18 .*periodic"),
    "vtk_cut_in_last_number.vtk": (1.75, MATERIALS, {"material": 1, "k": 1.25}, "cut short"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_samples(name):
    volume, groups, least, warning = EXPECTED[name]
    data, warnings = read_warned(MISLEADING / name)
    assert mesh.summarise(data, 1)["volume"] == pytest.approx(volume)
    assert group_sizes(data) == groups
    assert {name: values[0] for name, values in arrays_of(data).items()} == least
    assert re.search(warning, warnings)


def test_exodus_whose_last_values_are_missing():
    with pytest.raises(MeshError, match="16 bytes are missing"):
        io.read_mesh(MISLEADING / "exo_cut_data.exo")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {}),
        ("a.vtk", {"binary": False}),
        ("a.vtk", {"binary": True}),
        ("a.xdmf", {"data_format": "XML"}),
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
    ],
)
def test_arrays_of_one_name_are_all_read(directory, name, options, in_process):
    arrays = {"kappa1": [[1.0]], "kappa2": [[9.0]]}
    at_nodes = {"kappa3": np.full(4, 2.0), "kappa4": np.full(4, 3.0)}
    cells = [("tetra", [[0, 1, 2, 3]])]
    meshio.Mesh(np.eye(4, 3, -1), cells, at_nodes, arrays).write(directory / name, **options)
    (directory / name).write_bytes(re.sub(rb"kappa\d", b"k", (directory / name).read_bytes()))
    data, warnings = read_warned(directory / name)
    least = {name: values[0] for name, values in arrays_of(data).items()}
    assert least == {"k": 1, "k (2)": 9, "k (nodes)": 2, "k (2) (nodes)": 3}
    assert "several arrays" in warnings


def test_the_latest_step_counts_in_msh_and_xdmf_too(directory, in_process):
    path = pyramid_file(directory, "1 7 2 1 1 10 20 30 40 5000000")
    view = '$ElementData\n1\n"k"\n1\n{0}\n3\n{1}\n1\n1\n1 {0}\n$EndElementData\n'
    path.write_text(path.read_text() + view.format(10, 1) + view.format(2, 0))
    assert arrays_of(read_warned(path)[0]) == {"k": [10]}
    text = (MISLEADING / "xdmf_tags_in_first_step.xdmf").read_text()
    (directory / "a.xdmf").write_text(text.replace('Time Value="0"', 'Time Value="10"'))
    assert arrays_of(read_warned(directory / "a.xdmf")[0])["T"] == [1] * 4


def test_pieces_with_one_time_and_part_are_no_repeats(directory, in_process):
    for name in ("steel", "resin"):
        (directory / f"{name}.vtu").write_bytes((MISLEADING / f"blocks/{name}.vtu").read_bytes())
    entries = [f'<DataSet timestep="1" part="0" file="{n}.vtu"/>' for n in ("steel", "resin")]
    (directory / "a.pvd").write_text(f'<VTKFile type="Collection">{"".join(entries)}</VTKFile>')
    assert mesh.summarise(io.read_mesh(directory / "a.pvd"), 1)["volume"] == pytest.approx(1.75)


def blocks(**named):
    tree = vtk.vtkMultiBlockDataSet()
    for number, (name, child) in enumerate(named.items()):
        if isinstance(child, str):
            reader = vtk.vtkXMLGenericDataObjectReader()
            reader.SetFileName(str(MISLEADING / child))
            reader.Update()
            child = reader.GetOutput()
        tree.SetBlock(number, child)
        tree.GetMetaData(number).Set(tree.NAME(), name)
    return tree


@pytest.mark.parametrize(
    ("name", "writer"), [("a.vtm", "vtkXMLMultiBlockDataWriter"), ("a.vtkhdf", "vtkHDFWriter")]
)
def test_nested_blocks_as_vtk_writes_them(directory, name, writer, in_process):
    tree = blocks(
        boundary=blocks(floor="foam/floor.vtp"),
        steel=blocks(internal="blocks/steel.vtu"),
        resin=blocks(internal="blocks/resin.vtu"),
    )
    sizes = group_sizes(io.read_mesh(written(directory / name, getattr(vtk, writer)(), tree)))
    solids = {"steel": 1, "steel/internal": 1, "resin": 3, "resin/internal": 3}
    assert sizes == {"boundary": 1, "floor": 1, **solids}


def test_a_patch_on_a_thin_wall_does_not_close_it(directory, in_process):
    tree = blocks(wall="foam/floor.vtp", cells="vtu_own_points.vtu")
    path = written(directory / "a.vtm", vtk.vtkXMLMultiBlockDataWriter(), tree)
    assert "4 separate pieces" in read_warned(path)[1]


def test_one_partition_of_gmsh_is_no_whole_mesh(directory, in_process):
    with gmsh_session(FOUR_TYPES) as gmsh:
        gmsh.model.mesh.partition(2)
        gmsh.write(str(directory / "whole.msh"))
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(directory / "a.msh"))
    assert "one of 2 pieces" in read_warned(directory / "a_1.msh")[1]
    assert "decomposed" not in read_warned(directory / "whole.msh")[1]


def test_a_fluent_zone_with_brackets_in_its_name(directory, in_process):
    text = (MISLEADING / "fluent_named_section.cas").read_text()
    (directory / "a.cas").write_text(text.replace("wall floor", "wall floor(2)"))
    assert group_sizes(io.read_mesh(directory / "a.cas"))["floor(2)"] == 1
