"""A convergence study on the hybrid cube."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

from basix_pyramid._errors import InputError
from basix_pyramid.elements import FAMILIES
from basix_pyramid.mesh import create_hybrid_cube
from basix_pyramid.mesh._internal import check_cube, cube_counts
from basix_pyramid.poisson._memory import check_room_to_solve
from basix_pyramid.poisson._solve import check_space, solve


class ConvergenceRow(NamedTuple):
    """The errors on one mesh, and the rates since the mesh before (None on the first).

    Attributes:
        family: The family.
        degree: The degree.
        n: The number of cells along the cube.
        dofs: The number of DOFs.
        l2_error: The L2 norm of the error.
        h1_error: The H1 norm of the error.
        l2_rate: The rate of `l2_error`.
        h1_rate: The rate of `h1_error`.
    """

    family: str
    degree: int
    n: int
    dofs: int
    l2_error: float
    h1_error: float
    l2_rate: float | None
    h1_rate: float | None


def convergence(
    degrees: Sequence[int] = (2, 3, 4),
    sizes: Sequence[int] = (2, 4, 8),
    *,
    families: Sequence[str] = FAMILIES,
    distortion: float = 0.0,
    exact: str = "sin(2*x + 0.3) * cos(3*y) * exp(z)",
    progress: Callable[[str], None] | None = None,
    on_row: Callable[[ConvergenceRow], None] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> list[ConvergenceRow]:
    """Solve for an exact solution on finer and finer meshes of all four cell types. Collective.

    Args:
        degrees: The degrees of the elements to solve with.
        sizes: The `n` of `mesh.create_hybrid_cube`.
        families: `"serendipity"`, `"tensor"`, or both.
        distortion: The `distortion` of `mesh.create_hybrid_cube`.
        exact: The exact solution, as a formula in x, y and z.
        progress: Is told of each solve.
        on_row: Is given each row as soon as it is known.
        comm: The communicator.

    Returns:
        A row for each family, degree and size.

    Raises:
        InputError: If there are fewer than two sizes.
    """
    if len(set(sizes)) < 2:
        raise InputError("a rate needs at least two different sizes")
    for n in sizes:
        check_cube(comm, n)
    for family, degree in itertools.product(families, degrees):
        check_space(family, degree)
        largest = "tensor" if family == "auto" else family
        check_room_to_solve(comm, cube_counts(max(sizes)), largest, degree, "matrix-free")

    cube = functools.cache(lambda n: create_hybrid_cube(comm, n, True, distortion))
    rows: list[ConvergenceRow] = []
    for family, degree in itertools.product(families, degrees):
        last = None
        for n in sorted(set(sizes)):
            if progress:
                progress(f"solving: {family}, degree {degree}, n = {n}")
            solution = solve(cube(n), family=family, degree=degree, exact=exact, rtol=1e-13)
            l2_error = solution.l2_error or 0.0
            h1_error = solution.h1_error or 0.0
            last = ConvergenceRow(
                family=family,
                degree=degree,
                n=n,
                dofs=solution.dofs,
                l2_error=l2_error,
                h1_error=h1_error,
                l2_rate=_rate(last.l2_error, l2_error, n / last.n) if last else None,
                h1_rate=_rate(last.h1_error, h1_error, n / last.n) if last else None,
            )
            rows.append(last)
            if on_row:
                on_row(last)
    return rows


def _rate(coarse_error: float, fine_error: float, refinement: float) -> float | None:
    return math.log(coarse_error / fine_error, refinement) if coarse_error and fine_error else None
