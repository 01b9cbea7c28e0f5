"""Stopping all ranks at the same point after a signal, so that finished work can be reported."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from mpi4py import MPI

#: A signal that follows the first by more than so many seconds acts at once. A launcher may pass on
#: the one that a rank has already got.
_REPEAT_SECONDS = 1.0


class Interrupted(KeyboardInterrupt):
    """A deferred signal, which is raised on all ranks."""


class DeferredSignals:
    """Holds back the signals that would raise an exception in Python, until `check`.

    Attributes:
        signal_number: The first signal that any rank has got up to the last `check`, or 0.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._pending_number = 0
        self._arrival_time = 0.0
        self.signal_number = 0

    @contextlib.contextmanager
    def defer(self) -> Iterator[None]:
        """Hold back signals within the block."""
        is_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if is_main_thread else ()
        handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}

        def record(number: int, frame: FrameType | None) -> None:
            if not self._pending_number:
                self._pending_number, self._arrival_time = number, time.monotonic()
            elif time.monotonic() > self._arrival_time + _REPEAT_SECONDS:
                handlers[signal.Signals(number)](number, frame)

        try:
            for number in handlers:
                signal.signal(number, record)
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    def check(self) -> None:
        """Raise `Interrupted` if any rank has got a signal. Collective."""
        self.signal_number = self._comm.allreduce(self._pending_number, MPI.MAX)
        if self.signal_number:
            raise Interrupted
