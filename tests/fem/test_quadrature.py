"""The default quadrature rules."""

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from helpers import CELLS, COMM, FOUR_TYPES, curved, from_arrays, integral, noise, read

from basix_pyramid import fem, mesh, poisson
from basix_pyramid.fem._quadrature.degree import default_degree
from basix_pyramid.mesh._internal import blocks_of

pytestmark = pytest.mark.parallel(2, 3)


def test_default_quadrature_degree_is_exact_for_polynomials_and_bounded_otherwise():
    msh = read(FOUR_TYPES).mesh
    V = fem.functionspace(msh, ("P", 2, (3,)))
    u, v, w = fem.Function(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    energy = ufl.ln(ufl.det(ufl.Identity(3) + ufl.grad(u))) ** 2 * ufl.dx
    hessian = ufl.algorithms.expand_derivatives(ufl.derivative(ufl.derivative(energy, u, v), u, w))
    for block in blocks_of(msh)[1:]:
        assert default_degree(ufl.inner(ufl.grad(w), ufl.grad(v)), block, False, True) == 4
        assert default_degree(hessian.integrals()[0].integrand(), block, False, True) == 15


def zigzag(module, msh):
    u = module.Function(module.functionspace(msh, ("P", 1)))
    u.interpolate(lambda x: (-1.0) ** (4 * x[0]).round())
    return u


KINKS = {
    "abs": lambda u, x: abs(u),
    "max": lambda u, x: ufl.max_value(u, 0),
    "min": lambda u, x: ufl.min_value(u, x[1]),
    "sign": lambda u, x: ufl.sign(u - 0.3),
    "ball": lambda u, x: ufl.conditional(ufl.dot(x, x) < 0.04, 1.0, 0.0),
    "atan2": lambda u, x: ufl.atan2(u, 1 + x[1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_kinks_and_jumps_get_dolfinxs_rules(cell):
    msh = mesh.create_unit_cube(COMM, 4, 4, 4, dolfinx.mesh.to_type(cell))
    x = ufl.SpatialCoordinate(msh)
    for name, kink in KINKS.items():
        values = []
        for module in (dolfinx.fem, fem):
            f = kink(zigzag(module, msh), x)
            form = module.form(f * ufl.dx + f * ufl.ds)
            values.append(COMM.allreduce(module.assemble_scalar(form)))
        assert values[1] == pytest.approx(values[0], rel=1e-12), name


def test_a_kink_inside_each_cell_of_a_hybrid_mesh_is_seen():
    data = mesh.create_hybrid_cube(COMM, 4, prisms=True)
    dx = ufl.Measure("dx", subdomain_data=data.cell_tags)
    kink = abs(zigzag(fem, data.mesh))
    # The integrals are 0.25. Two points a cell give 0.289, and DOLFINx takes three.
    assert integral(kink * dx(7), data.mesh) == pytest.approx(5 / 18 * 0.6**0.5)
    assert integral(kink * dx(8), data.mesh) == pytest.approx(0.25, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: cell.name)
@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_the_volume_of_a_curved_cell_is_exact(cell, order):
    corners = basix.geometry(cell)
    rng = np.random.default_rng(order)
    straight = {cell: np.arange(len(corners))[None]}
    msh = from_arrays(
        *curved(straight, corners, order, lambda x: x + rng.uniform(-1, 1, x.shape) / order**4 / 4)
    )
    exact = integral(1 * ufl.dx(msh, degree=3 * order + 4), msh)
    assert integral(1 * ufl.dx(msh), msh) == pytest.approx(exact, rel=1e-13)


def test_a_straight_mesh_of_degree_2_can_be_bent():
    element = basix.ufl.element("P", "hexahedron", 2, shape=(3,))
    mine = slice(None if COMM.rank == 0 else 0)
    points = element.basix_element.points
    msh = mesh.create_mesh(COMM, np.arange(27)[None][mine], element, points[mine])
    volume = fem.form(1 * ufl.dx(msh))
    x = msh.geometry.x
    x[:, 2] *= 1 + 4 * x[:, 0] * (1 - x[:, 0])
    assert COMM.allreduce(len(x)) == 27
    assert COMM.allreduce(fem.assemble_scalar(volume)) == pytest.approx(5 / 3, rel=1e-13)


def one_pyramid():
    cell = basix.CellType.pyramid
    return from_arrays({cell: np.arange(5)[None]}, basix.geometry(cell))


def test_a_gradient_on_the_triangles_of_a_pyramid_is_exact_on_both_routes():
    msh = one_pyramid()
    u, zero = (fem.Function(fem.functionspace(msh, (name, 1))) for name in ("P", "RT"))
    u.interpolate(lambda x: x[0] * x[1])  # So u = xy / (1 - z).
    n = ufl.FacetNormal(msh)
    f = ufl.dot(ufl.grad(u), n) ** 2
    # With s and t across and up a side, du/dn is s on an upright one, and s √2 on a slanting one.
    exact = 1 / 9 + 2 / 6 + 2 * 2**0.5 / 3
    for integrand in (f, f + ufl.dot(zero, n)):
        assert integral(integrand * ufl.ds, msh) == pytest.approx(exact, rel=1e-13)


@pytest.mark.parametrize("degree", [1, 3])
def test_so_is_its_jump(degree):
    msh = mesh.create_hybrid_cube(COMM, 2, prisms=True).mesh
    w = noise(fem.functionspace(msh, ("P", degree)))
    f = ufl.jump(ufl.grad(w), ufl.FacetNormal(msh)) ** 2
    finer = integral(f * ufl.dS(degree=30), msh)
    assert integral(f * ufl.dS, msh) == pytest.approx(finer, rel=1e-12)


def test_a_pole_that_cannot_be_integrated_gets_a_warning_and_no_other_does():
    G = ufl.grad(noise(fem.functionspace(one_pyramid(), ("N1curl", 1))))
    square = ufl.inner(G, G)
    assert fem.form(square * ufl.dx)
    for form in (square**2 * ufl.dx, square * ufl.ds):
        with pytest.warns(UserWarning, match="diverges"):
            fem.form(form)


def test_poissons_source_may_have_a_pole():
    msh = one_pyramid()
    G = ufl.grad(noise(fem.functionspace(msh, ("N1curl", 1))))
    f = ufl.inner(G, G)
    solution = poisson.solve(msh, degree=2, source=f, reaction=1, neumann=0, rtol=1e-12)
    assert solution.integral == pytest.approx(integral(f * ufl.dx(degree=20), msh), rel=1e-10)
