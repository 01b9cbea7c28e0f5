"""Linear and nonlinear problems."""

import weakref

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from helpers import COMM, LU, cube, from_arrays
from petsc4py import PETSc

from basix_pyramid import InputError, SolverError, UnsupportedError, fem, mesh
from basix_pyramid.fem.petsc import LinearProblem, NonlinearProblem

parallel = pytest.mark.parallel(2)


@pytest.mark.slow
@parallel
@pytest.mark.parametrize("kind", [None, "nest"])
def test_nonlinear_system_of_two_fields(kind):
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    V, Q = fem.functionspace(msh, ("P", 2)), fem.functionspace(msh, ("P", 1))
    u, p = fem.Function(V), fem.Function(Q)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u**2 - p) * v + (p - 2 * u) * q) * ufl.dx
    bcs = [fem.dirichletbc(2.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    u.x.array[:] = 1.5
    options = {"snes_rtol": 1e-12, "ksp_rtol": 1e-12} | ({"pc_type": "fieldsplit"} if kind else LU)
    problem = NonlinearProblem(
        ufl.extract_blocks(F),
        [u, p],
        bcs=bcs,
        kind=kind,
        petsc_options_prefix="s_",
        petsc_options=options,
    )
    problem.solve()
    assert problem.A.getType().endswith("nest" if kind else "aij")
    assert np.allclose(u.x.array, 2, atol=1e-9)
    assert np.allclose(p.x.array, 4, atol=1e-9)
    assert not PETSc.Options().hasName("s_snes_rtol")


@parallel
def test_a_nested_linear_system_with_a_krylov_solver_and_a_load_on_one_field():
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(msh, ("P", r)) for r in (2, 1)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = ((u + p) * v + (p - 2 * u) * q) * ufl.dx, 3 * v * ufl.dx
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "pc_type": "fieldsplit"}
    u, p = LinearProblem(
        *map(ufl.extract_blocks, (a, L)),
        kind="nest",
        petsc_options_prefix="n_",
        petsc_options=options,
    ).solve()
    assert np.allclose(u.x.array, 1, atol=1e-9)
    assert np.allclose(p.x.array, 2, atol=1e-9)


@parallel
def test_a_list_of_conditions_may_change_between_solves():
    V = fem.functionspace(mesh.create_unit_cube(COMM, 2, 2, 2), ("P", 1))
    u, v, w, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), []
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    options = {"bcs": bcs, "petsc_options_prefix": "c_", "petsc_options": LU}
    problems = (
        LinearProblem(a, 0 * v * ufl.dx(V.mesh), **options),
        NonlinearProblem(a * w, w, **options),
    )
    for value in (1.0, 2.0):
        bcs[:] = [fem.dirichletbc(value, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.1), V)]
        assert all(np.allclose(problem.solve().x.array, value) for problem in problems)


@pytest.mark.slow
@parallel
def test_p_multigrid_for_elasticity_does_not_degrade_with_the_mesh():
    iterations = []
    for n in (3, 9):
        msh = mesh.create_unit_cube(COMM, n, n, n, mesh.CellType.hexahedron)
        V = fem.functionspace(msh, ("P", 2, (3,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        bc = fem.dirichletbc(np.ones(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        F = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
        problem = LinearProblem(
            ufl.lhs(F),
            ufl.rhs(F),
            bcs=[bc],
            petsc_options_prefix="e_",
            petsc_options={"pc_type": "pmg"},
        )
        assert np.allclose(problem.solve().x.array, 1, atol=1e-7)
        iterations.append(problem.solver.getIterationNumber())
    assert iterations[1] <= iterations[0] + 8


@parallel
def test_a_solver_that_fails_warns_and_a_stray_condition_is_refused():
    msh = mesh.create_unit_cube(COMM, 3, 3, 3)
    V = fem.functionspace(msh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms, options = (u * v * ufl.dx, v * ufl.dx), {"ksp_max_it": 1, "pc_type": "none"}
    with pytest.warns(UserWarning, match="solver failed: DIVERGED"):
        LinearProblem(*forms, petsc_options_prefix="f_", petsc_options=options).solve()
    stray = fem.dirichletbc(0.0, np.zeros(0, int), V.clone())
    with pytest.raises(InputError, match="not one of the unknowns"):
        LinearProblem(*forms, bcs=[stray], petsc_options_prefix="f_")


@parallel
def test_linear_problem_raises_on_divergence_unless_accepted():
    V = fem.functionspace(mesh.create_unit_cube(COMM, 3, 3, 3), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + 1e4 * u * v * ufl.dx, v * ufl.dx
    diverging = {"ksp_type": "richardson", "pc_type": "none"}
    for index, options in enumerate([diverging, diverging | {"ksp_max_it": 500}]):
        problem = LinearProblem(*forms, petsc_options_prefix=f"d{index}_", petsc_options=options)
        with pytest.raises(SolverError, match=r"DIVERGED_DTOL.*ksp_error_if_not_converged"):
            problem.solve()
    options = diverging | {"ksp_error_if_not_converged": False}
    with pytest.warns(UserWarning, match="solver failed: DIVERGED_DTOL"):
        LinearProblem(*forms, petsc_options_prefix="accepted_", petsc_options=options).solve()


def test_a_matrix_is_freed_with_its_last_reference():
    V = fem.functionspace(mesh.create_unit_cube(COMM, 1, 1, 1), ("P", 1))
    A = fem.petsc.create_matrix(fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx))
    # PETSc destroys the attributes of a matrix with it.
    attribute = np.zeros(1)
    A.setAttr("attribute", attribute)
    reference = weakref.ref(attribute)
    del attribute
    assert reference() is not None
    del A
    assert reference() is None


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("degree", [1, 3, 4])
def test_p_multigrid_after_new_conditions_is_as_good_as_new(degree):
    data = mesh.create_hybrid_cube(COMM, 4 if degree > 1 else 10)
    V = fem.functionspace(data.mesh, ("P", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = fem.Constant(data.mesh, 1.0)

    def conditions(tags):
        facets = [data.facet_tags.find(tag) for tag in tags]
        return [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 2, f), V) for f in facets]

    def create(bcs):
        forms = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
        return LinearProblem(
            *forms, bcs=bcs, petsc_options_prefix="p_", petsc_options={"pc_type": "pmg"}
        )

    reused = create(conditions([1]))
    reused.solve()
    for tags, k.value in (([2], 1), ([1, 2], 50), (range(1, 7), 1), ([1], 0.1)):
        reused.bcs = conditions(tags)
        fresh = create(reused.bcs)
        assert np.allclose(reused.solve().x.array, fresh.solve().x.array, rtol=0, atol=1e-8)
        assert reused.solver.its <= fresh.solver.its + 1
    assert fem.evaluate(reused.u, [1, 0.5, 0.5]) == pytest.approx(5, rel=1e-2**degree)


@pytest.mark.parallel(2, 3)
def test_the_snes_used_directly_takes_dolfinxs_steps():
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    steps = []
    for module in (dolfinx.fem, fem):
        u = module.Function(module.functionspace(msh, ("P", 1)))
        u.x.array[:] = 10
        problem = module.petsc.NonlinearProblem(
            ufl.atan(u) * ufl.TestFunction(u.function_space) * ufl.dx,
            u,
            petsc_options_prefix="n_",
            petsc_options={**LU, "snes_linesearch_type": "bt"},
        )
        module.petsc.assign(u, problem.x)
        problem.solver.solve(None, problem.x)
        module.petsc.assign(problem.x, u)
        # DOLFINx leaves the ghosts a step behind.
        assert np.abs(u.x.array if module is fem else problem.x.array).max() < 1e-7
        assert problem.b.norm() == problem.solver.getFunctionNorm()
        steps.append(problem.solver.its)
    assert steps[0] == steps[1] > 1


def test_an_error_in_a_callback_is_raised_as_itself():
    u = fem.Function(fem.functionspace(mesh.create_unit_cube(COMM, 1, 1, 1), ("P", 1)))
    F = (u - 1) * ufl.TestFunction(u.function_space) * ufl.dx
    problem = NonlinearProblem(F, u, petsc_options_prefix="m_")
    problem.solver.setMonitor(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        problem.solve()


@parallel
def test_a_stacked_vector_is_laid_out_as_dolfinxs():
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    spaces = [fem.functionspace(msh, element) for element in (("P", 2, (3,)), ("P", 1))]
    ours = fem.petsc.create_vector(spaces)
    theirs = dolfinx.la.petsc.create_vector([(V.dofmap.index_map, V.dofmap.bs) for V in spaces])
    assert np.array_equal(ours.getLGMap().indices, theirs.getLGMap().indices)
    assert ours.getAttr("_blocks") == theirs.getAttr("_blocks")


@pytest.mark.parallel(2)
def test_a_kind_of_matrix_that_would_stay_empty_is_refused():
    V = fem.functionspace(from_arrays(*cube(2)), ("P", 1))
    a = fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    with pytest.raises(UnsupportedError, match="sbaij"):
        fem.petsc.assemble_matrix(a, kind="sbaij")


@parallel
def test_nonlinear_problem_raises_on_divergence_unless_accepted():
    V = fem.functionspace(mesh.create_unit_cube(COMM, 2, 2, 2), ("P", 1))
    u = fem.Function(V)
    rootless = (u**2 + 1) * ufl.TestFunction(V) * ufl.dx

    def solve(prefix, options):
        u.x.array[:] = 0.7
        NonlinearProblem(rootless, u, petsc_options_prefix=prefix, petsc_options=options).solve()

    with pytest.raises(SolverError, match=r"DIVERGED.*snes_error_if_not_converged"):
        solve("rootless_", {})
    for index, options in enumerate([{"snes_max_it": 1}, {"snes_error_if_not_converged": False}]):
        with pytest.warns(UserWarning, match="nonlinear solver failed: DIVERGED"):
            solve(f"accepted{index}_", options)
