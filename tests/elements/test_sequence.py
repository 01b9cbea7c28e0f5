"""H(curl) and H(div) on each cell, against their definitions in monomials, and against Basix."""

import itertools
import math
from unittest import mock

import basix
import numpy as np
import pytest
from basix import CellType, ElementFamily
from helpers import CELLS, VECTOR_FAMILIES

import basix_pyramid
from basix_pyramid import InputError, create_element, make_quadrature
from basix_pyramid.elements import tabulate
from basix_pyramid.elements._calculus import Calculus
from basix_pyramid.elements._quadrature import rule_at_apexes, rule_for_poles
from basix_pyramid.elements._vector_spaces import enriched_hcurl, enriched_hdiv

PYRAMID, PRISM = CellType.pyramid, CellType.prism
OWN = [PYRAMID, PRISM]
DEGREES = range(1, 7)
IN_BASIX = {"N1curl": ElementFamily.N1E, "RT": ElementFamily.RT}


def basixs(family, cell, k):
    return basix.create_element(family, cell, k, basix.LagrangeVariant.legendre, discontinuous=True)


def fields(element, points):
    """The basis, as (functions, components, points)."""
    return element.tabulate(0, np.ascontiguousarray(points))[0].transpose(1, 2, 0)


def derivative(element, points, tabulate=lambda e, n, x: e.tabulate(n, x)):
    """The gradient, the curl or the divergence of the basis, whichever comes next."""
    D = tabulate(element, 1, points)[1:].transpose(2, 3, 0, 1)  # Function, component, axis, point.
    if element.value_size == 1:
        return D[:, 0]
    if element.map_type == basix.MapType.contravariantPiola:
        return np.trace(D, axis1=1, axis2=2)[:, None]
    return np.stack([D[:, 2, 1] - D[:, 1, 2], D[:, 0, 2] - D[:, 2, 0], D[:, 1, 0] - D[:, 0, 1]], 1)


def span(functions):
    _, sizes, rows = np.linalg.svd(functions.reshape(len(functions), -1), full_matrices=False)
    return rows[sizes > 1e-9 * sizes[0]]


def distance(functions, space):
    rows, basis = functions.reshape(len(functions), -1), span(space)
    return np.abs(rows - rows @ basis.T @ basis).max() / np.abs(rows).max()


def compute_spanning_set_condition(family, k):
    """Return the condition number of the fields from which the enriched space is constructed."""
    construct_space = {"N1curl": enriched_hcurl, "RT": enriched_hdiv}[family]
    with mock.patch.object(
        Calculus, "orthonormal", autospec=True, side_effect=Calculus.orthonormal
    ) as orthonormal:
        rank = len(construct_space(k))
    calculus, spanning_set = orthonormal.call_args.args
    singular_values = np.linalg.svdvals(calculus.coefficients(spanning_set))
    return singular_values[0] / singular_values[rank - 1]


def inside(cell, k):
    """More points than a polyset of degree k needs."""
    return make_quadrature(cell, 2 * k + 2)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "cell", "dimensions", "interior"),
    [
        ("N1curl", PYRAMID, [8, 29, 69, 134, 230, 363], [0, 1, 9, 30, 70, 135]),
        ("RT", PYRAMID, [5, 21, 54, 110, 195, 315], [0, 5, 21, 54, 110, 195]),
        ("N1curl", PRISM, [9, 36, 90, 180, 315, 504], [0, 2, 15, 48, 110, 210]),
        ("RT", PRISM, [5, 25, 69, 146, 265, 435], [0, 7, 30, 78, 160, 285]),
    ],
)
def test_dimensions(family, cell, dimensions, interior):
    elements = [create_element(family, cell, k) for k in DEGREES]
    assert [e.dim for e in elements] == dimensions
    assert [e.num_entity_dofs[3][0] for e in elements] == interior


@pytest.mark.parametrize("k", range(1, 5))
def test_the_pyramids_spaces_are_those_of_nigam_and_phillips(k):
    X = inside(PYRAMID, k)
    w = 1 - X[:, 2]
    s, t = X[:, :2].T / w
    ds, dt = np.array([1 / w, 0 * w, s / w]), np.array([0 * w, 1 / w, t / w])
    dw = np.array([0 * w, 0 * w, -(w**0)])

    def grad(a, b, c):
        return s**a * t**b * w**c * (a / s * ds + b / t * dt + c / w * dw)

    hcurl, hdiv = [], []
    for a, b, c in itertools.product(range(k + 1), repeat=3):
        if max(a, b) <= c:
            hcurl.append(grad(a, b, c))
        if a < c and b <= c:
            for (i, j), d in (((a, b), ds), ((b, a), dt)):
                hcurl.append(s**i * t**j * w ** (c + 1) * d)
                hdiv.append(np.cross(grad(i, j, c + 1), d, axis=0))
        if max(a, b) <= c < k:
            hdiv.append(s**a * t**b * w ** (c + 3) * np.cross(ds, dt, axis=0))
    for family, monomials in zip(VECTOR_FAMILIES, map(np.array, (hcurl, hdiv)), strict=True):
        element = create_element(family, PYRAMID, k)
        assert len(span(monomials)) == element.dim
        assert distance(monomials, fields(element, X)) < 1e-11


@pytest.mark.parametrize("k", DEGREES)
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("family", VECTOR_FAMILIES)
def test_traces_and_the_tetrahedrons_space(family, cell, k):
    element = create_element(family, cell, k)
    X = inside(cell, k)
    tetrahedron = basixs(IN_BASIX[family], CellType.tetrahedron, k)
    assert distance(fields(tetrahedron, X), fields(element, X)) < 1e-10

    for face, corners in enumerate(basix.topology(cell)[2]):
        shape = basix.cell.subentity_types(cell)[2][face]
        points, _ = basix.make_quadrature(shape, 2 * k + 2)
        origin, *ends = basix.geometry(cell)[corners[:3]]
        axes = ends - origin
        if family == "N1curl":
            frame, expected = axes, basixs(ElementFamily.N1E, shape, k)
        else:
            frame, expected = np.cross(*axes)[None], basixs(ElementFamily.P, shape, k - 1)
        traces = frame @ fields(element, origin + points @ axes)
        own = element.entity_closure_dofs[2][face]
        assert np.abs(np.delete(traces, own, axis=0)).max() < 1e-10 * np.abs(traces).max()
        assert len(own) == expected.dim
        assert distance(fields(expected, points), traces[own]) < 1e-10


@pytest.mark.parametrize("k", DEGREES)
@pytest.mark.parametrize("cell", CELLS)
def test_the_sequence_is_exact(cell, k):
    X = inside(cell, k)
    elements = [create_element(family, cell, k) for family in ("tensor", *VECTOR_FAMILIES)]
    last = fields(create_element("tensor", cell, k - 1), X) if k > 1 else np.ones((1, 1, len(X)))
    kernel = 1
    for element, following in zip(
        elements, [*(fields(e, X) for e in elements[1:]), last], strict=True
    ):
        image = derivative(element, X)
        assert distance(image, following) < 1e-10
        assert element.dim - len(span(image)) == kernel
        kernel = element.dim - kernel
    assert kernel == len(last)


class Polynomial:
    """A random polynomial with some components."""

    def __init__(self, degree, size):
        powers = itertools.product(range(degree + 1), repeat=3)
        self.powers = np.array([p for p in powers if sum(p) <= degree])
        self.weights = np.random.default_rng(0).normal(size=(size, len(self.powers)))

    def __call__(self, X, axis=None):
        if axis is None:
            return self.weights @ np.prod(X ** self.powers[:, None], axis=2)
        lowered = (self.powers - np.eye(3, dtype=int)[axis]).clip(0)
        return self.weights * self.powers[:, axis] @ np.prod(X ** lowered[:, None], axis=2)

    def grad(self, X):
        return np.vstack([self(X, axis) for axis in range(3)])

    def curl(self, X):
        return np.array([self(X, i)[j] - self(X, j)[i] for i, j in ((1, 2), (2, 0), (0, 1))])

    def div(self, X):
        return sum(self(X, i)[i] for i in range(3))[None]


def interpolant(element, function, table):
    dofs = element.interpolation_matrix @ function(element.points).ravel()
    return np.tensordot(dofs, table, 1)


@pytest.mark.parametrize("k", DEGREES)
@pytest.mark.parametrize("cell", CELLS)
def test_interpolation_commutes_with_the_derivatives(cell, k):
    """Each polynomial has one degree more than its space holds."""
    X = inside(cell, k)
    scalar = create_element("tensor", cell, k, "moments")
    hcurl, hdiv = (create_element(family, cell, k) for family in VECTOR_FAMILIES)
    p, u = Polynomial(k + 1, 1), Polynomial(k, 3)
    for element, function, expected in (
        (scalar, p, interpolant(hcurl, p.grad, fields(hcurl, X))),
        (hcurl, u, interpolant(hdiv, u.curl, fields(hdiv, X))),
        (hdiv, u, u.div(X)),
    ):
        assert np.abs(interpolant(element, function, fields(element, X)) - function(X)).max() > 1e-6
        assert (
            np.abs(interpolant(element, function, derivative(element, X)) - expected).max() < 1e-10
        )


@pytest.mark.parametrize("k", DEGREES)
@pytest.mark.parametrize("cell", OWN)
@pytest.mark.parametrize("family", VECTOR_FAMILIES)
def test_the_basis_turns_like_basixs_and_is_as_well_conditioned(family, cell, k):
    element = create_element(family, cell, k)
    for partner in (CellType.tetrahedron, CellType.hexahedron):
        for shape, expected in create_element(family, partner, k).entity_transformations().items():
            assert element.entity_transformations()[shape] == pytest.approx(expected, abs=1e-11)
    X, weights = make_quadrature(cell, 2 * k)
    basis = (fields(element, X) * np.sqrt(weights)).reshape(element.dim, -1)
    assert np.linalg.cond(basis / np.linalg.norm(basis, axis=1, keepdims=True)) ** 2 < 300


@pytest.mark.parametrize("family", VECTOR_FAMILIES)
@pytest.mark.parametrize("k", [1, 3, 6])
@pytest.mark.parametrize("depth", [0, 2**-46, 2**-33, 2**-17, 2**-16, 2**-12])
def test_values_and_exterior_derivatives_near_the_apex_are_those_along_the_axis(family, k, depth):
    element = create_element(family, PYRAMID, k)
    depths = np.polynomial.chebyshev.chebpts1(k + 1) * 0.45 + 0.55
    X, near = (np.outer(w, [0.5, 0.5, -1]) + np.eye(3)[2] for w in (depths, [depth]))
    extrapolation = np.polyval(np.polyfit(depths, np.eye(k + 1), k), depth)
    for found, along in (
        (tabulate(element, 0, near)[0, 0], fields(element, X)),
        (derivative(element, near, tabulate)[..., 0], derivative(element, X)),
    ):
        assert np.abs(found - along @ extrapolation).max() < 1e-8 * np.abs(along).max()


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("family", VECTOR_FAMILIES)
def test_twins_have_the_same_basis_and_ufl_has_the_right_map(family, cell):
    X = inside(cell, 2)
    expected = fields(create_element(family, cell, 3), X)
    broken = create_element(family, cell, 3, discontinuous=True)
    assert broken.num_entity_dofs[3] == [broken.dim]
    assert fields(broken, X) == pytest.approx(expected, abs=1e-11)
    single = create_element(family, cell, 3, dtype=np.float32)
    assert fields(single, X.astype(np.float32)) == pytest.approx(expected, abs=1e-2)
    wrapped = basix_pyramid.ufl.element(family, cell, 3)
    kinds = {"N1curl": ("HCurl", "CovariantPiola()"), "RT": ("HDiv", "ContravariantPiola()")}
    assert repr(wrapped.pullback) == kinds[family][1]
    assert wrapped.sobolev_space.name == kinds[family][0] or cell not in OWN


def test_the_rules_are_exact_for_poles_at_the_apex():
    X, weights = rule_for_poles(4)
    w = 1 - X[:, 2]
    for a, b, c in itertools.product(range(5), range(5), range(-2, 5)):
        found = weights @ ((X[:, 0] / w) ** a * (X[:, 1] / w) ** b * w**c)
        assert found == pytest.approx(1 / math.prod([a + 1, b + 1, c + 3]), rel=1e-13)
    for corners in [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2)]:
        points, weights = rule_at_apexes(4, corners)
        barycentric = np.array([1 - points.sum(axis=1), *points.T])
        for corner, a, c in itertools.product(corners, range(5), range(-1, 5)):
            w = 1 - barycentric[corner]
            found = weights @ ((barycentric[corner - 1] / w) ** a * w**c)
            tolerance = 1e-13 if len(corners) == 1 else 1e-11
            assert found == pytest.approx(1 / ((a + 1) * (c + 2)), rel=tolerance)


def test_bad_arguments():
    with pytest.raises(InputError, match="from 1 to 6, not 7"):
        create_element("RT", PYRAMID, 7)
    with pytest.raises(InputError, match="from 1 to 6, not 0"):
        create_element("N1curl", PRISM, 0)
    with pytest.raises(InputError, match=r"have the shape \(3,\)"):
        basix_pyramid.ufl.element("RT", PYRAMID, 1, shape=(2,))


@pytest.mark.parametrize(
    ("k", "dimensions"), [(1, (8, 5)), (2, (31, 23)), (3, (75, 63)), (4, (146, 130))]
)
def test_the_enriched_pyramids_add_bubbles_and_keep_the_sequence_exact(k, dimensions):
    X = inside(PYRAMID, k)
    hcurl, hdiv = (create_element(family, PYRAMID, k, "enriched") for family in VECTOR_FAMILIES)
    assert (hcurl.dim, hdiv.dim) == dimensions
    for family, element in zip(VECTOR_FAMILIES, (hcurl, hdiv), strict=True):
        plain = create_element(family, PYRAMID, k)
        assert element.num_entity_dofs[:3] == plain.num_entity_dofs[:3]
        # Orthonormalising a spanning set amplifies its rounding errors by its condition number,
        # and the errors of the `dim` basis functions add up independently.
        rounding_error = math.sqrt(element.dim) * np.finfo(float).eps
        bound = rounding_error * compute_spanning_set_condition(family, k)
        assert distance(fields(plain, X), fields(element, X)) < bound
    gradients = derivative(create_element("tensor", PYRAMID, k), X)
    curls, divergences = derivative(hcurl, X), derivative(hdiv, X)
    assert distance(gradients, fields(hcurl, X)) < 1e-10 > distance(curls, fields(hdiv, X))
    assert len(span(gradients)) + len(span(curls)) == hcurl.dim
    assert len(span(curls)) + len(span(divergences)) == hdiv.dim
