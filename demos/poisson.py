"""Heat conduction through two materials, with a Dirichlet, a Neumann and a Robin condition."""

from pathlib import Path

from mpi4py import MPI

import ufl

from basix_pyramid import fem, io
from basix_pyramid.fem.petsc import LinearProblem

data = io.gmsh.read_from_msh(Path(__file__).parents[1] / "meshes/box.msh", MPI.COMM_WORLD)
msh, tag = data.mesh, {name: group.tag for name, group in data.physical_groups.items()}
ds = ufl.Measure("ds", domain=msh, subdomain_data=data.facet_tags)

k = fem.Function(fem.functionspace(msh, ("DG", 0)))
k.x.array[data.cell_tags.find(tag["left"])] = 1.0
k.x.array[data.cell_tags.find(tag["right"])] = 10.0

# The wall at x = 0 is at 100. The one at x = 1 is cooled by air at 20 and warmed by the sun.
V = fem.functionspace(msh, ("serendipity", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
transfer, air, sun = 4.0, 20.0, 40.0
a = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + transfer * u * v * ds(tag["xmax"])
L = (transfer * air + sun) * v * ds(tag["xmax"])
hot = fem.locate_dofs_topological(V, 2, data.facet_tags.find(tag["xmin"]))
temperature = LinearProblem(
    a,
    L,
    bcs=[fem.dirichletbc(100.0, hot, V)],
    petsc_options_prefix="poisson_",
    petsc_options={"pc_type": "pmg"},
).solve()

# The resistances 0.5 / 1, 0.5 / 10 and 1 / 4 in series give a flux of (100 - 30) / 0.8 = 87.5.
flux = fem.evaluate(-k * ufl.grad(temperature), [0.7, 0.4, 0.4])[0, 0]
if msh.comm.rank == 0:
    print(f"heat flux: {flux:.6f}")
