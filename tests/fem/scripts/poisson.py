"""Two materials, with Dirichlet, Neumann and Robin data."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem


def solve(msh, family, degree, solution):
    V = fem.functionspace(msh, (family, degree))
    exact, n = solution(ufl.SpatialCoordinate(msh), degree), ufl.FacetNormal(msh)

    left = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0], 0))
    right = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0], 1))
    msh.topology.create_connectivity(2, 3)
    boundary = np.setdiff1d(mesh.exterior_facet_indices(msh.topology), left)
    facet_tags = mesh.meshtags(
        msh, 2, boundary, np.where(np.isin(boundary, right), 1, 2).astype(np.int32)
    )
    ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
    lower = mesh.locate_entities(msh, 3, lambda x: x[2] < 0.5 + 1e-9)
    dx = ufl.Measure("dx", domain=msh, subdomain_data=mesh.meshtags(msh, 3, lower, 5))

    c = fem.Function(fem.functionspace(msh, ("DG", 0)))
    c.x.array[:] = 1
    c.x.array[lower] = 3
    k, alpha = fem.Constant(msh, 2.0), fem.Constant(msh, 0.5)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + c * (u - exact) * v) * dx + (u - exact) * v * dx(5)
    F += k * ufl.div(ufl.grad(exact)) * v * dx
    F += alpha * (u - exact) * v * ds(1) - k * ufl.dot(ufl.grad(exact), n) * v * ds((1, 2))

    g = fem.Function(V)
    g.interpolate(fem.Expression(exact, V.element.interpolation_points))
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, left))]
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    uh = LinearProblem(
        ufl.lhs(F), ufl.rhs(F), bcs=bcs, petsc_options_prefix="p_", petsc_options=options
    ).solve()
    return [(uh, exact)]
