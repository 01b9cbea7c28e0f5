"""Tractions, a condition on one component, and assembly by hand."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc


def solve(msh, family, degree, solution):
    V = fem.functionspace(msh, (family, degree, (3,)))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact = ufl.as_vector([solution(x, degree), x[0] * x[1] - x[2], solution(x, degree - 1)])

    def stress(u):
        return 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3)

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = fem.form(ufl.inner(stress(u), ufl.grad(v)) * ufl.dx)
    L = fem.form(
        -ufl.dot(ufl.div(stress(exact)), v) * ufl.dx + ufl.dot(stress(exact) * n, v) * ufl.ds
    )

    g = fem.Function(V)
    g.interpolate(fem.Expression(exact, V.element.interpolation_points))
    gy = g.sub(1).collapse()
    bottom = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], 0))
    side = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[1], 1))
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, bottom)),
        fem.dirichletbc(
            gy, fem.locate_dofs_topological((V.sub(1), gy.function_space), 2, side), V.sub(1)
        ),
    ]

    A = assemble_matrix(a, bcs=bcs)
    A.assemble()
    b = assemble_vector(L)
    apply_lifting(b, [a], bcs=[bcs])
    b.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
    set_bc(b, bcs)
    solver, uh = PETSc.KSP().create(msh.comm), fem.Function(V)
    solver.setOperators(A)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")
    solver.solve(b, uh.x.petsc_vec)
    uh.x.scatter_forward()
    return [(uh, exact)]
