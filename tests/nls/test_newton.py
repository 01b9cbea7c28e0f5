"""DOLFINx's Newton solver, and the callbacks for a SNES of the user's own."""

import numpy as np
import pytest
import ufl
from helpers import COMM, cube, from_arrays, integral
from petsc4py import PETSc

from basix_pyramid import fem, nls


def kirchhoff(fields=1):
    """k = 1 + u, which has the solution u = x if f = −1."""
    msh = from_arrays(*cube(2))
    spaces = [fem.functionspace(msh, ("tensor", 1 + k)) for k in range(fields)]
    us, vs = [*map(fem.Function, spaces)], ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    vs = vs if fields > 1 else [ufl.TestFunction(spaces[0])]
    F = [
        ((1 + us[0]) * ufl.dot(ufl.grad(u), ufl.grad(v)) + v) * ufl.dx
        for u, v in zip(us, vs, strict=True)
    ]
    bcs = [
        fem.dirichletbc(
            end, fem.locate_dofs_geometrical(V, lambda x, end=end: np.isclose(x[0], end)), V
        )
        for V in spaces
        for end in (0.0, 1.0)
    ]
    return (
        F,
        us,
        bcs,
        lambda: integral(sum((u - ufl.SpatialCoordinate(msh)[0]) ** 2 for u in us) * ufl.dx, msh),
    )


def factorise(ksp):
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")


@pytest.mark.parallel(2)
def test_the_newton_solver():
    (F,), (u,), bcs, error = kirchhoff()
    solver = nls.petsc.NewtonSolver(COMM, fem.petsc.NewtonSolverNonlinearProblem(F, u, bcs))
    factorise(solver.krylov_solver)
    solver.max_it = 1
    with pytest.raises(RuntimeError, match="did not converge"):
        solver.solve(u)
    solver.max_it, solver.convergence_criterion = 10, "incremental"
    steps, converged = solver.solve(u)
    assert converged and steps < 7 and error() < 1e-24


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("fields", [1, 2])
def test_a_snes_of_ones_own(fields):
    F, us, bcs, error = kirchhoff(fields)
    u = us if fields > 1 else us[0]
    problem = fem.petsc.NonlinearProblem(F if fields > 1 else F[0], u, petsc_options_prefix="own_")
    snes, given = PETSc.SNES().create(COMM), {"u": u, "jacobian": problem.J, "bcs": bcs}
    blocks = {"_blocks": problem.b.getAttr("_blocks")}
    snes.setFunction(
        fem.petsc.assemble_residual, problem.b, kargs=given | blocks | {"residual": problem.F}
    )
    snes.setJacobian(fem.petsc.assemble_jacobian, problem.A, kargs=given | {"preconditioner": None})
    factorise(snes.getKSP())
    snes.setTolerances(rtol=1e-13)
    snes.solve(None, problem.x)
    assert snes.getConvergedReason() > 0 and error() < 1e-22
