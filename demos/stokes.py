"""Pressure-driven flow between two plates, with Taylor–Hood elements."""

from mpi4py import MPI

import numpy as np
import ufl

from basix_pyramid import fem, mesh
from basix_pyramid.fem.petsc import LinearProblem

data = mesh.create_hybrid_cube(MPI.COMM_WORLD, 4)
msh, tag = data.mesh, {name: group.tag for name, group in data.physical_groups.items()}
ds = ufl.Measure("ds", domain=msh, subdomain_data=data.facet_tags)

V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
Q = fem.functionspace(msh, ("Lagrange", 1))
W = ufl.MixedFunctionSpace(V, Q)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
n, inlet_pressure = ufl.FacetNormal(msh), fem.Constant(msh, 12.0)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
L = -inlet_pressure * ufl.dot(n, v) * ds(tag["xmin"]) + fem.Constant(msh, 0.0) * q * ufl.dx

# No slip on the plates at z = 0 and 1, and no flow through the sides at y = 0 and 1.
plates = np.union1d(data.facet_tags.find(tag["zmin"]), data.facet_tags.find(tag["zmax"]))
sides = np.union1d(data.facet_tags.find(tag["ymin"]), data.facet_tags.find(tag["ymax"]))
bcs = [
    fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, plates), V),
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 2, sides), V.sub(1)),
]
velocity, pressure = LinearProblem(
    ufl.extract_blocks(a),
    ufl.extract_blocks(L),
    bcs=bcs,
    petsc_options_prefix="stokes_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
).solve()

# Poiseuille's profile, 6 z (1 - z), carries a flow of 1.
flow = msh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.dot(velocity, n) * ds(tag["xmax"]))))
if msh.comm.rank == 0:
    print(f"flow through the outlet: {flow:.9f}")
