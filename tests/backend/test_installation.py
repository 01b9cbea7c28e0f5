"""The guards of an installation, and the cache of kernels."""

import re
import sys
from pathlib import Path

import gmsh
import pytest
from helpers import FOUR_TYPES, run

from basix_pyramid._backend import jit

GLIBC_LIBRARIES = {"libc", "libdl", "libm", "libpthread", "librt"}
needs_conda = pytest.mark.skipif(
    not Path(sys.prefix, "conda-meta").is_dir(), reason="sys.prefix is no conda environment"
)


def test_an_interrupted_compilation_does_not_block_the_next(tmp_path):
    with pytest.raises(KeyboardInterrupt), jit._cache_entry(tmp_path, "key") as directory:
        (directory / "half.c").touch()
        raise KeyboardInterrupt
    with jit._cache_entry(tmp_path, "key") as directory:
        assert not list(directory.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prelude", "message"),
    [
        ("sys.modules['dolfinx'] = None", "pip install '.[dolfinx]'"),
        ("sys.modules['h5py'] = None", "needs h5py beside DOLFINx"),
        (
            "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.12.0'",
            "needs DOLFINx 0.11, but found 0.12.0",
        ),
        (
            "import mpi4py.MPI, dolfinx; dolfinx.default_scalar_type = complex",
            "this one has complex128",
        ),
        ("import os; os.environ['CC'] = 'no-such-compiler'", "apt-get install gcc"),
        ("import os; os.environ['XDG_CACHE_HOME'] = '/dev/null'", "set XDG_CACHE_HOME"),
    ],
)
def test_a_wrong_installation_gets_a_clear_message(prelude, message):
    code = f"import sys; {prelude}; from basix_pyramid.cli import main; sys.exit(main())"
    result = run("python", "-c", code, "solve", FOUR_TYPES)
    assert result.returncode == 1
    assert message in result.stderr
    assert result.stderr.count("\n") == 1


@needs_conda
def test_conda_environment_provides_libraries_of_gmsh():
    libraries = re.findall(r"(\S+) => (\S+)", run("ldd", gmsh.libpath).stdout)
    external = {name for name, path in libraries if not path.startswith(sys.prefix)}
    assert "libGLU.so.1" in dict(libraries)
    assert {name.partition(".")[0] for name in external} <= GLIBC_LIBRARIES


@needs_conda
def test_conda_environment_compiles_without_activation(tmp_path):
    environment = {"PATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    arguments = ["solve", FOUR_TYPES, "--degree", 1, "--solver", "assembled"]
    result = run(sys.executable, "-m", "basix_pyramid", *arguments, env=environment)
    assert result.returncode == 0, result.stderr


@pytest.mark.mpiexec
def test_ranks_get_one_blas_thread_each(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    code = "import basix_pyramid.fem; from threadpoolctl import threadpool_info as pools\n"
    code += "assert {pool['num_threads'] for pool in pools()} == {1}"
    assert run("python", "-c", code, ranks=2).returncode == 0
