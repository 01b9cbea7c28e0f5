"""Running a command, and turning its errors into a message and an exit status."""

import contextlib
import importlib
import math
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from types import ModuleType

from basix_pyramid._errors import InputError, SolverError, UnsupportedError
from basix_pyramid.cli._arguments import parse_arguments
from basix_pyramid.cli._console import Console, world
from basix_pyramid.cli._run import run_script

#: The signals by which a batch system, `timeout` or a closing terminal end a run.
_ENDING = (signal.SIGTERM, signal.SIGHUP)


class _Terminated(KeyboardInterrupt):
    """One of those signals, whose number is the argument. It unwinds as Ctrl-C does."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `basix-pyramid` command, and return its exit status. Collective.

    Args:
        argv: The words after the command's name. By default, those of this process.

    Returns:
        The exit status.
    """
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    if arguments.command == "run":  # Its warnings, errors and threads are the script's own affair.
        run_script(arguments.script, arguments.arguments)
        return 0
    # The solver's BLAS calls are small, and ranks, not threads, are how it uses several cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    console = Console(getattr(arguments, "json", False), getattr(arguments, "progress", False))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: console.say("warning", message)
            with _loaded(arguments.command) as command:
                command.run(arguments, console)
    except (InputError, SolverError, UnsupportedError, ImportError, OSError) as error:
        console.say("error", error)
        return 1
    except _Terminated as ending:
        return _interrupted("terminated", ending.args[0])
    except KeyboardInterrupt:
        return _interrupted("interrupted", signal.SIGINT)
    except MemoryError:
        print("error: out of memory: try a coarser mesh, or a lower degree", file=sys.stderr)
        return _abort(1)
    except Exception:
        traceback.print_exc()
        return _abort(1)
    return console.exit_status


@contextlib.contextmanager
def _loaded(command: str) -> Iterator[ModuleType]:
    """Give a command's module. Loading it starts PETSc, which would report `_ENDING` as a crash."""
    name = f"{__package__}._{command}"
    if threading.current_thread() is not threading.main_thread():
        yield importlib.import_module(name)
        return

    def terminate(number: int, _: object) -> None:
        raise _Terminated(number)

    handlers = {number: signal.getsignal(number) or signal.SIG_DFL for number in _ENDING}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _ENDING)
    try:
        try:
            module = importlib.import_module(name)
        finally:
            for number, handler in handlers.items():  # `nohup` has one ignored.
                signal.signal(number, terminate if handler == signal.SIG_DFL else handler)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield module
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _interrupted(word: str, number: int) -> int:
    """Say once that a signal has ended the run.

    A rank that waits inside MPI never notices it. So the lowest of the others speaks, and ends all.
    """
    if (comm := world()) is not None and comm.size > 1:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        time.sleep(0.3 * math.log2(1 + comm.rank))
    print("\r\x1b[K" * sys.stderr.isatty() + word, file=sys.stderr, flush=True)
    return _abort(128 + number)


def _abort(status: int) -> int:
    """End all ranks, since the others may be waiting for this one."""
    if (comm := world()) is not None and comm.size > 1:
        sys.stderr.flush()
        time.sleep(0.1)  # For mpiexec to pass on the message.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # MPI would add its own.
        comm.Abort(status)
    return status
