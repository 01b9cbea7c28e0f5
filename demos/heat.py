"""The heat equation by the Crank–Nicolson method. Writes the time series `out/heat.vtkhdf`."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc

from basix_pyramid import fem, io, mesh

msh = mesh.create_hybrid_cube(MPI.COMM_WORLD, 4).mesh
V = fem.functionspace(msh, ("tensor", 3))
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))
bcs = [fem.dirichletbc(0.0, walls, V)]

temperature = fem.Function(V, name="temperature")
temperature.interpolate(lambda x: np.prod(np.sin(np.pi * x), axis=0))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
steps, dt = 20, fem.Constant(msh, 0.0025)
mean = (u + temperature) / 2
F = ((u - temperature) * v + dt * ufl.dot(ufl.grad(mean), ufl.grad(v))) * ufl.dx
a, L = fem.form([ufl.lhs(F), ufl.rhs(F)])

# The matrix is assembled and factorised once.
A = fem.petsc.assemble_matrix(a, bcs)
A.assemble()
solver = PETSc.KSP().create(msh.comm)
solver.setOperators(A)
solver.setType("preonly")
solver.getPC().setType("cholesky")
solver.getPC().setFactorSolverType("mumps")

if msh.comm.rank == 0:
    Path("out").mkdir(exist_ok=True)
with io.TimeSeries("out/heat.vtkhdf", temperature) as series:
    series.write(0.0)
    for step in range(1, steps + 1):
        b = fem.petsc.assemble_vector(L)
        fem.petsc.apply_lifting(b, [a], [bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        fem.petsc.set_bc(b, bcs)
        solver.solve(b, temperature.x.petsc_vec)
        temperature.x.scatter_forward()
        series.write(step * float(dt))

# The exact value at the centre is exp(-3 pi^2 t) = 0.22754.
centre = fem.evaluate(temperature, [0.5, 0.5, 0.5])[0]
if msh.comm.rank == 0:
    print(f"temperature at the centre at t = 0.05: {centre:.5f}")
