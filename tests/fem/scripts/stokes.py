"""Taylor–Hood elements, as a system of two fields."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem


def solve(msh, family, degree, solution):
    V, Q = (
        fem.functionspace(msh, (family, degree, (3,))),
        fem.functionspace(msh, (family, degree - 1)),
    )
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    velocity = ufl.as_vector([solution([0, x[1], x[2]], degree), x[0] * x[2], x[0] - x[1] ** 2])
    pressure = solution(x, degree - 1)
    stress = ufl.grad(velocity) - pressure * ufl.Identity(3)

    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    L = -ufl.dot(ufl.div(stress), v) * ufl.dx + ufl.dot(stress * n, v) * ufl.ds
    L = [ufl.extract_blocks(L)[0], ufl.ZeroBaseForm((q,))]

    g = fem.Function(V)
    g.interpolate(fem.Expression(velocity, V.element.interpolation_points))
    walls = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], 0))
    uh, ph = LinearProblem(
        ufl.extract_blocks(a),
        L,
        bcs=[fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, walls))],
        kind="mpi",
        petsc_options_prefix="s_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    ).solve()
    return [(uh, velocity), (ph, pressure)]
