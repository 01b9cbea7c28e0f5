"""J2 plasticity, with its state at quadrature points: the limit pressure of a thick cylinder."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl

from basix_pyramid import fem, mesh
from basix_pyramid.fem.petsc import NonlinearProblem

INNER, OUTER, ANGLE = 1.0, 1.3, np.radians(10)
SHEAR, BULK, YIELD = 80e3, 170e3, 250.0

# A wedge of the cylinder, in plane strain.
msh = mesh.create_hybrid_cube(MPI.COMM_WORLD, 4, prisms=True).mesh
bore, slope, floor, ends = (
    mesh.locate_entities_boundary(msh, 2, marker)
    for marker in (
        lambda x: np.isclose(x[0], 0),
        lambda x: np.isclose(x[1], 1),
        lambda x: np.isclose(x[1], 0),
        lambda x: np.isclose(x[2], 0) | np.isclose(x[2], 1),
    )
)
s, t, z = msh.geometry.x.T.copy()
r = INNER + (OUTER - INNER) * s
msh.geometry.x[:] = np.column_stack([r * np.cos(ANGLE * t), r * np.sin(ANGLE * t), 0.3 * z])

V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
bcs = [
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(axis), 2, faces), V.sub(axis))
    for axis, faces in ((1, floor), (2, ends))
]
# Each cell type has the points of its own rule of this degree.
Q = fem.functionspace(msh, basix.ufl.quadrature_element(msh.basix_cell(), (3, 3), degree=4))
dx = ufl.dx(msh, degree=4)
facets, tags = np.append(bore, slope), np.repeat(np.int32([1, 2]), [len(bore), len(slope)])
order = np.argsort(facets)
ds = ufl.ds(msh, subdomain_data=mesh.meshtags(msh, 2, facets[order], tags[order]))

# The radial return, from the plastic strain of the last step.
u, v, plastic = fem.Function(V), ufl.TestFunction(V), fem.Function(Q)
trial = 2 * SHEAR * (ufl.dev(ufl.sym(ufl.grad(u))) - plastic)
von_mises = ufl.sqrt(1.5 * ufl.inner(trial, trial) + 1e-20)
excess = ufl.max_value(1 - YIELD / von_mises, 0) * trial
stress = trial - excess + BULK * ufl.div(u) * ufl.Identity(3)

# A piston drives the bore through a spring, so that the pressure can level off. A far stiffer one
# keeps the sloping face in its plane.
n, stroke = ufl.FacetNormal(msh), fem.Constant(msh, 0.0)
pressure = SHEAR * (stroke + ufl.dot(u, n))
F = ufl.inner(stress, ufl.grad(v)) * dx + pressure * ufl.dot(v, n) * ds(1)
F += 1e5 * SHEAR * ufl.dot(u, n) * ufl.dot(v, n) * ds(2)
options = {"snes_rtol": 1e-11, "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="j2_", petsc_options=options)

update = fem.Expression(plastic + excess / (2 * SHEAR), Q.element.interpolation_points)
force, area = fem.form([pressure * ds(1), 1 * ds(1)])
for step in range(2, 7):
    stroke.value = 0.001 * step
    problem.solve()
    plastic.interpolate(update)
    totals = msh.comm.allreduce(np.array([fem.assemble_scalar(force), fem.assemble_scalar(area)]))
    limit = totals[0] / totals[1]
    if msh.comm.rank == 0:
        print(f"stroke {stroke.value:.3f}: pressure {limit:.3f}")

exact = 2 / np.sqrt(3) * YIELD * np.log(OUTER / INNER)
if msh.comm.rank == 0:
    print(f"the limit pressure is {exact:.3f}")
