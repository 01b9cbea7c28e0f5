"""A block on rollers, pulled by a traction. Writes `out/elasticity.vtu`."""

from pathlib import Path

from mpi4py import MPI

import ufl

from basix_pyramid import fem, io
from basix_pyramid.fem.petsc import LinearProblem

data = io.read_mesh(Path(__file__).parents[1] / "meshes/box.msh", MPI.COMM_WORLD)
msh, tag = data.mesh, {name: group.tag for name, group in data.physical_groups.items()}
ds = ufl.Measure("ds", domain=msh, subdomain_data=data.facet_tags)

E, nu = 200.0, 0.3
mu, lam = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))


def stress(u):
    """Return the stress of a displacement, by Hooke's law."""
    return 2 * mu * ufl.sym(ufl.grad(u)) + lam * ufl.div(u) * ufl.Identity(3)


V = fem.functionspace(msh, ("serendipity", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
traction = fem.Constant(msh, (2.0, 0.0, 0.0))
rollers = []
for i, side in enumerate(("xmin", "ymin", "zmin")):
    dofs = fem.locate_dofs_topological(V.sub(i), 2, data.facet_tags.find(tag[side]))
    rollers.append(fem.dirichletbc(0.0, dofs, V.sub(i)))
displacement = LinearProblem(
    ufl.inner(stress(u), ufl.grad(v)) * ufl.dx,
    ufl.dot(traction, v) * ds(tag["xmax"]),
    bcs=rollers,
    petsc_options_prefix="elasticity_",
    petsc_options={"pc_type": "pmg"},
).solve()

# The block stretches by 2 / E and narrows by nu times that.
corner = fem.evaluate(displacement, [1.0, 1.0, 1.0])[0]
if msh.comm.rank == 0:
    print(f"displacement of the far corner: {corner.round(9)}")
    Path("out").mkdir(exist_ok=True)
io.write("out/elasticity.vtu", {"displacement": displacement, "stress": stress(displacement)}, data)
