"""Many steps, each with a new mesh and new problems. Memory and communicators must stay level.

mpiexec -n 2 python benchmarks/new_meshes.py 1500
"""

import sys
from pathlib import Path

from mpi4py import MPI

import ufl

from basix_pyramid import fem, mesh, poisson
from basix_pyramid.fem.petsc import LinearProblem, NonlinearProblem

COMM = MPI.COMM_WORLD


def step(number: int) -> None:
    """Solve in three ways, on one of DOLFINx's meshes or on a hybrid one."""
    msh = (
        mesh.create_hybrid_cube(COMM, 4).mesh
        if number % 2
        else mesh.create_unit_cube(COMM, 4, 4, 4)
    )
    V = fem.functionspace(msh, ("P", 2))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L = u * v * ufl.dx, v * ufl.dx
    LinearProblem(a, L, petsc_options_prefix="a_", petsc_options={"pc_type": "pmg"}).solve()
    NonlinearProblem(a * w - L, w, petsc_options_prefix="b_").solve()
    poisson.solve(msh, source=w)


def free_communicators() -> int:
    """Count how many more MPI can make, up to 3,000."""
    taken = []
    try:
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


steps = int(sys.argv[1])
for number in range(1, steps + 1):
    step(number)
    if number % max(steps // 6, 1) == 0 and COMM.rank == 0:
        megabytes = int(Path("/proc/self/statm").read_text().split()[1]) / 256
        print(
            f"step {number}: {megabytes:.0f} MB, {free_communicators()} free communicators",
            flush=True,
        )
