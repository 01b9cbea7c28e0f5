"""The elements against the paper, whose definitions are written out here in monomials."""

import itertools
import math

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
from basix import CellType
from helpers import CELLS, FAMILIES, run

import basix_pyramid
from basix_pyramid import InputError, create_element, make_quadrature
from basix_pyramid.elements import tabulate

VARIANTS = ["gll", "moments"]
PYRAMID = CellType.pyramid


def sldeg(*exponents):
    return sum(e for e in exponents if e != 1)


def paper_space(family, r, points):
    """Equations (5) and (10), mapped to the reference pyramid by (4)."""
    x, y, z = points.T
    return np.array(
        [
            x**a * y**b * (1 - z) ** (c - a - b)
            for c in range(r + 1)
            for a, b in itertools.product(range(c + 1), repeat=2)
            if family == "tensor" or sldeg(a, b) <= c
        ]
    ).reshape(-1, len(points))


def monomials(points, keep, r):
    powers = [p for p in itertools.product(range(r + 1), repeat=points.shape[1]) if keep(*p)]
    return np.array([np.prod(points**p, axis=1) for p in powers]).reshape(-1, len(points))


def values(element, points):
    return element.tabulate(0, points)[0, :, :, 0].T


def distance_from_span(functions, basis):
    q = np.linalg.qr(basis.T)[0]
    unit = functions / np.linalg.norm(functions, axis=1, keepdims=True)
    return np.abs(unit - unit @ q @ q.T).max()


def inner_points(cell, r):
    return basix.make_quadrature(cell, 2 * r + 2, basix.QuadratureType.gauss_jacobi)[0]


def on_entity(cell, dim, index, points):
    corners = basix.geometry(cell)[basix.topology(cell)[dim][index]]
    return corners[0] + points @ (corners[1 : dim + 1] - corners[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "cell", "dimensions"),
    [
        ("serendipity", "pyramid", [5, 13, 25, 42, 65, 95, 133, 180, 237, 305]),
        ("tensor", "pyramid", [5, 14, 30, 55, 91, 140, 204, 285, 385, 506]),
        ("serendipity", "prism", [6, 15, 26, 42, 64, 93, 130]),
        ("serendipity", "hexahedron", [8, 20, 32, 50, 74, 105, 144]),
    ],
)
def test_dimensions(family, cell, dimensions):
    assert [create_element(family, cell, r + 1).dim for r in range(len(dimensions))] == dimensions


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("r", range(1, 11))
def test_pyramid_spans_the_papers_space(family, variant, r):
    element, points = create_element(family, PYRAMID, r, variant), inner_points(PYRAMID, r)
    space = paper_space(family, r, points)
    assert len(space) == element.dim
    assert distance_from_span(space, values(element, points)) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("r", [1, 2, 3, 4, 5, 6, 7, 10])
def test_unisolvence_and_polynomial_reproduction(family, cell, variant, r):
    element = create_element(family, cell, r, variant)
    duality = element.interpolation_matrix @ values(element, element.points).T
    assert np.abs(duality - np.eye(element.dim)).max() < 1e-9

    def polynomials(points):
        return monomials(points, lambda *p: sum(p) <= r, r)

    points = inner_points(cell, 2)
    interpolants = (
        polynomials(element.points) @ element.interpolation_matrix.T @ values(element, points)
    )
    assert np.abs(interpolants - polynomials(points)).max() < 1e-10


@pytest.mark.parametrize("r", range(1, 8))
def test_serendipity_lies_in_tensor_which_is_basixs_lagrange_space(r):
    points = inner_points(PYRAMID, r)
    small, large = (values(create_element(family, PYRAMID, r), points) for family in FAMILIES)
    variant = basix.LagrangeVariant.equispaced
    lagrange = values(basix.create_element(basix.ElementFamily.P, PYRAMID, r, variant), points)
    assert distance_from_span(small, large) < 1e-12
    assert len(lagrange) == len(large)
    assert distance_from_span(lagrange, large) < 1e-11


@pytest.mark.parametrize("r", range(1, 8))
def test_serendipity_partners_have_superlinear_degree_r(r):
    for cell, keep in (
        (CellType.hexahedron, lambda *p: sldeg(*p) <= r),
        (CellType.prism, lambda a, b, c: sldeg(a + b, c) <= r),
    ):
        element, points = create_element("serendipity", cell, r), inner_points(cell, r)
        space = monomials(points, keep, r)
        assert len(space) == element.dim
        assert distance_from_span(space, values(element, points)) < 1e-12


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("r", [1, 2, 3, 5, 7])
def test_traces(family, cell, variant, r):
    """On a face, just the DOFs of its closure are alive, and they span P_r, Q_r or S_r."""

    def in_triangle(a, b):
        return a + b <= r

    def in_square(a, b):
        return family == "tensor" or sldeg(a, b) <= r

    element = create_element(family, cell, r, variant)
    for face, shape in enumerate(basix.cell.subentity_types(cell)[2]):
        points = inner_points(shape, r)
        traces = values(element, on_entity(cell, 2, face, points))
        alive = element.entity_closure_dofs[2][face]
        space = monomials(points, in_triangle if shape == CellType.triangle else in_square, r)
        assert np.abs(np.delete(traces, alive, axis=0)).max() < 1e-11 * np.abs(traces).max()
        assert len(space) == len(alive)
        assert distance_from_span(space, traces[alive]) < 1e-11


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("r", range(2, 9))
def test_moments_are_the_papers_degrees_of_freedom(family, r):
    """An entity's moments of table 1 vanish on all basis functions but its own."""
    element, tensor = create_element(family, PYRAMID, r, "moments"), family == "tensor"

    def interior(points):
        x, y, z = points.T
        bubble = x * y * z * (x + z - 1) * (y + z - 1) / (z - 1) ** 2
        polynomials = monomials(points, lambda *p: sum(p) <= r - 5, r)
        return bubble * (paper_space("tensor", r - 3, points) if tensor else polynomials)

    index_spaces = {
        CellType.interval: lambda x: monomials(x, lambda a: a <= r - 2, r),
        CellType.triangle: lambda x: monomials(x, lambda *p: sum(p) <= r - 3, r),
        CellType.quadrilateral: lambda x: monomials(
            x, lambda *p: max(p) <= r - 2 if tensor else sum(p) <= r - 4, r
        ),
        PYRAMID: interior,
    }
    assert np.allclose(values(element, basix.geometry(PYRAMID)), np.eye(element.dim, 5), atol=1e-9)
    for dim in (1, 2, 3):
        for index, shape in enumerate(basix.cell.subentity_types(PYRAMID)[dim]):
            points, weights = basix.make_quadrature(shape, 2 * r + 2)
            own, tests = element.entity_dofs[dim][index], index_spaces[shape](points)
            assert len(own) == len(tests)
            if own:
                placed = points if dim == 3 else on_entity(PYRAMID, dim, index, points)
                moments = (tests * weights) @ values(element, placed).T
                assert np.abs(np.delete(moments, own, axis=1)).max() < 1e-9 * np.abs(moments).max()
                assert np.linalg.matrix_rank(moments[:, own]) == len(own)
    assert tensor or len(element.entity_dofs[3][0]) == math.comb(r - 2, 3)


@pytest.mark.parametrize("family", FAMILIES)
def test_gll_is_better_conditioned_than_moments(family):
    def condition(variant):
        points, weights = make_quadrature(PYRAMID, 12)
        table = create_element(family, PYRAMID, 6, variant).tabulate(1, points)[1:, :, :, 0]
        stiffness = np.einsum("dpi,dpj,p->ij", table, table, weights)
        scale = np.diag(stiffness) ** -0.5
        _, low, *_, high = np.linalg.eigvalsh(stiffness * scale * scale[:, None])
        return high / low

    assert condition("gll") < condition("moments") / 3


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("r", [3, 4, 5, 8])
def test_transformations_are_signed_permutations(family, variant, r):
    for name, matrices in (
        create_element(family, PYRAMID, r, variant).entity_transformations().items()
    ):
        whole = np.rint(matrices)
        assert np.allclose(matrices, whole, atol=1e-9)
        assert (np.abs(whole).sum(axis=2) == 1).all()
        assert (whole < 0).any() == (family == "serendipity" and r >= 5 and name == "quadrilateral")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("r", range(1, 8))
def test_quadrature_is_exact_for_mass_and_stiffness(family, r):
    def matrices(points, weights):
        table = create_element(family, PYRAMID, r).tabulate(1, points)[..., 0]
        return table.transpose(0, 2, 1)[:, None] * weights @ table

    points, weights = make_quadrature("pyramid", 2 * r)
    assert len(weights) == (r + 1) ** 3
    assert np.allclose(
        matrices(points, weights),
        matrices(*basix.make_quadrature(PYRAMID, 2 * r + 6)),
        rtol=0,
        atol=1e-12,
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("depth", [0, 1e-15, 1e-12, 1e-9, 1e-5, 1e-2])
def test_gradient_of_a_polynomial_at_and_near_the_apex(family, depth):
    element = create_element(family, PYRAMID, 4)
    x, y, z = element.points.T
    dofs = element.interpolation_matrix @ (1 + 2 * x + 3 * y + 4 * z + x * z**3)
    x, _, z = point = (0.3 * depth, 0.8 * depth, 1 - depth)
    gradient = tabulate(element, 1, [point])[1:, 0, :, 0] @ dofs
    assert gradient == pytest.approx([2 + z**3, 3, 4 + 3 * x * z**2], abs=1e-10)


def test_gradient_at_the_apex_is_the_limit_along_the_axis():
    element = create_element("tensor", PYRAMID, 3)
    near = element.tabulate(1, np.array([[5e-7, 5e-7, 1 - 1e-6]]))
    assert np.allclose(tabulate(element, 1, [[0, 0, 1]]), near, atol=2e-4)


@pytest.mark.parametrize("variant", VARIANTS)
def test_discontinuous_and_single_precision_twins_have_the_same_basis(variant):
    points = inner_points(PYRAMID, 1)
    expected = values(create_element("serendipity", PYRAMID, 5, variant), points)
    broken = create_element("serendipity", "pyramid", 5, variant, discontinuous=True)
    single = create_element("serendipity", "pyramid", 5, variant, dtype=np.float32)
    assert broken.family == basix.ElementFamily.custom
    assert broken.num_entity_dofs[3] == [65]
    assert np.allclose(values(broken, points), expected, atol=1e-11)
    assert single.dtype == np.float32
    assert np.allclose(values(single, points.astype(np.float32)), expected, atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("r", "discontinuous"), [(1, False), (2, False), (5, True)])
def test_elements_go_into_dolfinxs_own_functionspace(family, r, discontinuous):
    geometry = basix.ufl.element("P", "pyramid", 1, shape=(3,))
    x = np.vstack([basix.geometry(PYRAMID), [0.3, 0.3, -1]])
    msh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, [[0, 1, 2, 3, 4], [0, 2, 1, 3, 5]], geometry, x)
    element = basix_pyramid.ufl.element(
        family, "pyramid", r, discontinuous=discontinuous, shape=(3,)
    )
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, element))
    u.interpolate(lambda x: (x + 1) ** r)
    cell = np.flatnonzero(msh.topology.original_cell_index == 0)
    assert u.eval([0.1, 0.2, 0.3], cell) == pytest.approx(np.array([1.1, 1.2, 1.3]) ** r)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("Lagrange", "pyramid", 2), "unknown family"),
        (("tensor", "triangle", 2), "unknown cell"),
        (("tensor", "pyramid", 0), "from 1 to 10"),
        (("tensor", "pyramid", 11), "from 1 to 10"),
        (("tensor", "pyramid", 2.5), "an integer"),
        (("tensor", "pyramid", 2, "legendre"), "unknown variant"),
        (("tensor", "pyramid", 2, "gll", False, np.complex128), "dtype"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        create_element(*arguments)


def test_elements_load_only_basix_and_numpy():
    code = "import sys, basix_pyramid as b; b.create_element('tensor', 'pyramid', 3)"
    code += "; print(*sys.modules)"
    assert not {"dolfinx", "mpi4py", "ufl", "scipy"} & set(run("python", "-c", code).stdout.split())


@pytest.mark.parametrize("degree", range(17))
def test_the_rule_on_the_tetrahedron_is_exact_positive_and_inside(degree):
    points, weights = make_quadrature("tetrahedron", degree)
    assert min(weights.min(), points.min(), 1 - points.sum(axis=1).max()) > 1e-10
    assert weights @ points[:, 0] ** degree == pytest.approx(
        1 / math.perm(degree + 3, 3), rel=1e-12
    )
