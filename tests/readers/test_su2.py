"""SU2 files."""

import pytest
from mesh_files import summary_of

ZONE = "IZONE= {0}\nNDIME= 3\nNELEM= 1\n10 0 1 2 3 0\nNPOIN= 4\n"
NODES = "{0}0 0 0\n{0}1 0 0\n{0}0 1 0\n{0}0 0 1\nNMARK= 0\n"


def test_a_dimension_ahead_of_all_zones(directory):
    zones = [(ZONE + NODES).format(number) for number in (1, 2)]
    with pytest.warns(UserWarning, match="2 separate pieces"):
        cells, volume, groups = summary_of(directory / "a.su2", "NDIME= 3\nNZONE= 2\n", *zones)
    assert (cells, volume) == ({"tetrahedron": 2}, 1 / 3)
    assert groups == {("zone 1", 3): 1, ("zone 2", 3): 1}
