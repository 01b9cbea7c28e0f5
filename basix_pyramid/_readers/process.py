"""Calling a reader, or the mesher, in a fresh Python process."""

import contextlib
import importlib
import os
import pickle
import resource
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from basix_pyramid._errors import MeshError
from basix_pyramid._files import is_full, temporary_folder

#: After so many seconds without a message, the listener gets the last one again.
_HEARTBEAT = 10.0
_SERVE = f"from {__name__} import serve; serve()"
#: How the variables start by which launchers tell a process that it is a rank. A library that is
#: linked to MPI, as netCDF may be, would try to join the job.
_LAUNCHERS = ("PMI_", "PMIX_", "OMPI_", "PRTE_", "HYDRA_", "HYDI_", "PALS_", "SLURM_", "MV2_COMM_")

_to_parent: list[Connection] = []


def call(function: str, *arguments: object, listen: Callable[[Any], None] | None = None) -> Any:
    """Return `module.function(*arguments)`, for a module below `basix_pyramid`, or raise its error.

    `listen` gets what the function passes to `tell`. If it raises an error, the process is ended.
    """
    with temporary_folder() as folder:
        question, answer, errors = (Path(folder, name) for name in ("question", "answer", "errors"))
        question.write_bytes(pickle.dumps((function, arguments, answer)))
        messages, child_end = Pipe()
        with messages, errors.open("wb") as stderr:
            with child_end:
                run = subprocess.Popen(
                    [sys.executable, "-P", "-c", _SERVE, question, str(child_end.fileno())],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=stderr,
                    pass_fds=[child_end.fileno()],
                    env=_environment(folder),
                )
            _wait(run, messages, listen)
        if run.returncode == -signal.SIGALRM:
            raise MeshError("reading takes far longer than its size explains: is the file damaged?")
        if run.returncode == -signal.SIGKILL:
            raise MeshError("the system ended the reader, as it does when memory runs out")
        if run.returncode < 0:
            cause = signal.Signals(-run.returncode).name
            raise MeshError(f"the library that reads it crashed ({cause}): is the file damaged?")
        if run.returncode or not answer.exists():
            last_words = errors.read_text(errors="replace").strip().splitlines()[-1:]
            raise MeshError(" ".join(["the reader stopped without a result", *last_words]))
        with answer.open("rb") as stream:
            result = pickle.load(stream)
    if isinstance(result, MeshError):
        raise result
    return result


def _environment(folder: Path) -> dict[str, str]:
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(_LAUNCHERS)}
    return inherited | {
        "HDF5_USE_FILE_LOCKING": "FALSE",  # Some file systems have no locks.
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "PYTHONUTF8": "1",
        "TMPDIR": str(folder),  # What the process leaves goes with the folder.
    }


def _wait(
    run: subprocess.Popen[bytes], messages: Connection, listen: Callable[[Any], None] | None
) -> None:
    try:
        with contextlib.suppress(EOFError):
            last = None
            while run.poll() is None or messages.poll():
                last = messages.recv() if messages.poll(_HEARTBEAT) else last
                if isinstance(last, OSError):
                    raise last
                if listen and last is not None:
                    listen(last)
        run.wait()
    finally:
        run.kill()
        run.wait()


def tell(message: object) -> None:
    """Send a message to the listener, if this is a process that `call` has started."""
    for connection in _to_parent:
        connection.send(message)


def serve() -> None:
    """Answer the call that has started this process."""
    function, arguments, answer = pickle.loads(Path(sys.argv[1]).read_bytes())
    os.set_inheritable(int(sys.argv[2]), False)
    _to_parent.append(Connection(int(sys.argv[2])))
    threading.Thread(target=_exit_with_parent, args=[answer.parent], daemon=True).start()
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        result = _answer(function, arguments)
        with answer.open("wb") as stream:
            pickle.dump(result, stream, pickle.HIGHEST_PROTOCOL)
    except OSError as error:
        if not is_full(error):
            raise
        tell(error)
    os._exit(0)  # Freeing a large gmsh model takes time, and serves nobody.


def _exit_with_parent(temporary_directory: Path) -> None:
    """Wait until the parent's end of the pipe closes, as it does if the parent is killed."""
    _to_parent[0].poll(None)
    shutil.rmtree(temporary_directory, ignore_errors=True)
    os._exit(1)


def _answer(function: str, arguments: tuple[object, ...]) -> object:
    module, name = function.rsplit(".", 1)
    try:
        return getattr(importlib.import_module(f"basix_pyramid.{module}"), name)(*arguments)
    except MeshError as error:
        return error
    except MemoryError:
        return MeshError("the file claims to hold more than it can, or than there is memory for")
