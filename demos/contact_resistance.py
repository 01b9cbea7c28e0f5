"""Heat flow through an insulated pipe, whose two materials touch imperfectly.

The temperature jumps between them by R times the flux. The wall is curved hexahedra, and the
insulation tetrahedra, with pyramids along the contact.
"""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from ufl import avg, dot, dx, grad, jump

from basix_pyramid import fem, io
from basix_pyramid.fem.petsc import LinearProblem

RADII, LENGTH, ANGLE = (0.6, 0.8, 1.2), 0.4, np.pi / 2
WALL, INSULATION = 1, 2
CONDUCTIVITY, RESISTANCE = {WALL: 5.0, INSULATION: 0.5}, 0.4
INSIDE, CONTACT, OUTSIDE = 1, 2, 3
DEGREE = 2


def mesh_a_quarter_of_the_pipe() -> None:
    """Fill gmsh's model."""
    model, occ = gmsh.model, gmsh.model.occ
    core, *rings = ((3, occ.addCylinder(0, 0, 0, 0, 0, LENGTH, r, angle=ANGLE)) for r in RADII)
    _, ((core,), *_) = occ.fragment([core], rings)
    occ.remove([core], recursive=True)
    occ.synchronize()

    def outwards(entities: list[tuple[int, int]]) -> list[tuple[int, int]]:
        return sorted(entities, key=lambda entity: occ.getCenterOfMass(*entity)[0])

    volumes = outwards(model.getEntities(3))
    cylinders = outwards([e for e in model.getEntities(2) if model.getType(*e) == "Cylinder"])
    for entities in (volumes, cylinders):
        for tag, (dim, entity) in enumerate(entities, start=1):
            model.addPhysicalGroup(dim, [entity], tag)
    model.mesh.setTransfiniteAutomatic(volumes[:1])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)
    model.mesh.generate(3)
    model.mesh.setOrder(DEGREE)


gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if MPI.COMM_WORLD.rank == 0:
    mesh_a_quarter_of_the_pipe()
data = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0)
gmsh.finalize()
msh = data.mesh
ds, dS = (ufl.Measure(name, msh, subdomain_data=data.facet_tags) for name in ("ds", "dS"))
k = fem.Function(fem.functionspace(msh, ("DG", 0)))
for tag, value in CONDUCTIVITY.items():
    k.x.array[data.cell_tags.find(tag)] = value

V = fem.functionspace(msh, ("DG", DEGREE))
u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
penalty = 2 * (DEGREE + 1) ** 2 * k * ufl.FacetArea(msh) / ufl.CellVolume(msh)

# Interior penalty joins the cells of each material. At the contact, the resistance takes its place.
joined = avg(penalty) * jump(u) * jump(v)
joined -= dot(avg(k * grad(u)), jump(v, n)) + dot(avg(k * grad(v)), jump(u, n))
a = k * dot(grad(u), grad(v)) * dx + joined * dS
a += (jump(u) * jump(v) / RESISTANCE - joined) * dS(CONTACT)
# The temperature is 1 inside and 0 outside.
a += (penalty * u * v - k * dot(grad(u), n) * v - k * dot(grad(v), n) * u) * ds((INSIDE, OUTSIDE))
L = (penalty * v - k * dot(grad(v), n)) * ds(INSIDE)
options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
T = LinearProblem(a, L, petsc_options_prefix="pipe_", petsc_options=options).solve()

flow = msh.comm.allreduce(fem.assemble_scalar(fem.form(abs(jump(T)) / RESISTANCE * dS(CONTACT))))
# The three resistances are in series.
layers = np.diff(np.log(RADII)) / list(CONDUCTIVITY.values())
exact = ANGLE * LENGTH / (layers.sum() + RESISTANCE / RADII[1])
if msh.comm.rank == 0:
    print(f"heat flow: {flow:.6f}, and in closed form {exact:.6f}")
