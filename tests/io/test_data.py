"""The arrays of a mesh file, as functions."""

import meshio
import numpy as np
import pytest
from helpers import COMM, DATA, FOUR_TYPES, gmsh_session, read
from mesh_files import SMALL

from basix_pyramid import fem, io, mesh

pytestmark = pytest.mark.parallel(2, 3)
POINTS = np.random.default_rng(0).random((40, 3))


def test_cell_data_stay_with_their_cells():
    data = io.read_mesh(SMALL / "vtu_cell_data.vtu", rank=COMM.size - 1)
    msh, _, _, _, _, _ = data
    x = mesh.compute_midpoints(msh, 3, np.arange(msh.topology.index_map(3).size_local))
    assert fem.evaluate(data.functions["perm"], x) == pytest.approx(1 + 10 * x[:, 0] + x[:, 1])
    assert mesh.summarise(data, 1)["arrays"] == [{"name": "perm", "on": "cells", "components": 1}]
    assert list(data._replace(cell_tags=None).functions) == ["perm"]
    assert not read(FOUR_TYPES).functions


def test_the_original_index_counts_the_cells_of_each_type_in_the_order_of_the_file():
    source = meshio.read(SMALL / "vtu_cell_data.vtu")
    blocks = sorted(source.cells, key=lambda block: block.data.shape[1])
    centres = np.vstack([source.points[block.data].mean(axis=1) for block in blocks])
    msh = io.read_mesh(SMALL / "vtu_cell_data.vtu").mesh
    original = msh.topology.original_cell_index
    assert np.allclose(mesh.compute_midpoints(msh, 3, np.arange(len(original))), centres[original])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order", "options"),
    [
        ("a.msh", 1, {"MshFileVersion": 2.2, "Binary": 1}),
        ("a.msh", 2, {"SecondOrderIncomplete": 1}),
        ("a.msh", 3, {"Binary": 1}),
        ("a.med", 1, {}),
    ],
)
def test_data_at_nodes_keep_the_order_of_the_file(directory, name, order, options):
    def field(x):
        return np.column_stack([x[:, 0] ** order, x[:, 1] - x[:, 2], 1 + x[:, 2] ** order])

    if COMM.rank == 0:
        with gmsh_session(DATA / "cube_hex_pyr_tet.msh") as gmsh:
            for option, value in options.items():
                gmsh.option.setNumber(f"Mesh.{option}", value)
            gmsh.model.mesh.setOrder(order)
            tags, x, _ = gmsh.model.mesh.getNodes()
            view = gmsh.view.add("velocity")
            model = gmsh.model.getCurrent()
            gmsh.view.addModelData(view, 0, model, "NodeData", tags, field(x.reshape(-1, 3)))
            gmsh.view.write(view, str(directory / name))
    data = io.read_mesh(directory / name)
    assert data.mesh.geometry.degree == 1
    assert np.allclose(fem.evaluate(data.functions["velocity"], POINTS), field(POINTS), atol=1e-11)
