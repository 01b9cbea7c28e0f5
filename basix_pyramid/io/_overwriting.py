"""What no output may replace: the files of its mesh, and HDF5 files of another kind."""

from collections.abc import Collection, Iterable
from pathlib import Path

from mpi4py import MPI

from basix_pyramid._backend.hdf5 import load_h5py
from basix_pyramid._backend.parallel import on_root
from basix_pyramid._errors import InputError
from basix_pyramid._files import check_writable
from basix_pyramid._types import Filename


def check_path(
    comm: MPI.Comm, filename: Filename, suffixes: Collection[str], inputs: Iterable[Filename] = ()
) -> Path:
    """Refuse, on all ranks, a path that the first rank cannot write, or that is an input."""
    on_root(comm, lambda: check_writable(filename, suffixes, inputs))
    return Path(filename)


def is_saved(path: Path) -> bool | None:
    """Return whether an HDF5 file is a saved one, or None if there is none that holds anything."""
    try:
        with load_h5py().File(path, "r", locking=False) as file:
            return "format" in file.attrs and "mesh" in file if len(file) else None
    except OSError, RuntimeError, KeyError:
        return None


def check_replaceable(path: Path) -> None:
    """Refuse to save over an HDF5 file of another kind."""
    if is_saved(path) is False:
        raise InputError(
            f"cannot write {path}: it holds other data than a saved file, perhaps the arrays of an "
            "XDMF file. Take another name, or remove it"
        )
