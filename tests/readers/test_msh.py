"""gmsh's MSH format."""

import pytest
from helpers import COMM, FOUR_TYPES, ROOT, gmsh_session, group_sizes
from mesh_files import GROUPS, PYRAMID, TEXT, convert, pyramid_file, summary_of

from basix_pyramid import MeshError, io
from basix_pyramid._readers.gmsh_kinds import KINDS, node_count
from basix_pyramid._readers.shapes import CORNERS, dimension


def test_gaps_unused_nodes_and_overlapping_groups_in_msh_2(directory):
    cell = "10 20 30 40 5000000"
    data = io.read_mesh(
        pyramid_file(
            directory,
            f"1 7 2 1 1 {cell}",
            f"2 7 2 2 1 {cell}",
            "3 3 2 1 1 10 20 30 40",  # One entity, whose faces are in different groups.
            "4 2 2 2 1 10 20 5000000",
            "5 2 2 3 1 10 20 5000000",
            "6 2 2 0 1 20 30 5000000",
            "7 1 2 9 1 10 20",
        )
    )
    assert data.mesh.cell_counts() == {"pyramid": 1}
    assert group_sizes(data) == dict.fromkeys([(1, 9), (2, 1), (2, 2), (2, 3), (3, 1), (3, 2)], 1)
    assert len(set(data.facet_tags.indices)) == 2


def test_no_groups_and_a_face_that_belongs_to_no_cell(directory):
    data = io.read_mesh(pyramid_file(directory, "1 7 0 10 20 30 40 5000000"))
    assert data[1:] == (None, None, None, None, {})
    with pytest.warns(UserWarning, match="1 of the 1 elements of group 4 belong to no cell"):
        io.read_mesh(
            pyramid_file(directory, "1 7 0 10 20 30 40 5000000", "2 2 2 4 1 10 30 5000000")
        )


def test_a_partitioned_file_keeps_its_groups(directory):
    for version in (2.2, 4.1):
        with gmsh_session(FOUR_TYPES) as gmsh:
            gmsh.model.mesh.partition(2)
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.write(str(directory / "a.msh"))
        assert group_sizes(io.read_mesh(directory / "a.msh")) == GROUPS


def test_names_without_groups_are_warned_of(directory):
    with pytest.warns(UserWarning, match="SaveAll"):
        io.read_mesh(convert(directory, "a.msh", MshFileVersion=2.2, SaveAll=1))


def test_incomplete_cells_above_second_order_are_refused(directory):
    source = pyramid_file(directory, "1 4 2 1 1 10 20 40 5000000")
    with pytest.raises(MeshError, match="16 nodes is not supported"):
        io.read_mesh(convert(directory, "a.msh", 3, source, SecondOrderIncomplete=1))


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no such file"),
        ("", "empty"),
        (TEXT[:7000], "cut short"),
        (TEXT.replace("$Nodes\n125", "$Nodes\n99999999999"), "more than the file can hold"),
        (TEXT.replace("$Elements\n296", "$Elements\n290"), "claims 290 entries, but it has 296"),
        (TEXT.replace("\n1 0.75 0.0 0.5", "\n1 nan 0.0 0.5"), "NaN"),
        (TEXT.replace("\n18 0.5 0.5 0.5", "\n18 0.9 0.5 0.5"), "tangled|flat"),
        (PYRAMID.format(count=1, elements="1 2 2 1 1 10 20 30"), "no volume cells"),
        (PYRAMID.format(count=1, elements="1 4 0 10 20 30 99"), "damaged|does not exist"),
        (
            PYRAMID.format(count=2, elements="1 4 0 10 20 30 5000000\n2 4 0 10 20 30 5000000"),
            "twice",
        ),
    ],
    ids=range(10),
)
def test_faulty_files_are_refused(directory, text, message):
    if text is not None and COMM.rank == 0:
        (directory / "bad.msh").write_text(text)
    with pytest.raises(MeshError, match=f"bad.msh: .*({message})"):
        io.read_mesh(directory / "bad.msh")


def test_the_kinds_of_element_are_gmshs():
    with gmsh_session() as gmsh:
        for number, (shape, order, _) in KINDS.items():
            if shape != "prism" or order < 3:  # gmsh raises on those.
                _, dim, own_order, count, _, corners = gmsh.model.mesh.getElementProperties(number)
                assert (dimension(shape), len(CORNERS[shape])) == (dim, corners)
                assert (order, node_count(number)) == (own_order or 1, count)


@pytest.mark.slow
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_ghost_cells_and_parametric_nodes(directory, version, binary):
    with gmsh_session(ROOT / "meshes/box.geo") as gmsh:
        gmsh.model.mesh.generate(3)
        gmsh.write(str(directory / "plain.msh"))
        options = {"PartitionCreateGhostCells": 1, "SaveParametric": 1, "Binary": binary}
        for name, value in (options | {"MshFileVersion": version}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write(str(directory / "parametric.msh"))
        gmsh.option.setNumber("Mesh.SaveParametric", 0)
        gmsh.model.mesh.partition(3)
        gmsh.write(str(directory / "parts.msh"))
    cells, _, groups = summary_of(directory / "plain.msh")
    for name in ("parametric.msh", "parts.msh"):
        assert summary_of(directory / name) == (cells, 1, groups)


def test_a_bad_line_is_named(directory):
    with pytest.raises(MeshError, match=r'line 15 \("1 7 0 10 20 30 40"\): .* has 5 nodes'):
        io.read_mesh(pyramid_file(directory, "1 7 0 10 20 30 40"))
    with pytest.raises(MeshError, match=r"line 15 .* type 140 are not supported"):
        io.read_mesh(pyramid_file(directory, "1 140 0 10 20 30 40"))


def test_shells_in_no_group_are_warned_of(directory):
    with pytest.warns(UserWarning, match="1 of the 1 elements of no group .* shells"):
        io.read_mesh(pyramid_file(directory, "1 7 0 10 20 30 40 5000000", "2 2 0 10 30 5000000"))
