"""Darcy flow through sand and then silt, in mixed form, so that each cell conserves mass."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

from basix_pyramid import fem, io, mesh
from basix_pyramid.fem.petsc import LinearProblem

data = mesh.create_hybrid_cube(MPI.COMM_WORLD, 4)
msh, tag = data.mesh, {name: group.tag for name, group in data.physical_groups.items()}
dx = ufl.Measure("dx", domain=msh, subdomain_data=data.cell_tags)
ds = ufl.Measure("ds", domain=msh, subdomain_data=data.facet_tags)

# The velocity is u = -k grad p, and div u = 0.
V = fem.functionspace(msh, ("RT", 2))
Q = fem.functionspace(msh, ("DG", 1))
W = ufl.MixedFunctionSpace(V, Q)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
sand, silt = 1.0, 0.1
a = ufl.dot(u, v) / sand * dx(tag["left"]) + ufl.dot(u, v) / silt * dx(tag["right"])
a -= (p * ufl.div(v) + q * ufl.div(u)) * dx

# Here a pressure is a natural condition: 2 y at the inlet, and 0 at the outlet.
x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
L = -2 * x[1] * ufl.dot(v, n) * ds(tag["xmin"]) + fem.Constant(msh, 0.0) * q * dx
# A wall is an essential one, which fixes the normal component alone.
walls = np.hstack([data.facet_tags.find(tag[name]) for name in ("ymin", "ymax", "zmin", "zmax")])
bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, walls), V)]

velocity, pressure = LinearProblem(
    ufl.extract_blocks(a),
    ufl.extract_blocks(L),
    bcs=bcs,
    petsc_options_prefix="darcy_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
).solve()
Path("out").mkdir(exist_ok=True)
io.write("out/darcy.vtu", {"velocity": velocity, "pressure": pressure}, data)

# The mean drop of 1 drives a flow of 1 / (0.5 / sand + 0.5 / silt) = 2 / 11.
flow = msh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.dot(velocity, n) * ds(tag["xmax"]))))
cell = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
losses = fem.assemble_vector(fem.form(ufl.div(velocity) * cell * dx)).array
worst = msh.comm.allreduce(np.abs(losses).max(initial=0), MPI.MAX)
if msh.comm.rank == 0:
    print(f"flow through the outlet: {flow:.9f}; greatest loss of a cell: {worst:.0e}")
