"""Abaqus and CalculiX input files."""

import numpy as np
import pytest
from helpers import group_sizes
from mesh_files import bulge, centre_of, summary_of

from basix_pyramid import MeshError, io, poisson


def test_abaqus_with_collapsed_cells_comments_and_node_sets(directory):
    (directory / "a.inp").write_text(
        "*Node\n1, 0, 0, 0\n2, 1, 0, 0\n** A comment.\n"
        "3, 1, 1, 0\n*NODE\n4, 0, 1, 0\n5, 0, 0, 1\n6, 0, 0, -1\n"
        "*Element, type=DC3D8\n1, 1, 2, 3, 4, 5, 5, 5, 5\n"
        "*Element, type=C3D5, elset=Lower\n2, 1, 2, 3, 4, 6\n"
        "*Elset, elset=Both, generate\n1, 2\n*Nset, nset=Side\n1, 2,\n5, 6\n"
    )
    data = io.read_mesh(directory / "a.inp")
    assert data.mesh.cell_counts() == {"pyramid": 2}
    assert group_sizes(data) == {"Side": 4, "Both": 2, "Lower": 1}
    assert poisson.solve(data, dirichlet={"Side": 3}).integral == pytest.approx(2)


NODES = "".join(
    f"{i + 1}, {x}, {y}, {z}\n"
    for i, (z, (x, y)) in enumerate(
        (z, xy) for z in (0, 1) for xy in ((0, 0), (2, 0), (2, 1), (0, 1))
    )
)
BRICK = f"*Node\n{NODES}*Element, type=C3D8R, elset=All\n1, 1, 2, 3, 4,\n5, 6, 7, 8\n"


def read_deck(directory, *texts):
    (directory / "a.inp").write_text("".join(texts))
    return io.read_mesh(directory / "a.inp")


@pytest.mark.filterwarnings("ignore:.*separate pieces")
def test_instances_are_moved_and_then_turned_and_keep_their_own_sets(directory):
    data = read_deck(
        directory,
        f'*Part, name="My part"\n{BRICK}*End Part\n*Assembly\n',
        '*Instance, name=A, part="my part"\n*End Instance\n',
        '*Instance, name=B, part="My part"\n',
        "5., 0., 0.\n5., 0., 0., 5., 0., 1., 90.\n*End Instance\n",
        "*Nset, nset=Tip, instance=B\n7,\n*Elset, elset=Both\nA.All, B.1\n",
        "*Surface, name=End\nB.All, S4\n*End Assembly\n",
    )
    assert group_sizes(data) == {"Tip": 1, "End": 1, "A.All": 1, "B.All": 1, "Both": 2}
    assert centre_of(data, "Tip") == pytest.approx([4, 2, 1])
    assert centre_of(data, "End") == pytest.approx([4.5, 2, 0.5])


def test_sets_and_surfaces_in_all_their_forms(directory):
    sides = "".join(f"*Surface, name=S{i}\n1, S{i}\n" for i in range(1, 7))
    data = read_deck(
        directory,
        BRICK,
        sides,
        "*SURFACE, NAME=Free, TYPE=ELEMENT\nAll,\n*Surface, name=Two, combine=UNION\nS1, S2\n",
        "*NSET, NSET=Odd, GENERATE\n1, 999999999999, 2\n*Nset, nset=ODD\n2\n",
        "*Nset, nset=Of, elset=all\n*Surface, name=Spots, type=NODE\nOdd, 1.\n8\n",
    )
    centres = [centre_of(data, f"S{i}").tolist() for i in range(1, 7)]
    assert centres == [
        [1, 0.5, 0],
        [1, 0.5, 1],
        [1, 0, 0.5],
        [2, 0.5, 0.5],
        [1, 1, 0.5],
        [0, 0.5, 0.5],
    ]
    expected = {"Free": 6, "Two": 2, "Odd": 5, "Of": 8, "Spots": 6}
    assert expected.items() <= group_sizes(data).items()


def test_blank_fields_d_exponents_and_coordinate_systems(directory):
    data = read_deck(
        directory,
        "*System\n1., 0, 0, 1., 1., 0\n0, 0, 0\n*Node, nset=X\n1, 1.D0,,\n*System\n",
        "*Node, system=C, nset=C\n2, 2., 180., .1d1\n*Node\n3\n4, 0, 0, -1\n",
        "*Element, type=C3D4\n1, 1, 2, 3, 4\n",
    )
    assert centre_of(data, "X") == pytest.approx([1, 1, 0])
    assert centre_of(data, "C") == pytest.approx([-2, 0, 1])


def test_a_quadratic_brick_that_is_collapsed_to_a_prism_stays_curved(directory):
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 1, 0]] * 2, float)
    corners[4:, 2] = 1
    edges = [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 0),
        (4, 5),
        (5, 6),
        (6, 7),
        (7, 4),
        *((i, i + 4) for i in range(4)),
    ]
    x, labels = np.unique(
        np.vstack([corners, corners[edges].mean(axis=1)]), axis=0, return_inverse=True
    )
    nodes = "".join(f"{i + 1}, {a}, {b}, {c}\n" for i, (a, b, c) in enumerate(bulge(x)))
    element = f"*Element, type=C3D20R\n1, {', '.join(map(str, labels + 1))}\n"
    assert summary_of(directory / "a.inp", "*Node\n", nodes, element) == (
        {"prism": 1},
        0.5 + 0.4 / 6,
        {},
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*NGEN\n1, 8\n", r'line 13 \("\*NGEN"\): the keyword \*NGEN is not supported'),
        ("*Node\n9, <a>, 0\n", r"line 14 .*PARAMETER"),
        ("*Node\n9, one, 0\n", r'line 14 \("9, one, 0"\): a value is missing'),
        ("*Element, type=C3D8\n2, 1, 2\n", "cut short"),
        ("*Element, type=C3D4\n2, 1, 2, 3, 99\n", "refers to node 99"),
    ],
)
def test_faults_are_named(directory, text, message):
    with pytest.raises(MeshError, match=message):
        read_deck(directory, BRICK, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*Boundary\n1, 1\n*Tie, name=t\n", r"constraints are not read: \*BOUNDARY, \*TIE"),
        ("*Surface, name=r, type=SEGMENTS\nSTART, 0, 0\n", r"not read: r \(SEGMENTS\)"),
        ("*Elset, elset=All\n7, nothing\n", "1 elements of All, nothing in All"),
        ("*Element, type=SPRINGA\n2, 1, 7\n", "1 SPRINGA"),
    ],
)
def test_what_is_left_out_is_named(directory, text, message):
    with pytest.warns(UserWarning, match=message):
        read_deck(directory, BRICK, text)
