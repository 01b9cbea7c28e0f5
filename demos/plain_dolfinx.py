"""Poisson's equation on a hybrid gmsh mesh, with these elements and DOLFINx alone.

This way ends at degree 2. DOLFINx 0.11 does not orient the DOFs of a mixed mesh, so it takes degree
3 without complaint, and gives a wrong answer. Nor do its mixed forms take coefficients, tags, facet
integrals or conditions. `basix_pyramid.fem` has all of those.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

import basix_pyramid

#: gmsh's number for each cell, and Basix's corners among gmsh's.
CELLS = {
    "tetrahedron": (4, [0, 1, 2, 3]),
    "pyramid": (7, [0, 1, 3, 2, 4]),
    "hexahedron": (5, [0, 1, 3, 2, 4, 5, 7, 6]),
}

gmsh.initialize(readConfigFiles=False, interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(str(Path(__file__).parents[1] / "meshes/box.msh"))
labels, x, _ = gmsh.model.mesh.getNodes()
x = x.reshape(-1, 3)[labels.argsort()]
cells = [
    np.sort(labels).searchsorted(gmsh.model.mesh.getElementsByType(kind)[1].reshape(-1, len(own)))
    for kind, own in CELLS.values()
]
cells = [table[:, own].ravel() for table, (_, own) in zip(cells, CELLS.values(), strict=True)]
gmsh.finalize()
maps = [fem.coordinate_element(mesh.to_type(name), 1)._cpp_object for name in CELLS]
msh = cpp.mesh.create_mesh(MPI.COMM_SELF, cells, maps, x, None, 2)


def exact(x):
    """Return a solution of −Δu = −4 that both families hold."""
    return x[0] ** 2 + x[1] ** 2 + x[1] * x[2]


errors = {}
for family in ("serendipity", "tensor"):
    elements = [basix_pyramid.create_element(family, name, 2) for name in CELLS]
    wrapped = [cpp.fem.FiniteElement_float64(element._e, None, False) for element in elements]
    dofmaps = cpp.fem.create_dofmaps(msh.comm, msh.topology, wrapped)
    space = cpp.fem.FunctionSpace_float64(msh, wrapped, dofmaps)

    # Each cell type has a form of its own, and places its own DOFs.
    a, L, points = [], [], np.zeros((dofmaps[0].index_map.size_local, 3))
    for k, name in enumerate(CELLS):
        geometry = basix.ufl.element("P", name, 1, shape=(3,))
        element = basix.ufl.wrap_element(elements[k])
        V = fem.FunctionSpace(mesh.Mesh(msh, ufl.Mesh(geometry)), element, space)
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=4)
        a.append(ufl.dot(ufl.grad(u), ufl.grad(v)) * dx)
        L.append(-4 * v * dx)
        blend = geometry.basix_element.tabulate(0, element.basix_element.points)[0, :, :, 0]
        points[dofmaps[k].map()] = blend @ msh.geometry.x[msh.geometry.dofmaps[k]]
    A = fem.assemble_matrix(fem.mixed_topology_form(a)).to_dense()
    b = fem.assemble_vector(fem.mixed_topology_form(L)).array

    wanted = exact(points.T)
    fixed = np.isclose(points * (1 - points), 0).any(axis=1)
    A[fixed], b[fixed] = np.eye(len(b))[fixed], wanted[fixed]
    errors[family] = np.abs(np.linalg.solve(A, b) - wanted).max()
    print(f"{family}: {len(b)} DOFs, and an error of {errors[family]:.0e}")
