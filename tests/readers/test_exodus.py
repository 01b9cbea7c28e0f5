"""Exodus files."""

import meshio
import pytest
from helpers import group_sizes
from mesh_files import bulge, centre_of, convert, summary_of, write_exodus

from basix_pyramid import MeshError, fem, io


@pytest.mark.parametrize("container", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_blocks_sets_and_variables(directory, container):
    data = io.read_mesh(path := write_exodus(directory / "a.exo", container))
    assert {"steel": 1, (3, 40): 1, (0, 7): 3}.items() <= group_sizes(data).items()
    # From the figures of the manual: the first side is at the first edge, and the ends come last.
    centres = {
        "1 1": [0.5, 0, 0.5], "1 2": [1, 0.5, 0.5], "1 3": [0.5, 1, 0.5], "1 4": [0, 0.5, 0.5],
        "1 5": [0.5, 0.5, 0], "1 6": [0.5, 0.5, 1], "2 1": [1, 0.5, 0.5], "2 3": [1.5, 0.5, 0],
        "2 4": [4 / 3, 0, 1 / 3], "3 1": [0.5, 1 / 6, 1.2], "3 5": [0.5, 0.5, 1],
        "4 1": [0.5, -1 / 6, 1.2], "4 4": [0.5, 1 / 6, 1.2],
    }  # fmt: skip
    for name, centre in centres.items():
        assert centre_of(data, name) == pytest.approx(centre), name
    assert fem.evaluate(data.functions["T"], [0.5, 0.5, 1.2]) == pytest.approx(5.1)
    assert fem.evaluate(data.functions["k"], [0.5, 0.5, 1.2]) == 5
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(MeshError, match="cut short"):
        io.read_mesh(path)


def test_a_curved_mesh_from_meshio(directory):
    options = {"SecondOrderIncomplete": 0, "MshFileVersion": 4.1}  # meshio cannot read 4.2.
    source = meshio.gmsh.read(convert(directory, "a.msh", 2, move=bulge, **options))
    kept = [block for block in source.cells if block.type == "hexahedron27"]
    meshio.write(directory / "a.e", meshio.Mesh(source.points, kept))
    # The hexahedra fill 1/4 < x < 1/2, where the mean of det J is 1.15.
    assert summary_of(directory / "a.e")[:2] == ({"hexahedron": 16}, 0.25 * 1.15)
