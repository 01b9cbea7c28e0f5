"""A conductivity that depends on the solution."""

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem


def solve(msh, family, degree, solution):
    V = fem.functionspace(msh, (family, degree))
    exact = solution(ufl.SpatialCoordinate(msh), degree)
    u, v, g = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    F = (
        ufl.dot((3 + u) * ufl.grad(u), ufl.grad(v)) + ufl.div((3 + exact) * ufl.grad(exact)) * v
    ) * ufl.dx

    g.interpolate(fem.Expression(exact, V.element.interpolation_points))
    msh.topology.create_connectivity(2, 3)
    dofs = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
    options = {
        "snes_rtol": 1e-13,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    }
    problem = NonlinearProblem(
        F, u, bcs=[fem.dirichletbc(g, dofs)], petsc_options_prefix="n_", petsc_options=options
    )
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    return [(u, exact)]
