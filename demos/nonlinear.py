"""Conduction with k = 1 + u, by Newton's method."""

from mpi4py import MPI

import numpy as np
import ufl

from basix_pyramid import fem, mesh
from basix_pyramid.fem.petsc import NonlinearProblem

msh = mesh.create_hybrid_cube(MPI.COMM_WORLD, 4).mesh
V = fem.functionspace(msh, ("serendipity", 3))
bcs = [
    fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V),
    fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V),
]
u, v = fem.Function(V), ufl.TestFunction(V)
problem = NonlinearProblem(
    (1 + u) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    u,
    bcs=bcs,
    petsc_options_prefix="nonlinear_",
    petsc_options={"snes_rtol": 1e-10, "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
)
problem.solve()

# The exact solution is sqrt(1 + 3 x) - 1, which is 0.58114 in the middle.
middle = fem.evaluate(u, [0.5, 0.5, 0.5])[0]
if msh.comm.rank == 0:
    print(f"u in the middle: {middle:.5f}, after {problem.solver.getIterationNumber()} steps")
