"""Untangling meshes."""

import numpy as np
import pytest
from helpers import COMM, GMSH_MAJOR_VERSION, ROOT

from basix_pyramid import MeshError, io, mesh, poisson
from basix_pyramid.io._writing.msh import write_msh
from basix_pyramid.mesh._building.box import hybrid_cube
from basix_pyramid.mesh._curving.lattice import with_degree


def tangled(directory, moves, degree=1):
    """Write the cube of 6³ small ones, in which some nodes of the lattice have moved."""
    cube = hybrid_cube(6, prisms=True)
    for place, shift in moves.items():
        cube.x[np.ravel_multi_index(place, (7, 7, 7))] += np.array(shift) / 6
    if COMM.rank == 0:
        write_msh(directory / "a.msh", with_degree(cube, degree) if degree > 1 else cube)
    return directory / "a.msh"


@pytest.mark.parallel(2)
def test_cells_of_each_type_are_mended_and_groups_stay_where_they_are(directory):
    path = tangled(
        directory, {(4, 2, 2): (-1.4, 0.3, 0), (2, 2, 1): (0, 1.5, 0.2), (1, 4, 5): (1.3, 0, 0)}
    )
    with pytest.raises(MeshError, match="--repair"):
        io.read_mesh(path)
    with pytest.warns(UserWarning, match=r"repaired \d+ flat or tangled cells: moved \d+ inner"):
        data = io.read_mesh(path, repair=True)
    for group in mesh.summarise(data, 1)["groups"]:
        assert group.get("area", group.get("volume")) == pytest.approx(1 / (group["dim"] - 1))
    assert poisson.solve(data, degree=1, exact="x + 2*y - z").h1_error < 1e-10


def test_a_curved_mesh_is_mended_without_gaps_and_written_again(directory):
    cube = with_degree(hybrid_cube(4), 2)
    cube.x[:, 1] += 0.1 * cube.x[:, 0] ** 2
    cube.x[np.abs(cube.x - [0.875, 0.5766, 0.5]).sum(axis=1).argmin(), 2] += 0.2
    write_msh(directory / "a.msh", cube)
    with pytest.warns(UserWarning, match="repaired"):
        path = io.generate_mesh(directory / "a.msh", directory / "b.msh", repair=True)
    assert mesh.summarise(io.read_mesh(path), 1)["volume"] == pytest.approx(1, rel=1e-12)
    assert poisson.solve(path, exact="x + 2*y - z").h1_error < 1e-9


@pytest.mark.slow
def test_a_sound_mesh_stays_and_a_tangled_boundary_is_refused(directory):
    path = tangled(directory, {(4, 2, 2): (0.2, 0, 0)})
    assert np.array_equal(*(io.read_mesh(path, repair=r).mesh.geometry.x for r in (False, True)))
    with pytest.raises(MeshError, match="the repair failed"):
        io.read_mesh(tangled(directory, {(1, 2, 0): (0, 1.5, 0)}), repair=True)


def test_the_tangled_public_mesh(public):
    paths = [*public.parent.glob(f"{public.name}*/neopz_wellbore_fine_v22.msh")]
    with pytest.warns(UserWarning, match="repaired"):
        data = io.read_mesh(paths[0], repair=True)
    assert poisson.solve(data, degree=1, exact="x + 2*y - z").h1_error < 1e-8


@pytest.mark.skipif(GMSH_MAJOR_VERSION > 4, reason="only gmsh 4 tangles this mesh")
def test_a_fine_mesh_from_the_default_smoother_of_gmsh(directory):
    """It has tangled cells, and pairs of tetrahedra that cancel."""
    text = (ROOT / "meshes/box.geo").read_text().replace("size = 0.25", "size = 0.05")
    if COMM.rank == 0:
        (directory / "box.geo").write_text(text + "Mesh.OptimizePyramids = 0;\n")
    with pytest.warns(UserWarning, match="repaired|removed"):
        data = io.read_mesh(directory / "box.geo", repair=True)
    assert poisson.solve(data, degree=1, exact="1 + x + 2*y - z").h1_error < 1e-8
    volumes = [g["volume"] for g in mesh.summarise(data, 1)["groups"] if g["dim"] == 3]
    assert volumes == pytest.approx([0.5, 0.5])
