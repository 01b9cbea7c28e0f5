"""Forms and their assembly."""

import itertools

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from helpers import CELLS, COMM, FOUR_TYPES, cube, curved, from_arrays, integral, read

from basix_pyramid import InputError, UnsupportedError, fem, la, mesh

parallel = pytest.mark.parallel(2)


def flux_and_divergence(msh):
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    F = ufl.as_vector([x[0] * x[1] + x[0], x[1] * x[2], x[2] ** 2 - x[0]])
    return integral(ufl.dot(F, n) * ufl.ds, msh), integral(ufl.div(F) * ufl.dx, msh)


@pytest.mark.slow
@parallel
@pytest.mark.parametrize("order", [1, 2])
def test_divergence_theorem_with_every_local_face_on_the_boundary(order):
    """Separate distorted cells, each also as its mirror image."""
    rng, cells, points = np.random.default_rng(0), {}, []
    for i, (cell, mirror) in enumerate(itertools.product(CELLS, (1, -1))):
        corners = basix.geometry(cell)
        cells.setdefault(cell, []).append(len(points) + np.arange(len(corners)))
        points.extend(
            (corners + rng.uniform(-0.15, 0.15, corners.shape)) * [1, 1, mirror] + [3 * i, 0, 0]
        )
    cells = {cell: np.array(rows) for cell, rows in cells.items()}
    with pytest.warns(UserWarning, match="8 separate pieces"):
        msh = from_arrays(
            *curved(cells, np.array(points), order, lambda x: x + 0.1 * np.sin(x[:, ::-1]))
        )
    flux, divergence = flux_and_divergence(msh)
    assert msh.geometry.degree == order
    assert flux == pytest.approx(divergence, rel=1e-12)


@parallel
def test_divergence_theorem_on_a_distorted_scrambled_mesh():
    assert flux_and_divergence(from_arrays(*cube(4, 0.2))) == pytest.approx((3, 3), rel=1e-13)


@pytest.mark.slow
@parallel
def test_tags_and_tuples_of_tags():
    data = read(FOUR_TYPES)
    msh, x = data.mesh, ufl.SpatialCoordinate(data.mesh)
    dx = ufl.Measure("dx", msh, subdomain_data=data.cell_tags)
    ds = ufl.Measure("ds", msh, subdomain_data=data.facet_tags)
    assert integral(x[0] * dx(7), msh) == pytest.approx(1 / 8)
    assert integral(x[0] * dx((7, 8)), msh) == pytest.approx(1 / 2)
    assert integral(x[0] * ds((2, 3)), msh) == pytest.approx(3 / 2)
    with pytest.warns(UserWarning, match=r"dx\(9\) is empty"):
        assert integral(x[0] * dx(9), msh) == 0
    middle = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: np.isclose(x[0], 0.5)), 1)
    with pytest.warns(UserWarning, match="leaves out the interior facets"):
        fem.form(x[0] * ufl.ds(1, subdomain_data=middle))
    with pytest.raises(InputError, match="subdomain_data"):
        fem.form(x[0] * ufl.dx(7))
    with pytest.raises(InputError, match="dimension 2, not 3"):
        fem.form(x[0] * ufl.dx(1, subdomain_data=middle))
    with pytest.raises(InputError, match="another mesh"):
        fem.form(x[0] * ufl.dx(7, subdomain_data=mesh.create_hybrid_cube(COMM, 2).cell_tags))


def test_geometric_quantities():
    msh = mesh.create_hybrid_cube(COMM, 2, prisms=True).mesh
    sizes = [ufl.CellDiameter, ufl.MinCellEdgeLength, ufl.CellVolume, ufl.FacetArea]
    weights = fem.Constant(msh, np.zeros(4))
    h, edge, volume, area = (
        w * size(msh) ** p for w, size, p in zip(weights, sizes, (1, 1, -1, -1), strict=True)
    )
    form = fem.form((h + edge + volume) * ufl.dx + area * ufl.ds)
    for weights.value, expected in zip(np.eye(4), (3**0.5 / 2, 1 / 2, 28, 38), strict=True):
        assert fem.assemble_scalar(form) == pytest.approx(expected)


@parallel
def test_changes_take_effect_without_a_new_form():
    msh = from_arrays(*cube())
    u, k = fem.Function(fem.functionspace(msh, ("P", 1))), fem.Constant(msh, 1)
    form = fem.form(k * u * ufl.dx)
    assert COMM.allreduce(fem.assemble_scalar(form)) == 0
    u.x.array[:] = 2
    k.value = 3
    assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(6)
    msh.geometry.x[:] *= 2
    assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(48)


def test_families_and_variants_never_get_each_others_kernels():
    pyramid = basix.geometry(basix.CellType.pyramid)
    msh = from_arrays({"pyramid": [range(5)]}, pyramid)
    for _ in range(2):  # Compiled, and then from the cache.
        for family, variant in itertools.product(["serendipity", "tensor"], ["gll", "moments"]):
            u = fem.Function(fem.functionspace(msh, (family, 3), variant=variant))
            u.interpolate(lambda x: x[0] * x[1] * x[2])
            assert integral(u * ufl.dx, msh) == pytest.approx(1 / 120, rel=1e-12)


def test_order_of_cell_types_changes_nothing():
    cells, x = cube(2, 0.2)
    results = []
    for order in itertools.islice(itertools.permutations(cells), 0, None, 5):
        msh = from_arrays({cell: cells[cell] for cell in order}, x)
        u = fem.Function(fem.functionspace(msh, ("P", 1)))
        u.interpolate(lambda x: np.sin(x[0] + x[1] * x[2]))
        results.append(integral(fem.Constant(msh, 1) * u * ufl.dx, msh))
    assert len(results) == 5
    assert len(set(results)) == 1


@pytest.mark.slow
@parallel
def test_csr_matrix_lifting_and_action_agree_with_petsc():
    data = read(FOUR_TYPES)
    V = fem.functionspace(data.mesh, ("serendipity", 5))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    g.interpolate(lambda x: np.sin(5 * x[0] + x[1]) * x[2])
    a = u.dx(0) * v * ufl.dx(degree=6)
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, data.facet_tags.find(6)))]
    owned = V.dofmap.index_map.size_local

    A, B = (
        fem.petsc.assemble_matrix(fem.form(a), bcs, 2.0),
        fem.assemble_matrix(fem.form(a), bcs, 2.0),
    )
    A.assemble()
    B.scatter_reverse()
    x, y = la.vector(B.index_map(1)), fem.create_vector(V)
    x.array[:owned] = g.x.array[:owned]
    B.mult(x, y)
    assert np.allclose(y.array[:owned], (A * g.x.petsc_vec).array, rtol=0, atol=1e-13)

    # a(g, v), less the columns of the condition, is the product with the free columns.
    b = fem.assemble_vector(fem.form(ufl.action(a, g)))
    fem.apply_lifting(b.array, [fem.form(a)], [bcs])
    b.scatter_reverse(la.InsertMode.add)
    bcs[0].set(b.array, alpha=2.0)
    assert np.allclose(b.array[:owned], y.array[:owned], rtol=0, atol=1e-13)


@parallel
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda u, m: u * ufl.dP, "dP"),
        (lambda u, m: ufl.Circumradius(m) * ufl.dx, "Circumradius"),
        (lambda u, m: ufl.cell_avg(u) * ufl.dx, "CellAvg"),
        (lambda u, m: u * ufl.dx(scheme="Gauss-Jacobi", degree=1), "Gauss-Jacobi"),
        (lambda u, m: u * ufl.dx(mesh.create_unit_cube(COMM, 2, 2, 2)), "several meshes"),
        (lambda u, m: fem.functionspace(m, ("N2curl", 1)), "N2curl"),
        (lambda u, m: ufl.avg(u) * ufl.dS(scheme="vertex", degree=1), "quadrature_rule in dS"),
        (lambda u, m: fem.Function(u.function_space, dtype=np.complex128), "complex128"),
    ],
)
def test_what_is_not_supported_is_named(make, name):
    msh = read(FOUR_TYPES).mesh
    with pytest.raises(UnsupportedError, match=name):
        fem.form(make(fem.Function(fem.functionspace(msh, ("P", 1))), msh))


def test_dolfinxs_functions_are_refused():
    msh = mesh.create_unit_cube(COMM, 1, 1, 1)
    with pytest.raises(InputError, match=r"basix_pyramid\.fem\.Function"):
        fem.form(dolfinx.fem.Function(dolfinx.fem.functionspace(msh, ("P", 1))) * ufl.dx)


@pytest.mark.parallel(2, 3)
def test_a_face_in_two_groups_of_one_measure_is_warned_of():
    data = read(FOUR_TYPES)
    wall, floor = data.facet_tags.find(1), data.facet_tags.find(5)
    facets = np.concatenate([wall, wall, floor])
    values = np.repeat([1, 2, 3], [len(wall), len(wall), len(floor)])
    ds = ufl.Measure("ds", data.mesh, subdomain_data=mesh.meshtags(data.mesh, 2, facets, values))
    with pytest.warns(UserWarning, match=r"ds\(\(1, 2\)\) counts 16 faces more than once"):
        assert integral(1 * ds((1, 2)), data.mesh) == pytest.approx(2)
    assert integral(1 * ds((1, 3)), data.mesh) == pytest.approx(2)
    assert integral(1 * ds(1) + 2 * ds(2), data.mesh) == pytest.approx(3)


def test_a_constant_serves_on_any_mesh():
    here, elsewhere = (mesh.create_hybrid_cube(COMM, 2).mesh for _ in range(2))
    c = fem.Constant(elsewhere, 3.0)
    assert integral(c * ufl.SpatialCoordinate(here)[0] * ufl.dx(here), here) == pytest.approx(1.5)
