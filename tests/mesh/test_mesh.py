"""Meshes from arrays: their entities, and the faults that are refused."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, cube, curved, from_arrays, scrambled

from basix_pyramid import InputError, MeshError, fem, geometry, mesh, poisson
from basix_pyramid._arrays import sort_keys

pytestmark = pytest.mark.parallel(3)
CUBE = basix.geometry(basix.CellType.hexahedron)
TETRAHEDRON = basix.geometry(basix.CellType.tetrahedron)


def owned_count(msh, dim, entities):
    return COMM.allreduce(int((entities < msh.topology.index_map(dim).size_local).sum()))


def test_entities_of_a_hybrid_mesh():
    msh = from_arrays(*cube(4))
    vertices, edges, faces, cells = (msh.topology.index_map(d).size_global for d in range(4))
    assert (vertices, cells, vertices - edges + faces - cells) == (125, 232, 1)
    boundary = mesh.exterior_facet_indices(msh.topology)
    assert owned_count(msh, 2, boundary) == 152
    assert np.array_equal(boundary, mesh.locate_entities_boundary(msh, 2, lambda x: x[0] > -1))
    assert (np.diff(msh.topology.connectivity(2, 3).offsets)[boundary] == 1).all()
    middle = mesh.locate_entities(msh, 2, lambda x: np.isclose(x[0], 0.5))
    assert owned_count(msh, 2, middle) == 8 + 2 * 8
    assert np.allclose(mesh.compute_midpoints(msh, 2, middle)[:, 0], 0.5)
    assert owned_count(msh, 3, mesh.locate_entities(msh, 3, lambda x: x[0] < 0.6)) == 48


@pytest.mark.parametrize("dim", range(4))
def test_a_dolfinx_mesh_gives_dolfinxs_entities(dim):
    msh = dolfinx.mesh.create_unit_cube(COMM, 3, 3, 3)
    for name in ("locate_entities", "locate_entities_boundary")[: 1 if dim == 3 else 2]:
        ours, theirs = (
            getattr(m, name)(msh, dim, lambda x: x[0] + x[1] < 1.1) for m in (mesh, dolfinx.mesh)
        )
        assert np.array_equal(ours, np.sort(theirs))


@pytest.mark.slow
@pytest.mark.parallel(2, 4)
@pytest.mark.parametrize("solver", ["matrix-free", "assembled", "direct"])
def test_ranks_without_cells_or_without_a_cell_type(solver):
    x = np.vstack([CUBE, [[0.5, 0.5, 2], [0.5, -1, 1.5]]])
    msh = from_arrays(
        {"hexahedron": [range(8)], "pyramid": [range(4, 9)], "tetrahedron": [[4, 5, 8, 9]]}, x
    )
    solution = poisson.solve(
        msh, degree=3, exact="x^3 - y*z", reaction=1, neumann="exact", solver=solver
    )
    assert solution.h1_error < 1e-10


def test_keys_that_differ_in_their_low_bits_alone_are_sorted():
    rng = np.random.default_rng(0)
    keys = rng.integers(2**64, size=50, dtype=np.uint64).repeat(4) ^ rng.integers(
        9, size=200, dtype=np.uint64
    )
    ordered, order = sort_keys(keys := rng.permutation(keys))
    assert np.array_equal(ordered, np.sort(keys))
    assert np.array_equal(ordered, keys[order])


def moved(x, node, point):
    x = np.array(x, float)
    x[node] = point
    return x


@pytest.mark.parametrize(
    ("cells", "x", "message"),
    [
        ({"tetrahedron": np.zeros((0, 4), int)}, TETRAHEDRON, "no volume cells"),
        ({"tetrahedron": [[0, 1, 2, 4]]}, TETRAHEDRON, "node that does not exist"),
        ({"tetrahedron": [[0, 1, 2, 3]]}, moved(TETRAHEDRON, 3, [0, np.nan, 1]), "NaN"),
        (
            {"tetrahedron": [[0, 1, 2, 3]]},
            moved(TETRAHEDRON, 3, [1, 1, 0]),
            r"at \(0.5, 0.5, 0\) is flat",
        ),
        ({"tetrahedron": [[0, 1, 2, 2]]}, TETRAHEDRON, "flat"),
        ({"hexahedron": [[0, 1, 3, 2, 4, 5, 7, 6]]}, CUBE, "flat|tangled"),
        (
            {"hexahedron": [range(8)]},
            moved(CUBE, 7, [0.2, 0.2, 0.2]),
            "hexahedron at .* is tangled",
        ),
        ({"pyramid": [range(5)]}, moved(CUBE[:5], 3, [0.3, 0.3, 0]), "pyramid at .* is tangled"),
        ({"tetrahedron": [[0, 1, 2, 3], [0, 1, 2, 4]]}, [*TETRAHEDRON, [0.2, 0.2, 0.5]], "overlap"),
        ({"tetrahedron": [[0, 1, 2, 3], [0, 2, 1, 3]]}, TETRAHEDRON, "cell twice"),
        (
            {"tetrahedron": [[0, 1, 2, 3], [0, 1, 2, 4], [0, 1, 2, 5]]},
            [*TETRAHEDRON, [0, 0, -1], [0, 0, -2]],
            "more than two cells",
        ),
        (
            {"hexahedron": [range(8)], "tetrahedron": [[4, 5, 7, 8], [4, 6, 7, 8]]},
            [*CUBE, [0.5, 0.5, 2]],
            r"quadrilateral face at \(0.5, 0.5, 1\) meets triangles",
        ),
    ],
)
def test_faults_are_refused(cells, x, message):
    with pytest.raises(MeshError, match=message):
        from_arrays(cells, x)


@pytest.mark.filterwarnings("ignore:.*separate pieces")
def test_unmerged_and_hanging_nodes_are_warned_of():
    with pytest.warns(UserWarning, match="4 nodes coincide"):
        from_arrays(
            {"hexahedron": [range(8), range(8, 16)]}, [*CUBE, *(CUBE + np.array([1, 0, 0]))]
        )
    with pytest.warns(UserWarning, match="hanging nodes"):
        from_arrays(
            {"hexahedron": [range(8), [1, *range(9, 16)]]}, [*CUBE, *(CUBE / 2 + [1, 0, 0])]
        )


def test_an_error_on_one_rank_is_raised_on_all():
    with pytest.raises(InputError, match="cannot have 5 nodes"):
        mesh.create_mesh(
            COMM, [range(5)] if COMM.rank == COMM.size - 1 else [], "tetrahedron", CUBE
        )
    V = fem.functionspace(from_arrays(*cube()), ("P", 1))
    with pytest.raises(InputError, match="not indices"):
        fem.locate_dofs_topological(V, 2, [-1] * (COMM.rank == 0))


@pytest.mark.parametrize("hybrid", [True, False])
def test_what_is_local_in_dolfinx_is_local_here(hybrid):
    msh = from_arrays(*cube()) if hybrid else mesh.create_unit_cube(COMM, 2, 2, 2)
    V = fem.functionspace(msh, ("serendipity", 4))
    msh.topology.create_connectivity(2, 3)
    if COMM.rank == 0:
        facets = mesh.exterior_facet_indices(msh.topology)
        assert set(facets) <= set(mesh.locate_entities(msh, 2, lambda x: x[0] < 2))
        assert np.array_equal(mesh.meshtags(msh, 2, facets, 1).find(1), facets)
        dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 2)
        assert fem.dirichletbc(0.0, dofs, V).dof_indices()[1] == V.dofmap.index_map.size_local
    COMM.barrier()


def test_the_boundary_of_a_dolfinx_mesh_of_prisms():
    msh = mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.prism)
    facets = mesh.exterior_facet_indices(msh.topology)
    assert COMM.allreduce(len(facets)) == 16 + 16
    assert np.allclose(np.abs(mesh.compute_midpoints(msh, 2, facets) - 0.5).max(axis=1), 0.5)


@pytest.mark.parametrize("degree", [1, 2])
def test_cells_and_nodes_know_their_places_in_the_input(degree):
    cells, x = curved(*cube(), degree, lambda x: x + 0.1 * x**2)
    msh = from_arrays(cells, x)
    original = msh.topology.original_cell_index
    middles = np.vstack([x[cells[c]].mean(axis=1) for c in msh.topology.cell_types])[original]
    assert np.allclose(mesh.compute_midpoints(msh, 3, np.arange(len(original))), middles)
    assert np.array_equal(msh.geometry.x, x[msh.geometry.input_global_indices])
    assert msh.topology.cell_name() == "hexahedron"


def test_a_mesh_from_dolfinxs_coordinate_element_and_its_sizes():
    element = dolfinx.fem.coordinate_element(mesh.CellType.hexahedron, 1)
    msh = mesh.create_mesh(MPI.COMM_SELF, [range(8)], element, CUBE)
    assert [msh.h(dim, [0])[0] ** 2 for dim in range(4)] == pytest.approx([0, 1, 2, 3])


def test_missing_pyramids_and_pieces_that_only_touch_are_warned_of():
    cells, x = cube(4)
    pyramids = cells[basix.CellType.pyramid]
    central = np.abs(x[pyramids] - 0.5).max(axis=(1, 2)).argmin()
    cells[basix.CellType.pyramid] = np.delete(pyramids, central, axis=0)
    with pytest.warns(UserWarning, match="holes in the shape of a pyramid"):
        from_arrays(cells, x)
    with pytest.warns(UserWarning, match="2 separate pieces, which share no face"):
        from_arrays({"hexahedron": [range(8), range(7, 15)]}, [*CUBE, *(CUBE[1:] + 1)])


@pytest.mark.parametrize("seed", range(6))
def test_renumbering_turning_mirroring_scaling_and_shifting_change_nothing(seed):
    rng, (cells, x) = np.random.default_rng(seed), cube(2, 0.2 * (seed % 2))
    options = {"degree": 3 if seed % 2 else 5, "dirichlet": 0, "source": 1}
    expected = poisson.solve(from_arrays(cells, x), **options)
    cells, x = scrambled(cells, x, seed + 1)
    rotation, scale = (
        np.linalg.qr(rng.normal(size=(3, 3)))[0] * (-1) ** (seed // 2),
        10.0 ** (4 * seed - 10),
    )
    solution = poisson.solve(
        from_arrays(cells, scale * (x @ rotation + rng.normal(size=3) * 1e4)), **options
    )
    assert (solution.family, solution.dofs) == (expected.family, expected.dofs)
    assert solution.integral / scale**5 == pytest.approx(expected.integral, rel=1e-9)


def test_the_midpoint_of_a_curved_cell_is_the_mean_of_all_its_nodes():
    element = basix.ufl.element("P", "tetrahedron", 2, shape=(3,))
    x = element.basix_element.points.copy()
    x[:, 2] += 0.4 * x[:, 0] * (1 - x[:, 0])
    msh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(10)[None], ufl.Mesh(element), x)
    for dim in (1, 2, 3):
        msh.topology.create_connectivity(dim, 3)
        msh.topology.create_entity_permutations()
        entities = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
        expected = dolfinx.mesh.compute_midpoints(msh, dim, entities)
        assert mesh.compute_midpoints(msh, dim, entities) == pytest.approx(expected)


def test_a_tree_cannot_be_shifted():
    tree = geometry.bb_tree(mesh.create_unit_cube(COMM, 2, 2, 2), 3, padding=0.0)
    with pytest.raises(ValueError, match="read-only"):
        tree.bbox_coordinates[:] += 5
