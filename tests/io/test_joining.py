"""Merging nodes that nearly coincide."""

import meshio
import numpy as np
import pytest
from helpers import FOUR_TYPES, read
from mesh_files import MISLEADING, read_warned

from basix_pyramid import InputError, MeshError, fem, io, mesh, poisson
from basix_pyramid._arrays import close_pairs, components
from basix_pyramid.cli import main

OWN_POINTS = MISLEADING / "vtu_own_points.vtu"


def area(data):
    return mesh.summarise(data, 1)["boundary_area"]


@pytest.mark.parallel(2)
def test_cells_with_their_own_points():
    assert "separate pieces" in (warnings := read_warned(OWN_POINTS)[1].splitlines()[-1])
    assert "--join" in warnings
    assert area(io.read_mesh(OWN_POINTS, join=0)) == pytest.approx(8.732142496)
    solution = poisson.solve(OWN_POINTS, join=1e-9, exact="x + y")
    assert solution.h1_error < 1e-10
    assert "merged 12 nodes with others within 1e-09" in solution.notes


def test_the_distance_decides(directory):
    source = meshio.read(OWN_POINTS)
    source.points += np.random.default_rng(0).uniform(-1e-4, 1e-4, source.points.shape)
    source.write(path := directory / "a.vtu")
    assert "4 separate pieces" in read_warned(path, join=1e-6)[1]
    assert main(["mesh", str(path), "--join", "1e-3", "-o", str(directory / "a.msh")]) == 0
    assert area(io.read_mesh(directory / "a.msh")) == pytest.approx(8.732142496, rel=1e-3)
    with pytest.raises(MeshError, match="would crush cells"):
        io.read_mesh(path, join=0.6)
    for distance in (-1, np.nan, "1"):
        with pytest.raises(InputError, match="distance to join"):
            io.read_mesh(path, join=distance)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize(("name", "degree"), [("a.vtu", 1), ("a.vtu", 3), ("a.vtkhdf", 2)])
def test_our_own_results_are_meshes(directory, name, degree):
    solution = poisson.solve(read(FOUR_TYPES), dirichlet="x * y", degree=degree)
    io.write(directory / name, {"u": solution.u, "jumps": _cells(solution)})
    data, warnings = read_warned(directory / name, join=1e-9)
    assert warnings == "where nodes are merged, these data jump, and keep only one value: jumps"
    assert area(data) == pytest.approx(6)
    assert data.mesh.cell_counts()["prism"] == 64 * degree**3
    assert fem.evaluate(data.functions["u"], [0.5, 0.25, 0.75]) == pytest.approx(0.125, abs=0.01)


def _cells(solution):
    numbers = fem.Function(fem.functionspace(solution.data.mesh, ("DG", 0)))
    numbers.x.array[:] = solution.data.mesh.topology.original_cell_index
    return numbers


@pytest.mark.parametrize("seed", range(3))
def test_all_points_within_the_distance_are_linked(seed):
    points = np.random.default_rng(seed).random((300, 3))
    close = np.linalg.norm(points[:, None] - points, axis=2) <= 0.1
    expected = components(len(points), *np.nonzero(close))
    assert np.array_equal(components(len(points), *close_pairs(points, 0.1)), expected)
