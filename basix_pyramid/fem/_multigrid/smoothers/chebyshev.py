"""The Chebyshev smoother of a level.

See Adams, Brezina, Hu and Tuminaro, Parallel multigrid smoothing: polynomial versus Gauss-Seidel,
J. Comput. Phys. 188 (2003).
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._matrix_free.products import AnyVector, Product
from basix_pyramid.fem._multigrid.library import multigrid_c
from basix_pyramid.fem._multigrid.smoothers import spectrum

#: Overwrites the owned part of a residual by an approximate solution. Fixed indices get zero.
type Relaxation = Callable[[AnyVector], None]


class Polynomial(NamedTuple):
    """The number of steps, and where the damped part of the spectrum starts, over its end."""

    steps: int
    share: float


class Chebyshev:
    """Chebyshev's iteration on Jacobi's method, or on another relaxation. Collective.

    Args:
        comm: The ranks.
        product: Adds the operator times one vector to another.
        new_vector: Makes a vector for the product.
        diagonal: The operator's, on the owned indices.
        fixed: Which of those are fixed.
        polynomial: The steps to take.
        relax: What to take in place of Jacobi's method.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        product: Product,
        new_vector: Callable[[], AnyVector],
        diagonal: Floats,
        fixed: Bools,
        polynomial: Polynomial,
        relax: Relaxation | None = None,
    ) -> None:
        self.x, self.b, self._Ax = (new_vector() for _ in range(3))
        self.fixed: Ints = np.flatnonzero(fixed)
        self._comm = comm
        self._product = product
        self._polynomial = polynomial
        self._relax = relax
        x, b, Ax = (vector.array for vector in (self.x, self.b, self._Ax))
        self._diagonal = diagonal.astype(x.dtype)
        self._inverse = ~fixed / self._diagonal
        step = np.zeros_like(self._diagonal)
        library = multigrid_c(x.dtype)
        if relax:
            self._step = library.bound("general_step", len(step), Ax, step, x)
        else:
            self._step = library.bound("jacobi_step", len(step), self._inverse, b, Ax, step, x)
        self._calibrate(spectrum.QUICK)

    def solve(self) -> None:
        self.x.array[:] = 0
        self._iterate(from_zero=True)

    def improve(self) -> None:
        self._iterate(from_zero=False)

    def _iterate(self, from_zero: bool) -> None:
        Ax = self._Ax.array
        Ax[:] = 0
        for i, weights in enumerate(self._weights):
            if i or not from_zero:
                self._product(self.x, self._Ax)
            if self._relax:
                np.subtract(self.b.array, Ax, out=Ax)
                self._relax(self._Ax)
            self._step(*weights)

    def residual(self) -> AnyVector:
        """Return b − A x, just after `solve`, whose last step has cleared Ax."""
        self._product(self.x, self._Ax)
        np.subtract(self.b.array, self._Ax.array, out=self._Ax.array)
        return self._Ax

    def recalibrate(self) -> None:
        self._calibrate(spectrum.CAREFUL)

    def view(self, viewer: PETSc.Viewer) -> None:
        unknowns = self._comm.allreduce(len(self._diagonal))
        relaxation = type(self._relax).__name__ if self._relax else "Jacobi"
        viewer.printfASCII(
            f"level of {unknowns} unknowns: {self._polynomial.steps} steps of Chebyshev on "
            f"{relaxation}, in {self._diagonal.dtype}\n"
        )

    def _calibrate(self, effort: tuple[int, float]) -> None:
        """Fit the polynomial to the upper part of the spectrum."""
        z, Az = (vector.array[: len(self._diagonal)] for vector in (self.x, self._Ax))

        def apply(r: Floats) -> tuple[Floats, Floats]:
            if self._relax:
                Az[:] = r
                self._relax(self._Ax)
                z[:] = Az
            else:
                np.multiply(self._inverse, r, out=z)
            Az[:] = 0
            self._product(self.x, self._Ax)
            return z, Az

        top = spectrum.largest_eigenvalue(self._comm, apply, self._diagonal, effort)
        steps, share = self._polynomial
        self._weights = _chebyshev(steps, share * top, top)


def _chebyshev(steps: int, low: float, high: float) -> list[tuple[float, float]]:
    """Return the weights of the last step and of the new residual, to damp an interval best."""
    centre = (high + low) / 2
    radius = (high - low) / 2
    weights = [(0.0, 1 / centre)]
    rho = radius / centre
    for _ in range(steps - 1):
        following = 1 / (2 * centre / radius - rho)
        weights.append((following * rho, 2 * following / radius))
        rho = following
    return weights
