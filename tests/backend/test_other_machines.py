"""Systems that lack what Linux has, sites with flags of their own, and full disks."""

import ctypes
import errno
import fcntl
import json
import pathlib
import subprocess

import dolfinx.jit
import ffcx
import pytest
import ufl
from helpers import COMM, FOUR_TYPES, read, run
from mesh_files import INTEGRAL, SMALL
from petsc4py import PETSc

from basix_pyramid import SolverError, fem, io, poisson
from basix_pyramid._backend import jit
from basix_pyramid._readers import process


@pytest.fixture
def in_the_reader(tmp_path, monkeypatch):
    """Give a function that has the reader's process run some code first."""
    monkeypatch.syspath_prepend(tmp_path)
    return (tmp_path / "sitecustomize.py").write_text


def test_a_system_without_a_limit_on_data(in_the_reader):
    in_the_reader("import resource\ndef refuse(*_): raise ValueError\nresource.setrlimit = refuse")
    assert len(io.read_mesh(FOUR_TYPES).mesh.cell_counts()) == 4


def test_the_reader_is_no_rank(in_the_reader, monkeypatch):
    names = ["PMI_RANK", "PMI_FD", "PMIX_NAMESPACE", "OMPI_COMM_WORLD_SIZE"]
    for name in names:
        monkeypatch.setenv(name, "1")
    in_the_reader(f"import os\nif os.environ.keys() & {names}: os._exit(1)")
    assert len(io.read_mesh(FOUR_TYPES).mesh.cell_counts()) == 4


@pytest.mark.parametrize("path", [FOUR_TYPES, SMALL / "vtu_voxels.vtu"], ids=["answer", "copy"])
def test_a_full_temporary_folder(in_the_reader, path):
    in_the_reader("import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))")
    with pytest.raises(OSError, match=r"cannot write temporary files .* set TMPDIR"):
        process.call("_readers.files.read", path)


def test_a_large_number_is_no_address_without_proc(monkeypatch):
    exists = pathlib.Path.exists
    monkeypatch.setattr(pathlib.Path, "exists", lambda p: "proc" not in p.parts and exists(p))
    u = fem.Function(fem.functionspace(read(FOUR_TYPES).mesh, ("P", 1)))
    u.interpolate(210_000_000_000)
    assert set(u.x.array) == {2.1e11}

    @ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double), ctypes.c_int)
    def sevens(values, count):
        for k in range(count):
            values[k] = 7

    u.interpolate(ctypes.cast(sevens, ctypes.c_void_p).value)
    assert set(u.x.array) == {7}


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """Give a function that asks for a form and for C, and returns their folders and flags."""
    calls = []

    def form_compiler(comm, form, ffcx_options, options):
        calls.append((options["cache_dir"], options["cffi_extra_compile_args"]))
        return None, None, None

    def c_compiler(command, **_):
        calls.append((pathlib.Path(command[-2]).parent, command))
        return subprocess.CompletedProcess(command, 0)

    form = 1 * ufl.dx(read(FOUR_TYPES).mesh)
    (tmp_path / "a.c").touch()
    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", form_compiler)
    monkeypatch.setattr(subprocess, "run", c_compiler)

    def compile_both(**site):
        site["cache_dir"] = tmp_path
        monkeypatch.setattr(dolfinx.jit, "_load_options", lambda: ({}, site))
        jit.compile_form(form, None, None)
        jit.compile_c(tmp_path / "a.c")
        return calls[-2:]

    return compile_both


def test_the_cpu_is_part_of_every_cache_key(compiled, monkeypatch):
    calls = []
    for features in ("flags : avx2", "flags : avx2 avx512f", ""):
        monkeypatch.setattr(jit, "cpu_features", lambda features=features: features)
        calls += compiled()
    assert len({directory for directory, _ in calls}) == 6
    assert ["-march=native" in flags for _, flags in calls] == [True] * 4 + [False] * 2


def test_the_flags_of_a_site_reach_the_compiler(compiled):
    for _, flags in compiled(cffi_extra_compile_args=["-march=x86-64-v2", "-DSITE"]):
        assert "-DSITE" in flags
        assert {flag for flag in flags if "march" in flag or "CPU" in flag} == {"-march=x86-64-v2"}


def test_whatever_makes_ffcx_compile_again_gets_a_new_lock(compiled, monkeypatch):
    folders = [compiled()[0][0], compiled(cffi_debug=True)[0][0]]
    monkeypatch.setattr(ffcx.options, "_load_options", lambda: ({}, {"epsilon": 1e-13}))
    folders.append(compiled()[0][0])
    monkeypatch.setattr(ffcx, "__version__", "next")
    assert len({*folders, compiled()[0][0]}) == 4


def test_flags_that_the_compiler_refuses(tmp_path):
    options = {"cffi_extra_compile_args": ["-no-such-flag"], "cache_dir": str(tmp_path)}
    (tmp_path / "dolfinx_jit_options.json").write_text(json.dumps(options))
    result = run("basix-pyramid", "solve", FOUR_TYPES, cwd=tmp_path)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    assert "dolfinx_jit_options.json" in result.stderr
    with pytest.raises(SolverError, match="could not compile a form"):
        fem.form(1 * ufl.dx(read(FOUR_TYPES).mesh), jit_options=options)


def test_a_file_system_without_locks(compiled, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.raises(SolverError, match=r"cannot lock files .* XDG_CACHE_HOME"):
        compiled()


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_petsc_without_mumps(monkeypatch):
    class Sys(PETSc.Sys):
        @classmethod
        def hasExternalPackage(cls, package):
            return False

    monkeypatch.setattr(PETSc, "Sys", Sys)
    with pytest.warns(UserWarning, match="no MUMPS.*--download-mumps"):
        solution = poisson.solve(io.read_mesh(FOUR_TYPES, COMM), degree=3, solver="direct")
    assert solution.integral == pytest.approx(INTEGRAL, rel=1e-9)
