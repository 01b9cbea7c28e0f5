"""The errors of both families against their numbers of DOFs. Draws `out/convergence.png`."""

from pathlib import Path

from mpi4py import MPI

from basix_pyramid import plot, poisson

rows = poisson.convergence(degrees=[2, 3], sizes=[2, 4, 8])

if MPI.COMM_WORLD.rank == 0:
    for row in rows:
        if row.n == 8:
            print(
                f"{row.family} of degree {row.degree}: {row.dofs} DOFs, "
                f"H1 error {row.h1_error:.2e}, rate {row.h1_rate:.2f}"
            )
    Path("out").mkdir(exist_ok=True)
    plot.plot_convergence(rows, "out/convergence.png")
