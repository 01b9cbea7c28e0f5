"""The ground floor of everything that needs DOLFINx.

Importing this package checks the installation, and loads MPI and DOLFINx in the one order that
the DOLFINx wheel accepts. So every subpackage that uses DOLFINx imports it first.
The layers above may use the names without an underscore of all modules here.
"""

import importlib
import importlib.util
import os

import numpy as np

_SUPPORTED = "0.11."
_TOOLS = ("gmsh", "h5py", "isal", "matplotlib", "threadpoolctl")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _check_installation() -> None:
    if not all(importlib.util.find_spec(name) for name in ("mpi4py", "dolfinx")):
        raise ImportError(
            "this needs DOLFINx 0.11, which is not installed. In a clone of basix-pyramid on "
            "Linux x86_64, run `make demo` to create an environment, or `pip install '.[dolfinx]'`"
        )
    importlib.import_module("mpi4py.MPI")
    dolfinx = importlib.import_module("dolfinx")
    if not dolfinx.__version__.startswith(_SUPPORTED):
        raise ImportError(f"basix-pyramid needs DOLFINx 0.11, but found {dolfinx.__version__}")
    if not dolfinx.has_petsc4py:
        raise ImportError("basix-pyramid needs a DOLFINx that was built with PETSc and petsc4py")
    if dolfinx.default_scalar_type != np.float64:
        raise ImportError(
            "basix-pyramid needs a DOLFINx with real, double-precision scalars, but this one has "
            f"{np.dtype(dolfinx.default_scalar_type).name}"
        )
    if missing := [name for name in _TOOLS if not importlib.util.find_spec(name)]:
        raise ImportError(
            f"basix-pyramid needs {', '.join(missing)} beside DOLFINx: "
            "run `pip install '.[tools]'` in a clone of basix-pyramid"
        )


def _leave_the_cores_to_the_ranks() -> None:
    """Give BLAS one thread, unless the user has chosen a number."""
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        importlib.import_module("threadpoolctl").threadpool_limits(1)


_check_installation()
if importlib.import_module("mpi4py.MPI").COMM_WORLD.size > 1:
    _leave_the_cores_to_the_ranks()
    importlib.import_module(f"{__name__}.lifetimes").end_the_job_on_uncaught_errors()
