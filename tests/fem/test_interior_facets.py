"""Integrals over interior facets, against exact solutions and against plain DOLFINx."""

import itertools

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from helpers import CELLS, COMM, LU, cube, curved, from_arrays, integral, scrambled
from petsc4py import PETSc
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import basix_pyramid
from basix_pyramid import InputError, UnsupportedError, fem, mesh
from basix_pyramid.elements._cells import cyclic
from basix_pyramid.fem.petsc import LinearProblem


def interior_penalty(V, exact):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n, h = ufl.FacetNormal(V.mesh), ufl.CellDiameter(V.mesh)
    penalty = 20 * (V.element.degree + 1) ** 2
    a = inner(grad(u), grad(v)) * dx
    a += (penalty / avg(h) * dot(jump(u, n), jump(v, n))) * dS
    a -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    a += (penalty / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    L = -div(grad(exact)) * v * dx + (penalty / h * v - dot(grad(v), n)) * exact * ds
    return a, L


def error_of(V, exact):
    problem = LinearProblem(
        *interior_penalty(V, exact), petsc_options_prefix="ip_", petsc_options=LU
    )
    return integral((problem.solve() - exact) ** 2 * dx, V.mesh) ** 0.5


def polynomial(msh, degree):
    x = ufl.SpatialCoordinate(msh)
    return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree + x[1] ** degree


def all_pairs():
    """Two cells for each face of each type, with each face of each type, in each orientation.

    The second is an affine image of its reference cell. The pairs lie in a lattice, apart.
    """
    tables, points = {cell: [] for cell in CELLS}, []
    faces = [(c, f, cyclic(v)) for c in CELLS for f, v in enumerate(basix.topology(c)[2])]
    for (a, fa, va), (b, fb, vb) in itertools.combinations_with_replacement(faces, 2):
        for turn, step in itertools.product(range(len(va)), (1, -1)) if len(va) == len(vb) else ():
            onto = [va[(turn + step * i) % len(va)] for i in range(len(va))]
            xa, xb = basix.geometry(a), basix.geometry(b)
            na, nb = (basix.cell.facet_outward_normals(c)[f] for c, f in ((a, fa), (b, fb)))
            source = [*(xb[vb[1:3]] - xb[vb[0]]), -nb]
            target = [*(xa[onto[1:3]] - xa[onto[0]]), na]
            image = xa[onto[0]] + (xb - xb[vb[0]]) @ np.linalg.solve(source, target)
            own = [v for v in range(len(xb)) if v not in vb]
            start = sum(map(len, points))
            numbers = np.empty(len(xb), int)
            numbers[vb] = onto
            numbers[own] = len(xa) + np.arange(len(own))
            tables[a].append(start + np.arange(len(xa)))
            tables[b].append(start + numbers)
            place = np.array(np.unravel_index(len(points), (12, 12, 12)))
            points.append((np.vstack([xa, image[own]]) + 6 * place) / 72)
    x = np.vstack(points)
    numbers = np.random.default_rng(0).permutation(len(x))
    return {c: numbers[np.array(t)] for c, t in tables.items()}, x[np.argsort(numbers)]


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.filterwarnings("ignore:.*(parts|pieces|bodies)")
def test_interior_penalty_reproduces_a_polynomial_across_all_pairs_in_all_orientations():
    msh = from_arrays(*all_pairs())
    V = fem.functionspace(msh, ("DG", 2))
    volume = integral(1 * dx(msh), msh)
    assert error_of(V, polynomial(msh, 2)) < 1e-11 * volume**0.5


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("ghosts", [False, True])
@pytest.mark.parametrize(
    "element",
    [("DG", 1), ("DG", 3), basix_pyramid.ufl.element("serendipity", "pyramid", 2, "gll", True)],
    ids=["1", "3", "serendipity"],
)
def test_interior_penalty_reproduces_polynomials_on_four_cell_types(element, ghosts):
    msh = from_arrays(*cube(4, seed=3), ghosts=ghosts)
    assert bool(COMM.allreduce(msh.topology.index_map(3).num_ghosts)) == (ghosts and COMM.size > 1)
    V = fem.functionspace(msh, element)
    assert error_of(V, polynomial(msh, V.element.degree)) < 1e-10


@pytest.mark.slow
def test_interior_penalty_converges_at_the_optimal_rate_on_distorted_cells():
    degree, sizes, errors = 2, (6, 10), []
    for n in sizes:
        msh = mesh.create_hybrid_cube(COMM, n, prisms=True, distortion=0.15).mesh
        x = ufl.SpatialCoordinate(msh)
        exact = ufl.sin(2 * x[0] + 0.3) * ufl.cos(3 * x[1]) * ufl.exp(x[2])
        errors.append(error_of(fem.functionspace(msh, ("DG", degree)), exact))
    assert np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0]) > degree + 0.85


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("ghosts", [False, True])
def test_the_divergence_theorem_holds_cell_by_cell_on_curved_cells_that_move(ghosts):
    msh = from_arrays(*curved(*cube(2, 0.1), 2, lambda x: x), ghosts=ghosts)
    w = fem.Function(fem.functionspace(msh, ("DG", 1, (3,))))
    w.x.array[:] = np.random.default_rng(COMM.rank).random(w.x.array.size)
    w.x.scatter_forward()
    q, n = ufl.TestFunction(fem.functionspace(msh, ("DG", 0))), ufl.FacetNormal(msh)
    rule = {"degree": 14}
    balance = fem.form(
        q * div(w) * dx(**rule) - jump(q * w, n) * dS(**rule) - q * dot(w, n) * ds(**rule)
    )
    for _ in range(2):
        b = fem.assemble_vector(balance)
        b.scatter_reverse(basix_pyramid.la.InsertMode.add)
        assert basix_pyramid.la.norm(b) < 1e-11
        msh.geometry.x[:] += 0.04 * np.sin(3 * np.roll(msh.geometry.x, 1, axis=1))


@pytest.mark.parallel(2)
def test_negated_basis_functions_do_not_jump():
    msh = from_arrays(*cube(2, seed=1))
    V = fem.functionspace(msh, ("serendipity", 5))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.x.array[:] = np.random.default_rng(COMM.rank).random(f.x.array.size)
    f.x.scatter_forward()
    A = fem.petsc.assemble_matrix(fem.form(jump(u) * avg(v) * dS + avg(u) * jump(v) * dS))
    A.assemble()
    assert A.norm() < 1e-12
    assert integral(jump(f) ** 2 * dS, msh) < 1e-24
    b = fem.petsc.assemble_vector(fem.form(f("+") * v("-") * dS))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    assert b.dot(f.x.petsc_vec) == pytest.approx(integral(avg(f) ** 2 * dS, msh), rel=1e-12)


def plain_box(cell, distortion, ghost_mode=mesh.GhostMode.shared_facet):
    msh = mesh.create_unit_cube(COMM, 3, 2, 2, mesh.CellType[cell], ghost_mode=ghost_mode)
    x = msh.geometry.x
    x += distortion * np.sin(7 * np.roll(x, 1, axis=1) + 5 * x)
    return msh


def numbers_of(package, msh, one_sided):
    """Values that do not depend on how the DOFs are numbered, of many kinds of dS form."""
    p = package.fem
    x, n, h = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    V, Q = p.functionspace(msh, ("DG", 1, (3,))), p.functionspace(msh, ("Lagrange", 2))
    w, c, k = p.Function(V), p.Function(Q), p.Function(p.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: 1 + x[0] + np.sin(9 * x[1] + 4 * x[2]) ** 2)
    c.interpolate(lambda x: np.cos(x[0] + 2 * x[1] * x[2]))
    w.interpolate(p.Expression(k * ufl.as_vector([x[1], x[2], c]), V.element.interpolation_points))
    u, v, r, s = (
        *(f(V) for f in (ufl.TrialFunction, ufl.TestFunction)),
        *(f(Q) for f in (ufl.TrialFunction, ufl.TestFunction)),
    )
    beta = p.Constant(msh, (1.0, 0.3, -0.2))
    upwind = ufl.conditional(dot(beta, n("+")) > 0, u("+"), u("-"))
    forms = [
        (dot(jump(u), jump(v)) / avg(h) - dot(avg(k * grad(u)) * n("+"), jump(v))) * dS,
        dot(beta, n("+")) * dot(upwind, jump(v)) * dS,
        jump(r.dx(0, 1)) * jump(s.dx(2)) * dS(degree=2) + ufl.exp(c * x[0]) * avg(r) * avg(s) * dS,
        jump(u, n) * avg(s) * dS,
        ufl.derivative(dot(jump(w), jump(w)) * dot(jump(w), jump(v)) * dS, w),
    ]
    if one_sided:
        forms.append(k("-") * u("+")[0] * v("-")[1] * dS)
    values = []
    for a in forms:
        test, trial = (w if z.ufl_shape else c for z in a.arguments())
        A = p.petsc.assemble_matrix(p.form(a))
        A.assemble()
        y = A.createVecLeft()
        A.mult(trial.x.petsc_vec, y)
        values += [A.norm(), y.norm(), y.dot(test.x.petsc_vec)]
    b = p.petsc.assemble_vector(p.form(ufl.action(forms[0], w)))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    scalar = COMM.allreduce(p.assemble_scalar(p.form(avg(h) * jump(k * grad(c), n) ** 2 * dS)))
    return [scalar, b.norm(), b.dot(w.x.petsc_vec), *values]


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize(("cell", "distortion"), [("tetrahedron", 0.04), ("hexahedron", 0.04)])
def test_forms_agree_with_dolfinx(cell, distortion):
    msh = plain_box(cell, distortion)
    expected = numbers_of(dolfinx, msh, True)
    np.testing.assert_allclose(numbers_of(basix_pyramid, msh, True), expected, 1e-12, 1e-13)
    without_ghosts = numbers_of(basix_pyramid, plain_box(cell, distortion, mesh.GhostMode.none), 0)
    # The flux of the first form changes its sign twice with the sides, and so not at all.
    np.testing.assert_allclose(without_ghosts, expected[: len(without_ghosts)], 1e-12, 1e-13)


@pytest.mark.parallel(2)
def test_sizes_of_tetrahedra_agree_with_dolfinx():
    msh = plain_box("tetrahedron", 0.04)
    for size in (ufl.Circumradius, ufl.CellVolume, ufl.FacetArea, ufl.MinCellEdgeLength):
        form = (size(msh)("+") + 2 * size(msh)("-") ** 2) * dS + size(msh) * ds
        expected = COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))
        assert integral(form, msh) == pytest.approx(expected, rel=1e-12)
    with pytest.raises(UnsupportedError, match="use CellDiameter"):
        fem.form(ufl.Circumradius(from_arrays(*cube())) * dx)


def continuous_penalty(V, measure=dS):
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    return inner(grad(u), grad(v)) * dx + jump(grad(u), n) * jump(grad(v), n) * measure


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("kind", ["one", "mpi", "nest", "mixed"])
def test_conditions_are_lifted_in_every_kind_of_system(kind):
    msh = from_arrays(*cube(4, seed=2))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    V, Q = fem.functionspace(msh, ("P", 2)), fem.functionspace(msh, ("DG", 1))
    exact = x[0] ** 2 - x[1] * x[2] - x[2] ** 2
    g = fem.Function(V)
    g.interpolate(exact)
    boundary = mesh.exterior_facet_indices(msh.topology)
    options = {"petsc_options_prefix": "cip_", "petsc_options": LU}
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, boundary))]
    if kind == "one":
        zero = ufl.ZeroBaseForm((ufl.TestFunction(V),))
        found = LinearProblem(continuous_penalty(V), zero, bcs=bcs, **options).solve()
    else:
        W = ufl.MixedFunctionSpace(V, Q)
        if kind == "mixed":
            W = fem.functionspace(msh, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
            dofs = fem.locate_dofs_topological((W.sub(0), V), 2, boundary)
            bcs = [fem.dirichletbc(g, dofs, W.sub(0))]
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = (inner(grad(u), grad(v)) + p * q - u.dx(0) * q) * dx + jump(p) * jump(q) * dS
        a += (jump(grad(u), n) + jump(p, n)[0]) * jump(grad(v), n) * dS
        L = fem.Constant(msh, 0.0) * (v + q) * dx
        if kind == "mixed":
            found, slope = LinearProblem(a, L, bcs=bcs, **options).solve().split()
        else:
            blocks = ufl.extract_blocks(a), ufl.extract_blocks(L)
            found, slope = LinearProblem(*blocks, bcs=bcs, kind=kind, **options).solve()
        assert integral((slope - 2 * x[0]) ** 2 * dx, msh) < 1e-20
    assert integral((found - exact) ** 2 * dx, msh) < 1e-20


@pytest.mark.parallel(2)
def test_dolfinx_own_matrices_hold_the_same():
    msh = from_arrays(*cube(2))
    V = fem.functionspace(msh, ("DG", 1, (2,)))
    a = fem.form(dot(jump(ufl.TrialFunction(V)), 2 * ufl.TestFunction(V)("+")) * dS)
    A, B = fem.assemble_matrix(a), fem.petsc.assemble_matrix(a)
    A.scatter_reverse()
    B.assemble()
    assert A.squared_norm() == pytest.approx(B.norm() ** 2, rel=1e-12)


@pytest.mark.parallel(2)
def test_a_matrix_without_room_for_the_neighbours_is_refused():
    V = fem.functionspace(from_arrays(*cube(2)), ("DG", 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = fem.create_matrix(fem.form(u * v * dx))
    with pytest.raises(InputError if COMM.size > 1 else RuntimeError):
        fem.assemble_matrix(A, fem.form(jump(u) * jump(v) * dS))


@pytest.mark.parallel(2)
@pytest.mark.parametrize("ghosts", [False, True])
def test_tags_select_faces(ghosts):
    msh = from_arrays(*cube(4), ghosts=ghosts)
    middle = mesh.locate_entities(msh, 2, lambda x: np.isclose(x[0], 0.5))
    top = mesh.locate_entities(msh, 2, lambda x: np.isclose(x[2], 1))
    values = np.repeat([1, 2], [len(middle), len(top)])
    tagged = ufl.Measure("dS", msh, subdomain_data=mesh.meshtags(msh, 2, [*middle, *top], values))
    assert integral(ufl.SpatialCoordinate(msh)[1] * tagged(1), msh) == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="leaves out the exterior"):
        assert integral(1 * tagged(2), msh) == 0


@pytest.mark.parallel(2)
def test_lists_of_entities_choose_the_sides():
    msh = from_arrays(*cube(4), ghosts=True)
    middle = mesh.locate_entities(msh, 2, lambda x: np.isclose(x[0], 0.5))
    rows = fem.compute_integration_domains(fem.IntegralType.interior_facet, msh.topology, middle)
    rows = rows.reshape(-1, 4)
    backwards = mesh.compute_midpoints(msh, 3, rows[:, 0])[:, 0] > 0.5
    rows[backwards] = rows[backwards][:, [2, 3, 0, 1]]
    n = ufl.FacetNormal(msh)
    assert integral(n("+")[0] * dS(7, subdomain_data=[(7, rows)]), msh) == pytest.approx(1)
    assert integral(n[0] * ds(7, subdomain_data=[(7, rows[:, 2:])]), msh) == pytest.approx(-1)
    left = mesh.locate_entities(msh, 3, lambda x: x[0] < 0.51)
    cells = fem.compute_integration_domains(fem.IntegralType.cell, msh.topology, left)
    form = 1 * dx(1, domain=msh, subdomain_data=[(1, cells)]) + 2 * dx(1, domain=msh)
    assert integral(form, msh) == pytest.approx(1.5)
    for bad in ([0, 0, 0, 0], [0, 9, 1, 0], [0, 0, 1], [0.5] * 4, [10**6, 0, 0, 0]):
        with pytest.raises(InputError):
            fem.form(n("+")[0] * dS(7, subdomain_data=[(7, bad if COMM.rank == 0 else [])]))


def test_a_missing_or_misplaced_restriction_is_an_error():
    msh = from_arrays(*scrambled(*cube(), 0), MPI.COMM_SELF)
    u = fem.Function(fem.functionspace(msh, ("DG", 1)))
    with pytest.raises(InputError, match="must be restricted"):
        fem.form(u * dS)
    for make in (lambda: fem.form(u("+") * ds), lambda: fem.Expression(avg(u))):
        with pytest.raises(InputError, match="only in a dS integral"):
            make()


@pytest.mark.slow
def test_derivatives_of_the_normal():
    def values(package, msh):
        n, x = ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh)
        slope = dot(grad(dot(n, x)), x) + div(n)
        forms = package.fem.form([slope * ds(degree=6), avg(slope**2) * dS(degree=6)])
        return [package.fem.assemble_scalar(form) for form in forms]

    msh = plain_box("hexahedron", 0.04)
    np.testing.assert_allclose(values(basix_pyramid, msh), values(dolfinx, msh), rtol=1e-10)

    # The top of this body is z = 1 + x² / 5, and div n is its curvature.
    msh = from_arrays(*curved(*cube(2), 2, lambda x: x + np.outer(x[:, 0] ** 2 / 5, [0, 0, 1])))
    n = ufl.FacetNormal(msh)
    top = ufl.conditional(n[2] > 0.5, div(n), 0) * ds(degree=12)
    assert integral(top, msh) == pytest.approx(-np.arctan(0.4), rel=1e-9)


@pytest.mark.parallel(2)
def test_ranks_may_order_the_terms_of_a_sum_differently():
    msh = from_arrays(*cube(2))
    f, g = (fem.Function(fem.functionspace(msh, ("DG", 0))) for _ in range(2))
    f.x.array[:], g.x.array[:] = 1, 10
    terms = [f("-"), 2 * g("-")]
    step = 1 if COMM.rank else -1
    total = ufl.dot(ufl.as_vector(terms[::step]), fem.Constant(msh, (1.0, 1.0)))
    assert integral(total * dS, msh) == pytest.approx(21 * integral(1 * dS(msh), msh))
