"""Quadrature and real elements, named rules, and expressions on facets."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from helpers import COMM, LU, ROOT, cube, from_arrays, integral, noise

from basix_pyramid import InputError, UnsupportedError, fem, io, make_quadrature, mesh
from basix_pyramid.fem.petsc import LinearProblem


@pytest.fixture(scope="module")
def msh():
    return from_arrays(*cube(2))


def at_points(msh, degree, *shape, **options):
    element = basix.ufl.quadrature_element(msh.basix_cell(), shape, degree=degree, **options)
    return fem.Function(fem.functionspace(msh, element))


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
def test_each_cell_type_has_its_own_rule(msh):
    x, q = ufl.SpatialCoordinate(msh), at_points(msh, 3, 2)
    counts = msh.cell_counts().items()
    size = sum(count * len(make_quadrature(name, 3)[1]) for name, count in counts)
    assert q.function_space.dofmap.index_map.size_global == size
    q.interpolate(ufl.as_vector([x[0] * x[1], x[2] ** 3]))
    assert integral(q[0] * x[2] * ufl.dx + q[1] * ufl.dx(degree=3), msh) == pytest.approx(3 / 8)
    X = q.function_space.tabulate_dof_coordinates()
    assert q.x.array[1::2] == pytest.approx(X[:, 2] ** 3)
    # As a test function, it gives the weights.
    weights = fem.assemble_vector(fem.form(ufl.TestFunction(q.function_space)[0] * ufl.dx))
    assert COMM.allreduce(weights.array[::2] @ X[:, 0] ** 2) == pytest.approx(1 / 3)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("options", [LU, {"mat_type": "matfree", "ksp_rtol": 1e-13}])
def test_it_is_a_coefficient_of_an_operator(msh, options):
    x, k = ufl.SpatialCoordinate(msh), at_points(msh, 6)
    k.interpolate(lambda x: 1 + x[0])
    V = fem.functionspace(msh, ("tensor", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = k * (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, (k * x[0] - 1) * v * ufl.dx
    L += (1 + x[0]) * ufl.FacetNormal(msh)[0] * v * ufl.ds
    found = LinearProblem(a, L, petsc_options_prefix="points_", petsc_options=options).solve()
    assert integral((found - x[0]) ** 2 * ufl.dx, msh) < 1e-20


@pytest.mark.parallel(2)
def test_what_does_not_fit_its_points_is_refused(msh):
    q = at_points(msh, 2)
    for form in (q * ufl.dx(degree=4), q * at_points(msh, 4) * ufl.dx, q * ufl.dx(scheme="vertex")):
        with pytest.raises(InputError, match="needs that very rule"):
            fem.form(form)
    for form in (q * ufl.ds, q.dx(0) * ufl.dx):
        with pytest.raises(InputError, match="no derivatives, and no values on facets"):
            fem.form(form)
    with pytest.raises(InputError, match="points of its rule alone"):
        fem.evaluate(q, [0.1, 0.2, 0.3])
    with pytest.raises(UnsupportedError, match="points of its own"):
        at_points(msh, None, points=np.full((1, 3), 0.1), weights=np.ones(1))


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_they_are_saved_and_written(msh, directory):
    q, real = (
        at_points(msh, 2, 3, 3, symmetry=True),
        fem.Function(fem.functionspace(msh, basix.ufl.real_element("tetrahedron"))),
    )
    q, real.x.array[:] = noise(q.function_space), 7
    io.save(directory / "state.h5", {"q": q, "real": real})
    data, loaded = io.load(directory / "state.h5")
    before, after = (
        integral(r * ufl.inner(s, s) * ufl.dx, msh) for s, r in ((q, real), loaded.values())
    )
    assert after == pytest.approx(before) and loaded["q"].function_space.mesh is data.mesh
    step = at_points(msh, 2)
    step.interpolate(lambda x: 1.0 + (x[0] > 0.5))
    io.write(directory / "state.vtu", {"step": step, "size": ufl.inner(q, q), "real": real})
    with io.XDMFFile(COMM, directory / "late.xdmf", "w") as file:
        file.write_mesh(msh)
    file.write_function(step)
    with pytest.warns(UserWarning):
        written = io.read_mesh(directory / "state.vtu")
    assert integral(written.functions["step"] * ufl.dx, msh) == pytest.approx(1.5)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_points_facets_and_their_order_are_dolfinxs(cell):
    msh = mesh.create_unit_cube(COMM, 2, 1, 2, mesh.CellType[cell])
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    own = {"points": np.array([[0.1, 0.2, 0.3], [0.2, 0.1, 0.4]]), "weights": np.array([0.3, 0.7])}
    msh.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(msh.topology)
    results = []
    for lib in (fem, dolfinx.fem):
        results.append([])
        for options in ({"degree": 4}, own):
            q = lib.Function(lib.functionspace(msh, basix.ufl.quadrature_element(cell, **options)))
            q.interpolate(lambda x: np.exp(x[0] + 2 * x[1] - x[2]))
            results[-1] += [q.x.array, lib.assemble_scalar(lib.form(q * ufl.dx))]
        rows = lib.compute_integration_domains(
            fem.IntegralType.exterior_facet, msh.topology, facets
        )
        results[-1].append(
            lib.Expression(x + n, own["points"][:, :2]).eval(msh, rows.reshape(-1, 2))
        )
    for ours, theirs in zip(*results, strict=True):
        assert ours == pytest.approx(theirs)


def test_an_expression_on_facets_of_both_shapes(msh):
    facets = mesh.exterior_facet_indices(msh.topology)
    rows = fem.compute_integration_domains(fem.IntegralType.exterior_facet, msh.topology, facets)
    middles = {"triangle": [[1 / 3, 1 / 3]], "quadrilateral": [[0.5, 0.5]]}
    x = fem.Expression(ufl.SpatialCoordinate(msh), middles).eval(msh, rows.reshape(-1, 2))
    assert x[:, 0] == pytest.approx(mesh.compute_midpoints(msh, 2, facets))


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
def test_a_real_multiplier_fixes_the_mean(msh):
    elements = [basix.ufl.element("P", "hexahedron", 2), basix.ufl.real_element("hexahedron")]
    W = ufl.MixedFunctionSpace(*(fem.functionspace(msh, element) for element in elements))
    (u, c), (v, d), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + c * v + u * d) * ufl.dx
    L = 2 * x[0] * ufl.FacetNormal(msh)[0] * v * ufl.ds + 3 * v * ufl.dx + d / 3 * ufl.dx
    forms = map(ufl.extract_blocks, (a, L))
    u, c = LinearProblem(*forms, petsc_options_prefix="real_", petsc_options=LU).solve()
    assert integral(((u - x[0] ** 2) ** 2 + (c - 5) ** 2) * ufl.dx, msh) < 1e-20


@pytest.mark.parallel(2)
def test_named_rules_on_a_hybrid_mesh(msh):
    x, V = ufl.SpatialCoordinate(msh), fem.functionspace(msh, ("tensor", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for measure in (ufl.dx, ufl.ds):
        M = fem.petsc.assemble_matrix(fem.form(u * v * measure(scheme="vertex", degree=1)))
        M.assemble()
        rows = fem.petsc.assemble_vector(fem.form(v * measure))
        rows.ghostUpdate(True, True)
        assert M.getDiagonal().array == pytest.approx(rows.array)
        assert M.norm() == pytest.approx(rows.norm())
    linear = fem.Function(V)
    linear.interpolate(lambda x: 2 * x[0] + x[2])
    assert integral(
        ufl.grad(linear) ** 2 * ufl.dx(scheme="vertex", degree=1), msh
    ) == pytest.approx(5)
    # Only the hexahedra, an eighth of the cube each, have points on their faces.
    assert integral(x[0] ** 3 * ufl.dx(scheme="GLL", degree=3), msh) == pytest.approx(1 / 4)
    on_wall = ufl.conditional(x[0] < 1e-12, 1, 0) * ufl.dx(scheme="GLL", degree=3)
    assert integral(on_wall, msh) == pytest.approx(msh.cell_counts()["hexahedron"] / 8 / 6)
    q = at_points(msh, 3, scheme="GLL")
    q.interpolate(x[0] ** 3)
    assert integral(q * ufl.dx(scheme="GLL", degree=3), msh) == pytest.approx(1 / 4)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_the_plastic_cylinder_of_hexahedra_is_dolfinxs():
    source = (ROOT / "demos/plasticity.py").read_text()
    hybrid = "create_hybrid_cube(MPI.COMM_WORLD, 4, prisms=True).mesh"
    source = source.replace(
        hybrid, "create_unit_cube(MPI.COMM_WORLD, 3, 2, 1, mesh.CellType.hexahedron)"
    )
    ours, theirs = {}, {}
    exec(source, ours)
    exec(source.replace("basix_pyramid", "dolfinx"), theirs)
    assert ours["limit"] == pytest.approx(theirs["limit"], rel=1e-9)
    assert ours["plastic"].x.array == pytest.approx(theirs["plastic"].x.array, abs=1e-12)
    assert abs(ours["plastic"].x.array).max() > 1e-3
