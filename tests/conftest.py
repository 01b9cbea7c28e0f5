import gc
import importlib
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
# There may be more ranks than cores, so one that waits should sleep. These are MPICH's.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "16")

from mpi4py import MPI

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Give each rank temporary folders of its own. In common ones, they would race to clear up."""
    if MPI.COMM_WORLD.size > 1:
        parent = tempfile.TemporaryDirectory(dir=config.option.basetemp)
        config.add_cleanup(parent.cleanup)
        config.option.basetemp = Path(parent.name, "tests")


def pytest_collection_modifyitems(items):
    """Under mpiexec, keep the tests that are marked for this number of ranks."""
    if (size := MPI.COMM_WORLD.size) > 1:
        items[:] = [
            i for i in items if any(size in mark.args for mark in i.iter_markers("parallel"))
        ]


def pytest_collection_finish():
    """Spare the garbage collector all that is loaded by now, and the short-lived nodes of UFL."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def directory(tmp_path):
    """A temporary directory that is the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@pytest.fixture
def in_process(monkeypatch):
    """Read files without a new process for each, which takes longer than a small file does."""
    from basix_pyramid._backend.hdf5 import load_h5py
    from basix_pyramid._readers import limits, process

    def call(function, *arguments):
        module, name = function.rsplit(".", 1)
        reader = importlib.import_module(f"basix_pyramid.{module}")
        return getattr(reader, name)(*arguments)

    load_h5py()
    monkeypatch.setattr(process, "call", call)
    monkeypatch.setattr(limits, "allow", lambda size: None)


@pytest.fixture
def public():
    """The directory of other projects' meshes, which cannot be part of this one."""
    if "BASIX_PYRAMID_PUBLIC_MESHES" not in os.environ:
        pytest.skip("BASIX_PYRAMID_PUBLIC_MESHES does not name the directory of public meshes")
    return Path(os.environ["BASIX_PYRAMID_PUBLIC_MESHES"])
