"""The time and the memory that reading may take. A damaged header can ask for any amount of both.

This is for the child process alone.
"""

import contextlib
import resource
import signal

_SECONDS = 30
_BYTES_A_SECOND = 1e5
_BYTES = 10**9
_BYTES_PER_BYTE = 500

_allowed: list[int] = []


def allow(size: int) -> None:
    """Allow for reading so many more bytes. Until the first call there is no limit."""
    _allowed.append(size)
    left = signal.getitimer(signal.ITIMER_REAL)[0] or _SECONDS
    signal.setitimer(signal.ITIMER_REAL, left + size / _BYTES_A_SECOND)
    if _users_limit == resource.RLIM_INFINITY:
        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        memory = _BYTES + _BYTES_PER_BYTE * sum(_allowed)
        with contextlib.suppress(OSError, ValueError):  # macOS has no such limit.
            resource.setrlimit(resource.RLIMIT_DATA, (memory, hard))


_users_limit = resource.getrlimit(resource.RLIMIT_DATA)[0]
