"""PyMFEM, with static condensation. The setting is the preconditioner.

The build on PyPI is serial and has no hypre, and partial assembly does not take mixed meshes. The
pyramid is the default one, of Fuentes et al.: with Bergot's, the error stalls from degree 3.
"""

import math
import time

import mfem.ser as mfem
import numpy as np
from problem import EIGENVALUE, RTOL, arguments, report
from scipy.spatial import KDTree

PRECONDITIONERS = {"gauss-seidel": mfem.GSSmoother, "jacobi": mfem.DSmoother}


@mfem.jit.scalar
def u_exact(x):
    """Return the solution, compiled by Numba before the clock starts."""
    return math.sin(2 * x[0] + 0.3) * math.cos(3 * x[1]) * math.exp(x[2])


path, degree, setting = arguments()
if (moves := path.with_suffix(".npy")).exists():
    # MFEM tangles gmsh's quadratic pyramids, so it gets the straight mesh and its nodes are moved.
    mesh = mfem.Mesh(str(path.with_suffix(".straight.msh")), 1, 1)
    mesh.SetCurvature(2, False, 3, mfem.Ordering.byVDIM)
    nodes, (straight, curved) = mesh.GetNodes().GetDataArray().reshape(-1, 3), np.load(moves)
    distances, nearest = KDTree(straight).query(nodes)
    nodes[distances < 1e-9] = curved[nearest[distances < 1e-9]]
else:
    mesh = mfem.Mesh(str(path), 1, 1)

start = time.perf_counter()
elements = mfem.H1_FECollection(degree, 3)
V = mfem.FiniteElementSpace(mesh, elements)
boundary, fixed = mfem.intArray([1] * mesh.bdr_attributes.Max()), mfem.intArray()
V.GetEssentialTrueDofs(boundary, fixed)
source = mfem.ProductCoefficient(EIGENVALUE, u_exact)
f = mfem.LinearForm(V)
f.AddDomainIntegrator(mfem.DomainLFIntegrator(source))
f.Assemble()
solution = mfem.GridFunction(V)
solution.Assign(0.0)
solution.ProjectBdrCoefficient(u_exact, boundary)
a = mfem.BilinearForm(V)
a.AddDomainIntegrator(mfem.DiffusionIntegrator())
a.EnableStaticCondensation()
a.Assemble()
operator, X, B = mfem.OperatorPtr(), mfem.Vector(), mfem.Vector()
a.FormLinearSystem(fixed, solution, f, operator, X, B)
A = mfem.OperatorHandle2SparseMatrix(operator)
preconditioner, cg = PRECONDITIONERS[setting](A), mfem.CGSolver()
cg.SetRelTol(RTOL)
cg.SetMaxIter(10000)
cg.SetPreconditioner(preconditioner)
cg.SetOperator(A)
cg.Mult(B, X)
a.RecoverFEMSolution(X, f, solution)
seconds = time.perf_counter() - start

report(seconds, V.GetTrueVSize(), cg.GetNumIterations(), solution.ComputeL2Error(u_exact))
