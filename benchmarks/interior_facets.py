"""The assembly of dS forms, beside DOLFINx's on the same mesh."""

import statistics
import sys
import time
from collections.abc import Callable
from types import ModuleType

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from measure import table
from ufl import avg, dot, dS, grad, jump

import basix_pyramid

#: The cell, the number of small cubes along a side, the degree, and how far nodes are moved.
CASES = [
    ("tetrahedron", 24, 1, 0.0),
    ("tetrahedron", 16, 2, 0.0),
    ("tetrahedron", 10, 3, 0.0),
    ("hexahedron", 28, 1, 0.0),
    ("hexahedron", 28, 1, 0.1),
    ("hexahedron", 14, 2, 0.1),
    ("hexahedron", 8, 3, 0.1),
]


def jobs(package: ModuleType, msh: dolfinx.mesh.Mesh, degree: int) -> list[Callable[[], object]]:
    """Return the assembly of interior penalty's matrix, of its residual and of an indicator."""
    fem = package.fem
    V = fem.functionspace(msh, ("DG", degree))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.interpolate(lambda x: np.sin(x[0] + x[1]))
    n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    a = 10 / avg(h) * dot(jump(u, n), jump(v, n)) * dS
    a -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    a, L, M = fem.form([a, ufl.action(a, f), avg(h) * jump(grad(f), n) ** 2 * dS])
    A = fem.petsc.create_matrix(a)
    return [
        lambda: fem.petsc.assemble_matrix(A, a).assemble(),
        lambda: fem.assemble_vector(L),
        lambda: fem.assemble_scalar(M),
    ]


def seconds(job: Callable[[], object]) -> float:
    """Time a job."""
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def interior_facets(repeats: int) -> str:
    """Return the table of DOLFINx's times over this project's."""
    rows = []
    for cell, n, degree, distortion in CASES:
        msh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, dolfinx.mesh.CellType[cell])
        x = msh.geometry.x
        x += distortion / n * np.random.default_rng(0).uniform(-1, 1, x.shape)
        ratios = []
        for ours, theirs in zip(
            *(jobs(p, msh, degree) for p in (basix_pyramid, dolfinx)), strict=True
        ):
            pairs = [seconds(theirs) / seconds(ours) for _ in range(repeats + 1)]
            ratios.append(f"{statistics.median(pairs[1:]):.1f}")
        kind = "distorted " * bool(distortion) + cell
        rows.append([kind, f"{msh.topology.index_map(3).size_local:,}", degree, *ratios])
    return table("cell, cells, degree, matrix, vector, scalar", rows)


if __name__ == "__main__":
    print(interior_facets(int(sys.argv[1])))
