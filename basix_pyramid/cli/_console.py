"""What the command prints. Only the first rank speaks."""

import contextlib
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from mpi4py import MPI

    from basix_pyramid._types import Record

#: Off a terminal, an iteration of the solver is shown only after so long without a line.
_ITERATION_SECONDS = 10.0


def world() -> MPI.Comm | None:
    """Return MPI's world, if this run has loaded MPI."""
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)


class Console:
    """Results go to standard output. Progress, warnings and errors go to standard error.

    Attributes:
        exit_status: That of a command that raises no error.
    """

    def __init__(self, as_json: bool, progress: bool) -> None:
        self._json = as_json
        self._terminal = sys.stderr.isatty()
        self._progress = progress or self._terminal
        self._start = time.perf_counter()
        self._said = set[str]()
        self._last_line_time = self._start
        self.exit_status = 0

    def result(self, record: Record, text: str | None = None) -> None:
        """Print a result, as JSON or as text. Give no text if `row` has printed it."""
        if shown := json.dumps(record) if self._json else text:
            self._write(sys.stdout, shown + "\n")

    def row(self, text: str) -> None:
        """Print a line of a result that is still growing, unless the result has to be JSON."""
        if not self._json:
            self._write(sys.stdout, text + "\n")

    def say(self, kind: str, message: object) -> None:
        """Print a note, a warning or an error, once."""
        if (line := f"{kind}: {message}\n") not in self._said:
            self._said.add(line)
            self._write(sys.stderr, line)

    def note(self, message: str) -> None:
        """Print a note with the result, unless that has to be JSON."""
        self._write(sys.stderr if self._json else sys.stdout, f"note: {message}\n")

    def progress(self, stage: str) -> None:
        """Show a stage: on a terminal in place of the last one, and else on a line of its own."""
        now = time.perf_counter()
        is_iteration = stage.startswith("solving: iteration")
        is_due = (
            self._terminal or not is_iteration or now > self._last_line_time + _ITERATION_SECONDS
        )
        if self._progress and is_due:
            self._last_line_time = now
            line = f"[{now - self._start:5.1f} s] {stage}"
            self._write(sys.stderr, line[:79] if self._terminal else line + "\n")

    def _write(self, stream: TextIO, text: str) -> None:
        if (comm := world()) is None or comm.rank == 0:
            if self._terminal:
                sys.stderr.write("\r\x1b[K")
                sys.stderr.flush()
            with _surviving_a_closed_pipe(stream):
                encoding = getattr(stream, "encoding", None) or "utf-8"  # A StringIO has none.
                stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
                stream.flush()


@contextlib.contextmanager
def _surviving_a_closed_pipe(stream: TextIO) -> Iterator[None]:
    """Go on, and write the files, after a reader such as `head` has left. PETSc would abort."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
