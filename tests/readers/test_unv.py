"""I-DEAS universal files."""

import numpy as np
import pytest
from helpers import FOUR_TYPES, gmsh_session, group_sizes
from mesh_files import GROUPS, SMALL, bulge, check_is_the_cube, convert, pyramid_file, summary_of

from basix_pyramid import MeshError, fem, io


def test_unv(directory):
    with pytest.raises(MeshError, match="gmsh leaves out pyramids"):
        io.read_mesh(path := convert(directory, "a.unv", SaveGroupsOfElements=1))
    records = [
        "".join(f"{n:10d}" for n in [words[0], 312, 8, 8, 7, 5])
        + "\n"
        + "".join(f"{n:10d}" for n in words[1:])
        + "\n"
        for words in unv_pyramids()
    ]
    path.write_text(path.read_text().replace("  2412\n", "  2412\n" + "".join(records)))
    data = io.read_mesh(path)
    check_is_the_cube(data)
    assert GROUPS.items() <= group_sizes(data).items()


def unv_pyramids():
    with gmsh_session(FOUR_TYPES) as gmsh:
        gmsh.model.mesh.setOrder(1)
        tags, nodes = gmsh.model.mesh.getElementsByType(7)
    return np.column_stack([tags, nodes.reshape(-1, 5)]).tolist()


def test_quadratic_cells_and_groups_of_nodes(directory):
    source = pyramid_file(directory, "1 4 2 3 1 10 20 40 5000000", "2 2 2 4 1 10 20 40")
    path = convert(directory, "a.unv", 2, source, bulge, SaveGroupsOfNodes=1)
    cells, volume, groups = summary_of(path)
    assert (cells, volume) == ({"tetrahedron": 1}, 1.1 / 6)
    assert list(groups.values()) == [4, 3, 1, 1]


def test_results_at_nodes_and_datasets_that_are_not_read(directory):
    header = ["    -1", "  2414", "1", "T", "1", *"abcde", "1 1 1 5 2 2", *["0 0"] * 4]
    rows = [f"{label:10d}\n-{label:.5E}-1.00000E-03" for label in range(1, 13)]
    text = "\n".join([*header, *rows, "    -1", "    -1", "   791", "x", "    -1", ""])
    (directory / "a.unv").write_text((SMALL / "unv_groups_2467.unv").read_text() + text)
    with pytest.warns(UserWarning, match="not read: dataset 791"):
        data = io.read_mesh(directory / "a.unv")
    assert fem.evaluate(data.functions["T"], [2, 0, 0])[0] == pytest.approx([-9, -1e-3])
