"""h5py, in a process that has DOLFINx's HDF5 too."""

import functools
import importlib
import os
import sys
from types import ModuleType


@functools.cache
def load_h5py() -> ModuleType:
    """Import h5py, which takes time, and which most runs do not need.

    Where Numba is installed, DOLFINx makes the symbols of PETSc and of its HDF5 global. h5py's
    wheel has another HDF5, and fails to start unless it is told to prefer its own.
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
