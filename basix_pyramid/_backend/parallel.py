"""Errors and warnings that all ranks agree on, and functions that all ranks call together.

Both rest on votes. A rank votes when it has finished some local work, when that work has failed,
and when it needs a `SharedFunction`. The lowest vote decides what all ranks do next.
"""

import contextlib
import pickle
import sys
import time
import traceback
import warnings
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_pyramid._errors import MeshDefectWarning
from basix_pyramid._types import Floats

_PACKAGE = str(Path(__file__).parents[1])
#: The votes that are not the number of a `SharedFunction`.
_FAILED = -1
_FINISHED = 2**62
#: How long a rank that has failed in a user's function waits for the others to leave it.
_PATIENCE_SECONDS = 10.0
#: Marks an error that is already on its way on all ranks of the communicator with this handle.
_RAISED_ON = "_basix_pyramid_raised_on"

_open_blocks: list[MPI.Comm] = []
_shared_functions: weakref.WeakValueDictionary[int, SharedFunction] = weakref.WeakValueDictionary()


@contextlib.contextmanager
def together(comm: MPI.Comm, patience: float | None = None) -> Iterator[None]:
    """Run work that does not communicate. If it fails on any rank, raise on all of them.

    The work may call a `SharedFunction`, and must be in such a block if it does.

    Args:
        comm: The ranks.
        patience: The seconds after which a rank that has failed stops waiting, and ends the job.
            This is for work that may communicate after all.
    """
    if comm.size == 1:
        yield
        return
    _open_blocks.append(comm)
    try:
        yield
    except Exception as error:
        if getattr(error, _RAISED_ON, None) != comm.py2f():
            _vote(comm, _FAILED, patience)
            comm.allgather(_portable(error))
            setattr(error, _RAISED_ON, comm.py2f())
        raise
    finally:
        _open_blocks.pop()
    _wait_for_turn(comm, _FINISHED)


def _vote(comm: MPI.Comm, vote: int, patience: float | None = None) -> int:
    """Return the lowest vote of all ranks."""
    votes = np.array([vote], np.int64)
    request = comm.Iallreduce(MPI.IN_PLACE, votes, MPI.MIN)
    if patience is None:
        request.Wait()
    deadline = time.monotonic() + (patience or 0)
    while not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exc()
            print("The other ranks still wait for this one: ending the job.", file=sys.stderr)
            sys.stderr.flush()
            time.sleep(0.5)  # Or mpiexec may end before it has passed on the message.
            MPI.COMM_WORLD.Abort(1)
        time.sleep(1e-3)
    return int(votes[0])


def _wait_for_turn(comm: MPI.Comm, vote: int) -> None:
    """Keep the other ranks company until a vote wins."""
    while (winner := _vote(comm, vote)) != vote:
        if winner == _FAILED:
            error = next(error for error in comm.allgather(None) if error is not None)
            setattr(error, _RAISED_ON, comm.py2f())
            raise error
        _shared_functions[winner].call_on_all_ranks(np.zeros((3, 0)))


class SharedFunction:
    """A user's function of points, which may communicate, as `fem.evaluate` does. Collective.

    Ranks have different cells, and so need it a different number of times. Inside `together`,
    whenever one rank calls it, the others call it too, with a point that they borrow.
    """

    def __init__(self, comm: MPI.Comm, function: Callable[[Floats], npt.ArrayLike]) -> None:
        self._comm = comm
        self._function = function
        self._number = comm.allreduce(max(_shared_functions, default=0) + 1, MPI.MAX)
        _shared_functions[self._number] = self

    def __call__(self, x: Floats) -> npt.ArrayLike:
        """Return the values at points of shape (3, n)."""
        if not x.size:
            return np.zeros(0)
        if self._comm.size == 1:
            return self._function(x)
        if self._comm not in _open_blocks:
            raise RuntimeError("a shared function is called outside `together`")
        _wait_for_turn(self._comm, self._number)
        return self.call_on_all_ranks(x)

    def call_on_all_ranks(self, x: Floats) -> npt.ArrayLike:
        """Call the function. Not every function takes an empty array, so none is given one."""
        borrowed = np.hstack(self._comm.allgather(x[:, :1]))[:, :1]
        with together(self._comm, _PATIENCE_SECONDS):
            return self._function(x if x.size else borrowed)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T], root: int = 0) -> T | None:
    """Run work on one rank, and raise its errors and its warnings on all. The others get None."""
    result = None
    with together(comm), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if comm.rank == root:
            result = work()
    defects = [(str(w.message), w.category is MeshDefectWarning) for w in caught]
    for message, is_defect in comm.bcast(defects, root):
        warn(message, MeshDefectWarning if is_defect else UserWarning)
    return result


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the line of the user's program."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
