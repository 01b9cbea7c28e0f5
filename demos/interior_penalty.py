"""Poisson's equation by interior penalty on all four cell types, and an error indicator."""

from mpi4py import MPI

import numpy as np
import ufl
from ufl import avg, div, dot, dS, ds, dx, grad, jump

from basix_pyramid import fem, io, la, mesh
from basix_pyramid.fem.petsc import LinearProblem

DEGREE = 2


def solve(size: int) -> tuple[fem.Function, float]:
    """Return the solution on a distorted cube, and its error in L2."""
    msh = mesh.create_hybrid_cube(MPI.COMM_WORLD, size, prisms=True, distortion=0.1).mesh
    V = fem.functionspace(msh, ("DG", DEGREE))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact = ufl.sin(2 * x[0]) * ufl.cos(x[1]) * ufl.exp(x[2])

    # The inverse inequality asks for this penalty, whatever the shape of a cell.
    penalty = 2 * (DEGREE + 1) ** 2 * ufl.FacetArea(msh) / ufl.CellVolume(msh)
    a = dot(grad(u), grad(v)) * dx
    a -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    a += avg(penalty) * jump(u) * jump(v) * dS
    a += (penalty * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    L = -div(grad(exact)) * v * dx + (penalty * v - dot(grad(v), n)) * exact * ds
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    uh = LinearProblem(a, L, petsc_options_prefix="penalty_", petsc_options=options).solve()
    error = fem.assemble_scalar(fem.form((uh - exact) ** 2 * dx))
    return uh, np.sqrt(msh.comm.allreduce(error))


(_, coarse), (uh, fine) = solve(4), solve(8)
rate = np.log2(coarse / fine)

# Each cell gets the jumps of the flux across its faces.
msh = uh.function_space.mesh
indicator = fem.Function(fem.functionspace(msh, ("DG", 0)), name="indicator")
q, n = ufl.TestFunction(indicator.function_space), ufl.FacetNormal(msh)
jumps = avg(ufl.CellDiameter(msh)) * jump(grad(uh), n) ** 2 * avg(q) * dS
fem.assemble_vector(indicator.x.array, fem.form(jumps))
indicator.x.scatter_reverse(la.InsertMode.add)
with io.XDMFFile(msh.comm, "out/interior_penalty.xdmf", "w") as file:
    file.write_mesh(msh)
    file.write_function(indicator)
if msh.comm.rank == 0:
    print(f"L2 errors: {coarse:.2e} and {fine:.2e}, at the rate {rate:.2f}")
