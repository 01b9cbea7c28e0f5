"""The resonances of a cubic cavity with conducting walls: curl curl E = ω² E, with SLEPc."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from slepc4py import SLEPc

from basix_pyramid import fem, io, mesh

msh = mesh.create_hybrid_cube(MPI.COMM_WORLD, 4).mesh
V = fem.functionspace(msh, ("N1curl", 3))
# A condition fixes the tangential components alone.
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
bcs = [fem.dirichletbc(np.zeros(3), walls, V)]

# With no mass in the fixed rows, their eigenvalues are infinite and out of the way.
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
K = fem.petsc.assemble_matrix(fem.form(ufl.dot(ufl.curl(u), ufl.curl(v)) * ufl.dx), bcs)
M = fem.petsc.assemble_matrix(fem.form(ufl.dot(u, v) * ufl.dx), bcs, diag=0.0)
K.assemble()
M.assemble()

# Every gradient has the eigenvalue 0, so look near a target from which those are farther off.
solver = SLEPc.EPS().create(msh.comm)
solver.setOperators(K, M)
solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
solver.setDimensions(11)
solver.setTarget(3.5 * np.pi**2)
solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
solver.getST().setType("sinvert")
solver.getST().getKSP().getPC().setType("cholesky")
solver.getST().getKSP().getPC().setFactorSolverType("mumps")
solver.solve()
found = np.array([solver.getEigenvalue(i).real for i in range(11)]) / np.pi**2

E = fem.Function(V)
solver.getEigenvector(found.argmin(), E.x.petsc_vec)
E.x.scatter_forward()
Path("out").mkdir(exist_ok=True)
io.write("out/cavity.vtu", {"E": E, "curl E": ufl.curl(E)})

# The exact ones are 2 three times, 3 twice, and 5 six times.
resonances = np.sort(found)
if msh.comm.rank == 0:
    print(f"omega^2 / pi^2: {resonances.round(4)}")
