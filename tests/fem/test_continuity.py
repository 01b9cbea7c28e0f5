"""Functions are continuous across every pair of cell types, however they meet."""

import itertools
import warnings

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from helpers import (
    CELLS,
    COMM,
    FAMILIES,
    VECTOR_FAMILIES,
    bend,
    cube,
    curved,
    from_arrays,
    integral,
    noise,
)

from basix_pyramid import create_element, fem, geometry, mesh
from basix_pyramid._backend import cpp
from basix_pyramid.elements._tabulate import TABLE_ROUNDING


def faces(cell, corners):
    return [face for face in basix.topology(cell)[2] if len(face) == corners]


def placed(cell, face, side):
    """Put a reference cell with a face on the unit triangle or square, above or below it."""
    x = basix.geometry(cell)
    axes = x[face[1:3]] - x[face[0]]
    normal = np.cross(*axes)
    normal *= side * np.sign(normal @ (x.mean(axis=0) - x[face[0]]))
    return (x - x[face[0]]) @ np.linalg.inv([*axes, normal])


def pairs_of_cells(first, second, corners, comm):
    """A mesh of separate pairs: each way to glue the faces, with each order of their vertices."""
    turns = [p for p in itertools.permutations(range(corners)) if corners == 3 or p[0] + p[3] == 3]
    ways = list(itertools.product(turns, itertools.permutations(range(corners))))
    ways += ways[: max(0, len(faces(first, corners)) * len(faces(second, corners)) - len(ways))]
    local_faces = itertools.cycle(itertools.product(faces(first, corners), faces(second, corners)))
    points, cells = [], {first: [], second: []}
    for pair, ((turn, order), (upper, lower)) in enumerate(zip(ways, local_faces, strict=False)):
        start = len(points)
        points += [None] * corners
        for cell, face, side in ((first, upper, 1), (second, [lower[i] for i in turn], -1)):
            row = []
            for vertex, x in enumerate(placed(cell, face, side) + np.array([5 * pair, 0, 0])):
                row.append(start + order[face.index(vertex)] if vertex in face else len(points))
                points[row[-1] : row[-1] + 1] = [x]
            cells[cell].append(row)
    # Ranks are drawn by lot, so that most pairs lie on two of them.
    lots = cpp.cell_partitioner(
        mesh.GhostMode.none,
        lambda comm, _, __, counts: np.random.default_rng(0).integers(comm.size, size=sum(counts)),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*separate pieces")
        return from_arrays(cells, points, comm, partitioner=lots), len(ways)


every_pair = pytest.mark.parametrize(
    ("first", "second", "corners"),
    [
        (first, second, corners)
        for first, second in itertools.combinations_with_replacement(CELLS, 2)
        for corners in (3, 4)
        if faces(first, corners) and faces(second, corners)
    ],
)


@every_pair
def test_random_functions_do_not_jump(first, second, corners):
    msh, count = pairs_of_cells(first, second, corners, MPI.COMM_SELF)
    rng = np.random.default_rng(0)
    x = np.column_stack([5 * np.arange(count), np.zeros((count, 2))])
    x[:, :2] += rng.uniform(0.05, 0.45, (count, 2))
    candidates = geometry.compute_collisions_points(geometry.bb_tree(msh, 3), x)
    sides = geometry.compute_colliding_cells(msh, candidates, x).array.reshape(count, 2)
    for family, variant, degree in itertools.product(FAMILIES, ["gll", "moments"], range(1, 8)):
        u = fem.Function(fem.functionspace(msh, (family, degree), variant=variant))
        u.x.array[:] = rng.normal(size=len(u.x.array))
        above, below = (u.eval(x, cells) for cells in sides.T)
        assert np.abs(above - below).max() < 1e-10 * np.abs(above).max(), (family, variant, degree)


@pytest.mark.parallel(2, 3)
@every_pair
def test_tangential_and_normal_components_do_not_jump(first, second, corners):
    """The shared faces lie in the plane z = 0, and each rank evaluates in its own cells."""
    msh, count = pairs_of_cells(first, second, corners, COMM)
    x = np.column_stack([5 * np.arange(count), np.zeros((count, 2))])
    x[:, :2] += np.random.default_rng(0).uniform(0.05, 0.45, (count, 2))
    cells = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32)
    centres = mesh.compute_midpoints(msh, 3, cells)
    pair, is_above = np.rint(centres[:, 0] / 5).astype(int), (centres[:, 2] > 0).astype(int)
    for family, degree in itertools.product(VECTOR_FAMILIES, range(1, 5)):
        values = np.zeros((2, count, 3))
        values[is_above, pair] = noise(fem.functionspace(msh, (family, degree))).eval(
            x[pair], cells
        )
        below, above = COMM.allreduce(values)
        jumps = np.abs(above - below).max(axis=0) / np.abs(above).max()
        shared = np.array([1, 1, 0] if family == "N1curl" else [0, 0, 1], bool)
        assert jumps[shared].max() < 1e-12 < 1e-3 < jumps[~shared].min(), (family, degree)


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.filterwarnings("ignore:.*not affine")
@pytest.mark.parametrize("ghosts", [False, True])
def test_nor_do_they_between_mirrored_and_curved_cells(ghosts):
    msh = from_arrays(*curved(*cube(2, 0.1), 2, bend), ghosts=ghosts)
    n = ufl.FacetNormal(msh)("+")
    for family, degree in itertools.product(VECTOR_FAMILIES, range(1, 5)):
        jump = ufl.jump(noise(fem.functionspace(msh, (family, degree))))
        shared = ufl.cross(jump, n) if family == "N1curl" else ufl.dot(jump, n)
        small, large = (integral(ufl.inner(e, e) * ufl.dS(degree=4), msh) for e in (shared, jump))
        # Each basis function adds an independent error of up to `TABLE_ROUNDING`.
        function_count = create_element(family, "hexahedron", degree).dim
        assert small < function_count * TABLE_ROUNDING**2 * large, (family, degree)
