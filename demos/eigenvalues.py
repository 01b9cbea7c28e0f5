"""The lowest eigenvalues of the Laplacian on the unit cube, with SLEPc."""

from mpi4py import MPI

import numpy as np
import ufl
from slepc4py import SLEPc

from basix_pyramid import fem, mesh

msh = mesh.create_hybrid_cube(MPI.COMM_WORLD, 4).mesh
V = fem.functionspace(msh, ("serendipity", 4))
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
bcs = [fem.dirichletbc(0.0, walls, V)]

# With no mass in the fixed rows, their eigenvalues are infinite and out of the way.
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
K = fem.petsc.assemble_matrix(fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx), bcs)
M = fem.petsc.assemble_matrix(fem.form(u * v * ufl.dx), bcs, diag=0.0)
K.assemble()
M.assemble()

solver = SLEPc.EPS().create(msh.comm)
solver.setOperators(K, M)
solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
solver.setDimensions(4)
solver.setTarget(0.0)
solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
solver.getST().setType("sinvert")
solver.getST().getKSP().getPC().setType("cholesky")
solver.getST().getKSP().getPC().setFactorSolverType("mumps")
solver.solve()

# The exact eigenvalues are 3, 6, 6 and 6 times pi^2.
eigenvalues = np.array([solver.getEigenvalue(i).real for i in range(4)]) / np.pi**2
mode = fem.Function(V)
solver.getEigenvector(0, mode.x.petsc_vec)
mode.x.scatter_forward()
if msh.comm.rank == 0:
    print(f"eigenvalues / pi^2: {eigenvalues.round(5)}")
