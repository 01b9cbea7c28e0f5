"""The spaces of H(curl) and H(div) work wherever other spaces do."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, LU, VECTOR_FAMILIES, bend, cube, curved, from_arrays, integral, noise
from ufl import curl, div, dot, dS, ds, dx, grad, inner

import basix_pyramid
from basix_pyramid import InputError, UnsupportedError, fem, io, mesh, plot
from basix_pyramid.fem._compiler.lowering import in_reference_terms
from basix_pyramid.fem._compiler.terminals import expand, leaves
from basix_pyramid.fem.petsc import LinearProblem, NonlinearProblem

POINTS = 0.1 + 0.8 * np.random.default_rng(0).random((40, 3))
DERIVATIVES = {"N1curl": curl, "RT": div}
OPTIONS = {"petsc_options_prefix": "vectors_", "petsc_options": LU}
each_family = pytest.mark.parametrize("family", VECTOR_FAMILIES)
not_affine = pytest.mark.filterwarnings("ignore:.*not affine")


@pytest.fixture(scope="module")
def msh():
    return from_arrays(*cube(2))


def polynomial(x, degree):
    return [
        (1 + x[1] - x[0]) ** degree,
        (x[2] + 2 * x[1]) ** degree - 3,
        (x[0] - x[2] + 2) ** degree,
    ]


def on_boundary(V, msh):
    return fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))


def test_all_of_dolfinxs_names_are_known(msh):
    names = {
        "N1curl": ["N1E", "Nedelec 1st kind H(curl)", "NCE", "RTCE"],
        "RT": ["Raviart-Thomas", "N1F", "N1div", "Nedelec 1st kind H(div)", "NCF", "RTCF"],
    }
    for family, others in names.items():
        own = fem.functionspace(msh, (family, 2)).element
        given = [own, (family, 2, (3,)), basix_pyramid.ufl.element(family, "prism", 2)]
        for name in others:
            given += [(name, 2), basix.ufl.element(name, msh.basix_cell(), 2)]
            given.append(basix_pyramid.ufl.element(name, "pyramid", 2))
        assert all(fem.functionspace(msh, element).element == own for element in given)
    other = basix.ufl.element("RT", "tetrahedron", 2, basix.LagrangeVariant.equispaced)
    with pytest.warns(UserWarning, match="equispaced is replaced by legendre"):
        fem.functionspace(msh, other)


@each_family
@pytest.mark.parametrize("k", range(1, 7))
def test_polynomials_are_interpolated_and_found_at_points_and_vertices(msh, family, k):
    V = fem.functionspace(msh, (family, k))
    exact = ufl.as_vector(polynomial(ufl.SpatialCoordinate(msh), k - 1)) + 0 * fem.Function(V)
    u, w = fem.Function(V), fem.Function(V)
    u.interpolate(lambda x: np.array(polynomial(x, k - 1)))
    w.interpolate(exact)
    assert u.x.array == pytest.approx(w.x.array, abs=1e-11)
    points = np.vstack([POINTS, cube(2)[1]])
    values = np.array(polynomial(points.T, k - 1)).T
    assert fem.evaluate(u, points) == pytest.approx(values, abs=1e-11 * values.max())


@each_family
def test_at_an_apex_there_is_a_limit_along_the_axis(family):
    x = np.array([[0, 0, 0], [2, 0, 0], [0.5, 1, 0], [2.4, 1.3, 0.1], [0.3, 0.4, 1.5]])
    with pytest.warns(UserWarning, match="not affine"):
        V = fem.functionspace(from_arrays({basix.CellType.pyramid: [range(5)]}, x), (family, 3))
    u = noise(V)
    depths = np.linspace(0.1, 0.9, 4)
    for e in (u, DERIVATIVES[family](u)):
        along = fem.evaluate(e, x[4] + np.outer(depths, x[:4].mean(axis=0) - x[4]))
        limit = np.polyfit(depths, along, 3)[-1]
        assert fem.evaluate(e, x[4])[0] == pytest.approx(limit, abs=1e-10 * np.abs(along).max())


@not_affine
@each_family
def test_a_curl_or_a_divergence_is_found_and_is_what_the_gradient_gives(family):
    msh = from_arrays(*curved(*cube(2), 2, bend))
    parts = [basix.ufl.element("P", "hexahedron", 1), basix.ufl.element(family, "hexahedron", 2)]
    w = noise(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    for u in (ufl.split(w)[1], w.sub(1)):
        G = fem.evaluate(grad(u), POINTS)
        by_hand = {curl: (G - G.transpose(0, 2, 1))[:, [2, 0, 1], [1, 2, 0]], div: G.trace(0, 1, 2)}
        for d, expected in by_hand.items():
            assert fem.evaluate(d(u), POINTS) == pytest.approx(expected, abs=1e-11 * G.max())
            has_gradients = leaves(in_reference_terms(expand(d(u))), ufl.classes.ReferenceGrad)
            assert bool(has_gradients) == (d is not DERIVATIVES[family])
        assert fem.evaluate(u[0].dx(1) + u[1].dx(0), POINTS) == pytest.approx(
            G[:, 0, 1] + G[:, 1, 0]
        )
        assert fem.evaluate(u[0].dx(1) - u[1].dx(0), POINTS) == pytest.approx(
            G[:, 0, 1] - G[:, 1, 0]
        )


@pytest.mark.parallel(2)
@not_affine
def test_the_theorems_of_gauss_and_stokes_hold_on_curved_cells():
    msh = from_arrays(*curved(*cube(2, 0.1), 2, bend))
    p, E, F, B = (
        noise(fem.functionspace(msh, (family, 3))) for family in ("P", "N1curl", "N1curl", "RT")
    )
    n = ufl.FacetNormal(msh)
    for inside, outside in [
        (div(B) * p + dot(B, grad(p)), p * dot(B, n)),
        (dot(curl(E), F) - dot(E, curl(F)), dot(ufl.cross(E, F), n)),
    ]:
        assert integral(inside * dx, msh) == pytest.approx(integral(outside * ds, msh), rel=1e-11)


@pytest.mark.parallel(2)
@each_family
@pytest.mark.parametrize("k", [2, 5])
def test_a_problem_with_dirichlet_data_has_its_polynomial_solution(msh, family, k):
    V, d = fem.functionspace(msh, (family, k)), DERIVATIVES[family]
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    exact = ufl.as_vector(polynomial(ufl.SpatialCoordinate(msh), k - 1))
    g.interpolate(exact)
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    wall = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0], 0))
    assert np.array_equal(dofs, fem.locate_dofs_topological(V, 2, wall))
    f = exact + (curl(curl(exact)) if family == "N1curl" else -grad(div(exact)))
    bcs = [fem.dirichletbc(g, on_boundary(V, msh))]
    a = (inner(d(u), d(v)) + inner(u, v)) * dx
    found = LinearProblem(a, inner(f, v) * dx, bcs=bcs, **OPTIONS).solve()
    assert found.x.array == pytest.approx(g.x.array, abs=1e-10 * g.x.petsc_vec.norm())


@pytest.mark.parallel(2)
@each_family
@pytest.mark.parametrize("degree", [1, 3])
def test_a_marker_of_the_boundary_takes_nothing_that_only_ends_there(msh, family, degree):
    V = fem.functionspace(msh, (family, degree))
    found = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x - 0.5), 0.5).any(axis=0))
    assert np.array_equal(found, on_boundary(V, msh))


def test_a_marker_that_holds_at_vertices_alone_is_warned_of(msh):
    for element in (("RT", 1), ("serendipity", 4)):
        with pytest.warns(UserWarning, match="not at their midpoints"):
            fem.locate_dofs_geometrical(
                fem.functionspace(msh, element),
                lambda x: np.isclose(np.sin(2 * np.pi * x), 0).all(axis=0),
            )


@pytest.mark.parallel(2)
def test_a_constant_condition_follows_its_value_and_the_nodes():
    msh = from_arrays(*cube(2))
    parts = [basix.ufl.element(name, "hexahedron", 2) for name in ("N1curl", "P", "RT")]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    for V, rows in ((W, slice(7)), (W.sub(0), slice(3)), (W.sub(2), slice(4, 7))):
        value = fem.Constant(msh, np.zeros(7)[rows])
        dofs = on_boundary(V, msh)
        bc = fem.dirichletbc(value, dofs, V)
        value.value[:] = np.arange(1, 8)[rows]
        msh.geometry.x[:] = msh.geometry.x @ [[1, 0.2, 0], [0, 2, 0], [0.1, 0, 1]]
        found, expected = fem.Function(W), fem.Function(W)
        expected.interpolate(lambda x: np.outer(np.arange(1, 8), x[0] ** 0))
        bc.set(found.x.array)
        assert found.x.array[dofs] == pytest.approx(expected.x.array[dofs], abs=1e-12)
        assert not np.delete(found.x.array, dofs).any()


@pytest.mark.parallel(2, 3)
@not_affine
def test_matrices_vectors_and_functionals_of_a_mixed_space_agree():
    msh = from_arrays(*cube(2, 0.1))
    names = [("serendipity", 5), ("N1curl", 3), ("DG", 1, (2, 2), True), ("RT", 2)]
    W = fem.functionspace(
        msh, basix.ufl.mixed_element([fem.functionspace(msh, e).element for e in names])
    )
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)

    def form(u, v):
        (p, E, S, B), (q, F, T, C) = ufl.split(u), ufl.split(v)
        inside = (
            dot(curl(E), C) + x[0] * div(B) * q + dot(grad(p), F) + S[0, 1] * T[1, 0] + dot(B, C)
        )
        between = dot(ufl.jump(E), ufl.avg(C)) + p("-") * div(C)("+") + B[0]("-") * T[0, 1]("+")
        return (
            inside * dx(degree=6) + dot(E, n) * (q + F[1]) * ds(degree=6) + between * dS(degree=6)
        )

    u, v, trial, test = noise(W), noise(W), ufl.TrialFunction(W), ufl.TestFunction(W)
    v.x.array[:] = np.cos(5 * v.x.array)
    expected = integral(form(u, v), msh)
    b = fem.assemble_vector(fem.form(form(u, test)))
    assert COMM.allreduce(b.array @ v.x.array) == pytest.approx(expected, rel=1e-11)
    A = fem.petsc.assemble_matrix(fem.form(form(trial, test)))
    A.assemble()
    assert (A @ u.x.petsc_vec).dot(v.x.petsc_vec) == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
@not_affine
def test_derivatives_of_the_normal_and_of_high_degree_are_ffcxs():
    """N1curl holds the gradient of a scalar, which FFCx integrates."""
    hexahedra = (
        {basix.CellType.hexahedron: np.arange(8)[None]},
        basix.geometry(basix.CellType.hexahedron),
    )
    for msh, k, measure in (
        (from_arrays(*curved(*hexahedra, 2, bend)), 2, ds(degree=4)),
        (mesh.create_unit_cube(COMM, 1, 1, 1, mesh.CellType.hexahedron), 5, dx),
    ):
        p, V = noise(fem.functionspace(msh, ("P", k))), fem.functionspace(msh, ("N1curl", k))
        E = fem.Function(V)
        E.interpolate(grad(p))
        n = ufl.FacetNormal(msh) if k == 2 else ufl.as_vector([1, 2, 3])

        def form(u, v, n=n, measure=measure):
            return inner(grad(dot(u, n) * n + u), grad(v)) * measure

        A = fem.assemble_matrix(fem.form(form(ufl.TrialFunction(V), ufl.TestFunction(V))))
        expected = integral(form(grad(p), grad(p)), msh)
        assert E.x.array @ A.to_dense() @ E.x.array == pytest.approx(expected, rel=1e-10)


@pytest.mark.parallel(2)
@each_family
def test_the_part_diagonal(msh, family):
    V, d = fem.functionspace(msh, (family, 3)), DERIVATIVES[family]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(d(u), d(v)) * dx + inner(u, v) * ds
    diagonal = fem.assemble_vector(fem.form(a, form_compiler_options={"part": "diagonal"}))
    diagonal.scatter_reverse(dolfinx.la.InsertMode.add)
    A = fem.petsc.assemble_matrix(fem.form(a))
    A.assemble()
    assert diagonal.petsc_vec.array == pytest.approx(A.getDiagonal().array, rel=1e-12)


@pytest.mark.parallel(2)
def test_newtons_method_finds_a_field_in_saturating_iron(msh):
    V = fem.functionspace(msh, ("N1curl", 2))
    u, v, exact = fem.Function(V), ufl.TestFunction(V), noise(V)
    exact.x.array[:] *= 0.01

    def residual(A):
        return ((1 + dot(curl(A), curl(A))) * dot(curl(A), curl(v)) + dot(A, v)) * dx

    options = {**LU, "snes_rtol": 1e-13, "snes_stol": 0}
    problem = NonlinearProblem(
        residual(u) - residual(exact), u, petsc_options_prefix="iron_", petsc_options=options
    )
    assert problem.solve().x.array == pytest.approx(exact.x.array, abs=1e-11)
    assert problem.solver.getIterationNumber() < 15


@pytest.mark.parallel(2)
def test_a_velocity_in_hdiv_carries_a_scalar_assembled_or_not(msh):
    b = fem.Function(fem.functionspace(msh, ("RT", 2)))
    b.interpolate(lambda x: np.array([x[1], -x[0], 1 + 0 * x[2]]))
    V = fem.functionspace(msh, ("P", 2))
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    exact.interpolate(lambda x: x[0] * x[2] + x[1] ** 2)
    a = (dot(grad(u), grad(v)) + dot(b, grad(u)) * v + u * v) * dx
    rough = noise(fem.functionspace(msh, ("RT", 1)))  # It needs the rules for the apex.
    a += 1e-3 * inner(grad(rough), grad(rough)) * u * v * dx + 1e-2 * rough**2 * u * v * ds
    for options in (LU, {"mat_type": "matfree", "ksp_rtol": 1e-13}):
        problem = LinearProblem(
            a, ufl.action(a, exact), petsc_options_prefix="b_", petsc_options=options
        )
        assert problem.solve().x.array == pytest.approx(exact.x.array, abs=1e-10)


@pytest.mark.parallel(2)
@each_family
def test_interpolation_from_another_mesh_and_on_some_cells(msh, family):
    source = fem.Function(fem.functionspace(mesh.create_unit_cube(COMM, 2, 3, 2), (family, 2)))
    source.interpolate(lambda x: np.array(polynomial(x, 1)))
    u = fem.Function(fem.functionspace(msh, (family, 2)))
    u.interpolate(source, mesh.locate_entities(msh, 3, lambda x: x[0] < 0.51))
    left = POINTS[POINTS[:, 0] < 0.5]
    assert fem.evaluate(u, left) == pytest.approx(np.array(polynomial(left.T, 1)).T, abs=1e-11)


@pytest.mark.parallel(2)
@each_family
def test_what_they_cannot_do_is_named(msh, family):
    V = fem.functionspace(msh, (family, 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for options in ({"mat_type": "matfree"}, {"pc_type": "pmg"}):
        with pytest.raises(UnsupportedError, match=f"continuous.* not {family}"):
            LinearProblem(
                inner(u, v) * dx, v[0] * dx, petsc_options_prefix="no_", petsc_options=options
            )
    for element, message in [((family, 0), "from 1 to 6"), ((family, 1, (2,)), "shape")]:
        with pytest.raises(InputError, match=message):
            fem.functionspace(msh, element)
    with pytest.raises(InputError, match="no component"):
        V.sub(0)
    with pytest.raises(UnsupportedError, match="moments"):
        V.tabulate_dof_coordinates()
    with pytest.raises(UnsupportedError, match=r"Interpolate into \(.DG., 2, \(3,\)\)"):
        plot.vtk_mesh(V)


@pytest.mark.parallel(2)
@not_affine
def test_warped_pyramids_are_enriched_and_saved_functions_keep_their_space(directory):
    msh = from_arrays(*cube(2, 0.2))
    u = fem.Function(fem.functionspace(msh, ("RT", 2)))
    with pytest.warns(UserWarning, match="stops converging"):
        small = fem.Function(fem.functionspace(msh, ("RT", 2), variant="gll"))
    errors = []
    for own in (u, small):
        own.interpolate(constant := ufl.as_vector([1.0, -2.0, 3.0]))
        errors.append(integral((own - constant) ** 2 * dx, msh))
    assert errors[0] < 1e-24 < 1e-6 < errors[1]
    io.save(directory / "u.h5", {"u": u, "small": small})
    data, loaded = io.load(directory / "u.h5")
    for own, before, error in zip(loaded.values(), (u, small), errors, strict=True):
        assert own.function_space.element == before.function_space.element
        assert integral((own - constant) ** 2 * dx, data.mesh) == pytest.approx(error, 1e-9, 1e-20)


@not_affine
def test_maxwells_kernel_is_the_gradients_on_warped_cells():
    msh = from_arrays(*cube(2, 0.2), comm=MPI.COMM_SELF)
    H1, V, W = (fem.functionspace(msh, (family, 2)) for family in ("tensor", *VECTOR_FAMILIES))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = fem.assemble_matrix(fem.form(inner(curl(u), curl(v)) * dx)).to_dense()
    G, C = fem.discrete_gradient(H1, V).to_dense(), fem.discrete_curl(V, W).to_dense()
    assert (
        len(A) - np.linalg.matrix_rank(A, 1e-9)
        == G.shape[1] - 1
        == len(A) - np.linalg.matrix_rank(C, 1e-9)
    )
    assert np.abs(A @ G).max() < 1e-10 > np.abs(C @ G).max()
