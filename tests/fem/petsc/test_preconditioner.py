"""`pmg` as one of PETSc's preconditioners."""

import numpy as np
import pytest
import ufl
from helpers import COMM
from petsc4py import PETSc

from basix_pyramid import UnsupportedError, fem, mesh
from basix_pyramid._backend.options import options_in_force
from basix_pyramid.fem._multigrid import preconditioner
from basix_pyramid.fem._multigrid.smoothers import spectrum
from basix_pyramid.fem.petsc import LinearProblem, NonlinearProblem

pytestmark = pytest.mark.parallel(2)


def helmholtz(degree=2, n=4, thin=1.0):
    """Return the forms and the conditions of a problem whose solution is 1."""
    data = mesh.create_hybrid_cube(COMM, n)
    data.mesh.geometry.x[:, 2] *= thin
    V = fem.functionspace(data.mesh, ("P", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(1.0, fem.locate_dofs_topological(V, 2, data.facet_tags.find(1)), V)
    return (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, v * ufl.dx, [bc]


def solved(a, L, bcs, options=None, **more):
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="p_", petsc_options=options, **more)
    u = problem.solve()
    assert (u[0] if isinstance(u, list) else u).x.array == pytest.approx(1, abs=1e-6)
    return problem


@pytest.mark.parametrize("given", [{"pc_type": "pmg"}, {"mat_type": "matfree"}])
def test_the_database_counts_as_the_arguments_do(given):
    expected = solved(*helmholtz(), given).solver.its
    with options_in_force("p_", given):
        problem = solved(*helmholtz())
    assert (problem.solver.its, problem.solver.getPC().getType()) == (expected, "pmg")
    assert (problem.A.getType() == "python") == ("mat_type" in given)
    with options_in_force("p_", {"ksp_rtol": 1e-13, "ksp_type": "fgmres"}):
        ksp = solved(*helmholtz(), given).solver
    assert (ksp.rtol, ksp.getType()) == (1e-13, "fgmres")


def test_in_a_field_split():
    (a, L, bcs), options = helmholtz(), {"pc_type": "fieldsplit", "ksp_rtol": 1e-10}
    W = bcs[0].function_space.clone()
    p, q = ufl.TrialFunction(W), ufl.TestFunction(W)
    options |= {f"fieldsplit_{i}_pc_type": "pmg" for i in range(2)}
    problem = solved(
        [[a, None], [None, p * q * ufl.dx]], [L, q * ufl.dx], bcs, options, kind="nest"
    )
    assert problem.solver.its < 25


def test_in_a_solver_of_the_users_own():
    a, _, bcs = helmholtz()
    A = fem.petsc.assemble_matrix(fem.form(a), bcs)
    A.assemble()
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    ksp.getPC().setType("pmg")
    x, b = A.createVecs()
    b.set(1)
    ksp.solve(b, x)
    assert ksp.reason > 0
    assert ksp.its < 12
    ksp.setOperators(A.transpose(PETSc.Mat()))
    with pytest.raises(UnsupportedError, match="from elsewhere"):
        fem.petsc._solving.run_solver(ksp, b, x)


@pytest.mark.slow
@pytest.mark.parametrize("mat_type", ["aij", "matfree"])
def test_a_view_shows_the_levels(mat_type, tmp_path):
    ksp = solved(*helmholtz(4, 2), {"pc_type": "pmg", "mat_type": mat_type}).solver
    path = COMM.bcast(tmp_path / "view.txt")
    viewer = PETSc.Viewer().createASCII(str(path), comm=ksp.comm)
    ksp.view(viewer)
    viewer.destroy()
    COMM.barrier()
    text = path.read_text()
    assert "type: pmg" in text
    assert (text.count("level of"), text.count(f"level of {ksp.mat_op.size[0]} ")) == (3, 1)


def test_a_stalled_solve_is_rescued_by_a_factorisation(monkeypatch):
    options = {"mat_type": "matfree", "ksp_error_if_not_converged": True, "ksp_max_it": 500}
    patient = solved(*helmholtz(1, 12, 1e-3), options).solver.its
    monkeypatch.setattr(preconditioner, "_ITERATIONS_BEFORE_FACTORISING", 3)
    ksp = solved(*helmholtz(1, 12, 1e-3), options).solver
    assert 3 < ksp.its <= 6 < patient
    assert (ksp.max_it, ksp.getErrorIfNotConverged()) == (500, True)


def test_newtons_linear_solves_are_rescued_too(monkeypatch):
    monkeypatch.setattr(spectrum, "QUICK", (7, 0.3))
    a, L, bcs = helmholtz()
    u = fem.Function(bcs[0].function_space)
    options = {"mat_type": "matfree", "snes_rtol": 1e-10}
    F = ufl.action(a, u) - L
    NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="n_", petsc_options=options).solve()
    assert np.allclose(u.x.array, 1, atol=1e-7)
