"""This project, with its defaults. The setting is the family."""

import time

from mpi4py import MPI

import ufl
from problem import RTOL, UNIT_SOURCE, arguments, exact, peak_memory, report

from basix_pyramid import io, poisson

path, degree, family = arguments()
data = io.read_mesh(path)
MPI.COMM_WORLD.barrier()

start = time.perf_counter()
given = {"source": 1} if UNIT_SOURCE else {"exact": exact(ufl, *ufl.SpatialCoordinate(data.mesh))}
solution = poisson.solve(data, family=family, degree=degree, rtol=RTOL, **given)
seconds = time.perf_counter() - start

memory = MPI.COMM_WORLD.allreduce(peak_memory())
error = solution.l2_error
integral = solution.integral
if MPI.COMM_WORLD.rank == 0:
    report(
        seconds,
        solution.dofs,
        solution.iterations,
        error,
        memory=memory,
        integral=integral,
        setup=solution.seconds["setup"],
    )
