"""The C of multigrid."""

from pathlib import Path

import numpy as np
import numpy.typing as npt

from basix_pyramid._backend.c_library import CLibrary, load_c


def multigrid_c(real: npt.DTypeLike = np.float64) -> CLibrary:
    """Return the functions of `kernels.c`, for vectors of some precision."""
    return load_c(Path(__file__).with_name("kernels.c"), real)
