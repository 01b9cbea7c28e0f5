"""`basix-pyramid convergence`."""

import argparse

from basix_pyramid import poisson

# isort: split
from mpi4py import MPI

from basix_pyramid._backend.parallel import on_root
from basix_pyramid._files import PICTURES
from basix_pyramid.cli._console import Console
from basix_pyramid.io._internal import check_path

_LINE = "{:<11}  {:>6}  {:>3}  {:>10}  {:>8}  {:>5}  {:>8}  {:>5}"


def run(arguments: argparse.Namespace, console: Console) -> None:
    """Print errors and rates, and plot the errors."""
    filename = None if arguments.no_plot else arguments.plot or "convergence.png"
    if filename:
        check_path(MPI.COMM_WORLD, filename, PICTURES)
    header = [_LINE.format("family", "degree", "n", "DOFs", "L2 error", "rate", "H1 error", "rate")]

    def show(row: poisson.ConvergenceRow) -> None:
        if header:  # Not before the first row, so that a refusal prints nothing here.
            console.row(header.pop())
        errors = *_error(row.l2_error, row.l2_rate), *_error(row.h1_error, row.h1_rate)
        console.row(_LINE.format(row.family, row.degree, row.n, f"{row.dofs:,}", *errors).rstrip())

    given = {} if arguments.exact is None else {"exact": arguments.exact}
    rows = poisson.convergence(
        arguments.degree,
        arguments.sizes,
        distortion=arguments.distortion,
        progress=console.progress,
        on_row=show,
        **given,
    )
    console.result({"rows": [row._asdict() for row in rows]})
    if filename:
        from basix_pyramid.plot import plot_convergence  # Matplotlib takes time to load.

        on_root(MPI.COMM_WORLD, lambda: plot_convergence(rows, filename))
        console.note(f"drew {filename}")


def _error(error: float, rate: float | None) -> tuple[str, str]:
    return f"{error:.2e}", "" if rate is None else f"{rate:.2f}"
