"""Compilation of forms and of C, optimised for this CPU and cached on disk.

Nothing here communicates. A lock on each cache entry lets ranks and separate programs share it.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import dolfinx.jit
import ffcx
import ffcx.naming
import ufl

from basix_pyramid._errors import SolverError
from basix_pyramid._types import Options
from basix_pyramid.elements._internal import TABLE_ROUNDING

#: A library or a struct, whose attributes come from the C source.
type Compiled = Any

#: FFCx treats table entries that agree to these tolerances as equal, and as 0 or ±1. Its defaults,
#: 1e-6 and 1e-9, limit the accuracy of a solution of high degree to about 1e-9.
_FFCX_OPTIONS = {"table_rtol": 1e-14, "table_atol": TABLE_ROUNDING}
_COMPILER_ADVICE = (
    ". Check that the kernel cache and the temporary folder (TMPDIR) have room, and that the "
    "compiler takes the flags of any dolfinx_jit_options.json"
)


def compile_form(
    form: ufl.Form, form_compiler_options: Options | None, jit_options: Options | None
) -> tuple[Compiled, Compiled]:
    """Return FFCx's `ufcx_form` for a form on one cell type, and the module that holds it."""
    ffcx_options = {**_FFCX_OPTIONS, **(form_compiler_options or {}), "scalar_type": "float64"}
    options = dolfinx.jit.get_options(jit_options)
    options["cffi_extra_compile_args"] = _flags(options)
    # This holds all that FFCx's own key does. Or it would compile in an entry that has no lock.
    key = (
        ffcx.naming.compute_signature([form], repr(sorted(ffcx.get_options(ffcx_options).items()))),
        options["cffi_extra_compile_args"],
        options["cffi_debug"],
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
    )
    with _cache_entry(Path(options["cache_dir"]), key) as folder:
        try:
            ufcx_form, module, _ = dolfinx.jit.ffcx_jit(
                MPI.COMM_SELF, form, ffcx_options, {**options, "cache_dir": folder}
            )
        except cffi.VerificationError as error:
            raise SolverError(f"could not compile a form: {error}{_COMPILER_ADVICE}") from None
    return ufcx_form, module


def compile_c(source: Path, *defines: str) -> Path:
    """Return the shared library of a C file."""
    options = dolfinx.jit.get_options()
    flags = [*_flags(options), "-O3", *(f"-D{d}" for d in defines), "-shared", "-fPIC"]
    with _cache_entry(Path(options["cache_dir"]), (source.read_text(), flags)) as folder:
        library = folder / f"{source.stem}.so"
        if not library.exists():
            command = [*_compiler(), *flags, str(source), "-o", str(library), "-lm"]
            run = subprocess.run(command, capture_output=True, text=True)
            if run.returncode:
                reason = run.stderr.strip()
                raise SolverError(f"could not compile {source.name}: {reason}{_COMPILER_ADVICE}")
    return library


@contextlib.contextmanager
def _cache_entry(cache_dir: Path, key: object) -> Iterator[Path]:
    """Give a folder that is either complete, or empty and ours alone to fill."""
    name = hashlib.sha1(repr((key, os.environ.get("CC"))).encode()).hexdigest()
    folder = cache_dir / "basix-pyramid" / name
    if (folder / "complete").exists():
        yield folder
        return
    if shutil.which(_compiler()[0], path=_get_compiler_search_path()) is None:
        raise SolverError(
            f"the C compiler {_compiler()[0]} is missing: on Debian or Ubuntu, "
            "run `apt-get install gcc libc6-dev python3-dev`"
        )
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        lock = folder.with_suffix(".lock").open("w")
    except OSError as error:
        raise SolverError(
            f"cannot write compiled kernels to {folder.parent} ({error.strerror}): "
            "set XDG_CACHE_HOME to a folder that can be written"
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError as error:
            raise SolverError(
                f"the file system of the kernel cache, {folder.parent}, cannot lock files "
                f"({error.strerror}): set XDG_CACHE_HOME to a folder on a local disk"
            ) from None
        if not (folder / "complete").exists():
            # FFCx would wait in vain for the remains of an interrupted run to be finished.
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
        with _set_environment_variable("PATH", _get_compiler_search_path()):
            yield folder
        (folder / "complete").touch()


def _get_compiler_search_path() -> str:
    """Return PATH, led by the `bin` directory of a conda environment, which has its own compiler.

    Jupyter kernels and IDEs start the interpreter without activating its environment.
    """
    directories = os.get_exec_path()
    if Path(sys.base_prefix, "conda-meta").is_dir():
        directories.insert(0, str(Path(sys.base_prefix, "bin")))
    return os.pathsep.join(directories)


@contextlib.contextmanager
def _set_environment_variable(name: str, value: str) -> Iterator[None]:
    """Set the variable `name` to `value` within the block. cffi has no other way to be given it."""
    previous = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        if previous is None:
            del os.environ[name]
        else:
            os.environ[name] = previous


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def _flags(options: dict[str, Any]) -> list[str]:
    """Return the compiler's flags: ours, and then those of the user or the site, which win."""
    given = list(options["cffi_extra_compile_args"])
    # On FFCx's kernels -O3 takes twice as long to compile, and they run no faster.
    flags = ["-O2", "-ftree-vectorize", "-g0", "-fno-math-errno", "-ffp-contract=fast"]
    chosen = [*_compiler(), *shlex.split(os.environ.get("CFLAGS", "")), *given]
    targets = [flag for flag in chosen if flag.startswith(("-march=", "-mcpu="))]
    features = cpu_features()
    flags += targets[-1:] or ["-march=native"] * bool(features)
    if any(flag.endswith("=native") or flag == "-xHost" for flag in flags + given):
        # Naming the CPU keeps a cache that several machines share from mixing their kernels.
        flags.append(f"-DCOMPILED_FOR_CPU_{hashlib.sha1(features.encode()).hexdigest()[:16]}")
    return flags + given


@functools.cache
def cpu_features() -> str:
    """Return the instruction sets of this CPU, or nothing if the system does not tell."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return ""
