"""Forms under `mat_type` matfree, against FFCx's assembled matrices and exact solutions."""

import basix.ufl
import numpy as np
import pytest
import ufl
from helpers import COMM, LU, cube, curved, from_arrays
from ufl import dot, ds, dx, grad, inner

from basix_pyramid import InputError, UnsupportedError, fem, mesh
from basix_pyramid.fem.petsc import LinearProblem, NonlinearProblem

FREE = {"mat_type": "matfree", "pc_type": "pmg"}
MESHES = {
    "affine": lambda: from_arrays(*cube(2)),
    "distorted": lambda: from_arrays(*cube(2, 0.2), ghosts=True),
    "curved": lambda: from_arrays(*curved(*cube(2), 2, lambda x: x + 0.1 * np.sin(3 * x[:, ::-1]))),
    "tetrahedra": lambda: mesh.create_unit_cube(COMM, 2, 2, 2),
    "hexahedra": lambda: mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron),
}


def linear(a, L, bcs=(), options=FREE, **more):
    return LinearProblem(a, L, bcs=bcs, petsc_options_prefix="m_", petsc_options=options, **more)


def left_dofs(V):
    facets = mesh.locate_entities_boundary(V.mesh, 2, lambda x: x[0] < 0.11)
    return fem.locate_dofs_topological(V, 2, facets)


def elasticity(u, v):
    return inner(2 * ufl.sym(grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3), grad(v))


def neo_hookean(w):
    F = ufl.Identity(3) + grad(w)
    return (inner(F, F) - 3) / 2 - ufl.ln(ufl.det(F)) + 0.75 * ufl.ln(ufl.det(F)) ** 2


def transport(u, v, w, x, n):
    k = ufl.as_matrix([[2, w, 0], [0, 1, 0], [0.3, 0, 1 + x[0]]])
    return (dot(k * grad(u), grad(v)) + u.dx(1) * v) * dx + (u - dot(grad(u), n)) * v * ds


def jacobian(u, v, w, x, n):
    return ufl.derivative(ufl.derivative(neo_hookean(w) * dx(degree=4), w, v), w, u)


#: The shape of the field, and the form, given a function, the coordinates and the normal.
FORMS = {
    "transport": ((), transport),
    "diffusion": ((), lambda u, v, w, x, n: (dot(grad(u), grad(v)) + w * u * v) * dx(degree=10)),
    "few points": ((), lambda u, v, w, x, n: u.dx(0) * v.dx(2) * dx(degree=3) + u * v * dx),
    "named rule": ((), lambda u, v, w, x, n: u * v * (dx(scheme="GLL", degree=3) + ds)),
    "solid": ((3,), lambda u, v, w, x, n: elasticity(u, v) * dx + dot(u, n) * dot(v, n) * ds),
    "jacobian": ((3,), jacobian),
    "matrices": ((2, 2), lambda u, v, w, x, n: inner(u.T * w + u.dx(0), v) * dx),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "family", "degree"),
    [
        pytest.param("transport", "distorted", "tensor", 2, marks=pytest.mark.parallel(2, 3)),
        pytest.param("solid", "curved", "tensor", 2, marks=pytest.mark.parallel(2, 3)),
        pytest.param("diffusion", "affine", "serendipity", 5, marks=pytest.mark.parallel(2, 3)),
        ("solid", "affine", "serendipity", 2),
        ("jacobian", "distorted", "tensor", 1),
        ("few points", "tetrahedra", "tensor", 3),
        ("named rule", "hexahedra", "tensor", 2),
        ("matrices", "tetrahedra", "tensor", 1),
    ],
)
def test_the_operator_and_the_lifted_load_are_the_assembled_ones(name, kind, family, degree):
    msh = MESHES[kind]()
    shape, form = FORMS[name]
    V = fem.functionspace(msh, (family, degree, shape))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    rng = np.random.default_rng(COMM.rank)
    w.x.array[:] = 0.02 * rng.random(len(w.x.array))
    w.x.scatter_forward()
    a = form(u, v, w, ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh))
    bcs = [fem.dirichletbc(w, left_dofs(V))]
    once = {"ksp_type": "preonly", "pc_type": "none"}
    free, assembled = (linear(a, 0 * dx(msh), bcs, o) for o in ({**FREE, **once}, once))
    free.solve(), assembled.solve()
    assert (free.b - assembled.b).norm() <= 1e-13 * assembled.b.norm()
    x, ours, theirs = (assembled.A.createVecRight() for _ in range(3))
    x.array[:] = rng.normal(size=x.local_size)
    for method, arguments in (("mult", [x]), ("multTranspose", [x]), ("getDiagonal", [])):
        getattr(free.A, method)(*arguments, ours)
        getattr(assembled.A, method)(*arguments, theirs)
        assert (ours - theirs).norm() < 1e-13 * theirs.norm(), method


@pytest.mark.parametrize("stretch", [1, 0.05])
@pytest.mark.parallel(2)
def test_elasticity_reproduces_a_cubic_displacement(stretch):
    cells, nodes = cube(4)
    msh = from_arrays(cells, nodes * [1, 1, stretch])
    V, x = fem.functionspace(msh, ("P", 3, (3,))), ufl.SpatialCoordinate(msh)
    g = fem.Function(V)
    g.interpolate(ufl.as_vector([x[0] ** 3, x[1] * x[2], x[0] * x[1] * x[2]]))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    boundary = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
    problem = linear(elasticity(u, v) * dx, elasticity(g, v) * dx, [fem.dirichletbc(g, boundary)])
    assert np.allclose(problem.solve().x.array, g.x.array, rtol=0, atol=1e-8)
    assert (problem.A.getType(), problem.solver.getType()) == ("python", "cg")
    assert problem.solver.its < 35


@pytest.mark.parametrize("options", [FREE, {"pc_type": "pmg"}], ids=["matfree", "assembled"])
@pytest.mark.parallel(2)
def test_newton_with_a_jacobian_that_is_not_symmetric_takes_the_steps_of_a_direct_solver(options):
    V = fem.functionspace(mesh.create_unit_cube(COMM, 4, 4, 4), ("P", 2))
    bcs, v, results = [fem.dirichletbc(1.0, left_dofs(V), V)], ufl.TestFunction(V), []
    for chosen in (LU, options):
        u = fem.Function(V)
        F = ((1 + u**2) * dot(grad(u), grad(v)) - 3 * v) * dx
        problem = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="n_", petsc_options=chosen)
        results.append((problem.solve().x.array, problem.solver.its))
    assert np.allclose(results[0][0], results[1][0], rtol=0, atol=1e-8)
    assert results[0][1] == results[1][1]


@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
@pytest.mark.parallel(2)
def test_petscs_options_reach_the_method_the_smoothers_and_degree_1(mat_type):
    V = fem.functionspace(mesh.create_unit_cube(COMM, 4, 4, 4), ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def iterations(**options):
        bcs = [fem.dirichletbc(0.0, left_dofs(V), V)]
        options |= {"mat_type": mat_type, "pc_type": "pmg", "ksp_rtol": 1e-12}
        problem = linear(dot(grad(u), grad(v)) * dx, v * dx, bcs, options)
        assert fem.evaluate(problem.solve(), [1, 0.3, 0.3]) == pytest.approx(0.5, abs=1e-10)
        return problem.solver.its

    assert (
        iterations(mg_levels_ksp_max_it=8) < iterations() < iterations(mg_coarse_pc_type="jacobi")
    )
    assert iterations(ksp_type="gmres") < 30


def test_a_second_form_gives_the_preconditioner():
    V = fem.functionspace(mesh.create_unit_cube(COMM, 3, 3, 3), ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    P = (dot(grad(u), grad(v)) + u * v) * dx
    a = (dot(grad(u), grad(v)) - 12 * u * v) * dx
    for pc, kind in (("pmg", "python"), ("lu", "seqaij")):
        options = {"mat_type": "matfree", "pc_type": pc, "ksp_type": "gmres", "ksp_rtol": 1e-11}
        problem = linear(a, -12 * v * dx, options=options, P=P)
        assert np.allclose(problem.solve().x.array, 1, rtol=0, atol=1e-8)
        assert problem.P_mat.getType() == kind


@pytest.mark.parallel(2)
def test_what_cannot_be_applied_is_refused_with_the_reason():
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    V = fem.functionspace(msh, ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mixed = fem.functionspace(msh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    p, q = ufl.TrialFunction(mixed), ufl.TestFunction(mixed)
    for a, L, options, reason in (
        (ufl.avg(u) * ufl.avg(v) * ufl.dS, v * dx, FREE, "without dS"),
        (ufl.div(grad(u)) * v * dx, v * dx, FREE, "second derivative"),
        (inner(p, q) * dx, q[0] * dx, FREE, "not a mixed space"),
        ([[u * v * dx]], [v * dx], FREE, "not a table"),
        (u * v * dx, v * dx, {**FREE, "pc_type": "lu"}, "lu needs the entries"),
    ):
        with pytest.raises(UnsupportedError, match=reason):
            linear(a, L, options=options)
    with pytest.raises(InputError, match="not positive definite"):
        linear(-u * v * dx, v * dx).solve()
