"""Refining and grading, against volumes, areas and polynomials that must stay as they are."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import DATA, groups_of, script

from basix_pyramid import InputError, fem, io, mesh, poisson
from basix_pyramid.mesh._internal import Whole, checked_as_it_is

COMM = MPI.COMM_WORLD
FOUR_TYPES = DATA / "cube_four_types.msh"


def measures(data):
    return {key: g.get("area", g.get("volume")) for key, g in groups_of(data).items() if key[0] > 1}


def assert_conforming(data, before):
    """A face that is left without its neighbour would count as boundary."""
    record = mesh.summarise(data, 1)
    for name in ("volume", "boundary_area"):
        assert record[name] == pytest.approx(before[name], rel=1e-11)
    serial = Whole(data.mesh).serial()
    if not COMM.rank:
        checked_as_it_is(serial)
    return record


def cubic(x):
    return 1 + x[0] * x[1] ** 2 - 2 * x[2] ** 3 + x[0]


def interpolated(msh, element, f):
    u = fem.Function(fem.functionspace(msh, element))
    u.interpolate(f)
    return u


def some(rng, msh, dim, share):
    return np.flatnonzero(rng.random(msh.topology.index_map(dim).size_local) < share)


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("seed", range(6))
def test_random_marks_again_and_again(seed):
    rng, own = np.random.default_rng(seed), np.random.default_rng([seed, COMM.rank])
    ghosts = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2) if seed % 2 else None
    data = io.read_mesh(FOUR_TYPES, partitioner=ghosts)
    first, sizes = mesh.summarise(data, 1), measures(data)
    assert len(first["cells"]) == 4
    u = interpolated(data.mesh, ("tensor", 3), cubic)
    for _ in range(3):
        share = 3 / sum(data.mesh.cell_counts().values())
        if rng.random() < 0.5:
            data = mesh.refine(data, some(own, data.mesh, 1, share))[0]
        else:
            dims = rng.permutation(3)[: rng.integers(1, 4)].tolist()
            targets = [(dim, some(own, data.mesh, dim, share)) for dim in dims]
            data = mesh.grade(data, targets, int(rng.integers(1, 3)), 0.3)
        assert_conforming(data, first)
        assert measures(data) == pytest.approx(sizes, rel=1e-11)
        u = u.transfer(data.mesh)
        expected = interpolated(data.mesh, ("tensor", 3), cubic)
        assert u.x.array == pytest.approx(expected.x.array, abs=1e-10)
    assert sum(data.mesh.cell_counts().values()) > sum(first["cells"].values())


@pytest.mark.parallel(2, 3)
def test_uniform_refinement_keeps_the_types_and_affine_cells():
    data = io.read_mesh(FOUR_TYPES)
    first, n = mesh.summarise(data, 1), data.mesh.cell_counts()
    fine = mesh.uniform_refine(data)
    assert_conforming(fine, first)
    assert fine.mesh.cell_counts() == {
        "tetrahedron": 8 * n["tetrahedron"] + 4 * n["pyramid"],
        "pyramid": 6 * n["pyramid"],
        "prism": 8 * n["prism"],
        "hexahedron": 8 * n["hexahedron"],
    }
    assert measures(fine) == pytest.approx(measures(data), rel=1e-12)
    assert mesh.uniform_refine(mesh.create_hybrid_cube(COMM, 2).mesh).count_non_affine() == 0


@pytest.mark.parametrize("uniform", [True, False])
def test_shapes_do_not_decay(uniform):
    data = mesh.create_hybrid_cube(COMM, 2)
    qualities = []
    for level in range(3 if uniform else 12):
        msh = data.mesh
        edges = np.arange(msh.topology.index_map(1).size_local)
        distances = np.linalg.norm(mesh.compute_midpoints(msh, 1, edges) - [0.4, 0.3, 0.45], axis=1)
        data = mesh.refine(data, None if uniform else edges[distances < 0.6 / 2**level])[0]
        qualities.append(mesh.summarise(data, 1)["worst_cell"]["quality"])
    assert min(qualities) > 0.25
    assert uniform or msh.h(1, edges).min() < 1e-3


@pytest.mark.parallel(2, 3)
def test_parents_and_tags_are_those_of_dolfinx():
    msh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)
    edges = dolfinx.mesh.locate_entities(msh, 1, lambda x: x[0] < 0.6)
    facets = dolfinx.mesh.locate_entities_boundary(msh, 2, lambda x: x[1] < 1e-9)
    tags = dolfinx.mesh.meshtags(msh, 2, facets, 7)
    option = mesh.RefinementOption.parent_cell_and_facet
    fine, cells, parent_facets = mesh.refine(msh, edges, option=option)
    theirs = dolfinx.mesh.refine(msh, edges)[0]
    assert fine.topology.index_map(0).size_global == theirs.topology.index_map(0).size_global
    assert fine.topology.index_map(3).size_global == theirs.topology.index_map(3).size_global
    assert len(parent_facets) == 4 * len(cells)
    middles = mesh.compute_midpoints(fine, 3, np.arange(len(cells)))
    corners = msh.geometry.x[msh.geometry.dofmaps[0][cells]]
    edges_of_parents = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    X = np.linalg.solve(edges_of_parents, (middles - corners[:, 0])[:, :, None])
    assert X.min() > 0
    assert X.sum(axis=1).max() < 1
    moved = mesh.transfer_meshtag(tags, fine, cells, parent_facets)
    ds = ufl.Measure("ds", fine, subdomain_data=moved)
    assert COMM.allreduce(fem.assemble_scalar(fem.form(1 * ds(7)))) == pytest.approx(1)


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("element", [("N1curl", 2), ("RT", 2), ("DG", 1, (3,))])
def test_vector_fields_follow(element):
    def field(x):
        return np.array([x[1], 2 * x[2] - x[0], x[0] + 1])

    data = mesh.create_hybrid_cube(COMM, 2)
    u = interpolated(data.mesh, element, field)
    fine = mesh.refine(data.mesh, some(np.random.default_rng(0), data.mesh, 1, 0.1))[0]
    assert u.transfer(fine).x.array == pytest.approx(
        interpolated(fine, element, field).x.array, abs=1e-12
    )
    with pytest.raises(InputError, match="does not come from"):
        u.transfer(mesh.uniform_refine(fine))


def test_curved_cells_keep_their_shape_under_many_layers(tmp_path):
    data = io.mesh_part(script(tmp_path, "Cylinder(1) = {0,0,0,0,0,1,1};"), 0.8, 3)
    first = mesh.summarise(data, 1)
    for fine in (
        mesh.grade(data, "edge:2", 11),
        mesh.grade(data, {"face:1": 2, "face:2": 4}),
        mesh.uniform_refine(data),
    ):
        record = mesh.summarise(fine, 1)
        assert record["volume"] == pytest.approx(first["volume"], rel=1e-12)
        assert record["boundary_area"] == pytest.approx(first["boundary_area"], rel=1e-7)
        checked_as_it_is(Whole(fine.mesh).serial())


def test_a_warped_boundary_keeps_its_volume():
    msh = mesh.create_hybrid_cube(COMM, 2).mesh
    msh.geometry.x[:, 2] *= 1 + 0.3 * msh.geometry.x[:, 0] * msh.geometry.x[:, 1]
    fine = mesh.refine(msh, np.arange(msh.topology.index_map(1).size_local))[0]
    volumes = [fem.assemble_scalar(fem.form(1 * ufl.dx(m, degree=6))) for m in (msh, fine)]
    assert volumes[1] == pytest.approx(volumes[0], rel=1e-12)


@pytest.mark.parallel(2, 3)
def test_layers_at_a_face_resolve_a_boundary_layer():
    data = mesh.create_hybrid_cube(COMM, 2)
    solution = poisson.solve(data, degree=5, reaction=1e4, dirichlet={"xmin": 1}, grade={"xmin": 3})
    assert solution.boundary_fluxes()["xmin"] == pytest.approx(-100, rel=1e-4)


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize(
    ("towards", "options", "message"),
    [
        ("nothing", {}, "unknown group"),
        ("xmin", {"layers": 40}, "from 0 to 12"),
        ("xmin", {"ratio": 1}, "between 0 and 1"),
        ((3, [0]), {}, "dimension 0, 1 or 2"),
        ((1, [10**6] * (COMM.rank == 0)), {}, "not indices"),
    ],
)
def test_bad_targets_are_refused_on_all_ranks(towards, options, message):
    with pytest.raises(InputError, match=message):
        mesh.grade(mesh.create_hybrid_cube(COMM, 2), towards, **options)
