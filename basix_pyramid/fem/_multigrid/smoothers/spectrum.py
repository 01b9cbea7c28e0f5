"""The upper end of the spectrum of a smoother."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from basix_pyramid._arrays import fingerprints
from basix_pyramid._types import Floats

#: Steps of Lanczos's method, and the factor on its estimate: at first, and if that proves too low.
QUICK = (7, 1.1)
CAREFUL = (30, 1.2)
#: One bad cell can set the end. Beyond so many unknowns it takes more steps to stand out.
_MANY = 300_000


def largest_eigenvalue(
    comm: MPI.Comm,
    apply: Callable[[Floats], tuple[Floats, Floats]],
    diagonal: Floats,
    effort: tuple[int, float],
) -> float:
    """Estimate that of M A by Lanczos's method. Collective.

    PETSc's own estimate starts from unscaled noise, which misses most of a mesh with jumps.

    Args:
        comm: The ranks.
        apply: Takes r to M r and A M r, all on the owned indices.
        diagonal: The diagonal of A, in the precision of the vectors.
        effort: `QUICK` or `CAREFUL`.
    """
    steps, safety = effort
    steps += int(1.5 * np.log2(max(comm.allreduce(len(diagonal)) / _MANY, 1)))
    r = noise(len(diagonal), comm.rank).astype(diagonal.dtype) * np.sqrt(np.abs(diagonal))
    previous = np.zeros_like(r)
    alphas: list[float] = []
    betas: list[float] = []
    for _ in range(steps):
        z, Az = apply(r)
        products = np.array([r @ z, z @ Az], float)
        comm.Allreduce(MPI.IN_PLACE, products)
        square, energy = products.tolist()
        if not square > (1e-6 if alphas else 0):  # A tiny space has been exhausted.
            break
        alphas.append(energy / square)
        betas.append(beta := square**0.5)
        r /= beta
        previous *= -beta
        previous += Az / beta
        previous -= alphas[-1] * r
        previous, r = r, previous
    if not alphas or not np.isfinite(alphas).all():
        return 1.0
    return safety * float(np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[1:], -1))[-1])


def noise(size: int, seed: int) -> Floats:
    """Return numbers between -1 and 1. `numpy.random` takes too long to import."""
    return fingerprints(np.arange(seed << 40, (seed << 40) + size)).view(np.int64) * 2.0**-63
