"""The rates of convergence of N1curl and RT, on cubes of four cell types that are not affine."""

import itertools
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from measure import table

from basix_pyramid import fem, mesh

#: The two sizes of the cube, by degree.
SIZES = {1: (16, 32), 2: (8, 16), 3: (6, 12)}
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def errors(kind: str, n: int, family: str, k: int) -> list[float]:
    """Project a smooth field in its own norm, and return the errors of it and of its derivative."""
    msh = mesh.create_hybrid_cube(MPI.COMM_SELF, n, True, 0.2 * (kind == "distorted")).mesh
    if kind == "bent":
        x = msh.geometry.x
        x += 0.1 * np.sin(3 * x[:, [1, 2, 0]] * x[:, [2, 0, 1]] + x)
    x, y, z = ufl.SpatialCoordinate(msh)
    exact = ufl.as_vector([ufl.sin(y + 2 * z) * ufl.exp(x), ufl.cos(x + y - z), ufl.sin(x + y + z)])
    V = fem.functionspace(msh, (family, k))
    v, dx = ufl.TestFunction(V), ufl.dx(degree=2 * k + 3)
    d = ufl.curl if family == "N1curl" else ufl.div
    a, L = ((ufl.inner(u, v) + ufl.inner(d(u), d(v))) * dx for u in (ufl.TrialFunction(V), exact))
    u = fem.petsc.LinearProblem(a, L, petsc_options_prefix="r_", petsc_options=CHOLESKY).solve()
    differences = (u - exact, d(u) - d(exact))
    return [fem.assemble_scalar(fem.form(ufl.inner(e, e) * dx)) ** 0.5 for e in differences]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*not affine")
    rows = []
    for family, (k, sizes) in itertools.product(("N1curl", "RT"), SIZES.items()):
        rows.append([family, k])
        for kind in ("affine", "bent", "distorted"):
            rates = np.log2(np.divide(*(errors(kind, n, family, k) for n in sizes)))
            rows[-1].append(", ".join(f"{rate:.1f}" for rate in rates))
    print(table("family, degree, affine, bent, distorted", rows))
