"""Plain DOLFINx, on a mesh of tetrahedra alone. The setting is PETSc's preconditioner."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem
from problem import EIGENVALUE, RTOL, arguments, exact, report

path, degree, setting = arguments()
domain = io.gmsh.read_from_msh(path, MPI.COMM_WORLD).mesh
domain.topology.create_connectivity(2, 3)

start = time.perf_counter()
V = fem.functionspace(domain, ("Lagrange", degree))
g = fem.Function(V)
g.interpolate(lambda x: exact(np, *x))
facets = mesh.exterior_facet_indices(domain.topology)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
u_exact = exact(ufl, *ufl.SpatialCoordinate(domain))
problem = LinearProblem(
    ufl.dot(ufl.grad(u), ufl.grad(v))
    * ufl.dx(degree=2 * degree - 2 * (domain.geometry.cmaps[0].degree == 1)),
    EIGENVALUE * u_exact * v * ufl.dx(degree=2 * degree),
    bcs=[fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, facets))],
    petsc_options_prefix="benchmark_",
    petsc_options={
        "ksp_type": "cg",
        "ksp_rtol": RTOL,
        "ksp_error_if_not_converged": True,
        "pc_type": setting,
    },
    jit_options={"cffi_extra_compile_args": ["-O3", "-march=native", "-fno-math-errno"]},
)
solution = problem.solve()
seconds = time.perf_counter() - start

error = fem.assemble_scalar(fem.form((solution - u_exact) ** 2 * ufl.dx(degree=2 * degree + 3)))
report(seconds, V.dofmap.index_map.size_global, problem.solver.getIterationNumber(), error**0.5)
