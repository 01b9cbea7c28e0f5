"""XDMF files, as meshio and DOLFINx write them."""

import dolfinx
import meshio
import numpy as np
import pytest
from helpers import COMM, FOUR_TYPES, group_sizes
from mesh_files import GROUPS, centre_of, check_is_the_cube

from basix_pyramid import fem, io


@pytest.mark.parametrize("container", ["XML", "HDF", "Binary"])
def test_a_mixed_topology_from_meshio(directory, container):
    source = meshio.gmsh.read(FOUR_TYPES)
    tags = {"tags": source.cell_data["gmsh:physical"]}
    meshio.Mesh(source.points, source.cells, cell_data=tags).write(
        directory / "a.xdmf", data_format=container
    )
    data = io.read_mesh(directory / "a.xdmf")
    check_is_the_cube(data)
    assert list(group_sizes(data).values()) == list(GROUPS.values())


def test_tags_and_the_last_step_of_a_function_from_dolfinx(directory):
    msh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, dolfinx.mesh.CellType.hexahedron)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("P", 1)), name="u")
    with dolfinx.io.XDMFFile(COMM, directory / "a.xdmf", "w") as file:
        file.write_mesh(msh)
        for dim, name in ((2, "faces"), (3, "cells")):
            entities = dolfinx.mesh.locate_entities(
                msh, dim, lambda x, dim=dim: x[0] < dim - 1.9 - 0.5 * (dim == 3)
            )
            msh.topology.create_connectivity(dim, 3)
            tags = dolfinx.mesh.meshtags(msh, dim, entities, np.full_like(entities, 5))
            tags.name = name
            file.write_meshtags(tags, msh.geometry)
        for t in (1, 2):
            u.interpolate(lambda x, t=t: t * x[1])
            file.write_function(u, t)
    with pytest.warns(UserWarning, match="earlier steps of these data are not read: u"):
        data = io.read_mesh(directory / "a.xdmf")
    assert data.mesh.cell_counts() == {"hexahedron": 8}
    assert data.physical_groups == {"faces_5": (2, 5), "cells_5": (3, 5)}
    assert centre_of(data, "cells_5") == pytest.approx([0.25, 0.5, 0.5])
    assert centre_of(data, "faces_5") == pytest.approx([0, 0.5, 0.5])
    assert fem.evaluate(data.functions["u"], [0.1, 0.3, 0.2]) == pytest.approx(0.6)
