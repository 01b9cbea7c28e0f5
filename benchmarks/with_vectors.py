"""The matrix of H(curl) or H(div). The setting is the family, and "dolfinx" may follow it."""

import sys
import time
import warnings

from mpi4py import MPI

import dolfinx.fem.petsc
import ufl
from problem import arguments, report

import basix_pyramid

warnings.filterwarnings("ignore", ".*not affine")
path, degree, family = arguments()
package = dolfinx if sys.argv[-1] == "dolfinx" else basix_pyramid
mesh = package.io.gmsh.read_from_msh(path, MPI.COMM_WORLD).mesh
d = ufl.curl if family == "N1curl" else ufl.div
fem = package.fem

for _ in range(2):  # The first time loads, and perhaps compiles.
    start = time.perf_counter()
    V = fem.functionspace(mesh, (family, degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = fem.petsc.assemble_matrix(fem.form((ufl.inner(u, v) + ufl.inner(d(u), d(v))) * ufl.dx))
    A.assemble()
    seconds = time.perf_counter() - start
    A.destroy()
report(seconds, V.dofmap.index_map.size_global, 0, None)
