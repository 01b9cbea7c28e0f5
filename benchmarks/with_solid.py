"""A solid under its weight, clamped at x = 0. The setting is "linear" or "neo-hookean".

A family and a solver may follow it, as in "linear/serendipity/direct".
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from problem import LAMBDA, MU, SOLID_RTOL, WEIGHT, arguments, peak_memory, report

from basix_pyramid import fem, io, mesh
from basix_pyramid.fem.petsc import LinearProblem, NonlinearProblem

SOLVERS = {
    "matrix-free": {"mat_type": "matfree", "pc_type": "pmg", "ksp_rtol": SOLID_RTOL},
    "assembled": {"pc_type": "pmg", "ksp_rtol": SOLID_RTOL},
    "direct": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}

path, degree, setting = arguments()
material, family, solver = [*setting.split("/"), "tensor", "matrix-free"][:3]
domain = io.read_mesh(path).mesh
MPI.COMM_WORLD.barrier()

start = time.perf_counter()
V = fem.functionspace(domain, (family, degree, (3,)))
left = mesh.locate_entities_boundary(domain, 2, lambda x: x[0] <= 0)
bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, left), V)]
v = ufl.TestFunction(V)
options = SOLVERS[solver]
common = {"bcs": bcs, "petsc_options_prefix": "solid_", "petsc_options": options}
if material == "linear":
    strain = ufl.sym(ufl.grad(ufl.TrialFunction(V)))
    stress = 2 * MU * strain + LAMBDA * ufl.tr(strain) * ufl.Identity(3)
    problem = LinearProblem(
        ufl.inner(stress, ufl.grad(v)) * ufl.dx, -WEIGHT * v[2] * ufl.dx, **common
    )
    u = problem.solve()
    iterations = problem.solver.its
else:
    u = fem.Function(V)
    F = ufl.Identity(3) + ufl.grad(u)
    log_J = ufl.ln(ufl.det(F))
    energy = MU / 2 * (ufl.inner(F, F) - 3) - MU * log_J + LAMBDA / 2 * log_J**2 + WEIGHT * u[2]
    options |= {"snes_rtol": SOLID_RTOL, "snes_stol": 0, "snes_linesearch_type": "none"}
    problem = NonlinearProblem(
        ufl.derivative(energy * ufl.dx(degree=2 * degree), u, v), u, **common
    )
    problem.solve()
    iterations = problem.solver.getLinearSolveIterations()
seconds = time.perf_counter() - start

memory = MPI.COMM_WORLD.allreduce(peak_memory())
sag = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(u[2] * ufl.dx)))
if MPI.COMM_WORLD.rank == 0:
    report(
        seconds, 3 * V.dofmap.index_map.size_global, iterations, None, memory=memory, integral=sag
    )
