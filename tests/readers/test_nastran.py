"""Nastran's bulk data."""

import pytest
from mesh_files import centre_of, summary_of

from basix_pyramid import MeshError, io

TETRAHEDRON = "GRID,1\nGRID,2,,1.\nGRID,3,,,1.\nCTETRA,1,7,1,2,3,4\n"


def apex(directory, *cards):
    """Return where node 4 is, which the cards define."""
    deck = ["SOL 101", "CEND", "SET 1 = 1,2", "BEGIN BULK", TETRAHEDRON, *cards, "SET3,5,GRID,4"]
    (directory / "a.bdf").write_text("\n".join([*deck, "ENDDATA", "junk"]))
    return centre_of(io.read_mesh(directory / "a.bdf"), "SET3_5")


#: A system whose origin is (0, 0, 1), whose z is along y, and whose x is along z.
TURNED = ",,0.,0.,1.,0.,1.,1.,+A\n+A,0.,0.,2."


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cards", "point"),
    [
        (["GRID           4            1.-1   -.2D1    3.+0"], [0.1, -2, 3]),
        (["grid\t4\t\t.1\t-2.\t3. $ a, comment"], [0.1, -2, 3]),
        ([f"GRID*   {4:<32}{0.1:<16}{-2.0:<16}*G4", "*G4     3.0"], [0.1, -2, 3]),
        (["GRID*,4,,.1,-2.", "*,3."], [0.1, -2, 3]),
        (["GRID,4,2,1.,2.,3.", "CORD2R,2" + TURNED], [2, 3, 2]),
        (["GRID,4,2,2.,90.,3.", "CORD2C,2" + TURNED], [2, 3, 1]),
        (["GRID,4,2,2.,90.,0.", "CORD2S,2" + TURNED], [0, 0, 3]),
        (["GRID,4,3,1.", "CORD2R,2" + TURNED, "CORD2R,3,2,1.,,,1.,,1.\n,2."], [0, 0, 3]),
        (["GRID,4,2,0.,1.,0.", "CORD1R,2,1,2,3"], [0, 0, 1]),
    ],
)
def test_fields_numbers_and_coordinate_systems(directory, cards, point):
    assert apex(directory, *cards) == pytest.approx(point)


def test_a_blank_midside_node_leaves_its_edge_straight(directory):
    cards = "GRID,1\nGRID,2,,1.\nGRID,3,,,1.\nGRID,4,,,,1.\nGRID,5,,.5,-.1\nCTETRA,1,7,1,2,3,4,5\n"
    assert summary_of(directory / "a.bdf", cards) == ({"tetrahedron": 1}, 1.1 / 6, {(7, 3): 1})


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        (["GRID,4,9,0.,0.,1."], "coordinate system 9 is not defined"),
        (["GRID,4,2,0.,0.,1.", "CORD1R,2,1,2,4"], "in terms of itself"),
        (["GRID,4,,0.,0.,1.", "=,*1,=,="], r"line 11 .* repeat others"),
        (["BEGIN SUPER=1"], "superelements"),
        (["GRID,4,,0.,zero,1."], r'line 10 \("GRID,4,,0.,ZERO,1."\)'),
        (["GRID,4,,0.,0.,1.", "GRID,4,,0.,0.,2."], "node 4 is defined twice"),
    ],
)
def test_faults_are_named(directory, cards, message):
    with pytest.raises(MeshError, match=message):
        apex(directory, *cards)


def test_other_elements_and_conditions_are_named(directory):
    with pytest.warns(UserWarning, match="cards are not read: 1 RBE2, 2 SPC$"):
        apex(directory, "GRID,4,,,,1.", "RBE2,1,2,3", "SPC,1,1", "SPC,1,2", "MAT1,1,2.+5")
